/* What reo-node does: stores pages on the disks that it was given, and enforces fencing. */
#pragma once

#include "backend/backend.h"
#include "proto/rpc.h"

#define NODE_DISKS_MAX 256
/* How long a silent gateway keeps its disks from others. One with a newer term does not have to wait. */
#define GATEWAY_PATIENCE (10 * SECOND)

struct node;

/*
 * Waits. `disks` are "NAME=PATH". A disk that is missing or broken is reported and tried again whenever a
 * gateway asks for it, so that a node comes up with the disks that it has left; having none is an error.
 */
int node_create(struct backend *backend, struct sched *sched, const char *const *disks, size_t count,
                struct node **node, struct error *err);
/* Its server has stopped. */
void node_destroy(struct node *node);
struct rpc_service node_service(struct node *node);
