/* Taking out of log areas what would mislead a replay: another history's batches, and bad sectors. */
#include "reo/store/log/state.h"

/* Zeros the pages if any of them may begin a batch or cannot be read. */
static int clear_piece(struct log *log, struct member *member, int as_disk, uint64_t offset, size_t pages,
                       uint8_t *bytes)
{
    int status = member_transfer(log->store->sched, member, MEMBER_READ, offset, bytes, pages * PAGE_BYTES);
    if (!status && as_disk >= 0)
        disk_decrypt(log->members, &(struct transfer){.disk = (uint8_t)as_disk,
                                                      .offset = offset,
                                                      .bytes = bytes,
                                                      .pages = (uint32_t)pages});
    bool found = status == EIO;
    for (size_t i = 0; i < pages && !status && !found; i++)
        found = batch_page_has_magic(bytes + i * PAGE_BYTES);
    if (!found)
        return status;
    store_reached(log->store, "log area cleared");
    memset(bytes, 0, pages * PAGE_BYTES);
    return member_transfer(log->store->sched, member, MEMBER_WRITE, offset, bytes, pages * PAGE_BYTES);
}

int log_clear(struct log *log, struct member *member, int as_disk)
{
    const struct pool_format *format = log->format;
    bool void_already = format_all_keyed(format) && as_disk < 0; /* see batch_header_bind */
    uint64_t end = void_already ? 0 : format->log_bytes;
    uint8_t *bytes = must_alloc_pages(MEMBER_IO_BYTES_MAX / PAGE_BYTES);
    int status = 0;
    for (uint64_t done = 0; done < end && !status; done += MEMBER_IO_BYTES_MAX)
        status =
            log->store->stopped
                ? ESHUTDOWN
                : clear_piece(log, member, as_disk, log_offset(format) + done,
                              min_u64(MEMBER_IO_BYTES_MAX, format->log_bytes - done) / PAGE_BYTES, bytes);
    free(bytes);
    return status ? status : member_transfer(log->store->sched, member, MEMBER_SYNC, 0, NULL, 0);
}

static bool holds_batch(const struct log *log, const struct log_area *area, uint64_t position)
{
    uint64_t size = log->format->log_bytes;
    uint64_t at = area->tail + (position + size - area->tail % size) % size;
    bool skipped = area->skipped && at >= area->skipped && at < divide_up(area->skipped, size) * size;
    return at < area->head && !skipped;
}

/* A batch that lies on a bad sector has been written over it since it was read, or soon stops counting. */
static void overwrite_bad_sectors(struct log *log, struct transfer *transfers, size_t count)
{
    size_t bad = 0;
    for (size_t i = 0; i < count; i++) {
        struct transfer transfer = transfers[i];
        if (transfer.status != EIO ||
            holds_batch(log, &log->areas[transfer.disk], transfer.offset - log_offset(log->format)))
            continue;
        store_reached(log->store, "log area mended");
        disk_damaged(log->members, transfer.disk, EIO);
        log->mending |= BIT(transfer.disk);
        transfer.bytes = (uint8_t *)zero_page;
        transfer.lent = NULL;
        transfers[bad++] = transfer;
    }
    uint64_t disks = log->mending;
    transfers_run(log->members, MEMBER_WRITE, transfers, bad);
    log->mending = 0;
    waitq_wake(&log->store->room);
    disks_sync(log->members, disks);
}

void log_scrub(struct log *log, uint64_t position, size_t pages)
{
    uint64_t since = members_changes(log->members);
    size_t count = 0, most = bit_count(disks_live(log->members)) * pages;
    struct transfer *transfers = must_alloc(most * sizeof *transfers);
    struct page **buffers = must_alloc(most * sizeof *buffers);
    BITS_EACH (disk, disks_live(log->members)) {
        for (size_t page = 0; page < pages; page++, count++) {
            buffers[count] = page_take(&log->store->pages);
            transfers[count] =
                (struct transfer){.disk = (uint8_t)disk,
                                  .offset = log_offset(log->format) + position + page * PAGE_BYTES,
                                  .bytes = buffers[count]->bytes,
                                  .lent = buffers[count],
                                  .pages = 1};
        }
    }
    transfers_run(log->members, MEMBER_READ, transfers, count);
    uint64_t intact = disks_intact(log->members, since);
    for (size_t i = 0; i < count; i++)
        transfers[i].status = intact & BIT(transfers[i].disk) ? transfers[i].status : ENODEV;
    overwrite_bad_sectors(log, transfers, count);
    while (count)
        page_drop(&log->store->pages, buffers[--count]);
    free(buffers);
    free(transfers);
}
