/*
 * Fresh bands: those that were just wiped, or just written without a sync.
 *
 * A power cut may undo the wipe, and then what the band held counts again. A replay reads unsynced strips to
 * judge their batch. Either way the band must stay as it is until that transaction is settled; see
 * store/log/strips.c.
 */
#include "reo/exec/exec.h"

struct fresh_band {
    struct hash_node node; /* its band lock */
    struct list age;
    uint64_t ticket;
};

static void forget_until(struct exec *exec, uint64_t ticket)
{
    LIST_EACH (struct fresh_band, fresh, &exec->fresh_by_age, age) {
        if (fresh->ticket > ticket)
            break;
        list_remove(&fresh->age);
        hash_remove(&exec->fresh, &fresh->node);
        free(fresh);
    }
}

void fresh_bands_free(struct exec *exec)
{
    forget_until(exec, UINT64_MAX);
    hash_free(&exec->fresh);
}

void band_mark_fresh(struct txn *txn, struct exec *exec, uint64_t band)
{
    forget_until(exec, log_settled(exec->store->log));
    struct fresh_band *fresh = HASH_FIND(struct fresh_band, &exec->fresh, band);
    if (fresh) {
        list_remove(&fresh->age);
    } else {
        fresh = must_alloc(sizeof *fresh);
        hash_insert(&exec->fresh, &fresh->node, band);
    }
    fresh->ticket = txn_ticket(txn);
    list_append(&exec->fresh_by_age, &fresh->age);
}

uint64_t band_fresh_until(const struct exec *exec, uint64_t band)
{
    const struct fresh_band *fresh = HASH_FIND(struct fresh_band, &exec->fresh, band);
    return fresh && fresh->ticket > log_settled(exec->store->log) ? fresh->ticket : 0;
}

/* NULL if the band is no more. */
static struct segment *segment_of(struct exec *exec, uint64_t band)
{
    struct segment *segment = segment_find(&exec->segments, lock_segment(band));
    return segment && lock_band(band) < segment->layout->bands ? segment : NULL;
}

void band_strips_missed(struct exec *exec, uint64_t band, uint64_t disks)
{
    struct segment *segment = segment_of(exec, band);
    if (!segment)
        return;
    uint64_t region = BIT(lock_band(band) / segment->layout->region_bands);
    bool changed = false;
    for (unsigned position = 0; position < layout_required(segment->layout); position++) {
        struct column *column = &segment->columns[position];
        if (!(disks & (disk_bit(column->home.disk) | disk_bit(column->old.disk))))
            continue;
        changed |= !(column->suspect & region);
        column->suspect |= region;
    }
    if (changed)
        segment_save(&exec->segments, segment);
}

/* Adds the writes of the row's wrong pages on `disks`. Returns the disks with a page that could not be had.
 */
static uint64_t mend_row(struct exec *exec, struct row *row, uint64_t disks, transfer_array *writes)
{
    uint64_t failed = 0;
    PAGE_SET_EACH (page, &row->request.want) {
        struct location home = row_locate(exec, row, page);
        if (!page_set_has(&row->request.cached, page))
            failed |= disks & disk_bit(home.disk);
        else if (page_set_has(&row->rebuilt, page) && exec->store->read_only)
            overlay_put(exec, home, row->old[page]);
        else if (page_set_has(&row->rebuilt, page))
            *ARRAY_ADD(writes) = (struct transfer){
                .disk = home.disk, .offset = home.offset, .bytes = row->old[page], .pages = 1};
    }
    return failed;
}

/* Nothing may be logged yet, so the rows are loaded as if without their lock, which changes no record and
 * blames nobody. */
uint64_t band_mend_strips(void *context, uint64_t band, uint64_t disks)
{
    struct exec *exec = context;
    struct segment *segment = segment_of(exec, band);
    if (!segment)
        return disks;
    const struct layout *layout = segment->layout;
    row_array rows = {0};
    for (uint32_t i = 0; i < layout->band_rows; i++)
        *ARRAY_ADD(&rows) = row_create(exec, segment, lock_band(band) * layout->band_rows + i);
    int status = rows_read_records(exec, rows.at, rows.count);
    for (size_t i = 0; i < rows.count && !status; i++) {
        struct row *row = rows.at[i];
        row->bypassing = true;
        for (unsigned page = 0; page < layout->code->pages; page++) {
            if (row->pages[page].state == PAGE_LIVE && disks & disk_bit(row_locate(exec, row, page).disk))
                page_set_add(&row->request.want, page);
        }
    }
    if (!status)
        status = rows_load(exec, rows.at, rows.count, false);
    uint64_t failed = status ? disks : 0;
    transfer_array writes = {0};
    for (size_t i = 0; i < rows.count && !status; i++)
        failed |= mend_row(exec, rows.at[i], disks, &writes);
    if (writes.count)
        store_reached(exec->store, "torn strips mended");
    if (transfers_try_write(exec->store->members, writes.at, writes.count))
        failed = disks;
    free(writes.at);
    rows_free(exec, &rows);
    return disks & ~failed;
}
