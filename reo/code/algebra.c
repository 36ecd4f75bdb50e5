/*
 * From a draft's equations to the generator and parity-check matrices.
 *
 * A draft may be a user's, or read from a disk, so a circle or too many terms is an error and never an
 * assertion. Once the equations are sorted, each comes after those that it names: expansion, and every plan,
 * relies on that.
 */
#include "reo/code/algebra.h"

#include "reo/code/basis.h"

#define DERIVED_TERMS_MAX (4 * CODE_TERMS_MAX)

static struct terms terms_of(const struct element_set *set)
{
    unsigned count = 0;
    for (unsigned w = 0; w < COUNT_OF(set->word); w++)
        count += bit_count(set->word[w]);
    struct terms terms = {.element = must_alloc((count + 1) * sizeof(uint16_t))};
    for (unsigned w = 0; w < COUNT_OF(set->word); w++)
        BITS_EACH (bit, set->word[w])
            terms.element[terms.count++] = w * 64 + bit;
    return terms;
}

static int list_equations(struct code_algebra *algebra, const struct code_draft *draft, struct error *err)
{
    unsigned count = 0, terms = 0;
    for (unsigned element = 0; element < CODE_ELEMENTS_MAX; element++)
        count += draft->defined[element];
    algebra->rows = count - draft->helpers;
    if (algebra->rows > CODE_PARITY_MAX)
        return error_set(err, E2BIG, "the code is too large: it has %u parity elements, and the limit is %u",
                         algebra->rows, CODE_PARITY_MAX);
    algebra->equations = must_alloc((count + 1) * sizeof(struct equation));
    for (unsigned element = 0; element < CODE_ELEMENTS_MAX; element++) {
        if (!draft->defined[element])
            continue;
        struct equation *equation = &algebra->equations[algebra->equation_count++];
        equation->element = element;
        equation->written = terms_of(&draft->equation[element]);
        terms += equation->written.count;
    }
    if (terms > CODE_TERMS_MAX)
        return error_set(err, E2BIG,
                         "the code is too large: its equations have %u terms, and the limit is %u", terms,
                         CODE_TERMS_MAX);
    return 0;
}

static int check_terms(const struct code *code, const struct code_draft *draft, struct error *err)
{
    unsigned required = required_columns(code) * column_elements(code);
    for (unsigned i = 0; i < code->algebra->equation_count; i++) {
        const struct equation *equation = &code->algebra->equations[i];
        for (unsigned t = 0; t < equation->written.count; t++) {
            unsigned term = equation->written.element[t];
            bool is_helper = term >= CODE_HELPER(0) && term < CODE_HELPER(draft->helpers);
            if (term >= required && !is_helper)
                return draft_error(draft, equation->element, "names an element that it cannot use", err);
        }
    }
    return 0;
}

/* Depth first, so that equations stay in element order where they can: neighbours then share one XOR pass. */
static int sort_equations(struct code_algebra *algebra, const struct code_draft *draft, struct error *err)
{
    enum {
        UNSEEN,
        OPEN,
        PLACED
    } state[CODE_ELEMENTS_MAX] = {UNSEEN};
    uint16_t index[CODE_ELEMENTS_MAX] = {0}, cursor[CODE_ELEMENTS_MAX] = {0}, path[CODE_ELEMENTS_MAX];
    struct equation *sorted = must_alloc((algebra->equation_count + 1) * sizeof(*sorted));
    unsigned placed = 0;
    for (unsigned i = 0; i < algebra->equation_count; i++)
        index[algebra->equations[i].element] = i;
    for (unsigned i = 0; i < algebra->equation_count; i++) {
        unsigned depth = 0;
        if (state[algebra->equations[i].element] == UNSEEN)
            path[depth++] = algebra->equations[i].element;
        while (depth) {
            unsigned element = path[depth - 1];
            const struct equation *equation = &algebra->equations[index[element]];
            state[element] = OPEN;
            if (cursor[element] == equation->written.count) {
                state[element] = PLACED;
                sorted[placed++] = *equation;
                depth--;
                continue;
            }
            unsigned term = equation->written.element[cursor[element]++];
            if (state[term] == OPEN) {
                free(sorted);
                return draft_error(draft, term, "depends on itself: the equations go in a circle", err);
            }
            if (draft->defined[term] && state[term] == UNSEEN)
                path[depth++] = term;
        }
    }
    free(algebra->equations);
    algebra->equations = sorted;
    return 0;
}

/* Replaces each defined term from `first` up by what it expands to, and records the result for later ones. */
static struct terms expand(const struct code_draft *draft, const struct equation *equation, unsigned first,
                           struct element_set *expanded)
{
    struct element_set sum = {0};
    for (unsigned t = 0; t < equation->written.count; t++) {
        unsigned term = equation->written.element[t];
        if (term < first || !draft->defined[term]) {
            bits_flip(sum.word, term);
            continue;
        }
        for (unsigned w = 0; w < COUNT_OF(sum.word); w++)
            sum.word[w] ^= expanded[term].word[w];
    }
    expanded[equation->element] = sum;
    return terms_of(&sum);
}

static int expand_equations(struct code *code, const struct code_draft *draft, struct error *err)
{
    struct code_algebra *algebra = code->algebra;
    struct element_set *expanded = must_alloc(CODE_ELEMENTS_MAX * sizeof(*expanded));
    unsigned terms = 0;
    for (unsigned i = 0; i < algebra->equation_count; i++)
        algebra->equations[i].stored = expand(draft, &algebra->equations[i], CODE_HELPER(0), expanded);
    for (unsigned i = 0; i < algebra->equation_count; i++)
        algebra->equations[i].data = expand(draft, &algebra->equations[i], 0, expanded);
    free(expanded);
    for (unsigned i = 0; i < algebra->equation_count; i++) {
        const struct equation *equation = &algebra->equations[i];
        terms += equation->stored.count + equation->data.count;
        if (!equation->data.count && equation->element < required_columns(code) * column_elements(code))
            return draft_error(draft, equation->element, "is always zero: its terms cancel out", err);
    }
    if (terms > DERIVED_TERMS_MAX)
        return error_set(err, E2BIG,
                         "the code is too large: its matrices have %u entries, and the limit is %u", terms,
                         DERIVED_TERMS_MAX);
    return 0;
}

/* Whether the block of the matrix where one check meets one page can be inverted. */
static bool check_solves(const struct code *code, unsigned check, unsigned page, struct basis *basis)
{
    const struct code_algebra *algebra = code->algebra;
    unsigned parts = code->page_elements, row = check * parts;
    basis->count = 0;
    for (unsigned element = page * parts; element < (page + 1) * parts; element++) {
        uint64_t rows = algebra->matrix[element * algebra->row_words + row / 64];
        *basis_next(basis) = rows >> (row % 64) & (BIT(parts) - 1);
        if (!basis_insert(basis))
            return false;
    }
    return true;
}

static void add_pages(const struct code *code, struct page_set *set, const struct terms *terms)
{
    for (unsigned t = 0; t < terms->count; t++)
        page_set_add(set, element_page(code, terms->element[t]));
}

static void derive_checks(struct code *code)
{
    struct code_algebra *algebra = code->algebra;
    algebra->row_words = words_for(algebra->rows);
    unsigned parts = code->page_elements, words = algebra->row_words;
    uint16_t check_of[CODE_PAGES_MAX] = {0};
    algebra->matrix = must_alloc((code->pages * parts * words + 1) * sizeof(uint64_t));
    algebra->checks = must_alloc((algebra->rows / parts + 1) * sizeof(struct page_check));
    PAGE_SET_EACH (page, &code->parity) {
        check_of[page] = algebra->check_count;
        algebra->checks[algebra->check_count++].page = page;
    }
    for (unsigned i = 0; i < algebra->equation_count; i++) {
        const struct equation *equation = &algebra->equations[i];
        if (equation->element >= CODE_HELPER(0))
            continue;
        unsigned check = check_of[element_page(code, equation->element)];
        unsigned row = check * parts + equation->element % parts;
        bits_flip(algebra->matrix + equation->element * words, row);
        for (unsigned t = 0; t < equation->stored.count; t++)
            bits_flip(algebra->matrix + equation->stored.element[t] * words, row);
        add_pages(code, &algebra->checks[check].named, &equation->stored);
        add_pages(code, &algebra->checks[check].data, &equation->data);
    }
    struct basis basis;
    basis_init(&basis, parts, 0);
    for (unsigned i = 0; i < algebra->check_count; i++) {
        struct page_check *check = &algebra->checks[i];
        page_set_remove(&check->named, check->page);
        page_set_add(&check->solves, check->page);
        PAGE_SET_EACH (page, &check->named)
            if (check_solves(code, i, page, &basis))
                page_set_add(&check->solves, page);
    }
    basis_free(&basis);
}

int algebra_derive(struct code *code, const struct code_draft *draft, struct error *err)
{
    code->algebra->helpers = draft->helpers;
    int status = list_equations(code->algebra, draft, err);
    if (!status)
        status = check_terms(code, draft, err);
    if (!status)
        status = sort_equations(code->algebra, draft, err);
    if (!status)
        status = expand_equations(code, draft, err);
    if (!status)
        derive_checks(code);
    return status;
}

void algebra_free(struct code_algebra *algebra)
{
    for (unsigned i = 0; i < algebra->equation_count; i++) {
        free(algebra->equations[i].written.element);
        free(algebra->equations[i].stored.element);
        free(algebra->equations[i].data.element);
    }
    free(algebra->equations);
    free(algebra->checks);
    free(algebra->matrix);
    free(algebra);
}
