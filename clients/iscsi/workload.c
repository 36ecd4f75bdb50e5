#include "clients/iscsi/workload.h"

#define LATER_DELAY (MILLISECOND / 5)

struct workload_slot {
    struct lun_io request;
    struct workload_run *run;
    uint8_t *buffer;
};

struct workload_run {
    struct workload *workload;
    struct workload_slot *idle[WORKLOAD_DEPTH_MAX];
    unsigned idle_count;
    uint8_t *noise; /* nothing is read into it */
    size_t noise_bytes, noise_offset;
};

static uint8_t *make_noise(size_t pages)
{
    uint64_t *words = must_alloc_pages(pages), state = clock_now();
    for (size_t i = 0; i < pages * PAGE_BYTES / 8; i++)
        words[i] = random_next(&state);
    return (uint8_t *)words;
}

static uint8_t *next_noise(struct workload_run *run, size_t length)
{
    size_t offset = run->noise_offset + length > run->noise_bytes ? 0 : run->noise_offset;
    run->noise_offset = offset + length;
    return run->noise + offset;
}

static void request_done(struct lun_io *request)
{
    struct workload_slot *slot = CONTAINER_OF(request, struct workload_slot, request);
    slot->run->workload->done(slot->run->workload, request);
    slot->run->idle[slot->run->idle_count++] = slot;
}

static int keep_busy(struct lun_client *lun, struct workload_run *run, struct error *err)
{
    enum workload_step step = WORKLOAD_SUBMIT;
    for (;;) {
        while (step != WORKLOAD_END && run->idle_count) {
            struct workload_slot *slot = run->idle[run->idle_count - 1];
            struct lun_io *request = &slot->request;
            request->buffer = slot->buffer;
            step = run->workload->next(run->workload, request);
            if (step != WORKLOAD_SUBMIT)
                break;
            if (request->write && run->noise)
                request->buffer = next_noise(run, request->length);
            run->idle_count--;
            lun_submit(lun, request);
        }
        if (step == WORKLOAD_END && run->idle_count == run->workload->depth)
            return 0;
        int status = lun_poll(lun, step == WORKLOAD_LATER ? LATER_DELAY : SECOND, err);
        if (status)
            return status;
    }
}

int workload_run(struct lun_client *lun, struct workload *workload, struct error *err)
{
    REQUIRE(workload->depth > 0 && workload->depth <= WORKLOAD_DEPTH_MAX);
    struct workload_run run = {.workload = workload, .idle_count = workload->depth};
    struct workload_slot *slots = must_alloc(workload->depth * sizeof *slots);
    size_t pages = divide_up(workload->request_bytes_max, PAGE_BYTES);
    uint8_t *buffers = make_noise(workload->depth * pages); /* so that their first use is not measured */
    run.noise = workload->writes_noise ? make_noise(workload->depth * pages) : NULL;
    run.noise_bytes = workload->depth * pages * PAGE_BYTES;
    for (unsigned i = 0; i < workload->depth; i++) {
        slots[i] = (struct workload_slot){{.done = request_done}, &run, buffers + i * pages * PAGE_BYTES};
        run.idle[i] = &slots[i];
    }
    int status = keep_busy(lun, &run, err);
    lun_abandon(lun);
    free(run.noise);
    free(buffers);
    free(slots);
    return status;
}
