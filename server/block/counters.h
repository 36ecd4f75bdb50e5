/* What a unit has done since it was opened. */
#pragma once

#include <stdint.h>

struct unit_counters {
    uint64_t reads, writes, read_bytes, written_bytes;
    uint64_t read_time, write_time; /* summed over those */
    uint64_t errors;                /* requests that the engine failed */
};
