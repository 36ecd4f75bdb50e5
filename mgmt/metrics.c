/* Prometheus metrics, read off the same objects that the API shows. Each gateway reports the pools it owns.
 */
#include "mgmt/handlers.h"

#include <inttypes.h>
#include <stdio.h>

enum subject {
    OF_GATEWAY,
    OF_CLUSTER,
    OF_PROBLEMS,
    OF_POOL,
    OF_MEMBER,
    OF_CLASS,
    OF_JOB,
    OF_VOLUME,
    OF_REPLICATION,
    OF_INITIATOR,
    SUBJECTS,
};

/* Label names, each followed by the field that gives its value. */
static const char *const labels[SUBJECTS][7] = {
    [OF_PROBLEMS] = {"pool", "pool", "kind", "kind", "severity", "severity"},
    [OF_POOL] = {"pool", "name"},
    [OF_MEMBER] = {"pool", "pool", "member", "id", "location", "location"},
    [OF_CLASS] = {"pool", "pool", "class", "name", "tier", "tier"},
    [OF_JOB] = {"pool", "pool", "kind", "kind", "id", "id"},
    [OF_VOLUME] = {"pool", "pool", "volume", "name"},
    [OF_REPLICATION] = {"pool", "pool", "volume", "name", "remote", "remote"},
    [OF_INITIATOR] = {"pool", "pool", "initiator", "name"},
};

/* A name that ends in _total is a counter. Fields that end in _ns are given in seconds. */
static const struct metric {
    enum subject subject;
    const char *name, *field, *help;
    const char *states; /* for a text field: one sample for each of these words, labelled `state` */
} metrics[] = {
    // clang-format off
    {OF_GATEWAY, "tgtd_running", "tgtd_running", "Whether the gateway's own tgtd runs.", NULL},
    {OF_GATEWAY, "tgtd_restarts_total", "tgtd_restarts", "Times that tgtd was started again.", NULL},
    {OF_GATEWAY, "commands_active", "commands_active", "SCSI commands in progress.", NULL},
    {OF_CLUSTER, "cluster_quorum", "quorum", "Whether the gateway has its lease in etcd, or needs none.", NULL},
    {OF_CLUSTER, "cluster_failovers_total", "failovers", "Pools that moved because their owner could not serve them.", NULL},
    {OF_PROBLEMS, "problems", "count", "The problems of reoctl status; those of the gateway have no pool.", NULL},
    {OF_POOL, "pool_state", "state", "1 for the pool's present state.", "healthy degraded unavailable locked"},
    {OF_POOL, "pool_verdict", "verdict", "1 for the verdict of reoctl status.", "ok warning critical"},
    {OF_POOL, "pool_serving", "serving", "1 for what the pool serves.", "all partly reads nothing"},
    {OF_POOL, "pool_survives", "survives", "How many more members may fail; -1 while unavailable.", NULL},
    {OF_POOL, "pool_survives_domains", "survives_domains", "How many more failure domains may fail.", NULL},
    {OF_POOL, "pool_capacity_bytes", "capacity_bytes", "Room for data, after parity.", NULL},
    {OF_POOL, "pool_used_bytes", "used_bytes", "Room in use, snapshots included.", NULL},
    {OF_POOL, "pool_reserved_bytes", "reserved_bytes", "Free room that is kept for reserved volumes.", NULL},
    {OF_POOL, "pool_unused_bytes", "unused.bytes", "Room on the members that adds no capacity, if it is much.", NULL},
    {OF_POOL, "pool_gap_bytes", "gap_bytes", "Free room that lies among data.", NULL},
    {OF_POOL, "pool_cleaned_bytes_total", "cleaned_bytes", "Data moved to empty bands for large writes.", NULL},
    {OF_POOL, "pool_folded_bytes_total", "folded_bytes", "Data moved to bring scattered pages back in order.", NULL},
    {OF_POOL, "pool_promoted_bytes_total", "promoted_bytes", "Data moved into the hot class.", NULL},
    {OF_POOL, "pool_demoted_bytes_total", "demoted_bytes", "Data moved out of the hot class.", NULL},
    {OF_POOL, "pool_log_bulk_copies", "log_bulk_copies", "Copies of each batch of the log that go to bulk members.", NULL},
    {OF_POOL, "pool_metadata_bulk_bytes", "metadata_bulk_bytes", "Room that metadata has on bulk members.", NULL},
    {OF_POOL, "pool_lost_bytes", "lost_bytes", "Data that cannot be recovered.", NULL},
    {OF_POOL, "pool_last_scrub_timestamp_seconds", "last_scrub", "When a scrub last ran to its end; 0 if none has.", NULL},
    {OF_POOL, "pool_scrub_age_seconds", "scrub_age_seconds", "Time since then, or since the pool was made.", NULL},
    {OF_POOL, "pool_cache_bytes", "cache_bytes", "Data in the cache.", NULL},
    {OF_POOL, "pool_dirty_bytes", "dirty_bytes", "Logged data that is not in its stripe yet.", NULL},
    {OF_POOL, "pool_upgradable", "upgradable", "Whether reoctl pool upgrade has features to turn on.", NULL},
    {OF_POOL, "pool_upgrading", "upgrading", "Whether an upgrade is unfinished.", NULL},
    {OF_POOL, "pool_initiators", "initiators", "Connected initiators.", NULL},
    {OF_POOL, "pool_healed_pages_total", "healed_pages", "Bad pages written again from redundancy.", NULL},
    {OF_POOL, "pool_repaired_checksums_total", "repaired_checksums", "Bad checksums put right.", NULL},
    {OF_POOL, "pool_reads_total", "io.reads", "Reads of volumes.", NULL},
    {OF_POOL, "pool_writes_total", "io.writes", "Writes to volumes.", NULL},
    {OF_POOL, "pool_read_bytes_total", "io.read_bytes", "Bytes read from volumes.", NULL},
    {OF_POOL, "pool_written_bytes_total", "io.written_bytes", "Bytes written to volumes.", NULL},
    {OF_POOL, "pool_read_seconds_total", "io.read_ns", "Time spent in reads.", NULL},
    {OF_POOL, "pool_write_seconds_total", "io.write_ns", "Time spent in writes.", NULL},
    {OF_MEMBER, "member_state", "state", "1 for the member's present state.",
     "ok slow rebuilding leaving spare absent pulled failed"},
    {OF_MEMBER, "member_health", "health", "1 for what the member's disk says of itself.",
     "good warning failing unknown"},
    {OF_MEMBER, "member_discarded_bytes_total", "discarded_bytes", "Bytes discarded on the member.", NULL},
    {OF_MEMBER, "member_size_bytes", "size_bytes", "Size of the member.", NULL},
    {OF_MEMBER, "member_allocated_bytes", "allocated_bytes", "Room given to segments, log and metadata.", NULL},
    {OF_MEMBER, "member_p99_latency_seconds", "p99_ns", "Recent 99th percentile of latency.", NULL},
    {OF_MEMBER, "member_reads_total", "reads", "Reads of the member.", NULL},
    {OF_MEMBER, "member_writes_total", "writes", "Writes to the member.", NULL},
    {OF_MEMBER, "member_read_bytes_total", "read_bytes", "Bytes read from the member.", NULL},
    {OF_MEMBER, "member_written_bytes_total", "written_bytes", "Bytes written to the member.", NULL},
    {OF_MEMBER, "member_read_seconds_total", "io.read_ns", "Time spent in reads.", NULL},
    {OF_MEMBER, "member_write_seconds_total", "io.write_ns", "Time spent in writes.", NULL},
    {OF_MEMBER, "member_queue_seconds_total", "io.queue_ns", "Time spent in all requests; its rate is the queue depth.", NULL},
    {OF_MEMBER, "member_read_errors_total", "errors.read", "Failed reads since the last clear.", NULL},
    {OF_MEMBER, "member_write_errors_total", "errors.write", "Failed writes since the last clear.", NULL},
    {OF_MEMBER, "member_checksum_errors_total", "errors.checksum", "Bad pages since the last clear.", NULL},
    {OF_CLASS, "class_survives", "survives", "How many more members may fail; -1 while unavailable.", NULL},
    {OF_CLASS, "class_used_bytes", "used_bytes", "Room in use, snapshots included.", NULL},
    {OF_CLASS, "class_free_bytes", "free_bytes", "Room for more data, if the class took all that is free in its tier.", NULL},
    {OF_JOB, "job_state", "state", "1 for the job's present state.", "running waiting paused done failed cancelled"},
    {OF_JOB, "job_done_bytes", "done_bytes", "Work that the job has done.", NULL},
    {OF_JOB, "job_size_bytes", "total_bytes", "All the work of the job.", NULL},
    {OF_JOB, "job_remaining_seconds", "seconds_left", "Estimate of the time left.", NULL},
    {OF_VOLUME, "volume_size_bytes", "size_bytes", "Size that initiators see.", NULL},
    {OF_VOLUME, "volume_used_bytes", "used_bytes", "Room that the volume maps, shared or not.", NULL},
    {OF_VOLUME, "volume_snapshots", "snapshots", "Snapshots of the volume.", NULL},
    {OF_VOLUME, "volume_reads_total", "export.io.reads", "Reads by initiators.", NULL},
    {OF_VOLUME, "volume_writes_total", "export.io.writes", "Writes by initiators.", NULL},
    {OF_VOLUME, "volume_read_bytes_total", "export.io.read_bytes", "Bytes read by initiators.", NULL},
    {OF_VOLUME, "volume_written_bytes_total", "export.io.written_bytes", "Bytes written by initiators.", NULL},
    {OF_VOLUME, "volume_read_seconds_total", "export.io.read_ns", "Time spent in reads.", NULL},
    {OF_VOLUME, "volume_write_seconds_total", "export.io.write_ns", "Time spent in writes.", NULL},
    {OF_VOLUME, "volume_queue_seconds_total", "export.io.queue_ns", "Time spent in all requests; its rate is the queue depth.", NULL},
    {OF_VOLUME, "volume_errors_total", "export.errors", "Commands that the engine failed.", NULL},
    {OF_REPLICATION, "replication_state", "state", "1 for the replication's present state.", "idle sending retrying failed paused"},
    {OF_REPLICATION, "replication_lag_seconds", "lag_seconds", "Age of the newest snapshot that has arrived, or else of the replication.", NULL},
    {OF_REPLICATION, "replication_period_seconds", "every_seconds", "Time between its snapshots.", NULL},
    {OF_REPLICATION, "replication_last_sent_bytes", "last_sent_bytes", "What the newest snapshot that has arrived took to send.", NULL},
    {OF_INITIATOR, "initiator_reads_total", "io.reads", "Reads of the pool's volumes.", NULL},
    {OF_INITIATOR, "initiator_writes_total", "io.writes", "Writes to the pool's volumes.", NULL},
    {OF_INITIATOR, "initiator_read_bytes_total", "io.read_bytes", "Bytes read.", NULL},
    {OF_INITIATOR, "initiator_written_bytes_total", "io.written_bytes", "Bytes written.", NULL},
    {OF_INITIATOR, "initiator_read_seconds_total", "io.read_ns", "Time spent in reads.", NULL},
    {OF_INITIATOR, "initiator_write_seconds_total", "io.write_ns", "Time spent in writes.", NULL},
    {OF_INITIATOR, "initiator_queue_seconds_total", "io.queue_ns", "Time spent in all requests; its rate is the queue depth.", NULL},
    // clang-format on
};

struct scrape {
    json_t *subjects[SUBJECTS]; /* arrays that nothing else refers to */
    json_t *text;
};

static const json_t *follow(const json_t *object, const char *path)
{
    size_t length = strcspn(path, ".");
    const json_t *value = json_object_getn(object, path, length);
    return path[length] ? follow(value, path + length + 1) : value;
}

static bool ends_with(const char *text, const char *end)
{
    return strlen(text) >= strlen(end) && strcmp(text + strlen(text) - strlen(end), end) == 0;
}

static void print_label_value(FILE *out, const json_t *value)
{
    if (json_is_integer(value))
        fprintf(out, "%" JSON_INTEGER_FORMAT, json_integer_value(value));
    for (const char *byte = json_string_value(value); byte && *byte; byte++) {
        if (strchr("\\\"\n", *byte))
            fputc('\\', out);
        fputc(*byte == '\n' ? 'n' : *byte, out);
    }
}

/* Leaves the braces open. */
static void print_series(FILE *out, const struct metric *metric, const json_t *subject)
{
    const char *const *label = labels[metric->subject];
    fprintf(out, "reo_%s{", metric->name);
    for (size_t i = 0; label[i]; i += 2) {
        fprintf(out, "%s%s=\"", i ? "," : "", label[i]);
        print_label_value(out, json_object_get(subject, label[i + 1]));
        fputc('"', out);
    }
}

static void print_samples(FILE *out, const struct metric *metric, const json_t *subject)
{
    const json_t *value = follow(subject, metric->field);
    if (!value)
        return;
    for (const char *state = metric->states; state && *state;) {
        const char *present = json_string_value(value);
        size_t length = strcspn(state, " ");
        print_series(out, metric, subject);
        fprintf(out, ",state=\"%.*s\"} %d\n", (int)length, state,
                strlen(present) == length && strncmp(present, state, length) == 0);
        state += length + (state[length] == ' ');
    }
    if (metric->states)
        return;
    int64_t number = json_is_true(value) ? 1 : json_integer_value(value);
    print_series(out, metric, subject);
    if (ends_with(metric->field, "_ns"))
        fprintf(out, "} %.9f\n", (double)number / SECOND);
    else
        fprintf(out, "} %" PRId64 "\n", number);
}

static void print_all(void *argument)
{
    struct scrape *scrape = argument;
    char *text;
    size_t length;
    FILE *out = open_memstream(&text, &length);
    REQUIRE(out);
    for (const struct metric *metric = metrics; metric < metrics + COUNT_OF(metrics); metric++) {
        const json_t *subjects = scrape->subjects[metric->subject];
        fprintf(out, "# HELP reo_%s %s\n# TYPE reo_%s %s\n", metric->name, metric->help, metric->name,
                ends_with(metric->name, "_total") ? "counter" : "gauge");
        for (size_t i = 0; i < json_array_size(subjects); i++)
            print_samples(out, metric, json_array_get(subjects, i));
    }
    REQUIRE(fclose(out) == 0);
    scrape->text = json_text(text);
    free(text);
    for (size_t i = 0; i < SUBJECTS; i++)
        json_decref(scrape->subjects[i]);
}

/* Kinds that do not occur count 0, so that a series exists before it is needed. */
static void count_problems(struct scrape *scrape, const char *pool, const json_t *problems)
{
    enum problem_kind first = pool[0] ? 0 : PROBLEM_FIRST_OF_GATEWAY,
                      end = pool[0] ? PROBLEM_FIRST_OF_GATEWAY : PROBLEM_KINDS;
    for (enum problem_kind kind = first; kind < end; kind++) {
        int count = (int)problems_count(problems, kind);
        json_array_append_new(scrape->subjects[OF_PROBLEMS],
                              json_pack("{ss ss ss si}", "pool", pool, "kind", problem_name(kind), "severity",
                                        problem_severity(kind), "count", count));
    }
}

/* Either export has the counters of both. */
static json_t *volume_subject(struct api_call *call, struct volume *volume, const char *pool)
{
    json_t *subject = volume_json(call, volume, pool);
    if (json_is_null(json_object_get(subject, "export")))
        json_object_set(subject, "export", json_object_get(subject, "nbd_export"));
    return subject;
}

static int collect(struct api_call *call, struct hosted_pool *hosted, void *argument)
{
    struct scrape *scrape = argument;
    json_t *pool = pool_json(call, hosted), *members = json_object_get(pool, "members");
    json_array_append_new(scrape->subjects[OF_POOL], pool);
    count_problems(scrape, hosted->name, json_object_get(pool, "problems"));
    if (!hosted->pool)
        return 0;
    for (size_t i = 0; i < json_array_size(members); i++)
        set_text(json_array_get(members, i), "pool", hosted->name);
    json_array_extend(scrape->subjects[OF_MEMBER], members);
    json_t *classes = json_object_get(pool, "classes");
    for (size_t i = 0; i < json_array_size(classes); i++)
        set_text(json_array_get(classes, i), "pool", hosted->name);
    json_array_extend(scrape->subjects[OF_CLASS], classes);
    json_array_extend(scrape->subjects[OF_JOB], json_object_get(pool, "jobs"));
    json_array_extend(scrape->subjects[OF_REPLICATION], json_object_get(pool, "replications"));
    for (const struct load_series *series = NULL; (series = meter_next(hosted->meter, series));)
        if (series->kind == LOAD_INITIATOR)
            json_array_append_new(scrape->subjects[OF_INITIATOR], load_json(series, hosted->name));
    struct volume *volume;
    for (uint64_t id = 0, seen = 1; (volume = volume_after(hosted->pool, id)); seen++) {
        id = volume_info(volume)->id;
        if (!volume_info(volume)->parent_id)
            json_array_append_new(scrape->subjects[OF_VOLUME], volume_subject(call, volume, hosted->name));
        if (seen % ITEMS_PER_TURN == 0)
            fiber_yield(call->host->sched);
    }
    return 0;
}

int show_metrics(struct api_call *call)
{
    struct scrape scrape;
    for (size_t i = 0; i < SUBJECTS; i++)
        scrape.subjects[i] = json_array();
    json_array_append_new(scrape.subjects[OF_GATEWAY], call->host->exports->gateway(call->host->context));
    json_array_append_new(scrape.subjects[OF_CLUSTER], cluster_json(call->host));
    json_t *problems = call->host->exports->problems(call->host->context, "");
    count_problems(&scrape, "", problems);
    json_decref(problems);
    int status = call_each_pool(call, collect, &scrape);
    call_compute(call, print_all, &scrape);
    call->reply = scrape.text;
    return status;
}
