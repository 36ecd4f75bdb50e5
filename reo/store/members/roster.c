/*
 * Who is listed as a member, and in which role.
 *
 * No label lists a member before it is ready to be recognised, and no member loses its labels before the
 * others have ceased to list it. Otherwise a crash could leave one that is listed and can never be found.
 */
#include "reo/store/members/state.h"

static void make_entry(struct members *members, unsigned index, uint32_t slabs, uint32_t flags)
{
    struct store *store = members->store;
    struct member_entry *entry = &members->section.entries[index];
    struct disk *disk = &members->disks[index];
    REQUIRE(!disk->member);
    *entry = (struct member_entry){.flags = MEMBER_LISTED | flags, .slabs = slabs, .replaces = NO_DISK};
    store->host.random(store->host.context, entry->id, UUID_BYTES);
    disk->labelled = false;
    disk->drops = disk->recent_damage = 0;
    disk->aside.rest = 0;
    disk->load = (struct load_counters){0};
    disk->discarded_bytes = 0;
    members->redoing &= ~BIT(index);
}

static bool index_is_free(const struct members *members, unsigned index)
{
    const struct disk *disk = &members->disks[index];
    return !members->section.entries[index].flags && !disk->member && !disk->aside.member;
}

int disk_enlist(struct members *members, const struct member *member, uint32_t flags)
{
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
        if (!index_is_free(members, i))
            continue;
        struct member_entry *entry = &members->section.entries[i];
        make_entry(members, i, slabs_in(members->store->format, member->size_bytes), flags);
        text_copy(entry->domain, sizeof entry->domain, member->domain);
        slabs_init(members, i);
        members->hooks.changed(members->store, i, DISK_ENLISTED);
        return (int)i;
    }
    return -1;
}

void disk_unlist(struct members *members, unsigned disk)
{
    REQUIRE(!members->disks[disk].member && !members->section.entries[disk].generation);
    members->section.entries[disk] = (struct member_entry){0};
    members->disks[disk].free_slabs = 0;
}

void disk_take_over(struct members *members, unsigned disk, struct member *member)
{
    struct member_entry *entry = &members->section.entries[disk];
    uint8_t replaces = entry->replaces;
    disk_end_replacement(members, disk);
    slabs_resize(members, disk, slabs_in(members->store->format, member->size_bytes));
    make_entry(members, disk, entry->slabs, entry->flags & MEMBER_IS_FAST);
    entry->replaces = replaces;
    members->hooks.changed(members->store, disk, DISK_REENLISTED);
    disk_attach(members, disk, member);
}

int disk_measure(struct members *members, unsigned disk, struct error *err)
{
    struct disk *state = &members->disks[disk];
    REQUIRE(disk_is_live(members, disk));
    state->borrowers++;
    int status = member_measure(state->member, err);
    state->borrowers--;
    state->writes_done++; /* a file that a power cut gave its old size back would be refused */
    disks_sync(members, BIT(disk));
    return status;
}

void disk_grow(struct members *members, unsigned disk, uint32_t slabs)
{
    REQUIRE(disk_is_live(members, disk) && slabs > disk_slabs(members, disk));
    REQUIRE(slabs <= slabs_in(members->store->format, members->disks[disk].member->size_bytes));
    slabs_resize(members, disk, slabs);
    /* A replay from either label must know the slabs that the log speaks of. */
    labels_outdate_both_slots(members);
}

void disk_retire(struct members *members, unsigned disk)
{
    struct member_entry *entry = &members->section.entries[disk];
    REQUIRE(members->disks[disk].free_slabs == entry->slabs);
    entry->flags |= MEMBER_IS_SPARE | MEMBER_IS_LEAVING; /* a spare takes no batches */
    members->hooks.changed(members->store, disk, DISK_RETIRED);
}

int disk_delist(struct members *members, unsigned disk)
{
    struct sched *sched = members->store->sched;
    struct member_entry *entry = &members->section.entries[disk];
    struct disk *state = &members->disks[disk];
    lock_take(&members->label_lock, LOCK_EXCLUSIVE);
    struct member *leaver = disk_is_live(members, disk) ? state->member : NULL;
    state->outstanding++; /* keeps it open */
    members->delistings++;
    members->live &= ~BIT(disk);
    entry->flags = entry->slabs = state->free_slabs = 0;
    disk_end_replacement(members, disk);
    disk_came_or_went(members, disk, DISK_DELISTED);
    lock_release(&members->label_lock);
    int status = labels_settle(members);
    if (leaver && !status && label_blank(sched, leaver) == 0)
        member_transfer(sched, leaver, MEMBER_SYNC, 0, NULL, 0);
    state->outstanding--;
    members->delistings--;
    disk_release_if_idle(members, disk);
    return status;
}

bool members_delisting(const struct members *members)
{
    return members->delistings;
}

void disk_begin_replacement(struct members *members, unsigned disk, int with)
{
    struct member_entry *entries = members->section.entries;
    entries[disk].flags |= MEMBER_IS_LEAVING;
    entry_clear_flags(&entries[disk], MEMBER_INTERRUPTED);
    members->labels_outdated = true;
    if (with < 0)
        return;
    entries[with].replaces = (uint8_t)disk;
    entry_clear_flags(&entries[with], MEMBER_IS_FAST);
    entries[with].flags |= entries[disk].flags & MEMBER_IS_FAST;
    if (entries[with].flags & MEMBER_IS_SPARE) {
        entry_clear_flags(&entries[with], MEMBER_IS_SPARE);
        members->hooks.changed(members->store, (unsigned)with, DISK_PROMOTED);
    }
}

void disk_end_replacement(struct members *members, unsigned disk)
{
    struct member_entry *entries = members->section.entries;
    entry_clear_flags(&entries[disk], MEMBER_IS_LEAVING | MEMBER_INTERRUPTED);
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
        if (entries[i].replaces == disk)
            entries[i].replaces = NO_DISK;
    }
}

bool disk_change_roles(struct members *members, unsigned disk)
{
    int other = replacement_of(members, disk);
    REQUIRE(other >= 0);
    bool resumes = disk_has(members, disk, MEMBER_INTERRUPTED);
    disk_end_replacement(members, disk);
    disk_begin_replacement(members, (unsigned)other, (int)disk);
    if (!resumes)
        members->section.entries[other].flags |= MEMBER_INTERRUPTED;
    return resumes;
}

void disks_set_unwanted(struct members *members, uint64_t disks, bool unwanted)
{
    BITS_EACH (i, disks) {
        if (unwanted)
            members->section.entries[i].flags |= MEMBER_UNWANTED;
        else
            entry_clear_flags(&members->section.entries[i], MEMBER_UNWANTED);
        members->labels_outdated = true;
    }
}

void disk_set_domain(struct members *members, unsigned disk, const char *domain)
{
    struct member_entry *entry = &members->section.entries[disk];
    text_copy(entry->domain, sizeof entry->domain, domain);
    entry->flags |= MEMBER_DOMAIN_SET;
    members->labels_outdated = true;
    members->hooks.changed(members->store, disk, DISK_MOVED_DOMAIN);
}
