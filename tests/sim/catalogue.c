/*
 * Changes to volumes, snapshots and records, one at a time. Each kind has three steps: ask the engine, look
 * whether it happened, and do the same to the model. After a crash the last two wait for the next recovery.
 */
#include "tests/sim/world.h"

#include <stdio.h>

struct change {
    const struct change_kind *kind;
    struct process *process;
    struct model_volume *subject, *second; /* the second volume of a snapshot, or the volume of a rollback */
    const struct model_volume *base;       /* of a stream */
    char name[NAME_BYTES];
    uint32_t number; /* sectors, or the record's length */
    unsigned record;
    const char *policy;
    uint64_t since;
};

struct change_kind {
    const char *name;
    int (*ask)(struct change *, struct error *);
    bool (*happened)(const struct change *);
    void (*apply)(struct change *);
};

struct model_volume *model_volume_by_id(struct world *world, uint64_t id)
{
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        if (volume->id == id)
            return volume;
    return NULL;
}

static unsigned free_slots(struct world *world)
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

/* A volume, or a snapshot of `parent_id`, that the engine was asked for and the model has not. */
static const struct volume_info *newcomer(const struct process *process, uint64_t parent_id)
{
    uint64_t id = 0;
    for (struct volume *volume; (volume = volume_after(process->pool, id));) {
        id = volume_info(volume)->id;
        if (volume_info(volume)->parent_id == parent_id && !volume_info(volume)->periodic &&
            !model_volume_by_id(process->world, id))
            return volume_info(volume);
    }
    return NULL;
}

void assign_content(struct world *world, struct model_volume *to, const struct model_volume *from,
                    uint64_t since)
{
    struct span all = {0, from->content.count};
    model_resize(&world->model, &to->content, all.count);
    model_acknowledge(&world->model, model_copy(&world->model, &from->content, 0, since, &to->content, all),
                      true);
}

static struct model_volume *adopt(struct change *change, uint64_t parent_id,
                                  const struct model_volume *source)
{
    struct world *world = change->process->world;
    const struct volume_info *info = newcomer(change->process, parent_id);
    if (!info)
        violation(world, "%s happened only in part", change->kind->name);
    struct model_volume *volume = model_volume_by_id(world, 0);
    *volume = (struct model_volume){
        .id = info->id, .parent_id = parent_id, .sync_always = !source || info->sync_always};
    text_copy(volume->name, sizeof volume->name, change->name[0] ? change->name : info->name);
    if (source)
        assign_content(world, volume, source, change->since);
    return volume;
}

static struct volume *subject_of(const struct change *change)
{
    return engine_volume(change->process, change->subject);
}

static int create_ask(struct change *change, struct error *err)
{
    return volume_create(change->process->pool, change->name,
                         volume_offset(change->process->world, change->number), SECTOR_BYTES, err);
}

static bool volume_appeared(const struct change *change)
{
    return newcomer(change->process, 0);
}

static void create_apply(struct change *change)
{
    change->subject = adopt(change, 0, NULL);
    model_resize(&change->process->world->model, &change->subject->content, change->number);
}

static int clone_ask(struct change *change, struct error *err)
{
    return snapshot_clone(subject_of(change), change->name, err);
}

static void clone_apply(struct change *change)
{
    adopt(change, 0, change->subject);
}

static int snapshot_ask(struct change *change, struct error *err)
{
    struct volume *volumes[] = {subject_of(change),
                                change->second ? engine_volume(change->process, change->second) : NULL};
    const char *names[] = {change->name, change->name};
    return snapshot_create(volumes, names, change->second ? 2 : 1, err);
}

static bool snapshot_happened(const struct change *change)
{
    return newcomer(change->process, change->subject->id);
}

static void snapshot_apply(struct change *change)
{
    adopt(change, change->subject->id, change->subject);
    if (change->second)
        adopt(change, change->second->id, change->second);
}

static int rollback_ask(struct change *change, struct error *err)
{
    char saved[NAME_BYTES];
    change->name[0] = 0; /* the engine chooses it */
    return snapshot_rollback(subject_of(change), saved, err);
}

static bool rollback_happened(const struct change *change)
{
    return newcomer(change->process, change->second->id);
}

static void rollback_apply(struct change *change)
{
    adopt(change, change->second->id, change->second);
    assign_content(change->process->world, change->second, change->subject, change->since);
}

static int delete_ask(struct change *change, struct error *err)
{
    return volume_delete(subject_of(change), true, err);
}

static bool delete_happened(const struct change *change)
{
    return !volume_by_id(change->process->pool, change->subject->id);
}

static void delete_apply(struct change *change)
{
    struct world *world = change->process->world;
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        if (volume->parent_id == change->subject->id)
            volume->id = 0;
    change->subject->id = 0;
}

static int resize_ask(struct change *change, struct error *err)
{
    struct world *world = change->process->world;
    struct content *content = &change->subject->content;
    if (change->number < content->count) { /* the tail is given up from here on */
        struct span tail = {change->number, content->count - change->number};
        model_fail(&world->model, model_unmap(&world->model, content, tail));
    }
    return volume_resize(subject_of(change), volume_offset(world, change->number), true, err);
}

static bool resize_happened(const struct change *change)
{
    return volume_info(subject_of(change))->size_bytes ==
           volume_offset(change->process->world, change->number);
}

static void resize_apply(struct change *change)
{
    model_resize(&change->process->world->model, &change->subject->content, change->number);
}

static int sync_ask(struct change *change, struct error *err)
{
    struct setting setting = {"sync", change->subject->sync_always ? "standard" : "always"};
    return volume_set(subject_of(change), &setting, 1, err);
}

static bool sync_happened(const struct change *change)
{
    return volume_info(subject_of(change))->sync_always != change->subject->sync_always;
}

static void sync_apply(struct change *change)
{
    change->subject->sync_always = !change->subject->sync_always;
}

static int policy_ask(struct change *change, struct error *err)
{
    struct setting setting = {"snapshot-keep", change->policy ? change->policy : "off"};
    return volume_set(subject_of(change), &setting, 1, err);
}

static bool has_policy(const struct volume_info *info, const char *policy)
{
    return !strcmp(info->snapshot_keep, policy ? policy : "");
}

static bool policy_happened(const struct change *change)
{
    return has_policy(volume_info(subject_of(change)), change->policy);
}

static void policy_apply(struct change *change)
{
    change->subject->policy = change->policy;
}

static int rename_ask(struct change *change, struct error *err)
{
    return volume_rename(subject_of(change), change->name, err);
}

static bool rename_happened(const struct change *change)
{
    return !strcmp(volume_info(subject_of(change))->name, change->name);
}

static void rename_apply(struct change *change)
{
    text_copy(change->subject->name, sizeof change->subject->name, change->name);
}

/* change->second is the volume that receives it, or NULL for a new one. */
static int receive_ask(struct change *change, struct error *err)
{
    return send_stream(change->process, change->subject, change->base,
                       change->second ? change->second->name : change->name, err);
}

static bool receive_happened(const struct change *change)
{
    return newcomer(change->process, change->second ? change->second->id : 0);
}

static uint64_t identity_of(const struct model_volume *snapshot)
{
    return snapshot->original_id ? snapshot->original_id : snapshot->id;
}

static void receive_apply(struct change *change)
{
    bool was_writable = change->second && !change->second->replica;
    struct model_volume *replica = change->second = change->second ? change->second : adopt(change, 0, NULL);
    change->name[0] = 0;
    if (was_writable) {
        reached("sim: writable volume received into");
        adopt(change, replica->id, replica);
    }
    adopt(change, replica->id, change->subject)->original_id = identity_of(change->subject);
    assign_content(change->process->world, replica, change->subject, change->since);
    replica->replica = true;
}

static int promote_ask(struct change *change, struct error *err)
{
    return volume_promote(subject_of(change), err);
}

static bool promote_happened(const struct change *change)
{
    return !volume_info(subject_of(change))->replica_of;
}

static void promote_apply(struct change *change)
{
    change->subject->replica = false;
}

static uint8_t *record_bytes(uint32_t length)
{
    uint8_t *bytes = must_alloc(length);
    for (uint32_t i = 0; i < length; i++)
        bytes[i] = (uint8_t)((i + length) % 251);
    return bytes;
}

static bool record_holds(const struct process *process, unsigned record, uint32_t expected_length)
{
    uint64_t id = record;
    void *bytes = NULL;
    size_t length = 0;
    struct error err;
    int status = record_next(process->pool, RECORD_TARGET, &id, &bytes, &length, &err);
    if (status != ENOENT && !succeeded(process, "record_next", status, &err)) {
        free(bytes);
        return true;
    }
    uint8_t *expected = record_bytes(expected_length);
    bool holds = status || id != record ? !expected_length
                                        : length == expected_length && !memcmp(bytes, expected, length);
    free(expected);
    free(bytes);
    return holds;
}

static int record_ask(struct change *change, struct error *err)
{
    uint8_t *bytes = record_bytes(change->number);
    int status = record_put(change->process->pool, RECORD_TARGET, change->record, bytes, change->number, err);
    free(bytes);
    return status;
}

static bool record_happened(const struct change *change)
{
    return record_holds(change->process, change->record, change->number);
}

static void record_apply(struct change *change)
{
    change->process->world->records[change->record] = change->number;
}

static const struct change_kind creation = {"volume_create", create_ask, volume_appeared, create_apply},
                                cloning = {"snapshot_clone", clone_ask, volume_appeared, clone_apply},
                                snapshot = {"snapshot_create", snapshot_ask, snapshot_happened,
                                            snapshot_apply},
                                rollback = {"snapshot_rollback", rollback_ask, rollback_happened,
                                            rollback_apply},
                                deletion = {"volume_delete", delete_ask, delete_happened, delete_apply},
                                resizing = {"volume_resize", resize_ask, resize_happened, resize_apply},
                                sync_mode = {"volume_set", sync_ask, sync_happened, sync_apply},
                                keeping = {"snapshot-keep", policy_ask, policy_happened, policy_apply},
                                renaming = {"volume_rename", rename_ask, rename_happened, rename_apply},
                                receiving = {"receive", receive_ask, receive_happened, receive_apply},
                                promotion = {"volume_promote", promote_ask, promote_happened, promote_apply},
                                recording = {"record_put", record_ask, record_happened, record_apply};

/* Closes a volume and its snapshots to requests, and waits until those in progress have ended. */
static void quiesce(struct world *world, uint64_t id)
{
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        volume->closed |= volume->id == id || volume->parent_id == id;
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        while (volume->closed && volume->users)
            waitq_wait(&world->volume_idle);
}

static bool make(struct change *change, const struct change_kind *kind, const struct model_volume *idle)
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
        snprintf(change->name, sizeof change->name, "%c%u", kind == &snapshot ? 's' : 'v', ++world->names);
        note(world, "%s %s (%s, %u)", kind->name, change->subject ? change->subject->name : "", change->name,
             change->number);
        int status = kind->ask(change, &err);
        bool needs_room = kind != &deletion && kind != &recording;
        bool refused = (status == ENOSPC && needs_room && short_of_room(process)) ||
                       (status == ECANCELED && kind == &receiving);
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
        make(&change, &snapshot, NULL);
    }
}

/* A snapshot of the volume that is one with `other`, or with `or_name` has its name. */
static const struct model_volume *counterpart(struct world *world, uint64_t id,
                                              const struct model_volume *other, bool or_name)
{
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        if (volume->id && volume->parent_id == id &&
            (identity_of(volume) == identity_of(other) || (or_name && !strcmp(volume->name, other->name))))
            return volume;
    return NULL;
}

/* The base may be any snapshot that the receiver has too: older or newer, and even of another volume. */
static void receive_a_stream(struct process *process)
{
    struct world *world = process->world;
    struct change change = {.process = process, .subject = any_volume(world, true, false)};
    if (!change.subject || free_slots(world) < 2 || change.subject->content.count > world->volume_sectors)
        return;
    for (unsigned tries = 12; tries && !change.base; tries--) {
        const struct model_volume *base = any_volume(world, true, false);
        struct model_volume *target = model_volume_by_id(world, any_volume(world, true, false)->parent_id);
        if (counterpart(world, target->id, base, false) &&
            !counterpart(world, target->id, change.subject, true) &&
            base->content.count <= world->volume_sectors && target->content.count <= world->volume_sectors) {
            change.base = base;
            change.second = target;
        }
    }
    if (!make(&change, &receiving, change.second))
        return;
    /* Without the second, the history would have nothing left to write to. */
    if (one_in(world, 4) || !any_volume(world, false, true))
        make(&(struct change){.process = process, .subject = change.second}, &promotion, NULL);
}

/* One after another to the same replica, as a rule. */
static void receive_streams(struct process *process)
{
    struct world *world = process->world;
    do {
        struct change change = {.process = process, .subject = any_volume(world, false, true)};
        if (change.subject && free_slots(world) > 2)
            make(&change, &snapshot, NULL);
        if (alive(process) && !world->undecided)
            receive_a_stream(process);
    } while (alive(process) && !world->undecided && !one_in(world, 3));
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
         left && change_any(process, &snapshot, false) && change_any(process, &rollback, true); left--) {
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
        const struct model_volume *volume = model_volume_by_id(world, info->id);
        if (!volume)
            violation(world, "%s should not exist", info->name);
        if (strcmp(info->name, volume->name) != 0 || info->parent_id != volume->parent_id ||
            info->size_bytes != volume_offset(world, volume->content.count) ||
            !has_policy(info, volume->policy) || !info->replica_of == volume->replica ||
            (!volume->parent_id && info->sync_always != volume->sync_always))
            violation(world, "%s has another name, parent, size or setting", volume->name);
        count++;
    }
    if (count != VOLUMES_MAX - free_slots(world))
        violation(world, "a volume or snapshot is gone");
    for (unsigned record = 0; record < RECORDS; record++)
        if (!record_holds(process, record, world->records[record]))
            violation(world, "record %u has changed", record);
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
    while ((change.subject = any_volume(process->world, true, true)))
        REQUIRE(make(&change, &deletion, change.subject));
}
