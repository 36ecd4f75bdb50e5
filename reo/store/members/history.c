/*
 * Histories. Two sets of a pool's members that have gone on apart never merge. Whether a label is from this
 * pool's history is decided here, from labels alone.
 */
#include "reo/store/members/state.h"

/*
 * Whether the member was opened and used with none of those that are in service here: it has been given
 * labels that this side knows nothing of. One may have been on its way, and an opening's first is two on from
 * the last.
 */
static bool went_on_alone(const struct members_section *ours, const struct found_label *found)
{
    const struct members_section *theirs = &found->label.members;
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
        const struct member_entry *here = &ours->entries[i], *there = &theirs->entries[i];
        if (here->flags & there->flags & MEMBER_IN_SERVICE && memcmp(here->id, there->id, UUID_BYTES) == 0)
            return false;
    }
    return !(theirs->flags & LABEL_OPENING) &&
           theirs->entries[found->index].generation > ours->entries[found->index].generation + 2;
}

static bool in_our_history(const struct members_section *ours, const struct found_label *found)
{
    const struct members_section *theirs = &found->label.members;
    if (theirs->history == ours->history)
        return theirs->generation <= ours->generation && !went_on_alone(ours, found);
    /* One label may have been on its way to it. An opening adds at least two to the generation. */
    if (theirs->history == ours->parent_history)
        return theirs->generation <= ours->fork_generation + 1;
    bool last_seen_by_us = theirs->generation <= ours->entries[found->index].generation + 1;
    return last_seen_by_us && theirs->fork_generation < ours->fork_generation;
}

static int belongs(const struct pool_format *format, const struct members_section *ours,
                   const struct found_label *found, struct error *err)
{
    const struct label *theirs = &found->label;
    const struct member_entry *entry = &ours->entries[found->index];
    if (memcmp(theirs->format.pool_id, format->pool_id, UUID_BYTES) != 0)
        return error_set(err, EINVAL, "it belongs to another pool, named %s", theirs->format.name);
    if (!entry->flags || memcmp(entry->id, theirs->members.entries[found->index].id, UUID_BYTES) != 0)
        return error_set(err, ENOENT, "it is no longer a member of pool %s", format->name);
    if (in_our_history(ours, found))
        return 0;
    error_format(err, EXDEV,
                 "it was written apart from the other members of pool %s, and histories never merge",
                 format->name);
    error_next(err, "import one set of members alone, and then replace the others with --force");
    return EXDEV;
}

int label_belongs_to(const struct label *label, const struct found_label *found, struct error *err)
{
    return belongs(&label->format, &label->members, found, err);
}

int label_belongs(const struct members *members, const struct found_label *found, struct error *err)
{
    return belongs(members->store->format, &members->section, found, err);
}

void members_adopt(struct members *members, const struct members_section *section)
{
    members->section = *section;
    BITS_EACH (i, disks_with(members, MEMBER_LISTED))
        slabs_init(members, (unsigned)i);
}

void disk_admit_at_opening(struct members *members, struct member *member, const struct found_label *found)
{
    disk_admit(members, member, found);
    members->disks[found->index].found_generation = found->label.members.generation;
}

void members_begin_history(struct members *members)
{
    struct members_section *section = &members->section;
    section->parent_history = section->history;
    section->fork_generation = section->generation;
    section->history = store_random(members->store);
    BITS_EACH (i, members->live)
        members->disks[i].labelled = false; /* no slot is left that would pass for the parent's */
}

void members_pass_generation(struct members *members, uint64_t known_generation)
{
    members->section.generation = max_u64(members->section.generation, known_generation) + 1;
}

void members_trust_found_labels(struct members *members)
{
    disks_sync(members, members->live); /* after a mere kill, what was read may not be durable yet */
    BITS_EACH (i, members->live) {
        struct member_entry *entry = &members->section.entries[i];
        entry->generation = max_u64(entry->generation, members->disks[i].found_generation);
    }
}
