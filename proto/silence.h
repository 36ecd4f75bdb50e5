/*
 * When to give up on a peer that shows no sign of life.
 *
 * Silence is counted in ticks, so that time for which we were stopped is not held against the peer. With
 * counts_own_pauses it is counted by the clock, from the earliest moment at which the last sign can have
 * come.
 */
#pragma once

#include "proto/rpc.h"

#define SILENCE_TICK (100 * MILLISECOND)

struct silence_watch {
    uint64_t patience, silence, last_tick;
    bool counts_own_pauses;
};

static inline struct silence_watch silence_watch(const struct rpc_options *options, uint64_t now)
{
    return (struct silence_watch){
        .patience = options->patience, .last_tick = now, .counts_own_pauses = options->counts_own_pauses};
}

/* `heard`: since the last tick. False once the patience is used up. */
static inline bool silence_tick(struct silence_watch *watch, uint64_t now, bool heard)
{
    uint64_t elapsed = now - watch->last_tick;
    watch->last_tick = now;
    if (watch->counts_own_pauses)
        watch->silence = heard ? elapsed : watch->silence + elapsed;
    else
        watch->silence = heard ? 0 : watch->silence + SILENCE_TICK;
    return watch->silence <= watch->patience;
}
