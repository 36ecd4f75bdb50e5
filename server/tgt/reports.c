/* What the API shows of the gateway. Nothing here waits or changes anything. */
#include "server/tgt/state.h"

#include <inttypes.h>
#include <stdio.h>

#define RESTARTS_WORTH_A_WARNING 3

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
    snprintf(url, URL_BYTES, "iscsi://%s:%u/%s/%u", host, chosen->port, info->iqn, info->lun);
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
    *out = (struct gateway_problem){0};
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

static bool tgtd_problem(const struct gateway *gateway, struct gateway_problem *out)
{
    *out = (struct gateway_problem){.unavailable = gateway->failure.code, .next = "see reod's log"};
    if (gateway->failure.code) {
        snprintf(out->text, sizeof out->text, "no LUN is served: %s", gateway->failure.message);
        if (gateway->failure.next[0])
            text_copy(out->next, sizeof out->next, gateway->failure.next);
        return true;
    }
    snprintf(out->text, sizeof out->text, "tgtd keeps dying, and has been restarted %" PRIu64 " times",
             gateway->restarts);
    return gateway->recent_restarts >= RESTARTS_WORTH_A_WARNING &&
           sched_now(gateway->options.sched) - gateway->last_restart < RESTARTS_WINDOW;
}

size_t gateway_problems(struct gateway *gateway, struct gateway_problem *problems, size_t max)
{
    size_t count = max && tgtd_problem(gateway, problems);
    LIST_EACH (struct site, site, &gateway->sites, link) {
        if (site->problem[0] && count < max) {
            struct gateway_problem *out = &problems[count++];
            *out = (struct gateway_problem){.next =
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
