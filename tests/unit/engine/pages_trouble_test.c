/* Page maps where the simulator does not go: large volumes, long families, full pools and rare meetings. */
#include "reo/volume/catalogue.h"
#include "tests/sim/audit.h"
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/rig.h"

#include <stdio.h>

/* Rolls the volume back to what it is now, and deletes the snapshots: all its pages are then inherited. */
static void start_new_line(struct rig *rig, struct lun *lun)
{
    char saved[NAME_BYTES];
    struct volume *volume = volume_of(rig, lun);
    OK(snapshot_create(&volume, (const char *[]){"s"}, 1, &rig->err));
    OK(snapshot_rollback(snapshot_find(volume, "s"), saved, &rig->err));
    OK(volume_delete(snapshot_find(volume, saved), false, &rig->err));
    OK(volume_delete(snapshot_find(volume, "s"), false, &rig->err));
}

SCENARIO(a_full_pool_takes_overwrites_of_inherited_pages_that_nobody_else_sees)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", 2 * MIB), *rest = create_lun(rig, "rest", 48 * MIB);
    struct lun *kept = create_full_lun(rig, "kept", MIB);
    take_snapshot(rig, kept, "s");
    OK(volume_create(rig->pool, "sharer", CHUNK_BYTES, SECTOR_BYTES, &rig->err));
    OK(volume_copy(volume_of(rig, lun), 8 * CHUNK_BYTES, volume_find(rig->pool, "sharer"), 0, CHUNK_BYTES));
    start_new_line(rig, lun);
    OK(try_write(rig, lun, 2 * PAGE_BYTES, PAGE_BYTES));
    settle(rig);
    uint64_t offset = 0;
    for (size_t length = CHUNK_BYTES; length >= PAGE_BYTES; length /= CHUNK_PAGES)
        while (try_write(rig, rest, offset, length) == 0)
            offset += length;
    OK(try_write(rig, lun, PAGE_BYTES, 3 * PAGE_BYTES));
    OK(try_write(rig, lun, CHUNK_BYTES + SECTOR_BYTES, SECTOR_BYTES));
    OK(try_write(rig, lun, MIB, MIB));
    GIVES(ENOSPC, try_write(rig, kept, 0, PAGE_BYTES));
    GIVES(ENOSPC, try_write(rig, lun, 8 * CHUNK_BYTES, PAGE_BYTES));
    OK(audit_maps(rig->pool, &rig->err));
    verify_whole(rig, 1);
}

#define MERGED_CHUNKS 768

static void write_where_the_merge_is(void *argument)
{
    struct rig *rig = argument;
    const struct line *line = line_to_merge(rig->pool);
    if (line && line->merge_from < MERGED_CHUNKS)
        OK(try_write(rig, rig->luns, line->merge_from * CHUNK_BYTES, PAGE_BYTES));
}

/* The merge and the writers wait for the same leaf of the map, and the merge is first. */
SCENARIO(a_shared_chunk_is_not_overwritten_while_its_other_owner_is_merged)
{
    create_pool(rig, "raid5", 3, 0);
    set(rig, "remap", "off");
    struct lun *source = create_full_lun(rig, "source", MERGED_CHUNKS * CHUNK_BYTES);
    OK(volume_create(rig->pool, "copy", lun_bytes(source), SECTOR_BYTES, &rig->err));
    struct lun *copy = copy_of(rig, source, "copy");
    start_new_line(rig, copy);
    OK(volume_copy(volume_of(rig, source), 0, volume_of(rig, copy), 0, lun_bytes(source)));
    settle(rig);
    set(rig, "scrub-max", "1M");
    start_new_line(rig, copy);
    while (line_to_purge(rig->pool))
        fiber_sleep(rig->sched, MILLISECOND);
    uint64_t job = job_of(rig, JOB_PURGE).id;
    OK(job_pause(rig->pool, job, &rig->err));
    set(rig, "scrub-max", "0");
    reopen(rig);
    /* All else that a writer looks up is to be in memory. */
    for (uint64_t address = 0; map_next_owned(rig->pool, &address, UINT64_MAX >> 8) == 0;)
        address++;
    for (uint64_t chunk = 0; map_next(rig->pool, volume_of(rig, source)->line, false, &chunk) == 0;)
        chunk++;
    for (unsigned i = 0; i < rig->disk_count; i++)
        rig->disks[i]->delay = 10 * MILLISECOND;
    const struct line *line = line_to_merge(rig->pool);
    MUST(line);
    OK(job_resume(rig->pool, job, &rig->err));
    for (uint64_t written = 0; line_to_merge(rig->pool); fiber_sleep(rig->sched, MILLISECOND)) {
        if (line->merge_from > written)
            group_spawn(&rig->load, write_where_the_merge_is, rig);
        written = line->merge_from;
    }
    group_wait(&rig->load);
    settle(rig);
    verify(rig);
    OK(audit_maps(rig->pool, &rig->err));
}
