/* Choosing changes to volumes, snapshots and records, making them one at a time, and checking the outcome. */
#include "tests/sim/changes.h"

#include <stdio.h>

struct model_volume *model_volume_by_id(struct world *world, uint64_t id)
{
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        if (volume->id == id)
            return volume;
    return NULL;
}

unsigned free_slots(struct world *world)
{
    unsigned count = 0;
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        count += !volume->id;
    return count;
}

struct model_volume *any_volume(struct world *world, bool snapshots, bool volumes)
{
    struct model_volume *chosen = NULL;
    unsigned seen = 0;
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        if (volume->id && !volume->closed &&
            (volume->parent_id ? snapshots : volumes && (snapshots || !volume->replica)) &&
            one_in(world, ++seen))
            chosen = volume;
    return chosen;
}

/* Closes a volume and its snapshots to requests, and waits until those in progress have ended. */
static void quiesce(struct world *world, uint64_t id)
{
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        volume->closed |= volume->id == id || volume->parent_id == id;
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        while (volume->closed && volume->users)
            waitq_wait(&world->volume_idle);
}

bool make(struct change *change, const struct change_kind *kind, const struct model_volume *idle)
{
    struct process *process = change->process;
    struct world *world = process->world;
    if (idle)
        quiesce(world, idle->id);
    bool made = false;
    if (alive(process)) {
        struct error err;
        change->kind = kind;
        change->since = model_tick(&world->model);
        if (kind != &receiving || !change->name[0])
            snprintf(change->name, sizeof change->name, "%c%u", kind == &snapshotting ? 's' : 'v',
                     ++world->names);
        note(world, "%s %s (%s, %u)", kind->name, change->subject ? change->subject->name : "", change->name,
             change->number);
        int status = kind->ask(change, &err);
        bool needs_room =
            kind != &deletion && kind != &range_deletion && kind != &holding && kind != &recording;
        bool refused = (status == ENOSPC && needs_room && short_of_room(process)) || status == ECANCELED;
        made = !refused && succeeded(process, kind->name, status, &err);
        if (!made && !refused)
            world->undecided = memcpy(must_alloc(sizeof *change), change, sizeof *change);
    }
    if (made) {
        note(world, "%s done", kind->name);
        kind->apply(change);
        reached(kind->name);
        promise_made(process);
    }
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        volume->closed = false;
    return made;
}

struct model_volume *create_volume(struct process *process, uint32_t sectors)
{
    struct change change = {.process = process, .number = sectors};
    if (!free_slots(process->world) || !make(&change, &creation, NULL))
        return NULL;
    if (one_in(process->world, 2))
        make(&change, &sync_mode, change.subject);
    return change.subject;
}

void relax_sync(struct process *process, struct model_volume *volume)
{
    if (volume->sync_always)
        make(&(struct change){.process = process, .subject = volume}, &sync_mode, volume);
}

static void delete_range(struct process *process, struct model_volume *first)
{
    struct world *world = process->world;
    struct change change = {.process = process, .subject = first, .second = first};
    for (struct model_volume *other = world->volumes; other < world->volumes + VOLUMES_MAX; other++)
        if (other->id > first->id && other->parent_id == first->parent_id && !one_in(world, 3))
            change.second = other;
    make(&change, &range_deletion, model_volume_by_id(world, first->parent_id));
}

static void tend_snapshot(struct process *process)
{
    struct world *world = process->world;
    struct change change = {.process = process, .subject = any_volume(world, true, false)};
    unsigned choice = below(world, 4);
    change.number = below(world, HOLD_TAGS);
    if (change.subject && choice == 0)
        delete_range(process, change.subject);
    else if (change.subject)
        make(&change, choice == 1 ? &renaming : &holding, NULL);
}

static void release_holds(struct process *process)
{
    struct world *world = process->world;
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        BITS_EACH (tag, volume->id ? volume->holds : 0)
            REQUIRE(
                make(&(struct change){.process = process, .subject = volume, .number = tag}, &holding, NULL));
}

bool toggle_reservation(struct process *process, struct model_volume *volume)
{
    return volume && process->world->format == FORMAT_CURRENT &&
           make(&(struct change){.process = process, .subject = volume}, &reserving, NULL);
}

static void change_snapshots(struct process *process)
{
    struct world *world = process->world;
    struct change change = {.process = process, .subject = any_volume(world, true, false)};
    unsigned choice = change.subject ? below(world, 8) : 0;
    if (free_slots(world) < 2 || choice >= 6) {
        if (change.subject)
            make(&change, &deletion, change.subject);
    } else if (choice == 5) {
        make(&change, &cloning, NULL);
    } else if (choice == 4) {
        change.second = model_volume_by_id(world, change.subject->parent_id);
        make(&change, &rollback, change.second);
    } else if (choice == 3) {
        for (struct model_volume *other = world->volumes;
             other < world->volumes + VOLUMES_MAX && alive(process); other++)
            if (other->id && other != change.subject && other->parent_id == change.subject->parent_id &&
                one_in(world, 2))
                verify_diff(process, change.subject, other);
    } else if ((change.subject = any_volume(world, false, true))) {
        struct model_volume *other = any_volume(world, false, true);
        change.second = other != change.subject ? other : NULL;
        make(&change, &snapshotting, NULL);
    }
}

static void change_volumes(struct process *process)
{
    static const struct change_kind *const kinds[] = {&resizing, &resizing, &sync_mode, &renaming, &deletion};
    struct world *world = process->world;
    struct change change = {.process = process, .subject = any_volume(world, false, true)};
    change.number = (1 + below(world, world->volume_sectors / SECTORS_PER_PAGE)) * SECTORS_PER_PAGE;
    change.number -= one_in(world, 3) ? below(world, SECTORS_PER_PAGE) : 0;
    if (!change.subject || one_in(world, 5)) {
        create_volume(process, change.number);
    } else if (one_in(world, 4)) {
        change.record = below(world, RECORDS);
        change.number = any_magnitude(world, 16) - 1;
        make(&change, &recording, NULL);
    } else {
        make(&change, kinds[below(world, COUNT_OF(kinds))], change.subject);
    }
}

/* Not for the volume that fills a pool, whose copies would take the model too much memory. */
static void change_policy(struct process *process)
{
    struct world *world = process->world;
    struct change change = {.process = process, .subject = any_volume(world, false, true)};
    if (!change.subject || change.subject->content.count > world->volume_sectors)
        return;
    change.policy = change.subject->policy && one_in(world, 2) ? NULL : any_policy(world);
    make(&change, &keeping, NULL);
}

/* Of any snapshot, or any volume. False if it could not be made. */
static bool change_any(struct process *process, const struct change_kind *kind, bool of_snapshot)
{
    struct world *world = process->world;
    pause_briefly(world);
    struct change change = {.process = process, .subject = any_volume(world, of_snapshot, !of_snapshot)};
    if (!alive(process) || world->undecided || !change.subject || (kind != &deletion && !free_slots(world)))
        return false;
    change.second = kind == &rollback ? model_volume_by_id(world, change.subject->parent_id) : NULL;
    return make(&change, kind, kind == &deletion ? change.subject : change.second);
}

void roll_back_often(void *argument)
{
    struct process *process = argument;
    struct world *world = process->world;
    for (unsigned left = 4;
         left && change_any(process, &snapshotting, false) && change_any(process, &rollback, true); left--) {
        struct model_volume *from = any_volume(world, true, false), *to = any_volume(world, true, false);
        if (from != to && one_in(world, 3))
            verify_diff(process, from, to);
        while (!one_in(world, 12) && change_any(process, &deletion, true))
            continue;
    }
}

void change_catalogue(void *argument)
{
    struct process *process = argument;
    struct world *world = process->world;
    for (unsigned left = below(world, 9); left && !world->undecided; left--) {
        pause_briefly(world);
        if (!alive(process))
            return;
        if (with(world, WITH_SNAPSHOTS) && one_in(world, 12))
            change_policy(process);
        else if (with(world, WITH_SNAPSHOTS) && world->format == FORMAT_CURRENT && one_in(world, 6))
            receive_streams(process);
        else if (with(world, WITH_RESERVATIONS) && one_in(world, 10))
            toggle_reservation(process, any_volume(world, false, true));
        else if (with(world, WITH_SNAPSHOTS) && one_in(world, 6))
            tend_snapshot(process);
        else if (with(world, WITH_SNAPSHOTS) && !one_in(world, 3))
            change_snapshots(process);
        else if (with(world, WITH_CATALOGUE))
            change_volumes(process);
    }
}

void verify_catalogue(struct process *process)
{
    struct world *world = process->world;
    struct change *change = world->undecided;
    if (change) {
        change->process = process;
        bool happened = change->kind->happened(change);
        note(world, "the interrupted %s %s", change->kind->name, happened ? "happened" : "did not happen");
        if (happened)
            change->kind->apply(change);
        free(change);
        world->undecided = NULL;
        reached("sim: catalogue change interrupted");
    }
    unsigned count = 0;
    for (struct volume *found = volume_after(process->pool, 0); found;
         found = volume_after(process->pool, volume_info(found)->id)) {
        const struct volume_info *info = volume_info(found);
        if (info->periodic)
            continue;
        struct model_volume *volume = model_volume_by_id(world, info->id);
        if (!volume)
            violation(world, "%s should not exist", info->name);
        if (strcmp(info->name, volume->name) != 0 || info->parent_id != volume->parent_id ||
            info->size_bytes != volume_offset(world, volume->content.count) ||
            !has_policy(info, volume->policy) || !info->replica_of == volume->replica ||
            (!volume->parent_id && info->sync_always != volume->sync_always))
            violation(world, "%s has another name, parent, size or setting", volume->name);
        if (holds_of(found) != volume->holds || info->reserved != volume->reserved)
            violation(world, "%s has other holds, or another reservation", volume->name);
        volume->may_be_unreserved = false;
        count++;
    }
    if (count != VOLUMES_MAX - free_slots(world))
        violation(world, "a volume or snapshot is gone");
    for (unsigned record = 0; record < RECORDS; record++)
        if (!record_holds(process, record, world->records[record]))
            violation(world, "record %u has changed", record);
    verify_receipt(process);
}

void end_policies(struct process *process)
{
    struct world *world = process->world;
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++) {
        if (volume->id && volume->policy && !world->undecided)
            make(&(struct change){.process = process, .subject = volume}, &keeping, NULL);
    }
}

void delete_snapshots(struct process *process)
{
    struct world *world = process->world;
    release_holds(process);
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++) {
        struct change change = {.process = process, .subject = volume};
        if (volume->id && (volume->parent_id || volume->policy))
            REQUIRE(make(&change, volume->parent_id ? &deletion : &keeping, NULL));
    }
    delete_periodic(process);
    drop_receipts(process);
}

void delete_everything(struct process *process)
{
    struct change change = {.process = process};
    drop_receipts(process);
    release_holds(process);
    while ((change.subject = any_volume(process->world, true, true)))
        REQUIRE(make(&change, &deletion, change.subject));
}
