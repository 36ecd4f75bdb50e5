/* Brings back members that were set aside (store/aside.c): once they are fit, or at once if they are needed.
 */
#include "reo/admin/admin.h"

#define TRIAL_INTERVAL (2 * SECOND)
/* After it was needed, or it would go again before it has helped. One that has no room holds up every write.
 */
#define SPARED_SLOW (120 * SECOND)
#define SPARED_FULL (10 * SECOND)

struct recall {
    struct pool *pool;
    unsigned index;
};

static bool still_aside(struct pool *pool, unsigned index)
{
    return !pool->quiet && !pool->store.stopped && disk_aside(&pool->store, index);
}

/* Waits. 0 if the member should come back now; otherwise it is to be closed. */
static int await_return(struct pool *pool, unsigned index)
{
    struct store *store = &pool->store;
    struct aside *aside = &store->disks[index].aside;
    uint64_t next_trial = aside->since + aside->rest;
    while (still_aside(pool, index)) {
        if (aside->needed)
            return 0;
        if (sched_now(store->sched) < next_trial) {
            store_pause(store, MONITOR_TICK);
            continue;
        }
        int status = aside_try_speed(store, aside->member);
        if (!status && aside->for_room && still_aside(pool, index))
            status = full_try_room(store, index, aside->member);
        if (status != EAGAIN && status != ENOSPC && still_aside(pool, index))
            return status;
        next_trial = sched_now(store->sched) + TRIAL_INTERVAL;
    }
    return ESHUTDOWN;
}

/* A member that cannot come back is absent from then on, and so the host's to look for. */
static void recall_run(void *argument)
{
    struct recall *recall = argument;
    struct pool *pool = recall->pool;
    struct store *store = &pool->store;
    struct disk *disk = &store->disks[recall->index];
    struct member *member = disk->aside.member;
    uint64_t since = disk->aside.since, spared = disk->aside.for_room ? SPARED_FULL : SPARED_SLOW;
    for (; disk->member == member; disk_release_if_idle(store, recall->index))
        fiber_sleep(store->sched, MILLISECOND); /* its abandoned I/O is ending */
    if (await_return(pool, recall->index)) {
        member->ops->close(member);
    } else {
        store_reached(store, disk->aside.needed ? "member recalled in need" : "member recalled");
        disk->stalls.spared_until = disk->aside.needed ? sched_now(store->sched) + spared : 0;
        member_attach(pool, member, false, -1, NULL);
    }
    if (disk->aside.since == since) /* or it has been set aside again meanwhile */
        disk->aside.member = NULL;
    waitq_wake(&store->events);
    free(recall);
}

void aside_run(void *argument)
{
    struct pool *pool = argument;
    struct store *store = &pool->store;
    bool going_on;
    do {
        going_on = pool_pause(pool, MONITOR_TICK);
        for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
            struct aside *aside = &store->disks[i].aside;
            if (!aside->member)
                continue;
            aside->needed |= !pool_available(pool);
            if (!aside->attended) {
                struct recall *recall = must_alloc(sizeof *recall);
                *recall = (struct recall){pool, i};
                aside->attended = true;
                group_spawn(&pool->fibers, recall_run, recall);
            } else if (!still_aside(pool, i) && aside->member->ops->abandon) {
                aside->member->ops->abandon(aside->member); /* ends its trial */
            }
        }
    } while (going_on);
}
