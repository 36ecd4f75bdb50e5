/*
 * Frames over one TLS connection. Each end sends heartbeats while it has nothing to say, and any byte that
 * arrives is a sign of life, so a slow network is told apart from a dead peer.
 */
#pragma once

#include "proto/channel.h"

/* Takes `fd`, which may still be connecting. Give the channel an owner before the loop's next turn. */
struct channel *tls_channel_create(const struct rpc_options *options, int fd, bool server);
/* For a client, likewise before that turn; see tls_choose_key. */
void tls_channel_offer_key(struct channel *channel, size_t index);
bool tls_channel_is_secured(const struct channel *channel);
