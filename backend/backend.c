#include "backend/internal.h"
#include "proto/tls.h"

#define LOCAL_DEADLINE (20 * SECOND)
#define REMOTE_DEADLINE (4 * SECOND)

int backend_create(const struct backend_options *options, struct backend **created, struct error *err)
{
    struct tls *tls = NULL;
    int status = options->key_file ? tls_create(options->key_file, &tls, err) : 0;
    if (status)
        return status;
    const char *forbid = getenv("REO_NO_IO_URING");
    bool no_io_uring = options->no_io_uring || (forbid && strcmp(forbid, "1") == 0);
    struct backend *backend = must_alloc(sizeof *backend);
    backend->tls = tls;
    backend->events = options->events;
    backend->sched = options->sched;
    backend->local_deadline = options->local_deadline ? options->local_deadline : LOCAL_DEADLINE;
    backend->remote_deadline = options->remote_deadline ? options->remote_deadline : REMOTE_DEADLINE;
    backend->workers = workers_create(options->events);
    backend->transfers = transfers_create(options->events, backend->workers, !no_io_uring);
    *created = backend;
    return 0;
}

void backend_destroy(struct backend *backend)
{
    workers_destroy(backend->workers);
    transfers_destroy(backend->transfers);
    if (backend->tls)
        tls_destroy(backend->tls);
    free(backend);
}

const char *backend_io_method(const struct backend *backend)
{
    return transfers_use_io_uring(backend->transfers) ? "io_uring" : "threads";
}

bool location_is_remote(const char *location)
{
    return strncmp(location, REMOTE_SCHEME, strlen(REMOTE_SCHEME)) == 0;
}

int backend_open(struct backend *backend, const char *location, const struct member_options *options,
                 struct member **member, struct error *err)
{
    struct member *inner = NULL;
    if (!location[0] || strlen(location) >= MEMBER_LOCATION_BYTES)
        return error_set(err, EINVAL, "a member's location must have 1 to %d bytes",
                         MEMBER_LOCATION_BYTES - 1);
    int status =
        (location_is_remote(location) ? remote_open : local_open)(backend, location, options, &inner, err);
    if (status)
        error_context(err, "%s", location);
    else
        *member = fault_wrap(backend, inner);
    return status;
}
