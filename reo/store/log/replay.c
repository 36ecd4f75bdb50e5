/*
 * Finding the log's batches on the members after a crash, and applying them in order.
 *
 * The log ends at the first batch of which no member has a whole copy. That is a loss, and needs force, if a
 * later batch or the label proves that it was durable once, or if a bad sector lies where it could be. A
 * batch of an earlier opening never follows one of a later opening. Nothing is written here.
 */
#include "reo/store/log/state.h"

#include <inttypes.h>

#define WINDOW_PAGES 256
#define READ_AHEAD_PAGES 64
#define TRANSACTION_BYTES_MAX (320 * KIB) /* the largest stores a layout */

struct batch_sighting {
    struct batch_header header;
    uint64_t position; /* in the log area */
    unsigned disk;
};

struct replay {
    struct log *log;
    ARRAY(struct batch_sighting) sightings;
    uint64_t unscanned;
    uint64_t proven;     /* every batch below this was durable once */
    size_t passed;       /* of the sightings, once they are sorted */
    uint64_t opening;    /* of the last batch that was applied */
    uint64_t unreadable; /* members with a bad sector where their last batch may be */
    bool force;
    bool out_of_reach; /* the next batch has strips that cannot be checked */
    uint8_t *bytes;
    struct log_window {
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

/* Whether a page of this disk begins a batch of the pool. It is left as it was before it was bound. */
static bool take_header(const struct log *log, unsigned disk, uint8_t *page, struct batch_header *header)
{
    /* The first release seals nothing, and may have written until this release's opening was complete. */
    bool may_be_unsealed = log->format->by_first_release || labels_flags(log->members) & LABEL_OPENING;
    batch_header_bind(page, disk_entry(log->members, disk)->id);
    if (!batch_header_decode(log->format, may_be_unsealed ? NO_SEAL_NEEDED : log->section.opening, page,
                             header))
        return false;
    /* Only keyed batches are bound, and the log of an upgraded pool has no others. */
    return header->operation_checksum.keyed || !format_all_keyed(log->format);
}

static void scan_window(struct replay *replay, unsigned disk, uint64_t position, size_t pages,
                        uint8_t *window, struct scan *scan)
{
    struct log *log = replay->log;
    const struct pool_format *format = log->format;
    struct transfer transfers[WINDOW_PAGES];
    for (size_t i = 0; i < pages; i++)
        transfers[i] = (struct transfer){.disk = (uint8_t)disk,
                                         .offset = log_offset(format) + position + i * PAGE_BYTES,
                                         .bytes = window + i * PAGE_BYTES,
                                         .pages = 1};
    transfers_run(log->members, MEMBER_READ, transfers, pages);
    for (size_t i = 0; i < pages; i++) {
        struct batch_sighting seen = {.position = position + i * PAGE_BYTES, .disk = disk};
        uint64_t distance = scan->done + i * PAGE_BYTES;
        if (transfers[i].status == EIO) {
            scan->first_bad = min_u64(scan->first_bad, distance);
            if (seen.position == 0) /* a batch that did not fit the end starts here */
                replay->unreadable |= BIT(disk);
        }
        if (transfers[i].status || !take_header(log, disk, transfers[i].bytes, &seen.header))
            continue;
        if (seen.header.sequence >= log->section.floor)
            scan->end = max_u64(scan->end, distance + batch_pages(&seen.header) * PAGE_BYTES);
        /* An earlier opening's batch beyond the end that its recovery found was never accepted. */
        if (seen.header.sequence < log->section.start ||
            (seen.header.sequence >= log->section.opening_start &&
             seen.header.opening < log->section.opening))
            continue;
        if (seen.position + batch_pages(&seen.header) * PAGE_BYTES > format->log_bytes)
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
    const struct pool_format *format = replay->log->format;
    uint64_t size = format->log_bytes;
    bool whole = replay->log->section.whole & BIT(disk);
    uint64_t gap = whole ? 2 * (batch_bytes_wanted(format) + TRANSACTION_BYTES_MAX) : size;
    struct scan scan = {.first_bad = UINT64_MAX};
    while (scan.done < min_u64(scan.end + gap, size)) {
        uint64_t position = (replay->log->section.tails[disk] + scan.done) % size;
        uint64_t bytes =
            min_u64(min_u64(WINDOW_PAGES * PAGE_BYTES, size / 16), size - max_u64(position, scan.done));
        scan_window(replay, disk, position, bytes / PAGE_BYTES, window, &scan);
    }
    uint64_t last_possible_start = whole ? scan.end : size; /* of a batch that was not found */
    if (scan.first_bad <= last_possible_start)
        replay->unreadable |= BIT(disk);
    free(window);
}

/* By sequence, and the newest opening first. */
static int compare_sightings(const void *a, const void *b)
{
    const struct batch_sighting *x = a, *y = b;
    return key_compare((struct key){x->header.sequence, ~x->header.opening, x->position << 8 | x->disk},
                       (struct key){y->header.sequence, ~y->header.opening, y->position << 8 | y->disk});
}

/* Small batches follow each other, and one read serves many. */
static int read_batch(struct replay *replay, const struct batch_sighting *seen)
{
    struct log *log = replay->log;
    struct log_window *ahead = &replay->ahead[seen->disk];
    uint64_t offset = log_offset(log->format) + seen->position,
             bytes = batch_pages(&seen->header) * PAGE_BYTES;
    uint64_t window = min_u64(READ_AHEAD_PAGES * PAGE_BYTES, log->format->log_bytes - seen->position);
    if (bytes > window / 2)
        return disk_transfer(log->members, MEMBER_READ, seen->disk, offset, replay->bytes,
                             bytes / PAGE_BYTES);
    if (seen->position < ahead->position || seen->position + bytes > ahead->end) {
        ahead->bytes = ahead->bytes ? ahead->bytes : must_alloc_pages(READ_AHEAD_PAGES);
        ahead->position = ahead->end = seen->position;
        if (disk_transfer(log->members, MEMBER_READ, seen->disk, offset, ahead->bytes, window / PAGE_BYTES))
            return disk_transfer(log->members, MEMBER_READ, seen->disk, offset, replay->bytes,
                                 bytes / PAGE_BYTES);
        ahead->end += window;
    }
    memcpy(replay->bytes, ahead->bytes + (seen->position - ahead->position), bytes);
    return 0;
}

static bool read_copy(struct replay *replay, const struct batch_sighting *seen)
{
    struct batch_header again;
    int status = read_batch(replay, seen);
    replay->unreadable |= status == EIO ? BIT(seen->disk) : 0;
    return !status && take_header(replay->log, seen->disk, replay->bytes, &again) &&
           again.sequence == seen->header.sequence &&
           batch_valid(replay->log->format, &seen->header, replay->bytes);
}

static struct batch *apply(struct replay *replay, const struct batch_header *header)
{
    struct log *log = replay->log;
    struct batch *batch = batch_create(log);
    batch->sequence = header->sequence;
    batch->proves = header->durable;
    strips_proven(log, header->durable);
    for (size_t i = 0; i < batch_pages(header); i++) {
        struct page *page = page_take(&log->store->pages);
        memcpy(page->bytes, replay->bytes + i * PAGE_BYTES, PAGE_BYTES);
        *ARRAY_ADD(&batch->pages) = page;
    }
    size_t next_page = batch_header_pages(header);
    struct decoder in = {.bytes = replay->bytes + BATCH_HEADER_BYTES, .size = header->operation_bytes};
    for (struct operation operation; operation_decode(&in, &operation);) {
        if (operation.kind == OPERATION_PAGE) {
            struct page *page = batch->pages.at[next_page++];
            page->sum = operation.has_sum ? operation.sum : page_sum(&log->format->key, page->bytes);
            page = operation.escaped ? log_page_escaped(log, page, false) : page_share(page);
            log->store->hooks.page(log->store->hooks.context, operation.address, page, header->sequence);
            page_drop(&log->store->pages, page);
        } else if (operation.kind == OPERATION_DISCARD) {
            log->store->hooks.discard(log->store->hooks.context, operation.address, operation.length);
        } else if (operation.kind != OPERATION_STRIPS && header->sequence >= log->section.tree_end) {
            log->hooks.change(log->store, operation.key, operation.value, operation.length);
        }
    }
    return batch;
}

/*
 * False for a copy that lies far beyond the rest of its member's log, where a misdirected write put it.
 * Keeping that would leave the area too full for the checkpoint that empties it.
 */
static bool keep_room(struct log *log, const struct batch_sighting *seen)
{
    struct log_area *area = &log->areas[seen->disk];
    uint64_t size = log->format->log_bytes, distance = (seen->position + size - area->tail % size) % size;
    uint64_t end = min_u64(distance + batch_pages(&seen->header) * PAGE_BYTES, size);
    if (end > size / 8 * 5 && area->tail + distance > area->head + size / 8) {
        store_reached(log->store, "stray copy of a batch");
        return false;
    }
    area->head = max_u64(area->head, area->tail + end);
    return true;
}

/* Whether the batch in replay->bytes counts, as far as its strips tell. */
static bool strips_allow(struct replay *replay, const struct batch_header *header)
{
    struct log *log = replay->log;
    enum strips_verdict verdict =
        strips_replay(log, header, replay->bytes, header->sequence < replay->proven);
    if (verdict == STRIPS_STAND || (verdict == STRIPS_OUT_OF_REACH && replay->force))
        return true;
    replay->out_of_reach = verdict == STRIPS_OUT_OF_REACH;
    store_reached(log->store, replay->out_of_reach ? "strips out of reach" : "strips torn");
    if (verdict == STRIPS_PRESUMED_TORN)
        store_event(log->store, EVENT_MEMBER_ERRORS,
                    "the last large writes to pool %s are incomplete on the members that can be read, and "
                    "are undone as if a power cut had torn them",
                    log->format->name);
    strips_forget_batch(log, header->sequence);
    return false;
}

/* Applies the batch of which these are the copies. One that may never have been durable is kept to be
 * mirrored again. */
static bool accept(struct replay *replay, const struct batch_sighting *copies, size_t count)
{
    struct log *log = replay->log;
    bool doubtful = copies->header.sequence >= replay->proven;
    struct batch *batch = NULL;
    for (size_t i = 0; i < count && (doubtful || !batch); i++) {
        if (!read_copy(replay, &copies[i])) {
            store_reached(log->store, "bad copy of a batch");
            continue;
        }
        if (!batch && !strips_allow(replay, &copies[i].header))
            return false;
        batch = batch ? batch : apply(replay, &copies[i].header);
        batch->holders |= keep_room(log, &copies[i]) ? BIT(copies[i].disk) : 0;
    }
    if (!batch)
        return false;
    for (size_t i = 0; i < count && !doubtful; i++)
        keep_room(log, &copies[i]);
    batch->placed_at = members_changes(log->members);
    log->next++;
    if (!doubtful) {
        log->durable = log->next;
        batch_retire(log, batch);
        return true;
    }
    list_append(&log->unsynced, &batch->link);
    log->unsynced_bytes += batch->pages.count * PAGE_BYTES;
    return true;
}

/* Until a batch is missing, or `end` is next. */
static void apply_in_order(struct replay *replay, uint64_t end)
{
    const struct batch_sighting *seen = replay->sightings.at;
    for (size_t total = replay->sightings.count; replay->passed < total; replay->passed++) {
        size_t first = replay->passed, count = 1;
        const struct batch_header *header = &seen[first].header;
        if (header->sequence < replay->log->next)
            continue;
        while (first + count < total && seen[first + count].header.sequence == header->sequence &&
               seen[first + count].header.opening == header->opening)
            count++;
        if (header->sequence > replay->log->next || header->sequence >= end ||
            header->opening < replay->opening || !accept(replay, seen + first, count))
            return;
        replay->opening = header->opening;
    }
}

/* The tree has the changes of the batches below tree_end, so the log can go on after a gap there. */
static int pass_gaps(struct replay *replay)
{
    struct log *log = replay->log;
    while (log->next < log->section.tree_end) {
        store_reached(log->store, "gap in the log passed");
        log->durable = ++log->next;
        apply_in_order(replay, log->section.tree_end);
    }
    int status = log->store->hooks.gaps_passed(log->store->hooks.context, log->section.tree_end);
    if (!status)
        apply_in_order(replay, UINT64_MAX);
    return status;
}

/* At any other gap the log ends, and the next opening makes the rest void, even if a member comes back with
 * it.
 */
static int give_up_missing(struct replay *replay, bool force, struct error *err)
{
    struct log *log = replay->log;
    store_reached(log->store, "log damaged");
    if (!force)
        return error_set(err, EPERM,
                         "batch %" PRIu64 " of the log of pool %s is on no member that is present", log->next,
                         log->format->name);
    log->store->forked = true;
    int status = log->next < log->section.tree_end ? store_error(log->store, pass_gaps(replay), err) : 0;
    if (status || log->next >= log->section.tree_reach || log->store->read_only)
        return status;
    error_format(
        err, EIO,
        "pool %s stopped in the middle of a checkpoint, and the log that would complete its metadata is gone",
        log->format->name);
    error_next(err,
               "bring the absent members back, or copy the data out and check it after: "
               "reoctl pool import %s --force --read-only",
               log->format->name);
    return EIO;
}

/* A bad sector is not the end of the log: a member that has one where a batch may be is as good as absent.
 */
static int check_end(const struct replay *replay, bool force, struct error *err)
{
    struct log *log = replay->log;
    uint64_t trusted = trusted_disks(log->members);
    uint64_t unreadable = replay->unreadable & trusted & log->found_holders; /* no other was given a batch */
    if (replay->out_of_reach)
        return error_set(err, EPERM, "the newest writes to pool %s may be only on members that are absent",
                         log->format->name);
    if (!unreadable || log_complete(log, (trusted & ~unreadable) | log_bystanders(log)))
        return 0;
    store_reached(log->store, "end of the log unreadable");
    log->store->forked |= force;
    return force ? 0
                 : error_set(
                       err, EPERM,
                       "the end of the log of pool %s cannot be read on %s%s, and may hold the newest writes",
                       log->format->name, disk_location(log->members, __builtin_ctzll(unreadable)),
                       bit_count(unreadable) > 1 ? " and others" : "");
}

int log_replay(struct log *log, bool force, struct error *err)
{
    struct replay replay = {.force = force,
                            .log = log,
                            .proven = max_u64(max_u64(log->section.tree_end, log->section.tree_reach),
                                              log->section.opening_start)};
    log->next = log->durable = log->section.start;
    if (!(labels_flags(log->members) & LABEL_CLEAN)) {
        struct group scans;
        group_init(&scans, log->store->sched);
        replay.unscanned = disks_live(log->members) & log->section.holders;
        for (unsigned i = bit_count(replay.unscanned); i > 0; i--)
            group_spawn(&scans, scan_run, &replay);
        group_wait(&scans);
    }
    if (replay.sightings.count) {
        store_reached(log->store, "log replayed");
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
    log_measure(log);
    return status;
}
