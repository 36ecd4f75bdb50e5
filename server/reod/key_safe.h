/*
 * The keys of the encrypted pools that this gateway can open. They are only in its memory, and outlast a
 * pool's stop or its move to another gateway.
 */
#pragma once

#include "mgmt/common/key_file.h"
#include "proto/loop/loop.h"
#include "server/place.h"

struct key_safe;

struct key_safe *key_safe_create(struct event_loop *loop);
void key_safe_destroy(struct key_safe *safe);

/* NULL if it has none. Valid until the next wait. */
const struct pool_key *key_safe_find(struct key_safe *safe, const uint8_t pool_id[UUID_BYTES]);
void key_safe_put(struct key_safe *safe, const uint8_t pool_id[UUID_BYTES], const struct pool_key *key);
void key_safe_forget(struct key_safe *safe, const uint8_t pool_id[UUID_BYTES]);

/* The rest wait. */
/* Makes a new envelope for the key. */
int key_safe_seal(struct key_safe *safe, const struct pool_key *key, const struct key_file *file,
                  struct key_envelope *envelope, struct error *err);
/* Opens the envelope, and keeps the key. EKEYREJECTED for a wrong one. */
int key_safe_open(struct key_safe *safe, const uint8_t pool_id[UUID_BYTES],
                  const struct key_envelope *envelope, const struct key_file *file, struct error *err);
/* Whether this gateway finds that very key at the path. */
bool key_safe_file_holds(struct key_safe *safe, const char *path, const struct key_file *file);
/* Whether there is any file that key_safe_seek would try. */
bool key_safe_has_candidate(struct key_safe *safe, const struct pool_place *place);
/*
 * Tries the place's key files, and then the credentials that systemd has passed, and keeps the key. *found
 * gets the index of the key file, or -1. ENOKEY says why none would do. Asking again is cheap while nothing
 * changes.
 */
int key_safe_seek(struct key_safe *safe, const struct pool_place *place, const struct key_envelope *envelope,
                  int *found, struct error *err);
