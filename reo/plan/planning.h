/* One plan in the making. recover.c, strategy.c and compile.c fill it in, in that order. */
#pragma once

#include "reo/code/algebra.h"
#include "reo/code/schedule.h"
#include "reo/plan/plan.h"

struct planning {
    const struct code *code;
    unsigned words;              /* of a page set that the code uses */
    struct plan_request request; /* within the code; a page is at most one of blank, cached and faulty */
    struct plan *plan;

    struct page_set recoverable; /* of the faulty pages that recover_pages was asked about */
    struct page_set *support;    /* by such a page: the readable and cached pages that give it */

    struct page_set operands; /* old values that new parity is made from */
    struct page_set rebuilds; /* faulty pages to reconstruct, wanted or not */
    struct page_set derived;  /* parity that needs a sum of pages which cannot be recovered one by one */
};

static inline unsigned pages_in(const struct planning *planning, const struct page_set *set)
{
    unsigned count = 0;
    for (unsigned w = 0; w < planning->words; w++)
        count += bit_count(set->word[w]);
    return count;
}

/* Finds a support for as many of these faulty pages as the code allows, with few reads. */
void recover_pages(struct planning *planning, const struct page_set *pages);
/* Chooses how each parity page is made, unless `computed` says, and fills in the plan's sets and costs. */
void choose_strategy(struct planning *planning, const struct page_set *computed);
/* False if some parity page cannot be made. */
bool compile_plan(const struct planning *planning, const struct xor_kernel *kernel,
                  struct schedule *schedule);
