#include "clients/bench/measure.h"

#include "clients/iscsi/program.h"
#include "clients/iscsi/tally.h"
#include "clients/iscsi/workload.h"

#include <inttypes.h>
#include <math.h>

#define ZONE_BYTES (64 * KIB)
#define ZONE_STRIDE 2654435761u /* a prime, so that ranks and zones pair off */
#define REPLAY_BYTES_MAX MIB    /* longer requests of a trace are sent in pieces */

struct bench {
    struct workload workload;
    const struct measurement *what;
    uint64_t size_bytes, block_bytes, random;
    uint64_t position; /* in the range, or in the trace's present request */
    size_t replayed;
    uint64_t began, counts_from, ends;
    struct tally total, this_second;
    json_t *timeline;
};

bool measurement_writes(const struct measurement *measurement)
{
    for (size_t i = 0; i < measurement->trace.count; i++)
        if (measurement->trace.requests[i].write)
            return true;
    return measurement->pattern && measurement->pattern->write_percent;
}

/* The popular zones lie all over the range, and are the same in every run. */
static uint64_t popular_position(struct bench *bench, uint64_t length)
{
    uint64_t zone_bytes = max_u64(ZONE_BYTES, length), zones = bench->size_bytes / zone_bytes;
    double drawn = (double)(random_next(&bench->random) >> 11) / (double)BIT(53),
           power = 1 - bench->what->zipf;
    double end = (double)zones + 1;
    double rank = fabs(power) < 1e-6 ? pow(end, drawn) : pow((pow(end, power) - 1) * drawn + 1, 1 / power);
    uint64_t zone = (uint64_t)((unsigned __int128)((uint64_t)rank - 1) * ZONE_STRIDE % zones);
    return zone * zone_bytes + random_next(&bench->random) % (zone_bytes / length) * length;
}

static enum workload_step next_of_pattern(struct bench *bench, struct lun_io *request)
{
    const struct pattern *pattern = bench->what->pattern;
    uint64_t length = max_u64(pattern_size(pattern, random_next(&bench->random) % 100), bench->block_bytes);
    if (!pattern->sequential && bench->what->zipf > 0) {
        bench->position = popular_position(bench, length);
    } else if (!pattern->sequential) {
        bench->position = random_next(&bench->random) % (bench->size_bytes / length) * length;
    } else if (bench->position == bench->size_bytes) {
        if (pattern->once)
            return WORKLOAD_END;
        bench->position = 0;
    }
    request->write = random_next(&bench->random) % 100 < pattern->write_percent;
    request->offset = bench->what->offset + bench->position;
    request->length = min_u64(length, bench->size_bytes - bench->position);
    bench->position += request->length;
    return WORKLOAD_SUBMIT;
}

/* Each device of the trace starts at a place of its own, and addresses wrap around the range. */
static enum workload_step next_of_trace(struct bench *bench, struct lun_io *request, uint64_t now)
{
    if (bench->replayed == bench->what->trace.count)
        return WORKLOAD_END;
    const struct trace_request *traced = &bench->what->trace.requests[bench->replayed];
    if (bench->what->timed && now - bench->began < traced->time)
        return WORKLOAD_LATER;
    uint64_t device_start = mix_u64(traced->device) % (bench->size_bytes / MIB) * MIB;
    uint64_t start = (device_start + traced->offset + bench->position) % bench->size_bytes;
    start -= start % bench->block_bytes;
    uint64_t left = divide_up(traced->length - bench->position, bench->block_bytes) * bench->block_bytes;
    request->write = traced->write;
    request->offset = bench->what->offset + start;
    request->length = min_u64(min_u64(left, REPLAY_BYTES_MAX), bench->size_bytes - start);
    bench->position += request->length;
    if (bench->position >= traced->length) {
        bench->position = 0;
        bench->replayed++;
    }
    return WORKLOAD_SUBMIT;
}

static enum workload_step next_request(struct workload *workload, struct lun_io *request)
{
    struct bench *bench = CONTAINER_OF(workload, struct bench, workload);
    uint64_t now = clock_now();
    if (!bench->began) { /* only now, so that making the buffers is not counted */
        bench->began = now;
        bench->counts_from = now + bench->what->warmup_seconds * SECOND;
        bench->ends = bench->what->seconds ? bench->counts_from + bench->what->seconds * SECOND : UINT64_MAX;
    }
    if (now >= bench->ends || interrupted() || bench->total.errors)
        return WORKLOAD_END;
    return bench->what->pattern ? next_of_pattern(bench, request) : next_of_trace(bench, request, now);
}

static void end_second(struct bench *bench)
{
    json_array_append_new(bench->timeline, tally_json(&bench->this_second));
    memset(&bench->this_second, 0, sizeof bench->this_second);
}

static void request_done(struct workload *workload, const struct lun_io *request)
{
    struct bench *bench = CONTAINER_OF(workload, struct bench, workload);
    if (request->started < bench->counts_from && !request->failure[0])
        return;
    tally_add(&bench->total, request);
    if (!bench->timeline)
        return;
    while (bench->total.last >= bench->counts_from + (json_array_size(bench->timeline) + 1) * SECOND)
        end_second(bench);
    tally_add(&bench->this_second, request);
}

static int check_range(const struct lun_info *info, uint64_t offset, uint64_t *size, struct error *err)
{
    if (offset > info->size_bytes || *size > info->size_bytes - offset)
        return error_set(err, EINVAL, "the range passes the end of the LUN, which has %" PRIu64 " bytes",
                         info->size_bytes);
    *size = *size ?: info->size_bytes - offset;
    if (*size < MIB || *size % info->block_bytes || offset % info->block_bytes)
        return error_set(err, EINVAL, "the range must be 1 MiB or more, in whole blocks of %" PRIu32 " bytes",
                         info->block_bytes);
    return 0;
}

int measure(struct lun_client *lun, const struct measurement *what, json_t **report, struct error *err)
{
    struct bench bench = {
        .workload = {next_request, request_done, REPLAY_BYTES_MAX, what->depth, true},
        .what = what,
        .size_bytes = what->size_bytes,
        .block_bytes = lun_info(lun)->block_bytes,
        .random = mix_u64(what->seed),
    };
    int status = check_range(lun_info(lun), what->offset, &bench.size_bytes, err);
    if (status)
        return status;
    if (what->pattern)
        bench.workload.request_bytes_max = max_u64(pattern_size(what->pattern, 99), bench.block_bytes);
    bench.timeline = what->timeline ? json_array() : NULL;
    status = workload_run(lun, &bench.workload, err);
    *report = tally_json(&bench.total);
    if (bench.timeline)
        json_object_set_new(*report, "timeline", bench.timeline);
    if (!status && bench.total.errors)
        return error_set(err, EIO, "%s", bench.total.first_error);
    if (!status && !bench.total.bytes)
        return error_set(err, EINVAL, "nothing was measured: the load ended during the warm-up");
    return status;
}
