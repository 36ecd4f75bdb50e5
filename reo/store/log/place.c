/*
 * Where batches go. Every member has a log area, used as a ring, and each batch goes to `copies` members that
 * are live at the time: in as many domains as there are, and within that on fast members. The label says how
 * few copies any batch may have, so that recovery can tell whether absent members might hold the only ones.
 */
#include "reo/store/log/state.h"

void log_measure(struct log *log)
{
    log->fill = 0;
    BITS_EACH (i, disks_live(log->members))
        log->fill = max_u64(log->fill, log->areas[i].head - log->areas[i].tail);
}

/* Where the batch would start: it never wraps. */
static uint64_t position_for(const struct log *log, uint64_t disk, uint64_t bytes)
{
    uint64_t head = log->areas[disk].head, left = log->format->log_bytes - head % log->format->log_bytes;
    return bytes <= left ? head : head + left;
}

static uint64_t with_room(const struct log *log, uint64_t disks, uint64_t bytes)
{
    BITS_EACH (i, disks) {
        if (position_for(log, i, bytes) + bytes - log->areas[i].tail > log->format->log_bytes)
            disks &= ~BIT(i);
    }
    return disks & ~log->mending;
}

/* Adds to `holders` until there are enough. Returns 0 if the areas are too full for that. */
static uint64_t choose(const struct log *log, uint64_t holders, uint64_t bytes)
{
    uint64_t room[POOL_MEMBERS_MAX], disks = log_disks(log->members),
                                     candidates = with_room(log, disks, bytes);
    BITS_EACH (i, candidates) {
        const struct log_area *area = &log->areas[i];
        room[i] = (disk_has(log->members, i, MEMBER_IS_FAST) + 1) * log->format->log_bytes + 1 -
                  (area->head - area->tail);
        room[i] = disks_slow(log->members) & BIT(i) ? 0 : room[i];
    }
    while (bit_count(holders) < min_u64(format_log_copies(log->format), bit_count(disks))) {
        int disk = disk_choose(log->members, candidates, holders, room);
        if (disk < 0)
            return 0;
        holders |= BIT(disk);
    }
    return holders;
}

uint64_t log_next_disks(const struct log *log)
{
    return choose(log, 0, 0);
}

/* The label must admit to a thinner spread before any batch relies on it. */
static void note_spread(struct log *log, uint64_t holders)
{
    uint8_t copies = (uint8_t)bit_count(holders), domains = (uint8_t)domain_count(log->members, holders);
    log->least_copies = (uint8_t)min_u64(log->least_copies, copies);
    log->least_domains = (uint8_t)min_u64(log->least_domains, domains);
    if (copies < log->section.copies || domains < log->section.domains)
        labels_outdate(log->members);
    log->section.copies = (uint8_t)min_u64(log->section.copies, copies);
    log->section.domains = (uint8_t)min_u64(log->section.domains, domains);
}

/* New batches stay on one set of disks for a while, so that each disk sees long sequential runs. */
static uint64_t targets_for(struct log *log, const struct batch *batch, uint64_t bytes)
{
    bool still_usable = log->current && log->current_at == members_changes(log->members) &&
                        with_room(log, log->current, bytes) == log->current;
    /* A stream keeps all members equally busy, so they take its batches in turn. */
    bool stays = !batch->has_strips && log->current_bytes < log->format->log_bytes / 32;
    if (!batch->holders && still_usable && stays) {
        log->current_bytes += bytes;
        return log->current;
    }
    uint64_t targets = choose(log, batch->holders, bytes);
    if (targets)
        note_spread(log, targets);
    if (!batch->holders) {
        log->current = targets;
        log->current_at = members_changes(log->members);
        log->current_bytes = bytes;
    }
    return targets;
}

static void write_copies(struct log *log, const struct batch *batch, uint64_t disks)
{
    size_t pages = batch->pages.count, count = 0;
    struct transfer *transfers = must_realloc(NULL, bit_count(disks) * pages * sizeof *transfers);
    struct page *headers[POOL_MEMBERS_MAX];
    BITS_EACH (i, disks) {
        headers[i] = page_take(&log->store->pages);
        memcpy(headers[i]->bytes, batch->pages.at[0]->bytes, PAGE_BYTES);
        batch_header_bind(headers[i]->bytes, disk_entry(log->members, i)->id);
        uint64_t position = position_for(log, i, pages * PAGE_BYTES);
        uint64_t offset = log_offset(log->format) + position % log->format->log_bytes;
        if (position != log->areas[i].head)
            log->areas[i].skipped = log->areas[i].head;
        log->areas[i].head = position + pages * PAGE_BYTES;
        for (size_t index = 0; index < pages; index++) {
            struct page *page = index ? batch->pages.at[index] : headers[i];
            transfers[count++] = (struct transfer){.disk = (uint8_t)i,
                                                   .offset = offset + index * PAGE_BYTES,
                                                   .bytes = page->bytes,
                                                   .lent = page,
                                                   .pages = 1};
        }
    }
    log_measure(log);
    transfers_run(log->members, MEMBER_WRITE, transfers, count);
    BITS_EACH (i, disks)
        page_drop(&log->store->pages, headers[i]);
    free(transfers);
}

int log_place(struct log *log, struct batch *batch)
{
    for (;;) {
        if (labels_settle(log->members))
            return ESHUTDOWN;
        if (batch->holders & ~disks_intact(log->members, batch->placed_at))
            store_reached(log->store, "batch mirrored again");
        batch->holders &= disks_intact(log->members, batch->placed_at);
        batch->placed_at = members_changes(log->members);
        uint64_t targets = targets_for(log, batch, batch->pages.count * PAGE_BYTES);
        if (!targets) {
            waitq_wait(&log->store->room);
        } else if (!labels_are_outdated(log->members)) {
            write_copies(log, batch, targets & ~batch->holders);
            batch->holders = targets;
            if (batch->placed_at == members_changes(log->members))
                return log->store->stopped ? ESHUTDOWN : 0;
        }
    }
}

int log_mirror_replayed(struct log *log)
{
    LIST_EACH (struct batch, batch, &log->unsynced, link) {
        if (log_place(log, batch))
            return ESHUTDOWN;
    }
    return 0;
}
