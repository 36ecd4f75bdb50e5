/* Brings back members that were set aside: once they are fit, or at once if they are needed. */
#include "reo/store/members/state.h"

#define TRIAL_INTERVAL (2 * SECOND)
/* After it was needed, or it would go again before it has helped. One that has no room holds up every write.
 */
#define SPARED_SLOW (120 * SECOND)
#define SPARED_FULL (10 * SECOND)

struct recall {
    struct members *members;
    struct recall_hooks hooks;
    unsigned index;
};

static bool still_aside(const struct recall *recall)
{
    bool closing = recall->hooks.closing(recall->hooks.context) || recall->members->store->stopped;
    return !closing && disk_aside(recall->members, recall->index);
}

/* Waits. Returns the error of a member that is broken. */
static int try_member(const struct recall *recall, bool *fit)
{
    const struct aside *aside = &recall->members->disks[recall->index].aside;
    int status = aside_try_speed(recall->members, aside->member, fit);
    if (!status && *fit && aside->for_room && still_aside(recall))
        status = full_try_room(recall->members, recall->index, aside->member);
    if (status != ENOSPC)
        return status;
    *fit = false;
    return 0;
}

/* Waits. Whether the member should come back now; otherwise it is to be closed. */
static bool await_return(const struct recall *recall)
{
    struct store *store = recall->members->store;
    const struct aside *aside = &recall->members->disks[recall->index].aside;
    uint64_t next_trial = aside->since + aside->rest;
    while (still_aside(recall)) {
        if (aside->needed)
            return true;
        if (store_now(store) < next_trial) {
            store_pause(store, MONITOR_TICK);
            continue;
        }
        bool fit;
        if (try_member(recall, &fit) != 0)
            return false;
        if (fit)
            return still_aside(recall);
        next_trial = store_now(store) + TRIAL_INTERVAL;
    }
    return false;
}

/* A member that cannot come back is absent from then on, and so the host's to look for. */
static void recall_run(void *argument)
{
    struct recall *recall = argument;
    struct store *store = recall->members->store;
    struct disk *disk = &recall->members->disks[recall->index];
    struct member *member = disk->aside.member;
    uint64_t since = disk->aside.since, spared = disk->aside.for_room ? SPARED_FULL : SPARED_SLOW;
    while (disk->member == member) { /* its abandoned I/O is ending */
        fiber_sleep(store->sched, MILLISECOND);
        disk_release_if_idle(recall->members, recall->index);
    }
    if (await_return(recall)) {
        store_reached(store, disk->aside.needed ? "member recalled in need" : "member recalled");
        disk->stalls.spared_until = disk->aside.needed ? store_now(store) + spared : 0;
        recall->hooks.bring_back(recall->hooks.context, member);
    } else {
        member_close(member);
    }
    if (disk->aside.since == since) /* or it has been set aside again meanwhile */
        disk->aside.member = NULL;
    waitq_wake(&store->events);
    free(recall);
}

void aside_attend(struct members *members, const struct recall_hooks *hooks)
{
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
        struct aside *aside = &members->disks[i].aside;
        if (!aside->member)
            continue;
        struct recall recall = {members, *hooks, i};
        aside->needed |= hooks->needs_all(hooks->context);
        if (!aside->attended) {
            aside->attended = true;
            group_spawn(hooks->fibers, recall_run, memcpy(must_alloc(sizeof recall), &recall, sizeof recall));
        } else if (!still_aside(&recall)) {
            member_abandon(aside->member); /* ends its trial */
        }
    }
}

bool aside_recall(struct members *members)
{
    bool any = false;
    BITS_EACH (i, member_disks(members) & ~members->live) {
        if (disk_aside(members, (unsigned)i)) {
            members->disks[i].aside.needed = true;
            any = true;
        }
    }
    if (any)
        waitq_wake(&members->store->events);
    return any;
}
