/* Whom a unit's reservations admit, and their record in the pool. */
#pragma once

#include "reo/base/codec.h"
#include "reo/volume.h"
#include "server/block/request.h"

/* NULL if it is not registered. */
struct registration *registration_find(const struct reservations *state, const struct block_client *client);
bool reservation_allows(const struct reservations *state, const struct block_client *client, bool only_reads);
/* to->registrations must have room for them. */
void reservations_copy(struct reservations *to, const struct reservations *from);

/* At most RECORD_BYTES_MAX. */
void reservations_encode(struct encoder *out, const struct reservations *state);
/* `state` starts as zero. The caller frees its registrations, also after a failure. */
bool reservations_decode(struct decoder *in, struct reservations *state);
/* Waits. Those that are not lasting are loaded only with `all`. The caller frees state->registrations. */
int reservations_load(struct volume *volume, bool all, struct reservations *state, struct error *err);
/* Waits until they are durable. */
int reservations_save(struct volume *volume, const struct reservations *state);
