/* Those who see a line: its volume, its snapshots and its forks, in the order of their epochs. */
#include "reo/volume/catalogue.h"

size_t line_first_view_from(const struct line *line, uint64_t epoch)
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
    size_t index = line_first_view_from(line, (uint64_t)view.epoch + !view.volume);
    *ARRAY_ADD(&line->views) = view;
    memmove(line->views.at + index + 1, line->views.at + index,
            (line->views.count - 1 - index) * sizeof view);
    line->views.at[index] = view;
}

static void view_remove(struct line *line, struct view view)
{
    size_t index = line_first_view_from(line, view.epoch);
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

bool line_has_view(const struct line *line, uint32_t first, uint32_t end)
{
    return line_first_view_from(line, first) < line_first_view_from(line, end);
}

bool line_has_snapshot(const struct line *line, uint32_t first, uint32_t last)
{
    for (size_t i = line_first_view_from(line, first);
         i < line->views.count && line->views.at[i].epoch <= last; i++) {
        if (line->views.at[i].volume && is_snapshot(line->views.at[i].volume))
            return true;
    }
    return false;
}

const struct view *line_view_near(const struct line *line, uint32_t epoch)
{
    const struct view *fork = NULL;
    size_t next = line_first_view_from(line, epoch), later = line->views.count - next;
    for (size_t i = 0; i < line->views.count; i++) {
        const struct view *view = &line->views.at[i < later ? next + i : line->views.count - 1 - i];
        if (view->volume)
            return view;
        if (!fork && view->fork->views.count)
            fork = view;
    }
    return fork;
}
