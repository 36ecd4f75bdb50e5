/*
 * Increment or compute, for each parity page that a write affects (REO sections 4.4 and 5). To increment is
 * to add the change of the dirty pages to the old parity; to compute is to sum the parity's terms anew.
 *
 * Over a consistent codeword every strategy writes the same bytes, so the optimizers differ only in cost. A
 * search may therefore stop at its budget, with the best that it has seen. The choice depends on nothing but
 * the code and the request, which is what lets the planner keep plans.
 */
#include "reo/plan/planning.h"

/* How many partial strategies a search may cost. They cover every strategy for 8 and for 16 parity pages. */
#define AUTO_BUDGET (1U << 9)
#define EXHAUSTIVE_BUDGET (1U << 17)

/* In a rank, pages only break a tie between equal numbers of commands. */
#define PAGE_COUNT_BITS 12
_Static_assert(CODE_PAGES_MAX < BIT(PAGE_COUNT_BITS), "a count of pages would spill into the commands");

enum way {
    INCREMENT,
    COMPUTE,
};

/* What part of a strategy takes. */
struct effort {
    struct page_set reads, rebuilds;
    unsigned xor_pages; /* pages into and out of XORs, without those of the rebuilds */
};

struct parity_option {
    bool possible;
    struct page_set operands, fresh; /* the old and the new values that it takes */
    struct effort effort;
};

struct parity_choice {
    unsigned page;
    struct parity_option option[2];
};

struct optimization {
    struct planning *planning;
    struct page_set tops; /* each column's first page */
    struct effort start;  /* of the wanted pages */
    struct parity_choice *choices;
    unsigned count, budget;
    /* A strategy is the set of parity pages that it computes. */
    struct page_set best;
    uint64_t best_cost;
};

/* Neighbouring pages of a column are one command. */
static unsigned commands(const struct optimization *state, const struct page_set *pages)
{
    unsigned count = 0;
    uint64_t carry = 0;
    for (unsigned w = 0; w < state->planning->words; w++) {
        uint64_t word = pages->word[w];
        uint64_t has_page_before = word << 1 | carry;
        uint64_t continues_command = has_page_before & ~state->tops.word[w];
        count += bit_count(word & ~continues_command);
        carry = word >> 63;
    }
    return count;
}

static unsigned columns_touched(const struct code *code, const struct page_set *pages)
{
    unsigned count = 0;
    for (unsigned page = page_set_next(pages, 0); page < code->pages; count++)
        page = page_set_next(pages, (page / code->height + 1) * code->height);
    return count;
}

static unsigned xor_cost(const struct planning *planning, const struct effort *effort)
{
    unsigned cost = effort->xor_pages;
    for (unsigned w = 0; w < planning->words; w++)
        BITS_EACH (bit, effort->rebuilds.word[w])
            cost += pages_in(planning, &planning->support[w * 64 + bit]) + 1;
    return cost;
}

/* The objective first, then the other measures. Writes are left out: every strategy has the same. */
static uint64_t rank(const struct planning *planning, const struct effort *effort, uint64_t read_commands)
{
    uint64_t io = read_commands << PAGE_COUNT_BITS | pages_in(planning, &effort->reads);
    uint64_t xors = xor_cost(planning, effort);
    return planning->request.objective == OBJECTIVE_IO ? io << 32 | xors : xors << 32 | io;
}

static uint64_t cost_of(const struct optimization *state, const struct effort *effort)
{
    return rank(state->planning, effort, commands(state, &effort->reads));
}

static struct effort combine(const struct effort *effort, const struct parity_option *option)
{
    struct effort sum = *effort;
    page_set_join(&sum.reads, &option->effort.reads);
    page_set_join(&sum.rebuilds, &option->effort.rebuilds);
    sum.xor_pages += option->effort.xor_pages;
    return sum;
}

/* What it takes to have these old values. False if some cannot be had. */
static bool fetch(const struct planning *planning, const struct page_set *pages, struct effort *effort)
{
    const struct plan_request *request = &planning->request;
    effort->reads = effort->rebuilds = *pages;
    page_set_keep(&effort->rebuilds, &request->faulty);
    PAGE_SET_EACH (page, &effort->rebuilds) {
        if (!page_set_has(&planning->recoverable, page))
            return false;
        page_set_join(&effort->reads, &planning->support[page]);
    }
    page_set_subtract(&effort->reads, &request->faulty);
    page_set_subtract(&effort->reads, &request->cached);
    page_set_subtract(&effort->reads, &request->blank);
    return true;
}

static void price(const struct planning *planning, struct parity_option *option)
{
    page_set_subtract(&option->operands, &planning->request.blank);
    option->possible = fetch(planning, &option->operands, &option->effort);
    option->effort.xor_pages = pages_in(planning, &option->operands) + pages_in(planning, &option->fresh) + 1;
}

static struct parity_option compute_from(const struct planning *planning, const struct page_set *sources)
{
    struct parity_option option = {.operands = *sources, .fresh = planning->request.dirty};
    page_set_join(&option.fresh, &planning->plan->produced);
    page_set_keep(&option.fresh, sources);
    page_set_subtract(&option.operands, &option.fresh);
    price(planning, &option);
    return option;
}

static bool is_better(const struct optimization *state, const struct parity_option *option,
                      const struct parity_option *other)
{
    if (!option->possible)
        return false;
    return !other->possible || cost_of(state, &option->effort) < cost_of(state, &other->effort);
}

static void list_options(const struct optimization *state, const struct page_check *check,
                         struct parity_choice *choice)
{
    const struct planning *planning = state->planning;
    struct parity_option *increment = &choice->option[INCREMENT], *compute = &choice->option[COMPUTE];
    choice->page = check->page;
    *compute = compute_from(planning, &check->data);
    increment->operands = increment->fresh = compute->fresh;
    page_set_add(&increment->operands, check->page);
    price(planning, increment);
    /* Parity that names other parity can often be computed from that for less. */
    if (page_set_meets(&check->named, &planning->code->parity) &&
        !page_set_meets(&check->named, &planning->plan->outdated)) {
        struct parity_option named = compute_from(planning, &check->named);
        if (is_better(state, &named, compute))
            *compute = named;
    }
    /* A page is renewed because its old value is in doubt. */
    if (compute->possible && page_set_has(&planning->request.renew, check->page))
        increment->possible = false;
}

static enum way other_way(enum way way)
{
    return way == COMPUTE ? INCREMENT : COMPUTE;
}

/* The way that a strategy asks for, or the other if that one is impossible. */
static enum way way_of(const struct parity_choice *choice, const struct page_set *computed)
{
    enum way way = page_set_has(computed, choice->page) ? COMPUTE : INCREMENT;
    return choice->option[way].possible ? way : other_way(way);
}

static struct effort effort_of(const struct optimization *state, const struct page_set *computed)
{
    struct effort effort = state->start;
    for (unsigned i = 0; i < state->count; i++)
        effort = combine(&effort, &state->choices[i].option[way_of(&state->choices[i], computed)]);
    return effort;
}

static void consider(struct optimization *state, struct page_set computed)
{
    struct effort effort = effort_of(state, &computed);
    uint64_t cost = cost_of(state, &effort);
    if (cost < state->best_cost) {
        state->best = computed;
        state->best_cost = cost;
    }
}

/* Compute if most of the data is dirty. When degraded, only if all of it is. */
static struct page_set baseline(const struct planning *planning)
{
    const struct code *code = planning->code;
    unsigned dirty = pages_in(planning, &planning->request.dirty);
    bool degraded = page_set_next(&planning->request.faulty, 0) < required_columns(code) * code->height;
    bool compute = degraded ? dirty == code->data_pages : 2 * dirty > code->data_pages;
    return compute ? code->parity : (struct page_set){0};
}

/* Takes, for one parity page after another, the way that adds least to what is chosen so far. */
static struct page_set gradient(const struct optimization *state)
{
    struct page_set computed = {0};
    struct effort effort = state->start;
    for (unsigned i = 0; i < state->count; i++) {
        const struct parity_choice *choice = &state->choices[i];
        struct effort with[] = {combine(&effort, &choice->option[INCREMENT]),
                                combine(&effort, &choice->option[COMPUTE])};
        bool compute = !choice->option[INCREMENT].possible;
        if (!compute && choice->option[COMPUTE].possible)
            compute = cost_of(state, &with[COMPUTE]) < cost_of(state, &with[INCREMENT]);
        if (compute)
            page_set_add(&computed, choice->page);
        effort = with[way_of(choice, &computed)];
    }
    return computed;
}

/*
 * No strategy that begins with this effort ranks lower. Its commands are no bound, because more reads can
 * join two commands into one. But every column that is read takes at least one.
 */
static uint64_t lower_bound(const struct planning *planning, const struct effort *effort)
{
    return rank(planning, effort, columns_touched(planning->code, &effort->reads));
}

/* Branch and bound, depth first. path[n] has the effort of the first n choices. */
static void search(struct optimization *state)
{
    struct search_level {
        struct effort effort;
        unsigned next_way;
    } *path = must_alloc((state->count + 1) * sizeof(*path));
    struct page_set computed = {0};
    path[0].effort = state->start;
    for (int depth = 0; depth >= 0 && state->budget;) {
        struct search_level *level = &path[depth];
        bool all_chosen = (unsigned)depth == state->count;
        if (all_chosen && cost_of(state, &level->effort) < state->best_cost)
            consider(state, computed);
        if (all_chosen || level->next_way > COMPUTE) {
            depth--;
            continue;
        }
        const struct parity_choice *choice = &state->choices[depth];
        enum way way = level->next_way++;
        if (!choice->option[way].possible)
            continue;
        if (choice->option[other_way(way)].possible) /* a forced step is free */
            state->budget--;
        if (way == COMPUTE)
            page_set_add(&computed, choice->page);
        else
            page_set_remove(&computed, choice->page);
        struct search_level *next = &path[depth + 1];
        *next = (struct search_level){.effort = combine(&level->effort, &choice->option[way])};
        if (lower_bound(state->planning, &next->effort) < state->best_cost)
            depth++;
    }
    free(path);
}

static void optimize(struct optimization *state)
{
    enum optimizer optimizer = state->planning->request.optimizer;
    if (optimizer != OPTIMIZER_BASELINE)
        consider(state, gradient(state));
    if (optimizer != OPTIMIZER_GRADIENT)
        consider(state, baseline(state->planning));
    if (optimizer == OPTIMIZER_BASELINE || optimizer == OPTIMIZER_GRADIENT)
        return;
    consider(state, state->planning->code->parity);
    consider(state, (struct page_set){0});
    state->budget = optimizer == OPTIMIZER_AUTO ? AUTO_BUDGET : EXHAUSTIVE_BUDGET;
    search(state);
}

/* Sorts the parity into produced and outdated, and finds supports for the faulty pages that may be needed. */
static void find_affected(struct planning *planning)
{
    const struct plan_request *request = &planning->request;
    const struct code_algebra *algebra = planning->code->algebra;
    struct page_set needed = request->want;
    for (unsigned i = 0; i < algebra->check_count; i++) {
        const struct page_check *check = &algebra->checks[i];
        bool affected = page_set_meets(&check->data, &request->dirty);
        if (page_set_has(&request->skip, check->page)) {
            if (affected)
                page_set_add(&planning->plan->outdated, check->page);
        } else if (affected || page_set_has(&request->renew, check->page)) {
            page_set_add(&planning->plan->produced, check->page);
            page_set_add(&needed, check->page);
            page_set_join(&needed, &check->data);
            page_set_join(&needed, &check->named);
        }
    }
    page_set_keep(&needed, &request->faulty);
    if (!page_set_empty(&needed))
        recover_pages(planning, &needed);
}

static void plan_wanted(struct optimization *state)
{
    const struct planning *planning = state->planning;
    const struct plan_request *request = &planning->request;
    struct plan *plan = planning->plan;
    struct page_set delivered = request->want;
    plan->lost = request->want;
    page_set_keep(&plan->lost, &request->faulty);
    page_set_subtract(&plan->lost, &planning->recoverable);
    page_set_subtract(&delivered, &plan->lost);
    fetch(planning, &delivered, &state->start);
    plan->rebuilt = request->blank;
    page_set_keep(&plan->rebuilt, &request->want);
    page_set_join(&plan->rebuilt, &state->start.rebuilds);
}

/* Beyond the code's tolerance, a parity page's sum of lost pages may still follow from all that is left. */
static void plan_derived(struct optimization *state, const struct page_check *check)
{
    struct planning *planning = state->planning;
    struct parity_option option = {.operands = page_set_below(planning->code->pages)};
    page_set_subtract(&option.operands, &planning->request.faulty);
    price(planning, &option);
    state->start = combine(&state->start, &option);
    page_set_join(&planning->operands, &option.operands);
    page_set_add(&planning->derived, check->page);
    page_set_add(&planning->plan->computed, check->page);
}

static void adopt_best(struct optimization *state)
{
    struct planning *planning = state->planning;
    struct plan *plan = planning->plan;
    struct effort effort = effort_of(state, &state->best);
    struct page_set fresh = plan->produced, written = planning->request.dirty;
    for (unsigned i = 0; i < state->count; i++) {
        const struct parity_choice *choice = &state->choices[i];
        enum way way = way_of(choice, &state->best);
        if (way == COMPUTE)
            page_set_add(&plan->computed, choice->page);
        page_set_join(&planning->operands, &choice->option[way].operands);
        page_set_join(&fresh, &choice->option[way].fresh);
    }
    struct page_set old = planning->operands;
    planning->rebuilds = effort.rebuilds;
    page_set_join(&old, &effort.rebuilds);
    PAGE_SET_EACH (page, &effort.rebuilds)
        page_set_join(&old, &planning->support[page]);
    page_set_join(&written, &plan->produced);
    page_set_subtract(&written, &planning->request.skip);
    plan->read = effort.reads;
    plan->io_cost = commands(state, &plan->read) + commands(state, &written);
    plan->xor_cost = xor_cost(planning, &effort);
    plan->cached_xor_cost = pages_in(planning, &old) + pages_in(planning, &fresh);
}

void choose_strategy(struct planning *planning, const struct page_set *computed)
{
    const struct code *code = planning->code;
    struct optimization state = {.planning = planning, .best_cost = UINT64_MAX};
    for (unsigned column = 0; column < code->width; column++)
        page_set_add(&state.tops, column * code->height);
    find_affected(planning);
    plan_wanted(&state);
    state.choices = must_alloc((pages_in(planning, &planning->plan->produced) + 1) * sizeof(*state.choices));
    for (unsigned i = 0; i < code->algebra->check_count; i++) {
        const struct page_check *check = &code->algebra->checks[i];
        struct parity_choice *choice = &state.choices[state.count];
        if (!page_set_has(&planning->plan->produced, check->page))
            continue;
        list_options(&state, check, choice);
        if (choice->option[INCREMENT].possible || choice->option[COMPUTE].possible)
            state.count++;
        else
            plan_derived(&state, check);
    }
    if (computed)
        state.best = *computed;
    else if (state.count)
        optimize(&state);
    adopt_best(&state);
    free(state.choices);
}
