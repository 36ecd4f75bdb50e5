/* A member that stalls or has no room, and a second misfortune beside it. */
#include "reo/identity.h"
#include "reo/pool/state.h"
#include "tests/unit/engine/rig.h"

#include <stdio.h>

static uint64_t now(const struct rig *rig)
{
    return sched_now(rig->sched);
}

static void set_full(struct rig *rig, uint64_t disks, bool full)
{
    BITS_EACH (disk, disks)
        rig->disks[disk]->full = full;
}

static void await_aside(struct rig *rig, unsigned disk)
{
    for (uint64_t end = now(rig) + 600 * SECOND; !member_on(rig, disk).set_aside;) {
        MUST(now(rig) < end);
        fiber_sleep(rig->sched, 10 * MILLISECOND);
    }
}

/* A call in a fiber of its own, so that one that hangs is seen to. */
struct call {
    struct rig *rig;
    int (*run)(struct rig *);
    int status;
    bool ended;
};

static void call_run(void *argument)
{
    struct call *call = argument;
    call->status = call->run(call->rig);
    call->ended = true;
}

static bool ends_in_time(struct rig *rig, struct call *call, const char *what, int (*run)(struct rig *))
{
    *call = (struct call){.rig = rig, .run = run};
    group_spawn(&rig->load, call_run, call);
    for (int i = 0; i < 1200 && !call->ended; i++)
        fiber_sleep(rig->sched, 100 * MILLISECOND);
    if (!call->ended)
        printf("[%s hangs] ", what);
    return call->ended;
}

static int read_all(struct rig *rig)
{
    int status = 0;
    for (uint64_t offset = 0; offset < lun_bytes(rig->luns) && !status; offset += MIB)
        status = try_read(rig, rig->luns, offset, MIB);
    return status;
}

static void write_until_refused(struct rig *rig, struct lun *lun, uint64_t span)
{
    int status = 0;
    for (int i = 0; i < 100000 && !status; i++) {
        status = try_write(rig, lun, sim_below(rig->sim, span / PAGE_BYTES) * PAGE_BYTES, PAGE_BYTES);
        if (i % 50 == 49)
            fiber_sleep(rig->sched, 2 * SECOND);
    }
    GIVES(EDQUOT, status);
}

static void room_returns(struct rig *rig)
{
    set_full(rig, BIT(rig->disk_count) - 1, false);
    fiber_sleep(rig->sched, 5 * SECOND);
    stop_load(rig);
}

static void all_is_read_before_room_returns(struct rig *rig)
{
    struct call call;
    CU_ASSERT(ends_in_time(rig, &call, "read", read_all) && !call.status);
    room_returns(rig);
}

/* The images' places have been used before, as in any pool that is not new. */
static struct lun *used_pool(struct rig *rig, const char *code, unsigned width)
{
    create_pool(rig, code, width, 0);
    struct lun *lun = create_full_lun(rig, "v", 16 * MIB);
    for (int i = 0; i < 400; i++)
        OK(try_write(rig, lun, sim_below(rig->sim, 4096) * PAGE_BYTES, PAGE_BYTES));
    settle(rig);
    reopen(rig);
    return lun;
}

IN_BOTH_FORMATS(a_full_degraded_pool_is_read)
{
    struct lun *lun = used_pool(rig, "raid5", 3);
    pull(rig, 0);
    for (int i = 0; i < 40; i++)
        OK(try_write(rig, lun, sim_below(rig->sim, 4096) * PAGE_BYTES, PAGE_BYTES));
    set_full(rig, 7, true);
    fiber_sleep(rig->sched, 5 * SECOND);
    write_until_refused(rig, lun, 16 * MIB);
    all_is_read_before_room_returns(rig);
}

SCENARIO(a_full_pool_with_a_bad_sector_is_read)
{
    uint64_t page;
    struct lun *lun = used_pool(rig, "raid5", 3);
    spoil_page_of(rig, lun, 15 * MIB, &page);
    set_full(rig, 7, true);
    write_until_refused(rig, lun, MIB);
    all_is_read_before_room_returns(rig);
}

SCENARIO(a_full_pool_that_is_catching_up_is_read)
{
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_lun(rig, "v", 16 * MIB);
    pull(rig, 0);
    fill(rig, lun, 0, 16 * MIB);
    close_pool(rig);
    open_pool(rig, 1);
    insert(rig, 0);
    set_full(rig, 7, true);
    fiber_sleep(rig->sched, 10 * SECOND);
    MUST(status_of(rig).members_full);
    all_is_read_before_room_returns(rig);
}

SCENARIO(a_full_pool_in_mid_replacement_is_read)
{
    used_pool(rig, "raid5", 3);
    pull(rig, 0);
    set(rig, "rebuild-max", "2M");
    replace(rig, 0);
    wait_for_progress(rig, JOB_REBUILD, 30);
    set_full(rig, 15, true);
    fiber_sleep(rig->sched, 10 * SECOND);
    MUST(status_of(rig).members_full);
    all_is_read_before_room_returns(rig);
}

static int do_snapshot(struct rig *rig)
{
    const char *name = "s";
    struct volume *volume = volume_of(rig, rig->luns);
    return snapshot_create(&volume, &name, 1, &rig->err);
}

static int do_delete(struct rig *rig)
{
    return volume_delete(volume_find(rig->pool, "w"), false, &rig->err);
}

static int do_spare(struct rig *rig)
{
    return spare_add(rig->pool, new_member(rig), false, &rig->err);
}

static int do_replace(struct rig *rig)
{
    uint64_t job;
    return member_replace(rig->pool, 0, new_member(rig), false, &job, &rig->err);
}

static int do_scrub(struct rig *rig)
{
    uint64_t job;
    return pool_scrub(rig->pool, &job, &rig->err);
}

static int do_rename(struct rig *rig)
{
    return pool_rename(rig->pool, "other", &rig->err);
}

static int do_pull(struct rig *rig)
{
    return member_pull(rig->pool, 0, false, &rig->err);
}

static int do_insert(struct rig *rig)
{
    do_pull(rig);
    return member_attach(rig->pool, sim_disk_open(rig->disks[0]), true, -1, &rig->err);
}

SCENARIO(a_full_pool_answers_commands)
{
    static const struct {
        const char *name;
        int (*run)(struct rig *);
    } commands[] = {{"snapshot", do_snapshot}, {"delete", do_delete}, {"spare", do_spare},
                    {"replace", do_replace},   {"scrub", do_scrub},   {"rename", do_rename},
                    {"pull", do_pull},         {"insert", do_insert}};
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        struct call command, read;
        rig->disk_count = 0;
        create_pool(rig, "raid5", 3, 0);
        struct lun *lun = i ? rig->luns : create_lun(rig, "v", 4 * MIB);
        if (i)
            OK(volume_create(rig->pool, "v", 4 * MIB, SECTOR_BYTES, &rig->err));
        OK(volume_create(rig->pool, "w", MIB, SECTOR_BYTES, &rig->err));
        fill(rig, lun, 0, 4 * MIB);
        reopen(rig);
        set_full(rig, 7, true);
        write_until_refused(rig, lun, MIB);
        CU_ASSERT(ends_in_time(rig, &command, commands[i].name, commands[i].run));
        CU_ASSERT(ends_in_time(rig, &read, "read", read_all) && !read.status);
        room_returns(rig);
        settle(rig);
        close_pool(rig);
    }
}

static int read_other(struct rig *rig)
{
    return try_read(rig, &rig->luns[1], 0, MIB);
}

SCENARIO(a_full_degraded_pool_is_read_after_a_snapshot)
{
    struct call first, snapshot, second;
    struct lun *lun = used_pool(rig, "raid5", 3);
    create_full_lun(rig, "w", MIB);
    pull(rig, 0);
    for (int i = 0; i < 40; i++)
        OK(try_write(rig, lun, sim_below(rig->sim, 4096) * PAGE_BYTES, PAGE_BYTES));
    set_full(rig, 7, true);
    fiber_sleep(rig->sched, 5 * SECOND);
    write_until_refused(rig, lun, 16 * MIB);
    ends_in_time(rig, &first, "read", read_all);
    MUST(ends_in_time(rig, &second, "read of another volume", read_other));
    CU_ASSERT(ends_in_time(rig, &snapshot, "snapshot", do_snapshot));
    CU_ASSERT(ends_in_time(rig, &second, "read of another volume afterwards", read_other));
    room_returns(rig);
}

static int do_pause(struct rig *rig)
{
    return job_pause(rig->pool, job_of(rig, JOB_REBUILD).id, &rig->err);
}

SCENARIO(a_full_pool_lets_its_rebuild_be_paused)
{
    struct call call;
    used_pool(rig, "raid5", 3);
    set(rig, "rebuild-max", "2M");
    replace(rig, 0);
    wait_for_progress(rig, JOB_REBUILD, 30);
    set_full(rig, 15, true);
    fiber_sleep(rig->sched, 10 * SECOND);
    MUST(status_of(rig).members_full);
    CU_ASSERT(ends_in_time(rig, &call, "pause", do_pause));
    room_returns(rig);
}

SCENARIO(a_full_pool_is_read_while_it_migrates)
{
    for (unsigned percent = 10; percent < 90; percent += 20) {
        struct call call;
        struct layout_preview preview;
        uint64_t job;
        rig->disk_count = 0;
        create_pool(rig, "raid5", 4, 0);
        if (rig->lun_count)
            OK(volume_create(rig->pool, "v", 16 * MIB, SECTOR_BYTES, &rig->err));
        fill(rig, rig->lun_count ? rig->luns : create_lun(rig, "v", 16 * MIB), 0, 16 * MIB);
        reopen(rig);
        set(rig, "migrate-max", "2M");
        struct code *code = builtin(rig, "raid6", 4);
        OK(pool_migrate(rig->pool, &(struct migration_spec){.code = code}, &preview, &job, &rig->err));
        code_free(code);
        wait_for_progress(rig, JOB_MIGRATE, percent);
        set_full(rig, 15, true);
        fiber_sleep(rig->sched, 10 * SECOND);
        CU_ASSERT(ends_in_time(rig, &call, "read", read_all) && !call.status);
        room_returns(rig);
        close_pool(rig);
    }
}

IN_BOTH_FORMATS(a_bad_sector_beside_a_held_write_is_read)
{
    uint64_t page;
    struct lun *lun = used_pool(rig, "raid5", 3);
    spoil_page_of(rig, lun, 15 * MIB, &page);
    OK(try_write(rig, lun, 15 * MIB + PAGE_BYTES, PAGE_BYTES));
    set_full(rig, 7, true);
    fiber_sleep(rig->sched, 5 * SECOND);
    MUST(status_of(rig).members_full);
    all_is_read_before_room_returns(rig);
}

SCENARIO(a_full_pool_opens_after_a_crash)
{
    struct lun *lun = used_pool(rig, "raid5", 3);
    for (int i = 0; i < 40; i++)
        OK(try_write(rig, lun, sim_below(rig->sim, 4096) * PAGE_BYTES, PAGE_BYTES));
    set_full(rig, 7, true);
    fiber_sleep(rig->sched, 5 * SECOND);
    write_until_refused(rig, lun, 16 * MIB);
    cut_power(rig);
    open_pool(rig, 0);
    verify(rig);
    room_returns(rig);
}

SCENARIO(a_full_degraded_pool_opens)
{
    struct lun *lun = used_pool(rig, "raid5", 3);
    set_full(rig, 7, true);
    write_until_refused(rig, lun, 16 * MIB);
    cut_power(rig);
    open_pool(rig, 1);
    verify(rig);
    room_returns(rig);
}

/* Its reads and syncs are quick, so it passes its trial, and stalls again while it is being attached. */
SCENARIO(a_member_set_aside_that_stalls_on_its_way_back_is_still_recalled)
{
    struct lun *lun = used_pool(rig, "raid5", 3);
    start_load(rig, lun);
    rig->disks[1]->slow_pages = (struct sim_pages){0, UINT64_MAX};
    rig->disks[1]->write_delay = 15 * SECOND;
    await_aside(rig, 1);
    fiber_sleep(rig->sched, 60 * SECOND);
    stop_load(rig);
    measured("times out", rig->events[EVENT_MEMBER_OUT]);
    CU_ASSERT(member_on(rig, 1).state != MEMBER_ABSENT);
    rig->disks[1]->write_delay = 0;
    fiber_sleep(rig->sched, 3600 * SECOND);
    CU_ASSERT_EQUAL(status_of(rig).survives, 1);
}

SCENARIO(a_member_set_aside_without_room_is_not_failed_for_being_needed)
{
    uint64_t page;
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", 16 * MIB), *other = create_lun(rig, "w", 64 * MIB);
    unsigned bad = spoil_page_of(rig, lun, 0, &page), full = (bad + 1) % 3;
    uint64_t base = page;
    set_full(rig, BIT(full), true);
    int errors = 0;
    for (unsigned i = 0; i < 14; i++) {
        try_write(rig, other, i * MIB, MIB);
        fiber_sleep(rig->sched, 10 * SECOND);
        sim_disk_spoil(rig->disks[bad], base + i);
        int status;
        for (int attempt = 0;
             (status = try_read(rig, lun, i * PAGE_BYTES, PAGE_BYTES)) == EAGAIN && attempt < 20; attempt++)
            fiber_sleep(rig->sched, SECOND);
        errors += status != 0;
    }
    measured("times out", rig->events[EVENT_MEMBER_OUT]);
    CU_ASSERT(member_on(rig, full).state != MEMBER_FAILED);
    CU_ASSERT(measured("reads that failed", errors) == 0);
    room_returns(rig);
}

IN_BOTH_FORMATS(a_member_set_aside_supplies_a_bad_sector_without_a_medium_error)
{
    uint64_t page;
    struct lun *lun = used_pool(rig, "raid5", 3);
    unsigned slow = (spoil_page_of(rig, lun, 15 * MIB, &page) + 1) % 3;
    rig->disks[slow]->delay = 2 * SECOND;
    await_aside(rig, slow);
    int status;
    for (int attempt = 0; (status = try_read(rig, lun, 15 * MIB, PAGE_BYTES)) == EAGAIN && attempt < 600;
         attempt++)
        fiber_sleep(rig->sched, SECOND);
    rig->disks[slow]->delay = 0;
    OK(status);
}

/* What the first write after a snapshot cannot read is lost for the volume. */
IN_BOTH_FORMATS(a_member_set_aside_supplies_a_bad_sector_to_a_copy)
{
    uint64_t page;
    struct lun *lun = used_pool(rig, "raid5", 3);
    take_snapshot(rig, lun, "s");
    unsigned slow = (spoil_page_of(rig, lun, 15 * MIB, &page) + 1) % 3;
    rig->disks[slow]->delay = 2 * SECOND;
    await_aside(rig, slow);
    int status;
    for (int attempt = 0;
         (status = try_write(rig, lun, 15 * MIB + PAGE_BYTES, PAGE_BYTES)) == EAGAIN && attempt < 600;
         attempt++)
        fiber_sleep(rig->sched, SECOND);
    rig->disks[slow]->delay = 0;
    OK(status);
    fiber_sleep(rig->sched, 60 * SECOND);
    settle(rig);
    CU_ASSERT(measured("lost bytes", (double)lost_ranges(rig).length) == 0);
    verify(rig);
}

SCENARIO(a_member_set_aside_is_in_use)
{
    used_pool(rig, "raid5", 3);
    rig->disks[1]->delay = 2 * SECOND;
    await_aside(rig, 1);
    struct member *second_path = sim_disk_open(rig->disks[1]);
    second_path->site = disk_aside(rig->pool->store.members, 1)->site = (struct member_site){.medium = 7};
    CU_ASSERT_EQUAL(pool_check_stranger(rig->pool, second_path, false, &rig->err), EBUSY);
    member_close(second_path);
    rig->disks[1]->delay = 0;
}

static int insert_disk_1(struct rig *rig)
{
    insert(rig, 1);
    return 0;
}

SCENARIO(a_write_that_began_without_a_member_does_not_degrade_the_pool_after_its_return)
{
    struct call call = {.rig = rig, .run = insert_disk_1};
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    reopen(rig);
    pull(rig, 1);
    settle(rig);
    rig->disks[1]->delay = 10 * MILLISECOND;
    group_spawn(&rig->load, call_run, &call);
    while (!disks_redoing(rig->pool->store.members))
        fiber_sleep(rig->sched, MILLISECOND);
    struct place home = rig->pool->exec.segments.all.at[0]->columns[0].home;
    uint64_t first = slab_offset(rig->pool->store.format, home.slab) / PAGE_BYTES;
    MUST(home.disk != 1);
    rig->disks[home.disk]->slow_pages =
        (struct sim_pages){first, first + rig->pool->store.format->slab_bytes / PAGE_BYTES};
    rig->disks[home.disk]->write_delay = 500 * MILLISECOND;
    OK(try_write(rig, lun, 0, MIB));
    MUST(call.ended);
    CU_ASSERT_EQUAL(member_on(rig, 1).state, MEMBER_OK);
    verify(rig);
}
