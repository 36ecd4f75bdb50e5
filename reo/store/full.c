/*
 * A sparse file or a thin device can run out of room under a member, and usually under all of them at once.
 * Nothing is wrong with such a member, so it stays in service and its write is held until there is room. To
 * the rest of the engine that is only a slow write. Meanwhile users' writes are refused, and reads go on.
 *
 * If the pool can do without the members that are full, they are set aside instead.
 */
#include "reo/store/store.h"

#define TRIAL_BYTES (256 * KIB)
#define MEMORY (3 * MONITOR_TICK) /* of a write that failed: a trial may find room where it does not */
#define PATIENCE (2 * SECOND)     /* of a request whose own write may well have room */

static uint64_t trial_bytes(const struct store *store)
{
    return min_u64(TRIAL_BYTES, store->label.slab_bytes);
}

bool full_trial_overlaps(const struct store *store, unsigned index, const struct member_io *io)
{
    uint64_t trial = store->disks[index].trial_offset;
    return trial && io->offset < trial + trial_bytes(store) && trial < io->offset + io->length;
}

/* Slabs are taken from the first on, so the last free one is the likeliest to be a hole. 0 if none is free.
 */
static uint64_t trial_place(struct store *store, unsigned index)
{
    uint64_t bytes = trial_bytes(store);
    for (uint32_t slab = store->label.members[index].slabs; slab-- > 0;) {
        if (!(store->disks[index].slab_map[slab / 64] & BIT(slab % 64)))
            return slab_offset(&store->label, slab) +
                   store_random(store) % (store->label.slab_bytes / bytes) * bytes;
    }
    return 0;
}

int full_try_room(struct store *store, unsigned index, struct member *member)
{
    struct disk *disk = &store->disks[index];
    size_t bytes = trial_bytes(store);
    if (disk->trial_offset)
        return ENOSPC;
    if (!(disk->trial_offset = trial_place(store, index)))
        return 0;
    uint64_t *noise = must_alloc_pages(bytes / PAGE_BYTES), seed = store_random(store);
    for (size_t i = 0; i < bytes / sizeof *noise; i++) /* zeros may take no room */
        noise[i] = mix_u64(seed + i);
    int status = member_transfer(store->sched, member, MEMBER_WRITE, disk->trial_offset, noise, bytes);
    disk->trial_offset = 0;
    free(noise);
    return status;
}

static void judge(struct store *store)
{
    struct fullness *full = &store->full;
    full->disks &= store->live;
    bool refusing = full->disks && store->hooks.margin_without(store->hooks.context, full->disks) < 0;
    if (refusing && !full->refusing_since) {
        store_reached(store, "members full");
        full->refusing_since = sched_now(store->sched);
        waitq_wake(&store->log.progress);
    }
    full->refusing_since = refusing ? full->refusing_since : 0;
    waitq_wake(&store->room);
    store->hooks.changed(store->hooks.context);
}

struct trial {
    struct store *store;
    uint64_t disks, no_room;
};

static int try_disk(void *argument, size_t index)
{
    struct trial *trial = argument;
    struct store *store = trial->store;
    struct disk *disk = &store->disks[index];
    if (!(trial->disks & store->live & BIT(index)) || store->stopped)
        return 0;
    uint64_t began = sched_now(store->sched);
    stalls_io_begins(store, (unsigned)index, MEMBER_WRITE, began);
    disk->outstanding++; /* keeps it open */
    bool no_room =
        full_try_room(store, (unsigned)index, disk->member) == ENOSPC ||
        (store->full.disks & BIT(index) && sched_now(store->sched) - disk->lacked_room_at < MEMORY);
    trial->no_room |= no_room ? BIT(index) : 0;
    stalls_io_ends(store, (unsigned)index, MEMBER_WRITE, began, sched_now(store->sched));
    disk->outstanding--;
    return 0;
}

static void watch_run(void *argument)
{
    struct store *store = argument;
    struct fullness *full = &store->full;
    for (uint64_t calm_from = 0; full->disks && !store->stopped;) {
        fiber_sleep(store->sched, MONITOR_TICK);
        /* Before any is set aside, make sure that the others do not share its fate. */
        struct trial trial = {.store = store, .disks = full->refusing_since ? full->disks : store->live};
        fibers_each(store->sched, POOL_MEMBERS_MAX, try_disk, &trial);
        bool tried_all = !(store->live & ~trial.disks);
        if (full->refusing_since) /* when room returns, they do not all notice in the same round */
            calm_from = sched_now(store->sched) + MEMORY;
        full->disks = (full->disks & ~trial.disks) | trial.no_room;
        full->rounds++;
        judge(store);
        bool alone = tried_all && !full->refusing_since && sched_now(store->sched) > calm_from;
        BITS_EACH (i, alone ? full->disks : 0)
            disk_set_aside(store, i, true);
    }
    full->watched = false;
}

static bool gone(const struct store *store, unsigned index, uint64_t since)
{
    return store->stopped || !(disks_intact(store, since) & BIT(index));
}

int full_wait(struct store *store, unsigned index, uint64_t since, bool may_fail)
{
    struct fullness *full = &store->full;
    if (gone(store, index, since))
        return ENODEV;
    store->disks[index].lacked_room_at = sched_now(store->sched);
    if (!(full->disks & BIT(index))) {
        full->disks |= BIT(index);
        judge(store);
        if (!full->watched)
            group_spawn(&store->fibers, watch_run, store);
        full->watched = true;
    }
    full->held += !may_fail;
    for (uint64_t round = full->rounds;
         round == full->rounds && !gone(store, index, since) && !(may_fail && full->refusing_since);)
        waitq_wait(&store->room);
    full->held -= !may_fail;
    return gone(store, index, since) ? ENODEV : may_fail && full->refusing_since ? EDQUOT : 0;
}

bool full_is_stuck(void *argument)
{
    const struct store *store = argument;
    const struct fullness *full = &store->full;
    return full->held && full->refusing_since && sched_now(store->sched) - full->refusing_since > PATIENCE;
}

int store_wait(struct store *store, struct waitq *queue, uint64_t began, uint64_t deadline)
{
    uint64_t since = store->full.refusing_since, limit = max_u64(began, since) + PATIENCE;
    if (since && deadline != NEVER && limit < deadline)
        return waitq_wait_until(queue, limit) || !store->full.refusing_since ? 0 : EDQUOT;
    return waitq_wait_until(queue, deadline == UNLESS_FULL ? NEVER : deadline) ? 0 : ETIMEDOUT;
}
