/*
 * Member I/O for fibers: coalescing, shared syncs, and what a failure means.
 *
 * A request that fails takes its disk out of service before its fiber goes on, unless it only met a bad
 * sector or found no room. A sync covers the writes that had ended when it began, and each disk has one at a
 * time.
 */
#include "reo/store/members/state.h"

struct disk_request {
    struct member_io io;
    struct members *members;
    struct group *group;
    unsigned disk;
    uint64_t started, ended, covers;
    struct transfer *first;
    size_t count;
};

static void measure(struct disk *disk, const struct disk_request *request, uint64_t now)
{
    uint64_t latency = now - request->started;
    disk->latencies[min_u64(64 - (unsigned)__builtin_clzll(latency | 1), LATENCY_BUCKETS - 1)]++;
    if (disk->busy_since && request->io.op != MEMBER_SYNC)
        disk->answer_time = disk->answer_time / 2 + (now - disk->busy_since) / 2;
    disk->busy_since = 0;
    if (request->io.op == MEMBER_READ) {
        disk->last_read = now;
        if (request->started < disk->discarded_at) /* it may have waited for that discard */
            return;
        disk->read_latency = disk->read_latency - disk->read_latency / 4 + latency / 4;
        disk->latest_latency = latency;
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

static void drop_for_failure(struct members *members, unsigned index, const struct member_io *io)
{
    struct member_entry *entry = &members->section.entries[index];
    store_reached(members->store, io->op == MEMBER_SYNC ? "sync failed" : "member failed");
    if (io->disconnected) {
        disk_drop(members, index, "its node does not answer, or has restarted");
        return;
    }
    if (io->op == MEMBER_READ)
        entry->read_errors++;
    else
        entry->write_errors++;
    disk_drop(members, index, strerror(io->status));
}

static void request_done(struct member_io *io)
{
    struct disk_request *request = CONTAINER_OF(io, struct disk_request, io);
    struct members *members = request->members;
    struct disk *disk = &members->disks[request->disk];
    uint64_t now = store_now(members->store);
    stalls_io_ends(members, request->disk, io->op, request->started, now);
    disk->outstanding--;
    request->ended = now;
    load_ends(&disk->load, now);
    disk->writes_done += io->op == MEMBER_WRITE;
    if (io->status == ESTALE) {
        store_reached(members->store, "fenced");
        store_stop(members->store, "another gateway has taken it over");
    } else if (ends_service(io) && members->live & BIT(request->disk)) {
        drop_for_failure(members, request->disk, io);
    } else if (!io->status) {
        measure(disk, request, now);
    }
    if (io->op == MEMBER_SYNC) {
        if (!io->status)
            disk->writes_synced = request->covers;
        disk->syncing = false;
        waitq_wake(&disk->synced);
    }
    if (!(members->live & BIT(request->disk)))
        waitq_wake(&members->store->events); /* the monitor closes it */
    group_done(request->group);
}

static void submit(struct members *members, struct disk_request *request, struct group *group)
{
    struct disk *disk = &members->disks[request->disk];
    REQUIRE(request->io.op == MEMBER_READ || !members->store->read_only);
    if (members->store->stopped || !(members->live & BIT(request->disk))) {
        request->io.status = ENODEV;
        return;
    }
    if (request->io.op == MEMBER_WRITE && full_trial_overlaps(members, request->disk, &request->io)) {
        request->io.status = ENOSPC;
        return;
    }
    request->members = members;
    request->group = group;
    request->started = store_now(members->store);
    request->io.done = request_done;
    stalls_io_begins(members, request->disk, request->io.op, request->started);
    if (!disk->outstanding++)
        disk->busy_since = request->started;
    load_begins(&disk->load, request->started);
    group_add(group);
    member_submit(disk->member, &request->io);
}

static int compare_transfers(const void *a, const void *b)
{
    const struct transfer *x = a, *y = b;
    return x->disk != y->disk ? x->disk - y->disk : compare_u64(x->offset, y->offset);
}

static size_t joined_bytes_max(const struct members *members, unsigned disk)
{
    const struct member *member = members->disks[disk].member;
    return member && member->io_bytes_best ? member->io_bytes_best : MEMBER_IO_BYTES_MAX;
}

/* Makes one request of as many of the transfers as follow each other on a disk. */
static void gather(const struct members *members, struct disk_request *request, enum member_op op,
                   struct transfer *transfers, size_t count, struct iovec *iov, struct page **lent)
{
    *request = (struct disk_request){.io = {.op = op, .offset = transfers->offset, .iov = iov, .lent = lent},
                                     .disk = transfers->disk,
                                     .first = transfers};
    struct member_io *io = &request->io;
    size_t most = max_u64(joined_bytes_max(members, request->disk), (size_t)transfers->pages * PAGE_BYTES);
    for (; request->count < count; request->count++) {
        const struct transfer *next = &transfers[request->count];
        size_t length = (size_t)next->pages * PAGE_BYTES;
        if (next->disk != request->disk || next->offset != io->offset + io->length ||
            io->length + length > most || io->iov_count == MEMBER_IOV_MAX)
            break;
        int last = io->iov_count - 1;
        bool both_plain = last >= 0 && !lent[last] && !next->lent;
        if (both_plain && (uint8_t *)iov[last].iov_base + iov[last].iov_len == next->bytes) {
            iov[last].iov_len += length;
        } else {
            lent[io->iov_count] = next->lent;
            iov[io->iov_count++] = (struct iovec){next->bytes, length};
        }
        io->length += length;
    }
    REQUIRE(request->count > 0);
}

static void conclude(struct members *members, const struct disk_request *request)
{
    struct disk *disk = &members->disks[request->disk];
    bool read = request->io.op == MEMBER_READ;
    int status = request->io.status;
    if (status && !(read && status == EIO))
        status = ENODEV;
    if (!status && read)
        load_count_read(&disk->load, request->io.length, request->ended - request->started);
    else if (!status)
        load_count_write(&disk->load, request->io.length, request->ended - request->started);
    for (size_t i = 0; i < request->count; i++)
        request->first[i].status = status;
    if (status == EIO && request->count > 1) {
        /* Halving finds the bad pages, so that the others are not blamed. */
        size_t half = request->count / 2;
        transfers_run_plain(members, MEMBER_READ, request->first, half, false);
        transfers_run_plain(members, MEMBER_READ, request->first + half, request->count - half, false);
    }
}

static void sort(struct transfer *transfers, size_t count)
{
    size_t sorted = 1;
    while (sorted < count && compare_transfers(&transfers[sorted - 1], &transfers[sorted]) <= 0)
        sorted++;
    if (sorted < count)
        qsort(transfers, count, sizeof *transfers, compare_transfers);
}

/* Submits again, until none is left, the writes that found no room. */
static int outwait_fullness(struct members *members, struct disk_request *requests, size_t count,
                            uint64_t since, bool may_fail)
{
    for (struct disk_request *request = requests; request < requests + count;) {
        if (!lacks_room(&request->io)) {
            request++;
            continue;
        }
        int status = full_wait(members, request->disk, since, may_fail);
        if (status == EDQUOT)
            return status;
        struct group group;
        group_init(&group, members->store->sched);
        for (struct disk_request *next = request; next < requests + count; next++) {
            if (next->disk != request->disk || !lacks_room(&next->io))
                continue;
            next->io.status = status;
            if (!status)
                submit(members, next, &group);
        }
        group_wait(&group);
    }
    return 0;
}

int transfers_run_plain(struct members *members, enum member_op op, struct transfer *transfers, size_t count,
                        bool may_fail)
{
    struct disk_request few_requests[8];
    struct iovec few_iovs[COUNT_OF(few_requests)];
    struct page *few_lent[COUNT_OF(few_requests)];
    bool few = count <= COUNT_OF(few_requests);
    struct disk_request *requests = few ? few_requests : must_realloc(NULL, count * sizeof *requests);
    struct iovec *iovs = few ? few_iovs : must_realloc(NULL, count * sizeof *iovs);
    struct page **lent = few ? few_lent : must_realloc(NULL, count * sizeof *lent);
    struct group group;
    group_init(&group, members->store->sched);
    size_t request_count = 0;
    uint64_t since = members->changes;
    if (op == MEMBER_WRITE)
        discards_outwait(members, transfers, count);
    for (size_t i = 0; i < count; i += requests[request_count++].count) {
        gather(members, &requests[request_count], op, transfers + i, count - i, iovs + i, lent + i);
        submit(members, &requests[request_count], &group);
    }
    group_wait(&group);
    int status = op == MEMBER_WRITE ? outwait_fullness(members, requests, request_count, since, may_fail) : 0;
    for (size_t i = 0; i < request_count; i++)
        conclude(members, &requests[i]);
    if (!few) {
        free(requests);
        free(iovs);
        free(lent);
    }
    return status;
}

static int run(struct members *members, enum member_op op, struct transfer *transfers, size_t count,
               bool may_fail)
{
    sort(transfers, count);
    if (!format_encrypted(members->store->format) || !count)
        return transfers_run_plain(members, op, transfers, count, may_fail);
    if (op == MEMBER_WRITE)
        return encrypted_write(members, transfers, count, may_fail);
    encrypted_read(members, transfers, count);
    return 0;
}

void transfers_run(struct members *members, enum member_op op, struct transfer *transfers, size_t count)
{
    run(members, op, transfers, count, false);
}

int transfers_try_write(struct members *members, struct transfer *transfers, size_t count)
{
    return run(members, MEMBER_WRITE, transfers, count, true);
}

int disk_transfer(struct members *members, enum member_op op, unsigned disk, uint64_t offset, void *bytes,
                  size_t pages)
{
    for (size_t done = 0; done < pages;) {
        struct transfer transfer = {.disk = (uint8_t)disk,
                                    .offset = offset + done * PAGE_BYTES,
                                    .bytes = (uint8_t *)bytes + done * PAGE_BYTES,
                                    .pages =
                                        (uint32_t)min_u64(pages - done, MEMBER_IO_BYTES_MAX / PAGE_BYTES)};
        transfers_run(members, op, &transfer, 1);
        if (transfer.status)
            return transfer.status;
        done += transfer.pages;
    }
    return 0;
}

void disk_probe(struct members *members, unsigned index)
{
    struct page *page = page_take(&members->store->pages);
    struct iovec iov = {page->bytes, PAGE_BYTES};
    struct disk_request request = {
        .io = {.op = MEMBER_READ, .iov = &iov, .iov_count = 1, .length = PAGE_BYTES}, .disk = index};
    struct group group;
    group_init(&group, members->store->sched);
    submit(members, &request, &group);
    group_wait(&group);
    page_drop(&members->store->pages, page);
}

void disks_sync(struct members *members, uint64_t disks)
{
    uint64_t wanted[POOL_MEMBERS_MAX], since = members->changes;
    struct disk_request requests[POOL_MEMBERS_MAX];
    BITS_EACH (i, disks)
        wanted[i] = members->disks[i].writes_done;
    for (;;) {
        disks &= disks_intact(members, since);
        if (!disks || members->store->stopped)
            return;
        struct group group;
        group_init(&group, members->store->sched);
        BITS_EACH (i, disks) {
            struct disk *disk = &members->disks[i];
            if (disk->writes_synced >= wanted[i]) {
                disks &= ~BIT(i);
            } else if (!disk->syncing) {
                disk->syncing = true;
                requests[i] = (struct disk_request){
                    .io.op = MEMBER_SYNC, .disk = (unsigned)i, .covers = disk->writes_done};
                submit(members, &requests[i], &group);
            }
        }
        if (group.pending)
            group_wait(&group);
        else if (disks)
            waitq_wait(&members->disks[__builtin_ctzll(disks)].synced);
    }
}
