/* The calling end of a connection. */
#include "proto/channel.h"
#include "proto/text.h"

struct rpc_client {
    struct channel *channel; /* NULL once the connection has ended */
    struct sched *sched;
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
    client->channel->ops->close(client->channel);
    client->channel = NULL;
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

struct rpc_client *rpc_client_create(struct sched *sched, struct channel *channel)
{
    struct rpc_client *client = must_alloc(sizeof *client);
    client->channel = channel;
    client->sched = sched;
    client->users = 1;
    list_init(&client->calls);
    channel->owner = (struct channel_owner){.context = client, .received = on_received, .ended = on_ended};
    return client;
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
        client->channel->ops->send(client->channel, &request->base, bulk, bulk_count);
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
