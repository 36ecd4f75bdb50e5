/*
 * The network, as TCP under proto/tls_channel.c shows it.
 *
 * A connection delivers its frames in order. A cut holds them up until it is healed. Hanging up loses those
 * that have not left yet, but not those that have arrived, though a paused process has yet to read them. An
 * end gives up on a silent peer as the real one does.
 */
#include "tests/cluster_sim/world.h"

#include "proto/silence.h"

#define TRANSIT_MAX (400 * MICROSECOND) /* without lag */
#define RETRANSMISSION_MAX (200 * MILLISECOND)

struct packet {
    struct list link;
    uint64_t due;       /* NEVER while a cut holds it up */
    struct frame frame; /* without a message, it resets the connection */
};

struct sim_socket {
    struct channel channel;
    struct list link;
    struct process *process;
    struct sim_socket *peer; /* NULL once that has hung up */
    struct machine *far;
    struct list inbox;
    struct silence_watch watch;
    bool reading_paused, has_received; /* since the last tick */
};

static struct sim_socket *socket_of(const struct channel *channel)
{
    return CONTAINER_OF(channel, struct sim_socket, channel);
}

uint64_t network_transit(struct machine *from)
{
    from->messages++;
    waitq_wake(&from->sent);
    return between(TRANSIT_MAX / 8, TRANSIT_MAX) + from->lag;
}

bool network_is_clear(const struct machine *one, const struct machine *other)
{
    return !one->cuts[other->index] && !other->cuts[one->index];
}

static void expect_arrival(struct process *process, uint64_t due)
{
    process->next_arrival = min_u64(process->next_arrival, due);
    process->due = min_u64(process->due, due);
}

static void post(struct sim_socket *to, struct frame frame, uint64_t due)
{
    struct packet *packet = must_alloc(sizeof *packet);
    packet->frame = frame;
    packet->due = due;
    list_append(&to->inbox, &packet->link);
    expect_arrival(to->process, due);
}

static void transmit(struct sim_socket *to, struct frame frame)
{
    uint64_t due = true_now() + network_transit(to->far);
    post(to, frame, to->far->cuts[to->process->machine->index] ? NEVER : due);
}

static void send_frame(struct channel *channel, const ProtobufCMessage *message, const struct iovec *bulk,
                       int bulk_count)
{
    struct sim_socket *peer = socket_of(channel)->peer;
    if (!peer)
        return;
    struct frame frame = {.message_bytes = protobuf_c_message_get_packed_size(message)};
    frame.message = must_alloc(frame.message_bytes);
    protobuf_c_message_pack(message, frame.message);
    for (int i = 0; i < bulk_count; i++)
        frame.bulk_bytes += bulk[i].iov_len;
    if (frame.bulk_bytes)
        frame.bulk = must_alloc_pages(divide_up(frame.bulk_bytes, PAGE_BYTES));
    for (size_t i = 0, at = 0; at < frame.bulk_bytes; at += bulk[i++].iov_len)
        memcpy(frame.bulk + at, bulk[i].iov_base, bulk[i].iov_len);
    transmit(peer, frame);
}

static size_t backlog_bytes(const struct channel *channel)
{
    (void)channel;
    return 0;
}

static void pause_reading(struct channel *channel, bool paused)
{
    struct sim_socket *socket = socket_of(channel);
    if (socket->reading_paused && !paused)
        expect_arrival(socket->process, true_now());
    socket->reading_paused = paused;
}

static void packet_free(struct packet *packet)
{
    list_remove(&packet->link);
    frame_free(&packet->frame);
    free(packet);
}

/* Drops the first packet that is due at `time` or later, and all behind it. */
static void drop_from(struct sim_socket *socket, uint64_t time)
{
    bool dropping = false;
    LIST_EACH (struct packet, packet, &socket->inbox, link) {
        dropping |= packet->due >= time;
        if (dropping)
            packet_free(packet);
    }
}

static void reset_peer(struct sim_socket *socket)
{
    struct sim_socket *peer = socket->peer;
    if (!peer)
        return;
    socket->peer = peer->peer = NULL;
    drop_from(peer, true_now() + TRANSIT_MAX);
    transmit(peer, (struct frame){0});
}

static void hang_up(struct channel *channel)
{
    struct sim_socket *socket = socket_of(channel);
    reset_peer(socket);
    drop_from(socket, 0);
    list_remove(&socket->link);
    free(socket);
}

void network_reset(struct process *process, unsigned odds)
{
    LIST_EACH (struct sim_socket, socket, &process->sockets, link) {
        if (!one_in(odds))
            continue;
        reset_peer(socket);
        drop_from(socket, 0);
        post(socket, (struct frame){0}, true_now());
    }
}

static struct sim_socket *socket_create(struct process *process, struct machine *far,
                                        const struct rpc_options *options)
{
    static const struct channel_ops ops = {send_frame, backlog_bytes, pause_reading, hang_up};
    struct sim_socket *socket = must_alloc(sizeof *socket);
    socket->channel.ops = &ops;
    socket->process = process;
    socket->far = far;
    socket->watch = silence_watch(options, sched_now(process->sched));
    list_init(&socket->inbox);
    list_append(&process->sockets, &socket->link);
    return socket;
}

static void end(struct sim_socket *socket, int code, const char *why)
{
    struct error err;
    error_format(&err, code, "%s", why);
    socket->channel.owner.ended(socket->channel.owner.context, &err);
}

/* It may free the socket. */
static void receive(struct sim_socket *socket)
{
    const struct channel_owner *owner = &socket->channel.owner;
    LIST_EACH (struct packet, packet, &socket->inbox, link) {
        if (socket->reading_paused)
            return;
        if (packet->due > true_now()) {
            expect_arrival(socket->process, packet->due);
            return;
        }
        if (!packet->frame.message) {
            end(socket, ECONNRESET, "the connection was closed");
            return;
        }
        socket->has_received = true;
        REQUIRE(owner->received(owner->context, &packet->frame));
        packet_free(packet);
    }
}

/* It may free the socket. Heartbeats are not sent, but known to arrive. */
static void listen_for_heartbeat(struct sim_socket *socket)
{
    bool is_cut = socket->far->cuts[socket->process->machine->index];
    bool heard = socket->peer && process_is_awake(socket->peer->process) && !is_cut;
    heard |= socket->has_received;
    socket->has_received = false;
    if (!silence_tick(&socket->watch, sched_now(socket->process->sched), heard))
        end(socket, EHOSTUNREACH, "no sign of life");
}

uint64_t network_turn(struct process *process)
{
    uint64_t now = true_now();
    if (process->next_arrival <= now) {
        process->next_arrival = NEVER;
        LIST_EACH (struct sim_socket, socket, &process->sockets, link)
            receive(socket);
    }
    if (process->next_tick <= now) {
        process->next_tick = now + SILENCE_TICK * CLOCK_RATE_TRUE / process->machine->clock_rate;
        LIST_EACH (struct sim_socket, socket, &process->sockets, link)
            listen_for_heartbeat(socket);
    }
    return process->next_tick;
}

/* What is on the wire may be lost with it, and then has to be sent again. */
void network_cut(struct machine *from, const struct machine *to)
{
    if (from->cuts[to->index]++ || !to->process || one_in(4))
        return;
    LIST_EACH (struct sim_socket, socket, &to->process->sockets, link)
        LIST_EACH (struct packet, packet, &socket->inbox, link)
            if (socket->far == from && packet->due > true_now())
                packet->due = NEVER;
}

void network_heal(struct machine *from, const struct machine *to)
{
    if (--from->cuts[to->index] || !to->process)
        return;
    LIST_EACH (struct sim_socket, socket, &to->process->sockets, link) {
        if (socket->far != from)
            continue;
        uint64_t due = true_now() + below(RETRANSMISSION_MAX);
        LIST_EACH (struct packet, packet, &socket->inbox, link)
            packet->due = packet->due == NEVER ? due : packet->due;
        expect_arrival(to->process, due);
    }
}

static void stop_listening(struct rpc_listener *listener)
{
    CONTAINER_OF(listener, struct process, listener)->server = NULL;
}

void network_listen(struct process *process, const struct rpc_service *service,
                    const struct rpc_options *options)
{
    process->listener.close = stop_listening;
    process->server = rpc_server_create(process->sched, service, &process->listener);
    process->server_options = *options;
}

static struct machine *machine_named(const char *name)
{
    for (size_t i = 0; i < MACHINES; i++)
        if (strcmp(world.machines[i].name, name) == 0)
            return &world.machines[i];
    fail("there is no host named \"%s\"", name);
}

static struct rpc_client *connect_to(struct process *process, struct process *listening,
                                     const struct rpc_options *options)
{
    struct sim_socket *near = socket_create(process, listening->machine, options);
    struct sim_socket *far = socket_create(listening, process->machine, &listening->server_options);
    struct endpoint from = {.port = "1"};
    text_copy(from.host, sizeof from.host, process->machine->name);
    near->peer = far;
    far->peer = near;
    rpc_server_accept(listening->server, &far->channel, &from);
    return rpc_client_create(process->sched, &near->channel);
}

int network_dial(struct process *process, const char *host, const struct rpc_options *options,
                 uint64_t deadline, struct rpc_client **client, struct error *err)
{
    struct machine *near = process->machine, *far = machine_named(host);
    fiber_sleep(process->sched, between(TRANSIT_MAX, 4 * TRANSIT_MAX) + near->lag + far->lag);
    for (; !process->dead && sched_now(process->sched) < deadline;
         fiber_sleep(process->sched, SILENCE_TICK)) {
        if (!network_is_clear(near, far))
            continue;
        if (!far->process || !far->process->server)
            return error_set(err, EHOSTUNREACH, "cannot connect: connection refused");
        if (process_is_awake(far->process)) {
            *client = connect_to(process, far->process, options);
            return 0;
        }
    }
    return error_set(err, EHOSTUNREACH, "cannot connect: no answer");
}
