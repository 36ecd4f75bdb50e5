/* Codes whose columns are all data or all parity. They are built, and later widened, a column at a time. */
#pragma once

#include "reo/code/draft.h"

/* With this prime a column of 16 elements is one page. */
#define PAGE_PRIME 17

/* The parity columns that a column joins, and its rank among the columns that joined them. */
struct joining {
    unsigned column, rank;
    unsigned parity[CODE_WIDTH_MAX], parities;
};

typedef void join_function(struct code_draft *draft, const struct joining *joining);

join_function join_rows;     /* every parity column, element by element */
join_function join_diagonal; /* only RDP's diagonal, which is the second parity column */
join_function join_rdp;
join_function join_evenodd; /* needs one helper for each parity column after the first */
join_function join_cauchy;  /* over GF(2^page_elements), with 4 or 8 elements to a page */

/* Whether join_cauchy has a field of that many bits, with enough elements for this width. */
bool cauchy_fits(unsigned page_elements, unsigned width);

/*
 * Whether the generator matrix is that of a mirror or of join_cauchy. Every square part of a Cauchy matrix
 * can be inverted, so such a code survives as many losses as it has parity columns, and needs no search.
 */
bool code_is_cauchy(const struct code *code);

/* How a built-in code of this name takes in a data column, or NULL. */
join_function *builtin_join(const char *name);
