/* The changes to the tree since a checkpoint: an ordered map in memory. A zeroed struct is empty. */
#pragma once

#include "reo/store/format/key.h"

struct change {
    struct key key;
    uint8_t *value;
    uint16_t length, capacity;
    bool deleted;
};

struct delta {
    ARRAY(struct delta_run) runs;
    ARRAY(uint8_t *) arenas;
    size_t arena_free;
    uint64_t bytes; /* of memory */
};

/* A NULL value records a deletion. */
void delta_set(struct delta *delta, struct key key, const void *value, size_t length);
/* The first change at or after `key`, or NULL. Valid until the next delta_set. */
const struct change *delta_seek(const struct delta *delta, struct key key);
void delta_clear(struct delta *delta);
