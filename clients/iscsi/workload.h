/* Keeps a LUN's queue full with the requests that a workload makes up. */
#pragma once

#include "clients/iscsi/lun.h"

#define WORKLOAD_DEPTH_MAX 256

enum workload_step {
    WORKLOAD_SUBMIT,
    WORKLOAD_LATER, /* ask again in a moment */
    WORKLOAD_END,
};

struct workload {
    /* Sets write, offset and length. The buffer holds request_bytes_max. */
    enum workload_step (*next)(struct workload *workload, struct lun_io *request);
    void (*done)(struct workload *workload, const struct lun_io *request);
    uint32_t request_bytes_max;
    unsigned depth;
    bool writes_noise; /* writes carry incompressible bytes, and not the buffer's */
};

/* Returns once the workload has ended and its requests are done. */
int workload_run(struct lun_client *lun, struct workload *workload, struct error *err);

/* A seeded stream of random numbers. */
static inline uint64_t random_next(uint64_t *state)
{
    return mix_u64(*state += UINT64_C(0x9e3779b97f4a7c15));
}
