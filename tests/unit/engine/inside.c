#include "tests/unit/engine/inside.h"

struct blockade {
    struct lock *lock; /* or */
    struct exec *exec;
    uint64_t band;
    bool taken, ending;
    struct waitq changed;
};

static void hold(void *argument)
{
    struct blockade *blockade = argument;
    if (blockade->lock)
        lock_take(blockade->lock, LOCK_EXCLUSIVE);
    else
        bands_lock(blockade->exec, &blockade->band, 1);
    blockade->taken = true;
    waitq_wake(&blockade->changed);
    while (!blockade->ending)
        waitq_wait(&blockade->changed);
    if (blockade->lock)
        lock_release(blockade->lock);
    else
        bands_unlock(blockade->exec, &blockade->band, 1);
    free(blockade);
}

static struct blockade *begin(struct sched *sched, struct blockade like)
{
    struct blockade *blockade = must_alloc(sizeof *blockade);
    *blockade = like;
    waitq_init(&blockade->changed, sched);
    fiber_spawn(sched, hold, blockade);
    while (!blockade->taken)
        waitq_wait(&blockade->changed);
    return blockade;
}

struct blockade *blockade_begin(struct lock *lock)
{
    return begin(lock->sched, (struct blockade){.lock = lock});
}

struct blockade *blockade_of_band(struct exec *exec, uint64_t band)
{
    return begin(exec->store->sched, (struct blockade){.exec = exec, .band = band});
}

void blockade_end(struct blockade *blockade)
{
    blockade->ending = true;
    waitq_wake(&blockade->changed);
}
