/* The transport under etcd.c. */
#pragma once

#include "server/cluster/etcd.h"

/* Waits up to `timeout` for each endpoint. Takes `request`. */
int etcd_post(struct etcd *etcd, const char *path, json_t *request, uint64_t timeout, json_t **reply,
              struct error *err);
