/* Discarding free room, and growing a member. */
#include "reo/pool/state.h"
#include "reo/store/format/format.h"
#include "tests/unit/engine/rig.h"

static void create_trimmable(struct rig *rig, const char *code, unsigned width, unsigned spares)
{
    for (unsigned i = 0; i < width + spares; i++)
        add_disk(rig)->discards = true;
    create_pool(rig, code, width, spares);
    set(rig, "trim", "off");
}

static uint64_t discarded(struct rig *rig)
{
    uint64_t bytes = 0;
    for (unsigned i = 0; i < rig->disk_count; i++)
        bytes += rig->disks[i]->counters.discarded_bytes;
    return bytes;
}

static uint64_t start_trim(struct rig *rig)
{
    uint64_t job;
    OK(pool_trim(rig->pool, &job, &rig->err));
    return job;
}

static void trim(struct rig *rig)
{
    start_trim(rig);
    settle(rig);
    CU_ASSERT(job_of(rig, JOB_TRIM).state == JOB_DONE);
}

static void slow_down_discards(struct rig *rig, uint64_t delay)
{
    for (unsigned i = 0; i < rig->disk_count; i++)
        rig->disks[i]->discard_delay = delay;
}

/* Whole bands, and single pages whose rows live on. */
static void unmap_here_and_there(struct rig *rig, struct lun *lun)
{
    for (uint64_t at = 0; at < lun_bytes(lun); at += 4 * MIB) {
        unmap(rig, lun, at, 2 * MIB);
        unmap(rig, lun, at + 3 * MIB + PAGE_BYTES, 20 * PAGE_BYTES);
    }
}

IN_BOTH_FORMATS(a_trim_spares_every_row_that_has_a_live_page)
{
    create_trimmable(rig, "rdp", 6, 0);
    unmap_here_and_there(rig, create_full_lun(rig, "v", 32 * MIB));
    trim(rig);
    /* All but the rows of 16 MiB of data, the log and the metadata. */
    CU_ASSERT(discarded(rig) > 6 * (rig->disk_bytes - 48 * MIB));
    cut_power(rig);
    open_pool(rig, 0);
    verify_whole(rig, 2);
    for (unsigned i = 0; i < 6; i++)
        CU_ASSERT(member_on(rig, i).checksum_errors == 0);
}

SCENARIO(partial_parity_stays_right_through_a_trim)
{
    create_trimmable(rig, "raid5", 5, 1);
    set(rig, "spp", "half");
    struct lun *lun = create_full_lun(rig, "v", 16 * MIB);
    settle(rig);
    unmap_here_and_there(rig, lun);
    trim(rig);
    CU_ASSERT(rig->disks[5]->counters.discarded_bytes > 0);
    CU_ASSERT(scrub(rig).repaired_bytes == 0);
    fill(rig, lun, 0, 8 * MIB);
    verify_whole(rig, 1);
}

SCENARIO(the_setting_discards_what_is_freed_once)
{
    create_trimmable(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", 16 * MIB);
    fiber_sleep(rig->sched, 300 * SECOND);
    CU_ASSERT(discarded(rig) == 0);
    set(rig, "trim", "on");
    fiber_sleep(rig->sched, 300 * SECOND);
    uint64_t at_first = discarded(rig);
    CU_ASSERT(at_first > rig->disk_bytes);
    unmap(rig, lun, MIB, 8 * MIB); /* a slab, and parts of two more */
    fiber_sleep(rig->sched, 60 * SECOND);
    CU_ASSERT(discarded(rig) == at_first + 2 * (8 * MIB));
    fiber_sleep(rig->sched, 300 * SECOND);
    CU_ASSERT(discarded(rig) == at_first + 2 * (8 * MIB));
    verify_whole(rig, 1);
}

SCENARIO(a_member_that_was_away_is_trimmed_when_it_is_back)
{
    create_trimmable(rig, "mirror", 3, 0);
    set(rig, "trim", "on");
    pull(rig, 2);
    fiber_sleep(rig->sched, 60 * SECOND);
    CU_ASSERT(rig->disks[0]->counters.discarded_bytes > 0 && rig->disks[2]->counters.discarded_bytes == 0);
    insert(rig, 2);
    fiber_sleep(rig->sched, 60 * SECOND);
    CU_ASSERT(rig->disks[2]->counters.discarded_bytes > rig->disk_bytes / 2);
}

static struct sight {
    unsigned labels;          /* written to the first disk */
    unsigned labels_at_first; /* before its first discard */
    bool discarding;
} sight;

static void watch_first_disk(void *argument, struct sim_disk *disk, const struct member_io *io)
{
    const struct rig *rig = argument;
    if (disk != rig->disks[0])
        return;
    bool begins_slot = io->offset == LABEL_OFFSET || io->offset == LABEL_OFFSET + LABEL_BYTES_MAX;
    sight.labels += io->op == MEMBER_WRITE && begins_slot;
    if (io->op == MEMBER_DISCARD && !sight.discarding) {
        sight.discarding = true;
        sight.labels_at_first = sight.labels;
        CU_ASSERT_FALSE(sim_disk_unsynced(disk, (struct sim_pages){0, IMAGES_OFFSET / PAGE_BYTES}));
    }
}

SCENARIO(nothing_is_discarded_while_either_label_leads_to_it)
{
    create_trimmable(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", 8 * MIB);
    reopen(rig);
    settle(rig);
    unmap(rig, lun, 0, MIB); /* too little to bring about a checkpoint of its own */
    settle(rig);
    sight = (struct sight){0};
    sim_watch(rig->sim, watch_first_disk, rig);
    trim(rig);
    sim_watch(rig->sim, NULL, NULL);
    CU_ASSERT(sight.discarding && sight.labels_at_first >= 2);
}

SCENARIO(slow_discards_hold_up_no_write_and_blame_no_member)
{
    create_trimmable(rig, "raid5", 4, 0);
    struct lun *lun = create_full_lun(rig, "v", 32 * MIB);
    rig->disks[1]->discard_delay = 15 * SECOND;
    start_trim(rig);
    uint64_t longest = 0;
    for (unsigned i = 0; i < 100; i++) {
        uint64_t began = sched_now(rig->sched);
        OK(try_write(rig, lun, i % 32 * MIB, i % 2 ? MIB : PAGE_BYTES));
        longest = max_u64(longest, sched_now(rig->sched) - began);
        fiber_sleep(rig->sched, 500 * MILLISECOND);
    }
    CU_ASSERT(discarded(rig) > 0 && longest < SECOND);
    CU_ASSERT(rig->events[EVENT_MEMBER_SLOW] == 0 && rig->events[EVENT_MEMBER_OUT] == 0);
    slow_down_discards(rig, 0);
    settle(rig);
    verify_whole(rig, 1);
}

SCENARIO(a_disk_that_does_nothing_else_during_a_discard_is_not_called_slow)
{
    static const uint64_t delays[] = {400 * MILLISECOND, 1500 * MILLISECOND};
    create_trimmable(rig, "rdp", 5, 0);
    rig->disks[1]->discard_blocks = true;
    for (size_t i = 0; i < COUNT_OF(delays); i++) {
        rig->disks[1]->discard_delay = delays[i];
        uint64_t job = start_trim(rig), before = discarded(rig);
        fiber_sleep(rig->sched, 60 * SECOND);
        CU_ASSERT(discarded(rig) > before);
        OK(job_cancel(rig->pool, job, &rig->err));
    }
    CU_ASSERT(rig->events[EVENT_MEMBER_SLOW] == 0 && rig->events[EVENT_MEMBER_OUT] == 0);
}

static void slow_down_at_first_band(void *argument, struct sim_disk *disk, const struct member_io *io)
{
    struct rig *rig = argument;
    if (io->op == MEMBER_DISCARD && io->length < rig->slab_bytes)
        disk->discard_delay = 10 * SECOND;
}

/* Single chunks are taken wherever they are free, even from a band that is being discarded. */
SCENARIO(a_write_never_overtakes_a_discard)
{
    use_tiny_disks(rig);
    create_trimmable(rig, "mirror", 2, 0);
    set(rig, "remap", "off");
    struct lun *lun = create_full_lun(rig, "v", 2 * MIB);
    for (uint64_t at = 0; at < 2 * MIB; at += 2 * CHUNK_BYTES)
        unmap(rig, lun, at, CHUNK_BYTES);
    sim_watch(rig->sim, slow_down_at_first_band, rig);
    start_trim(rig);
    fiber_sleep(rig->sched, 2 * SECOND);
    sim_watch(rig->sim, NULL, NULL);
    slow_down_discards(rig, 0);
    CU_ASSERT(job_of(rig, JOB_TRIM).state == JOB_RUNNING);
    for (uint64_t at = 0; at < 2 * MIB; at += 2 * CHUNK_BYTES)
        OK(try_write(rig, lun, at, CHUNK_BYTES / 2));
    settle(rig);
    reopen(rig);
    verify_whole(rig, 1);
}

SCENARIO(a_trim_can_be_paused_and_goes_on_after_a_power_cut)
{
    create_trimmable(rig, "mirror", 2, 0);
    create_full_lun(rig, "v", 8 * MIB);
    slow_down_discards(rig, 40 * MILLISECOND);
    uint64_t job = start_trim(rig);
    wait_for_progress(rig, JOB_TRIM, 60);
    OK(job_pause(rig->pool, job, &rig->err));
    fiber_sleep(rig->sched, SECOND);
    uint64_t before = discarded(rig);
    fiber_sleep(rig->sched, 10 * SECOND);
    CU_ASSERT(discarded(rig) == before);
    OK(job_resume(rig->pool, job, &rig->err));
    cut_power(rig);
    open_pool(rig, 0);
    settle(rig);
    CU_ASSERT(job_of(rig, JOB_TRIM).id == job && job_of(rig, JOB_TRIM).state == JOB_DONE);
    CU_ASSERT(discarded(rig) > before && discarded(rig) - before < before);
    verify_whole(rig, 1);
}

SCENARIO(a_member_that_refuses_a_discard_stays_in_service_and_gets_no_more)
{
    create_trimmable(rig, "mirror", 2, 0);
    rig->disks[0]->discards = false;
    trim(rig);
    struct member_status member = member_on(rig, 0);
    CU_ASSERT(member.state == MEMBER_OK && member.write_errors == 0 && !member.backend->discards);
    CU_ASSERT(member.discarded_bytes == 0 && member_on(rig, 1).discarded_bytes > 0);
    rig->disks[1]->discards = false;
    trim(rig);
    REFUSED(EINVAL, "takes discards", pool_trim(rig->pool, &(uint64_t){0}, &rig->err));
}

IN_BOTH_FORMATS(grown_members_hold_more_even_after_a_power_cut)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 3, 0);
    uint64_t before = status_of(rig).capacity_bytes;
    REFUSED(EINVAL, "uses all of that already", member_grow(rig->pool, 0, &rig->err));
    for (unsigned i = 0; i < 3; i++) {
        sim_disk_enlarge(rig->disks[i], 2 * rig->disk_bytes);
        OK(member_grow(rig->pool, member_on(rig, i).index, &rig->err));
    }
    uint64_t after = status_of(rig).capacity_bytes;
    CU_ASSERT(after >= 2 * before);
    create_full_lun(rig, "v", before / MIB * MIB + 16 * MIB);
    cut_power(rig);
    open_pool(rig, 0);
    CU_ASSERT(status_of(rig).capacity_bytes == after);
    pull(rig, 0);
    REFUSED(EBUSY, "out of service", member_grow(rig->pool, 0, &rig->err));
    insert(rig, 0);
    settle(rig);
    verify_whole(rig, 1);
}

static void write_labels(void *members)
{
    CU_ASSERT(labels_write(members) == 0);
}

SCENARIO(both_labels_learn_of_a_growth_even_if_one_was_being_written)
{
    use_tiny_disks(rig);
    create_pool(rig, "mirror", 2, 0);
    settle(rig);
    struct members *members = rig->pool->store.members;
    sim_disk_enlarge(rig->disks[0], 2 * rig->disk_bytes);
    OK(disk_measure(members, 0, &rig->err));
    struct group writer;
    group_init(&writer, rig->sched);
    group_spawn(&writer, write_labels, members);
    uint64_t before = labels_generation(members);
    while (labels_generation(members) == before)
        fiber_yield(rig->sched);
    disk_grow(members, 0, disk_slabs(members, 0) + 1);
    group_wait(&writer);
    OK(labels_settle(members));
    CU_ASSERT(labels_generation(members) == before + 3);
}
