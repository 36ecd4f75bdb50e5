#include "mgmt/call.h"
#include "tests/unit/unit.h"

#define DAY UINT64_C(86400)

/* Its context is the kind of the gateway's only problem, or NULL. */
static json_t *host_problems(void *context, const char *pool)
{
    json_t *problems = json_array();
    if (context && !pool[0])
        problem_add(problems, *(enum problem_kind *)context, "", json_text("text"), json_text("next"));
    return problems;
}

/* Takes `facts`, which are fields of the pool's JSON, and checks "VERDICT SERVING STATE KIND...". */
static void expect(struct pool_status status, json_t *facts, enum problem_kind *of_gateway,
                   const char *expected)
{
    struct export_operations exports = {.problems = host_problems};
    struct api_host host = {.context = of_gateway, .exports = &exports};
    struct hosted_pool hosted = {.name = "tank", .pool = (struct pool *)&hosted};
    json_t *pool = json_pack("{ss s{ss}}", "state", "healthy", "settings", "spp", "off");
    json_object_update_new(pool, facts);
    pool_diagnose(pool, &host, &hosted, &status);
    json_t *said = json_format("%s %s %s", field_text(pool, "verdict"), field_text(pool, "serving"),
                               field_text(pool, "state"));
    const json_t *problems = json_object_get(pool, "problems");
    for (size_t i = 0; i < json_array_size(problems); i++) {
        json_t *more =
            json_format("%s %s", json_string_value(said), field_text(json_array_get(problems, i), "kind"));
        json_decref(said);
        said = more;
    }
    CU_ASSERT_STRING_EQUAL(json_string_value(said), expected);
    json_decref(said);
    json_decref(pool);
}

static json_t *with_scrub(const char *state)
{
    return json_pack("{s[{ss ss}]}", "jobs", "kind", "scrub", "state", state);
}

static json_t *with_slow_member(const char *flag)
{
    return json_pack("{s[{ss ss sb}]}", "members", "state", "slow", "faults", "none", flag, true);
}

TEST(a_scrub_is_overdue_after_twice_its_period_unless_one_runs)
{
    struct pool_status late = {.scrub_every = 30 * DAY, .scrub_age = 60 * DAY + 1};
    expect(late, NULL, NULL, "warning all healthy scrub-overdue");
    expect(late, with_scrub("paused"), NULL, "warning all healthy scrub-overdue");
    expect(late, with_scrub("running"), NULL, "ok all healthy");
    expect((struct pool_status){.scrub_every = 30 * DAY, .scrub_age = 60 * DAY}, NULL, NULL,
           "ok all healthy");
    expect((struct pool_status){.scrub_every = 60, .scrub_age = DAY}, NULL, NULL, "ok all healthy");
    expect((struct pool_status){.scrub_age = 900 * DAY}, NULL, NULL, "ok all healthy");
}

static json_t *with_two_jobs(const char *newer, const char *older)
{
    return json_pack("{s[{ss ss si}{ss ss si}]}", "jobs", "kind", "scrub", "state", newer, "started", 1,
                     "kind", "scrub", "state", older, "started", 2);
}

TEST(only_the_newest_job_of_a_kind_counts_whatever_the_clock_said)
{
    expect((struct pool_status){0}, with_two_jobs("failed", "done"), NULL, "warning all healthy job-failed");
    expect((struct pool_status){0}, with_two_jobs("done", "failed"), NULL, "ok all healthy");
}

TEST(a_lack_of_room_is_critical_once_writes_are_refused)
{
    expect((struct pool_status){.low_space = true}, NULL, NULL, "warning all healthy low-space");
    expect((struct pool_status){.low_space = true, .full = true}, NULL, NULL,
           "critical reads healthy pool-full");
    expect((struct pool_status){0}, with_slow_member("set_aside"), NULL, "warning all healthy member-slow");
    expect((struct pool_status){0}, with_slow_member("no_room"), NULL, "warning all healthy member-full");
    expect((struct pool_status){.members_full = true}, with_slow_member("no_room"), NULL,
           "critical reads healthy no-room-below member-full");
    expect((struct pool_status){.full = true, .read_only = true}, json_pack("{sb}", "read_only", true), NULL,
           "ok reads healthy");
}

TEST(a_pool_has_those_problems_of_its_gateway_that_stop_it)
{
    expect((struct pool_status){.low_space = true}, NULL, &(enum problem_kind){PROBLEM_NO_LEASE},
           "critical nothing unavailable no-lease low-space");
    expect((struct pool_status){0}, NULL, &(enum problem_kind){PROBLEM_PORTAL_DOWN}, "ok all healthy");
    expect((struct pool_status){0}, NULL, &(enum problem_kind){PROBLEM_NO_OWNER}, "ok all healthy");
}

TEST(every_kind_has_a_name_and_is_critical_if_it_costs_service)
{
    json_t *problems = json_array(), *names = json_array();
    for (enum problem_kind kind = 0; kind < PROBLEM_KINDS; kind++) {
        MUST(problem_name(kind) && array_add_text(names, problem_name(kind)));
        json_t *problem = problem_add(problems, kind, "", json_text(""), json_text(""));
        CU_ASSERT(problem_serving(problem) == SERVING_ALL || field_is(problem, "severity", "critical"));
    }
    json_decref(problems);
    json_decref(names);
}
