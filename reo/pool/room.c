/* How free room lies: in empty bands, or in gaps among the data. And when cleaning should turn the one into
 * the other. */
#include "reo/pool/groups.h"

#define SURVEY_BANDS 512
#define SURVEY_GROUPS_MAX 256
#define GAPS_PER_USED_PAGE_MAX 3 /* rebuilds and scrubs read the gaps too */
#define GAP_BANDS_MIN 4
#define RESERVE_BYTES_MIN (16 * MIB) /* unless that is more than half of the free room, or none is wanted */
#define CLEANING_BANDS 4             /* are left for its own use */
#define SHARED_ROOM_SHARE \
    16 /* with less of its tier free than one part in so many, a class needs others' room */
#define CALL_INTERVAL (10 * MILLISECOND) /* the job may be paused */
#define WRITERS_WAIT_MAX (200 * MILLISECOND)
#define SLABS_WAIT_MAX (10 * SECOND) /* by a write that would be refused otherwise */

static uint64_t segment_occupied_pages(const struct segment *segment)
{
    return (segment->layout->bands - segment->empty_bands) * band_pages(segment->layout);
}

static void measure(struct pool *pool)
{
    struct space *space = &pool->space;
    const struct segments *segments = &pool->exec.segments;
    CLASSES_EACH (class, pool) {
        class->capacity_pages = class_capacity(class) / PAGE_BYTES;
        class->segment_pages = class->occupied_pages = 0;
    }
    space->uncounted = 0;
    for (size_t i = 0; i < segments->all.count; i++) {
        const struct segment *segment = segments->all.at[i];
        segment_class(pool, segment)->segment_pages += layout_chunks(segment->layout) * CHUNK_PAGES;
        segment_class(pool, segment)->occupied_pages += segment_occupied_pages(segment);
        if (!space->uncounted && segment->counted_groups < layout_groups(segment->layout))
            space->uncounted = segment->node.key;
    }
    if (space->reserved_volumes)
        promises_measure(pool);
}

struct room class_room(struct pool_class *class)
{
    struct pool *pool = class->pool;
    struct space *space = &pool->space;
    /* Each of the three only rises. The time covers the rarer causes of another capacity. */
    uint64_t changes = 1 + pool->exec.segments.changes + members_changes(pool->store.members) +
                       store_now(&pool->store) / SECOND;
    if (space->measured_at != changes)
        measure(pool);
    space->measured_at = changes;
    struct room room = {.used = class_used_bytes(class) / PAGE_BYTES};
    room.gaps = class->occupied_pages - room.used;
    room.empty = class->capacity_pages - min_u64(class->occupied_pages, class->capacity_pages);
    uint64_t unused = room.empty + room.gaps, percent = pool->settings.clean_reserve;
    room.reserve =
        max_u64(unused * percent / 100, percent ? min_u64(RESERVE_BYTES_MIN / PAGE_BYTES, unused / 2) : 0);
    return room;
}

int bands_count_next(struct pool *pool)
{
    class_room(default_class(pool));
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

int bands_survey(struct pool_class *class, struct band_survey *survey, unsigned least_percent)
{
    struct pool *pool = class->pool;
    const struct segments *segments = &pool->exec.segments;
    for (size_t seen = 0, groups = 0;
         seen < SURVEY_BANDS && groups < SURVEY_GROUPS_MAX && !survey_has_gone_round(pool, survey);) {
        const struct segment *segment = segment_from(segments, survey->segment);
        segment = segment ? segment : segments->all.at[0];
        survey->group = segment->node.key == survey->segment ? survey->group : 0;
        survey->segment = segment->node.key;
        if (segment->class_id != class->id || !has_gaps(segment) ||
            survey->group >= layout_groups(segment->layout)) {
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

static uint64_t pages_of_a_segment(const struct pool_class *class)
{
    return layout_chunks(class->layout) * CHUNK_PAGES;
}

/* Free room inside a segment serves only its class. */
static bool others_need_its_room(const struct pool_class *class, uint64_t used)
{
    uint64_t each = pages_of_a_segment(class), futile = class->cleaning.futile_use;
    if (!used || class->segment_pages < used + each + each / 2 ||
        (futile && used + each / 4 > futile && used < futile + each))
        return false;
    uint64_t slabs = slabs_offered(&class->pool->store, class_disks(class));
    CLASSES_EACH (other, class->pool) {
        uint64_t to_come = (other->capacity_pages - min_u64(other->segment_pages + other->pages_being_written,
                                                            other->capacity_pages)) /
                           pages_of_a_segment(other);
        if (other != class && other->fast == class->fast &&
            to_come <= 1 + slabs / other->layout->code->width / SHARED_ROOM_SHARE)
            return true;
    }
    return false;
}

enum cleaning_need cleaning_need(struct pool_class *class, bool has_begun)
{
    struct pool *pool = class->pool;
    if (!format_remaps(pool->store.format))
        return CLEANING_NONE;
    struct room room = class_room(class);
    struct cleaning *cleaning = &class->cleaning;
    uint64_t least = GAP_BANDS_MIN * band_pages(class->layout);
    cleaning->futile_gaps = min_u64(cleaning->futile_gaps, room.gaps);
    enum cleaning_need otherwise = has_several_classes(pool) && others_need_its_room(class, room.used)
                                       ? CLEANING_FOR_OTHERS
                                       : CLEANING_NONE;
    if (room.gaps < least || (cleaning->futile_gaps && room.gaps < cleaning->futile_gaps + least))
        return otherwise;
    /* Unless large writes need it now, it begins some way below its goal, and so not for every band. */
    bool eager = has_begun || store_now(&pool->store) < cleaning->wanted_until;
    uint64_t slack = eager ? 0 : min_u64(room.reserve, room.empty + room.gaps - room.reserve) / 2;
    if (room.empty + slack < room.reserve)
        return CLEANING_FOR_ROOM;
    uint64_t gaps_allowed = (GAPS_PER_USED_PAGE_MAX + !has_begun) * room.used + least;
    return room.gaps > gaps_allowed ? CLEANING_FOR_GAPS : otherwise;
}

static bool has_room_for(struct pool_class *class, size_t chunks)
{
    uint64_t spoken_for = (class->held_chunks + class->direct.waiting_chunks + chunks) * CHUNK_PAGES;
    return class_room(class).empty >= spoken_for + CLEANING_BANDS * band_pages(class->layout);
}

static void call_cleaner(struct pool_class *class)
{
    struct store *store = &class->pool->store;
    struct cleaning *cleaning = &class->cleaning;
    uint64_t now = store_now(store);
    cleaning->wanted_until = now + WRITERS_WAIT_MAX;
    if (now < cleaning->runs_until || now < cleaning->called_at + CALL_INTERVAL)
        return;
    cleaning->called_at = now;
    waitq_wake(&store->events);
    fiber_yield(store->sched);
}

void large_write_await_room(struct pool_class *class, size_t chunks)
{
    struct store *store = &class->pool->store;
    struct cleaning *cleaning = &class->cleaning;
    uint64_t began = store_now(store);
    if (cleaning_need(class, true) != CLEANING_FOR_ROOM)
        return;
    call_cleaner(class);
    while (class->layout /* it may be deleted meanwhile */ && store_now(store) < cleaning->runs_until &&
           !has_room_for(class, chunks)) {
        store_reached(store, "writer waits for cleaning");
        if (!waitq_wait_until(&cleaning->progress, began + WRITERS_WAIT_MAX))
            break;
    }
}

/* Whether less is free than this, beside what the writes in progress may take. */
static bool has_less_than(struct pool_class *class, uint64_t pages)
{
    struct room room = class_room(class);
    return room.empty + room.gaps < pages + class->pages_being_written;
}

/* Another class of its tier that is about to give up a segment; or NULL. */
static struct pool_class *giver_of_slabs(const struct pool_class *class)
{
    CLASSES_EACH (other, class->pool) {
        if (other != class && other->fast == class->fast &&
            others_need_its_room(other, class_used_bytes(other) / PAGE_BYTES))
            return other;
    }
    return NULL;
}

/* With less than a segment left, a write waits for one step, so that writers do not outrun the cleaning. */
void write_await_slabs(struct pool_class *class)
{
    struct store *store = &class->pool->store;
    uint64_t began = store_now(store);
    struct pool_class *giver;
    bool waits = has_several_classes(class->pool) && has_less_than(class, pages_of_a_segment(class));
    while (waits && !store->stopped && (giver = giver_of_slabs(class))) {
        call_cleaner(giver);
        bool may_yet_begin = has_less_than(class, 0) && store_now(store) < began + SLABS_WAIT_MAX / 10;
        if (store_now(store) >= giver->cleaning.runs_until && !may_yet_begin)
            break;
        store_reached(store, "writer waits for another class");
        waitq_wait_until(&giver->cleaning.progress, store_now(store) + WRITERS_WAIT_MAX);
        waits = class->layout && has_less_than(class, 0) && store_now(store) < began + SLABS_WAIT_MAX;
    }
}
