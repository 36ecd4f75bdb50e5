/* Checks what comes from a ring, runs each request in a fiber, and replies. Data stays where it is. */
#include "server/tgt/link.h"

#include <event2/event.h>

void link_flush(struct link *link)
{
    if (link->unannounced)
        ring_wake(&link->ring->reply_queue, link->fds[RING_FD_REPLIES]);
    link->unannounced = link->unannounced_bytes = 0;
}

/* The flush event runs once the fibers that are ready now have had their turn. */
static void reply(struct slot *slot, const struct scsi_command *command)
{
    struct link *link = slot->link;
    struct ring_reply *entry = &link->ring->replies[link->reply_tail++ % RING_SLOTS];
    entry->slot = slot->entry.slot;
    entry->wanted_bytes = command->wanted_bytes;
    entry->status = command->status;
    entry->sense_bytes = command->sense_bytes;
    memcpy(entry->sense, command->sense, command->sense_bytes);
    slot->busy = false;
    atomic_store_explicit(&link->ring->reply_queue.tail, link->reply_tail, memory_order_release);
    link->unannounced_bytes += command->wanted_bytes;
    if (++link->unannounced >= RING_BATCH_ENTRIES || link->unannounced_bytes >= RING_BATCH_BYTES)
        link_flush(link);
    else if (link->unannounced == 1)
        event_active(link->flush_event, 0, 0);
}

static void nexus_drop(struct link_nexus *nexus)
{
    if (nexus && !--nexus->holds) {
        free(nexus->pool_ids);
        free(nexus);
    }
}

struct farewell {
    struct gateway *gateway;
    struct link_nexus *nexus;
};

static void say_farewell(void *argument)
{
    struct farewell *farewell = argument;
    struct link_nexus *nexus = farewell->nexus;
    for (size_t i = 0; i < nexus->pool_count; i++) {
        struct lun_request request = {LUN_NEXUS_LOST, .command.nexus = &nexus->nexus};
        memcpy(request.pool_id, nexus->pool_ids[i], UUID_BYTES);
        route_request(farewell->gateway, &request, NULL);
    }
    nexus_drop(nexus);
    free(farewell);
}

static void lose_nexus(struct link *link, uint32_t index)
{
    if (!link->nexuses[index])
        return;
    struct farewell *farewell = must_alloc(sizeof *farewell);
    *farewell = (struct farewell){link->gateway, link->nexuses[index]};
    link->nexuses[index] = NULL;
    group_spawn(&link->fibers, say_farewell, farewell);
}

void link_lose_nexuses(struct link *link)
{
    for (uint32_t index = 0; index < RING_NEXUSES; index++)
        lose_nexus(link, index);
}

/* NULL if the table does not hold that serial. */
static struct link_nexus *find_nexus(struct link *link, const struct ring_request *request)
{
    struct ring_ref ref = request->nexus;
    if (link->nexuses[ref.index] && link->nexuses[ref.index]->serial == ref.serial)
        return link->nexuses[ref.index];
    lose_nexus(link, ref.index);
    struct ring_nexus entry = link->ring->nexuses[ref.index];
    atomic_signal_fence(memory_order_seq_cst);
    if (entry.serial != ref.serial)
        return NULL;
    struct link_nexus *nexus = link->nexuses[ref.index] = must_alloc(sizeof *nexus);
    nexus->serial = ref.serial;
    nexus->holds = 1;
    nexus->opened = request->cdb[0] == OPCODE_TEST_UNIT_READY || request->cdb[0] == OPCODE_INQUIRY;
    nexus->authenticated = entry.authenticated;
    nexus->nexus = (struct scsi_nexus){
        .port = link->gateway->port, .session = ++link->gateway->next_session, .resumed = entry.resumed};
    text_copy(nexus->nexus.name, sizeof entry.name, entry.name);
    text_copy(nexus->nexus.address, sizeof entry.address, entry.address);
    memcpy(nexus->nexus.isid, entry.isid, sizeof entry.isid);
    return nexus;
}

/* NULL if the table does not hold that serial, or the unit leads nowhere. */
static const struct route *find_route(struct link *link, struct ring_ref ref)
{
    if (!link->units[ref.index])
        link->units[ref.index] = must_alloc(sizeof(struct link_unit));
    struct link_unit *unit = link->units[ref.index];
    if (unit->entry.serial != ref.serial) {
        *unit = (struct link_unit){.entry = link->ring->units[ref.index]};
        unit->entry.path[RING_PATH_BYTES - 1] = 0;
    }
    if (unit->entry.serial != ref.serial)
        return NULL;
    if (unit->route.generation != link->gateway->generation || !unit->route.target) {
        route_find(link->gateway, unit->entry.path, link->private, &unit->entry.pin, &unit->route);
        link->ring->units[ref.index].pin = unit->entry.pin;
    }
    if (!unit->route.target && !link->private && !unit->reported) {
        gateway_event(link->gateway, "a system tgtd asks for %s, which is not exported", unit->entry.path);
        unit->reported = true;
    }
    return unit->route.target ? &unit->route : NULL;
}

static void note_pool(struct link_nexus *nexus, const uint8_t id[UUID_BYTES])
{
    for (size_t i = 0; i < nexus->pool_count; i++)
        if (!memcmp(nexus->pool_ids[i], id, UUID_BYTES))
            return;
    nexus->pool_ids = must_realloc(nexus->pool_ids, (nexus->pool_count + 1) * UUID_BYTES);
    memcpy(nexus->pool_ids[nexus->pool_count++], id, UUID_BYTES);
}

/* The rules hold here too, whatever the tgtd checked. Another tgtd has to ask for CHAP with its own accounts.
 */
static bool admit(const struct link *link, struct link_nexus *nexus, const struct route *route)
{
    const struct access *access = &route->target->access;
    if (nexus->admitted.generation == route->generation && nexus->admitted.target == route->target)
        return true;
    if (!access_admits(access, nexus->nexus.name, nexus->nexus.address) ||
        (access->chap_user[0] && !link->private && !nexus->authenticated))
        return false;
    nexus->admitted = *route;
    note_pool(nexus, route->target->site->id);
    return true;
}

static void carry_out(struct slot *slot, struct lun_request *request)
{
    struct link *link = slot->link;
    const struct route *route = find_route(link, slot->entry.unit);
    if (!route) {
        route_not_ready(link->gateway, &request->command);
    } else if (slot->nexus && !admit(link, slot->nexus, route)) {
        scsi_refuse(&request->command,
                    access_lacks_secret(&route->target->access) ? SENSE_BECOMING_READY : SENSE_ACCESS_DENIED);
    } else {
        if (slot->nexus)
            slot->nexus->used[route->export->number / 64] |= BIT(route->export->number % 64);
        memcpy(request->pool_id, route->target->site->id, UUID_BYTES);
        request->volume_id = route->export->volume_id;
        route_request(link->gateway, request, route->export->lun);
    }
}

/* A system tgtd sends its commands while the pools are still being opened. False, with BUSY, after too long.
 */
static bool await_serving(struct gateway *gateway, struct scsi_command *command)
{
    if (gateway->serving)
        return true;
    uint64_t began = sched_now(gateway->options.sched);
    while (!gateway->serving && !gateway->stopping &&
           waitq_wait_until(&gateway->changed, began + SCSI_HOLD_MAX))
        continue;
    command->waited += sched_now(gateway->options.sched) - began;
    command->status = gateway->serving ? SCSI_GOOD : SCSI_BUSY;
    return gateway->serving;
}

static void serve(void *argument)
{
    struct slot *slot = argument;
    struct link *link = slot->link;
    struct gateway *gateway = link->gateway;
    const struct ring_request *entry = &slot->entry;
    struct lun_request request = {entry->kind == RING_RESET ? LUN_RESET : LUN_COMMAND,
                                  .command.direction = entry->direction};
    struct scsi_nexus anyone;
    if (!slot->nexus)
        anyone = (struct scsi_nexus){.port = gateway->port};
    request.command.nexus = slot->nexus ? &slot->nexus->nexus : &anyone;
    request.command.data = (uint8_t *)(link->ring->data + entry->data_page);
    request.command.data_bytes = entry->data_bytes;
    memcpy(request.command.cdb, entry->cdb, SCSI_CDB_BYTES);
    gateway->commands_active++;
    request.command.waited = entry->waited_seconds * SECOND;
    bool serving = await_serving(gateway, &request.command);
    if (!link->closed) {
        if (serving)
            carry_out(slot, &request);
        reply(slot, &request.command);
    }
    gateway->commands_active--;
    nexus_drop(slot->nexus);
}

static const char *check(const struct link *link, const struct ring_request *entry)
{
    if (entry->slot >= RING_SLOTS || link->slots[entry->slot].busy)
        return "a request has no free slot";
    if (entry->kind > RING_NEXUS_LOST || entry->direction > SCSI_DATA_IN)
        return "a request is of no known kind";
    if (entry->unit.index >= RING_UNITS || entry->nexus.index >= RING_NEXUSES)
        return "a request points outside the tables";
    if (entry->data_bytes > SCSI_TRANSFER_BYTES_MAX ||
        entry->data_page > RING_DATA_PAGES - divide_up(entry->data_bytes, PAGE_BYTES))
        return "a request's data lies outside the ring";
    return NULL;
}

static const char *take(struct link *link, const struct ring_request *entry)
{
    struct slot *slot = &link->slots[entry->slot];
    *slot = (struct slot){.link = link, .busy = true, .entry = *entry};
    if (entry->kind == RING_NEXUS_LOST) {
        if (link->nexuses[entry->nexus.index] &&
            link->nexuses[entry->nexus.index]->serial == entry->nexus.serial)
            lose_nexus(link, entry->nexus.index);
        reply(slot, &(struct scsi_command){0});
        return NULL;
    }
    if (entry->kind == RING_COMMAND) {
        slot->nexus = find_nexus(link, entry);
        if (!slot->nexus)
            return "a command comes from no session";
        slot->nexus->holds++;
    }
    group_spawn(&link->fibers, serve, slot);
    return NULL;
}

const char *link_take_requests(struct link *link)
{
    uint32_t tail = ring_collect(&link->ring->request_queue);
    const char *fault = tail - link->request_head > RING_SLOTS ? "it has more requests than slots" : NULL;
    while (!fault && link->request_head != tail) {
        struct ring_request entry = link->ring->requests[link->request_head++ % RING_SLOTS];
        atomic_signal_fence(memory_order_seq_cst); /* the compiler may not read the ring again for a field */
        fault = check(link, &entry);
        fault = fault ? fault : take(link, &entry);
    }
    return fault;
}
