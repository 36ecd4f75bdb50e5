/* Solves XOR equations for some of their unknowns, as sums in a schedule. */
#pragma once

#include "reo/code/algebra.h"
#include "reo/code/schedule.h"

/* A code's elements, and after them any sums of elements that the caller wants. */
#define SOLVE_VARIABLES_MAX (CODE_ELEMENTS_MAX + CODE_PARITY_MAX)

struct system {
    struct sums *sums;
    unsigned count;
    struct relation {
        unsigned variable;
        struct terms terms; /* their sum is the variable */
    } relation[2 * CODE_PARITY_MAX + CODE_HELPERS_MAX];
    uint16_t value[SOLVE_VARIABLES_MAX];  /* VALUE_UNKNOWN until solved */
    uint16_t target[SOLVE_VARIABLES_MAX]; /* where a needed one goes; VALUE_UNKNOWN if it is not needed */
};

/* False if the known values do not determine every needed variable. */
bool system_solve(struct system *system);
