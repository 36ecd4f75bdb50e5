/* A slow, plain model of a code. It shares nothing with the planner but the equations as they are written. */
#pragma once

#include "reo/code/draft.h"
#include "reo/plan/plan.h"
#include "tests/unit/unit.h"

struct reference {
    const struct code *code;
    struct planner *planner;
    struct element_set *generator; /* by element: the data elements that it sums */
    uint8_t *pages;                /* a codeword of random data */
    uint8_t *spare;                /* room for four more, and a byte */
    struct span *span;
    uint64_t random;
};

struct code *must_build(const char *name, unsigned width);
/* Runs `test` on a sample of every built-in family, and on codes derived from them. */
void each_sample_code(void (*test)(const struct code *code));
/* A small code of any shape, whose equations name data, parity and helpers in any order. */
struct code *random_code(uint64_t seed);
bool same_encoding(const struct code *a, const struct code *b);

void reference_init(struct reference *model, const struct code *code, uint64_t seed);
void reference_free(struct reference *model);
uint64_t reference_random(struct reference *model, uint64_t below);
/* Makes the parity of a codeword from its data. */
void reference_encode(const struct reference *model, uint8_t *pages);
/* By rank: the faulty pages that the others do not determine. */
struct page_set reference_lost(const struct reference *model, const struct page_set *faulty);
/* Plans and runs a request, and checks every page and set of the result. False if there is no plan. */
bool reference_verify(struct reference *model, const struct plan_request *request, struct plan *copy);

struct page_set pages_of_columns(const struct code *code, uint64_t columns);
struct page_set data_pages_of(const struct code *code);
bool same_pages(const struct page_set *a, const struct page_set *b);
/* The next larger mask with as many bits. */
uint64_t next_combination(uint64_t mask);
