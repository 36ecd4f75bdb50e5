/* A gateway's front end for the simulated initiators, and the watch on what it acknowledges as an owner. */
#include "tests/cluster_sim/world.h"

#include "server/block/front.h"
#include "server/block/remote.h"
#include "server/block/targets.h"

#include <stdio.h>

struct sim_front {
    struct block_session *sessions[INITIATORS_MAX];
    uint64_t logins[INITIATORS_MAX]; /* that they belong to */
    struct group closing;
    const struct block_request *executed; /* the last one here */
    uint64_t executed_at;
};

static void close_session(void *session)
{
    session_close(session);
}

static void log_out(struct sim_front *front, unsigned initiator)
{
    if (front->sessions[initiator])
        group_spawn(&front->closing, close_session, front->sessions[initiator]);
    front->sessions[initiator] = NULL;
}

static void log_all_out(struct reod *reod)
{
    reod->hang_ups++;
    for (unsigned i = 0; i < INITIATORS_MAX; i++)
        log_out(reod->front, i);
}

static void drop_sessions(void *reod)
{
    tally(SEEN_FREEZE);
    log_all_out(reod);
}

static void stop(void *context)
{
    struct reod *reod = context;
    reod->process->reod = NULL;
    log_all_out(reod);
    group_wait(&reod->calls);
    group_wait(&reod->front->closing);
    free(reod->front);
}

static bool awaits_pool(void *registry)
{
    return cluster_awaits_pool(((struct registry *)registry)->cluster);
}

void front_start(struct reod *reod)
{
    static const struct front_end_ops ops = {.drop_sessions = drop_sessions, .stop = stop};
    struct gateway_options options = {.sched = reod->process->sched,
                                      .first_session = true_now(),
                                      .context = &reod->registry,
                                      .awaits_pool = awaits_pool};
    reod->front = must_alloc(sizeof *reod->front);
    group_init(&reod->front->closing, options.sched);
    reod->registry.gateway = gateway_create(&options);
    gateway_add_front_end(reod->registry.gateway, &ops, reod);
}

void front_export(struct reod *reod, struct volume *volume)
{
    struct export_request request = {.access = {.allow = (const char *[]){"192.0.2.0/24"}, .allow_count = 1}};
    struct error err;
    if (export_create(reod->registry.gateway, volume, &request, &err) != 0)
        fail("cannot export a volume: %s", err.message);
}

static struct block_session *session_for(struct reod *reod, const struct command *command)
{
    struct sim_front *front = reod->front;
    unsigned initiator = command->initiator;
    if (front->logins[initiator] != command->login)
        log_out(front, initiator);
    front->logins[initiator] = command->login;
    if (!front->sessions[initiator]) {
        char name[CLIENT_NAME_BYTES];
        snprintf(name, sizeof name, "i%u", initiator);
        front->sessions[initiator] = session_open(
            reod->registry.gateway, &(struct session_login){.name = name, .address = "192.0.2.1"});
    }
    return front->sessions[initiator];
}

bool __real_gateway_execute(struct gateway *gateway, struct block_request *request);

bool __wrap_gateway_execute(struct gateway *gateway, struct block_request *request)
{
    bool executed = __real_gateway_execute(gateway, request);
    const struct reod *reod = world.running->reod;
    if (executed && reod) {
        reod->front->executed = request;
        reod->front->executed_at = true_now();
    }
    return executed;
}

void front_submit(struct reod *reod, struct command *command)
{
    const struct slot *slot = command->slot;
    const struct sim_front *front = reod->front;
    struct block_session *session = session_for(reod, command);
    struct export_handle handle = {.path = "", .unit = slot->pool->unit, .follows_volume = true};
    struct block_request request = {.operation = command->operation,
                                    .offset = slot->offset,
                                    .length = slot->bytes,
                                    .data = command->data,
                                    .data_bytes = command->data_bytes};
    session_hold(session);
    block_submit(reod->registry.gateway, session, &handle, &request);
    session_drop(session);
    command->status = request.outcome.status;
    /* An answer from another gateway takes time. */
    bool answered_here = front->executed == &request && front->executed_at == true_now();
    if (command->status == BLOCK_DONE && answered_here)
        model_judge_owner(reod->process, slot->pool);
}

int front_serve_peer(void *connection, struct rpc_exchange *exchange)
{
    struct process *process = world.running;
    int status = process->reod->service.serve(connection, exchange);
    const Wire__BlockOutcome *outcome = exchange->reply.block;
    if (status || !outcome || outcome->status != BLOCK_DONE || !outcome->admitted)
        return status;
    tally(SEEN_FORWARDING);
    for (const struct sim_pool *pool = world.pools; pool < world.pools + world.pool_count; pool++)
        if (memcmp(pool->unit.pool_id, exchange->request->block->pool_id.data, UUID_BYTES) == 0)
            model_judge_owner(process, pool);
    return status;
}
