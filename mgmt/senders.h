/*
 * Who may send streams into a volume. Private to mgmt/.
 *
 * A record in the pool, under the volume's id, names one token. It is made when that token begins a new
 * volume, or when an admin accepts it for one that exists, and it goes before the volume is promoted. So a
 * receive token never changes what anyone has written, unless an admin has said so for that very volume.
 */
#pragma once

#include "mgmt/call.h"

struct sender {
    char token[NAME_BYTES]; /* empty if there is none */
    uint64_t first_id;      /* snapshots with lower ids were there before it, and are not its to prune */
};

/* All wait. */
int sender_read(struct pool *pool, uint64_t volume_id, struct sender *sender, struct error *err);
/* NULL removes it. */
int sender_write(struct pool *pool, uint64_t volume_id, const struct sender *sender, struct error *err);

/* Whether the caller may replicate into this volume. An admin may into any replica. */
int call_check_sender(struct api_call *call, uint64_t volume_id);
/* Whether it may begin a stream for that name, or go on with a receipt. An admin always may. */
int call_check_begin(struct api_call *call, const char *name);
int call_check_receipt(struct api_call *call, const struct receipt_status *receipt);
/*
 * Whether a replication whose volume has snapshots of these identities may make a replica of that name. Two
 * that did so at once would drop each other's streams for ever.
 */
int call_check_first_copy(struct api_call *call, const char *name, const json_t *identities);
/* After a receipt has begun: if it makes a new volume, that is the caller's. */
int call_claim_receipt(struct api_call *call, const struct receipt_status *receipt);
/* Before a volume is promoted. Its streams are dropped too. */
int call_dismiss_sender(struct api_call *call, uint64_t volume_id);
