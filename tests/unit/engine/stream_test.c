/* What sequential work costs the members, in bytes and in I/Os. */
#include "reo/pool/state.h"
#include "tests/unit/engine/rig.h"

#define VOLUME_BYTES (96 * MIB)

struct stream {
    struct rig *rig;
    struct lun *lun;
    uint64_t next, end, length;
    bool writes;
    bool in_step; /* its next requests all come at once */
};

/* Its requests reach the pool one by one, as over a network. */
static void stream_client(void *argument)
{
    struct stream *stream = argument;
    struct rig *rig = stream->rig;
    while (stream->next < stream->end) {
        uint64_t offset = stream->next;
        stream->next += stream->length;
        OK((stream->writes ? try_write : try_read)(rig, stream->lun, offset, stream->length));
        if (!stream->in_step)
            fiber_sleep(rig->sched, sim_below(rig->sim, MILLISECOND / 2));
    }
}

static void start_stream(struct stream *stream, unsigned depth)
{
    for (unsigned i = 0; i < depth; i++)
        group_spawn(&stream->rig->load, stream_client, stream);
}

static struct lun *create_lun_on_slow_disks(struct rig *rig)
{
    rig->host.cache_bytes = 64 * MIB;
    create_pool(rig, "rdp", 8, 0);
    struct lun *lun = create_full_lun(rig, "v", VOLUME_BYTES);
    OK(volume_set(volume_of(rig, lun), &(struct setting){"sync", "standard"}, 1, &rig->err));
    reopen(rig);
    for (unsigned i = 0; i < rig->disk_count; i++)
        rig->disks[i]->delay = 5 * MILLISECOND;
    reset_counters(rig);
    return lun;
}

static void check_stream_of_chunks(struct rig *rig, bool in_step)
{
    struct stream stream = {
        rig, create_lun_on_slow_disks(rig), 0, 48 * MIB, CHUNK_BYTES, .writes = true, .in_step = in_step};
    start_stream(&stream, 8);
    group_wait(&rig->load);
    settle(rig);
    double cost = (double)counters(rig, UINT64_MAX).written_bytes / (double)stream.end;
    CU_ASSERT(measured("bytes written for each byte", cost) < 1.45);
    verify_whole(rig, 2);
}

SCENARIO(concurrent_small_writes_of_a_stream_go_once_to_whole_bands)
{
    check_stream_of_chunks(rig, false);
}

SCENARIO(eight_small_writes_that_come_at_once_leave_no_band_half_empty)
{
    check_stream_of_chunks(rig, true);
}

SCENARIO(a_sequential_reader_finds_its_data_read_ahead_and_none_is_read_twice)
{
    struct stream stream = {rig, create_lun_on_slow_disks(rig), 0, VOLUME_BYTES, MIB, .writes = false};
    uint64_t began = sched_now(rig->sched);
    start_stream(&stream, 1);
    group_wait(&rig->load);
    double each = (double)(sched_now(rig->sched) - began) / MILLISECOND / ((double)VOLUME_BYTES / MIB);
    CU_ASSERT(measured("ms for each read", each) < 4); /* a member takes more than 5 for any */
    CU_ASSERT(measured("bytes read for each byte",
                       (double)counters(rig, UINT64_MAX).read_bytes / VOLUME_BYTES) < 1.05);
    CU_ASSERT(status_of(rig).cache_bytes < 2 * MIB);
}

SCENARIO(a_deep_reader_does_not_wait_for_each_leaf_of_the_metadata)
{
    struct stream stream = {rig, create_lun_on_slow_disks(rig), 0, VOLUME_BYTES, MIB, .writes = false};
    uint64_t began = sched_now(rig->sched);
    start_stream(&stream, 8);
    group_wait(&rig->load);
    double round = (double)(sched_now(rig->sched) - began) / MILLISECOND / ((double)VOLUME_BYTES / MIB / 8);
    CU_ASSERT(measured("ms for eight reads", round) < 10); /* a member takes more than 5 for any */
}

SCENARIO(a_deep_reader_is_read_ahead_of_only_once_it_has_stayed_shallow)
{
    struct stream stream = {rig, create_lun_on_slow_disks(rig), 0, 8 * MIB, MIB, .writes = false};
    start_stream(&stream, 8);
    group_wait(&rig->load);
    stream.end += 8 * MIB;
    stream_client(&stream);
    fiber_sleep(rig->sched, SECOND);
    CU_ASSERT(status_of(rig).cache_bytes == 0);
    stream.end += 8 * MIB;
    stream_client(&stream);
    fiber_sleep(rig->sched, SECOND);
    CU_ASSERT(status_of(rig).cache_bytes >= 4 * MIB);
}

/* Going back for a band costs a disk a turn, so a few bytes in a hundred take most of the speed. */
static void check_degraded_stream(struct rig *rig, unsigned depth)
{
    struct stream writer = {rig, create_lun_on_slow_disks(rig), 0, VOLUME_BYTES, MIB, .writes = true};
    start_stream(&writer, 8);
    group_wait(&rig->load);
    settle(rig);
    reset_counters(rig);
    pull(rig, 2);
    struct stream reader = {rig, writer.lun, 0, VOLUME_BYTES, MIB, .writes = false};
    start_stream(&reader, depth);
    group_wait(&rig->load);
    double cost = (double)counters(rig, UINT64_MAX).read_bytes / VOLUME_BYTES;
    CU_ASSERT(measured("bytes read for each byte", cost) > 0.95 && cost < 1.02);
}

SCENARIO(without_a_member_a_stream_reads_each_band_once)
{
    check_degraded_stream(rig, 1);
}

SCENARIO(without_a_member_a_deep_stream_reads_each_band_once)
{
    check_degraded_stream(rig, 8);
}

SCENARIO(what_readers_have_overtaken_is_not_read_ahead)
{
    struct lun *lun = create_lun_on_slow_disks(rig);
    for (uint64_t offset = 0; offset < VOLUME_BYTES; offset += 6 * MIB) {
        struct stream burst = {rig, lun, offset, offset + 6 * MIB, MIB, .writes = false};
        for (unsigned i = 0; i < 6; i++)
            group_spawn(&rig->load, stream_client, &burst);
        group_wait(&rig->load);
    }
    CU_ASSERT(measured("bytes read for each byte",
                       (double)counters(rig, UINT64_MAX).read_bytes / VOLUME_BYTES) < 1.01);
}

SCENARIO(no_io_is_longer_than_its_member_takes_in_order)
{
    struct lun *lun = create_lun_on_slow_disks(rig);
    for (unsigned i = 0; i < rig->disk_count; i++)
        disk_member(rig->pool->store.members, i)->io_bytes_best = 32 * KIB;
    fill(rig, lun, 0, 16 * MIB);
    verify(rig);
    struct sim_counters all = counters(rig, UINT64_MAX);
    CU_ASSERT(all.written_bytes > 16 * MIB && all.written_bytes <= all.writes * 32 * KIB);
    CU_ASSERT(all.read_bytes > 16 * MIB && all.read_bytes <= all.reads * 32 * KIB);
}

SCENARIO(a_long_step_in_an_idle_pool_gives_way_to_a_writer)
{
    rig->disk_bytes = 16 * GIB;
    rig->slab_bytes = 512 * MIB;
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", 256 * MIB);
    settle(rig);
    set(rig, "scrub-max", "1T");
    for (unsigned i = 0; i < rig->disk_count; i++)
        rig->disks[i]->service_time = 10 * MILLISECOND;
    fiber_sleep(rig->sched, SECOND);
    uint64_t id;
    OK(pool_scrub(rig->pool, &id, &rig->err));
    while (job_of(rig, JOB_SCRUB).done_bytes < 32 * MIB)
        fiber_sleep(rig->sched, 10 * MILLISECOND);
    uint64_t began = sched_now(rig->sched), done = job_of(rig, JOB_SCRUB).done_bytes;
    OK(try_write(rig, lun, 0, PAGE_BYTES));
    while (job_of(rig, JOB_SCRUB).done_bytes == done)
        fiber_sleep(rig->sched, 10 * MILLISECOND);
    CU_ASSERT(measured("seconds until the step ends", (double)(sched_now(rig->sched) - began) / SECOND) <
              0.6);
    settle(rig);
    verify(rig);
}

SCENARIO(what_is_written_under_a_stream_is_what_the_stream_reads)
{
    struct lun *lun = create_lun_on_slow_disks(rig);
    struct stream streams[2] = {{rig, lun, 0, VOLUME_BYTES / 2, MIB, .writes = false},
                                {rig, lun, VOLUME_BYTES / 2, VOLUME_BYTES, CHUNK_BYTES, .writes = false}};
    start_stream(&streams[0], 1);
    start_stream(&streams[1], 2);
    for (unsigned turn = 0; rig->load.pending; turn++) {
        uint64_t ahead = (streams[turn % 2].next + 2 * MIB) % (VOLUME_BYTES - MIB);
        OK(try_write(rig, lun, ahead, turn % 3 ? PAGE_BYTES : MIB));
    }
    verify(rig);
}

SCENARIO(scattered_reads_bring_nothing_else_into_the_cache)
{
    struct lun *lun = create_lun_on_slow_disks(rig);
    for (unsigned i = 0; i < 200; i++)
        OK(try_read(rig, lun, i * 37 % (VOLUME_BYTES / CHUNK_BYTES) * CHUNK_BYTES, PAGE_BYTES));
    CU_ASSERT(status_of(rig).cache_bytes <= 200 * PAGE_BYTES);
}
