/* Which slabs of each member are taken. It is not stored: extents and segments claim theirs when the pool
 * opens. */
#include "reo/store/members/state.h"

static bool map_has(const uint64_t *map, uint32_t slab)
{
    return map[slab / 64] & BIT(slab % 64);
}

static size_t map_words(uint32_t slabs)
{
    return divide_up(slabs, 64);
}

/* Takes `map`, and keeps its first `kept` slabs. */
static uint64_t *map_resize(uint64_t *map, uint32_t kept, uint32_t slabs)
{
    uint64_t *resized = must_alloc(map_words(slabs) * sizeof *map);
    if (kept)
        memcpy(resized, map, map_words(kept) * sizeof *map);
    free(map);
    return resized;
}

static void maps_resize(struct disk *disk, uint32_t kept, uint32_t slabs)
{
    disk->slab_map = map_resize(disk->slab_map, kept, slabs);
    disk->freed_map = map_resize(disk->freed_map, kept, slabs);
    disk->ripe_map = map_resize(disk->ripe_map, kept, slabs);
}

void slabs_forget(struct disk *disk)
{
    free(disk->slab_map);
    free(disk->freed_map);
    free(disk->ripe_map);
}

bool slab_is_taken(const struct disk *disk, uint32_t slab)
{
    return map_has(disk->slab_map, slab);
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
    disk->free_slabs = members->section.entries[index].slabs;
    maps_resize(disk, 0, disk->free_slabs);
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
    REQUIRE(slabs >= slabs_spanned(members, index));
    maps_resize(disk, (uint32_t)min_u64(entry->slabs, slabs), slabs);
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

/* There is one. */
static uint32_t free_slab_from(const struct disk *disk, uint32_t slab)
{
    while (slab_is_taken(disk, slab))
        slab = disk->slab_map[slab / 64] == UINT64_MAX ? (slab / 64 + 1) * 64 : slab + 1;
    return slab;
}

struct place slab_take(struct members *members, unsigned index)
{
    const struct disk *disk = &members->disks[index];
    const struct pool_format *format = members->store->format;
    REQUIRE(disk->free_slabs > 0);
    struct place place = {(uint8_t)index, free_slab_from(disk, 0)};
    if (disk->free_slabs > 1 &&
        discard_overlaps(members, index, slab_offset(format, place.slab), format->slab_bytes))
        place.slab = free_slab_from(disk, place.slab + 1);
    REQUIRE(slab_claim(members, place));
    return place;
}

void slab_free(struct members *members, struct place place)
{
    struct disk *disk = &members->disks[place.disk];
    REQUIRE(slab_is_taken(disk, place.slab));
    disk->slab_map[place.slab / 64] &= ~BIT(place.slab % 64);
    disk->freed_map[place.slab / 64] |= BIT(place.slab % 64);
    disk->free_slabs++;
}

bool slabs_were_freed(const struct members *members, uint64_t disks)
{
    BITS_EACH (i, disks) {
        for (size_t word = 0; word < map_words(disk_slabs(members, i)); word++) {
            if (members->disks[i].freed_map[word])
                return true;
        }
    }
    return false;
}

void slabs_ripen(struct members *members, bool all)
{
    BITS_EACH (i, disks_with(members, MEMBER_LISTED)) {
        struct disk *disk = &members->disks[i];
        for (size_t word = 0; word < map_words(disk_slabs(members, i)); word++) {
            disk->ripe_map[word] = all ? UINT64_MAX : disk->freed_map[word];
            disk->freed_map[word] = 0;
        }
    }
}

bool slab_was_freed(const struct members *members, struct place place)
{
    return map_has(members->disks[place.disk].freed_map, place.slab);
}

bool slab_is_ripe(const struct members *members, struct place place)
{
    const struct disk *disk = &members->disks[place.disk];
    if (place.slab >= disk_slabs(members, place.disk))
        return false;
    return map_has(disk->ripe_map, place.slab) && !slab_is_taken(disk, place.slab) &&
           !slab_was_freed(members, place);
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
