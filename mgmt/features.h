/* Sets of format features. Outside the engine a set is an array of names, which every release can compare. */
#pragma once

#include "reo/pool.h"

#include <jansson.h>

/* Those of this release, with a bit for each index as in pool_status. */
uint64_t features_known(void);
#define FEATURE_NAME_OF_ENCRYPTION "encryption"
uint64_t feature_of_encryption(void);
json_t *features_to_json(uint64_t features);
/* Gives the first name that this release does not know, or NULL. `names` may be NULL. */
const char *features_from_json(const json_t *names, uint64_t *features);
/* The first of `wanted` that is not in `offered`, or NULL. Either may be NULL, which is the empty set. */
const char *feature_lacking(const json_t *offered, const json_t *wanted);
