/* Synthetic loads. The first five are those of the DARC thesis, section 4.2.1. */
#pragma once

#include "reo/base/base.h"

struct pattern {
    const char *name, *summary;
    bool sequential;
    bool once; /* it ends after one pass over the range */
    unsigned write_percent, depth;
    struct {
        unsigned percent;
        uint32_t bytes;
    } sizes[8]; /* ascending, and adding up to 100% */
};

extern const struct pattern patterns[]; /* the last has no name */

const struct pattern *pattern_find(const char *name);
/* The size for a roll from 0 to 99; 99 gives the largest. */
uint32_t pattern_size(const struct pattern *pattern, unsigned roll);
