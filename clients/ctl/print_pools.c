#include "clients/ctl/print.h"

#include <inttypes.h>

static bool is_down(const json_t *pool)
{
    return field_is(pool, "state", "unavailable") || field_is(pool, "state", "locked");
}

static const char *headline(const json_t *pool)
{
    if (field_is(pool, "state", "locked"))
        return "LOCKED";
    if (field_is(pool, "state", "unavailable"))
        return "UNAVAILABLE";
    if (field_number(pool, "lost_bytes"))
        return "DATA LOST";
    if (field_is(pool, "serving", "reads") && !field_flag(pool, "read_only"))
        return "NO WRITES";
    if (field_is(pool, "verdict", "critical"))
        return "CRITICAL";
    if (field_is(pool, "state", "degraded"))
        return "DEGRADED";
    return field_is(pool, "verdict", "ok") ? "HEALTHY" : "WARNING";
}

/* "3.1 of 8.0 TiB" */
static struct phrase usage_phrase(const json_t *pool)
{
    struct phrase used = size_phrase(pool, "used_bytes"), capacity = size_phrase(pool, "capacity_bytes");
    char *unit = strchr(used.text, ' ');
    if (unit && strstr(capacity.text, unit))
        *unit = 0;
    return phrase("%s of %s", used.text, capacity.text);
}

/* The layout for new data, after any others that still hold some. */
static struct phrase layouts_phrase(const json_t *pool)
{
    const json_t *layouts = json_object_get(pool, "layouts");
    struct phrase others = {""};
    for (size_t i = 0; json_array_size(layouts) > 1 && i < json_array_size(layouts); i++) {
        const json_t *layout = json_array_get(layouts, i);
        if (!field_is(layout, "layout", field_text(pool, "layout")) ||
            field_number(layout, "strip_bytes") != field_number(pool, "strip_bytes"))
            others = phrase("%s%s%s (%s)", others.text, others.text[0] ? " and " : "",
                            field_text(layout, "layout"), size_phrase(layout, "used_bytes").text);
    }
    size_t classes = json_array_size(json_object_get(pool, "classes"));
    struct phrase more = classes > 1 ? phrase(" and %zu more class%s", classes - 1, classes > 2 ? "es" : "")
                                     : phrase("%s", "");
    return phrase("%s%s%s%s", others.text, others.text[0] ? " -> " : "", field_text(pool, "layout"),
                  more.text);
}

struct phrase survival_phrase(const json_t *object, const char *noun)
{
    int64_t members = field_number(object, "survives"), domains = field_number(object, "survives_domains");
    struct phrase failures = members > 0 ? count_phrase(members, noun) : phrase("no %ss", noun);
    if (domains >= members)
        return phrase("survives %s", failures.text);
    return phrase("survives %s (%s)", failures.text, count_phrase(domains, "whole domain").text);
}

/* An owner of an earlier release gives no "serving". */
static const char *serving_phrase(const json_t *pool)
{
    if (field_is(pool, "serving", "reads") || field_flag(pool, "read_only"))
        return "reads only";
    return field_is(pool, "serving", "partly") ? "in part" : "reads and writes";
}

static void print_two_lines(const json_t *pool)
{
    const char *name = field_text(pool, "name");
    if (is_down(pool))
        say("%s  %s  serving nothing", name, headline(pool));
    else
        say("%s  %s  serving %s, %s", name, headline(pool), serving_phrase(pool),
            survival_phrase(pool, "more failure").text);
    if (field_number(pool, "width"))
        say("%*s  %s, %s used, %s, %s%s", (int)strlen(name), "", layouts_phrase(pool).text,
            usage_phrase(pool).text, count_phrase(field_number(pool, "volumes"), "volume").text,
            count_phrase(field_number(pool, "initiators"), "initiator").text, lag_phrase(pool).text);
}

static void print_unfinished_jobs(const json_t *pool)
{
    const json_t *jobs = json_object_get(pool, "jobs");
    for (size_t i = 0, shown = 0; i < json_array_size(jobs); i++) {
        if (job_has_ended(json_array_get(jobs, i)))
            continue;
        if (!shown++)
            putchar('\n');
        say("%s", progress_phrase(json_array_get(jobs, i)).text);
    }
}

static struct phrase errors_phrase(const json_t *member)
{
    const json_t *errors = json_object_get(member, "errors");
    return phrase("%" PRId64 "/%" PRId64 "/%" PRId64, field_number(errors, "read"),
                  field_number(errors, "write"), field_number(errors, "checksum"));
}

static struct phrase latency_phrase(const json_t *member)
{
    double milliseconds = (double)field_number(member, "p99_ns") / MILLISECOND;
    return milliseconds > 0 ? phrase("%.*f ms", milliseconds < 1, milliseconds) : phrase("-");
}

static struct phrase remarks_phrase(const json_t *member)
{
    const char *replaces = field_text(member, "replaces");
    bool faulty = !field_is(member, "faults", "none");
    return phrase("%s%s%s%s%s", field_is(member, "tier", "fast") ? "   fast" : "",
                  *replaces ? "   replaces " : "", replaces, faulty ? "   faults: " : "",
                  faulty ? field_text(member, "faults") : "");
}

static void print_members(const json_t *pool, bool in_full)
{
    const json_t *members = json_object_get(pool, "members");
    json_t *table = json_array();
    table_row(table, "MEMBER\t%sSTATE\tP99\tERRORS read/write/checksum",
              in_full ? "ID\tSIZE\tDOMAIN\tSERIAL\t" : "");
    for (size_t i = 0; i < json_array_size(members); i++) {
        const json_t *member = json_array_get(members, i);
        const char *domain = field_text(member, "domain"), *serial = field_text(member, "serial");
        struct phrase facts =
            phrase("%.8s\t%s\t%s\t%s\t", field_text(member, "id"), size_phrase(member, "size_bytes").text,
                   *domain ? domain : "-", *serial ? serial : "-");
        table_row(table, "%s\t%s%s\t%s\t%s%s", field_text(member, "location"), in_full ? facts.text : "",
                  field_text(member, "state"), latency_phrase(member).text, errors_phrase(member).text,
                  remarks_phrase(member).text);
    }
    putchar('\n');
    table_print(table);
}

static bool any_member_stands_out(const json_t *pool)
{
    const json_t *members = json_object_get(pool, "members");
    for (size_t i = 0; i < json_array_size(members); i++) {
        const json_t *member = json_array_get(members, i);
        bool sound = field_is(member, "state", "ok") || field_is(member, "state", "spare");
        bool has_errors = strcmp(errors_phrase(member).text, "0/0/0") != 0;
        bool has_faults = !field_is(member, "faults", "none");
        if (!sound || has_errors || has_faults)
            return true;
    }
    return false;
}

static void print_with_next_steps(const json_t *list)
{
    for (size_t i = 0; i < json_array_size(list); i++) {
        const json_t *item = json_array_get(list, i);
        if (!i)
            putchar('\n');
        say("%s", field_text(item, "text"));
        if (*field_text(item, "next"))
            say("  Next: %s", field_text(item, "next"));
    }
}

static void print_problems(const json_t *object)
{
    print_with_next_steps(json_object_get(object, "problems"));
    print_with_next_steps(json_object_get(object, "notes"));
}

static struct phrase features_phrase(const json_t *object)
{
    json_t *names = joined(json_object_get(object, "features"));
    struct phrase features = phrase("%s", json_string_value(names));
    json_decref(names);
    return features;
}

static void print_several_classes(const json_t *pool)
{
    const json_t *classes = json_object_get(pool, "classes");
    if (json_array_size(classes) < 2)
        return;
    putchar('\n');
    print_classes(classes);
}

static void print_pool_status(const json_t *pool)
{
    print_two_lines(pool);
    print_unfinished_jobs(pool);
    if (any_member_stands_out(pool))
        print_members(pool, false);
    if (field_is(pool, "state", "degraded"))
        print_several_classes(pool);
    print_problems(pool);
}

static bool any_pool_lists(const json_t *pools, const json_t *problem)
{
    for (size_t i = 0; i < json_array_size(pools); i++) {
        const json_t *problems = json_object_get(json_array_get(pools, i), "problems");
        for (size_t j = 0; j < json_array_size(problems); j++)
            if (json_equal(json_array_get(problems, j), problem))
                return true;
    }
    return false;
}

/* Those that have not been shown with a pool. */
static void print_gateway_problems(const json_t *status)
{
    const json_t *problems = json_object_get(status, "problems");
    json_t *rest = json_array();
    for (size_t i = 0; i < json_array_size(problems); i++)
        if (!any_pool_lists(json_object_get(status, "pools"), json_array_get(problems, i)))
            json_array_append(rest, json_array_get(problems, i));
    print_with_next_steps(rest);
    json_decref(rest);
}

/* Whether the first line would be better than the verdict. */
static bool only_gateways_are_critical(const json_t *status)
{
    const json_t *pools = json_object_get(status, "pools");
    for (size_t i = 0; i < json_array_size(pools); i++)
        if (field_is(json_array_get(pools, i), "verdict", "critical"))
            return false;
    return field_is(status, "verdict", "critical");
}

void print_status(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    static const char *const verdicts[] = {"critical", "warning", "ok"};
    const json_t *pools = json_object_get(reply, "pools");
    bool gateways_first = only_gateways_are_critical(reply);
    size_t shown = gateways_first;
    if (gateways_first) {
        say("CRITICAL  a gateway cannot serve");
        print_gateway_problems(reply);
    }
    for (size_t verdict = 0; verdict < COUNT_OF(verdicts); verdict++) {
        for (size_t i = 0; i < json_array_size(pools); i++) {
            if (!field_is(json_array_get(pools, i), "verdict", verdicts[verdict]))
                continue;
            if (shown++)
                putchar('\n');
            print_pool_status(json_array_get(pools, i));
        }
    }
    if (!shown)
        say("There are no pools. Make one with reoctl pool create, or look for one with reoctl pool scan.");
    if (!gateways_first)
        print_gateway_problems(reply);
}

void print_pool_summary(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_pool_status(reply);
}

/* Members of which the same is to be said share a row. */
static void add_care(json_t *table, const json_t *pool)
{
    const json_t *members = json_object_get(pool, "members");
    json_t *counts = json_object(), *count;
    size_t discarding = 0, all = json_array_size(members);
    for (size_t i = 0; i < all; i++) {
        const json_t *member = json_array_get(members, i);
        const char *finding = field_text(member, "health_finding");
        struct phrase said = phrase("%s%s%s", field_text(member, "health"), *finding ? ": " : "", finding);
        if (*said.text)
            set_number(counts, said.text, field_number(counts, said.text) + 1);
        discarding += field_flag(member, "discards");
    }
    const char *said;
    json_object_foreach (counts, said, count)
        table_row(table, "health\t%s (%s)", said, count_phrase(json_integer_value(count), "member").text);
    if (json_object_size(counts)) /* an older server says neither */
        table_row(table, "discards\ton %zu of %zu members", discarding, all);
    json_decref(counts);
}

void print_pool(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_two_lines(reply);
    print_unfinished_jobs(reply);
    print_members(reply, true);
    print_several_classes(reply);
    json_t *table = json_array();
    table_row(table, "id\t%s", field_text(reply, "id"));
    table_row(table, "owner\t%s", field_text(reply, "owner"));
    table_row(table, "reserved\t%s", size_phrase(reply, "reserved_bytes").text);
    table_row(table, "strip\t%s", size_phrase(reply, "strip_bytes").text);
    table_row(table, "features\t%s", features_phrase(reply).text);
    if (field_flag(reply, "encrypted"))
        table_row(table, "key file\t%s",
                  *field_text(reply, "key_file") ? field_text(reply, "key_file") : "none");
    table_row(table, "upgradable\t%s", field_flag(reply, "upgradable") ? "yes" : "no");
    if (json_object_get(reply, "last_scrub"))
        table_row(table, "last scrub\t%s",
                  field_number(reply, "last_scrub") ? time_phrase(reply, "last_scrub").text : "never");
    add_care(table, reply);
    add_settings(table, reply);
    putchar('\n');
    table_print(table);
    const char *unused = field_text(json_object_get(reply, "unused"), "message");
    if (*unused) {
        putchar('\n');
        say("%s", unused);
    }
    print_problems(reply);
}

static struct phrase state_phrase(const json_t *pool)
{
    bool understated = field_is(pool, "verdict", "critical") && !is_down(pool);
    return phrase("%s%s", field_text(pool, "state"), understated ? " (critical)" : "");
}

static void add_pool_row(json_t *table, const json_t *pool)
{
    int64_t survives = field_number(pool, "survives");
    table_row(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s", field_text(pool, "name"), state_phrase(pool).text,
              survives < 0 ? "-" : phrase("%" PRId64, survives).text,
              field_number(pool, "width") ? layouts_phrase(pool).text : "-",
              size_phrase(pool, "used_bytes").text, size_phrase(pool, "capacity_bytes").text,
              field_text(pool, "owner"));
}

void print_pool_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_items(reply, "POOL\tSTATE\tSURVIVES\tLAYOUT\tUSED\tCAPACITY\tOWNER", add_pool_row,
                "There are no pools.");
}

static void print_preview(const struct invocation *invocation, const json_t *reply, const char *verb)
{
    const json_t *preview = json_object_get(reply, "preview");
    const char *class = field_text(invocation->request, "class");
    say("%s%s%s %s: %s, strips of %s, capacity %s, %s.", item_text(invocation->path, 0), *class ? "/" : "",
        class, verb, field_text(preview, "layout"), size_phrase(preview, "strip_bytes").text,
        size_phrase(preview, "capacity_bytes").text, survival_phrase(preview, "failure").text);
}

void print_creation(const struct invocation *invocation, const json_t *reply)
{
    bool dry_run = field_flag(invocation->request, "dry_run");
    if (json_object_get(reply, "choices")) {
        print_choices(invocation, reply);
        return;
    }
    print_preview(invocation, reply,
                  dry_run                        ? "would be"
                  : field_flag(reply, "created") ? "created"
                                                 : "exists");
    if (field_flag(reply, "created"))
        print_problems(json_object_get(reply, "pool"));
    if (dry_run)
        say("This was a dry run; nothing was changed.");
}

void print_job_start(const struct invocation *invocation, const json_t *reply)
{
    const json_t *job = json_object_get(reply, "job");
    if (!json_is_object(job))
        say("Done: there was nothing to move.");
    else if (!field_flag(invocation->local, "wait"))
        say("The %s job has the id %" PRId64 ". Follow it with reoctl status, or reoctl pool wait %s --jobs.",
            field_text(job, "kind"), field_number(job, "id"), field_text(job, "pool"));
}

void print_migration(const struct invocation *invocation, const json_t *reply)
{
    const json_t *preview = json_object_get(reply, "preview");
    bool dry_run = field_flag(invocation->request, "dry_run");
    print_preview(invocation, reply, dry_run ? "would become" : "becomes");
    say("Method: %s, with %s to move in about %s.", field_text(preview, "method"),
        size_phrase(preview, "move_bytes").text, duration_phrase(field_number(preview, "seconds")).text);
    if (dry_run)
        say("This was a dry run; nothing was changed.");
    else
        print_job_start(invocation, reply);
}

void print_upgrade(const struct invocation *invocation, const json_t *reply)
{
    const char *name = item_text(invocation->path, 0);
    if (!json_is_object(json_object_get(reply, "job"))) {
        say("%s has every feature of this release: %s.", name, features_phrase(reply).text);
        return;
    }
    say("%s is being upgraded to %s.", name, features_phrase(reply).text);
    print_job_start(invocation, reply);
}

void print_removal(const struct invocation *invocation, const json_t *reply)
{
    const char *name = item_text(invocation->path, 0);
    if (!field_flag(reply, "was_open"))
        say("%s was not open. It is forgotten here, and its members keep their labels.", name);
    else if (field_flag(invocation->local, "yes"))
        say("%s is destroyed.", name);
    else
        say("%s is released. Import it here or elsewhere with reoctl pool import %s.", name, name);
}

static void add_found_row(json_t *table, const json_t *pool)
{
    const json_t *members = json_object_get(pool, "members");
    table_row(table, "%s\t%s\t%s\t%zu of %" PRId64 "\t%s", field_text(pool, "name"), field_text(pool, "id"),
              field_text(pool, "state"), json_array_size(members), field_number(pool, "member_count"),
              item_text(members, 0));
    for (size_t i = 1; i < json_array_size(members); i++)
        table_row(table, "\t\t\t\t%s", item_text(members, i));
}

void print_scan(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_items(reply, "POOL\tID\tSTATE\tFOUND\tMEMBERS", add_found_row, "No pool was found.");
}

void print_job(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    say("%s", progress_phrase(reply).text);
}

static void add_job_row(json_t *table, const json_t *job)
{
    bool running = field_is(job, "state", "running") && field_number(job, "bytes_per_second");
    struct phrase pace = phrase("%s/s, %s left", size_phrase(job, "bytes_per_second").text,
                                duration_phrase(field_number(job, "seconds_left")).text);
    table_row(table, "%" PRId64 "\t%s\t%s\t%s\t%s\t%d%% of %s\t%s", field_number(job, "id"),
              field_text(job, "pool"), field_text(job, "kind"), field_text(job, "state"),
              time_phrase(job, "started").text, job_percent(job), size_phrase(job, "total_bytes").text,
              running ? pace.text : field_text(job, "message"));
}

void print_job_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_items(reply, "ID\tPOOL\tKIND\tSTATE\tSTARTED\tPROGRESS", add_job_row, "There are no jobs.");
}
