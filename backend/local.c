/*
 * A member on a block device or a file.
 *
 * An io can end at its deadline while the disk hangs, because the kernel has only pinned pages; see
 * buffers.h. The descriptor, and so the lock, is kept until the last such transfer has ended, so a member
 * cannot come back while an old write may still land.
 */
#include "backend/buffers.h"
#include "backend/disk.h"
#include "backend/internal.h"
#include "backend/io.h"
#include "proto/loop/loop.h"

#include <event2/event.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#define DEPTH_IO_URING 64
#define DEPTH_THREADS 8
#define SYNC_DEADLINES 4 /* a sync of a file may have gigabytes to write; a discard gets as long */
#define PRESENCE_INTERVAL MILLISECOND
#define HASTY_DEADLINE (3 * SECOND)
#define OPEN_DEADLINE_MIN (5 * SECOND)

/* Each look at a disk that hangs would cost a thread or a buffer for as long as it does. */
struct hang {
    struct list link; /* in backend->hangs, or in no list */
    const char *path;
};

struct local {
    struct member member;
    struct backend *backend;
    struct local_disk disk;
    int failure; /* once set, the status of every io */
    bool closed;
    uint64_t deadline, seen_present;
    struct hang hang;
    struct list queued, finished; /* of ios */
    struct list flights;
    unsigned flight_count, turns;
    unsigned abandoned; /* flights that nobody waits for; nothing is launched until they end */
    struct event *turn, *watchdog;
    struct work closing;
    struct smart_watch *smart; /* NULL until its health is asked for */
};

/* An io that is with the kernel or a worker thread. */
struct flight {
    struct file_transfer transfer;
    struct io_buffers buffers;
    struct local *local;
    struct member_io *io; /* NULL once the member has failed */
    bool abandoned;
    uint64_t deadline;
    struct list link;
};

static void hang_begin(struct backend *backend, struct hang *hang, const char *path)
{
    hang->path = path;
    list_append(&backend->hangs, &hang->link);
}

static bool is_hanging(struct backend *backend, const char *path)
{
    LIST_EACH (struct hang, hang, &backend->hangs, link)
        if (strcmp(hang->path, path) == 0)
            return true;
    return false;
}

static void finish(struct local *local, struct member_io *io, int status)
{
    io->status = status;
    list_append(&local->finished, &io->link);
}

static void fail(struct local *local, int status)
{
    if (!local->failure)
        local->failure = status;
    LIST_EACH (struct flight, flight, &local->flights, link) {
        if (flight->io)
            finish(local, flight->io, local->failure);
        flight->io = NULL;
    }
}

/* A deleted file would go on taking writes that no one can read back. */
static void check_presence(struct local *local)
{
    uint64_t now = sched_now(local->backend->sched);
    struct statx file;
    if (local->disk.kind == DISK_DEVICE || now - local->seen_present < PRESENCE_INTERVAL)
        return;
    local->seen_present = now;
    if (statx(local->disk.fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_NLINK | STATX_SIZE, &file) != 0)
        return;
    bool deleted = file.stx_nlink == 0;
    bool truncated = file.stx_size < local->disk.size_bytes;
    if (deleted || truncated)
        fail(local, ENODEV);
}

static void close_disk(struct work *work)
{
    disk_close(&CONTAINER_OF(work, struct local, closing)->disk);
}

static void free_local(struct work *work)
{
    free(CONTAINER_OF(work, struct local, closing));
}

static void release(struct local *local)
{
    list_remove(&local->hang.link);
    local->closing = (struct work){.run = close_disk, .done = free_local};
    if (local->failure) { /* the last close of a deleted file or a dead disk takes its time */
        workers_submit(local->backend->workers, &local->closing);
    } else {
        close_disk(&local->closing);
        free(local);
    }
}

static bool is_media_error(int status)
{
    return status == EIO || status == ENODATA || status == EILSEQ || status == EBADMSG;
}

static void land(struct local *local, const struct flight *flight)
{
    struct member_io *io = flight->io;
    int status = flight->transfer.status;
    if (io->op == MEMBER_READ && !status)
        io_buffers_deliver(&flight->buffers, io);
    if (status == ESTALE) /* from NFS; to the engine it would mean fenced */
        status = ENODEV;
    if (status == EDQUOT)
        status = ENOSPC;
    finish(local, io, is_media_error(status) ? EIO : status);
    /* The kernel reports lost dirty pages once, and the next sync would succeed. */
    bool sync_failed = status && io->op == MEMBER_SYNC;
    if (status == ENODEV || sync_failed)
        fail(local, ENODEV);
}

static void transfer_done(struct file_transfer *transfer)
{
    struct flight *flight = CONTAINER_OF(transfer, struct flight, transfer);
    struct local *local = flight->local;
    list_remove(&flight->link);
    local->flight_count--;
    if (flight->abandoned)
        local->abandoned--;
    if (flight->abandoned && transfer->status && transfer->op == MEMBER_SYNC)
        fail(local, ENODEV);
    if (flight->io)
        land(local, flight);
    io_buffers_unpin(&flight->buffers);
    free(flight);
    if (!local->closed)
        timer_fire_soon(local->turn, &local->turns);
    else if (!local->flight_count)
        release(local);
}

static void launch(struct local *local, struct member_io *io)
{
    struct backend *backend = local->backend;
    struct flight *flight = must_alloc(sizeof *flight);
    bool lengthy = io->op == MEMBER_SYNC || io->op == MEMBER_DISCARD;
    bool drop_cache = io->op == MEMBER_READ && local->disk.cache.fd >= 0;
    flight->buffers = io_buffers_pin(io, &backend->stand_ins);
    flight->transfer = (struct file_transfer){.op = io->op,
                                              .fd = local->disk.fd,
                                              .is_device = local->disk.kind == DISK_DEVICE,
                                              .offset = io->offset,
                                              .iov = flight->buffers.iov,
                                              .iov_count = flight->buffers.iov_count,
                                              .length = io->length,
                                              .drop = drop_cache ? &local->disk.cache : NULL,
                                              .done = transfer_done};
    flight->local = local;
    flight->io = io;
    flight->deadline = sched_now(backend->sched) + local->deadline * (lengthy ? SYNC_DEADLINES : 1);
    list_append(&local->flights, &flight->link);
    local->flight_count++;
    if (!event_pending(local->watchdog, EV_TIMEOUT, NULL))
        timer_start(local->watchdog, local->deadline / 8);
    transfer_start(backend->transfers, &flight->transfer);
}

/* A failed member needs no room for a flight: its ios end at once. */
static bool may_take_io(const struct local *local)
{
    if (local->failure)
        return true;
    bool threads = local->disk.cache.fd >= 0 || !transfers_use_io_uring(local->backend->transfers);
    unsigned depth = threads ? DEPTH_THREADS : DEPTH_IO_URING;
    return !local->abandoned && local->flight_count < depth;
}

static bool goes_past_the_end(const struct local *local, const struct member_io *io)
{
    uint64_t size = local->disk.size_bytes;
    if (io->op == MEMBER_SYNC)
        return false;
    return io->offset > size || io->length > size - io->offset;
}

static void run_turn(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    struct local *local = argument;
    check_presence(local);
    while (!list_empty(&local->queued) && may_take_io(local)) {
        struct member_io *io = CONTAINER_OF(list_pop(&local->queued), struct member_io, link);
        if (local->failure)
            finish(local, io, local->failure);
        else if (goes_past_the_end(local, io))
            finish(local, io, ENXIO);
        else
            launch(local, io);
    }
    io_finish_all(&local->finished);
}

static void watch(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    struct local *local = argument;
    uint64_t now = sched_now(local->backend->sched);
    LIST_EACH (struct flight, flight, &local->flights, link) {
        if (flight->deadline <= now) {
            fail(local, ETIMEDOUT);
            timer_fire_soon(local->turn, &local->turns);
            return;
        }
    }
    if (local->flight_count)
        timer_start(local->watchdog, local->deadline / 8);
}

static void local_submit(struct member *member, struct member_io *io)
{
    struct local *local = CONTAINER_OF(member, struct local, member);
    list_append(&local->queued, &io->link);
    timer_fire_soon(local->turn, &local->turns);
}

static void local_abandon(struct member *member)
{
    struct local *local = CONTAINER_OF(member, struct local, member);
    for (struct list *node; (node = list_pop(&local->queued));)
        finish(local, CONTAINER_OF(node, struct member_io, link), ETIMEDOUT);
    LIST_EACH (struct flight, flight, &local->flights, link) {
        if (!flight->io)
            continue;
        finish(local, flight->io, ETIMEDOUT);
        flight->io = NULL;
        flight->abandoned = true;
        local->abandoned++;
    }
    timer_fire_soon(local->turn, &local->turns);
}

static void local_close(struct member *member)
{
    struct local *local = CONTAINER_OF(member, struct local, member);
    REQUIRE(list_empty(&local->queued) && list_empty(&local->finished));
    event_free(local->turn);
    event_free(local->watchdog);
    if (local->smart)
        smart_watch_end(local->smart);
    local->closed = true;
    if (local->flight_count)
        hang_begin(local->backend, &local->hang, member->location);
    else
        release(local);
}

/* Its descriptor is a duplicate, so the lock lasts until a wipe that hangs has ended. */
struct wiping {
    int fd, status;
    struct error err;
};

static void wiping_run(void *argument)
{
    struct wiping *wiping = argument;
    wiping->status = disk_wipe_signatures(wiping->fd, &wiping->err);
    close(wiping->fd);
}

static int local_wipe_signatures(struct member *member, struct error *err)
{
    struct local *local = CONTAINER_OF(member, struct local, member);
    struct backend *backend = local->backend;
    int fd = fcntl(local->disk.fd, F_DUPFD_CLOEXEC, 0);
    if (fd < 0)
        return error_set(err, EMFILE, "too many open files");
    struct wiping *wiping = must_alloc(sizeof *wiping);
    wiping->fd = fd;
    if (!workers_call(backend->workers, backend->sched, local->deadline * SYNC_DEADLINES, wiping_run, free,
                      wiping)) {
        fail(local, ETIMEDOUT);
        return error_set(err, ETIMEDOUT, "the disk does not answer");
    }
    int status = wiping->status;
    if (status && err)
        *err = wiping->err;
    free(wiping);
    return status;
}

struct measuring {
    int fd; /* a duplicate, as for a wipe */
    uint64_t size_bytes;
};

static void measuring_run(void *argument)
{
    struct measuring *measuring = argument;
    measuring->size_bytes = disk_present_size(measuring->fd);
    close(measuring->fd);
}

static int local_measure(struct member *member, struct error *err)
{
    struct local *local = CONTAINER_OF(member, struct local, member);
    struct backend *backend = local->backend;
    struct measuring *measuring = must_alloc(sizeof *measuring);
    measuring->fd = fcntl(local->disk.fd, F_DUPFD_CLOEXEC, 0);
    if (!workers_call(backend->workers, backend->sched, local->deadline, measuring_run, free, measuring))
        return error_set(err, ETIMEDOUT, "the disk does not answer");
    uint64_t size_bytes = measuring->size_bytes;
    free(measuring);
    member->size_bytes = local->disk.size_bytes = max_u64(member->size_bytes, size_bytes);
    return size_bytes ? 0 : error_set(err, EIO, "cannot learn its size");
}

static struct member_health local_health(struct member *member)
{
    struct local *local = CONTAINER_OF(member, struct local, member);
    if (local->disk.kind == DISK_FILE)
        return (struct member_health){.finding = "it is a file"};
    if (!local->smart)
        local->smart = smart_watch_begin(local->backend->workers, local->backend->sched, &local->disk.smart);
    return smart_watch_health(local->smart);
}

static struct member *local_create(struct backend *backend, const char *path, const struct local_disk *disk,
                                   uint64_t deadline)
{
    static const struct member_ops ops = {.submit = local_submit,
                                          .close = local_close,
                                          .abandon = local_abandon,
                                          .wipe_signatures = local_wipe_signatures,
                                          .measure = local_measure,
                                          .health = local_health};
    struct local *local = must_alloc(sizeof *local);
    local->member.ops = &ops;
    local->member.size_bytes = disk->size_bytes;
    text_copy(local->member.location, sizeof local->member.location, path);
    text_copy(local->member.serial, sizeof local->member.serial, disk->serial);
    text_copy(local->member.domain, sizeof local->member.domain, disk->domain);
    local->member.io_bytes_best = disk->io_bytes_best;
    local->member.site = disk->site;
    local->member.hazard = disk->hazard;
    local->member.discards = disk->discards;
    local->deadline = deadline;
    list_init(&local->hang.link);
    local->backend = backend;
    local->disk = *disk;
    list_init(&local->queued);
    list_init(&local->finished);
    list_init(&local->flights);
    local->turn = timer_new(backend->events, run_turn, local);
    local->watchdog = timer_new(backend->events, watch, local);
    return &local->member;
}

struct local_opening {
    char path[MEMBER_LOCATION_BYTES];
    struct member_options options;
    struct local_disk disk;
    struct error err;
    int status;
    struct hang hang;
};

static void opening_run(void *argument)
{
    struct local_opening *opening = argument;
    opening->status = disk_open(opening->path, &opening->options, &opening->disk, &opening->err);
}

static void opening_abandon(void *argument)
{
    struct local_opening *opening = argument;
    list_remove(&opening->hang.link);
    if (!opening->status)
        disk_close(&opening->disk);
    free(opening);
}

int local_open(struct backend *backend, const char *path, const struct member_options *options,
               struct member **member, struct error *err)
{
    if (options->hasty && is_hanging(backend, path))
        return error_set(err, ETIMEDOUT, "the disk does not answer");
    uint64_t deadline =
        options->hasty ? min_u64(HASTY_DEADLINE, backend->local_deadline) : backend->local_deadline;
    struct local_opening *opening = must_alloc(sizeof *opening);
    text_copy(opening->path, sizeof opening->path, path);
    opening->options = *options;
    if (!workers_call(backend->workers, backend->sched,
                      options->hasty ? HASTY_DEADLINE : max_u64(deadline, OPEN_DEADLINE_MIN), opening_run,
                      opening_abandon, opening)) {
        hang_begin(backend, &opening->hang, opening->path);
        return error_set(err, ETIMEDOUT, "the disk does not answer");
    }
    int status = opening->status;
    if (!status)
        *member = local_create(backend, path, &opening->disk, deadline);
    else if (err)
        *err = opening->err;
    free(opening);
    return status;
}
