/* The members' state, and the questions that others ask of it. */
#include "reo/store/members/state.h"

struct members *members_create(struct store *store, const struct members_hooks *hooks)
{
    struct members *members = must_alloc(sizeof *members);
    members->store = store;
    members->hooks = *hooks;
    lock_init(&members->label_lock, store->sched, RANK_LABELS);
    waitq_init(&members->discarded, store->sched);
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
        waitq_init(&members->disks[i].synced, store->sched);
        members->disks[i].state_since = store_now(store);
    }
    return members;
}

void members_destroy(struct members *members)
{
    members->live = 0;
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
        struct disk *disk = &members->disks[i];
        disk_release_if_idle(members, i);
        REQUIRE(!disk->member);
        if (disk->aside.member)
            member_close(disk->aside.member);
        slabs_forget(disk);
    }
    members_forget_key(members);
    free(members);
}

uint64_t disks_live(const struct members *members)
{
    return members->live;
}

uint64_t disks_slow(const struct members *members)
{
    return members->slow;
}

uint64_t disks_redoing(const struct members *members)
{
    return members->redoing;
}

uint64_t disks_with(const struct members *members, uint32_t flags)
{
    uint64_t disks = 0;
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
        if (members->section.entries[i].flags & flags)
            disks |= BIT(i);
    }
    return disks;
}

uint64_t trusted_disks(const struct members *members)
{
    return members->live & ~disks_with(members, MEMBER_IS_SUSPECT);
}

uint64_t member_disks(const struct members *members)
{
    return disks_with(members, MEMBER_LISTED) & ~disks_with(members, MEMBER_IS_SPARE);
}

uint64_t log_disks(const struct members *members)
{
    return members->live & ~disks_with(members, MEMBER_IS_SPARE);
}

uint64_t data_disks(const struct members *members)
{
    return disks_with(members, MEMBER_LISTED) &
           ~disks_with(members, MEMBER_IS_SPARE | MEMBER_IS_LEAVING | MEMBER_UNWANTED);
}

uint64_t tier_disks(const struct members *members, bool fast)
{
    uint64_t disks = disks_with(members, MEMBER_IS_FAST);
    return fast ? disks : disks_with(members, MEMBER_LISTED) & ~disks;
}

uint64_t members_changes(const struct members *members)
{
    return members->changes;
}

uint64_t disks_intact(const struct members *members, uint64_t since)
{
    uint64_t disks = members->live;
    if (since == members->changes)
        return disks;
    BITS_EACH (i, members->live) {
        if (members->disks[i].changed_at > since)
            disks &= ~BIT(i);
    }
    return disks;
}

uint64_t disk_domain(const struct members *members, unsigned disk)
{
    const struct member_entry *entries = members->section.entries;
    const char *domain = entries[disk].domain;
    uint64_t disks = BIT(disk);
    for (unsigned i = 0; domain[0] && i < POOL_MEMBERS_MAX; i++) {
        if (entries[i].flags && strcmp(entries[i].domain, domain) == 0)
            disks |= BIT(i);
    }
    return disks;
}

unsigned domain_count(const struct members *members, uint64_t disks)
{
    unsigned count = 0;
    for (; disks; count++)
        disks &= ~disk_domain(members, (unsigned)__builtin_ctzll(disks));
    return count;
}

const struct member_entry *disk_entry(const struct members *members, unsigned disk)
{
    REQUIRE(disk < POOL_MEMBERS_MAX);
    return &members->section.entries[disk];
}

const char *disk_location(const struct members *members, unsigned disk)
{
    return disk_entry(members, disk)->location;
}

bool disk_is_live(const struct members *members, unsigned disk)
{
    return disk < POOL_MEMBERS_MAX && members->live & BIT(disk);
}

bool disk_has(const struct members *members, unsigned disk, uint32_t flags)
{
    return disk_entry(members, disk)->flags & flags;
}

struct member *disk_member(const struct members *members, unsigned disk)
{
    return members->disks[disk].member;
}

int replacement_of(const struct members *members, unsigned disk)
{
    BITS_EACH (i, data_disks(members)) {
        if (members->section.entries[i].replaces == disk)
            return (int)i;
    }
    return -1;
}
