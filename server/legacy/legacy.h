/*
 * Gateways of release 209dc8f, which forward SCSI commands in place of block requests. This folder is all
 * that talks to them, and it can go when that release no longer has to work beside ours.
 */
#pragma once

#include "server/block/wire.h"

/*
 * Waits. As block_send, to such an owner. It is sent the whole command that the request is part of, and the
 * request ends as BLOCK_ANSWERED_NATIVELY. EREMOTE, with nothing sent, for a request of another protocol.
 */
int legacy_send(struct block_request *request, owner_call *call, void *context);

/* Whether such a gateway has sent this in place of a block request. */
bool legacy_recognises(const Wire__Request *request);
/* Waits. As block_serve, for one of those. */
int legacy_serve(struct rpc_exchange *exchange, owner_work *work, void *context);
