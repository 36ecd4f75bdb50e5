/* What the kernel says of a block device in sysfs. */
#pragma once

#include "reo/base/base.h"

#include <sys/types.h>

#define SYSFS_FOLDER_BYTES 256

/* A device that is not a partition has the same folder twice. */
struct sysfs_device {
    char own[SYSFS_FOLDER_BYTES], whole_disk[SYSFS_FOLDER_BYTES];
};

struct sysfs_device sysfs_find(dev_t device);
bool sysfs_is_partition(const struct sysfs_device *device);
/* Reads a file from `skip` bytes on, without the blanks around it. Returns false if nothing is there. */
bool sysfs_read(const char *folder, const char *name, off_t skip, char *text, size_t size);
/* 0 if nothing is there. */
int64_t sysfs_number(const char *folder, const char *name);
/* Where the device's first byte lies on the whole disk or, for a loop device, in the file behind that. */
uint64_t sysfs_start(const struct sysfs_device *device);
