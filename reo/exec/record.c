/*
 * Rows in memory, and their records in the tree.
 *
 * A row without a record is blank. A record is read and changed under its band's lock, and all its pieces
 * change in one transaction. When a write leaves a page stale or outdated, that transaction also marks the
 * region as behind.
 */
#include "reo/exec/exec.h"

#define STATE_LOST 0x80 /* on a parity page: the row is disputed */
#define SHAPE_KEYED BIT(31)

/* How many pages one value of the tree describes. */
static unsigned piece_pages(bool keyed)
{
    return keyed ? 96 : 128;
}

struct row *row_create(struct exec *exec, struct segment *segment, uint32_t number)
{
    size_t pages = segment->layout->code->pages;
    struct row *row = must_alloc(sizeof *row + pages * (sizeof *row->pages + 2 * sizeof *row->old));
    row->segment = segment;
    row->layout = segment->layout;
    row->number = number;
    row->keyed = format_keyed(exec->store->format); /* unless its record says otherwise */
    row->old = (uint8_t **)(row->pages + pages);
    row->new = row->old + pages;
    row->request.optimizer = exec->optimizer;
    row->request.objective = exec->objective;
    return row;
}

static void release(struct exec *exec, struct row *row)
{
    if (row->plan)
        plan_release(row->plan);
    for (unsigned i = 0; i < row->layout->code->pages; i++) {
        struct row_page *page = &row->pages[i];
        if (!page->old_page && !page->new_page)
            continue;
        page_drop(&exec->store->pages, page->old_page);
        page_drop(&exec->store->pages, page->new_page);
        page->old_page = page->new_page = NULL;
    }
}

void row_reset(struct exec *exec, struct row *row)
{
    release(exec, row);
    memset(row->old, 0, 2 * sizeof *row->old * row->layout->code->pages);
    row->request = (struct plan_request){.optimizer = exec->optimizer, .objective = exec->objective};
    row->bad = row->rebuilt = row->lost = row->written = row->outdated = (struct page_set){0};
    row->plan = NULL;
    row->loaded = row->audited = row->inconsistent = false;
    row->tier = TIER_FAST;
}

void row_free(struct exec *exec, struct row *row)
{
    release(exec, row);
    free(row);
}

void rows_free(struct exec *exec, row_array *rows)
{
    for (size_t i = 0; i < rows->count; i++)
        row_free(exec, rows->at[i]);
    free(rows->at);
    *rows = (row_array){0};
}

uint64_t row_digest(const struct exec *exec, const struct row *row, const uint8_t *bytes)
{
    return row->keyed ? page_sum(&exec->store->format->key, bytes) : page_crc(bytes);
}

/* Salted with the page's address, so that a page which belongs elsewhere does not pass. */
uint64_t row_checksum(const struct row *row, unsigned page, uint64_t digest)
{
    uint64_t salt = mix_u64(row->segment->node.key << 32 ^ (uint64_t)row->number << 10 ^ page);
    return digest ^ (row->keyed ? salt : (uint32_t)salt);
}

bool row_has_content(const struct row *row, unsigned page)
{
    return row->pages[page].state != PAGE_BLANK && row->pages[page].state != PAGE_DETACHED;
}

uint32_t row_absent(const struct exec *exec, const struct row *row)
{
    uint32_t positions = 0;
    uint64_t readable = disks_live(exec->store->members) & ~exec_unproven_disks(exec);
    for (unsigned page = 0; page < layout_required(row->layout) * row->layout->code->height; page++) {
        if (row->pages[page].state == PAGE_LIVE && !(readable & disk_bit(row_locate(exec, row, page).disk)))
            positions |= 1u << row_position(row, page);
    }
    return positions;
}

bool row_suspect(const struct exec *exec, const struct row *row, unsigned page)
{
    const struct column *column = &row->segment->columns[row_position(row, page)];
    unsigned region = row_region(row->layout, row->number), disk = column_place(column, region).disk;
    return column->suspect & BIT(region) ||
           (disk != NO_DISK && disk_has(exec->store->members, disk, MEMBER_IS_SUSPECT));
}

bool row_may_have_missed(const struct exec *exec, const struct row *row, unsigned page)
{
    const struct column *column = &row->segment->columns[row_position(row, page)];
    unsigned region = row_region(row->layout, row->number), disk = column_place(column, region).disk;
    if (!row->keyed || !(column->suspect & BIT(region)) || disk == NO_DISK)
        return false;
    return disk_entry(exec->store->members, disk)->checksum_errors == 0;
}

unsigned row_position(const struct row *row, unsigned page)
{
    return code_position(row->layout->code, row->number / row->layout->rows,
                         page / row->layout->code->height);
}

bool row_optional(const struct row *row, unsigned page)
{
    return page >= layout_required(row->layout) * row->layout->code->height;
}

struct location row_locate(const struct exec *exec, const struct row *row, unsigned page)
{
    return segment_locate(exec->store, row->segment, row->layout, row->number, page, false);
}

/* A column that came after the record was written has nothing yet: its data is blank, its parity not
 * computed. */
static void decode_piece(struct row *row, unsigned first, struct decoder *in)
{
    const struct code *code = row->layout->code;
    uint64_t stamp = get_uint(in, 8), shape = get_uint(in, 4);
    if (first == 0) {
        row->stamp = stamp;
        row->keyed = shape & SHAPE_KEYED;
    }
    shape &= ~SHAPE_KEYED;
    for (unsigned i = first; i < min_u64(code->pages, first + piece_pages(row->keyed)); i++) {
        struct row_page *page = &row->pages[i];
        unsigned state = (unsigned)get_uint(in, 1), column = i / code->height;
        bool parity = page_set_has(&code->parity, i);
        page->checksum = get_uint(in, checksum_bytes(row->keyed));
        if (in->failed || (column >= code->rotated && row->segment->columns[column].born > shape))
            state = parity ? PAGE_OUTDATED : PAGE_BLANK;
        page->state = (uint8_t)(state & ~(unsigned)STATE_LOST);
        page->lost = state & STATE_LOST && !parity;
        row->disputed |= state & STATE_LOST && parity;
    }
}

bool row_page_matches(const struct exec *exec, const struct row *row, unsigned page, const uint8_t *bytes)
{
    return row_checksum(row, page, row_digest(exec, row, bytes)) == row->pages[page].checksum;
}

struct page_set row_marked_lost(const struct row *row)
{
    struct page_set pages = {0};
    for (unsigned page = 0; page < row->layout->code->pages; page++) {
        if (row->pages[page].lost)
            page_set_add(&pages, page);
    }
    return pages;
}

int row_read_record(struct exec *exec, struct row *row)
{
    if (row->record_read)
        return 0;
    for (unsigned piece = 0; piece * piece_pages(row->keyed) < row->layout->code->pages; piece++) {
        struct value value;
        int status = tree_get(exec->store->tree,
                              key_make(KEY_ROW, row->segment->node.key, row->number, piece), &value);
        if (status && status != ENOENT)
            return status;
        if (status && piece == 0)
            break;
        row->exists = true;
        decode_piece(row, piece * piece_pages(row->keyed),
                     &(struct decoder){.bytes = value.bytes, .size = status ? 0 : value.length});
    }
    /* The first release takes pages out of a dispute, and leaves the mark on the parity. */
    if (row->disputed) {
        struct page_set candidates = row_marked_lost(row);
        row->disputed = !page_set_empty(&candidates);
    }
    row->record_read = true;
    return 0;
}

static int read_one_record(void *argument, size_t index)
{
    const struct row_work *work = argument;
    return row_read_record(work->exec, work->rows[index]);
}

int rows_read_records(struct exec *exec, struct row *const *rows, size_t count)
{
    for (; count && (*rows)->record_read; count--)
        rows++;
    return fibers_each(exec->store->sched, count, read_one_record, &(struct row_work){exec, rows, count});
}

static void mark_behind(struct txn *txn, struct exec *exec, const struct row *row)
{
    uint64_t region = BIT(row_region(row->layout, row->number));
    bool marked = false;
    for (unsigned i = 0; i < row->layout->code->pages; i++) {
        if (row->pages[i].state != PAGE_STALE && row->pages[i].state != PAGE_OUTDATED)
            continue;
        struct column *column = &row->segment->columns[row_position(row, i)];
        marked |= !(column->behind & region);
        column->behind |= region;
    }
    if (marked) {
        store_reached(exec->store, "stale mark");
        segment_put(txn, &exec->segments, row->segment);
    }
}

static void put_piece(struct txn *txn, const struct row *row, unsigned piece)
{
    const struct code *code = row->layout->code;
    unsigned first = piece * piece_pages(row->keyed);
    struct value value;
    struct encoder out = value_encoder(&value);
    put_uint(&out, row->stamp, 8);
    put_uint(&out, row->segment->shape | (row->keyed ? SHAPE_KEYED : 0), 4);
    for (unsigned i = first; i < min_u64(code->pages, first + piece_pages(row->keyed)); i++) {
        bool lost = row->pages[i].lost || (row->disputed && page_set_has(&code->parity, i));
        put_uint(&out, row->pages[i].state | (lost ? STATE_LOST : 0), 1);
        put_uint(&out, row->pages[i].checksum, checksum_bytes(row->keyed));
    }
    txn_put(txn, key_make(KEY_ROW, row->segment->node.key, row->number, piece), &out);
}

void row_put_record(struct txn *txn, struct exec *exec, struct row *row, bool mark)
{
    const struct code *code = row->layout->code;
    for (unsigned piece = 0; piece * piece_pages(row->keyed) < code->pages; piece++)
        put_piece(txn, row, piece);
    for (unsigned index = 0; index < code->data_pages; index++) {
        if (!row->pages[code->data_page[index]].lost)
            continue;
        uint64_t address = layout_address(row->layout, row->segment->node.key, row->number, index);
        txn_put_number(txn, key_make(KEY_LOST, 0, chunk_of(address), 0), 0);
    }
    if (mark)
        mark_behind(txn, exec, row);
    row->exists = true;
    row->changed = false;
}

void row_cast_doubt(struct exec *exec, const struct row *row, unsigned position)
{
    struct column *column = &row->segment->columns[position];
    uint64_t region = BIT(row_region(row->layout, row->number));
    if (column->suspect & region)
        return;
    column->suspect |= region;
    segment_save(&exec->segments, row->segment);
}

void row_check_on_return(struct exec *exec, const struct row *row)
{
    BITS_EACH (position, row_absent(exec, row))
        row_cast_doubt(exec, row, (unsigned)position);
}

void row_void_checksum(struct row *row, unsigned page)
{
    row->pages[page].checksum = (uint32_t)mix_u64(row->pages[page].checksum);
    row->changed = true;
}

void row_set_lost(struct exec *exec, struct row *row, unsigned page, bool lost)
{
    if (row->pages[page].lost == lost || page_set_has(&row->layout->code->parity, page))
        return;
    if (lost)
        store_reached(exec->store, "page lost");
    row->pages[page].lost = lost;
    row->changed = true;
    exec->lost_changes++;
}

void row_delete_record(struct txn *txn, struct exec *exec, const struct segment *segment, uint32_t number)
{
    unsigned least = piece_pages(format_keyed(exec->store->format));
    for (unsigned piece = 0; piece * least < segment->layout->code->pages; piece++)
        txn_delete(txn, key_make(KEY_ROW, segment->node.key, number, piece));
}

int row_next(struct exec *exec, uint64_t segment, uint32_t *number, uint32_t end)
{
    struct value value;
    struct key key = key_make(KEY_ROW, segment, *number, 0);
    int status = *number < end
                     ? tree_seek(exec->store->tree, &key, key_make(KEY_ROW, segment, end - 1, 0), &value)
                     : ENOENT;
    if (!status)
        *number = (uint32_t)key.b;
    return status;
}
