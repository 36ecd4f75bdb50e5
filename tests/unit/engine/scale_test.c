/* However many snapshots, clones, lines or segments there are, a change to them all fits a tiny log. */
#include "reo/jobs/scheduler.h"
#include "reo/volume/catalogue.h"
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/rig.h"

#include <stdio.h>

/* Past this, a log that was as full as it may be would have no room left to destage, and never empty. */
#define BACKLOG_PERCENT_MAX 25

static void create_pool_with_tiny_log(struct rig *rig)
{
    use_tiny_disks(rig);
    rig->disk_bytes = 256 * MIB;
    rig->host.cache_bytes = 64 * MIB;
    create_pool(rig, "mirror", 2, 0);
}

static void watch_backlog(void *argument)
{
    struct rig *rig = argument;
    for (; !rig->load_ends; fiber_sleep(rig->sched, MILLISECOND / 20))
        MUST(rig->pool->store.log->queued_bytes <= rig->log_bytes / 100 * BACKLOG_PERCENT_MAX);
}

/* Until stop_load. */
static void start_watch(struct rig *rig)
{
    rig->load_ends = false;
    group_spawn(&rig->load, watch_backlog, rig);
}

static void commit(struct rig *rig, struct txn *txn)
{
    txn_commit(txn);
    OK(store_wait_for_room(&rig->pool->store, NEVER));
}

/* These skip the search for a free name and the sync, which would take most of a test's time. */
static void add_snapshots(struct rig *rig, struct volume *volume, unsigned count, bool periodic)
{
    for (unsigned i = 0; i < count; i++) {
        char name[NAME_BYTES];
        snprintf(name, sizeof name, "s%u", i);
        struct txn *txn = txn_begin(&rig->pool->store);
        snapshot_add(txn, volume, name, periodic);
        commit(rig, txn);
    }
}

static struct volume *add_clone(struct rig *rig, struct volume *snapshot)
{
    char name[NAME_BYTES];
    snprintf(name, sizeof name, "c%u", (unsigned)rig->pool->next_volume);
    struct txn *txn = txn_begin(&rig->pool->store);
    struct volume *clone = clone_add(txn, snapshot, name);
    commit(rig, txn);
    return clone;
}

/* Each link is a clone of the one before, which is then deleted. Gives the last. */
static struct volume *add_chain(struct rig *rig, struct volume *volume, unsigned links)
{
    lock_take(&rig->pool->gate, LOCK_EXCLUSIVE);
    for (unsigned i = 0; i < links; i++) {
        add_snapshots(rig, volume, 1, false);
        struct volume *snapshot = volume_after(rig->pool, volume->info.id), *clone = add_clone(rig, snapshot);
        struct txn *txn = txn_begin(&rig->pool->store);
        volume_remove(txn, snapshot);
        volume_remove(txn, volume);
        txn_commit_quietly(txn);
        volume = clone;
    }
    lock_release(&rig->pool->gate);
    return volume;
}

static unsigned long_seeks;

static void count_long_seeks(void *context, const char *path)
{
    (void)context;
    long_seeks += strcmp(path, "long seek over deleted keys") == 0;
}

SCENARIO(a_volume_with_very_many_snapshots_is_deleted_within_the_log)
{
    create_pool_with_tiny_log(rig);
    struct volume *volume = volume_of(rig, create_full_lun(rig, "v", MIB));
    add_snapshots(rig, volume, 20000, false);
    rig->pool->store.host.reached = count_long_seeks;
    start_watch(rig);
    OK(volume_delete(volume, true, &rig->err));
    CU_ASSERT(!volume_after(rig->pool, 0));
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, 0);
    CU_ASSERT(long_seeks > 0 && long_seeks < 20); /* one for each snapshot would take a minute */
}

static void delete_v(void *argument)
{
    struct rig *rig = argument;
    REFUSED(EBUSY, "s999 ", volume_delete(volume_find(rig->pool, "v"), true, &rig->err));
}

SCENARIO(a_long_deletion_stops_at_a_snapshot_that_has_come_into_use)
{
    create_pool_with_tiny_log(rig);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    struct volume *volume = volume_of(rig, lun);
    add_snapshots(rig, volume, 1000, false);
    struct volume *last = volume_of(rig, copy_of(rig, lun, "v@s999"));
    group_spawn(&rig->load, delete_v, rig);
    while (volume->info.snapshot_count == 1000)
        fiber_yield(rig->sched);
    volume_hold(last);
    stop_load(rig);
    volume_drop(last);
    verify_whole(rig, 1);
}

SCENARIO(very_many_periodic_snapshots_expire_in_steps)
{
    create_pool_with_tiny_log(rig);
    struct volume *volume = volume_of(rig, create_full_lun(rig, "v", MIB));
    add_snapshots(rig, volume, 1000, true);
    OK(volume_set(volume, &(struct setting){"snapshot-keep", "1d:1"}, 1, &rig->err));
    while (volume->info.snapshot_count >= 1000)
        fiber_sleep(rig->sched, 100 * MILLISECOND);
    CU_ASSERT(volume->info.snapshot_count >= 1000 - DELETIONS_AT_ONCE_MAX);
    fiber_sleep(rig->sched, 20 * SECOND);
    CU_ASSERT_EQUAL(volume->info.snapshot_count, 1);
    verify(rig);
}

SCENARIO(the_largest_snapshot_of_several_volumes_fits_the_log)
{
    struct volume *volumes[256];
    const char *names[COUNT_OF(volumes)];
    char name[NAME_BYTES];
    create_pool_with_tiny_log(rig);
    for (unsigned i = 0; i < COUNT_OF(volumes); i++) {
        snprintf(name, sizeof name, "%0*u", NAME_BYTES - 1, i);
        OK(volume_create(rig->pool, name, MIB, SECTOR_BYTES, &rig->err));
        volumes[i] = volume_find(rig->pool, name);
        names[i] = name;
    }
    start_watch(rig);
    REFUSED(EINVAL, "256", snapshot_create(volumes, names, COUNT_OF(volumes) + 1, &rig->err));
    OK(snapshot_create(volumes, names, COUNT_OF(volumes), &rig->err));
}

SCENARIO(the_end_of_a_very_long_chain_of_clones_is_written_and_deleted_within_the_log)
{
    create_pool_with_tiny_log(rig);
    struct volume *end = add_chain(rig, volume_of(rig, create_full_lun(rig, "v", 2 * CHUNK_BYTES)), 10000);
    settle(rig);
    OK(volume_write(end, 0, PAGE_BYTES, zero_page, false));
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, 2 * CHUNK_BYTES);
    start_watch(rig);
    OK(volume_delete(end, false, &rig->err));
    settle(rig);
    CU_ASSERT(status_of(rig).used_bytes == 0 && rig->pool->catalogue->lines.count == 0);
}

static void migrate_to_raid5(struct rig *rig)
{
    struct code *code = builtin(rig, "raid5", 3);
    struct member *added = new_member(rig);
    struct layout_preview preview;
    uint64_t job;
    OK(pool_migrate(rig->pool, &(struct migration_spec){.code = code, .add = &added, .add_count = 1},
                    &preview, &job, &rig->err));
    code_free(code);
}

/* Clones that each unmap the last page of the one chunk of "v". The model follows the first and last. */
static void add_owners(struct rig *rig, unsigned count)
{
    struct lun *lun = create_full_lun(rig, "v", CHUNK_BYTES), *snapshot = take_snapshot(rig, lun, "s");
    for (unsigned i = 0; i < count; i++) {
        struct volume *clone = add_clone(rig, volume_of(rig, snapshot));
        if (i == 0 || i == count - 1)
            unmap(rig, copy_of(rig, snapshot, clone->info.name), CHUNK_BYTES - PAGE_BYTES, PAGE_BYTES);
        else
            OK(range_unmap(clone, CHUNK_BYTES - PAGE_BYTES, PAGE_BYTES, false));
    }
}

#define PAGE_MAPS BIT(1) /* with them, an unmap makes no further owner */

SCENARIO(a_chunk_with_very_many_owners_migrates_within_the_log)
{
    rig->without_features = PAGE_MAPS;
    create_pool_with_tiny_log(rig);
    add_owners(rig, 6000);
    start_watch(rig);
    migrate_to_raid5(rig);
    settle(rig);
    CU_ASSERT(status_of(rig).used_bytes == CHUNK_BYTES && status_of(rig).layout_count == 1);
    verify_whole(rig, 1);
}

SCENARIO(a_crash_between_the_owners_of_a_migrating_chunk_loses_nothing)
{
    rig->without_features = PAGE_MAPS;
    create_pool_with_tiny_log(rig);
    add_owners(rig, 6000);
    migrate_to_raid5(rig);
    while (status_of(rig).used_bytes == CHUNK_BYTES) {
        MUST(job_of(rig, JOB_MIGRATE).state < JOB_DONE);
        fiber_sleep(rig->sched, MILLISECOND / 20);
    }
    OK(store_sync(&rig->pool->store));
    cut_power(rig);
    open_pool(rig, 0);
    verify(rig);
    verify_whole(rig, 1);
    CU_ASSERT(status_of(rig).used_bytes == 2 * CHUNK_BYTES && status_of(rig).layout_count == 1);
}

/* Each has a chunk held, so that it stays although it is empty. */
static void create_pool_of_segments(struct rig *rig, const char *code)
{
    use_tiny_disks(rig);
    rig->disk_bytes = 1536 * MIB;
    create_pool(rig, code, 8, 0);
    create_full_lun(rig, "v", MIB);
    for (unsigned i = 0; i < 4000; i++) {
        lock_take(&rig->pool->growth_lock, LOCK_EXCLUSIVE);
        OK(segment_add(default_class(rig->pool), CLAIM_USER));
        lock_release(&rig->pool->growth_lock);
        segment_find(&rig->pool->exec.segments, default_class(rig->pool)->cursor)->held_chunks++;
        OK(store_wait_for_room(&rig->pool->store, NEVER));
    }
}

SCENARIO(a_suspect_member_of_very_many_segments_is_checked_within_the_log)
{
    create_pool_of_segments(rig, "mirror:8");
    disk_suspect(rig->pool->store.members, member_on(rig, 0).index);
    for (unsigned i = 0; disks_with(rig->pool->store.members, MEMBER_IS_SUSPECT); i++) {
        MUST(i < 60000);
        fiber_sleep(rig->sched, MILLISECOND);
    }
    for (size_t i = 0; i < rig->pool->exec.segments.all.count; i++)
        MUST(i < 100 || rig->pool->exec.segments.all.at[i]->marked);
    verify(rig);
    cut_power(rig);
}

static void hold_up_checkpoints(void *argument)
{
    struct rig *rig = argument;
    struct blockade *checkpoints = blockade_begin(&rig->pool->store.tree->lock);
    fiber_sleep(rig->sched, 10 * SECOND);
    CU_ASSERT(measured("percent of the log", 100.0 * rig->pool->store.log->fill / rig->log_bytes) < 65);
    blockade_end(checkpoints);
}

SCENARIO(a_member_of_very_many_segments_is_replaced_within_the_log)
{
    create_pool_of_segments(rig, "mirror:8");
    OK(spare_add(rig->pool, new_member(rig), false, &rig->err));
    group_spawn(&rig->load, hold_up_checkpoints, rig);
    uint64_t job;
    OK(spare_take(rig->pool, member_on(rig, 0).index, member_on(rig, 8).index, false, &job, &rig->err));
    OK(try_write(rig, rig->luns, 0, PAGE_BYTES));
    verify(rig);
    cut_power(rig);
}

SCENARIO(a_spare_with_partial_parity_of_very_many_segments_is_removed_within_the_log)
{
    create_pool_of_segments(rig, "raid5");
    OK(spare_add(rig->pool, new_member(rig), false, &rig->err));
    OK(pool_set(rig->pool, &(struct setting){"spp", "half"}, 1, &rig->err));
    uint8_t spare = (uint8_t)member_on(rig, 8).index;
    for (size_t i = 100; i < 1100; i++) { /* the job passes over empty segments */
        struct segment *segment = rig->pool->exec.segments.all.at[i];
        OK(segment_change(rig->pool, segment->node.key, segment->layout,
                          layout_with_partial_parity(rig->pool, segment->base), &spare));
        OK(job_wait_for_room(rig->pool));
    }
    group_spawn(&rig->load, hold_up_checkpoints, rig);
    OK(spare_remove(rig->pool, spare, &rig->err));
    verify(rig);
    cut_power(rig);
}

SCENARIO(giving_up_a_member_never_fills_a_log_that_cannot_be_emptied)
{
    create_pool_of_segments(rig, "raid5");
    OK(try_write(rig, rig->luns, 0, PAGE_BYTES));
    pull(rig, 0);
    OK(member_pull(rig->pool, member_on(rig, 1).index, true, &rig->err));
    uint64_t job;
    GIVES(EAGAIN, member_replace(rig->pool, member_on(rig, 0).index, new_member(rig), true, &job, &rig->err));
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[1]), true, -1, &rig->err));
    OK(checkpoint_wait(&rig->pool->store));
    OK(try_write(rig, rig->luns, 0, PAGE_BYTES));
    cut_power(rig);
}
