/* What the programs that put a load on a LUN share: signals and options. */
#pragma once

#include "reo/base/base.h"

/* Makes SIGINT, SIGTERM and SIGHUP ask for an orderly end. */
void interrupts_catch(void);
bool interrupted(void);

/* An option's value: a whole number from `low` to `high`. */
int option_number(const char *option, const char *text, uint64_t low, uint64_t high, uint64_t *value,
                  struct error *err);
