/* A unit's life, its visitors and their notices. */
#include "server/block/task.h"

void visitor_alert(struct visitor *visitor, enum block_notice notice)
{
    if (notice != NOTICE_NONE)
        visitor->notices |= BIT(notice);
}

void unit_alert(struct block_unit *unit, const struct visitor *except, enum block_notice notice)
{
    LIST_EACH (struct visitor, visitor, &unit->visitors, link)
        if (visitor != except)
            visitor_alert(visitor, notice);
}

bool same_initiator_port(const struct block_client *a, const struct block_client *b)
{
    return a->protocol == b->protocol && a->port == b->port &&
           !memcmp(a->instance, b->instance, CLIENT_INSTANCE_BYTES) && !strcasecmp(a->name, b->name);
}

static struct visitor *visitor_find(const struct block_unit *unit, const struct block_client *client)
{
    LIST_EACH (struct visitor, visitor, &unit->visitors, link)
        if (visitor->client.session == client->session && visitor->client.port == client->port)
            return visitor;
    return NULL;
}

/* Nothing tells which of a host's connections a new one replaces, and the others may never be idle. */
static bool earlier_task_runs(const struct block_unit *unit, const struct visitor *visitor)
{
    LIST_EACH (struct unit_task, task, &unit->tasks, link) {
        const struct block_client *other = &task->visitor->client;
        if (task->number >= visitor->tasks_before)
            break;
        if (other->protocol == visitor->client.protocol && !strcmp(other->address, visitor->client.address))
            return true;
    }
    return false;
}

/* Visitors are in order of age. */
static bool predecessor_runs(const struct block_unit *unit, const struct visitor *visitor)
{
    if (visitor->client.protocol == PROTOCOL_NBD)
        return earlier_task_runs(unit, visitor);
    LIST_EACH (struct visitor, older, &unit->visitors, link) {
        if (older == visitor)
            break;
        if (older->running && same_initiator_port(&older->client, &visitor->client))
            return true;
    }
    return false;
}

struct visitor *unit_enter(struct block_unit *unit, const struct block_client *client)
{
    struct visitor *visitor = visitor_find(unit, client);
    if (!visitor) {
        visitor = must_alloc(sizeof *visitor);
        visitor->client = *client;
        visitor->load = unit->host.load_of ? unit->host.load_of(unit->host.context, client) : NULL;
        visitor->newcomer = true;
        visitor->tasks_before = unit->tasks_begun;
        visitor->write_through = true;
        list_append(&unit->visitors, &visitor->link);
        if (client->resumed || unit->announce)
            visitor_alert(visitor, NOTICE_RESTARTED);
    }
    visitor->holds++;
    /* An initiator that reconnects sends its writes again. The old copies must not land after newer ones. */
    while (visitor->newcomer && (unit->holds_newcomers || predecessor_runs(unit, visitor))) {
        waitq_wait(&unit->changed);
        unit_follow_volume(unit);
    }
    if (!visitor->lost) /* or it is never let in */
        visitor->newcomer = false;
    return visitor;
}

void unit_hold_newcomers(struct block_unit *unit, bool hold)
{
    unit->holds_newcomers = hold;
    waitq_wake(&unit->changed);
}

static void visitor_reap(struct block_unit *unit, struct visitor *visitor)
{
    if (!visitor->lost)
        return;
    if (unit->claimant == visitor)
        unit->claimant = NULL;
    if (!visitor->holds) {
        list_remove(&visitor->link);
        free(visitor);
    }
}

void unit_leave(struct block_unit *unit, struct visitor *visitor)
{
    visitor->holds--;
    visitor_reap(unit, visitor);
    waitq_wake(&unit->changed);
}

/* It may be freed. */
static void visitor_lose(struct block_unit *unit, struct visitor *visitor)
{
    visitor->lost = true;
    visitor->aborts++;
    visitor_reap(unit, visitor);
}

void unit_end_session(struct block_unit *unit, uint16_t port, uint64_t session)
{
    LIST_EACH (struct visitor, visitor, &unit->visitors, link)
        if (!port || (visitor->client.port == port && (!session || visitor->client.session == session)))
            visitor_lose(unit, visitor);
}

void unit_reset(struct block_unit *unit, uint16_t port)
{
    unit->claimant = NULL;
    unit->write_protected = false;
    LIST_EACH (struct visitor, visitor, &unit->visitors, link) {
        visitor->aborts++;
        visitor->copy.known = false;
        if (visitor->client.port != port)
            visitor_alert(visitor, NOTICE_RESET);
    }
}

bool unit_knows(const struct block_unit *unit, const struct block_client *client)
{
    return visitor_find(unit, client) != NULL;
}

bool unit_refuses_writes(const struct block_unit *unit, const struct block_client *client)
{
    return unit->host.read_only || unit->exports[client->protocol].read_only;
}

bool unit_has_wwn(const struct block_unit *unit, const uint8_t wwn[WWN_BYTES])
{
    return !memcmp(unit->wwn, wwn, WWN_BYTES);
}

const struct unit_counters *unit_counters(const struct block_unit *unit)
{
    return &unit->counters;
}

uint8_t *unit_borrow(struct block_unit *unit, size_t bytes)
{
    while (unit->lent_bytes >= STEP_BYTES)
        waitq_wait(&unit->changed);
    unit->lent_bytes += bytes;
    return must_alloc_pages(divide_up(bytes, PAGE_BYTES));
}

void unit_return(struct block_unit *unit, uint8_t *buffer, size_t bytes)
{
    free(buffer);
    unit->lent_bytes -= bytes;
    waitq_wake(&unit->changed);
}

void unit_follow_volume(struct block_unit *unit)
{
    const struct volume_info *info = volume_info(unit->volume);
    if (unit->size_bytes != info->size_bytes) {
        unit->size_bytes = info->size_bytes;
        unit_alert(unit, NULL, NOTICE_RESIZED);
    }
    if (unit->write_cache == info->sync_always) {
        unit->write_cache = !info->sync_always;
        unit_alert(unit, NULL, NOTICE_SETTINGS_CHANGED);
        LIST_EACH (struct visitor, visitor, &unit->visitors, link)
            visitor->write_through = true;
    }
}

/* NAA 6 with a locally administered company id, then 100 bits of the UUID. */
static void make_wwn(const uint8_t uuid[UUID_BYTES], uint8_t wwn[WWN_BYTES])
{
    const uint8_t prefix[] = {0x65, 0x24, 0x54, 0xf0 | uuid[3]};
    memcpy(wwn, uuid, WWN_BYTES);
    memcpy(wwn, prefix, sizeof prefix);
}

int unit_open(const struct unit_host *host, struct volume *volume, struct block_unit **opened,
              struct error *err)
{
    struct block_unit *unit = must_alloc(sizeof *unit);
    unit->host = *host;
    unit->host.read_only |= volume_info(volume)->parent_id != 0;
    unit->volume = volume;
    unit->block_bytes = volume_info(volume)->block_bytes;
    make_wwn(volume_info(volume)->uuid, unit->wwn);
    list_init(&unit->visitors);
    list_init(&unit->tasks);
    waitq_init(&unit->changed, host->sched);
    turnstile_init(&unit->saving, host->sched);
    unit_follow_volume(unit);
    volume_hold(volume);
    int code = reservations_load(volume, host->paths != NULL, &unit->reservations, err);
    if (code) {
        unit_close(unit);
        return code;
    }
    unit->announce = unit->reservations.ever_claimed;
    *opened = unit;
    return 0;
}

void unit_add_export(struct block_unit *unit, enum block_protocol protocol, bool read_only)
{
    REQUIRE(!unit->exports[protocol].open);
    unit->exports[protocol].open = true;
    unit->exports[protocol].read_only = read_only;
}

/* Returns whether any of them has requests in progress. */
static bool lose_visitors(struct block_unit *unit, enum block_protocol protocol)
{
    bool any_left = false;
    LIST_EACH (struct visitor, visitor, &unit->visitors, link)
        if (visitor->client.protocol == protocol) {
            any_left |= visitor->holds != 0;
            visitor_lose(unit, visitor);
        }
    return any_left;
}

void unit_remove_export(struct block_unit *unit, enum block_protocol protocol)
{
    bool shared = false;
    unit->exports[protocol].open = false;
    for (size_t i = 0; i < BLOCK_PROTOCOLS; i++)
        shared |= unit->exports[i].open;
    while (shared && lose_visitors(unit, protocol))
        waitq_wait(&unit->changed);
    if (!shared)
        unit_close(unit);
}

void unit_close(struct block_unit *unit)
{
    unit_hold_newcomers(unit, false);
    for (unit_end_session(unit, 0, 0); !list_empty(&unit->visitors); unit_end_session(unit, 0, 0))
        waitq_wait(&unit->changed);
    volume_drop(unit->volume);
    free(unit->reservations.registrations);
    free(unit);
}
