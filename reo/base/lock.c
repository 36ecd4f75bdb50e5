#include "reo/base/lock.h"

struct waiter {
    struct list link;
    enum lock_mode mode;
    bool granted;
    struct waitq wake;
};

void locks_init(struct locks *locks, struct sched *sched)
{
    *locks = (struct locks){.sched = sched};
    list_init(&locks->spares);
}

void locks_free(struct locks *locks)
{
    REQUIRE(locks->held.count == 0);
    hash_free(&locks->held);
    for (struct list *node; (node = list_pop(&locks->spares));)
        free(CONTAINER_OF(node, struct lock, spare));
}

static bool grant(struct lock *lock, enum lock_mode mode)
{
    if (lock->holders && (mode == LOCK_EXCLUSIVE || lock->mode == LOCK_EXCLUSIVE))
        return false;
    lock->holders++;
    lock->mode = mode;
    lock->flag = false;
    return true;
}

static void grant_to_waiters(struct lock *lock)
{
    LIST_EACH (struct waiter, waiter, &lock->waiters, link) {
        if (!(waiter->granted = grant(lock, waiter->mode)))
            break;
        list_remove(&waiter->link);
        waitq_wake(&waiter->wake);
    }
}

bool lock_take_unless(struct locks *locks, uint64_t key, enum lock_mode mode, bool (*gives_up)(void *),
                      void *context)
{
    struct lock *lock = lock_find(locks, key);
    if (!lock) {
        struct list *spare = list_pop(&locks->spares);
        lock = spare ? CONTAINER_OF(spare, struct lock, spare) : must_alloc(sizeof *lock);
        list_init(&lock->waiters);
        hash_insert(&locks->held, &lock->node, key);
    }
    if (list_empty(&lock->waiters) && grant(lock, mode))
        return true;
    struct waiter waiter = {.mode = mode};
    waitq_init(&waiter.wake, locks->sched);
    list_append(&lock->waiters, &waiter.link);
    while (!waiter.granted && !(gives_up && gives_up(context)))
        waitq_wait_until(&waiter.wake, gives_up ? sched_now(locks->sched) + SECOND : NEVER);
    list_remove(&waiter.link);
    if (!waiter.granted)
        grant_to_waiters(lock);
    return waiter.granted;
}

void lock_take(struct locks *locks, uint64_t key, enum lock_mode mode)
{
    lock_take_unless(locks, key, mode, NULL, NULL);
}

void lock_release(struct locks *locks, uint64_t key)
{
    struct lock *lock = lock_find(locks, key);
    REQUIRE(lock && lock->holders > 0);
    lock->holders--;
    grant_to_waiters(lock);
    if (lock->holders == 0) {
        hash_remove(&locks->held, &lock->node);
        list_append(&locks->spares, &lock->spare);
    }
}
