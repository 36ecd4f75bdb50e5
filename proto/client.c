#include "proto/channel.h"
#include "proto/text.h"

#include <unistd.h>

struct rpc_client {
    struct channel *channel; /* NULL once the connection has ended */
    struct sched *sched;
    struct waitq connecting;
    struct list calls; /* unanswered, oldest first */
    uint64_t last_id;
    unsigned users; /* the owner, and each call */
    struct error why;
};

struct call {
    struct list link;
    uint64_t id;
    struct rpc_reply *reply;
    struct waitq caller;
};

static void on_ended(void *context, const struct error *why)
{
    struct rpc_client *client = context;
    if (!client->channel)
        return;
    client->why = *why;
    channel_free(client->channel);
    client->channel = NULL;
    waitq_wake(&client->connecting);
    LIST_EACH (struct call, call, &client->calls, link)
        waitq_wake(&call->caller);
}

static bool on_received(void *context, struct frame *frame)
{
    struct rpc_client *client = context;
    Wire__Reply *message = wire__reply__unpack(NULL, frame->message_bytes, frame->message);
    if (!message)
        return false;
    LIST_EACH (struct call, call, &client->calls, link) {
        if (call->id == message->id) {
            *call->reply = (struct rpc_reply){message, frame->bulk, frame->bulk_bytes};
            frame->bulk = NULL;
            list_remove(&call->link);
            waitq_wake(&call->caller);
            return true;
        }
    }
    wire__reply__free_unpacked(message, NULL);
    return false;
}

static void on_progressed(void *context)
{
    waitq_wake(&((struct rpc_client *)context)->connecting);
}

static void connect_to(struct rpc_client *client, const struct rpc_options *options,
                       const struct addrinfo *address, uint64_t deadline)
{
    int fd = socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0 || (connect(fd, address->ai_addr, address->ai_addrlen) != 0 && errno != EINPROGRESS)) {
        error_format(&client->why, EHOSTUNREACH, "%s", strerror(errno));
        if (fd >= 0)
            close(fd);
        return;
    }
    client->channel = channel_create(options, fd, false,
                                     (struct channel_owner){client, on_received, on_progressed, on_ended});
    while (client->channel && !channel_is_secured(client->channel))
        if (!waitq_wait_until(&client->connecting, deadline))
            on_ended(client, &(struct error){.code = EHOSTUNREACH, .message = "no answer"});
}

int rpc_connect(const struct rpc_options *options, const struct addrinfo *addresses, uint64_t deadline,
                struct rpc_client **connected, struct error *err)
{
    struct rpc_client *client = must_alloc(sizeof *client);
    client->sched = options->sched;
    client->users = 1;
    waitq_init(&client->connecting, options->sched);
    list_init(&client->calls);
    for (const struct addrinfo *address = addresses; address; address = address->ai_next) {
        uint64_t now = min_u64(sched_now(options->sched), deadline);
        connect_to(client, options, address, address->ai_next ? now + (deadline - now) / 2 : deadline);
        if (client->channel) {
            *connected = client;
            return 0;
        }
        if (client->why.code == EACCES)
            break;
    }
    int status = error_set(err, client->why.code == EACCES ? EACCES : EHOSTUNREACH, "cannot connect: %s",
                           client->why.message);
    error_next(err, "%s", client->why.next);
    free(client);
    return status;
}

static void release(struct rpc_client *client)
{
    if (--client->users == 0)
        free(client);
}

static int check_reply(struct rpc_reply *reply, struct error *err)
{
    int status = status_from_wire(reply->message->status);
    if (!status)
        return 0;
    make_printable(reply->message->cause);
    make_printable(reply->message->next_step);
    error_format(err, status, "%s", reply->message->cause[0] ? reply->message->cause : strerror(status));
    error_next(err, "%s", reply->message->next_step);
    rpc_reply_free(reply);
    return status;
}

int rpc_call(struct rpc_client *client, Wire__Request *request, const struct iovec *bulk, int bulk_count,
             uint64_t deadline, struct rpc_reply *reply, struct error *err)
{
    struct call call = {.id = ++client->last_id, .reply = reply};
    *reply = (struct rpc_reply){0};
    request->id = call.id;
    waitq_init(&call.caller, client->sched);
    list_append(&client->calls, &call.link);
    client->users++;
    if (client->channel) {
        channel_send(client->channel, &request->base, bulk, bulk_count);
        if (!waitq_wait_until(&call.caller, deadline) && !reply->message)
            on_ended(client,
                     &(struct error){.code = ETIMEDOUT, .message = "a request got no answer in time"});
    }
    list_remove(&call.link);
    int status =
        reply->message ? check_reply(reply, err) : error_set(err, ENOTCONN, "%s", client->why.message);
    release(client);
    return status;
}

void rpc_reply_free(struct rpc_reply *reply)
{
    wire__reply__free_unpacked(reply->message, NULL);
    free(reply->bulk);
    *reply = (struct rpc_reply){0};
}

bool rpc_is_connected(const struct rpc_client *client)
{
    return client->channel != NULL;
}

void rpc_close(struct rpc_client *client)
{
    on_ended(client, &(struct error){.code = ECONNRESET, .message = "the connection was given up"});
    release(client);
}
