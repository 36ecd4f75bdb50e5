/* Sorted runs of bounded length under one sorted index: two binary searches, and little pointer chasing. */
#include "reo/store/tree/delta.h"

#define RUN_CHANGES 64
#define ARENA_BYTES (32 * KIB)

struct delta_run {
    struct key last;
    struct change *changes;
    size_t count;
};

/* The first run whose last key is at or after `key`; the count if there is none. */
static size_t find_run(const struct delta *delta, struct key key)
{
    size_t low = 0, high = delta->runs.count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (key_compare(delta->runs.at[middle].last, key) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static size_t find_change(const struct delta_run *run, struct key key)
{
    size_t low = 0, high = run->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (key_compare(run->changes[middle].key, key) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const struct change *delta_seek(const struct delta *delta, struct key key)
{
    size_t index = find_run(delta, key);
    if (index == delta->runs.count)
        return NULL;
    const struct delta_run *run = &delta->runs.at[index];
    return &run->changes[find_change(run, key)];
}

static struct delta_run *insert_run(struct delta *delta, size_t index)
{
    ARRAY_ADD(&delta->runs)->count = 0;
    struct delta_run *run = &delta->runs.at[index];
    memmove(run + 1, run, (delta->runs.count - 1 - index) * sizeof *run);
    *run = (struct delta_run){.changes = must_realloc(NULL, RUN_CHANGES * sizeof *run->changes)};
    delta->bytes += RUN_CHANGES * sizeof *run->changes;
    return run;
}

/* A run that has room, and in which `key` belongs. */
static struct delta_run *run_for(struct delta *delta, struct key key)
{
    if (delta->runs.count == 0)
        return insert_run(delta, 0);
    size_t index = min_u64(find_run(delta, key), delta->runs.count - 1);
    if (delta->runs.at[index].count < RUN_CHANGES)
        return &delta->runs.at[index];
    struct delta_run *upper = insert_run(delta, index + 1), *lower = upper - 1;
    upper->count = lower->count = RUN_CHANGES / 2;
    memcpy(upper->changes, lower->changes + lower->count, upper->count * sizeof *upper->changes);
    upper->last = lower->last;
    lower->last = lower->changes[lower->count - 1].key;
    return key_compare(key, lower->last) <= 0 ? lower : upper;
}

static uint8_t *allocate_value(struct delta *delta, size_t length)
{
    if (length > delta->arena_free || delta->arenas.count == 0) {
        *ARRAY_ADD(&delta->arenas) = must_realloc(NULL, ARENA_BYTES);
        delta->arena_free = ARENA_BYTES;
        delta->bytes += ARENA_BYTES;
    }
    delta->arena_free -= length;
    return delta->arenas.at[delta->arenas.count - 1] + delta->arena_free;
}

void delta_set(struct delta *delta, struct key key, const void *value, size_t length)
{
    REQUIRE(length <= VALUE_BYTES_MAX);
    struct delta_run *run = run_for(delta, key);
    size_t index = find_change(run, key);
    struct change *change = &run->changes[index];
    if (index == run->count || key_compare(change->key, key) != 0) {
        memmove(change + 1, change, (run->count++ - index) * sizeof *change);
        *change = (struct change){.key = key};
        run->last = run->changes[run->count - 1].key;
    }
    change->deleted = !value;
    change->length = (uint16_t)length;
    if (!value)
        return;
    if (length > change->capacity || !change->value) {
        change->value = allocate_value(delta, length);
        change->capacity = (uint16_t)length;
    }
    memcpy(change->value, value, length);
}

void delta_clear(struct delta *delta)
{
    for (size_t i = 0; i < delta->runs.count; i++)
        free(delta->runs.at[i].changes);
    for (size_t i = 0; i < delta->arenas.count; i++)
        free(delta->arenas.at[i]);
    free(delta->runs.at);
    free(delta->arenas.at);
    *delta = (struct delta){0};
}
