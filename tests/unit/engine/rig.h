/* A pool on simulated disks, with the simulator's model to check what it returns. */
#pragma once

#include "backend/sim_disk.h"
#include "reo/jobs.h"
#include "tests/sim/model.h"
#include "tests/unit/unit.h"

#define RIG_DISKS_MAX 32
#define RIG_LUNS_MAX 16

/* A volume or snapshot, and what it must hold. */
struct lun {
    char name[2 * NAME_BYTES];
    struct content content;
};

struct rig {
    struct sim *sim;
    struct sched *sched;
    struct pool_host host;
    struct pool *pool;
    struct error err;
    unsigned events[EVENT_STOPPED + 1];
    uint64_t generation;                        /* the last one confirmed */
    uint64_t disk_bytes, slab_bytes, log_bytes; /* the defaults of a real pool, until a test changes them */
    uint64_t without_features;                  /* of the next pool */
    unsigned fast_count;                        /* likewise: its last members, before the spares */
    const struct pool_key *key;                 /* to create and open it with, or NULL */
    const struct key_envelope *envelope;
    struct sim_disk *disks[RIG_DISKS_MAX];
    unsigned disk_count;
    struct model model;
    struct lun luns[RIG_LUNS_MAX];
    unsigned lun_count;
    struct group load;
    struct lun *loaded;
    bool load_ends;
    void (*body)(struct rig *);
};

/* A test whose body runs in a fiber, and has `rig`. The rig closes the pool. */
#define SCENARIO(name)                     \
    static void name##_body(struct rig *); \
    TEST(name)                             \
    {                                      \
        rig_run(name##_body);              \
    }                                      \
    static void name##_body(struct rig *rig)

/* Two tests: with today's format, and with format 1. */
#define IN_BOTH_FORMATS(name)               \
    static void name##_steps(struct rig *); \
    SCENARIO(name)                          \
    {                                       \
        name##_steps(rig);                  \
    }                                       \
    SCENARIO(name##_in_format_1)            \
    {                                       \
        rig->without_features = UINT64_MAX; \
        name##_steps(rig);                  \
    }                                       \
    static void name##_steps(struct rig *rig)

void rig_run(void (*body)(struct rig *));
/* Of the date that pools see. Each test starts with 0. */
extern uint64_t seconds_ahead;

/* The call must give `code`; otherwise this prints rig->err. */
#define GIVES(code, call) MUST(rig_status_is(rig, (call), (code)))
#define OK(call) GIVES(0, call)
bool rig_status_is(struct rig *rig, int status, int expected);
/* The call must be refused with `code`, and the message must have `words` in it. */
#define REFUSED(code, words, call)              \
    do {                                        \
        GIVES(code, call);                      \
        CU_ASSERT(rig_message_has(rig, words)); \
    } while (0)
bool rig_message_has(const struct rig *rig, const char *words);
/* Prints a measured figure beside the test's name, and gives it back. */
double measured(const char *what, double figure);

/* Members of 16 MiB, for tests that fill a pool. */
void use_tiny_disks(struct rig *rig);
struct sim_disk *add_disk(struct rig *rig);
struct member *new_member(struct rig *rig);
struct code *builtin(struct rig *rig, const char *name, unsigned width);
/* On the disks that there are, and new ones up to `members`, the last `spares` of which are spares. */
int try_create_pool(struct rig *rig, const char *code, unsigned width, unsigned members, unsigned spares);
void create_pool(struct rig *rig, const char *code, unsigned width, unsigned spares);
void close_pool(struct rig *rig);
void cut_power(struct rig *rig);
/* `absent` has a bit for each disk to leave out. */
int try_open_pool(struct rig *rig, uint64_t absent, struct pool_open_options options);
void open_pool(struct rig *rig, uint64_t absent);
void set(struct rig *rig, const char *key, const char *value);

struct pool_status status_of(struct rig *rig);
struct member_status member_on(struct rig *rig, unsigned disk);
/* The job of that kind that started last. */
struct job_status job_of(struct rig *rig, enum job_kind kind);
/* Waits until the job has done that share of its work. */
void wait_for_progress(struct rig *rig, enum job_kind kind, unsigned percent);
void settle(struct rig *rig);
struct job_status scrub(struct rig *rig);
void reopen(struct rig *rig);
void insert(struct rig *rig, unsigned disk);
void pull(struct rig *rig, unsigned disk);
void replace(struct rig *rig, unsigned disk);
/* Summed over the disks in the mask. */
struct sim_counters counters(const struct rig *rig, uint64_t disks);
void reset_counters(struct rig *rig);

/* luns.c */
struct lun *create_lun(struct rig *rig, const char *name, uint64_t bytes);
struct lun *take_snapshot(struct rig *rig, struct lun *lun, const char *name);
/* A name for what the engine has just made with the content of `source`. */
struct lun *copy_of(struct rig *rig, const struct lun *source, const char *name);
struct volume *volume_of(struct rig *rig, const struct lun *lun);
void delete_lun(struct rig *rig, struct lun *lun);
uint64_t lun_bytes(const struct lun *lun);
int try_write(struct rig *rig, struct lun *lun, uint64_t offset, size_t length);
/* In requests of 1 MiB, eight at a time. */
void fill(struct rig *rig, struct lun *lun, uint64_t offset, uint64_t length);
struct lun *create_full_lun(struct rig *rig, const char *name, uint64_t bytes);
void unmap(struct rig *rig, struct lun *lun, uint64_t offset, uint64_t length);
/* Wrong data fails the test; an error is returned. */
int try_read(struct rig *rig, struct lun *lun, uint64_t offset, size_t length);
void verify(struct rig *rig);
/* Healthy, with a clean scrub, and right even without its first `tolerance` members. */
void verify_whole(struct rig *rig, int tolerance);
/* Small reads and writes, 512-byte ones among them, until stop_load or a crash. */
void start_load(struct rig *rig, struct lun *lun);
void stop_load(struct rig *rig);
/* Makes the stored page at `offset` unreadable, while the pool is closed. Gives its disk and its page there.
 */
unsigned spoil_page_of(struct rig *rig, struct lun *lun, uint64_t offset, uint64_t *page);
/* The first range of pool_errors, with the length of them all. */
struct lost_range lost_ranges(struct rig *rig);
