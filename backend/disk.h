/* Opening, locking and inspecting a block device or a file. All of it blocks, so it runs on worker threads.
 */
#pragma once

#include "backend/backend.h"
#include "backend/page_cache.h"
#include "backend/smart.h"

enum disk_kind {
    DISK_DEVICE, /* opened with O_DIRECT */
    DISK_FILE,
};

struct local_disk {
    int fd;
    enum disk_kind kind;
    struct page_cache cache;
    uint64_t size_bytes;
    size_t io_bytes_best; /* as in struct member */
    char serial[MEMBER_NAME_BYTES], domain[MEMBER_NAME_BYTES];
    struct member_site site;
    struct member_hazard hazard;
    bool discards;
    struct smart_target smart; /* of a device */
};

int disk_open(const char *path, const struct member_options *options, struct local_disk *disk,
              struct error *err);
/* `fd` is the disk's or a duplicate, and no write to it is in progress. */
int disk_wipe_signatures(int fd, struct error *err);
/* Of a device or a file, in whole pages. 0 if it cannot be learnt. */
uint64_t disk_present_size(int fd);
void disk_close(struct local_disk *disk);
