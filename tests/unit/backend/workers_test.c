#include "proto/loop/workers.h"
#include "tests/unit/backend/rig.h"

#include <pthread.h>
#include <semaphore.h>
#include <sys/resource.h>

struct held_work {
    struct rig *rig;
    struct workers *workers;
    sem_t released;
};

static void block_until_released(void *argument)
{
    struct held_work *held = argument;
    while (sem_wait(&held->released) != 0) {
    }
}

static void run_held_work(void *argument)
{
    struct held_work *held = argument;
    workers_run_alone(held->rig->loop.events, held->rig->sched, block_until_released, held);
}

static void note_thread(void *argument)
{
    *(pthread_t *)argument = pthread_self();
}

static bool runs_on_the_loop(struct rig *rig)
{
    pthread_t thread;
    workers_run_alone(rig->loop.events, rig->sched, note_thread, &thread);
    return pthread_equal(thread, pthread_self());
}

static void run_beside_blocked_work(struct rig *rig)
{
    struct held_work held = {.rig = rig};
    struct group blocked;
    sem_init(&held.released, 0, 0);
    group_init(&blocked, rig->sched);
    group_spawn(&blocked, run_held_work, &held);
    fiber_yield(rig->sched);
    CU_ASSERT(!runs_on_the_loop(rig));
    CU_ASSERT(blocked.pending == 1);
    sem_post(&held.released);
    group_wait(&blocked);
}

TEST(work_that_blocks_holds_up_neither_the_loop_nor_other_work)
{
    rig_run("/var/tmp", (struct backend_options){0}, run_beside_blocked_work);
}

static bool computes_on_the_loop(struct rig *rig, struct workers *workers)
{
    pthread_t thread;
    workers_compute(workers, rig->sched, note_thread, &thread);
    return pthread_equal(thread, pthread_self());
}

static void compute_held_work(void *argument)
{
    struct held_work *held = argument;
    workers_compute(held->workers, held->rig->sched, block_until_released, held);
}

static void compute_with_few_threads(struct rig *rig)
{
    struct workers *none = workers_create_at_most(rig->loop.events, 0);
    CU_ASSERT(computes_on_the_loop(rig, none));
    workers_destroy(none);

    struct held_work held = {.rig = rig, .workers = workers_create_at_most(rig->loop.events, 1)};
    struct group blocked;
    sem_init(&held.released, 0, 0);
    group_init(&blocked, rig->sched);
    CU_ASSERT(!computes_on_the_loop(rig, held.workers));
    for (int i = 0; i < 2; i++) /* one runs, and one is next */
        group_spawn(&blocked, compute_held_work, &held);
    fiber_yield(rig->sched);
    CU_ASSERT(computes_on_the_loop(rig, held.workers));
    for (int i = 0; i < 2; i++)
        sem_post(&held.released);
    group_wait(&blocked);
    CU_ASSERT(!computes_on_the_loop(rig, held.workers));
    workers_destroy(held.workers);
}

TEST(the_loop_computes_what_its_threads_have_no_time_for)
{
    rig_run("/var/tmp", (struct backend_options){0}, compute_with_few_threads);
}

static void run_without_descriptors(struct rig *rig)
{
    struct rlimit before;
    NEED(getrlimit(RLIMIT_NOFILE, &before) == 0);
    NEED(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, before.rlim_max}) == 0);
    bool on_the_loop = runs_on_the_loop(rig);
    NEED(setrlimit(RLIMIT_NOFILE, &before) == 0);
    CU_ASSERT(on_the_loop);
}

TEST(rare_work_runs_on_the_loop_when_descriptors_are_used_up)
{
    rig_run("/var/tmp", (struct backend_options){0}, run_without_descriptors);
}
