/* Routes about snapshots alone. */
#include "mgmt/replication/snapshots.h"
#include "mgmt/handlers.h"

#include <inttypes.h>

/* Splits VOL@SNAP, and holds the volume. */
static int hold_source(struct api_call *call, const char *full_name, struct volume **volume,
                       const char **name)
{
    const char *at = strchr(full_name, '@');
    if (!at)
        return error_set(call->err, EINVAL, "\"%.130s\" does not name a snapshot, as VOL@SNAP does",
                         full_name);
    char source[VOLUME_NAME_BYTES];
    text_copy(source, min_u64(sizeof source, at - full_name + 1), full_name);
    int status = call_find_volume(call, source, volume);
    if (!status)
        volume_hold(*volume);
    *name = at + 1;
    return status;
}

static int take_snapshots(struct api_call *call, const json_t *full_names)
{
    size_t count = json_array_size(full_names), held = 0;
    struct volume **volumes = must_alloc(count * sizeof *volumes);
    const char **names = must_alloc(count * sizeof *names);
    int status = 0;
    while (held < count &&
           !(status = hold_source(call, item_text(full_names, held), &volumes[held], &names[held])))
        held++;
    status = status ? status : snapshot_create(volumes, names, count, call->err);
    while (held--)
        volume_drop(volumes[held]);
    free(volumes);
    free(names);
    return status;
}

int create_snapshots(struct api_call *call)
{
    const json_t *names = json_object_get(call->arguments, "snapshots");
    size_t count = json_array_size(names);
    if (!count)
        return error_set(call->err, EINVAL, "\"snapshots\" is empty");
    bool exist = true;
    for (size_t i = 0; i < count; i++)
        exist &= strchr(item_text(names, i), '@') && volume_find(call->pool, item_text(names, i));
    int status = exist ? 0 : take_snapshots(call, names);
    call->reply = json_object();
    json_t *snapshots = set_array(call->reply, "snapshots");
    for (size_t i = 0; !status && i < count; i++) {
        struct volume *snapshot;
        status = call_find_volume(call, item_text(names, i), &snapshot);
        if (!status)
            json_array_append_new(snapshots, volume_json(call, snapshot, call->hosted->name));
    }
    call_created(call, !exist);
    return status;
}

int roll_back(struct api_call *call)
{
    struct volume *volume = volume_by_id(call->pool, volume_info(call->volume)->parent_id);
    char saved[NAME_BYTES];
    volume_hold(volume);
    call->host->exports->hold_newcomers(call->host->context, volume, true);
    int status = call_guard(call, "roll back", volume, false);
    status = status ? status : snapshot_rollback(call->volume, saved, call->err);
    call->host->exports->hold_newcomers(call->host->context, volume, false);
    if (!status) {
        const char *name = volume_info(volume)->name;
        call_note(call, "%s rolled back to %s; its state before is %s", name, volume_info(call->volume)->name,
                  saved);
        call->reply = json_pack("{soso}", "saved", json_format("%s@%s", name, saved), "volume",
                                volume_json(call, volume, call->hosted->name));
    }
    volume_drop(volume);
    return status;
}

int clone_snapshot(struct api_call *call)
{
    const char *name = field_text(call->arguments, "name");
    struct volume *clone = volume_find(call->pool, name);
    bool exists = clone && strcmp(volume_info(clone)->origin, field_text(call->path, "snapshot")) == 0;
    int status = exists ? 0 : snapshot_clone(call->volume, name, call->err);
    status = status ? status : call_find_volume(call, name, &clone);
    if (status)
        return status;
    if (!exists)
        call_note(call, "%s cloned from %s", name, volume_info(clone)->origin);
    call->reply = volume_json(call, clone, call->hosted->name);
    call_created(call, !exists);
    return 0;
}

struct snapshot_range {
    uint64_t volume_id, first_id, last_id;
};

/* From the call's snapshot to the one that this argument names, in either order; without it, the one alone.
 */
static int find_range(struct api_call *call, const char *argument, struct snapshot_range *range)
{
    const char *name = field_text_or_null(call->arguments, argument);
    struct volume *other = call->volume;
    int status = name ? call_find_volume(call, name, &other) : 0;
    if (status)
        return status;
    const struct volume_info *a = volume_info(call->volume), *b = volume_info(other);
    if (a->parent_id != b->parent_id)
        return error_set(call->err, EINVAL, "%s is not a snapshot of the same volume", name);
    *range = (struct snapshot_range){a->parent_id, min_u64(a->id, b->id), max_u64(a->id, b->id)};
    return 0;
}

/* Sets the reply. */
static int measure_range(struct api_call *call, struct snapshot_range range)
{
    uint64_t bytes;
    int status = snapshots_space(volume_by_id(call->pool, range.volume_id), range.first_id, range.last_id,
                                 space_patience(call), &bytes, call->err);
    if (status == ETIMEDOUT) {
        error_format(call->err, status, "the snapshots' maps could not be read in time");
        error_next(call->err, "allow more with --space-seconds");
    }
    if (!status)
        call->reply = json_pack("{sI}", "freed_bytes", (json_int_t)bytes);
    return status;
}

int measure_snapshots(struct api_call *call)
{
    struct snapshot_range range;
    int status = find_range(call, "to", &range);
    return status ? status : measure_range(call, range);
}

static json_t *names_in_range(struct pool *pool, struct snapshot_range range)
{
    json_t *names = json_array();
    char name[VOLUME_NAME_BYTES];
    for (struct volume *snapshot = volume_by_id(pool, range.first_id);
         snapshot && volume_info(snapshot)->id <= range.last_id;
         snapshot = volume_after(pool, volume_info(snapshot)->id))
        if (volume_info(snapshot)->parent_id == range.volume_id)
            json_array_append_new(names, json_text(volume_full_name(snapshot, name)));
    return names;
}

int delete_snapshots(struct api_call *call)
{
    bool dry_run = field_flag(call->arguments, "dry_run");
    struct snapshot_range range;
    int status = find_range(call, "through", &range);
    if (status || (dry_run && (status = measure_range(call, range))))
        return status;
    volume_drop(call->volume);
    call->volume = NULL;
    call->reply = call->reply ? call->reply : json_object();
    json_object_set_new(call->reply, "snapshots", names_in_range(call->pool, range));
    size_t deleted = 0;
    status = snapshots_delete(volume_by_id(call->pool, range.volume_id), range.first_id, range.last_id,
                              dry_run, &deleted, call->err);
    if (deleted && !dry_run)
        call_note(call, "%zu snapshots deleted, in a range from %s", deleted,
                  field_text(call->path, "snapshot"));
    return status;
}

int diff_snapshots(struct api_call *call)
{
    const char *cursor = field_text_or_null(call->arguments, "cursor");
    uint64_t offset = 0;
    if (cursor && (!number_parse(cursor, &offset) || offset % PAGE_BYTES))
        return error_set(call->err, EINVAL, "\"%.40s\" is not a cursor of this list", cursor);
    struct volume *to;
    int status = call_find_volume(call, field_text(call->arguments, "to"), &to);
    if (status)
        return status;
    size_t count = field_number(call->arguments, "limit");
    count = count ? count : PAGE_ITEMS_DEFAULT;
    struct changed_range *ranges = must_alloc(count * sizeof *ranges);
    status = snapshot_diff(call->volume, to, &offset, ranges, &count, call->err);
    call->reply = json_object();
    json_t *items = set_array(call->reply, "items");
    for (size_t i = 0; !status && i < count; i++)
        json_array_append_new(items, json_pack("{sIsIsb}", "offset", (json_int_t)ranges[i].offset, "length",
                                               (json_int_t)ranges[i].length, "unmapped", ranges[i].unmapped));
    json_object_set_new(call->reply, "next",
                        offset == UINT64_MAX ? json_null() : json_format("%" PRIu64, offset));
    free(ranges);
    return status;
}

static int change_hold(struct api_call *call, int (*change)(struct volume *, const char *, struct error *),
                       const char *verb)
{
    const char *tag = field_text(call->path, "tag");
    int status = change(call->volume, tag, call->err);
    if (status)
        return status;
    call_note(call, "hold %s of %s %s", tag, field_text(call->path, "snapshot"), verb);
    call->reply = volume_json(call, call->volume, call->hosted->name);
    return 0;
}

int hold_snapshot(struct api_call *call)
{
    const char *tag = field_text(call->path, "tag");
    if (strcmp(tag, HOLD_OF_SENDER) == 0 || strcmp(tag, HOLD_OF_RECEIVER) == 0) {
        error_format(call->err, EINVAL, "the hold %s is replication's own, and is released without asking",
                     tag);
        error_next(call->err, "choose another tag");
        return EINVAL;
    }
    return change_hold(call, snapshot_hold, "set");
}

int release_snapshot(struct api_call *call)
{
    return change_hold(call, snapshot_release, "released");
}
