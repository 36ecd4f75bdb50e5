#include "backend/dial.h"
#include "tests/unit/backend/node_rig.h"

#include <unistd.h>

#define PATIENCE SECOND

/* The whole loop stands still for longer than the server's patience, while the client has done no wrong. */
static bool connection_outlasts_a_pause(struct node_rig *node, bool counts_own_pauses)
{
    struct rig *rig = node->rig;
    struct rpc_options options = backend_rpc_options(rig->backend, 0), listening = options;
    struct endpoint endpoint = {"127.0.0.1", "0"};
    Wire__Request request = WIRE__REQUEST__INIT;
    struct rpc_server *server;
    struct rpc_client *client;
    struct rpc_reply reply;
    listening.patience = PATIENCE;
    listening.counts_own_pauses = counts_own_pauses;
    NEED(rpc_listen(&listening, &endpoint, &node->service, &server, NULL) == 0);
    NEED(backend_dial(rig->backend, &options, &endpoint, clock_now() + 30 * SECOND, &client, NULL) == 0);
    usleep(PATIENCE / 1000 + 100000);
    fiber_sleep(rig->sched, MILLISECOND); /* the overdue timers run first */
    int status = rpc_call(client, &request, NULL, 0, clock_now() + 30 * SECOND, &reply, NULL);
    CU_ASSERT(status == ENOTSUP || status == ENOTCONN);
    rpc_close(client);
    rpc_server_stop(server);
    return status != ENOTCONN;
}

static void paused_server(struct node_rig *node)
{
    CU_ASSERT_TRUE(connection_outlasts_a_pause(node, false));
    CU_ASSERT_FALSE(connection_outlasts_a_pause(node, true));
}

TEST(a_server_holds_its_own_pause_against_the_peer_only_if_it_is_told_to)
{
    node_rig_run(paused_server);
}
