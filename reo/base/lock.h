/* Shared and exclusive locks on 64-bit keys, granted in order of arrival. Take several in ascending order of
 * key. */
#pragma once

#include "reo/base/fiber.h"
#include "reo/base/hash.h"

enum lock_mode {
    LOCK_SHARED,
    LOCK_EXCLUSIVE,
};

struct lock {
    struct hash_node node;
    struct list waiters, spare;
    size_t holders;
    enum lock_mode mode;
    bool flag; /* for the holder's use; clear when an exclusive lock is granted */
};

struct locks {
    struct sched *sched;
    struct hash held;
    struct list spares;
};

void locks_init(struct locks *locks, struct sched *sched);
void locks_free(struct locks *locks);
/* Waits. */
void lock_take(struct locks *locks, uint64_t key, enum lock_mode mode);
/* The same, but asks `gives_up` once a second while it waits. Returns whether it has the lock. */
bool lock_take_unless(struct locks *locks, uint64_t key, enum lock_mode mode, bool (*gives_up)(void *),
                      void *context);
void lock_release(struct locks *locks, uint64_t key);

/* NULL unless someone holds it. */
static inline struct lock *lock_find(const struct locks *locks, uint64_t key)
{
    return HASH_FIND(struct lock, &locks->held, key);
}
