#include "tests/nbd/pipe.h"

struct nbd_site site_start(struct rig *rig, struct nbd_options options)
{
    options.sched = sim_sched(rig->sim);
    struct gateway *gateway = gateway_create(&(struct gateway_options){.sched = options.sched});
    struct nbd_site site = {rig, gateway, nbd_start(gateway, &options)};
    REQUIRE(gateway_attach(gateway, rig->pool, NULL) == 0);
    return site;
}

void site_export(const struct nbd_site *site, const char *name, enum block_protocol protocol, bool read_only)
{
    struct export_request request = {.read_only = read_only,
                                     .access = {(const char *[]){"10.0.0.0/24"}, .allow_count = 1},
                                     .protocol = protocol};
    REQUIRE(export_create(site->gateway, volume_find(site->rig->pool, name), &request, NULL) == 0);
}

void site_snapshot(const struct nbd_site *site, const char *name)
{
    REQUIRE(snapshot_create(site->rig->volumes, &name, 1, NULL) == 0);
}

static struct nbd_pipe *pipe_of(struct nbd_stream *stream)
{
    return CONTAINER_OF(stream, struct nbd_pipe, stream);
}

static size_t queued(const struct pipe_queue *queue)
{
    return queue->end - queue->start;
}

static void push(struct pipe_queue *queue, const void *bytes, size_t length)
{
    if (!length)
        return;
    if (!queued(queue))
        queue->start = queue->end = 0;
    if (queue->end + length > queue->room) {
        queue->room = 2 * (queue->end + length);
        queue->bytes = must_realloc(queue->bytes, queue->room);
    }
    memcpy(queue->bytes + queue->end, bytes, length);
    queue->end += length;
}

static size_t pop(struct pipe_queue *queue, void *bytes, size_t length)
{
    length = min_u64(length, queued(queue));
    if (length)
        memcpy(bytes, queue->bytes + queue->start, length);
    queue->start += length;
    return length;
}

static size_t receive(struct nbd_stream *stream, const struct iovec *parts, size_t count, uint64_t deadline)
{
    struct nbd_pipe *pipe = pipe_of(stream);
    size_t moved = 0;
    while (!queued(&pipe->to_server) && !pipe->cut && !pipe->hung_up &&
           waitq_wait_until(&pipe->changed, deadline))
        continue;
    for (size_t i = 0; !pipe->cut && i < count; i++)
        moved +=
            pop(&pipe->to_server, parts[i].iov_base, min_u64(parts[i].iov_len, pipe->step_bytes - moved));
    pipe->receives++;
    return moved;
}

static size_t send_some(struct nbd_stream *stream, const struct iovec *parts, size_t count, uint64_t deadline)
{
    struct nbd_pipe *pipe = pipe_of(stream);
    while (queued(&pipe->to_client) == PIPE_WINDOW_BYTES && !pipe->cut && !pipe->hung_up &&
           waitq_wait_until(&pipe->changed, deadline))
        continue;
    size_t moved = 0, room = pipe->discards
                                 ? SIZE_MAX
                                 : min_u64(PIPE_WINDOW_BYTES - queued(&pipe->to_client), pipe->step_bytes);
    for (size_t i = 0; !pipe->cut && !pipe->hung_up && i < count; i++) {
        size_t length = min_u64(parts[i].iov_len, room - moved);
        push(&pipe->to_client, parts[i].iov_base, pipe->discards ? 0 : length);
        moved += length;
    }
    pipe->sends++;
    waitq_wake(&pipe->changed);
    return moved;
}

/* It encrypts nothing. */
static int start_tls(struct nbd_stream *stream, uint64_t deadline, struct error *err)
{
    (void)stream, (void)deadline, (void)err;
    return 0;
}

static int check_client(struct nbd_stream *stream, enum nbd_input input, uint64_t period)
{
    (void)input, (void)period;
    return pipe_of(stream)->client_state;
}

static void cut(struct nbd_stream *stream)
{
    pipe_of(stream)->cut = true;
    waitq_wake(&pipe_of(stream)->changed);
}

static void let_go(struct nbd_stream *stream)
{
    pipe_of(stream)->closed = true;
    waitq_wake(&pipe_of(stream)->changed);
}

struct nbd_pipe *pipe_open(const struct nbd_site *site, const char *address)
{
    static const struct nbd_stream_ops ops = {receive, send_some, start_tls, check_client, cut, let_go};
    struct nbd_pipe *pipe = must_alloc(sizeof *pipe);
    pipe->stream.ops = &ops;
    pipe->step_bytes = SIZE_MAX;
    waitq_init(&pipe->changed, sim_sched(site->rig->sim));
    nbd_accept(site->nbd, &pipe->stream, address);
    return pipe;
}

void pipe_write(struct nbd_pipe *pipe, const void *bytes, size_t length)
{
    push(&pipe->to_server, bytes, length);
    waitq_wake(&pipe->changed);
}

bool pipe_read(struct nbd_pipe *pipe, void *bytes, size_t length)
{
    for (size_t done = 0; done < length;) {
        while (!queued(&pipe->to_client) && !pipe->cut && !pipe->closed)
            waitq_wait(&pipe->changed);
        if (!queued(&pipe->to_client))
            return false;
        done += pop(&pipe->to_client, (uint8_t *)bytes + done, length - done);
        waitq_wake(&pipe->changed);
    }
    return true;
}

void pipe_close(struct nbd_pipe *pipe)
{
    pipe->hung_up = true;
    waitq_wake(&pipe->changed);
    while (!pipe->closed)
        waitq_wait(&pipe->changed);
    free(pipe->to_server.bytes);
    free(pipe->to_client.bytes);
    free(pipe);
}
