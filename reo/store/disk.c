/* Members coming and going. */
#include "reo/store/store.h"

#define DROPS_MAX 10 /* each within DROP_MEMORY of the last */
#define DROP_MEMORY (60 * SECOND)
#define DAMAGE_MAX 256 /* bad pages before the whole member is checked */

uint64_t disks_with(const struct store *store, uint32_t flags)
{
    uint64_t disks = 0;
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++)
        disks |= store->label.members[i].flags & flags ? BIT(i) : 0;
    return disks;
}

uint64_t trusted_disks(const struct store *store)
{
    return store->live & ~disks_with(store, MEMBER_IS_SUSPECT);
}

uint64_t member_disks(const struct store *store)
{
    return disks_with(store, MEMBER_LISTED) & ~disks_with(store, MEMBER_IS_SPARE);
}

uint64_t data_disks(const struct store *store)
{
    return disks_with(store, MEMBER_LISTED) &
           ~disks_with(store, MEMBER_IS_SPARE | MEMBER_IS_LEAVING | MEMBER_UNWANTED);
}

uint64_t disks_intact(const struct store *store, uint64_t since)
{
    uint64_t disks = store->live;
    if (since == store->changes)
        return disks;
    BITS_EACH (i, store->live)
        disks &= store->disks[i].changed_at > since ? ~BIT(i) : UINT64_MAX;
    return disks;
}

bool disks_in_memory(const struct store *store)
{
    BITS_EACH (i, store->live) {
        if (!store->disks[i].member->in_memory)
            return false;
    }
    return true;
}

uint64_t disk_domain(const struct store *store, unsigned index)
{
    const struct label_member *members = store->label.members;
    uint64_t disks = BIT(index);
    for (unsigned i = 0; members[index].domain[0] && i < POOL_MEMBERS_MAX; i++)
        disks |= members[i].flags && strcmp(members[i].domain, members[index].domain) == 0 ? BIT(i) : 0;
    return disks;
}

unsigned domain_count(const struct store *store, uint64_t disks)
{
    unsigned count = 0;
    for (; disks; count++)
        disks &= ~disk_domain(store, (unsigned)__builtin_ctzll(disks));
    return count;
}

static void changed(struct store *store, unsigned index)
{
    store->disks[index].changed_at = ++store->changes;
    store->disks[index].state_since = sched_now(store->sched);
    store->slow &= ~BIT(index);
    store->full.disks &= ~BIT(index);
    store->label_dirty = true;
    log_measure(store);
    checkpoint_request(store); /* only that brings the log back to its full number of copies */
    waitq_wake(&store->events);
    waitq_wake(&store->room);
    store->hooks.changed(store->hooks.context);
}

static void enter(struct store *store, unsigned index, uint32_t slabs, uint32_t flags)
{
    struct label_member *member = &store->label.members[index];
    struct disk *disk = &store->disks[index];
    *member = (struct label_member){.flags = MEMBER_LISTED | flags, .slabs = slabs, .replaces = NO_DISK};
    store->host.random(store->host.context, member->id, UUID_BYTES);
    disk->labelled = false;
    disk->drops = disk->recent_damage = 0;
    disk->aside.rest = 0;
    disk->read_bytes = disk->written_bytes = disk->read_ios = disk->write_ios = 0;
    disk->log_head = disk->log_tail =
        divide_up(disk->log_head, store->label.log_bytes) * store->label.log_bytes;
    store->log.newcomers |= BIT(index);
}

int disk_enlist(struct store *store, uint64_t size_bytes, uint32_t flags)
{
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
        if (store->label.members[i].flags || store->disks[i].member || store->disks[i].aside.member)
            continue;
        enter(store, i, slabs_in(&store->label, size_bytes), flags);
        slabs_init(store, i);
        return (int)i;
    }
    return -1;
}

void disk_reenlist(struct store *store, unsigned index, uint64_t size_bytes)
{
    struct label_member *member = &store->label.members[index];
    uint8_t replaces = member->replaces;
    REQUIRE(!store->disks[index].member);
    disk_end_replacement(store, index);
    slabs_resize(store, index, slabs_in(&store->label, size_bytes));
    enter(store, index, member->slabs, 0);
    member->replaces = replaces;
    extents_mark_stale(store, index, 0);
}

void disk_end_replacement(struct store *store, unsigned index)
{
    store->label.members[index].flags &= ~(uint32_t)(MEMBER_IS_LEAVING | MEMBER_INTERRUPTED);
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
        if (store->label.members[i].replaces == index)
            store->label.members[i].replaces = NO_DISK;
    }
}

int disk_delist(struct store *store, unsigned index)
{
    struct label_member *member = &store->label.members[index];
    REQUIRE(store->disks[index].free_slabs == member->slabs);
    /* As a spare it takes no more batches, and after a checkpoint none of those that it has counts. */
    member->flags |= MEMBER_IS_SPARE | MEMBER_IS_LEAVING;
    store->log.newcomers |=
        member->flags & MEMBER_WHOLE_LOG ? BIT(index) : 0; /* it misses none that it was given */
    store->log.current = 0;
    int status = 0;
    while (!status && member->flags & MEMBER_HOLDS_LOG)
        status = checkpoint_wait(store);
    if (status)
        return status;
    lock_take(&store->locks, LOCK_LABEL, LOCK_EXCLUSIVE);
    struct member *leaver = store->live & BIT(index) ? store->disks[index].member : NULL;
    store->disks[index].outstanding++; /* keeps it open */
    store->live &= ~BIT(index);
    member->flags = member->slabs = store->disks[index].free_slabs = 0;
    disk_end_replacement(store, index);
    changed(store, index);
    lock_release(&store->locks, LOCK_LABEL);
    /* Only now, or a crash could leave it listed and impossible to recognise. */
    status = label_settle(store);
    if (leaver && !status && !label_blank(store->sched, leaver))
        member_transfer(store->sched, leaver, MEMBER_SYNC, 0, NULL, 0);
    store->disks[index].outstanding--;
    disk_release_if_idle(store, index);
    return status;
}

void disk_attach(struct store *store, unsigned index, struct member *member)
{
    struct disk *disk = &store->disks[index];
    struct label_member *entry = &store->label.members[index];
    REQUIRE(!disk->member);
    disk->member = member;
    disk->read_latency = disk->latest_latency = disk->answer_time = disk->strikes = 0;
    disk->stalls.total = disk->stalls.longest = disk->stalls.peak = 0;
    disk->last_read = sched_now(store->sched);
    if (disk->aside.member == member)
        disk->aside.member = NULL;
    disk->writes_done++; /* what an earlier owner wrote may not be synced */
    memset(disk->latencies, 0, sizeof disk->latencies);
    store->live |= BIT(index);
    entry->flags |= MEMBER_IN_SERVICE | (entry->flags & MEMBER_IS_SPARE ? 0 : MEMBER_HOLDS_LOG);
    text_copy(entry->location, sizeof entry->location, member->location);
    text_copy(entry->serial, sizeof entry->serial, member->serial);
    if (!(entry->flags & MEMBER_DOMAIN_SET) && strcmp(entry->domain, member->domain) != 0) {
        text_copy(entry->domain, sizeof entry->domain, member->domain);
        if (entry->generation) /* the log's spread was counted in the old domains */
            store->label.log_domains = store->log.least_domains = 1;
    }
    changed(store, index);
}

void disk_drop(struct store *store, unsigned index, const char *reason)
{
    struct disk *disk = &store->disks[index];
    struct label_member *entry = &store->label.members[index];
    if (store->stopped)
        return;
    store->live &= ~BIT(index);
    entry->flags &= ~(uint32_t)(MEMBER_IN_SERVICE | MEMBER_WHOLE_LOG);
    store->log.newcomers &= ~BIT(index);
    entry->left = store_unix_seconds(store);
    extents_mark_stale(store, index, store->label.checkpoint + 1);
    if (reason) {
        uint64_t now = sched_now(store->sched);
        disk->drops = now - disk->last_drop < DROP_MEMORY ? disk->drops + 1 : 1;
        disk->last_drop = now;
        entry->flags |= disk->drops >= DROPS_MAX ? MEMBER_HAS_FAILED : 0;
    }
    changed(store, index);
    store_event(store, EVENT_MEMBER_OUT, "%s is out of service: %s", entry->location,
                reason ? reason : "it was pulled or is missing");
}

void disk_release_if_idle(struct store *store, unsigned index)
{
    struct disk *disk = &store->disks[index];
    if (!disk->member || disk->outstanding || store->live & BIT(index))
        return;
    struct member *member = disk->member;
    disk->member = NULL;
    if (member != disk->aside.member)
        member->ops->close(member);
}

void disk_suspect(struct store *store, unsigned index)
{
    struct label_member *entry = &store->label.members[index];
    store_reached(store, "member suspect");
    entry->flags = (entry->flags | MEMBER_IS_SUSPECT) & ~(uint32_t)(MEMBER_WHOLE_LOG | MEMBER_BLAMELESS);
    extents_mark_stale(store, index, 0);
    store->disks[index].labelled = false;
    store->disks[index].recent_damage = DAMAGE_MAX;
    store->label_dirty = true;
    checkpoint_request(store);
    store->hooks.changed(store->hooks.context);
}

void disk_damaged(struct store *store, unsigned index, int status)
{
    struct label_member *entry = &store->label.members[index];
    store_reached(store, status == EIO ? "read error" : "checksum error");
    if (entry->read_errors + entry->checksum_errors == 0)
        store_event(store, EVENT_MEMBER_ERRORS, "%s returned %s", entry->location,
                    status == EIO ? "a read error" : "wrong data");
    *(status == EIO ? &entry->read_errors : &entry->checksum_errors) += 1;
    if (++store->disks[index].recent_damage == DAMAGE_MAX)
        disk_suspect(store, index);
}
