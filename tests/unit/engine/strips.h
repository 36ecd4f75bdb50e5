/* For tests of large writes that are logged before their strips are synced. */
#pragma once

#include "reo/pool/state.h"
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/rig.h"

#define WRITE_BYTES (4 * CHUNK_BYTES) /* a band of rdp 4+2 */
#define VOLUME_BYTES (16 * WRITE_BYTES)

/* Of the pool of the last volume that was created here. */
extern struct sim_pages slab_pages;

/* At the volume's start. No two pages are alike, or their parity would be the zeros that a new disk has
 * anyway. */
void write_version(struct rig *rig, const char *name, size_t length, unsigned version, bool fua);
bool holds_version(struct rig *rig, const char *name, size_t length, unsigned version);
/* With sync=standard. */
void create_unflushed_volume(struct rig *rig, const char *name, uint64_t size);
/* A pool with two of those, v and w, which begin with version 1. */
void create_volumes(struct rig *rig, const char *code, unsigned width);
/* The log is kept everywhere. The disks in `torn` lose their unsynced strips. */
void cut_power_tearing(struct rig *rig, uint64_t torn);
/* For sim_strike_after, with the rig. The disks lose all that is unsynced. */
void cut_power_of_all(void *argument);
