/* The gateway's targets and sessions, as the API sees them. */
#include "mgmt/api.h"
#include "mgmt/common/json.h"
#include "server/block/targets.h"
#include "server/reod/hosts.h"
#include "server/reod/problems.h"

#define PROBLEMS_MAX 64

static struct gateway *gateway_of(void *context)
{
    return ((struct registry *)context)->gateway;
}

static enum block_protocol protocol_of(bool nbd)
{
    return nbd ? PROTOCOL_NBD : PROTOCOL_ISCSI;
}

/* NULL if it was not given. The caller frees the array, which borrows its text. */
static const char **rule_list(const json_t *arguments, const char *key, size_t *count)
{
    const json_t *list = json_object_get(arguments, key);
    *count = json_array_size(list);
    const char **rules = list ? must_alloc(*count * sizeof *rules) : NULL;
    for (size_t i = 0; rules && i < *count; i++)
        rules[i] = item_text(list, i);
    return rules;
}

static struct access_change access_read(const json_t *arguments)
{
    struct access_change access = {.chap_user = field_text_or_null(arguments, "chap_user"),
                                   .chap_secret = field_text_or_null(arguments, "chap_secret")};
    access.allow = rule_list(arguments, "allow", &access.allow_count);
    access.initiators = rule_list(arguments, "allow_initiators", &access.initiator_count);
    access.hosts = rule_list(arguments, "allow_hosts", &access.host_count);
    return access;
}

static void access_change_free(struct access_change *access)
{
    free((void *)access->allow);
    free((void *)access->initiators);
    free((void *)access->hosts);
}

static int create(void *context, struct volume *volume, const json_t *arguments, struct error *err)
{
    uint64_t lun = field_number(arguments, "lun");
    if (json_object_get(arguments, "lun") && !lun)
        return error_set(err, EINVAL, "LUN 0 is the target's controller; choose from 1 to %d",
                         TARGET_LUN_MAX);
    struct export_request request = {.target = field_text_or_null(arguments, "target"),
                                     .lun = min_u64(lun, TARGET_LUN_MAX + 1), /* no number wraps */
                                     .force = field_flag(arguments, "force"),
                                     .read_only = field_flag(arguments, "read_only"),
                                     .access = access_read(arguments),
                                     .protocol = protocol_of(field_flag(arguments, "nbd"))};
    int status = export_create(gateway_of(context), volume, &request, err);
    access_change_free(&request.access);
    return status;
}

static int unexport(void *context, struct volume *volume, bool nbd, bool force, struct error *err)
{
    return export_remove(gateway_of(context), volume, protocol_of(nbd), force, err);
}

static json_t *export_json(struct gateway *gateway, struct volume *volume, const struct export_info *info,
                           const char *local_host)
{
    char url[URL_BYTES], name[VOLUME_NAME_BYTES];
    const struct unit_counters *counters = &info->counters;
    json_t *object = json_object();
    set_text(object, "volume", volume ? volume_full_name(volume, name) : "");
    if (info->protocol == PROTOCOL_NBD) {
        set_text(object, "name", info->iqn);
        json_t *allow = set_array(object, "allow");
        const struct rules *addresses = &export_rules(gateway, volume, PROTOCOL_NBD)->addresses;
        RULES_EACH (rule, addresses)
            array_add_text(allow, rule);
    } else {
        set_text(object, "target", info->target);
        set_text(object, "iqn", info->iqn);
        set_number(object, "lun", info->lun);
    }
    set_flag(object, "read_only", info->read_only);
    set_text(object, "url", export_url(gateway, info, local_host, url));
    set_number(object, "errors", counters->errors);
    json_object_set_new(object, "io", io_json(&counters->load));
    return object;
}

static json_t *find(void *context, struct volume *volume, bool nbd, const char *local_host)
{
    struct export_info info;
    struct gateway *gateway = gateway_of(context);
    return export_find(gateway, volume, protocol_of(nbd), &info)
               ? export_json(gateway, volume, &info, local_host)
               : NULL;
}

static int guard(void *context, struct pool *pool, struct volume *volume, bool recursive, const char *action,
                 struct error *err)
{
    return gateway_guard(gateway_of(context), pool, volume, recursive, action, err);
}

static void hold_newcomers(void *context, struct volume *volume, bool hold)
{
    gateway_hold_newcomers(gateway_of(context), volume, hold);
}

struct target_listing {
    struct gateway *gateway;
    struct pool *pool;
    const char *local_host;
    json_t *targets;
};

static void add_target(void *argument, const struct target_info *target)
{
    const struct target_listing *listing = argument;
    json_t *object = append_object(listing->targets);
    set_text(object, "pool", target->pool);
    set_text(object, "name", target->name);
    set_text(object, "iqn", target->iqn);
    set_text(object, "chap_user", target->chap_user[0] ? target->chap_user : NULL);
    set_flag(object, "secret_missing", target->secret_missing);
    json_t *allow = set_array(object, "allow"), *initiators = set_array(object, "allow_initiators");
    json_t *hosts = set_array(object, "allow_hosts"), *luns = set_array(object, "luns");
    RULES_EACH (name, target->host_names)
        array_add_text(hosts, name);
    for (size_t i = 0; i < target->allow_count; i++)
        array_add_text(allow, target->allow[i]);
    for (size_t i = 0; i < target->initiator_count; i++)
        array_add_text(initiators, target->initiators[i]);
    for (size_t i = 0; i < target->lun_count; i++)
        json_array_append_new(luns, export_json(listing->gateway,
                                                volume_by_id(listing->pool, target->luns[i].volume_id),
                                                &target->luns[i], listing->local_host));
}

static json_t *targets(void *context, struct pool *pool, const char *local_host)
{
    struct target_listing listing = {gateway_of(context), pool, local_host, json_array()};
    target_each(listing.gateway, pool, add_target, &listing);
    return listing.targets;
}

static int set_target(void *context, struct pool *pool, const char *name, const json_t *arguments,
                      struct error *err)
{
    struct access_change access = access_read(arguments);
    int status = target_set(gateway_of(context), pool, name, &access, err);
    access_change_free(&access);
    return status;
}

static int sessions(void *context, struct pool *pool, json_t **list, struct error *err)
{
    struct session_info *found;
    size_t count;
    int status = gateway_sessions(gateway_of(context), pool, &found, &count, err);
    if (status)
        return status;
    *list = json_array();
    for (size_t i = 0; i < count; i++) {
        json_t *object = append_object(*list);
        set_number(object, "id", found[i].id);
        set_text(object, "pool", found[i].pool);
        set_text(object, "target", found[i].target);
        set_text(object, "iqn", found[i].iqn);
        set_text(object, "initiator", found[i].initiator);
        set_text(object, "address", found[i].address);
        set_text(object, "protocol", found[i].protocol == PROTOCOL_NBD ? "nbd" : "iscsi");
    }
    free(found);
    return 0;
}

static json_t *problems(void *context, const char *pool)
{
    struct gateway_problem found[PROBLEMS_MAX];
    json_t *list = json_array();
    for (size_t i = 0, count = gateway_problems(gateway_of(context), found, PROBLEMS_MAX); i < count; i++)
        if (!strcmp(found[i].pool, pool))
            problem_add(list, found[i].kind, found[i].subject, json_text(found[i].text),
                        json_text(found[i].next));
    registry_add_problems(context, pool, list);
    return list;
}

static json_t *gateway_json(void *context)
{
    const struct registry *registry = context;
    struct iscsi_status status;
    iscsi_status(registry->iscsi, &status);
    json_t *object = json_object(), *portals = set_array(object, "portals");
    const char *portal;
    for (unsigned i = 0; (portal = iscsi_portal(registry->iscsi, i)); i++)
        array_add_text(portals, portal);
    json_t *addresses = set_array(object, "nbd_addresses");
    for (unsigned i = 0; registry->nbd && (portal = nbd_address(registry->nbd, i)); i++)
        array_add_text(addresses, portal);
    set_flag(object, "tgtd_running", status.tgtd_pid != 0);
    set_number(object, "tgtd_pid", status.tgtd_pid);
    set_number(object, "tgtd_restarts", status.tgtd_restarts);
    set_number(object, "commands_active", status.commands_active);
    return object;
}

const struct export_operations registry_exports = {
    .create = create,
    .remove = unexport,
    .find = find,
    .guard = guard,
    .hold_newcomers = hold_newcomers,
    .targets = targets,
    .target_set = set_target,
    .make_host = hosts_make_entry,
    .targets_of_host = hosts_targets,
    .follow_hosts = hosts_follow,
    .sessions = sessions,
    .problems = problems,
    .gateway = gateway_json,
};
