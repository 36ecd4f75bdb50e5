/*
 * Gets the keys of encrypted pools into the key safe, and changes them.
 *
 * A pool's record names the key file, and never holds a key. During a rekey it names the old and the new
 * file, so the pool opens by itself whichever of the two a power cut leaves in the labels.
 */
#include "server/reod/entry.h"

#include "mgmt/features.h"
#include "reo/encryption.h"
#include "server/cluster/cluster.h"
#include "server/log.h"

static void keep_only(struct pool_place *place, const char *path)
{
    char kept[KEY_PATH_BYTES];
    text_copy(kept, sizeof kept, path);
    memset(place->key_files, 0, sizeof place->key_files);
    text_copy(place->key_files[0], KEY_PATH_BYTES, kept);
}

/* Waits. The path of the key if it is worth remembering, or an empty one. */
static const char *lasting_path(struct registry *registry, const struct given_key *given)
{
    return given->path && key_safe_file_holds(registry->safe, given->path, &given->file) ? given->path : "";
}

/* Neither a key that comes through a pipe nor a second copy of it is a reason to forget the file. */
void entry_note_key_source(struct entry *entry, const struct key_envelope *envelope,
                           const struct given_key *given)
{
    struct key_source source = {.known = true, .envelope = *envelope};
    char remembered[KEY_PATH_BYTES];
    text_copy(remembered, sizeof remembered, entry->place.key_files[0]);
    bool still_fits =
        !given->forget && *remembered && key_safe_file_holds(entry->registry->safe, remembered, &given->file);
    text_copy(source.path, sizeof source.path,
              still_fits ? remembered : lasting_path(entry->registry, given));
    source.replaces = *source.path || given->forget;
    entry->key_source = source;
}

void entry_settle_key_file(struct entry *entry)
{
    const struct key_envelope *envelope = pool_envelope(entry->pool);
    struct key_source *source = &entry->key_source;
    bool replaces =
        envelope && source->replaces && memcmp(envelope, &source->envelope, sizeof *envelope) == 0;
    bool changed = replaces || entry->place.import_pending;
    if (replaces)
        keep_only(&entry->place, source->path);
    source->replaces = entry->place.import_pending = false;
    struct error err;
    if (changed && entry_save(entry, &err) != 0)
        log_error(&err);
}

static int open_envelope(struct registry *registry, const struct pool_place *place,
                         const struct key_envelope *envelope, const struct given_key *given,
                         struct error *err)
{
    int status = key_safe_open(registry->safe, place->id, envelope, &given->file, err);
    if (status == EKEYREJECTED)
        error_format(err, status, "that is not the key of pool %s", place->name);
    else if (status)
        error_context(err, "pool %s", place->name);
    return status;
}

static int seek_key(struct entry *entry, const struct key_envelope *envelope, struct error *err)
{
    int found;
    int status = key_safe_seek(entry->registry->safe, &entry->place, envelope, &found, err);
    if (!status && found >= 0) {
        entry->key_source = (struct key_source){true, true, *envelope, ""};
        text_copy(entry->key_source.path, KEY_PATH_BYTES, entry->place.key_files[found]);
    }
    return status;
}

static int take_key(struct entry *entry, const struct key_envelope *envelope, const struct given_key *given,
                    struct error *err)
{
    int status = open_envelope(entry->registry, &entry->place, envelope, given, err);
    if (!status)
        entry_note_key_source(entry, envelope, given);
    return status;
}

int entry_find_key(struct entry *entry, const struct member_identity *newest, const struct given_key *given,
                   bool force, struct error *err)
{
    struct pool_place *place = &entry->place;
    if (!newest->encrypted)
        return given ? refuse_plain_pool(place->name, err) : 0;
    place->features |= feature_of_encryption();
    if (newest->generation < place->generation && !force) { /* they may have missed a rekey */
        error_format(err, EPERM, "the members of pool %s that are present are out of date", place->name);
        error_next(err,
                   "bring the absent members back, or accept the loss with: reoctl pool import %s --force",
                   place->name);
        return EPERM;
    }
    const struct pool_key *key = key_safe_find(entry->registry->safe, place->id);
    if (given)
        return take_key(entry, &newest->envelope, given, err);
    return key && envelope_holds(&newest->envelope, key) ? 0 : seek_key(entry, &newest->envelope, err);
}

int entry_check_key(struct entry *entry, const struct given_key *given, struct error *err)
{
    if (!pool_envelope(entry->pool))
        return refuse_plain_pool(entry->place.name, err);
    struct key_envelope envelope = *pool_envelope(entry->pool);
    int status = take_key(entry, &envelope, given, err);
    if (!status)
        entry_settle_key_file(entry);
    return status;
}

bool registry_newest_label(struct registry *registry, const uint8_t pool_id[UUID_BYTES],
                           const json_t *locations, struct member_identity *newest)
{
    struct search search = search_begin(registry);
    *newest = (struct member_identity){0};
    search_at(&search, locations);
    json_decref(search_members(&search, pool_id, newest));
    search_free(&search);
    return newest->member_count;
}

void registry_seek_key(struct registry *registry, const struct pool_place *place)
{
    struct member_identity newest;
    int found;
    if (key_safe_has_candidate(registry->safe, place) &&
        registry_newest_label(registry, place->id, place->locations, &newest) && newest.encrypted)
        (void)key_safe_seek(registry->safe, place, &newest.envelope, &found, NULL);
}

/* Where this gateway cannot tell, the owner will. */
static int keep_for_failover(void *context, const char *name, const struct given_key *given,
                             struct error *err)
{
    struct registry *registry = context;
    struct pool_place place;
    struct member_identity newest;
    if (entry_find(registry, name) || !cluster_place_of(registry->cluster, name, &place))
        return 0;
    int status = 0;
    if (registry_newest_label(registry, place.id, place.locations, &newest) && newest.encrypted)
        status = open_envelope(registry, &place, &newest.envelope, given, err);
    json_decref(place.locations);
    return status;
}

static int unlock_entry(struct entry *entry, const struct given_key *given, struct error *err)
{
    if (entry->pool && entry->stopped)
        (void)entry_close(entry, POOL_ABANDON, NULL);
    return entry->pool ? entry_check_key(entry, given, err) : entry_find_and_open(entry, given, err);
}

static int unlock(void *context, const char *name, const struct given_key *given, struct error *err)
{
    struct entry *entry = entry_find(context, name);
    if (!entry || entry->changing)
        return error_set(err, EBUSY, "%s is being closed", name);
    if (!json_array_size(entry->place.locations)) {
        *err = entry->reason;
        error_context(err, "%s cannot be unlocked", name);
        return EINVAL;
    }
    bool was_open = entry_served_pool(entry);
    entry->changing = true;
    keeper_stop(entry);
    turnstile_enter(&entry->keying);
    entry->key_source.known = false;
    int status = unlock_entry(entry, given, err);
    bool key_was_right = entry->key_source.known;
    if (key_was_right && status) {
        entry->reason = *err;
        error_context(err, "the key is right, but %s does not open", name);
    }
    turnstile_leave(&entry->keying);
    if (key_was_right && !was_open)
        entry_note(entry, entry->registry->actor, "unlocked");
    entry_publish(entry);
    return status;
}

static bool fits(struct hosted_pool *hosted, const struct given_key *given)
{
    const struct entry *entry = entry_of(hosted);
    return key_safe_open(entry->registry->safe, entry->place.id, pool_envelope(hosted->pool), &given->file,
                         NULL) == 0;
}

static int change_key(struct entry *entry, struct pool *pool, const struct given_key *given,
                      struct error *err)
{
    struct registry *registry = entry->registry;
    struct pool_place *place = &entry->place;
    struct key_envelope envelope;
    const char *path = lasting_path(registry, given);
    int status =
        key_safe_seal(registry->safe, key_safe_find(registry->safe, place->id), &given->file, &envelope, err);
    if (status)
        return status;
    if (*path && strcmp(path, place->key_files[0]) != 0) {
        text_copy(place->key_files[1], KEY_PATH_BYTES, path);
        status = entry_save(entry, err);
    }
    if (status)
        return status;
    if ((status = pool_rekey(pool, &envelope, err))) {
        error_next(err, "keep both keys, since either may open it, and repeat this once it is healthy");
        return status;
    }
    keep_only(place, path);
    struct error unsaved;
    if (entry_save(entry, &unsaved) != 0) /* it still names the new file */
        log_error(&unsaved);
    return 0;
}

static int rekey(struct hosted_pool *hosted, const struct given_key *given, struct error *err)
{
    struct entry *entry = entry_of(hosted);
    if (entry->place.read_only)
        return error_set(err, EROFS, "%s is imported read-only", hosted->name);
    /* An unlock may be closing the pool, and so waiting for us. */
    if (entry->changing)
        return error_set(err, EBUSY, "%s is being unlocked, renamed or closed", hosted->name);
    turnstile_enter(&entry->keying);
    int status = change_key(entry, hosted->pool, given, err);
    turnstile_leave(&entry->keying);
    return status;
}

const struct key_operations registry_keys = {unlock, keep_for_failover, fits, rekey};
