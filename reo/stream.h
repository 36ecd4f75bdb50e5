/*
 * The engine's interface: streams, which carry a snapshot to another pool. Conventions are in pool.h, and the
 * format in docs/streams.md.
 *
 * A stream is a start piece, and then data pieces whose ranges cover the volume in order. Any piece can be
 * made without those before it.
 */
#pragma once

#include "reo/stream_frame.h"
#include "reo/volume.h"

#define RECEIPTS_AT_ONCE_MAX 64

struct stream_start {
    uint8_t identity[UUID_BYTES], base_identity[UUID_BYTES]; /* the second is zero in a whole stream */
    uint64_t size_bytes, mapped_bytes, created;
    uint32_t block_bytes;
    char volume[NAME_BYTES], name[NAME_BYTES], base_name[NAME_BYTES];
};

/* What ties the data pieces to their start. */
uint64_t stream_id(const struct stream_start *start);

/* Sending. Both are held snapshots of one pool, and `base` is NULL for a whole stream.
 * snapshot-keep spares both for ten minutes after each call. */
struct stream_piece {
    void *memory; /* for free() */
    uint8_t *bytes;
    size_t length;
};

struct stream_start stream_describe(struct volume *snapshot, struct volume *base);
struct stream_piece stream_start_piece(const struct stream_start *start);
/*
 * Waits. Gives the ends of up to *count data pieces from `offset` on, and at least one. The last of a stream
 * ends at the snapshot's size.
 */
int stream_plan(struct volume *snapshot, struct volume *base, uint64_t offset, uint64_t *ends, size_t *count,
                struct error *err);
/* Waits. The piece ends sooner if not all of the range fits. */
int stream_data_piece(struct volume *snapshot, struct volume *base, uint64_t offset, uint64_t end,
                      struct stream_piece *piece, struct error *err);

/*
 * Receiving; all but the first two wait. A receipt builds the snapshot aside, and nothing shows until it is
 * finished. It outlasts a close or a crash, and an error that is not the stream's fault (EAGAIN, ETIMEDOUT,
 * EDQUOT). It is dropped when a piece or the finish is refused, by another stream for its volume, by a day
 * without a piece, and by a forced opening.
 */
struct receipt_status {
    uint64_t id;
    uint64_t draft_id; /* stays when it goes on; a new volume gets it as its id */
    char volume[NAME_BYTES], snapshot[NAME_BYTES];
    uint64_t volume_id;          /* 0 if it makes a new volume */
    uint64_t size_bytes, offset; /* it is whole once they are equal */
    char saved[NAME_BYTES]; /* once it is finished: the snapshot that keeps what a writable volume held */
    uint8_t identity[UUID_BYTES], base_identity[UUID_BYTES]; /* as in the stream's start */
    uint64_t idle_seconds, seconds_left;                     /* since its last piece; until it is dropped */
};

int receipt_find(struct pool *pool, uint64_t id, struct receipt_status *status, struct error *err);
/* The receipt with the next higher id, if there is one. Start with 0. */
bool receipt_after(struct pool *pool, uint64_t id, struct receipt_status *status);
/*
 * If the volume has a receipt of the same stream, that goes on, and status->offset is how much of it is
 * durable. The first piece may then begin there or anywhere before. Its day starts anew, and unless it is
 * whole it gets a new id. After an error, and after the pool was reopened, a sender begins again.
 */
int receipt_begin(struct pool *pool, const char *volume_name, const uint8_t *piece, size_t length,
                  struct receipt_status *status, struct error *err);
int receipt_add(struct pool *pool, uint64_t id, const uint8_t *piece, size_t length, struct error *err);
/* The volume gets the snapshot and its content, and is a replica from then on. */
int receipt_finish(struct pool *pool, uint64_t id, struct receipt_status *status, struct error *err);
/*
 * All in one transaction, or none. Only the one that is refused is dropped, and none for a reservation that
 * lacks room (ENOSPC). A snapshot that would have lost data is refused with EIO.
 */
int receipts_finish(struct pool *pool, const uint64_t *ids, size_t count, struct receipt_status *statuses,
                    struct error *err);
int receipt_drop(struct pool *pool, uint64_t id, struct error *err);
