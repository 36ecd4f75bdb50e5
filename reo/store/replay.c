/* Finding the log's batches on the members after a crash, and applying them in order. */
#include "reo/store/store.h"

#include <inttypes.h>

#define WINDOW_PAGES 256
#define READ_AHEAD_PAGES 64
#define TRANSACTION_BYTES_MAX (320 * KIB) /* the largest stores a layout */

struct sighting {
    struct batch_header header;
    uint64_t position; /* in the log area */
    unsigned disk;
};

struct replay {
    struct store *store;
    ARRAY(struct sighting) sightings;
    uint64_t unscanned;
    uint64_t proven;     /* every batch below this was durable once */
    size_t passed;       /* of the sightings, once they are sorted */
    uint64_t epoch;      /* of the last batch that was applied */
    uint64_t unreadable; /* members with a bad sector where their last batch may be */
    uint8_t *bytes;
    struct read_ahead {
        uint8_t *bytes;
        uint64_t position, end;
    } ahead[POOL_MEMBERS_MAX];
};

/* Of one log area, in bytes from its tail. */
struct scan {
    uint64_t done;
    uint64_t end;       /* of the last batch */
    uint64_t first_bad; /* sector; UINT64_MAX for none */
};

static void scan_window(struct replay *replay, unsigned disk, uint64_t position, size_t pages,
                        uint8_t *window, struct scan *scan)
{
    struct store *store = replay->store;
    const struct label *label = &store->label;
    struct transfer transfers[WINDOW_PAGES];
    for (size_t i = 0; i < pages; i++)
        transfers[i] = (struct transfer){.disk = (uint8_t)disk,
                                         .offset = log_offset(label) + position + i * PAGE_BYTES,
                                         .bytes = window + i * PAGE_BYTES,
                                         .pages = 1};
    transfers_run(store, MEMBER_READ, transfers, pages);
    for (size_t i = 0; i < pages; i++) {
        struct sighting seen = {.position = position + i * PAGE_BYTES, .disk = disk};
        uint64_t distance = scan->done + i * PAGE_BYTES;
        if (transfers[i].status == EIO) {
            scan->first_bad = min_u64(scan->first_bad, distance);
            replay->unreadable |=
                seen.position == 0 ? BIT(disk) : 0; /* a batch that did not fit the end starts here */
        }
        if (transfers[i].status || !batch_header_decode(label, transfers[i].bytes, &seen.header))
            continue;
        if (seen.header.sequence >= label->log_floor)
            scan->end = max_u64(scan->end, distance + batch_pages(&seen.header) * PAGE_BYTES);
        /* An earlier epoch's batch beyond the end that its recovery found was never accepted. */
        if (seen.header.sequence < label->log_start ||
            (seen.header.sequence >= label->epoch_start && seen.header.epoch < label->epoch))
            continue;
        if (seen.position + batch_pages(&seen.header) * PAGE_BYTES > label->log_bytes)
            continue;
        *ARRAY_ADD(&replay->sightings) = seen;
        replay->proven = max_u64(replay->proven, seen.header.durable);
    }
    scan->done += pages * PAGE_BYTES;
}

/*
 * A member that was in service all along has its batches one after another from its tail, but for the end of
 * the ring that one did not fit. So the scan ends after a stretch that two of the largest could fill. Others
 * may have any gap.
 */
static void scan_run(void *argument)
{
    struct replay *replay = argument;
    unsigned disk = (unsigned)__builtin_ctzll(replay->unscanned);
    replay->unscanned &= ~BIT(disk);
    uint8_t *window = must_alloc_pages(WINDOW_PAGES);
    const struct label *label = &replay->store->label;
    uint64_t size = label->log_bytes;
    bool whole = label->members[disk].flags & MEMBER_WHOLE_LOG;
    uint64_t gap = whole ? 2 * (batch_bytes_wanted(label) + TRANSACTION_BYTES_MAX) : size;
    struct scan scan = {.first_bad = UINT64_MAX};
    while (scan.done < min_u64(scan.end + gap, size)) {
        uint64_t position = (label->members[disk].log_tail + scan.done) % size;
        uint64_t bytes =
            min_u64(min_u64(WINDOW_PAGES * PAGE_BYTES, size / 16), size - max_u64(position, scan.done));
        scan_window(replay, disk, position, bytes / PAGE_BYTES, window, &scan);
    }
    replay->unreadable |= scan.first_bad <= (whole ? scan.end : size) ? BIT(disk) : 0;
    free(window);
}

/* By sequence, and the newest epoch first. */
static int compare_sightings(const void *a, const void *b)
{
    const struct sighting *x = a, *y = b;
    return key_compare((struct key){x->header.sequence, ~x->header.epoch, x->position << 8 | x->disk},
                       (struct key){y->header.sequence, ~y->header.epoch, y->position << 8 | y->disk});
}

/* Small batches follow each other, and one read serves many. */
static int read_batch(struct replay *replay, const struct sighting *seen)
{
    struct store *store = replay->store;
    struct read_ahead *ahead = &replay->ahead[seen->disk];
    uint64_t offset = log_offset(&store->label) + seen->position,
             bytes = batch_pages(&seen->header) * PAGE_BYTES;
    uint64_t window = min_u64(READ_AHEAD_PAGES * PAGE_BYTES, store->label.log_bytes - seen->position);
    if (bytes > window / 2)
        return disk_transfer(store, MEMBER_READ, seen->disk, offset, replay->bytes, bytes / PAGE_BYTES);
    if (seen->position < ahead->position || seen->position + bytes > ahead->end) {
        ahead->bytes = ahead->bytes ? ahead->bytes : must_alloc_pages(READ_AHEAD_PAGES);
        ahead->position = ahead->end = seen->position;
        if (disk_transfer(store, MEMBER_READ, seen->disk, offset, ahead->bytes, window / PAGE_BYTES))
            return disk_transfer(store, MEMBER_READ, seen->disk, offset, replay->bytes, bytes / PAGE_BYTES);
        ahead->end += window;
    }
    memcpy(replay->bytes, ahead->bytes + (seen->position - ahead->position), bytes);
    return 0;
}

static bool read_copy(struct replay *replay, const struct sighting *seen)
{
    struct batch_header again;
    int status = read_batch(replay, seen);
    replay->unreadable |= status == EIO ? BIT(seen->disk) : 0;
    return !status && batch_header_decode(&replay->store->label, replay->bytes, &again) &&
           again.sequence == seen->header.sequence &&
           batch_valid(&replay->store->label, &seen->header, replay->bytes);
}

static struct batch *apply(struct replay *replay, const struct batch_header *header)
{
    struct store *store = replay->store;
    struct batch *batch = batch_create(store);
    batch->sequence = header->sequence;
    for (size_t i = 0; i < batch_pages(header); i++) {
        struct page *page = page_take(&store->pages);
        memcpy(page->bytes, replay->bytes + i * PAGE_BYTES, PAGE_BYTES);
        *ARRAY_ADD(&batch->pages) = page;
    }
    size_t next_page = batch_header_pages(header);
    struct decoder in = {.bytes = replay->bytes + BATCH_HEADER_BYTES, .size = header->operation_bytes};
    for (struct operation operation; operation_decode(&in, &operation);) {
        if (operation.kind == OPERATION_PAGE) {
            struct page *page = batch->pages.at[next_page++];
            page->sum = operation.has_sum ? operation.sum : page_sum(&store->label.key, page->bytes);
            page = operation.escaped ? log_page_escaped(store, page, false) : page_share(page);
            store->hooks.page(store->hooks.context, operation.address, page, header->sequence);
            page_drop(&store->pages, page);
        } else if (operation.kind == OPERATION_DISCARD) {
            store->hooks.discard(store->hooks.context, operation.address, operation.length);
        } else if (header->sequence >= store->label.tree_end) {
            delta_set(&store->delta, operation.key, operation.value, operation.length);
        }
    }
    return batch;
}

/*
 * False for a copy that lies far beyond the rest of its member's log, where a misdirected write put it.
 * Keeping that would leave the area too full for the checkpoint that empties it.
 */
static bool keep_room(struct store *store, const struct sighting *seen)
{
    struct disk *disk = &store->disks[seen->disk];
    uint64_t size = store->label.log_bytes, distance = (seen->position + size - disk->log_tail % size) % size;
    uint64_t end = min_u64(distance + batch_pages(&seen->header) * PAGE_BYTES, size);
    if (end > size / 8 * 5 && disk->log_tail + distance > disk->log_head + size / 8) {
        store_reached(store, "stray copy of a batch");
        return false;
    }
    disk->log_head = max_u64(disk->log_head, disk->log_tail + end);
    return true;
}

/* Applies the batch of which these are the copies. One that may never have been durable is kept to be
 * mirrored again. */
static bool accept(struct replay *replay, const struct sighting *copies, size_t count)
{
    struct store *store = replay->store;
    bool doubtful = copies->header.sequence >= replay->proven;
    struct batch *batch = NULL;
    for (size_t i = 0; i < count && (doubtful || !batch); i++) {
        if (!read_copy(replay, &copies[i])) {
            store_reached(store, "bad copy of a batch");
            continue;
        }
        batch = batch ? batch : apply(replay, &copies[i].header);
        batch->holders |= keep_room(store, &copies[i]) ? BIT(copies[i].disk) : 0;
    }
    if (!batch)
        return false;
    for (size_t i = 0; i < count && !doubtful; i++)
        keep_room(store, &copies[i]);
    batch->placed_at = store->changes;
    store->log.next++;
    if (!doubtful) {
        store->log.durable = store->log.next;
        batch_retire(store, batch);
        return true;
    }
    list_append(&store->log.unsynced, &batch->link);
    store->log.unsynced_bytes += batch->pages.count * PAGE_BYTES;
    return true;
}

/* Until a batch is missing, or `end` is next. */
static void apply_in_order(struct replay *replay, uint64_t end)
{
    const struct sighting *seen = replay->sightings.at;
    for (size_t total = replay->sightings.count; replay->passed < total; replay->passed++) {
        size_t first = replay->passed, count = 1;
        const struct batch_header *header = &seen[first].header;
        if (header->sequence < replay->store->log.next)
            continue;
        while (first + count < total && seen[first + count].header.sequence == header->sequence &&
               seen[first + count].header.epoch == header->epoch)
            count++;
        if (header->sequence > replay->store->log.next || header->sequence >= end ||
            header->epoch < replay->epoch || !accept(replay, seen + first, count))
            return;
        replay->epoch = header->epoch;
    }
}

/* The tree has the changes of the batches below tree_end, so the log can go on after a gap there. */
static int pass_gaps(struct replay *replay)
{
    struct store *store = replay->store;
    struct log *log = &store->log;
    while (log->next < store->label.tree_end) {
        store_reached(store, "gap in the log passed");
        log->durable = ++log->next;
        apply_in_order(replay, store->label.tree_end);
    }
    int status = store->hooks.gaps_passed(store->hooks.context);
    if (!status)
        apply_in_order(replay, UINT64_MAX);
    return status;
}

/* At any other gap the log ends, and the next epoch makes the rest void, even if a member comes back with it.
 */
static int give_up_missing(struct replay *replay, bool force, struct error *err)
{
    struct store *store = replay->store;
    struct log *log = &store->log;
    store_reached(store, "log damaged");
    if (!force)
        return error_set(err, EPERM,
                         "batch %" PRIu64 " of the log of pool %s is on no member that is present", log->next,
                         store->label.name);
    store->forked = true;
    int status = log->next < store->label.tree_end ? store_error(store, pass_gaps(replay), err) : 0;
    if (status || log->next >= store->label.tree_reach || store->read_only)
        return status;
    error_format(
        err, EIO,
        "pool %s stopped in the middle of a checkpoint, and the log that would complete its metadata is gone",
        store->label.name);
    error_next(err,
               "bring the absent members back, or copy the data out and check it after: "
               "reoctl pool import %s --force --read-only",
               store->label.name);
    return EIO;
}

/* A bad sector is not the end of the log: a member that has one where a batch may be is as good as absent.
 */
static int check_end(const struct replay *replay, bool force, struct error *err)
{
    struct store *store = replay->store;
    uint64_t trusted = trusted_disks(store);
    uint64_t unreadable = replay->unreadable & trusted;
    if (!unreadable || log_complete(store, trusted & ~unreadable))
        return 0;
    store_reached(store, "end of the log unreadable");
    store->forked |= force;
    return force ? 0
                 : error_set(
                       err, EPERM,
                       "the end of the log of pool %s cannot be read on %s%s, and may hold the newest writes",
                       store->label.name, store->label.members[__builtin_ctzll(unreadable)].location,
                       bit_count(unreadable) > 1 ? " and others" : "");
}

int log_replay(struct store *store, bool force, struct error *err)
{
    struct log *log = &store->log;
    const struct label *label = &store->label;
    struct replay replay = {
        .store = store, .proven = max_u64(max_u64(label->tree_end, label->tree_reach), label->epoch_start)};
    log->next = log->durable = store->label.log_start;
    if (!(store->label.flags & LABEL_CLEAN)) {
        struct group scans;
        group_init(&scans, store->sched);
        replay.unscanned = store->live & disks_with(store, MEMBER_HOLDS_LOG);
        for (unsigned i = bit_count(replay.unscanned); i > 0; i--)
            group_spawn(&scans, scan_run, &replay);
        group_wait(&scans);
    }
    if (replay.sightings.count) {
        store_reached(store, "log replayed");
        qsort(replay.sightings.at, replay.sightings.count, sizeof *replay.sightings.at, compare_sightings);
        replay.bytes = must_alloc_pages(BATCH_PAGES_MAX);
        apply_in_order(&replay, UINT64_MAX);
    }
    int status =
        log->next < replay.proven ? give_up_missing(&replay, force, err) : check_end(&replay, force, err);
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++)
        free(replay.ahead[i].bytes);
    free(replay.bytes);
    free(replay.sightings.at);
    log->written = log->next;
    log_measure(store);
    return status;
}
