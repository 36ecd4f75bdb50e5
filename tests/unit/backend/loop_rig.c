#include "tests/unit/backend/loop_rig.h"

#include <fcntl.h>
#include <linux/loop.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <linux/fs.h> /* after sys/mount.h, which has some of the same names */

#define IMAGE_BYTES (32 * MIB)

int attach_loop(const char *path, char device[PATH_BYTES])
{
    int control = open("/dev/loop-control", O_RDWR), file = open(path, O_RDWR), fd = -1;
    struct loop_config config = {.fd = (unsigned)file, .info.lo_flags = LO_FLAGS_AUTOCLEAR};
    for (int attempt = 0; attempt < 8 && control >= 0 && fd < 0; attempt++) {
        snprintf(device, PATH_BYTES, "/dev/loop%d", ioctl(control, LOOP_CTL_GET_FREE));
        fd = open(device, O_RDWR);
        if (fd >= 0 && ioctl(fd, LOOP_CONFIGURE, &config) != 0) {
            close(fd);
            fd = -1;
        }
    }
    close(file);
    if (control >= 0)
        close(control);
    return fd;
}

static void make_ext4(char *device)
{
    char *arguments[] = {"/sbin/mkfs.ext4", "-q", "-b", "4096", "-E", "lazy_itable_init=0", device, NULL};
    pid_t child;
    int status;
    NEED(posix_spawn(&child, arguments[0], NULL, NULL, arguments, environ) == 0);
    NEED(waitpid(child, &status, 0) == child && status == 0);
}

/* Afterwards neither the cache nor the journal has anything left to write. */
static void settle(const struct small_fs *fs)
{
    NEED(ioctl(fs->root, FIFREEZE, 0) == 0 && ioctl(fs->root, FITHAW, 0) == 0);
}

static void make_file(struct small_fs *fs)
{
    snprintf(fs->file, sizeof fs->file, "/proc/self/fd/%d/disk", fs->root);
    int fd = open(fs->file, O_CREAT | O_WRONLY | O_CLOEXEC, 0600);
    uint8_t *zeros = must_alloc(DISK_BYTES);
    NEED(fd >= 0 && write(fd, zeros, DISK_BYTES) == DISK_BYTES);
    free(zeros);
    close(fd);
    settle(fs);
}

bool small_fs_create(struct rig *rig, const char *options, struct small_fs *fs)
{
    char image[PATH_BYTES], device[PATH_BYTES], folder[PATH_BYTES];
    fs->image = open(rig_disk(rig, "image", image), O_RDWR | O_CLOEXEC);
    NEED(fs->image >= 0 && ftruncate(fs->image, IMAGE_BYTES) == 0);
    fs->loop = attach_loop(image, device);
    if (fs->loop < 0) {
        fprintf(stderr, "skipped: no loop device is available\n");
        close(fs->image);
        return false;
    }
    make_ext4(device);
    snprintf(folder, sizeof folder, "%s/mounted", rig->folder);
    NEED(mkdir(folder, 0700) == 0);
    if (mount(device, folder, "ext4", 0, options) != 0) {
        NEED(errno == EPERM || errno == EACCES);
        fprintf(stderr, "skipped: this user cannot mount\n");
        close(fs->loop);
        close(fs->image);
        return false;
    }
    fs->root = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    NEED(umount2(folder, MNT_DETACH) == 0 && fs->root >= 0);
    make_file(fs);
    return true;
}

void small_fs_destroy(struct small_fs *fs)
{
    close(fs->root);
    close(fs->loop);
    close(fs->image);
}

static uint64_t offset_on_disk(const struct small_fs *fs, uint64_t page)
{
    int fd = open(fs->file, O_RDONLY | O_CLOEXEC), block = (int)page;
    NEED(fd >= 0 && ioctl(fd, FIBMAP, &block) == 0 && block > 0);
    close(fd);
    return (uint64_t)block * PAGE_BYTES;
}

static void limit_size(const struct small_fs *fs, uint64_t bytes)
{
    struct loop_info64 info;
    NEED(ioctl(fs->loop, LOOP_GET_STATUS64, &info) == 0);
    info.lo_sizelimit = bytes;
    NEED(ioctl(fs->loop, LOOP_SET_STATUS64, &info) == 0);
}

void small_fs_break(const struct small_fs *fs, uint64_t page)
{
    settle(fs);
    limit_size(fs, offset_on_disk(fs, page));
}

void small_fs_mend(const struct small_fs *fs)
{
    limit_size(fs, IMAGE_BYTES);
}

void small_fs_rot(const struct small_fs *fs, uint64_t page, uint8_t fill)
{
    uint8_t bytes[PAGE_BYTES];
    memset(bytes, fill, sizeof bytes);
    settle(fs);
    NEED(pwrite(fs->image, bytes, sizeof bytes, (off_t)offset_on_disk(fs, page)) == sizeof bytes);
}
