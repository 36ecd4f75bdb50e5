/* Growing arrays. A zeroed one is empty; release it with free(array.at). */
#pragma once

#include "reo/base/base.h"

#define ARRAY(type)             \
    struct {                    \
        type *at; /* NOLINT */  \
        size_t count, capacity; \
    }

/* Appends one entry and has its address as value, which holds until the next append. */
#define ARRAY_ADD(array)                                                                                    \
    ((array)->at = array_reserve((array)->at, (array)->count + 1, &(array)->capacity, sizeof *(array)->at), \
     &(array)->at[(array)->count++])

#define ARRAY_REMOVE(array, index)                            \
    memmove((array)->at + (index), (array)->at + (index) + 1, \
            (--(array)->count - (index)) * sizeof *(array)->at)

static inline void *array_reserve(void *at, size_t count, size_t *capacity, size_t size)
{
    if (at && count <= *capacity)
        return at;
    *capacity = max_u64(max_u64(count, 2 * *capacity), 8);
    return must_realloc(at, *capacity * size);
}

static inline int compare_u64(uint64_t a, uint64_t b)
{
    return (a > b) - (a < b);
}

/* For qsort, on entries that are or begin with a uint64_t. */
static inline int compare_leading_u64(const void *a, const void *b)
{
    return compare_u64(*(const uint64_t *)a, *(const uint64_t *)b);
}

/* Of pointers in the order of a 64-bit field at `key_offset`, the first whose field is at least `key`. */
static inline size_t pointers_from(void *const *items, size_t count, size_t key_offset, uint64_t key)
{
    size_t low = 0;
    while (low < count) {
        size_t middle = (low + count) / 2;
        if (*(const uint64_t *)((const char *)items[middle] + key_offset) < key)
            low = middle + 1;
        else
            count = middle;
    }
    return low;
}
