#include "backend/transfer.h"

#include <event2/event.h>
#include <fcntl.h>
#include <liburing.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define RING_ENTRIES 256
#define RING_COMPLETIONS 4096
#define RETRY_MICROSECONDS 1000

struct file_transfers {
    struct workers *workers;
    struct io_uring ring;
    struct event *submit, *reap; /* NULL without io_uring */
    struct list waiting;         /* for the next submission */
};

static void skip_bytes(struct file_transfer *transfer, size_t bytes)
{
    for (; bytes >= transfer->iov->iov_len; transfer->iov_count--)
        bytes -= (transfer->iov++)->iov_len;
    transfer->iov->iov_base = (uint8_t *)transfer->iov->iov_base + bytes;
    transfer->iov->iov_len -= bytes;
}

/* Takes the result of one system call, negative for an error. Returns true if the transfer has ended. */
static bool advance(struct file_transfer *transfer, ssize_t result)
{
    if (result == -EINTR || result == -EAGAIN)
        return false;
    if (result < 0 || transfer->op == MEMBER_SYNC || transfer->op == MEMBER_DISCARD) {
        transfer->status = (int)-result;
        return true;
    }
    transfer->moved += (size_t)result;
    transfer->status = result ? 0 : ENODEV;
    if (transfer->status || transfer->moved == transfer->length)
        return true;
    skip_bytes(transfer, (size_t)result);
    return false;
}

static int discard_blocking(const struct file_transfer *transfer)
{
    uint64_t range[] = {transfer->offset, transfer->length};
    if (transfer->is_device)
        return ioctl(transfer->fd, BLKDISCARD, range);
    return fallocate(transfer->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)transfer->offset,
                     (off_t)transfer->length);
}

static ssize_t call_blocking(const struct file_transfer *transfer)
{
    if (transfer->op == MEMBER_SYNC)
        return fdatasync(transfer->fd);
    if (transfer->op == MEMBER_DISCARD)
        return discard_blocking(transfer);
    off_t offset = (off_t)(transfer->offset + transfer->moved);
    return transfer->op == MEMBER_READ ? preadv(transfer->fd, transfer->iov, transfer->iov_count, offset)
                                       : pwritev(transfer->fd, transfer->iov, transfer->iov_count, offset);
}

static void run_blocking(struct work *work)
{
    struct file_transfer *transfer = CONTAINER_OF(work, struct file_transfer, work);
    ssize_t result;
    if (transfer->drop)
        page_cache_drop(transfer->drop, transfer->offset, transfer->length);
    do
        result = call_blocking(transfer);
    while (!advance(transfer, result < 0 ? -errno : result));
}

static void blocking_done(struct work *work)
{
    struct file_transfer *transfer = CONTAINER_OF(work, struct file_transfer, work);
    transfer->done(transfer);
}

static void prepare(struct io_uring_sqe *entry, struct file_transfer *transfer)
{
    unsigned segments = (unsigned)transfer->iov_count;
    uint64_t offset = transfer->offset + transfer->moved;
    if (transfer->op == MEMBER_SYNC)
        io_uring_prep_fsync(entry, transfer->fd, IORING_FSYNC_DATASYNC);
    else if (transfer->op == MEMBER_READ)
        io_uring_prep_readv(entry, transfer->fd, transfer->iov, segments, offset);
    else
        io_uring_prep_writev(entry, transfer->fd, transfer->iov, segments, offset);
    io_uring_sqe_set_data(entry, transfer);
}

static void submit(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    struct file_transfers *transfers = argument;
    int taken;
    do {
        struct io_uring_sqe *entry;
        while (!list_empty(&transfers->waiting) && (entry = io_uring_get_sqe(&transfers->ring)))
            prepare(entry, CONTAINER_OF(list_pop(&transfers->waiting), struct file_transfer, work.link));
        taken = io_uring_submit(&transfers->ring);
    } while (taken > 0 && !list_empty(&transfers->waiting));
    /* The kernel takes only part of a batch when it is short of memory. */
    if (io_uring_sq_ready(&transfers->ring) || !list_empty(&transfers->waiting))
        event_add(transfers->submit, &(struct timeval){.tv_usec = RETRY_MICROSECONDS});
}

static void reap(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    struct file_transfers *transfers = argument;
    for (struct io_uring_cqe *entry; io_uring_peek_cqe(&transfers->ring, &entry) == 0;) {
        struct file_transfer *transfer = io_uring_cqe_get_data(entry);
        int result = entry->res;
        io_uring_cqe_seen(&transfers->ring, entry);
        if (advance(transfer, result))
            transfer->done(transfer);
        else
            transfer_start(transfers, transfer);
    }
}

/* A sandbox may allow a ring to be set up and still forbid its use. */
static bool ring_open(struct io_uring *ring)
{
    struct io_uring_params params = {.flags = IORING_SETUP_CQSIZE, .cq_entries = RING_COMPLETIONS};
    unsigned needed = IORING_FEAT_NODROP | IORING_FEAT_RW_CUR_POS; /* Linux 5.6 */
    struct io_uring_cqe *result;
    if (io_uring_queue_init_params(RING_ENTRIES, ring, &params) != 0)
        return false;
    io_uring_prep_nop(io_uring_get_sqe(ring));
    if ((params.features & needed) != needed || io_uring_submit(ring) != 1 ||
        io_uring_wait_cqe(ring, &result) != 0) {
        io_uring_queue_exit(ring);
        return false;
    }
    io_uring_cqe_seen(ring, result);
    /* A sync takes a thread of the kernel's, which allows only four for each core. Linux before 5.15 refuses
     * this. */
    io_uring_register_iowq_max_workers(ring, (unsigned[]){RING_ENTRIES, 0});
    return true;
}

struct file_transfers *transfers_create(struct event_base *events, struct workers *workers, bool try_io_uring)
{
    struct file_transfers *transfers = must_alloc(sizeof *transfers);
    transfers->workers = workers;
    list_init(&transfers->waiting);
    if (try_io_uring && ring_open(&transfers->ring)) {
        transfers->submit = event_new(events, -1, 0, submit, transfers);
        transfers->reap = event_new(events, transfers->ring.ring_fd, EV_READ | EV_PERSIST, reap, transfers);
        REQUIRE(transfers->submit && transfers->reap && event_add(transfers->reap, NULL) == 0);
    }
    return transfers;
}

void transfers_destroy(struct file_transfers *transfers)
{
    if (transfers_use_io_uring(transfers)) {
        event_free(transfers->submit);
        event_free(transfers->reap);
        io_uring_queue_exit(&transfers->ring);
    }
    free(transfers);
}

bool transfers_use_io_uring(const struct file_transfers *transfers)
{
    return transfers->submit != NULL;
}

void transfer_start(struct file_transfers *transfers, struct file_transfer *transfer)
{
    if (transfers_use_io_uring(transfers) && !transfer->drop && transfer->op != MEMBER_DISCARD) {
        list_append(&transfers->waiting, &transfer->work.link);
        event_active(transfers->submit, 0, 0);
        return;
    }
    transfer->work.run = run_blocking;
    transfer->work.done = blocking_done;
    workers_submit(transfers->workers, &transfer->work);
}
