/*
 * The store: a pool's members, its log, and its tree of metadata. Each of the three is a part with its own
 * state and header. The files here join them: transactions, checkpoints, opening and closing.
 */
#pragma once

#include "reo/base/lock.h"
#include "reo/pool.h"
#include "reo/store/log/log.h"
#include "reo/store/members/io.h"
#include "reo/store/members/labels.h"
#include "reo/store/tree/tree.h"
#include "reo/store/txn.h"

/* store.c */
void store_init(struct store *store, const struct pool_host *host, const struct store_hooks *hooks);
void store_set_cache(struct store *store, uint64_t bytes);
/* Starts the background fibers. */
void store_start(struct store *store);
/* Waits for the background fibers, and closes the members. */
void store_free(struct store *store);
/* Waits. Takes a disk that holds no slab any more out of the pool. */
int store_remove_disk(struct store *store, unsigned disk);

/* The ways in which the format changes. */
/* For a new pool. It draws the pool's id, secret and history. */
void store_design(struct store *store, const struct pool_format *format);
void store_adopt(struct store *store, const struct label *label);
void store_rename(struct store *store, const char *name);
void store_set_envelope(struct store *store, const struct key_envelope *envelope);
void store_set_copies(struct store *store, unsigned copies);
/* 0 for as many as the metadata has. */
void store_limit_log_copies(struct store *store, unsigned most);
/* Turns on every feature of this release. Those that are required are converting until the second call. */
void store_turn_features_on(struct store *store);
void store_end_converting(struct store *store);

/* txn.c */
struct txn *txn_create(struct store *store);

/* open.c */
/* Waits. Takes the members. Reads the labels and replays the log; writes nothing. */
int store_load(struct store *store, struct member **members, unsigned count,
               const struct pool_open_options *options, struct error *err);
/* Waits. Makes what was replayed as safe as new writes, and begins an opening of the log. */
int store_recover(struct store *store);

/* checkpoint.c */
struct checkpoints *checkpoints_create(struct store *store);
void checkpoints_run(void *store);
/* None begins before this. */
void checkpoints_allow(struct store *store);
void checkpoint_request(struct store *store);
/* The same, if none is running and the log or the delta has grown enough. */
void checkpoint_request_if_due(struct store *store);
/* Waits for a checkpoint that begins after this call. */
int checkpoint_wait(struct store *store);
/* Whether none is running or has been requested. */
bool checkpoints_idle(const struct store *store);
/* Waits. Empties the log if it can, writes the last labels, and stops the store. */
int store_close(struct store *store, bool release);

/* blob.c: values of any length. Kinds below BLOB_HOST are the engine's. */
enum blob_kind {
    BLOB_SETTINGS = 1,
    BLOB_LAYOUT = 2,
    BLOB_POOL = 3,
    BLOB_JOBS = 4,
    BLOB_CLASS = 5,
    BLOB_HOST = 256,
};

/* Waits. The first blob at or after *id. The caller frees *bytes. */
int blob_next(struct store *store, unsigned kind, uint64_t *id, uint8_t **bytes, size_t *length);

/* renew.c */
struct renewal {
    struct key next;
    bool found_old; /* in this pass */
};

/* Waits. One step toward all metadata having keyed checksums, which adds its bytes to *moved. ENOENT once it
 * has. */
int store_renew_step(struct store *store, struct renewal *renewal, uint64_t *moved);
