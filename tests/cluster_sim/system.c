/*
 * What the code around the cluster asks of the operating system: reod's registry, the members of backend/ and
 * the node. The linker sends their calls of each NAME here; build.mk finds the names by __wrap_NAME.
 */
#include "tests/cluster_sim/world.h"

#include "server/cluster/etcd_login.h"

#include <stdarg.h>
#include <stdio.h>
#include <sys/time.h>

#define UNIX_SECONDS_AT_START 1700000000

uint64_t __wrap_clock_now(void)
{
    return sched_now(world.running->sched);
}

time_t __wrap_time(time_t *result)
{
    REQUIRE(!result);
    return (time_t)(UNIX_SECONDS_AT_START + true_now() / SECOND);
}

int __wrap_gettimeofday(struct timeval *now, void *zone)
{
    REQUIRE(!zone);
    *now = (struct timeval){__wrap_time(NULL), (suseconds_t)(true_now() % SECOND / MICROSECOND)};
    return 0;
}

void __wrap_random_fill(void *bytes, size_t length)
{
    sim_host(world.sim).random(world.sim, bytes, length);
}

void __wrap_random_bytes(void *bytes, size_t length)
{
    __wrap_random_fill(bytes, length);
}

uint64_t __wrap_random_id(void)
{
    return sim_random(world.sim) | 1;
}

int __wrap_backend_dial(struct backend *backend, const struct rpc_options *options,
                        const struct endpoint *endpoint, uint64_t deadline, struct rpc_client **client,
                        struct error *err)
{
    struct process *process = CONTAINER_OF(backend, struct process, backend);
    return network_dial(process, endpoint->host, options, deadline, client, err);
}

int __wrap_rpc_listen(const struct rpc_options *options, struct endpoint *endpoint,
                      const struct rpc_service *service, struct rpc_server **server, struct error *err)
{
    (void)err;
    struct process *process = world.running;
    struct rpc_service watched = *service;
    watched.serve = front_serve_peer;
    process->reod->service = *service;
    network_listen(process, &watched, options);
    text_copy(endpoint->port, sizeof endpoint->port, "7362");
    *server = process->server;
    return 0;
}

int __wrap_etcd_create(const struct etcd_options *options, struct event_base *events, struct sched *sched,
                       struct etcd **etcd, struct error *err)
{
    (void)options, (void)events, (void)sched, (void)err;
    *etcd = &world.running->reod->etcd;
    return 0;
}

int __wrap_local_open(struct backend *backend, const char *path, const struct member_options *options,
                      struct member **member, struct error *err)
{
    (void)options;
    const struct process *process = CONTAINER_OF(backend, struct process, backend);
    struct sim_disk *const *disks = process->machine->disks;
    for (size_t i = 0; i < POOLS_MAX && disks[i] && !process->dead; i++) {
        if (strcmp(disks[i]->name, path) == 0) {
            *member = sim_disk_open(disks[i]);
            return 0;
        }
    }
    return error_set(err, ENOENT, "no such disk");
}

/* A gateway of a cluster needs nothing from its state directory. */
int __wrap_state_read_json(struct state *state, const char *name, json_t **json, struct error *err)
{
    (void)state, (void)json;
    return error_set(err, ENOENT, "there is no %s", name);
}

static void trace_log(const char *format, va_list arguments)
{
    char text[1024];
    if (!world.trace || world.running->dead)
        return;
    vsnprintf(text, sizeof text, format, arguments);
    note("%s: %s", world.running->machine->name, text);
}

__attribute__((format(printf, 1, 2))) void __wrap_log_line(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    trace_log(format, arguments);
    va_end(arguments);
}

void __wrap_log_error(const struct error *err)
{
    __wrap_log_line("%s", err->message);
}
