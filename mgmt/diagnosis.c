/* What is wrong with a pool, worst first, and what to do about it. */
#include "mgmt/call.h"
#include "reo/base/units.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>

struct diagnosis {
    const json_t *pool;
    const struct hosted_pool *hosted;
    json_t *critical, *warnings;
};

/* Takes the strings. */
static void report(json_t *list, json_t *text, json_t *next)
{
    json_array_append_new(list, json_pack("{soso}", "text", text, "next", next));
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

static const char *age(const json_t *member, char text[UNIT_TEXT_BYTES])
{
    static const struct {
        const char *name;
        int64_t seconds;
    } units[] = {{"day", 86400}, {"hour", 3600}, {"minute", 60}, {"second", 1}};
    int64_t seconds = field_number(member, "state_seconds");
    size_t unit = 0;
    while (unit + 1 < COUNT_OF(units) && seconds < 2 * units[unit].seconds)
        unit++;
    seconds /= units[unit].seconds;
    snprintf(text, UNIT_TEXT_BYTES, "%" PRId64 " %s%s", seconds, units[unit].name, seconds == 1 ? "" : "s");
    return text;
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
    report(found->warnings, text, next);
}

static void check_ailing(struct diagnosis *found, const json_t *member)
{
    const char *pool = found->hosted->name, *location = field_text(member, "location"),
               *word = member_word(member);
    const char *when =
        any_with(found->pool, "members", "state", "rebuilding") ? "once the rebuild ends, " : "";
    const json_t *errors = json_object_get(member, "errors");
    int64_t reads = field_number(errors, "read"), writes = field_number(errors, "write"),
            checksums = field_number(errors, "checksum");
    char time[UNIT_TEXT_BYTES];
    if (field_is(member, "state", "slow"))
        report(found->warnings,
               json_format("%s has been slow for %s; reads go around it.", location, age(member, time)),
               json_format("%sreoctl member replace %s %s NEW", when, pool, word));
    if (reads || writes || checksums)
        report(
            found->warnings,
            json_format("%s has had %" PRId64 " read, %" PRId64 " write and %" PRId64 " checksum errors.",
                        location, reads, writes, checksums),
            json_format("reoctl pool scrub %s, then reoctl member clear %s %s; replace it if errors return",
                        pool, pool, word));
    if (!field_is(member, "faults", "none"))
        report(found->warnings,
               json_format("%s has an injected fault: %s.", location, field_text(member, "faults")),
               json_format("when the drill is over, reoctl member fault %s %s none", pool, word));
    if (field_is(member, "state", "rebuilding"))
        report(found->warnings, json_format("%s is being rebuilt.", location),
               json_format("let it finish: reoctl pool wait %s", pool));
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
    report(found->warnings, json_format("%s is at risk: %s.", field_text(member, "location"), hazard), next);
}

static bool superseded(const json_t *jobs, const json_t *job)
{
    for (size_t i = 0; i < json_array_size(jobs); i++) {
        const json_t *other = json_array_get(jobs, i);
        if (field_is(other, "kind", field_text(job, "kind")) && !field_is(other, "state", "failed") &&
            field_number(other, "started") >= field_number(job, "started"))
            return true;
    }
    return false;
}

static void check_jobs(struct diagnosis *found)
{
    json_t *jobs = json_object_get(found->pool, "jobs"), *job;
    size_t index;
    json_array_foreach (jobs, index, job) {
        if (field_is(job, "state", "failed") && !superseded(jobs, job))
            report(
                found->warnings,
                json_format("The last %s failed: %s.", field_text(job, "kind"), field_text(job, "message")),
                json_text("remove the cause and start it again"));
        if (field_is(job, "state", "paused") && field_is(job, "kind", job_kind_name(JOB_REBUILD)))
            report(found->warnings, json_text("The rebuild is paused."),
                   json_format("reoctl job resume %" PRId64, field_number(job, "id")));
    }
}

static void check_data(struct diagnosis *found)
{
    const struct hosted_pool *hosted = found->hosted;
    char size[UNIT_TEXT_BYTES];
    if (!hosted->pool)
        report(found->critical, json_format("%s is not open: %s.", hosted->name, hosted->reason.message),
               json_text(hosted->reason.next[0] ? hosted->reason.next
                                                : "bring its members back; reod keeps trying"));
    else if (field_is(found->pool, "state", "unavailable"))
        report(found->critical,
               json_format("%s has too few working members to serve its data.", hosted->name),
               json_text("bring the members back; service then resumes by itself"));
    if (field_number(found->pool, "lost_bytes"))
        report(
            found->critical,
            json_format("%s of data is lost.", size_format(field_number(found->pool, "lost_bytes"), size)),
            json_format("see reoctl pool errors %s, and restore those ranges from a backup", hosted->name));
}

static void check_partial_parity(struct diagnosis *found)
{
    const json_t *settings = json_object_get(found->pool, "settings");
    if (found->hosted->pool && !field_is(settings, "spp", "off") &&
        !field_is(settings, "spp-level", "free-space") && !any_with(found->pool, "members", "state", "spare"))
        report(found->warnings, json_text("Partial parity is on, but there is no idle spare to hold it."),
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
        report(found->warnings,
               json_format("%s is absent: %s.", location, field_text(found->hosted->absences, location)),
               json_format("bring it back, or say where it is now: reoctl pool import %s MEMBER",
                           found->hosted->name));
}

static void add_problems(json_t *problems, json_t *list, const char *severity)
{
    for (size_t i = 0; i < json_array_size(list); i++)
        set_text(json_array_get(list, i), "severity", severity);
    json_array_extend(problems, list);
    json_decref(list);
}

/* A pool in an earlier format works as it always has, so this is no problem. */
static void note_features(json_t *notes, const char *pool, const struct pool_status *status)
{
    const struct pool_feature *feature;
    for (unsigned i = 0; status->upgradable && (feature = pool_feature(i)); i++)
        if (!(status->features & BIT(i)))
            report(notes, json_format("An upgrade would bring %s: %s.", feature->name, feature->benefit),
                   json_format("reoctl pool upgrade %s --yes; earlier releases then cannot open it", pool));
    if (status->upgrading)
        report(notes, json_text("The upgrade is unfinished, so some data does not have its benefits yet."),
               json_format("let it finish: reoctl pool wait %s", pool));
}

void pool_diagnose(json_t *pool, const struct hosted_pool *hosted, const struct pool_status *status,
                   json_t *gateway_problems)
{
    struct diagnosis found = {pool, hosted, json_array(), json_array()};
    check_data(&found);
    check_members(&found, hosted->pool ? check_out : check_missing);
    check_jobs(&found);
    check_members(&found, check_ailing);
    if (field_is(pool, "state", "degraded") && !json_array_size(found.warnings))
        report(found.warnings, json_text("Some data has less redundancy than its code gives."),
               json_format("let the repair finish: reoctl pool wait %s", hosted->name));
    check_members(&found, check_hazard);
    check_partial_parity(&found);
    if (status->low_space)
        report(
            found.warnings,
            json_format("%s is %.0f%% full.", hosted->name,
                        100.0 * (double)field_number(pool, "used_bytes") /
                            (double)max_u64(1, field_number(pool, "capacity_bytes"))),
            json_format("delete snapshots or volumes, or reoctl pool migrate %s --add MEMBER", hosted->name));
    for (size_t i = 0; i < json_array_size(gateway_problems); i++) {
        json_t *problem = json_array_get(gateway_problems, i);
        json_array_append(field_is(problem, "severity", "critical") ? found.critical : found.warnings,
                          problem);
    }
    json_decref(gateway_problems);
    json_t *problems = set_array(pool, "problems");
    add_problems(problems, found.critical, "critical");
    add_problems(problems, found.warnings, "warning");
    set_text(pool, "verdict", worst_verdict("ok", problems));
    note_features(set_array(pool, "notes"), hosted->name, status);
}
