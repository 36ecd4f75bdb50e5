/* reo-node and reod, started and stopped in the order of their own main files. */
#include "tests/cluster_sim/world.h"

#include "server/node/node.h"
#include "server/reod/cluster_host.h"

#include <stdio.h>

#define SETTLE_PERIOD (100 * MILLISECOND)

static int (*node_serve)(void *connection, struct rpc_exchange *exchange);

static int serve_and_count(void *connection, struct rpc_exchange *exchange)
{
    int status = node_serve(connection, exchange);
    if (status == ESTALE)
        tally(SEEN_FENCE);
    return status;
}

void node_program(void *argument)
{
    struct process *process = argument;
    char texts[POOLS_MAX][2 * MEMBER_NAME_BYTES];
    const char *disks[POOLS_MAX];
    struct node *node;
    struct error err;
    for (unsigned i = 0; i < world.pool_count; i++) {
        snprintf(texts[i], sizeof texts[i], "d%u=%s", i, process->machine->disks[i]->name);
        disks[i] = texts[i];
    }
    if (node_create(&process->backend, process->sched, disks, world.pool_count, &node, &err) != 0) {
        if (!process->dead)
            fail("%s does not start: %s", process->machine->name, err.message);
        return;
    }
    struct rpc_service service = node_service(node);
    node_serve = service.serve;
    service.serve = serve_and_count;
    network_listen(process, &service, &(struct rpc_options){.patience = GATEWAY_PATIENCE});
    process_await_signal(process);
    rpc_server_stop(process->server);
    node_destroy(node);
}

static void join_cluster(struct reod *reod)
{
    const char *name = reod->process->machine->name;
    struct config config = {.name = name, .cluster_listen = name};
    struct cluster_links links = {0};
    REQUIRE(cluster_links_open(&links, &config, &reod->registry, NULL) == 0);
    cluster_start(reod->registry.cluster, links.address, NULL);
}

void gateway_program(void *argument)
{
    struct process *process = argument;
    struct reod reod = {.process = process, .etcd.post = etcd_post_simulated, .loop.sched = process->sched};
    struct registry *registry = &reod.registry;
    *registry = (struct registry){.loop = &reod.loop, .alerts = &reod.alerts, .backend = &process->backend};
    registry_init(registry);
    group_init(&reod.calls, process->sched);
    process->reod = &reod;
    front_start(&reod);
    join_cluster(&reod);
    while (!process->stopping && !cluster_is_settled(registry->cluster))
        fiber_sleep(process->sched, SETTLE_PERIOD);
    reod.portal_open = !process->stopping;
    process_await_signal(process);

    cluster_leave(registry->cluster);
    rpc_server_stop(process->server);
    registry_close(registry);
    cluster_destroy(registry->cluster);
}

struct gateway_errand {
    struct reod *reod;
    void (*call)(struct reod *, void *);
    void *argument;
    struct group finished;
};

static void run_errand(void *argument)
{
    struct gateway_errand *errand = argument;
    errand->call(errand->reod, errand->argument);
    group_done(&errand->finished);
}

bool gateway_call(struct machine *gateway, void (*call)(struct reod *, void *), void *argument)
{
    if (!gateway->process || !gateway->process->reod)
        return false;
    struct gateway_errand errand = {gateway->process->reod, call, .argument = argument};
    group_init(&errand.finished, world.outside->sched);
    group_add(&errand.finished);
    group_spawn(&errand.reod->calls, run_errand, &errand);
    group_wait(&errand.finished);
    return true;
}
