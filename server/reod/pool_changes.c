/* Create, scan, import, release and destroy, which the API calls one at a time. */
#include "server/reod/entry.h"

#include "mgmt/common/text.h"
#include "server/reod/log.h"

#define SURROUNDINGS_MAX 128
#define ID_TEXT_BYTES (2 * UUID_BYTES + 1)

static int claim(struct registry *registry, const char *name, bool reserve, struct entry **result,
                 struct error *err)
{
    const struct place_store *store = &registry->store;
    struct fence fence = {0};
    bool fenced = reserve && store->reserve;
    int status = fenced ? store->reserve(store->context, name, &fence, err) : 0;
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

static void publish(struct entry *entry)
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
    entry_destroy(entry);
}

static int create_pool(struct entry *entry, const struct pool_spec *spec, struct error *err)
{
    struct pool_host host = entry_host(entry);
    struct pool_status facts;
    int status = pool_create(&host, spec, &entry->pool, err);
    if (status)
        return status;
    pool_status(entry->pool, &facts);
    memcpy(entry->place.id, facts.id, UUID_BYTES);
    status = entry_save(entry, err);
    if (status) {
        (void)entry_close(entry, POOL_DESTROY, NULL);
        return status;
    }
    entry_event(entry, "admin", false, "created");
    return entry_serve(entry, err);
}

int registry_create(void *context, struct pool_spec *spec, const json_t *locations, bool dry_run,
                    struct layout_preview *preview, struct error *err)
{
    struct member *members[POOL_MEMBERS_MAX];
    struct entry *entry;
    int status = claim(context, spec->name, !dry_run, &entry, err);
    if (status)
        return status;
    struct pool_host host = entry_host(entry);
    spec->members = members;
    json_array_extend(entry->place.locations, (json_t *)locations);
    status = entry_open_members(entry, locations, dry_run ? ACCESS_READ : ACCESS_WRITE, !spec->force, members,
                                err);
    status = status ? status : pool_preview(&host, spec, preview, err);
    if (status || dry_run)
        close_members(members, spec->member_count);
    else
        status = create_pool(entry, spec, err);
    spec->members = NULL;
    if (dry_run)
        entry_destroy(entry);
    else if (status)
        give_up(entry);
    else
        publish(entry);
    return status;
}

static void remember(struct registry *registry, const json_t *places)
{
    json_t *latest = json_copy((json_t *)places);
    for (size_t i = 0;
         i < json_array_size(registry->surroundings) && json_array_size(latest) < SURROUNDINGS_MAX; i++)
        array_add_text(latest, item_text(registry->surroundings, i));
    bool changed = !json_equal(latest, registry->surroundings);
    json_decref(registry->surroundings);
    registry->surroundings = latest;
    struct error err;
    if (changed && state_write_json(registry->state, SURROUNDINGS_FILE, latest, &err) != 0)
        log_error(&err);
}

static void add_surroundings(json_t *places, const json_t *locations)
{
    char place[MEMBER_LOCATION_BYTES];
    for (size_t i = 0; i < json_array_size(locations); i++)
        array_add_text(places, location_surroundings(item_text(locations, i), place));
}

int registry_remove(void *context, const char *name, enum pool_closing how, struct error *err)
{
    struct registry *registry = context;
    struct entry *entry = entry_find(registry, name);
    if (!entry || entry->changing)
        return error_set(err, EBUSY, "%s is being closed already", name);
    if (how == POOL_DESTROY && entry->place.read_only)
        return error_set(err, EROFS, "%s is imported read-only", name);
    json_t *places = json_array();
    add_surroundings(places, entry->place.locations);
    entry->changing = true;
    keeper_stop(entry);
    entry_event(entry, "admin", false, how == POOL_DESTROY ? "destroyed" : "released");
    struct error closing;
    int unclean = entry_close(entry, how, &closing);
    int status = registry->store.forget(registry->store.context, name, err);
    entry_destroy(entry);
    remember(registry, places);
    json_decref(places);
    if (status || !unclean)
        return status;
    error_format(err, EIO, "%s is closed and forgotten, but its labels could not be updated: %s", name,
                 closing.message);
    error_next(err, "reoctl pool import %s opens it again", name);
    return EIO;
}

/* Each of `places` is a directory or a location. If `must_exist`, one that is neither is an error. */
static int look_in(struct search *search, const json_t *places, bool must_exist, struct error *err)
{
    json_t *locations = json_array();
    int status = 0;
    for (size_t i = 0; !status && i < json_array_size(places); i++) {
        const char *place = item_text(places, i);
        int listed = location_is_remote(place) ? ENOTDIR : search_directory(search, place, NULL, err);
        if (listed == ENOTDIR)
            array_add_text(locations, place);
        else if (must_exist && listed != ENOENT) /* a member that has gone is what redundancy is for */
            status = listed;
    }
    search_at(search, locations);
    json_decref(locations);
    return status;
}

static void look_where_seen_before(struct registry *registry, struct search *search)
{
    json_t *places = json_copy(registry->surroundings);
    LIST_EACH (struct entry, entry, &registry->entries, link)
        add_surroundings(places, entry->place.locations);
    (void)look_in(search, places, false, NULL);
    json_decref(places);
}

/* Each pool that the search saw, once. */
static json_t *pools_found(struct registry *registry, const struct search *search)
{
    json_t *pools = json_array(), *ids = json_array();
    for (size_t i = 0; i < search->count; i++) {
        struct member_identity newest = search->sightings[i].identity;
        char id[ID_TEXT_BYTES];
        if (search->sightings[i].status || !array_add_text(ids, hex_format(newest.pool_id, UUID_BYTES, id)))
            continue;
        json_t *pool = append_object(pools);
        json_object_set_new(pool, "members",
                            search_members(search, search->sightings[i].identity.pool_id, &newest));
        const struct entry *entry = entry_find(registry, newest.pool_name);
        bool here = entry && memcmp(entry->place.id, newest.pool_id, UUID_BYTES) == 0;
        set_text(pool, "name", newest.pool_name);
        set_text(pool, "id", id);
        set_text(pool, "state", here ? "imported" : newest.released ? "released" : "unreleased");
        set_number(pool, "member_count", newest.member_count);
    }
    json_decref(ids);
    return pools;
}

int registry_scan(void *context, const char *directory, json_t **pools, struct error *err)
{
    struct search search = search_begin(context);
    if (!directory)
        look_where_seen_before(context, &search);
    int status = search_directory(&search, directory ? directory : "/dev", NULL, err);
    *pools = status ? NULL : pools_found(context, &search);
    search_free(&search);
    if (directory && json_array_size(*pools)) {
        json_t *places = json_pack("[s]", directory);
        remember(context, places);
        json_decref(places);
    }
    return status;
}

static int explain_not_found(const struct search *search, const char *wanted, struct error *err)
{
    for (size_t i = 0; i < search->count; i++) {
        const struct sighting *sighting = &search->sightings[i];
        if (sighting->status && sighting->status != ENOENT && sighting->status != EINVAL) {
            *err = sighting->err;
            error_context(err, "no member of a pool \"%.64s\" was found", wanted);
            return sighting->status == ENOTSUP ? ENOTSUP : ENOENT;
        }
    }
    error_format(err, ENOENT, "no member of a pool \"%.64s\" was found", wanted);
    error_next(err, "name its members or their directory; reoctl pool scan DIR shows what is there");
    return ENOENT;
}

/* The one pool of the search with this name or id. */
static int choose_pool(struct registry *registry, const struct search *search, const char *wanted,
                       json_t **chosen, struct error *err)
{
    json_t *pools = pools_found(registry, search), *pool, *match = NULL;
    size_t index;
    int status = 0;
    json_array_foreach (pools, index, pool) {
        if (strcmp(field_text(pool, "name"), wanted) != 0 && strcmp(field_text(pool, "id"), wanted) != 0)
            continue;
        if (match) {
            status = error_set(err, EINVAL, "several pools are named %s: %s and %s", wanted,
                               field_text(match, "id"), field_text(pool, "id"));
            error_next(err, "import one by its id, or name its members");
        }
        match = pool;
    }
    *chosen = status ? NULL : json_incref(match);
    json_decref(pools);
    return status || match ? status : explain_not_found(search, wanted, err);
}

static int find_pool(struct registry *registry, const char *wanted, const json_t *locations, json_t **pool,
                     struct error *err)
{
    struct search search = search_begin(registry);
    const struct entry *known = entry_find(registry, wanted);
    json_t *places = locations ? json_copy((json_t *)locations) : json_array();
    if (known)
        json_array_extend(places, known->place.locations);
    int status = look_in(&search, places, true, err);
    json_decref(places);
    if (!status && !json_array_size(locations) &&
        choose_pool(registry, &search, wanted, pool, err) == ENOENT) {
        look_where_seen_before(registry, &search);
        if (choose_pool(registry, &search, wanted, pool, err) == ENOENT)
            (void)search_directory(&search, "/dev", NULL, NULL);
    }
    json_decref(*pool);
    *pool = NULL;
    status = status ? status : choose_pool(registry, &search, wanted, pool, err);
    search_free(&search);
    return status;
}

static void add_locations(struct entry *entry, const json_t *locations)
{
    for (size_t i = 0; i < json_array_size(locations); i++)
        array_add_text(entry->place.locations, item_text(locations, i));
}

static int import_into(struct entry *entry, const json_t *found, bool read_only, bool force,
                       struct error *err)
{
    const json_t *members = json_object_get(found, "members");
    struct pool_place *place = &entry->place;
    REQUIRE(hex_parse(field_text(found, "id"), place->id, UUID_BYTES));
    add_locations(entry, members);
    place->read_only = read_only;
    place->forced = read_only && force;
    int status = entry_open(entry, members, force, err);
    if (!status && (status = entry_save(entry, err)))
        (void)entry_close(entry, POOL_CLOSE, NULL);
    if (!status)
        entry_event(entry, "admin", false, force ? "imported by force" : "imported");
    return status;
}

/* The pool is known here. The user is helping: with new locations, or by accepting a loss. */
static int import_again(struct entry *entry, const json_t *found, bool read_only, bool force,
                        struct error *err)
{
    struct pool_place *place = &entry->place;
    bool has_place = json_array_size(place->locations), was_read_only = place->read_only,
         was_forced = place->forced;
    if (entry->changing || (has_place && strcmp(field_text(found, "state"), "imported") != 0))
        return error_set(err, EEXIST, "another pool named %s is here already", place->name);
    entry->changing = true;
    keeper_stop(entry);
    int status = 0;
    if (!entry->pool) {
        status = import_into(entry, found, read_only, force, err);
    } else if (read_only != place->read_only) {
        status = error_set(err, EEXIST, "%s is imported already, %s", place->name,
                           read_only ? "for writing" : "read-only");
        error_next(err, "reoctl pool release %s, then import it again", place->name);
    } else {
        add_locations(entry, json_object_get(found, "members"));
        entry->resting = false; /* we stand in for the keeper */
        entry_gather(entry);
        status = entry_save(entry, err);
    }
    if (status) {
        place->read_only = was_read_only;
        place->forced = was_forced;
    }
    publish(entry);
    return status;
}

int registry_import(void *context, const char *pool, const json_t *locations, bool read_only, bool force,
                    char name[NAME_BYTES], struct error *err)
{
    json_t *found = NULL;
    int status = find_pool(context, pool, locations, &found, err);
    if (status)
        return status;
    text_copy(name, NAME_BYTES, field_text(found, "name"));
    struct entry *entry = entry_find(context, name);
    if (entry) {
        status = import_again(entry, found, read_only, force, err);
    } else if (!(status = name_check("pool", name, err)) &&
               !(status = claim(context, name, true, &entry, err))) {
        status = import_into(entry, found, read_only, force, err);
        (status ? give_up : publish)(entry);
    }
    json_decref(found);
    return status;
}
