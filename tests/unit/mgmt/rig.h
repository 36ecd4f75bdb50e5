#pragma once

#include "tests/unit/unit.h"

#include <stddef.h>

/* The path of a file with these bytes. It lasts until the next call. */
const char *rig_file(const void *bytes, size_t length);
