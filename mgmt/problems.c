#include "mgmt/problems.h"

/* Names that an event has too are the KIND of its alert. */
static const struct {
    const char *name;
    enum {
        WARNING,
        CRITICAL
    } severity;
    enum serving leaves;
} kinds[PROBLEM_KINDS] = {
    [PROBLEM_UNAVAILABLE] = {"unavailable", CRITICAL, SERVING_NOTHING},
    [PROBLEM_LOCKED] = {"locked", CRITICAL, SERVING_NOTHING},
    [PROBLEM_KEY_ON_ONE_GATEWAY] = {"key-on-one-gateway", WARNING, SERVING_ALL},
    [PROBLEM_DATA_LOST] = {"data-lost", CRITICAL, SERVING_ALL},
    [PROBLEM_POOL_FULL] = {"pool-full", CRITICAL, SERVING_READS},
    [PROBLEM_NO_ROOM_BELOW] = {"no-room-below", CRITICAL, SERVING_READS},
    [PROBLEM_AWAITING_ETCD] = {"awaiting-etcd", CRITICAL, SERVING_READS},
    [PROBLEM_TARGET_CLOSED] = {"target-closed", CRITICAL, SERVING_PARTLY},
    [PROBLEM_TARGET_OUTDATED] = {"target-outdated", WARNING, SERVING_ALL},
    [PROBLEM_MEMBER_OUT] = {"member-out", WARNING, SERVING_ALL},
    [PROBLEM_MEMBER_SLOW] = {"member-slow", WARNING, SERVING_ALL},
    [PROBLEM_MEMBER_FULL] = {"member-full", WARNING, SERVING_ALL},
    [PROBLEM_MEMBER_ERRORS] = {"member-errors", WARNING, SERVING_ALL},
    [PROBLEM_MEMBER_FAULT] = {"member-fault", WARNING, SERVING_ALL},
    [PROBLEM_MEMBER_AT_RISK] = {"member-at-risk", WARNING, SERVING_ALL},
    [PROBLEM_MEMBER_FAILING] = {"member-failing", WARNING, SERVING_ALL},
    [PROBLEM_REBUILDING] = {"rebuilding", WARNING, SERVING_ALL},
    [PROBLEM_REBUILD_PAUSED] = {"rebuild-paused", WARNING, SERVING_ALL},
    [PROBLEM_JOB_FAILED] = {"job-failed", WARNING, SERVING_ALL},
    [PROBLEM_NO_SPARE] = {"no-spare", WARNING, SERVING_ALL},
    [PROBLEM_LOW_SPACE] = {"low-space", WARNING, SERVING_ALL},
    [PROBLEM_SCRUB_OVERDUE] = {"scrub-overdue", WARNING, SERVING_ALL},
    [PROBLEM_CLASS_UNAVAILABLE] = {"class-unavailable", CRITICAL, SERVING_PARTLY},
    [PROBLEM_CLASS_FULL] = {"class-full", CRITICAL, SERVING_PARTLY},
    [PROBLEM_FAST_FULL] = {"fast-full", WARNING, SERVING_ALL},
    [PROBLEM_REPLICATION_FAILED] = {"replication-failed", WARNING, SERVING_ALL},
    [PROBLEM_REPLICATION_LAG] = {"replication-lag", WARNING, SERVING_ALL},
    [PROBLEM_RESERVATION_AT_RISK] = {"reservation-at-risk", WARNING, SERVING_ALL},
    [PROBLEM_SNAPSHOT_SKIPPED] = {"snapshot-skipped", WARNING, SERVING_ALL},
    [PROBLEM_NO_ISCSI] = {"no-iscsi", CRITICAL, SERVING_NOTHING},
    [PROBLEM_PORTAL_DOWN] = {"portal-down", WARNING, SERVING_ALL},
    [PROBLEM_CREDENTIALS] = {"credentials", WARNING, SERVING_ALL},
    [PROBLEM_TGTD_RESTARTS] = {"tgtd-restarts", WARNING, SERVING_ALL},
    [PROBLEM_STATE_DIRECTORY] = {"state-directory", WARNING, SERVING_ALL},
    [PROBLEM_NO_LEASE] = {"no-lease", CRITICAL, SERVING_NOTHING},
    [PROBLEM_NO_OWNER] = {"no-owner", CRITICAL, SERVING_ALL},
    [PROBLEM_OWNER_UNREACHABLE] = {"owner-unreachable", CRITICAL, SERVING_ALL},
    [PROBLEM_ETCD_UNWRITABLE] = {"etcd-unwritable", WARNING, SERVING_ALL},
    [PROBLEM_GATEWAY_DOWN] = {"gateway-down", WARNING, SERVING_ALL},
    [PROBLEM_GATEWAY_UNREACHABLE] = {"gateway-unreachable", WARNING, SERVING_ALL},
    [PROBLEM_GATEWAY_TOO_OLD] = {"gateway-too-old", WARNING, SERVING_ALL},
};

const char *problem_name(enum problem_kind kind)
{
    return kinds[kind].name;
}

const char *problem_severity(enum problem_kind kind)
{
    return kinds[kind].severity == CRITICAL ? "critical" : "warning";
}

unsigned problems_count(const json_t *problems, enum problem_kind kind)
{
    unsigned count = 0;
    for (size_t i = 0; i < json_array_size(problems); i++)
        count += field_is(json_array_get(problems, i), "kind", kinds[kind].name);
    return count;
}

bool problem_is_of_gateway(const json_t *problem)
{
    for (enum problem_kind kind = PROBLEM_FIRST_OF_GATEWAY; kind < PROBLEM_KINDS; kind++)
        if (field_is(problem, "kind", kinds[kind].name))
            return true;
    return false;
}

const char *serving_name(enum serving serving)
{
    static const char *const names[] = {[SERVING_ALL] = "all",
                                        [SERVING_PARTLY] = "partly",
                                        [SERVING_READS] = "reads",
                                        [SERVING_NOTHING] = "nothing"};
    return names[serving];
}

json_t *problem_add(json_t *problems, enum problem_kind kind, const char *subject, json_t *text, json_t *next)
{
    json_t *problem = append_object(problems);
    set_text(problem, "kind", problem_name(kind));
    set_text(problem, "severity", problem_severity(kind));
    set_text(problem, "serving", serving_name(kinds[kind].leaves));
    set_text(problem, "subject", subject);
    json_object_set_new(problem, "text", text);
    json_object_set_new(problem, "next", next);
    return problem;
}

enum serving problem_serving(const json_t *problem)
{
    enum serving serving = SERVING_NOTHING;
    while (serving > SERVING_ALL && !field_is(problem, "serving", serving_name(serving)))
        serving--;
    return serving;
}

const char *worst_verdict(const char *verdict, const json_t *problems)
{
    for (size_t i = 0; i < json_array_size(problems) && strcmp(verdict, "critical") != 0; i++)
        verdict = field_is(json_array_get(problems, i), "severity", "critical") ? "critical" : "warning";
    return verdict;
}
