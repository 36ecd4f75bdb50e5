/* Taking out of log areas what would mislead a replay: another history's batches, and bad sectors. */
#include "reo/store/store.h"

/* Zeros the pages if any of them begins a batch of the pool or cannot be read. */
static int clear_piece(struct store *store, struct member *member, uint64_t offset, size_t pages,
                       uint8_t *bytes)
{
    int status = member_transfer(store->sched, member, MEMBER_READ, offset, bytes, pages * PAGE_BYTES);
    bool found = status == EIO;
    for (size_t i = 0; i < pages && !status && !found; i++)
        found = batch_header_decode(&store->label, bytes + i * PAGE_BYTES, &(struct batch_header){0});
    if (!found)
        return status;
    store_reached(store, "log area cleared");
    memset(bytes, 0, pages * PAGE_BYTES);
    return member_transfer(store->sched, member, MEMBER_WRITE, offset, bytes, pages * PAGE_BYTES);
}

int log_clear(struct store *store, struct member *member)
{
    const struct label *label = &store->label;
    uint8_t *bytes = must_alloc_pages(MEMBER_IO_BYTES_MAX / PAGE_BYTES);
    int status = 0;
    for (uint64_t done = 0; done < label->log_bytes && !status; done += MEMBER_IO_BYTES_MAX)
        status = store->stopped
                     ? ESHUTDOWN
                     : clear_piece(store, member, log_offset(label) + done,
                                   min_u64(MEMBER_IO_BYTES_MAX, label->log_bytes - done) / PAGE_BYTES, bytes);
    free(bytes);
    return status ? status : member_transfer(store->sched, member, MEMBER_SYNC, 0, NULL, 0);
}

static bool holds_batch(const struct store *store, const struct disk *disk, uint64_t position)
{
    uint64_t size = store->label.log_bytes;
    uint64_t at = disk->log_tail + (position + size - disk->log_tail % size) % size;
    bool skipped =
        disk->log_skipped && at >= disk->log_skipped && at < divide_up(disk->log_skipped, size) * size;
    return at < disk->log_head && !skipped;
}

/* A batch that lies on a bad sector has been written over it since it was read, or soon stops counting. */
static void overwrite_bad_sectors(struct store *store, struct transfer *transfers, size_t count)
{
    size_t bad = 0;
    for (size_t i = 0; i < count; i++) {
        struct transfer transfer = transfers[i];
        if (transfer.status != EIO ||
            holds_batch(store, &store->disks[transfer.disk], transfer.offset - log_offset(&store->label)))
            continue;
        store_reached(store, "log area mended");
        disk_damaged(store, transfer.disk, EIO);
        store->log.mending |= BIT(transfer.disk);
        transfer.bytes = (uint8_t *)zero_page;
        transfers[bad++] = transfer;
    }
    uint64_t disks = store->log.mending;
    transfers_run(store, MEMBER_WRITE, transfers, bad);
    store->log.mending = 0;
    waitq_wake(&store->room);
    disks_sync(store, disks);
}

void log_scrub(struct store *store, uint64_t position, size_t pages)
{
    uint64_t since = store->changes;
    size_t count = 0, most = bit_count(store->live) * pages;
    struct transfer *transfers = must_alloc(most * sizeof *transfers);
    uint8_t *bytes = must_alloc_pages(most);
    BITS_EACH (disk, store->live) {
        for (size_t page = 0; page < pages; page++, count++)
            transfers[count] =
                (struct transfer){.disk = (uint8_t)disk,
                                  .offset = log_offset(&store->label) + position + page * PAGE_BYTES,
                                  .bytes = bytes + count * PAGE_BYTES,
                                  .pages = 1};
    }
    transfers_run(store, MEMBER_READ, transfers, count);
    uint64_t intact = disks_intact(store, since);
    for (size_t i = 0; i < count; i++)
        transfers[i].status = intact & BIT(transfers[i].disk) ? transfers[i].status : ENODEV;
    overwrite_bad_sectors(store, transfers, count);
    free(bytes);
    free(transfers);
}
