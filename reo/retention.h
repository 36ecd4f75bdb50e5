/*
 * The engine's interface: policies that say which of a series of snapshots to keep. Nothing here waits.
 *
 * A policy such as 60s:10,1h:24 has tiers. Each tier cuts time into periods, and keeps the first snapshot of
 * each of its last so many periods that have one.
 */
#pragma once

#include "reo/base/base.h"

#define RETENTION_TIERS_MAX 8

struct retention_tier {
    uint64_t seconds, count;
};

struct retention_policy {
    struct retention_tier tiers[RETENTION_TIERS_MAX];
    size_t count; /* 0 for an empty text */
};

/* The error does not say which setting the text is of. */
int retention_parse(const char *text, struct retention_policy *policy, struct error *err);
/*
 * Sets kept[i] for each of the Unix times, which are in the order in which the snapshots were taken. The
 * newest is not always kept, and without tiers none is.
 */
void retention_choose(const struct retention_policy *policy, const uint64_t *times, size_t count, bool *kept);
