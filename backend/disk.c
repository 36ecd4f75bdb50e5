#include "backend/disk.h"

#include "backend/alignment.h"
#include "backend/signatures.h"
#include "backend/site.h"
#include "proto/text.h"

#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <linux/fs.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

/* A process that was just killed holds its locks until the kernel has ended its I/O. */
#define LOCK_ATTEMPTS 20
#define LOCK_RETRY_MICROSECONDS 20000
#define VPD_HEADER_BYTES 4
#define STAT_BLOCK_BYTES 512

static void find_serial(const struct sysfs_device *device, char serial[MEMBER_NAME_BYTES])
{
    static const struct {
        const char *name;
        off_t skip;
    } sources[] = {{"serial", 0},
                   {"device/serial", 0},
                   {"device/vpd_pg80", VPD_HEADER_BYTES},
                   {"wwid", 0},
                   {"dm/uuid", 0}};
    for (size_t i = 0; i < COUNT_OF(sources); i++)
        if (sysfs_read(device->whole_disk, sources[i].name, sources[i].skip, serial, MEMBER_NAME_BYTES))
            break;
    make_printable(serial);
}

/* Partitions fail with their disk. A serial number names it under every path, and after a restart. */
static void find_domain(const struct sysfs_device *device, const char *serial, char domain[MEMBER_NAME_BYTES])
{
    char folder[PATH_MAX];
    if (sysfs_is_partition(device) && realpath(device->whole_disk, folder))
        snprintf(domain, MEMBER_NAME_BYTES, "disk:%s", serial[0] ? serial : strrchr(folder, '/') + 1);
}

struct own_file {
    char path[PATH_MAX];
    dev_t device;
    ino_t inode;
};

/*
 * `path` is someone else's, and its file system may hang, so only what the kernel has cached is consulted.
 * That finds a hard link or a bind mount too; kernels before 5.12 are left with the name.
 */
static bool same_file(const char *path, const struct own_file *file)
{
    if (strcmp(path, file->path) == 0)
        return true;
    struct open_how how = {.flags = O_PATH | O_CLOEXEC, .resolve = RESOLVE_CACHED};
    struct statx other;
    int fd = (int)syscall(SYS_openat2, AT_FDCWD, path, &how, sizeof how);
    if (fd < 0)
        return false;
    bool same = statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO, &other) == 0 &&
                makedev(other.stx_dev_major, other.stx_dev_minor) == file->device &&
                other.stx_ino == file->inode;
    close(fd);
    return same;
}

/* The kernel takes no lock on a file behind a loop device, which may be mounted or a member itself. */
static int check_no_loop_device(const struct own_file *file, struct error *err)
{
    glob_t found = {0};
    int status = 0;
    glob("/sys/block/loop*/loop", GLOB_NOSORT, NULL, &found);
    for (size_t i = 0; i < found.gl_pathc && !status; i++) {
        char backing[PATH_MAX];
        const char *name = found.gl_pathv[i] + strlen("/sys/block/");
        if (sysfs_read(found.gl_pathv[i], "backing_file", 0, backing, sizeof backing) &&
            same_file(backing, file)) {
            status = error_set(err, EBUSY, "in use as /dev/%.*s", (int)strcspn(name, "/"), name);
            error_next(err, "name the loop device, or detach it with losetup -d");
        }
    }
    globfree(&found);
    return status;
}

static int check_not_swap(const struct own_file *file, struct error *err)
{
    FILE *swaps = fopen("/proc/swaps", "re");
    int status = 0;
    if (!swaps)
        return 0;
    for (char line[PATH_MAX]; !status && fgets(line, sizeof line, swaps);) {
        line[strcspn(line, " \t")] = 0;
        if (line[0] == '/' && same_file(line, file))
            status = error_set(err, EBUSY, "in use as swap space");
    }
    fclose(swaps);
    return status;
}

static int check_kernel_users(int fd, const struct stat *facts, struct error *err)
{
    struct own_file file = {.device = facts->st_dev, .inode = facts->st_ino};
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, file.path, sizeof file.path - 1) < 0)
        file.path[0] = 0;
    int status = check_no_loop_device(&file, err);
    return status ? status : check_not_swap(&file, err);
}

/* Returns a descriptor, or -1 with errno set. On a device, O_EXCL is the lock that mounts take too. */
static int open_locked(const char *path, int flags, bool device)
{
    for (int attempt = 1;; attempt++) {
        int fd = open(path, flags | (device ? O_EXCL : 0));
        if (fd >= 0 && !device && flock(fd, LOCK_EX | LOCK_NB) != 0) {
            int cause = errno == EWOULDBLOCK ? EBUSY : errno;
            close(fd);
            fd = -1;
            errno = cause;
        }
        if (fd >= 0 || errno != EBUSY || attempt == LOCK_ATTEMPTS)
            return fd;
        usleep(LOCK_RETRY_MICROSECONDS);
    }
}

static int explain_failure(int cause, bool device, struct error *err)
{
    if (cause == EBUSY) {
        error_format(err, EBUSY, "%s: it is a member of an open pool, or the same disk is named twice%s",
                     device ? "mounted or in use" : "in use",
                     device ? ", or it or a partition of it is mounted or held by another program" : "");
        error_next(err, "choose another disk, or stop whatever uses this one");
        return EBUSY;
    }
    /* EPERM would say that force helps. */
    int status = error_set(err, cause == EPERM ? EACCES : cause, "%s", strerror(cause));
    if (status == ENOENT)
        error_next(err, "check the path; a file member must exist already (truncate -s 1G FILE)");
    if (status == EACCES)
        error_next(err, "give the server's user read and write access to it");
    return status;
}

/* What the kernel would have to split, io_uring hands to a thread, and later requests overtake it. */
static size_t longest_unsplit_io(const struct sysfs_device *device)
{
    uint64_t pages = (uint64_t)sysfs_number(device->whole_disk, "queue/max_segments");
    uint64_t kib = (uint64_t)sysfs_number(device->whole_disk, "queue/max_sectors_kb");
    return min_u64(min_u64(pages, kib * KIB / PAGE_BYTES), MEMBER_IOV_MAX) * PAGE_BYTES;
}

static int inspect_device(const struct stat *file, bool writing, struct local_disk *disk, struct error *err)
{
    int sector_bytes, read_only;
    if (ioctl(disk->fd, BLKGETSIZE64, &disk->size_bytes) || ioctl(disk->fd, BLKSSZGET, &sector_bytes) ||
        ioctl(disk->fd, BLKROGET, &read_only))
        return error_set(err, EIO, "cannot learn its size: %s", strerror(errno));
    if (sector_bytes > (int)PAGE_BYTES)
        return error_set(err, EINVAL, "its sectors of %d bytes are larger than %u", sector_bytes, PAGE_BYTES);
    if (writing && read_only)
        return error_set(err, EROFS, "the device is read-only");
    disk->kind = DISK_DEVICE;
    struct sysfs_device device = sysfs_find(file->st_rdev);
    find_serial(&device, disk->serial);
    find_domain(&device, disk->serial, disk->domain);
    disk->io_bytes_best = longest_unsplit_io(&device);
    disk->site = site_of_device(disk->fd, &device);
    disk->hazard = alignment_check(&device, 0);
    disk->cache = page_cache_of_device(disk->fd, &device);
    disk->discards = sysfs_number(device.whole_disk, "queue/discard_max_bytes") > 0;
    disk->smart = smart_target_of(disk->fd, &device);
    return 0;
}

static int inspect_file(const struct stat *file, bool locking, struct local_disk *disk, struct error *err)
{
    struct statfs system;
    if (fstatfs(disk->fd, &system) != 0)
        system = (struct statfs){.f_bsize = PAGE_BYTES};
    struct sysfs_device device = sysfs_find(file->st_dev);
    disk->hazard = alignment_check(&device, (uint64_t)system.f_bsize);
    disk->kind = DISK_FILE;
    disk->size_bytes = (uint64_t)file->st_size;
    /* A file without holes was given its room on purpose, and might not get it back. */
    disk->discards = file->st_blocks * STAT_BLOCK_BYTES < file->st_size;
    disk->io_bytes_best = longest_unsplit_io(&device);
    disk->site = site_of_file(file->st_dev, file->st_ino);
    snprintf(disk->serial, sizeof disk->serial, "file-%llx-%llu", (unsigned long long)file->st_dev,
             (unsigned long long)file->st_ino);
    return locking ? check_kernel_users(disk->fd, file, err) : 0;
}

static int inspect(const struct member_options *options, struct local_disk *disk, struct error *err)
{
    struct stat file;
    if (fstat(disk->fd, &file) != 0)
        return explain_failure(errno, false, err);
    int status = S_ISBLK(file.st_mode) ? inspect_device(&file, options->access == ACCESS_WRITE, disk, err)
                                       : inspect_file(&file, options->access != ACCESS_PEEK, disk, err);
    /* A mere look, as when members are sought, leaves other people's files in the cache. */
    bool mere_look = options->access == ACCESS_PEEK && !options->require_blank;
    if (!status && !mere_look) {
        page_cache_drop_all(disk->fd);
        if (disk->cache.fd >= 0)
            page_cache_drop_all(disk->cache.fd);
    }
    if (!status && options->require_blank && disk->size_bytes)
        status = signatures_refuse(disk->fd, err);
    /* Only now, because libblkid's reads are not aligned. */
    if (!status && disk->kind == DISK_DEVICE && fcntl(disk->fd, F_SETFL, O_DIRECT) != 0)
        status = error_set(err, EINVAL, "cannot be used for direct I/O: %s", strerror(errno));
    if (!status && disk->kind == DISK_FILE)
        status = page_cache_of_file(disk->fd, &disk->cache, err);
    disk->size_bytes -= disk->size_bytes % PAGE_BYTES;
    return status;
}

int disk_open(const char *path, const struct member_options *options, struct local_disk *disk,
              struct error *err)
{
    struct stat file;
    *disk = (struct local_disk){.fd = -1, .cache = NO_PAGE_CACHE};
    /* Opening a FIFO or a character device could block, or have effects. */
    if (stat(path, &file) != 0)
        return explain_failure(errno, false, err);
    bool device = S_ISBLK(file.st_mode);
    if (!device && !S_ISREG(file.st_mode))
        return error_set(err, EINVAL, "neither a block device nor a regular file");
    int flags = O_CLOEXEC | (options->access == ACCESS_WRITE ? O_RDWR : O_RDONLY);
    disk->fd = options->access == ACCESS_PEEK ? open(path, flags) : open_locked(path, flags, device);
    if (disk->fd < 0)
        return explain_failure(errno, device, err);
    int status = inspect(options, disk, err);
    if (status)
        disk_close(disk);
    return status;
}

int disk_wipe_signatures(int fd, struct error *err)
{
    int flags = fcntl(fd, F_GETFL);
    fcntl(fd, F_SETFL, flags & ~O_DIRECT);
    page_cache_drop_all(fd);
    int status = signatures_wipe(fd, err);
    page_cache_drop_all(fd);
    if (fcntl(fd, F_SETFL, flags) != 0)
        return error_set(err, ENODEV, "cannot be used for direct I/O: %s", strerror(errno));
    return status;
}

uint64_t disk_present_size(int fd)
{
    struct stat file;
    if (fstat(fd, &file) != 0)
        return 0;
    uint64_t bytes = (uint64_t)file.st_size;
    if (S_ISBLK(file.st_mode) && ioctl(fd, BLKGETSIZE64, &bytes) != 0)
        return 0;
    return bytes - bytes % PAGE_BYTES;
}

void disk_close(struct local_disk *disk)
{
    if (disk->cache.fd >= 0)
        close(disk->cache.fd);
    close(disk->fd);
    disk->fd = disk->cache.fd = -1;
}
