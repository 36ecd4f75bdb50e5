/* The first phases of every operation: plan, read, verify, and plan again on a new fault. */
#include "reo/exec/exec.h"

/* What planning is willing to read. */
enum tier {
    TIER_FAST,
    TIER_SLOW,  /* slow members too */
    TIER_DOUBT, /* and pages that are marked stale or not built, in case their checksums hold */
};

static bool doubtful(const struct row *row, unsigned page, struct location location)
{
    return row->pages[page].state == PAGE_STALE || location.unbuilt;
}

static bool page_faulty(const struct exec *exec, const struct row *row, unsigned page)
{
    const struct store *store = exec->store;
    struct location location = row_locate(exec, row, page);
    return !(store->live & disk_bit(location.disk)) || row->pages[page].state == PAGE_OUTDATED ||
           (row->tier < TIER_SLOW && store->slow & BIT(location.disk)) ||
           (row->tier < TIER_DOUBT && doubtful(row, page, location));
}

static void find_faults(const struct exec *exec, struct row *row)
{
    const struct store *store = exec->store;
    bool sound = !row->segment->moving && row->layout == row->segment->layout &&
                 !(row->segment->disks & (~store->live | store->slow));
    row->request.faulty = row->bad;
    for (unsigned page = 0; page < row->layout->code->pages; page++) {
        enum page_state state = row->pages[page].state;
        if (state == PAGE_BLANK || state == PAGE_DETACHED)
            page_set_add(&row->request.blank, page);
        else if ((!sound || state != PAGE_LIVE) && page_faulty(exec, row, page))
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
        if (page_set_has(&request->cached, page) || page_set_has(&request->blank, page) ||
            page_set_has(&request->dirty, page) ||
            ((row->swept || page_set_has(&request->want, page)) && !page_set_has(&request->faulty, page)))
            continue;
        struct page *clean = exec->clean_page(
            exec->context, layout_address(row->layout, row->segment->node.key, row->number, index));
        if (!clean || row_checksum(row, page, clean->crc) != row->pages[page].checksum)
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

static void plan_row(struct exec *exec, struct row *row)
{
    for (;; row->tier++) {
        if (row->plan)
            plan_release(row->plan);
        find_faults(exec, row);
        if (row->exists && (!page_set_empty(&row->request.faulty) || !page_set_empty(&row->request.dirty)))
            borrow_clean_pages(exec, row);
        row->plan = planner_plan(layout_planner(row->layout, row->number), &row->request);
        if ((row->plan && page_set_empty(&row->plan->lost)) || row->tier == TIER_DOUBT)
            return;
    }
}

static bool checksum_holds(const struct exec *exec, const struct row *row, unsigned page, uint32_t crc)
{
    return row_checksum(row, page, crc) == row->pages[page].checksum ||
           exec->store->host.sabotage & SABOTAGE_CHECKSUM;
}

static void verify(struct exec *exec, struct row *row, unsigned page, const struct transfer *transfer,
                   bool locked)
{
    struct row_page *state = &row->pages[page];
    state->seen_crc = transfer->status ? 0 : page_crc(transfer->bytes);
    if (!transfer->status && checksum_holds(exec, row, page, state->seen_crc)) {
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
    if (locked && (!expected || transfer->status) && !row_wiped(exec, row) &&
        !(exec->store->redoing & BIT(transfer->disk)))
        disk_damaged(exec->store, transfer->disk, transfer->status ? EIO : EBADMSG);
}

/* A page is rebuilt only from pages whose checksums hold. If it then equals what its member has, the checksum
 * was wrong. */
static void check_rebuilt(struct exec *exec, struct row *row, unsigned page, bool locked)
{
    struct row_page *state = &row->pages[page];
    uint32_t crc = page_crc(row->old[page]);
    if (state->state == PAGE_OUTDATED || checksum_holds(exec, row, page, crc)) {
        page_set_add(&row->request.cached, page);
    } else if (locked && state->state == PAGE_LIVE && page_set_has(&row->bad, page) && state->mismatch &&
               state->seen_crc == crc) {
        store_reached(exec->store, "checksum repaired");
        exec->repaired_checksums++;
        state->checksum = row_checksum(row, page, crc);
        row->changed = true;
        page_set_remove(&row->bad, page);
        page_set_add(&row->request.cached, page);
    } else {
        page_set_add(&row->lost, page);
    }
    state->seen_crc = crc;
}

static void finish_read(struct exec *exec, struct row *row, bool locked)
{
    const struct plan *plan = row->plan;
    if (!plan || !page_set_empty(&row->request.dirty) || !page_set_empty(&row->request.renew))
        return;
    row->lost = plan->lost;
    if (page_set_empty(&plan->rebuilt))
        return;
    store_reached(exec->store, "page reconstructed");
    PAGE_SET_EACH (page, &plan->rebuilt)
        row_old_buffer(exec, row, page);
    plan_run(plan, row->old, row->new);
    PAGE_SET_EACH (page, &plan->rebuilt)
        check_rebuilt(exec, row, page, locked);
}

static void plan_reads(struct exec *exec, struct row *row, size_t index, transfer_array *transfers)
{
    plan_row(exec, row);
    row->loaded = true;
    if (!row->plan)
        return;
    PAGE_SET_EACH (page, &row->plan->read) {
        struct location location = row_locate(exec, row, page);
        *ARRAY_ADD(transfers) = (struct transfer){.disk = location.disk,
                                                  .offset = location.offset,
                                                  .bytes = row_old_buffer(exec, row, page),
                                                  .pages = 1,
                                                  .tag = index * CODE_PAGES_MAX + page};
    }
}

int rows_load(struct exec *exec, struct row *const *rows, size_t count, bool locked)
{
    transfer_array transfers = {0};
    ARRAY(struct row *) planned = {0};
    int status = rows_read_records(exec, rows, count);
    while (!status) {
        transfers.count = planned.count = 0;
        for (size_t i = 0; i < count; i++) {
            if (rows[i]->loaded || (!locked && !page_set_empty(&rows[i]->bad)))
                continue;
            plan_reads(exec, rows[i], i, &transfers);
            *ARRAY_ADD(&planned) = rows[i];
        }
        if (!planned.count)
            break;
        transfers_run(exec->store, MEMBER_READ, transfers.at, transfers.count);
        for (size_t i = 0; i < transfers.count; i++) {
            struct transfer *transfer = &transfers.at[i];
            if (exec->overlay.count)
                images_overlay(exec, transfer);
            verify(exec, rows[transfer->tag / CODE_PAGES_MAX], transfer->tag % CODE_PAGES_MAX, transfer,
                   locked);
        }
        for (size_t i = 0; i < planned.count; i++) {
            if (planned.at[i]->loaded)
                finish_read(exec, planned.at[i], locked);
        }
        status = exec->store->stopped ? ESHUTDOWN : 0;
    }
    free(transfers.at);
    free(planned.at);
    return status;
}

bool row_read_detached(struct exec *exec, struct row *row, unsigned page, uint8_t *bytes)
{
    struct location location = row_locate(exec, row, page);
    if (row->pages[page].state != PAGE_DETACHED || location.disk == NO_DISK ||
        disk_transfer(exec->store, MEMBER_READ, location.disk, location.offset, bytes, 1))
        return false;
    row->pages[page].seen_crc = page_crc(bytes);
    return row_checksum(row, page, row->pages[page].seen_crc) == row->pages[page].checksum;
}
