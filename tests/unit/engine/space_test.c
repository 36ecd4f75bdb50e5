/* Capacity, the cost of writes, and a pool that is full. */
#include "tests/unit/engine/rig.h"

#include <stdio.h>

SCENARIO(a_huge_pool_is_created_and_opened_with_little_io)
{
    rig->disk_bytes = 8 * TIB;
    create_pool(rig, "rdp", 8, 0);
    OK(volume_create(rig->pool, "huge", 100 * TIB, SECTOR_BYTES, &rig->err));
    uint8_t written[PAGE_BYTES], read[PAGE_BYTES];
    memset(written, 7, sizeof written);
    OK(volume_write(volume_find(rig->pool, "huge"), 100 * TIB - PAGE_BYTES, PAGE_BYTES, written, false));
    cut_power(rig);
    open_pool(rig, BIT(0) | BIT(1));
    OK(volume_read(volume_find(rig->pool, "huge"), 100 * TIB - PAGE_BYTES, PAGE_BYTES, read, NULL));
    CU_ASSERT(!memcmp(read, written, sizeof read));
    CU_ASSERT(measured("MiB written", (double)counters(rig, ~0).written_bytes / MIB) < 16);
    /* After a crash it reads only the live part of each 64 MiB log area. */
    CU_ASSERT(measured("MiB read", (double)counters(rig, ~0).read_bytes / MIB) < 32);
}

SCENARIO(capacity_is_85_percent_of_what_the_code_allows)
{
    static const struct {
        const char *name;
        unsigned width;
    } codes[] = {{"raid0", 2}, {"mirror", 2}, {"raid5", 5}, {"rdp", 6}, {"xcode", 7}, {"cauchy:8+3", 11}};
    rig->disk_bytes = 4 * GIB;
    for (size_t i = 0; i < COUNT_OF(codes); i++) {
        create_pool(rig, codes[i].name, codes[i].width, 0);
        struct pool_status status = status_of(rig);
        double allowed =
            (double)rig->disk_bytes * codes[i].width * status.code->data_pages / status.code->pages;
        CU_ASSERT(measured(codes[i].name, (double)status.capacity_bytes / allowed) >= 0.85);
        CU_ASSERT((double)status.capacity_bytes <= allowed);
        OK(pool_close(rig->pool, POOL_DESTROY, &rig->err));
        rig->pool = NULL;
    }
}

SCENARIO(capacity_is_no_more_than_the_metadata_can_describe)
{
    rig->disk_bytes = 64 * TIB;
    rig->slab_bytes = GIB; /* the largest of the first release */
    OK(try_create_pool(rig, "mirror:2", 2, 8, 0));
    double capacity = measured("TiB of 256", (double)status_of(rig).capacity_bytes / TIB);
    CU_ASSERT(capacity > 90 && capacity < 110);
}

/* With slabs this small, the metadata has room for 64 MiB. */
SCENARIO(a_pool_warns_before_its_metadata_is_full)
{
    static const uint8_t record[RECORD_BYTES_MAX];
    rig->disk_bytes = 2 * GIB;
    rig->slab_bytes = 64 * KIB;
    create_pool(rig, "raid0", 1, 0);
    struct lun *lun = create_full_lun(rig, "v", 64 * MIB);
    for (uint64_t id = 1; !status_of(rig).low_space; id++) {
        MUST(id < 1024);
        OK(record_put(rig->pool, RECORD_EVENT, id, record, sizeof record, &rig->err));
    }
    fiber_sleep(rig->sched, 2 * SECOND);
    OK(try_write(rig, create_lun(rig, "more", MIB), 0, PAGE_BYTES));
    fiber_sleep(rig->sched, 2 * SECOND);
    CU_ASSERT(rig->events[EVENT_LOW_SPACE]);
    CU_ASSERT(status_of(rig).capacity_bytes >= status_of(rig).used_bytes);
    OK(try_read(rig, lun, 0, MIB));
}

static void check_write_cost(struct rig *rig, const char *code, unsigned width)
{
    create_pool(rig, code, width, 0);
    struct lun *lun = create_lun(rig, "v", 64 * MIB);
    double ideal = (double)lun_bytes(lun) * status_of(rig).code->pages / status_of(rig).code->data_pages;
    for (int pass = 0; pass < 2; pass++) {
        reset_counters(rig);
        fill(rig, lun, 0, lun_bytes(lun));
        close_pool(rig);
        struct sim_counters cost = counters(rig, ~0);
        CU_ASSERT(measured(pass ? "overwrite" : "fresh",
                           (double)(cost.written_bytes + cost.read_bytes) / ideal) <= 1.35);
        open_pool(rig, 0);
    }
    verify(rig);
}

SCENARIO(sequential_writes_cost_little_more_than_the_code_on_rdp)
{
    check_write_cost(rig, "rdp", 6);
}

SCENARIO(sequential_writes_cost_little_more_than_the_code_when_stripes_straddle_requests)
{
    check_write_cost(rig, "rdp", 8);
}

SCENARIO(sequential_writes_cost_little_more_than_the_code_on_raid5)
{
    check_write_cost(rig, "raid5", 4);
}

SCENARIO(sequential_writes_cost_little_more_than_the_code_on_xcode)
{
    check_write_cost(rig, "xcode", 7);
}

/* Writes from `offset` on until there is no room, and gives where that was. */
static uint64_t write_until_full(struct rig *rig, struct lun *lun, uint64_t offset)
{
    int status;
    while (!(status = try_write(rig, lun, offset, CHUNK_BYTES)))
        offset += CHUNK_BYTES;
    GIVES(ENOSPC, status);
    return offset;
}

SCENARIO(a_full_pool_reads_overwrites_unmaps_and_deletes)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 3, 0);
    struct lun *small = create_full_lun(rig, "small", 2 * MIB), *lun = create_lun(rig, "big", 40 * MIB);
    uint64_t end = write_until_full(rig, lun, 0);
    CU_ASSERT(measured("share of capacity", (double)(end + 2 * MIB) / status_of(rig).capacity_bytes) > 0.95);
    fiber_sleep(rig->sched, 2 * SECOND);
    CU_ASSERT(status_of(rig).low_space && rig->events[EVENT_LOW_SPACE]);
    OK(try_write(rig, lun, SECTOR_BYTES, SECTOR_BYTES));
    fill(rig, lun, 0, 4 * MIB);
    OK(record_put(rig->pool, RECORD_EVENT, 1, "full", 4, &rig->err));
    cut_power(rig);
    open_pool(rig, 0);
    verify(rig);

    unmap(rig, lun, 0, 2 * MIB);
    OK(try_write(rig, lun, end, MIB));
    end = write_until_full(rig, lun, end + MIB);
    delete_lun(rig, small);
    settle(rig);
    OK(try_write(rig, lun, end, MIB));
    verify_whole(rig, 1);
}

SCENARIO(a_full_pool_deletes_snapshots_and_rebuilds)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", status_of(rig).capacity_bytes / MIB * 2 / 3 * MIB);
    struct lun *snapshot = take_snapshot(rig, lun, "s");
    uint64_t end = write_until_full(rig, lun, 0);
    pull(rig, 1);
    replace(rig, 1);
    settle(rig);
    verify(rig);
    delete_lun(rig, snapshot);
    settle(rig);
    fill(rig, lun, end, lun_bytes(lun) - end);
    verify_whole(rig, 1);
}

SCENARIO(members_of_different_sizes_are_used_fully)
{
    static const unsigned mebibytes[] = {48, 32, 16, 16};
    use_tiny_disks(rig);
    for (size_t i = 0; i < COUNT_OF(mebibytes); i++) {
        rig->disk_bytes = mebibytes[i] * MIB;
        add_disk(rig);
    }
    OK(try_create_pool(rig, "mirror", 2, COUNT_OF(mebibytes), 0));
    uint64_t end = write_until_full(rig, create_lun(rig, "v", 56 * MIB), 0);
    /* With each member cut to the smallest, it would be under 32 MiB. */
    CU_ASSERT(measured("MiB of 56", (double)end / MIB) >= 40);
    CU_ASSERT(end >= status_of(rig).capacity_bytes / 100 * 95);
    verify_whole(rig, 1);
}

SCENARIO(a_volume_with_a_long_chain_of_rollbacks_is_deleted_within_the_log)
{
    use_tiny_disks(rig);
    create_pool(rig, "mirror", 2, 0);
    OK(volume_create(rig->pool, "v", MIB, SECTOR_BYTES, &rig->err));
    struct volume *volume = volume_find(rig->pool, "v");
    for (unsigned i = 0; i < 300; i++) {
        char name[NAME_BYTES], saved[NAME_BYTES];
        snprintf(name, sizeof name, "v@%u", i);
        OK(snapshot_create(&volume, (const char *[]){name + 2}, 1, &rig->err));
        OK(snapshot_rollback(volume_find(rig->pool, name), saved, &rig->err));
    }
    OK(volume_delete(volume, true, &rig->err));
    settle(rig);
}
