/* Opening a store: which label counts, whether enough members are there, and recovery. */
#include "reo/store/store.h"

#include <inttypes.h>

struct candidate {
    struct sched *sched;
    struct member *member;
    struct found_label *found;
    struct error err;
};

static void read_candidate(void *argument)
{
    struct candidate *candidate = argument;
    label_read(candidate->sched, candidate->member, &candidate->found, &candidate->err);
}

static int choose_newest(struct candidate *candidates, unsigned count, const uint8_t *pool_id,
                         const struct label **newest, struct error *err)
{
    *newest = NULL;
    for (unsigned i = 0; i < count; i++) {
        if (!candidates[i].found) {
            if (candidates[i].err.code != ENOTSUP)
                continue;
            if (err)
                *err = candidates[i].err;
            return ENOTSUP;
        }
        const struct label *label = &candidates[i].found->label;
        pool_id = pool_id ? pool_id : label->pool_id;
        if (memcmp(pool_id, label->pool_id, UUID_BYTES) == 0 &&
            (!*newest || label->generation > (*newest)->generation))
            *newest = label;
    }
    if (!*newest)
        return error_set(err, ENOENT, "no member with a label of the pool was found");
    for (unsigned i = 0; i < count; i++) {
        if (candidates[i].found && label_belongs(*newest, candidates[i].found, err) == EXDEV) {
            error_context(err, "%s", candidates[i].member->location);
            return EXDEV;
        }
    }
    return 0;
}

void store_admit(struct store *store, struct member *member, const struct found_label *found)
{
    struct label_member *entry = &store->label.members[found->index];
    struct disk *disk = &store->disks[found->index];
    /* One that is listed as in service was there when the history began, and a crash kept its label from it.
     */
    bool left_behind = found->label.history != store->label.history && !(entry->flags & MEMBER_IN_SERVICE);
    disk->label_slot = !found->slot;
    disk->labelled = true;
    entry->flags &= ~(uint32_t)(MEMBER_IS_PULLED | MEMBER_HAS_FAILED);
    entry->flags |= entry->flags & MEMBER_IN_SERVICE ? 0 : MEMBER_RETURNING;
    disk_attach(store, found->index, member);
    if (found->label.generation < entry->generation) {
        entry->checksum_errors++;
        store_event(store, EVENT_MEMBER_ERRORS, "%s is an old copy of itself; all of it will be checked",
                    member->location);
        disk_suspect(store, found->index);
    } else if (left_behind) {
        disk_suspect(store, found->index); /* it may hold writes that this history gave up */
        entry->flags |= MEMBER_BLAMELESS;
    }
}

static void adopt(struct store *store, const struct label *label)
{
    store->label = *label;
    store->label.extents.at = must_alloc(label->extents.count * sizeof *label->extents.at);
    store->label.extents.capacity = label->extents.count;
    if (label->extents.count)
        memcpy(store->label.extents.at, label->extents.at, label->extents.count * sizeof *label->extents.at);
    store->root = label->root;
    store->root_level = label->root_level;
    BITS_EACH (i, disks_with(store, MEMBER_LISTED)) {
        store->disks[i].log_head = store->disks[i].log_tail = label->members[i].log_tail;
        slabs_init(store, (unsigned)i);
    }
}

/* Of two disks that claim to be one member, the one with the newer label is it. */
static bool eligible(const struct store *store, const struct candidate *candidates, unsigned count,
                     unsigned index, bool force)
{
    const struct found_label *found = candidates[index].found;
    if (!found || label_belongs(&store->label, found, NULL) || store->live & BIT(found->index))
        return false;
    const struct label_member *entry = &store->label.members[found->index];
    if ((entry->flags & (MEMBER_IS_PULLED | MEMBER_HAS_FAILED) && !force) ||
        slabs_in(&store->label, candidates[index].member->size_bytes) < entry->slabs)
        return false;
    for (unsigned i = index + 1; i < count; i++) {
        const struct found_label *other = candidates[i].found;
        if (other && other->index == found->index && !label_belongs(&store->label, other, NULL) &&
            other->label.generation > found->label.generation)
            return false;
    }
    return true;
}

static void admit_all(struct store *store, struct candidate *candidates, unsigned count, bool force)
{
    uint64_t expected = disks_with(store, MEMBER_IN_SERVICE);
    for (unsigned i = 0; i < count; i++) {
        if (eligible(store, candidates, count, i, force)) {
            const struct found_label *found = candidates[i].found;
            store_admit(store, candidates[i].member, found);
            store->disks[found->index].found_generation = found->label.generation;
            candidates[i].member = NULL;
        }
    }
    BITS_EACH (i, expected & ~store->live)
        disk_drop(store, (unsigned)i, NULL);
}

/*
 * What the host has seen says that nobody went on with the absent members only if nobody else has opened the
 * pool since. An opening that had acknowledged nothing does not count: it may be the host's own, cut short.
 */
static bool host_was_last(const struct label *label, uint64_t known_generation)
{
    return known_generation && (label->epoch <= known_generation || label->flags & LABEL_OPENING);
}

/* Whether the members that are here are sure to have the pool's newest state. */
static int check_current(const struct store *store, uint64_t known_generation, struct error *err)
{
    const struct label *label = &store->label;
    uint64_t voters = member_disks(store);
    unsigned present = bit_count(voters & store->live);
    if (label->generation < known_generation)
        return error_set(err, EPERM,
                         "the members of pool %s that are present are out of date: generation %" PRIu64
                         " of %" PRIu64,
                         label->name, label->generation, known_generation);
    if (!host_was_last(label, known_generation) && 2 * present <= bit_count(voters))
        return error_set(err, EPERM,
                         "only %u of the %u members of pool %s are present, and the others may be newer",
                         present, bit_count(voters), label->name);
    if (!log_complete(store, trusted_disks(store)))
        return error_set(err, EPERM, "the newest writes to pool %s may be only on members that are absent",
                         label->name);
    return 0;
}

/* A majority is sure to be current only as far as it knows: the last owner may have gone on with the others.
 */
static bool others_may_have_gone_on(const struct store *store, uint64_t known_generation)
{
    return !host_was_last(&store->label, known_generation) && !(store->label.flags & LABEL_RELEASED) &&
           member_disks(store) & ~store->live;
}

static void begin_history(struct store *store)
{
    store->label.parent_history = store->label.history;
    store->label.fork_generation = store->label.generation;
    store->label.history = store_random(store);
    BITS_EACH (i, store->live)
        store->disks[i].labelled = false; /* no slot is left that would pass for the parent's */
}

static int replay_if_current(struct store *store, uint64_t known_generation, bool force, struct error *err)
{
    uint64_t since = store->changes;
    int status = check_current(store, known_generation, err);
    if (!status || force) {
        store->forked = status;
        status = extents_load(store, err);
    }
    if (!status)
        status = log_replay(store, force, err);
    if (!status && !force && store->changes != since) /* a member may have gone before its log was read */
        status = check_current(store, known_generation, err);
    if (status == EPERM)
        error_next(err,
                   "bring the absent members back, or accept the loss with: reoctl pool import %s --force",
                   store->label.name);
    if (store->forked || others_may_have_gone_on(store, known_generation))
        begin_history(store);
    /* A label that was being written at the crash may be on an absent member; ours must be newer. */
    store->label.generation = max_u64(store->label.generation, known_generation) + 1;
    return store->stopped ? store_error(store, ESHUTDOWN, err) : status;
}

int store_load(struct store *store, struct member **members, unsigned count, const uint8_t *pool_id,
               uint64_t known_generation, bool force, struct error *err)
{
    struct candidate *candidates = must_alloc(count * sizeof *candidates);
    struct group readers;
    store->forced = force;
    group_init(&readers, store->sched);
    for (unsigned i = 0; i < count; i++) {
        candidates[i].sched = store->sched;
        candidates[i].member = members[i];
        group_spawn(&readers, read_candidate, &candidates[i]);
    }
    group_wait(&readers);
    const struct label *newest;
    int status = choose_newest(candidates, count, pool_id, &newest, err);
    if (!status && !store->read_only)
        status = label_check_writable(newest, err);
    if (!status) {
        adopt(store, newest);
        admit_all(store, candidates, count, force);
    }
    for (unsigned i = 0; i < count; i++) {
        found_label_free(candidates[i].found);
        if (candidates[i].member)
            candidates[i].member->ops->close(candidates[i].member);
    }
    free(candidates);
    return status ? status : replay_if_current(store, known_generation, force, err);
}

int store_recover(struct store *store)
{
    /* After a mere kill, what we have just read may not be durable yet. */
    disks_sync(store, store->live);
    BITS_EACH (i, store->live) {
        struct label_member *entry = &store->label.members[i];
        entry->generation = max_u64(entry->generation, store->disks[i].found_generation);
    }
    store->label.flags &= ~(uint32_t)(LABEL_CLEAN | LABEL_RELEASED);
    store->label.flags |= LABEL_OPENING;
    store->label_dirty = true;
    LIST_EACH (struct batch, batch, &store->log.unsynced, link) {
        if (log_place(store, batch))
            return ESHUTDOWN;
    }
    store_start(store);
    int status = log_wait(store, store->log.next, true, NEVER);
    if (status)
        return status;
    store->label.epoch = store->label.generation + 1;
    store->label.epoch_start = store->log.next;
    store->label_dirty = true;
    status = label_settle(store);
    /* Now neither slot says that the pool is clean, in case the newer one is damaged. */
    store->label.flags &= ~(uint32_t)LABEL_OPENING;
    if (!status)
        status = label_write(store);
    store->recovered = true;
    waitq_wake(&store->events);
    return status;
}
