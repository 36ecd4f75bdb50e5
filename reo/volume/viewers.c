/* Who sees the pages of a map entry. The caller holds the gate, which keeps the snapshots and forks as they
 * are. */
#include "reo/volume/catalogue.h"

/* A line whose views are being gone through, oldest first. */
struct view_cursor {
    const struct line *line;
    size_t view;
    mapping_array versions;
    size_t newer;   /* so many of those come after the views so far */
    unsigned pages; /* that none of the others covers */
};

/* NULL once no further view sees any of the pages. */
static const struct view *next_view(struct view_cursor *cursor)
{
    if (cursor->view == cursor->line->views.count)
        return NULL;
    const struct view *view = &cursor->line->views.at[cursor->view++];
    while (cursor->newer && cursor->versions.at[cursor->newer - 1].epoch <= view->epoch)
        cursor->pages &= ~cursor->versions.at[--cursor->newer].entry.covers;
    return cursor->pages ? view : NULL;
}

/* It does not recurse: forks may be nested deeper than a fiber's stack allows. */
int version_viewers(struct pool *pool, const mapping_array *versions, size_t index, unsigned pages,
                    viewer_callback callback, void *argument)
{
    const struct mapping *version = &versions->at[index];
    struct view_cursor cursor = {version->line, line_first_view_from(version->line, version->epoch),
                                 *versions, index, pages};
    ARRAY(struct view_cursor) outer = {0};
    int status = 0;
    for (;;) {
        cursor.pages &= status ? 0 : pages;
        const struct view *view = next_view(&cursor);
        if (!view && !outer.count)
            break;
        if (!view) {
            free(cursor.versions.at);
            cursor = outer.at[--outer.count];
        } else if (view->volume) {
            pages &= ~callback(argument, view->volume, cursor.pages);
        } else {
            *ARRAY_ADD(&outer) = cursor;
            cursor = (struct view_cursor){.line = view->fork, .pages = cursor.pages};
            status = map_versions(pool, view->fork, version->chunk, &cursor.versions);
            cursor.newer = cursor.versions.count;
        }
    }
    free(outer.at);
    return status;
}

int mapping_viewers(struct pool *pool, const struct mapping *mapping, unsigned pages,
                    viewer_callback callback, void *argument)
{
    mapping_array versions = {0};
    int status = map_versions(pool, mapping->line, mapping->chunk, &versions);
    for (size_t i = 0; i < versions.count && !status; i++) {
        if (versions.at[i].epoch == mapping->epoch)
            status = version_viewers(pool, &versions, i, pages, callback, argument);
    }
    free(versions.at);
    return status;
}

/* Whether a snapshot lies between the volume and the entry that it sees. That is usual, and takes no lookup.
 */
static bool snapshot_between(const struct volume *volume, const struct mapping *found)
{
    const struct line *line = volume->line;
    uint32_t epoch = line->epoch;
    for (; line != found->line; epoch = line->fork, line = line->parent) {
        if (line_has_snapshot(line, 0, epoch))
            return true;
    }
    return line_has_snapshot(line, found->epoch, epoch);
}

struct sole_viewer {
    const struct volume *volume;
    unsigned pages;
};

static unsigned note_other_viewer(void *argument, struct volume *volume, unsigned pages)
{
    struct sole_viewer *sole = argument;
    sole->pages &= volume == sole->volume ? ALL_PAGES : ~pages;
    return ~sole->pages;
}

int pages_seen_only_by(const struct volume *volume, const struct mapping *found, unsigned *pages)
{
    struct sole_viewer sole = {volume, snapshot_between(volume, found) ? 0 : *pages};
    int status = sole.pages ? mapping_viewers(volume->pool, found, *pages, note_other_viewer, &sole) : 0;
    *pages = status ? 0 : sole.pages;
    return status == EIO ? 0 : status;
}
