/*
 * The log: every change, in batches that are mirrored on the members. It knows nothing of what they mean.
 *
 * This part promises:
 *   - Batches take effect in order, each whole or not at all. So a durable one implies all before it.
 *   - A batch is durable only once it is synced on as many members as the format wants copies, or on all that
 *     are in service; and the labels admit to the fewer copies first.
 *   - No room is reused before a label is durable whose start lies beyond it.
 *   - A replay brings every durable batch from the start on, or says that it may not have.
 *
 * A ticket is the sequence number that follows a batch.
 */
#pragma once

#include "reo/store/format/batch.h"
#include "reo/store/members/members.h"

/* Neither may wait. */
struct log_hooks {
    void (*written)(struct store *store); /* one more batch is */
    /* Replay, of a change that the tree lacks. A NULL value is a deletion. */
    void (*change)(struct store *store, struct key key, const void *value, size_t length);
};

struct log *log_create(struct store *store, const struct log_hooks *hooks);
/* One of these two comes next: for a new pool, or with what its label says. */
void log_design(struct log *log);
void log_adopt(struct log *log, const struct log_section *section);
/* Starts the fibers that write and sync. */
void log_start_fibers(struct log *log);
/* Has them, and whoever is in log_wait, look again: the store has stopped. */
void log_wake_all(struct log *log);
void log_wake_waiters(struct log *log);
void log_destroy(struct log *log);
/* As the next label will have it. */
const struct log_section *log_section(const struct log *log);
void log_disk_changed(struct log *log, unsigned disk, enum disk_change change);
/* The format's number of copies has changed. */
void log_copies_changed(struct log *log);

/* Adding to the open batch; only a transaction does. */
void log_append(struct log *log, const struct operation *operation);
/* page->sum is set, and the bytes do not change while the log shares the page. */
void log_append_page(struct log *log, uint64_t address, struct page *page);
/* They have just been written, to members that have been in service since before that began. */
void log_append_strips(struct log *log, const struct band_strips *strips);
/* Closes the open batch if it is large enough. */
void log_seal_if_full(struct log *log);
/* Has all that was added so far written soon, and returns its ticket. */
uint64_t log_push(struct log *log);
/* Closes the open batch, and returns the ticket of everything so far. */
uint64_t log_seal(struct log *log);
/* The sequence number of the open batch. */
uint64_t log_open_batch(const struct log *log);
/* Waits until the ticket's batches would survive a kill, or with `durable` a power cut. */
int log_wait(struct log *log, uint64_t ticket, bool durable, uint64_t deadline);
/* The same for a user's write, which others may be about to join; see gather.c. */
int log_wait_as_writer(struct log *log, uint64_t ticket, bool durable, uint64_t deadline);
/* How long it pays to wait for the next. */
uint64_t log_gather_gap(const struct log *log);

/*
 * Batches below this ticket are settled: durable, and no replay will read strips to judge them. Whatever they
 * have freed or written may be overwritten only then.
 */
uint64_t log_settled(const struct log *log);
int log_wait_settled(struct log *log, uint64_t ticket, uint64_t deadline);
/* Waits until the strips before the ticket are settled, if there are any. */
int log_wait_strips(struct log *log, uint64_t ticket);
bool log_has_unsettled_strips(const struct log *log);

/* Room. Destaging and checkpoints do not ask for it: the rest of each area is kept for them. */
bool log_has_room(const struct log *log);
/* Counting what is withheld, and a little of what is kept for them. */
bool log_has_last_room(const struct log *log);
bool log_wants_checkpoint(const struct log *log);
/* Of the fullest area. */
uint64_t log_fill_bytes(const struct log *log);
/* Whether a closed batch is still to be written. */
bool log_has_backlog(const struct log *log);
/* Keeps most of the users' room back; then gives out all but `left` of `before` parts of what is still kept.
 */
void log_withhold_room(struct log *log);
void log_release_room(struct log *log, uint64_t left, uint64_t before);

/* Safety. */
/* Those that a batch would go to now. */
uint64_t log_next_disks(const struct log *log);
/* How many more members the log may lose. */
int log_margin(const struct log *log);
/* The members of which a recovery would know that they have been in service since the log's start. */
uint64_t log_sure_whole(const struct log *log);
/* Those that had been given no batch when the pool was opened. Nothing is missing with them. */
uint64_t log_bystanders(const struct log *log);
/* Whether the present members are sure to hold every acknowledged batch. */
bool log_complete(const struct log *log, uint64_t present);

/* Where a checkpoint will have the log start. */
struct log_cut {
    uint64_t floor, start;
    uint64_t since;   /* members_changes at the start */
    uint64_t loggers; /* log_disks then */
    uint64_t heads[POOL_MEMBERS_MAX];
};

void log_choose_cut(struct log *log, struct log_cut *cut);
/* The tree has some changes of the batches below `tree_end`, and not yet all. */
void log_note_tree_reach(struct log *log, uint64_t tree_end);
/* Waits. Writes labels that start the log at the cut, and then frees the room before it. */
int log_publish_cut(struct log *log, const struct log_cut *cut, uint64_t tree_end);
bool log_is_publishing(const struct log *log);

/* Opening a pool, in this order. All wait but the last two. */
/* Applies the batches through the hooks; writes nothing. EPERM, unless `force`, if some may be missing. */
int log_replay(struct log *log, bool force, struct error *err);
/* Has `mend` rewrite the replayed strips that members lack. It returns the disks that have them now. */
void log_mend_replayed(struct log *log, uint64_t (*mend)(void *context, uint64_t band, uint64_t disks),
                       void *context);
/* Gives the replayed batches that may never have been durable all their copies again. */
int log_mirror_replayed(struct log *log);
/* From the next label on, no batch of an earlier opening counts beyond those that were replayed. */
void log_begin_opening(struct log *log);
/* That label is durable, in both slots. */
void log_end_opening(struct log *log);

/*
 * Waits. For a disk that is about to join without a label: batches that it got in another history of the pool
 * would pass for ours in a replay. In an upgraded pool a new id makes them void, and nothing is read.
 * `as_disk` is the member whose id it gets, or -1 for a new one.
 */
int log_clear(struct log *log, struct member *member, int as_disk);
/*
 * Waits. Overwrites the bad sectors of this part of every log area, where no batch is needed. Left alone, one
 * would some day look like an end of the log that cannot be read.
 */
void log_scrub(struct log *log, uint64_t position, size_t pages);
