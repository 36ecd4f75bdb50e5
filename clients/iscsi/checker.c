#include "clients/iscsi/checker.h"

#include "clients/iscsi/workload.h"

#include <inttypes.h>
#include <stdio.h>

#define REQUEST_BYTES_MAX MIB
#define SECTOR_WORDS (CHECKER_SECTOR_BYTES / 8)

struct pass_progress {
    struct workload workload;
    struct checker *checker;
    const struct checker_run *run;
    uint32_t block_bytes;
    uint64_t random, position, due;
    const struct lun_io *busy[WORKLOAD_DEPTH_MAX];
    unsigned busy_count;
};

/* Requests take any multiple of `unit` up to `bytes`, at any multiple of `unit`. */
static const struct {
    unsigned percent;
    uint32_t unit, bytes;
} shapes[] = {
    {20, 512, 512},          {15, 512, 12 * KIB}, {35, 4 * KIB, 4 * KIB},
    {20, 4 * KIB, 64 * KIB}, {7, 512, 200 * KIB}, {3, 256 * KIB, REQUEST_BYTES_MAX},
};

void checker_init(struct checker *checker, uint64_t seed, uint64_t offset, uint64_t size_bytes)
{
    *checker = (struct checker){.seed = seed, .offset = offset, .size_bytes = size_bytes};
    checker->sectors = must_alloc(size_bytes / CHECKER_SECTOR_BYTES * sizeof *checker->sectors);
}

void checker_free(struct checker *checker)
{
    free(checker->sectors);
}

/* The first two words say which sector and version it is, so that wrong data explains itself. */
static void make_sector(const struct checker *checker, uint64_t sector, uint64_t version, uint64_t *words)
{
    if (version == 0) {
        memset(words, 0, CHECKER_SECTOR_BYTES);
        return;
    }
    uint64_t state = mix_u64(mix_u64(checker->seed + version) ^ sector);
    words[0] = sector;
    words[1] = version;
    for (unsigned i = 2; i < SECTOR_WORDS; i++)
        words[i] = random_next(&state);
}

static void check_sector(struct checker *checker, uint64_t sector, const uint64_t *words)
{
    const struct sector_versions *versions = &checker->sectors[sector];
    uint64_t expected[SECTOR_WORDS], version = words[1];
    make_sector(checker, sector, version, expected);
    bool intact = memcmp(words, expected, sizeof expected) == 0;
    if (intact && version >= versions->acknowledged && version <= versions->sent)
        return;
    if (checker->wrong_sectors++ == 0)
        snprintf(checker->first_wrong, sizeof checker->first_wrong,
                 "byte %" PRIu64 " (sector %" PRIu64 ") should hold version %" PRIu32 " to %" PRIu32
                 ", but holds %s version %" PRIu64 " of sector %" PRIu64,
                 checker->offset + sector * CHECKER_SECTOR_BYTES, sector, versions->acknowledged,
                 versions->sent, intact ? "an intact" : "damaged or misplaced bytes that claim", version,
                 version ? words[0] : sector);
}

static void choose_mixed(struct pass_progress *pass, struct lun_io *request)
{
    unsigned roll = random_next(&pass->random) % 100, shape = 0;
    while (roll >= shapes[shape].percent)
        roll -= shapes[shape++].percent;
    uint64_t unit = max_u64(shapes[shape].unit, pass->block_bytes), size = pass->checker->size_bytes;
    uint64_t start = random_next(&pass->random) % divide_up(size, unit) * unit;
    uint64_t length = (1 + random_next(&pass->random) % divide_up(shapes[shape].bytes, unit)) * unit;
    request->write = random_next(&pass->random) % 100 < pass->run->write_percent;
    request->offset = pass->checker->offset + start;
    request->length = min_u64(length, size - start);
}

/* SCSI leaves the order of overlapping commands open, so there would be no one right answer. */
static bool overlaps_busy(const struct pass_progress *pass, const struct lun_io *request)
{
    for (unsigned i = 0; i < pass->busy_count; i++)
        if (request->offset < pass->busy[i]->offset + pass->busy[i]->length &&
            pass->busy[i]->offset < request->offset + request->length)
            return true;
    return false;
}

static enum workload_step choose(struct pass_progress *pass, struct lun_io *request)
{
    if (pass->run->pass == CHECKER_MIXED) {
        choose_mixed(pass, request);
        return overlaps_busy(pass, request) ? WORKLOAD_LATER : WORKLOAD_SUBMIT;
    }
    request->write = pass->run->pass == CHECKER_FILL;
    request->offset = pass->checker->offset + pass->position;
    request->length = min_u64(REQUEST_BYTES_MAX, pass->checker->size_bytes - pass->position);
    pass->position += request->length;
    return request->length ? WORKLOAD_SUBMIT : WORKLOAD_END;
}

static enum workload_step next_request(struct workload *workload, struct lun_io *request)
{
    struct pass_progress *pass = CONTAINER_OF(workload, struct pass_progress, workload);
    struct checker *checker = pass->checker;
    if (pass->run->proceed && !pass->run->proceed(pass->run->context))
        return WORKLOAD_END;
    uint64_t now = clock_now();
    enum workload_step step = now < pass->due ? WORKLOAD_LATER : choose(pass, request);
    if (step != WORKLOAD_SUBMIT)
        return step;
    if (pass->run->requests_per_second)
        pass->due = max_u64(pass->due, now - 10 * MILLISECOND) + SECOND / pass->run->requests_per_second;
    uint64_t first = (request->offset - checker->offset) / CHECKER_SECTOR_BYTES;
    for (uint64_t i = 0; request->write && i < request->length / CHECKER_SECTOR_BYTES; i++)
        make_sector(checker, first + i, ++checker->sectors[first + i].sent,
                    (uint64_t *)request->buffer + i * SECTOR_WORDS);
    pass->busy[pass->busy_count++] = request;
    return WORKLOAD_SUBMIT;
}

static void request_done(struct workload *workload, const struct lun_io *request)
{
    struct pass_progress *pass = CONTAINER_OF(workload, struct pass_progress, workload);
    struct checker *checker = pass->checker;
    unsigned slot = 0;
    while (pass->busy[slot] != request)
        slot++;
    pass->busy[slot] = pass->busy[--pass->busy_count];
    pass->run->finished(pass->run->context, request);
    uint64_t first = (request->offset - checker->offset) / CHECKER_SECTOR_BYTES;
    for (uint64_t i = 0; !request->failure[0] && i < request->length / CHECKER_SECTOR_BYTES; i++) {
        if (request->write)
            checker->sectors[first + i].acknowledged = checker->sectors[first + i].sent;
        else
            check_sector(checker, first + i, (const uint64_t *)request->buffer + i * SECTOR_WORDS);
    }
}

int checker_run(struct checker *checker, struct lun_client *lun, const struct checker_run *run,
                struct error *err)
{
    struct pass_progress pass = {
        .workload = {next_request, request_done, REQUEST_BYTES_MAX, run->depth, false},
        .checker = checker,
        .run = run,
        .block_bytes = lun_info(lun)->block_bytes,
        .random = checker->seed,
    };
    /* A later pass over the same sectors takes another course, and the seed still decides it. */
    for (uint64_t i = 0; i < checker->size_bytes / CHECKER_SECTOR_BYTES; i++)
        pass.random += checker->sectors[i].sent;
    return workload_run(lun, &pass.workload, err);
}
