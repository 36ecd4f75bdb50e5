/* The maps: looking up and changing entries, and who owns and who sees them. Functions that return a status
 * wait. */
#pragma once

#include "reo/pool/state.h"
#include "reo/volume.h"
#include "reo/volume/entry.h"

struct line;

/* An entry with its place in the map. */
struct mapping {
    struct line *line; /* NULL if there is none */
    uint32_t epoch;
    uint64_t chunk;
    struct map_entry entry;
};

typedef ARRAY(struct mapping) mapping_array;
typedef ARRAY(uint64_t) key_array;

static inline bool same_key(const struct mapping *a, const struct mapping *b)
{
    return a->line == b->line && a->epoch == b->epoch && a->chunk == b->chunk;
}

/* map.c */
/* A search from an epoch back through older entries and ancestors, for the pages that are still undecided. */
struct map_walk {
    struct line *line;
    uint32_t epoch;
    uint64_t chunk;
    unsigned pages;
};

/* Some pages of a chunk, as they are seen at an epoch. */
struct chunk_view {
    struct mapping top; /* the newest entry */
    unsigned written;
    uint8_t lost[CHUNK_PAGES];
    uint64_t places[CHUNK_PAGES];
};

/* The newest entry of the line up to `epoch`, or ENOENT. */
int map_find_in_line(struct pool *pool, struct line *line, uint32_t epoch, uint64_t chunk,
                     struct mapping *found);
/* The next entry, and the pages that it decides, which may be none; or ENOENT. */
int map_walk_next(struct pool *pool, struct map_walk *walk, struct mapping *found, unsigned *pages);
int map_view(struct pool *pool, struct map_walk walk, struct chunk_view *view);
int volume_view(const struct volume *volume, uint64_t chunk, unsigned pages, struct chunk_view *view);
/* Needs no lock. The first chunk from *chunk on that has an entry in the line, or with `ancestors` in any of
 * those; or ENOENT. */
int map_next(struct pool *pool, const struct line *line, bool ancestors, uint64_t *chunk);
/* All of one line's entries for a chunk, newest first. */
int map_versions(struct pool *pool, struct line *line, uint64_t chunk, mapping_array *versions);
/* Whether the entry is newer than all that others can see of the volume's line, so that it may change. */
bool mapping_private(const struct volume *volume, const struct mapping *mapping);

/* owners.c */
/* The entries whose base the chunk is; and all that have a page there. */
int base_owners(struct pool *pool, uint64_t address, mapping_array *owners);
int chunk_owners(struct pool *pool, uint64_t address, mapping_array *owners);
/* The first chunk from *address to `last` that has an owner; or ENOENT. */
int map_next_owned(struct pool *pool, uint64_t *address, uint64_t last);
/* From an address to its owners: list their locks, take them, and list the owners again. EBUSY if it has
 * others by then. */
int owners_add_locks(struct pool *pool, uint64_t address, key_array *locks);
int owners_locked(struct pool *pool, uint64_t address, const key_array *locks, mapping_array *owners);
/* For change.c: */
struct slot_owners;
void base_owner_change(struct txn *txn, const struct mapping *mapping, uint64_t was, uint64_t now);
int slot_owners_pin(struct pool *pool, uint64_t address, struct slot_owners **owners);
void slot_owners_unpin(struct pool *pool, struct slot_owners *owners);
void slot_owner_set(struct slot_owners *owners, unsigned slot, const struct mapping *mapping);
void slot_owners_put(struct txn *txn, const struct slot_owners *owners);
void slot_owners_delete(struct txn *txn, struct pool *pool, uint64_t address);

/* change.c. One transaction in the making. It begins with `pool`, and with `volume` if it is a user's
 * request. */
struct map_change {
    struct pool *pool;
    struct volume *volume;
    struct volume *owner; /* for a job: the volume that alone sees the entries, if that matters; or NULL */
    int64_t mapped_bytes; /* more, by the volume */
    ARRAY(struct map_edit) edits;
    ARRAY(struct touched_chunk) chunks;
    ARRAY(struct logged_page) pages;
    bool locked; /* it has the sharing lock */
};

/* `was` is NULL for a new entry. Free pages that it gains are in chunks that the caller holds. */
void change_put(struct map_change *change, const struct mapping *now, const struct map_entry *was);
void change_delete(struct map_change *change, const struct mapping *was);
/* See pool_write_page. */
void change_log_page(struct map_change *change, uint64_t address, struct page *page, bool first);
/* Ends the change. With a `status`, or after an error, nothing of it happens. */
int change_commit(struct map_change *change, int status, uint64_t deadline);
/* For one that moves no page. See txn_begin_unlogged. */
int change_commit_unlogged(struct map_change *change);

/* patch.c. The volume is to see `patch` over `view`, which is of all pages. */
int change_patch(struct map_change *change, const struct chunk_view *view, const struct map_entry *patch);
/* The same as a transaction of its own. */
int volume_patch(struct volume *volume, const struct chunk_view *view, const struct map_entry *patch,
                 uint64_t deadline);

/* viewers.c. It is told that a volume or snapshot sees these pages, and returns those that are of no more
 * interest. */
typedef unsigned (*viewer_callback)(void *argument, struct volume *volume, unsigned pages);

/* `versions` is from map_versions. */
int version_viewers(struct pool *pool, const mapping_array *versions, size_t index, unsigned pages,
                    viewer_callback callback, void *argument);
int mapping_viewers(struct pool *pool, const struct mapping *mapping, unsigned pages,
                    viewer_callback callback, void *argument);
/* Of *pages that the volume sees in the entry, leaves those that nobody else does; none if lost metadata
 * hides that. */
int pages_seen_only_by(const struct volume *volume, const struct mapping *found, unsigned *pages);

/* changes.c */
struct epoch_range {
    struct line *line;
    uint32_t after, last;
};

typedef ARRAY(struct epoch_range) range_array;

struct chunk_list {
    uint64_t at[128];
    size_t count;
};

/* Whether a new entry belongs in the index. */
bool line_indexes(const struct line *line, uint32_t epoch);
bool range_is_indexed(struct epoch_range range);
void changes_index(struct txn *txn, const struct mapping *mapping, bool listed);
/* The first change from this epoch and chunk on; or ENOENT. */
int changes_next(struct pool *pool, struct epoch_range range, uint64_t *epoch, uint64_t *chunk);
/* Adds the epochs that lie between the two. False if they have no common past, or that is not all indexed. */
bool ranges_between(const struct volume *a, const struct volume *b, range_array *ranges);
/* The lowest chunks from `first` on that have changed in the ranges, in order. */
int changed_chunks(struct pool *pool, const range_array *ranges, uint64_t first, struct chunk_list *list);

/* copies.c. A position counts the pages of all the copies. */
struct chunk_copy {
    uint64_t from[CHUNK_PAGES]; /* by slot; or 0 */
    unsigned unreadable;
};

struct copies {
    struct pool *pool;
    ARRAY(struct chunk_copy) chunks;
    ARRAY(struct chunk_write) writes; /* one for each */
    uint8_t *bytes;
    size_t packed; /* the position for the next page that is packed; at a chunk's start there is none */
};

/* Where the copies have some pages of one chunk. */
struct copied_pages {
    unsigned pages;
    bool whole; /* they keep their slots, in a chunk of their own; otherwise they are packed with others */
    size_t positions[CHUNK_PAGES];
};

/* Sets the positions. */
void copies_add_pages(struct copies *copies, struct copied_pages *copied, const uint64_t from[CHUNK_PAGES]);
/* Those of them that copies_read could not get. */
unsigned copies_unreadable(const struct copies *copies, const struct copied_pages *copied);
/* Where they have been written. */
void copies_places(const struct copies *copies, const struct copied_pages *copied,
                   uint64_t places[CHUNK_PAGES]);
/* Waits. Holds gaps for them instead, which makes them scattered. They are to be logged. */
int copies_hold_gaps(struct pool_class *class, struct copied_pages *copied, struct held_pages *held,
                     uint64_t places[CHUNK_PAGES]);
/* Returns its index. */
size_t copies_add(struct copies *copies);
/* One who `accepts_loss` gets EAGAIN for an unreadable page while a member may still bring it back. */
int copies_read(struct copies *copies, bool accepts_loss);
void copies_log_page(const struct copies *copies, size_t position, uint64_t address,
                     struct map_change *change);
/* Gives back the chunks that were held for them. */
void copies_free(struct copies *copies);
