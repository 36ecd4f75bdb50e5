/* Create, import, rename, upgrade, release and destroy, which the API calls one at a time. */
#include "server/reod/entry.h"

#include "mgmt/common/text.h"
#include "mgmt/features.h"
#include "reo/identity.h"
#include "reo/jobs.h"
#include "server/log.h"

#include <stdio.h>

/* `id` is that of a pool which is being imported, or NULL. */
static int claim(struct registry *registry, const char *name, const uint8_t *id, bool reserve,
                 struct entry **result, struct error *err)
{
    const struct place_store *store = &registry->store;
    struct fence fence = {0};
    bool fenced = reserve && store->reserve;
    int status = fenced ? store->reserve(store->context, name, id, &fence, err) : 0;
    if (status)
        return status;
    if (entry_find(registry, name))
        return error_set(err, EEXIST, "a pool named %s already exists", name);
    struct entry *entry = *result = entry_create(registry, name);
    entry->changing = entry->tried = true;
    entry->fence = fence;
    entry->fenced = fenced;
    return 0;
}

void entry_publish(struct entry *entry)
{
    entry->hidden = entry->changing = false;
    keeper_start(entry);
    waitq_wake(&entry->registry->changed);
}

static void give_up(struct entry *entry)
{
    const struct place_store *store = &entry->registry->store;
    struct error err;
    if (store->forget(store->context, entry->place.name, &err) != 0)
        log_error(&err);
    if (entry_is_encrypted(entry))
        key_safe_forget(entry->registry->safe, entry->place.id);
    entry_destroy(entry);
}

static int create_pool(struct entry *entry, const struct pool_spec *spec, struct error *err)
{
    struct pool_host host = entry_host(entry);
    struct pool_status facts;
    entry->place.features = pool_features_usual() | (spec->key ? feature_of_encryption() : 0);
    int status = pool_create(&host, spec, &entry->pool, err);
    if (status && entry->refusal.code)
        *err = entry->refusal;
    if (status)
        return status;
    pool_status(entry->pool, &facts);
    memcpy(entry->place.id, facts.id, UUID_BYTES);
    if (spec->key)
        key_safe_put(entry->registry->safe, facts.id, spec->key);
    status = entry_save(entry, err);
    if (status) {
        (void)entry_close(entry, POOL_DESTROY, NULL);
        return status;
    }
    entry_note(entry, entry->registry->actor, "created");
    return entry_serve(entry, err);
}

/* Takes the members. */
static int create_encrypted_pool(struct entry *entry, struct pool_spec spec, const struct given_key *given,
                                 struct error *err)
{
    struct pool_key key;
    struct key_envelope envelope;
    random_bytes(&key, sizeof key);
    spec.key = &key;
    spec.envelope = &envelope;
    int status = key_safe_seal(entry->registry->safe, &key, &given->file, &envelope, err);
    if (status) {
        close_members(spec.members, spec.member_count);
    } else {
        entry_note_key_source(entry, &envelope, given);
        text_copy(entry->place.key_files[0], KEY_PATH_BYTES,
                  entry->key_source.path); /* for its first record */
        status = create_pool(entry, &spec, err);
    }
    explicit_bzero(&key, sizeof key);
    return status;
}

int registry_create(void *context, struct pool_spec *spec, const json_t *locations,
                    const struct given_key *key, bool dry_run, struct layout_preview *preview,
                    struct error *err)
{
    struct member *members[POOL_MEMBERS_MAX];
    struct registry *registry = context;
    struct entry *entry;
    /* Before any disk is erased for a pool that could not be recorded. */
    int status = registry->cluster || dry_run ? 0 : state_try_room(registry->state, err);
    status = status ? status : claim(registry, spec->name, NULL, !dry_run, &entry, err);
    if (status)
        return status;
    struct pool_host host = entry_host(entry);
    spec->members = members;
    json_array_extend(entry->place.locations, (json_t *)locations);
    status = entry_open_members(entry, locations, dry_run ? ACCESS_READ : ACCESS_WRITE,
                                expect_newcomer(spec->force), members, err);
    status = status ? status : pool_preview(&host, spec, preview, err);
    if (status || dry_run)
        close_members(members, spec->member_count);
    else
        status = key ? create_encrypted_pool(entry, *spec, key, err) : create_pool(entry, spec, err);
    spec->members = NULL;
    if (dry_run)
        entry_destroy(entry);
    else if (status)
        give_up(entry);
    else
        entry_publish(entry);
    return status;
}

static void note_features_turned_on(struct hosted_pool *hosted, uint64_t features)
{
    char text[256];
    BITS_EACH (i, features) {
        snprintf(text, sizeof text, "upgrade: %s turned on", pool_feature(i)->name);
        entry_note(entry_of(hosted), hosted->token, text);
    }
}

/* The record goes first, so that no gateway which is too old for the labels ever has a record it can read. */
int registry_upgrade(struct hosted_pool *hosted, uint64_t *job, struct error *err)
{
    struct entry *entry = entry_of(hosted);
    struct pool_status before, after;
    pool_status(hosted->pool, &before);
    int status = 0;
    if (before.upgradable && !before.read_only) {
        entry->place.features |= pool_features_usual();
        status = entry_save(entry, err);
    }
    status = status ? status : pool_upgrade(hosted->pool, job, err);
    entry_save_features(entry); /* after a refusal, earlier releases may have the pool again */
    pool_status(hosted->pool, &after);
    note_features_turned_on(hosted, after.features & ~before.features);
    return status;
}

int registry_remove(void *context, const char *name, enum pool_closing how, struct error *err)
{
    struct registry *registry = context;
    struct entry *entry = entry_find(registry, name);
    if (!entry || entry->changing)
        return error_set(err, EBUSY, "%s is being closed already", name);
    if (how == POOL_DESTROY && entry->place.read_only)
        return error_set(err, EROFS, "%s is imported read-only", name);
    json_t *locations = json_copy(entry->place.locations);
    entry->changing = true;
    keeper_stop(entry);
    entry_note(entry, entry->registry->actor, how == POOL_DESTROY ? "destroyed" : "released");
    struct error closing;
    int unclean = entry_close(entry, how, &closing);
    int status = registry->store.forget(registry->store.context, name, err);
    if (entry_is_encrypted(entry))
        key_safe_forget(registry->safe, entry->place.id);
    entry_destroy(entry);
    scan_remember(registry, locations);
    json_decref(locations);
    if (status || !unclean)
        return status;
    error_format(err, EIO, "%s is closed and forgotten, but its labels could not be updated: %s", name,
                 closing.message);
    error_next(err, "reoctl pool import %s opens it again", name);
    return EIO;
}

static void add_locations(struct entry *entry, const json_t *locations)
{
    for (size_t i = 0; i < json_array_size(locations); i++)
        array_add_text(entry->place.locations, item_text(locations, i));
}

/* It is opened once it has its key. Force would have to be given then, so that needs the key now. */
static int import_locked(struct entry *entry, bool force, struct error *err)
{
    if (force) {
        error_context(err, "%s", entry->place.name);
        error_next(err, "repeat this with --encryption-key-file");
        return ENOKEY;
    }
    entry->reason = *err;
    entry->place.import_pending = true;
    int status = entry_save(entry, err);
    if (!status)
        entry_note(entry, entry->registry->actor, "imported, and locked");
    return status;
}

static int import_into(struct entry *entry, const json_t *found, const struct import_request *request,
                       struct error *err)
{
    const json_t *members = json_object_get(found, "members");
    struct pool_place *place = &entry->place;
    REQUIRE(hex_parse(field_text(found, "id"), place->id, UUID_BYTES));
    add_locations(entry, members);
    place->read_only = request->read_only;
    place->forced = request->read_only && request->force;
    struct member_identity newest;
    bool labelled = registry_newest_label(entry->registry, place->id, members, &newest);
    int status = labelled ? entry_find_key(entry, &newest, request->key, request->force, err) : 0;
    if (status == ENOKEY)
        return import_locked(entry, request->force, err);
    status = status ? status : entry_open(entry, members, request->force, err);
    if (!status && (status = entry_save(entry, err)))
        (void)entry_close(entry, POOL_CLOSE, NULL);
    if (!status)
        entry_note(entry, entry->registry->actor, request->force ? "imported by force" : "imported");
    return status;
}

static int refuse_namesake(const char *name, const json_t *found, struct error *err)
{
    error_format(err, EEXIST, "another pool named %s is here already", name);
    error_next(err, "give this one a name that is free: reoctl pool import %s --as NEW",
               field_text(found, "id"));
    return EEXIST;
}

/* The pool is known here. The user is helping: with new locations, or by accepting a loss. */
static int import_again(struct entry *entry, const json_t *found, const struct import_request *request,
                        struct error *err)
{
    struct pool_place *place = &entry->place;
    bool has_place = json_array_size(place->locations), was_read_only = place->read_only,
         was_forced = place->forced;
    if (entry->changing || (has_place && !field_is(found, "state", "imported")))
        return refuse_namesake(place->name, found, err);
    entry->changing = true;
    keeper_stop(entry);
    int status = 0;
    if (!entry->pool) {
        status = import_into(entry, found, request, err);
    } else if (request->read_only != place->read_only) {
        status = error_set(err, EEXIST, "%s is imported already, %s", place->name,
                           request->read_only ? "for writing" : "read-only");
        error_next(err, "reoctl pool release %s, then import it again", place->name);
    } else if (!request->key || !(status = entry_check_key(entry, request->key, err))) {
        add_locations(entry, json_object_get(found, "members"));
        entry->resting = false; /* we stand in for the keeper */
        entry_gather(entry);
        status = entry_save(entry, err);
    }
    if (status) {
        place->read_only = was_read_only;
        place->forced = was_forced;
    }
    entry_publish(entry);
    return status;
}

static int import_found(struct registry *registry, const struct import_request *request, const json_t *found,
                        const char *name, struct error *err)
{
    uint8_t id[UUID_BYTES];
    REQUIRE(hex_parse(field_text(found, "id"), id, UUID_BYTES));
    struct entry *entry = entry_find(registry, name), *known = entry_find_by_id(registry, id);
    if (known && known != entry) {
        error_format(err, EEXIST, "that pool is here already, as %s", known->place.name);
        error_next(err, "reoctl pool rename %s %s", known->place.name, name);
        return EEXIST;
    }
    if (entry)
        return import_again(entry, found, request, err);
    int status = name_check("pool", name, err);
    if (status || (status = claim(registry, name, id, true, &entry, err)))
        return status;
    status = import_into(entry, found, request, err);
    (status ? give_up : entry_publish)(entry);
    return status;
}

int registry_import(void *context, const struct import_request *request, char name[NAME_BYTES],
                    struct error *err)
{
    json_t *found = NULL;
    int status = scan_for_pool(context, request, &found, err);
    if (status)
        return status;
    text_copy(name, NAME_BYTES, request->new_name ? request->new_name : field_text(found, "name"));
    status = import_found(context, request, found, name, err);
    json_decref(found);
    return status;
}

/* `stand_in` keeps the new name for the pool, and goes either way. No save may come between the two changes.
 */
static int move_record(struct entry *entry, struct entry *stand_in, struct error *err)
{
    const struct place_store *store = &entry->registry->store;
    turnstile_enter(&entry->saving);
    struct pool_place place = entry->place;
    text_copy(place.name, sizeof place.name, stand_in->place.name);
    int status = store->rename(store->context, entry->place.name, &place, &stand_in->fence, err);
    if (!status) {
        entry->fence = stand_in->fence;
        entry_destroy(stand_in);
        entry_rename(entry, place.name);
    }
    turnstile_leave(&entry->saving);
    if (status) {
        (void)entry_save(entry, NULL); /* it may have moved even so */
        give_up(stand_in);
    }
    return status;
}

/* A pool that has stopped meanwhile gets the name when it opens again. */
static void spread_name(struct entry *entry, const char *old_name)
{
    char text[2 * NAME_BYTES + 32];
    snprintf(text, sizeof text, "renamed from %s to %s", old_name, entry->place.name);
    entry_note(entry, entry->registry->actor, text);
    if (entry->pool && pool_rename(entry->pool, entry->place.name, NULL) == 0)
        gateway_rename(entry->registry->gateway, entry->pool);
}

int registry_rename(void *context, const char *name, const char *new_name, struct error *err)
{
    struct entry *entry = entry_find(context, name), *stand_in;
    if (!entry || entry->changing)
        return error_set(err, EBUSY, "%s is being closed", name);
    if (!json_array_size(entry->place.locations)) {
        *err = entry->reason;
        error_context(err, "%s cannot be renamed", name);
        return EINVAL;
    }
    entry->changing = true;
    keeper_stop(entry);
    int status = claim(context, new_name, NULL, true, &stand_in, err);
    status = status ? status : move_record(entry, stand_in, err);
    if (!status)
        spread_name(entry, name);
    entry_publish(entry);
    return status;
}
