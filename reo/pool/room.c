/* How free room lies: in empty bands, or in gaps among the data. And when cleaning should turn the one into
 * the other. */
#include "reo/pool/groups.h"

#define SURVEY_BANDS 512
#define SURVEY_GROUPS_MAX 256
#define GAPS_PER_USED_PAGE_MAX 3 /* rebuilds and scrubs read the gaps too */
#define GAP_BANDS_MIN 4
#define RESERVE_BYTES_MIN (16 * MIB) /* unless that is more than half of the free room, or none is wanted */
#define CLEANING_BANDS 4             /* are left for its own use */
#define CALL_INTERVAL (10 * MILLISECOND) /* the job may be paused */
#define WRITERS_WAIT_MAX (200 * MILLISECOND)

static uint64_t segment_occupied_pages(const struct segment *segment)
{
    return (segment->layout->bands - segment->empty_bands) * band_pages(segment->layout);
}

static void measure(struct pool *pool)
{
    struct space *space = &pool->space;
    const struct segments *segments = &pool->exec.segments;
    space->capacity_pages = pool_capacity(pool) / PAGE_BYTES;
    space->occupied_pages = 0;
    space->uncounted = 0;
    for (size_t i = 0; i < segments->all.count; i++) {
        const struct segment *segment = segments->all.at[i];
        space->occupied_pages += segment_occupied_pages(segment);
        if (!space->uncounted && segment->counted_groups < layout_groups(segment->layout))
            space->uncounted = segment->node.key;
    }
}

struct room pool_room(struct pool *pool)
{
    struct space *space = &pool->space;
    /* Each of the three only rises. The time covers the rarer causes of another capacity. */
    uint64_t changes = 1 + pool->exec.segments.changes + members_changes(pool->store.members) +
                       store_now(&pool->store) / SECOND;
    if (space->measured_at != changes)
        measure(pool);
    space->measured_at = changes;
    struct room room = {.used = pool_used_bytes(pool) / PAGE_BYTES};
    room.gaps = space->occupied_pages - room.used;
    room.empty = space->capacity_pages - min_u64(space->occupied_pages, space->capacity_pages);
    uint64_t unused = room.empty + room.gaps, percent = pool->settings.clean_reserve;
    room.reserve =
        max_u64(unused * percent / 100, percent ? min_u64(RESERVE_BYTES_MIN / PAGE_BYTES, unused / 2) : 0);
    return room;
}

int bands_count_next(struct pool *pool)
{
    pool_room(pool);
    uint64_t id = pool->space.uncounted;
    struct segment *segment = segment_find(&pool->exec.segments, id);
    if (!segment)
        return ENOENT;
    struct group_map *map;
    uint32_t group = segment->counted_groups;
    int status = group_pin(pool, id, group, &map);
    if (status)
        return status;
    const struct layout *layout = segment->layout;
    struct txn *txn = txn_begin(&pool->store);
    for (uint32_t band = 0; band < bands_in_group(layout, group); band++)
        segment->empty_bands += !band_has_any(layout, map->used, band * layout->band_slots);
    if (++segment->counted_groups == layout_groups(layout))
        pool->space.measured_at = 0;
    segment_put_use(txn, &pool->exec.segments, segment);
    txn_commit_quietly(txn);
    group_unpin(pool, map);
    return 0;
}

static bool is_sparser(struct sparse_band a, struct sparse_band b)
{
    return (uint64_t)a.free_pages * b.chunks > (uint64_t)b.free_pages * a.chunks;
}

static void keep_if_among_best(struct band_survey *survey, struct sparse_band band)
{
    struct sparse_band *best = survey->best;
    for (size_t i = 0; i < survey->count; i++) {
        if (best[i].address == band.address)
            return;
    }
    if (survey->count == COUNT_OF(survey->best)) {
        if (!is_sparser(band, best[0]))
            return;
        memmove(best, best + 1, --survey->count * sizeof *best);
    }
    size_t index = survey->count++;
    for (; index && !is_sparser(band, best[index - 1]); index--)
        best[index] = best[index - 1];
    best[index] = band;
}

/* Returns how many of its bands hold data. */
static size_t survey_group(struct band_survey *survey, const struct segment *segment,
                           const struct group_map *map, unsigned least_percent)
{
    const struct layout *layout = segment->layout;
    size_t occupied = 0;
    for (uint32_t band = 0; band < bands_in_group(layout, survey->group); band++) {
        uint32_t first = band * layout->band_slots, used = 0;
        for (uint32_t i = 0; i < layout->band_chunks; i++)
            used += bit_count(slot_used_pages(map, first + i));
        uint32_t free_pages = (uint32_t)band_pages(layout) - used;
        occupied += used > 0;
        bool sparse = used && free_pages && free_pages * 100ul >= band_pages(layout) * least_percent;
        if (!sparse || band_has_any(layout, map->held, first))
            continue;
        uint64_t address = address_make(segment->node.key, survey->group * group_bands(layout) + band, 0);
        keep_if_among_best(survey, (struct sparse_band){address, layout->band_chunks, free_pages});
    }
    return occupied;
}

static bool has_gaps(const struct segment *segment)
{
    return !segment->closed && segment_occupied_pages(segment) * PAGE_BYTES > segment_used_bytes(segment);
}

bool survey_has_gone_round(const struct pool *pool, const struct band_survey *survey)
{
    return survey->segments_passed > pool->exec.segments.all.count || !pool->exec.segments.all.count;
}

int bands_survey(struct pool *pool, struct band_survey *survey, unsigned least_percent)
{
    const struct segments *segments = &pool->exec.segments;
    for (size_t seen = 0, groups = 0;
         seen < SURVEY_BANDS && groups < SURVEY_GROUPS_MAX && !survey_has_gone_round(pool, survey);) {
        const struct segment *segment = segment_from(segments, survey->segment);
        segment = segment ? segment : segments->all.at[0];
        survey->group = segment->node.key == survey->segment ? survey->group : 0;
        survey->segment = segment->node.key;
        if (!has_gaps(segment) || survey->group >= layout_groups(segment->layout)) {
            survey->segment++;
            survey->group = 0;
            survey->segments_passed++;
            continue;
        }
        struct group_map *map;
        int status = group_pin(pool, survey->segment, survey->group, &map);
        if (status && status != EIO) /* a lost bitmap costs only its own room */
            return status;
        if (!status && (segment = segment_find(segments, survey->segment)))
            seen += survey_group(survey, segment, map, least_percent);
        if (!status)
            group_unpin(pool, map);
        survey->group++;
        groups++;
    }
    return 0;
}

enum cleaning_need cleaning_need(struct pool *pool, bool has_begun)
{
    if (!format_remaps(pool->store.format))
        return CLEANING_NONE;
    struct room room = pool_room(pool);
    struct cleaning *cleaning = &pool->cleaning;
    uint64_t least = GAP_BANDS_MIN * band_pages(pool->new_layout);
    cleaning->futile_gaps = min_u64(cleaning->futile_gaps, room.gaps);
    if (room.gaps < least || (cleaning->futile_gaps && room.gaps < cleaning->futile_gaps + least))
        return CLEANING_NONE;
    /* Unless large writes need it now, it begins some way below its goal, and so not for every band. */
    bool eager = has_begun || store_now(&pool->store) < cleaning->wanted_until;
    uint64_t slack = eager ? 0 : min_u64(room.reserve, room.empty + room.gaps - room.reserve) / 2;
    if (room.empty + slack < room.reserve)
        return CLEANING_FOR_ROOM;
    uint64_t gaps_allowed = (GAPS_PER_USED_PAGE_MAX + !has_begun) * room.used + least;
    return room.gaps > gaps_allowed ? CLEANING_FOR_GAPS : CLEANING_NONE;
}

static bool has_room_for(struct pool *pool, size_t chunks)
{
    uint64_t spoken_for = (pool->space.held_chunks + pool->direct.waiting_chunks + chunks) * CHUNK_PAGES;
    return pool_room(pool).empty >= spoken_for + CLEANING_BANDS * band_pages(pool->new_layout);
}

void large_write_await_room(struct pool *pool, size_t chunks)
{
    struct cleaning *cleaning = &pool->cleaning;
    uint64_t began = store_now(&pool->store);
    if (cleaning_need(pool, true) != CLEANING_FOR_ROOM)
        return;
    cleaning->wanted_until = began + WRITERS_WAIT_MAX;
    if (began >= cleaning->runs_until && began >= cleaning->called_at + CALL_INTERVAL) {
        cleaning->called_at = began;
        waitq_wake(&pool->store.events);
        fiber_yield(pool->store.sched);
    }
    while (store_now(&pool->store) < cleaning->runs_until && !has_room_for(pool, chunks)) {
        store_reached(&pool->store, "writer waits for cleaning");
        if (!waitq_wait_until(&cleaning->progress, began + WRITERS_WAIT_MAX))
            break;
    }
}
