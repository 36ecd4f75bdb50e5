/* Scrubbing: a codeword against the parity-check matrix. */
#include "reo/base/page.h"
#include "reo/code/algebra.h"
#include "reo/code/xor.h"

static bool avoids(const struct code *code, const struct terms *terms, const struct page_set *unknown)
{
    for (unsigned t = 0; unknown && t < terms->count; t++)
        if (page_set_has(unknown, element_page(code, terms->element[t])))
            return false;
    return true;
}

/* An equation that names unknown parity can still be checked against the data. NULL if neither form will do.
 */
static const struct terms *checkable_terms(const struct code *code, const struct equation *equation,
                                           const struct page_set *unknown)
{
    if (avoids(code, &equation->stored, unknown))
        return &equation->stored;
    return avoids(code, &equation->data, unknown) ? &equation->data : NULL;
}

/* `buffers` has the pages, then room for one element. */
static bool sums_to_zero(const struct code *code, uint8_t *const *buffers, unsigned parity,
                         const struct terms *terms)
{
    struct xor_operand operands[CODE_STORED_MAX];
    struct xor_step step = {.target.buffer = code->pages, .bytes = PAGE_BYTES / code->page_elements};
    for (unsigned t = 0; t <= terms->count; t++) {
        unsigned element = t < terms->count ? terms->element[t] : parity;
        unsigned page = element_page(code, element);
        if (buffers[page])
            operands[step.sources++] = (struct xor_operand){page, element * step.bytes % PAGE_BYTES};
    }
    xor_kernel(0)->run(&(struct xor_program){&step, operands, 1}, buffers);
    return !memcmp(buffers[code->pages], zero_page, step.bytes);
}

bool code_check(const struct code *code, const uint8_t *const *pages, const struct page_set *unknown)
{
    _Alignas(64) uint8_t sum[PAGE_BYTES];
    uint8_t *buffers[CODE_PAGES_MAX + 1];
    memcpy(buffers, pages, code->pages * sizeof(*pages));
    buffers[code->pages] = sum;
    if (unknown && page_set_empty(unknown))
        unknown = NULL;
    for (unsigned i = 0; i < code->algebra->equation_count; i++) {
        const struct equation *equation = &code->algebra->equations[i];
        unsigned element = equation->element;
        if (element >= CODE_HELPER(0))
            continue;
        if (unknown && page_set_has(unknown, element_page(code, element)))
            continue;
        const struct terms *terms = checkable_terms(code, equation, unknown);
        if (terms && !sums_to_zero(code, buffers, element, terms))
            return false;
    }
    return true;
}
