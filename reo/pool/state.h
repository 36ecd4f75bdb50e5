/* A pool from the inside: the write-back cache, free space and health, over the store and the execution
 * engine. */
#pragma once

#include "reo/classes.h"
#include "reo/exec/exec.h"
#include "reo/pool.h"
#include "reo/pool/fair.h"
#include "reo/pool/promise.h"

struct cached_page {
    struct hash_node node; /* its address */
    struct list age;       /* in cache.clean or cache.dirty */
    struct list sibling;   /* in its band, while dirty */
    struct dirty_band *band;
    struct page *page;
    uint64_t sequence; /* of the batch that logged it */
    bool ahead;        /* clean, and here only because it was read ahead */
    bool victim;
    bool due;    /* a checkpoint waits for it */
    bool first;  /* dirty, and its place may still hold a page of whoever had the chunk before */
    bool listed; /* see unplaced_check */
    bool parked; /* dirty, and the tree has it in place of the log */
};

struct dirty_band {
    struct hash_node node; /* its band lock */
    struct list pages;
    bool claimed; /* by a destager */
    unsigned due; /* pages that are marked so */
};

struct cache {
    struct hash pages, bands;
    struct list clean, dirty; /* oldest first */
    struct list spare;
    size_t dirty_count, parked_count, limit, dirty_limit;
    uint64_t destage_below; /* a sequence number */
    uint64_t last_write;
    size_t batch_victims; /* 0 until a batch has been timed since the cache was clean */
    size_t due_bands;     /* those with a page that is due */
    uint64_t failures;    /* of destaging, for a cause that waiting will not cure */
    int failure;
    struct waitq work;
};

/* A page that the tree maps, that was the first in its place, and that a forced replay did not bring. */
struct missing_page {
    struct hash_node node; /* its address */
    uint64_t sum;
    bool settled; /* a later batch has written or discarded it */
};

struct missing_pages {
    struct hash by_address;
    ARRAY(struct missing_page *) all;
};

struct space {
    struct hash groups;
    struct list idle_groups; /* oldest first */
    size_t idle_count;
    uint64_t next_segment;
    struct lock_table loading;                /* groups */
    uint64_t discarding_from, discarding_end; /* the locks of the bands that are being discarded */
    /* For class_room: */
    uint64_t measured_at;
    uint64_t uncounted; /* a segment whose empty bands are not all known; or 0 */
    uint64_t reserved_volumes;
    uint64_t metadata_room; /* bytes; measured only while there are some */
};

struct sparse_band {
    uint64_t address;
    uint32_t chunks, free_pages;
};

/* A search for the sparsest bands, which goes round the pool. */
struct band_survey {
    uint64_t segment; /* where it goes on */
    uint32_t group;
    size_t segments_passed;
    struct sparse_band best[16]; /* the sparsest last */
    size_t count;
};

struct packer {
    struct lock lock;
    struct pack *pack; /* or NULL */
    struct band_survey survey;
};

struct cleaning {
    struct band_survey survey;
    uint64_t futile_use;   /* the used pages when none of its segments could be given up; or 0 */
    uint64_t futile_gaps;  /* what was left when a whole round last gained nothing; or 0 */
    uint64_t wanted_until; /* by large writes */
    uint64_t called_at;    /* when one of those last woke the jobs */
    uint64_t runs_until;   /* its next step can be counted on */
    struct waitq progress;
};

struct seeks {
    uint64_t measured_at; /* members_changes then, plus 1 */
    bool found;
};

struct health {
    uint64_t members_seen, segments_seen, barred_seen;
    bool valid, available, usable, degraded;
    int survives;
    int class_survives[CLASSES_MAX]; /* -1 if it is unavailable */
    unsigned whole_classes;          /* a bit for each whose data has all its redundancy */
};

struct direct {
    struct list waiting; /* requests with chunks that no writer has taken */
    size_t waiting_chunks;
    unsigned impatient; /* of those, the ones that are of no stream */
    unsigned writers;
    struct waitq changed;
};

/* A layout on one tier, with segments of its own. It takes slabs from the room that all classes of the tier
 * share. */
struct pool_class {
    struct pool *pool;
    uint8_t id;
    /* Stored: */
    char name[NAME_BYTES];
    bool fast;
    bool ready; /* the log and the metadata have had the copies that it needs */
    struct layout
        *layout; /* of new segments; older ones keep theirs until a migration. NULL: no such class */
    unsigned domain_limit; /* the most columns of a segment in one failure domain */
    unsigned last_disk;    /* takes the last column where that does not rotate; or NO_DISK */
    /* Not stored: */
    uint64_t cursor;              /* the segment that allocation is in */
    uint64_t last_chunk;          /* the next single chunk follows it if it can */
    uint64_t last_band, run_left; /* likewise the next band, for so many more chunks */
    uint64_t used_chunks, hole_pages, held_chunks;
    uint64_t pages_being_written;
    uint64_t capacity_pages, segment_pages; /* for class_room, like the next; the second is of its segments */
    uint64_t occupied_pages;                /* of all bands that are not known to be empty */
    struct promises promises;
    struct packer packer;
    struct cleaning cleaning;
    struct direct direct;
};

/* Each is a number; settings.c knows how users write it. */
struct settings {
    uint64_t rebuild_min, rebuild_max, scrub_max, migrate_max; /* bytes a second; 0: no limit */
    uint64_t rebuild_sequential, rebuild_delay, scrub_every, warn_at, drills;
    uint64_t spp, spp_vertical, spp_idle, spp_level;
    uint64_t optimizer, objective, window;
    uint64_t remap, clean_reserve, fold, trim, fair_share;
    uint64_t log_copies, hot_class; /* 0: as many as the metadata has; none */
};

enum fold_setting {
    FOLD_AUTO,
    FOLD_ON,
    FOLD_OFF,
};

enum spp_level {
    SPP_FIXED,
    SPP_COLD,       /* only regions that are rarely written */
    SPP_FREE_SPACE, /* the same, and in the pool's free room where there is no spare */
};

struct pool {
    struct store store;
    struct exec exec;
    struct cache cache;
    struct fair_share fair;
    struct missing_pages missing; /* only while the pool opens */
    struct space space;
    ARRAY(uint64_t) parked;     /* the addresses of which the tree has pages */
    struct pool_class *classes; /* CLASSES_MAX, by id. The first is "default". */
    struct seeks seeks;
    struct health health;
    struct segment held; /* as it was at survives_hold; otherwise it has no columns */
    struct column held_columns[CODE_WIDTH_MAX];
    struct settings settings;
    struct lock catalogue_lock, members_lock, unlabelled_lock, gate, sharing_lock,
        growth_lock; /* see ranks.h */
    struct group calls, fibers;
    /* Stored by pool_put, with the default class: */
    uint64_t next_volume, next_line;
    uint64_t sort_from; /* the volumes from this id on may have data in the wrong class; 0 for none */
    /* Not stored: */
    uint64_t reads, writes, read_bytes, written_bytes, read_time, write_time, last_io;
    uint64_t cleaned_bytes, folded_bytes, promoted_bytes, demoted_bytes;
    uint64_t lost_bytes, lost_counted; /* exec.lost_changes at that count */
    uint64_t redo_postponed;           /* members whose images need metadata that only absent ones have */
    bool described;                    /* what pool_put stores has been designed or loaded */
    bool quiet;                        /* the background fibers of the upper layers are to end */
    bool watched;                      /* opening or closing: it stops if no member is left */
    struct catalogue *catalogue;
    struct jobs *jobs;
};

static inline struct pool_class *default_class(const struct pool *pool)
{
    return pool->classes;
}

static inline struct pool_class *class_after(const struct pool_class *class)
{
    for (unsigned id = class->id + 1; id < CLASSES_MAX; id++) {
        if (class->pool->classes[id].layout)
            return &class->pool->classes[id];
    }
    return NULL;
}

#define CLASSES_EACH(each, pool)                                                                 \
    for (struct pool_class *each = default_class(pool); /* NOLINT(bugprone-macro-parentheses) */ \
         (each); (each) = class_after(each))

static inline bool has_several_classes(const struct pool *pool)
{
    return class_after(default_class(pool));
}

/* NULL if none is set. */
static inline struct pool_class *hot_class(const struct pool *pool)
{
    return pool->settings.hot_class ? &pool->classes[pool->settings.hot_class] : NULL;
}

static inline struct pool_class *segment_class(const struct pool *pool, const struct segment *segment)
{
    return &pool->classes[segment->class_id];
}

/* The default class for an address that is in no segment. */
static inline struct pool_class *address_class(const struct pool *pool, uint64_t address)
{
    const struct segment *segment = segment_find(&pool->exec.segments, address_segment(address));
    return segment ? segment_class(pool, segment) : default_class(pool);
}

static inline unsigned class_tolerance(const struct pool_class *class)
{
    return class->layout->code->tolerance;
}

/* The members that may take its new segments. */
static inline uint64_t class_disks(const struct pool_class *class)
{
    const struct members *members = class->pool->store.members;
    return data_disks(members) & tier_disks(members, class->fast);
}

static inline uint64_t class_used_bytes(const struct pool_class *class)
{
    return (class->used_chunks * CHUNK_PAGES - class->hole_pages) * PAGE_BYTES;
}

static inline uint64_t pool_used_bytes(const struct pool *pool)
{
    uint64_t bytes = 0;
    CLASSES_EACH (class, pool)
        bytes += class_used_bytes(class);
    return bytes;
}

/* classes.c */
void classes_create(struct pool *pool);
/* Waits. All but the default, and what the segments say of each. */
int classes_load(struct pool *pool, struct error *err);
/* Also for one that has just lost its layout, which deletes it. */
void class_put(struct txn *txn, struct pool_class *class);
void class_save(struct pool_class *class);
int class_find(const struct pool *pool, const char *name, struct pool_class **class, struct error *err);
/* One more than the largest tolerance of any class. */
unsigned copies_for_classes(const struct pool *pool);
bool class_is_ready(const struct pool_class *class);
/* May be a transaction. Refuses one that may not take data yet. */
int class_open(struct pool_class *class, struct error *err);
/* Refuses a pool that has no classes and tiers; `what` needs them. */
int classes_check_format(const struct pool *pool, const char *what, struct error *err);
/* Has every volume's data checked, and moved if it is in the wrong class. */
void classes_sort_all(struct txn *txn, struct pool *pool);

/* state.c */
struct pool *pool_state_create(const struct pool_host *host);
void pool_state_free(struct pool *pool);
void pool_put(struct txn *txn, struct pool *pool);

int pool_load(struct pool *pool, struct error *err);
/* Brackets every call that waits. Fails if the pool has stopped, or with `changes` if it is read-only. */
int pool_enter(struct pool *pool, bool changes, struct error *err);
void pool_leave(struct pool *pool);
/* The same, and takes one of the pool's locks exclusively. pool_finish passes `status` on. */
int pool_begin(struct pool *pool, struct lock *lock, struct error *err);
int pool_finish(struct pool *pool, struct lock *lock, int status);
/* Waits until every transaction so far is durable, or a request's deadline has passed. */
int pool_sync(struct pool *pool, struct error *err);
/* For background fibers above the cache: waits for an event, and returns whether to go on. */
bool pool_pause(struct pool *pool, uint64_t duration);

/* cache.c */
void cache_init(struct pool *pool);
void cache_free(struct pool *pool);
void cache_set_limits(struct pool *pool);
struct cached_page *cache_find(struct pool *pool, uint64_t address);
/* Shares the page, which is logged in batch `sequence`. */
void cache_dirty(struct pool *pool, uint64_t address, struct page *page, uint64_t sequence, bool first);
void cache_set_due(struct cache *cache, struct cached_page *cached, bool due);
void cache_set_parked(struct cache *cache, struct cached_page *cached, bool parked);
/* Dirty pages, without the parked ones. Once every class is back, only as many of those are left out as could
 * be dirty at once. */
size_t cache_pressure(struct pool *pool);
void cache_cleaned(struct pool *pool, uint64_t address, const struct page *page);
void cache_discard(struct pool *pool, uint64_t address, size_t pages);
void dirty_band_release(struct pool *pool, struct dirty_band *band);
/* Logs the page and keeps it dirty. */
void pool_write_page(struct txn *txn, struct pool *pool, uint64_t address, struct page *page, bool first);
/* Waits; through the cache. With `keep`, what it reads stays there. */
int pool_read(struct pool *pool, struct page_io *pages, size_t count, bool keep);
/* Waits. Brings these pages into the cache, as far as they can be read. */
void pool_read_ahead(struct pool *pool, const uint64_t *addresses, size_t count);
/*
 * The same for pages that get new checksums elsewhere, where an upgrade would not check them: it does that
 * first. Returns false if a member that is out kept it from doing so in full. Each page has its status.
 */
bool pool_read_to_copy(struct pool *pool, struct page_io *pages, size_t count);
/* The last wait before a transaction that writes pages. */
int pool_wait_for_room(struct pool *pool, uint64_t deadline);

/* unplaced.c */
void unplaced_put(struct pool *pool, uint64_t tree_end);
/* Waits. Keeps only the replayed pages that the tree's checkpoint lists, and fills pool->missing. */
int unplaced_check(struct pool *pool, uint64_t tree_end);
void unplaced_settled(struct pool *pool, uint64_t address, size_t pages);
/* Waits. Whether the page was destaged after all. */
int unplaced_arrived(struct pool *pool, const struct missing_page *missing, bool *arrived);
void unplaced_free(struct pool *pool);

/* parked.c */
/* Waits. Makes them dirty, before the log is replayed over them. */
int parked_load(struct pool *pool);
/* How many more the tree could take. */
uint64_t parked_room(const struct pool *pool);
/* Whether it is to take those that a log which starts at `start` would leave behind. */
bool may_park(struct pool *pool, uint64_t start);
/* The tree is about to be frozen, and the log to start at `start`. */
void parked_update(struct pool *pool, uint64_t start);

/* destage.c */
void destage_run(void *pool);
/* For the checkpoint. Waits until every page that was logged below `sequence` is in place, or of a class that
 * is unavailable while others go on. */
int destage_below(struct pool *pool, uint64_t sequence);

/* groups.c. An address here is a chunk's, and `pages` has a bit for each of its pages. */
void space_init(struct pool *pool);
void space_free(struct pool *pool);
/* Drops what is cached of an empty segment's free space. False if someone is still using it. */
bool space_forget(struct pool *pool, const struct segment *segment);
/* Waits. The next three need a chunk that is pinned or held. */
int chunk_pin(struct pool *pool, uint64_t address);
void chunk_unpin(struct pool *pool, uint64_t address);
unsigned chunk_used_pages(struct pool *pool, uint64_t address);
/* Unless they are all in use already, the chunk is held. */
void pages_use(struct txn *txn, struct pool *pool, uint64_t address, unsigned pages);
/* Returns whether they were its last. */
bool pages_release(struct txn *txn, struct pool *pool, uint64_t address, unsigned pages);

/* space.c */
enum room_claim {
    CLAIM_USER,
    CLAIM_RESERVE, /* a migration: only the present layout, and the reserved room too */
    CLAIM_WITHIN,  /* only the segments that there are */
};

/* Wait. Hold one free chunk, or the first `*count` chunks of an empty band (all of it, if that is fewer). */
int chunk_hold(struct pool_class *class, enum room_claim claim, uint64_t *address);
int band_hold(struct pool_class *class, enum room_claim claim, uint64_t *address, size_t *count);
/* Waits. Holds these chunks of one band, used or not. EBUSY if one is held, or their segment is going. */
int chunks_claim(struct pool *pool, uint64_t address, size_t count);
/* A transaction. Ends the hold on them, whether or not they have come into use. */
void chunks_give_back(struct pool *pool, uint64_t address, size_t count);
/* Whether a write of `chunks` new chunks would be refused for lack of room. */
bool space_exhausted(struct pool_class *class, uint64_t chunks);

/* pack.c */
struct held_pages {
    size_t count;
    uint64_t addresses[CHUNK_PAGES];
    struct pack *packs[CHUNK_PAGES];
};

/* Waits. Holds that many free pages, or none. They are to be written through the log. */
int pages_hold(struct pool_class *class, size_t count, struct held_pages *held);
/* May be a transaction. */
void pages_give_back(struct pool *pool, struct held_pages *held);
/* May be a transaction. Its packer gives up its band if that is in this segment. */
void packer_leave(struct pool *pool, const struct segment *segment);
void packer_free(struct pool_class *class);

/* room.c. All in pages. */
struct room {
    uint64_t used;
    uint64_t gaps;    /* free, in bands that hold data */
    uint64_t empty;   /* in empty bands, and in segments to come */
    uint64_t reserve; /* how much should be empty, for large writes */
};

struct room class_room(struct pool_class *class);
/* Waits; the members lock is held. Counts some empty bands of a pool from before they were. ENOENT once all
 * are. */
int bands_count_next(struct pool *pool);
/* Waits. Looks at the next few hundred bands, and keeps the best of those with at least this share of gaps.
 */
int bands_survey(struct pool_class *class, struct band_survey *survey, unsigned least_percent);
/* Since its segments_passed was 0. */
bool survey_has_gone_round(const struct pool *pool, const struct band_survey *survey);

enum cleaning_need {
    CLEANING_NONE,
    CLEANING_FOR_GAPS, /* they far outweigh the data */
    CLEANING_FOR_ROOM,
    CLEANING_FOR_OTHERS, /* another class needs the slabs of a segment that it can do without */
};

enum cleaning_need cleaning_need(struct pool_class *class, bool has_begun);
/* Waits briefly, with no lock, while cleaning is about to give it the empty bands that it lacks. */
void large_write_await_room(struct pool_class *class, size_t chunks);

/* Likewise, while another class is about to give up the slabs that class->pages_being_written lack. */
void write_await_slabs(struct pool_class *class);

/* vacant.c */
/*
 * Waits. From *band on, finds the next empty bands that have no record and lie in ripe regions, up to so many
 * bytes of a member. *count may be 0; *band is then where to look next. ENOENT at the end of the segment.
 * What it finds is true until the next wait.
 */
int vacant_bands_next(struct pool *pool, uint64_t segment, uint64_t bytes, uint32_t *band, uint32_t *count);

/* seeks.c */
bool seeks_are_known(const struct pool *pool);
/* Waits. Sets pool->seeks. */
void seeks_measure(struct pool *pool);

/* placement.c */
struct placement {
    uint8_t disks[CODE_WIDTH_MAX];
    unsigned most_in_domain;
    bool survives_domain;
};

/* The slabs of a member that segments may not take. */
uint32_t reserved_slabs(const struct store *store, unsigned disk, enum room_claim claim);
/* Chooses members for a segment, given how many slabs each can give. */
bool place_segment(const struct pool_class *class, const struct code *code, const uint64_t *room,
                   struct placement *placement);
/*
 * Spreading a segment as widely as can be may use up a small domain, and strand the room of the others. Then
 * this chooses members, within the domain limit, that leave all that class_capacity has promised.
 */
void placement_keep_capacity(const struct pool_class *class, const uint64_t *room,
                             struct placement *placement);
/* class->domain_limit, or more if replacements have left too few domains for any segment to keep to it. */
unsigned class_domain_limit(const struct pool_class *class);
/* What it would hold if it took all the free room of its tier. */
uint64_t class_capacity(const struct pool_class *class);
/* Of all classes of a tier, with the free room counted for the first. */
uint64_t tier_capacity(const struct pool *pool, bool fast);
uint64_t tier_used_bytes(const struct pool *pool, bool fast);
uint64_t pool_capacity(struct pool *pool);
/* What it would be if this member had so many slabs. */
uint64_t pool_capacity_with(struct pool *pool, unsigned disk, uint32_t slabs);
/* The slabs of `disks` that segments may take, and how many of them hold a segment once the pool is full. */
uint64_t slabs_offered(const struct store *store, uint64_t disks);
uint64_t slabs_reachable(const struct pool_class *class);
/* What the tree takes for a chunk of data. */
uint64_t chunk_metadata_bytes(const struct code *code, bool keyed);
/* How many segments of this width fit on `disks` if they are spread afresh. */
uint64_t segments_when_spread(const struct store *store, uint64_t disks, unsigned width,
                              unsigned domain_limit);
/* Whether a label could still list the metadata if the rows that are there had keyed checksums. */
bool keyed_rows_would_fit(const struct pool *pool);
/* Whether the way segments are spread wastes room that an even spread would offer. */
bool class_unbalanced(const struct pool_class *class);
/* Checks that the class can have `layout` on `disks`, and finds its domain limit and what it would offer. */
int placement_preview(const struct pool_class *class, const struct layout *layout, uint64_t disks, bool force,
                      unsigned *domain_limit, struct layout_preview *preview, struct error *err);

/* growth.c: segments come, go and change shape. */
/* Whether segment_add would find room. */
bool segment_would_fit(struct pool_class *class, enum room_claim claim);
/* The same, without taking any from partial parity. */
bool segment_fits_free_slabs(struct pool_class *class, enum room_claim claim);
/* The rest wait. */
int segment_add(struct pool_class *class, enum room_claim claim);
/* If it is still empty. */
int segment_delete(struct pool *pool, uint64_t id);
/* Gives the segment a layout that differs only in its last columns. New ones go on `disks`. SEGMENT_CHANGED
 * if it is not `from` any more, or can no longer become `to`. */
int segment_change(struct pool *pool, uint64_t id, const struct layout *from, struct layout *to,
                   const uint8_t *disks);

/* health.c */
/* All data can be reached; that of one class; that of at least one, so that the pool goes on. */
bool pool_available(struct pool *pool);
bool class_available(const struct pool_class *class);
bool pool_usable(struct pool *pool);
const struct health *pool_health(struct pool *pool);
/* How many more members the segment may lose if `gone` were out too; -1 if some of it could not be read. */
int segment_margin(const struct pool *pool, const struct segment *segment, uint64_t gone);
/* Where suspect pages can be checked now. Without keyed checksums that takes parity to spare, or no hope of
 * more. */
uint64_t regions_checkable(const struct pool *pool, const struct segment *segment);
/*
 * Between these, `survives` also counts the segment as it is now: for a transaction that mends or removes it
 * and is not durable yet. The members lock is held.
 */
void survives_hold(struct pool *pool, const struct segment *segment);
void survives_release(struct pool *pool);
/* Classes without data count too: their volumes must stay writable. */
int pool_margin_without(struct pool *pool, uint64_t gone);
bool pool_survives_without(struct pool *pool, uint64_t gone);
int pool_domain_margin(struct pool *pool);

/* direct.c */
struct chunk_write {
    uint8_t *bytes;
    struct page *const *buffers; /* in place of `bytes`: by page, with their sums */
    uint16_t pages;              /* a bit for each page to write */
    uint64_t address;            /* the held chunk that has them; 0 if it was not placed */
};

/* A volume's writes of whole chunks, of which each began where the last ended. */
struct write_stream {
    bool durable; /* its latest write is answered only after a sync */
    unsigned unanswered;
    unsigned depth;   /* the most of those lately */
    unsigned waiting; /* in direct_write, for a band to fill */
    uint64_t last_answered;
};

void stream_write_begins(struct write_stream *stream, bool durable);
void stream_write_ends(const struct pool *pool, struct write_stream *stream);
/*
 * Waits. Writes chunks of concurrent callers together, to empty bands and past the log, where that pays.
 * Those of a `stream`, which may be NULL, wait a little for its next writes to fill their band.
 */
void direct_write(struct pool_class *class, struct chunk_write *chunks, size_t count,
                  struct write_stream *stream);
/* Waits. Places every chunk durably, or none. */
int relocation_write(struct pool_class *class, enum room_claim claim, struct chunk_write *chunks,
                     size_t count);

/* settings.c */
void settings_default(struct pool *pool);
int settings_load(struct pool *pool, struct error *err);
