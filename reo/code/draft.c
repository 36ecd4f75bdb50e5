/* Every code, whether built in, a user's or read from a disk, is checked and made here. */
#include "reo/code/algebra.h"

#include <stdio.h>

#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789:+._-"

int draft_error(const struct code_draft *draft, unsigned element, const char *problem, struct error *err)
{
    char name[96];
    if (draft->describe)
        draft->describe(draft->context, element, name, sizeof(name));
    else
        snprintf(name, sizeof(name), "element %u", element);
    return error_set(err, EINVAL, "%s %s", name, problem);
}

int draft_check_shape(const struct code_draft *draft, struct error *err)
{
    unsigned parts = draft->page_elements;
    uint64_t pages = (uint64_t)draft->width * draft->height;
    if (!draft->name[0] || draft->name[strspn(draft->name, NAME_CHARACTERS)])
        return error_set(err, EINVAL, "a code's name is made of letters, digits and : + . _ -");
    if (!draft->width || draft->width > CODE_WIDTH_MAX)
        return error_set(err, EINVAL, "a code has 1 to %u columns, not %u", CODE_WIDTH_MAX, draft->width);
    if (!pages || pages > CODE_PAGES_MAX)
        return error_set(err, E2BIG, "a code has 1 to %u pages, not %u columns of %u", CODE_PAGES_MAX,
                         draft->width, draft->height);
    bool power_of_two = bit_count(parts) == 1;
    if (!power_of_two || parts > CODE_PAGE_ELEMENTS_MAX)
        return error_set(err, EINVAL, "a page is cut into 1, 2, 4, 8 or 16 elements, not %u", parts);
    if (pages * parts > CODE_STORED_MAX)
        return error_set(err, E2BIG, "the code is too large: it has %u elements, and the limit is %u",
                         (unsigned)pages * parts, CODE_STORED_MAX);
    if (draft->helpers > CODE_HELPERS_MAX)
        return error_set(err, E2BIG, "the code is too large: it has %u helpers, and the limit is %u",
                         draft->helpers, CODE_HELPERS_MAX);
    if (draft->optional >= draft->width)
        return error_set(err, EINVAL, "every column is optional");
    if (!draft->rotated || draft->rotated > draft->width - draft->optional)
        return error_set(err, EINVAL, "1 to %u columns can rotate, not %u", draft->width - draft->optional,
                         draft->rotated);
    if (draft->shift <= -(int)draft->rotated || draft->shift >= (int)draft->rotated)
        return error_set(err, EINVAL, "a shift of %d is too far for %u rotating columns", draft->shift,
                         draft->rotated);
    return 0;
}

static int find_parity(struct code *code, const struct code_draft *draft, struct error *err)
{
    unsigned parts = code->page_elements;
    for (unsigned element = code->pages * parts; element < CODE_ELEMENTS_MAX; element++) {
        bool is_helper = element >= CODE_HELPER(0) && element < CODE_HELPER(draft->helpers);
        if (draft->defined[element] != is_helper)
            return error_set(err, EINVAL, "the equations do not match the code's size");
    }
    for (unsigned page = 0; page < code->pages; page++) {
        bool parity = false;
        for (unsigned element = page * parts; element < (page + 1) * parts; element++)
            parity |= draft->defined[element];
        parity |= page >= required_columns(code) * code->height;
        for (unsigned element = page * parts; parity && element < (page + 1) * parts; element++)
            if (!draft->defined[element])
                return draft_error(draft, element, "has no equation, but the rest of its page is parity",
                                   err);
        if (parity)
            page_set_add(&code->parity, page);
        else
            code->data_page[code->data_pages++] = page;
    }
    return code->data_pages ? 0
                            : error_set(err, EINVAL, "the code holds no data: every page has an equation");
}

static void free_variant(struct code *code)
{
    algebra_free(code->algebra);
    free(code);
}

static int make_variant(const struct code_draft *draft, struct code **made, struct error *err)
{
    int status = draft_check_shape(draft, err);
    if (status)
        return status;
    struct code *code = must_alloc(sizeof(*code));
    text_copy(code->name, sizeof(code->name), draft->name);
    code->width = draft->width;
    code->height = draft->height;
    code->pages = draft->width * draft->height;
    code->page_elements = draft->page_elements;
    code->rotated = draft->rotated;
    code->shift = draft->shift;
    code->optional = draft->optional;
    code->variants = 1;
    code->algebra = must_alloc(sizeof(*code->algebra));
    code->algebra->variant[0] = code;
    status = find_parity(code, draft, err);
    if (!status)
        status = algebra_derive(code, draft, err);
    if (status)
        free_variant(code);
    else
        *made = code;
    return status;
}

int code_make(const struct code_draft *draft, struct code **made, struct error *err)
{
    struct code *code;
    int status = make_variant(draft, &code, err);
    if (status)
        return status;
    status = code_find_tolerance(code, err);
    if (status)
        free_variant(code);
    else
        *made = code;
    return status;
}

int code_add_variant(struct code *code, const struct code_draft *draft, struct error *err)
{
    struct code **all = code->algebra->variant, *variant;
    REQUIRE(code->variants < CODE_WIDTH_MAX);
    int status = make_variant(draft, &variant, err);
    if (status)
        return status;
    unsigned count = code->variants + 1;
    variant->variant = code->variants;
    variant->tolerance = code->tolerance;
    variant->algebra->variant[0] = code;
    all[variant->variant] = variant;
    for (unsigned i = 0; i < count; i++)
        all[i]->variants = count;
    if (code_encoded_bytes(code) > CODE_ENCODED_BYTES_MAX)
        return error_set(err, E2BIG, "the code is too large to store with its partial parity");
    return 0;
}

void code_free(struct code *code)
{
    if (!code)
        return;
    REQUIRE(code->variant == 0);
    for (unsigned i = 1; i < code->variants; i++)
        free_variant(code->algebra->variant[i]);
    free_variant(code);
}

struct code_draft *code_to_draft(const struct code *code)
{
    struct code_draft *draft = must_alloc(sizeof(*draft));
    text_copy(draft->name, sizeof(draft->name), code->name);
    draft->width = code->width;
    draft->height = code->height;
    draft->page_elements = code->page_elements;
    draft->rotated = code->rotated;
    draft->shift = code->shift;
    draft->optional = code->optional;
    draft->helpers = code->algebra->helpers;
    for (unsigned i = 0; i < code->algebra->equation_count; i++) {
        const struct equation *equation = &code->algebra->equations[i];
        draft->defined[equation->element] = true;
        for (unsigned t = 0; t < equation->written.count; t++)
            draft_add(draft, equation->element, equation->written.element[t]);
    }
    return draft;
}
