/*
 * Which pages are in use. Each group of bands has a bitmap of its chunks in the tree, and the masks of their
 * holes; a few groups are cached, with the chunks that are held.
 *
 * A chunk is used while any of its pages is, and the others are its holes. Whoever holds a chunk is the only
 * one who may put its free pages into use. Holding is not stored, so a crash ends it. A pinned group stays in
 * memory, and so a transaction can change it with no lookup. A band is wiped when its last chunk stops being
 * used or held.
 */
#include "reo/pool/groups.h"

#define IDLE_GROUPS_MAX 1024

void space_init(struct pool *pool)
{
    list_init(&pool->space.idle_groups);
    lock_table_init(&pool->space.loading, pool->store.sched, RANK_GROUP);
    pool->space.next_segment = 1;
}

static void map_free(struct group_map *map)
{
    free(map->holes);
    free(map);
}

static void evict(struct space *space, struct group_map *map)
{
    list_remove(&map->idle);
    space->idle_count--;
    hash_remove(&space->groups, &map->node);
    map_free(map);
}

static void evict_down_to(struct space *space, size_t count)
{
    while (space->idle_count > count)
        evict(space, CONTAINER_OF(space->idle_groups.next, struct group_map, idle));
}

void space_free(struct pool *pool)
{
    CLASSES_EACH (class, pool)
        packer_free(class);
    evict_down_to(&pool->space, 0);
    REQUIRE(pool->space.groups.count == 0);
    hash_free(&pool->space.groups);
    lock_table_free(&pool->space.loading);
}

static struct group_map *group_find(struct pool *pool, uint64_t segment, uint32_t group)
{
    return HASH_FIND(struct group_map, &pool->space.groups, segment << 32 | group);
}

bool space_forget(struct pool *pool, const struct segment *segment)
{
    for (uint32_t group = 0; group < layout_groups(segment->layout); group++) {
        struct group_map *map = group_find(pool, segment->node.key, group);
        if (map && map->pins)
            return false;
        if (map)
            evict(&pool->space, map);
    }
    return true;
}

static uint16_t *holes_of(struct group_map *map)
{
    if (!map->holes)
        map->holes = must_alloc(GROUP_CHUNKS * sizeof *map->holes);
    return map->holes;
}

static int load_holes(struct pool *pool, uint64_t segment, uint32_t group, struct group_map *map)
{
    struct value value;
    struct key last = key_make(KEY_HOLES, segment, group, GROUP_WORDS - 1);
    int status;
    for (struct key key = key_make(KEY_HOLES, segment, group, 0);
         !(status = tree_seek(pool->store.tree, &key, last, &value)); key = key_after(key)) {
        struct decoder in = value_decoder(&value);
        BITS_EACH (slot, get_uint(&in, 8))
            holes_of(map)[key.c * 64 + slot] = (uint16_t)get_uint(&in, 2);
    }
    return status == ENOENT ? 0 : status;
}

/* Nobody can change the group meanwhile, since that takes a pin. It is left idle. */
static int load(struct pool *pool, uint64_t id, uint32_t group)
{
    struct value value;
    int status = tree_get(pool->store.tree, key_make(KEY_GROUP, id, group, 0), &value);
    if (status && status != ENOENT)
        return status;
    struct group_map *map = must_alloc(sizeof *map);
    struct decoder in = {.bytes = value.bytes, .size = status ? 0 : value.length};
    for (size_t i = 0; i < GROUP_WORDS; i++)
        map->used[i] = get_uint(&in, 8);
    const struct segment *segment = segment_find(&pool->exec.segments, id);
    status = segment && segment->hole_pages && in.size ? load_holes(pool, id, group, map) : 0;
    if (status) {
        map_free(map);
        return status;
    }
    hash_insert(&pool->space.groups, &map->node, id << 32 | group);
    list_append(&pool->space.idle_groups, &map->idle);
    pool->space.idle_count++;
    return 0;
}

int group_pin(struct pool *pool, uint64_t segment, uint32_t group, struct group_map **result)
{
    struct space *space = &pool->space;
    struct group_map *map = group_find(pool, segment, group);
    if (!map) {
        key_lock(&space->loading, segment << 32 | group, LOCK_EXCLUSIVE);
        int status = group_find(pool, segment, group) ? 0 : load(pool, segment, group);
        key_unlock(&space->loading, segment << 32 | group);
        if (status)
            return status;
        map = group_find(pool, segment, group);
    }
    if (map->pins++ == 0) {
        list_remove(&map->idle);
        space->idle_count--;
    }
    *result = map;
    return 0;
}

void group_unpin(struct pool *pool, struct group_map *map)
{
    struct space *space = &pool->space;
    REQUIRE(map && map->pins);
    if (--map->pins)
        return;
    list_append(&space->idle_groups, &map->idle);
    space->idle_count++;
    evict_down_to(space, IDLE_GROUPS_MAX);
}

struct chunk_slot chunk_locate(struct pool *pool, uint64_t address)
{
    struct chunk_slot slot = {.segment = segment_find(&pool->exec.segments, address_segment(address))};
    REQUIRE(slot.segment);
    const struct layout *layout = slot.segment->layout;
    slot.group = address_band(address) / group_bands(layout);
    slot.bit = address_band(address) % group_bands(layout) * layout->band_slots +
               address_page(address) / CHUNK_PAGES;
    slot.map = group_find(pool, address_segment(address), slot.group);
    return slot;
}

int chunk_pin(struct pool *pool, uint64_t address)
{
    struct group_map *map;
    return group_pin(pool, address_segment(address), chunk_locate(pool, address).group, &map);
}

void chunk_unpin(struct pool *pool, uint64_t address)
{
    group_unpin(pool, chunk_locate(pool, address).map);
}

static struct chunk_slot locate_pinned(struct pool *pool, uint64_t address)
{
    struct chunk_slot slot = chunk_locate(pool, address);
    REQUIRE(slot.map && slot.map->pins);
    return slot;
}

unsigned chunk_used_pages(struct pool *pool, uint64_t address)
{
    struct chunk_slot slot = locate_pinned(pool, address);
    return slot_used_pages(slot.map, slot.bit);
}

bool band_has_any(const struct layout *layout, const uint64_t *words, uint32_t first)
{
    for (uint32_t i = 0; i < layout->band_chunks; i++) {
        if (slot_is_set(words, first + i))
            return true;
    }
    return false;
}

static bool own_band_has_any(struct chunk_slot slot, const uint64_t *words)
{
    const struct layout *layout = slot.segment->layout;
    return band_has_any(layout, words, slot.bit - slot.bit % layout->band_slots);
}

static void put_bitmap(struct txn *txn, struct chunk_slot slot)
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
}

static void put_holes(struct txn *txn, struct chunk_slot slot)
{
    const uint16_t *holes = holes_of(slot.map) + slot.bit / 64 * 64;
    uint64_t listed = 0;
    for (unsigned i = 0; i < 64; i++)
        listed |= holes[i] ? BIT(i) : 0;
    struct value value;
    struct encoder out = value_encoder(&value);
    put_uint(&out, listed, 8);
    BITS_EACH (i, listed)
        put_uint(&out, holes[i], 2);
    struct key key = key_make(KEY_HOLES, slot.segment->node.key, slot.group, slot.bit / 64);
    if (listed)
        txn_put(txn, key, &out);
    else
        txn_delete(txn, key);
}

static void flip_used(struct txn *txn, struct pool *pool, struct chunk_slot slot)
{
    struct segment *segment = slot.segment;
    struct pool_class *class = segment_class(pool, segment);
    bool band_was_used = own_band_has_any(slot, slot.map->used);
    slot.map->used[slot.bit / 64] ^= BIT(slot.bit % 64);
    segment->used_chunks += slot_is_set(slot.map->used, slot.bit) ? 1 : UINT64_MAX;
    class->used_chunks += slot_is_set(slot.map->used, slot.bit) ? 1 : UINT64_MAX;
    put_bitmap(txn, slot);
    if (slot.group >= segment->counted_groups || band_was_used == own_band_has_any(slot, slot.map->used))
        return;
    segment->empty_bands += band_was_used ? 1 : UINT32_MAX;
    class->occupied_pages += band_was_used ? -band_pages(segment->layout) : band_pages(segment->layout);
}

static void set_used_pages(struct txn *txn, struct pool *pool, struct chunk_slot slot, unsigned pages)
{
    unsigned before = slot_used_pages(slot.map, slot.bit);
    unsigned holes_before = before ? ALL_PAGES & ~before : 0, holes = pages ? ALL_PAGES & ~pages : 0;
    if (pages == before)
        return;
    if (!pages || !before)
        flip_used(txn, pool, slot);
    if (holes != holes_before) {
        REQUIRE(format_remaps(pool->store.format));
        holes_of(slot.map)[slot.bit] = (uint16_t)holes;
        slot.segment->hole_pages += (uint64_t)bit_count(holes) - bit_count(holes_before);
        segment_class(pool, slot.segment)->hole_pages += (uint64_t)bit_count(holes) - bit_count(holes_before);
        put_holes(txn, slot);
    }
    segment_put_use(txn, &pool->exec.segments, slot.segment);
}

void slot_hold(struct pool *pool, struct segment *segment, struct group_map *map, uint32_t bit)
{
    REQUIRE(map->pins && !slot_is_set(map->held, bit));
    map->held[bit / 64] |= BIT(bit % 64);
    map->pins++;
    segment->held_chunks++;
    segment_class(pool, segment)->held_chunks++;
}

static struct chunk_slot unhold(struct pool *pool, uint64_t address)
{
    struct chunk_slot slot = locate_pinned(pool, address);
    REQUIRE(slot_is_set(slot.map->held, slot.bit));
    slot.map->held[slot.bit / 64] &= ~BIT(slot.bit % 64);
    slot.segment->held_chunks--;
    segment_class(pool, slot.segment)->held_chunks--;
    return slot;
}

static void note_if_free(struct txn *txn, struct pool *pool, struct chunk_slot slot, uint64_t address)
{
    struct segment *segment = slot.segment;
    if (slot_is_taken(slot.map, slot.bit))
        return;
    segment->no_chunk = (uint32_t)min_u64(segment->no_chunk, slot.group);
    if (own_band_has_any(slot, slot.map->used) || own_band_has_any(slot, slot.map->held))
        return;
    band_wipe(txn, &pool->exec, segment, address_band(address));
    segment->freed |= BIT(address_band(address) / segment->layout->region_bands);
    segment->no_band = (uint32_t)min_u64(segment->no_band, slot.group);
}

void chunk_let_go(struct txn *txn, struct pool *pool, uint64_t address)
{
    struct chunk_slot slot = unhold(pool, address);
    note_if_free(txn, pool, slot, address);
    group_unpin(pool, slot.map);
}

void chunk_forget_hold(struct pool *pool, uint64_t address)
{
    group_unpin(pool, unhold(pool, address).map);
}

void pages_use(struct txn *txn, struct pool *pool, uint64_t address, unsigned pages)
{
    struct chunk_slot slot = locate_pinned(pool, address);
    unsigned used = slot_used_pages(slot.map, slot.bit);
    REQUIRE(!(pages & ~used) || slot_is_set(slot.map->held, slot.bit));
    set_used_pages(txn, pool, slot, used | pages);
}

bool pages_release(struct txn *txn, struct pool *pool, uint64_t address, unsigned pages)
{
    struct chunk_slot slot = locate_pinned(pool, address);
    unsigned used = slot_used_pages(slot.map, slot.bit);
    REQUIRE(pages && !(pages & ~used));
    set_used_pages(txn, pool, slot, used & ~pages);
    if (used & ~pages)
        return false;
    txn_discard_pages(txn, address, CHUNK_PAGES);
    cache_discard(pool, address, CHUNK_PAGES);
    note_if_free(txn, pool, slot, address);
    return true;
}
