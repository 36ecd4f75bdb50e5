/* The engine's interface: classes. Conventions are in pool.h. */
#pragma once

#include "reo/pool.h"

#define POOL_CLASSES_MAX 16
#define CLASS_DEFAULT "default" /* every pool has it, on its bulk members */
#define CLASS_AUTO "auto" /* for a volume: the default class, and the pool's hot-class for what is hot */

struct class_spec {
    const char *name;
    const struct code *code; /* copied */
    uint64_t strip_bytes;    /* 0: as the default class has */
    bool fast;
    bool force; /* accept that it would not survive one domain */
    bool dry_run;
};

/* Waits; also for a while until the log and the metadata have the copies that it needs. */
int class_create(struct pool *pool, const struct class_spec *spec, struct layout_preview *preview,
                 struct error *err);
/* Waits. EBUSY while a volume or hot-class names it, or it holds data; that then begins to move out. */
int class_delete(struct pool *pool, const char *name, struct error *err);

struct class_status {
    char name[NAME_BYTES];
    const struct code *code; /* of new segments; valid until the pool closes */
    uint64_t strip_bytes;
    bool fast, hot;
    bool ready;       /* to take data */
    bool full;        /* writes that need new room are refused */
    int survives;     /* -1 when unavailable */
    uint64_t volumes; /* that name it. Those with `auto` count for the default. */
    uint64_t used_bytes;
    uint64_t free_bytes; /* if it took all the free room of its tier */
    uint64_t tier_used_bytes, tier_capacity_bytes;
    bool low_space; /* those are past warn-at */
};

/* Fills up to POOL_CLASSES_MAX entries, the default first, and returns how many. */
unsigned pool_classes(struct pool *pool, struct class_status *classes);
