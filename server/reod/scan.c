/* Finds pools by their labels, and remembers where it is worth looking. */
#include "server/reod/entry.h"

#include "mgmt/common/text.h"
#include "server/log.h"

#define SURROUNDINGS_FILE "seen.json"
#define SURROUNDINGS_MAX 128
#define ID_TEXT_BYTES (2 * UUID_BYTES + 1)

void scan_init(struct registry *registry)
{
    if (state_read_json(registry->state, SURROUNDINGS_FILE, &registry->surroundings, NULL) != 0)
        registry->surroundings = json_array();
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

void scan_remember(struct registry *registry, const json_t *locations)
{
    json_t *places = json_array();
    add_surroundings(places, locations);
    remember(registry, places);
    json_decref(places);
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
        const struct entry *here = entry_find_by_id(registry, newest.pool_id);
        set_text(pool, "name", here ? here->place.name : newest.pool_name);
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

/* Of the disks that were merely come across, most are other people's, and it is right that reod cannot use
 * them. */
static bool explains_absence(const struct sighting *sighting, const struct import_request *request)
{
    char id[ID_TEXT_BYTES];
    if (sighting->claimed)
        return strcmp(sighting->identity.pool_name, request->pool) == 0 ||
               strcmp(hex_format(sighting->identity.pool_id, UUID_BYTES, id), request->pool) == 0;
    if (!sighting->status || sighting->status == ENOENT || sighting->status == EINVAL)
        return false;
    return sighting->status == ENOTSUP || location_is_remote(sighting->location) ||
           array_has_text(request->locations, sighting->location);
}

static int explain_not_found(const struct search *search, const struct import_request *request,
                             struct error *err)
{
    unsigned denied = 0;
    for (size_t i = 0; i < search->count; i++) {
        const struct sighting *sighting = &search->sightings[i];
        denied += sighting->status == EACCES;
        if (!explains_absence(sighting, request))
            continue;
        *err = sighting->err;
        error_context(err, "no member of a pool \"%.64s\" was found", request->pool);
        if (sighting->claimed)
            error_next(
                err, "it was a member; if what it holds now may be destroyed, erase that with wipefs --all");
        return sighting->status == ENOTSUP ? ENOTSUP : ENOENT;
    }
    if (denied) {
        error_format(err, ENOENT,
                     "no member of a pool \"%.64s\" was found; reod may not read %u of the disks that it saw",
                     request->pool, denied);
        error_next(err, "name the pool's members, and give reod's user access to those and no others");
    } else {
        error_format(err, ENOENT, "no member of a pool \"%.64s\" was found", request->pool);
        error_next(err, "name its members or their directory; reoctl pool scan DIR shows what is there");
    }
    return ENOENT;
}

/* Whoever gives a new name does not mean the pool that has the old one here. */
static bool is_meant(const json_t *pool, const struct import_request *request)
{
    bool renaming = request->new_name && strcmp(request->new_name, request->pool) != 0;
    if (field_is(pool, "id", request->pool))
        return true;
    return field_is(pool, "name", request->pool) && !(renaming && field_is(pool, "state", "imported"));
}

/* The one pool of the search that the request means. */
static int choose_pool(struct registry *registry, const struct search *search,
                       const struct import_request *request, json_t **chosen, struct error *err)
{
    json_t *pools = pools_found(registry, search), *pool, *match = NULL;
    size_t index;
    int status = 0;
    json_array_foreach (pools, index, pool) {
        if (!is_meant(pool, request))
            continue;
        if (match) {
            status = error_set(err, EINVAL, "several pools are named %s: %s and %s", request->pool,
                               field_text(match, "id"), field_text(pool, "id"));
            error_next(err, "import one by its id, or name its members");
        }
        match = pool;
    }
    *chosen = status ? NULL : json_incref(match);
    json_decref(pools);
    return status || match ? status : explain_not_found(search, request, err);
}

int scan_for_pool(struct registry *registry, const struct import_request *request, json_t **pool,
                  struct error *err)
{
    struct search search = search_begin(registry);
    const struct entry *known = entry_find(registry, request->pool);
    json_t *places = request->locations ? json_copy((json_t *)request->locations) : json_array();
    if (known)
        json_array_extend(places, known->place.locations);
    int status = look_in(&search, places, true, err);
    json_decref(places);
    if (!status && !json_array_size(request->locations) &&
        choose_pool(registry, &search, request, pool, err) == ENOENT) {
        look_where_seen_before(registry, &search);
        if (choose_pool(registry, &search, request, pool, err) == ENOENT)
            (void)search_directory(&search, "/dev", NULL, NULL);
    }
    json_decref(*pool);
    *pool = NULL;
    status = status ? status : choose_pool(registry, &search, request, pool, err);
    if (status == ENOENT && request->new_name && entry_find(registry, request->pool))
        error_next(err, "name the other pool's members; for the %s that is here, use reoctl pool rename",
                   request->pool);
    search_free(&search);
    return status;
}
