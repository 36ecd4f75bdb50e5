/* One timed run of a pattern or a trace. */
#pragma once

#include "clients/bench/patterns.h"
#include "clients/iscsi/lun.h"
#include "clients/trace/trace.h"

#include <jansson.h>

struct measurement {
    const struct pattern *pattern; /* NULL to replay the trace */
    struct trace trace;
    bool timed; /* the trace's requests wait for their arrival times */
    bool timeline;
    double zipf; /* the exponent of the popularity of a random pattern's zones; 0 if all are alike */
    uint64_t offset, size_bytes;                   /* 0: to the end of the LUN */
    uint64_t depth, seconds, warmup_seconds, seed; /* seconds 0: until the trace or the single pass ends */
};

bool measurement_writes(const struct measurement *measurement);
/* The report has the fields of tally_json, and with `timeline` also an array of them, one for each second. */
int measure(struct lun_client *lun, const struct measurement *measurement, json_t **report,
            struct error *err);
