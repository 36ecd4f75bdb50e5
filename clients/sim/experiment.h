/* One run of the real engine on seeking disks, in virtual time. The same experiment gives the same result. */
#pragma once

#include "clients/sim/disk.h"
#include "clients/sim/load.h"
#include "reo/pool.h"

#define EXPERIMENT_SETTINGS_MAX 24

struct experiment {
    const struct code *code;
    uint64_t disk_bytes, strip_bytes, cache_bytes, seed;
    unsigned lost, spares;
    bool rebuild; /* measure from a member's loss until it is rebuilt, and not a number of requests */
    bool sync_always;
    uint64_t requests;
    unsigned depth; /* at most this many requests are in progress; later ones start late */
    struct load_spec load;
    struct setting settings[EXPERIMENT_SETTINGS_MAX]; /* of the pool; a later one wins */
    size_t setting_count;
};

struct outcome {
    uint64_t requests, user_bytes, response_time; /* summed over the requests */
    uint64_t duration;
    struct disk_totals disks;
    uint64_t xor_bytes;
};

int experiment_run(const struct experiment *experiment, struct outcome *outcome, struct error *err);

double mean_response_ms(const struct outcome *outcome);
/* What crosses the memory bus: to and from the clients, the disks and the XORs. */
double memory_bytes(const struct outcome *outcome);
