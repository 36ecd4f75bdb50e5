/* Checks a pool's maps against its free space, owners, index and counters. The engine's unit tests use it
 * too. */
#pragma once

#include "reo/pool.h"

/* Waits. EBADMSG with a message if they disagree, or the error of a lookup. */
int audit_maps(struct pool *pool, struct error *err);
