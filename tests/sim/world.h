/*
 * One simulated history: the real engine on simulated disks, beside a model of what it must hold.
 *
 * The fault budget: `tolerance` drives may be faulty at once, and a drive stays faulty until heal() has seen
 * the pool whole. Within the budget every call must succeed. With `beyond` set any call may fail, and a read
 * that succeeds must still be right.
 */
#pragma once

#include "backend/sim_disk.h"
#include "reo/classes.h"
#include "reo/jobs.h"
#include "reo/reserve.h"
#include "tests/sim/model.h"

#include <inttypes.h>

#define FAMILIES 13
#define DRIVES_MAX 48
#define VOLUMES_MAX 12
#define RECORDS 2
#define HOLD_TAGS 2
#define SECTORS_PER_PAGE (PAGE_BYTES / SECTOR_BYTES)
#define SECTORS_PER_CHUNK ((uint32_t)(CHUNK_BYTES / SECTOR_BYTES))

/* Each history has a random set of these, because a bug that needs few features hides among many. */
enum feature {
    WITH_UNMAP,
    WITH_COPY,
    WITH_SNAPSHOTS,
    WITH_CATALOGUE,
    WITH_CRASHES,
    WITH_ABSENCE,
    WITH_DAMAGE,
    WITH_SLOWNESS,
    WITH_MEMBERSHIP,
    WITH_PARTIAL_PARITY,
    WITH_TAKEOVER,
    WITH_OUTAGE,
    WITH_MIGRATION,
    WITH_FULL_POOL,
    WITH_CLASSES,
    WITH_RESERVATIONS,
    FEATURES,
};

/* What clients write; see data.c. */
enum data_kind {
    DATA_PLAIN,
    DATA_ZEROS,
    DATA_FEW_PAGES,
    DATA_ONE_FIELD,
    /* Different pages of these may have one CRC32C: */
    DATA_SEALED_PAGES,
    DATA_SEALED_SECTORS,
    DATA_LIKE_ZEROS,
    DATA_SUPERBLOCKS,
    DATA_INNER_POOL,
    DATA_KINDS,
};

#define DATA_COLLIDING (BIT(DATA_KINDS) - BIT(DATA_SEALED_PAGES))

/* How far the pool is known to have come. */
enum format {
    FORMAT_RELEASED,
    FORMAT_IN_DOUBT, /* a crash has interrupted the call that begins the upgrade */
    FORMAT_UPGRADING,
    FORMAT_CURRENT,
};

struct drive {
    struct sim_disk *disk, *old_image;
    uint8_t member_id[UUID_BYTES];
    bool in_pool;
    bool faulty;    /* it counts against the budget */
    bool away;      /* it cannot be opened */
    bool destroyed; /* and never will be */
    bool unfenced;  /* a deposed owner can still write to it */
    bool severed;   /* the pool may hold a dead member for it, and not know yet */
    bool damaged;   /* silently, so that only a scrub makes it sound */
    bool tainted;   /* at some time it was given bytes that the pool did not write, so it may be blamed */
};

/* The parts of a member. */
enum area {
    AREA_LABELS,
    AREA_IMAGES,
    AREA_LOG,
    AREA_SLABS,
    AREAS,
};

/* A power cut that waits for its moment; see aim.c. */
struct aim {
    enum area early, late;
    bool stragglers; /* only the writes of one operation are held back */
    bool overwrites; /* only a write over earlier content counts as one that went ahead */
    bool dormant;    /* until rows are written: a job first mends the metadata, with many such moments */
    bool overtaken;  /* a write to `late` has landed while one to `early` was not durable */
    unsigned spared; /* how many more such moments pass */
    struct drive *laggard; /* the only one whose writes are held back and lost, or NULL for all */
};

/* One life of the program that runs the pool. */
struct process {
    struct world *world;
    struct pool *pool;
    struct group work; /* the fibers that call it */
    bool dead;
    bool deposed; /* it runs on, but another owns the pool */
    bool astray;  /* dead to the model, it runs on in a history of its own */
};

struct model_volume {
    uint64_t id; /* 0: the slot is free */
    uint64_t parent_id;
    char name[NAME_BYTES];
    struct content content;
    bool sync_always, replica, reserved;
    bool may_be_unreserved; /* while that is being changed */
    unsigned holds;         /* a bit for each tag */
    uint64_t original_id;   /* of a snapshot that was received; else 0 */
    const char *policy;     /* of snapshot-keep, or NULL */
    bool closed;            /* to new requests, for a change that needs it idle */
    unsigned users;         /* requests in progress */
    unsigned copies_out;    /* while it is the source of a copy, nothing begins to write it */
};

/* The last one that was begun. */
struct model_stream {
    uint64_t snapshot_id, base_id, target_id; /* the last two are 0 for a whole stream */
    char name[NAME_BYTES];                    /* of the volume that a whole stream makes */
    uint64_t durable_offset;                  /* that its receipt must keep */
};

struct world {
    struct sim *sim;
    struct sched *sched;
    uint64_t seed, features;
    unsigned sabotage;
    bool trace;

    uint64_t drive_bytes, slab_bytes, log_bytes, cache_bytes;
    uint64_t strip_bytes; /* of the first layout; 0 for any */
    uint64_t origin;  /* the offset of the model's sector 0 in every volume; nothing is written below it */
    unsigned domains; /* 0: each drive is its own */
    uint32_t volume_sectors, stripe_sectors;
    struct sim_pages areas[AREAS];
    unsigned first_family, family; /* the pool's first code, and the one that it has or is migrating to */
    enum format format;
    bool upgrade_wanted;
    uint64_t data_kinds;  /* a bit for each that this history writes */
    uint64_t data_serial; /* makes such data differ */
    unsigned migrations, migrations_wanted;

    struct drive drives[DRIVES_MAX];
    unsigned drive_count, tolerance;
    unsigned
        tolerance_max; /* the least of the classes that there have been, and of what the log was limited to */
    unsigned class_names;
    struct aim aim;
    unsigned promises_left; /* until the one that a power cut follows, or 0 */
    bool beyond;
    bool image_in_doubt;
    bool no_room;       /* on any drive, so that writes may fail */
    bool room_given_up; /* for redundancy, by a rebuild: a reservation may then lack room */
    bool gap_passed;    /* by a forced opening; a member that returns may still bring those pages */

    struct process *process;
    struct group deposed; /* earlier owners that have not ended yet */
    uint8_t pool_id[UUID_BYTES];
    uint64_t generation, empty_used_bytes;
    uint64_t their_generation;   /* the last that a process astray has confirmed */
    uint64_t earlier_generation; /* what a host knows that owned the pool before its last opening */
    bool force;                  /* for openings */

    struct {
        bool on;
        struct pool_key key;
        struct key_envelope first;
        uint8_t tried, acknowledged; /* the numbers of the last rekeys */
    } keys;

    struct model model;
    struct model_volume volumes[VOLUMES_MAX];
    struct periodic *periodic; /* every such snapshot that was ever taken, newest first */
    struct waitq volume_idle;
    uint32_t records[RECORDS]; /* their lengths, from which their bytes follow */
    struct model_stream stream;
    unsigned names;
    struct change *undecided; /* a change to the catalogue that a crash interrupted */
};

/* tally.c: counts of the paths taken, shared by all worker processes. `path` is a string literal. */
void tally_init(void);
void reached(const char *path);
void reached_migration(unsigned from_family, unsigned to_family);
void tally_print(void);
/* Names what a run of the default size should have reached, and did not. */
bool tally_complete(void);

/* world.c */
_Noreturn void violation(const struct world *world, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
void note(const struct world *world, const char *format, ...) __attribute__((format(printf, 2, 3)));
/* True if `status` is 0 and the process lives. False if it may fail now. Otherwise a violation. */
bool succeeded(const struct process *process, const char *what, int status, const struct error *err);
/* For requests that the pool may turn down, because of what else it is doing. */
void request_ended(struct process *process, const char *what, int status, const struct error *err);
/* Whether ENOSPC is a fair answer now. */
bool short_of_room(const struct process *process);

static inline uint64_t below(const struct world *world, uint64_t limit)
{
    return sim_below(world->sim, limit);
}

static inline bool one_in(const struct world *world, uint64_t odds)
{
    return below(world, odds) == 0;
}

static inline bool with(const struct world *world, enum feature feature)
{
    return world->features & BIT(feature);
}

static inline bool alive(const struct process *process)
{
    return !process->dead && !process->deposed;
}

/* From 1 to 2^bits, each order of magnitude as likely as the next. */
uint64_t any_magnitude(const struct world *world, unsigned bits);
/* For a slow drive. */
uint64_t any_delay(const struct world *world);
void pause_briefly(const struct world *world);
uint64_t any_strip_bytes(const struct world *world);
/* NULL if there are too many. */
struct drive *drive_create(struct world *world, uint64_t least_bytes);
/* Chooses a geometry, and creates the pool with the code of world->family. */
void world_create_pool(struct world *world);

/* families.c */
const char *family_name(unsigned family);
struct code *family_code(const struct world *world, unsigned family);

/* data.c */
void choose_data(struct world *world);
/* Fills `bytes` with data of one of the history's kinds, and begins the effect. */
struct effect *begin_write(struct world *world, struct model_volume *volume, struct span span,
                           uint8_t *bytes);

/* encryption.c */
/* After choose_format. */
void choose_encryption(struct world *world);
void rekey(struct process *process);
/* Call after an opening. */
void verify_encryption(struct process *process);

/* upgrade.c */
void choose_format(struct world *world);
/* Whether the pool promises to notice old or foreign bytes that a drive returns without an error. */
bool notices_old_bytes(const struct world *world);
bool upgrade_due(const struct world *world);
void upgrade(struct process *process);
/* Call after an opening; and with `idle` when the pool is whole and no job is left. */
void verify_format(struct process *process, bool idle);

/* process.c */
struct process *process_create(struct world *world);
struct pool_host process_host(struct process *process);
/* These two are strikes for sim_strike_after, and take the world. */
void kill_process(void *world);
void cut_power(void *world);
/* A power cut in which `drive`, or every drive if it is NULL, loses its writes to `lost`. All others are
 * kept. */
void cut_power_losing(struct world *world, const struct drive *drive, struct sim_pages lost);
/* One of the two strikes. */
void (*any_crash(const struct world *world))(void *);
/* Waits for its fibers and closes its pool, as `how` unless it is dead. True if that went well. */
bool process_end(struct process *process, enum pool_closing how);
/* Gives the process a pool on the drives that are not away, or gives the engine's status. */
int open_drives(struct process *process, const struct pool_open_options *options, struct error *err);
/* A new process opens the pool on the drives that are not away. False if it died or may fail. */
bool process_start(struct world *world, bool read_only);
/* Its second half: the model learns what recovery has decided. */
void process_recovered(struct process *process);
/* The same as process_start, and a crash may strike meanwhile. The process is ended if it did. */
bool try_recovery(struct world *world);
/* Ends the process, and starts new ones until one has recovered. More faults may strike meanwhile. */
void restart(struct world *world);
void take_over(struct world *world);

/* aim.c */
/* Until aim_cancel or the next crash. */
void aim_at(struct world *world, struct aim aim);
/* At a write to `late` that overtakes one to `early`, in any manner. */
void aim_between(struct world *world, enum area early, enum area late);
/* Between any two areas. */
void aim_power_cut(struct world *world);
/* The pool has just said that something is durable, which it would not have been by itself. */
void promise_made(struct process *process);
void aim_cancel(struct world *world);

/* race.c */
void race_round(struct world *world);
/* Begins the migration that is due, and may cut the power before its end. */
void race_to_migrate(struct world *world);
void race_to_upgrade(struct world *world);
/* Creates a volume that is larger than the pool, and writes it; and then perhaps one that was reserved. */
void race_to_fill(struct world *world);

/* dare.c: in the middle of anything; or just when a rebuild has raised it. */
void dare_round(struct world *world);
void dare_after_rebuild(struct world *world);

/* blame.c */
void verify_blame(struct process *process);
/* Summed over the members. */
uint64_t checksum_errors(struct process *process);
/* Of a rare path that the engine has named. */
void verify_path(const struct process *process, const char *path);
/* For what may leave bytes of a history that was given up on any of them. */
void taint_all(struct world *world);

/* clients.c */
enum workload {
    LOAD_MIXED,
    LOAD_CHURN,   /* whole chunks are written and unmapped, so that room is freed and taken again */
    LOAD_SCATTER, /* small writes */
    LOAD_LOGGED,  /* the largest writes that go through the log */
    WORKLOADS,
};

void clients_start_with(struct process *process, enum workload workload, unsigned count, unsigned requests);
void clients_start(struct process *process, unsigned count, unsigned requests);
/* A few clients, with the mixed workload. */
void start_load(struct world *world);
uint64_t volume_offset(const struct world *world, uint32_t sector);
struct volume *engine_volume(const struct process *process, const struct model_volume *volume);
/* These give the engine's status. `bytes` has room for the span. */
int checked_read(struct process *process, struct model_volume *volume, struct span span, uint8_t *bytes);
int checked_write(struct process *process, struct model_volume *volume, struct span span, uint8_t *bytes,
                  bool fua);
void checked_unmap(struct process *process, struct model_volume *volume, struct span span);
/* Writes all of it, or until a write fails. */
void fill_volume(struct process *process, struct model_volume *volume);
void verify_volume(struct process *process, struct model_volume *volume);
void verify_volumes(struct process *process);

/* catalogue.c */
struct model_volume *model_volume_by_id(struct world *world, uint64_t id);
/* Of whatever a read of `from` that began at `since` could return. */
void assign_content(struct world *world, struct model_volume *to, const struct model_volume *from,
                    uint64_t since);
/* NULL if the model is full or the engine had an excuse. */
struct model_volume *create_volume(struct process *process, uint32_t sectors);
/* Sets sync=standard, under which the log stays unsynced for long. */
void relax_sync(struct process *process, struct model_volume *volume);
/* False if that was refused or interrupted. `volume` may be NULL. */
bool toggle_reservation(struct process *process, struct model_volume *volume);
/* A random one that takes requests, or NULL. A replica counts only if it is to be any at all. */
struct model_volume *any_volume(struct world *world, bool snapshots, bool volumes);
/* A fiber that makes a few changes; takes the process. */
void change_catalogue(void *process);
/* Another such fiber, which leaves lines to be merged. */
void roll_back_often(void *process);
/* Finds out how an interrupted change ended, and compares the catalogue with the model. */
void verify_catalogue(struct process *process);
/* And turns snapshot-keep off. */
void end_policies(struct process *process);
void delete_snapshots(struct process *process);
void delete_everything(struct process *process);

/* periodic.c */
const char *any_policy(const struct world *world);
/* The engine has just taken one, and has not waited since. */
void periodic_taken(struct process *process);
void verify_periodic(struct process *process);
void delete_periodic(struct process *process);
void periodic_free(struct world *world);

/* maps.c */
/* Holds the maps against the free space; see audit.h. */
void verify_maps(struct process *process);

/* diff.c */
void verify_diff(struct process *process, struct model_volume *from, struct model_volume *to);

/* hindrance.c */
void hindered_drive_round(struct world *world);
void no_room_round(struct world *world);

/* faults.c */
unsigned faulty_drives(const struct world *world);
/* A random drive of the pool that is not away; or NULL. */
struct drive *any_present_drive(struct world *world, bool only_faulty);
/* A drive of the pool that the budget lets fail, now marked faulty; or NULL. */
struct drive *spend_fault(struct world *world);
void take_away(struct drive *drive);
/* Takes drives away until the budget is spent. */
void lose_all_tolerated(struct world *world);
void inject_fault(struct process *process);
void inject_fault_while_down(struct world *world);
void damage_pages(struct world *world, struct drive *drive, unsigned count);
void disarm(struct drive *drive);

/* care.c */
/* Starts a trim, or enlarges a member. */
void care_for_disks(struct process *process);
/* Frees room, and trims under load until a crash or the end. */
void trim_round(struct world *world);

/* operator.c */
/* Learns which drive is which member. Fills `members` and returns how many. */
unsigned survey(struct process *process, struct member_status *members);
struct drive *drive_of(struct world *world, const struct member_status *member);
void verify_redundancy(struct process *process);
void bring_back_members(struct process *process);
bool jobs_unfinished(struct process *process);
/* These return false if the process died first. */
bool wait_until_settled(struct process *process);
bool start_scrub(struct process *process);
bool scrub(struct process *process);
bool heal(struct process *process);
void operate(struct process *process);

/* settings.c */
void change_setting(struct process *process);
void set_one(struct process *process, const char *key, const char *value);
/* How small writes are placed, cleaned and folded. */
void choose_placement(struct process *process);
void change_partial_parity(struct process *process);

/* classes.c */
/* At the start: a few classes, and volumes in them. */
void choose_classes(struct process *process);
void change_classes(struct process *process);
void classes_round(struct world *world);
/* More members are away than some class survives. The stronger ones must go on. */
void class_outage_round(struct world *world);
/* A class of that code, or false. */
bool add_class(struct process *process, const char *name, const struct code *code, bool fast);
void set_class(struct process *process, struct model_volume *volume, const char *name);

/* migrate.c */
bool migration_due(const struct world *world);
void migrate(struct process *process);
/* Call when no job is left. */
void migration_ended(struct process *process);

/* split.c */
void split_round(struct world *world);
/* Too few members are opened by force, so that writes are given up. It leaves no process. */
void end_in_loss(struct world *world);

/* ruin.c: far more damage than the code tolerates. These leave no process. */
void end_in_ruin(struct world *world);
void end_in_ruin_and_crash(struct world *world);

/* history.c and cuts.c */
/* A fiber of faults and operations; takes the process. */
void make_trouble(void *process);
void run_history(struct world *world);
void run_cuts(struct world *world);
/* Resets everything but the options, and runs `body` on the virtual clock. */
void world_run(struct world *world, void (*body)(void *), void *argument);

/* streams.c */
/* Streams that crashes interrupt, and that go on afterwards. */
void stream_round(struct world *world);
