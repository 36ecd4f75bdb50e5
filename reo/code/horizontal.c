#include "reo/code/horizontal.h"

#include "reo/code/algebra.h"

/*
 * A column's diagonals are a polynomial modulo x^p - 1, and the code works if all those polynomials and their
 * differences are units modulo (x^p - 1) / (x - 1). The papers use the p powers of x. For p = 17 these
 * trinomials carry on from there, so wide codes keep 256-byte elements where p = 257 would need 16-byte ones.
 */
static const uint32_t trinomials[] = {0x7,  0xb,  0xd,  0xe,  0x13, 0x15, 0x16,
                                      0x19, 0x1a, 0x1c, 0x23, 0x25, 0x26, 0x29};

static uint64_t diagonal_offsets(unsigned prime, unsigned rank)
{
    if (rank < prime)
        return BIT(rank);
    REQUIRE(prime == PAGE_PRIME && rank - prime < COUNT_OF(trinomials));
    return trinomials[rank - prime];
}

static unsigned strip_elements(const struct code_draft *draft)
{
    return draft->height * draft->page_elements;
}

static void join_row(struct code_draft *draft, unsigned parity, unsigned column)
{
    unsigned size = strip_elements(draft);
    for (unsigned i = 0; i < size; i++)
        draft_add(draft, parity * size + i, column * size + i);
}

void join_rows(struct code_draft *draft, const struct joining *joining)
{
    for (unsigned i = 0; i < joining->parities; i++)
        join_row(draft, joining->parity[i], joining->column);
}

/* No member stores the last diagonal. RDP leaves it out, and EVENODD sums it in a helper. */
static void join_slope(struct code_draft *draft, const struct joining *joining, unsigned slope, bool helper)
{
    unsigned size = strip_elements(draft), prime = size + 1;
    BITS_EACH (offset, diagonal_offsets(prime, joining->rank)) {
        for (unsigned i = 0; i < size; i++) {
            unsigned diagonal = (i + slope * offset) % prime, element = joining->column * size + i;
            if (diagonal < size)
                draft_add(draft, joining->parity[slope] * size + diagonal, element);
            else if (helper)
                draft_add(draft, CODE_HELPER(slope - 1), element);
        }
    }
}

void join_diagonal(struct code_draft *draft, const struct joining *joining)
{
    join_slope(draft, joining, 1, false);
}

void join_rdp(struct code_draft *draft, const struct joining *joining)
{
    join_row(draft, joining->parity[0], joining->column);
    join_diagonal(draft, joining);
}

void join_evenodd(struct code_draft *draft, const struct joining *joining)
{
    unsigned size = strip_elements(draft);
    join_row(draft, joining->parity[0], joining->column);
    for (unsigned slope = 1; slope < joining->parities; slope++) {
        join_slope(draft, joining, slope, true);
        for (unsigned i = 0; joining->rank == 0 && i < size; i++)
            draft_add(draft, joining->parity[slope] * size + i, CODE_HELPER(slope - 1));
    }
}

/* In GF(16) modulo x^4 + x + 1, or in GF(256) modulo x^8 + x^4 + x^3 + x^2 + 1. */
static unsigned field_multiply(unsigned bits, unsigned a, unsigned b)
{
    unsigned product = 0, modulus = bits == 4 ? 0x13 : 0x11d;
    for (; b; b >>= 1) {
        if (b & 1)
            product ^= a;
        a <<= 1;
        if (a >> bits)
            a ^= modulus;
    }
    return product;
}

bool cauchy_fits(unsigned page_elements, unsigned width)
{
    bool has_field = page_elements == 4 || page_elements == 8;
    return has_field && width <= BIT(page_elements);
}

/* Entry (row, rank) of a Cauchy matrix, scaled so that its first row and first column are ones. */
static unsigned cauchy_entry(unsigned bits, unsigned parities, unsigned row, unsigned rank)
{
    unsigned point = parities + rank;
    unsigned entry = field_multiply(bits, point, row ^ parities);
    unsigned power = field_multiply(bits, row ^ point, parities);
    /* Dividing by d is multiplying by d^2 * d^4 * ... */
    for (unsigned i = 1; i < bits; i++) {
        power = field_multiply(bits, power, power);
        entry = field_multiply(bits, entry, power);
    }
    return entry;
}

void join_cauchy(struct code_draft *draft, const struct joining *joining)
{
    unsigned bits = draft->page_elements;
    for (unsigned row = 0; row < joining->parities; row++) {
        unsigned entry = cauchy_entry(bits, joining->parities, row, joining->rank);
        for (unsigned part = 0; part < bits; part++)
            BITS_EACH (bit, field_multiply(bits, entry, 1U << part))
                draft_add(draft, joining->parity[row] * bits + bit, joining->column * bits + part);
    }
}

/* Whether the equation of a parity element in the given row has exactly the terms that join_cauchy gives it.
 */
static bool is_cauchy_equation(const struct code *code, const struct equation *equation, unsigned row)
{
    unsigned bits = code->page_elements, bit = equation->element % bits, matched = 0;
    unsigned parities = required_columns(code) - code->data_pages;
    for (unsigned rank = 0; rank < code->data_pages; rank++) {
        unsigned entry = rank ? cauchy_entry(bits, parities, row, rank) : 1;
        for (unsigned part = 0; part < bits; part++) {
            /* The first column is all ones, which needs no field: a mirror has none. */
            unsigned product = rank ? field_multiply(bits, entry, 1U << part) : 1U << part;
            if (!(product & BIT(bit)))
                continue;
            unsigned term = code->data_page[rank] * bits + part;
            if (matched == equation->data.count || equation->data.element[matched] != term)
                return false;
            matched++;
        }
    }
    return matched == equation->data.count;
}

bool code_is_cauchy(const struct code *code)
{
    unsigned bits = code->page_elements, width = required_columns(code);
    if (code->height != 1)
        return false;
    if (code->data_pages > 1 && !cauchy_fits(bits, width))
        return false;
    for (unsigned i = 0; i < code->algebra->equation_count; i++) {
        const struct equation *equation = &code->algebra->equations[i];
        unsigned page = element_page(code, equation->element);
        if (page >= width)
            continue;
        unsigned row = bit_count(code->parity.word[0] & (BIT(page) - 1)); /* parity pages before it */
        if (!is_cauchy_equation(code, equation, row))
            return false;
    }
    return true;
}
