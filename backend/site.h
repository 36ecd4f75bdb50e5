/* Which disk or file holds a member's bytes, seen through partitions and loop devices. It may block. */
#pragma once

#include "backend/sysfs.h"
#include "reo/member.h"

struct member_site site_of_file(dev_t file_system, ino_t inode);
struct member_site site_of_device(int fd, const struct sysfs_device *device);
