/*
 * Volumes, snapshots and their maps.
 *
 * A volume writes to a line. A line's map holds an entry for each chunk and each epoch in which pages of that
 * chunk were given new places. A snapshot is only an epoch of a line, and sees each page as the newest entry
 * up to it has it; taking one starts the next epoch. A clone or a rollback starts a new line, which sees its
 * parent as of the fork wherever its own entries do not cover a page.
 */
#pragma once

#include "reo/volume/reserve.h"

#define CHUNK_NUMBER_BITS 44
#define EPOCH_PRESENT UINT32_MAX
#define AUTO_CLASS_ID UINT8_MAX
#define SECTORS_PER_PAGE (PAGE_BYTES / SECTOR_BYTES)

/* One who sees a line as of an epoch. */
struct view {
    uint32_t epoch;        /* EPOCH_PRESENT for the volume that writes to the line */
    struct volume *volume; /* or */
    struct line *fork;
};

struct line {
    uint64_t id, family; /* 32 bits each. family: the first line of its ancestry */
    struct line *parent;
    uint32_t fork;                       /* the parent's epoch */
    uint32_t epoch;                      /* the one that is being written */
    bool purge;                          /* some entries of it or its ancestors may be seen by nobody */
    uint64_t purge_from;                 /* the chunk that the purge has reached */
    bool purge_again;                    /* more became unseen behind that */
    bool purge_ranges;                   /* the tree may have ranges of its epochs that are to be purged */
    uint32_t range_from;                 /* where the purge looks for the next of them; not stored */
    uint32_t indexed_from;               /* the first epoch whose changes are indexed; 0 for none */
    uint64_t held_pages, shared_entries; /* of all its entries, if line_is_counted */
    uint64_t class_pages[CLASSES_MAX];   /* that its entries hold in each class but the default */
    /* Not stored: */
    ARRAY(struct view) views; /* by epoch */
    uint64_t merge_from;      /* the chunk that merging has reached */
};

#define READ_STREAMS_MAX 4
#define READ_KEEP_BYTES_MAX (128 * KIB) /* a larger read would only push better pages out of the cache */

/* Reads of which each began where the last ended. */
struct read_stream {
    uint64_t start, next; /* offsets */
    uint64_t reads;
    uint64_t ahead_end; /* the first chunk that has not been read ahead */
};

struct tag {
    char name[HOLD_TAG_BYTES], value[LABEL_VALUE_BYTES];
};

typedef ARRAY(struct tag) tag_array; /* by name */

struct volume {
    struct volume_info info;
    struct pool *pool;
    struct line *line;
    uint32_t epoch;     /* a snapshot's */
    uint8_t class_id;   /* or AUTO_CLASS_ID. A snapshot goes by its volume's. */
    uint64_t move_from; /* the first chunk that may lie in the wrong class, plus 1; 0 for none */
    bool draft; /* of a stream that is being received. Only volume_by_id and any_volume_after find it. */
    struct receipt *receipt; /* a draft's, until that is given up; for free() */
    struct reservation reservation;
    tag_array tags; /* a snapshot's holds, or a volume's limits and labels */
    /* Not stored: */
    uint64_t sending_until; /* a stream of it or from it is taken to be under way */
    uint64_t draft_of;      /* the id of the volume whose class a draft follows; or 0 */
    int move_status;        /* why its move has been passed over for now */
    uint64_t holds;
    struct tenant tenant;
    uint64_t next_write,
        written_in_order; /* where a sequential writer would go on, and for how long it has */
    uint64_t bytes_being_read, deep_until; /* see ahead.c */
    struct write_stream writes;
    struct read_stream streams[READ_STREAMS_MAX]; /* the latest first */
};

struct catalogue {
    ARRAY(struct volume *) volumes; /* by id */
    ARRAY(struct line *) lines;     /* by id */
    struct lock_table chunks;       /* by chunk_lock */
    struct hash slot_owners;        /* those that are pinned */
    ARRAY(struct key) stray_tags;   /* of volumes that an earlier release has deleted */
    uint64_t chunks_being_read_ahead;
    uint64_t class_changes; /* of volumes, since the pool opened */
    struct heat *heat;      /* NULL until it is needed */
    bool has_scattered;     /* there may be something to fold */
    bool retention_paused;
};

static inline struct key map_key(const struct line *line, uint64_t chunk, uint32_t epoch)
{
    return key_make(KEY_MAP, line->id, chunk, UINT32_MAX - epoch);
}

/* Whether it has had page maps from its start. */
static inline bool line_is_counted(const struct line *line)
{
    return line->indexed_from == 1;
}

static inline bool is_snapshot(const struct volume *volume)
{
    return volume->info.parent_id != 0;
}

static inline bool has_holds(const struct volume *volume)
{
    return is_snapshot(volume) && volume->tags.count;
}

/* Whether its own pages are kept count of. */
static inline bool is_tracked(const struct volume *volume)
{
    return volume->info.reserved || volume->reservation.prepared;
}

static inline uint32_t volume_epoch(const struct volume *volume)
{
    return is_snapshot(volume) ? volume->epoch : volume->line->epoch;
}

/* Where its new data goes, unless that is hot. */
static inline struct pool_class *volume_class(const struct volume *volume)
{
    return &volume->pool->classes[volume->class_id == AUTO_CLASS_ID ? 0 : volume->class_id];
}

/* The pages of the range in the chunk in which it begins. */
static inline unsigned pages_touched(uint64_t offset, uint64_t length)
{
    uint64_t start = offset % CHUNK_BYTES, end = min_u64(start + length, CHUNK_BYTES);
    return (unsigned)(BIT(divide_up(end, PAGE_BYTES)) - BIT(start / PAGE_BYTES));
}

/* One lock covers a chunk number in all the lines of a family, since they share entries. */
static inline uint64_t chunk_lock(const struct line *line, uint64_t chunk)
{
    return line->family << CHUNK_NUMBER_BITS | chunk;
}

/* catalogue.c */
void catalogue_create(struct pool *pool);
int catalogue_load(struct pool *pool, struct error *err);
/* Waits. Calls `load` for each key of the kind. It gives EBADMSG for a malformed value. */
int catalogue_load_kind(struct pool *pool, enum key_kind kind,
                        int (*load)(struct pool *, struct key, struct decoder *), struct error *err);
void catalogue_free(struct pool *pool);
/* Where that line is, or would be, in catalogue.lines. */
size_t line_index(const struct pool *pool, uint64_t id);
struct line *line_find(const struct pool *pool, uint64_t id);
struct line *line_add(struct txn *txn, struct pool *pool, struct line *parent, uint32_t fork);
void line_put(struct txn *txn, const struct line *line);
/* The same as a transaction of its own, for a caller that commits again soon. */
void line_save(struct pool *pool, const struct line *line);
void line_remove(struct txn *txn, struct pool *pool, struct line *line);
/* A copy of `like` with an identity of its own, and no line yet. */
struct volume *volume_add(struct txn *txn, struct pool *pool, const struct volume_info *like,
                          const char *name);
void volume_put(struct txn *txn, struct volume *volume);
void volume_put_use(struct txn *txn, struct volume *volume);
void volume_remove(struct txn *txn, struct volume *volume);
struct volume *snapshot_find(const struct volume *volume, const char *name);
struct volume *any_volume_after(struct pool *pool, uint64_t id);

/* access.c: what every request does first and last. */
struct volume_access {
    struct volume *volume;
    uint64_t started, deadline;
};

int access_begin(struct volume_access *access, struct volume *volume, uint64_t offset, uint64_t length,
                 bool writes);
/* Passes `status` on. For a write it first waits for the log. */
int access_end(struct volume_access *access, int status);
int access_end_write(struct volume_access *access, int status, bool fua);
/* Take and release the gate and the chunks that a byte range touches. Locking fails if it is outside the
 * volume. */
int range_lock(struct volume *volume, uint64_t offset, uint64_t length, enum lock_mode mode, bool beyond_end);
void range_unlock(struct volume *volume, uint64_t offset, uint64_t length);
/* Sorts the keys, removes repeats and takes them exclusively. The gate is held. Returns how many are left. */
size_t chunks_lock(struct pool *pool, uint64_t *keys, size_t count);
void chunks_unlock(struct pool *pool, const uint64_t *keys, size_t count);

/* read.c, write.c: the range is locked. */
int range_read(struct volume *volume, uint64_t offset, size_t length, uint8_t *buffer, bool keep,
               uint64_t *bad_offset);
int range_write(struct volume *volume, uint64_t offset, size_t length, const uint8_t *buffer,
                uint64_t deadline);

/* diff.c */
struct diff_query {
    struct volume *from, *to; /* without `from`, all that is mapped differs */
    uint64_t end, data_bytes_max;
    bool trusts_places; /* a page that was written again differs; where a copy may pass for that, its content
                           decides */
};

/* As snapshot_diff. */
int volumes_diff(const struct diff_query *query, uint64_t *offset, struct changed_range *ranges,
                 size_t *count, struct error *err);

/* ahead.c. Call it for every read. */
void read_ahead_consider(struct volume *volume, uint64_t offset, size_t length);

/* unmap.c. Takes its own locks. */
int range_unmap(struct volume *volume, uint64_t offset, uint64_t length, bool beyond_end);

/* views.c */
/* Makes the volume see the line, as of its epoch if it is a snapshot; or with NULL, nothing. */
void volume_set_line(struct volume *volume, struct line *line);
/* Adds the line to its parent's views, or takes it out. */
void fork_attach(struct line *line);
void fork_detach(struct line *line);
/* The newest epoch that a snapshot or a fork sees; 0 if there is none. */
uint32_t line_frozen(const struct line *line);
/* The index of its first view from that epoch on. */
size_t line_first_view_from(const struct line *line, uint64_t epoch);
/* Whether it has any view from epoch `first` until before `end`; and whether a snapshot, up to `last`. */
bool line_has_view(const struct line *line, uint32_t first, uint32_t end);
bool line_has_snapshot(const struct line *line, uint32_t first, uint32_t last);
/* The next volume or snapshot from that epoch on; else the one before; else a fork that has views; or NULL.
 */
const struct view *line_view_near(const struct line *line, uint32_t epoch);

/* purge.c */
/* After a view of that epoch has gone. */
void line_lost_view(struct txn *txn, struct line *line, uint32_t epoch);
struct line *line_to_purge(const struct pool *pool);
/* Waits. Frees what nobody sees among the line's next chunks, and counts the chunks that it looked at. */
int purge_step(struct pool *pool, struct line *line, uint64_t *chunks);
/* Waits. The same for one chunk, which is locked. Adds to *entries how many it looked at. */
int purge_chunk(struct pool *pool, struct line *line, uint64_t chunk, size_t *entries);

/* merge.c: as those of purge.c. */
struct line *line_to_merge(const struct pool *pool);
int merge_step(struct pool *pool, struct line *line, uint64_t *chunks);

/* What becomes of data that a volume with the class auto sees. */
enum heat_wish {
    WISH_STAY,
    WISH_HOT,
    WISH_COLD,
    WISHES,
};

struct sorted {
    bool accepts_loss; /* as a migration does; otherwise what cannot be read stays */
    bool unfinished;   /* the same orders are needed again */
    uint64_t pages;
};

/* relocate.c */
struct cleaned {
    uint64_t moved_pages;
    uint64_t filled_pages,
        emptied_pages; /* of the chunks that were written, and of the bands that are empty now */
};

/* Waits. Moves up to `most` used chunks of a closed segment, from *address on, to others of its class. ENOENT
 * after the last. */
int relocate_step(struct pool *pool, enum room_claim claim, uint64_t *address, size_t most, size_t *moved);
/* Waits. Moves what it can out of the bands, which are of one class. It reorders them. */
int bands_clean(struct pool *pool, struct sparse_band *bands, size_t count, struct cleaned *result);

/*
 * Waits; the gate is held. Moves those of the shared bases that belong in the class there, with all that
 * share them. Sets sorted->unfinished if one has changed since the caller looked.
 */
int bases_relocate(struct pool_class *class, const key_array *bases, enum heat_wish wish,
                   struct sorted *sorted);

/* sort.c. The gate is held. */
struct sort_order {
    struct line *line;
    uint64_t chunk;
    enum heat_wish wish;
};

typedef ARRAY(struct sort_order) order_array;

/* Those who see some data. */
struct votes {
    unsigned classes; /* a bit for each that one of them names */
    bool auto_volume, auto_snapshot;
};

/* Both wait. */
int mapping_votes(struct pool *pool, const struct mapping *mapping, struct votes *votes);
/* Where the base belongs that these entries share. */
int base_home(struct pool *pool, const mapping_array *owners, enum heat_wish wish, struct pool_class **home);
/* Waits. Moves each line's entries for the chunk to the classes where they belong. Reorders the orders. */
int chunks_sort(struct pool *pool, order_array *orders, struct sorted *sorted);

/* classes.c */
/* For the catalogue lock's holder: the id of a class that may take data, or AUTO_CLASS_ID. */
int volume_class_choose(struct pool *pool, const char *name, uint8_t *id, struct error *err);
int volume_class_check_room(const struct volume *volume, uint8_t id, struct error *err);
/* The gate is held exclusively, and the caller stores the volume. */
void volume_class_change(struct volume *volume, uint8_t id);
/* Waits. Moves about so many chunks, and adds what it moved or looked at to *pages. */
int volume_move_step(struct pool *pool, uint64_t volume_id, size_t chunks, uint64_t *pages);

/* heat.c */
#define HEAT_CANDIDATES 8192

struct hot_chunk {
    uint64_t heat;
    uint64_t volume_id, chunk;
};

/* Call it for a user's small request, with what the volume sees of its first chunk. */
void heat_note(struct volume *volume, uint64_t offset, size_t length, const struct chunk_view *view);
unsigned heat_of(const struct pool *pool, const struct line *line, uint64_t chunk);
/* Whether any chunk outside the hot class may be hot enough for it. */
bool heat_has_candidates(const struct pool *pool);
/* Takes the hottest of them, and gives the hottest last. */
size_t heat_take_candidates(struct pool *pool, struct hot_chunk *chunks, size_t most);
/* Whether a chunk is worth the place of another. After a refusal, none as cool is a candidate for a while. */
bool heat_displaces(struct pool *pool, unsigned heat, unsigned other);
void heat_free(struct pool *pool);

/* hot.c */
struct hot_room {
    uint64_t pages; /* the most that hot data may take */
    int64_t left;   /* negative if it has too much */
};

/* The pool has a hot class. */
struct hot_room hot_room(struct pool *pool);
/* Waits. Moves up to so many chunks each way. `hand` is where it goes on looking for cold ones. */
int hot_step(struct pool *pool, size_t chunks, uint64_t *hand, uint64_t *pages);

/* fold.c */
#define FOLD_SPAN_CHUNKS 64 /* on disk for ever */

bool entry_can_fold(const struct map_entry *entry);
void fold_note(struct txn *txn, struct pool *pool, const struct mapping *mapping);
/* The rest wait. This one sets catalogue.has_scattered. */
int fold_look_for_work(struct pool *pool);
/* For a line that has no entries. */
int fold_forget_line(struct pool *pool, const struct line *line);
/* Folds one span or more, and adds the pages that it moved to *pages. */
int fold_step(struct pool *pool, size_t most_chunks, uint64_t *pages);

/* delete.c */
#define DELETIONS_AT_ONCE_MAX 64 /* they are one transaction, and all I/O waits for them */

/* manage.c */
/* A change to the catalogue runs between these two; the second makes it durable and passes `status` on. */
int catalogue_begin(struct pool *pool, struct volume *const *volumes, size_t count, struct error *err);
int catalogue_end(struct pool *pool, int status, struct error *err);
/* As catalogue_begin, and refuses a volume. */
int catalogue_begin_at_snapshot(struct volume *snapshot, struct error *err);
/* Waits until the log can take a transaction. */
int catalogue_wait_for_room(struct pool *pool, struct error *err);
int check_not_snapshot(const struct volume *volume, struct error *err);
int volume_name_free(struct pool *pool, const char *name, struct error *err);
/* Waits. For the catalogue lock's holder. */
int volume_set_size(struct volume *volume, uint64_t size_bytes, struct error *err);

/* snapshot.c */
int snapshot_name_free(const struct volume *volume, const char *name, struct error *err);
/* The gate is held exclusively. */
/* Ends the epoch that the volume writes, and returns it. */
uint32_t line_freeze(struct txn *txn, struct volume *volume);
struct volume *snapshot_add(struct txn *txn, struct volume *volume, const char *name, bool periodic);
struct volume *clone_add(struct txn *txn, const struct volume *snapshot, const char *name);
/* Writes "PREFIX-YYYYMMDD-HHMMSS", with a number after it if the volume already has such a snapshot. */
void snapshot_name(const struct volume *volume, const char *prefix, char name[NAME_BYTES]);

/* tags.c */
tag_array tags_copy(const struct volume *volume);
/* Takes the array. */
void tags_replace(struct txn *txn, struct volume *volume, tag_array tags);
/* For catalogue_load, after the volumes. */
int tag_load(struct pool *pool, struct key key, struct decoder *in);
/* May be a transaction. */
void tags_remove_strays(struct pool *pool);
/* Refuses to delete a snapshot that has holds. */
int holds_check_none(const struct volume *snapshot, struct error *err);
/* False if the key is not a limit's. Otherwise *status says whether the value is fit. */
bool limit_change(tag_array *tags, const struct setting *setting, int *status, struct error *err);
int label_change(tag_array *labels, const char *key, const char *value, struct error *err);
int labels_check_count(const tag_array *labels, struct error *err);

/* retention.c */
/* Waits. Takes and deletes periodic snapshots. */
void retention_tick(struct pool *pool);

/* lost.c */
/* Whether the member is absent, and has failed or been away for rebuild-delay. */
bool member_overdue(const struct pool *pool, unsigned disk);
/* Waits. Updates pool->lost_bytes. With `retry`, it first reads the lost pages again, which heals those that
 * it can. */
int lost_recount(struct pool *pool, bool retry);
/* Waits. Sets *offset to where the volume, which may be a draft, is known to have lost data; or UINT64_MAX.
 */
int lost_in_volume(struct volume *volume, uint64_t *offset);
/* Waits. Before the pool starts: marks pool->missing as lost in the maps, and empties it. */
int lost_mark_unplaced(struct pool *pool);
