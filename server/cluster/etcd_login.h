/* The way to a real etcd: HTTP, under a user's token if etcd asks for one. */
#pragma once

#include "reo/base/fiber.h"
#include "server/cluster/etcd.h"

struct event_base;

struct etcd_options {
    const char *urls;                           /* separated by commas */
    const char *ca_file, *cert_file, *key_file; /* for https; each may be NULL */
    const char *user, *password_file;           /* both or neither; they outlive the client */
};

int etcd_create(const struct etcd_options *options, struct event_base *events, struct sched *sched,
                struct etcd **etcd, struct error *err);
/* No call is in progress. */
void etcd_destroy(struct etcd *etcd);
