/*
 * The execution engine. Every read, write and repair is a set of rows that goes through the same steps: plan,
 * read, verify, XOR, write. A page that turns out absent, unreadable or wrong joins the fault vector, and the
 * row is planned again.
 *
 * Each row has a record with the state and checksum of its pages. The record is the truth: the row is what
 * its checksums describe, whatever the members hold. Whoever changes a row holds its band's lock.
 *
 * A keyed checksum that matches proves a page right. The CRC of a row in format 1 only proves it undamaged:
 * an older page may have the same. So such a row's pages are used only where nothing speaks against them.
 */
#pragma once

#include "reo/exec/segment.h"

/* On disk for ever. */
enum page_state {
    PAGE_BLANK, /* counts as zero, and is never read */
    PAGE_LIVE,
    PAGE_STALE,    /* its member missed the write; the checksum is right */
    PAGE_OUTDATED, /* parity that was not computed; no checksum */
    PAGE_DETACHED, /* data that counts as zero in parity, because it could not be read when the row was
                      rewritten */
};

struct row_page {
    uint64_t checksum;
    uint8_t state;
    bool lost;                        /* the last attempt to read it failed */
    bool mismatch;                    /* it was read, and had `seen` */
    bool unread;                      /* its last read failed */
    bool unsummed;                    /* `new_sum` is still to be computed */
    uint64_t seen;                    /* by row_digest */
    uint64_t computed;                /* the same, of what the plan has rebuilt */
    uint64_t new_sum;                 /* keyed, in any row */
    struct page *old_page, *new_page; /* buffers that the row owns */
};

/* What planning is willing to read. */
enum read_tier {
    TIER_FAST,
    TIER_SLOW,    /* slow members too */
    TIER_SUSPECT, /* and suspect ones, in a row that is not keyed */
    TIER_DOUBT,   /* and pages that are not built or, in a keyed row, stale, in case their checksums hold */
};

/* Counts in-place writes to the rows that hash to it, so that a reader without the lock can tell it saw none.
 */
struct row_activity {
    uint32_t begun, ended;
};

struct row {
    struct segment *segment;
    struct layout *layout;
    uint32_t number;
    uint64_t stamp; /* of the update that last changed it */
    bool exists;    /* it has a record */
    bool keyed;     /* its checksums are; otherwise they are CRCs */
    bool disputed; /* an audit has found that its parity or one of its `lost` pages is wrong, and not which */
    bool audited;  /* it is being read for row_audit */
    bool swept;    /* read with its neighbours, so a page from the cache would only split a long read */
    bool bypassing;    /* read without its lock, whose holder waits for room under the members */
    bool inconsistent; /* a check has found that its pages do not satisfy the equations */
    bool record_read, loaded, changed;
    struct row_activity activity;      /* when such a read, or any without the lock, began */
    struct page_set written, outdated; /* by an update */
    unsigned tier;                     /* how far planning has had to lower its standards */
    struct plan_request request;       /* `cached` has the old values that are in `old` */
    struct page_set bad;               /* unreadable or wrong on a live member */
    struct page_set rebuilt;           /* in `old`, and computed from others */
    struct page_set lost;              /* wanted, and beyond recovery */
    const struct plan *plan;
    uint8_t **old, **new;
    struct row_page pages[];
};

typedef ARRAY(struct row *) row_array;

/* The argument of a function that does the same to several rows. */
struct row_work {
    struct exec *exec;
    struct row *const *rows;
    size_t count;
};

#define IMAGE_SLOTS 2

struct exec {
    struct store *store;
    struct segments segments;
    struct lock_table locks; /* by segment_lock and band_lock */
    struct lock_table slots;
    unsigned next_slot;
    struct list committed; /* updates whose pages may not be in place yet */
    struct hash overlay;   /* in a read-only pool, the pages that its opening would have written */
    ARRAY(struct overlay_page *) overlay_pages;
    enum optimizer optimizer;
    enum objective objective;
    bool defer_optional; /* partial parity waits for idle time */
    uint64_t stamp;      /* the last one given out */
    struct hash fresh;   /* bands; see fresh.c */
    struct list fresh_by_age;
    struct row_activity *activity;
    size_t activity_mask;
    uint64_t repaired_checksums, lost_changes;
    void *context;
    struct page *(*clean_page)(void *context, uint64_t address); /* or NULL */
    bool (*page_is_dirty)(void *context, uint64_t address);
    void (*forget_clean_page)(void *context, uint64_t address);
    /* Whether every row of the segment's class is within its code's tolerance. */
    bool (*available)(void *context, const struct segment *segment);
};

/* Shared by whoever holds a band of it; exclusive to change its shape or remove it. It sorts before its
 * bands. */
static inline uint64_t segment_lock(uint64_t segment)
{
    return segment << 32;
}

static inline uint64_t band_lock(uint64_t segment, uint32_t band)
{
    return segment_lock(segment) + 1 + band;
}

static inline uint64_t lock_segment(uint64_t band_lock)
{
    return band_lock >> 32;
}

static inline uint32_t lock_band(uint64_t band_lock)
{
    return (uint32_t)band_lock - 1;
}

static inline uint64_t row_lock(const struct row *row)
{
    return band_lock(row->segment->node.key, row->number / row->layout->band_rows);
}

static inline uint64_t address_lock(uint64_t address)
{
    return band_lock(address_segment(address), address_band(address));
}

/* exec.c */
void exec_init(struct exec *exec, struct store *store);
void exec_free(struct exec *exec);
/* Waits. Sorts the band locks, removes repeats, and takes them with their segments'. Returns how many are
 * left. */
size_t bands_lock(struct exec *exec, uint64_t *locks, size_t count);
/* The same for a request: none are left, and none held, if a holder waits for room under the members. */
size_t bands_lock_unless_full(struct exec *exec, uint64_t *locks, size_t count);
void bands_unlock(struct exec *exec, const uint64_t *locks, size_t count);
/* No chunk of the band is in use, so its rows become blank. */
void band_wipe(struct txn *txn, struct exec *exec, const struct segment *segment, uint32_t band);
/* Whether that happened to the row's band since its lock was taken. */
bool row_wiped(const struct exec *exec, const struct row *row);
struct row_activity *row_activity(const struct exec *exec, const struct row *row);
/* The disks that can be written. */
uint64_t exec_disks(const struct exec *exec);
/* Members that are back, but may have missed an update that a CRC would not show. */
uint64_t exec_unproven_disks(const struct exec *exec);

/* fresh.c. A band is named by its lock. */
void fresh_bands_free(struct exec *exec);
void band_mark_fresh(struct txn *txn, struct exec *exec, uint64_t band);
/* The ticket that must be settled before the band is written; 0 if there is none. */
uint64_t band_fresh_until(const struct exec *exec, uint64_t band);
/* A transaction: has the rebuild check the band's region on these disks. */
void band_strips_missed(struct exec *exec, uint64_t band, uint64_t disks);
/* Waits. For log_mend_replayed; takes the exec. */
uint64_t band_mend_strips(void *exec, uint64_t band, uint64_t disks);

/* record.c */
#define RECORD_PAGE_BYTES(keyed) (1 + checksum_bytes(keyed))

struct row *row_create(struct exec *exec, struct segment *segment, uint32_t number);
void row_free(struct exec *exec, struct row *row);
void rows_free(struct exec *exec, row_array *rows);
/* Forgets the plan and every old value, but not the record. */
void row_reset(struct exec *exec, struct row *row);
/* Waits. */
int row_read_record(struct exec *exec, struct row *row);
int rows_read_records(struct exec *exec, struct row *const *rows, size_t count);
/* With `mark`, regions with stale pages are marked as behind. */
void row_put_record(struct txn *txn, struct exec *exec, struct row *row, bool mark);
void row_delete_record(struct txn *txn, struct exec *exec, const struct segment *segment, uint32_t number);
/* Waits. The first row from *number up to `end` that has a record; or ENOENT. */
int row_next(struct exec *exec, uint64_t segment, uint32_t *number, uint32_t end);
/* The keyed sum or the CRC of a page, whichever the row has. */
uint64_t row_digest(const struct exec *exec, const struct row *row, const uint8_t *bytes);
/* What the record has for a page with this digest; and the reverse. */
uint64_t row_checksum(const struct row *row, unsigned page, uint64_t digest);
bool row_page_matches(const struct exec *exec, const struct row *row, unsigned page, const uint8_t *bytes);
/* The pages that are marked `lost` in its record. */
struct page_set row_marked_lost(const struct row *row);
/* Whether the page has a value that counts in the row. */
bool row_has_content(const struct row *row, unsigned page);
/* The positions that the code needs, and where the row has a live page on a member that is out. */
uint32_t row_absent(const struct exec *exec, const struct row *row);
/* Whether its member or its region is marked to be checked. */
bool row_suspect(const struct exec *exec, const struct row *row, unsigned page);
/* Whether it is being checked only because its member was away. If it is wrong, that is no fault of the
 * member. */
bool row_may_have_missed(const struct exec *exec, const struct row *row, unsigned page);
unsigned row_position(const struct row *row, unsigned page);
bool row_optional(const struct row *row, unsigned page);
struct location row_locate(const struct exec *exec, const struct row *row, unsigned page);
/* A transaction: marks the row's region as suspect in that column, for the rebuild to check. */
void row_cast_doubt(struct exec *exec, const struct row *row, unsigned position);
/* The same for its pages on absent members, so that the row is checked when they return. */
void row_check_on_return(struct exec *exec, const struct row *row);
/* Nothing that lies in the page's place will match its checksum any more. */
void row_void_checksum(struct row *row, unsigned page);
/* Sets or clears the page's `lost`, for the next row_put_record. */
void row_set_lost(struct exec *exec, struct row *row, unsigned page, bool lost);

/* load.c */
/*
 * Waits. Plans each row that is not loaded, and reads and verifies until it has a plan whose inputs are all
 * good, or none. Wanted pages are then in `old` or in `lost`. Without `locked`, a row that meets a bad page
 * is left unloaded, unless it is `bypassing`.
 */
int rows_load(struct exec *exec, struct row *const *rows, size_t count, bool locked);
uint8_t *row_old_buffer(struct exec *exec, struct row *row, unsigned page);
/* Waits. Whether a detached page is readable after all; it is then in `bytes`. */
bool row_read_detached(struct exec *exec, struct row *row, unsigned page, uint8_t *bytes);

/* read.c */
/* The status of a page_io, inside a read, until it has been delivered or given up. */
#define PAGE_UNREAD (-1)

struct page_io {
    uint64_t address;
    uint8_t *bytes;
    struct page *page; /* from exec_try_read, in place of bytes */
    uint64_t sum;      /* given for a write, returned by a read */
    bool unsummed;     /* for a write: it is not given after all */
    int status;
};

/* Waits. The pages must stay allocated and unwritten meanwhile. Returns the first error among them. */
int exec_read(struct exec *exec, struct page_io *pages, size_t count);
/*
 * As exec_read, for pages without `bytes`, and nothing is healed or tried again. Each that is delivered gets
 * the very buffer that it was read into, which the caller drops.
 */
void exec_try_read(struct exec *exec, struct page_io *pages, size_t count);
/*
 * Waits. Audits those of the pages' rows that are not keyed. *whole is false if one of them lacked a member,
 * so that an error may have gone unseen.
 */
int exec_audit(struct exec *exec, const struct page_io *pages, size_t count, bool *whole);
/* Sorts pages into rows of their segments. `where` gets each page's row; a page of no segment gets NULL. */
void rows_gather(struct exec *exec, const struct page_io *pages, size_t count, row_array *rows,
                 struct row **where, unsigned *indexes);

/* update.c */
enum write_safety {
    WRITE_SYNCED,   /* the pages are durable in place */
    WRITE_WITH_LOG, /* they are so at the latest once the next transaction is */
};

/* Waits until the pages are that safe, or fails with DISTURBED if members came or went. The bands are locked.
 */
int exec_write(struct exec *exec, const struct page_io *pages, size_t count, enum write_safety safety);
/* Gives a page that has just been read the content that a committed update has yet to put there. */
void updates_overlay(const struct exec *exec, struct transfer *transfer);
/* Waits. Computes all of a locked row's parity afresh, without the data pages that cannot be recovered. */
int row_rewrite(struct exec *exec, struct row *row);

/* images.c */
#define GROUP_IMAGES 127u

struct image {
    uint64_t segment, stamp;
    uint32_t row, page;
    uint32_t crc; /* if its row is not keyed */
    uint64_t sum;
    bool has_sum; /* the first release wrote none */
    uint8_t disk;
    uint8_t *bytes;
};

typedef ARRAY(struct image) image_array;
typedef ARRAY(struct page *) page_array;

/* How many images a member can take at once. */
size_t images_per_slot(const struct store *store);
/* Adds the transfers that write the images to a slot, and the pages that those borrow. */
void images_transfers(struct store *store, unsigned slot, image_array *images, transfer_array *transfers,
                      page_array *pages);
/* Of all slots of a member together. */
size_t images_groups(const struct store *store);
/* Waits. `bytes` has room for GROUP_IMAGES pages. A damaged image is listed with no bytes. */
int images_read_group(struct store *store, unsigned disk, size_t group, struct image images[GROUP_IMAGES],
                      uint8_t *bytes, size_t *count);
/* Waits. Erases directories that cannot be read, which after a crash could have listed any page. */
void images_scrub(struct exec *exec);
/* Waits. */
void images_erase_group(struct store *store, unsigned disk, size_t group);
/* Whether the page is what its directory says of the image. */
bool image_is(const struct store *store, const struct image *image, const uint8_t *bytes);

/* redo.c */
/* Waits. Finishes the committed updates that a disk in disks_redoing(store->members) may have missed, and
 * takes it out of that set. */
int images_redo(struct exec *exec, unsigned disk);
/* In a read-only pool, in place of a write. */
void overlay_put(struct exec *exec, struct location home, const uint8_t *bytes);
/* Gives a page that has just been read the content of its image, if the overlay has one. */
void images_overlay(const struct exec *exec, struct transfer *transfer);

/* audit.c. The row is locked, and every page that could be had is in `old`. */
bool row_equations_hold(const struct row *row);
/*
 * Judges a row that is not keyed by its equations. Pages that they show to be wrong become `bad`, with the
 * right content in `old`, and the result is true. If they do not show which, the row becomes disputed.
 */
bool row_audit(struct exec *exec, struct row *row);
/* Gives an audited row keyed checksums, for the next row_put_record. */
void row_make_keyed(struct exec *exec, struct row *row);

/* repair.c */
struct repair {
    uint32_t move;     /* positions to copy to their new homes */
    uint32_t verify;   /* positions to read */
    bool optional;     /* partial parity is brought up to date too */
    bool thorough;     /* check the equations, and give rows with lost pages their redundancy back */
    bool upgrade;      /* rows that are not keyed are audited, and become keyed */
    bool caller_syncs; /* the disks in `written_disks`, before it relies on the writes; and commits */
    /* Results: */
    uint64_t written_disks;
    uint32_t unfinished;   /* positions that still have stale pages */
    uint32_t still_behind; /* positions whose stale pages can be declared live only once they have moved */
    uint64_t moved_pages, read_pages, repaired_pages;
};

/* Waits. Rewrites the bad, stale and outdated pages of locked rows. DISTURBED if a member that it wrote to
 * has gone. */
int rows_repair(struct exec *exec, struct row *const *rows, size_t count, struct repair *repair);
