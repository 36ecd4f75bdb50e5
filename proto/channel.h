/*
 * What the calls of rpc.h need from a network: one connection that carries frames, in order, until it ends.
 * tls_channel.h is the real one.
 */
#pragma once

#include "proto/frame.h"
#include "proto/rpc.h"

struct channel;

/* None of these runs from inside a call to the channel, and only `ended` may free it. */
struct channel_owner {
    void *context;
    /* May keep the bulk, by setting it to NULL. False means a malformed message, and ends the channel. */
    bool (*received)(void *context, struct frame *frame);
    /* The handshake is over, or some of the backlog was sent. May be NULL. */
    void (*progressed)(void *context);
    /* Nothing follows. ECONNRESET means that the peer hung up between frames. */
    void (*ended)(void *context, const struct error *why);
};

struct channel_ops {
    /* Copies the frame into the backlog. */
    void (*send)(struct channel *channel, const ProtobufCMessage *message, const struct iovec *bulk,
                 int bulk_count);
    size_t (*backlog_bytes)(const struct channel *channel);
    void (*pause_reading)(struct channel *channel, bool paused);
    /* Hangs up, drops the backlog, and frees the channel. */
    void (*close)(struct channel *channel);
};

struct channel {
    const struct channel_ops *ops;
    struct channel_owner owner;
};

/* A client over a channel that is connected. It becomes the channel's owner. */
struct rpc_client *rpc_client_create(struct sched *sched, struct channel *channel);

/* Whatever brings a server its channels. rpc_server_stop closes it first. */
struct rpc_listener {
    void (*close)(struct rpc_listener *listener);
};

struct rpc_server *rpc_server_create(struct sched *sched, const struct rpc_service *service,
                                     struct rpc_listener *listener);
bool rpc_server_is_full(const struct rpc_server *server);
/* The server becomes the channel's owner. */
void rpc_server_accept(struct rpc_server *server, struct channel *channel, const struct endpoint *peer);
