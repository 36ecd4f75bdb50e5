#include "backend/dial.h"

#include "backend/internal.h"

struct rpc_options backend_rpc_options(const struct backend *backend, size_t bulk_bytes_max)
{
    return (struct rpc_options){.events = backend->events,
                                .sched = backend->sched,
                                .tls = backend->tls,
                                .patience = backend->remote_deadline,
                                .bulk_bytes_max = bulk_bytes_max};
}

struct lookup {
    struct endpoint endpoint;
    struct addrinfo *addresses;
    struct error err;
    int status;
};

static void lookup_run(void *argument)
{
    struct lookup *lookup = argument;
    lookup->status = endpoint_resolve(&lookup->endpoint, &lookup->addresses, &lookup->err);
}

static void lookup_free(void *argument)
{
    struct lookup *lookup = argument;
    if (!lookup->status)
        freeaddrinfo(lookup->addresses);
    free(lookup);
}

int backend_dial(struct backend *backend, const struct rpc_options *options, const struct endpoint *endpoint,
                 uint64_t deadline, struct rpc_client **client, struct error *err)
{
    struct lookup *lookup = must_alloc(sizeof *lookup);
    uint64_t timeout = deadline - min_u64(deadline, sched_now(backend->sched));
    lookup->endpoint = *endpoint;
    if (!workers_call(backend->workers, backend->sched, timeout, lookup_run, lookup_free, lookup))
        return error_set(err, EHOSTUNREACH, "looking up the host's name takes too long");
    int status = lookup->status ? error_set(err, lookup->status, "%s", lookup->err.message)
                                : rpc_connect(options, lookup->addresses, deadline, client, err);
    lookup_free(lookup);
    return status;
}
