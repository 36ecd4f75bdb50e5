/* Where the keyring lies: in the state directory of a lone gateway, and in the etcd of a cluster. */
#pragma once

#include "mgmt/keyring.h"
#include "proto/tls.h"
#include "reo/base/turnstile.h"
#include "server/reod/state.h"

struct cluster;

struct stored_keyring {
    struct keyring keyring;

    struct state *state;
    json_t *kinds;       /* the file's content */
    struct error damage; /* why the file cannot be used */
    struct turnstile changing;

    struct cluster *cluster;
    uint8_t key[DERIVED_KEY_BYTES];
};

/* Blocks, so it is for start-up. A damaged file is logged, and admits nobody. */
void keyring_open_file(struct stored_keyring *stored, struct state *state);
/* etcd never sees a secret, because it is sealed with a key that follows from the cluster's. */
int keyring_open_shared(struct stored_keyring *stored, struct cluster *cluster, const char *key_file,
                        struct error *err);
void keyring_close(struct stored_keyring *stored);
