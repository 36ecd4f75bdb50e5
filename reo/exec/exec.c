/* The engine's state and its stripe locks. */
#include "reo/exec/exec.h"

#define ACTIVITIES_MIN 64
#define ACTIVITIES_MAX 65536

void exec_init(struct exec *exec, struct store *store)
{
    exec->store = exec->segments.store = store;
    exec->stamp = store_random(store);
    uint64_t activities =
        min_u64(max_u64(store->host.cache_bytes / PAGE_BYTES, ACTIVITIES_MIN), ACTIVITIES_MAX);
    exec->activity_mask = BIT(63 - __builtin_clzll(activities)) - 1;
    exec->activity = must_alloc((exec->activity_mask + 1) * sizeof *exec->activity);
    lock_table_init(&exec->locks, store->sched, RANK_BAND);
    list_init(&exec->committed);
    list_init(&exec->fresh_by_age);
    lock_table_init(&exec->slots, store->sched, RANK_IMAGE_SLOT);
}

void exec_free(struct exec *exec)
{
    segments_free(&exec->segments);
    lock_table_free(&exec->locks);
    lock_table_free(&exec->slots);
    fresh_bands_free(exec);
    free(exec->activity);
    for (size_t i = 0; i < exec->overlay_pages.count; i++)
        free(exec->overlay_pages.at[i]);
    free(exec->overlay_pages.at);
    hash_free(&exec->overlay);
}

static bool first_of_segment(const uint64_t *locks, size_t index)
{
    return index == 0 || locks[index] >> 32 != locks[index - 1] >> 32;
}

static bool take_band(struct exec *exec, const uint64_t *locks, size_t index, bool (*gives_up)(void *))
{
    uint64_t segment = segment_lock(locks[index] >> 32);
    bool first = first_of_segment(locks, index);
    if (first && !key_lock_unless(&exec->locks, segment, LOCK_SHARED, gives_up, exec->store->members))
        return false;
    bool locked = key_lock_unless(&exec->locks, locks[index], LOCK_EXCLUSIVE, gives_up, exec->store->members);
    if (first && !locked)
        key_unlock(&exec->locks, segment);
    return locked;
}

static size_t lock_bands(struct exec *exec, uint64_t *locks, size_t count, bool (*gives_up)(void *))
{
    size_t kept = 0;
    if (count > 1)
        qsort(locks, count, sizeof *locks, compare_leading_u64);
    for (size_t i = 0; i < count; i++) {
        if (kept && locks[i] == locks[kept - 1])
            continue;
        locks[kept] = locks[i];
        if (!take_band(exec, locks, kept, gives_up)) {
            bands_unlock(exec, locks, kept);
            return 0;
        }
        kept++;
    }
    /* Only a wipe from now on concerns the holder, who has read no record yet. */
    for (size_t i = 0; i < kept; i++)
        key_lock_find(&exec->locks, locks[i])->flag = false;
    return kept;
}

size_t bands_lock(struct exec *exec, uint64_t *locks, size_t count)
{
    return lock_bands(exec, locks, count, NULL);
}

size_t bands_lock_unless_full(struct exec *exec, uint64_t *locks, size_t count)
{
    return lock_bands(exec, locks, count, members_are_stuck);
}

void bands_unlock(struct exec *exec, const uint64_t *locks, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        key_unlock(&exec->locks, locks[i]);
        if (first_of_segment(locks, i))
            key_unlock(&exec->locks, segment_lock(locks[i] >> 32));
    }
}

void band_wipe(struct txn *txn, struct exec *exec, const struct segment *segment, uint32_t band)
{
    uint32_t rows = segment->layout->band_rows;
    for (uint32_t row = band * rows; row < (band + 1) * rows; row++)
        row_delete_record(txn, exec, segment, row);
    struct keyed_lock *lock = key_lock_find(&exec->locks, band_lock(segment->node.key, band));
    if (lock)
        lock->flag = true;
    band_mark_fresh(txn, exec, band_lock(segment->node.key, band));
}

bool row_wiped(const struct exec *exec, const struct row *row)
{
    const struct keyed_lock *lock = key_lock_find(&exec->locks, row_lock(row));
    REQUIRE(lock);
    return lock->flag;
}

struct row_activity *row_activity(const struct exec *exec, const struct row *row)
{
    return &exec->activity[mix_u64(row->segment->node.key << 32 | row->number) & exec->activity_mask];
}

uint64_t exec_disks(const struct exec *exec)
{
    return disks_live(exec->store->members) & ~disks_redoing(exec->store->members);
}

uint64_t exec_unproven_disks(const struct exec *exec)
{
    return format_all_keyed(exec->store->format) ? 0 : disks_redoing(exec->store->members);
}
