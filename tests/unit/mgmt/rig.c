#include "tests/unit/mgmt/rig.h"

#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

const char *rig_file(const void *bytes, size_t length)
{
    static int fd = -1;
    static char path[32];
    if (fd < 0)
        fd = memfd_create("rig", MFD_CLOEXEC);
    MUST(ftruncate(fd, 0) == 0 && pwrite(fd, bytes, length, 0) == (ssize_t)length);
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    return path;
}
