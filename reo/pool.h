/*
 * The engine's interface: pools and their members. See also volume.h and jobs.h.
 *
 * A function marked "waits" runs in a fiber (base/fiber.h); the others return at once and may be called
 * anywhere. Errors: EINVAL bad input, ENOENT, EEXIST, EBUSY, ENOSPC, EROFS, EPERM refused unless forced, EIO
 * lost data, EAGAIN too few members for now, ETIMEDOUT, EDQUOT no room under the members, ENOTSUP unknown
 * format feature, ENOKEY the pool is encrypted and its key is needed, ESHUTDOWN the pool has stopped.
 */
#pragma once

#include "reo/base/envelope.h"
#include "reo/base/fiber.h"
#include "reo/base/load.h"
#include "reo/code/code.h"
#include "reo/host.h"
#include "reo/member.h"

#define POOL_MEMBER_BYTES_MIN (256 * MIB)
#define POOL_CACHE_BYTES_DEFAULT (256 * MIB)

struct pool;

/* Letters, digits, '-', '_' and '.', starting with a letter or digit. `what` names it in the error. */
int name_check(const char *what, const char *name, struct error *err);

/* A part of the on-disk format that a pool may have or lack. A new pool has all; see pool_upgrade. */
struct pool_feature {
    const char *name, *benefit;
    bool by_choice; /* only a pool that was created with it has it */
};

/* This release's features in turn, then NULL. Later releases only append. */
const struct pool_feature *pool_feature(unsigned index);
/* Those that are not by choice, as a bit for each index. */
uint64_t pool_features_usual(void);

/* What a member's label says. */
struct member_identity {
    uint8_t pool_id[UUID_BYTES], member_id[UUID_BYTES];
    char pool_name[NAME_BYTES];
    char location[MEMBER_LOCATION_BYTES]; /* where its pool last had it */
    uint64_t generation;
    unsigned member_count;
    bool released; /* by pool_close(POOL_RELEASE) */
    bool encrypted;
    struct key_envelope envelope; /* if it is */
};

/* Waits. ENOENT if it has no label. Borrows the member, which no open pool may hold. */
int member_identify(struct sched *sched, struct member *member, struct member_identity *identity,
                    struct error *err);

struct pool_spec {
    const char *name;
    const struct code *code; /* copied */
    uint64_t strip_bytes;    /* 0: 64 KiB */
    struct member **members; /* the last `spare_count` are spares, and the `fast_count` before them fast */
    unsigned member_count, spare_count;
    bool force; /* overwrite another pool's labels; accept a pool that would not survive one domain */
    /* For simulation: sizes in place of those that follow from the members'. With them, any member size is
     * allowed. */
    uint64_t slab_bytes, log_bytes;
    uint64_t without_features; /* for simulation too: a bit for each index of pool_feature to leave off */
    unsigned fast_count;
    const struct pool_key *key;          /* NULL for a pool that is not encrypted; copied */
    const struct key_envelope *envelope; /* of that key, likewise */
};

/* Room on the members that adds nothing to the capacity. All is 0 where that is too little to mention. */
struct unused_room {
    uint64_t bytes;
    uint64_t beyond_bytes;   /* of those, past the most that the pool can address on one member */
    unsigned width;          /* at which a migration would give the most capacity; 0 if none gives more */
    uint64_t capacity_bytes; /* that it would give */
};

struct layout_preview {
    uint64_t capacity_bytes, strip_bytes;
    int survives, survives_domains;
    uint64_t move_bytes, seconds; /* migration only */
    const char *method;           /* migration only: "copy", "add-diagonal", "drop-diagonal", "add-column" */
    uint64_t staying;             /* migration only: members that the one it replaces was removing */
    struct unused_room unused;
    unsigned fast_members, copies; /* the second: of the log and the metadata */
    unsigned bulk_copies;          /* those that the fast members cannot take */
};

/* Waits. Makes every check of pool_create and changes nothing. Borrows the members. */
int pool_preview(const struct pool_host *host, const struct pool_spec *spec, struct layout_preview *preview,
                 struct error *err);
/* Waits. Takes the members, and closes them if it fails. `host` is copied. */
int pool_create(const struct pool_host *host, const struct pool_spec *spec, struct pool **pool,
                struct error *err);

struct pool_open_options {
    const uint8_t *pool_id;     /* members of other pools are ignored; NULL: the first label decides */
    uint64_t known_generation;  /* the last one given to this host's `confirm`, or 0 */
    bool read_only;             /* nothing is written to any member */
    bool force;                 /* even if the newest writes may be on members that are absent */
    const struct pool_key *key; /* of an encrypted pool; copied */
};

/* Waits; recovers after a crash. Takes the members, in any order, and closes those that it does not use. */
int pool_open(const struct pool_host *host, struct member **members, unsigned count,
              const struct pool_open_options *options, struct pool **pool, struct error *err);

enum pool_closing {
    POOL_CLOSE,   /* destage and checkpoint */
    POOL_RELEASE, /* the same, and mark the labels as free for another machine */
    POOL_DESTROY, /* erase the labels */
    POOL_ABANDON, /* write nothing more */
};

/* Makes every call in progress and every later one fail with ESHUTDOWN soon, and writes nothing more: a
 * crash. */
void pool_stop(struct pool *pool);
/* Waits, also for calls in progress; begin no new ones. Frees the pool and its volumes and closes its
 * members, always. */
int pool_close(struct pool *pool, enum pool_closing how, struct error *err);

/* Changes host->cache_bytes. A smaller cache shrinks as it is used. */
void pool_set_cache(struct pool *pool, uint64_t bytes);

enum pool_state {
    POOL_HEALTHY,
    POOL_DEGRADED, /* also while some classes are unavailable and others are not */
    POOL_UNAVAILABLE,
};

struct pool_status {
    char name[NAME_BYTES];
    uint8_t id[UUID_BYTES];
    enum pool_state state;
    bool read_only, stopped;
    uint64_t features;          /* a bit for each index of pool_feature that is on */
    bool upgradable, upgrading; /* some are off; some do not cover all that is stored yet */
    bool low_space;             /* past warn-at */
    bool full;                  /* writes that need new room are refused */
    bool members_full;          /* all writes are, until what lies under the members has room again */
    uint64_t last_scrub;        /* Unix seconds when one last ran to its end; 0 if none has */
    uint64_t scrub_age;   /* seconds since then; if none has, since the pool was made or one was given up */
    uint64_t scrub_every; /* the setting, in seconds */
    int survives, survives_domains; /* the least of any class; -1 when one is unavailable */
    const struct code *code;        /* of the default class's new segments; valid until the pool closes */
    uint64_t strip_bytes, capacity_bytes, used_bytes, lost_bytes, generation;
    uint64_t gap_bytes;                     /* free, in bands that hold data */
    uint64_t cleaned_bytes, folded_bytes;   /* moved since the pool opened */
    uint64_t promoted_bytes, demoted_bytes; /* likewise, into the hot class and out of it */
    unsigned fast_members;
    unsigned log_copies, log_bulk_copies; /* of each batch, and how many of them go to bulk members now */
    unsigned metadata_copies;
    bool fast_full;               /* metadata lies on bulk members because a fast one has no room for it */
    uint64_t metadata_bulk_bytes; /* the room that it has on bulk members */
    uint64_t cache_bytes, dirty_bytes;
    uint64_t reads, writes, read_bytes, written_bytes; /* by volumes, since the pool opened */
    uint64_t read_time, write_time;                    /* summed over those */
    uint64_t healed_pages, repaired_checksums;
    unsigned layout_count; /* of the default class: those that hold data, and the one for new segments */
    struct {
        const struct code *code;
        uint64_t strip_bytes, used_bytes, segments;
    } layouts[8];
};

void pool_status(struct pool *pool, struct pool_status *status);
void pool_unused_room(struct pool *pool, struct unused_room *unused);

enum member_state {
    MEMBER_OK,
    MEMBER_SLOW,
    MEMBER_REBUILDING, /* or catching up */
    MEMBER_LEAVING,    /* being replaced or removed, and still in service */
    MEMBER_SPARE,
    MEMBER_ABSENT, /* the host should look for it, and call member_attach */
    MEMBER_PULLED,
    MEMBER_FAILED, /* dropped out too often; absent until member_clear */
};

struct member_status {
    unsigned index; /* stable while it is in the pool */
    uint8_t id[UUID_BYTES];
    char location[MEMBER_LOCATION_BYTES], domain[MEMBER_NAME_BYTES], serial[MEMBER_NAME_BYTES];
    enum member_state state;
    bool spare, fast;
    bool
        set_aside; /* open, but out of service until it is fit again or is needed; its state is MEMBER_SLOW */
    bool no_room;  /* its file system or thin device is full */
    uint64_t state_age;
    int replaces; /* an index, or -1 */
    uint64_t size_bytes, allocated_bytes, p99;
    uint64_t discarded_bytes; /* since the pool opened */
    struct load_counters load;
    uint64_t read_errors, write_errors, checksum_errors;
    struct member *backend; /* NULL while it is not open; valid until the next wait */
};

/* Fills up to POOL_MEMBERS_MAX entries and returns how many. */
unsigned pool_members(struct pool *pool, struct member_status *members);
const char *member_state_name(enum member_state state);

/* All of these wait. Those given a member take it, and close it if they fail. */
int member_pull(struct pool *pool, unsigned index, bool force, struct error *err);
/* A member of this pool has turned up. `insert` also takes back a pulled one. `as_index`, if not -1, names
 * the absent member that this disk is when it has no label left; it is then rebuilt in full. */
int member_attach(struct pool *pool, struct member *member, bool insert, int as_index, struct error *err);
/* Gives the job. A smaller disk that lowers the capacity needs `force`. */
int member_replace(struct pool *pool, unsigned index, struct member *member, bool force, uint64_t *job,
                   struct error *err);
/* Likewise, onto one of the pool's spares. */
int spare_take(struct pool *pool, unsigned index, unsigned spare, bool force, uint64_t *job,
               struct error *err);
/* More room for new segments. The layout stays. */
int member_add(struct pool *pool, struct member *member, bool force, struct error *err);
/* The same, and every segment gets a blank data column on it. EINVAL where that cannot be done in place. */
int member_add_column(struct pool *pool, struct member *member, bool force, struct error *err);
/* Uses the room that a member has gained by being enlarged in place. EINVAL if it has gained none. */
int member_grow(struct pool *pool, unsigned index, struct error *err);
int member_set_domain(struct pool *pool, unsigned index, const char *domain, struct error *err);
/* Resets the error counts and lets a failed member return. */
int member_clear(struct pool *pool, unsigned index, struct error *err);
int spare_add(struct pool *pool, struct member *member, bool force, struct error *err);
/* A fast member takes the log and the metadata. A fast spare stands in for one. */
int fast_add(struct pool *pool, struct member *member, bool spare, bool force, struct error *err);
int spare_remove(struct pool *pool, unsigned index, struct error *err);

/* Settings are text, as users type them. */
struct setting {
    const char *key, *value;
};

#define SETTING_VALUE_BYTES 128

/* Waits. All or nothing; an unknown key or a bad value is named. */
int pool_set(struct pool *pool, const struct setting *settings, size_t count, struct error *err);
/* With `force`, the hot-class may be weaker than the default. */
int pool_set_with(struct pool *pool, const struct setting *settings, size_t count, bool force,
                  struct error *err);
/* The key of setting number `index` with its present value, or NULL after the last. */
const char *pool_setting(struct pool *pool, size_t index, char value[SETTING_VALUE_BYTES]);

/* Records keep the host's own facts (exports, reservations, events) in the pool, under a kind and a number.
 */
#define RECORD_BYTES_MAX (64 * KIB)

enum record_kind {
    RECORD_TARGET = 1,
    RECORD_RESERVATION = 2, /* by volume id; deleted with the volume */
    RECORD_EVENT = 3,
    RECORD_FREED_LUNS = 4, /* one record, number 1 */
    RECORD_REPLICATION = 5,
    RECORD_SENDER = 6, /* by volume id */
};

/* Waits until it is durable. Atomic. A length of 0 deletes it. Works on a full pool. */
int record_put(struct pool *pool, enum record_kind kind, uint64_t id, const void *bytes, size_t length,
               struct error *err);
/* Waits. The first record at or after *id, which it updates; ENOENT if there is none. The caller frees
 * *bytes. */
int record_next(struct pool *pool, enum record_kind kind, uint64_t *id, void **bytes, size_t *length,
                struct error *err);
