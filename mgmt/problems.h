/*
 * Problems: the one account of what is wrong.
 *
 * Whoever knows of one adds it to a list, under a kind. The verdict, what a pool is said to serve, the
 * metrics, the alerts and the dashboard all follow from that list, so a new kind needs only its row in
 * problems.c and in docs/monitoring.md.
 */
#pragma once

#include "mgmt/common/json.h"

enum problem_kind {
    /* Of one pool. */
    PROBLEM_UNAVAILABLE,
    PROBLEM_LOCKED,
    PROBLEM_KEY_ON_ONE_GATEWAY,
    PROBLEM_DATA_LOST,
    PROBLEM_POOL_FULL,
    PROBLEM_NO_ROOM_BELOW,
    PROBLEM_AWAITING_ETCD,
    PROBLEM_TARGET_CLOSED,
    PROBLEM_TARGET_OUTDATED,
    PROBLEM_MEMBER_OUT,
    PROBLEM_MEMBER_SLOW,
    PROBLEM_MEMBER_FULL,
    PROBLEM_MEMBER_ERRORS,
    PROBLEM_MEMBER_FAULT,
    PROBLEM_MEMBER_AT_RISK,
    PROBLEM_MEMBER_FAILING,
    PROBLEM_REBUILDING,
    PROBLEM_REBUILD_PAUSED,
    PROBLEM_JOB_FAILED,
    PROBLEM_NO_SPARE,
    PROBLEM_LOW_SPACE,
    PROBLEM_SCRUB_OVERDUE,
    PROBLEM_CLASS_UNAVAILABLE,
    PROBLEM_CLASS_FULL,
    PROBLEM_FAST_FULL,
    PROBLEM_RESERVATION_AT_RISK,
    PROBLEM_SNAPSHOT_SKIPPED,
    PROBLEM_REPLICATION_FAILED,
    PROBLEM_REPLICATION_LAG,
    /* Of a gateway. */
    PROBLEM_NO_ISCSI,
    PROBLEM_PORTAL_DOWN,
    PROBLEM_CREDENTIALS,
    PROBLEM_TGTD_RESTARTS,
    PROBLEM_STATE_DIRECTORY,
    PROBLEM_NO_LEASE,
    PROBLEM_NO_OWNER,
    PROBLEM_OWNER_UNREACHABLE,
    PROBLEM_ETCD_UNWRITABLE,
    PROBLEM_GATEWAY_DOWN,
    PROBLEM_GATEWAY_UNREACHABLE,
    PROBLEM_GATEWAY_TOO_OLD,
    PROBLEM_KINDS,
};

#define PROBLEM_FIRST_OF_GATEWAY PROBLEM_NO_ISCSI

/* What a problem leaves of the service of its pool or, if it is a gateway's, of each pool there. Best first.
 */
enum serving {
    SERVING_ALL,
    SERVING_PARTLY, /* not every volume, or not on every path */
    SERVING_READS,
    SERVING_NOTHING,
};

const char *problem_name(enum problem_kind kind);
/* "warning" or "critical". */
const char *problem_severity(enum problem_kind kind);
unsigned problems_count(const json_t *problems, enum problem_kind kind);
/* Whether the problem is of a gateway, though a pool may list it too. */
bool problem_is_of_gateway(const json_t *problem);
const char *serving_name(enum serving serving);

/*
 * Appends a "Problem" of mgmt/schemas.c, and lends it. `subject` is the member, target, portal or other thing
 * that tells it from the rest of its kind, or "". Takes `text` and `next`.
 */
json_t *problem_add(json_t *problems, enum problem_kind kind, const char *subject, json_t *text,
                    json_t *next);
enum serving problem_serving(const json_t *problem);
/* The worse of `verdict` and the problems' severities. */
const char *worst_verdict(const char *verdict, const json_t *problems);
