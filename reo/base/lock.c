#include "reo/base/lock.h"

struct lock_waiter {
    struct list link;
    enum lock_mode mode;
    bool granted;
    struct waitq wake;
};

void lock_init(struct lock *lock, struct sched *sched, unsigned rank)
{
    REQUIRE(rank < LOCK_RANKS);
    *lock = (struct lock){.sched = sched, .rank = rank};
    list_init(&lock->waiters);
}

static bool grant(struct lock *lock, enum lock_mode mode)
{
    if (lock->holders && (mode == LOCK_EXCLUSIVE || lock->mode == LOCK_EXCLUSIVE))
        return false;
    lock->holders++;
    lock->mode = mode;
    return true;
}

static void grant_to_waiters(struct lock *lock)
{
    LIST_EACH (struct lock_waiter, waiter, &lock->waiters, link) {
        waiter->granted = grant(lock, waiter->mode);
        if (!waiter->granted)
            break;
        list_remove(&waiter->link);
        waitq_wake(&waiter->wake);
    }
}

static bool await_grant(struct lock *lock, enum lock_mode mode, bool (*gives_up)(void *), void *context)
{
    if (list_empty(&lock->waiters) && grant(lock, mode))
        return true;
    struct lock_waiter waiter = {.mode = mode};
    waitq_init(&waiter.wake, lock->sched);
    list_append(&lock->waiters, &waiter.link);
    while (!waiter.granted && !(gives_up && gives_up(context)))
        waitq_wait_until(&waiter.wake, gives_up ? sched_now(lock->sched) + SECOND : NEVER);
    list_remove(&waiter.link);
    if (!waiter.granted)
        grant_to_waiters(lock);
    return waiter.granted;
}

/* A lock outside a table has the key 0. */
static bool take(struct lock *lock, uint64_t key, enum lock_mode mode, bool (*gives_up)(void *),
                 void *context)
{
    REQUIRE(fiber_may_wait(lock->sched));
    struct held_locks *held = fiber_held_locks(lock->sched);
    unsigned rank = lock->rank;
    bool holds_later_rank = held->ranks >> (rank + 1) || held->borrowed_ranks >> rank;
    bool holds_later_key = held->counts[rank] && held->last_keys[rank] >= key;
    REQUIRE(!holds_later_rank && !holds_later_key);
    if (!await_grant(lock, mode, gives_up, context))
        return false;
    held->ranks |= 1u << rank;
    held->counts[rank]++;
    held->last_keys[rank] = key;
    return true;
}

void lock_take(struct lock *lock, enum lock_mode mode)
{
    take(lock, 0, mode, NULL, NULL);
}

bool lock_take_unless(struct lock *lock, enum lock_mode mode, bool (*gives_up)(void *), void *context)
{
    return take(lock, 0, mode, gives_up, context);
}

void lock_release(struct lock *lock)
{
    struct held_locks *held = fiber_held_locks(lock->sched);
    REQUIRE(lock->holders > 0 && held->counts[lock->rank] > 0);
    if (--held->counts[lock->rank] == 0)
        held->ranks &= ~(1u << lock->rank);
    lock->holders--;
    grant_to_waiters(lock);
}

bool lock_is_mine(const struct lock *lock)
{
    const struct held_locks *held = fiber_held_locks(lock->sched);
    return lock->holders && (held->ranks | held->borrowed_ranks) & 1u << lock->rank;
}

void lock_table_init(struct lock_table *table, struct sched *sched, unsigned rank)
{
    *table = (struct lock_table){.sched = sched, .rank = rank};
    list_init(&table->spares);
}

void lock_table_free(struct lock_table *table)
{
    REQUIRE(table->held.count == 0);
    hash_free(&table->held);
    for (struct list *node; (node = list_pop(&table->spares));)
        free(CONTAINER_OF(node, struct keyed_lock, spare));
}

bool key_lock_unless(struct lock_table *table, uint64_t key, enum lock_mode mode, bool (*gives_up)(void *),
                     void *context)
{
    struct keyed_lock *keyed = key_lock_find(table, key);
    if (!keyed) {
        struct list *spare = list_pop(&table->spares);
        keyed = spare ? CONTAINER_OF(spare, struct keyed_lock, spare) : must_alloc(sizeof *keyed);
        lock_init(&keyed->lock, table->sched, table->rank);
        hash_insert(&table->held, &keyed->node, key);
    }
    return take(&keyed->lock, key, mode, gives_up, context);
}

void key_lock(struct lock_table *table, uint64_t key, enum lock_mode mode)
{
    key_lock_unless(table, key, mode, NULL, NULL);
}

void key_unlock(struct lock_table *table, uint64_t key)
{
    struct keyed_lock *keyed = key_lock_find(table, key);
    REQUIRE(keyed);
    lock_release(&keyed->lock);
    if (keyed->lock.holders == 0) {
        hash_remove(&table->held, &keyed->node);
        list_append(&table->spares, &keyed->spare);
    }
}
