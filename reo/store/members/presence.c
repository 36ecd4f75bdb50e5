/*
 * Members going into and out of service, and under suspicion.
 *
 * Nothing here waits. So whoever finds members_changes the same after a wait knows that nobody came or went.
 */
#include "reo/store/members/state.h"

#define DROPS_MAX 10 /* each within DROP_MEMORY of the last */
#define DROP_MEMORY (60 * SECOND)
#define DAMAGE_MAX 256 /* bad pages before the whole member is checked */

void disk_came_or_went(struct members *members, unsigned index, enum disk_change change)
{
    struct store *store = members->store;
    members->disks[index].changed_at = ++members->changes;
    members->disks[index].state_since = store_now(store);
    members->slow &= ~BIT(index);
    members->full.disks &= ~BIT(index);
    members->labels_outdated = true;
    members->hooks.changed(store, index, change);
    waitq_wake(&store->events);
    waitq_wake(&store->room);
    store_changed(store);
}

static void forget_speed(struct disk *disk, uint64_t now)
{
    disk->read_latency = disk->latest_latency = disk->answer_time = disk->strikes = 0;
    disk->stalls.total = disk->stalls.longest = disk->stalls.peak = 0;
    disk->last_read = now;
    memset(disk->latencies, 0, sizeof disk->latencies);
}

void disk_attach(struct members *members, unsigned disk, struct member *member)
{
    struct disk *state = &members->disks[disk];
    struct member_entry *entry = &members->section.entries[disk];
    REQUIRE(!state->member && entry->flags & MEMBER_LISTED);
    state->member = member;
    forget_speed(state, store_now(members->store));
    if (state->aside.member == member)
        state->aside.member = NULL;
    state->writes_done++; /* what an earlier owner wrote may not be synced */
    members->live |= BIT(disk);
    entry->flags |= MEMBER_IN_SERVICE;
    text_copy(entry->location, sizeof entry->location, member->location);
    text_copy(entry->serial, sizeof entry->serial, member->serial);
    if (!(entry->flags & MEMBER_DOMAIN_SET) && strcmp(entry->domain, member->domain) != 0) {
        text_copy(entry->domain, sizeof entry->domain, member->domain);
        if (entry->generation)
            members->hooks.changed(members->store, disk, DISK_MOVED_DOMAIN);
    }
    disk_came_or_went(members, disk, DISK_ATTACHED);
}

static void readmit(struct members *members, unsigned disk)
{
    struct member_entry *entry = &members->section.entries[disk];
    if (entry->flags & (MEMBER_IS_PULLED | MEMBER_HAS_FAILED))
        members->readmitted |= BIT(disk);
    entry_clear_flags(entry, MEMBER_IS_PULLED | MEMBER_HAS_FAILED);
}

uint64_t disks_barred(const struct members *members)
{
    return members->readmitted | members->readmitted_in_label;
}

void disk_admit(struct members *members, struct member *member, const struct found_label *found)
{
    struct member_entry *entry = &members->section.entries[found->index];
    struct disk *disk = &members->disks[found->index];
    bool was_away = !(entry->flags & MEMBER_IN_SERVICE);
    /* One that is listed as in service was there when the history began, and a crash kept its label from it.
     */
    bool left_behind = was_away && found->label.members.history != members->section.history;
    disk->label_slot = !found->slot;
    disk->labelled = !format_encrypted(members->store->format); /* either slot may have an earlier envelope */
    readmit(members, found->index);
    if (was_away)
        entry->flags |= MEMBER_RETURNING;
    disk_attach(members, found->index, member);
    if (found->label.members.generation < entry->generation) {
        entry->checksum_errors++;
        store_event(members->store, EVENT_MEMBER_ERRORS,
                    "%s is an old copy of itself; all of it will be checked", member->location);
        disk_suspect(members, found->index);
    } else if (left_behind) {
        disk_suspect_blameless(members, found->index); /* it may hold writes that this history gave up */
    }
}

void disk_admit_unlabelled(struct members *members, unsigned disk, struct member *member)
{
    struct member_entry *entry = &members->section.entries[disk];
    readmit(members, disk);
    entry->flags |= MEMBER_RETURNING;
    disk_attach(members, disk, member);
    entry->checksum_errors++;
    disk_suspect(members, disk);
}

static void count_drop(struct members *members, unsigned index)
{
    struct disk *disk = &members->disks[index];
    uint64_t now = store_now(members->store);
    disk->drops = now - disk->last_drop < DROP_MEMORY ? disk->drops + 1 : 1;
    disk->last_drop = now;
    if (disk->drops >= DROPS_MAX)
        members->section.entries[index].flags |= MEMBER_HAS_FAILED;
}

void disk_drop(struct members *members, unsigned disk, const char *reason)
{
    struct store *store = members->store;
    struct member_entry *entry = &members->section.entries[disk];
    if (store->stopped)
        return;
    members->live &= ~BIT(disk);
    entry_clear_flags(entry, MEMBER_IN_SERVICE);
    entry->left = store_unix_seconds(store);
    if (reason)
        count_drop(members, disk);
    disk_came_or_went(members, disk, DISK_DROPPED);
    store_event(store, EVENT_MEMBER_OUT, "%s is out of service: %s", entry->location,
                reason ? reason : "it was pulled or is missing");
}

void disk_pull(struct members *members, unsigned disk)
{
    members->section.entries[disk].flags |= MEMBER_IS_PULLED;
    members->labels_outdated = true;
    if (disk_is_live(members, disk))
        disk_drop(members, disk, NULL);
}

void disk_release_if_idle(struct members *members, unsigned disk)
{
    struct disk *state = &members->disks[disk];
    if (!state->member || state->outstanding || state->borrowers || disk_is_live(members, disk))
        return;
    struct member *member = state->member;
    state->member = NULL;
    if (member != state->aside.member)
        member_close(member);
}

void disks_begin_redo(struct members *members, uint64_t disks)
{
    members->redoing |= disks;
}

void disk_end_redo(struct members *members, unsigned disk)
{
    struct member_entry *entry = &members->section.entries[disk];
    /* A read-only pool has only laid the images over what it reads. */
    if (entry->flags & MEMBER_RETURNING && !members->store->read_only) {
        entry_clear_flags(entry, MEMBER_RETURNING);
        members->labels_outdated = true;
    }
    members->redoing &= ~BIT(disk);
    store_changed(members->store);
}

void disk_suspect(struct members *members, unsigned disk)
{
    struct member_entry *entry = &members->section.entries[disk];
    store_reached(members->store, "member suspect");
    entry->flags |= MEMBER_IS_SUSPECT;
    entry_clear_flags(entry, MEMBER_BLAMELESS);
    members->disks[disk].labelled = false;
    members->disks[disk].recent_damage = DAMAGE_MAX;
    members->labels_outdated = true;
    members->hooks.changed(members->store, disk, DISK_SUSPECTED);
    store_changed(members->store);
}

void disk_suspect_blameless(struct members *members, unsigned disk)
{
    disk_suspect(members, disk);
    members->section.entries[disk].flags |= MEMBER_BLAMELESS;
}

void disk_damaged(struct members *members, unsigned disk, int status)
{
    struct member_entry *entry = &members->section.entries[disk];
    bool unreadable = status == EIO;
    REQUIRE(unreadable || status == EBADMSG);
    store_reached(members->store, unreadable ? "read error" : "checksum error");
    if (entry->read_errors + entry->checksum_errors == 0)
        store_event(members->store, EVENT_MEMBER_ERRORS, "%s returned %s", entry->location,
                    unreadable ? "a read error" : "wrong data");
    if (unreadable)
        entry->read_errors++;
    else
        entry->checksum_errors++;
    if (++members->disks[disk].recent_damage == DAMAGE_MAX)
        disk_suspect(members, disk);
}

void disks_lift_suspicion(struct members *members, uint64_t disks)
{
    BITS_EACH (i, disks)
        entry_clear_flags(&members->section.entries[i], MEMBER_IS_SUSPECT);
}

void disks_rebuilt(struct members *members, uint64_t checked)
{
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++)
        members->disks[i].recent_damage = 0;
    BITS_EACH (i, checked)
        entry_clear_flags(&members->section.entries[i], MEMBER_BLAMELESS);
}

void disk_clear_errors(struct members *members, unsigned disk)
{
    struct member_entry *entry = &members->section.entries[disk];
    entry_clear_flags(entry, MEMBER_HAS_FAILED);
    entry->read_errors = entry->write_errors = entry->checksum_errors = 0;
    members->disks[disk].drops = 0;
    members->labels_outdated = true;
}
