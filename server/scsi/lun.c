/* A unit's life, its visitors and their unit attentions, and the checks that come before every command. */
#include "server/scsi/task.h"

/* In the order in which they are reported. */
static const enum scsi_sense attentions[] = {
    SENSE_POWER_ON,
    SENSE_RESET,
    SENSE_REGISTRATION_PREEMPTED,
    SENSE_RESERVATION_PREEMPTED,
    SENSE_RESERVATION_RELEASED,
    SENSE_CAPACITY_CHANGED,
    SENSE_MODE_CHANGED,
};

void visitor_alert(struct visitor *visitor, enum scsi_sense sense)
{
    for (size_t i = 0; i < COUNT_OF(attentions); i++)
        if (attentions[i] == sense)
            visitor->attention |= 1u << i;
}

void lun_alert(struct lun *lun, const struct visitor *except, enum scsi_sense sense)
{
    LIST_EACH (struct visitor, visitor, &lun->visitors, link)
        if (visitor != except)
            visitor_alert(visitor, sense);
}

static enum scsi_sense take_attention(struct visitor *visitor)
{
    if (!visitor->attention)
        return SENSE_NONE;
    enum scsi_sense sense = attentions[__builtin_ctz(visitor->attention)];
    visitor->attention &= visitor->attention - 1;
    return sense;
}

static bool same_port(const struct scsi_nexus *a, const struct scsi_nexus *b)
{
    return a->port == b->port && !memcmp(a->isid, b->isid, SCSI_ISID_BYTES) && !strcasecmp(a->name, b->name);
}

static struct visitor *visitor_find(const struct lun *lun, const struct scsi_nexus *nexus)
{
    LIST_EACH (struct visitor, visitor, &lun->visitors, link)
        if (visitor->nexus.session == nexus->session && visitor->nexus.port == nexus->port)
            return visitor;
    return NULL;
}

/* Visitors are in order of age. */
static bool predecessor_runs(const struct lun *lun, const struct visitor *visitor)
{
    LIST_EACH (struct visitor, older, &lun->visitors, link) {
        if (older == visitor)
            break;
        if (older->running && same_port(&older->nexus, &visitor->nexus))
            return true;
    }
    return false;
}

struct visitor *lun_enter(struct lun *lun, const struct scsi_nexus *nexus)
{
    struct visitor *visitor = visitor_find(lun, nexus);
    if (!visitor) {
        visitor = must_alloc(sizeof *visitor);
        visitor->nexus = *nexus;
        visitor->newcomer = true;
        visitor->write_through = true;
        list_append(&lun->visitors, &visitor->link);
        if (nexus->resumed || lun->announce)
            visitor_alert(visitor, SENSE_POWER_ON);
    }
    visitor->holds++;
    /* An initiator that reconnects sends its writes again. The old copies must not land after newer ones. */
    while (visitor->newcomer && (lun->holds_newcomers || predecessor_runs(lun, visitor))) {
        waitq_wait(&lun->changed);
        lun_follow_volume(lun);
    }
    visitor->newcomer = false;
    return visitor;
}

void lun_hold_newcomers(struct lun *lun, bool hold)
{
    lun->holds_newcomers = hold;
    waitq_wake(&lun->changed);
}

static void visitor_reap(struct lun *lun, struct visitor *visitor)
{
    if (!visitor->lost)
        return;
    if (lun->reserver == visitor)
        lun->reserver = NULL;
    if (!visitor->holds) {
        list_remove(&visitor->link);
        free(visitor);
    }
}

void lun_leave(struct lun *lun, struct visitor *visitor)
{
    visitor->holds--;
    visitor_reap(lun, visitor);
    waitq_wake(&lun->changed);
}

void lun_nexus_lost(struct lun *lun, uint16_t port, uint64_t session)
{
    LIST_EACH (struct visitor, visitor, &lun->visitors, link)
        if (!port || (visitor->nexus.port == port && (!session || visitor->nexus.session == session))) {
            visitor->lost = true;
            visitor->aborts++;
            visitor_reap(lun, visitor);
        }
}

void lun_reset(struct lun *lun, uint16_t port)
{
    lun->reserver = NULL;
    lun->software_protect = false;
    LIST_EACH (struct visitor, visitor, &lun->visitors, link) {
        visitor->aborts++;
        visitor->copy.valid = false;
        if (visitor->nexus.port != port)
            visitor_alert(visitor, SENSE_RESET);
    }
}

bool lun_knows(const struct lun *lun, const struct scsi_nexus *nexus)
{
    return visitor_find(lun, nexus) != NULL;
}

bool lun_has_naa(const struct lun *lun, const uint8_t naa[LUN_NAA_BYTES])
{
    return !memcmp(lun->naa, naa, LUN_NAA_BYTES);
}

const struct lun_counters *lun_counters(const struct lun *lun)
{
    return &lun->counters;
}

bool lun_protected(const struct lun *lun)
{
    return lun->host.read_only || lun->software_protect;
}

uint8_t *lun_borrow(struct lun *lun, size_t bytes)
{
    while (lun->lent_bytes >= STEP_BYTES)
        waitq_wait(&lun->changed);
    lun->lent_bytes += bytes;
    return must_alloc_pages(divide_up(bytes, PAGE_BYTES));
}

void lun_return(struct lun *lun, uint8_t *buffer, size_t bytes)
{
    free(buffer);
    lun->lent_bytes -= bytes;
    waitq_wake(&lun->changed);
}

void lun_follow_volume(struct lun *lun)
{
    const struct volume_info *info = volume_info(lun->volume);
    if (lun->blocks * lun->block_bytes != info->size_bytes) {
        lun->blocks = info->size_bytes / lun->block_bytes;
        lun_alert(lun, NULL, SENSE_CAPACITY_CHANGED);
    }
    if (lun->write_cache == info->sync_always) {
        lun->write_cache = !info->sync_always;
        lun_alert(lun, NULL, SENSE_MODE_CHANGED);
        LIST_EACH (struct visitor, visitor, &lun->visitors, link)
            visitor->write_through = true;
    }
}

int lun_open(const struct lun_host *host, struct volume *volume, struct lun **opened, struct error *err)
{
    struct lun *lun = must_alloc(sizeof *lun);
    lun->host = *host;
    lun->host.read_only |= volume_info(volume)->parent_id != 0;
    lun->volume = volume;
    lun->block_bytes = volume_info(volume)->block_bytes;
    /* NAA 6 with a locally administered company id, then 100 bits of the UUID. */
    memcpy(lun->naa, volume_info(volume)->uuid, LUN_NAA_BYTES);
    put_be(lun->naa, 0x652454f0 | (lun->naa[3] & 0x0f), 4);
    list_init(&lun->visitors);
    waitq_init(&lun->changed, host->sched);
    turnstile_init(&lun->saving, host->sched);
    lun_follow_volume(lun);
    volume_hold(volume);
    int code = reservations_load(volume, host->port_groups != NULL, &lun->reservations, err);
    if (code) {
        lun_close(lun);
        return code;
    }
    lun->announce = lun->reservations.reserve6_used;
    *opened = lun;
    return 0;
}

void lun_close(struct lun *lun)
{
    lun_hold_newcomers(lun, false);
    for (lun_nexus_lost(lun, 0, 0); !list_empty(&lun->visitors); lun_nexus_lost(lun, 0, 0))
        waitq_wait(&lun->changed);
    volume_drop(lun->volume);
    free(lun->reservations.registrations);
    free(lun);
}

bool task_may(struct task *task, const struct lun *lun, enum use use)
{
    const struct scsi_nexus *nexus = task->command->nexus;
    if (use >= USE_STATUS && lun->reserver && !same_port(&lun->reserver->nexus, nexus))
        return task_conflict(task);
    if (use >= USE_READ && !reservation_allows(&lun->reservations, nexus, use == USE_READ))
        return task_conflict(task);
    return use != USE_WRITE || !lun_protected(lun) || task_fail(task, SENSE_WRITE_PROTECTED);
}

void scsi_request_sense(struct task *task)
{
    uint8_t sense[SCSI_SENSE_BYTES];
    size_t length = sense_encode(sense, task->cdb[1] & 1, take_attention(task->visitor), NULL);
    task_reply(task, sense, length, task->cdb[4]);
}

static void dispatch(struct task *task)
{
    struct visitor *visitor = task->visitor;
    if (visitor->attention && task->cdb[0] != OPCODE_INQUIRY && task->cdb[0] != OPCODE_REQUEST_SENSE) {
        task_fail(task, take_attention(visitor));
        return;
    }
    const struct operation *operation = operation_find(task);
    if (!operation || !task_may(task, task->lun, operation->use))
        return;
    bool medium = operation->use >= USE_READ;
    visitor->running += medium;
    operation->run(task);
    visitor->running -= medium;
}

/* The answer is shared for a moment, because many commands may be held and it takes a look at every segment.
 */
static bool pool_unavailable(struct lun *lun)
{
    uint64_t now = sched_now(lun->host.sched);
    if (!lun->pool_checked || now - lun->pool_checked >= SCSI_RETRY_DELAY / 2) {
        struct pool_status status;
        pool_status(volume_pool(lun->volume), &status);
        lun->unavailable = status.state == POOL_UNAVAILABLE;
        lun->pool_checked = now;
    }
    return lun->unavailable;
}

/*
 * Keeps a command that the pool cannot serve now, and tries it again. A write that has waited is not begun,
 * because its initiator may have given up and written newer data by another path. It gets its BUSY when the
 * pool is back, and whoever still wants it repeats it.
 */
static void hold(struct task *task, uint64_t arrived)
{
    struct scsi_command *command = task->command;
    struct lun *lun = task->lun;
    bool was_unavailable = false;
    while (command->status == SCSI_BUSY) {
        was_unavailable |= pool_unavailable(lun);
        fiber_sleep(lun->host.sched, SCSI_RETRY_DELAY);
        uint64_t held = sched_now(lun->host.sched) - arrived;
        if (command->waited + held >= SCSI_HOLD_MAX || task->aborts != task->visitor->aborts)
            break;
        if (!scsi_is_write(command) || (held < SCSI_WRITE_WAIT_MAX && scsi_is_repeatable(command))) {
            command->status = command->wanted_bytes = 0;
            lun_follow_volume(lun);
            dispatch(task);
        } else if (was_unavailable && !pool_unavailable(lun)) {
            break;
        }
    }
    lun->counters.errors += command->status == SCSI_BUSY;
}

void lun_execute(struct lun *lun, struct scsi_command *command)
{
    uint64_t arrived = sched_now(lun->host.sched);
    lun_follow_volume(lun);
    struct task task = {.command = command, .cdb = command->cdb, .lun = lun};
    task.visitor = lun_enter(lun, command->nexus);
    task.aborts = task.visitor->aborts;
    dispatch(&task);
    if (command->status == SCSI_BUSY)
        hold(&task, arrived);
    lun_leave(lun, task.visitor);
}
