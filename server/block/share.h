/* The one rule for whatever the commands of several pools share. */
#pragma once

#include "reo/base/base.h"

/*
 * Whether a holder that has `held` may take `wanted` more, when `used` of `total` is taken in all. It must
 * leave at least as much free as it then has. So one that is stalled ends up with half, a second with half of
 * the rest, and there is room left for those that are well.
 */
static inline bool share_allows(uint64_t total, uint64_t used, uint64_t held, uint64_t wanted)
{
    return !wanted || used + held + 2 * wanted <= total;
}
