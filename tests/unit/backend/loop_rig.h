/* Loop devices, and a file system on one. Only root may make them. */
#pragma once

#include "tests/unit/backend/rig.h"

/* An ext4 that is mounted nowhere, so that it goes with this process however that ends. */
struct small_fs {
    int image, loop, root;
    char file[PATH_BYTES]; /* of DISK_BYTES, with zeros written to all of it */
};

/* Returns a descriptor whose closing detaches the device, or -1 where there are no loop devices to be had. */
int attach_loop(const char *path, char device[PATH_BYTES]);

/* Says so and returns false if this user cannot. `options` are those of mount. */
bool small_fs_create(struct rig *rig, const char *options, struct small_fs *fs);
void small_fs_destroy(struct small_fs *fs);
/* Makes the disk fail all I/O from this page of the file on. */
void small_fs_break(const struct small_fs *fs, uint64_t page);
void small_fs_mend(const struct small_fs *fs);
/* Fills a page of the file on the disk, without the file system's knowledge. */
void small_fs_rot(const struct small_fs *fs, uint64_t page, uint8_t fill);
