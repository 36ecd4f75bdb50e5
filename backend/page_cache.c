#include "backend/page_cache.h"

#include <fcntl.h>
#include <limits.h>
#include <linux/loop.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <unistd.h>

/* That O_DIRECT is accepted proves nothing: ext4 with data=journal takes it and goes on caching. */
static bool promises_direct_io(int fd)
{
#ifdef STATX_DIOALIGN /* Linux 6.1 */
    struct statx file;
    if (statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &file) != 0 || !(file.stx_mask & STATX_DIOALIGN))
        return false;
    bool supported = file.stx_dio_offset_align != 0;
    return supported && file.stx_dio_offset_align <= PAGE_BYTES && file.stx_dio_mem_align <= PAGE_BYTES;
#else
    (void)fd;
    return false;
#endif
}

/* The pages of tmpfs are the file itself, and cannot be dropped. */
static bool caches_a_disk(const struct statfs *system)
{
    return system->f_type != TMPFS_MAGIC;
}

int page_cache_of_file(int fd, struct page_cache *cache, struct error *err)
{
    struct statfs system;
    *cache = NO_PAGE_CACHE;
    if (fstatfs(fd, &system) == 0 && !caches_a_disk(&system))
        return 0;
    if (promises_direct_io(fd) && fcntl(fd, F_SETFL, O_DIRECT) == 0)
        return 0;
    posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM); /* what is read ahead would only be dropped */
    cache->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    return cache->fd < 0 ? error_set(err, EMFILE, "too many open files") : 0;
}

/* The path in sysfs may lead elsewhere by now, or in our mount namespace. */
static bool is_behind(const char *path, const struct loop_info64 *loop)
{
    struct stat file;
    return stat(path, &file) == 0 && file.st_dev == loop->lo_device && file.st_ino == loop->lo_inode;
}

struct page_cache page_cache_of_device(int fd, const struct sysfs_device *device)
{
    char path[PATH_MAX];
    struct loop_info64 loop;
    struct statfs system;
    if (!sysfs_read(device->whole_disk, "loop/backing_file", 0, path, sizeof path))
        return NO_PAGE_CACHE;
    if (ioctl(fd, LOOP_GET_STATUS64, &loop) != 0 || loop.lo_flags & LO_FLAGS_DIRECT_IO ||
        !is_behind(path, &loop))
        return NO_PAGE_CACHE;
    if (statfs(path, &system) == 0 && !caches_a_disk(&system))
        return NO_PAGE_CACHE;
    return (struct page_cache){open(path, O_RDONLY | O_CLOEXEC), sysfs_start(device)};
}

void page_cache_drop_all(int fd)
{
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
}

/* The kernel keeps a folio that is partly outside the range. The largest is what one page table maps. */
void page_cache_drop(const struct page_cache *cache, uint64_t offset, size_t length)
{
    uint64_t system_page = (uint64_t)sysconf(_SC_PAGESIZE);
    uint64_t folio = system_page * (system_page / sizeof(uint64_t));
    uint64_t start = (cache->start + offset) / folio * folio;
    uint64_t end = (cache->start + offset + length + folio - 1) / folio * folio;
    posix_fadvise(cache->fd, (off_t)start, (off_t)(end - start), POSIX_FADV_DONTNEED);
}
