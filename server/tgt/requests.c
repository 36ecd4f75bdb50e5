/* Checks what comes from a ring, runs each request in a fiber, and replies. Data stays where it is. */
#include "server/scsi/disk.h"
#include "server/tgt/link.h"

#include <event2/event.h>

void link_flush(struct link *link)
{
    if (link->unannounced)
        ring_wake(&link->ring->reply_queue, link->fds[RING_FD_REPLIES]);
    link->unannounced = link->unannounced_bytes = 0;
}

/* The flush event runs once the fibers that are ready now have had their turn. */
static void reply(struct link_slot *slot, const struct scsi_command *command)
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

static void close_session(void *session)
{
    session_close(session);
}

static void lose_nexus(struct link *link, uint32_t index)
{
    struct link_nexus *nexus = &link->nexuses[index];
    if (nexus->session)
        group_spawn(&link->fibers, close_session, nexus->session);
    nexus->session = NULL;
}

void link_lose_nexuses(struct link *link)
{
    for (uint32_t index = 0; index < RING_NEXUSES; index++)
        lose_nexus(link, index);
}

/* NULL if the table does not hold that serial. */
static struct block_session *find_session(struct link *link, const struct ring_request *request)
{
    struct ring_ref ref = request->nexus;
    struct link_nexus *nexus = &link->nexuses[ref.index];
    if (nexus->session && nexus->serial == ref.serial)
        return nexus->session;
    lose_nexus(link, ref.index);
    struct ring_nexus entry = link->ring->nexuses[ref.index];
    atomic_signal_fence(memory_order_seq_cst);
    if (entry.serial != ref.serial)
        return NULL;
    entry.name[sizeof entry.name - 1] = 0;
    entry.address[sizeof entry.address - 1] = 0;
    /* A host that opens a LUN begins with one of these. After a reconnection it goes on with its I/O. */
    bool opens = request->cdb[0] == OPCODE_TEST_UNIT_READY || request->cdb[0] == OPCODE_INQUIRY;
    /* Our own tgtd asks for every secret. Another has to ask for CHAP with its own accounts. */
    struct session_login login = {.name = entry.name,
                                  .address = entry.address,
                                  .resumed = entry.resumed,
                                  .authenticated = link->private || entry.authenticated,
                                  .listed = link->private,
                                  .fresh = opens};
    memcpy(login.instance, entry.isid, sizeof entry.isid);
    *nexus = (struct link_nexus){ref.serial, session_open(link->iscsi->gateway, &login)};
    return nexus->session;
}

/*
 * NULL if the table does not hold that serial. Another tgtd's unit follows its volume anywhere; our own stays
 * with its target, whose login it relies on.
 */
static struct link_unit *find_unit(struct link *link, struct ring_ref ref)
{
    if (!link->units[ref.index])
        link->units[ref.index] = must_alloc(sizeof(struct link_unit));
    struct link_unit *unit = link->units[ref.index];
    if (!unit->handle.path || unit->entry.serial != ref.serial) {
        *unit = (struct link_unit){.entry = link->ring->units[ref.index]};
        unit->entry.path[RING_PATH_BYTES - 1] = 0;
        unit->handle =
            (struct export_handle){unit->entry.path, unit->entry.pin, .follows_volume = !link->private};
    }
    return unit->entry.serial == ref.serial ? unit : NULL;
}

/* NULL if the unit leads nowhere. */
static const struct export *resolve(struct link *link, struct link_unit *unit, uint32_t index)
{
    const struct export *export = handle_resolve(link->iscsi->gateway, &unit->handle);
    if (export && !unit->entry.pin.volume_id) {
        unit->entry.pin = unit->handle.unit;
        link->ring->units[index].pin = unit->handle.unit;
    }
    if (!export && !link->private && !unit->reported) {
        gateway_event(link->iscsi->gateway, "a system tgtd asks for %s, which is not exported",
                      unit->entry.path);
        unit->reported = true;
    }
    return export;
}

static void submit(void *context, struct block_request *request)
{
    const struct link_slot *slot = context;
    struct link_unit *unit = find_unit(slot->link, slot->entry.unit);
    struct export_handle nowhere = {.path = ""};
    if (unit)
        resolve(slot->link, unit, slot->entry.unit.index);
    block_submit(slot->link->iscsi->gateway, slot->session, unit ? &unit->handle : &nowhere, request);
}

static void carry_out(struct link_slot *slot, struct scsi_command *command)
{
    if (slot->entry.kind == RING_RESET) {
        submit(slot, &(struct block_request){BLOCK_RESET, .errand.waited = command->waited});
        return;
    }
    struct link_unit *unit = find_unit(slot->link, slot->entry.unit);
    const struct export *export = unit ? resolve(slot->link, unit, slot->entry.unit.index) : NULL;
    struct scsi_disk disk = {submit, slot, .block_bytes = export ? export->block_bytes : 0};
    command->client = session_client(slot->session);
    scsi_execute(&disk, command);
}

/* A system tgtd sends its commands while the pools are being opened. False, with BUSY, after too long. */
static bool await_serving(struct iscsi_service *iscsi, struct scsi_command *command)
{
    if (iscsi->serving)
        return true;
    uint64_t began = sched_now(iscsi->options.sched);
    while (!iscsi->serving && !iscsi->stopping && waitq_wait_until(&iscsi->changed, began + BLOCK_HOLD_MAX))
        continue;
    command->waited += sched_now(iscsi->options.sched) - began;
    command->status = iscsi->serving ? SCSI_GOOD : SCSI_BUSY;
    return iscsi->serving;
}

static void serve(void *argument)
{
    struct link_slot *slot = argument;
    struct link *link = slot->link;
    struct iscsi_service *iscsi = link->iscsi;
    const struct ring_request *entry = &slot->entry;
    struct scsi_command command = {.direction = entry->direction,
                                   .data = (uint8_t *)(link->ring->data + entry->data_page),
                                   .data_bytes = entry->data_bytes,
                                   .waited = entry->waited_seconds * SECOND};
    memcpy(command.cdb, entry->cdb, SCSI_CDB_BYTES);
    struct block_session *session = slot->session; /* the slot may be taken again once it is answered */
    iscsi->commands_active++;
    bool serving = await_serving(iscsi, &command);
    if (!link->closed) {
        if (serving)
            carry_out(slot, &command);
        reply(slot, &command);
    }
    iscsi->commands_active--;
    if (session)
        session_drop(session);
}

static const char *check(const struct link *link, const struct ring_request *entry)
{
    if (entry->slot >= RING_SLOTS || link->slots[entry->slot].busy)
        return "a request has no free slot";
    if (entry->kind > RING_NEXUS_LOST || entry->direction > SCSI_DATA_IN)
        return "a request is of no known kind";
    if (entry->unit.index >= RING_UNITS || entry->nexus.index >= RING_NEXUSES)
        return "a request points outside the tables";
    if (entry->data_bytes > BLOCK_TRANSFER_BYTES_MAX ||
        entry->data_page > RING_DATA_PAGES - divide_up(entry->data_bytes, PAGE_BYTES))
        return "a request's data lies outside the ring";
    return NULL;
}

static const char *take(struct link *link, const struct ring_request *entry)
{
    struct link_slot *slot = &link->slots[entry->slot];
    *slot = (struct link_slot){.link = link, .busy = true, .entry = *entry};
    if (entry->kind == RING_NEXUS_LOST) {
        if (link->nexuses[entry->nexus.index].serial == entry->nexus.serial)
            lose_nexus(link, entry->nexus.index);
        reply(slot, &(struct scsi_command){0});
        return NULL;
    }
    if (entry->kind == RING_COMMAND) {
        slot->session = find_session(link, entry);
        if (!slot->session)
            return "a command comes from no session";
        session_hold(slot->session);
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
