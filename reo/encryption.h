/*
 * The engine's interface: the key of an encrypted pool. Conventions are in pool.h.
 *
 * The engine is given the pool's key itself, in pool_spec or pool_open_options. Deriving it from the user's
 * is slow, and left to the host: member_identify gives the envelope, and base/envelope.h opens it.
 */
#pragma once

#include "reo/pool.h"

/* NULL for a pool that is not encrypted. Valid until the next wait. */
const struct key_envelope *pool_envelope(struct pool *pool);

/*
 * Waits. Gives the labels another envelope of the same key. Afterwards no member in service has the old one,
 * and the others lose it when they return. After a crash or an error, the pool has one of the two.
 */
int pool_rekey(struct pool *pool, const struct key_envelope *envelope, struct error *err);
