/*
 * How many lost columns a code survives. Columns can be recovered exactly if their parts of the parity-check
 * matrix are independent, so the general answer is a search through sets of columns.
 *
 * An answer may be too low, never too high: a search that runs out of budget proves nothing.
 */
#include "reo/code/algebra.h"
#include "reo/code/basis.h"
#include "reo/code/horizontal.h"

/* In word operations: a few tenths of a second. Stored codes are searched again, so it must never shrink. */
#define SEARCH_BUDGET (INT64_C(1) << 27)

struct loss_search {
    const struct code *code;
    unsigned width, rows; /* without the optional columns */
    struct basis basis;
    int64_t budget;
};

static unsigned required_rows(const struct code *code)
{
    return code->algebra->rows - code->optional * column_elements(code);
}

static void search_init(struct loss_search *search, const struct code *code)
{
    *search = (struct loss_search){
        .code = code, .width = required_columns(code), .rows = required_rows(code), .budget = SEARCH_BUDGET};
    basis_init(&search->basis, search->rows, 0);
}

/* Adds a column to the lost ones. False if that loses data. */
static bool lose_column(struct loss_search *search, unsigned column)
{
    const struct code_algebra *algebra = search->code->algebra;
    struct basis *basis = &search->basis;
    unsigned count = column_elements(search->code);
    if (basis->count + count > search->rows)
        return false;
    for (unsigned element = column * count; element < (column + 1) * count; element++) {
        uint64_t *vector = basis_next(basis);
        memcpy(vector, algebra->matrix + element * algebra->row_words, basis->words * sizeof(*vector));
        if (search->rows % 64)
            vector[search->rows / 64] &= BIT(search->rows % 64) - 1;
        search->budget -= (basis->count + 4) * basis->words;
        if (!basis_insert(basis))
            return false;
    }
    return true;
}

/* Whether any `more` of the candidates may be lost as well. Also false once the budget is spent. */
static bool survives_any(struct loss_search *search, uint64_t candidates, unsigned more)
{
    unsigned before = search->basis.count;
    bool survives = true;
    while (survives && more && bit_count(candidates) >= more) {
        unsigned column = (unsigned)__builtin_ctzll(candidates);
        candidates &= candidates - 1;
        if (search->budget <= 0)
            return false;
        survives = lose_column(search, column) && survives_any(search, candidates, more - 1);
        search->basis.count = before;
    }
    return survives;
}

int code_find_tolerance(struct code *code, struct error *err)
{
    unsigned most = required_rows(code) / column_elements(code);
    if (code_is_cauchy(code)) {
        code->tolerance = most;
        return 0;
    }
    struct loss_search search;
    search_init(&search, code);
    while (code->tolerance < most && survives_any(&search, BIT(search.width) - 1, code->tolerance + 1))
        code->tolerance++;
    basis_free(&search.basis);
    if (search.budget <= 0)
        return error_set(err, E2BIG,
                         "the code is too large: it survives %u lost members, but checking every set of %u "
                         "would take too long",
                         code->tolerance, code->tolerance + 1);
    return 0;
}

/* Lowers `margin` to what one stripe allows. A spent budget leaves it too low, never too high. */
static int stripe_margin(struct loss_search *search, uint64_t stripe, uint32_t lost_positions, int margin)
{
    uint64_t left = BIT(search->width) - 1;
    search->basis.count = 0;
    BITS_EACH (position, lost_positions) {
        unsigned column = code_column(search->code, stripe, position);
        if (!lose_column(search, column))
            return -1;
        left &= ~BIT(column);
    }
    int proven = (int)search->code->tolerance - (int)bit_count(lost_positions);
    if (proven < 0)
        proven = 0;
    while (proven < margin && survives_any(search, left, proven + 1))
        proven++;
    return proven < margin ? proven : margin;
}

int code_margin(const struct code *code, uint32_t lost_positions)
{
    lost_positions &= BIT(required_columns(code)) - 1;
    int lost = (int)bit_count(lost_positions), margin = (int)code->tolerance;
    /* Without parity to spare, one loss is as bad as another. */
    if (!lost || required_rows(code) < (code->tolerance + 1) * column_elements(code))
        return lost > margin ? -1 : margin - lost;

    /* An entry is one word, so that threads can share it: the margin plus 1, above the lost positions. */
    uint64_t *memo = &code->algebra->margin_memo[mix_u64(lost_positions) % MARGIN_MEMO_SLOTS];
    uint64_t entry = __atomic_load_n(memo, __ATOMIC_RELAXED);
    if ((uint32_t)entry == lost_positions)
        return (int)(entry >> 32) - 1;
    struct loss_search search;
    search_init(&search, code);
    for (unsigned stripe = code_period(code); margin >= 0 && stripe--;)
        margin = stripe_margin(&search, stripe, lost_positions, margin);
    basis_free(&search.basis);
    __atomic_store_n(memo, (uint64_t)(margin + 1) << 32 | lost_positions, __ATOMIC_RELAXED);
    return margin;
}

bool code_survives(const struct code *code, uint32_t lost_positions)
{
    lost_positions &= BIT(required_columns(code)) - 1;
    return bit_count(lost_positions) <= code->tolerance || code_margin(code, lost_positions) >= 0;
}
