/* What the files that manage free space share. */
#pragma once

#include "reo/pool/state.h"

#define GROUP_WORDS (GROUP_CHUNKS / 64)

struct group_map {
    struct hash_node node; /* segment << 32 | group */
    struct list idle;
    size_t pins; /* each held chunk has one */
    uint64_t used[GROUP_WORDS], held[GROUP_WORDS];
    uint16_t *holes; /* by slot; NULL if there never were any */
};

/* A chunk, as its group sees it. */
struct chunk_slot {
    struct segment *segment;
    struct group_map *map; /* NULL unless it is in memory */
    uint32_t group, bit;
};

static inline bool slot_is_set(const uint64_t *words, uint32_t bit)
{
    return words[bit / 64] >> bit % 64 & 1;
}

static inline bool slot_is_taken(const struct group_map *map, uint32_t bit)
{
    return slot_is_set(map->used, bit) || slot_is_set(map->held, bit);
}

static inline unsigned slot_used_pages(const struct group_map *map, uint32_t bit)
{
    return slot_is_set(map->used, bit) ? ALL_PAGES & ~(map->holes ? map->holes[bit] : 0u) : 0;
}

/* How many bands the group has; the last of a segment may have fewer than the others. */
static inline uint32_t bands_in_group(const struct layout *layout, uint32_t group)
{
    return (uint32_t)min_u64(group_bands(layout), layout->bands - group * group_bands(layout));
}

/* Waits. */
int group_pin(struct pool *pool, uint64_t segment, uint32_t group, struct group_map **map);
void group_unpin(struct pool *pool, struct group_map *map);
struct chunk_slot chunk_locate(struct pool *pool, uint64_t address);
/* Whether any chunk of the band that begins at slot `first` is set in these words. */
bool band_has_any(const struct layout *layout, const uint64_t *words, uint32_t first);
void slot_hold(struct pool *pool, struct segment *segment, struct group_map *map, uint32_t bit);
void chunk_let_go(struct txn *txn, struct pool *pool, uint64_t address);
/* Only for a pool that is being freed. */
void chunk_forget_hold(struct pool *pool, uint64_t address);
