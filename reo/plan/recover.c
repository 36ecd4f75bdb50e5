/*
 * Which pages to read for a faulty one. Following single checks finds local repairs: a mirror's copy, the
 * shorter diagonal. Elimination finds everything that can be recovered at all, and repairs that combine
 * checks, as partial parity does. Whichever reads less is used.
 *
 * A page's support is a set of pages that determine it. No support holds a faulty page, or a blank one, which
 * is known to be zero. Elimination alone decides what is recoverable; following checks only finds cheaper
 * supports.
 */
#include "reo/code/basis.h"
#include "reo/plan/planning.h"

#include <limits.h>

/* Which pages a support should rather use, from least to most. Any page at hand beats any that must be read.
 */
enum preference {
    PREFER_PARITY,
    PREFER_DATA,
    PREFER_PARTIAL_PARITY,
    PREFER_AT_HAND, /* added to one of the above */
    PREFERENCES = 2 * PREFER_AT_HAND,
};

/* Pages that cost no extra read. */
static struct page_set pages_at_hand(const struct plan_request *request)
{
    struct page_set at_hand = request->want;
    page_set_subtract(&at_hand, &request->faulty);
    page_set_join(&at_hand, &request->cached);
    return at_hand;
}

struct elimination {
    const struct code *code;
    struct basis basis;
    uint16_t target[CODE_PAGES_MAX]; /* the pages sought; a tag has page_elements bits for each in turn */
    struct page_set done;
};

/*
 * Treats a page as unknown too, as far as the targets stay determined. Returns the targets that need it. With
 * `tag` the page is itself that target.
 */
static struct page_set withhold(struct elimination *state, unsigned page, const unsigned *tag)
{
    const struct code_algebra *algebra = state->code->algebra;
    struct basis *basis = &state->basis;
    unsigned parts = state->code->page_elements;
    struct page_set users = {0};
    page_set_add(&state->done, page);
    for (unsigned part = 0; part < parts; part++) {
        uint64_t *vector = basis_next(basis), *tags = vector + basis->key_words;
        memcpy(vector, algebra->matrix + (page * parts + part) * algebra->row_words,
               algebra->row_words * sizeof(*vector));
        if (tag)
            bits_flip(tags, *tag * parts + part);
        if (basis_insert(basis))
            continue;
        for (unsigned w = 0; w < basis->words - basis->key_words; w++)
            BITS_EACH (bit, tags[w])
                page_set_add(&users, state->target[element_page(state->code, w * 64 + bit)]);
    }
    return users;
}

/* Pages are withheld in the order of this number, so those with a high one are the likeliest to be used. */
static unsigned preference(const struct code *code, const struct page_set *at_hand, unsigned page)
{
    unsigned level = page_set_has(at_hand, page) ? PREFER_AT_HAND : 0;
    if (page >= required_columns(code) * code->height)
        return level + PREFER_PARTIAL_PARITY;
    return level + (page_set_has(&code->parity, page) ? PREFER_PARITY : PREFER_DATA);
}

static void eliminate(struct planning *planning, const struct page_set *targets)
{
    const struct code *code = planning->code;
    struct elimination state = {.code = code, .done = planning->request.blank};
    struct page_set at_hand = pages_at_hand(&planning->request);
    unsigned count = 0;
    basis_init(&state.basis, code->algebra->rows, pages_in(planning, targets) * code->page_elements);
    planning->recoverable = *targets;
    PAGE_SET_EACH (page, &planning->request.faulty) {
        bool target = page_set_has(targets, page);
        state.target[count] = page;
        struct page_set lost = withhold(&state, page, target ? &count : NULL);
        page_set_subtract(&planning->recoverable, &lost);
        if (target)
            count++;
    }
    for (unsigned level = 0; level < PREFERENCES; level++) {
        for (unsigned page = code->pages; page--;) {
            if (page_set_has(&state.done, page) || preference(code, &at_hand, page) != level)
                continue;
            struct page_set users = withhold(&state, page, NULL);
            PAGE_SET_EACH (user, &users)
                page_set_add(&planning->support[user], page);
        }
    }
    basis_free(&state.basis);
}

struct peeling {
    const struct planning *planning;
    struct page_set unsolved, at_hand;
    struct page_set *support;
};

/* The one unsolved page that the check gives, and from what; CODE_PAGES_MAX if there is none. */
static unsigned try_check(const struct peeling *state, const struct page_check *check,
                          struct page_set *support)
{
    const struct plan_request *request = &state->planning->request;
    unsigned words = state->planning->words, page = CODE_PAGES_MAX;
    if (page_set_has(&state->unsolved, check->page))
        page = check->page;
    for (unsigned w = 0; w < words; w++) {
        BITS_EACH (bit, check->named.word[w] & state->unsolved.word[w]) {
            if (page != CODE_PAGES_MAX)
                return CODE_PAGES_MAX;
            page = w * 64 + bit;
        }
    }
    if (page == CODE_PAGES_MAX || !page_set_has(&check->solves, page))
        return CODE_PAGES_MAX;
    *support = check->named;
    page_set_add(support, check->page);
    page_set_remove(support, page);
    for (unsigned w = 0; w < words; w++)
        BITS_EACH (bit, support->word[w] & request->faulty.word[w])
            page_set_join(support, &state->support[w * 64 + bit]);
    page_set_subtract(support, &request->faulty);
    page_set_subtract(support, &request->blank);
    return page;
}

/* Solves the page that is cheapest now. What a wanted page reads is at hand for the next. */
static bool peel_one(struct peeling *state)
{
    const struct planning *planning = state->planning;
    const struct code_algebra *algebra = planning->code->algebra;
    unsigned best = CODE_PAGES_MAX, least = UINT_MAX;
    struct page_set support, best_support;
    for (unsigned i = 0; i < algebra->check_count; i++) {
        unsigned page = try_check(state, &algebra->checks[i], &support);
        if (page == CODE_PAGES_MAX)
            continue;
        struct page_set reads = support;
        page_set_subtract(&reads, &state->at_hand);
        /* The fewest reads, and among those the fewest XORs. */
        unsigned cost = pages_in(planning, &reads) * CODE_PAGES_MAX + pages_in(planning, &support);
        if (cost < least) {
            least = cost;
            best = page;
            best_support = support;
        }
    }
    if (best == CODE_PAGES_MAX)
        return false;
    state->support[best] = best_support;
    page_set_remove(&state->unsolved, best);
    if (page_set_has(&planning->request.want, best))
        page_set_join(&state->at_hand, &best_support);
    return true;
}

/* The reads for the wanted pages count first, then those for each page that a write may need. */
static uint64_t reading_cost(const struct planning *planning, const struct page_set *support)
{
    struct page_set at_hand = pages_at_hand(&planning->request), for_wanted = {0};
    uint64_t each = 0;
    PAGE_SET_EACH (page, &planning->recoverable) {
        struct page_set reads = support[page];
        page_set_subtract(&reads, &at_hand);
        if (page_set_has(&planning->request.want, page))
            page_set_join(&for_wanted, &reads);
        else
            each += pages_in(planning, &reads);
    }
    return (uint64_t)pages_in(planning, &for_wanted) << 32 | each;
}

void recover_pages(struct planning *planning, const struct page_set *pages)
{
    size_t bytes = planning->code->pages * sizeof(struct page_set);
    planning->support = must_alloc(bytes);
    eliminate(planning, pages);

    struct peeling state = {.planning = planning,
                            .unsolved = planning->request.faulty,
                            .at_hand = pages_at_hand(&planning->request),
                            .support = must_alloc(bytes)};
    while (page_set_meets(&state.unsolved, &planning->recoverable) && peel_one(&state))
        continue;
    PAGE_SET_EACH (page, &state.unsolved)
        state.support[page] = planning->support[page];
    if (reading_cost(planning, state.support) <= reading_cost(planning, planning->support))
        memcpy(planning->support, state.support, bytes);
    free(state.support);
}
