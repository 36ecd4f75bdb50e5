/* What the API shows of the front end. Nothing here waits or changes anything. */
#include "server/tgt/state.h"

#include <inttypes.h>
#include <stdio.h>

#define RESTARTS_WORTH_A_WARNING 3
#define PING_PATIENCE (4 * SECOND)

void report_url(void *context, const char *iqn, unsigned number, const char *local_host, char url[URL_BYTES])
{
    const struct iscsi_service *iscsi = context;
    char host[ADDRESS_BYTES] = "127.0.0.1";
    if (local_host)
        snprintf(host, sizeof host, strchr(local_host, ':') && local_host[0] != '[' ? "[%s]" : "%s",
                 local_host);
    const struct portal *chosen = iscsi->portals;
    for (unsigned i = iscsi->options.portal_count; i-- > 0;) {
        const struct portal *portal = &iscsi->portals[i];
        if (!strcmp(portal->host, host) || (portal->wildcard && (portal->host[0] == '[') == (host[0] == '[')))
            chosen = portal;
    }
    if (!chosen->wildcard)
        text_copy(host, sizeof host, chosen->host);
    else if ((chosen->host[0] == '[') != (host[0] == '['))
        text_copy(host, sizeof host, chosen->host[0] == '[' ? "[::1]" : "127.0.0.1");
    /* Stock tgt, as in a gateway of the last release, takes a plain 257 for LUN 1. */
    unsigned address = number > TARGET_LUN_PLAIN_MAX ? TARGET_LUN_FLAT + number : number;
    snprintf(url, URL_BYTES, "iscsi://%s:%u/%s/%u", host, chosen->port, iqn, address);
}

bool report_target_problem(void *context, const struct target *target, struct gateway_problem *out)
{
    const struct presence *presence = presence_of(context, target);
    const char *pool = target_pool_name(target);
    if (!presence || !presence->failure || presence->failure == EPIPE)
        return false;
    if (presence->failure == EEXIST) {
        out->kind = PROBLEM_TARGET_CLOSED;
        snprintf(out->text, sizeof out->text,
                 "target %s/%s is closed, because its CHAP user has another secret on another target", pool,
                 target->name);
        if (target->access.host_count)
            text_copy(out->next, sizeof out->next,
                      "find the user in reoctl host list and target list, and give one of them another name");
        else
            snprintf(out->next, sizeof out->next,
                     "reoctl target set %s/%s --chap-user NEW --chap-secret-file FILE", pool, target->name);
    } else {
        out->kind = PROBLEM_TARGET_OUTDATED;
        snprintf(out->text, sizeof out->text, "target %s/%s has a change that tgtd has not taken yet", pool,
                 target->name);
        text_copy(out->next, sizeof out->next, "it is tried every second; reod's log has tgtd's reason");
    }
    return true;
}

static bool no_iscsi(const struct iscsi_service *iscsi, struct gateway_problem *out)
{
    const char *why, *next;
    if (iscsi->failure.code) {
        why = iscsi->failure.message;
        next = iscsi->failure.next[0] ? iscsi->failure.next : "see reod's log";
    } else if (iscsi->ping_sent && sched_now(iscsi->options.sched) - iscsi->ping_sent > PING_PATIENCE) {
        why = "tgtd does not answer";
        next = "it is restarted after 20 s of silence; find out what has stopped it";
    } else if (!iscsi->serving && gateway_has_pools(iscsi->gateway)) {
        why = "the portals stay closed while pools are being opened";
        next = "wait; they open within two minutes of reod's start";
    } else {
        return false;
    }
    *out = (struct gateway_problem){.kind = PROBLEM_NO_ISCSI};
    snprintf(out->text, sizeof out->text, "no LUN is served: %.480s", why);
    text_copy(out->next, sizeof out->next, next);
    return true;
}

static bool tgtd_keeps_dying(const struct iscsi_service *iscsi, struct gateway_problem *out)
{
    *out = (struct gateway_problem){.kind = PROBLEM_TGTD_RESTARTS, .next = "see reod's log"};
    snprintf(out->text, sizeof out->text, "tgtd keeps dying, and has been restarted %" PRIu64 " times",
             iscsi->restarts);
    return iscsi->recent_restarts >= RESTARTS_WORTH_A_WARNING &&
           sched_now(iscsi->options.sched) - iscsi->last_restart < RESTARTS_WINDOW;
}

static bool portal_problem(const struct iscsi_service *iscsi, const struct portal *portal,
                           struct gateway_problem *out)
{
    bool all_down = true;
    for (unsigned i = 0; i < iscsi->options.portal_count; i++)
        all_down &= iscsi->portals[i].failure != 0;
    bool no_address = portal->failure == EADDRNOTAVAIL;
    *out = (struct gateway_problem){.kind = all_down ? PROBLEM_NO_ISCSI : PROBLEM_PORTAL_DOWN};
    text_copy(out->subject, sizeof out->subject, portal->text);
    snprintf(out->text, sizeof out->text, "%siSCSI portal %s is not listening: %s",
             all_down ? "no LUN is served: " : "", portal->text,
             no_address ? "this machine does not have that address" : strerror(portal->failure));
    snprintf(out->next, sizeof out->next, "%s, or correct reod's --iscsi; it is tried every second",
             no_address ? "bring the address up" : "stop what holds its port");
    return portal->failure;
}

size_t report_problems(void *context, struct gateway_problem *problems, size_t max)
{
    const struct iscsi_service *iscsi = context;
    size_t count = max && (no_iscsi(iscsi, problems) || tgtd_keeps_dying(iscsi, problems));
    for (unsigned i = 0; i < iscsi->options.portal_count && count < max; i++)
        count += portal_problem(iscsi, &iscsi->portals[i], &problems[count]);
    return count;
}

void iscsi_status(const struct iscsi_service *iscsi, struct iscsi_status *status)
{
    *status = (struct iscsi_status){iscsi->tgtd.pid, iscsi->restarts, iscsi->commands_active};
}

const char *iscsi_portal(const struct iscsi_service *iscsi, unsigned index)
{
    return index < iscsi->options.portal_count ? iscsi->portals[index].text : NULL;
}
