#include "clients/iscsi/workload.h"

#define LATER_DELAY (MILLISECOND / 5)

struct workload_slot {
    struct lun_io request;
    struct workload_run *run;
};

struct workload_run {
    struct workload *workload;
    struct workload_slot *idle[WORKLOAD_DEPTH_MAX];
    unsigned idle_count;
};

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
            struct lun_io *request = &run->idle[run->idle_count - 1]->request;
            step = run->workload->next(run->workload, request);
            if (step != WORKLOAD_SUBMIT)
                break;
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
    size_t pages = divide_up(workload->request_bytes_max, PAGE_BYTES), words = pages * PAGE_BYTES / 8;
    uint64_t *buffers = must_alloc_pages(workload->depth * pages), noise = clock_now();
    for (size_t i = 0; i < workload->depth * words; i++)
        buffers[i] = random_next(&noise);
    for (unsigned i = 0; i < workload->depth; i++) {
        slots[i] =
            (struct workload_slot){{.buffer = (uint8_t *)(buffers + i * words), .done = request_done}, &run};
        run.idle[i] = &slots[i];
    }
    int status = keep_busy(lun, &run, err);
    lun_abandon(lun);
    free(buffers);
    free(slots);
    return status;
}
