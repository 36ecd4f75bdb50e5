/* Requests for a volume of any size: a trace folded onto it, or a synthetic skewed load. */
#pragma once

#include "clients/trace/trace.h"

struct load_spec {
    const struct trace *trace; /* NULL: synthetic */
    double rate;               /* requests a second; 0 keeps a trace's own times */
    /* Synthetic only: */
    unsigned read_percent, sequential_percent;
    uint32_t mean_bytes;
    double skew; /* the exponent of Zipf's law over zones; 0 is uniform */
};

struct load;

/* Borrows the spec. */
struct load *load_create(const struct load_spec *spec, uint64_t volume_bytes, uint64_t seed);
void load_destroy(struct load *load);
/* Whole sectors inside the volume, timed from the load's start. A trace starts again when it ends. */
struct trace_request load_next(struct load *load);
