/*
 * Requests for claims and reservations, whose rules are those of SPC-4, 5.13. Changes run one at a time on a
 * copy of the state, which takes effect only once it is in the pool, so a failed one changes nothing.
 */
#include "server/block/task.h"

struct decision {
    struct unit_task *task;
    struct reservation_change asked;
    struct reservations state; /* a registration with key 0 is on its way out */
    struct registration *own;
    enum block_notice tell_removed, tell_kept; /* for the other registrants */
};

static void set_reservation(struct decision *decision, enum reservation_type type)
{
    decision->state.type = type;
    for (size_t i = 0; i < decision->state.count; i++)
        decision->state.registrations[i].holder = false;
    decision->own->holder = type && type < WRITE_EXCLUSIVE_ALL;
}

static void release(struct decision *decision)
{
    if (decision->state.type >= WRITE_EXCLUSIVE_REGISTRANTS)
        decision->tell_kept = NOTICE_RESERVATION_RELEASED;
    set_reservation(decision, RESERVATION_NONE);
}

static bool do_register(struct decision *decision)
{
    struct reservations *state = &decision->state;
    const struct block_client *client = decision->task->request->client;
    if (decision->asked.action == RESERVATION_REGISTER &&
        decision->asked.key != (decision->own ? decision->own->key : 0))
        return task_end(decision->task, BLOCK_CONFLICT);
    if (!decision->own && !decision->asked.action_key)
        return true;
    if (!decision->own) {
        if (state->count == REGISTRATIONS_MAX)
            return task_end(decision->task, BLOCK_TOO_MANY_REGISTRATIONS);
        decision->own = &state->registrations[state->count++];
        text_copy(decision->own->name, sizeof decision->own->name, client->name);
        memcpy(decision->own->instance, client->instance, CLIENT_INSTANCE_BYTES);
        decision->own->port = decision->asked.all_ports ? 0 : client->port;
    }
    decision->own->key = decision->asked.action_key;
    if (!decision->asked.action_key && decision->own->holder)
        release(decision);
    state->lasting = decision->asked.lasting;
    return true;
}

static bool do_reserve(struct decision *decision)
{
    const struct reservations *state = &decision->state;
    if (state->type && (state->type != decision->asked.type || !reservation_held_by(state, decision->own)))
        return task_end(decision->task, BLOCK_CONFLICT);
    set_reservation(decision, decision->asked.type);
    return true;
}

static bool do_release(struct decision *decision)
{
    if (!reservation_held_by(&decision->state, decision->own))
        return true;
    if (decision->asked.type != decision->state.type)
        return task_end(decision->task, BLOCK_BAD_RELEASE);
    release(decision);
    return true;
}

static bool do_clear(struct decision *decision)
{
    for (size_t i = 0; i < decision->state.count; i++)
        decision->state.registrations[i].key = 0;
    decision->tell_removed = NOTICE_RESERVATION_PREEMPTED;
    return true;
}

static bool do_preempt(struct decision *decision)
{
    struct reservations *state = &decision->state;
    bool everyone = !decision->asked.action_key, takes_over = everyone, found = false;
    if (everyone && state->type < WRITE_EXCLUSIVE_ALL)
        return task_end(decision->task, BLOCK_BAD_KEY);
    for (size_t i = 0; i < state->count; i++)
        takes_over |=
            state->registrations[i].holder && state->registrations[i].key == decision->asked.action_key;
    if (takes_over && !reservation_type_valid(decision->asked.type))
        return task_end(decision->task, BLOCK_BAD_TYPE);
    for (size_t i = 0; i < state->count; i++) {
        struct registration *registration = &state->registrations[i];
        if (everyone || registration->key == decision->asked.action_key) {
            found = true;
            if (registration != decision->own || !takes_over)
                registration->key = 0;
        }
    }
    if (!found)
        return task_end(decision->task, BLOCK_CONFLICT);
    decision->tell_removed = NOTICE_REGISTRATION_PREEMPTED;
    if (takes_over) {
        decision->tell_kept = state->type == decision->asked.type ? NOTICE_NONE : NOTICE_RESERVATION_RELEASED;
        set_reservation(decision, decision->asked.type);
    }
    return true;
}

static bool decide(struct decision *decision)
{
    if (decision->asked.action != RESERVATION_ACQUIRE && decision->asked.action != RESERVATION_RELEASE)
        decision->state.generation++;
    if (decision->asked.action == RESERVATION_REGISTER ||
        decision->asked.action == RESERVATION_REGISTER_ANYWAY)
        return do_register(decision);
    if (!decision->own || decision->own->key != decision->asked.key)
        return task_end(decision->task, BLOCK_CONFLICT);
    switch (decision->asked.action) {
    case RESERVATION_ACQUIRE:
        return do_reserve(decision);
    case RESERVATION_RELEASE:
        return do_release(decision);
    case RESERVATION_CLEAR:
        return do_clear(decision);
    default:
        return do_preempt(decision);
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

static bool save(struct unit_task *task, const struct reservations *state)
{
    const struct block_unit *unit = task->unit;
    if (!state->lasting && !unit->reservations.lasting && !unit->host.paths)
        return true;
    return task_survives(task, reservations_save(unit->volume, state), BLOCK_WRITE_FAILED, 0);
}

static bool was_removed(const struct block_unit *unit, const struct reservations *before,
                        const struct visitor *visitor)
{
    return registration_find(before, &visitor->client) &&
           !registration_find(&unit->reservations, &visitor->client);
}

static void tell_others(const struct decision *decision, const struct reservations *before)
{
    struct block_unit *unit = decision->task->unit;
    LIST_EACH (struct visitor, visitor, &unit->visitors, link) {
        if (visitor == decision->task->visitor || !registration_find(before, &visitor->client))
            continue;
        bool removed = was_removed(unit, before, visitor);
        visitor_alert(visitor, removed ? decision->tell_removed : decision->tell_kept);
        visitor->aborts += removed && decision->asked.action == RESERVATION_PREEMPT_AND_ABORT;
    }
}

static bool removed_still_run(const struct block_unit *unit, const struct reservations *before)
{
    LIST_EACH (struct visitor, visitor, &unit->visitors, link)
        if (visitor->running && was_removed(unit, before, visitor))
            return true;
    return false;
}

static void apply(struct decision *decision)
{
    struct block_unit *unit = decision->task->unit;
    struct reservations before = unit->reservations, *state = &decision->state;
    state->registrations = must_alloc((before.count + 1) * sizeof *state->registrations);
    reservations_copy(state, &before);
    decision->own = registration_find(state, decision->task->request->client);
    bool decided = decide(decision);
    drop_removed(state);
    if (!decided || !save(decision->task, state)) {
        free(state->registrations);
        return;
    }
    unit->reservations = *state;
    tell_others(decision, &before);
    /* Once this is answered, no write of a fenced initiator may still reach the volume. */
    while (decision->asked.action == RESERVATION_PREEMPT_AND_ABORT && removed_still_run(unit, &before))
        waitq_wait(&unit->changed);
    free(before.registrations);
}

void run_reserve(struct unit_task *task)
{
    struct decision decision = {task, .asked = task->request->details->change};
    if (decision.asked.action == RESERVATION_ACQUIRE && !reservation_type_valid(decision.asked.type)) {
        task_end(task, BLOCK_BAD_TYPE);
        return;
    }
    turnstile_enter(&task->unit->saving);
    if (task->unit->claimant)
        task_end(task, BLOCK_CONFLICT);
    else
        apply(&decision);
    turnstile_leave(&task->unit->saving);
}

void run_reservations(struct unit_task *task)
{
    if (task->unit->claimant)
        task_end(task, BLOCK_CONFLICT);
    else
        reservations_copy(&task->request->details->reservations, &task->unit->reservations);
}

/* With registrations, a claim and its end do nothing for those who have access, and conflict for others. */
static bool claims_apply(struct unit_task *task)
{
    const struct reservations *state = &task->unit->reservations;
    if (!state->count)
        return true;
    bool has_access = state->type && reservation_allows(state, task->request->client, false);
    if (!has_access)
        task_end(task, BLOCK_CONFLICT);
    return false;
}

/* A claim does not survive a failover, so the next owner has to know that it must report a restart. */
static bool note_claim(struct unit_task *task)
{
    struct reservations state = task->unit->reservations;
    if (state.ever_claimed || !task->unit->host.paths)
        return true;
    state.ever_claimed = true;
    bool saved = save(task, &state);
    task->unit->reservations.ever_claimed = saved;
    return saved;
}

void run_claim(struct unit_task *task)
{
    struct block_unit *unit = task->unit;
    turnstile_enter(&unit->saving);
    if (task_may(task, unit, USE_STATUS) && claims_apply(task) && note_claim(task))
        unit->claimant = task->visitor;
    turnstile_leave(&unit->saving);
}

void run_unclaim(struct unit_task *task)
{
    if (claims_apply(task) && task->unit->claimant == task->visitor)
        task->unit->claimant = NULL;
}
