/*
 * Finding the bands that may be discarded.
 *
 * A freed page still counts in its row's parity, so only whole bands qualify, whose rows have no record. A
 * crash can leave records in a band that is not in use. Such a band is passed over: its rows would fail their
 * checksums.
 */
#include "reo/pool/groups.h"

static bool is_vacant(struct pool *pool, struct segment *segment, const struct group_map *map, uint32_t band)
{
    const struct layout *layout = segment->layout;
    uint32_t slot = band % group_bands(layout) * layout->band_slots;
    uint64_t region = BIT(band / layout->region_bands), lock = band_lock(segment->node.key, band);
    if (!(segment->ripe & ~segment->freed & region) || band_has_any(layout, map->used, slot) ||
        band_has_any(layout, map->held, slot))
        return false;
    /* Whoever has had its lock since before the wipe may still read it, and would blame the member. */
    bool in_use = key_lock_find(&pool->exec.locks, lock) || band_fresh_until(&pool->exec, lock);
    if (in_use)
        segment->freed |= region;
    return !in_use;
}

/* How many bands in a row are vacant, from `first` and below `end`. */
static uint32_t vacant_run(struct pool *pool, struct segment *segment, const struct group_map *map,
                           uint32_t first, uint32_t end)
{
    uint32_t band = first;
    while (band < end && is_vacant(pool, segment, map, band))
        band++;
    return band - first;
}

static int search_group(struct pool *pool, struct segment *segment, const struct group_map *map,
                        uint64_t bytes, uint32_t *band, uint32_t *count)
{
    const struct layout *layout = segment->layout;
    uint64_t id = segment->node.key, most = max_u64(bytes / band_member_bytes(layout), 1);
    uint32_t group = *band / group_bands(layout);
    uint32_t end = group * group_bands(layout) + bands_in_group(layout, group);
    while (*band < end && !is_vacant(pool, segment, map, *band))
        ++*band;
    if (*band == end)
        return 0;
    end = *band + vacant_run(pool, segment, map, *band, (uint32_t)min_u64(end, *band + most));
    uint32_t row = *band * layout->band_rows;
    int status = row_next(&pool->exec, id, &row, end * layout->band_rows);
    if (status && status != ENOENT)
        return status;
    if (!status)
        end = row / layout->band_rows;
    /* That has waited. A band that has had a record meanwhile is in use, or its region has been freed again.
     */
    segment = segment_find(&pool->exec.segments, id);
    if (segment && segment->layout == layout)
        *count = vacant_run(pool, segment, map, *band, end);
    if (!*count)
        ++*band;
    return 0;
}

int vacant_bands_next(struct pool *pool, uint64_t id, uint64_t bytes, uint32_t *band, uint32_t *count)
{
    struct segment *segment = segment_find(&pool->exec.segments, id);
    *count = 0;
    if (!segment)
        return ENOENT;
    const struct layout *layout = segment->layout;
    while (*band < layout->bands && !(segment->ripe & BIT(*band / layout->region_bands)))
        *band = (*band / layout->region_bands + 1) * layout->region_bands;
    if (*band >= layout->bands)
        return ENOENT;
    struct group_map *map;
    int status = group_pin(pool, id, *band / group_bands(layout), &map);
    if (status)
        return status;
    segment = segment_find(&pool->exec.segments, id);
    if (segment && segment->layout == layout)
        status = search_group(pool, segment, map, bytes, band, count);
    group_unpin(pool, map);
    return status;
}
