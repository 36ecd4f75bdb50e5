/* The engine's interface: volumes, snapshots and their I/O. Conventions are in pool.h. */
#pragma once

#include "reo/pool.h"

#define CHUNK_BYTES (64 * KIB)
#define SECTOR_BYTES 512u
#define VOLUME_BYTES_MAX (1024 * 1024 * TIB)
#define VOLUME_IO_BYTES_MAX (8 * MIB)
#define SNAPSHOT_HOLDS_MAX 16
#define HOLD_TAG_BYTES 128 /* like the next two, with the zero at the end */
#define LABEL_KEY_BYTES 64
#define LABEL_VALUE_BYTES 256
#define VOLUME_LABELS_MAX 32

/* A volume, or a snapshot (which is read-only). The pointer is valid until the next wait, or while it is
 * held. */
struct volume;

struct volume_info {
    uint64_t id;        /* never reused in the pool */
    uint64_t parent_id; /* a snapshot's volume; 0 for a volume */
    uint8_t uuid[UUID_BYTES];
    uint8_t identity[UUID_BYTES]; /* its uuid; or, if it was received, the identity of the snapshot that was
                                     sent */
    uint64_t
        replica_of; /* a replica is read-only, and holds what the snapshot with this id does or did; else 0 */
    char name[NAME_BYTES];       /* a snapshot's own part, without "VOL@" */
    char origin[2 * NAME_BYTES]; /* what a clone was made from */
    uint64_t size_bytes, used_bytes,
        created;             /* used: all that it maps, shared or not; created: Unix seconds */
    uint64_t snapshot_count; /* 0 for a snapshot */
    uint32_t block_bytes;
    bool sync_always;
    bool reserved; /* see reserve.h; never a snapshot, and not passed on to clones */
    bool periodic; /* a snapshot made by snapshot-keep */
    char snapshot_keep[SETTING_VALUE_BYTES];
};

/* Its settings iops-max and bandwidth-max, for the host to enforce. 0 is no limit. */
struct volume_limits {
    uint64_t requests, bytes; /* a second */
};

/* A snapshot has its volume's. */
struct volume_limits volume_limits(const struct volume *volume);
const struct volume_info *volume_info(const struct volume *volume);
struct pool *volume_pool(const struct volume *volume);
/* A class or CLASS_AUTO. A snapshot has its volume's. */
const char *volume_class_name(const struct volume *volume);
/* Whether its class and all others in which it may have data are available. */
bool volume_available(const struct volume *volume);
/* Whether some of its data may have yet to reach that class. */
bool volume_is_moving(const struct volume *volume);
/* "VOL" or "VOL@SNAP". NULL if there is none. */
struct volume *volume_find(struct pool *pool, const char *name);
struct volume *volume_by_id(struct pool *pool, uint64_t id);
/* The volume or snapshot with the next higher id, or NULL. Start with 0. */
struct volume *volume_after(struct pool *pool, uint64_t id);
/* The tags of its holds in alphabetical order, and then NULL. Valid until the next wait. */
const char *snapshot_hold_tag(const struct volume *snapshot, size_t index);
/* As for the holds, the keys of its labels, without "label.", and their values. A snapshot has none. */
const char *volume_label(const struct volume *volume, size_t index, const char **value);
/* Keeps a volume or snapshot from being deleted (EBUSY) or purged, in memory only. Exports hold theirs; every
 * call here holds its own. */
void volume_hold(struct volume *volume);
void volume_drop(struct volume *volume);
/* While paused, snapshot-keep takes and deletes nothing. It is for the times when exports do not hold their
 * snapshots: from pool_open, with no wait in between, until they are up; and from their end until pool_close.
 */
void retention_pause(struct pool *pool, bool paused);

/* All that follows waits. Changes to the catalogue are durable when they return. */
int volume_create(struct pool *pool, const char *name, uint64_t size_bytes, uint32_t block_bytes,
                  struct error *err);
/* In that class, or with CLASS_AUTO. */
int volume_create_in(struct pool *pool, const char *class_name, const char *name, uint64_t size_bytes,
                     uint32_t block_bytes, struct error *err);

struct volume_spec {
    const char *name, *class_name;
    uint64_t size_bytes;
    uint32_t block_bytes;
    bool reserve;
};

int volume_create_with(struct pool *pool, const struct volume_spec *spec, struct error *err);
/* A volume or a snapshot. One that snapshot-keep has taken is no longer subject to it. */
int volume_rename(struct volume *volume, const char *name, struct error *err);
int volume_resize(struct volume *volume, uint64_t size_bytes, bool allow_shrink, struct error *err);
/* Makes a replica writable. */
int volume_promote(struct volume *volume, struct error *err);
/* All or nothing. The keys: class, sync, snapshot-keep, reserve, iops-max, bandwidth-max, and label.KEY,
 * which an empty value deletes.
 */
int volume_set(struct volume *volume, const struct setting *settings, size_t count, struct error *err);
/*
 * A volume or a snapshot. A purge job frees the room. A volume that has snapshots needs `recursive`; many of
 * them go in steps, oldest first, and a crash or an error may leave the rest.
 */
int volume_delete(struct volume *volume, bool recursive, struct error *err);

/*
 * The snapshots of a volume with ids in that range. If any is held or in use, none is deleted. They go as in
 * volume_delete, and *deleted counts them. With `dry_run` it only checks and counts.
 */
int snapshots_delete(struct volume *volume, uint64_t first_id, uint64_t last_id, bool dry_run,
                     size_t *deleted, struct error *err);

/*
 * Nothing deletes a snapshot that has a hold. A tag is made like a name, and may have ':' too. Holding again
 * changes nothing; releasing again is ENOENT. Both work in any format, and on a full pool.
 */
int snapshot_hold(struct volume *snapshot, const char *tag, struct error *err);
int snapshot_release(struct volume *snapshot, const char *tag, struct error *err);

/* One atomic snapshot of `count` volumes of a pool. */
int snapshot_create(struct volume *const *volumes, const char *const *names, size_t count, struct error *err);
int snapshot_clone(struct volume *snapshot, const char *name, struct error *err);
/* `saved` gets the name of the snapshot that keeps the present state. */
int snapshot_rollback(struct volume *snapshot, char saved[NAME_BYTES], struct error *err);

struct changed_range {
    uint64_t offset, length;
    bool unmapped; /* in `to` */
};

/*
 * The ranges from *offset on, in whole pages, where `to` may differ from `from`. Gives up to *count of them
 * and updates both; *offset is UINT64_MAX after the last. It stops after a few seconds, even with none.
 */
int snapshot_diff(struct volume *from, struct volume *to, uint64_t *offset, struct changed_range *ranges,
                  size_t *count, struct error *err);

struct volume_space {
    uint64_t id;
    uint64_t unique_bytes; /* what deleting it alone would free */
};

/*
 * For a volume (first) and each of its snapshots. It reads the map of what differs among them, or without
 * page maps all of it, and gives ETIMEDOUT if that takes longer than `patience`. The caller frees *spaces.
 */
int volume_space(struct volume *volume, uint64_t patience, struct volume_space **spaces, size_t *count,
                 struct error *err);
/* Likewise: what deleting all the volume's snapshots with ids in that range would free. */
int snapshots_space(struct volume *volume, uint64_t first_id, uint64_t last_id, uint64_t patience,
                    uint64_t *bytes, struct error *err);

struct class_share {
    char name[NAME_BYTES];
    uint64_t bytes;
};

/*
 * Its used_bytes, by the classes in which they lie; up to POOL_CLASSES_MAX. Where that takes reading its map
 * for longer than `patience`, it is an estimate.
 */
int volume_class_shares(struct volume *volume, uint64_t patience, struct class_share *shares, size_t *count,
                        struct error *err);

/*
 * I/O. Offsets and lengths are multiples of SECTOR_BYTES and inside the volume (else ERANGE); reads and
 * writes are at most VOLUME_IO_BYTES_MAX. Page-aligned buffers are fastest, and the engine reads a write's
 * buffer more than once, so it must not change during the call. Requests that overlap in time take effect in
 * some order, each as a whole up to 1 MiB. After an error each sector of a write is old or new. EIO sets
 * *bad_offset (may be NULL) to the first lost byte.
 */
int volume_read(struct volume *volume, uint64_t offset, size_t length, void *buffer, uint64_t *bad_offset);
int volume_write(struct volume *volume, uint64_t offset, size_t length, const void *buffer, bool fua);
/* Any length. The range then reads as zero. */
int volume_unmap(struct volume *volume, uint64_t offset, uint64_t length);
/* Makes every write that has returned durable. */
int volume_flush(struct volume *volume);
/*
 * Reads up to 1 MiB, lets `change` (which must not wait) edit it, and writes it back if that returns true,
 * with no other request in between.
 */
int volume_update(struct volume *volume, uint64_t offset, size_t length,
                  bool (*change)(void *argument, uint8_t *bytes), void *argument, bool fua);
/* Within one pool, any length, ranges not overlapping. Shares whole chunks that are aligned in both. */
int volume_copy(struct volume *from, uint64_t from_offset, struct volume *to, uint64_t to_offset,
                uint64_t length);
/* Whether the page at `offset` is mapped, and for how many bytes from `offset` that stays so (perhaps fewer
 * than all). */
int volume_extent(struct volume *volume, uint64_t offset, bool *mapped, uint64_t *length);

struct lost_range {
    uint64_t volume_id, offset, length;
};

/* Calls `each` (which must not wait) for the lost ranges of every volume and snapshot, until it returns
 * false. */
int pool_errors(struct pool *pool, bool (*each)(void *argument, const struct lost_range *range),
                void *argument, struct error *err);
