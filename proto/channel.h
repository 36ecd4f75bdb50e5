/*
 * Frames over one TLS connection. Each end sends heartbeats while it has nothing to say, and any byte that
 * arrives is a sign of life, so a slow network is told apart from a dead peer.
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
    /* The handshake is over, or some of the backlog was sent. */
    void (*progressed)(void *context);
    /* Nothing follows. ECONNRESET means that the peer hung up between frames. */
    void (*ended)(void *context, const struct error *why);
};

/* Takes `fd`, which may still be connecting. */
struct channel *channel_create(const struct rpc_options *options, int fd, bool server,
                               struct channel_owner owner);
void channel_free(struct channel *channel);
bool channel_is_secured(const struct channel *channel);
/* Copies the frame into the backlog, which is sent at the end of the loop's turn. */
void channel_send(struct channel *channel, const ProtobufCMessage *message, const struct iovec *bulk,
                  int bulk_count);
size_t channel_backlog_bytes(const struct channel *channel);
void channel_pause_reading(struct channel *channel, bool paused);
