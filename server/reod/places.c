#include "server/reod/places.h"

#include "mgmt/common/json.h"
#include "mgmt/common/state_dir.h"
#include "reo/pool.h"

#include <dirent.h>
#include <stdio.h>

#define PLACES_DIRECTORY "pools"
#define PLACE_SUFFIX ".json"
#define FILE_NAME_BYTES (2 * NAME_BYTES)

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
