/*
 * A pool's members: who they are, who is in service, and their slabs. io.h and labels.h belong to this part
 * too.
 *
 * A disk is a member's index, and a set of disks is a mask with a bit for each. This part promises:
 *   - A disk whose write or sync fails is out of service before the caller hears of it. So what was written
 * and synced is durable on every disk that is still intact since the write began; see disks_intact.
 *   - No member is closed while it has I/O outstanding, and its index is not given to another until then.
 *   - Every change here that the pool's safety rests on outdates the labels, so that nothing is acknowledged
 *     before they record it; see labels.h.
 */
#pragma once

#include "reo/base/load.h"
#include "reo/store/common.h"
#include "reo/store/format/label.h"

#define MONITOR_TICK (500 * MILLISECOND)

/* What has just happened to a disk. */
enum disk_change {
    DISK_ENLISTED,     /* its entry is new, and it holds nothing */
    DISK_REENLISTED,   /* and it has the slabs of the absent member whose index it took */
    DISK_ATTACHED,     /* it is in service */
    DISK_DROPPED,      /* it is out of service */
    DISK_SUSPECTED,    /* any page on it may be wrong */
    DISK_PROMOTED,     /* it was a spare, and is a member */
    DISK_RETIRED,      /* it takes no more batches, and is about to be delisted */
    DISK_DELISTED,     /* its entry is gone */
    DISK_MOVED_DOMAIN, /* it is in another failure domain than when it was written */
    DISK_CHANGED_SPEED,
};

/* How the parts above learn of changes, and add their sections to a label. None may wait. */
struct members_hooks {
    void (*changed)(struct store *store, unsigned disk, enum disk_change change);
    void (*began_refusing)(struct store *store); /* see members_refusing_writes */
    void (*describe)(const struct store *store, struct label *label);
};

struct members *members_create(struct store *store, const struct members_hooks *hooks);
/* For an encrypted pool, before any I/O behind the labels. */
void members_set_key(struct members *members, const struct pool_key *key);
/* Starts the fiber that watches them. */
void members_start(struct members *members);
/* The store has stopped, and its fibers have ended. Closes every member. */
void members_destroy(struct members *members);

/* Sets of disks. */
uint64_t disks_live(const struct members *members);
uint64_t disks_slow(const struct members *members);
/* Live, but their images are not yet redone. */
uint64_t disks_redoing(const struct members *members);
/* Taken back, but a label may still call them pulled or failed, and a restart would then leave them out. */
uint64_t disks_barred(const struct members *members);
/* Those with any of these enum member_flag. */
uint64_t disks_with(const struct members *members, uint32_t flags);
/* In service, and not suspect. */
uint64_t trusted_disks(const struct members *members);
/* All but the spares, present or not. */
uint64_t member_disks(const struct members *members);
/* Those of them that are in service, and so take batches of the log. */
uint64_t log_disks(const struct members *members);
/* Those of them that may take new segments and extents. */
uint64_t data_disks(const struct members *members);
/* Those of one tier, spares included. */
uint64_t tier_disks(const struct members *members, bool fast);
/* Counts every coming and going. */
uint64_t members_changes(const struct members *members);
/* The disks that have been in service without a break since members_changes was `since`. */
uint64_t disks_intact(const struct members *members, uint64_t since);
/* The disks in the same failure domain as `disk`, itself included. */
uint64_t disk_domain(const struct members *members, unsigned disk);
unsigned domain_count(const struct members *members, uint64_t disks);
/* How long the slowest member in service takes for one I/O when it has no other. */
uint64_t disks_answer_time(const struct members *members);

/* One disk. */
const struct member_entry *disk_entry(const struct members *members, unsigned disk);
const char *disk_location(const struct members *members, unsigned disk);
bool disk_is_live(const struct members *members, unsigned disk);
/* Whether it has any of these enum member_flag. */
bool disk_has(const struct members *members, unsigned disk, uint32_t flags);
/* Its member while that is in service, and afterwards until its last I/O has ended; otherwise NULL. */
struct member *disk_member(const struct members *members, unsigned disk);
/* The member that takes this one's place, or -1. */
int replacement_of(const struct members *members, unsigned disk);

struct disk_report {
    uint64_t changed_at;  /* members_changes when it last came or went */
    uint64_t state_since; /* when it last came, went, or changed speed */
    bool no_room;
    uint64_t discarded_bytes;
    struct load_counters load;
    uint64_t p99;
};

struct disk_report disk_report(const struct members *members, unsigned disk);

/* Joining and leaving the pool. */
/* Lists a new member, out of service, and returns its index; -1 if the pool has no room for one. */
int disk_enlist(struct members *members, const struct member *member, uint32_t flags);
/* Undoes that, before any wait. */
void disk_unlist(struct members *members, unsigned disk);
/* Gives an absent member's entry and slabs to `member`, which holds nothing yet and goes into service. */
void disk_take_over(struct members *members, unsigned disk, struct member *member);
/* It holds no slab any more, and is to take no more batches. */
void disk_retire(struct members *members, unsigned disk);
/* Waits. No batch that counts is left on the retired disk. Erases its labels if it is there. */
int disk_delist(struct members *members, unsigned disk);
/* Whether any such call has yet to end. */
bool members_delisting(const struct members *members);
/* `disk` is leaving. `with` takes its place and its tier, or with -1 the others' free room does. */
void disk_begin_replacement(struct members *members, unsigned disk, int with);
/* It is no longer leaving, and no member takes its place. */
void disk_end_replacement(struct members *members, unsigned disk);
/* A leaving disk and its replacement change roles. Returns whether that undoes an earlier such change. */
bool disk_change_roles(struct members *members, unsigned disk);
/* Marks the disks that a migration removes, or takes that mark off. */
void disks_set_unwanted(struct members *members, uint64_t disks, bool unwanted);

/* Waits. For a disk in service: learns its size anew, and makes that durable. Errors are member_measure's. */
int disk_measure(struct members *members, unsigned disk, struct error *err);
/* It is in service, and has room for so many slabs. */
void disk_grow(struct members *members, unsigned disk, uint32_t slabs);

/* Going into and out of service. These take the member. */
void disk_attach(struct members *members, unsigned disk, struct member *member);
/* For a member that has lost its labels, so that all of it is suspect. */
void disk_admit_unlabelled(struct members *members, unsigned disk, struct member *member);
/* `reason` is NULL when it is no fault of the disk. */
void disk_drop(struct members *members, unsigned disk, const char *reason);
/* Drops it, and keeps it from coming back unasked. */
void disk_pull(struct members *members, unsigned disk);
/* Closes the member of a disk that is out of service, if its last I/O has ended. */
void disk_release_if_idle(struct members *members, unsigned disk);
/* Between these the disks are only read. */
void disks_begin_redo(struct members *members, uint64_t disks);
void disk_end_redo(struct members *members, unsigned disk);

/* Damage. */
/* Counts a page that could not be read (EIO) or was wrong (EBADMSG). Many make the disk suspect. */
void disk_damaged(struct members *members, unsigned disk, int status);
void disk_suspect(struct members *members, unsigned disk);
/* The same for a disk of which no fault has been seen. */
void disk_suspect_blameless(struct members *members, unsigned disk);
/* Their suspicion is now durably recorded elsewhere. */
void disks_lift_suspicion(struct members *members, uint64_t disks);
/* A rebuild has ended, so damage is counted afresh. The disks in `checked` have been checked in full. */
void disks_rebuilt(struct members *members, uint64_t checked);
/* Forgets its errors and that it has failed. */
void disk_clear_errors(struct members *members, unsigned disk);
void disk_set_domain(struct members *members, unsigned disk, const char *domain);

/* Slabs. Which are taken is not stored: extents and segments claim theirs when the pool opens. */
uint32_t disk_slabs(const struct members *members, unsigned disk);
uint32_t disk_free_slabs(const struct members *members, unsigned disk);
/* The fewest slabs that include all those that are taken. */
uint32_t slabs_spanned(const struct members *members, unsigned disk);
/* False if there is no such slab, or it is taken. */
bool slab_claim(struct members *members, struct place place);
struct place slab_take(struct members *members, unsigned disk);
void slab_free(struct members *members, struct place place);
/* Makes the slabs ripe that were freed since the last call, or all. Those that were ripe no longer are. */
void slabs_ripen(struct members *members, bool all);
/* Since that call. */
bool slabs_were_freed(const struct members *members, uint64_t disks);
bool slab_was_freed(const struct members *members, struct place place);
/* That call made it so, and it has been free ever since. */
bool slab_is_ripe(const struct members *members, struct place place);
/* Of `candidates`, the one in the domain that `taken` uses least; then a live one; then the one with most
 * `room`. Or -1. */
int disk_choose(const struct members *members, uint64_t candidates, uint64_t taken, const uint64_t *room);

/* Discards. A write to the same pages waits until the discard has ended. */
/* The disks in service that take them. */
uint64_t disks_that_discard(const struct members *members);
/* Begins one, on such a disk, unless it has one in flight. Returns whether it did. */
bool discard_begin(struct members *members, unsigned disk, uint64_t offset, size_t length);
/* Waits until none is in flight. */
void discards_wait(struct members *members);

/* Members that are set aside: out of service because they stall or have no room, but still open. */
/* Its member, unless it is not set aside, or has been pulled or removed since. */
struct member *disk_aside(const struct members *members, unsigned disk);
/* Calls back every member that is set aside. Returns whether there is one. */
bool aside_recall(struct members *members);

struct recall_hooks {
    void *context;
    struct group *fibers;
    bool (*closing)(void *context);
    bool (*needs_all)(void *context);                         /* the pool cannot do without them */
    void (*bring_back)(void *context, struct member *member); /* waits, and takes the member */
};

/* Call it every MONITOR_TICK. Starts a fiber for each, which brings it back once it is fit, or closes it. */
void aside_attend(struct members *members, const struct recall_hooks *hooks);
