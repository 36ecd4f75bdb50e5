/*
 * Volumes, snapshots and their maps.
 *
 * A volume writes to a line. A line's map holds an entry for each chunk and each epoch in which that chunk
 * was given a new place. A snapshot is only an epoch of a line, and sees the newest entries up to it; taking
 * one starts the next epoch. A clone or a rollback starts a new line, which sees its parent as of the fork
 * wherever it has no entry itself.
 *
 * Each entry that maps a chunk has an owner key under the chunk's address, so a pool address leads back to
 * volumes.
 */
#pragma once

#include "reo/pool/state.h"
#include "reo/volume.h"

#define CHUNK_NUMBER_BITS 44
#define EPOCH_PRESENT UINT32_MAX
#define ALL_PAGES 0xffffu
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
    uint32_t fork;       /* the parent's epoch */
    uint32_t epoch;      /* the one that is being written */
    bool purge;          /* some entries of it or its ancestors may be seen by nobody */
    uint64_t purge_from; /* the chunk that the purge has reached */
    bool purge_again;    /* more became unseen behind that */
    /* Not stored: */
    ARRAY(struct view) views; /* by epoch */
};

#define READ_STREAMS_MAX 4
#define READ_KEEP_BYTES_MAX (128 * KIB) /* a larger read would only push better pages out of the cache */

/* Reads of which each began where the last ended. */
struct read_stream {
    uint64_t start, next; /* offsets */
    uint64_t reads;
    uint64_t ahead_end; /* the first chunk that has not been read ahead */
};

struct volume {
    struct volume_info info;
    struct pool *pool;
    struct line *line;
    uint32_t epoch; /* a snapshot's */
    uint64_t holds;
    uint64_t next_write;                   /* where a sequential writer would go on */
    uint64_t bytes_being_read, deep_until; /* see ahead.c */
    struct write_stream writes;
    struct read_stream streams[READ_STREAMS_MAX]; /* the latest first */
};

struct catalogue {
    ARRAY(struct volume *) volumes; /* by id */
    ARRAY(struct line *) lines;     /* by id */
    struct lock_table chunks;       /* by chunk_lock */
    uint64_t chunks_being_read_ahead;
    bool retention_paused;
};

struct map_entry {
    uint64_t address;          /* 0: unmapped, whatever older entries say */
    uint16_t written;          /* the other pages read as zero */
    bool shared;               /* the address may have other owners */
    uint8_t lost[CHUNK_PAGES]; /* by page, the sectors that were already lost when it was written */
};

/* An entry with its place in the map. */
struct mapping {
    struct line *line; /* NULL if there is none */
    uint32_t epoch;
    uint64_t chunk;
    struct map_entry entry;
};

typedef ARRAY(struct mapping) mapping_array;

static inline bool is_snapshot(const struct volume *volume)
{
    return volume->info.parent_id != 0;
}

static inline uint32_t volume_epoch(const struct volume *volume)
{
    return is_snapshot(volume) ? volume->epoch : volume->line->epoch;
}

/* One lock covers a chunk number in all the lines of a family, since they share entries. */
static inline uint64_t chunk_lock(const struct line *line, uint64_t chunk)
{
    return line->family << CHUNK_NUMBER_BITS | chunk;
}

/* catalogue.c */
void catalogue_create(struct pool *pool);
int catalogue_load(struct pool *pool, struct error *err);
void catalogue_free(struct pool *pool);
/* Where that line is, or would be, in catalogue.lines. */
size_t line_index(const struct pool *pool, uint64_t id);
struct line *line_find(const struct pool *pool, uint64_t id);
struct line *line_add(struct txn *txn, struct pool *pool, struct line *parent, uint32_t fork);
void line_put(struct txn *txn, const struct line *line);
void line_needs_purge(struct txn *txn, struct line *line);
void line_remove(struct txn *txn, struct pool *pool, struct line *line);
/* A copy of `like` with an identity of its own, and no line yet. */
struct volume *volume_add(struct txn *txn, struct pool *pool, const struct volume_info *like,
                          const char *name);
void volume_put(struct txn *txn, const struct volume *volume);
void volume_put_use(struct txn *txn, const struct volume *volume);
void volume_remove(struct txn *txn, struct volume *volume);
struct volume *snapshot_find(const struct volume *volume, const char *name);

/* map.c. Those that return a status wait. */
int map_find(struct pool *pool, struct line *line, uint32_t epoch, uint64_t chunk, struct mapping *found);
/* The first chunk from *chunk on that has an entry in the line, or with `ancestors` in any of those; or
 * ENOENT. */
int map_next(struct pool *pool, const struct line *line, bool ancestors, uint64_t *chunk);
/* All of one line's entries for a chunk, newest first. */
int map_versions(struct pool *pool, struct line *line, uint64_t chunk, mapping_array *versions);
int map_owners(struct pool *pool, uint64_t address, mapping_array *owners);
/* The first address from *address to `last` that has an owner; or ENOENT. */
int map_next_owned(struct pool *pool, uint64_t *address, uint64_t last);
/* They keep the owner keys in step; `was` is the address that this entry had before.
 */
void map_put(struct txn *txn, struct pool *pool, const struct mapping *mapping, uint64_t was);
void map_delete(struct txn *txn, const struct mapping *mapping);
/* Whether the entry is newer than all that others can see of the volume's line, so that it may change in
 * place. */
bool mapping_private(const struct volume *volume, const struct mapping *mapping);

/* An entry is about to stop owning its chunk. */
struct disowning {
    uint64_t address;
    bool last, locked;
};

/* Waits. Afterwards the transaction can be made with no further lookup. One of the next two follows, even a
 * failure. */
int disown_prepare(struct pool *pool, const struct map_entry *entry, struct disowning *disowning);
/* Frees the chunk if this was its last owner. */
void disown(struct txn *txn, struct pool *pool, struct disowning *disowning);
void disown_cancel(struct pool *pool, struct disowning *disowning);

/* The volume is to see `entry` in place of `found`. */
struct remapping {
    struct volume *volume;
    const struct mapping *found;
    const struct map_entry *entry;
    /* Set by remap_prepare: */
    bool private;     /* see mapping_private */
    bool orphaned;    /* `found` is inherited, and nobody else sees it any more */
    bool hides_older; /* an older entry maps the chunk */
    struct disowning disowning;
};

/* Waits, last of all for room. On success, remap follows with no wait in between. */
int remap_prepare(struct remapping *remapping, uint64_t deadline);
void remap(struct txn *txn, struct remapping *remapping);
/* Both, as a transaction of its own. */
int map_replace(struct volume *volume, const struct mapping *found, const struct map_entry *entry,
                uint64_t deadline);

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

/* ahead.c. Call it for every read. */
void read_ahead_consider(struct volume *volume, uint64_t offset, size_t length);

/* unmap.c. Takes its own locks. */
int range_unmap(struct volume *volume, uint64_t offset, uint64_t length, bool beyond_end);

/* views.c */
typedef ARRAY(struct volume *) volume_array;

/* Makes the volume see the line, as of its epoch if it is a snapshot; or with NULL, nothing. */
void volume_set_line(struct volume *volume, struct line *line);
/* Adds the line to its parent's views, or takes it out. */
void fork_attach(struct line *line);
void fork_detach(struct line *line);
/* The newest epoch that a snapshot or a fork sees; 0 if there is none. */
uint32_t line_frozen(const struct line *line);
/* Waits. Adds, up to `most` in all, those who see the line's entry for `chunk` that holds from epoch `from`
 * until `end`. */
int viewers_between(struct pool *pool, const struct line *line, uint64_t from, uint64_t end, uint64_t chunk,
                    size_t most, volume_array *viewers);
/* Waits. Lists up to `most` of those who see the entry. */
int mapping_viewers(struct pool *pool, const struct mapping *mapping, size_t most, volume_array *viewers);
/* Waits. Whether nobody but the volume sees the entry that it has found; false if lost metadata hides that.
 */
int last_viewer(const struct volume *volume, const struct mapping *found, bool *last);

/* purge.c */
struct line *line_to_purge(const struct pool *pool);
/* Waits. Frees what nobody sees among the line's next chunks, and counts the chunks that it looked at. */
int purge_step(struct pool *pool, struct line *line, uint64_t *chunks);

/* relocate.c */
typedef ARRAY(uint64_t) key_array;

/* Wait. From an address to its owners: list their locks, take them, and list the owners again. EBUSY if it
 * has others by then. */
int owners_add_locks(struct pool *pool, uint64_t address, key_array *locks);
int owners_locked(struct pool *pool, uint64_t address, const key_array *locks, mapping_array *owners);
/* Waits. Moves up to `most` used chunks of a segment, from *address on, to the present layout. ENOENT after
 * the last. */
int relocate_step(struct pool *pool, uint64_t *address, size_t most, size_t *moved);

/* manage.c */
#define DELETIONS_AT_ONCE_MAX 64 /* they are one transaction, and all I/O waits for them */

/* A change to the catalogue runs between these two; the second makes it durable and passes `status` on. */
int catalogue_begin(struct pool *pool, struct volume *const *volumes, size_t count, struct error *err);
int catalogue_end(struct pool *pool, int status, struct error *err);
int volume_name_free(struct pool *pool, const char *name, struct error *err);

/* snapshot.c */
/* The gate is held exclusively. */
void snapshot_add(struct txn *txn, struct volume *volume, const char *name, bool periodic);
struct volume *clone_add(struct txn *txn, const struct volume *snapshot, const char *name);
/* Writes "PREFIX-YYYYMMDD-HHMMSS", with a number after it if the volume already has such a snapshot. */
void snapshot_name(const struct volume *volume, const char *prefix, char name[NAME_BYTES]);

/* retention.c */
int retention_check(const char *policy, struct error *err);
/* Waits. Takes and deletes periodic snapshots. */
void retention_tick(struct pool *pool);

/* lost.c */
/* Whether the member is absent, and has failed or been away for rebuild-delay. */
bool member_overdue(const struct pool *pool, unsigned disk);
/* Waits. Updates pool->lost_bytes. With `retry`, it first reads the lost pages again, which heals those that
 * it can. */
int lost_recount(struct pool *pool, bool retry);
/* Waits. Before the pool starts: marks pool->missing as lost in the maps, and empties it. */
int lost_mark_unplaced(struct pool *pool);
