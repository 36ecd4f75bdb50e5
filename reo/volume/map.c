/* Looking things up in the maps. The caller holds the chunk's lock, unless a function says otherwise. */
#include "reo/volume/catalogue.h"

int map_find_in_line(struct pool *pool, struct line *line, uint32_t epoch, uint64_t chunk,
                     struct mapping *found)
{
    struct value value;
    struct key key = map_key(line, chunk, epoch);
    int status = epoch ? tree_seek(pool->store.tree, &key, map_key(line, chunk, 0), &value) : ENOENT;
    if (status)
        return status;
    struct decoder in = value_decoder(&value);
    found->line = line;
    found->epoch = (uint32_t)(UINT32_MAX - key.c);
    found->chunk = chunk;
    entry_decode(&in, &found->entry, found->epoch);
    return 0;
}

int map_walk_next(struct pool *pool, struct map_walk *walk, struct mapping *found, unsigned *pages)
{
    while (walk->line && walk->pages) {
        int status = map_find_in_line(pool, walk->line, walk->epoch, walk->chunk, found);
        if (status == ENOENT) {
            walk->epoch = walk->line->fork;
            walk->line = walk->line->parent;
            continue;
        }
        if (status)
            return status;
        *pages = walk->pages & found->entry.covers;
        walk->pages &= ~*pages;
        walk->epoch = 0;
        BITS_EACH (page, walk->pages)
            walk->epoch = (uint32_t)max_u64(walk->epoch, found->entry.hints[page]);
        return 0;
    }
    return ENOENT;
}

int map_view(struct pool *pool, struct map_walk walk, struct chunk_view *view)
{
    struct mapping older, *found = &view->top;
    unsigned pages;
    int status;
    *view = (struct chunk_view){.top.chunk = walk.chunk};
    for (; !(status = map_walk_next(pool, &walk, found, &pages)); found = &older) {
        view->written |= found->entry.written & pages;
        BITS_EACH (page, found->entry.written & pages) {
            view->places[page] = found->entry.places[page];
            view->lost[page] = found->entry.lost[page];
        }
    }
    return status == ENOENT ? 0 : status;
}

int volume_view(const struct volume *volume, uint64_t chunk, unsigned pages, struct chunk_view *view)
{
    return map_view(volume->pool, (struct map_walk){volume->line, volume_epoch(volume), chunk, pages}, view);
}

/* Lowers *first to the line's first chunk from `from` on. */
static int find_earlier_chunk(struct pool *pool, const struct line *line, uint64_t from, uint64_t *first)
{
    struct value value;
    struct key key = key_make(KEY_MAP, line->id, from, 0);
    int status = tree_seek(pool->store.tree, &key, key_make(KEY_MAP, line->id, *first, UINT64_MAX), &value);
    if (!status)
        *first = key.b;
    return status == ENOENT ? 0 : status;
}

/* Meanwhile a merge may move a chunk to a line's parent, and a write from an ancestor to the line itself. */
int map_next(struct pool *pool, const struct line *line, bool ancestors, uint64_t *chunk)
{
    uint64_t first = UINT64_MAX;
    int status = find_earlier_chunk(pool, line, *chunk, &first);
    for (const struct line *next = ancestors ? line->parent : NULL; next && !status; next = next->parent)
        status = find_earlier_chunk(pool, next, *chunk, &first);
    if (!status && ancestors && line->parent)
        status = find_earlier_chunk(pool, line, *chunk, &first);
    if (status)
        return status;
    *chunk = first;
    return first == UINT64_MAX ? ENOENT : 0;
}

int map_versions(struct pool *pool, struct line *line, uint64_t chunk, mapping_array *versions)
{
    struct mapping found;
    int status;
    versions->count = 0;
    for (uint32_t epoch = UINT32_MAX; !(status = map_find_in_line(pool, line, epoch, chunk, &found));
         epoch = found.epoch - 1)
        *ARRAY_ADD(versions) = found;
    return status == ENOENT ? 0 : status;
}

bool mapping_private(const struct volume *volume, const struct mapping *mapping)
{
    return mapping->line == volume->line && mapping->epoch > line_frozen(volume->line);
}
