/* A block request as a call between gateways. docs/rpc.md has the layout of the details. */
#pragma once

#include "proto/rpc.h"
#include "server/block/request.h"

/* Waits. Makes the call at the pool's owner, as rpc_call does. `bulk` may be NULL. */
typedef int owner_call(void *context, Wire__Request *message, const struct iovec *bulk,
                       struct rpc_reply *reply);
/* Waits. Carries the request out here. Returns 0 if its outcome stands, or else the error for the sender. */
typedef int owner_work(void *context, struct block_request *request, struct error *err);

/* Waits. Returns 0 with the outcome filled in, the call's error, or EPROTO if the reply makes no sense. */
int block_send(struct block_request *request, owner_call *call, void *context);
/* Waits. Answers what block_send has sent, as an rpc_service does. */
int block_serve(struct rpc_exchange *exchange, owner_work *work, void *context);

/* `wire` borrows from `client`. */
void client_to_wire(const struct block_client *client, Wire__Nexus *wire);
/* `wire` may be NULL, which is malformed. */
bool client_from_wire(const Wire__Nexus *wire, struct block_client *client);
