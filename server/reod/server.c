#include "server/reod/server.h"

#include "mgmt/common/state_dir.h"
#include "mgmt/http.h"
#include "mgmt/replication/replicator.h"
#include "proto/loop/workers.h"
#include "server/cluster/etcd_login.h"
#include "server/log.h"
#include "server/notify.h"
#include "server/reod/cluster_host.h"
#include "server/reod/credentials.h"
#include "server/reod/hosts.h"
#include "server/reod/keyring.h"
#include "server/reod/ports.h"
#include "server/reod/registry.h"

#include <signal.h>
#include <unistd.h>

/* Clients are kept waiting this long, and not told that a pool is unavailable or that a target is gone. */
#define API_PATIENCE (10 * SECOND)
#define PORTAL_PATIENCE (120 * SECOND)
#define STOP_PATIENCE (60 * SECOND)

struct server {
    const struct config *config;
    struct event_loop loop;
    struct state state;
    struct alerts alerts;
    struct registry registry;
    struct cluster_links links;
    struct stored_keyring keyring;
    struct credentials credentials;
    struct listening api_port; /* its socket is -1 once `http` has it */
    struct http_server *http;
    struct api *api;
    char name[NAME_BYTES];
    struct event *stop_timer;
    struct waitq signalled;
    bool stopping;
    int exit_status;
};

/* Ending at once is safe: it is the crash that the log is there for. */
static void end_now(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what, (void)argument;
    log_line("ending without closing the pools; the next start replays their logs");
    _exit(EXIT_FAILURE);
}

static void on_signal(evutil_socket_t number, short what, void *argument)
{
    (void)number, (void)what;
    struct server *server = argument;
    if (server->stopping)
        return;
    log_line("stopping");
    server->stopping = true;
    timer_start(server->stop_timer, STOP_PATIENCE);
    waitq_wake(&server->signalled);
}

/* The files are looked at every second anyway. This is for those who expect a reload to need a signal. */
static void on_reload(evutil_socket_t number, short what, void *argument)
{
    (void)number, (void)what;
    waitq_wake(&((struct server *)argument)->signalled);
}

static int listen_for_api(struct server *server, struct error *err)
{
    const struct config *config = server->config;
    struct http_options options = {server->loop.events, server->loop.sched, server->state.token,
                                   server->state.read_only_token, &server->credentials.api.certificate};
    server->http = http_create(&options);
    int status = port_listen(&server->state, "api", 0, config->api, &server->api_port, err);
    if (status || server->api_port.loopback || config->tls_cert || config->api_no_tls)
        return status;
    error_format(err, EINVAL, "--api %s is not on loopback, so it needs TLS", config->api);
    error_next(err, "give --tls-cert and --tls-key, or accept tokens in the clear with --api-no-tls");
    return EINVAL;
}

static void on_gateway_event(void *registry, const char *text)
{
    registry_announce(registry, text);
}

static bool awaits_pool(void *context)
{
    const struct registry *registry = context;
    return registry->cluster ? cluster_awaits_pool(registry->cluster) : registry_awaits_pool(registry);
}

static int start_gateway(struct server *server, struct error *err)
{
    struct gateway_options options = {.sched = server->loop.sched,
                                      .first_session = random_id() << 32,
                                      .context = &server->registry,
                                      .event = on_gateway_event,
                                      .awaits_pool = awaits_pool};
    server->registry.gateway = gateway_create(&options);
    return gateway_keep_secrets(server->registry.gateway, server->state.path, err);
}

static int start_iscsi(struct server *server, struct error *err)
{
    const struct config *config = server->config;
    struct listening picked[ISCSI_PORTALS_MAX];
    const char *portals[ISCSI_PORTALS_MAX];
    for (unsigned i = 0; i < config->portal_count; i++) {
        portals[i] = config->portals[i];
        if (!port_is_open_choice(portals[i]))
            continue;
        int status = port_listen(&server->state, "iscsi", i, portals[i], &picked[i], err);
        if (status)
            return status;
        close(picked[i].socket);
        portals[i] = picked[i].address;
    }
    struct iscsi_options options = {.base = server->loop.events,
                                    .sched = server->loop.sched,
                                    .state_dir = server->state.path,
                                    .portals = portals,
                                    .portal_count = config->portal_count,
                                    .no_batching = config->no_batching,
                                    .no_tgtd = config->no_tgtd};
    return iscsi_start(server->registry.gateway, &options, &server->registry.iscsi, err);
}

static int listen_for_nbd(struct server *server, unsigned index, struct error *err)
{
    const char *address = server->config->nbd_addresses[index];
    struct listening port;
    if (strncmp(address, NBD_UNIX_PREFIX, strlen(NBD_UNIX_PREFIX)) == 0)
        return nbd_listen_at(server->registry.nbd, address + strlen(NBD_UNIX_PREFIX), err);
    int status = port_listen(&server->state, "nbd", index, address, &port, err);
    if (!status)
        nbd_listen_on(server->registry.nbd, port.socket);
    return status;
}

static int start_nbd(struct server *server, struct error *err)
{
    const struct config *config = server->config;
    struct nbd_options options = {server->loop.events, server->loop.sched,
                                  .requires_tls = config->nbd_requires_tls};
    if (!config->nbd_address_count)
        return 0;
    if (config->nbd_tls_cert)
        options.tls = &server->credentials.nbd.certificate.tls;
    server->registry.nbd = nbd_start(server->registry.gateway, &options);
    int status = 0;
    for (unsigned i = 0; !status && i < config->nbd_address_count; i++)
        status = listen_for_nbd(server, i, err);
    return status;
}

static int serve_initiators(struct server *server, struct error *err)
{
    if (server->stopping)
        return 0;
    if (server->registry.nbd)
        nbd_serve(server->registry.nbd);
    return iscsi_serve(server->registry.iscsi, err);
}

static void start_remembered_pool(void *registry, const struct pool_place *place, const struct error *problem)
{
    if (problem)
        registry_show_problem(registry, place->name, problem);
    else
        registry_start_pool(registry, place, NULL);
}

static void wait_for_pools(struct server *server, uint64_t patience)
{
    uint64_t deadline = clock_now() + patience;
    while (!server->stopping && clock_now() < deadline &&
           !registry_wait_tried(&server->registry, clock_now() + 100 * MILLISECOND))
        continue;
}

static void serve_api(struct server *server)
{
    http_serve(server->http, server->api, server->api_port.socket);
    server->api_port.socket = -1;
    notify_ready();
}

/* Whoever gets an answer from the API, in the usual case, finds the exports up. */
static int open_doors(struct server *server, struct error *err)
{
    hosts_follow_changes(&server->registry);
    place_files_load(&server->state, start_remembered_pool, &server->registry);
    wait_for_pools(server, API_PATIENCE);
    if (!registry_wait_tried(&server->registry, 0)) {
        serve_api(server);
        wait_for_pools(server, PORTAL_PATIENCE);
    }
    int status = serve_initiators(server, err);
    if (!status && server->api_port.socket >= 0)
        serve_api(server);
    return status;
}

/* etcd may start later than we do, and meanwhile the API can say so. */
static int join_cluster(struct server *server, struct error *err)
{
    uint64_t deadline = clock_now() + PORTAL_PATIENCE;
    cluster_start(server->registry.cluster, server->links.address, server->api);
    serve_api(server);
    while (!server->stopping && !cluster_is_settled(server->registry.cluster) && clock_now() < deadline)
        fiber_sleep(server->loop.sched, 20 * MILLISECOND);
    hosts_follow_changes(&server->registry);
    return serve_initiators(server, err);
}

static int serve(struct server *server, struct error *err)
{
    struct api_host host = {.base = server->loop.events,
                            .sched = server->loop.sched,
                            .name = server->name,
                            .context = &server->registry,
                            .pools = &registry_pools,
                            .keys = &registry_keys,
                            .members = &registry_members,
                            .exports = &registry_exports,
                            .cluster = server->registry.cluster ? &cluster_operations : NULL,
                            .cluster_context = server->registry.cluster,
                            .keyring = server->registry.keyring,
                            .remote_workers = server->registry.remote_workers};
    char url[HOST_PORT_BYTES + 8];
    snprintf(url, sizeof url, "%s://%s", server->config->tls_cert ? "https" : "http",
             server->api_port.reachable);
    int status = credentials_write_pin(&server->credentials, err);
    status = status ? status : state_write(&server->state, STATE_API_URL, url, err);
    if (status) /* reoctl then needs --api, which is no reason to serve nothing */
        log_error(err);
    server->api = api_create(&host);
    alerts_watch(&server->alerts, server->api);
    status = server->registry.cluster ? join_cluster(server, err) : open_doors(server, err);
    if (!status && !server->stopping)
        log_line("ready: API and web page at %s, iSCSI at %s, state in %s, I/O through %s", url,
                 iscsi_portal(server->registry.iscsi, 0), server->state.path,
                 backend_io_method(server->registry.backend));
    for (unsigned i = 0; !status && i < server->config->nbd_address_count; i++)
        log_line("NBD at %s", nbd_address(server->registry.nbd, i));
    while (!status && !server->stopping) {
        registry_read_load(&server->registry);
        credentials_follow(&server->credentials);
        hosts_follow_changes(&server->registry);
        waitq_wait_until(&server->signalled, clock_now() + METER_PERIOD);
    }
    alerts_unwatch(&server->alerts);
    return status;
}

static int open_keyring(struct server *server, struct error *err)
{
    const char *key_file = server->config->key_file;
    if (server->registry.cluster)
        keyring_open_shared(&server->keyring, server->registry.cluster);
    else
        keyring_open_file(&server->keyring, &server->state);
    bool readable_again = key_file && !key_file_is_special(key_file);
    return server->registry.cluster || readable_again ? keyring_read_keys(&server->keyring, key_file, err)
                                                      : 0;
}

static int start_and_serve(struct server *server, struct error *err)
{
    struct registry *registry = &server->registry;
    const struct config *config = server->config;
    *registry = (struct registry){.loop = &server->loop,
                                  .state = &server->state,
                                  .computers = workers_create_at_most(server->loop.events, config->threads),
                                  .safe = key_safe_create(&server->loop),
                                  .remote_workers = remote_workers_create(server->loop.events),
                                  .keyring = &server->keyring.keyring,
                                  .credentials = &server->credentials,
                                  .alerts = &server->alerts,
                                  .store = place_files(&server->state),
                                  .cache_bytes = config->cache_bytes};
    registry_init(registry);
    struct backend_options options = {
        .events = server->loop.events, .sched = server->loop.sched, .key_file = config->key_file};
    int status = backend_create(&options, &registry->backend, err);
    status = status ? status
                    : credentials_open(&server->credentials, config, &server->state, &server->keyring, err);
    status = status ? status : listen_for_api(server, err);
    status = status ? status : start_gateway(server, err);
    status = status ? status : start_iscsi(server, err);
    status = status ? status : start_nbd(server, err);
    if (!status && config->etcd)
        status = cluster_links_open(&server->links, config, registry, err);
    status = status ? status : open_keyring(server, err);
    status = status ? status : serve(server, err);

    if (server->api_port.socket >= 0)
        close(server->api_port.socket);
    if (registry->cluster)
        cluster_leave(registry->cluster);
    if (server->links.server)
        rpc_server_stop(server->links.server);
    if (server->http)
        http_stop(server->http);
    registry_close(registry);
    workers_destroy(registry->remote_workers);
    json_decref(registry->followed_hosts);
    credentials_close(&server->credentials);
    keyring_close(&server->keyring);
    if (registry->cluster)
        cluster_destroy(registry->cluster);
    if (server->links.etcd)
        etcd_destroy(server->links.etcd);
    if (server->api)
        api_destroy(server->api);
    if (registry->backend)
        backend_destroy(registry->backend);
    key_safe_destroy(registry->safe);
    workers_destroy(registry->computers);
    return status;
}

static void main_fiber(void *argument)
{
    struct server *server = argument;
    struct error err = {0};
    int status = alerts_init(&server->alerts, server->loop.sched, server->config->alert_command, &err);
    if (!status) {
        status = state_open(&server->state, &server->loop, server->config->state_dir, &err);
        status = status ? status : start_and_serve(server, &err);
        state_close(&server->state);
    }
    alerts_stop(&server->alerts);
    if (status)
        log_error(&err);
    server->exit_status = status ? EXIT_FAILURE : EXIT_SUCCESS;
}

int server_run(const struct config *config)
{
    struct server server = {.config = config, .api_port.socket = -1};
    char host[HOST_NAME_MAX + 1] = "";
    gethostname(host, HOST_NAME_MAX);
    text_copy(server.name, sizeof server.name, config->name ? config->name : host);
    event_loop_init(&server.loop);
    waitq_init(&server.signalled, server.loop.sched);
    server.stop_timer = timer_new(server.loop.events, end_now, NULL);
    struct event *signals[] = {evsignal_new(server.loop.events, SIGTERM, on_signal, &server),
                               evsignal_new(server.loop.events, SIGINT, on_signal, &server),
                               evsignal_new(server.loop.events, SIGHUP, on_reload, &server)};
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        REQUIRE(signals[i] && event_add(signals[i], NULL) == 0);
    event_loop_run(&server.loop, main_fiber, &server);
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        event_free(signals[i]);
    event_free(server.stop_timer);
    event_loop_free(&server.loop);
    return server.exit_status;
}
