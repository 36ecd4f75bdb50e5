#include "server/reod/cluster_host.h"

#include "backend/dial.h"
#include "server/cluster/etcd_login.h"
#include "server/reod/entry.h"

#include <unistd.h>

static struct rpc_options peer_options(const struct registry *registry, uint64_t patience)
{
    struct rpc_options options = backend_rpc_options(registry->backend, PEER_BULK_BYTES_MAX);
    options.patience = patience;
    options.listens_early = true; /* the address of a portal may come up later */
    return options;
}

static void fill_random(void *context, void *bytes, size_t length)
{
    (void)context;
    random_fill(bytes, length);
}

static int dial(void *context, const struct endpoint *endpoint, uint64_t deadline, struct rpc_client **client,
                struct error *err)
{
    const struct registry *registry = context;
    struct rpc_options options = peer_options(registry, PEER_PATIENCE);
    return backend_dial(registry->backend, &options, endpoint, deadline, client, err);
}

static void start_pool(void *registry, const struct pool_place *place, const struct fence *fence)
{
    registry_start_pool(registry, place, fence);
}

static void show_problem(void *registry, const char *name, const struct error *problem)
{
    registry_show_problem(registry, name, problem);
}

static int stop_pool(void *registry, const char *name, enum pool_closing how, struct error *err)
{
    return registry_stop_pool(registry, name, how, err);
}

static struct pool *served_pool(void *registry, const char *name)
{
    const struct entry *entry = entry_find(registry, name);
    return entry && !entry->hidden ? entry_served_pool(entry) : NULL;
}

static bool pools_tried(void *registry)
{
    return registry_wait_tried(registry, 0);
}

static unsigned count_members(void *registry, const uint8_t pool_id[UUID_BYTES], const json_t *locations)
{
    struct search search = search_begin(registry);
    struct member_identity newest = {0};
    search_at(&search, locations);
    json_t *found = search_members(&search, pool_id, &newest);
    unsigned count = json_array_size(found);
    json_decref(found);
    search_free(&search);
    return count;
}

static bool has_key(void *context, const uint8_t pool_id[UUID_BYTES])
{
    const struct registry *registry = context;
    return key_safe_find(registry->safe, pool_id);
}

static void seek_key(void *registry, const struct pool_place *place)
{
    registry_seek_key(registry, place);
}

static void forget_key(void *context, const uint8_t pool_id[UUID_BYTES])
{
    struct registry *registry = context;
    if (!entry_find_by_id(registry, pool_id)) /* or it is being imported again */
        key_safe_forget(registry->safe, pool_id);
}

static void alert(void *registry, const char *pool, const char *kind, const char *text)
{
    struct entry *entry = entry_find(registry, pool);
    if (entry)
        entry_event(entry, kind, true, text);
}

static void announce(void *registry, const char *text)
{
    registry_announce(registry, text);
}

static void join_cluster(struct registry *registry, const char *name, struct etcd *etcd)
{
    static const struct cluster_host_ops ops = {
        .random = fill_random,
        .dial = dial,
        .start_pool = start_pool,
        .show_problem = show_problem,
        .stop_pool = stop_pool,
        .served_pool = served_pool,
        .pools_tried = pools_tried,
        .count_members = count_members,
        .has_key = has_key,
        .seek_key = seek_key,
        .forget_key = forget_key,
        .alert = alert,
        .announce = announce,
    };
    struct cluster_host host = {.sched = registry->loop->sched,
                                .etcd = etcd,
                                .gateway = registry->gateway,
                                .ops = &ops,
                                .context = registry};
    registry->cluster = cluster_create(name, &host);
    registry->store = cluster_store(registry->cluster);
}

/* Without --cluster-listen, any free port at the address where initiators connect. */
static int listen_for_peers(struct cluster_links *links, const struct registry *registry, const char *address,
                            struct error *err)
{
    struct rpc_options options = peer_options(registry, FORWARDER_PATIENCE);
    struct rpc_service service = cluster_service(registry->cluster);
    struct endpoint endpoint;
    options.counts_own_pauses = true;
    int status = endpoint_parse(address ? address : iscsi_portal(registry->iscsi, 0), "0", &endpoint, err);
    if (!address)
        text_copy(endpoint.port, sizeof endpoint.port, "0");
    if (status || (status = rpc_listen(&options, &endpoint, &service, &links->server, err))) {
        error_context(err, "--cluster-listen");
        return status;
    }
    if (strcmp(endpoint.host, "0.0.0.0") == 0 || strcmp(endpoint.host, "::") == 0)
        gethostname(endpoint.host, sizeof endpoint.host - 1);
    endpoint_format(&endpoint, links->address);
    return 0;
}

int cluster_links_open(struct cluster_links *links, const struct config *config, struct registry *registry,
                       struct error *err)
{
    struct etcd_options options = {config->etcd,     config->etcd_ca,   config->etcd_cert,
                                   config->etcd_key, config->etcd_user, config->etcd_password_file};
    int status = etcd_create(&options, registry->loop->events, registry->loop->sched, &links->etcd, err);
    if (status)
        return status;
    join_cluster(registry, config->name, links->etcd);
    return listen_for_peers(links, registry, config->cluster_listen, err);
}
