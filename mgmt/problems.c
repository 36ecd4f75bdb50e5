#include "mgmt/problems.h"

/* Names that an event has too are the KIND of its alert. */
static const struct {
    const char *name;
    bool critical;
    enum serving leaves;
} kinds[PROBLEM_KINDS] = {
    [PROBLEM_UNAVAILABLE] = {"unavailable", true, SERVING_NOTHING},
    [PROBLEM_DATA_LOST] = {"data-lost", true, SERVING_ALL},
    [PROBLEM_POOL_FULL] = {"pool-full", true, SERVING_READS},
    [PROBLEM_MEMBER_FULL] = {"member-full", true, SERVING_READS},
    [PROBLEM_ETCD_REFUSES] = {"etcd-refuses", true, SERVING_READS},
    [PROBLEM_TARGET_CLOSED] = {"target-closed", true, SERVING_PARTLY},
    [PROBLEM_TARGET_OUTDATED] = {"target-outdated"},
    [PROBLEM_MEMBER_OUT] = {"member-out"},
    [PROBLEM_MEMBER_SLOW] = {"member-slow"},
    [PROBLEM_MEMBER_ERRORS] = {"member-errors"},
    [PROBLEM_MEMBER_FAULT] = {"member-fault"},
    [PROBLEM_MEMBER_AT_RISK] = {"member-at-risk"},
    [PROBLEM_REBUILDING] = {"rebuilding"},
    [PROBLEM_REBUILD_PAUSED] = {"rebuild-paused"},
    [PROBLEM_JOB_FAILED] = {"job-failed"},
    [PROBLEM_NO_SPARE] = {"no-spare"},
    [PROBLEM_LOW_SPACE] = {"low-space"},
    [PROBLEM_SCRUB_OVERDUE] = {"scrub-overdue"},
    [PROBLEM_NO_ISCSI] = {"no-iscsi", true, SERVING_NOTHING},
    [PROBLEM_PORTAL_DOWN] = {"portal-down"},
    [PROBLEM_TGTD_RESTARTS] = {"tgtd-restarts"},
    [PROBLEM_STATE_DIRECTORY] = {"state-directory"},
    [PROBLEM_NO_LEASE] = {"no-lease", true, SERVING_NOTHING},
    [PROBLEM_NO_OWNER] = {"no-owner", true, SERVING_ALL},
    [PROBLEM_OWNER_UNREACHABLE] = {"owner-unreachable", true, SERVING_ALL},
    [PROBLEM_ETCD_FULL] = {"etcd-full"},
    [PROBLEM_GATEWAY_DOWN] = {"gateway-down"},
    [PROBLEM_GATEWAY_UNREACHABLE] = {"gateway-unreachable"},
    [PROBLEM_GATEWAY_TOO_OLD] = {"gateway-too-old"},
};

const char *problem_name(enum problem_kind kind)
{
    return kinds[kind].name;
}

const char *problem_severity(enum problem_kind kind)
{
    return kinds[kind].critical ? "critical" : "warning";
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

enum serving problems_serving(const json_t *problems)
{
    enum serving least = SERVING_ALL;
    for (size_t i = 0; i < json_array_size(problems); i++)
        for (enum serving serving = least; serving <= SERVING_NOTHING; serving++)
            if (field_is(json_array_get(problems, i), "serving", serving_name(serving)))
                least = serving;
    return least;
}

const char *worst_verdict(const char *verdict, const json_t *problems)
{
    for (size_t i = 0; i < json_array_size(problems) && strcmp(verdict, "critical") != 0; i++)
        verdict = field_is(json_array_get(problems, i), "severity", "critical") ? "critical" : "warning";
    return verdict;
}
