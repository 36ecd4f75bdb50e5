/*
 * Judging a row by its equations. With only CRCs, every page of a row may pass while one is older than the
 * rest, and then the parity is the only trace of the right one. So it is never just computed again: the page
 * is found, or all that may be it are given up.
 */
#include "reo/exec/exec.h"

/* `values` has the pages in `known`. */
static bool equations_hold(const struct row *row, uint8_t *const *values, const struct page_set *known)
{
    const struct code *code = code_for_stripe(row->layout->code, row->number / row->layout->rows);
    const uint8_t *pages[CODE_PAGES_MAX];
    struct page_set unknown = {0};
    for (unsigned page = 0; page < code->pages; page++) {
        bool content = row_has_content(row, page);
        pages[page] = content && page_set_has(known, page) ? values[page] : NULL;
        if (content && !pages[page])
            page_set_add(&unknown, page);
    }
    return code_check(code, pages, &unknown);
}

bool row_equations_hold(const struct row *row)
{
    return equations_hold(row, row->old, &row->request.cached);
}

/* The pages that were read, and not computed. */
static struct page_set witnesses(const struct row *row)
{
    struct page_set pages = row->request.cached;
    page_set_subtract(&pages, &row->rebuilt);
    page_set_subtract(&pages, &row->request.blank);
    return pages;
}

/* The row as it would be if some witnesses were wrong. */
struct theory {
    struct page_set computed, differing; /* the second, from `old` */
    uint8_t *values[CODE_PAGES_MAX];
    struct page *buffers[CODE_PAGES_MAX];
};

static void theory_free(struct exec *exec, struct theory *theory)
{
    PAGE_SET_EACH (page, &theory->computed)
        page_drop(&exec->store->pages, theory->buffers[page]);
    free(theory);
}

static bool compute_without(struct exec *exec, const struct row *row, const struct page_set *accused,
                            struct theory *theory)
{
    struct plan_request request = {.faulty = page_set_below(row->layout->code->pages),
                                   .blank = row->request.blank,
                                   .cached = witnesses(row),
                                   .want = *accused};
    page_set_subtract(&request.cached, accused);
    page_set_join(&request.want, &row->rebuilt);
    page_set_subtract(&request.want, &request.blank);
    const struct plan *plan = planner_plan(layout_planner(row->layout, row->number), &request);
    bool possible = page_set_empty(&plan->lost);
    if (possible) {
        theory->computed = plan->rebuilt;
        memcpy(theory->values, row->old, row->layout->code->pages * sizeof *row->old);
        PAGE_SET_EACH (page, &theory->computed) {
            theory->buffers[page] = page_take(&exec->store->pages);
            theory->values[page] = theory->buffers[page]->bytes;
        }
        plan_run(plan, theory->values, row->new);
    }
    plan_release(plan);
    return possible;
}

/* NULL unless the other witnesses agree on values for the accused pages that also pass their CRCs. */
static struct theory *theory_make(struct exec *exec, const struct row *row, const struct page_set *accused)
{
    struct theory *theory = must_alloc(sizeof *theory);
    bool holds = !page_set_empty(accused) && compute_without(exec, row, accused, theory) &&
                 equations_hold(row, theory->values, &row->request.cached);
    PAGE_SET_EACH (page, &theory->computed) {
        if (memcmp(theory->values[page], row->old[page], PAGE_BYTES) == 0)
            continue;
        page_set_add(&theory->differing, page);
        holds &= row->pages[page].state == PAGE_OUTDATED ||
                 row_page_matches(exec, row, page, theory->values[page]);
    }
    if (holds)
        return theory;
    theory_free(exec, theory);
    return NULL;
}

/* The cache may have a page that was read before it was known to be wrong. */
static void forget_cached(struct exec *exec, const struct row *row, const struct page_set *pages)
{
    const struct code *code = row->layout->code;
    for (unsigned index = 0; index < code->data_pages; index++) {
        if (page_set_has(pages, code->data_page[index]))
            exec->forget_clean_page(exec->context,
                                    layout_address(row->layout, row->segment->node.key, row->number, index));
    }
}

static void adopt(struct exec *exec, struct row *row, struct theory *theory)
{
    store_reached(exec->store, "wrong page found by parity");
    PAGE_SET_EACH (page, &theory->differing) {
        struct row_page *state = &row->pages[page];
        page_drop(&exec->store->pages, state->old_page);
        state->old_page = page_share(theory->buffers[page]);
        row->old[page] = state->old_page->bytes;
        state->seen = row_digest(exec, row, row->old[page]);
        if (page_set_has(&row->rebuilt, page) || page_set_has(&row->request.faulty, page))
            continue; /* it did not come from its member */
        page_set_add(&row->bad, page);
        page_set_add(&row->rebuilt, page);
        disk_damaged(exec->store->members, row_locate(exec, row, page).disk, EBADMSG);
    }
    forget_cached(exec, row, &theory->differing);
    row->stamp = ++exec->stamp; /* or an image of a wrong page could be redone */
    row->changed = true;
}

static void dispute(struct exec *exec, struct row *row, struct page_set candidates)
{
    store_reached(exec->store, "row disputed");
    page_set_join(&candidates, &row->rebuilt);
    page_set_subtract(&candidates, &row->request.blank);
    page_set_join(&row->lost, &candidates);
    page_set_subtract(&row->request.cached, &candidates);
    PAGE_SET_EACH (page, &candidates)
        row_set_lost(exec, row, page, true);
    forget_cached(exec, row, &candidates);
    row_check_on_return(exec, row);
    row->changed |= !row->disputed;
    row->disputed = true;
}

/*
 * No equation may be left to refute this, so it takes members that are known to have failed. A row that is
 * disputed already was wrong before they came under suspicion.
 */
static struct theory *blame_suspects(struct exec *exec, const struct row *row)
{
    if (row->disputed)
        return NULL;
    struct page_set all = witnesses(row), suspects = {0};
    uint64_t blameless = disks_with(exec->store->members, MEMBER_BLAMELESS);
    PAGE_SET_EACH (page, &all) {
        if (row_suspect(exec, row, page) && !(blameless & disk_bit(row_locate(exec, row, page).disk)))
            page_set_add(&suspects, page);
    }
    return theory_make(exec, row, &suspects);
}

/* The theory if only one column explains the row. Otherwise `candidates` gets the pages that may be wrong. */
static struct theory *blame_one_column(struct exec *exec, const struct row *row, struct page_set *candidates)
{
    const struct code *code = row->layout->code;
    struct theory *first = NULL;
    unsigned theories = 0;
    for (unsigned column = 0; column < code->width; column++) {
        struct page_set accused = witnesses(row), before = page_set_below(column * code->height),
                        through = page_set_below((column + 1) * code->height);
        page_set_keep(&accused, &through);
        page_set_subtract(&accused, &before);
        struct theory *theory = theory_make(exec, row, &accused);
        if (!theory)
            continue;
        page_set_join(candidates, &theory->differing);
        if (theories++)
            theory_free(exec, theory);
        else
            first = theory;
    }
    if (theories == 1)
        return first;
    if (first)
        theory_free(exec, first);
    else
        *candidates = witnesses(row);
    return NULL;
}

/* Whether no page is missing, so that equations which hold prove something. */
static bool all_witnessed(const struct row *row)
{
    struct page_set seen = witnesses(row);
    for (unsigned page = 0; page < layout_required(row->layout) * row->layout->code->height; page++) {
        if (row_has_content(row, page) && !page_set_has(&seen, page))
            return false;
    }
    return true;
}

bool row_audit(struct exec *exec, struct row *row)
{
    REQUIRE(!row->keyed && row->audited);
    if (row->disputed && !all_witnessed(row)) {
        dispute(exec, row, row_marked_lost(row));
        return false;
    }
    struct page_set candidates = {0};
    struct theory *theory = NULL;
    if (!row_equations_hold(row)) {
        store_reached(exec->store, "equation failed");
        if (!(theory = blame_suspects(exec, row)) && !(theory = blame_one_column(exec, row, &candidates))) {
            dispute(exec, row, candidates);
            return false;
        }
        adopt(exec, row, theory);
        theory_free(exec, theory);
    }
    row->changed |= row->disputed;
    row->disputed = false;
    return theory != NULL;
}

void row_make_keyed(struct exec *exec, struct row *row)
{
    row->keyed = row->changed = true;
    for (unsigned page = 0; page < row->layout->code->pages; page++) {
        struct row_page *state = &row->pages[page];
        /* A page that could not be had keeps its CRC, which no page will match from now on. */
        if (row_has_content(row, page) && page_set_has(&row->request.cached, page))
            state->checksum = row_checksum(row, page, row_digest(exec, row, row->old[page]));
        else if (row_optional(row, page) && state->state == PAGE_STALE)
            state->state = PAGE_OUTDATED;
    }
}
