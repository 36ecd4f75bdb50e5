/*
 * Opening a store: which label counts, whether enough members are there, and recovery.
 *
 * The newest label counts, but only if the members that are here are sure to have the pool's newest state.
 * Otherwise the opening needs force, and begins a history of its own. store_load writes nothing, so a refused
 * opening leaves the members as they were.
 */
#include "reo/store/store.h"

#include <inttypes.h>

struct candidate {
    struct sched *sched;
    struct member *member;
    struct found_label *found;
    struct error err;
    struct candidate *all;
    unsigned count;
};

/* Only the newest label's extents are needed, and those of a large pool take megabytes. */
static void drop_older_extents(struct label *a, struct label *b)
{
    if (memcmp(a->format.pool_id, b->format.pool_id, UUID_BYTES) != 0)
        return;
    struct label *older = a->members.generation >= b->members.generation ? b : a;
    free(older->tree.extents.at);
    older->tree = (struct tree_section){0};
}

static void read_candidate(void *argument)
{
    struct candidate *candidate = argument;
    struct found_label *found;
    label_read(candidate->sched, candidate->member, &found, &candidate->err);
    candidate->found = found;
    for (struct candidate *other = candidate->all; found && other < candidate->all + candidate->count;
         other++) {
        if (other->found && other < candidate) /* of equals, the first is chosen */
            drop_older_extents(&other->found->label, &found->label);
        else if (other->found && other > candidate)
            drop_older_extents(&found->label, &other->found->label);
    }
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
        pool_id = pool_id ? pool_id : label->format.pool_id;
        bool newer = !*newest || label->members.generation > (*newest)->members.generation;
        if (newer && memcmp(pool_id, label->format.pool_id, UUID_BYTES) == 0)
            *newest = label;
    }
    if (!*newest)
        return error_set(err, ENOENT, "no member with a label of the pool was found");
    for (unsigned i = 0; i < count; i++) {
        if (candidates[i].found && label_belongs_to(*newest, candidates[i].found, err) == EXDEV) {
            error_context(err, "%s", candidates[i].member->location);
            return EXDEV;
        }
    }
    return 0;
}

/* Of two disks that claim to be one member, the one with the newer label is it. */
static bool eligible(const struct store *store, const struct candidate *candidates, unsigned count,
                     unsigned index, bool force)
{
    const struct found_label *found = candidates[index].found;
    if (!found || label_belongs(store->members, found, NULL) || disk_is_live(store->members, found->index))
        return false;
    const struct member_entry *entry = disk_entry(store->members, found->index);
    if ((entry->flags & (MEMBER_IS_PULLED | MEMBER_HAS_FAILED) && !force) ||
        slabs_in(store->format, candidates[index].member->size_bytes) < entry->slabs)
        return false;
    for (unsigned i = index + 1; i < count; i++) {
        const struct found_label *other = candidates[i].found;
        if (other && other->index == found->index && !label_belongs(store->members, other, NULL) &&
            other->label.members.generation > found->label.members.generation)
            return false;
    }
    return true;
}

static void admit_all(struct store *store, struct candidate *candidates, unsigned count, bool force)
{
    uint64_t expected = disks_with(store->members, MEMBER_IN_SERVICE);
    for (unsigned i = 0; i < count; i++) {
        if (eligible(store, candidates, count, i, force)) {
            disk_admit_at_opening(store->members, candidates[i].member, candidates[i].found);
            candidates[i].member = NULL;
        }
    }
    BITS_EACH (i, expected & ~disks_live(store->members))
        disk_drop(store->members, (unsigned)i, NULL);
}

/*
 * What the host has seen says that nobody went on with the absent members only if nobody else has opened the
 * pool since. An opening that had acknowledged nothing does not count: it may be the host's own, cut short.
 */
static bool host_was_last(const struct store *store, uint64_t known_generation)
{
    bool opened_since = log_section(store->log)->opening > known_generation;
    return known_generation && (!opened_since || labels_flags(store->members) & LABEL_OPENING);
}

/* Whether the members that are here are sure to have the pool's newest state. */
static int check_current(const struct store *store, uint64_t known_generation, struct error *err)
{
    const struct pool_format *format = store->format;
    uint64_t voters = member_disks(store->members);
    unsigned present = bit_count(voters & disks_live(store->members));
    if (labels_generation(store->members) < known_generation)
        return error_set(err, EPERM,
                         "the members of pool %s that are present are out of date: generation %" PRIu64
                         " of %" PRIu64,
                         format->name, labels_generation(store->members), known_generation);
    if (!host_was_last(store, known_generation) && 2 * present <= bit_count(voters))
        return error_set(err, EPERM,
                         "only %u of the %u members of pool %s are present, and the others may be newer",
                         present, bit_count(voters), format->name);
    if (!log_complete(store->log, trusted_disks(store->members) | log_bystanders(store->log)))
        return error_set(err, EPERM, "the newest writes to pool %s may be only on members that are absent",
                         format->name);
    return 0;
}

/* A majority is sure to be current only as far as it knows: the last owner may have gone on with the others.
 */
static bool others_may_have_gone_on(const struct store *store, uint64_t known_generation)
{
    return !host_was_last(store, known_generation) && !(labels_flags(store->members) & LABEL_RELEASED) &&
           member_disks(store->members) & ~disks_live(store->members);
}

static int replay_if_current(struct store *store, uint64_t known_generation, bool force, struct error *err)
{
    uint64_t since = members_changes(store->members);
    int status = check_current(store, known_generation, err);
    if (!status || force) {
        store->forked = status;
        status = extents_load(store->tree, err);
    }
    if (!status)
        status = store_error(store, store->hooks.loaded(store->hooks.context), err);
    if (!status)
        status = log_replay(store->log, force, err);
    if (!status && !force &&
        members_changes(store->members) != since) /* a member may have gone before its log was read */
        status = check_current(store, known_generation, err);
    if (status == EPERM)
        error_next(err,
                   "bring the absent members back, or accept the loss with: reoctl pool import %s --force",
                   store->format->name);
    if (store->forked || others_may_have_gone_on(store, known_generation))
        members_begin_history(store->members);
    members_pass_generation(store->members, known_generation);
    return store->stopped ? store_error(store, ESHUTDOWN, err) : status;
}

static int take_key(struct store *store, const struct pool_format *format, const struct pool_key *key,
                    struct error *err)
{
    if (!format_encrypted(format))
        return 0;
    if (!key || !envelope_holds(&format->envelope, key)) {
        error_format(err, ENOKEY, "pool %s is encrypted, and its key has not been given", format->name);
        error_next(err, "give it with --encryption-key-file");
        return ENOKEY;
    }
    members_set_key(store->members, key);
    return 0;
}

int store_load(struct store *store, struct member **members, unsigned count,
               const struct pool_open_options *options, struct error *err)
{
    struct candidate *candidates = must_alloc(count * sizeof *candidates);
    struct group readers;
    store->read_only = options->read_only;
    store->forced = options->force;
    group_init(&readers, store->sched);
    for (unsigned i = 0; i < count; i++) {
        candidates[i] = (struct candidate){store->sched, members[i], .all = candidates, .count = count};
        group_spawn(&readers, read_candidate, &candidates[i]);
    }
    group_wait(&readers);
    const struct label *newest;
    int status = choose_newest(candidates, count, options->pool_id, &newest, err);
    if (!status && !store->read_only)
        status = format_check_writable(&newest->format, err);
    if (!status)
        status = take_key(store, &newest->format, options->key, err);
    if (!status) {
        store_adopt(store, newest);
        admit_all(store, candidates, count, options->force);
    }
    for (unsigned i = 0; i < count; i++) {
        found_label_free(candidates[i].found);
        if (candidates[i].member)
            member_close(candidates[i].member);
    }
    free(candidates);
    return status ? status : replay_if_current(store, options->known_generation, options->force, err);
}

int store_recover(struct store *store)
{
    struct members *members = store->members;
    members_trust_found_labels(members);
    uint32_t flags = labels_flags(members) & ~(uint32_t)(LABEL_CLEAN | LABEL_RELEASED | LABEL_OPENING);
    labels_set_flags(members, flags | LABEL_OPENING);
    labels_outdate(members);
    if (log_mirror_replayed(store->log))
        return ESHUTDOWN;
    store_start(store);
    int status = log_wait(store->log, log_open_batch(store->log), true, NEVER);
    if (status)
        return status;
    log_begin_opening(store->log);
    status = labels_settle(members);
    /* Now neither slot says that the pool is clean, in case the newer one is damaged. */
    labels_set_flags(members, flags);
    if (!status)
        status = labels_write(members);
    if (!status)
        log_end_opening(store->log);
    checkpoints_allow(store);
    return status;
}
