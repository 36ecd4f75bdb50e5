/*
 * Codes made from others by adding or dropping last columns.
 *
 * Every page that stays keeps its number, its place and its value. That is what lets a segment take the new
 * code without moving data.
 */
#include "reo/code/algebra.h"
#include "reo/code/horizontal.h"

#include <stdio.h>

/* Gives the draft row parity in `parity` over its other columns, and no other equation. */
static void keep_only_rows(struct code_draft *draft, unsigned parity, unsigned page_elements)
{
    struct joining joining = {.parity = {parity}, .parities = 1};
    memset(draft->defined, 0, sizeof(draft->defined));
    memset(draft->equation, 0, sizeof(draft->equation));
    draft->page_elements = page_elements;
    draft->helpers = 0;
    for (; joining.column < draft->width; joining.column++)
        if (joining.column != parity)
            join_rows(draft, &joining);
}

/* Whether the first parity page of a code of height 1 is the plain XOR of all its data pages. */
static bool starts_with_row_parity(const struct code *code)
{
    unsigned parts = code->page_elements, page = page_set_next(&code->parity, 0);
    for (unsigned i = 0; i < code->algebra->equation_count; i++) {
        const struct equation *equation = &code->algebra->equations[i];
        if (element_page(code, equation->element) != page)
            continue;
        if (equation->data.count != code->data_pages)
            return false;
        for (unsigned t = 0; t < equation->data.count; t++)
            if (equation->data.element[t] != code->data_page[t] * parts + equation->element % parts)
                return false;
    }
    return true;
}

static bool add_diagonal(const struct code *base, struct code_draft *draft, struct joining *joining)
{
    if (joining->parities != 1 || base->width == CODE_WIDTH_MAX || !starts_with_row_parity(base))
        return false;
    keep_only_rows(draft, joining->parity[0], PAGE_PRIME - 1);
    joining->parity[joining->parities++] = draft->width++;
    for (unsigned column = 0; column < base->width; column++) {
        joining->column = column;
        joining->rank = column;
        join_diagonal(draft, joining);
    }
    text_copy(draft->name, sizeof(draft->name), "rdp");
    return true;
}

static bool drop_diagonal(const struct code *base, struct code_draft *draft, const struct joining *joining)
{
    unsigned last = base->width - 1;
    bool ends_with_second_parity = joining->parities == 2 && joining->parity[1] == last;
    bool last_rotates = base->shift && base->rotated > last;
    if (!ends_with_second_parity || last_rotates)
        return false;
    if (!starts_with_row_parity(base))
        return false;
    draft->width = last;
    draft->rotated = min_u64(base->rotated, last);
    keep_only_rows(draft, joining->parity[0], 1);
    text_copy(draft->name, sizeof(draft->name), base->shift ? "raid5" : "raid4");
    return true;
}

/* Only terms of the new column are added, so the old parity holds whatever the base's equations are. */
static bool add_data(const struct code *base, struct code_draft *draft, struct joining *joining)
{
    join_function *join = builtin_join(base->name);
    unsigned parts = base->page_elements;
    if (!join || base->width == CODE_WIDTH_MAX)
        return false;
    joining->column = draft->width++;
    joining->rank = base->data_pages;
    if (join == join_cauchy) {
        if (!cauchy_fits(parts, draft->width))
            return false;
        snprintf(draft->name, sizeof(draft->name), "cauchy:%u+%u", base->data_pages + 1, joining->parities);
    } else if (join != join_rows) {
        if (parts != PAGE_PRIME - 1 || joining->parities < 2)
            return false;
        if (join == join_rdp) /* its row parity lies on the diagonals too */
            joining->rank++;
    }
    join(draft, joining);
    return true;
}

static bool change_draft(const struct code *base, enum code_change change, struct code_draft *draft)
{
    struct joining joining = {0};
    PAGE_SET_EACH (page, &base->parity)
        joining.parity[joining.parities++] = page;
    switch (change) {
    case CODE_ADD_DIAGONAL:
        return add_diagonal(base, draft, &joining);
    case CODE_DROP_DIAGONAL:
        return drop_diagonal(base, draft, &joining);
    case CODE_ADD_DATA:
        return add_data(base, draft, &joining);
    }
    return false;
}

int code_change(const struct code *base, enum code_change change, struct code **changed)
{
    if (base->height != 1 || base->optional)
        return ENOTSUP;
    struct code_draft *draft = code_to_draft(base);
    struct code *code = NULL;
    bool made = change_draft(base, change, draft) && code_make(draft, &code, NULL) == 0;
    free(draft);
    if (!made)
        return ENOTSUP;
    if (change == CODE_ADD_DATA && code->tolerance < base->tolerance) {
        code_free(code);
        return ENOTSUP;
    }
    *changed = code;
    return 0;
}

/*
 * Splits one of the base's equations, parity included, into groups, and stores the sum of each group but the
 * last. The last one's sum is then that of the others.
 */
static void split_equation(const struct code *base, struct code_draft *draft, const struct equation *equation,
                           unsigned line, const uint64_t *stripe)
{
    unsigned size = column_elements(base), parts = draft->optional + 1, count = equation->stored.count + 1;
    unsigned offset = line * base->page_elements + equation->element % base->page_elements;
    for (unsigned group = 0; group < draft->optional; group++) {
        draft->defined[(base->width + group) * size + offset] = true;
        draft->equation[(base->width + group) * size + offset] = (struct element_set){0};
    }
    for (unsigned t = 0; t < count; t++) {
        unsigned term = t + 1 < count ? equation->stored.element[t] : equation->element;
        unsigned group =
            stripe ? code_position(base, *stripe, term / size) * parts / base->width : t * parts / count;
        if (group < draft->optional)
            draft_add(draft, (base->width + group) * size + offset, term);
    }
}

/* Line n splits the n-th parity page: row parity, where there is any. A stripe asks for vertical coverage. */
static void split_parity(const struct code *base, struct code_draft *draft, const uint64_t *stripe)
{
    const struct code_algebra *algebra = base->algebra;
    for (unsigned line = 0; line < base->height; line++) {
        unsigned page = algebra->checks[line % algebra->check_count].page;
        for (unsigned i = 0; i < algebra->equation_count; i++)
            if (element_page(base, algebra->equations[i].element) == page)
                split_equation(base, draft, &algebra->equations[i], line, stripe);
    }
}

int code_add_partial_parity(const struct code *base, unsigned parts, bool vertical, struct code **made,
                            struct error *err)
{
    if (parts < 2 || parts > 4)
        return error_set(err, EINVAL, "partial parity has 2, 3 or 4 parts, not %u", parts);
    if (base->optional)
        return error_set(err, ENOTSUP, "%s has partial parity already", base->name);
    if (!base->algebra->check_count || page_set_count(&base->algebra->checks[0].named) < parts)
        return error_set(err, ENOTSUP, "%s of width %u has no parity over enough members to split in %u",
                         base->name, base->width, parts);
    if (base->width + parts - 1 > CODE_WIDTH_MAX)
        return error_set(err, ENOTSUP, "partial parity would make %s %u members wide, and the limit is %u",
                         base->name, base->width + parts - 1, CODE_WIDTH_MAX);
    struct code_draft *draft = code_to_draft(base);
    struct code *code = NULL;
    draft->optional = parts - 1;
    draft->width += draft->optional;
    int status = draft_check_shape(draft, err);
    unsigned variants = vertical ? code_period(base) : 1;
    for (uint64_t stripe = 0; !status && stripe < variants; stripe++) {
        split_parity(base, draft, vertical ? &stripe : NULL);
        status = stripe ? code_add_variant(code, draft, err) : code_make(draft, &code, err);
    }
    free(draft);
    if (status)
        code_free(code);
    else
        *made = code;
    return status;
}
