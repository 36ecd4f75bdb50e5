/* reod's options, from its command line and its config file. */
#pragma once

#include "reo/pool.h"
#include "server/nbd/service.h"
#include "server/tgt/service.h"

#include <jansson.h>
#include <stdio.h>

#define CACHE_BYTES_MIN (16 * MIB)

/* What has no default is NULL unless it was given. */
struct config {
    const char *state_dir, *api, *name, *key_file, *alert_command, *tls_cert, *tls_key;
    const char *portals[ISCSI_PORTALS_MAX];
    unsigned portal_count;
    const char *nbd_addresses[NBD_LISTENERS_MAX];
    unsigned nbd_address_count;
    const char *nbd_tls_cert, *nbd_tls_key, *nbd_tls_ca; /* the first two may be the API's */
    uint64_t cache_bytes;
    unsigned threads;
    const char *etcd, *etcd_ca, *etcd_cert, *etcd_key, *etcd_user, *etcd_password_file, *cluster_listen;
    bool api_no_tls, nbd_requires_tls, no_batching, no_tgtd, help, version;
    json_t *values; /* owns the text */
};

/* `words` follow the program's name and end with NULL. They win over the file. Call config_free whatever it
 * returns. */
int config_read(char **words, struct config *config, struct error *err);
void config_free(struct config *config);
void config_print_help(FILE *out);
