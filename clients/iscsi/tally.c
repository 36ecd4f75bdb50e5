#include "clients/iscsi/tally.h"

#include <inttypes.h>
#include <stdio.h>

/* Bucket (shift, top) holds the values whose highest bits, after `shift` are dropped, are `top`. */
static unsigned bucket_of(uint64_t value)
{
    unsigned shift = 0;
    while (value >> shift >= 2 * TALLY_STEPS)
        shift++;
    return shift * TALLY_STEPS + (unsigned)(value >> shift);
}

static uint64_t bucket_ceiling(unsigned bucket)
{
    unsigned shift = bucket < 2 * TALLY_STEPS ? 0 : bucket / TALLY_STEPS - 1;
    return ((uint64_t)(bucket - shift * TALLY_STEPS + 1) << shift) - 1;
}

void tally_add(struct tally *tally, const struct lun_io *request)
{
    tally->last = clock_now();
    tally->first = tally->first ? min_u64(tally->first, request->started) : request->started;
    uint64_t latency = tally->last - request->started;
    tally->longest = max_u64(tally->longest, latency);
    if (request->failure[0]) {
        if (tally->errors++ == 0)
            snprintf(tally->first_error, sizeof tally->first_error,
                     "%s of %" PRIu32 " bytes at %" PRIu64 ": %s", request->write ? "write" : "read",
                     request->length, request->offset, request->failure);
        return;
    }
    tally->buckets[bucket_of(latency)]++;
    tally->writes += request->write;
    tally->reads += !request->write;
    tally->bytes += request->length;
}

/* In nanoseconds; never below the true figure. */
static uint64_t tally_percentile(const struct tally *tally, unsigned percent)
{
    uint64_t wanted = divide_up((tally->reads + tally->writes) * percent, 100), seen = 0;
    unsigned bucket = 0;
    while ((seen += tally->buckets[bucket]) < wanted)
        bucket++;
    return min_u64(bucket_ceiling(bucket), tally->longest);
}

static json_t *milliseconds(uint64_t duration)
{
    return json_real((double)duration / MILLISECOND);
}

json_t *tally_json(const struct tally *tally)
{
    double seconds = (double)max_u64(tally->last - tally->first, 1) / SECOND;
    json_t *json = json_pack("{sI sI sI sI sf sf sf}", "reads", (json_int_t)tally->reads, "writes",
                             (json_int_t)tally->writes, "errors", (json_int_t)tally->errors, "bytes",
                             (json_int_t)tally->bytes, "seconds", seconds, "iops",
                             (double)(tally->reads + tally->writes) / seconds, "mb_per_second",
                             (double)tally->bytes / 1e6 / seconds);
    json_object_set_new(json, "p50_ms", milliseconds(tally_percentile(tally, 50)));
    json_object_set_new(json, "p99_ms", milliseconds(tally_percentile(tally, 99)));
    json_object_set_new(json, "longest_ms", milliseconds(tally->longest));
    if (tally->errors)
        json_object_set_new(json, "first_error", json_string(tally->first_error));
    return json;
}

double report_figure(const json_t *report, const char *key)
{
    return json_number_value(json_object_get(report, key));
}

void report_print_json(const json_t *report)
{
    json_dumpf(report, stdout, JSON_REAL_PRECISION(7));
    putchar('\n');
}
