/* The newest fence that has written to a disk, kept on that disk in a range that the engine leaves alone. */
#pragma once

#include "backend/backend.h"

#define FENCE_AREA_START (64 * KIB)
#define FENCE_AREA_END (128 * KIB)

struct fence_record {
    uint64_t sequence; /* rises with each store; 0 if the disk has no record */
    struct fence fence;
};

/* Waits. ENOTSUP for a record from a later version. */
int fence_record_load(struct sched *sched, struct member *disk, struct fence_record *record,
                      struct error *err);
/* Waits until `fence` is durable, and only then updates `record`. */
int fence_record_store(struct sched *sched, struct member *disk, struct fence_record *record,
                       const struct fence *fence, struct error *err);
