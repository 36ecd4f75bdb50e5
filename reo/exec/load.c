/*
 * The first phases of every operation: plan, read, verify, and plan again on a new fault.
 *
 * A page enters `cached` only once it has matched its row's record, whether it was read, rebuilt or borrowed
 * from the cache. Each round adds to a row's faults or ends its loading, so the rounds end. Without the
 * band's lock a mismatch may be another fiber's write, so only a locked load blames a member or changes a
 * checksum.
 */
#include "reo/exec/exec.h"

static bool doubtful(const struct row *row, unsigned page, struct location location)
{
    return row->pages[page].state == PAGE_STALE || location.unbuilt;
}

static bool in_dispute(const struct row *row, unsigned page)
{
    return row->disputed && !row->audited &&
           (row->pages[page].lost || page_set_has(&row->layout->code->parity, page));
}

/* Partial parity that a rebuild is overwriting. Without the band's lock it may get there during the read. */
static bool maybe_overwritten(const struct row *row, unsigned page, bool locked)
{
    unsigned position = row_position(row, page);
    if (!row_optional(row, page) || !column_donated(row->segment, position))
        return false;
    return !locked ||
           !(row->segment->columns[position].untouched & BIT(row_region(row->layout, row->number)));
}

/* Whether the page may be an older or another one, which a CRC would not show. */
static bool needs_keyed_checksum(const struct exec *exec, const struct row *row, unsigned page, bool locked)
{
    if (row->pages[page].state == PAGE_STALE || maybe_overwritten(row, page, locked))
        return true;
    if (exec_unproven_disks(exec) & disk_bit(row_locate(exec, row, page).disk))
        return true;
    bool suspect = row_suspect(exec, row, page) && !row->audited;
    if (!suspect && !row_locate(exec, row, page).unbuilt)
        return false;
    /* These are the last resort. A member that may return is a better one, unless the user has given it up.
     */
    bool salvage = exec->store->read_only && exec->store->forced;
    return row->tier < TIER_SUSPECT || (!salvage && row_absent(exec, row));
}

static bool page_faulty(const struct exec *exec, const struct row *row, unsigned page, bool locked)
{
    const struct store *store = exec->store;
    struct location location = row_locate(exec, row, page);
    if (!disk_is_live(store->members, location.disk) || row->pages[page].state == PAGE_OUTDATED ||
        in_dispute(row, page))
        return true;
    if (!row->keyed && needs_keyed_checksum(exec, row, page, locked))
        return true;
    return (row->tier < TIER_SLOW && disks_slow(store->members) & BIT(location.disk)) ||
           (row->tier < TIER_DOUBT && doubtful(row, page, location));
}

/* Whether every live page of the row can be read without a look at it. */
static bool all_sound(const struct exec *exec, const struct row *row)
{
    const struct store *store = exec->store;
    const struct segment *segment = row->segment;
    if (segment->moving || row->layout != segment->layout || row->disputed ||
        segment->disks & (~disks_live(store->members) | disks_slow(store->members)))
        return false;
    if (row->keyed)
        return true;
    BITS_EACH (disk, segment->disks) {
        if (disk_has(store->members, disk, MEMBER_IS_SUSPECT))
            return false;
    }
    return !segment->marked && !row->layout->code->optional && !(segment->disks & exec_unproven_disks(exec));
}

static void find_faults(const struct exec *exec, struct row *row, bool locked)
{
    bool sound = all_sound(exec, row);
    row->request.faulty = row->bad;
    for (unsigned page = 0; page < row->layout->code->pages; page++) {
        if (!row_has_content(row, page))
            page_set_add(&row->request.blank, page);
        else if ((!sound || row->pages[page].state != PAGE_LIVE) && page_faulty(exec, row, page, locked))
            page_set_add(&row->request.faulty, page);
    }
}

uint8_t *row_old_buffer(struct exec *exec, struct row *row, unsigned page)
{
    if (!row->old[page]) {
        row->pages[page].old_page = page_take(&exec->store->pages);
        row->old[page] = row->pages[page].old_page->bytes;
    }
    return row->old[page];
}

/* A wanted page comes from its member if it can, because whoever asks may be checking that member. */
static void borrow_clean_pages(struct exec *exec, struct row *row)
{
    const struct code *code = row->layout->code;
    struct plan_request *request = &row->request;
    for (unsigned index = 0; index < code->data_pages; index++) {
        unsigned page = code->data_page[index];
        bool needs_no_read = page_set_has(&request->cached, page) || page_set_has(&request->blank, page) ||
                             page_set_has(&request->dirty, page);
        bool from_member =
            (row->swept || page_set_has(&request->want, page)) && !page_set_has(&request->faulty, page);
        if (needs_no_read || from_member || in_dispute(row, page))
            continue;
        struct page *clean = exec->clean_page(
            exec->context, layout_address(row->layout, row->segment->node.key, row->number, index));
        if (!clean || row_checksum(row, page, row->keyed ? clean->sum : page_crc(clean->bytes)) !=
                          row->pages[page].checksum)
            continue;
        page_set_add(&request->cached, page);
        if (row->old[page]) {
            memcpy(row->old[page], clean->bytes, PAGE_BYTES);
        } else {
            row->pages[page].old_page = page_share(clean);
            row->old[page] = clean->bytes;
        }
    }
}

static void plan_row(struct exec *exec, struct row *row, bool locked)
{
    for (;; row->tier++) {
        if (row->plan)
            plan_release(row->plan);
        find_faults(exec, row, locked);
        if (row->exists && (!page_set_empty(&row->request.faulty) || !page_set_empty(&row->request.dirty)))
            borrow_clean_pages(exec, row);
        row->plan = planner_plan(layout_planner(row->layout, row->number), &row->request);
        if ((row->plan && page_set_empty(&row->plan->lost)) || row->tier == TIER_DOUBT)
            return;
    }
}

static bool checksum_holds(const struct exec *exec, const struct row *row, unsigned page, uint64_t digest)
{
    return row_checksum(row, page, digest) == row->pages[page].checksum ||
           exec->store->host.sabotage & SABOTAGE_CHECKSUM;
}

static bool only_reads(const struct row *row)
{
    return row->plan && page_set_empty(&row->request.dirty) && page_set_empty(&row->request.renew);
}

/* Pure. Hashes what was read. If all of that is right, rebuilds what is wanted while it is still at hand. */
static void examine_row(const struct exec *exec, struct row *row)
{
    bool all_right = true;
    PAGE_SET_EACH (page, &row->plan->read) {
        struct row_page *state = &row->pages[page];
        state->seen = state->unread ? 0 : row_digest(exec, row, row->old[page]);
        all_right &= !state->unread && checksum_holds(exec, row, page, state->seen);
    }
    if (!all_right || !only_reads(row) || page_set_empty(&row->plan->rebuilt))
        return;
    plan_run(row->plan, row->old, row->new);
    PAGE_SET_EACH (page, &row->plan->rebuilt)
        row->pages[page].computed = row_digest(exec, row, row->old[page]);
}

static void examine_rows(void *argument)
{
    const struct row_work *work = argument;
    for (size_t i = 0; i < work->count; i++) {
        if (work->rows[i]->plan)
            examine_row(work->exec, work->rows[i]);
    }
}

/* Takes note of a read that has ended. */
static void receive(struct exec *exec, struct row *row, unsigned page, struct transfer *transfer)
{
    struct row_page *state = &row->pages[page];
    if (transfer->status == ENODEV && transfer->lent) { /* the disk may yet write to it */
        page_drop(&exec->store->pages, state->old_page);
        row->old[page] = NULL;
        transfer->bytes = row_old_buffer(exec, row, page);
    }
    if (exec->overlay.count)
        images_overlay(exec, transfer);
    if (row->bypassing)
        updates_overlay(exec, transfer);
    state->unread = transfer->status;
}

static void verify(struct exec *exec, struct row *row, unsigned page, const struct transfer *transfer,
                   bool locked)
{
    struct row_page *state = &row->pages[page];
    if (!transfer->status && checksum_holds(exec, row, page, state->seen)) {
        page_set_add(&row->request.cached, page);
        return;
    }
    row->loaded = false;
    if (transfer->status == ENODEV) {
        store_reached(exec->store, "planned again without a member");
        return;
    }
    state->mismatch = !transfer->status;
    page_set_add(&row->bad, page);
    bool expected =
        doubtful(row, page, row_locate(exec, row, page)) || row_optional(row, page) || state->lost;
    expected |= row_may_have_missed(exec, row, page);
    /* One that has left service during the read may have dropped strips that were never synced. */
    expected |= !disk_is_live(exec->store->members, transfer->disk);
    if (locked && (!expected || transfer->status) && !row_wiped(exec, row) &&
        !(disks_redoing(exec->store->members) & BIT(transfer->disk)))
        disk_damaged(exec->store->members, transfer->disk, transfer->status ? EIO : EBADMSG);
}

/* A page is rebuilt only from pages whose checksums hold. If it then equals what its member has, the checksum
 * was wrong. */
static void check_rebuilt(struct exec *exec, struct row *row, unsigned page, bool locked)
{
    struct row_page *state = &row->pages[page];
    uint64_t digest = state->computed;
    /* To the parity a detached page is zeros, and much data has the CRC of zeros. */
    bool provable = row->keyed || state->state != PAGE_DETACHED;
    if (state->state == PAGE_OUTDATED || (provable && checksum_holds(exec, row, page, digest))) {
        page_set_add(&row->rebuilt, page);
        page_set_add(&row->request.cached, page);
    } else if (locked && state->state == PAGE_LIVE && page_set_has(&row->bad, page) && state->mismatch &&
               state->seen == digest) {
        store_reached(exec->store, "checksum repaired");
        exec->repaired_checksums++;
        state->checksum = row_checksum(row, page, digest);
        row->changed = true;
        page_set_remove(&row->bad, page);
        page_set_add(&row->request.cached, page);
    } else {
        page_set_add(&row->lost, page);
    }
    state->seen = digest;
}

static void finish_read(struct exec *exec, struct row *row, bool locked)
{
    const struct plan *plan = row->plan;
    if (!only_reads(row))
        return;
    row->lost = plan->lost;
    if (page_set_empty(&plan->rebuilt))
        return;
    store_reached(exec->store, "page reconstructed");
    PAGE_SET_EACH (page, &plan->rebuilt)
        check_rebuilt(exec, row, page, locked);
}

static void plan_reads(struct exec *exec, struct row *row, size_t index, bool locked,
                       transfer_array *transfers)
{
    plan_row(exec, row, locked);
    row->loaded = true;
    if (!row->plan)
        return;
    PAGE_SET_EACH (page, &row->plan->read) {
        struct location location = row_locate(exec, row, page);
        uint8_t *bytes = row_old_buffer(exec, row, page);
        *ARRAY_ADD(transfers) = (struct transfer){.disk = location.disk,
                                                  .offset = location.offset,
                                                  .bytes = bytes,
                                                  .lent = row->pages[page].old_page,
                                                  .pages = 1,
                                                  .tag = index * CODE_PAGES_MAX + page};
    }
    if (only_reads(row)) {
        PAGE_SET_EACH (page, &row->plan->rebuilt)
            row_old_buffer(exec, row, page);
    }
}

/* Nothing is given up for lost that a member may have which is only set aside, or is being taken back. */
static bool help_is_coming(struct exec *exec, const struct row *row)
{
    uint64_t disks = row->segment->disks, live = disks_live(exec->store->members);
    return (disks & ~live && aside_recall(exec->store->members)) ||
           (!row->keyed && disks & live & exec_unproven_disks(exec));
}

int rows_load(struct exec *exec, struct row *const *rows, size_t count, bool locked)
{
    transfer_array transfers = {0};
    row_array planned = {0};
    int status = rows_read_records(exec, rows, count);
    while (!status) {
        transfers.count = planned.count = 0;
        for (size_t i = 0; i < count; i++) {
            if (rows[i]->loaded || (!locked && !rows[i]->bypassing && !page_set_empty(&rows[i]->bad)))
                continue;
            plan_reads(exec, rows[i], i, locked, &transfers);
            *ARRAY_ADD(&planned) = rows[i];
        }
        if (!planned.count)
            break;
        transfers_run(exec->store->members, MEMBER_READ, transfers.at, transfers.count);
        struct transfer *end = transfers.count ? transfers.at + transfers.count : transfers.at;
        for (struct transfer *read = transfers.at; read != end; read++)
            receive(exec, rows[read->tag / CODE_PAGES_MAX], read->tag % CODE_PAGES_MAX, read);
        store_compute(exec->store, transfers.count, examine_rows,
                      &(struct row_work){exec, planned.at, planned.count});
        for (struct transfer *read = transfers.at; read != end; read++)
            verify(exec, rows[read->tag / CODE_PAGES_MAX], read->tag % CODE_PAGES_MAX, read, locked);
        for (size_t i = 0; i < planned.count; i++) {
            if (planned.at[i]->loaded)
                finish_read(exec, planned.at[i], locked);
        }
        status = exec->store->stopped ? ESHUTDOWN : 0;
    }
    free(transfers.at);
    free(planned.at);
    for (size_t i = 0; i < count && locked && !status; i++) {
        bool incomplete = !rows[i]->plan || !page_set_empty(&rows[i]->lost);
        if (incomplete && help_is_coming(exec, rows[i]))
            status = EAGAIN;
    }
    return status;
}

bool row_read_detached(struct exec *exec, struct row *row, unsigned page, uint8_t *bytes)
{
    struct location location = row_locate(exec, row, page);
    if (row->pages[page].state != PAGE_DETACHED || location.disk == NO_DISK ||
        disk_transfer(exec->store->members, MEMBER_READ, location.disk, location.offset, bytes, 1))
        return false;
    return row_page_matches(exec, row, page, bytes);
}
