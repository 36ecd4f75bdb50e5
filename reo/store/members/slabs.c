/* Which slabs of each member are taken. It is not stored: extents and segments claim theirs when the pool
 * opens. */
#include "reo/store/members/state.h"

bool slab_is_taken(const struct disk *disk, uint32_t slab)
{
    return disk->slab_map[slab / 64] & BIT(slab % 64);
}

uint32_t disk_slabs(const struct members *members, unsigned disk)
{
    return disk_entry(members, disk)->slabs;
}

uint32_t disk_free_slabs(const struct members *members, unsigned disk)
{
    return members->disks[disk].free_slabs;
}

void slabs_init(struct members *members, unsigned index)
{
    struct disk *disk = &members->disks[index];
    free(disk->slab_map);
    disk->free_slabs = members->section.entries[index].slabs;
    disk->slab_map = must_alloc(divide_up(disk->free_slabs, 64) * sizeof *disk->slab_map);
}

uint32_t slabs_spanned(const struct members *members, unsigned index)
{
    uint32_t slabs = disk_slabs(members, index);
    while (slabs && !slab_is_taken(&members->disks[index], slabs - 1))
        slabs--;
    return slabs;
}

void slabs_resize(struct members *members, unsigned index, uint32_t slabs)
{
    struct disk *disk = &members->disks[index];
    struct member_entry *entry = &members->section.entries[index];
    uint32_t spanned = slabs_spanned(members, index);
    REQUIRE(slabs >= spanned);
    uint64_t *map = must_alloc(divide_up(slabs, 64) * sizeof *map);
    memcpy(map, disk->slab_map, divide_up(spanned, 64) * sizeof *map);
    free(disk->slab_map);
    disk->slab_map = map;
    disk->free_slabs = slabs - (entry->slabs - disk->free_slabs);
    entry->slabs = slabs;
}

bool slab_claim(struct members *members, struct place place)
{
    if (place.disk >= POOL_MEMBERS_MAX || place.slab >= members->section.entries[place.disk].slabs)
        return false;
    struct disk *disk = &members->disks[place.disk];
    if (slab_is_taken(disk, place.slab))
        return false;
    disk->slab_map[place.slab / 64] |= BIT(place.slab % 64);
    disk->free_slabs--;
    return true;
}

struct place slab_take(struct members *members, unsigned index)
{
    const struct disk *disk = &members->disks[index];
    REQUIRE(disk->free_slabs > 0);
    uint32_t word = 0;
    while (disk->slab_map[word] == UINT64_MAX)
        word++;
    struct place place = {(uint8_t)index, word * 64 + (uint32_t)__builtin_ctzll(~disk->slab_map[word])};
    REQUIRE(slab_claim(members, place));
    return place;
}

void slab_free(struct members *members, struct place place)
{
    struct disk *disk = &members->disks[place.disk];
    REQUIRE(slab_is_taken(disk, place.slab));
    disk->slab_map[place.slab / 64] &= ~BIT(place.slab % 64);
    disk->free_slabs++;
}

int disk_choose(const struct members *members, uint64_t candidates, uint64_t taken, const uint64_t *room)
{
    int best = -1;
    unsigned best_rank = 0;
    BITS_EACH (i, candidates & ~taken) {
        unsigned rank = 2 * bit_count(disk_domain(members, (unsigned)i) & taken) + !(members->live & BIT(i));
        if (best < 0 || rank < best_rank || (rank == best_rank && room[i] > room[best])) {
            best = (int)i;
            best_rank = rank;
        }
    }
    return best;
}
