/*
 * One pool of the registry. Private to server/reod/.
 *
 * A pool is called what its record is called. Its labels are made to agree whenever it is served, so a rename
 * takes effect with the one change of the record, and a crash leaves the old name or the new one.
 */
#pragma once

#include "mgmt/common/json.h"
#include "mgmt/features.h"
#include "server/reod/finder.h"
#include "server/reod/journal.h"
#include "server/reod/registry.h"

/* Where the key that opened an envelope came from. That envelope may be an outdated member's. */
struct key_source {
    bool known, replaces; /* the second: `path` is to take the place of those that the record has */
    struct key_envelope envelope;
    char path[KEY_PATH_BYTES];
};

struct entry {
    struct list link;
    struct registry *registry;
    struct pool_place place;
    struct fence fence;
    bool fenced;
    struct key_source key_source;

    struct pool *pool;
    bool serving;         /* new holds get the pool */
    struct error reason;  /* why they do not */
    struct error refusal; /* why the last generation could not be kept, if it could not */
    json_t *absences;
    bool hidden;   /* being made or removed: it cannot be held */
    bool tried;    /* the keeper has made its first attempt */
    bool stopped;  /* by the engine */
    bool resting;  /* the keeper is to end */
    bool changing; /* someone is creating, importing or removing it */
    unsigned holds, pool_holds;

    struct group keeper;
    struct waitq wake_keeper;
    uint64_t next_wide_search;
    struct turnstile saving, attaching, catalogue, keying;
    struct journal journal;
    struct replicator *replicator; /* while it is served */
    struct meter *meter;
};

static inline struct pool *entry_served_pool(const struct entry *entry)
{
    return entry->serving && !entry->stopped ? entry->pool : NULL;
}

static inline bool entry_is_encrypted(const struct entry *entry)
{
    return entry->place.features & feature_of_encryption();
}

/* What the API holds. */
struct hold {
    struct hosted_pool hosted;
    struct entry *entry;
};

static inline struct entry *entry_of(struct hosted_pool *hosted)
{
    return CONTAINER_OF(hosted, struct hold, hosted)->entry;
}

/* registry.c */
/* Divides the cache equally among the pools. */
void registry_share_cache(struct registry *registry);
struct entry *entry_find(struct registry *registry, const char *name);
struct entry *entry_find_by_id(struct registry *registry, const uint8_t id[UUID_BYTES]);
/* It starts hidden, and without a keeper. */
struct entry *entry_create(struct registry *registry, const char *name);
/* In memory only. The name is free. */
void entry_rename(struct entry *entry, const char *name);
/* Waits until nobody holds it. Its pool is closed. */
void entry_destroy(struct entry *entry);
void entry_event(struct entry *entry, const char *kind, bool alert, const char *text);
/* An event of the kind "admin": what the holder of that token did. */
void entry_note(struct entry *entry, const char *token, const char *text);
/* Waits. */
int entry_save(struct entry *entry, struct error *err);
/* Waits. Makes the record list the features that entry->pool has, and logs a failure. */
void entry_save_features(struct entry *entry);
struct pool_host entry_host(struct entry *entry);

/* keeper.c. All but keeper_start wait. */
void keeper_start(struct entry *entry);
void keeper_stop(struct entry *entry);
/* Opens the pool from wherever its members are. `key` may be NULL. */
int entry_find_and_open(struct entry *entry, const struct given_key *key, struct error *err);
/* Opens the pool from these members, and serves it. */
int entry_open(struct entry *entry, const json_t *locations, bool force, struct error *err);
/* Brings up the exports and events of entry->pool, or closes it. */
int entry_serve(struct entry *entry, struct error *err);
int entry_close(struct entry *entry, enum pool_closing how, struct error *err);

/* What a disk that is opened must be. */
enum expectation {
    EXPECT_MEMBER, /* one that no other program has used since */
    EXPECT_BLANK,  /* these two are about to be overwritten, and must be no part of any pool that is open */
    EXPECT_ANYTHING,
};

static inline enum expectation expect_newcomer(bool force)
{
    return force ? EXPECT_ANYTHING : EXPECT_BLANK;
}

/* members.c. All but the first wait. */
struct search search_begin(struct registry *registry);
/* Opens the locations at once; members[i] is NULL for one that fails. Returns an error, EBUSY and ESTALE
 * first. */
int entry_open_members(struct entry *entry, const json_t *locations, enum member_access access,
                       enum expectation expected, struct member **members, struct error *err);
void close_members(struct member **members, size_t count);
/* Records why no member of the pool is at a location that `search` has looked at. */
void entry_note_absence(struct entry *entry, struct search *search, const char *location);
/* Attaches the absent members that can be found, and keeps the place up to date. */
void entry_gather(struct entry *entry);

/* pool_changes.c: the functions of registry_pools that add, rename, upgrade and remove pools. */
int registry_create(void *context, struct pool_spec *spec, const json_t *locations,
                    const struct given_key *key, bool dry_run, struct layout_preview *preview,
                    struct error *err);
int registry_import(void *context, const struct import_request *request, char name[NAME_BYTES],
                    struct error *err);
int registry_rename(void *context, const char *name, const char *new_name, struct error *err);
int registry_upgrade(struct hosted_pool *hosted, uint64_t *job, struct error *err);
int registry_remove(void *context, const char *name, enum pool_closing how, struct error *err);

/* Ends a change: the entry can be held, and has its keeper. */
void entry_publish(struct entry *entry);

/* pool_keys.c. All wait. */
/* Gets the key for that label into the key safe, from `given` unless that is NULL. ENOKEY if it cannot. */
int entry_find_key(struct entry *entry, const struct member_identity *newest, const struct given_key *given,
                   bool force, struct error *err);
/* The same for a pool that is open. */
int entry_check_key(struct entry *entry, const struct given_key *given, struct error *err);
void entry_note_key_source(struct entry *entry, const struct key_envelope *envelope,
                           const struct given_key *given);
/* The pool is open, so it shows whether that source was right. Saves what follows, and logs a failure. */
void entry_settle_key_file(struct entry *entry);
/* False if none of the pool's members is at these locations. */
bool registry_newest_label(struct registry *registry, const uint8_t pool_id[UUID_BYTES],
                           const json_t *locations, struct member_identity *newest);
/* For a pool that is served elsewhere. */
void registry_seek_key(struct registry *registry, const struct pool_place *place);

/* disks.c. Waits. */
int registry_disks(void *context, const char *directory, json_t **disks, struct error *err);

/* scan.c. All but the first wait. */
void scan_init(struct registry *registry);
/* Later scans also look around these locations. */
void scan_remember(struct registry *registry, const json_t *locations);
/* The one pool that the request means, as a scan lists it. *pool starts as NULL. */
int scan_for_pool(struct registry *registry, const struct import_request *request, json_t **pool,
                  struct error *err);
int registry_scan(void *context, const char *directory, json_t **pools, struct error *err);
