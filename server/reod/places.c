#include "server/reod/places.h"

#include "mgmt/common/json.h"
#include "mgmt/common/state_dir.h"
#include "mgmt/common/text.h"
#include "mgmt/features.h"

#include <dirent.h>
#include <stdio.h>

/*
 * Version 2 adds "features", the names that a gateway must know to serve the pool, so a new feature needs no
 * new version; one that older releases may ignore must be left out. A pool without any keeps version 1, which
 * releases from before features read.
 */
#define PLACE_VERSION_PLAIN 1
#define PLACE_VERSION_FEATURES 2
#define PLACES_DIRECTORY "pools"
#define PLACE_SUFFIX ".json"
#define FILE_NAME_BYTES (2 * NAME_BYTES)

json_t *place_to_json(const struct pool_place *place)
{
    char id[2 * UUID_BYTES + 1];
    int version = place->features ? PLACE_VERSION_FEATURES : PLACE_VERSION_PLAIN;
    json_t *json = json_pack("{si ss ss sI sb sb so}", "version", version, "name", place->name, "id",
                             hex_format(place->id, UUID_BYTES, id), "generation",
                             (json_int_t)place->generation, "read_only", place->read_only, "forced",
                             place->forced, "members", json_copy(place->locations));
    if (place->features)
        json_object_set_new(json, "features", features_to_json(place->features));
    return json;
}

int place_from_json(const json_t *json, struct pool_place *place, struct error *err)
{
    *place = (struct pool_place){.generation = field_number(json, "generation"),
                                 .read_only = field_flag(json, "read_only"),
                                 .forced = field_flag(json, "forced"),
                                 .locations = json_object_get(json, "members")};
    text_copy(place->name, sizeof place->name, field_text(json, "name"));
    if (field_number(json, "version") > PLACE_VERSION_FEATURES)
        return error_set(err, ENOTSUP, "its record was written by a newer version of REO");
    const char *unknown = features_from_json(json_object_get(json, "features"), &place->features);
    if (unknown)
        return error_set(err, ENOTSUP, "it has the feature %.64s of a newer version of REO", unknown);
    if (!hex_parse(field_text(json, "id"), place->id, UUID_BYTES) || !json_is_array(place->locations) ||
        !json_is_integer(json_object_get(json, "generation")) || name_check("pool", place->name, NULL) != 0)
        return error_set(err, EINVAL, "its record is damaged");
    return 0;
}

static const char *file_name(const char *pool, char name[FILE_NAME_BYTES])
{
    snprintf(name, FILE_NAME_BYTES, PLACES_DIRECTORY "/%s" PLACE_SUFFIX, pool);
    return name;
}

static int save(void *state, const struct pool_place *place, struct error *err)
{
    char name[FILE_NAME_BYTES];
    json_t *json = place_to_json(place);
    int status = state_write_vital(state, file_name(place->name, name), json, err);
    json_decref(json);
    return status;
}

/* The file's name is what counts; the one inside it follows with the next save. */
static int move(void *state, const char *old_pool, const struct pool_place *place, struct fence *fence,
                struct error *err)
{
    (void)fence;
    char old_name[FILE_NAME_BYTES], name[FILE_NAME_BYTES];
    return state_move(state, file_name(old_pool, old_name), file_name(place->name, name), err);
}

static int forget(void *state, const char *pool, struct error *err)
{
    char name[FILE_NAME_BYTES];
    return state_write(state, file_name(pool, name), NULL, err);
}

struct place_store place_files(struct state *state)
{
    return (struct place_store){.context = state, .save = save, .rename = move, .forget = forget};
}

/* Whether the file is a pool's, and if so, which. */
static bool pool_of_file(const char *file, char pool[NAME_BYTES])
{
    const char *suffix = strrchr(file, '.');
    if (!suffix || strcmp(suffix, PLACE_SUFFIX) != 0 || suffix - file >= NAME_BYTES)
        return false;
    text_copy(pool, suffix - file + 1, file);
    return name_check("pool", pool, NULL) == 0;
}

void place_files_load(struct state *state,
                      void (*each)(void *argument, const struct pool_place *place,
                                   const struct error *problem),
                      void *argument)
{
    char path[PATH_MAX], pool[NAME_BYTES], name[FILE_NAME_BYTES];
    DIR *directory = opendir(path_join(path, state->path, PLACES_DIRECTORY));
    if (!directory)
        return;
    for (const struct dirent *file; (file = readdir(directory));) {
        if (!pool_of_file(file->d_name, pool))
            continue;
        struct pool_place place;
        struct error err;
        json_t *json = NULL;
        int status = state_read_json(state, file_name(pool, name), &json, &err);
        if (status || (status = place_from_json(json, &place, &err)))
            place = (struct pool_place){0};
        text_copy(place.name, sizeof place.name, pool);
        error_next(&err, "reoctl pool import %s MEMBER...", pool);
        each(argument, &place, status ? &err : NULL);
        json_decref(json);
    }
    closedir(directory);
}
