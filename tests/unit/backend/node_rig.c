#include "tests/unit/backend/node_rig.h"

#include "backend/dial.h"

#include <stdio.h>
#include <unistd.h>

static void (*current_body)(struct node_rig *);

const char *write_key(const char *text, char path[PATH_BYTES])
{
    text_copy(path, PATH_BYTES, "/dev/shm/reo-key-XXXXXX");
    int fd = mkstemp(path);
    NEED(fd >= 0 && write(fd, text, strlen(text)) == (ssize_t)strlen(text));
    close(fd);
    return path;
}

static void listen_again(struct node_rig *node_rig)
{
    struct rpc_options options = backend_rpc_options(node_rig->rig->backend, MEMBER_IO_BYTES_MAX);
    options.patience = node_rig->patience;
    NEED(rpc_listen(&options, &node_rig->endpoint, &node_rig->service, &node_rig->server, NULL) == 0);
}

static void start(struct node_rig *node_rig)
{
    struct rig *rig = node_rig->rig;
    char a[2 * PATH_BYTES], b[2 * PATH_BYTES], path[PATH_BYTES];
    snprintf(a, sizeof a, "a=%s", rig_disk(rig, "a", node_rig->path));
    snprintf(b, sizeof b, "b=%s", rig_disk(rig, "b", path));
    NEED(node_create(rig->backend, rig->sched, (const char *[]){a, b}, 2, &node_rig->node, &rig->err) == 0);
    node_rig->service = node_service(node_rig->node);
    listen_again(node_rig);
}

static void stop(struct node_rig *node_rig)
{
    if (node_rig->server)
        rpc_server_stop(node_rig->server);
    node_destroy(node_rig->node);
}

void node_rig_reset_connections(struct node_rig *node_rig)
{
    if (node_rig->server)
        rpc_server_stop(node_rig->server);
    listen_again(node_rig);
}

void node_rig_restart(struct node_rig *node_rig)
{
    stop(node_rig);
    start(node_rig);
}

static void run_with_node(struct rig *rig)
{
    struct node_rig node_rig = {.rig = rig, .endpoint = {"127.0.0.1", "0"}, .patience = 60 * SECOND};
    start(&node_rig);
    snprintf(node_rig.a, sizeof node_rig.a, "reo://127.0.0.1:%s/a", node_rig.endpoint.port);
    snprintf(node_rig.b, sizeof node_rig.b, "reo://localhost:%s/b", node_rig.endpoint.port);
    current_body(&node_rig);
    stop(&node_rig);
}

void node_rig_run(void (*body)(struct node_rig *))
{
    char key[PATH_BYTES];
    current_body = body;
    rig_run("/var/tmp",
            (struct backend_options){.key_file = write_key(TEST_KEY, key), .remote_deadline = 2 * SECOND},
            run_with_node);
    unlink(key);
}
