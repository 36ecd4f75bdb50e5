/*
 * Shared and exclusive locks for fibers, granted in order of arrival.
 *
 * Every lock has a rank. A fiber takes locks in rising order of rank, and those of one table in rising order
 * of key, so no two fibers can wait for each other. A lock is released by the fiber that took it. Breaking
 * either rule stops the program, whether or not the lock was free.
 */
#pragma once

#include "reo/base/fiber.h"
#include "reo/base/hash.h"

enum lock_mode {
    LOCK_SHARED,
    LOCK_EXCLUSIVE,
};

struct lock {
    struct sched *sched;
    unsigned rank; /* below LOCK_RANKS */
    struct list waiters;
    size_t holders;
    enum lock_mode mode;
};

void lock_init(struct lock *lock, struct sched *sched, unsigned rank);
/* Waits. */
void lock_take(struct lock *lock, enum lock_mode mode);
/* The same, but asks `gives_up` once a second while it waits. Returns whether it has the lock. */
bool lock_take_unless(struct lock *lock, enum lock_mode mode, bool (*gives_up)(void *), void *context);
void lock_release(struct lock *lock);
/* Whether this fiber has it, or helps one that has through fibers_each. Its rank must be its own. */
bool lock_is_mine(const struct lock *lock);

static inline bool lock_is_awaited(const struct lock *lock)
{
    return !list_empty(&lock->waiters);
}

/* A lock for every 64-bit key. Only those that are held take memory. */
struct lock_table {
    struct sched *sched;
    unsigned rank;
    struct hash held;
    struct list spares;
};

struct keyed_lock {
    struct hash_node node;
    struct list spare;
    struct lock lock;
    bool flag; /* for the holder's use; it has no meaning until the holder has set or cleared it */
};

void lock_table_init(struct lock_table *table, struct sched *sched, unsigned rank);
void lock_table_free(struct lock_table *table);
/* As the functions above. */
void key_lock(struct lock_table *table, uint64_t key, enum lock_mode mode);
bool key_lock_unless(struct lock_table *table, uint64_t key, enum lock_mode mode, bool (*gives_up)(void *),
                     void *context);
void key_unlock(struct lock_table *table, uint64_t key);

/* NULL unless someone holds it. */
static inline struct keyed_lock *key_lock_find(const struct lock_table *table, uint64_t key)
{
    return HASH_FIND(struct keyed_lock, &table->held, key);
}
