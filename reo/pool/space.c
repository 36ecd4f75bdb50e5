/*
 * Free space. Each group of bands has a bitmap in the tree; a few are cached, with the chunks that are held.
 *
 * A chunk is free, held or used. Only use is stored, so a crash frees what was held. A pinned group stays in
 * memory, and so a transaction can change it with no lookup. A band with no held or used chunk has blank
 * rows.
 */
#include "reo/pool/state.h"

#define GROUP_WORDS (GROUP_CHUNKS / 64)
#define IDLE_GROUPS_MAX 1024

struct group_map {
    struct hash_node node; /* segment << 32 | group */
    struct list idle;
    size_t pins; /* each held chunk has one */
    uint64_t used[GROUP_WORDS], held[GROUP_WORDS];
};

/* A chunk, as its group sees it. */
struct chunk_slot {
    struct segment *segment;
    struct group_map *map;
    uint32_t group, bit;
};

static uint32_t group_bands(const struct layout *layout)
{
    return GROUP_CHUNKS / layout->band_slots;
}

void space_init(struct pool *pool)
{
    list_init(&pool->space.idle_groups);
    pool->space.next_segment = 1;
}

static void evict(struct space *space, struct group_map *map)
{
    list_remove(&map->idle);
    space->idle_count--;
    hash_remove(&space->groups, &map->node);
    free(map);
}

static void evict_down_to(struct space *space, size_t count)
{
    while (space->idle_count > count)
        evict(space, CONTAINER_OF(space->idle_groups.next, struct group_map, idle));
}

void space_free(struct pool *pool)
{
    evict_down_to(&pool->space, 0);
    REQUIRE(pool->space.groups.count == 0);
    hash_free(&pool->space.groups);
}

bool space_forget(struct pool *pool, const struct segment *segment)
{
    for (uint32_t group = 0; group < divide_up(segment->layout->bands, group_bands(segment->layout));
         group++) {
        struct group_map *map =
            HASH_FIND(struct group_map, &pool->space.groups, segment->node.key << 32 | group);
        if (map && map->pins)
            return false;
        if (map)
            evict(&pool->space, map);
    }
    return true;
}

static void unpin(struct space *space, struct group_map *map)
{
    if (--map->pins)
        return;
    list_append(&space->idle_groups, &map->idle);
    space->idle_count++;
    evict_down_to(space, IDLE_GROUPS_MAX);
}

static int pin(struct pool *pool, uint64_t segment, uint32_t group, struct group_map **result)
{
    struct space *space = &pool->space;
    struct group_map *map = HASH_FIND(struct group_map, &space->groups, segment << 32 | group);
    if (!map) {
        struct value value;
        int status = tree_get(pool->store.tree, key_make(KEY_GROUP, segment, group, 0), &value);
        if (status && status != ENOENT)
            return status;
        if (!(map = HASH_FIND(struct group_map, &space->groups, segment << 32 | group))) {
            *result = map = must_alloc(sizeof *map);
            struct decoder in = {.bytes = value.bytes, .size = status ? 0 : value.length};
            for (size_t i = 0; i < GROUP_WORDS; i++)
                map->used[i] = get_uint(&in, 8);
            map->pins = 1;
            hash_insert(&space->groups, &map->node, segment << 32 | group);
            return 0;
        }
    }
    if (map->pins++ == 0) {
        list_remove(&map->idle);
        space->idle_count--;
    }
    *result = map;
    return 0;
}

static struct chunk_slot locate(struct pool *pool, uint64_t address)
{
    struct chunk_slot slot = {.segment = segment_find(&pool->exec.segments, address_segment(address))};
    REQUIRE(slot.segment);
    const struct layout *layout = slot.segment->layout;
    slot.group = address_band(address) / group_bands(layout);
    slot.bit = address_band(address) % group_bands(layout) * layout->band_slots +
               address_page(address) / CHUNK_PAGES;
    slot.map = HASH_FIND(struct group_map, &pool->space.groups, address_segment(address) << 32 | slot.group);
    return slot;
}

static bool taken(const struct group_map *map, uint32_t bit)
{
    return (map->used[bit / 64] | map->held[bit / 64]) >> (bit % 64) & 1;
}

static bool band_empty(const struct layout *layout, const struct group_map *map, uint32_t first)
{
    for (uint32_t i = 0; i < layout->band_chunks; i++) {
        if (taken(map, first + i))
            return false;
    }
    return true;
}

static void hold(struct segment *segment, struct group_map *map, uint32_t bit)
{
    map->held[bit / 64] |= BIT(bit % 64);
    map->pins++;
    segment->held_chunks++;
}

/* What is looked for: a single chunk, or the first `count` chunks of an empty band. */
struct room_search {
    size_t count; /* 0 for a single chunk */
    bool any_layout;
    bool shuns_fresh;  /* a band that would have to wait for the log before it is written */
    bool passed_fresh; /* in the segment at hand */
    uint64_t address;  /* 0 until it is found */
};

static void hold_in_group(struct pool *pool, struct segment *segment, struct group_map *map, uint32_t group,
                          struct room_search *search)
{
    const struct layout *layout = segment->layout;
    uint32_t first_band = group * group_bands(layout);
    for (uint32_t band = 0; band < min_u64(group_bands(layout), layout->bands - first_band); band++) {
        uint32_t first = band * layout->band_slots, chunk = 0;
        while (!search->count && chunk < layout->band_chunks && taken(map, first + chunk))
            chunk++;
        if (search->count ? !band_empty(layout, map, first) : chunk == layout->band_chunks)
            continue;
        if (search->shuns_fresh &&
            band_fresh_until(&pool->exec, band_lock(segment->node.key, first_band + band))) {
            search->passed_fresh = true;
            continue;
        }
        search->count = min_u64(max_u64(search->count, 1), layout->band_chunks);
        for (uint32_t i = 0; i < search->count; i++)
            hold(segment, map, first + chunk + i);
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
    return segment->used_chunks + segment->held_chunks < layout_chunks(segment->layout) &&
           group * group_bands(segment->layout) < segment->layout->bands;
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
        int status = pin(pool, id, group, &map);
        if (status)
            return status;
        segment = segment_find(&pool->exec.segments, id);
        if (may_have_room(segment, group)) {
            hold_in_group(pool, segment, map, group, search);
            bool exhausted = !search->address && !search->passed_fresh;
            if (exhausted && *first_group(segment, band) == group)
                ++*first_group(segment, band);
        }
        unpin(&pool->space, map);
        if (search->address)
            return 0;
    }
    return ENOSPC;
}

/* Goes once round the segments, from where the last search ended. */
static int hold_anywhere(struct pool *pool, struct room_search *search)
{
    struct segments *segments = &pool->exec.segments;
    uint64_t id = pool->space.cursor, avoided = disks_with(pool->store.members, MEMBER_UNWANTED);
    for (size_t left = segments->all.count; left > 0 && segments->all.count; left--, id++) {
        struct segment *segment = segment_from(segments, id);
        segment = segment ? segment : segments->all.at[0];
        id = segment->node.key;
        if (!search->any_layout && (segment->base != pool->new_layout || segment->disks & avoided))
            continue;
        int status = hold_in_segment(pool, id, search);
        if (status != ENOSPC) {
            pool->space.cursor = id;
            return status;
        }
    }
    return ENOSPC;
}

/* In this order: room that can be written at once; a new segment in free slabs; any room; room of partial
 * parity. */
static int hold_or_grow(struct pool *pool, enum room_claim claim, struct room_search *search)
{
    if (claim == CLAIM_USER && !extents_have_room(pool->store.tree))
        return ENOSPC;
    for (;;) {
        uint64_t known = pool->space.next_segment;
        int status = hold_anywhere(pool, search);
        if (status != ENOSPC)
            return status;
        if (search->shuns_fresh && !segment_fits_free_slabs(pool, claim)) {
            search->shuns_fresh = false;
            continue;
        }
        lock_take(&pool->growth_lock, LOCK_EXCLUSIVE);
        status = known == pool->space.next_segment ? segment_add(pool, claim) : 0;
        lock_release(&pool->growth_lock);
        if (status == ENOSPC && claim == CLAIM_USER) {
            search->any_layout = true;
            search->shuns_fresh = false;
            return hold_anywhere(pool, search);
        }
        if (status)
            return status;
    }
}

bool space_exhausted(struct pool *pool, uint64_t chunks)
{
    const struct segments *segments = &pool->exec.segments;
    if (!extents_have_room(pool->store.tree))
        return true;
    if (segment_would_fit(pool, CLAIM_USER))
        return false;
    uint64_t left = 0;
    for (size_t i = 0; i < segments->all.count && left < chunks; i++) {
        const struct segment *segment = segments->all.at[i];
        left += segment->closed ? 0 : layout_chunks(segment->layout) - segment->used_chunks;
    }
    return left < chunks;
}

int band_hold(struct pool *pool, enum room_claim claim, uint64_t *address, size_t *count)
{
    REQUIRE(*count > 0);
    struct room_search search = {.count = *count, .shuns_fresh = claim == CLAIM_USER};
    int status = hold_or_grow(pool, claim, &search);
    *address = search.address;
    *count = search.count;
    return status;
}

/* Following the last one makes a sequential writer fill whole stripes. */
static bool hold_next(struct pool *pool, uint64_t address)
{
    const struct segment *segment = segment_find(&pool->exec.segments, address_segment(address));
    if (!segment || segment->closed || segment->base != pool->new_layout || address_page(address) == 0 ||
        address_page(address) >= segment->layout->band_chunks * CHUNK_PAGES)
        return false;
    struct chunk_slot slot = locate(pool, address);
    struct group_map *map;
    if (!slot.map || taken(slot.map, slot.bit) || pin(pool, segment->node.key, slot.group, &map))
        return false;
    hold(slot.segment, map, slot.bit);
    unpin(&pool->space, map);
    return true;
}

int chunk_hold(struct pool *pool, enum room_claim claim, uint64_t *address)
{
    struct room_search search = {0};
    uint64_t next = pool->space.last_chunk + CHUNK_PAGES;
    int status = 0;
    if (claim == CLAIM_USER && hold_next(pool, next))
        search.address = next;
    else
        status = hold_or_grow(pool, claim, &search);
    *address = search.address;
    if (!status)
        pool->space.last_chunk = *address;
    return status;
}

static void put_group(struct txn *txn, struct chunk_slot slot)
{
    struct value value;
    struct encoder out = value_encoder(&value);
    size_t words = GROUP_WORDS;
    while (words && !slot.map->used[words - 1])
        words--;
    for (size_t i = 0; i < words; i++)
        put_uint(&out, slot.map->used[i], 8);
    struct key key = key_make(KEY_GROUP, slot.segment->node.key, slot.group, 0);
    if (words)
        txn_put(txn, key, &out);
    else
        txn_delete(txn, key);
    segment_put_use(txn, slot.segment);
}

static void unhold(struct chunk_slot slot)
{
    REQUIRE(slot.map && slot.map->held[slot.bit / 64] & BIT(slot.bit % 64));
    slot.map->held[slot.bit / 64] &= ~BIT(slot.bit % 64);
    slot.segment->held_chunks--;
}

void chunk_use(struct txn *txn, struct pool *pool, uint64_t address)
{
    struct chunk_slot slot = locate(pool, address);
    unhold(slot);
    slot.map->used[slot.bit / 64] |= BIT(slot.bit % 64);
    slot.segment->used_chunks++;
    pool->space.used_chunks++;
    put_group(txn, slot);
    unpin(&pool->space, slot.map);
}

static void became_free(struct txn *txn, struct pool *pool, struct chunk_slot slot, uint64_t address)
{
    struct segment *segment = slot.segment;
    segment->no_chunk = (uint32_t)min_u64(segment->no_chunk, slot.group);
    if (band_empty(segment->layout, slot.map, slot.bit - address_page(address) / CHUNK_PAGES)) {
        band_wipe(txn, &pool->exec, segment, address_band(address));
        segment->no_band = (uint32_t)min_u64(segment->no_band, slot.group);
    }
}

void chunk_abandon(struct txn *txn, struct pool *pool, uint64_t address)
{
    struct chunk_slot slot = locate(pool, address);
    unhold(slot);
    became_free(txn, pool, slot, address);
    unpin(&pool->space, slot.map);
}

int chunk_pin(struct pool *pool, uint64_t address)
{
    struct group_map *map;
    return pin(pool, address_segment(address), locate(pool, address).group, &map);
}

void chunk_unpin(struct pool *pool, uint64_t address)
{
    unpin(&pool->space, locate(pool, address).map);
}

void chunk_release(struct txn *txn, struct pool *pool, uint64_t address)
{
    struct chunk_slot slot = locate(pool, address);
    REQUIRE(slot.map && slot.map->pins && slot.map->used[slot.bit / 64] & BIT(slot.bit % 64));
    slot.map->used[slot.bit / 64] &= ~BIT(slot.bit % 64);
    slot.segment->used_chunks--;
    pool->space.used_chunks--;
    put_group(txn, slot);
    txn_discard_pages(txn, address, CHUNK_PAGES);
    cache_discard(pool, address, CHUNK_PAGES);
    became_free(txn, pool, slot, address);
}
