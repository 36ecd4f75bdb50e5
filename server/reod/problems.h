/* The problems that reod knows of and the engine does not. See mgmt/problems.h. */
#pragma once

#include "mgmt/problems.h"
#include "server/reod/registry.h"

/* Does not wait. Completes a list that has the problems of iSCSI: a pool's or, for "", the gateway's own. */
void registry_add_problems(const struct registry *registry, const char *pool, json_t *problems);
