/* Streams that are recorded in memory, and played into a pool. */
#pragma once

#include "reo/base/array.h"
#include "reo/stream.h"
#include "tests/unit/engine/rig.h"

struct tape {
    ARRAY(struct stream_piece) pieces;
    uint64_t bytes;
};

struct tape record(struct rig *rig, const char *name, const char *base_name);
void erase(struct tape tape);
/* The first `count` pieces, with the start. */
int play_part(struct rig *rig, struct tape tape, size_t count, const char *name,
              struct receipt_status *receipt);
int play(struct rig *rig, struct tape tape, const char *name);
/* Records and plays. */
int pass(struct rig *rig, const char *snapshot, const char *base, const char *name);
/* A new pool with v@a and v@b, of which the volume "replica" has the first. */
struct lun *prepare_replica(struct rig *rig);
/* The replica has not got the second, and nothing is left of the attempt. */
void check_unchanged(struct rig *rig, uint64_t used_bytes);
