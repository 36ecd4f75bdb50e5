/* What the files of members/ share. Nothing outside the folder includes it. */
#pragma once

#include "reo/base/cipher.h"
#include "reo/base/lock.h"
#include "reo/store/members/io.h"
#include "reo/store/members/labels.h"

#define LATENCY_BUCKETS 40

/* A silence is a time in which a disk has I/O to do and finishes none, but for reads that overtake writes. */
struct stalls {
    uint64_t silent_since;
    size_t writes;           /* and syncs, outstanding */
    uint64_t writes_since;   /* when none was, or one last ended */
    uint64_t total, longest; /* of its recent long silences */
    uint64_t peak;           /* of its latency, fading */
    uint64_t spared_until;   /* it was needed, and stays in service however slow it is */
};

/* A member that is out of service and still open. */
struct aside {
    struct member *member; /* NULL unless it is set aside */
    bool for_room;         /* it has none; otherwise it stalled */
    bool needed;           /* it is to come back at once */
    bool attended;         /* by a fiber that will bring it back or close it */
    uint64_t since, rest;  /* it stays out at least `rest`, which grows each time */
};

struct fullness {
    uint64_t disks;
    bool watched;            /* a fiber is looking for room on them */
    uint64_t refusing_since; /* 0 unless the pool cannot do without them, and so refuses writes */
    unsigned held;           /* writes that wait for room */
    uint64_t rounds;         /* of looking for it; they try again after each */
};

/* See discard.c. */
struct discarding {
    struct member_io io;
    struct members *members;
};

struct disk {
    struct member *member; /* kept after it drops out, until its last I/O has ended */
    uint64_t changed_at;   /* members->changes when it last came or went */
    size_t outstanding;
    unsigned borrowers; /* they keep the member open too, but their time says nothing of its speed */
    struct discarding discarding;
    uint64_t discarded_bytes;
    uint64_t discarded_at;     /* when the last discard ended; NEVER while one is in flight */
    unsigned label_slot;       /* the one to write next */
    bool labelled;             /* false while both slots may hold something else */
    uint64_t found_generation; /* of its label when the pool was opened, which may not be durable yet */
    unsigned drops;
    uint64_t state_since, last_drop;
    uint64_t writes_done, writes_synced; /* counts */
    bool syncing;
    struct waitq synced;
    uint64_t *slab_map;
    uint64_t *freed_map, *ripe_map; /* slabs that were freed since slabs_ripen, and before */
    uint32_t free_slabs;
    unsigned recent_damage;
    struct load_counters load;
    uint64_t read_latency, last_read;    /* a moving average, and when it last moved */
    uint32_t latencies[LATENCY_BUCKETS]; /* by powers of two, halved now and then */
    uint64_t latest_latency;
    uint64_t busy_since, answer_time; /* the second, a moving average: from idle to its first read or write */
    unsigned strikes;                 /* ticks in which it looked slow, less those in which it did not */
    bool probing;
    struct stalls stalls;
    struct aside aside;
    uint64_t lacked_room_at;
    uint64_t trial_offset; /* of a write in flight that only looks for room; or 0 */
};

typedef ARRAY(struct page_cipher *) cipher_array;

/* Of an encrypted pool. */
struct keys {
    struct pool_key key;
    cipher_array idle[2]; /* to decrypt, and to encrypt */
};

struct members {
    struct store *store;
    struct members_hooks hooks;
    struct members_section section; /* as the next label will have it */
    struct disk disks[POOL_MEMBERS_MAX];
    uint64_t live, slow, redoing;
    uint64_t readmitted;          /* barred until the next label */
    uint64_t readmitted_in_label; /* barred until the one that is on its way */
    uint64_t changes;
    unsigned delistings; /* whose labels are not erased yet */
    uint64_t ticked;     /* when the monitor last looked */
    struct fullness full;
    uint64_t discarding; /* disks */
    struct waitq discarded;
    struct keys keys;
    struct lock label_lock;
    bool labels_outdated;
    bool labels_unconfirmed; /* labels that change the membership are on their way */
};

static inline void entry_clear_flags(struct member_entry *entry, uint32_t flags)
{
    entry->flags &= ~flags;
}

/* presence.c. The disk has come or gone. */
void disk_came_or_went(struct members *members, unsigned index, enum disk_change change);

/* io.c. Both wait. */
/* One small read that only measures the disk. */
void disk_probe(struct members *members, unsigned index);
/* As transfers_run or, with `may_fail`, transfers_try_write; but they are sorted already, and the disks have
 * these very bytes. */
int transfers_run_plain(struct members *members, enum member_op op, struct transfer *transfers, size_t count,
                        bool may_fail);

/* encrypted.c. The first two are that with the cipher in between. */
void encrypted_read(struct members *members, struct transfer *transfers, size_t count);
int encrypted_write(struct members *members, struct transfer *transfers, size_t count, bool may_fail);
void members_forget_key(struct members *members);

/* discard.c */
bool discard_overlaps(const struct members *members, unsigned index, uint64_t offset, uint64_t length);
/* Waits until none of these writes could be overtaken by a discard. */
void discards_outwait(struct members *members, const struct transfer *transfers, size_t count);

/* slabs.c */
void slabs_init(struct members *members, unsigned index);
void slabs_forget(struct disk *disk);
void slabs_resize(struct members *members, unsigned index, uint32_t slabs);
bool slab_is_taken(const struct disk *disk, uint32_t slab);

/* aside.c. The first two are called before the disk's count of outstanding I/O changes. */
void stalls_io_begins(struct members *members, unsigned index, enum member_op op, uint64_t now);
void stalls_io_ends(struct members *members, unsigned index, enum member_op op, uint64_t started,
                    uint64_t now);
/* At each tick. Returns the disks that are stalling. */
uint64_t stalls_judge(struct members *members);
uint64_t disk_silence(const struct members *members, unsigned index, uint64_t now);
void disk_set_aside(struct members *members, unsigned index, bool for_room);
/* Waits. Whether a member that is set aside answers in good time. Returns the I/O's error. */
int aside_try_speed(struct members *members, struct member *member, bool *fast_enough);

/* full.c */
/* Waits after a write found no room: 0 to try it again, ENODEV, or with `may_fail` EDQUOT. */
int full_wait(struct members *members, unsigned index, uint64_t since, bool may_fail);
/* Whether that write must wait, because of one that only looks for room. */
bool full_trial_overlaps(const struct members *members, unsigned index, const struct member_io *io);
/* Waits. Writes to a free slab: 0, ENOSPC, or another error of the member. */
int full_try_room(struct members *members, unsigned index, struct member *member);
