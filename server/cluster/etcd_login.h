/* Requests to etcd under a user's token, for etcd.c. */
#pragma once

#include "server/cluster/etcd.h"

/* Short enough to get past a dead endpoint well within a lease. A change has to reach etcd's disks. */
#define READ_TIMEOUT SECOND
#define CHANGE_TIMEOUT (2 * SECOND)

/* Waits up to `timeout` for each endpoint, and logs in first if etcd asks for that. Takes `body`. */
int etcd_post(struct etcd *etcd, const char *path, json_t *body, uint64_t timeout, json_t **reply,
              struct error *err);
