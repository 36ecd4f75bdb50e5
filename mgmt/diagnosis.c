/* What is wrong with a pool, worst first, and what to do about it. */
#include "mgmt/call.h"
#include "mgmt/replication/replicator.h"
#include "reo/base/units.h"
#include "reo/reserve.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>

/* However short scrub-every is, a scrub may be this late. */
#define SCRUB_GRACE_SECONDS 86400

struct diagnosis {
    const json_t *pool;
    const struct hosted_pool *hosted;
    json_t *problems;
    struct class_status classes[POOL_CLASSES_MAX];
    unsigned class_count;
};

/* These take the strings. */
static void report(struct diagnosis *found, enum problem_kind kind, json_t *text, json_t *next)
{
    problem_add(found->problems, kind, "", text, next);
}

static void report_member(struct diagnosis *found, enum problem_kind kind, const json_t *member, json_t *text,
                          json_t *next)
{
    problem_add(found->problems, kind, field_text(member, "location"), text, next);
}

static void add_note(json_t *notes, json_t *text, json_t *next)
{
    json_array_append_new(notes, json_pack("{soso}", "text", text, "next", next));
}

/* How a command line can name the member without quoting. */
static const char *member_word(const json_t *member)
{
    const char *location = field_text(member, "location");
    for (const char *byte = location; *byte; byte++)
        if (!isalnum((unsigned char)*byte) && !strchr("/:._-+@", *byte))
            return field_text(member, "id");
    return location;
}

static const char *duration(int64_t seconds, char text[UNIT_TEXT_BYTES])
{
    static const struct {
        const char *name;
        int64_t seconds;
    } units[] = {{"day", 86400}, {"hour", 3600}, {"minute", 60}, {"second", 1}};
    size_t unit = 0;
    while (unit + 1 < COUNT_OF(units) && seconds < 2 * units[unit].seconds)
        unit++;
    seconds /= units[unit].seconds;
    snprintf(text, UNIT_TEXT_BYTES, "%" PRId64 " %s%s", seconds, units[unit].name, seconds == 1 ? "" : "s");
    return text;
}

static const char *age(const json_t *member, char text[UNIT_TEXT_BYTES])
{
    return duration(field_number(member, "state_seconds"), text);
}

static bool any_with(const json_t *pool, const char *list, const char *key, const char *value)
{
    const json_t *items = json_object_get(pool, list);
    for (size_t i = 0; i < json_array_size(items); i++)
        if (field_is(json_array_get(items, i), key, value))
            return true;
    return false;
}

static void check_out(struct diagnosis *found, const json_t *member)
{
    const char *pool = found->hosted->name, *location = field_text(member, "location"),
               *word = member_word(member);
    const char *why = field_text(found->hosted->absences, location);
    char time[UNIT_TEXT_BYTES];
    json_t *text, *next;
    if (field_is(member, "state", "absent")) {
        text =
            json_format("%s has been absent for %s%s%s.", location, age(member, time), *why ? ": " : "", why);
        next = json_format("bring it back, or reoctl member replace %s %s NEW", pool, word);
    } else if (field_is(member, "state", "pulled")) {
        text = json_format("%s was pulled %s ago.", location, age(member, time));
        next = json_format("reoctl member insert %s %s", pool, word);
    } else if (field_is(member, "state", "failed")) {
        text = json_format("%s dropped out too often and is not used.", location);
        next = json_format("reoctl member replace %s %s NEW, or to try it again, reoctl member clear %s %s",
                           pool, word, pool, word);
    } else {
        return;
    }
    if (field_flag(member, "spare"))
        json_string_set(next, "bring the spare back, or take it out with reoctl spare remove");
    else if (any_with(found->pool, "members", "replaces", location))
        json_string_set(next, "nothing: its replacement is being rebuilt");
    report_member(found, PROBLEM_MEMBER_OUT, member, text, next);
}

static void check_slow(struct diagnosis *found, const json_t *member)
{
    const char *location = field_text(member, "location");
    const char *when =
        any_with(found->pool, "members", "state", "rebuilding") ? "once the rebuild ends, " : "";
    char time[UNIT_TEXT_BYTES];
    if (field_flag(member, "no_room"))
        report_member(found, PROBLEM_MEMBER_FULL, member,
                      json_format("The file system or thin device under %s is full.", location),
                      json_text("free some room there; the pool then uses it again by itself"));
    else if (field_is(member, "state", "slow"))
        report_member(
            found, PROBLEM_MEMBER_SLOW, member,
            json_format("%s has been slow for %s; %s.", location, age(member, time),
                        field_flag(member, "set_aside")
                            ? "reads and writes go around it, so it adds no redundancy"
                            : "reads go around it"),
            json_format("%sreoctl member replace %s %s NEW", when, found->hosted->name, member_word(member)));
}

static void check_ailing(struct diagnosis *found, const json_t *member)
{
    const char *pool = found->hosted->name, *location = field_text(member, "location"),
               *word = member_word(member);
    const json_t *errors = json_object_get(member, "errors");
    int64_t reads = field_number(errors, "read"), writes = field_number(errors, "write"),
            checksums = field_number(errors, "checksum");
    check_slow(found, member);
    if (reads || writes || checksums)
        report_member(
            found, PROBLEM_MEMBER_ERRORS, member,
            json_format("%s has had %" PRId64 " read, %" PRId64 " write and %" PRId64 " checksum errors.",
                        location, reads, writes, checksums),
            json_format("reoctl pool scrub %s, then reoctl member clear %s %s; replace it if errors return",
                        pool, pool, word));
    if (!field_is(member, "faults", "none"))
        report_member(found, PROBLEM_MEMBER_FAULT, member,
                      json_format("%s has an injected fault: %s.", location, field_text(member, "faults")),
                      json_format("when the drill is over, reoctl member fault %s %s none", pool, word));
    if (field_is(member, "state", "rebuilding"))
        report_member(found, PROBLEM_REBUILDING, member, json_format("%s is being rebuilt.", location),
                      json_format("let it finish: reoctl pool wait %s --jobs", pool));
}

static void check_hazard(struct diagnosis *found, const json_t *member)
{
    const char *pool = found->hosted->name, *word = member_word(member);
    const char *hazard = field_text(member, "hazard"), *remedy = field_text(member, "hazard_remedy");
    if (!*hazard)
        return;
    json_t *next = field_flag(member, "spare")
                       ? json_format("%s: reoctl spare remove %s %s, and add that", remedy, pool, word)
                       : json_format("%s: reoctl member replace %s %s NEW", remedy, pool, word);
    report_member(found, PROBLEM_MEMBER_AT_RISK, member,
                  json_format("%s is at risk: %s.", field_text(member, "location"), hazard), next);
}

static void check_health(struct diagnosis *found, const json_t *member)
{
    const char *pool = found->hosted->name, *word = member_word(member);
    bool failing = field_is(member, "health", "failing");
    if (!failing && !field_is(member, "health", "warning"))
        return;
    json_t *text =
        json_format("%s %s: %s.", field_text(member, "location"), failing ? "is failing" : "may fail soon",
                    field_text(member, "health_finding"));
    json_t *next = field_flag(member, "spare")
                       ? json_format("reoctl spare remove %s %s, and add another", pool, word)
                       : json_format("while it still works, reoctl member replace %s %s NEW", pool, word);
    if (field_is(member, "state", "leaving"))
        json_string_set(next, "nothing: it is leaving the pool");
    report_member(found, PROBLEM_MEMBER_FAILING, member, text, next);
}

/* The jobs are listed newest first. Their times would mislead after the clock was wrong. */
static bool superseded(const json_t *jobs, const json_t *job)
{
    for (size_t i = 0; json_array_get(jobs, i) != job; i++)
        if (field_is(json_array_get(jobs, i), "kind", field_text(job, "kind")))
            return true;
    return false;
}

static void check_jobs(struct diagnosis *found)
{
    json_t *jobs = json_object_get(found->pool, "jobs"), *job;
    size_t index;
    json_array_foreach (jobs, index, job) {
        if (field_is(job, "state", "failed") && !superseded(jobs, job))
            problem_add(
                found->problems, PROBLEM_JOB_FAILED, field_text(job, "kind"),
                json_format("The last %s failed: %s.", field_text(job, "kind"), field_text(job, "message")),
                json_text("remove the cause and start it again"));
        if (field_is(job, "state", "paused") && field_is(job, "kind", job_kind_name(JOB_REBUILD)))
            report(found, PROBLEM_REBUILD_PAUSED, json_text("The rebuild is paused."),
                   json_format("reoctl job resume %" PRId64, field_number(job, "id")));
    }
}

static void check_data(struct diagnosis *found)
{
    const struct hosted_pool *hosted = found->hosted;
    char size[UNIT_TEXT_BYTES];
    if (!hosted->pool && hosted->reason.code == ENOKEY)
        report(found, PROBLEM_LOCKED, json_format("%s is locked: %s.", hosted->name, hosted->reason.message),
               json_text(hosted->reason.next));
    else if (!hosted->pool)
        report(found, PROBLEM_UNAVAILABLE,
               json_format("%s is not open: %s.", hosted->name, hosted->reason.message),
               json_text(hosted->reason.next[0] ? hosted->reason.next
                                                : "bring its members back; reod keeps trying"));
    else if (field_is(found->pool, "state", "unavailable"))
        report(found, PROBLEM_UNAVAILABLE,
               json_format("%s has too few working members to serve its data.", hosted->name),
               json_text("bring the members back; service then resumes by itself"));
    if (field_number(found->pool, "lost_bytes"))
        report(
            found, PROBLEM_DATA_LOST,
            json_format("%s of data is lost.", size_format(field_number(found->pool, "lost_bytes"), size)),
            json_format("see reoctl pool errors %s, and restore those ranges from a backup", hosted->name));
}

static void check_partial_parity(struct diagnosis *found)
{
    const json_t *settings = json_object_get(found->pool, "settings");
    bool needs_spare = !field_is(settings, "spp", "off") && !field_is(settings, "spp-level", "free-space");
    bool has_spare = any_with(found->pool, "members", "state", "spare");
    if (found->hosted->pool && needs_spare && !has_spare)
        report(found, PROBLEM_NO_SPARE,
               json_text("Partial parity is on, but there is no idle spare to hold it."),
               json_format("reoctl spare add %s MEMBER, or set spp-level=free-space or spp=off",
                           found->hosted->name));
}

static void check_members(struct diagnosis *found, void (*check)(struct diagnosis *, const json_t *))
{
    const json_t *members = json_object_get(found->pool, "members");
    for (size_t i = 0; i < json_array_size(members); i++)
        check(found, json_array_get(members, i));
}

static void check_missing(struct diagnosis *found, const json_t *member)
{
    const char *location = field_text(member, "location");
    if (field_is(member, "state", "absent"))
        report_member(
            found, PROBLEM_MEMBER_OUT, member,
            json_format("%s is absent: %s.", location, field_text(found->hosted->absences, location)),
            json_format("bring it back, or say where it is now: reoctl pool import %s MEMBER",
                        found->hosted->name));
}

static bool is_in_use(const struct class_status *class)
{
    return class->volumes || class->used_bytes;
}

static void check_class(struct diagnosis *found, const struct class_status *class)
{
    if (class->survives < 0 && is_in_use(class) && !field_is(found->pool, "state", "unavailable"))
        problem_add(found->problems, PROBLEM_CLASS_UNAVAILABLE, class->name,
                    json_format("Class %s has too few working members to serve its data.", class->name),
                    json_text("bring the members back; service then resumes by itself"));
}

/* The hot class fills by design, and overflows to the default. So only those count that volumes name. */
static void check_room_of_class(struct diagnosis *found, const struct class_status *class)
{
    const char *pool = found->hosted->name;
    bool low = class->low_space && class->fast && !class->hot;
    if (!class->volumes || (!class->full && !low))
        return;
    json_t *next = json_format("delete snapshots or volumes, give some another class, or reoctl pool migrate "
                               "%s --class %s --add MEMBER",
                               pool, class->name);
    double share = (double)class->tier_used_bytes / (double)max_u64(1, class->tier_capacity_bytes);
    if (class->full)
        problem_add(found->problems, PROBLEM_CLASS_FULL, class->name,
                    json_format("Class %s is full, and refuses writes that need more room.", class->name),
                    next);
    else
        problem_add(found->problems, PROBLEM_LOW_SPACE, class->name,
                    json_format("The fast members under class %s are %.0f%% full.", class->name, 100 * share),
                    next);
}

static bool is_rebuilding(const json_t *pool)
{
    const json_t *jobs = json_object_get(pool, "jobs");
    for (size_t i = 0; i < json_array_size(jobs); i++)
        if (field_is(json_array_get(jobs, i), "kind", job_kind_name(JOB_REBUILD)) &&
            !field_number(json_array_get(jobs, i), "ended"))
            return true;
    return false;
}

static void check_fast_members(struct diagnosis *found, const struct pool_status *status)
{
    char size[UNIT_TEXT_BYTES];
    if (status->fast_full && !is_rebuilding(found->pool))
        report(found, PROBLEM_FAST_FULL,
               json_format("The fast members are full, so bulk members have taken over %s of metadata.",
                           size_format(status->metadata_bulk_bytes, size)),
               json_format("reoctl member add %s MEMBER --fast", found->hosted->name));
}

static void check_room(struct diagnosis *found, const struct pool_status *status)
{
    const char *pool = found->hosted->name;
    if (status->members_full)
        report(
            found, PROBLEM_NO_ROOM_BELOW,
            json_format("%s refuses writes, because what lies under its members is full.", pool),
            json_text(
                "free some room there, which deleting volumes does not; writes then resume by themselves"));
    bool full = status->full && !status->read_only && status->state != POOL_UNAVAILABLE;
    bool others_take_writes = false;
    for (unsigned i = 1; i < found->class_count; i++)
        others_take_writes |= found->classes[i].volumes && !found->classes[i].full;
    for (unsigned i = !others_take_writes; i < found->class_count; i++)
        check_room_of_class(found, &found->classes[i]);
    full &= !others_take_writes;
    if (!full && !status->low_space)
        return;
    json_t *next = json_format("delete snapshots or volumes, or reoctl pool migrate %s --add MEMBER", pool);
    double share =
        (double)found->classes->tier_used_bytes / (double)max_u64(1, found->classes->tier_capacity_bytes);
    if (full)
        report(found, PROBLEM_POOL_FULL,
               json_format("%s is full, and refuses writes that need more room.", pool), next);
    else
        report(found, PROBLEM_LOW_SPACE, json_format("%s is %.0f%% full.", pool, 100 * share), next);
}

static void check_reservations(struct diagnosis *found)
{
    struct pool *pool = found->hosted->pool;
    struct pool_reservations reservations = pool ? pool_reservations(pool) : (struct pool_reservations){0};
    const char *name = found->hosted->name;
    char size[UNIT_TEXT_BYTES];
    if (reservations.missing_bytes)
        report(found, PROBLEM_RESERVATION_AT_RISK,
               json_format("%s lacks %s of the room that it has reserved.", name,
                           size_format(reservations.missing_bytes, size)),
               json_text("replace any member that is out, add members, or delete what is not needed"));
    for (const struct volume *volume = reservations.volumes ? volume_after(pool, 0) : NULL; volume;
         volume = volume_after(pool, volume_info(volume)->id)) {
        if (volume_reservation(volume).snapshot_skipped)
            problem_add(
                found->problems, PROBLEM_SNAPSHOT_SKIPPED, volume_info(volume)->name,
                json_format(
                    "%s/%s gets no periodic snapshots: there is no room to write it in full after one.", name,
                    volume_info(volume)->name),
                json_format("make room, or reoctl volume set %s/%s reserve=off", name,
                            volume_info(volume)->name));
    }
}

static bool is_scrubbing(const json_t *pool)
{
    const json_t *jobs = json_object_get(pool, "jobs");
    for (size_t i = 0; i < json_array_size(jobs); i++)
        if (field_is(json_array_get(jobs, i), "kind", job_kind_name(JOB_SCRUB)) &&
            field_is(json_array_get(jobs, i), "state", "running"))
            return true;
    return false;
}

/* A scrub that is running needs nobody, however late it began. */
static void check_scrub(struct diagnosis *found, const struct pool_status *status)
{
    char time[UNIT_TEXT_BYTES];
    uint64_t allowed = status->scrub_every + max_u64(status->scrub_every, SCRUB_GRACE_SECONDS);
    bool scheduled = status->scrub_every && !status->read_only;
    bool overdue = scheduled && status->scrub_age > allowed;
    if (overdue && !is_scrubbing(found->pool))
        report(found, PROBLEM_SCRUB_OVERDUE,
               json_format("No scrub has run to its end for %s.", duration((int64_t)status->scrub_age, time)),
               json_format("reoctl pool scrub %s --wait, or resume the one that reoctl job list shows",
                           found->hosted->name));
}

static void check_pool(struct diagnosis *found, const struct pool_status *status)
{
    check_data(found);
    for (unsigned i = 0; i < found->class_count; i++)
        check_class(found, &found->classes[i]);
    size_t before_members = json_array_size(found->problems);
    check_members(found, found->hosted->pool ? check_out : check_missing);
    check_jobs(found);
    check_members(found, check_ailing);
    if (field_is(found->pool, "state", "degraded") && json_array_size(found->problems) == before_members)
        report(found, PROBLEM_REBUILDING, json_text("Some data has less redundancy than its code gives."),
               json_format("let the repair finish: reoctl pool wait %s --jobs", found->hosted->name));
    check_members(found, check_health);
    check_members(found, check_hazard);
    check_partial_parity(found);
    check_room(found, status);
    check_reservations(found);
    check_fast_members(found, status);
    check_scrub(found, status);
}

/* A gateway's problem is a pool's too if it costs the pool some service. */
static void inherit(json_t *problems, const json_t *of_gateway)
{
    for (size_t i = 0; i < json_array_size(of_gateway); i++)
        if (problem_serving(json_array_get(of_gateway, i)) != SERVING_ALL)
            json_array_append(problems, json_array_get(of_gateway, i));
}

static void add_of_severity(json_t *sorted, const json_t *problems, const char *severity)
{
    for (size_t i = 0; i < json_array_size(problems); i++)
        if (field_is(json_array_get(problems, i), "severity", severity))
            json_array_append(sorted, json_array_get(problems, i));
}

/* The engine may be well while the pool serves nothing, and `state` is what scripts and alert rules watch. */
static void conclude(json_t *pool, const json_t *found)
{
    json_t *problems = set_array(pool, "problems");
    add_of_severity(problems, found, "critical");
    add_of_severity(problems, found, "warning");
    set_text(pool, "verdict", worst_verdict("ok", problems));
    enum serving serving = field_flag(pool, "read_only") ? SERVING_READS : SERVING_ALL;
    for (size_t i = 0; i < json_array_size(problems); i++)
        serving = max_u64(serving, problem_serving(json_array_get(problems, i)));
    set_text(pool, "serving", serving_name(serving));
    if (serving != SERVING_NOTHING)
        return;
    set_text(pool, "state", problems_count(problems, PROBLEM_LOCKED) ? "locked" : "unavailable");
    set_number(pool, "survives", -1);
    set_number(pool, "survives_domains", -1);
}

/* A pool in an earlier format works as it always has, so this is no problem. */
static void note_features(json_t *notes, const char *pool, const struct pool_status *status)
{
    const struct pool_feature *feature;
    for (unsigned i = 0; status->upgradable && (feature = pool_feature(i)); i++)
        if (!(status->features & BIT(i)) && !feature->by_choice)
            add_note(notes, json_format("An upgrade would bring %s: %s.", feature->name, feature->benefit),
                     json_format("reoctl pool upgrade %s --yes; earlier releases then cannot open it", pool));
    if (status->upgrading)
        add_note(notes, json_text("The upgrade is unfinished, so some data does not have its benefits yet."),
                 json_format("let it finish: reoctl pool wait %s --jobs", pool));
}

static void note_tiers(json_t *notes, const char *pool, const struct pool_status *status)
{
    if (status->fast_members && status->log_bulk_copies && status->state != POOL_UNAVAILABLE)
        add_note(
            notes,
            json_format("Bulk members take %u of the log's %u copies, so durable writes wait for them.",
                        status->log_bulk_copies, status->log_copies),
            json_format(
                "bring back or replace any fast member that is out, or reoctl member add %s MEMBER --fast",
                pool));
}

void pool_diagnose(json_t *pool, const struct api_host *host, const struct hosted_pool *hosted,
                   const struct pool_status *status)
{
    struct diagnosis found = {.pool = pool, .hosted = hosted, .problems = json_array()};
    found.class_count = hosted->pool ? pool_classes(hosted->pool, found.classes) : 0;
    json_t *of_gateway = host->exports->problems(host->context, ""),
           *of_host = host->exports->problems(host->context, hosted->name);
    inherit(found.problems, of_gateway);
    check_pool(&found, status);
    replicator_add_problems(hosted->replicator, hosted->name, found.problems);
    json_array_extend(found.problems, of_host);
    conclude(pool, found.problems);
    json_t *notes = set_array(pool, "notes");
    note_tiers(notes, hosted->name, status);
    note_features(notes, hosted->name, status);
    json_decref(of_gateway);
    json_decref(of_host);
    json_decref(found.problems);
}
