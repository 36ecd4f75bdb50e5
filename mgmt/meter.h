/*
 * The load of one open pool: its rates over the last second, and their history, by volume, initiator and
 * member.
 *
 * Memory is bounded. Only what has had load gets a history, and beyond METER_HISTORIES_MAX the one that has
 * been idle longest gives up its own.
 */
#pragma once

#include "reo/base/hash.h"
#include "reo/base/list.h"
#include "reo/base/load.h"

#define METER_PERIOD SECOND
#define METER_HISTORIES_MAX 512
#define LOAD_NAME_BYTES 512

enum load_kind {
    LOAD_POOL, /* the sum of its volumes */
    LOAD_VOLUME,
    LOAD_INITIATOR,
    LOAD_MEMBER,
    LOAD_KINDS,
};

enum load_span {
    SPAN_HOUR,
    SPAN_DAY,
    SPANS,
};

/* What was done in some time. Times are in seconds. */
struct load_sample {
    float seconds;
    float reads, writes, read_bytes, written_bytes, read_time, write_time, queue_time;
};

struct load_series {
    struct hash_node node;
    struct list link;
    enum load_kind kind;
    char *name;
    struct load_counters counters; /* at the last reading */
    struct load_sample latest;
    uint64_t seen_at, busy_at;
    struct load_history *history; /* may be NULL */
};

struct meter;

struct meter *meter_create(void);
void meter_destroy(struct meter *meter);
/* A round is one meter_read for each subject, between these. `id` tells a subject from others of its kind. */
void meter_begin_round(struct meter *meter, uint64_t now);
void meter_read(struct meter *meter, enum load_kind kind, uint64_t id, const char *name,
                struct load_counters counters);
void meter_end_round(struct meter *meter);

/* Those of the last round in turn; start with NULL. Valid until the next round. */
const struct load_series *meter_next(const struct meter *meter, const struct load_series *series);
uint64_t span_step(enum load_span span);
size_t span_points(enum load_span span);
/* The step that was `age` steps before the present one. Its seconds are 0 if that was before the meter began.
 */
struct load_sample meter_point(const struct meter *meter, const struct load_series *series,
                               enum load_span span, size_t age);
