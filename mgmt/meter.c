#include "mgmt/meter.h"

#define HOUR_POINTS 360
#define DAY_POINTS 288

static const struct {
    uint64_t step;
    size_t points, first;
} spans[SPANS] = {
    [SPAN_HOUR] = {10 * SECOND, HOUR_POINTS, 0},
    [SPAN_DAY] = {300 * SECOND, DAY_POINTS, HOUR_POINTS},
};

/* A ring for each span. */
struct load_history {
    uint64_t newest[SPANS]; /* the number of the last step with any load */
    struct load_sample points[HOUR_POINTS + DAY_POINTS];
};

struct meter {
    struct hash by_id;
    struct list series;
    uint64_t began, now, elapsed, rounds;
    size_t histories;
    struct load_counters total; /* of all volumes that there have been */
};

uint64_t span_step(enum load_span span)
{
    return spans[span].step;
}

size_t span_points(enum load_span span)
{
    return spans[span].points;
}

struct meter *meter_create(void)
{
    struct meter *meter = must_alloc(sizeof *meter);
    list_init(&meter->series);
    return meter;
}

static void series_free(struct meter *meter, struct load_series *series)
{
    hash_remove(&meter->by_id, &series->node);
    list_remove(&series->link);
    meter->histories -= series->history != NULL;
    free(series->history);
    free(series->name);
    free(series);
}

void meter_destroy(struct meter *meter)
{
    LIST_EACH (struct load_series, series, &meter->series, link)
        series_free(meter, series);
    hash_free(&meter->by_id);
    free(meter);
}

void meter_begin_round(struct meter *meter, uint64_t now)
{
    if (!meter->rounds++)
        meter->began = meter->now = now;
    meter->elapsed = now - meter->now;
    meter->now = now;
}

/* NULL while all that there may be are in use. */
static struct load_history *history_take(struct meter *meter)
{
    if (meter->histories < METER_HISTORIES_MAX) {
        meter->histories++;
        return must_alloc(sizeof(struct load_history));
    }
    struct load_series *idlest = NULL;
    LIST_EACH (struct load_series, series, &meter->series, link)
        if (series->history && (!idlest || series->busy_at < idlest->busy_at))
            idlest = series;
    if (!idlest || meter->now - idlest->busy_at < spans[SPAN_DAY].step)
        return NULL;
    struct load_history *history = memset(idlest->history, 0, sizeof *history);
    idlest->history = NULL;
    return history;
}

static size_t point_index(enum load_span span, uint64_t step)
{
    REQUIRE(spans[span].points);
    return spans[span].first + step % spans[span].points;
}

static void history_add(struct load_history *history, enum load_span span, uint64_t now,
                        const struct load_sample *sample)
{
    uint64_t step = now / spans[span].step;
    for (uint64_t i = 0; i < min_u64(step - history->newest[span], spans[span].points); i++)
        history->points[point_index(span, step - i)] = (struct load_sample){0};
    history->newest[span] = step;
    struct load_sample *point = &history->points[point_index(span, step)];
    point->reads += sample->reads;
    point->writes += sample->writes;
    point->read_bytes += sample->read_bytes;
    point->written_bytes += sample->written_bytes;
    point->read_time += sample->read_time;
    point->write_time += sample->write_time;
    point->queue_time += sample->queue_time;
}

/* Counters that are lower than before have begun again. */
static struct load_counters difference(struct load_counters now, struct load_counters before)
{
    if (now.queue_time < before.queue_time || now.reads < before.reads || now.writes < before.writes)
        return now;
    now.reads -= before.reads;
    now.writes -= before.writes;
    now.read_bytes -= before.read_bytes;
    now.written_bytes -= before.written_bytes;
    now.read_time -= before.read_time;
    now.write_time -= before.write_time;
    now.queue_time -= before.queue_time;
    return now;
}

static void add_to_total(struct load_counters *total, const struct load_counters *more)
{
    total->reads += more->reads;
    total->writes += more->writes;
    total->read_bytes += more->read_bytes;
    total->written_bytes += more->written_bytes;
    total->read_time += more->read_time;
    total->write_time += more->write_time;
    total->queue_time += more->queue_time;
}

static float seconds(uint64_t time)
{
    return (float)time / SECOND;
}

static struct load_series *series_of(struct meter *meter, enum load_kind kind, uint64_t id, const char *name)
{
    uint64_t key = id * LOAD_KINDS + kind;
    struct load_series *series = HASH_FIND(struct load_series, &meter->by_id, key);
    if (!series) {
        series = must_alloc(sizeof *series);
        series->kind = kind;
        hash_insert(&meter->by_id, &series->node, key);
        list_append(&meter->series, &series->link);
    }
    if (!series->name || strcmp(series->name, name) != 0)
        series->name = memcpy(must_realloc(series->name, strlen(name) + 1), name, strlen(name) + 1);
    return series;
}

void meter_read(struct meter *meter, enum load_kind kind, uint64_t id, const char *name,
                struct load_counters counters)
{
    struct load_series *series = series_of(meter, kind, id, name);
    counters = load_reading(counters, meter->now);
    struct load_counters done =
        meter->elapsed ? difference(counters, series->counters) : (struct load_counters){0};
    series->counters = counters;
    series->seen_at = meter->now;
    series->latest =
        (struct load_sample){seconds(meter->elapsed),  (float)done.reads,         (float)done.writes,
                             (float)done.read_bytes,   (float)done.written_bytes, seconds(done.read_time),
                             seconds(done.write_time), seconds(done.queue_time)};
    if (kind == LOAD_VOLUME)
        add_to_total(&meter->total, &done);
    if (!done.reads && !done.writes && !done.queue_time)
        return;
    series->busy_at = meter->now;
    if (!series->history)
        series->history = history_take(meter);
    for (enum load_span span = 0; series->history && span < SPANS; span++)
        history_add(series->history, span, meter->now, &series->latest);
}

void meter_end_round(struct meter *meter)
{
    meter_read(meter, LOAD_POOL, 0, "", meter->total);
    LIST_EACH (struct load_series, series, &meter->series, link)
        if (series->seen_at != meter->now)
            series_free(meter, series);
}

const struct load_series *meter_next(const struct meter *meter, const struct load_series *series)
{
    const struct list *next = series ? series->link.next : meter->series.next;
    return next == &meter->series ? NULL : CONTAINER_OF(next, struct load_series, link);
}

struct load_sample meter_point(const struct meter *meter, const struct load_series *series,
                               enum load_span span, size_t age)
{
    const struct load_history *history = series->history;
    uint64_t length = spans[span].step, present = meter->now / length, step = present - age;
    struct load_sample point = {0};
    if (age > present - meter->began / length)
        return point;
    if (history && step <= history->newest[span] && history->newest[span] - step < spans[span].points)
        point = history->points[point_index(span, step)];
    /* A round counts for the step in which it ends. */
    uint64_t measured = min_u64((step + 1) * length, meter->now) - max_u64(step * length, meter->began);
    point.seconds = seconds(max_u64(measured, METER_PERIOD));
    return point;
}
