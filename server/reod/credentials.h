/* The certificates and the cluster keys, which follow their files while reod runs. */
#pragma once

#include "mgmt/certificate.h"
#include "server/reod/config.h"
#include "server/reod/keyring.h"

struct watched_certificate {
    struct certificate certificate;
    const char *user;     /* "the API" or "NBD" */
    struct error failure; /* why it is not the one in the files */
};

struct credentials {
    struct state *state;
    struct stored_keyring *keyring;
    struct watched_certificate api, nbd;
};

/* Call credentials_close whatever it returns. The keyring is opened later. */
int credentials_open(struct credentials *credentials, const struct config *config, struct state *state,
                     struct stored_keyring *keyring, struct error *err);
/* Waits. Tells clients on this machine the API's key. */
int credentials_write_pin(const struct credentials *credentials, struct error *err);
/* Waits. Takes up what has changed. A bad file leaves things as they were. */
void credentials_follow(struct credentials *credentials);
void credentials_add_problems(const struct credentials *credentials, json_t *problems);
void credentials_close(struct credentials *credentials);
