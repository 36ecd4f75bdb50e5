/* What the API shows of the gateway. Nothing here waits or changes anything. */
#include "server/tgt/state.h"

#include <inttypes.h>
#include <stdio.h>

#define RESTARTS_WORTH_A_WARNING 3
#define PING_PATIENCE (4 * SECOND)

static void describe_export(const struct target *target, const struct export *export,
                            struct export_info *info)
{
    *info = (struct export_info){.volume_id = export->volume_id,
                                 .lun = export->number,
                                 .read_only = export->read_only || target->site->read_only};
    text_copy(info->target, sizeof info->target, target->name);
    text_copy(info->iqn, sizeof info->iqn, target->iqn);
    if (export->lun)
        info->counters = *lun_counters(export->lun);
}

bool export_find(struct gateway *gateway, struct volume *volume, struct export_info *info)
{
    const struct site *site = site_of(gateway, volume_pool(volume));
    struct target *target = NULL;
    const struct export *export = site ? export_by_volume(site, volume_info(volume)->id, &target) : NULL;
    if (export)
        describe_export(target, export, info);
    return export;
}

const char *export_url(const struct gateway *gateway, const struct export_info *info, const char *local_host,
                       char url[URL_BYTES])
{
    char host[ADDRESS_BYTES] = "127.0.0.1";
    if (local_host)
        snprintf(host, sizeof host, strchr(local_host, ':') && local_host[0] != '[' ? "[%s]" : "%s",
                 local_host);
    const struct portal *chosen = gateway->portals;
    for (unsigned i = gateway->options.portal_count; i-- > 0;) {
        const struct portal *portal = &gateway->portals[i];
        if (!strcmp(portal->host, host) || (portal->wildcard && (portal->host[0] == '[') == (host[0] == '[')))
            chosen = portal;
    }
    if (!chosen->wildcard)
        text_copy(host, sizeof host, chosen->host);
    else if ((chosen->host[0] == '[') != (host[0] == '['))
        text_copy(host, sizeof host, chosen->host[0] == '[' ? "[::1]" : "127.0.0.1");
    /* Stock tgt, as in a gateway of the last release, takes a plain 257 for LUN 1. */
    unsigned address = info->lun > TARGET_LUN_PLAIN_MAX ? TARGET_LUN_FLAT + info->lun : info->lun;
    snprintf(url, URL_BYTES, "iscsi://%s:%u/%s/%u", host, chosen->port, info->iqn, address);
    return url;
}

static void describe_target(const struct target *target, struct target_info *info, struct export_info *luns)
{
    text_copy(info->pool, sizeof info->pool, target->site->name);
    text_copy(info->name, sizeof info->name, target->name);
    text_copy(info->iqn, sizeof info->iqn, target->iqn);
    text_copy(info->chap_user, sizeof info->chap_user, target->access.chap_user);
    info->allow_count = info->initiator_count = 0;
    RULES_EACH (rule, &target->access.addresses)
        text_copy(info->allow[info->allow_count++], ADDRESS_BYTES, rule);
    RULES_EACH (rule, &target->access.names)
        text_copy(info->initiators[info->initiator_count++], IQN_BYTES, rule);
    info->secret_missing = access_lacks_secret(&target->access);
    info->luns = luns;
    info->lun_count = target->export_count;
    for (size_t i = 0; i < target->export_count; i++)
        describe_export(target, &target->exports[i], &luns[i]);
}

void target_each(struct gateway *gateway, struct pool *pool,
                 void (*each)(void *argument, const struct target_info *target), void *argument)
{
    const struct site *site = site_of(gateway, pool);
    if (!site)
        return;
    struct target_info *info = must_alloc(sizeof *info);
    struct export_info *luns = must_alloc(TARGET_LUN_MAX * sizeof *luns);
    LIST_EACH (struct target, target, &site->targets, link) {
        describe_target(target, info, luns);
        each(argument, info);
    }
    free(luns);
    free(info);
}

static bool target_problem(const struct gateway *gateway, const struct target *target,
                           struct gateway_problem *out)
{
    const struct presence *presence = presence_of(gateway, target);
    const char *pool = target->site->name;
    int failure = presence && presence->failure != EPIPE ? presence->failure : 0;
    bool missing = access_lacks_secret(&target->access);
    if (!missing && !failure)
        return false;
    *out = (struct gateway_problem){.kind = missing || failure == EEXIST ? PROBLEM_TARGET_CLOSED
                                                                         : PROBLEM_TARGET_OUTDATED};
    text_copy(out->subject, sizeof out->subject, target->name);
    text_copy(out->pool, sizeof out->pool, pool);
    snprintf(out->text, sizeof out->text, "target %s/%s %s", pool, target->name,
             missing             ? "is closed, because its CHAP secret is missing from this server"
             : failure == EEXIST ? "is closed, because its CHAP user has another secret on another target"
                                 : "has a change that tgtd has not taken yet");
    if (missing || failure == EEXIST)
        snprintf(out->next, sizeof out->next,
                 "reoctl target set %s/%s --chap-user %s --chap-secret-file FILE", pool, target->name,
                 missing ? target->access.chap_user : "NEW");
    else
        text_copy(out->next, sizeof out->next, "it is tried every second; reod's log has tgtd's reason");
    return true;
}

static bool no_iscsi(const struct gateway *gateway, struct gateway_problem *out)
{
    const char *why, *next;
    if (gateway->failure.code) {
        why = gateway->failure.message;
        next = gateway->failure.next[0] ? gateway->failure.next : "see reod's log";
    } else if (gateway->ping_sent && sched_now(gateway->options.sched) - gateway->ping_sent > PING_PATIENCE) {
        why = "tgtd does not answer";
        next = "it is restarted after 20 s of silence; find out what has stopped it";
    } else if (!gateway->serving && !list_empty(&gateway->sites)) {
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

static bool tgtd_keeps_dying(const struct gateway *gateway, struct gateway_problem *out)
{
    *out = (struct gateway_problem){.kind = PROBLEM_TGTD_RESTARTS, .next = "see reod's log"};
    snprintf(out->text, sizeof out->text, "tgtd keeps dying, and has been restarted %" PRIu64 " times",
             gateway->restarts);
    return gateway->recent_restarts >= RESTARTS_WORTH_A_WARNING &&
           sched_now(gateway->options.sched) - gateway->last_restart < RESTARTS_WINDOW;
}

static bool portal_problem(const struct gateway *gateway, const struct portal *portal,
                           struct gateway_problem *out)
{
    bool all_down = true;
    for (unsigned i = 0; i < gateway->options.portal_count; i++)
        all_down &= gateway->portals[i].failure != 0;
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

size_t gateway_problems(struct gateway *gateway, struct gateway_problem *problems, size_t max)
{
    size_t count = max && (no_iscsi(gateway, problems) || tgtd_keeps_dying(gateway, problems));
    for (unsigned i = 0; i < gateway->options.portal_count && count < max; i++)
        count += portal_problem(gateway, &gateway->portals[i], &problems[count]);
    LIST_EACH (struct site, site, &gateway->sites, link) {
        if (site->problem[0] && count < max) {
            struct gateway_problem *out = &problems[count++];
            *out = (struct gateway_problem){.kind = PROBLEM_TARGET_CLOSED,
                                            .next =
                                                "release the pool and import it again, with the newest reod"};
            text_copy(out->pool, sizeof out->pool, site->name);
            text_copy(out->text, sizeof out->text, site->problem);
        }
        LIST_EACH (struct target, target, &site->targets, link)
            if (count < max)
                count += target_problem(gateway, target, &problems[count]);
    }
    return count;
}

void gateway_status(const struct gateway *gateway, struct gateway_status *status)
{
    *status = (struct gateway_status){gateway->tgtd.pid, gateway->restarts, gateway->commands_active};
}

const char *gateway_portal(const struct gateway *gateway, unsigned index)
{
    return index < gateway->options.portal_count ? gateway->portals[index].text : NULL;
}
