/*
 * From a strategy to an XOR schedule: reconstruct old values, then make new parity. Each sum follows the
 * code's own equation where its terms are at hand, since that shares work between parities, and the generator
 * matrix where they are not.
 *
 * No byte is touched here. A "value" names where an element will be when the schedule runs (see schedule.h),
 * and only a known value may enter a sum. Equations are visited in the code's order, so each comes after
 * those that it names.
 */
#include "reo/code/solve.h"
#include "reo/plan/planning.h"

struct compiler {
    const struct planning *planning;
    const struct code *code;
    struct system system;
    /* By element: its value before and after the write, and their difference. */
    uint16_t old[CODE_ELEMENTS_MAX], fresh[CODE_ELEMENTS_MAX], delta[CODE_ELEMENTS_MAX];
    /* By derived parity element: the variable that sums its clean data. */
    uint16_t clean_sum[CODE_ELEMENTS_MAX];
};

static bool in_pages(const struct compiler *compiler, const struct page_set *pages, unsigned element)
{
    return element < CODE_HELPER(0) && page_set_has(pages, element_page(compiler->code, element));
}

static void set_unknown(uint16_t *values, size_t count)
{
    for (size_t i = 0; i < count; i++)
        values[i] = VALUE_UNKNOWN;
}

static void set_old_values(const struct compiler *compiler, uint16_t *values, const struct page_set *pages)
{
    const struct plan_request *request = &compiler->planning->request;
    unsigned parts = compiler->code->page_elements;
    for (unsigned element = 0; element < compiler->code->pages * parts; element++) {
        if (in_pages(compiler, &request->blank, element))
            values[element] = VALUE_ZERO;
        else if (in_pages(compiler, pages, element) && !in_pages(compiler, &request->faulty, element))
            values[element] = VALUE_OLD(element);
    }
}

static void want_clean_sum(struct compiler *compiler, const struct equation *equation, unsigned variable)
{
    struct system *system = &compiler->system;
    struct terms clean = {.element = must_alloc((equation->data.count + 1) * sizeof(uint16_t))};
    for (unsigned t = 0; t < equation->data.count; t++)
        if (!in_pages(compiler, &compiler->planning->request.dirty, equation->data.element[t]))
            clean.element[clean.count++] = equation->data.element[t];
    system->relation[system->count++] = (struct relation){variable, clean};
    system->target[variable] = VALUE_TEMPORARY;
    compiler->clean_sum[equation->element] = variable;
}

/* Tells the system which old values are known, and where each element of a page to rebuild goes. */
static void want_rebuilds(struct compiler *compiler)
{
    const struct planning *planning = compiler->planning;
    struct system *system = &compiler->system;
    unsigned parts = compiler->code->page_elements;
    struct page_set known = {0};
    if (!page_set_empty(&planning->derived))
        known = planning->operands;
    set_unknown(system->value, COUNT_OF(system->value));
    set_unknown(system->target, COUNT_OF(system->target));
    PAGE_SET_EACH (page, &planning->rebuilds) {
        bool delivered = page_set_has(&planning->plan->rebuilt, page);
        page_set_join(&known, &planning->support[page]);
        for (unsigned element = page * parts; element < (page + 1) * parts; element++)
            system->target[element] = delivered ? VALUE_OLD(element) : VALUE_TEMPORARY;
    }
    set_old_values(compiler, system->value, &known);
}

/* Solves for the pages to rebuild, and for the clean sums of derived parity. False if some cannot be had. */
static bool reconstruct(struct compiler *compiler)
{
    const struct planning *planning = compiler->planning;
    const struct code_algebra *algebra = compiler->code->algebra;
    struct system *system = &compiler->system;
    unsigned parts = compiler->code->page_elements;
    want_rebuilds(compiler);
    for (unsigned i = 0; i < algebra->equation_count; i++)
        system->relation[i] = (struct relation){algebra->equations[i].element, algebra->equations[i].written};
    system->count = algebra->equation_count;
    unsigned variable = CODE_ELEMENTS_MAX;
    for (unsigned i = 0; i < algebra->equation_count; i++)
        if (in_pages(compiler, &planning->derived, algebra->equations[i].element))
            want_clean_sum(compiler, &algebra->equations[i], variable++);
    bool complete = system_solve(system);
    for (unsigned r = algebra->equation_count; r < system->count; r++)
        free(system->relation[r].terms.element);
    PAGE_SET_EACH (page, &planning->rebuilds)
        memcpy(compiler->old + page * parts, system->value + page * parts, parts * sizeof(uint16_t));
    return complete;
}

static void zero_wanted_blanks(struct compiler *compiler)
{
    struct page_set blanks = compiler->planning->plan->rebuilt;
    unsigned parts = compiler->code->page_elements;
    page_set_keep(&blanks, &compiler->planning->request.blank);
    PAGE_SET_EACH (page, &blanks)
        for (unsigned element = page * parts; element < (page + 1) * parts; element++)
            sums_store(compiler->system.sums, VALUE_OLD(element));
}

static void set_data_values(struct compiler *compiler)
{
    const struct code *code = compiler->code;
    struct sums *sums = compiler->system.sums;
    for (unsigned i = 0; i < code->data_pages * code->page_elements; i++) {
        unsigned element =
            code->data_page[element_page(code, i)] * code->page_elements + i % code->page_elements;
        if (!in_pages(compiler, &compiler->planning->request.dirty, element)) {
            compiler->fresh[element] = compiler->old[element];
            compiler->delta[element] = VALUE_ZERO;
            continue;
        }
        compiler->fresh[element] = VALUE_NEW(element);
        if (compiler->old[element] != VALUE_UNKNOWN) {
            sums_add(sums, compiler->old[element]);
            sums_add(sums, VALUE_NEW(element));
            compiler->delta[element] = sums_store(sums, VALUE_TEMPORARY);
        }
    }
}

static bool all_known(const struct terms *terms, const uint16_t *values)
{
    for (unsigned t = 0; t < terms->count; t++)
        if (values[terms->element[t]] == VALUE_UNKNOWN)
            return false;
    return true;
}

/* The equation's sum over these values, or VALUE_UNKNOWN. */
static unsigned evaluate(struct sums *sums, const struct equation *equation, const uint16_t *values,
                         unsigned target)
{
    const struct terms *forms[] = {&equation->written, &equation->stored, &equation->data};
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        if (!all_known(forms[i], values))
            continue;
        for (unsigned t = 0; t < forms[i]->count; t++)
            sums_add(sums, values[forms[i]->element[t]]);
        return sums_store(sums, target);
    }
    return VALUE_UNKNOWN;
}

static unsigned produce(struct compiler *compiler, const struct equation *equation)
{
    const struct planning *planning = compiler->planning;
    struct sums *sums = compiler->system.sums;
    unsigned element = equation->element;
    if (in_pages(compiler, &planning->derived, element)) {
        sums_add(sums, compiler->system.value[compiler->clean_sum[element]]);
        for (unsigned t = 0; t < equation->data.count; t++)
            if (in_pages(compiler, &planning->request.dirty, equation->data.element[t]))
                sums_add(sums, VALUE_NEW(equation->data.element[t]));
    } else if (in_pages(compiler, &planning->plan->computed, element)) {
        return evaluate(sums, equation, compiler->fresh, VALUE_NEW(element));
    } else {
        sums_add(sums, compiler->old[element]);
        sums_add(sums, compiler->delta[element]);
    }
    return sums_store(sums, VALUE_NEW(element));
}

static void make_parity(struct compiler *compiler)
{
    const struct plan *plan = compiler->planning->plan;
    const struct code_algebra *algebra = compiler->code->algebra;
    struct sums *sums = compiler->system.sums;
    set_data_values(compiler);
    for (unsigned i = 0; i < algebra->equation_count; i++) {
        const struct equation *equation = &algebra->equations[i];
        unsigned element = equation->element;
        compiler->delta[element] = evaluate(sums, equation, compiler->delta, VALUE_TEMPORARY);
        if (in_pages(compiler, &plan->produced, element)) {
            compiler->fresh[element] = produce(compiler, equation);
            REQUIRE(compiler->fresh[element] != VALUE_UNKNOWN);
        } else if (compiler->old[element] != VALUE_UNKNOWN && !in_pages(compiler, &plan->outdated, element)) {
            compiler->fresh[element] = compiler->old[element];
        } else {
            compiler->fresh[element] = evaluate(sums, equation, compiler->fresh, VALUE_TEMPORARY);
        }
    }
}

bool compile_plan(const struct planning *planning, const struct xor_kernel *kernel, struct schedule *schedule)
{
    struct compiler *compiler = must_alloc(sizeof(*compiler));
    compiler->planning = planning;
    compiler->code = planning->code;
    compiler->system.sums = sums_create(planning->code->page_elements);
    set_unknown(compiler->old, COUNT_OF(compiler->old));
    set_unknown(compiler->fresh, COUNT_OF(compiler->fresh));
    set_unknown(compiler->delta, COUNT_OF(compiler->delta));
    set_old_values(compiler, compiler->old, &planning->operands);
    bool derives = !page_set_empty(&planning->derived);
    bool possible = true;
    if (derives || !page_set_empty(&planning->rebuilds))
        possible = reconstruct(compiler);
    REQUIRE(possible || derives); /* every page to rebuild has a support */
    if (possible) {
        zero_wanted_blanks(compiler);
        if (!page_set_empty(&planning->plan->produced))
            make_parity(compiler);
        sums_schedule(compiler->system.sums, kernel, schedule);
    }
    sums_destroy(compiler->system.sums);
    free(compiler);
    return possible;
}
