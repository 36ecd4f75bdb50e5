/*
 * Whether the members seek. It is measured, since controllers and virtual disks misreport it: a read far from
 * the last is compared with one right behind it, so a slow network does not count.
 */
#include "reo/pool/state.h"

#define TRIALS 5
#define SEEK_TIME_MIN (2 * MILLISECOND) /* half a turn at 15,000 rpm */

struct seek_trial {
    struct pool *pool;
    struct place places[CODE_WIDTH_MAX];
    uint64_t filled_pages; /* of each slab, roughly */
    bool seeks;
};

static uint64_t time_read(struct store *store, unsigned disk, uint64_t offset, uint8_t *bytes)
{
    uint64_t began = store_now(store);
    disk_transfer(store->members, MEMBER_READ, disk, offset, bytes, 1);
    return store_now(store) - began;
}

static int try_member(void *argument, size_t index)
{
    struct seek_trial *trial = argument;
    struct store *store = &trial->pool->store;
    struct place place = trial->places[index];
    uint8_t *bytes = must_alloc_pages(1);
    unsigned slow = 0;
    for (unsigned i = 0; i < TRIALS; i++) {
        uint64_t start = i % 2 ? log_offset(store->format) : slab_offset(store->format, place.slab);
        uint64_t pages = i % 2 ? store->format->log_bytes / PAGE_BYTES : trial->filled_pages;
        uint64_t offset = start + store_random(store) % (pages - 1) * PAGE_BYTES;
        uint64_t far = time_read(store, place.disk, offset, bytes);
        slow += far >= time_read(store, place.disk, offset + PAGE_BYTES, bytes) + SEEK_TIME_MIN;
    }
    free(bytes);
    trial->seeks |= slow >= TRIALS - 1;
    return 0;
}

bool seeks_are_known(const struct pool *pool)
{
    return pool->seeks.measured_at == members_changes(pool->store.members) + 1;
}

void seeks_measure(struct pool *pool)
{
    const struct segments *segments = &pool->exec.segments;
    const struct segment *fullest = NULL;
    for (size_t i = 0; i < segments->all.count; i++) {
        bool bulk = !segment_class(pool, segments->all.at[i])->fast;
        if (bulk && (!fullest || segments->all.at[i]->used_chunks >= fullest->used_chunks))
            fullest = segments->all.at[i];
    }
    struct seek_trial trial = {.pool = pool};
    size_t count = fullest ? layout_required(fullest->layout) : 0;
    for (size_t i = 0; i < count; i++)
        trial.places[i] = fullest->columns[i].home;
    if (fullest)
        trial.filled_pages = max_u64(2, pool->store.format->slab_bytes / PAGE_BYTES * fullest->used_chunks /
                                            layout_chunks(fullest->layout));
    uint64_t changes = members_changes(pool->store.members);
    fibers_each(pool->store.sched, count, try_member, &trial);
    pool->seeks = (struct seeks){changes + 1, trial.seeks};
}
