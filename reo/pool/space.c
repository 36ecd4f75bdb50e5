/* Finding free chunks and empty bands, and holding them. */
#include "reo/pool/groups.h"
#include "reo/volume.h"

#define RUN_CHUNKS 2048

/* What is looked for: a single chunk, or the first `count` chunks of an empty band. */
struct room_search {
    size_t count; /* 0 for a single chunk */
    bool any_layout;
    bool shuns_fresh;  /* a band that would have to wait before it is written */
    bool passed_fresh; /* in the segment at hand */
    uint64_t address;  /* 0 until it is found */
};

static bool band_is_empty(const struct layout *layout, const struct group_map *map, uint32_t first)
{
    return !band_has_any(layout, map->used, first) && !band_has_any(layout, map->held, first);
}

/* Whether a write to it would have to wait, for the log or for a discard. */
static bool band_must_wait(const struct pool *pool, uint64_t lock)
{
    bool discarding = lock >= pool->space.discarding_from && lock < pool->space.discarding_end;
    return discarding || band_fresh_until(&pool->exec, lock);
}

static void hold_in_group(struct pool *pool, struct segment *segment, struct group_map *map, uint32_t group,
                          struct room_search *search)
{
    const struct layout *layout = segment->layout;
    uint32_t first_band = group * group_bands(layout);
    for (uint32_t band = 0; band < bands_in_group(layout, group); band++) {
        uint32_t first = band * layout->band_slots, chunk = 0;
        while (!search->count && chunk < layout->band_chunks && slot_is_taken(map, first + chunk))
            chunk++;
        if (search->count ? !band_is_empty(layout, map, first) : chunk == layout->band_chunks)
            continue;
        if (search->shuns_fresh && band_must_wait(pool, band_lock(segment->node.key, first_band + band))) {
            search->passed_fresh = true;
            continue;
        }
        search->count = min_u64(max_u64(search->count, 1), layout->band_chunks);
        for (uint32_t i = 0; i < search->count; i++)
            slot_hold(pool, segment, map, first + chunk + i);
        search->address = address_make(segment->node.key, first_band + band, (uint64_t)chunk * CHUNK_PAGES);
        return;
    }
}

static uint32_t *first_group(struct segment *segment, bool band)
{
    return band ? &segment->no_band : &segment->no_chunk;
}

static bool may_have_room(const struct segment *segment, uint32_t group)
{
    if (!segment || segment->closed)
        return false;
    return segment->used_chunks < layout_chunks(segment->layout) && group < layout_groups(segment->layout);
}

/* The segment may go, or get room in an earlier group, whenever this waits. */
static int hold_in_segment(struct pool *pool, uint64_t id, struct room_search *search)
{
    bool band = search->count;
    uint32_t group = 0;
    search->passed_fresh = false;
    for (struct segment *segment; (segment = segment_find(&pool->exec.segments, id));) {
        group = search->passed_fresh ? group + 1 : *first_group(segment, band);
        if (!may_have_room(segment, group))
            break;
        struct group_map *map;
        int status = group_pin(pool, id, group, &map);
        if (status)
            return status;
        segment = segment_find(&pool->exec.segments, id);
        if (may_have_room(segment, group)) {
            hold_in_group(pool, segment, map, group, search);
            bool exhausted = !search->address && !search->passed_fresh;
            if (exhausted && *first_group(segment, band) == group)
                ++*first_group(segment, band);
        }
        group_unpin(pool, map);
        if (search->address)
            return 0;
    }
    return ENOSPC;
}

static bool is_outdated(const struct pool_class *class, const struct segment *segment)
{
    return segment->base != class->layout ||
           segment->disks & disks_with(class->pool->store.members, MEMBER_UNWANTED);
}

/* Goes once round the segments, from where the last search ended. */
static int hold_anywhere(struct pool_class *class, struct room_search *search)
{
    struct pool *pool = class->pool;
    struct segments *segments = &pool->exec.segments;
    uint64_t id = class->cursor;
    for (size_t left = segments->all.count; left > 0 && segments->all.count; left--, id++) {
        struct segment *segment = segment_from(segments, id);
        segment = segment ? segment : segments->all.at[0];
        id = segment->node.key;
        if (segment->class_id != class->id || (is_outdated(class, segment) && !search->any_layout))
            continue;
        int status = hold_in_segment(pool, id, search);
        if (status != ENOSPC) {
            class->cursor = id;
            return status;
        }
    }
    return ENOSPC;
}

/* In this order: room that can be written at once; a new segment in free slabs; any room; room of partial
 * parity. */
static int hold_or_grow(struct pool_class *class, enum room_claim claim, struct room_search *search)
{
    struct pool *pool = class->pool;
    if (claim == CLAIM_WITHIN)
        return hold_anywhere(class, search);
    if (claim == CLAIM_USER && !extents_have_room(pool->store.tree))
        return ENOSPC;
    for (;;) {
        uint64_t known = pool->space.next_segment;
        int status = hold_anywhere(class, search);
        if (status != ENOSPC)
            return status;
        if (search->shuns_fresh && !segment_fits_free_slabs(class, claim)) {
            search->shuns_fresh = false;
            continue;
        }
        lock_take(&pool->growth_lock, LOCK_EXCLUSIVE);
        status = known == pool->space.next_segment ? segment_add(class, claim) : 0;
        lock_release(&pool->growth_lock);
        if (status == ENOSPC && claim == CLAIM_USER) {
            search->any_layout = true;
            search->shuns_fresh = false;
            return hold_anywhere(class, search);
        }
        if (status)
            return status;
    }
}

bool space_exhausted(struct pool_class *class, uint64_t chunks)
{
    struct pool *pool = class->pool;
    const struct segments *segments = &pool->exec.segments;
    if (!extents_have_room(pool->store.tree) || class_spare_pages(class) < (int64_t)(chunks * CHUNK_PAGES))
        return true;
    if (segment_would_fit(class, CLAIM_USER))
        return false;
    uint64_t left = 0, bytes = chunks * CHUNK_BYTES;
    for (size_t i = 0; i < segments->all.count && left < bytes; i++) {
        const struct segment *segment = segments->all.at[i];
        if (segment->class_id == class->id && !segment->closed)
            left += layout_chunks(segment->layout) * CHUNK_BYTES - segment_used_bytes(segment);
    }
    return left < bytes;
}

/*
 * A stream that overwrites frees bands just behind it. Taking each as soon as it may be written would make
 * the members jump between those and the untouched ones.
 */
static bool hold_next_band(struct pool_class *class, struct room_search *search)
{
    struct pool *pool = class->pool;
    uint32_t band = address_band(class->last_band) + 1;
    uint64_t id = address_segment(class->last_band), address = address_make(id, band, 0);
    const struct segment *segment = segment_find(&pool->exec.segments, id);
    if (class->run_left < search->count || !segment || segment->class_id != class->id || segment->closed ||
        is_outdated(class, segment) || band >= segment->layout->bands ||
        !extents_have_room(pool->store.tree) || band_must_wait(pool, band_lock(id, band)))
        return false;
    struct chunk_slot slot = chunk_locate(pool, address);
    struct group_map *map;
    if (!slot.map || !band_is_empty(segment->layout, slot.map, slot.bit) ||
        group_pin(pool, id, slot.group, &map))
        return false;
    search->address = address;
    search->count = min_u64(search->count, segment->layout->band_chunks);
    for (uint32_t i = 0; i < search->count; i++)
        slot_hold(pool, slot.segment, map, slot.bit + i);
    group_unpin(pool, map);
    return true;
}

int band_hold(struct pool_class *class, enum room_claim claim, uint64_t *address, size_t *count)
{
    REQUIRE(*count > 0);
    struct room_search search = {.count = *count, .shuns_fresh = claim == CLAIM_USER};
    bool follows = claim == CLAIM_USER && hold_next_band(class, &search);
    int status = follows ? 0 : hold_or_grow(class, claim, &search);
    if (!status && claim == CLAIM_USER) {
        class->last_band = search.address;
        class->run_left = follows ? class->run_left - search.count : RUN_CHUNKS;
    }
    *address = search.address;
    *count = search.count;
    return status;
}

/* Following the last one makes a sequential writer fill whole stripes. */
static bool hold_next(struct pool_class *class, uint64_t address)
{
    struct pool *pool = class->pool;
    const struct segment *segment = segment_find(&pool->exec.segments, address_segment(address));
    if (!segment || segment->class_id != class->id || segment->closed || segment->base != class->layout ||
        address_page(address) == 0 || address_page(address) >= segment->layout->band_chunks * CHUNK_PAGES)
        return false;
    struct chunk_slot slot = chunk_locate(pool, address);
    struct group_map *map;
    if (!slot.map || slot_is_taken(slot.map, slot.bit) ||
        group_pin(pool, segment->node.key, slot.group, &map))
        return false;
    slot_hold(pool, slot.segment, map, slot.bit);
    group_unpin(pool, map);
    return true;
}

int chunk_hold(struct pool_class *class, enum room_claim claim, uint64_t *address)
{
    struct room_search search = {0};
    uint64_t next = class->last_chunk + CHUNK_PAGES;
    int status = 0;
    if (claim == CLAIM_USER && hold_next(class, next))
        search.address = next;
    else
        status = hold_or_grow(class, claim, &search);
    *address = search.address;
    if (!status)
        class->last_chunk = *address;
    return status;
}

int chunks_claim(struct pool *pool, uint64_t address, size_t count)
{
    struct group_map *map;
    if (!segment_find(&pool->exec.segments, address_segment(address)))
        return EBUSY;
    int status = group_pin(pool, address_segment(address), chunk_locate(pool, address).group, &map);
    if (status)
        return status;
    struct segment *segment = segment_find(&pool->exec.segments, address_segment(address));
    bool possible = segment && !segment->closed &&
                    address_page(address) / CHUNK_PAGES + count <= segment->layout->band_chunks;
    uint32_t first = possible ? chunk_locate(pool, address).bit : 0;
    for (uint32_t i = 0; i < count && possible; i++)
        possible = !slot_is_set(map->held, first + i);
    for (uint32_t i = 0; i < count && possible; i++)
        slot_hold(pool, segment, map, first + i);
    group_unpin(pool, map);
    return possible ? 0 : EBUSY;
}

void chunks_give_back(struct pool *pool, uint64_t address, size_t count)
{
    struct txn *txn = txn_begin(&pool->store);
    for (size_t i = 0; i < count; i++)
        chunk_let_go(txn, pool, address + i * CHUNK_PAGES);
    txn_commit(txn);
}
