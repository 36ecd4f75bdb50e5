/* The engine's interface: long work. Conventions are in pool.h. */
#pragma once

#include "reo/pool.h"

#define POOL_JOBS_MAX 32
#define JOB_SUBJECT_BYTES 320

enum job_kind {
    JOB_REBUILD, /* also catch-up and replacement */
    JOB_MIGRATE,
    JOB_PURGE,
    JOB_SCRUB,
    JOB_PARTIAL_PARITY,
    JOB_UPGRADE,
    JOB_CLEAN,
    JOB_FOLD,
    JOB_MOVE, /* volumes, to their classes */
    JOB_HEAT, /* chunks, to and from the hot class */
    JOB_TRIM,
    JOB_KINDS,
};

enum job_state {
    JOB_RUNNING,
    JOB_WAITING, /* for a more urgent job, or for members */
    JOB_PAUSED,
    JOB_DONE,
    JOB_FAILED,
    JOB_CANCELLED,
};

struct job_status {
    uint64_t id; /* below 2^53, and unique across pools by chance */
    enum job_kind kind;
    enum job_state state;
    uint64_t done_bytes, total_bytes; /* done never passes total */
    uint64_t bytes_per_second, seconds_left;
    uint64_t repaired_bytes, lost_bytes;
    uint64_t started, ended;         /* Unix seconds */
    char message[160];               /* why it waits or failed */
    char subject[JOB_SUBJECT_BYTES]; /* what it works on, for people */
};

/* The unfinished jobs, then the latest finished ones, newest first. Fills up to POOL_JOBS_MAX entries and
 * returns how many.
 */
unsigned pool_jobs(struct pool *pool, struct job_status *jobs);
const char *job_kind_name(enum job_kind kind);
const char *job_state_name(enum job_state state);
/*
 * Whether the cache is clean, large writes are synced and proven, and no job is unfinished. Asking makes the
 * pool destage and fold without delay.
 */
bool pool_settled(struct pool *pool);
/* Whether no job is unfinished but purges, partial parity, cleaning, folding and moves by heat, for which
 * users' writes keep making work. */
bool pool_jobs_done(struct pool *pool);

/* All that follows waits. */
int job_pause(struct pool *pool, uint64_t id, struct error *err);
int job_resume(struct pool *pool, uint64_t id, struct error *err);
/* Scrubs, migrations and trims only. */
int job_cancel(struct pool *pool, uint64_t id, struct error *err);

/* Gives the running scrub if there is one. */
int pool_scrub(struct pool *pool, uint64_t *job, struct error *err);
/* Discards all free room. Gives the running trim if there is one. EINVAL if no member takes discards. */
int pool_trim(struct pool *pool, uint64_t *job, struct error *err);

/*
 * Turns on every feature of this release, for good, and gives the job that converts what is stored: the
 * running one if there is one, and 0 if there is nothing to do.
 */
int pool_upgrade(struct pool *pool, uint64_t *job, struct error *err);

struct migration_spec {
    const struct code *code; /* the layout wanted, at its width; copied */
    uint64_t strip_bytes;    /* 0: as it is */
    struct member **add;     /* taken, and closed on failure or in a dry run */
    unsigned add_count;
    uint64_t remove; /* a bit for each member index */
    bool force, dry_run;
    const char *class_name; /* whose layout it is, and whose tier the new members join; NULL: the default */
};

/* Replaces a migration in progress, which is how one is reversed. *job is 0 in a dry run. */
int pool_migrate(struct pool *pool, const struct migration_spec *spec, struct layout_preview *preview,
                 uint64_t *job, struct error *err);
