#include "mgmt/common/state_dir.h"

#include "reo/base/base.h"

#include <stdio.h>
#include <unistd.h>

const char *state_dir_default(char path[PATH_MAX])
{
    const char *chosen = getenv("REO_STATE_DIR"), *states = getenv("XDG_STATE_HOME"), *home = getenv("HOME");
    if (chosen && *chosen)
        text_copy(path, PATH_MAX, chosen);
    else if (geteuid() != 0 && states && *states == '/')
        path_join(path, states, "reo");
    else if (geteuid() != 0 && home && *home)
        path_join(path, home, ".local/state/reo");
    else
        text_copy(path, PATH_MAX, SYSTEM_STATE_DIR);
    return path;
}

const char *path_join(char path[PATH_MAX], const char *directory, const char *name)
{
    size_t length = strlen(directory);
    const char *slash = length && directory[length - 1] == '/' ? "" : "/";
    if (snprintf(path, PATH_MAX, "%s%s%s", directory, slash, name) >= PATH_MAX)
        path[0] = 0;
    return path;
}
