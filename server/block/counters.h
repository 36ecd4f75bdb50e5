/* What a unit has done since it was opened. */
#pragma once

#include "reo/base/load.h"

struct unit_counters {
    struct load_counters load;
    uint64_t errors; /* requests that the engine failed */
};
