/* Which slabs of each member are taken. It is not stored: extents and segments claim theirs when the pool
 * opens. */
#include "reo/store/store.h"

uint32_t slabs_in(const struct label *label, uint64_t size_bytes)
{
    uint64_t start = slab_offset(label, 0);
    return size_bytes < start ? 0
                              : (uint32_t)min_u64((size_bytes - start) / label->slab_bytes, MEMBER_SLABS_MAX);
}

void slabs_init(struct store *store, unsigned index)
{
    struct disk *disk = &store->disks[index];
    free(disk->slab_map);
    disk->free_slabs = store->label.members[index].slabs;
    disk->meta_slabs = 0;
    disk->slab_map = must_alloc(divide_up(disk->free_slabs, 64) * sizeof *disk->slab_map);
    store->slab_changes++;
}

uint32_t slabs_spanned(const struct store *store, unsigned index)
{
    const uint64_t *map = store->disks[index].slab_map;
    uint32_t slabs = store->label.members[index].slabs;
    while (slabs && !(map[(slabs - 1) / 64] & BIT((slabs - 1) % 64)))
        slabs--;
    return slabs;
}

void slabs_resize(struct store *store, unsigned index, uint32_t slabs)
{
    struct disk *disk = &store->disks[index];
    struct label_member *entry = &store->label.members[index];
    uint32_t spanned = slabs_spanned(store, index);
    REQUIRE(slabs >= spanned);
    uint64_t *map = must_alloc(divide_up(slabs, 64) * sizeof *map);
    memcpy(map, disk->slab_map, divide_up(spanned, 64) * sizeof *map);
    free(disk->slab_map);
    disk->slab_map = map;
    disk->free_slabs = slabs - (entry->slabs - disk->free_slabs);
    entry->slabs = slabs;
    store->slab_changes++;
}

bool slab_claim(struct store *store, struct place place)
{
    if (place.disk >= POOL_MEMBERS_MAX || place.slab >= store->label.members[place.disk].slabs)
        return false;
    struct disk *disk = &store->disks[place.disk];
    if (disk->slab_map[place.slab / 64] & BIT(place.slab % 64))
        return false;
    disk->slab_map[place.slab / 64] |= BIT(place.slab % 64);
    disk->free_slabs--;
    store->slab_changes++;
    return true;
}

struct place slab_take(struct store *store, unsigned index)
{
    const struct disk *disk = &store->disks[index];
    REQUIRE(disk->free_slabs > 0);
    uint32_t word = 0;
    while (disk->slab_map[word] == UINT64_MAX)
        word++;
    struct place place = {(uint8_t)index, word * 64 + (uint32_t)__builtin_ctzll(~disk->slab_map[word])};
    REQUIRE(slab_claim(store, place));
    return place;
}

void slab_free(struct store *store, struct place place)
{
    struct disk *disk = &store->disks[place.disk];
    REQUIRE(disk->slab_map[place.slab / 64] & BIT(place.slab % 64));
    disk->slab_map[place.slab / 64] &= ~BIT(place.slab % 64);
    disk->free_slabs++;
    store->slab_changes++;
}

int disk_choose(const struct store *store, uint64_t candidates, uint64_t taken, const uint64_t *room)
{
    int best = -1;
    unsigned best_rank = 0;
    BITS_EACH (i, candidates & ~taken) {
        unsigned rank = 2 * bit_count(disk_domain(store, (unsigned)i) & taken) + !(store->live & BIT(i));
        if (best < 0 || rank < best_rank || (rank == best_rank && room[i] > room[best])) {
            best = (int)i;
            best_rank = rank;
        }
    }
    return best;
}
