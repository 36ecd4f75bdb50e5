/* Which of two paths to one disk is the one to keep. */
#include "backend/internal.h"
#include "proto/loop/workers.h"

#include <limits.h>

/* The recorded path may be from another machine, and lead into a file system that hangs here. */
#define RESOLVE_PATIENCE (2 * SECOND)

struct comparison {
    char recorded[MEMBER_LOCATION_BYTES], found[MEMBER_LOCATION_BYTES];
    bool recorded_is_steadier;
};

static bool is_by_id(const char *path)
{
    return strstr(path, "/by-id/");
}

static void compare(void *argument)
{
    struct comparison *paths = argument;
    char target[PATH_MAX], found_target[PATH_MAX];
    if (!realpath(paths->recorded, target) || !realpath(paths->found, found_target) ||
        strcmp(target, found_target) != 0)
        return;
    bool found_is_link = strcmp(paths->found, target) != 0;
    paths->recorded_is_steadier = !found_is_link || (is_by_id(paths->recorded) && !is_by_id(paths->found));
}

const char *backend_steadier_name(struct backend *backend, const char *recorded, const char *found)
{
    if (location_is_remote(recorded) || location_is_remote(found) || strcmp(recorded, found) == 0)
        return found;
    struct comparison *paths = must_alloc(sizeof *paths);
    text_copy(paths->recorded, sizeof paths->recorded, recorded);
    text_copy(paths->found, sizeof paths->found, found);
    if (!workers_call(backend->workers, backend->sched, RESOLVE_PATIENCE, compare, free, paths))
        return found;
    const char *steadier = paths->recorded_is_steadier ? recorded : found;
    free(paths);
    return steadier;
}
