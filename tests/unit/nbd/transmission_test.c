#include "server/block/remote.h"
#include "tests/unit/nbd/client.h"

SITE_TEST(a_bad_request_gets_its_error_and_changes_nothing)
{
    const struct {
        unsigned type, flags;
        uint64_t offset;
        uint32_t length, error;
    } cases[] = {{NBD_CMD_WRITE, 0, 512, PAGE_BYTES, NBD_EINVAL},
                 {NBD_CMD_WRITE, 0, 0, 512, NBD_EINVAL},
                 {NBD_CMD_WRITE, NBD_DF, 0, PAGE_BYTES, NBD_EINVAL},
                 {NBD_CMD_WRITE, 0, VOLUME_BYTES, PAGE_BYTES, NBD_ENOSPC},
                 {NBD_CMD_READ, 0, -(uint64_t)PAGE_BYTES, 2 * PAGE_BYTES, NBD_EINVAL},
                 {NBD_CMD_READ, 0, 0, 0, NBD_EINVAL},
                 {NBD_CMD_READ, 0, 0, VOLUME_BYTES, NBD_EOVERFLOW},
                 {NBD_CMD_TRIM, 0, 0, 1, NBD_EINVAL},
                 {NBD_CMD_TRIM, 0, 0, VOLUME_BYTES + PAGE_BYTES, NBD_EINVAL},
                 {NBD_CMD_WRITE_ZEROES, NBD_NO_HOLE | NBD_FAST_ZERO, 0, PAGE_BYTES, NBD_ENOTSUP},
                 {NBD_CMD_BLOCK_STATUS, 0, 0, PAGE_BYTES, NBD_EINVAL},
                 {99, 0, 0, PAGE_BYTES, NBD_EINVAL}};
    struct nbd_pipe *pipe = connected("tank/first");
    CU_ASSERT(write_page(pipe, 1) == 0);
    memset(page, 2, sizeof page);
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        CU_ASSERT(command(pipe, cases[i].type, cases[i].flags, cases[i].offset, cases[i].length) ==
                  cases[i].error);
    CU_ASSERT(command(pipe, NBD_CMD_WRITE, 0, 0, BLOCK_TRANSFER_BYTES_MAX + PAGE_BYTES) == HUNG_UP);
    CU_ASSERT(volume_holds(1));
    pipe_close(pipe);
}

static bool syncs(struct nbd_pipe *pipe, unsigned type, unsigned flags)
{
    uint64_t before = rig_syncs(site.rig);
    memset(page, (int)before + 1, sizeof page);
    CU_ASSERT(command(pipe, type, flags, 0, type == NBD_CMD_FLUSH ? 0 : PAGE_BYTES) == 0);
    return rig_syncs(site.rig) > before;
}

SITE_TEST(a_flush_covers_the_other_connections)
{
    REQUIRE(volume_set(site.rig->volumes[0], &(struct setting){"sync", "standard"}, 1, NULL) == 0);
    struct nbd_pipe *writer = connected("tank/first"), *flusher = connected("tank/first");
    CU_ASSERT(syncs(writer, NBD_CMD_WRITE, NBD_FUA));
    CU_ASSERT(!syncs(writer, NBD_CMD_WRITE, 0));
    CU_ASSERT(syncs(flusher, NBD_CMD_FLUSH, 0));
    CU_ASSERT(syncs(writer, NBD_CMD_WRITE_ZEROES, NBD_FUA | NBD_NO_HOLE) && volume_holds(0));
    CU_ASSERT(syncs(writer, NBD_CMD_TRIM, NBD_FUA));
    pipe_close(writer);
    pipe_close(flusher);
}

SITE_TEST(a_burst_costs_a_few_calls_each_way)
{
    struct nbd_pipe *pipe = connected("tank/first");
    CU_ASSERT(write_page(pipe, 1) == 0);
    pipe->receives = pipe->sends = 0;
    for (int i = 0; i < 32; i++)
        send_command(pipe, NBD_CMD_READ, 0, 0, PAGE_BYTES);
    for (int i = 0; i < 32; i++)
        CU_ASSERT(take_reply(pipe, PAGE_BYTES) == 0);
    CU_ASSERT(pipe->receives == 1 && pipe->sends <= 2);
    pipe_close(pipe);
}

SITE_TEST(requests_before_a_disconnect_are_answered)
{
    struct nbd_pipe *pipe = connected("tank/first");
    memset(page, 3, sizeof page);
    send_command(pipe, NBD_CMD_WRITE, 0, 0, PAGE_BYTES);
    send_command(pipe, NBD_CMD_DISC, 0, 0, 0);
    CU_ASSERT(take_reply(pipe, 0) == 0 && volume_holds(3));
    CU_ASSERT(take_reply(pipe, 0) == HUNG_UP && !pipe->cut);
    pipe_close(pipe);
}

SITE_TEST(stalled_clients_cost_only_themselves)
{
    struct nbd_pipe *deaf[12], *mute = connected("tank/first"), *idle = connected("tank/first");
    for (size_t i = 0; i < COUNT_OF(deaf); i++) {
        deaf[i] = connected("tank/first");
        for (int j = 0; j < 100; j++)
            send_command(deaf[i], NBD_CMD_READ, 0, 0, MIB);
    }
    memset(page, 9, sizeof page);
    send_command(mute, NBD_CMD_WRITE, 0, 0, PAGE_BYTES);
    mute->to_server.end--;
    pass(SECOND);
    CU_ASSERT(site.nbd->held_bytes <= 256 * MIB + COUNT_OF(deaf) * 2 * MIB);
    struct nbd_pipe *well = connected("tank/first");
    CU_ASSERT(write_page(well, 1) == 0 && command(well, NBD_CMD_READ, 0, 0, MIB) == 0);
    CU_ASSERT(!deaf[0]->closed && !mute->closed);
    pass(NBD_STALL_PATIENCE + SECOND);
    CU_ASSERT(mute->closed && volume_holds(1) && !site.nbd->held_bytes);
    CU_ASSERT(write_page(idle, 2) == 0);
    for (size_t i = 0; i < COUNT_OF(deaf); i++) {
        CU_ASSERT(deaf[i]->closed);
        pipe_close(deaf[i]);
    }
    pipe_close(mute);
    pipe_close(idle);
    pipe_close(well);
}

SITE_TEST(a_write_waits_for_a_sign_of_its_client_and_dies_with_it)
{
    struct nbd_pipe *pipe = connected("tank/first");
    for (uint8_t byte = 1; byte <= 2; byte++) {
        pipe->client_state = EAGAIN;
        memset(page, byte, sizeof page);
        send_command(pipe, NBD_CMD_WRITE, 0, 0, PAGE_BYTES);
        pass(10 * SECOND);
        CU_ASSERT(volume_holds(byte - 1));
        pipe->client_state = byte == 1 ? 0 : EPIPE;
        CU_ASSERT(take_reply(pipe, 0) == (byte == 1 ? 0 : HUNG_UP) && volume_holds(1));
    }
    pipe_close(pipe);
}

SITE_TEST(a_long_zeroing_ends_with_its_client)
{
    const uint64_t last_page = VOLUME_BYTES - PAGE_BYTES;
    struct nbd_pipe *pipe = connected("tank/first");
    memset(page, 1, sizeof page);
    CU_ASSERT(write_page(pipe, 1) == 0 && command(pipe, NBD_CMD_WRITE, 0, last_page, PAGE_BYTES) == 0);
    send_command(pipe, NBD_CMD_WRITE_ZEROES, NBD_NO_HOLE, 0, VOLUME_BYTES);
    send_command(pipe, NBD_CMD_DISC, 0, 0, 0);
    while (!volume_holds(0))
        pass(MILLISECOND);
    pipe->client_state = EPIPE;
    pass(60 * SECOND);
    CU_ASSERT(volume_read(site.rig->volumes[0], last_page, PAGE_BYTES, page, NULL) == 0 && page[0] == 1);
    pipe_close(pipe);
}

SITE_TEST(a_client_is_prompted_again_as_soon_as_a_silence_ends)
{
    struct nbd_pipe *pipe = connected("tank/first");
    size_t sends = pipe->sends;
    send_command(pipe, NBD_CMD_WRITE, 0, 0, PAGE_BYTES);
    const int states[] = {ENODATA, ENODATA, EAGAIN, ENODATA};
    for (size_t i = 0; i < COUNT_OF(states); i++) {
        pipe->client_state = states[i];
        pass(2 * SECOND);
    }
    CU_ASSERT_EQUAL(pipe->sends, sends + 2);
    pipe->client_state = 0;
    CU_ASSERT(take_reply(pipe, 0) == 0);
    pipe_close(pipe);
}

SITE_TEST(a_new_connection_waits_for_what_its_host_has_begun)
{
    struct nbd_pipe *old = connected("tank/first");
    memset(page, 1, sizeof page);
    send_command(old, NBD_CMD_WRITE, 0, 0, 16 * MIB);
    fiber_yield(sim_sched(site.rig->sim));
    struct nbd_pipe *next = connected("tank/first");
    struct export_info info;
    CU_ASSERT(export_find(site.gateway, site.rig->volumes[0], PROTOCOL_NBD, &info) &&
              info.counters.load.writes == 1);
    pipe_close(old);
    pipe_close(next);
}

/* Its writes are more than it has room for, so the server reads no further. */
static struct nbd_pipe *crowded(void)
{
    struct nbd_pipe *pipe = connected("tank/first");
    pipe->client_state = EAGAIN; /* keeps them waiting, as an absent pool does */
    memset(page, 1, sizeof page);
    for (int i = 0; i < 400; i++)
        send_command(pipe, NBD_CMD_WRITE, 0, 0, PAGE_BYTES);
    pass(5 * SECOND);
    return pipe;
}

SITE_TEST(a_closed_connection_that_seems_open_overwrites_nothing_newer)
{
    struct nbd_pipe *old = crowded();
    old->hung_up = true; /* which only a reply reveals */
    struct nbd_pipe *next = connected("tank/first");
    memset(page, 2, sizeof page);
    send_command(next, NBD_CMD_WRITE, 0, 0, PAGE_BYTES);
    pass(5 * SECOND);
    old->client_state = 0;
    CU_ASSERT(take_reply(next, 0) == 0);
    pass(5 * SECOND);
    CU_ASSERT(old->closed && volume_holds(2));
    pipe_close(old);
    pipe_close(next);
}

SITE_TEST(a_crowded_connection_that_is_open_delays_a_new_one_briefly)
{
    struct nbd_pipe *old = crowded(), *next = connected("tank/first");
    uint64_t began = sched_now(sim_sched(site.rig->sim));
    old->client_state = 0;
    CU_ASSERT(write_page(next, 2) == 0 && sched_now(sim_sched(site.rig->sim)) - began < 2 * SECOND);
    for (int i = 0; i < 400; i++)
        CU_ASSERT(take_reply(old, 0) == 0);
    pipe_close(old);
    pipe_close(next);
}

/* Its client seems open until it is sent something, as over TCP. */
static int check_like_tcp(struct nbd_stream *stream, enum nbd_input input, uint64_t period)
{
    static size_t sends;
    static uint64_t taken_at;
    struct nbd_pipe *pipe = CONTAINER_OF(stream, struct nbd_pipe, stream);
    uint64_t now = sched_now(sim_sched(site.rig->sim));
    if (pipe->sends != sends)
        taken_at = now;
    sends = pipe->sends;
    return input != NBD_INPUT_UNREAD || now - taken_at <= period ? 0 : ENODATA;
}

/* With more writes than it has room for, which have waited that long for a pool that is now back. */
static struct nbd_pipe *after_outage(uint64_t duration, bool closes)
{
    static struct nbd_stream_ops ops;
    struct nbd_pipe *pipe = connected("tank/first");
    ops = *pipe->stream.ops;
    ops.check_client = check_like_tcp;
    pipe->stream.ops = &ops;
    gateway_demote(site.gateway, site.rig->pool);
    memset(page, 1, sizeof page);
    for (int i = 0; i < 400; i++)
        send_command(pipe, NBD_CMD_WRITE, 0, 0, PAGE_BYTES);
    pass(duration);
    pipe->hung_up = closes;
    pass(2 * SECOND);
    REQUIRE(gateway_attach(site.gateway, site.rig->pool, NULL) == 0);
    pass(2 * SECOND);
    return pipe;
}

SITE_TEST(writes_that_hide_their_connections_end_are_not_begun)
{
    struct nbd_pipe *pipe = after_outage(SECOND, true);
    CU_ASSERT(pipe->closed && volume_holds(0));
    pipe_close(pipe);
}

SITE_TEST(a_long_queue_outlasts_an_outage_if_its_client_does)
{
    struct nbd_pipe *pipe = after_outage(SECOND, false);
    for (int i = 0; i < 400; i++)
        CU_ASSERT(take_reply(pipe, 0) == 0);
    CU_ASSERT(volume_holds(1));
    pipe_close(pipe);
}

SITE_TEST(a_long_queue_is_dropped_when_its_client_cannot_be_asked_again)
{
    struct nbd_pipe *pipe = after_outage(NBD_REQUEST_PATIENCE - 5 * SECOND, false);
    CU_ASSERT(pipe->closed && volume_holds(0));
    pipe_close(pipe);
}
