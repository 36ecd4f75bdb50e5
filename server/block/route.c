/* From a handle to the export that it names, and from a request to the unit that carries it out. */
#include "server/block/state.h"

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

static struct export *by_nbd_name(const struct site *site, const char *name, struct target **found)
{
    LIST_EACH (struct target, target, &site->targets, link)
        if (target->protocol == PROTOCOL_NBD && !strcmp(name, target->iqn))
            return (*found = target)->exports;
    return NULL;
}

static struct export *by_path(const struct site *site, enum block_protocol protocol, const char *path,
                              struct target **found)
{
    if (protocol == PROTOCOL_NBD)
        return by_nbd_name(site, path, found);
    LIST_EACH (struct target, target, &site->targets, link)
        if (target->protocol == protocol && leads(path, target->iqn))
            return by_number(*found = target, path + strlen(target->iqn) + 1);
    const struct volume *volume =
        site->pool && leads(path, site->name) ? volume_find(site->pool, path + strlen(site->name) + 1) : NULL;
    return volume ? export_by_volume(site, protocol, volume_info(volume)->id, found) : NULL;
}

static void find_export(struct gateway *gateway, struct export_handle *handle)
{
    struct unit_id *known = &handle->unit;
    handle->generation = gateway->generation;
    handle->export = NULL;
    LIST_EACH (struct site, site, &gateway->sites, link) {
        if (known->volume_id && memcmp(known->pool_id, site->id, UUID_BYTES) != 0)
            continue;
        struct export *export =
            known->volume_id && handle->follows_volume
                ? export_by_volume(site, handle->protocol, known->volume_id, &handle->target)
                : by_path(site, handle->protocol, handle->path, &handle->target);
        if (export && (!known->volume_id || known->volume_id == export->volume_id)) {
            handle->export = export;
            memcpy(known->pool_id, site->id, UUID_BYTES);
            known->volume_id = export->volume_id;
            return;
        }
    }
}

const struct export *handle_resolve(struct gateway *gateway, struct export_handle *handle)
{
    if (handle->generation != gateway->generation || !handle->export)
        find_export(gateway, handle);
    return handle->export;
}

/* The answer while a request has nowhere to go. It is held while a pool may yet come. */
static void refuse_not_ready(struct gateway *gateway, struct block_request *request)
{
    uint64_t generation = gateway->generation;
    bool coming = gateway_awaits_pool(gateway), unchanged;
    do {
        fiber_sleep(gateway->options.sched, BLOCK_RETRY_DELAY);
        request->errand.waited += BLOCK_RETRY_DELAY;
        unchanged = generation == gateway->generation && !gateway->stopping;
    } while (coming && unchanged && request->errand.waited < BLOCK_HOLD_MAX);
    block_refuse(request, coming ? BLOCK_BUSY : BLOCK_NOT_READY);
}

static void end_session(const struct site *site, const struct block_client *client)
{
    LIST_EACH (struct target, target, &site->targets, link)
        for (size_t i = 0; i < target->export_count; i++)
            if (target->exports[i].unit)
                unit_end_session(target->exports[i].unit, client->port, client->session);
}

bool gateway_execute(struct gateway *gateway, struct block_request *request)
{
    const struct site *site = site_by_id(gateway, request->unit.pool_id);
    if (!site || !site->executes)
        return false;
    const struct export *export =
        export_by_volume(site, request->client->protocol, request->unit.volume_id, NULL);
    request->outcome = (struct block_outcome){0};
    if (request->operation == BLOCK_END_SESSION)
        end_session(site, request->client);
    else if (!export || !export->unit)
        block_refuse(request, BLOCK_NO_UNIT);
    else if (request->operation == BLOCK_RESET)
        unit_reset(export->unit, request->client->port);
    else
        unit_execute(export->unit, request);
    return true;
}

void route_request(struct gateway *gateway, struct block_request *request, struct block_unit *unit)
{
    bool needs_answer = block_needs_answer(request->operation);
    if (gateway->cluster.route)
        gateway->cluster.route(gateway->cluster.context, request);
    else if (unit && needs_answer)
        unit_execute(unit, request);
    else if (!gateway_execute(gateway, request) && needs_answer)
        refuse_not_ready(gateway, request);
}

static void submit_reset(struct gateway *gateway, struct block_request *request)
{
    struct block_client anyone = {.port = gateway->port};
    request->client = &anyone;
    route_request(gateway, request, NULL);
    request->client = NULL;
}

void block_submit(struct gateway *gateway, struct block_session *session, struct export_handle *handle,
                  struct block_request *request)
{
    REQUIRE(request->operation != BLOCK_END_SESSION && (session || request->operation == BLOCK_RESET));
    REQUIRE(!session || session->client.protocol == handle->protocol);
    if (session && session->closed) { /* the unit would take it for a new one, which never ends */
        block_refuse(request, BLOCK_ABORTED);
        return;
    }
    if (!handle_resolve(gateway, handle)) {
        refuse_not_ready(gateway, request);
        return;
    }
    struct export *export = handle->export;
    if (session && !session_admit(session, handle->target, export)) {
        block_refuse(request, access_lacks_secret(&handle->target->access) ? BLOCK_NOT_READY : BLOCK_DENIED);
        return;
    }
    request->unit = handle->unit;
    if (request->operation == BLOCK_RESET) {
        submit_reset(gateway, request);
        return;
    }
    uint64_t generation = gateway->generation;
    request->client = &session->client;
    route_request(gateway, request, export->unit);
    if (generation == gateway->generation && request->outcome.block_bytes)
        export->block_bytes = request->outcome.block_bytes;
}
