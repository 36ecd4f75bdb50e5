/*
 * A sparse file or a thin device can run out of room under a member, and usually under all of them at once.
 * Nothing is wrong with such a member, so it stays in service and its write is held until there is room. To
 * the rest of the engine that is only a slow write. Meanwhile users' writes are refused, and reads go on.
 *
 * If the pool can do without the members that are full, they are set aside instead.
 */
#include "reo/store/members/state.h"

#define TRIAL_BYTES (256 * KIB)
#define MEMORY (3 * MONITOR_TICK) /* of a write that failed: a trial may find room where it does not */
#define PATIENCE (2 * SECOND)     /* of a request whose own write may well have room */

static uint64_t trial_bytes(const struct members *members)
{
    return min_u64(TRIAL_BYTES, members->store->format->slab_bytes);
}

bool full_trial_overlaps(const struct members *members, unsigned index, const struct member_io *io)
{
    uint64_t trial = members->disks[index].trial_offset;
    return trial && io->offset < trial + trial_bytes(members) && trial < io->offset + io->length;
}

/* Slabs are taken from the first on, so the last free one is the likeliest to be a hole. 0 if none is free.
 */
static uint64_t trial_place(struct members *members, unsigned index)
{
    uint64_t bytes = trial_bytes(members);
    for (uint32_t slab = members->section.entries[index].slabs; slab-- > 0;) {
        if (!slab_is_taken(&members->disks[index], slab))
            return slab_offset(members->store->format, slab) +
                   store_random(members->store) % (members->store->format->slab_bytes / bytes) * bytes;
    }
    return 0;
}

int full_try_room(struct members *members, unsigned index, struct member *member)
{
    struct disk *disk = &members->disks[index];
    size_t bytes = trial_bytes(members);
    if (disk->trial_offset)
        return ENOSPC;
    disk->trial_offset = trial_place(members, index);
    if (!disk->trial_offset)
        return 0;
    uint64_t *noise = must_alloc_pages(bytes / PAGE_BYTES), seed = store_random(members->store);
    for (size_t i = 0; i < bytes / sizeof *noise; i++) /* zeros may take no room */
        noise[i] = mix_u64(seed + i);
    int status =
        member_transfer(members->store->sched, member, MEMBER_WRITE, disk->trial_offset, noise, bytes);
    disk->trial_offset = 0;
    free(noise);
    return status;
}

static void judge(struct members *members)
{
    struct fullness *full = &members->full;
    full->disks &= members->live;
    bool refusing =
        full->disks && members->store->hooks.margin_without(members->store->hooks.context, full->disks) < 0;
    if (refusing && !full->refusing_since) {
        store_reached(members->store, "members full");
        full->refusing_since = store_now(members->store);
        members->hooks.began_refusing(members->store);
    }
    full->refusing_since = refusing ? full->refusing_since : 0;
    waitq_wake(&members->store->room);
    store_changed(members->store);
}

struct room_trial {
    struct members *members;
    uint64_t disks, no_room;
};

static int try_disk(void *argument, size_t index)
{
    struct room_trial *trial = argument;
    struct members *members = trial->members;
    struct disk *disk = &members->disks[index];
    if (!(trial->disks & members->live & BIT(index)) || members->store->stopped)
        return 0;
    uint64_t began = store_now(members->store);
    stalls_io_begins(members, (unsigned)index, MEMBER_WRITE, began);
    disk->outstanding++; /* keeps it open */
    bool no_room =
        full_try_room(members, (unsigned)index, disk->member) == ENOSPC ||
        (members->full.disks & BIT(index) && store_now(members->store) - disk->lacked_room_at < MEMORY);
    trial->no_room |= no_room ? BIT(index) : 0;
    stalls_io_ends(members, (unsigned)index, MEMBER_WRITE, began, store_now(members->store));
    disk->outstanding--;
    return 0;
}

static void watch_run(void *argument)
{
    struct members *members = argument;
    struct fullness *full = &members->full;
    for (uint64_t calm_from = 0; full->disks && !members->store->stopped;) {
        fiber_sleep(members->store->sched, MONITOR_TICK);
        /* Before any is set aside, make sure that the others do not share its fate. */
        struct room_trial trial = {.members = members,
                                   .disks = full->refusing_since ? full->disks : members->live};
        fibers_each(members->store->sched, POOL_MEMBERS_MAX, try_disk, &trial);
        bool tried_all = !(members->live & ~trial.disks);
        if (full->refusing_since) /* when room returns, they do not all notice in the same round */
            calm_from = store_now(members->store) + MEMORY;
        full->disks = (full->disks & ~trial.disks) | trial.no_room;
        full->rounds++;
        judge(members);
        bool alone = tried_all && !full->refusing_since && store_now(members->store) > calm_from;
        BITS_EACH (i, alone ? full->disks : 0)
            disk_set_aside(members, i, true);
    }
    full->watched = false;
}

static bool gone(const struct members *members, unsigned index, uint64_t since)
{
    return members->store->stopped || !(disks_intact(members, since) & BIT(index));
}

/* Why a write that found no room is not to be tried again, or 0. */
static int reason_to_give_up(const struct members *members, unsigned index, uint64_t since, bool may_fail)
{
    if (gone(members, index, since))
        return ENODEV;
    return may_fail && members_refusing_writes(members) ? EDQUOT : 0;
}

static int await_next_round(struct members *members, unsigned index, uint64_t since, bool may_fail)
{
    struct fullness *full = &members->full;
    uint64_t round = full->rounds;
    if (!may_fail)
        full->held++;
    while (round == full->rounds && !reason_to_give_up(members, index, since, may_fail))
        waitq_wait(&members->store->room);
    if (!may_fail)
        full->held--;
    return reason_to_give_up(members, index, since, may_fail);
}

int full_wait(struct members *members, unsigned index, uint64_t since, bool may_fail)
{
    struct fullness *full = &members->full;
    if (gone(members, index, since))
        return ENODEV;
    members->disks[index].lacked_room_at = store_now(members->store);
    if (!(full->disks & BIT(index))) {
        full->disks |= BIT(index);
        judge(members);
        if (!full->watched)
            group_spawn(&members->store->fibers, watch_run, members);
        full->watched = true;
    }
    return await_next_round(members, index, since, may_fail);
}

bool members_refusing_writes(const struct members *members)
{
    return members->full.refusing_since;
}

bool members_are_stuck(void *argument)
{
    const struct members *members = argument;
    const struct fullness *full = &members->full;
    return full->held && full->refusing_since && store_now(members->store) - full->refusing_since > PATIENCE;
}

int request_wait(struct members *members, struct waitq *queue, uint64_t began, uint64_t deadline)
{
    uint64_t since = members->full.refusing_since, limit = max_u64(began, since) + PATIENCE;
    if (since && deadline != NEVER && limit < deadline) {
        bool woken = waitq_wait_until(queue, limit);
        return !woken && members_refusing_writes(members) ? EDQUOT : 0;
    }
    return waitq_wait_until(queue, deadline == UNLESS_FULL ? NEVER : deadline) ? 0 : ETIMEDOUT;
}
