/* A pool's replications: starting, stopping, and the changes that the API makes. */
#include "mgmt/replication/state.h"

/* A group is ended volume by volume. If the rest went on at once, its replicas would share no instant. */
#define PAUSE_AFTER_REMOVAL_SECONDS 60

struct replication *replication_new(struct replicator *replicator)
{
    struct replication *replication = must_alloc(sizeof *replication);
    replication->replicator = replicator;
    replication->piece_bytes = PIECE_BYTES_MAX;
    group_init(&replication->fiber, replicator->host.sched);
    waitq_init(&replication->wake, replicator->host.sched);
    turnstile_init(&replication->saving, replicator->host.sched);
    return replication;
}

static void start(struct replication *replication)
{
    replication->stopping = false;
    if (!replication->replicator->read_only)
        group_spawn(&replication->fiber, replication_run, replication);
}

static void enlist(struct replication *replication)
{
    list_append(&replication->replicator->replications, &replication->link);
    start(replication);
}

static void ask_to_stop(struct replication *replication)
{
    replication->stopping = true;
    waitq_wake(&replication->wake);
    if (replication->connection)
        link_cancel(replication->connection);
}

struct replicator *replicator_start(const struct replicator_host *host, struct pool *pool)
{
    struct replicator *replicator = must_alloc(sizeof *replicator);
    struct pool_status status;
    pool_status(pool, &status);
    *replicator = (struct replicator){.host = *host, .pool = pool, .read_only = status.read_only};
    list_init(&replicator->replications);
    if (replications_load(replicator, enlist, &replicator->damage) != 0) {
        error_context(&replicator->damage, "a replication of this pool cannot be read");
        error_next(&replicator->damage, "once the cause is mended, restart reod");
    }
    return replicator;
}

void replicator_stop(struct replicator *replicator)
{
    LIST_EACH (struct replication, replication, &replicator->replications, link)
        ask_to_stop(replication);
    for (struct list *node; (node = list_pop(&replicator->replications));) {
        struct replication *replication = CONTAINER_OF(node, struct replication, link);
        group_wait(&replication->fiber);
        free(replication);
    }
    free(replicator);
}

struct replication *replication_of(const struct replicator *replicator, uint64_t volume_id, size_t *index)
{
    LIST_EACH (struct replication, replication, &replicator->replications, link) {
        for (size_t i = 0; i < replication->count; i++) {
            if (replication->volumes[i].id != volume_id)
                continue;
            if (index)
                *index = i;
            return replication;
        }
    }
    return NULL;
}

int replication_add(struct replication *replication, struct error *err)
{
    struct replicator *replicator = replication->replicator;
    size_t count = 0;
    if (replicator->damage.code) {
        *err = replicator->damage;
        return err->code;
    }
    replication->id = 1;
    LIST_EACH (struct replication, other, &replicator->replications, link) {
        replication->id = max_u64(replication->id, other->id + 1);
        count++;
    }
    if (count >= REPLICATIONS_MAX) {
        error_format(err, EINVAL, "a pool has at most %d replications", REPLICATIONS_MAX);
        error_next(err, "put several volumes into one");
        return EINVAL;
    }
    int status = replication_save(replication, err);
    if (!status)
        enlist(replication);
    return status;
}

/* The holds go first. If the record then stays, the next attempt sets them again. */
static int take_out(struct replication *replication, size_t index, struct error *err)
{
    struct replicated_volume *place = &replication->volumes[index], leaving = *place;
    int status = snapshots_release(replication->replicator->pool, leaving.id, HOLD_OF_SENDER, 0, err);
    if (status)
        return status;
    size_t behind = --replication->count - index;
    memmove(place, place + 1, behind * sizeof *place);
    if ((status = replication_save(replication, err))) {
        memmove(place + 1, place, behind * sizeof *place);
        *place = leaving;
        replication->count++;
    }
    return status;
}

int replication_remove_volume(struct replication *replication, size_t index, struct error *err)
{
    ask_to_stop(replication);
    group_wait(&replication->fiber);
    int status = take_out(replication, index, err);
    if (replication->count) {
        uint64_t pause = min_u64(replication->terms.every_seconds, PAUSE_AFTER_REMOVAL_SECONDS) * SECOND;
        replication->retry_at = sched_now(replication->replicator->host.sched) + pause;
        start(replication);
    } else {
        list_remove(&replication->link);
        free(replication);
    }
    return status;
}

static void try_again(struct replication *replication)
{
    replication->failures = 0;
    replication->retry_at = 0;
    waitq_wake(&replication->wake);
}

int replication_set_terms(struct replication *replication, const struct replication_terms *terms,
                          struct error *err)
{
    struct replication_terms before = replication->terms;
    replication->terms = *terms;
    int status = replication_save(replication, err);
    if (status)
        replication->terms = before;
    else
        try_again(replication);
    return status;
}

int replication_hurry(struct replication *replication, struct error *err)
{
    replication->wanted = replication->taken + 1;
    int status = replication_save(replication, err);
    if (!status)
        try_again(replication);
    return status;
}
