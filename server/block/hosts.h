/*
 * Hosts. A target's record has only their names. What those stand for belongs to the gateway, or to its
 * cluster, and a name that it does not know admits nobody.
 */
#pragma once

#include "server/block/gateway.h"

/* Waits. Takes the array, which is all that there are. Closes the sessions that they no longer vouch for. */
void gateway_set_hosts(struct gateway *gateway, struct initiator_host *hosts, size_t count);
/* Whether a host can be added, or take the place of the one of its name. */
int gateway_check_host(const struct gateway *gateway, const struct initiator_host *host, struct error *err);
/* Calls `visit`, which must not wait, for each target that allows the host. */
void gateway_each_target_of_host(const struct gateway *gateway, const char *host,
                                 void (*visit)(void *argument, const char *pool, const char *target),
                                 void *argument);
