/* A blocking client of reod's API (docs/api.md), for reoctl and for a reod that replicates to another. */
#pragma once

#include "mgmt/common/json.h"

#include <stdatomic.h>

/* Any may be NULL. Without `url` or `token_file`, the state directory gives them. */
struct api_address {
    const char *state_dir, *url, *token_file, *ca_file;
};

struct api_client;

/* Reads the address and the token, and does not connect yet. */
int api_open(const struct api_address *address, struct api_client **client, struct error *err);

/* Another site's reod, which is trusted less than our own. */
struct api_remote {
    const char *url, *token;
    const char *authority; /* certificates in PEM form; NULL for the system's */
    size_t reply_bytes_max;
    const atomic_bool *cancelled; /* any thread may set it, and a call then ends within a second */
};

struct api_client *api_open_remote(const struct api_remote *remote);
/* How long each call may take from now on, whatever it asks for. */
void api_set_patience(struct api_client *client, unsigned seconds);
void api_close(struct api_client *client);

/*
 * Each "{}" in `path` stands for one more argument, a string, which is percent-encoded. `arguments` (may be
 * NULL) is an object, which this takes: the query of GET and DELETE, and otherwise the body.
 *
 * *reply (`reply` may be NULL) is the caller's to release, also after an error: it is then the error object.
 * A refusal gives the errno value that the engine uses for it (see reo/pool.h), and ECONNREFUSED means that
 * reod could not be reached.
 */
int api_call(struct api_client *client, const char *method, json_t *arguments, json_t **reply,
             struct error *err, const char *path, ...);
/* As api_call, for a GET whose answer is not JSON. That must fit *length bytes, which is updated. */
int api_get_bytes(struct api_client *client, json_t *arguments, uint8_t *bytes, size_t *length,
                  struct error *err, const char *path, ...);
/* As api_call, for a POST whose body is not JSON. */
int api_post_bytes(struct api_client *client, const uint8_t *bytes, size_t length, json_t **reply,
                   struct error *err, const char *path, ...);
/* A GET of every page of a list, joined into one. */
int api_list(struct api_client *client, json_t *arguments, json_t **reply, struct error *err,
             const char *path, ...);
