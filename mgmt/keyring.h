/*
 * The keyring has what belongs to a gateway, or to its whole cluster, and to no pool: the tokens and hosts
 * that it admits, and the remotes that it sends to. Each entry is a JSON object under a name.
 */
#pragma once

#include "mgmt/common/json.h"

#define KEYRING_TOKENS "tokens"
#define KEYRING_REMOTES "remotes"
#define KEYRING_HOSTS "hosts"
#define KEYRING_SECRET_BYTES 256

/* `kind` is one of those above. */
struct keyring {
    /* Does not wait. An object by name, or NULL, which is valid until the next wait. */
    json_t *(*entries)(struct keyring *keyring, const char *kind);
    /* Waits. Afterwards `entries` shows every change that any gateway had made before. */
    int (*refresh)(struct keyring *keyring, struct error *err);
    /* Waits until it is durable. A NULL entry removes the name. EEXIST if it is taken, unless `replace`. */
    int (*change)(struct keyring *keyring, const char *kind, const char *name, const json_t *entry,
                  bool replace, struct error *err);
    /* Neither waits. A secret goes into an entry as `seal` gives it. */
    json_t *(*seal)(struct keyring *keyring, const char *secret);
    int (*unseal)(struct keyring *keyring, const char *sealed, char secret[KEYRING_SECRET_BYTES],
                  struct error *err);
};
