/* What the API shows of the gateway. Nothing here waits or changes anything. */
#include "server/block/state.h"

#include <stdio.h>

const char *export_text(enum block_protocol protocol, const char *target, const char *iqn, unsigned number,
                        char text[EXPORT_TEXT_BYTES])
{
    if (protocol == PROTOCOL_NBD)
        snprintf(text, EXPORT_TEXT_BYTES, "the NBD export %s", iqn);
    else if (number)
        snprintf(text, EXPORT_TEXT_BYTES, "LUN %u of target %s", number, target);
    else
        snprintf(text, EXPORT_TEXT_BYTES, "perhaps any LUN of target %s", target);
    return text;
}

static void describe_export(const struct target *target, const struct export *export,
                            struct export_info *info)
{
    *info = (struct export_info){.protocol = target->protocol,
                                 .volume_id = export->volume_id,
                                 .lun = export->number,
                                 .read_only = export->read_only || target->site->read_only};
    text_copy(info->target, sizeof info->target, target->name);
    text_copy(info->iqn, sizeof info->iqn, target->iqn);
    if (export->unit)
        info->counters = *unit_counters(export->unit);
}

static const struct export *export_of(struct gateway *gateway, struct volume *volume,
                                      enum block_protocol protocol, struct target **target)
{
    const struct site *site = site_of(gateway, volume_pool(volume));
    return site ? export_by_volume(site, protocol, volume_info(volume)->id, target) : NULL;
}

const struct access_rules *export_rules(struct gateway *gateway, struct volume *volume,
                                        enum block_protocol protocol)
{
    struct target *target = NULL;
    return export_of(gateway, volume, protocol, &target) ? &target->access : NULL;
}

bool export_find(struct gateway *gateway, struct volume *volume, enum block_protocol protocol,
                 struct export_info *info)
{
    struct target *target = NULL;
    const struct export *export = export_of(gateway, volume, protocol, &target);
    if (export)
        describe_export(target, export, info);
    return export;
}

const char *export_url(const struct gateway *gateway, const struct export_info *info, const char *local_host,
                       char url[URL_BYTES])
{
    url[0] = 0;
    LIST_EACH (struct front_end, front, &gateway->front_ends, link)
        if (!url[0] && front->ops->url && front->ops->protocol == info->protocol)
            front->ops->url(front->context, info->iqn, info->lun, local_host, url);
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
    info->host_names = &target->access.host_names;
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
        if (target->protocol != PROTOCOL_ISCSI)
            continue;
        describe_target(target, info, luns);
        each(argument, info);
    }
    free(luns);
    free(info);
}

static bool target_problem(const struct gateway *gateway, const struct target *target,
                           struct gateway_problem *out)
{
    const char *pool = target->site->name;
    *out = (struct gateway_problem){.kind = PROBLEM_TARGET_CLOSED};
    text_copy(out->subject, sizeof out->subject, target->name);
    text_copy(out->pool, sizeof out->pool, pool);
    if (target->protocol == PROTOCOL_NBD && !fronts_speak(gateway, PROTOCOL_NBD)) {
        snprintf(out->text, sizeof out->text,
                 "the NBD export %s is not served, because reod has no NBD address", target->iqn);
        text_copy(out->next, sizeof out->next,
                  "start reod with --nbd ADDR:PORT, or end the export with reoctl volume unexport --nbd");
        return true;
    }
    if (access_lacks_secret(&target->access)) {
        snprintf(out->text, sizeof out->text,
                 "target %s/%s is closed, because its CHAP secret is missing from this server", pool,
                 target->name);
        snprintf(out->next, sizeof out->next,
                 "reoctl target set %s/%s --chap-user %s --chap-secret-file FILE", pool, target->name,
                 target->access.chap_user);
        return true;
    }
    if (hosts_problem(target, out))
        return true;
    LIST_EACH (struct front_end, front, &gateway->front_ends, link)
        if (front_serves(front, target) && front->ops->target_problem &&
            front->ops->target_problem(front->context, target, out))
            return true;
    return false;
}

size_t gateway_problems(struct gateway *gateway, struct gateway_problem *problems, size_t max)
{
    size_t count = 0;
    LIST_EACH (struct front_end, front, &gateway->front_ends, link)
        if (front->ops->problems)
            count += front->ops->problems(front->context, problems + count, max - count);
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
