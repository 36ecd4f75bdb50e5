/*
 * The store: members, the log, and one ordered map of metadata.
 *
 * The map is a copy-on-write tree, which changes only at a checkpoint, under a delta in memory. A transaction
 * is a run of store_put, store_delete, log_page and log_discard with no wait in between, ended by
 * store_commit. It is visible at once, and lands in one batch of the log. Batches take effect in order, so a
 * durable one implies all before it.
 */
#pragma once

#include "reo/base/lock.h"
#include "reo/base/page.h"
#include "reo/store/aside.h"
#include "reo/store/batch.h"
#include "reo/store/delta.h"
#include "reo/store/full.h"

#define LATENCY_BUCKETS 40
/* How long a user's request waits for members or for room before it fails. */
#define REQUEST_DEADLINE (25 * SECOND)
#define MONITOR_TICK (500 * MILLISECOND)

struct disk {
    struct member *member; /* kept after it drops out, until its last I/O has ended */
    uint64_t changed_at;   /* store->changes when it last came or went */
    size_t outstanding;
    unsigned label_slot;       /* the one to write next */
    bool labelled;             /* false while both slots may hold something else */
    uint64_t found_generation; /* of its label when the pool was opened, which may not be durable yet */
    unsigned drops;
    uint64_t state_since, last_drop;
    uint64_t log_head, log_tail;         /* bytes, rising for ever */
    uint64_t log_skipped;                /* where the unused end of the ring begins, as of the last wrap */
    uint64_t writes_done, writes_synced; /* counts */
    bool syncing;
    struct waitq synced;
    uint64_t *slab_map;
    uint32_t free_slabs, meta_slabs;
    unsigned recent_damage;
    uint64_t read_bytes, written_bytes, read_ios, write_ios;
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

struct batch {
    struct list link;
    uint64_t sequence;
    ARRAY(struct page *) pages; /* once sealed, the header's come first */
    uint64_t holders, placed_at;
};

/* Who has the log that a label describes. */
struct log_cover {
    unsigned copies; /* wanted of each batch */
    uint64_t holders;
    uint64_t whole, newcomers; /* those that can be relied on to have all that they were given */
};

struct log {
    struct batch *open;
    ARRAY(uint8_t) operations;           /* the open batch's header, so far */
    struct list queued, unsynced, spare; /* of sealed batches, oldest first */
    uint64_t next, written, durable; /* sequence numbers: the open batch, and the first that is not yet so */
    uint64_t wanted_durable;
    uint64_t queued_bytes, unsynced_bytes;
    uint64_t current, current_bytes; /* the disks that take batches now, and how much they have taken */
    uint64_t current_at;
    uint64_t mending;   /* disks that take no batch, while a bad sector of their area is overwritten */
    uint64_t fill;      /* bytes in the fullest log area */
    uint64_t withheld;  /* of what users may fill, until the running checkpoint has come further */
    uint64_t newcomers; /* members that joined since the log's start, and have missed nothing */
    uint8_t least_wanted, least_copies, least_domains; /* since the running checkpoint chose its start */
    bool publishing;                                   /* a checkpoint's label is on its way */
    struct log_cover published;                        /* by the label before that one */
    struct waitq to_write, to_sync, progress;
};

struct tree_cache {
    struct hash pages;
    struct list by_age;
    size_t limit;
};

struct tree_walk {
    struct key next;
    uint64_t since;    /* only pages of this checkpoint and later ones */
    bool only_mending; /* and only the leaves of extents with a copy in MENDING_WALK */
    uint64_t pages, lost;
    bool done;
};

struct store_hooks {
    void *context;
    /* Replay. The page is the callee's to share. */
    void (*page)(void *context, uint64_t address, struct page *page, uint64_t sequence);
    void (*discard)(void *context, uint64_t address, size_t pages);
    /* Waits until every page that was logged below `sequence` is durable in place. */
    int (*destage)(void *context, uint64_t sequence);
    /* The tree is about to get the changes of the batches below `tree_end`, but not their pages. Must not
     * wait. */
    void (*freezing)(void *context, uint64_t tree_end);
    /* Waits. A forced replay has reached tree_end without some of those batches. */
    int (*gaps_passed)(void *context);
    /* How many more members the pool could lose if these were out; negative if it cannot do without them. */
    int (*margin_without)(void *context, uint64_t disks);
    /* A member came or went or has no room, or the store stopped. Must not wait. */
    void (*changed)(void *context);
};

struct store {
    struct pool_host host;
    struct sched *sched;
    struct store_hooks hooks;
    struct label label;
    struct disk disks[POOL_MEMBERS_MAX];
    uint64_t live, slow; /* a bit for each disk */
    uint64_t redoing;    /* live, but its images are not yet redone */
    uint64_t changes;    /* counts every coming and going */
    uint64_t ticked;     /* when the monitor last looked */
    struct fullness full;
    bool read_only, stopped, recovered;
    bool forced, forked;    /* the opening was allowed to give up writes; and may have */
    bool unlogged;          /* changes go only to the delta; whoever sets it clears it before any wait */
    bool label_dirty;       /* membership has changed since the last label */
    bool label_unconfirmed; /* such a label is on its way */
    struct page_pool pages;
    struct locks locks; /* by enum store_lock */
    struct log log;
    struct delta delta, frozen;
    uint64_t delta_limit;
    struct tree_cache cache;
    struct node_pointer root;
    unsigned root_level;
    size_t extent_cursor;
    struct tree_walk mend_walk;
    uint64_t mended_bytes;  /* since mended copies last became current */
    unsigned coming_copies; /* that label.copies becomes when a migration ends; extents leave room for them */
    uint64_t checkpoints_wanted, checkpoints_begun, checkpoints_done, last_checkpoint;
    uint64_t checkpoint_failures;
    int checkpoint_status; /* of the last attempt */
    uint64_t healed_pages, slab_changes, blob_changes;
    struct waitq room;   /* the log, the delta or the cache may have more of it */
    struct waitq events; /* membership, stopping, or work for a background fiber */
    struct group fibers;
};

enum store_lock {
    LOCK_LABEL,
    LOCK_CHECKPOINT, /* held while tree pages are written or repaired */
    LOCK_ROOT,       /* shared by a lookup that waits for a page */
    LOCK_PAGES,      /* plus a tree page's number: held by whoever reads it for everyone */
};

/* store.c */
void store_init(struct store *store, const struct pool_host *host, const struct store_hooks *hooks);
/* The tree and the deltas take up to a quarter of the whole cache. */
void store_set_cache(struct store *store, uint64_t bytes);
/* Starts the background fibers. */
void store_start(struct store *store);
/* With a reason, tells the host. */
void store_stop(struct store *store, const char *reason);
/* Waits for the background fibers, and closes the members. */
void store_free(struct store *store);
void store_event(struct store *store, enum pool_event event, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
void store_reached(struct store *store, const char *path);
/* Waits on store->events; false once the store has stopped. */
bool store_pause(struct store *store, uint64_t duration);
uint64_t store_random(struct store *store);
uint64_t store_unix_seconds(const struct store *store);
/* Describes an error of the I/O path in `err`, and returns it. */
int store_error(const struct store *store, int status, struct error *err);

static inline uint64_t request_deadline(const struct store *store)
{
    return sched_now(store->sched) + REQUEST_DEADLINE;
}

/* io.c */
struct transfer {
    uint64_t offset;
    uint8_t *bytes;
    uint32_t pages;
    uint8_t disk;
    int status; /* 0, EIO for an unreadable page, or ENODEV */
    size_t tag; /* the caller's */
};

typedef ARRAY(struct transfer) transfer_array;

/* Waits. Sorts the transfers, joins neighbours and runs them all at once. A write waits for room. */
void transfers_run(struct store *store, enum member_op op, struct transfer *transfers, size_t count);
/* The same for writes that may be left half done: EDQUOT where the pool would have to wait for room. */
int transfers_try_write(struct store *store, struct transfer *transfers, size_t count);
int disk_transfer(struct store *store, enum member_op op, unsigned disk, uint64_t offset, void *bytes,
                  size_t pages);
/* Waits until the writes that these disks have done are durable, or the disks are out. Shares syncs between
 * callers. */
void disks_sync(struct store *store, uint64_t disks);
/* Waits. For a member that is not in a pool. */
int member_transfer(struct sched *sched, struct member *member, enum member_op op, uint64_t offset,
                    void *bytes, size_t length);
/* Waits. One small read that only measures the disk. */
void disk_probe(struct store *store, unsigned index);

/* disk.c */
uint64_t disks_with(const struct store *store, uint32_t flags);
/* In service, and not suspect. */
uint64_t trusted_disks(const struct store *store);
/* All but the spares, present or not. */
uint64_t member_disks(const struct store *store);
/* Those of them that may take new segments and extents. */
uint64_t data_disks(const struct store *store);
/* The disks that have been in service without a break since store->changes was `since`. */
uint64_t disks_intact(const struct store *store, uint64_t since);
/*
 * Whether all live members are in memory. Large batches pay by sharing seeks and syncs; where there are none,
 * small ones pay by staying in the processor's cache.
 */
bool disks_in_memory(const struct store *store);
/* The disks in the same failure domain as `index`, itself included. */
uint64_t disk_domain(const struct store *store, unsigned index);
unsigned domain_count(const struct store *store, uint64_t disks);
/* Enters a new member in the label, out of service, and returns its index; -1 if the pool has no room for
 * one. */
int disk_enlist(struct store *store, uint64_t size_bytes, uint32_t flags);
/* Gives an absent member's entry and slabs to another disk, which is out of service and holds nothing yet. */
void disk_reenlist(struct store *store, unsigned index, uint64_t size_bytes);
/* It is no longer leaving, and no member takes its place. */
void disk_end_replacement(struct store *store, unsigned index);
/* It holds no slab any more. Waits; erases its labels if it is there. */
int disk_delist(struct store *store, unsigned index);
void disk_attach(struct store *store, unsigned index, struct member *member);
/* `reason` is NULL when it is no fault of the disk. */
void disk_drop(struct store *store, unsigned index, const char *reason);
void disk_release_if_idle(struct store *store, unsigned index);
void disk_suspect(struct store *store, unsigned index);
/* Counts a page that could not be read (EIO) or was wrong (EBADMSG). */
void disk_damaged(struct store *store, unsigned index, int status);

/* monitor.c */
void monitor_run(void *store);
/* How long the slowest member in service takes for one I/O when it has no other. */
uint64_t disks_answer_time(const struct store *store);
uint64_t disk_p99(const struct disk *disk);

/* slabs.c */
uint32_t slabs_in(const struct label *label, uint64_t size_bytes);
void slabs_init(struct store *store, unsigned disk);
/* The fewest slabs that include all those that are taken. */
uint32_t slabs_spanned(const struct store *store, unsigned disk);
void slabs_resize(struct store *store, unsigned disk, uint32_t slabs);
/* False if there is no such slab, or it is taken. */
bool slab_claim(struct store *store, struct place place);
struct place slab_take(struct store *store, unsigned disk);
void slab_free(struct store *store, struct place place);
/* Of `candidates`, the one in the domain that `taken` uses least; then a live one; then the one with most
 * `room`. Or -1. */
int disk_choose(const struct store *store, uint64_t candidates, uint64_t taken, const uint64_t *room);

/* membership.c */
struct found_label {
    struct label label;
    unsigned index, slot;
};

/* Waits. The newer of the member's labels. Free it with found_label_free. */
int label_read(struct sched *sched, struct member *member, struct found_label **found, struct error *err);
void found_label_free(struct found_label *found);
/* Waits until a label that says what store->label says now is on every live member. */
int label_write(struct store *store);
/* Nothing is logged or acknowledged until both slots of every live member say what store->label says now. */
void label_renew_both_slots(struct store *store);
/* The same as label_write, if membership has changed. Whoever acknowledges anything calls this first. */
int label_settle(struct store *store);
/* Gives EAGAIN where that would wait for a member to come back. */
int label_try_settle(struct store *store);
void label_erase(struct store *store, uint64_t disks);
/* Waits. The same for a member that is not in service, without a sync. */
int label_blank(struct sched *sched, struct member *member);
/* Whether `found` is a member of this pool, from this history. */
int label_belongs(const struct label *label, const struct found_label *found, struct error *err);

/* open.c */
/* Waits. Takes the members. Reads the labels and replays the log; writes nothing. */
int store_load(struct store *store, struct member **members, unsigned count, const uint8_t *pool_id,
               uint64_t known_generation, bool force, struct error *err);
/* Waits. Makes what was replayed as safe as new writes, and opens a new epoch. */
int store_recover(struct store *store);
/* Puts a member with a label of this pool into service. */
void store_admit(struct store *store, struct member *member, const struct found_label *found);

/* log.c */
void log_init(struct store *store);
void log_free(struct store *store);
void log_write_run(void *store);
void log_sync_run(void *store);
void log_append(struct store *store, const struct operation *operation);
/* page->sum is set, and the bytes do not change while the log shares the page. */
void log_page(struct store *store, uint64_t address, struct page *page);
/* A copy of a page as the log must have it, or the other way round. */
struct page *log_page_escaped(struct store *store, const struct page *page, bool escaped);
void log_discard(struct store *store, uint64_t address, size_t pages);
/* Ends a transaction. Returns a ticket: the sequence number that follows its batch. */
uint64_t store_commit(struct store *store);
/* The same for a caller that commits again soon: until then, small transactions gather in one batch. */
void store_commit_quietly(struct store *store);
/* Closes the open batch, and returns the ticket of everything so far. */
uint64_t log_seal(struct store *store);
/* Waits until the ticket's transactions would survive a kill, or with `durable` a power cut. */
int log_wait(struct store *store, uint64_t ticket, bool durable, uint64_t deadline);
/* Commits, and waits for durability without a deadline. */
int store_sync(struct store *store);
/* Whether a transaction may add to the log. Destaging and checkpoints do not ask: the rest is kept for them.
 */
bool store_has_room(struct store *store);
int store_wait_for_room(struct store *store, uint64_t deadline);
/* How much more users could fill, if none were withheld. */
uint64_t log_room(const struct store *store);
bool log_wants_checkpoint(const struct store *store);
struct batch *batch_create(struct store *store);
void batch_retire(struct store *store, struct batch *batch);

/* log_place.c */
uint64_t log_disks(const struct store *store);
/* Waits until the batch is written on as many disks as it should be. */
int log_place(struct store *store, struct batch *batch);
/* Updates log.fill. */
void log_measure(struct store *store);
struct log_cover log_cover(const struct store *store);
/* How many more members the log may lose. */
int log_margin(const struct store *store);
/* Whether the present members are sure to hold every acknowledged batch. */
bool log_complete(const struct store *store, uint64_t present);

/* log_clean.c */
/*
 * Waits. For a disk that is about to join without a label: batches that it got in another history of the pool
 * would pass for ours in a replay.
 */
int log_clear(struct store *store, struct member *member);
/*
 * Waits. Overwrites the bad sectors of this part of every log area, where no batch is needed. Left alone, one
 * would some day look like an end of the log that cannot be read.
 */
void log_scrub(struct store *store, uint64_t position, size_t pages);

/* replay.c */
int log_replay(struct store *store, bool force, struct error *err);

/* tree.c. Lookups may wait. An entry is current when it is returned; one added during the wait may be passed
 * over. */
void store_put(struct store *store, struct key key, const struct encoder *value);
void store_put_number(struct store *store, struct key key, uint64_t number);
void store_delete(struct store *store, struct key key);
int store_get(struct store *store, struct key key, struct value *value);
/* 0 if the key is missing. */
int store_get_number(struct store *store, struct key key, uint64_t *number);
/* The first entry from *key to `last`, whose key it stores; or ENOENT. */
int store_seek(struct store *store, struct key *key, struct key last, struct value *value);

/* Brings the tree's pages for `key` into memory. */
int tree_prefetch(struct store *store, struct key key);

/* blob.c: values of any length. Kinds below BLOB_HOST are the engine's. */
enum blob_kind {
    BLOB_SETTINGS = 1,
    BLOB_LAYOUT = 2,
    BLOB_POOL = 3,
    BLOB_JOBS = 4,
    BLOB_HOST = 256,
};

/* Part of a transaction. A length of 0 deletes it. */
void blob_put(struct store *store, unsigned kind, uint64_t id, const void *bytes, size_t length);
/* Waits. The first blob at or after *id. The caller frees *bytes. */
int blob_next(struct store *store, unsigned kind, uint64_t *id, uint8_t **bytes, size_t *length);

/* extent.c */
int extents_load(struct store *store, struct error *err);
void extents_free(struct store *store);
uint32_t extent_pages(const struct store *store);
/* For one page of one copy. */
struct transfer extent_transfer(const struct store *store, struct place copy, uint32_t page, uint8_t *bytes);
uint64_t extent_disks(const struct extent *extent, bool current_only);
/* The disks that can take another copy, with `room` for disk_choose. */
uint64_t extent_candidates(const struct store *store, uint64_t room[POOL_MEMBERS_MAX]);
void extent_add_copy(struct store *store, struct extent *extent, unsigned disk, uint64_t stale_since);
bool extent_holds_node(const struct store *store, const struct extent *extent, uint32_t page);
int tree_page_allocate(struct store *store, uint64_t *page);
void tree_page_mark(struct store *store, uint64_t page, bool used);
/* Adds a transfer for each copy. */
void tree_page_transfers(struct store *store, uint64_t page, uint8_t *bytes, transfer_array *transfers);
void extents_write_bitmaps(struct store *store);
/* Whether every changed extent has a copy on one of `disks`. */
bool extents_reached(const struct store *store, uint64_t disks);
void extents_commit(struct store *store);
void extents_mark_stale(struct store *store, unsigned disk, uint64_t since);
/* How many more members, or domains, the metadata may lose, if those in `gone` were out too. */
int extents_margin(const struct store *store, uint64_t gone, bool domains);
bool extents_fit_label(size_t count, unsigned copies);
/* Whether checkpoints are sure to find room. */
bool extents_have_room(const struct store *store);
/* How much the tree may grow, in this many copies, before a label could not list its extents. */
uint64_t extents_bytes_left(const struct store *store, unsigned copies);

/* tree_cache.c */
/* The node, if it is in memory; valid until the next wait. */
const uint8_t *node_cached(struct store *store, struct node_pointer pointer);
/* Waits. Heals the bad copies that it meets; with `all`, it meets every copy. The caller drops *page. */
int node_read(struct store *store, struct node_pointer pointer, unsigned level, bool all, struct page **page);
/* The same, from memory if it is there or on its way. */
int node_fetch(struct store *store, struct node_pointer pointer, unsigned level, struct page **page);
void node_remember(struct store *store, uint64_t number, struct page *page);
void node_forget(struct store *store, uint64_t number);
void tree_cache_free(struct store *store);

/* merge.c */
struct merge_part {
    struct key from;
    uint64_t pages; /* it takes no more changes once it has written this many */
};

struct merge_result {
    const struct change *rest; /* the first that it did not take, or NULL */
    struct node_pointer root;
    unsigned level;
    ARRAY(uint64_t) written, replaced;
};

/* Waits. Writes the tree that results from that part of store->frozen. */
int tree_merge(struct store *store, struct merge_part part, struct merge_result *result);

/* checkpoint.c */
void checkpoint_run(void *store);
void checkpoint_request(struct store *store);
/* Waits for a checkpoint that begins after this call. */
int checkpoint_wait(struct store *store);
