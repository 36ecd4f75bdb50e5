/* A code while it is being put together. code_make checks it and derives the rest. */
#pragma once

#include "reo/code/code.h"

#define CODE_PAGE_ELEMENTS_MAX 16
#define CODE_STORED_MAX 2048 /* elements in pages */
#define CODE_PARITY_MAX 1024 /* of those, parity elements */
#define CODE_TERMS_MAX 65536 /* in all equations together */

/* Helpers are sums that equations share but no member stores, like EVENODD's adjuster. */
#define CODE_HELPERS_MAX 64
#define CODE_HELPER(number) (CODE_STORED_MAX + (number))
#define CODE_ELEMENTS_MAX CODE_HELPER(CODE_HELPERS_MAX)

struct element_set {
    uint64_t word[CODE_ELEMENTS_MAX / 64];
};

/* Too large for a stack: allocate it zeroed. */
struct code_draft {
    char name[CODE_NAME_BYTES];
    unsigned width, height, page_elements, rotated, optional, helpers;
    int shift;
    bool defined[CODE_ELEMENTS_MAX]; /* parity elements and helpers */
    struct element_set equation[CODE_ELEMENTS_MAX];
    /* Optional: what messages call an element. */
    void (*describe)(const void *context, unsigned element, char *text, size_t size);
    const void *context;
};

/* Adds `term` to the equation of `element`. A term that is added twice cancels. */
static inline void draft_add(struct code_draft *draft, unsigned element, unsigned term)
{
    draft->defined[element] = true;
    draft->equation[element].word[term / 64] ^= BIT(term % 64);
}

static inline bool draft_has(const struct code_draft *draft, unsigned element, unsigned term)
{
    return draft->equation[element].word[term / 64] >> (term % 64) & 1;
}

/* Checks everything but the equations. Once it passes, every stored element's number is in range. */
int draft_check_shape(const struct code_draft *draft, struct error *err);
int code_make(const struct code_draft *draft, struct code **code, struct error *err);
/* The draft that makes this code. Release with free(). */
struct code_draft *code_to_draft(const struct code *code);
