/* Disks that a test cannot make are described to the check as sysfs would. */
#include "backend/alignment.h"
#include "tests/unit/backend/rig.h"

#include <stdio.h>
#include <sys/stat.h>

static const struct geometry {
    const char *name;
    int logical, physical, start_sector, alignment_offset, loop_offset, block_bytes;
    const char *cause; /* NULL if all is well */
} geometries[] = {
    {"a whole disk", 512, 4096, 0, 0, 0, 0, NULL},
    {"a partition at 1 MiB", 512, 4096, 2048, 0, 0, 0, NULL},
    {"a partition at sector 63", 512, 4096, 63, 512, 0, 0, "its start is not aligned"},
    {"the same on a disk that is shifted to suit it", 512, 4096, 63, 0, 0, 0, NULL},
    {"all of that disk", 512, 4096, 0, 3584, 0, 0, "its start is not aligned"},
    {"sector 63 of a disk that hides its sectors", 512, 512, 63, 0, 0, 0, "its start is not aligned"},
    {"sector 40 of that disk", 512, 512, 40, 0, 0, 0, NULL},
    {"a partition within a chunk of RAID", 512, 4096, 2056, 520192, 0, 0, NULL},
    {"a stack that disagrees", 512, 4096, 0, -1, 0, 0, "its start is not aligned"},
    {"the same with sectors that are written whole", 4096, 4096, 0, -1, 0, 0, NULL},
    {"a shifted loop device", 512, 512, 0, 0, 512, 0, "its start is not aligned"},
    {"the same with large sectors", 4096, 4096, 0, 0, 512, 0, "its start is not aligned"},
    {"sectors of 16 KiB", 4096, 16384, 0, 0, 0, 0, "physical sectors of 16384 bytes"},
    {"a file", 512, 4096, 2048, 0, 0, 4096, NULL},
    {"a file at sector 63", 512, 4096, 63, 512, 0, 4096, "its file system is not aligned"},
    {"a file in small blocks", 512, 4096, 2048, 0, 0, 1024, "blocks of 1024 bytes"},
    {"the same on small sectors", 512, 512, 2048, 0, 0, 1024, NULL},
};

static void put_number(const char *folder, const char *name, int number)
{
    char path[2 * PATH_BYTES];
    snprintf(path, sizeof path, "%s/%s", folder, name);
    FILE *file = fopen(path, "we");
    NEED(file && fprintf(file, "%d\n", number) > 0 && fclose(file) == 0);
}

static void make_folder(const struct rig *rig, const char *name, char path[SYSFS_FOLDER_BYTES])
{
    snprintf(path, SYSFS_FOLDER_BYTES, "%s/%s", rig->folder, name);
    NEED(mkdir(path, 0700) == 0);
}

static void check_geometries(struct rig *rig)
{
    struct sysfs_device device;
    char queue[SYSFS_FOLDER_BYTES], loop[SYSFS_FOLDER_BYTES];
    make_folder(rig, "disk", device.whole_disk);
    make_folder(rig, "disk/part", device.own);
    make_folder(rig, "disk/queue", queue);
    make_folder(rig, "disk/loop", loop);
    CU_ASSERT(!alignment_check(&device, PAGE_BYTES).cause[0]);
    for (const struct geometry *disk = geometries; disk < geometries + COUNT_OF(geometries); disk++) {
        put_number(queue, "logical_block_size", disk->logical);
        put_number(queue, "physical_block_size", disk->physical);
        put_number(device.own, "start", disk->start_sector);
        put_number(device.own, "alignment_offset", disk->alignment_offset);
        put_number(loop, "offset", disk->loop_offset);
        struct member_hazard hazard = alignment_check(&device, (uint64_t)disk->block_bytes);
        bool as_expected =
            disk->cause ? strstr(hazard.cause, disk->cause) && hazard.remedy[0] : !hazard.cause[0];
        if (!as_expected)
            fprintf(stderr, "%s: '%s'\n", disk->name, hazard.cause);
        CU_ASSERT(as_expected);
    }
}

TEST(pages_that_share_a_physical_sector_are_a_hazard)
{
    rig_run("/dev/shm", (struct backend_options){0}, check_geometries);
}
