/* Counts and latencies of finished requests. */
#pragma once

#include "clients/iscsi/lun.h"

#include <jansson.h>

#define TALLY_STEPS 32u /* buckets for each doubling, so percentiles are within about 3% */

struct tally {
    uint64_t reads, writes, errors, bytes;
    uint64_t first, last; /* when the first request started and the last one ended */
    uint64_t longest;
    uint64_t buckets[64 * TALLY_STEPS];
    char first_error[160];
};

void tally_add(struct tally *tally, const struct lun_io *request);
/* reads, writes, errors, bytes, seconds, iops, mb_per_second (decimal), p50_ms, p99_ms and longest_ms. */
json_t *tally_json(const struct tally *tally);

/* A number in such an object, or 0. */
double report_figure(const json_t *report, const char *key);
/* On one line of standard output. */
void report_print_json(const json_t *report);
