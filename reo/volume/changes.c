/*
 * The index of changes: for each line and epoch, the chunks that got an entry. Two versions of a volume
 * differ only in chunks that changed on the way from one to the other, so a diff, a purge and a census need
 * not read the rest of the map.
 *
 * An entry that is merged goes into one that the index has already, or into a line's parent. So a search that
 * takes each line before its parent needs no lock, and misses nothing.
 */
#include "reo/volume/catalogue.h"

bool line_indexes(const struct line *line, uint32_t epoch)
{
    /* What a volume writes before anyone else sees it lies between no two versions. */
    return line->indexed_from && epoch >= line->indexed_from && (line->parent || line_frozen(line));
}

bool range_is_indexed(struct epoch_range range)
{
    return range.line->indexed_from && range.after >= range.line->indexed_from - 1;
}

void changes_index(struct txn *txn, const struct mapping *mapping, bool listed)
{
    struct key key = key_make(KEY_CHANGE, mapping->line->id, mapping->epoch, mapping->chunk);
    if (listed)
        txn_put(txn, key, &(struct encoder){.bytes = &(uint8_t){0}});
    else
        txn_delete(txn, key);
}

int changes_next(struct pool *pool, struct epoch_range range, uint64_t *epoch, uint64_t *chunk)
{
    struct value value;
    struct key key = key_make(KEY_CHANGE, range.line->id, *epoch, *chunk);
    int status = *epoch > range.last
                     ? ENOENT
                     : tree_seek(pool->store.tree, &key,
                                 key_make(KEY_CHANGE, range.line->id, range.last, UINT64_MAX), &value);
    *epoch = key.b;
    *chunk = key.c;
    return status;
}

static bool add_range(range_array *ranges, struct epoch_range range)
{
    if (range.after == range.last)
        return true;
    for (struct epoch_range *known = ranges->at; known && known < ranges->at + ranges->count; known++) {
        if (known->line != range.line)
            continue;
        known->after = (uint32_t)min_u64(known->after, range.after);
        known->last = (uint32_t)max_u64(known->last, range.last);
        return range_is_indexed(*known);
    }
    *ARRAY_ADD(ranges) = range;
    return range_is_indexed(range);
}

bool ranges_between(const struct volume *a, const struct volume *b, range_array *ranges)
{
    struct epoch_range ends[2] = {{a->line, 0, volume_epoch(a)}, {b->line, 0, volume_epoch(b)}};
    if (a->line->family != b->line->family)
        return false;
    while (ends[0].line != ends[1].line) {
        struct epoch_range *younger = &ends[ends[1].line->id > ends[0].line->id];
        if (!add_range(ranges, *younger))
            return false;
        *younger = (struct epoch_range){younger->line->parent, 0, younger->line->fork};
    }
    return add_range(ranges, (struct epoch_range){ends[0].line, (uint32_t)min_u64(ends[0].last, ends[1].last),
                                                  (uint32_t)max_u64(ends[0].last, ends[1].last)});
}

/* False if the list is full of lower ones. */
static bool list_chunk(struct chunk_list *list, uint64_t chunk)
{
    size_t index = list->count;
    while (index && list->at[index - 1] > chunk)
        index--;
    if (index && list->at[index - 1] == chunk)
        return true;
    if (index == COUNT_OF(list->at))
        return false;
    list->count = min_u64(list->count + 1, COUNT_OF(list->at));
    memmove(list->at + index + 1, list->at + index, (list->count - 1 - index) * sizeof *list->at);
    list->at[index] = chunk;
    return true;
}

int changed_chunks(struct pool *pool, const range_array *ranges, uint64_t first, struct chunk_list *list)
{
    list->count = 0;
    for (size_t i = 0; i < ranges->count; i++) {
        uint64_t epoch = (uint64_t)ranges->at[i].after + 1, chunk = first;
        int status;
        while (!(status = changes_next(pool, ranges->at[i], &epoch, &chunk))) {
            if (chunk < first) {
                chunk = first;
            } else if (!list_chunk(list, chunk++)) {
                epoch++;
                chunk = first;
            }
        }
        if (status != ENOENT)
            return status;
    }
    return 0;
}
