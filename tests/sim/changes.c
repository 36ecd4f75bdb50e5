#include "tests/sim/changes.h"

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

/* If a hold is in the way, that must be said, and all must stay. */
static int deletion_ended(const struct change *change, bool is_held, int status, const struct error *err)
{
    if (!is_held || !alive(change->process))
        return status;
    if (!status || (status == EBUSY && !strstr(err->message, "is held by")))
        violation(change->process->world, "the deletion of %s has overlooked a hold", change->subject->name);
    reached("sim: deletion of a held snapshot refused");
    return status == EBUSY ? ECANCELED : status;
}

static int delete_ask(struct change *change, struct error *err)
{
    struct world *world = change->process->world;
    bool is_held = change->subject->holds;
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        is_held |= volume->id && volume->parent_id == change->subject->id && volume->holds;
    return deletion_ended(change, is_held, volume_delete(subject_of(change), true, err), err);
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

static bool is_in_range(const struct change *change, const struct model_volume *snapshot)
{
    return snapshot->parent_id == change->subject->parent_id && snapshot->id >= change->subject->id &&
           snapshot->id <= change->second->id;
}

static int range_ask(struct change *change, struct error *err)
{
    struct world *world = change->process->world;
    bool is_held = false;
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        is_held |= is_in_range(change, volume) && volume->holds;
    int status = snapshots_delete(volume_by_id(change->process->pool, change->subject->parent_id),
                                  change->subject->id, change->second->id, false, &(size_t){0}, err);
    return deletion_ended(change, is_held, status, err);
}

static void range_apply(struct change *change)
{
    struct world *world = change->process->world;
    struct model_volume first = *change->subject, last = *change->second;
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        if (is_in_range(&(struct change){.subject = &first, .second = &last}, volume))
            volume->id = 0;
}

static const char *const tags[HOLD_TAGS] = {"tape", "site:2"};

unsigned holds_of(const struct volume *snapshot)
{
    unsigned holds = 0;
    for (size_t i = 0; snapshot_hold_tag(snapshot, i); i++)
        for (unsigned tag = 0; tag < HOLD_TAGS; tag++)
            holds |= strcmp(snapshot_hold_tag(snapshot, i), tags[tag]) ? 0 : 1u << tag;
    return holds;
}

/* Releases a tag that it has. */
static int hold_ask(struct change *change, struct error *err)
{
    bool has = change->subject->holds >> change->number & 1;
    return (has ? snapshot_release : snapshot_hold)(subject_of(change), tags[change->number], err);
}

static bool hold_happened(const struct change *change)
{
    return holds_of(subject_of(change)) != change->subject->holds;
}

static void hold_apply(struct change *change)
{
    change->subject->holds ^= 1u << change->number;
}

static int reserve_ask(struct change *change, struct error *err)
{
    struct setting setting = {"reserve", change->subject->reserved ? "off" : "on"};
    change->subject->may_be_unreserved = true;
    int status = volume_set(subject_of(change), &setting, 1, err);
    bool is_auto = status == EINVAL && strstr(err->message, CLASS_AUTO);
    return !change->subject->reserved && (status == ENOSPC || is_auto) ? ECANCELED : status;
}

static bool reserve_happened(const struct change *change)
{
    return volume_info(subject_of(change))->reserved != change->subject->reserved;
}

static void reserve_apply(struct change *change)
{
    change->subject->reserved = !change->subject->reserved;
    change->subject->may_be_unreserved = false;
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

bool has_policy(const struct volume_info *info, const char *policy)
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

static bool receive_happened(const struct change *change)
{
    return newcomer(change->process, change->second ? change->second->id : 0);
}

uint64_t identity_of(const struct model_volume *snapshot)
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

bool record_holds(const struct process *process, unsigned record, uint32_t expected_length)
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

const struct change_kind creation = {"volume_create", create_ask, volume_appeared, create_apply};
const struct change_kind cloning = {"snapshot_clone", clone_ask, volume_appeared, clone_apply};
const struct change_kind snapshotting = {"snapshot_create", snapshot_ask, snapshot_happened, snapshot_apply};
const struct change_kind rollback = {"snapshot_rollback", rollback_ask, rollback_happened, rollback_apply};
const struct change_kind deletion = {"volume_delete", delete_ask, delete_happened, delete_apply};
const struct change_kind range_deletion = {"snapshots_delete", range_ask, delete_happened, range_apply};
const struct change_kind resizing = {"volume_resize", resize_ask, resize_happened, resize_apply};
const struct change_kind sync_mode = {"volume_set", sync_ask, sync_happened, sync_apply};
const struct change_kind keeping = {"snapshot-keep", policy_ask, policy_happened, policy_apply};
const struct change_kind renaming = {"volume_rename", rename_ask, rename_happened, rename_apply};
const struct change_kind holding = {"snapshot_hold", hold_ask, hold_happened, hold_apply};
const struct change_kind reserving = {"reserve", reserve_ask, reserve_happened, reserve_apply};
const struct change_kind receiving = {"receive", send_stream, receive_happened, receive_apply};
const struct change_kind promotion = {"volume_promote", promote_ask, promote_happened, promote_apply};
const struct change_kind recording = {"record_put", record_ask, record_happened, record_apply};
