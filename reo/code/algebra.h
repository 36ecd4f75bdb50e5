/* What is derived from a code's equations. Private to reo/code and reo/plan. */
#pragma once

#include "reo/code/draft.h"

#define MARGIN_MEMO_SLOTS 256

struct terms {
    uint16_t *element; /* ascending */
    unsigned count;
};

/* One sum in three forms. */
struct equation {
    unsigned element;
    struct terms written; /* as the code gives it */
    struct terms stored;  /* with helpers replaced: a row of the parity-check matrix */
    struct terms data;    /* with parity replaced too: a column of the generator matrix */
};

/* The equations of one parity page, seen page by page. */
struct page_check {
    unsigned page;
    struct page_set named;  /* other pages that the equations name, themselves or through helpers */
    struct page_set data;   /* data pages that it depends on */
    struct page_set solves; /* of `named` and itself, each page that all the others determine */
};

struct code_algebra {
    unsigned helpers, equation_count, check_count;
    struct equation *equations; /* each comes after those that it names */
    struct page_check *checks;  /* in page order */
    /* The parity-check matrix by stored element. Rows are in element order, so optional ones come last. */
    unsigned rows, row_words;
    uint64_t *matrix;
    struct code *variant[CODE_WIDTH_MAX]; /* the first owns the others */
    uint64_t margin_memo[MARGIN_MEMO_SLOTS];
};

static inline unsigned element_page(const struct code *code, unsigned element)
{
    return element >> __builtin_ctz(code->page_elements);
}

static inline unsigned column_elements(const struct code *code)
{
    return code->height * code->page_elements;
}

/* The columns that are not optional. */
static inline unsigned required_columns(const struct code *code)
{
    return code->width - code->optional;
}

/* After how many stripes the rotation repeats. */
unsigned code_period(const struct code *code);

/* Fills in code->algebra from a draft of valid shape. Whatever the result, code_free releases it. */
int algebra_derive(struct code *code, const struct code_draft *draft, struct error *err);
void algebra_free(struct code_algebra *algebra);
int draft_error(const struct code_draft *draft, unsigned element, const char *problem, struct error *err);

/* Appends the next variant, from a draft that differs from the code's only in its optional equations. */
int code_add_variant(struct code *code, const struct code_draft *draft, struct error *err);
size_t code_encoded_bytes(const struct code *code);
int code_find_tolerance(struct code *code, struct error *err);
