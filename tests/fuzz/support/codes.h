#pragma once

#include "reo/code/code.h"

/* Holds any accepted code to its promises: it is stored whole, encodes, and survives what it says. */
void exercise_code(const struct code *code);
