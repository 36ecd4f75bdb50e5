/* The snapshots that replication takes, as both sides know them. */
#pragma once

#include "reo/volume.h"

#define GROUP_VOLUMES_MAX 64
#define HOLD_OF_SENDER "replication" /* on what is on its way, and on its base */
#define HOLD_OF_RECEIVER "replica"   /* on the newest that has arrived */

/* repl-DATE-TIME-RANDOM. All volumes of a group get the same, so one name means one instant. */
void replication_snapshot_name(uint64_t unix_seconds, char name[NAME_BYTES]);
bool is_replication_snapshot(const struct volume *snapshot);
/* Whether it was taken in another pool, or of another volume. */
bool snapshot_was_received(const struct volume *snapshot);
/* The volume's snapshot with the next higher id, or NULL. Start with 0. A `volume_id` of 0 gives volumes. */
struct volume *child_after(struct pool *pool, uint64_t volume_id, uint64_t id);
struct volume *snapshot_named(const struct volume *volume, const char *name);
bool snapshot_has_hold(const struct volume *snapshot, const char *tag);
/* Waits. Takes the hold off every snapshot of the volume but that with the id `except`. */
int snapshots_release(struct pool *pool, uint64_t volume_id, const char *tag, uint64_t except,
                      struct error *err);
