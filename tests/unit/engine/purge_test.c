/* What a purge frees, whatever comes between. */
#include "tests/sim/audit.h"
#include "tests/unit/engine/rig.h"

static void power_fails(void *argument)
{
    struct rig *rig = argument;
    pool_stop(rig->pool);
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_cut_power(rig->disks[i]);
}

/* Flushes, so that the log holds whatever the purge has just done. */
static void keep_flushing(void *argument)
{
    struct rig *rig = argument;
    for (unsigned left = 5000; left && !volume_flush(volume_find(rig->pool, "clone")); left--)
        fiber_sleep(rig->sched, MILLISECOND / 10);
}

/* The clone's two entries for a chunk are merged, which takes that chunk off the list of changes. */
static void purge_with_a_cut(struct rig *rig, uint64_t ios)
{
    rig->disk_count = rig->lun_count = 0;
    use_tiny_disks(rig);
    rig->host.cache_bytes = 32 * KIB;
    create_pool(rig, "mirror", 2, 0);
    struct lun *origin = create_full_lun(rig, "v", 64 * CHUNK_BYTES);
    struct lun *first = take_snapshot(rig, origin, "first");
    OK(snapshot_clone(volume_of(rig, first), "clone", &rig->err));
    struct lun *clone = copy_of(rig, first, "clone"), *snapshot = NULL;
    OK(volume_delete(volume_of(rig, origin), true, &rig->err));
    for (uint64_t page = 0; page < 2; page++) {
        snapshot = page ? take_snapshot(rig, clone, "second") : NULL;
        for (uint64_t chunk = 0; chunk < 64; chunk++)
            OK(try_write(rig, clone, chunk * CHUNK_BYTES + page * PAGE_BYTES, PAGE_BYTES));
    }
    settle(rig);
    reopen(rig);
    for (unsigned i = 0; i < rig->disk_count; i++)
        rig->disks[i]->delay = MILLISECOND;
    OK(volume_delete(volume_of(rig, snapshot), false, &rig->err));
    sim_strike_after(rig->sim, ios, power_fails, rig);
    keep_flushing(rig);
    sim_strike_after(rig->sim, 0, NULL, NULL);
    cut_power(rig);
    open_pool(rig, 0);
    settle(rig);
    OK(audit_maps(rig->pool, &rig->err));
    close_pool(rig);
}

SCENARIO(a_purge_that_is_cut_short_still_frees_what_a_clone_has_inherited)
{
    for (uint64_t ios = 0; ios < 120; ios += 3)
        purge_with_a_cut(rig, ios);
}
