/*
 * Commands that change reservations (SPC-4, 5.13). They run one at a time on a copy of the state, which takes
 * effect only once it is in the pool, so a failed one changes nothing.
 */
#include "server/scsi/task.h"

#define LIST_BYTES 24
#define FLAG_APTPL 0x01
#define FLAG_ALL_PORTS 0x04
#define FLAG_NAMED_PORTS 0x08

enum action {
    REGISTER,
    RESERVE,
    RELEASE,
    CLEAR,
    PREEMPT,
    PREEMPT_AND_ABORT,
    REGISTER_AND_IGNORE,
};

struct change {
    struct task *task;
    enum action action;
    enum reservation_type type;
    uint64_t key, action_key;
    uint8_t flags;
    struct reservations state; /* a registration with key 0 is on its way out */
    struct registration *own;
    enum scsi_sense tell_removed, tell_kept; /* the unit attentions for other registrants */
};

static void set_reservation(struct change *change, enum reservation_type type)
{
    change->state.type = type;
    for (size_t i = 0; i < change->state.count; i++)
        change->state.registrations[i].holder = false;
    change->own->holder = type && type < WRITE_EXCLUSIVE_ALL;
}

static void release(struct change *change)
{
    if (change->state.type >= WRITE_EXCLUSIVE_REGISTRANTS)
        change->tell_kept = SENSE_RESERVATION_RELEASED;
    set_reservation(change, RESERVATION_NONE);
}

static bool do_register(struct change *change)
{
    struct reservations *state = &change->state;
    const struct scsi_nexus *nexus = change->task->command->nexus;
    if (change->action == REGISTER && change->key != (change->own ? change->own->key : 0))
        return task_conflict(change->task);
    if (!change->own && !change->action_key)
        return true;
    if (!change->own) {
        if (state->count == REGISTRATIONS_MAX)
            return task_fail(change->task, SENSE_TOO_MANY_REGISTRATIONS);
        change->own = &state->registrations[state->count++];
        text_copy(change->own->name, sizeof change->own->name, nexus->name);
        memcpy(change->own->isid, nexus->isid, SCSI_ISID_BYTES);
        change->own->port = change->flags & FLAG_ALL_PORTS ? 0 : nexus->port;
    }
    change->own->key = change->action_key;
    if (!change->action_key && change->own->holder)
        release(change);
    state->aptpl = change->flags & FLAG_APTPL;
    return true;
}

static bool do_reserve(struct change *change)
{
    const struct reservations *state = &change->state;
    if (state->type && (state->type != change->type || !reservation_held_by(state, change->own)))
        return task_conflict(change->task);
    set_reservation(change, change->type);
    return true;
}

static bool do_release(struct change *change)
{
    if (!reservation_held_by(&change->state, change->own))
        return true;
    if (change->type != change->state.type)
        return task_fail(change->task, SENSE_BAD_RELEASE);
    release(change);
    return true;
}

static bool do_clear(struct change *change)
{
    for (size_t i = 0; i < change->state.count; i++)
        change->state.registrations[i].key = 0;
    change->tell_removed = SENSE_RESERVATION_PREEMPTED;
    return true;
}

static bool do_preempt(struct change *change)
{
    struct reservations *state = &change->state;
    bool everyone = !change->action_key, takes_over = everyone, found = false;
    if (everyone && state->type < WRITE_EXCLUSIVE_ALL)
        return task_fail(change->task, SENSE_BAD_PARAMETER);
    for (size_t i = 0; i < state->count; i++)
        takes_over |= state->registrations[i].holder && state->registrations[i].key == change->action_key;
    if (takes_over && !reservation_type_valid(change->type))
        return task_fail(change->task, SENSE_BAD_CDB);
    for (size_t i = 0; i < state->count; i++) {
        struct registration *registration = &state->registrations[i];
        if (everyone || registration->key == change->action_key) {
            found = true;
            if (registration != change->own || !takes_over)
                registration->key = 0;
        }
    }
    if (!found)
        return task_conflict(change->task);
    change->tell_removed = SENSE_REGISTRATION_PREEMPTED;
    if (takes_over) {
        change->tell_kept = state->type == change->type ? SENSE_NONE : SENSE_RESERVATION_RELEASED;
        set_reservation(change, change->type);
    }
    return true;
}

static bool decide(struct change *change)
{
    if (change->action != RESERVE && change->action != RELEASE)
        change->state.generation++;
    if (change->action == REGISTER || change->action == REGISTER_AND_IGNORE)
        return do_register(change);
    if (!change->own || change->own->key != change->key)
        return task_conflict(change->task);
    switch (change->action) {
    case RESERVE:
        return do_reserve(change);
    case RELEASE:
        return do_release(change);
    case CLEAR:
        return do_clear(change);
    default:
        return do_preempt(change);
    }
}

static void drop_removed(struct reservations *state)
{
    size_t kept = 0;
    for (size_t i = 0; i < state->count; i++)
        if (state->registrations[i].key)
            state->registrations[kept++] = state->registrations[i];
    state->count = kept;
    if (!kept)
        state->type = RESERVATION_NONE;
}

static bool save(struct task *task, const struct reservations *state)
{
    const struct lun *lun = task->lun;
    if (!state->aptpl && !lun->reservations.aptpl && !lun->host.port_groups)
        return true;
    return task_check(task, reservations_save(lun->volume, state), SENSE_WRITE_ERROR, 0);
}

static bool was_removed(const struct lun *lun, const struct reservations *before,
                        const struct visitor *visitor)
{
    return registration_find(before, &visitor->nexus) &&
           !registration_find(&lun->reservations, &visitor->nexus);
}

static void tell_others(const struct change *change, const struct reservations *before)
{
    struct lun *lun = change->task->lun;
    LIST_EACH (struct visitor, visitor, &lun->visitors, link) {
        if (visitor == change->task->visitor || !registration_find(before, &visitor->nexus))
            continue;
        bool removed = was_removed(lun, before, visitor);
        visitor_alert(visitor, removed ? change->tell_removed : change->tell_kept);
        visitor->aborts += removed && change->action == PREEMPT_AND_ABORT;
    }
}

static bool removed_still_run(const struct lun *lun, const struct reservations *before)
{
    LIST_EACH (struct visitor, visitor, &lun->visitors, link)
        if (visitor->running && was_removed(lun, before, visitor))
            return true;
    return false;
}

static void apply(struct change *change)
{
    struct lun *lun = change->task->lun;
    struct reservations before = lun->reservations, *state = &change->state;
    *state = before;
    state->registrations = must_alloc((before.count + 1) * sizeof *state->registrations);
    for (size_t i = 0; i < before.count; i++)
        state->registrations[i] = before.registrations[i];
    change->own = registration_find(state, change->task->command->nexus);
    bool decided = decide(change);
    drop_removed(state);
    if (!decided || !save(change->task, state)) {
        free(state->registrations);
        return;
    }
    lun->reservations = *state;
    tell_others(change, &before);
    /* Once this is answered, no write of a fenced initiator may still reach the volume. */
    while (change->action == PREEMPT_AND_ABORT && removed_still_run(lun, &before))
        waitq_wait(&lun->changed);
    free(before.registrations);
}

static bool parse(struct change *change)
{
    struct task *task = change->task;
    uint8_t list[LIST_BYTES];
    change->action = task->cdb[1] & 0x1f;
    change->type = task->cdb[2]; /* with the scope, which has to be 0 */
    if (change->action == RESERVE && !reservation_type_valid(change->type))
        return task_fail(task, SENSE_BAD_CDB);
    if (get_be(task->cdb + 5, 4) != LIST_BYTES)
        return task_fail(task, SENSE_LIST_LENGTH);
    if (!task_parameters(task, list, LIST_BYTES))
        return false;
    change->key = get_be(list, 8);
    change->action_key = get_be(list + 8, 8);
    change->flags = list[20];
    return !(change->flags & FLAG_NAMED_PORTS) || task_fail(task, SENSE_BAD_PARAMETER);
}

void scsi_reserve_out(struct task *task)
{
    struct change change = {.task = task};
    if (!parse(&change))
        return;
    turnstile_enter(&task->lun->saving);
    if (task->lun->reserver)
        task_conflict(task);
    else
        apply(&change);
    turnstile_leave(&task->lun->saving);
}

/* With registrations, RESERVE and RELEASE do nothing for those who have access, and conflict for others. */
static bool old_style_applies(struct task *task)
{
    const struct reservations *state = &task->lun->reservations;
    if (task->cdb[1] & 0x1f) /* extents and third parties */
        return task_fail(task, SENSE_BAD_CDB);
    if (state->count && !(state->type && reservation_allows(state, task->command->nexus, false)))
        task_conflict(task);
    return !state->count;
}

/* RESERVE(6) does not survive a failover, so the next owner has to know that it must report a reset. */
static bool note_reserve6(struct task *task)
{
    struct reservations state = task->lun->reservations;
    if (state.reserve6_used || !task->lun->host.port_groups)
        return true;
    state.reserve6_used = true;
    return task->lun->reservations.reserve6_used = save(task, &state);
}

void scsi_reserve(struct task *task)
{
    struct lun *lun = task->lun;
    turnstile_enter(&lun->saving);
    if (task_may(task, lun, USE_STATUS) && old_style_applies(task) && note_reserve6(task))
        lun->reserver = task->visitor;
    turnstile_leave(&lun->saving);
}

void scsi_release(struct task *task)
{
    if (old_style_applies(task) && task->lun->reserver == task->visitor)
        task->lun->reserver = NULL;
}
