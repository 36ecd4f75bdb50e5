/* Routes about who causes the load. */
#include "mgmt/handlers.h"

#include <math.h>
#include <stdio.h>
#include <time.h>

static const char *const kind_names[LOAD_KINDS] = {"pool", "volume", "initiator", "member"};
static const char *const span_names[SPANS] = {"hour", "day"};

static void set_rate(json_t *object, const char *key, double amount, double per)
{
    json_object_set_new(object, key, json_real(per > 0 ? round(amount / per * 100) / 100 : 0));
}

static void set_mean(json_t *object, const char *key, double amount, double per)
{
    set_number(object, key, per > 0 ? (int64_t)(amount / per) : 0);
}

static json_t *set_rates(json_t *object, struct load_sample sample)
{
    set_rate(object, "read_iops", sample.reads, sample.seconds);
    set_rate(object, "write_iops", sample.writes, sample.seconds);
    set_mean(object, "read_bytes_per_second", sample.read_bytes, sample.seconds);
    set_mean(object, "write_bytes_per_second", sample.written_bytes, sample.seconds);
    set_mean(object, "read_latency_ns", (double)sample.read_time * SECOND, sample.reads);
    set_mean(object, "write_latency_ns", (double)sample.write_time * SECOND, sample.writes);
    set_rate(object, "queue_depth", sample.queue_time, sample.seconds);
    return object;
}

json_t *io_json(const struct load_counters *counters)
{
    json_t *io = json_object();
    set_number(io, "reads", counters->reads);
    set_number(io, "writes", counters->writes);
    set_number(io, "read_bytes", counters->read_bytes);
    set_number(io, "written_bytes", counters->written_bytes);
    set_number(io, "read_ns", counters->read_time);
    set_number(io, "write_ns", counters->write_time);
    set_number(io, "queue_ns", counters->queue_time);
    return io;
}

json_t *load_json(const struct load_series *series, const char *pool)
{
    json_t *object = json_object();
    set_text(object, "pool", pool);
    set_text(object, "kind", kind_names[series->kind]);
    set_text(object, "name", series->kind == LOAD_POOL ? pool : series->name);
    json_object_set_new(object, "io", io_json(&series->counters));
    return set_rates(object, series->latest);
}

static int add_load(struct api_call *call, struct hosted_pool *hosted, void *page)
{
    bool all = !field_flag(call->arguments, "busy");
    char key[NAME_BYTES + LOAD_NAME_BYTES + 8];
    for (const struct load_series *series = NULL;
         hosted->pool && (series = meter_next(hosted->meter, series));) {
        snprintf(key, sizeof key, "%s/%d/%s", hosted->name, series->kind, series->name);
        if ((all || series->busy_at == series->seen_at) && page_wants(page, key) && !page_has(page, key))
            page_add(page, key, load_json(series, hosted->name));
    }
    return 0;
}

int list_load(struct api_call *call)
{
    return page_of_pools(call, add_load);
}

/* Leaves *index alone if the argument is absent. */
static int choose(struct api_call *call, const char *key, const char *const *names, unsigned count,
                  unsigned *index)
{
    const char *given = field_text_or_null(call->arguments, key);
    for (unsigned i = 0; given && i < count; i++) {
        if (strcmp(given, names[i]) == 0) {
            *index = i;
            return 0;
        }
    }
    return given ? error_set(call->err, EINVAL, "there is no %s \"%.64s\"", key, given) : 0;
}

int show_load_history(struct api_call *call)
{
    const struct meter *meter = call->hosted->meter;
    const char *name = field_text(call->arguments, "name");
    unsigned kind = LOAD_POOL, span = SPAN_HOUR;
    int status = choose(call, "kind", kind_names, LOAD_KINDS, &kind);
    if (status || (status = choose(call, "span", span_names, SPANS, &span)))
        return status;
    const struct load_series *series = NULL;
    do
        series = meter_next(meter, series);
    while (series && (series->kind != kind || (kind != LOAD_POOL && strcmp(series->name, name) != 0)));
    call->reply = json_object();
    set_number(call->reply, "step_seconds", span_step(span) / SECOND);
    set_number(call->reply, "end", time(NULL));
    json_t *points = set_array(call->reply, "points");
    for (size_t age = series ? span_points(span) : 0; age-- > 0;) {
        struct load_sample point = meter_point(meter, series, span, age);
        if (point.seconds > 0)
            set_rates(append_object(points), point);
    }
    return 0;
}
