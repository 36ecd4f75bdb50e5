/* A node with the disks "a" and "b", in the test's own loop. */
#pragma once

#include "server/node/node.h"
#include "tests/unit/backend/rig.h"

#define TEST_KEY "0123456789abcdef0123456789abcdef"

struct node_rig {
    struct rig *rig;
    struct node *node;
    struct rpc_server *server;
    struct rpc_service service;
    struct endpoint endpoint;
    uint64_t patience;
    char path[PATH_BYTES], a[MEMBER_LOCATION_BYTES], b[MEMBER_LOCATION_BYTES]; /* the path is a's */
};

/* Runs `body` in a fiber, with the node started. */
void node_rig_run(void (*body)(struct node_rig *));
/* Drops every connection and listens again on the same port, with the rig's service and patience. */
void node_rig_reset_connections(struct node_rig *node_rig);
void node_rig_restart(struct node_rig *node_rig);
/* Writes a file under /dev/shm for the caller to remove, and returns `path`. */
const char *write_key(const char *text, char path[PATH_BYTES]);
