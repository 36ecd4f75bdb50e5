/* The folders that parts of reod keep in the state directory. */
#pragma once

#include "reo/base/base.h"

/* Makes it, for its owner alone, if it is not there. */
int directory_open(const char *state_dir, const char *name, int *fd, struct error *err);
