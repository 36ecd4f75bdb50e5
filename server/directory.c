#include "server/directory.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>

int directory_open(const char *state_dir, const char *name, int *fd, struct error *err)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", state_dir, name);
    bool exists = mkdir(path, 0700) == 0 || errno == EEXIST;
    *fd = exists ? open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
    return *fd >= 0 ? 0 : error_set(err, errno, "cannot use %s: %s", path, strerror(errno));
}
