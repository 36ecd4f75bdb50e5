#include "backend/site.h"

#include <linux/loop.h>
#include <stdio.h>
#include <sys/ioctl.h>

#define NAME_TEXT_BYTES 64

static uint64_t hash_text(uint64_t hash, const char *text)
{
    for (; *text; text++)
        hash = mix_u64(hash + (uint8_t)*text);
    return hash;
}

/* Device numbers mean something only to one running kernel. Clones of a virtual machine share its boot id. */
static uint64_t medium_named(const char *name)
{
    char boot[NAME_TEXT_BYTES], host[NAME_TEXT_BYTES];
    if (!sysfs_read("/proc/sys/kernel", "random/boot_id", 0, boot, sizeof boot))
        return 0;
    sysfs_read("/proc/sys/kernel", "hostname", 0, host, sizeof host);
    return hash_text(hash_text(hash_text(0, boot), host), name);
}

struct member_site site_of_file(dev_t file_system, ino_t inode)
{
    char name[NAME_TEXT_BYTES];
    snprintf(name, sizeof name, "%llx-%llx", (unsigned long long)file_system, (unsigned long long)inode);
    return (struct member_site){.medium = medium_named(name)};
}

static struct member_site site_on_whole_disk(const struct sysfs_device *device)
{
    char number[NAME_TEXT_BYTES];
    bool known = sysfs_read(device->whole_disk, "dev", 0, number, sizeof number);
    return (struct member_site){known ? medium_named(number) : 0, sysfs_start(device)};
}

struct member_site site_of_device(int fd, const struct sysfs_device *device)
{
    char offset[NAME_TEXT_BYTES];
    struct loop_info64 loop;
    bool is_loop = sysfs_read(device->whole_disk, "loop/offset", 0, offset, sizeof offset);
    if (!is_loop || ioctl(fd, LOOP_GET_STATUS64, &loop) != 0)
        return site_on_whole_disk(device);
    struct member_site site = site_of_file(loop.lo_device, loop.lo_inode);
    if (loop.lo_rdevice) {
        struct sysfs_device beneath = sysfs_find(loop.lo_rdevice);
        site = site_on_whole_disk(&beneath);
    }
    site.start_bytes += sysfs_start(device);
    return site;
}
