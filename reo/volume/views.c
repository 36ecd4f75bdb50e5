/* Who sees a map entry. The caller holds the gate, which keeps the snapshots and forks as they are. */
#include "reo/volume/catalogue.h"

void line_views(const struct pool *pool, const struct line *line, view_array *views)
{
    const struct catalogue *catalogue = pool->catalogue;
    views->count = 0;
    for (size_t i = 0; i < catalogue->volumes.count; i++) {
        struct volume *volume = catalogue->volumes.at[i];
        if (volume->line == line)
            *ARRAY_ADD(views) = (struct view){.epoch = volume_epoch(volume), .volume = volume};
    }
    for (size_t i = 0; i < catalogue->lines.count; i++) {
        struct line *fork = catalogue->lines.at[i];
        if (fork->parent == line)
            *ARRAY_ADD(views) = (struct view){.epoch = fork->fork, .fork = fork};
    }
    if (views->count > 1)
        qsort(views->at, views->count, sizeof *views->at, compare_leading_u64);
}

static size_t first_view_from(const view_array *views, uint64_t epoch)
{
    size_t low = 0, high = views->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (views->at[middle].epoch < epoch)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* Adds the volumes that see `chunk` through the line, with no entry of the line in between. */
static int viewers_through(struct pool *pool, struct line *line, uint64_t chunk, size_t most,
                           volume_array *viewers)
{
    view_array views = {0};
    mapping_array versions = {0};
    line_views(pool, line, &views);
    int status = map_versions(pool, line, chunk, &versions);
    if (!status)
        status = viewers_between(pool, &views, 0,
                                 versions.count ? versions.at[versions.count - 1].epoch : UINT64_MAX, chunk,
                                 most, viewers);
    free(views.at);
    free(versions.at);
    return status;
}

int viewers_between(struct pool *pool, const view_array *views, uint64_t from, uint64_t end, uint64_t chunk,
                    size_t most, volume_array *viewers)
{
    int status = 0;
    for (size_t i = first_view_from(views, from);
         i < views->count && views->at[i].epoch < end && viewers->count < most && !status; i++) {
        if (views->at[i].volume)
            *ARRAY_ADD(viewers) = views->at[i].volume;
        else
            status = viewers_through(pool, views->at[i].fork, chunk, most, viewers);
    }
    return status;
}

int mapping_viewers(struct pool *pool, const struct mapping *mapping, size_t most, volume_array *viewers)
{
    view_array views = {0};
    mapping_array versions = {0};
    uint64_t end = UINT64_MAX;
    int status = map_versions(pool, mapping->line, mapping->chunk, &versions);
    for (size_t i = 0; i < versions.count && versions.at[i].epoch > mapping->epoch; i++)
        end = versions.at[i].epoch;
    line_views(pool, mapping->line, &views);
    viewers->count = 0;
    if (!status)
        status = viewers_between(pool, &views, mapping->epoch, end, mapping->chunk, most, viewers);
    free(views.at);
    free(versions.at);
    return status;
}

static bool has_snapshot(const struct catalogue *catalogue, const struct line *line, uint32_t first,
                         uint32_t last)
{
    for (size_t i = catalogue->volumes.count; i-- > 0;) {
        const struct volume *other = catalogue->volumes.at[i];
        if (other->line == line && is_snapshot(other) && other->epoch >= first && other->epoch <= last)
            return true;
    }
    return false;
}

/* Whether a snapshot lies between the volume and the entry that it sees. That is usual, and takes no lookup.
 */
static bool snapshot_between(const struct volume *volume, const struct mapping *found)
{
    const struct catalogue *catalogue = volume->pool->catalogue;
    const struct line *line = volume->line;
    uint32_t epoch = line->epoch;
    for (; line != found->line; epoch = line->fork, line = line->parent) {
        if (has_snapshot(catalogue, line, 0, epoch))
            return true;
    }
    return has_snapshot(catalogue, line, found->epoch, epoch);
}

bool last_viewer(const struct volume *volume, const struct mapping *found)
{
    volume_array viewers = {0};
    bool last = !snapshot_between(volume, found) && !mapping_viewers(volume->pool, found, 2, &viewers) &&
                viewers.count == 1;
    free(viewers.at);
    return last;
}
