/*
 * Reading data pages. The first attempt takes no lock, so that reads never queue behind a destage; it counts
 * only if nothing was amiss. The second takes the band's lock, blames members, and heals. If the lock's
 * holder waits for room under the members, the second bypasses it, and sees the row as the holder will leave
 * it.
 */
#include "reo/exec/exec.h"

#define LOCKED_ATTEMPTS_MAX 4 /* each further one because a member came or went */

void rows_gather(struct exec *exec, const struct page_io *pages, size_t count, row_array *rows,
                 struct row **where, unsigned *indexes)
{
    struct {
        struct hash table;
        struct known_row {
            struct hash_node node;
            struct row *row;
        } * entries;
    } known = {.entries = count > 1 ? must_realloc(NULL, count * sizeof *known.entries) : NULL};
    struct segment *segment = NULL;
    for (size_t i = 0; i < count; i++) {
        uint64_t address = pages[i].address;
        if (!segment || segment->node.key != address_segment(address))
            segment = segment_find(&exec->segments, address_segment(address));
        where[i] = NULL;
        if (!segment || address_band(address) >= segment->layout->bands ||
            address_page(address) >= segment->layout->band_chunks * CHUNK_PAGES)
            continue;
        uint32_t number;
        layout_split(segment->layout, address, &number, &indexes[i]);
        uint64_t key = segment->node.key << 32 | number;
        struct known_row *entry = HASH_FIND(struct known_row, &known.table, key);
        where[i] = entry ? entry->row : (*ARRAY_ADD(rows) = row_create(exec, segment, number));
        if (!entry && known.entries) {
            known.entries[i].row = where[i];
            hash_insert(&known.table, &known.entries[i].node, key);
        }
    }
    hash_free(&known.table);
    free(known.entries);
}

struct reading {
    struct exec *exec;
    struct page_io *pages;
    size_t count;
    row_array rows;
    struct row **where;
    unsigned *indexes;
};

static bool delivered(const struct row *row, unsigned page)
{
    return row && row->loaded && page_set_has(&row->request.cached, page) && !page_set_has(&row->lost, page);
}

static void reading_begin(struct reading *reading)
{
    reading->where = must_realloc(NULL, reading->count * (sizeof *reading->where + sizeof *reading->indexes));
    reading->indexes = (unsigned *)(reading->where + reading->count);
    rows_gather(reading->exec, reading->pages, reading->count, &reading->rows, reading->where,
                reading->indexes);
    for (size_t i = 0; i < reading->count; i++) {
        struct row *row = reading->where[i];
        if (row) {
            page_set_add(&row->request.want, reading->indexes[i]);
            row->old[reading->indexes[i]] = reading->pages[i].bytes;
        }
    }
}

static void reading_end(struct reading *reading)
{
    rows_free(reading->exec, &reading->rows);
    free(reading->where);
}

static void deliver(const struct exec *exec, struct page_io *io, const struct row *row, unsigned page)
{
    if (!io->bytes)
        io->page = page_share(row->pages[page].old_page);
    else if (row->old[page] != io->bytes) /* shared chunks can bring one page into a request twice */
        memcpy(io->bytes, row->old[page], PAGE_BYTES);
    io->sum = row->keyed ? row_checksum(row, page, row->pages[page].checksum)
                         : page_sum(&exec->store->format->key, row->old[page]);
    io->status = 0;
}

/* Whether no update has changed the row's pages during the read, other than those that it has allowed for. */
static bool undisturbed(const struct exec *exec, const struct row *row)
{
    const struct row_activity *now = row_activity(exec, row);
    return row->bypassing ? now->begun == row->activity.begun && now->ended == row->activity.ended
                          : now->begun == row->activity.ended;
}

/* Pages that it could not deliver stay PAGE_UNREAD. */
static int read_unlocked(struct reading *reading, bool bypassing)
{
    struct exec *exec = reading->exec;
    for (size_t i = 0; i < reading->rows.count; i++) {
        reading->rows.at[i]->activity = *row_activity(exec, reading->rows.at[i]);
        reading->rows.at[i]->bypassing = bypassing;
    }
    uint64_t segments_then = exec->segments.changes;
    int status = rows_load(exec, reading->rows.at, reading->rows.count, false);
    for (size_t i = 0; i < reading->count && !status; i++) {
        struct row *row = reading->where[i];
        unsigned page = reading->indexes[i];
        if (!delivered(row, page) || row->pages[page].lost)
            continue;
        /* A slab may have gone to another use meanwhile, which a CRC need not show. */
        if (!row->keyed && exec->segments.changes != segments_then)
            continue;
        /* Its own page cannot have changed, but the pages that it was rebuilt from can. */
        if (!page_set_has(&row->plan->rebuilt, page) || undisturbed(exec, row))
            deliver(exec, &reading->pages[i], row, page);
    }
    return status;
}

static void conclude(struct exec *exec, struct page_io *io, struct row *row, unsigned page, bool disturbed)
{
    if (row && (delivered(row, page) || row_read_detached(exec, row, page, row->old[page]))) {
        deliver(exec, io, row, page);
        row_set_lost(exec, row, page, false);
    } else if (disturbed || (row && !exec->available(exec->context, row->segment))) {
        io->status = PAGE_UNREAD;
    } else {
        io->status = EIO;
        if (row)
            row_set_lost(exec, row, page, true);
    }
}

static int read_locked(struct reading *reading)
{
    struct exec *exec = reading->exec;
    uint64_t since = members_changes(exec->store->members), unproven = exec_unproven_disks(exec);
    int status = rows_load(exec, reading->rows.at, reading->rows.count, true);
    for (size_t i = 0; i < reading->count && !status; i++)
        conclude(exec, &reading->pages[i], reading->where[i], reading->indexes[i],
                 members_changes(exec->store->members) != since || unproven != exec_unproven_disks(exec));
    /* The data is delivered whether or not healing works out. */
    if (!status && !exec->store->read_only)
        rows_repair(exec, reading->rows.at, reading->rows.count, &(struct repair){0});
    return status;
}

static int read_again(struct exec *exec, struct page_io *pages, size_t count)
{
    struct reading reading = {.exec = exec, .pages = must_realloc(NULL, count * sizeof *pages)};
    uint64_t *locks = must_realloc(NULL, count * sizeof *locks);
    for (size_t i = 0; i < count; i++) {
        if (pages[i].status == PAGE_UNREAD) {
            locks[reading.count] = address_lock(pages[i].address);
            reading.pages[reading.count++] = pages[i];
        }
    }
    size_t lock_count = bands_lock_unless_full(exec, locks, reading.count);
    reading_begin(&reading);
    int status = lock_count ? read_locked(&reading) : read_unlocked(&reading, true);
    reading_end(&reading);
    bands_unlock(exec, locks, lock_count);
    for (size_t i = 0, next = 0; i < count; i++) {
        if (pages[i].status == PAGE_UNREAD)
            pages[i] = reading.pages[next++];
    }
    free(reading.pages);
    free(locks);
    return status;
}

static bool any_left(const struct page_io *pages, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (pages[i].status == PAGE_UNREAD)
            return true;
    }
    return false;
}

static int read_first(struct exec *exec, struct page_io *pages, size_t count)
{
    for (size_t i = 0; i < count; i++)
        pages[i].status = PAGE_UNREAD;
    struct reading reading = {.exec = exec, .pages = pages, .count = count};
    reading_begin(&reading);
    int status = read_unlocked(&reading, false);
    reading_end(&reading);
    return status;
}

void exec_try_read(struct exec *exec, struct page_io *pages, size_t count)
{
    read_first(exec, pages, count);
}

static bool any_left_in_reach(struct exec *exec, const struct page_io *pages, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        const struct segment *segment = segment_find(&exec->segments, address_segment(pages[i].address));
        if (pages[i].status == PAGE_UNREAD && segment && exec->available(exec->context, segment))
            return true;
    }
    return false;
}

int exec_read(struct exec *exec, struct page_io *pages, size_t count)
{
    int status = read_first(exec, pages, count);
    for (int attempt = 0; attempt < LOCKED_ATTEMPTS_MAX && !status && any_left(pages, count); attempt++) {
        if (attempt > 0 && !any_left_in_reach(exec, pages, count))
            break;
        status = read_again(exec, pages, count);
    }
    int first = 0;
    for (size_t i = 0; i < count; i++) {
        if (pages[i].status == PAGE_UNREAD)
            pages[i].status = status ? status : EAGAIN;
        first = first ? first : pages[i].status;
    }
    return first;
}

static int audit_rows(struct exec *exec, const struct page_io *pages, size_t count, bool *whole)
{
    uint64_t *locks = must_realloc(NULL, count * sizeof *locks);
    struct row **where = must_realloc(NULL, count * (sizeof *where + sizeof(unsigned)));
    row_array rows = {0}, unkeyed = {0};
    for (size_t i = 0; i < count; i++)
        locks[i] = address_lock(pages[i].address);
    size_t lock_count = bands_lock_unless_full(exec, locks, count);
    rows_gather(exec, pages, count, &rows, where, (unsigned *)(where + count));
    int status = lock_count ? rows_read_records(exec, rows.at, rows.count) : EDQUOT;
    *whole = true;
    for (size_t i = 0; i < rows.count && !status; i++) {
        if (!rows.at[i]->exists || rows.at[i]->keyed)
            continue;
        *ARRAY_ADD(&unkeyed) = rows.at[i];
        *whole &= !row_absent(exec, rows.at[i]);
    }
    if (!status && unkeyed.count)
        status = rows_repair(exec, unkeyed.at, unkeyed.count,
                             &(struct repair){.verify = UINT32_MAX, .thorough = true});
    free(unkeyed.at);
    rows_free(exec, &rows);
    bands_unlock(exec, locks, lock_count);
    free(where);
    free(locks);
    return status;
}

int exec_audit(struct exec *exec, const struct page_io *pages, size_t count, bool *whole)
{
    for (;;) {
        uint64_t since = members_changes(exec->store->members), unproven = exec_unproven_disks(exec);
        int status = audit_rows(exec, pages, count, whole);
        bool members_changed =
            since != members_changes(exec->store->members) || unproven != exec_unproven_disks(exec);
        bool for_members = status == EAGAIN || status == DISTURBED;
        if (!(for_members && members_changed))
            return status;
    }
}
