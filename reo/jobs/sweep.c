/*
 * What the jobs that go through rows have in common.
 *
 * A region's marks are cleared only after its repairs are synced, and only if no member came or went since
 * the work was chosen. Its bands stay locked until that is durable, and only then is an old slab freed.
 */
#include "reo/jobs/scheduler.h"

#define PIECE_PAGES 2048
#define PIECES_AT_ONCE 4 /* so that reading, computing and writing overlap */
#define ROWS_PER_PREFETCH 16
#define PREFETCHES_AT_ONCE 128
#define PREFETCHES_MAX 2048

uint64_t region_bytes(const struct segment *segment, uint64_t regions)
{
    const struct layout *layout = segment->layout;
    uint64_t column = (uint64_t)layout->bands * layout->band_rows * layout->code->height * PAGE_BYTES;
    return column * segment->used_chunks / layout_chunks(layout) * bit_count(regions) / layout->regions;
}

uint64_t region_run(const struct segment *segment, uint64_t pending, unsigned first, uint64_t budget)
{
    const struct layout *layout = segment->layout;
    uint64_t run = BIT(first),
             each = (uint64_t)layout->region_bands * layout->band_rows * layout->code->height * PAGE_BYTES;
    for (unsigned next = first + 1;
         next < layout->regions && pending & BIT(next) && (next - first + 1) * each <= budget; next++)
        run |= BIT(next);
    return run;
}

struct band_range {
    uint32_t first, end;
};

static struct band_range bands_of(const struct layout *layout, uint64_t regions)
{
    uint32_t first = (uint32_t)__builtin_ctzll(regions) * layout->region_bands;
    return (struct band_range){
        first, (uint32_t)min_u64(first + bit_count(regions) * layout->region_bands, layout->bands)};
}

/* Rows that several fibers repair, each taking the next piece. */
struct row_run {
    struct pool *pool;
    const struct job *job;
    struct segment *segment;
    struct repair *repair;
    uint32_t next, end, piece_rows;
    uint64_t lost_pages;
    bool records_lost;
};

/* Brings in the tree pages of the rows' records first. Later each would wait in a busy disk's queue. */
static void prefetch_records(const struct row_run *run)
{
    size_t count = min_u64(divide_up(run->end - run->next, ROWS_PER_PREFETCH), PREFETCHES_MAX);
    struct key keys[PREFETCHES_AT_ONCE];
    for (size_t done = 0, part; done < count && !job_is_interrupted(run->pool, run->job); done += part) {
        part = min_u64(count - done, COUNT_OF(keys));
        for (size_t i = 0; i < part; i++)
            keys[i] =
                key_make(KEY_ROW, run->segment->node.key, run->next + (done + i) * ROWS_PER_PREFETCH, 0);
        tree_prefetch_all(run->pool->store.tree, keys, part);
    }
}

/* A page that has been freed since it was lost is nobody's loss. */
static void count_lost_pages(struct row_run *run, const struct row *row)
{
    const struct code *code = row->layout->code;
    for (unsigned index = 0; index < code->data_pages; index++) {
        if (!row->pages[code->data_page[index]].lost)
            continue;
        uint64_t address = layout_address(row->layout, row->segment->node.key, row->number, index);
        bool known = chunk_pin(run->pool, address) == 0;
        run->lost_pages += !known || chunk_used_pages(run->pool, address) & BIT(address % CHUNK_PAGES);
        if (known)
            chunk_unpin(run->pool, address);
    }
}

static int repair_piece(struct row_run *run, uint32_t number, uint32_t end)
{
    struct exec *exec = &run->pool->exec;
    row_array rows = {0};
    int status;
    while (!(status = row_next(exec, run->segment->node.key, &number, end)))
        *ARRAY_ADD(&rows) = row_create(exec, run->segment, number++);
    int repaired = rows.count ? rows_repair(exec, rows.at, rows.count, run->repair) : 0;
    for (size_t i = 0; i < rows.count && !repaired; i++)
        count_lost_pages(run, rows.at[i]);
    rows_free(exec, &rows);
    if (repaired)
        return repaired;
    return status == ENOENT ? 0 : status;
}

static int repair_pieces(void *argument, size_t index)
{
    (void)index;
    struct row_run *run = argument;
    uint32_t region_rows = run->segment->layout->region_bands * run->segment->layout->band_rows;
    while (run->next < run->end) {
        uint32_t first = run->next;
        run->next = (uint32_t)min_u64(run->end, first + run->piece_rows);
        if (job_is_interrupted(run->pool, run->job))
            run->end = (uint32_t)min_u64(run->end, divide_up(run->next, region_rows) * region_rows);
        int status = repair_piece(run, first, run->next);
        if (status == EIO) { /* the other pieces have records of their own, and a scrub does not come back */
            run->records_lost = true;
        } else if (status) {
            run->next = run->end;
            return status;
        }
    }
    return 0;
}

static int repair_regions(struct pool *pool, const struct job *job, struct segment *segment,
                          uint64_t *regions, struct repair *repair, uint64_t *lost_pages)
{
    const struct layout *layout = segment->layout;
    struct band_range bands = bands_of(layout, *regions);
    struct row_run run = {.pool = pool,
                          .job = job,
                          .segment = segment,
                          .repair = repair,
                          .next = bands.first * layout->band_rows,
                          .end = bands.end * layout->band_rows,
                          .piece_rows = (uint32_t)divide_up(PIECE_PAGES, layout->code->pages)};
    prefetch_records(&run);
    int status = fibers_each(pool->store.sched, PIECES_AT_ONCE, repair_pieces, &run);
    *regions &= UINT64_MAX >> (63 - row_region(layout, run.end - 1));
    *lost_pages = run.lost_pages;
    return !status && run.records_lost ? EIO : status;
}

/* Returns how many slabs are no longer needed. */
static size_t clear_marks(struct txn *txn, struct pool *pool, struct segment *segment, uint64_t regions,
                          const struct repair *repair, uint64_t usable, struct place *freed)
{
    size_t count = 0;
    bool changed = false, everyone = !(segment->disks & ~usable);
    for (unsigned i = 0;
         i < (repair->optional ? segment->layout->code->width : layout_required(segment->layout)); i++) {
        struct column *column = &segment->columns[i], before = *column;
        bool moved = repair->move >> i & 1;
        column->unbuilt &= moved ? ~regions : UINT64_MAX;
        BITS_EACH (region, regions) {
            if (!(usable & BIT(column_place(column, (unsigned)region).disk)))
                continue;
            column->suspect &= moved || repair->verify >> i & 1 ? ~BIT(region) : UINT64_MAX;
            if (repair->still_behind >> i & 1)
                column->behind |= BIT(region);
            else if (moved || everyone || !(repair->unfinished >> i & 1))
                column->behind &= ~BIT(region);
            else
                segment->stuck |= BIT(region);
        }
        if (!column->unbuilt && column->old.disk != NO_DISK) {
            freed[count++] = column->old;
            column->old.disk = NO_DISK;
        }
        changed |= column->unbuilt != before.unbuilt || column->behind != before.behind ||
                   column->suspect != before.suspect;
    }
    for (unsigned i = layout_required(segment->layout); i < segment->layout->code->width; i++) {
        struct column *column = &segment->columns[i];
        if (repair->verify >> i & 1 && usable & BIT(column->home.disk) && column->suspect & regions) {
            column->suspect &= ~regions;
            changed = true;
        }
    }
    if (changed)
        segment_put(txn, &pool->exec.segments, segment);
    return count;
}

static int sweep_locked(struct pool *pool, struct job *job, struct segment *segment, uint64_t *regions,
                        struct repair *repair)
{
    struct store *store = &pool->store;
    uint64_t since = members_changes(store->members), usable = exec_disks(&pool->exec);
    uint64_t lost_pages;
    int status = repair_regions(pool, job, segment, regions, repair, &lost_pages);
    segment_touch(segment, repair->move ? *regions : 0);
    disks_sync(store->members, repair->written_disks);
    if (status || store->stopped || members_changes(store->members) != since)
        return status ? status : DISTURBED;
    struct place freed[CODE_WIDTH_MAX];
    uint64_t changes = pool->exec.segments.changes;
    survives_hold(pool, segment);
    struct txn *txn = txn_begin(store);
    size_t count = clear_marks(txn, pool, segment, *regions, repair, usable, freed);
    uint64_t ticket = txn_commit(txn);
    /* Writes to blank pages rely on no commit of their own, so a region must have moved for good before they
     * begin. */
    status = repair->move || changes != pool->exec.segments.changes
                 ? log_wait_settled(store->log, ticket, NEVER)
                 : 0;
    survives_release(pool);
    for (size_t i = 0; i < count && !status; i++)
        slab_free(store->members, freed[i]);
    job->status.lost_bytes += status ? 0 : lost_pages * PAGE_BYTES;
    return status;
}

int sweep(struct pool *pool, struct job *job, struct segment *segment, uint64_t *regions,
          struct repair *repair)
{
    struct band_range bands = bands_of(segment->layout, *regions);
    size_t count = bands.end - bands.first;
    uint64_t since = members_changes(pool->store.members);
    int status = job_wait_for_room(pool);
    if (status)
        return status;
    uint64_t *locks = must_alloc(count * sizeof *locks);
    for (uint32_t i = 0; i < count; i++)
        locks[i] = band_lock(segment->node.key, bands.first + i);
    bands_lock(&pool->exec, locks, count);
    repair->thorough = repair->caller_syncs = true;
    /* The caller chose the work for the members that were there before these waits. */
    status = members_changes(pool->store.members) == since ? sweep_locked(pool, job, segment, regions, repair)
                                                           : DISTURBED;
    bands_unlock(&pool->exec, locks, count);
    free(locks);
    job->status.repaired_bytes += repair->repaired_pages * PAGE_BYTES;
    return status;
}
