/*
 * Long work. One fiber runs all jobs a step at a time, under the pool's members lock, with one throttle and
 * one record. A job finds its work in the pool's own marks, so resuming it needs little more than knowing
 * that it exists.
 */
#pragma once

#include "reo/jobs.h"
#include "reo/store/store.h"
#include "reo/volume/catalogue.h"

/* What a step may return beside 0 and errors. */
#define JOB_COMPLETE (-1)
#define JOB_WAITS (-2) /* for the reason in step->why */
#define JOB_HISTORY 16

struct job {
    struct job_status status; /* the id is 0 if there is no such job */
    bool paused;
    uint64_t cursor, mark; /* stored for the job's own use */
    /* Not stored: */
    uint64_t not_before;
    bool step_is_long; /* the running one, because the pool was idle when it began */
    uint64_t step_began;
    uint64_t idle_budget; /* of a step in an idle pool; 0 until one has been timed */
    uint64_t arrears; /* how far it is behind the least rate; it takes large steps until that is made up */
    uint64_t rate_time, rate_bytes; /* where the present measurement began */
};

struct step {
    uint64_t budget;     /* bytes that it should move, roughly */
    uint64_t moved;      /* counts against the most that is allowed */
    uint64_t effort;     /* counts toward the least; 0 for the same */
    bool spares_members; /* it kept them busy only in the ratio of `effort` to `moved` */
    bool awaited;        /* by writers, so it does not rest for their sake */
    uint64_t rest;       /* at least this long until the next */
    const char *why;     /* with JOB_WAITS or a failure */
};

struct job_type {
    const char *name;
    bool (*due)(struct pool *pool); /* whether it should start by itself; NULL for never */
    uint64_t (*remaining)(struct pool *pool, const struct job *job);
    /* Waits. Returns 0, JOB_COMPLETE, JOB_WAITS, or an error. One that time will not cure ends the job. */
    int (*step)(struct pool *pool, struct job *job, struct step *step);
    void (*ended)(struct pool *pool); /* may be NULL */
    bool routine;                     /* it raises no events, and only its last run is remembered */
};

extern const struct job_type rebuild_job, migrate_job, purge_job, scrub_job, partial_parity_job, upgrade_job,
    clean_job, fold_job, move_job, heat_job, trim_job;

/* A layout and what was derived from it. */
struct derived {
    const struct layout *from;
    uint64_t how;
    struct layout *layout; /* NULL if it cannot be */
};

/* Between the job and the fiber that does its work. See trim.c. */
struct trim_order {
    uint64_t job;    /* the id of the one that wants all free room discarded; or 0 */
    uint64_t cursor; /* how far that has come */
    bool done;
};

struct jobs {
    struct job active[JOB_KINDS];
    struct job_status history[JOB_HISTORY]; /* newest first */
    uint64_t last_scrub; /* Unix seconds: when one last ended in any way, or the pool was made */
    uint64_t saved_at, history_saved;
    uint64_t retry_at[JOB_KINDS]; /* after a failure */
    uint64_t stuck_since;         /* members_changes(store->members) when regions were last found stuck */
    uint64_t heat_cooled;
    struct tree_walk walk;                           /* the scrub's */
    uint64_t log_scrubbed;                           /* bytes of each log area */
    struct renewal renewal;                          /* the upgrade's */
    uint8_t cleaned_class;                           /* whose turn it was last */
    uint64_t hand, heat_rests_until, overfull_until; /* see heat.c */
    uint64_t class_changes;  /* the catalogue's, when a move that had failed was last let try again */
    uint64_t settling_until; /* someone waits for the pool to settle */
    struct trim_order trim;
    ARRAY(struct derived) derived;
    bool finishing; /* the migration has only the metadata left to move */
    bool low_space;
};

/* scheduler.c */
void jobs_create(struct pool *pool);
void jobs_free(struct pool *pool);
void jobs_run(void *pool);
/* Gives the active job of that kind, started if need be. */
struct job *job_start(struct txn *txn, struct pool *pool, enum job_kind kind);
void job_end(struct txn *txn, struct pool *pool, struct job *job, enum job_state state, const char *message);
/* job_start as a transaction of its own. Returns the job's id. */
uint64_t job_launch(struct pool *pool, enum job_kind kind);
/* The newest that was neither cancelled nor failed, or NULL. It never drops out of the history. */
const struct job_status *last_whole_scrub(const struct jobs *jobs);

/*
 * Waits, with no segment or band locked, until a transaction may add to the log. EAGAIN or ETIMEDOUT if it
 * may not yet.
 */
int job_wait_for_room(struct pool *pool);
/* Whether the running step should end as soon as it can, because someone may be waiting for it or for room.
 */
bool job_is_interrupted(struct pool *pool, const struct job *job);

/* record.c */
void jobs_put(struct txn *txn, struct pool *pool);
/* The same as a transaction of its own, for a caller that syncs or commits again soon. */
void jobs_save(struct pool *pool);
int jobs_load(struct pool *pool, struct error *err);

/* subject.c */
/* Adds what the pool's marks show the job to be about. */
void subject_update(struct pool *pool, struct job *job);
/* For what the marks do not show: "VERB LOCATION" for each disk, and a class's way to its present layout. */
void subject_add_members(struct pool *pool, struct job *job, const char *verb, uint64_t disks);
void subject_add_layouts(struct job *job, const struct pool_class *class, const struct layout *from);
/* Gives one that has no subject its kind's general words. */
void subject_complete(struct job_status *status);

/* sweep.c */
/* The run of regions from `first` that are all in `pending`, and within the budget. */
uint64_t region_run(const struct segment *segment, uint64_t pending, unsigned first, uint64_t budget);
/* What these regions hold on one member, if the segment is evenly filled. */
uint64_t region_bytes(const struct segment *segment, uint64_t regions);
/*
 * Waits. Repairs every used row of a run of regions, and clears the marks that this settles. If the step is
 * interrupted, the later regions are taken out of the run.
 */
int sweep(struct pool *pool, struct job *job, struct segment *segment, uint64_t *regions,
          struct repair *repair);

/* derive.c */
/* The layout that `change` makes of `from`, or the one with the partial parity that is set; NULL if there is
 * none. */
struct layout *layout_changed(struct pool *pool, const struct layout *from, enum code_change change);
struct layout *layout_with_partial_parity(struct pool *pool, const struct layout *from);
/* The built-in code of the same name at another width, which only copying reaches; or NULL. */
struct layout *layout_at_width(struct pool *pool, const struct layout *from, unsigned width);

/* takeover.c */
uint32_t slabs_to_move(const struct pool *pool, unsigned disk);
/* `with` is in the pool; -1 to use free room. */
void begin_replacement(struct pool *pool, unsigned disk, int with);
/* Transactions. */
void last_disk_replaced(struct pool *pool, unsigned disk, unsigned with);
/* Replacements that went away, and whose old members have taken over again. */
uint64_t interrupted_disks(const struct store *store);
/* What absences and returns call for: spares taken, rebuilds into free room, and changes of role. */
bool takeovers_due(const struct pool *pool);
void takeovers_begin(struct pool *pool);
/* Waits. Drops an interrupted one that holds nothing. ECANCELED if no spare can go on in its place. */
int give_up_replacement(struct pool *pool, unsigned disk);

/* assign.c: finding new homes for the columns of members that leave. */
uint64_t room_for_columns(const struct store *store, unsigned disk);
bool columns_left_on(const struct pool *pool, unsigned disk);
bool assignments_due(struct pool *pool);
/* Waits. With `give_up`, what absent members hold is no longer waited for. */
int assign_columns(struct pool *pool, bool give_up);
/* Waits. Marks as unbuilt what an absent member without partial parity holds, which keeps its slabs. */
int columns_forget(struct pool *pool, unsigned disk, bool give_up);

/* migrate.c */
/* How a segment reaches its class's layout without moving data, or -1. */
int shortcut_for(struct pool *pool, const struct layout *from, const struct layout *to);
/* Whether only the running migration has work in this segment. */
bool migration_builds(const struct pool *pool, const struct segment *segment);

/* The disks that metadata has to leave. */
uint64_t metadata_to_vacate(const struct pool *pool);
/* Outside a migration: the log and the metadata take on the tolerance of the strongest class. */
void adapt_copies(struct pool *pool);

/* upgrade.c. A crash may have come between the label that began an upgrade and the record of its job. */
void upgrade_resume(struct pool *pool);

/* fold.c */
/* Waits. Measures whether the members seek, if folding waits for that. */
void folding_prepare(struct pool *pool);
bool folding_awaits_measuring(struct pool *pool);

/* trim.c */
void trim_run(void *pool);

/* upkeep.c */
void upkeep_run(void *pool);
bool is_low_on_space(const struct pool *pool, uint64_t used_bytes, uint64_t capacity);
