/* What sequential work costs the members, in bytes and in I/Os. */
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
