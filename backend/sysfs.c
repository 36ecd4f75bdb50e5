#include "backend/sysfs.h"

#include "proto/text.h"

#include <ctype.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define START_UNIT_BYTES 512 /* whatever the disk's sectors are */

struct sysfs_device sysfs_find(dev_t device)
{
    struct sysfs_device found;
    snprintf(found.own, sizeof found.own, "/sys/dev/block/%u:%u", major(device), minor(device));
    bool partition = sysfs_number(found.own, "partition") != 0;
    snprintf(found.whole_disk, sizeof found.whole_disk, "%s%s", found.own, partition ? "/.." : "");
    return found;
}

bool sysfs_is_partition(const struct sysfs_device *device)
{
    return strcmp(device->own, device->whole_disk) != 0;
}

bool sysfs_read(const char *folder, const char *name, off_t skip, char *text, size_t size)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", folder, name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t length = fd < 0 ? 0 : pread(fd, text, size - 1, skip);
    if (fd >= 0)
        close(fd);
    while (length > 0 && (isspace((unsigned char)text[length - 1]) || !text[length - 1]))
        length--;
    text[length > 0 ? length : 0] = 0;
    text_copy(text, size, text + strspn(text, " "));
    return text[0];
}

int64_t sysfs_number(const char *folder, const char *name)
{
    char text[32];
    return sysfs_read(folder, name, 0, text, sizeof text) ? strtoll(text, NULL, 10) : 0;
}

uint64_t sysfs_start(const struct sysfs_device *device)
{
    return (uint64_t)sysfs_number(device->own, "start") * START_UNIT_BYTES +
           (uint64_t)sysfs_number(device->whole_disk, "loop/offset");
}
