/*
 * Keeping the kernel's page cache from answering for a disk. All of it blocks.
 *
 * A cached page hides a sector that has gone bad. It may also hold what never reached the disk: a page whose
 * write-back fails is marked clean, the error is reported once, and the page outlives our process. So a file
 * is used with O_DIRECT where that is known to work, and elsewhere every read first drops what it would find.
 */
#pragma once

#include "backend/sysfs.h"

/* The cached file that a member's I/O passes through. */
struct page_cache {
    int fd;         /* of its own, to be closed; -1 if the I/O is direct */
    uint64_t start; /* of the member, in that file */
};

#define NO_PAGE_CACHE ((struct page_cache){.fd = -1})

/* Sets O_DIRECT on the file instead, if its file system promises direct I/O in pages. */
int page_cache_of_file(int fd, struct page_cache *cache, struct error *err);
/* A loop device caches the file behind it. If that file is out of our reach, nothing can be done. */
struct page_cache page_cache_of_device(int fd, const struct sysfs_device *device);

/*
 * These leave pages that are still to be written, which is safe: if writing them fails, so does the next
 * sync. They do not wait for those, because waiting would take the report of the failure away from the sync.
 */
void page_cache_drop_all(int fd);
void page_cache_drop(const struct page_cache *cache, uint64_t offset, size_t length);
