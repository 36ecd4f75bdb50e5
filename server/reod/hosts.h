/* Hosts, between their entries in the keyring and the gateway. */
#pragma once

#include "server/reod/registry.h"

/* These are in export_operations, and take the registry. */
int hosts_make_entry(void *context, const json_t *arguments, json_t *entry, struct error *err);
json_t *hosts_targets(void *context, const char *name);
void hosts_follow(void *context);

/* Waits. Like hosts_follow, if the keyring's hosts have changed. */
void hosts_follow_changes(struct registry *registry);
