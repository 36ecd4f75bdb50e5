/* Connecting by host name without blocking the loop. */
#pragma once

#include "backend/backend.h"
#include "proto/rpc.h"

/* The loop, key and patience that the backend was given. Its `tls` is NULL without a key file. */
struct rpc_options backend_rpc_options(const struct backend *backend, size_t bulk_bytes_max);
/* Waits, and fails as rpc_connect does. */
int backend_dial(struct backend *backend, const struct rpc_options *options, const struct endpoint *endpoint,
                 uint64_t deadline, struct rpc_client **client, struct error *err);
