/* Who sees a map entry. The caller holds the gate, which keeps the snapshots and forks as they are. */
#include "reo/volume/catalogue.h"

static size_t first_view_from(const struct line *line, uint64_t epoch)
{
    size_t low = 0, high = line->views.count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (line->views.at[middle].epoch < epoch)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* A snapshot goes before the forks of its epoch, since it takes no lookup to know what it sees. */
static void view_add(struct line *line, struct view view)
{
    size_t index = first_view_from(line, (uint64_t)view.epoch + !view.volume);
    *ARRAY_ADD(&line->views) = view;
    memmove(line->views.at + index + 1, line->views.at + index,
            (line->views.count - 1 - index) * sizeof view);
    line->views.at[index] = view;
}

static void view_remove(struct line *line, struct view view)
{
    size_t index = first_view_from(line, view.epoch);
    while (line->views.at[index].volume != view.volume || line->views.at[index].fork != view.fork)
        index++;
    ARRAY_REMOVE(&line->views, index);
}

void volume_set_line(struct volume *volume, struct line *line)
{
    struct view view = {is_snapshot(volume) ? volume->epoch : EPOCH_PRESENT, .volume = volume};
    if (volume->line)
        view_remove(volume->line, view);
    if (line)
        view_add(line, view);
    volume->line = line;
}

void fork_attach(struct line *line)
{
    view_add(line->parent, (struct view){line->fork, .fork = line});
}

void fork_detach(struct line *line)
{
    view_remove(line->parent, (struct view){line->fork, .fork = line});
}

uint32_t line_frozen(const struct line *line)
{
    for (size_t i = line->views.count; i-- > 0;) {
        if (line->views.at[i].epoch != EPOCH_PRESENT)
            return line->views.at[i].epoch;
    }
    return 0;
}

/* Views that are still to be looked at. */
struct view_span {
    const struct view *next, *end;
};

static struct view_span views_between(const struct line *line, uint64_t from, uint64_t end)
{
    return line->views.count ? (struct view_span){line->views.at + first_view_from(line, from),
                                                  line->views.at + first_view_from(line, end)}
                             : (struct view_span){0};
}

/* It does not recurse: forks may be nested deeper than a fiber's stack allows. */
int viewers_between(struct pool *pool, const struct line *line, uint64_t from, uint64_t end, uint64_t chunk,
                    size_t most, volume_array *viewers)
{
    struct view_span span = views_between(line, from, end);
    ARRAY(struct view_span) outer = {0};
    mapping_array versions = {0};
    int status = 0;
    while (!status && viewers->count < most) {
        if (span.next == span.end) {
            if (outer.count == 0)
                break;
            span = outer.at[--outer.count];
            continue;
        }
        const struct view *view = span.next++;
        if (view->volume) {
            *ARRAY_ADD(viewers) = view->volume;
            continue;
        }
        /* A fork shows its parent's entry until it has one of its own. */
        status = map_versions(pool, view->fork, chunk, &versions);
        *ARRAY_ADD(&outer) = span;
        span =
            views_between(view->fork, 0, versions.count ? versions.at[versions.count - 1].epoch : UINT64_MAX);
    }
    free(outer.at);
    free(versions.at);
    return status;
}

int mapping_viewers(struct pool *pool, const struct mapping *mapping, size_t most, volume_array *viewers)
{
    mapping_array versions = {0};
    uint64_t end = UINT64_MAX;
    int status = map_versions(pool, mapping->line, mapping->chunk, &versions);
    for (size_t i = 0; i < versions.count && versions.at[i].epoch > mapping->epoch; i++)
        end = versions.at[i].epoch;
    viewers->count = 0;
    if (!status)
        status = viewers_between(pool, mapping->line, mapping->epoch, end, mapping->chunk, most, viewers);
    free(versions.at);
    return status;
}

static bool has_snapshot(const struct line *line, uint32_t first, uint32_t last)
{
    for (struct view_span span = views_between(line, first, (uint64_t)last + 1); span.next != span.end;
         span.next++) {
        if (span.next->volume && is_snapshot(span.next->volume))
            return true;
    }
    return false;
}

/* Whether a snapshot lies between the volume and the entry that it sees. That is usual, and takes no lookup.
 */
static bool snapshot_between(const struct volume *volume, const struct mapping *found)
{
    const struct line *line = volume->line;
    uint32_t epoch = line->epoch;
    for (; line != found->line; epoch = line->fork, line = line->parent) {
        if (has_snapshot(line, 0, epoch))
            return true;
    }
    return has_snapshot(line, found->epoch, epoch);
}

int last_viewer(const struct volume *volume, const struct mapping *found, bool *last)
{
    volume_array viewers = {0};
    int status = snapshot_between(volume, found) ? 0 : mapping_viewers(volume->pool, found, 2, &viewers);
    *last = !status && viewers.count == 1;
    free(viewers.at);
    return status == EIO ? 0 : status;
}
