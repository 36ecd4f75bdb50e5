/*
 * The disk of the REO paper's table 2, shrunk so that a full seek spans whatever size it is given. It serves
 * one request at a time in one-way elevator order, and has no write cache, so a sync has nothing to do.
 */
#include "clients/sim/disk.h"

#include "clients/sim/mechanics.h"

#include <stdio.h>

#define TRACK_BYTES (512 * KIB)

struct seeking_disk {
    struct member member;
    struct sched *sched;
    struct disk_totals *totals;
    struct list queue; /* in order of arrival, whose time is in scratch[0] */
    uint64_t head;     /* where the last transfer ended */
    bool serving, closed;
    uint8_t **pages; /* NULL for zeros */
};

static uint64_t positioning_time(const struct seeking_disk *disk, uint64_t offset)
{
    /* The track buffer keeps a sequential stream from missing a turn. */
    if (offset == disk->head)
        return 0;
    double tracks = (double)llabs((long long)(offset / TRACK_BYTES) - (long long)(disk->head / TRACK_BYTES));
    double stroke = (tracks - 1) * TRACK_BYTES / (double)disk->member.size_bytes;
    uint64_t seek = tracks < 1 ? 0 : seek_time(stroke);
    uint64_t angle = (sched_now(disk->sched) + seek) % TURN_TIME;
    return seek + (offset % TRACK_BYTES * TURN_TIME / TRACK_BYTES + TURN_TIME - angle) % TURN_TIME;
}

static struct member_io *take_next(struct seeking_disk *disk)
{
    struct member_io *next = CONTAINER_OF(disk->queue.next, struct member_io, link);
    if (next->op != MEMBER_SYNC && sched_now(disk->sched) - next->scratch[0] < PATIENCE) {
        LIST_EACH (struct member_io, io, &disk->queue, link) {
            /* Offsets behind the head wrap round, and so come last. */
            if (io->op == MEMBER_SYNC || io->offset - disk->head < next->offset - disk->head)
                next = io;
            if (io->op == MEMBER_SYNC)
                break;
        }
    }
    list_remove(&next->link);
    return next;
}

static void transfer_page(uint8_t **stored, uint8_t *bytes, enum member_op op)
{
    static const uint8_t zeros[PAGE_BYTES];
    if (op == MEMBER_READ) {
        memcpy(bytes, *stored ? *stored : zeros, PAGE_BYTES);
    } else if (!memcmp(bytes, zeros, PAGE_BYTES)) {
        free(*stored);
        *stored = NULL;
    } else {
        *stored = memcpy(must_realloc(*stored, PAGE_BYTES), bytes, PAGE_BYTES);
    }
}

static void transfer(struct seeking_disk *disk, const struct member_io *io)
{
    REQUIRE(io->offset + io->length <= disk->member.size_bytes);
    uint64_t time = positioning_time(disk, io->offset) + io->length * TURN_TIME / TRACK_BYTES;
    fiber_sleep(disk->sched, time);
    uint8_t **stored = disk->pages + io->offset / PAGE_BYTES;
    for (int i = 0; i < io->iov_count; i++)
        for (size_t at = 0; at < io->iov[i].iov_len; at += PAGE_BYTES)
            transfer_page(stored++, (uint8_t *)io->iov[i].iov_base + at, io->op);
    disk->head = io->offset + io->length;
    disk->totals->ios++;
    disk->totals->bytes += io->length;
    disk->totals->access_time += time;
    disk->totals->read_time += io->op == MEMBER_READ ? time : 0;
}

static void free_if_unused(struct seeking_disk *disk)
{
    if (disk->serving || !disk->closed)
        return;
    for (uint64_t page = 0; page < disk->member.size_bytes / PAGE_BYTES; page++)
        free(disk->pages[page]);
    free(disk->pages);
    free(disk);
}

static void serve(void *argument)
{
    struct seeking_disk *disk = argument;
    while (!list_empty(&disk->queue)) {
        struct member_io *io = take_next(disk);
        if (io->op != MEMBER_SYNC)
            transfer(disk, io);
        io->status = 0;
        io->done(io);
    }
    disk->serving = false;
    free_if_unused(disk);
}

static void submit(struct member *member, struct member_io *io)
{
    struct seeking_disk *disk = CONTAINER_OF(member, struct seeking_disk, member);
    io->scratch[0] = sched_now(disk->sched);
    list_append(&disk->queue, &io->link);
    if (!disk->serving)
        fiber_spawn(disk->sched, serve, disk);
    disk->serving = true;
}

static void close_disk(struct member *member)
{
    struct seeking_disk *disk = CONTAINER_OF(member, struct seeking_disk, member);
    disk->closed = true;
    free_if_unused(disk);
}

struct member *seeking_disk_create(struct sched *sched, unsigned number, uint64_t size_bytes,
                                   struct disk_totals *totals)
{
    static const struct member_ops ops = {.submit = submit, .close = close_disk};
    struct seeking_disk *disk = must_alloc(sizeof(*disk));
    disk->member.ops = &ops;
    disk->member.size_bytes = size_bytes / PAGE_BYTES * PAGE_BYTES;
    snprintf(disk->member.location, sizeof(disk->member.location), "disk%u", number);
    disk->sched = sched;
    disk->totals = totals;
    disk->pages = must_alloc(size_bytes / PAGE_BYTES * sizeof(*disk->pages));
    list_init(&disk->queue);
    return &disk->member;
}
