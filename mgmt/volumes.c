/* Routes about volumes, and what snapshots have in common with them. */
#include "mgmt/handlers.h"
#include "mgmt/notices.h"
#include "mgmt/replication/snapshots.h"
#include "mgmt/senders.h"
#include "reo/base/units.h"
#include "reo/reserve.h"

#include <inttypes.h>
#include <stdio.h>

#define DELETE_PATIENCE (5 * SECOND)
#define SPACE_SECONDS_DEFAULT 3
#define CLASS_BYTES_PATIENCE (100 * MILLISECOND)

const char *volume_full_name(struct volume *volume, char name[VOLUME_NAME_BYTES])
{
    const struct volume_info *info = volume_info(volume);
    struct volume *parent = info->parent_id ? volume_by_id(volume_pool(volume), info->parent_id) : NULL;
    snprintf(name, VOLUME_NAME_BYTES, "%s%s%s", parent ? volume_info(parent)->name : "", parent ? "@" : "",
             info->name);
    return name;
}

static void set_limits_and_labels(json_t *object, json_t *settings, const struct volume *volume)
{
    struct volume_limits limits = volume_limits(volume);
    json_object_set_new(settings, "iops-max", json_format("%" PRIu64, limits.requests));
    json_object_set_new(settings, "bandwidth-max", json_format("%" PRIu64, limits.bytes));
    json_t *labels = set_object(object, "labels"), *holds = set_array(object, "holds");
    const char *name, *value;
    char key[sizeof "label." + LABEL_KEY_BYTES];
    for (size_t i = 0; (name = volume_label(volume, i, &value)); i++) {
        snprintf(key, sizeof key, "label.%s", name);
        set_text(settings, key, value);
        set_text(labels, name, value);
    }
    for (size_t i = 0; (name = snapshot_hold_tag(volume, i)); i++)
        array_add_text(holds, name);
}

json_t *volume_json(struct api_call *call, struct volume *volume, const char *pool)
{
    const struct volume_info *info = volume_info(volume);
    char name[VOLUME_NAME_BYTES], uuid[2 * UUID_BYTES + 1];
    json_t *object = json_object();
    set_text(object, "pool", pool);
    set_text(object, "name", volume_full_name(volume, name));
    set_number(object, "id", info->id);
    set_text(object, "uuid", hex_format(info->uuid, UUID_BYTES, uuid));
    set_flag(object, "snapshot", info->parent_id != 0);
    set_flag(object, "periodic", info->periodic);
    set_flag(object, "replica", info->replica_of != 0);
    set_text(object, "identity", hex_format(info->identity, UUID_BYTES, uuid));
    set_text(object, "origin", info->origin[0] ? info->origin : NULL);
    set_number(object, "created_at", info->created);
    set_number(object, "size_bytes", info->size_bytes);
    set_number(object, "used_bytes", info->used_bytes);
    set_number(object, "block_bytes", info->block_bytes);
    set_number(object, "snapshots", info->snapshot_count);
    set_text(object, "class", volume_class_name(volume));
    set_flag(object, "moving", volume_is_moving(volume));
    json_t *settings = set_object(object, "settings");
    set_text(settings, "class", volume_class_name(volume));
    set_text(settings, "sync", info->sync_always ? "always" : "standard");
    set_text(settings, "snapshot-keep", info->snapshot_keep);
    set_text(settings, "reserve", info->reserved ? "on" : "off");
    set_number(object, "reserved_bytes", volume_reservation(volume).reserved_bytes);
    set_limits_and_labels(object, settings, volume);
    json_t *export = call->host->exports->find(call->host->context, volume, false, call->request->local_host);
    set_text(object, "url", field_text_or_null(export, "url"));
    json_object_set_new(object, "export", export ? export : json_null());
    export = call->host->exports->find(call->host->context, volume, true, call->request->local_host);
    set_text(object, "nbd_url", *field_text(export, "url") ? field_text(export, "url") : NULL);
    json_object_set_new(object, "nbd_export", export ? export : json_null());
    return object;
}

int call_find_volume(struct api_call *call, const char *name, struct volume **volume)
{
    if ((*volume = volume_find(call->pool, name)))
        return 0;
    const char *pool = call->hosted->name, *at = strchr(name, '@');
    error_format(call->err, ENOENT, "there is no %s %s/%.130s", at ? "snapshot" : "volume", pool, name);
    if (at)
        error_next(call->err, "see reoctl snapshot list %s/%.*s", pool, (int)(at - name), name);
    else
        error_next(call->err, "see reoctl volume list");
    return ENOENT;
}

int call_guard(struct api_call *call, const char *verb, struct volume *volume, bool recursive)
{
    char action[4 * NAME_BYTES], name[VOLUME_NAME_BYTES];
    snprintf(action, sizeof action, "%s %s%s%s", verb, call->hosted->name, volume ? "/" : "",
             volume ? volume_full_name(volume, name) : "");
    return call->host->exports->guard(call->host->context, call->pool, volume, recursive, action, call->err);
}

/* `wanted` is KEY or KEY=VALUE. */
static bool has_label(const struct volume *volume, const char *wanted)
{
    size_t length = strcspn(wanted, "=");
    const char *key, *value;
    for (size_t i = 0; (key = volume_label(volume, i, &value)); i++)
        if (strlen(key) == length && strncmp(key, wanted, length) == 0)
            return !wanted[length] || strcmp(value, wanted + length + 1) == 0;
    return false;
}

static bool has_labels(const struct volume *volume, const json_t *wanted)
{
    for (size_t i = 0; i < json_array_size(wanted); i++)
        if (!has_label(volume, item_text(wanted, i)))
            return false;
    return true;
}

/* Volumes go by name, and snapshots by age. */
static void add_children(struct api_call *call, struct hosted_pool *hosted, uint64_t parent_id,
                         struct list_page *page)
{
    struct volume *volume;
    for (uint64_t id = parent_id, seen = 1; (volume = child_after(hosted->pool, parent_id, id)); seen++) {
        char key[2 * NAME_BYTES];
        id = volume_info(volume)->id;
        if (parent_id)
            snprintf(key, sizeof key, "%016" PRIx64, id);
        else
            snprintf(key, sizeof key, "%s/%s", hosted->name, volume_info(volume)->name);
        if (page_wants(page, key) && has_labels(volume, json_object_get(call->arguments, "label")))
            page_add(page, key, volume_json(call, volume, hosted->name));
        if (seen % ITEMS_PER_TURN == 0)
            fiber_yield(call->host->sched);
    }
}

static int add_volumes(struct api_call *call, struct hosted_pool *hosted, void *page)
{
    if (hosted->pool)
        add_children(call, hosted, 0, page);
    return 0;
}

int list_volumes(struct api_call *call)
{
    return page_of_pools(call, add_volumes);
}

uint64_t space_patience(const struct api_call *call)
{
    bool given = json_object_get(call->arguments, "space_seconds");
    return (given ? field_number(call->arguments, "space_seconds") : SPACE_SECONDS_DEFAULT) * SECOND;
}

/* Adds "unique_bytes" to each of `objects`, if it was asked for and the maps can be read in time. */
static void add_space(struct api_call *call, const json_t *objects)
{
    uint64_t parent_id = volume_info(call->volume)->parent_id;
    struct volume *family = parent_id ? volume_by_id(call->pool, parent_id) : call->volume;
    struct volume_space *spaces;
    size_t count;
    if (!field_flag(call->arguments, "space") || !family ||
        volume_space(family, space_patience(call), &spaces, &count, NULL) != 0)
        return;
    for (size_t i = 0; i < json_array_size(objects); i++) {
        json_t *object = json_array_get(objects, i);
        for (size_t j = 0, id = field_number(object, "id"); j < count; j++)
            if (spaces[j].id == id)
                set_number(object, "unique_bytes", spaces[j].unique_bytes);
    }
    free(spaces);
}

static void add_class_bytes(struct api_call *call)
{
    struct class_share shares[POOL_CLASSES_MAX];
    size_t count = 0;
    uint64_t patience = field_flag(call->arguments, "space") ? space_patience(call) : CLASS_BYTES_PATIENCE;
    json_t *object = set_object(call->reply, "class_bytes");
    (void)volume_class_shares(call->volume, patience, shares, &count, NULL);
    for (size_t i = 0; i < count; i++)
        set_number(object, shares[i].name, shares[i].bytes);
}

int show_volume(struct api_call *call)
{
    call->reply = volume_json(call, call->volume, call->hosted->name);
    add_class_bytes(call);
    json_t *alone = json_pack("[O]", call->reply);
    add_space(call, alone);
    json_decref(alone);
    uint64_t bytes;
    bool measured = json_object_get(call->reply, "unique_bytes") && !volume_info(call->volume)->parent_id;
    if (measured && snapshots_space(call->volume, 0, UINT64_MAX, space_patience(call), &bytes, NULL) == 0)
        set_number(call->reply, "snapshots_bytes", bytes);
    return 0;
}

int list_snapshots(struct api_call *call)
{
    struct list_page page;
    page_begin(&page, call);
    add_children(call, call->hosted, volume_info(call->volume)->id, &page);
    page_end(&page, call);
    add_space(call, json_object_get(call->reply, "items"));
    return 0;
}

/* Whether the volume is what this create would make, as after a reply that was lost. */
static bool made_already(const struct volume_info *info, uint64_t size, uint64_t block)
{
    /* The engine may round a size up to whole pages. */
    bool same_size = divide_up(info->size_bytes, PAGE_BYTES) == divide_up(size, PAGE_BYTES);
    bool is_clone = info->origin[0];
    return same_size && info->block_bytes == block && !is_clone;
}

int create_volume(struct api_call *call)
{
    const char *name = field_text(call->arguments, "name"),
               *class = field_text_or_null(call->arguments, "class");
    uint64_t size = 0, block = SECTOR_BYTES;
    int status = name_check("volume", name, call->err);
    if (!status)
        status = argument_size(call, "size", &size);
    if (!status)
        status = argument_size(call, "block_size", &block);
    if (!status && block != SECTOR_BYTES && block != PAGE_BYTES)
        status = error_set(call->err, EINVAL, "the block size must be 512 or 4096");
    if (status)
        return status;
    struct volume *volume = volume_find(call->pool, name);
    bool exists = volume != NULL, reserve = field_flag(call->arguments, "reserve");
    if (exists &&
        ((reserve && !volume_info(volume)->reserved) || !made_already(volume_info(volume), size, block) ||
         (class && strcmp(class, volume_class_name(volume)) != 0)))
        return error_set(call->err, EEXIST, "a volume %s/%s already exists", call->hosted->name, name);
    if (!exists)
        status = volume_create_with(
            call->pool,
            &(struct volume_spec){name, class ? class : CLASS_DEFAULT, size, (uint32_t)block, reserve},
            call->err);
    if (!status)
        status = call_find_volume(call, name, &volume);
    if (status)
        return status;
    if (!exists)
        call_note(call, "%s created", name);
    call->reply = volume_json(call, volume, call->hosted->name);
    call_created(call, !exists);
    return 0;
}

int set_volume(struct api_call *call)
{
    size_t count;
    struct setting *settings = argument_settings(call, &count);
    char class_before[NAME_BYTES];
    text_copy(class_before, sizeof class_before, volume_class_name(call->volume));
    int status = volume_set(call->volume, settings, count, call->err);
    for (size_t i = 0; !status && i < count; i++)
        call_note(call, "%s of %s set to %s", settings[i].key, field_text(call->path, "volume"),
                  settings[i].value);
    free(settings);
    if (!status && !(status = show_volume(call)) &&
        strcmp(class_before, volume_class_name(call->volume)) != 0)
        notice_class_change(call, class_before);
    return status;
}

int rename_volume(struct api_call *call)
{
    const char *name = field_text(call->arguments, "name");
    char before[VOLUME_NAME_BYTES];
    volume_full_name(call->volume, before);
    int status = volume_rename(call->volume, name, call->err);
    if (status)
        return status;
    call_note(call, "%s renamed to %s", before, name);
    return show_volume(call);
}

int promote_volume(struct api_call *call)
{
    bool was_replica = volume_info(call->volume)->replica_of;
    int status = call_dismiss_sender(call, volume_info(call->volume)->id);
    status = status ? status : volume_promote(call->volume, call->err);
    if (!status && was_replica)
        call_note(call, "%s promoted", field_text(call->path, "volume"));
    return status ? status : show_volume(call);
}

static int shrink(struct api_call *call, uint64_t size)
{
    call->host->exports->hold_newcomers(call->host->context, call->volume, true);
    int status = call_guard(call, "shrink", call->volume, false);
    if (!status)
        status = volume_resize(call->volume, size, true, call->err);
    call->host->exports->hold_newcomers(call->host->context, call->volume, false);
    return status;
}

int resize_volume(struct api_call *call)
{
    const char *text = field_text(call->arguments, "size");
    bool allow_shrink = field_flag(call->arguments, "allow_shrink");
    uint64_t size = 0, before = volume_info(call->volume)->size_bytes;
    int status = *text == '+' ? size_parse(text + 1, &size, call->err) : argument_size(call, "size", &size);
    size += *text == '+' ? before : 0;
    if (!status)
        status = size < before && allow_shrink ? shrink(call, size)
                                               : volume_resize(call->volume, size, allow_shrink, call->err);
    if (status == EPERM)
        error_next(call->err, "to cut off its end and lose what is there, repeat with --allow-shrink");
    if (status)
        return status;
    char name[VOLUME_NAME_BYTES], formatted[UNIT_TEXT_BYTES];
    call_note(call, "%s resized to %s", volume_full_name(call->volume, name), size_format(size, formatted));
    return show_volume(call);
}

static int end_export(struct api_call *call, struct volume *volume, bool nbd)
{
    json_t *export = call->host->exports->find(call->host->context, volume, nbd, NULL);
    if (!export)
        return 0;
    json_decref(export);
    return call->host->exports->remove(call->host->context, volume, nbd, false, call->err);
}

static int unexport_if_exported(struct api_call *call, struct volume *volume)
{
    int status = end_export(call, volume, false);
    return status ? status : end_export(call, volume, true);
}

/* An export holds its volume. Every reason to refuse has been checked, so that a refusal changes nothing. */
static int unexport_family(struct api_call *call)
{
    uint64_t parent_id = volume_info(call->volume)->id;
    int status = unexport_if_exported(call, call->volume);
    struct volume *snapshot;
    for (uint64_t id = parent_id; !status && (snapshot = child_after(call->pool, parent_id, id));) {
        id = volume_info(snapshot)->id;
        status = unexport_if_exported(call, snapshot);
    }
    return status;
}

/* Other requests hold a volume for a moment, as when a dashboard asks for its space. */
static int delete_when_free(struct api_call *call, bool recursive)
{
    uint64_t id = volume_info(call->volume)->id, deadline = sched_now(call->host->sched) + DELETE_PATIENCE;
    volume_drop(call->volume);
    call->volume = NULL;
    for (struct volume *volume; (volume = volume_by_id(call->pool, id));) {
        int status = volume_delete(volume, recursive, call->err);
        if (status != EBUSY || sched_now(call->host->sched) > deadline)
            return status;
        fiber_sleep(call->host->sched, 20 * MILLISECOND);
    }
    return 0;
}

/* The hold that keeps a replica's base goes with the whole volume, and only so. */
static int check_holds(struct api_call *call, struct volume *snapshot)
{
    char name[VOLUME_NAME_BYTES];
    const char *pool = call->hosted->name, *tag;
    for (size_t i = 0; (tag = snapshot_hold_tag(snapshot, i)); i++) {
        if (snapshot != call->volume && strcmp(tag, HOLD_OF_RECEIVER) == 0)
            continue;
        bool is_base = strcmp(tag, HOLD_OF_SENDER) == 0 || strcmp(tag, HOLD_OF_RECEIVER) == 0;
        error_format(call->err, EBUSY, "%s/%s has the hold %s%s", pool, volume_full_name(snapshot, name), tag,
                     is_base ? ": without it, a replication may need a whole copy" : "");
        error_next(call->err, "if it can go, reoctl snapshot release %s/%s %s", pool, name, tag);
        return EBUSY;
    }
    return 0;
}

static int check_deletable(struct api_call *call)
{
    const struct volume_info *info = volume_info(call->volume);
    if (info->parent_id)
        return check_holds(call, call->volume);
    int status = call_check_unreplicated(call, info->id);
    struct volume *snapshot;
    for (uint64_t id = 0; !status && (snapshot = child_after(call->pool, info->id, id));) {
        id = volume_info(snapshot)->id;
        status = check_holds(call, snapshot);
    }
    return status;
}

int delete_volume(struct api_call *call)
{
    struct volume *volume = call->volume;
    bool recursive = field_flag(call->arguments, "recursive");
    size_t snapshots = volume_info(volume)->snapshot_count;
    char name[VOLUME_NAME_BYTES];
    struct pool_status pool;
    volume_full_name(volume, name);
    pool_status(call->pool, &pool);
    if (pool.read_only)
        return error_set(call->err, EROFS, "%s is imported read-only", pool.name);
    if (snapshots && !recursive) {
        error_format(call->err, EBUSY, "%s/%s has %zu snapshot%s", call->hosted->name, name, snapshots,
                     snapshots == 1 ? "" : "s");
        error_next(call->err, "delete them first, or repeat with --recursive");
        return EBUSY;
    }
    int status = check_deletable(call);
    if (!status)
        status = call_guard(call, "delete", volume, recursive);
    if (!status)
        status = snapshots_release(call->pool, volume_info(volume)->id, HOLD_OF_RECEIVER, 0, call->err);
    if (!status)
        status = unexport_family(call);
    if (!status)
        status = delete_when_free(call, recursive);
    if (!status)
        call_note(call, "%s deleted", name);
    return status;
}
