/* The RAID engine: (code, faults, cache, request, objective) -> plan, for one unrotated codeword. No I/O. */
#pragma once

#include "reo/code/code.h"
#include "reo/code/xor.h"

enum optimizer {
    OPTIMIZER_AUTO,
    OPTIMIZER_GRADIENT,
    OPTIMIZER_BASELINE,
    OPTIMIZER_EXHAUSTIVE,
};

enum objective {
    OBJECTIVE_IO,
    OBJECTIVE_XOR,
};

/* "Old" is a page's value in the codeword as it stands on the members. Zero the struct first. */
struct plan_request {
    struct page_set faulty; /* the old value cannot be read */
    struct page_set blank;  /* the old value is zero; wins over faulty */
    struct page_set cached; /* the old value is at hand; wins over faulty */
    struct page_set want;   /* read: the old values to deliver, data or parity */
    struct page_set dirty;  /* write: data pages that have a new value */
    struct page_set renew;  /* write: parity pages to produce even if no dirty page affects them */
    struct page_set skip;   /* write: parity pages not to produce, because they cannot be written */
    enum optimizer optimizer;
    enum objective objective;
};

struct plan {
    struct page_set read;     /* old values to fetch: never faulty, blank or cached ones */
    struct page_set rebuilt;  /* wanted faulty or blank pages that plan_run puts into old_pages */
    struct page_set lost;     /* wanted pages that nothing can recover; the rest of the plan holds */
    struct page_set produced; /* parity pages that plan_run computes into new_pages */
    struct page_set outdated; /* skipped parity pages that the write affects */
    struct page_set computed; /* of the produced pages, those that are computed rather than incremented */
    unsigned io_cost;         /* IOC: read and write commands */
    unsigned xor_cost;        /* pages into and out of XORs */
    unsigned cached_xor_cost; /* the same when the processor's cache keeps each page (REO section 9.1) */
    unsigned element_xors;    /* what plan_run does */
};

/* Makes plans and keeps a bounded number of them by their inputs. */
struct planner;

struct planner *planner_create(const struct code *code);
/* With another of xor_kernel()'s kernels than the fastest. */
struct planner *planner_create_with(const struct code *code, const struct xor_kernel *kernel);
void planner_destroy(struct planner *planner);

/*
 * Returns NULL only if a parity page can be neither incremented nor computed. The plan stays valid until
 * plan_release, whatever is planned meanwhile.
 */
const struct plan *planner_plan(struct planner *planner, const struct plan_request *request);
/* The same with a given strategy: compute these parity pages and increment the others, wherever that can be.
 */
const struct plan *planner_plan_strategy(struct planner *planner, const struct plan_request *request,
                                         const struct page_set *computed);
void plan_release(const struct plan *plan);

/*
 * Both arrays are indexed by page. old_pages has the read and cached pages and buffers for the rebuilt ones;
 * new_pages has the dirty pages and buffers for the produced ones. Inputs are left unchanged, other entries
 * are not touched, and buffers may have any alignment.
 */
void plan_run(const struct plan *plan, uint8_t *const *old_pages, uint8_t *const *new_pages);

/*
 * The W-neighbourhood: of `count` dirty rows (codewords) of a stripe, ascending, those from *first up to *end
 * are destaged together with rows[victim].
 */
void plan_neighbourhood(const uint32_t *rows, size_t count, size_t victim, unsigned window, size_t *first,
                        size_t *end);
