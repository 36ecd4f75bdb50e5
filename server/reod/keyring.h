/* Where the keyring lies: in the state directory of a lone gateway, and in the etcd of a cluster. */
#pragma once

#include "mgmt/keyring.h"
#include "proto/tls_keys.h"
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
    struct key_files files;
    struct key_set former; /* as of the last time that all secrets were sealed anew */
};

/* Blocks, so it is for start-up. A damaged file is logged, and admits nobody. */
void keyring_open_file(struct stored_keyring *stored, struct state *state);
/* etcd never sees a secret, because it is sealed with a key that follows from the cluster's. */
void keyring_open_shared(struct stored_keyring *stored, struct cluster *cluster);
/* Follows either. A shared keyring needs it, and for another it lets status tell of a bad key file. */
int keyring_read_keys(struct stored_keyring *stored, const char *key_file, struct error *err);
/* Waits. After the cluster keys have changed, seals the secrets with the one that now comes first. */
void keyring_follow_keys(struct stored_keyring *stored);
/* Does not wait. Fails if a secret is sealed with another. */
int keyring_check_seals(const struct stored_keyring *stored, struct error *err);
void keyring_close(struct stored_keyring *stored);
