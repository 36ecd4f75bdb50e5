/* How long the moving parts take in the 7200 rpm disk of the REO paper's table 2. */
#pragma once

#include "reo/base/base.h"

#include <math.h>

#define TURN_TIME (60 * SECOND / 7200)
#define TRACK_SEEK_TIME 1086e3
#define FULL_SEEK_TIME 12742e3
/* A request that has waited this long goes next, so that a sequential stream starves nobody. */
#define PATIENCE (500 * MILLISECOND)

/* `stroke` runs from 0, for the next track, to 1, for the whole disk. */
static inline uint64_t seek_time(double stroke)
{
    return (uint64_t)(TRACK_SEEK_TIME + (FULL_SEEK_TIME - TRACK_SEEK_TIME) * sqrt(stroke));
}
