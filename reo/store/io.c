/* Member I/O for fibers: coalescing, shared syncs, and what a failure means. */
#include "reo/store/store.h"

struct request {
    struct member_io io;
    struct store *store;
    struct group *group;
    unsigned disk;
    uint64_t started, covers;
    struct transfer *first;
    size_t count;
};

static void measure(struct disk *disk, const struct request *request, uint64_t now)
{
    uint64_t latency = now - request->started;
    disk->latencies[min_u64(64 - (unsigned)__builtin_clzll(latency | 1), LATENCY_BUCKETS - 1)]++;
    if (disk->busy_since && request->io.op != MEMBER_SYNC)
        disk->answer_time = disk->answer_time / 2 + (now - disk->busy_since) / 2;
    disk->busy_since = 0;
    if (request->io.op == MEMBER_READ) {
        disk->read_latency = disk->read_latency - disk->read_latency / 4 + latency / 4;
        disk->latest_latency = latency;
        disk->last_read = now;
    }
}

static bool lacks_room(const struct member_io *io)
{
    return io->op == MEMBER_WRITE && io->status == ENOSPC;
}

static bool ends_service(const struct member_io *io)
{
    return io->status && !(io->op == MEMBER_READ && io->status == EIO) && !lacks_room(io);
}

static void request_done(struct member_io *io)
{
    struct request *request = CONTAINER_OF(io, struct request, io);
    struct store *store = request->store;
    struct disk *disk = &store->disks[request->disk];
    uint64_t now = sched_now(store->sched);
    stalls_io_ends(store, request->disk, io->op, request->started, now);
    disk->outstanding--;
    disk->writes_done += io->op == MEMBER_WRITE;
    if (io->status == ESTALE) {
        store_reached(store, "fenced");
        store_stop(store, "another gateway has taken it over");
    } else if (ends_service(io) && store->live & BIT(request->disk)) {
        store_reached(store, io->op == MEMBER_SYNC ? "sync failed" : "member failed");
        struct label_member *member = &store->label.members[request->disk];
        *(io->op == MEMBER_READ ? &member->read_errors : &member->write_errors) += !io->disconnected;
        disk_drop(store, request->disk,
                  io->disconnected ? "its node does not answer, or has restarted" : strerror(io->status));
    } else if (!io->status) {
        measure(disk, request, now);
    }
    if (io->op == MEMBER_SYNC) {
        if (!io->status)
            disk->writes_synced = request->covers;
        disk->syncing = false;
        waitq_wake(&disk->synced);
    }
    if (!(store->live & BIT(request->disk)))
        waitq_wake(&store->events); /* the monitor closes it */
    group_done(request->group);
}

static void submit(struct store *store, struct request *request, struct group *group)
{
    struct disk *disk = &store->disks[request->disk];
    REQUIRE(request->io.op == MEMBER_READ || !store->read_only);
    if (store->stopped || !(store->live & BIT(request->disk))) {
        request->io.status = ENODEV;
        return;
    }
    if (request->io.op == MEMBER_WRITE && full_trial_overlaps(store, request->disk, &request->io)) {
        request->io.status = ENOSPC;
        return;
    }
    request->store = store;
    request->group = group;
    request->started = sched_now(store->sched);
    request->io.done = request_done;
    stalls_io_begins(store, request->disk, request->io.op, request->started);
    if (!disk->outstanding++)
        disk->busy_since = request->started;
    group_add(group);
    disk->member->ops->submit(disk->member, &request->io);
}

static int compare_transfers(const void *a, const void *b)
{
    const struct transfer *x = a, *y = b;
    return x->disk != y->disk ? x->disk - y->disk : compare_u64(x->offset, y->offset);
}

/* Makes one request of as many of the transfers as follow each other on a disk. */
static void gather(struct request *request, enum member_op op, struct transfer *transfers, size_t count,
                   struct iovec *iov)
{
    *request = (struct request){.io = {.op = op, .offset = transfers->offset, .iov = iov},
                                .disk = transfers->disk,
                                .first = transfers};
    struct member_io *io = &request->io;
    for (; request->count < count; request->count++) {
        const struct transfer *next = &transfers[request->count];
        size_t length = (size_t)next->pages * PAGE_BYTES;
        if (next->disk != request->disk || next->offset != io->offset + io->length ||
            io->length + length > MEMBER_IO_BYTES_MAX || io->iov_count == MEMBER_IOV_MAX)
            break;
        struct iovec *last = io->iov_count ? &iov[io->iov_count - 1] : NULL;
        if (last && (uint8_t *)last->iov_base + last->iov_len == next->bytes)
            last->iov_len += length;
        else
            iov[io->iov_count++] = (struct iovec){next->bytes, length};
        io->length += length;
    }
    REQUIRE(request->count > 0);
}

static void conclude(struct store *store, const struct request *request)
{
    struct disk *disk = &store->disks[request->disk];
    bool read = request->io.op == MEMBER_READ;
    int status = request->io.status == 0 ? 0 : read && request->io.status == EIO ? EIO : ENODEV;
    if (!status) {
        *(read ? &disk->read_bytes : &disk->written_bytes) += request->io.length;
        *(read ? &disk->read_ios : &disk->write_ios) += 1;
    }
    for (size_t i = 0; i < request->count; i++)
        request->first[i].status = status;
    if (status == EIO && request->count > 1) {
        /* Halving finds the bad pages, so that the others are not blamed. */
        size_t half = request->count / 2;
        transfers_run(store, MEMBER_READ, request->first, half);
        transfers_run(store, MEMBER_READ, request->first + half, request->count - half);
    }
}

static bool sorted(const struct transfer *transfers, size_t count)
{
    for (size_t i = 1; i < count; i++) {
        if (compare_transfers(&transfers[i - 1], &transfers[i]) > 0)
            return false;
    }
    return true;
}

/* Submits again, until none is left, the writes that found no room. */
static int outwait_fullness(struct store *store, struct request *requests, size_t count, uint64_t since,
                            bool may_fail)
{
    for (struct request *request = requests; request < requests + count;) {
        if (!lacks_room(&request->io)) {
            request++;
            continue;
        }
        int status = full_wait(store, request->disk, since, may_fail);
        if (status == EDQUOT)
            return status;
        struct group group;
        group_init(&group, store->sched);
        for (struct request *next = request; next < requests + count; next++) {
            if (next->disk != request->disk || !lacks_room(&next->io))
                continue;
            next->io.status = status;
            if (!status)
                submit(store, next, &group);
        }
        group_wait(&group);
    }
    return 0;
}

static int run(struct store *store, enum member_op op, struct transfer *transfers, size_t count,
               bool may_fail)
{
    struct request few_requests[8];
    struct iovec few_iovs[COUNT_OF(few_requests)];
    bool few = count <= COUNT_OF(few_requests);
    struct request *requests = few ? few_requests : must_realloc(NULL, count * sizeof *requests);
    struct iovec *iovs = few ? few_iovs : must_realloc(NULL, count * sizeof *iovs);
    if (!sorted(transfers, count))
        qsort(transfers, count, sizeof *transfers, compare_transfers);
    struct group group;
    group_init(&group, store->sched);
    size_t request_count = 0;
    uint64_t since = store->changes;
    for (size_t i = 0; i < count; i += requests[request_count++].count) {
        gather(&requests[request_count], op, transfers + i, count - i, iovs + i);
        submit(store, &requests[request_count], &group);
    }
    group_wait(&group);
    int status = op == MEMBER_WRITE ? outwait_fullness(store, requests, request_count, since, may_fail) : 0;
    for (size_t i = 0; i < request_count; i++)
        conclude(store, &requests[i]);
    if (!few) {
        free(requests);
        free(iovs);
    }
    return status;
}

void transfers_run(struct store *store, enum member_op op, struct transfer *transfers, size_t count)
{
    run(store, op, transfers, count, false);
}

int transfers_try_write(struct store *store, struct transfer *transfers, size_t count)
{
    return run(store, MEMBER_WRITE, transfers, count, true);
}

int disk_transfer(struct store *store, enum member_op op, unsigned disk, uint64_t offset, void *bytes,
                  size_t pages)
{
    for (size_t done = 0; done < pages;) {
        struct transfer transfer = {.disk = (uint8_t)disk,
                                    .offset = offset + done * PAGE_BYTES,
                                    .bytes = (uint8_t *)bytes + done * PAGE_BYTES,
                                    .pages =
                                        (uint32_t)min_u64(pages - done, MEMBER_IO_BYTES_MAX / PAGE_BYTES)};
        transfers_run(store, op, &transfer, 1);
        if (transfer.status)
            return transfer.status;
        done += transfer.pages;
    }
    return 0;
}

void disk_probe(struct store *store, unsigned index)
{
    struct page *page = page_take(&store->pages);
    struct iovec iov = {page->bytes, PAGE_BYTES};
    struct request request = {.io = {.op = MEMBER_READ, .iov = &iov, .iov_count = 1, .length = PAGE_BYTES},
                              .disk = index};
    struct group group;
    group_init(&group, store->sched);
    submit(store, &request, &group);
    group_wait(&group);
    page_drop(&store->pages, page);
}

void disks_sync(struct store *store, uint64_t disks)
{
    uint64_t wanted[POOL_MEMBERS_MAX], since = store->changes;
    struct request requests[POOL_MEMBERS_MAX];
    BITS_EACH (i, disks)
        wanted[i] = store->disks[i].writes_done;
    while ((disks &= disks_intact(store, since)) && !store->stopped) {
        struct group group;
        group_init(&group, store->sched);
        BITS_EACH (i, disks) {
            struct disk *disk = &store->disks[i];
            if (disk->writes_synced >= wanted[i]) {
                disks &= ~BIT(i);
            } else if (!disk->syncing) {
                disk->syncing = true;
                requests[i] =
                    (struct request){.io.op = MEMBER_SYNC, .disk = (unsigned)i, .covers = disk->writes_done};
                submit(store, &requests[i], &group);
            }
        }
        if (group.pending)
            group_wait(&group);
        else if (disks)
            waitq_wait(&store->disks[__builtin_ctzll(disks)].synced);
    }
}

struct lone_request {
    struct member_io io;
    struct group group;
};

static void lone_request_done(struct member_io *io)
{
    group_done(&CONTAINER_OF(io, struct lone_request, io)->group);
}

int member_transfer(struct sched *sched, struct member *member, enum member_op op, uint64_t offset,
                    void *bytes, size_t length)
{
    struct iovec iov = {bytes, length};
    struct lone_request request = {.io = {.op = op,
                                          .offset = offset,
                                          .iov = &iov,
                                          .iov_count = length > 0,
                                          .length = length,
                                          .done = lone_request_done}};
    group_init(&request.group, sched);
    group_add(&request.group);
    member->ops->submit(member, &request.io);
    group_wait(&request.group);
    return request.io.status;
}
