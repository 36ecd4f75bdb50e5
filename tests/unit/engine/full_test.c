/* Sparse members whose file system has no room left. */
#include "tests/unit/engine/rig.h"

static void set_full(struct rig *rig, uint64_t disks, bool full)
{
    BITS_EACH (disk, disks)
        rig->disks[disk]->full = full;
}

/* Its volume is half written, and writes to the other half have begun to fail. */
static struct lun *pool_without_room(struct rig *rig, size_t write_bytes)
{
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_lun(rig, "v", 64 * MIB);
    fill(rig, lun, 0, 32 * MIB);
    reopen(rig);
    set_full(rig, 7, true);
    int status = 0;
    for (uint64_t offset = 32 * MIB; !status && offset < 64 * MIB; offset += write_bytes)
        status = try_write(rig, lun, offset, write_bytes);
    GIVES(EDQUOT, status);
    return lun;
}

static void reads_go_on_until_room_returns(struct rig *rig, struct lun *lun)
{
    fiber_sleep(rig->sched, 60 * SECOND);
    verify(rig);
    GIVES(EDQUOT, try_write(rig, lun, 0, PAGE_BYTES));
    CU_ASSERT(status_of(rig).members_full && status_of(rig).state == POOL_HEALTHY);
    CU_ASSERT(member_on(rig, 0).no_room + member_on(rig, 1).no_room + member_on(rig, 2).no_room >= 2);
    set_full(rig, 7, false);
    fiber_sleep(rig->sched, 3 * SECOND);
    CU_ASSERT(!status_of(rig).members_full && rig->events[EVENT_MEMBER_OUT] == 0);
    fill(rig, lun, 32 * MIB, 32 * MIB);
    verify_whole(rig, 1);
}

IN_BOTH_FORMATS(a_large_write_that_finds_no_room_fails_and_reads_go_on)
{
    reads_go_on_until_room_returns(rig, pool_without_room(rig, MIB));
}

SCENARIO(a_small_write_that_finds_no_room_fails_and_reads_go_on)
{
    reads_go_on_until_room_returns(rig, pool_without_room(rig, PAGE_BYTES));
}

SCENARIO(a_pool_without_room_closes_and_opens)
{
    struct lun *lun = pool_without_room(rig, PAGE_BYTES);
    REFUSED(EDQUOT, "is full", volume_create(rig->pool, "w", MIB, SECTOR_BYTES, &rig->err));
    REFUSED(ESHUTDOWN, "is full", pool_close(rig->pool, POOL_CLOSE, &rig->err));
    rig->pool = NULL;
    open_pool(rig, 0);
    verify(rig);
    set_full(rig, 7, false);
    fiber_sleep(rig->sched, 3 * SECOND);
    fill(rig, lun, 0, 64 * MIB);
    verify_whole(rig, 1);
}

SCENARIO(a_member_that_alone_has_no_room_is_set_aside_until_it_has)
{
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_lun(rig, "v", 16 * MIB);
    set_full(rig, BIT(1), true);
    fill(rig, lun, 0, 16 * MIB);
    fiber_sleep(rig->sched, 60 * SECOND);
    CU_ASSERT(member_on(rig, 1).set_aside && member_on(rig, 1).no_room && !status_of(rig).members_full);
    CU_ASSERT_EQUAL(rig->events[EVENT_MEMBER_OUT], 1);
    set_full(rig, BIT(1), false);
    fiber_sleep(rig->sched, 5 * SECOND);
    verify_whole(rig, 1);
}
