/* I/O on a file that never blocks the loop: through io_uring, or else on worker threads. */
#pragma once

#include "backend/page_cache.h"
#include "proto/loop/workers.h"
#include "reo/member.h"

struct file_transfers;

struct file_transfer {
    enum member_op op;
    int fd;
    bool is_device; /* matters only to a discard */
    uint64_t offset;
    struct iovec *iov; /* used up as the transfer advances */
    int iov_count;
    size_t length;
    const struct page_cache *drop; /* if set, its pages are dropped first, which takes a worker thread */
    int status;                    /* 0, an errno value, or ENODEV for the end of the file */
    void (*done)(struct file_transfer *transfer);
    size_t moved; /* starts at 0 */
    struct work work;
};

struct file_transfers *transfers_create(struct event_base *events, struct workers *workers,
                                        bool try_io_uring);
void transfers_destroy(struct file_transfers *transfers);
bool transfers_use_io_uring(const struct file_transfers *transfers);
/* Borrows `transfer` until its `done` runs, which is never from inside this call, and may be never at all. */
void transfer_start(struct file_transfers *transfers, struct file_transfer *transfer);
