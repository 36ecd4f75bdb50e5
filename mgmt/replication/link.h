/*
 * Requests to a remote, one at a time. They run on a worker thread, through the client that reoctl uses.
 *
 * Errors name the remote. EHOSTUNREACH means that it did not answer, and EACCES that it refuses the token;
 * the others are its own.
 */
#pragma once

#include "mgmt/replication/replicator.h"

#define REMOTE_URLS_MAX 8

struct remote_link;

/* ENOENT if the keyring has no such remote. It does not connect yet. */
int link_open(struct workers *workers, struct sched *sched, struct keyring *keyring, const char *remote,
              struct remote_link **link, struct error *err);
/* The same for an entry that is not in the keyring. */
int link_open_entry(struct workers *workers, struct sched *sched, struct keyring *keyring, const char *remote,
                    const json_t *entry, struct remote_link **link, struct error *err);
/* Neither waits. The first makes the request in progress, and every later one, fail with ECANCELED. */
void link_cancel(struct remote_link *link);
void link_close(struct remote_link *link);

/*
 * Waits. The first request: it tries each URL in turn, and stays with the one that answers. The reply is a
 * "Receiver" of mgmt/schemas.c. `pool` and `pool_id` may be empty.
 */
int link_greet(struct remote_link *link, const char *pool, const char *pool_id, json_t **reply,
               struct error *err);

/* A POST. Each {} in `path` stands for the next of `parts`. The link takes the arguments or the piece. */
struct link_request {
    const char *path; /* a literal */
    const char *parts[2];
    json_t *arguments;
    struct stream_piece piece;
};

/* Returns at once, so that the next piece can be read meanwhile. */
void link_begin(struct remote_link *link, const struct link_request *request);
/* Waits for the reply, which the caller releases. There is none after an error. `reply` may be NULL. */
int link_end(struct remote_link *link, json_t **reply, struct error *err);
/* Waits. Both in one. */
int link_post(struct remote_link *link, const struct link_request *request, json_t **reply,
              struct error *err);
