/* From a plugin's unit to the export that it names, and from a request to the unit that carries it out. */
#include "server/tgt/ring.h"
#include "server/tgt/state.h"

static struct export *by_number(const struct target *target, const char *text)
{
    char *end;
    unsigned long number = strtoul(text, &end, 10) & ~(unsigned long)TARGET_LUN_FLAT;
    for (size_t i = 0; !*end && i < target->export_count; i++)
        if (target->exports[i].number == number)
            return &target->exports[i];
    return NULL;
}

static bool leads(const char *path, const char *name)
{
    return !strncmp(path, name, strlen(name)) && path[strlen(name)] == '/';
}

static struct export *by_path(const struct site *site, const char *path, struct target **found)
{
    LIST_EACH (struct target, target, &site->targets, link)
        if (leads(path, target->iqn))
            return by_number(*found = target, path + strlen(target->iqn) + 1);
    const struct volume *volume =
        site->pool && leads(path, site->name) ? volume_find(site->pool, path + strlen(site->name) + 1) : NULL;
    return volume ? export_by_volume(site, volume_info(volume)->id, found) : NULL;
}

/* Another tgtd's unit follows its volume anywhere; our own stays with its target, whose login it relies on.
 */
void route_find(struct gateway *gateway, const char *path, bool private, struct ring_pin *pin,
                struct route *route)
{
    *route = (struct route){.generation = gateway->generation};
    LIST_EACH (struct site, site, &gateway->sites, link) {
        struct target *target = NULL;
        if (pin->volume_id && memcmp(pin->pool_id, site->id, UUID_BYTES) != 0)
            continue;
        struct export *export = pin->volume_id && !private ? export_by_volume(site, pin->volume_id, &target)
                                                           : by_path(site, path, &target);
        if (export && (!pin->volume_id || pin->volume_id == export->volume_id)) {
            route->target = target;
            route->export = export;
            memcpy(pin->pool_id, site->id, UUID_BYTES);
            pin->volume_id = export->volume_id;
            return;
        }
    }
}

void route_not_ready(struct gateway *gateway, struct scsi_command *command)
{
    uint64_t generation = gateway->generation;
    bool coming = gateway_awaits_pool(gateway);
    do {
        fiber_sleep(gateway->options.sched, SCSI_RETRY_DELAY);
        command->waited += SCSI_RETRY_DELAY;
    } while (coming && command->waited < SCSI_HOLD_MAX && generation == gateway->generation &&
             !gateway->stopping);
    if (coming)
        command->status = SCSI_BUSY;
    else
        scsi_refuse(command, SENSE_BECOMING_READY);
}

static void lose_nexus(const struct site *site, const struct scsi_nexus *nexus)
{
    LIST_EACH (struct target, target, &site->targets, link)
        for (size_t i = 0; i < target->export_count; i++)
            if (target->exports[i].lun)
                lun_nexus_lost(target->exports[i].lun, nexus->port, nexus->session);
}

bool gateway_execute(struct gateway *gateway, struct lun_request *request)
{
    const struct site *site = site_by_id(gateway, request->pool_id);
    struct scsi_command *command = &request->command;
    if (!site || !site->executes)
        return false;
    const struct export *export = export_by_volume(site, request->volume_id, NULL);
    command->status = command->sense_bytes = command->wanted_bytes = 0;
    if (request->kind == LUN_NEXUS_LOST)
        lose_nexus(site, command->nexus);
    else if (!export || !export->lun)
        scsi_refuse(command, SENSE_NO_SUCH_LUN);
    else if (request->kind == LUN_RESET)
        lun_reset(export->lun, command->nexus->port);
    else
        lun_execute(export->lun, command);
    return true;
}

void route_request(struct gateway *gateway, struct lun_request *request, struct lun *lun)
{
    if (gateway->cluster.route)
        gateway->cluster.route(gateway->cluster.context, request);
    else if (lun && request->kind == LUN_COMMAND)
        lun_execute(lun, &request->command);
    else if (!gateway_execute(gateway, request) && request->kind == LUN_COMMAND)
        route_not_ready(gateway, &request->command);
}

void gateway_join(struct gateway *gateway, uint16_t port_group, const struct gateway_cluster *cluster)
{
    REQUIRE(port_group && list_empty(&gateway->sites));
    gateway->port = port_group;
    gateway->cluster = *cluster;
}
