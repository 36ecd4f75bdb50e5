#include "server/reod/finder.h"

#include "mgmt/common/json.h"
#include "mgmt/common/state_dir.h"
#include "proto/loop/workers.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>

#define SIGHTINGS_MAX 4096
#define LOOKS_AT_ONCE POOL_MEMBERS_MAX

void search_free(struct search *search)
{
    free(search->sightings);
}

static struct sighting *seen_at(const struct search *search, const char *location)
{
    for (size_t i = 0; i < search->count; i++)
        if (strcmp(search->sightings[i].location, location) == 0)
            return &search->sightings[i];
    return NULL;
}

struct looking {
    struct search *search;
    size_t next;
};

static void examine(const struct search *search, struct sighting *sighting, struct member *member)
{
    sighting->size_bytes = member->size_bytes;
    text_copy(sighting->serial, sizeof sighting->serial, member->serial);
    sighting->status = member_identify(search->loop->sched, member, &sighting->identity, &sighting->err);
    sighting->blank = sighting->status == ENOENT;
    if (sighting->status)
        return;
    sighting->status = backend_check_unclaimed(search->backend, member, &sighting->err);
    sighting->claimed = sighting->status == EPERM;
    text_copy(sighting->steady_location, sizeof sighting->steady_location,
              backend_steadier_name(search->backend, sighting->identity.location, sighting->location));
}

static void look(void *argument)
{
    struct looking *looking = argument;
    struct search *search = looking->search;
    struct member_options options = {.access = ACCESS_PEEK, .hasty = search->hasty};
    while (looking->next < search->count) {
        struct sighting *sighting = &search->sightings[looking->next++];
        struct member *member;
        sighting->status =
            backend_open(search->backend, sighting->location, &options, &member, &sighting->err);
        if (sighting->status)
            continue;
        examine(search, sighting, member);
        member_close(member);
    }
}

void search_at(struct search *search, const json_t *locations)
{
    struct looking looking = {search, search->count};
    size_t room = search->count + min_u64(json_array_size(locations), SIGHTINGS_MAX);
    search->sightings = must_realloc(search->sightings, room * sizeof *search->sightings);
    for (size_t i = 0; i < json_array_size(locations) && search->count < room; i++) {
        if (seen_at(search, item_text(locations, i)))
            continue;
        struct sighting *sighting = &search->sightings[search->count++];
        *sighting = (struct sighting){0};
        text_copy(sighting->location, sizeof sighting->location, item_text(locations, i));
    }
    struct group lookers;
    group_init(&lookers, search->loop->sched);
    for (size_t i = min_u64(search->count - looking.next, LOOKS_AT_ONCE); i; i--)
        group_spawn(&lookers, look, &looking);
    group_wait(&lookers);
}

const struct sighting *search_one(struct search *search, const char *location)
{
    json_t *alone = json_pack("[o]", json_text(location));
    char stored[MEMBER_LOCATION_BYTES];
    text_copy(stored, sizeof stored, item_text(alone, 0));
    search_at(search, alone);
    json_decref(alone);
    return seen_at(search, stored);
}

struct listing {
    const char *directory;
    json_t *locations;
    int status;
};

/* The attributes are taken from the cache, because a neighbour may be a mount that hangs. */
static bool could_be_member(const char *path)
{
    struct statx facts;
    /* Opening an optical or floppy drive moves its parts, and neither holds a pool. */
    if (strlen(path) >= MEMBER_LOCATION_BYTES || strncmp(path, "/dev/sr", 7) == 0 ||
        strncmp(path, "/dev/fd", 7) == 0 ||
        statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, STATX_TYPE | STATX_SIZE, &facts) != 0)
        return false;
    return S_ISBLK(facts.stx_mode) || (S_ISREG(facts.stx_mode) && facts.stx_size >= POOL_MEMBER_BYTES_MIN);
}

static void list_directory(void *argument)
{
    struct listing *listing = argument;
    struct dirent **files;
    int count = scandir(listing->directory, &files, NULL, versionsort);
    if (count < 0) {
        listing->status = errno;
        return;
    }
    for (int i = 0; i < count; i++) {
        char path[PATH_MAX];
        if (could_be_member(path_join(path, listing->directory, files[i]->d_name)))
            json_array_append_new(listing->locations, json_string(path));
        free(files[i]);
    }
    free(files);
}

int search_directory(struct search *search, const char *directory, const json_t *skip, struct error *err)
{
    struct listing listing = {directory, json_array(), 0};
    workers_run_alone(search->loop->events, search->loop->sched, list_directory, &listing);
    for (size_t i = json_array_size(listing.locations); i--;)
        if (array_has_text(skip, item_text(listing.locations, i)))
            json_array_remove(listing.locations, i);
    search_at(search, listing.locations);
    json_decref(listing.locations);
    if (listing.status)
        return error_set(err, listing.status, "cannot list %s: %s", directory, strerror(listing.status));
    return 0;
}

const char *location_surroundings(const char *location, char place[MEMBER_LOCATION_BYTES])
{
    text_copy(place, MEMBER_LOCATION_BYTES, location);
    char *slash = location_is_remote(place) ? NULL : strrchr(place, '/');
    if (slash)
        slash[slash == place] = 0;
    return place;
}

/* The disk was last used through a node, and is now seen directly. */
static bool bypasses_node(const struct sighting *sighting)
{
    return location_is_remote(sighting->identity.location) && !location_is_remote(sighting->location);
}

void search_neighbours(struct search *search, const json_t *locations, const json_t *skip)
{
    size_t kept = search->count;
    json_t *directories = json_array();
    char place[MEMBER_LOCATION_BYTES];
    for (size_t i = 0; i < json_array_size(locations); i++)
        if (!location_is_remote(item_text(locations, i)))
            array_add_text(directories, location_surroundings(item_text(locations, i), place));
    for (size_t i = 0; i < json_array_size(directories); i++)
        (void)search_directory(search, item_text(directories, i), skip, NULL); /* it may have gone too */
    json_decref(directories);
    for (size_t i = kept; i < search->count; i++)
        if (!bypasses_node(&search->sightings[i]))
            search->sightings[kept++] = search->sightings[i];
    search->count = kept;
}

static bool is_of_pool(const struct sighting *sighting, const uint8_t *pool_id)
{
    return !sighting->status && memcmp(sighting->identity.pool_id, pool_id, UUID_BYTES) == 0;
}

static bool is_better(const struct sighting *sighting, const struct sighting *other)
{
    if (sighting->identity.generation != other->identity.generation)
        return sighting->identity.generation > other->identity.generation;
    return bypasses_node(other) && !bypasses_node(sighting);
}

const struct sighting *search_best(const struct search *search, const uint8_t *pool_id,
                                   const uint8_t *member_id)
{
    const struct sighting *best = NULL;
    for (size_t i = 0; i < search->count; i++) {
        const struct sighting *sighting = &search->sightings[i];
        if (is_of_pool(sighting, pool_id) &&
            memcmp(sighting->identity.member_id, member_id, UUID_BYTES) == 0 &&
            (!best || is_better(sighting, best)))
            best = sighting;
    }
    return best;
}

json_t *search_members(const struct search *search, const uint8_t *pool_id, struct member_identity *newest)
{
    json_t *locations = json_array();
    for (size_t i = 0; i < search->count; i++) {
        const struct sighting *sighting = &search->sightings[i];
        if (!is_of_pool(sighting, pool_id) ||
            search_best(search, pool_id, sighting->identity.member_id) != sighting)
            continue;
        if (!json_array_size(locations) || sighting->identity.generation > newest->generation)
            *newest = sighting->identity;
        array_add_text(locations, sighting->steady_location);
    }
    return locations;
}

const char *without_location(const char *location, const char *message)
{
    size_t length = strlen(location);
    bool begins_so = strncmp(message, location, length) == 0 && strncmp(message + length, ": ", 2) == 0;
    return begins_so ? message + length + 2 : message;
}
