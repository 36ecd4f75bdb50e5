#include "backend/alignment.h"

#include "proto/text.h"

#include <inttypes.h>
#include <stdio.h>

#define CONSEQUENCE "so a power cut during a write can damage the data next to it"

static bool is_misaligned(const struct sysfs_device *device, int64_t physical_bytes)
{
    /* Many disks have sectors of 4 KiB and do not say so. Linux then calls every start aligned. */
    if (physical_bytes < (int64_t)PAGE_BYTES)
        return sysfs_start(device) % PAGE_BYTES != 0;
    /* The alignment_offset of a loop device takes no account of where it starts in its file. */
    if (sysfs_number(device->whole_disk, "loop/offset") % PAGE_BYTES != 0)
        return true;
    if (physical_bytes == sysfs_number(device->whole_disk, "queue/logical_block_size"))
        return false;
    /* It is -1 for a stack of devices that disagree, and on RAID it counts to the next chunk. */
    return sysfs_number(device->own, "alignment_offset") % PAGE_BYTES != 0;
}

struct member_hazard alignment_check(const struct sysfs_device *device, uint64_t block_bytes)
{
    struct member_hazard hazard = {0};
    int64_t physical_bytes = sysfs_number(device->whole_disk, "queue/physical_block_size");
    bool file = block_bytes != 0;
    const char *remedy = NULL;
    if (physical_bytes > (int64_t)PAGE_BYTES) {
        snprintf(hazard.cause, sizeof hazard.cause,
                 "its disk has physical sectors of %" PRId64
                 " bytes, larger than a page of 4 KiB, " CONSEQUENCE,
                 physical_bytes);
        remedy = "use a disk with physical sectors of 4 KiB or less";
    } else if (is_misaligned(device, physical_bytes)) {
        snprintf(hazard.cause, sizeof hazard.cause,
                 "%s is not aligned to physical sectors of 4 KiB, " CONSEQUENCE,
                 file ? "the device of its file system" : "its start");
        remedy = "use a whole disk, or a partition that starts at a multiple of 1 MiB";
    } else if (file && (int64_t)block_bytes < physical_bytes) {
        snprintf(hazard.cause, sizeof hazard.cause,
                 "its file system has blocks of %" PRIu64 " bytes on physical sectors of %" PRId64
                 ", " CONSEQUENCE,
                 block_bytes, physical_bytes);
        remedy = "use a file system with blocks of 4 KiB";
    }
    if (remedy)
        text_copy(hazard.remedy, sizeof hazard.remedy, remedy);
    return hazard;
}
