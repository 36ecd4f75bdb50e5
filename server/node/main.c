#include "backend/dial.h"
#include "mgmt/common/version.h"
#include "proto/loop/loop.h"
#include "server/heap.h"
#include "server/log.h"
#include "server/node/node.h"
#include "server/notify.h"

#include <getopt.h>
#include <signal.h>
#include <stdio.h>

#define EXIT_USAGE 2

static const char usage[] =
    "usage: reo-node [--listen ADDR:PORT] --key-file FILE DISK=PATH...\n"
    "Serves block devices or files to REO gateways, which know each as reo://ADDR:PORT/DISK.\n"
    "  --listen ADDR:PORT  where gateways connect (127.0.0.1:" NODE_PORT ")\n"
    "  --key-file FILE     the secret of 32 bytes or more that the cluster's processes share\n"
    "  --version           show the version\n";

struct program {
    struct event_loop loop;
    struct backend *backend;
    struct endpoint endpoint;
    const char *key_file, *const *disks;
    size_t disk_count;
    struct group running;
    struct error err;
    int status;
};

static void on_signal(evutil_socket_t number, short what, void *argument)
{
    (void)number, (void)what;
    struct group *running = argument;
    if (running->pending)
        group_done(running);
}

static void serve(void *argument)
{
    struct program *program = argument;
    struct rpc_options options = backend_rpc_options(program->backend, MEMBER_IO_BYTES_MAX);
    struct rpc_server *server;
    struct node *node;
    char address[ENDPOINT_TEXT_BYTES];
    program->status = node_create(program->backend, options.sched, program->disks, program->disk_count, &node,
                                  &program->err);
    if (program->status)
        return;
    struct rpc_service service = node_service(node);
    program->status = rpc_listen(&options, &program->endpoint, &service, &server, &program->err);
    if (!program->status) {
        endpoint_format(&program->endpoint, address);
        for (size_t i = 0; i < program->disk_count; i++)
            fprintf(stderr, "reo-node: serving reo://%s/%s\n", address, program->disks[i]);
        notify_ready();
        group_wait(&program->running);
        rpc_server_stop(server);
    }
    node_destroy(node);
}

static int run(struct program *program)
{
    struct event_loop *loop = &program->loop;
    event_loop_init(loop);
    group_init(&program->running, loop->sched);
    group_add(&program->running);
    struct event *terminate = evsignal_new(loop->events, SIGTERM, on_signal, &program->running);
    struct event *interrupt = evsignal_new(loop->events, SIGINT, on_signal, &program->running);
    REQUIRE(terminate && interrupt && event_add(terminate, NULL) == 0 && event_add(interrupt, NULL) == 0);
    struct backend_options options = {.events = loop->events,
                                      .sched = loop->sched,
                                      .key_file = program->key_file,
                                      .remote_deadline = GATEWAY_PATIENCE};
    program->status = backend_create(&options, &program->backend, &program->err);
    if (!program->status) {
        event_loop_run(loop, serve, program);
        backend_destroy(program->backend);
    }
    event_free(terminate);
    event_free(interrupt);
    event_loop_free(loop);
    return program->status;
}

int main(int argc, char **argv)
{
    static const struct option options[] = {{"listen", required_argument, NULL, 'l'},
                                            {"key-file", required_argument, NULL, 'k'},
                                            {"help", no_argument, NULL, 'h'},
                                            {"version", no_argument, NULL, 'v'},
                                            {0}};
    struct program program = {0};
    const char *listen = "127.0.0.1";
    log_program = "reo-node";
    for (int option; (option = getopt_long(argc, argv, "h", options, NULL)) != -1;) {
        if (option == 'l') {
            listen = optarg;
        } else if (option == 'k') {
            program.key_file = optarg;
        } else if (option == 'v') {
            puts("reo-node " REO_VERSION);
            return EXIT_SUCCESS;
        } else {
            fputs(usage, option == 'h' ? stdout : stderr);
            return option == 'h' ? EXIT_SUCCESS : EXIT_USAGE;
        }
    }
    program.disks = (const char *const *)argv + optind;
    program.disk_count = (size_t)(argc - optind);
    if (!program.key_file || !program.disk_count) {
        fprintf(stderr, "reo-node: %s is missing\n%s", program.key_file ? "DISK=PATH" : "--key-file", usage);
        return EXIT_USAGE;
    }
    heap_keep_buffers();
    if (endpoint_parse(listen, NODE_PORT, &program.endpoint, &program.err) == 0 && run(&program) == 0)
        return EXIT_SUCCESS;
    fprintf(stderr, "reo-node: %s\n", program.err.message);
    if (program.err.next[0])
        fprintf(stderr, "  Next: %s\n", program.err.next);
    return EXIT_FAILURE;
}
