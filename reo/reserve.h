/*
 * The engine's interface: what reservations take. Nothing here waits. A volume gets one from
 * volume_create_with, or from its setting `reserve`.
 *
 * A reserved volume can be written in full: the pool keeps free room for every page that it could not
 * overwrite in place. Other volumes' writes, and changes that would need that room, fail with ENOSPC.
 */
#pragma once

#include "reo/volume.h"

#define RESERVED_VOLUMES_MAX 1024

struct pool_reservations {
    uint64_t volumes;
    uint64_t reserved_bytes; /* of the free room, for what those have yet to take */
    uint64_t margin_bytes;   /* kept free beside that, for their metadata and for writes in progress */
    uint64_t
        missing_bytes; /* of reserved_bytes, what the pool may not have, as after losing a member's room */
};

struct pool_reservations pool_reservations(struct pool *pool);

/* All is 0 unless it is reserved. */
struct volume_reservation {
    uint64_t reserved_bytes; /* its part of the pool's */
    bool counting;           /* that may be too high, until its map has been read */
    bool snapshot_skipped;   /* snapshot-keep lacks the room for the one that is due */
};

struct volume_reservation volume_reservation(const struct volume *volume);
