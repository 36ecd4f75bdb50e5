/* A pool, its members and its jobs, as the API shows them. */
#include "mgmt/call.h"
#include "mgmt/care.h"
#include "mgmt/features.h"
#include "mgmt/notices.h"
#include "mgmt/replication/replicator.h"
#include "reo/reserve.h"

static void set_id(json_t *object, const uint8_t id[UUID_BYTES])
{
    char text[2 * UUID_BYTES + 1];
    set_text(object, "id", hex_format(id, UUID_BYTES, text));
}

void set_layout(json_t *object, const struct code *code, uint64_t strip_bytes)
{
    set_text(object, "code", code ? code->name : "");
    set_number(object, "width", code ? code->width - code->optional : 0);
    set_number(object, "strip_bytes", strip_bytes);
    char layout[LAYOUT_TEXT_BYTES];
    set_text(object, "layout", code ? code_layout_text(code, layout) : "");
}

json_t *job_json(const struct job_status *job, const char *pool)
{
    json_t *object = json_object();
    set_number(object, "id", job->id);
    set_text(object, "pool", pool);
    set_text(object, "kind", job_kind_name(job->kind));
    set_text(object, "subject", job->subject);
    set_text(object, "state", job_state_name(job->state));
    set_number(object, "done_bytes", job->done_bytes);
    set_number(object, "total_bytes", job->total_bytes);
    set_number(object, "bytes_per_second", job->bytes_per_second);
    set_number(object, "seconds_left", min_u64(job->seconds_left, UINT32_MAX));
    set_number(object, "repaired_bytes", job->repaired_bytes);
    set_number(object, "lost_bytes", job->lost_bytes);
    set_number(object, "started", job->started);
    set_number(object, "ended", job->ended);
    set_text(object, "message", job->message);
    return object;
}

static json_t *member_json(const struct api_call *call, const struct member_status *member,
                           const char *replaces)
{
    char faults[256];
    json_t *object = json_object();
    set_id(object, member->id);
    set_text(object, "location", member->location);
    set_text(object, "state", member_state_name(member->state));
    set_number(object, "state_seconds", member->state_age / SECOND);
    set_flag(object, "spare", member->spare);
    set_text(object, "tier", member->fast ? "fast" : "bulk");
    set_flag(object, "set_aside", member->set_aside);
    set_flag(object, "no_room", member->no_room);
    set_text(object, "domain", member->domain);
    set_text(object, "serial", member->serial);
    set_text(object, "replaces", replaces);
    set_text(object, "faults",
             member->backend ? call->host->members->faults(member->backend, faults, sizeof faults) : "none");
    set_number(object, "size_bytes", member->size_bytes);
    set_number(object, "allocated_bytes", member->allocated_bytes);
    set_number(object, "read_bytes", member->load.read_bytes);
    set_number(object, "written_bytes", member->load.written_bytes);
    set_number(object, "reads", member->load.reads);
    set_number(object, "writes", member->load.writes);
    json_object_set_new(object, "io", io_json(&member->load));
    set_number(object, "p99_ns", member->p99);
    set_text(object, "hazard", member->backend ? member->backend->hazard.cause : "");
    set_text(object, "hazard_remedy", member->backend ? member->backend->hazard.remedy : "");
    set_care(object, member);
    json_t *errors = set_object(object, "errors");
    set_number(errors, "read", member->read_errors);
    set_number(errors, "write", member->write_errors);
    set_number(errors, "checksum", member->checksum_errors);
    return object;
}

static void add_members(json_t *list, const struct api_call *call, struct pool *pool)
{
    struct member_status members[POOL_MEMBERS_MAX];
    unsigned count = pool_members(pool, members);
    for (unsigned i = 0; i < count; i++) {
        const char *replaces = NULL;
        for (unsigned j = 0; j < count; j++)
            if ((int)members[j].index == members[i].replaces)
                replaces = members[j].location;
        json_array_append_new(list, member_json(call, &members[i], replaces));
    }
}

static void set_status(json_t *object, const struct pool_status *status)
{
    static const char *const states[] = {
        [POOL_HEALTHY] = "healthy", [POOL_DEGRADED] = "degraded", [POOL_UNAVAILABLE] = "unavailable"};
    set_text(object, "state", states[status->stopped ? POOL_UNAVAILABLE : status->state]);
    set_number(object, "survives", status->survives);
    set_number(object, "survives_domains", status->survives_domains);
    set_layout(object, status->code, status->strip_bytes);
    set_number(object, "capacity_bytes", status->capacity_bytes);
    set_number(object, "used_bytes", status->used_bytes);
    set_number(object, "lost_bytes", status->lost_bytes);
    set_number(object, "gap_bytes", status->gap_bytes);
    set_number(object, "cleaned_bytes", status->cleaned_bytes);
    set_number(object, "folded_bytes", status->folded_bytes);
    set_number(object, "promoted_bytes", status->promoted_bytes);
    set_number(object, "demoted_bytes", status->demoted_bytes);
    set_number(object, "log_copies", status->log_copies);
    set_number(object, "log_bulk_copies", status->log_bulk_copies);
    set_number(object, "metadata_bulk_bytes", status->metadata_bulk_bytes);
    set_number(object, "cache_bytes", status->cache_bytes);
    set_number(object, "dirty_bytes", status->dirty_bytes);
    set_number(object, "healed_pages", status->healed_pages);
    set_number(object, "repaired_checksums", status->repaired_checksums);
    set_flag(object, "read_only", status->read_only);
    json_object_set_new(object, "features", features_to_json(status->features));
    set_flag(object, "upgradable", status->upgradable);
    set_flag(object, "upgrading", status->upgrading);
    json_t *io = set_object(object, "io");
    set_number(io, "reads", status->reads);
    set_number(io, "writes", status->writes);
    set_number(io, "read_bytes", status->read_bytes);
    set_number(io, "written_bytes", status->written_bytes);
    set_number(io, "read_ns", status->read_time);
    set_number(io, "write_ns", status->write_time);
    json_t *layouts = set_array(object, "layouts");
    for (unsigned i = 0; i < status->layout_count; i++) {
        json_t *layout = append_object(layouts);
        set_layout(layout, status->layouts[i].code, status->layouts[i].strip_bytes);
        set_number(layout, "used_bytes", status->layouts[i].used_bytes);
    }
}

static void set_contents(json_t *object, const struct api_call *call, const struct hosted_pool *hosted)
{
    json_t *members = set_array(object, "members"), *jobs = set_array(object, "jobs");
    json_t *settings = set_object(object, "settings");
    struct pool *pool = hosted->pool;
    int64_t volumes = 0;
    if (pool) {
        add_members(members, call, pool);
        struct job_status job[POOL_JOBS_MAX];
        for (unsigned i = 0, count = pool_jobs(pool, job); i < count; i++)
            json_array_append_new(jobs, job_json(&job[i], hosted->name));
        char value[SETTING_VALUE_BYTES];
        const char *key;
        for (size_t i = 0; (key = pool_setting(pool, i, value)); i++)
            set_text(settings, key, value);
        for (struct volume *volume = volume_after(pool, 0); volume;
             volume = volume_after(pool, volume_info(volume)->id))
            volumes += volume_info(volume)->parent_id == 0;
    }
    for (size_t i = 0; !pool && i < json_array_size(hosted->locations); i++) {
        struct member_status unknown = {.state = MEMBER_ABSENT};
        text_copy(unknown.location, sizeof unknown.location, item_text(hosted->locations, i));
        json_t *member = member_json(call, &unknown, NULL);
        set_text(member, "id", "");
        if (!json_object_get(hosted->absences, unknown.location))
            set_text(member, "state", "present");
        json_array_append_new(members, member);
    }
    set_number(object, "volumes", volumes);
    json_object_set_new(object, "classes", classes_json(pool));
}

json_t *pool_json_at_once(const struct api_call *call, const struct hosted_pool *hosted)
{
    struct pool_status status = {.state = POOL_UNAVAILABLE, .survives = -1, .survives_domains = -1};
    json_t *object = json_object();
    if (hosted->pool)
        pool_status(hosted->pool, &status);
    set_text(object, "name", hosted->name);
    set_id(object, hosted->id);
    set_text(object, "owner", call->host->name);
    set_flag(object, "encrypted", hosted->encrypted);
    if (hosted->encrypted)
        set_text(object, "key_file", hosted->key_file);
    set_status(object, &status);
    set_number(object, "reserved_bytes", hosted->pool ? pool_reservations(hosted->pool).reserved_bytes : 0);
    if (hosted->pool) {
        set_number(object, "last_scrub", status.last_scrub);
        set_number(object, "scrub_age_seconds", status.scrub_age);
    }
    set_contents(object, call, hosted);
    json_object_set_new(object, "replications", replicator_json(hosted->replicator, hosted->name));
    pool_diagnose(object, call->host, hosted, &status);
    return object;
}

static size_t count_initiators(const struct api_host *host, struct pool *pool)
{
    json_t *sessions = NULL, *initiators = json_array();
    /* A tgtd that does not answer is a problem of its own, and must not hold up the reply that says so. */
    json_t *problems = host->exports->problems(host->context, "");
    if (!problems_count(problems, PROBLEM_NO_ISCSI))
        (void)host->exports->sessions(host->context, pool, &sessions, NULL);
    json_decref(problems);
    for (size_t i = 0; i < json_array_size(sessions); i++)
        array_add_text(initiators, field_text(json_array_get(sessions, i), "initiator"));
    size_t count = json_array_size(initiators);
    json_decref(initiators);
    json_decref(sessions);
    return count;
}

json_t *pool_json(struct api_call *call, struct hosted_pool *hosted)
{
    size_t initiators = hosted->pool ? count_initiators(call->host, hosted->pool) : 0;
    json_t *object = pool_json_at_once(call, hosted);
    set_number(object, "initiators", initiators);
    struct unused_room unused = {0};
    if (hosted->pool)
        pool_unused_room(hosted->pool, &unused);
    set_unused(object, &unused, hosted->name);
    return object;
}

int call_reply_pool(struct api_call *call)
{
    call->reply = pool_json(call, call->hosted);
    return 0;
}
