/* The transport under etcd_login.c. */
#pragma once

#include "server/cluster/etcd_login.h"

struct etcd_http;

/* What etcd says of a login. Other errors are as in etcd.h. */
enum {
    ETCD_WANTS_LOGIN = EKEYEXPIRED, /* there is no token, or it is no longer good; nothing was done */
    ETCD_WRONG_PASSWORD = EKEYREJECTED,
    ETCD_HAS_NO_USERS = ENOKEY,
};

int etcd_http_create(const struct etcd_options *options, struct event_base *events, struct sched *sched,
                     struct etcd_http **http, struct error *err);
void etcd_http_destroy(struct etcd_http *http);

struct etcd_request {
    const char *path;
    const json_t *body;
    uint64_t timeout;  /* for each endpoint */
    const char *token; /* may be NULL */
};

/* Waits. */
int etcd_http_post(struct etcd_http *http, const struct etcd_request *request, json_t **reply,
                   struct error *err);
