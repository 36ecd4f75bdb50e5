/*
 * Two units on a real pool on simulated disks. Its functions are called from outside any fiber, unless they
 * say otherwise. The rig is port 1. Commands from another port are forwarded to it, as between gateways.
 */
#pragma once

#include "backend/sim_disk.h"
#include "server/block/unit.h"
#include "server/block/wire.h"
#include "server/scsi/disk.h"

#define RIG_DISKS 3
#define RIG_UNITS 2

struct rig {
    struct sim *sim;
    struct sim_disk *disks[RIG_DISKS];
    struct pool *pool;
    uint64_t size_bytes; /* of the first volume, when it was made */
    uint32_t block_bytes;
    struct volume *volumes[RIG_UNITS];
    struct block_unit *units[RIG_UNITS];
    struct unit_host host; /* takes effect when the units are next opened */
};

/* A raid5 pool. The first volume is as given; the second has 16 MiB in blocks of 512. */
struct rig *rig_create(uint64_t size_bytes, uint32_t block_bytes);
void rig_destroy(struct rig *rig);
/* Cuts the power, and opens the pool and the units again. */
void rig_power_cycle(struct rig *rig);
/* For rig_run. Closes the pool cleanly and opens it again, so that its cache and log are empty. */
void rig_restart(struct rig *rig);
/* How often the disks have been synced. */
uint64_t rig_syncs(const struct rig *rig);
/* Runs `body` in a fiber until it returns. */
void rig_run(struct rig *rig, void (*body)(struct rig *rig));
/* In a fiber. An owner_work and an owner_call for a unit. The call packs and unpacks both messages. */
int rig_work(void *unit, struct block_request *request, struct error *err);
int rig_call(void *unit, Wire__Request *message, const struct iovec *bulk, struct rpc_reply *reply);
/* The same as rig_execute, from inside a fiber. */
void rig_command(struct rig *rig, unsigned unit, struct scsi_command *command);
void rig_execute(struct rig *rig, unsigned unit, struct scsi_command *command);
