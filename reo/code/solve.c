/*
 * An equation with one unknown gives that unknown at the cost of one sum, which is called peeling. That alone
 * repairs RDP and X-Code with the fewest XORs. When no such equation is left, each equation's known part is
 * summed once (its syndrome), and elimination gives the cheapest unknown as a sum of syndromes, after which
 * peeling goes on.
 *
 * unknowns[r] always counts the unsolved variables of relation r. It only falls, so a relation enters `ready`
 * at most once, when it reaches 1. A syndrome holds all that was known at the stall: later sums add only the
 * rest.
 */
#include "reo/code/solve.h"

#include "reo/code/basis.h"

#include <limits.h>

#define RELATIONS_MAX COUNT_OF(((struct system *)0)->relation)

struct solver {
    struct system *system;
    unsigned needed;
    /* The relations that variable v is an unknown of are users[first_user[v]] up to first_user[v + 1]. */
    unsigned first_user[SOLVE_VARIABLES_MAX + 1];
    uint16_t *users;
    uint16_t unknowns[RELATIONS_MAX];
    uint16_t ready[RELATIONS_MAX];
    unsigned ready_head, ready_tail;
    /* Once peeling has stalled: */
    bool stalled;
    uint16_t syndrome[RELATIONS_MAX];
    uint16_t number[SOLVE_VARIABLES_MAX]; /* from 1, for the variables that were unknown then */
};

/* A relation's terms and then, at index terms.count, its own variable. Together they sum to zero. */
static unsigned variable_at(const struct relation *relation, unsigned index)
{
    return index < relation->terms.count ? relation->terms.element[index] : relation->variable;
}

/* Also leaves in first_user[v + 1] how many relations use variable v. */
static void count_unknowns(struct solver *solver)
{
    const struct system *system = solver->system;
    for (unsigned r = 0; r < system->count; r++) {
        for (unsigned i = 0; i <= system->relation[r].terms.count; i++) {
            unsigned variable = variable_at(&system->relation[r], i);
            if (system->value[variable] == VALUE_UNKNOWN) {
                solver->unknowns[r]++;
                solver->first_user[variable + 1]++;
            }
        }
        if (solver->unknowns[r] == 1)
            solver->ready[solver->ready_tail++] = r;
    }
    for (unsigned v = 0; v < SOLVE_VARIABLES_MAX; v++)
        if (system->target[v] != VALUE_UNKNOWN)
            solver->needed++;
}

static void list_users(struct solver *solver)
{
    const struct system *system = solver->system;
    uint16_t listed[SOLVE_VARIABLES_MAX] = {0};
    for (unsigned v = 0; v < SOLVE_VARIABLES_MAX; v++)
        solver->first_user[v + 1] += solver->first_user[v];
    solver->users = must_alloc((solver->first_user[SOLVE_VARIABLES_MAX] + 1) * sizeof(*solver->users));
    for (unsigned r = 0; r < system->count; r++) {
        for (unsigned i = 0; i <= system->relation[r].terms.count; i++) {
            unsigned variable = variable_at(&system->relation[r], i);
            if (system->value[variable] != VALUE_UNKNOWN)
                continue;
            solver->users[solver->first_user[variable] + listed[variable]] = r;
            listed[variable]++;
        }
    }
}

/* The sum in hand is this variable. */
static void solved(struct solver *solver, unsigned variable)
{
    struct system *system = solver->system;
    bool needed = system->target[variable] != VALUE_UNKNOWN;
    system->value[variable] = sums_store(system->sums, needed ? system->target[variable] : VALUE_TEMPORARY);
    if (needed)
        solver->needed--;
    for (unsigned u = solver->first_user[variable]; u < solver->first_user[variable + 1]; u++) {
        unsigned r = solver->users[u];
        solver->unknowns[r]--;
        if (solver->unknowns[r] == 1)
            solver->ready[solver->ready_tail++] = r;
    }
}

static void peel(struct solver *solver)
{
    struct system *system = solver->system;
    while (solver->needed && solver->ready_head < solver->ready_tail) {
        unsigned r = solver->ready[solver->ready_head++], unknown = 0;
        if (!solver->unknowns[r])
            continue;
        if (solver->stalled)
            sums_add(system->sums, solver->syndrome[r]);
        for (unsigned i = 0; i <= system->relation[r].terms.count; i++) {
            unsigned variable = variable_at(&system->relation[r], i);
            bool in_syndrome = solver->stalled && !solver->number[variable];
            if (system->value[variable] == VALUE_UNKNOWN)
                unknown = variable;
            else if (!in_syndrome)
                sums_add(system->sums, system->value[variable]);
        }
        solved(solver, unknown);
    }
}

/* Sums the syndromes, and puts each relation into the basis: its unknowns as the key, itself as the tag. */
static void eliminate(struct solver *solver, struct basis *basis)
{
    struct system *system = solver->system;
    unsigned count = 0;
    for (unsigned v = 0; v < SOLVE_VARIABLES_MAX; v++)
        if (system->value[v] == VALUE_UNKNOWN && solver->first_user[v] < solver->first_user[v + 1])
            solver->number[v] = ++count;
    basis_init(basis, count, system->count);
    for (unsigned r = 0; r < system->count; r++) {
        if (!solver->unknowns[r])
            continue;
        uint64_t *vector = basis_next(basis);
        bits_flip(vector + basis->key_words, r);
        for (unsigned i = 0; i <= system->relation[r].terms.count; i++) {
            unsigned variable = variable_at(&system->relation[r], i);
            if (solver->number[variable])
                bits_flip(vector, solver->number[variable] - 1);
            else
                sums_add(system->sums, system->value[variable]);
        }
        solver->syndrome[r] = sums_store(system->sums, VALUE_TEMPORARY);
        basis_insert(basis);
    }
    solver->stalled = true;
}

/* The relations whose syndromes sum to the variable, or NULL if it is not determined. */
static const uint64_t *formula(const struct solver *solver, struct basis *basis, unsigned variable)
{
    uint64_t *vector = basis_next(basis);
    bits_flip(vector, solver->number[variable] - 1);
    return basis_reduce(basis) ? NULL : vector + basis->key_words;
}

static void solve_stalled(struct solver *solver)
{
    struct system *system = solver->system;
    struct basis basis;
    uint16_t cost[SOLVE_VARIABLES_MAX] = {0};
    eliminate(solver, &basis);
    unsigned tag_words = basis.words - basis.key_words;
    for (unsigned v = 0; v < SOLVE_VARIABLES_MAX; v++) {
        const uint64_t *relations = solver->number[v] ? formula(solver, &basis, v) : NULL;
        for (unsigned w = 0; relations && w < tag_words; w++)
            cost[v] += bit_count(relations[w]);
    }
    while (solver->needed) {
        unsigned best = 0, least = UINT_MAX;
        for (unsigned v = 0; v < SOLVE_VARIABLES_MAX; v++) {
            bool solvable = cost[v] && system->value[v] == VALUE_UNKNOWN;
            if (solvable && cost[v] < least) {
                best = v;
                least = cost[v];
            }
        }
        if (least == UINT_MAX)
            break;
        const uint64_t *relations = formula(solver, &basis, best);
        for (unsigned w = 0; relations && w < tag_words; w++)
            BITS_EACH (bit, relations[w])
                sums_add(system->sums, solver->syndrome[w * 64 + bit]);
        solved(solver, best);
        peel(solver);
    }
    basis_free(&basis);
}

bool system_solve(struct system *system)
{
    struct solver *solver = must_alloc(sizeof(*solver));
    solver->system = system;
    count_unknowns(solver);
    list_users(solver);
    peel(solver);
    if (solver->needed)
        solve_stalled(solver);
    bool complete = !solver->needed;
    free(solver->users);
    free(solver);
    return complete;
}
