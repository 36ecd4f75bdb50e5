/*
 * Where batches go. Every member has a log area, used as a ring, and each batch goes to `copies` members that
 * are live at the time, in as many domains as there are. The label says how few copies any batch may have, so
 * that recovery can tell whether absent members might hold the only ones.
 */
#include "reo/store/store.h"

uint64_t log_disks(const struct store *store)
{
    return store->live & ~disks_with(store, MEMBER_IS_SPARE);
}

void log_measure(struct store *store)
{
    store->log.fill = 0;
    BITS_EACH (i, store->live)
        store->log.fill = max_u64(store->log.fill, store->disks[i].log_head - store->disks[i].log_tail);
}

/* Where the batch would start: it never wraps. */
static uint64_t position_for(const struct store *store, uint64_t disk, uint64_t bytes)
{
    uint64_t head = store->disks[disk].log_head,
             left = store->label.log_bytes - head % store->label.log_bytes;
    return bytes <= left ? head : head + left;
}

static uint64_t with_room(const struct store *store, uint64_t disks, uint64_t bytes)
{
    BITS_EACH (i, disks) {
        if (position_for(store, i, bytes) + bytes - store->disks[i].log_tail > store->label.log_bytes)
            disks &= ~BIT(i);
    }
    return disks & ~store->log.mending;
}

/* Adds to `holders` until there are enough. Returns 0 if the areas are too full for that. */
static uint64_t choose(const struct store *store, uint64_t holders, uint64_t bytes)
{
    uint64_t room[POOL_MEMBERS_MAX], disks = log_disks(store), candidates = with_room(store, disks, bytes);
    BITS_EACH (i, candidates) {
        const struct disk *disk = &store->disks[i];
        room[i] = store->slow & BIT(i) ? 0 : 1 + store->label.log_bytes - (disk->log_head - disk->log_tail);
    }
    while (bit_count(holders) < min_u64(store->label.copies, bit_count(disks))) {
        int disk = disk_choose(store, candidates, holders, room);
        if (disk < 0)
            return 0;
        holders |= BIT(disk);
    }
    return holders;
}

/* The label must admit to a thinner spread before any batch relies on it. */
static void note_spread(struct store *store, uint64_t holders)
{
    struct log *log = &store->log;
    struct label *label = &store->label;
    uint8_t copies = (uint8_t)bit_count(holders), domains = (uint8_t)domain_count(store, holders);
    log->least_copies = (uint8_t)min_u64(log->least_copies, copies);
    log->least_domains = (uint8_t)min_u64(log->least_domains, domains);
    store->label_dirty |= copies < label->log_copies || domains < label->log_domains;
    label->log_copies = (uint8_t)min_u64(label->log_copies, copies);
    label->log_domains = (uint8_t)min_u64(label->log_domains, domains);
}

/* New batches stay on one set of disks for a while, so that each disk sees long sequential runs. */
static uint64_t targets_for(struct store *store, const struct batch *batch, uint64_t bytes)
{
    struct log *log = &store->log;
    if (!batch->holders && log->current && log->current_at == store->changes &&
        log->current_bytes < store->label.log_bytes / 32 &&
        with_room(store, log->current, bytes) == log->current) {
        log->current_bytes += bytes;
        return log->current;
    }
    uint64_t targets = choose(store, batch->holders, bytes);
    if (targets)
        note_spread(store, targets);
    if (!batch->holders) {
        log->current = targets;
        log->current_at = store->changes;
        log->current_bytes = bytes;
    }
    return targets;
}

static void write_copies(struct store *store, const struct batch *batch, uint64_t disks)
{
    size_t pages = batch->pages.count, count = 0;
    struct transfer *transfers = must_realloc(NULL, bit_count(disks) * pages * sizeof *transfers);
    BITS_EACH (i, disks) {
        uint64_t position = position_for(store, i, pages * PAGE_BYTES);
        uint64_t offset = log_offset(&store->label) + position % store->label.log_bytes;
        if (position != store->disks[i].log_head)
            store->disks[i].log_skipped = store->disks[i].log_head;
        store->disks[i].log_head = position + pages * PAGE_BYTES;
        for (size_t page = 0; page < pages; page++)
            transfers[count++] = (struct transfer){.disk = (uint8_t)i,
                                                   .offset = offset + page * PAGE_BYTES,
                                                   .bytes = batch->pages.at[page]->bytes,
                                                   .pages = 1};
    }
    log_measure(store);
    transfers_run(store, MEMBER_WRITE, transfers, count);
    free(transfers);
}

int log_place(struct store *store, struct batch *batch)
{
    for (;;) {
        if (label_settle(store))
            return ESHUTDOWN;
        if (batch->holders & ~disks_intact(store, batch->placed_at))
            store_reached(store, "batch mirrored again");
        batch->holders &= disks_intact(store, batch->placed_at);
        batch->placed_at = store->changes;
        uint64_t targets = targets_for(store, batch, batch->pages.count * PAGE_BYTES);
        if (!targets) {
            waitq_wait(&store->room);
        } else if (!store->label_dirty) {
            write_copies(store, batch, targets & ~batch->holders);
            batch->holders = targets;
            if (batch->placed_at == store->changes)
                return store->stopped ? ESHUTDOWN : 0;
        }
    }
}

struct log_cover log_cover(const struct store *store)
{
    uint64_t trusted = trusted_disks(store);
    return (struct log_cover){.copies = store->label.log_copies_wanted,
                              .holders = disks_with(store, MEMBER_HOLDS_LOG),
                              .whole = trusted & disks_with(store, MEMBER_WHOLE_LOG),
                              .newcomers = trusted & store->log.newcomers};
}

/* Only members that are still `sound` count. */
static int cover_margin(const struct store *store, struct log_cover cover, uint64_t sound)
{
    uint64_t doubtful =
        cover.holders & disks_with(store, MEMBER_LISTED) & ~((cover.whole | cover.newcomers) & sound);
    unsigned copies = (unsigned)min_u64(cover.copies - min_u64(cover.copies, bit_count(doubtful)),
                                        bit_count(cover.whole & sound));
    return copies ? (int)copies - 1 : 0;
}

int log_margin(const struct store *store)
{
    struct log_cover cover = log_cover(store);
    uint64_t sound = cover.whole | cover.newcomers;
    int margin = cover_margin(store, cover, sound);
    /* After a crash, the label before the one that is on its way may be the one that counts. */
    int before = store->log.publishing ? cover_margin(store, store->log.published, sound) : margin;
    return before < margin ? before : margin;
}

bool log_complete(const struct store *store, uint64_t present)
{
    const struct label *label = &store->label;
    uint64_t absent = disks_with(store, MEMBER_HOLDS_LOG) & ~present;
    if (label->flags & LABEL_CLEAN || bit_count(absent) < label->log_copies ||
        domain_count(store, absent) < label->log_domains)
        return true;
    /* A batch with fewer copies than wanted went to every member that was live, so a whole member has it. */
    return bit_count(absent) < label->log_copies_wanted && (present & disks_with(store, MEMBER_WHOLE_LOG));
}
