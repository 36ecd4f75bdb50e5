/* Behaviour that only shows, or can only be provoked, inside the engine. */
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/rig.h"

#include "reo/jobs/scheduler.h"

static const struct {
    const char *name;
    unsigned width;
} redundant_codes[] = {{"mirror", 2},   {"raid10", 4},  {"raid4", 3},     {"raid5", 4},
                       {"rdp", 6},      {"evenodd", 5}, {"xcode", 5},     {"raid51", 6},
                       {"evenodd3", 6}, {"weaver3", 8}, {"cauchy:3+2", 5}};

static void for_every_code(struct rig *rig, void (*check)(struct rig *, struct lun *))
{
    for (size_t i = 0; i < COUNT_OF(redundant_codes); i++) {
        rig->disk_count = 0;
        create_pool(rig, redundant_codes[i].name, redundant_codes[i].width, 0);
        struct lun *lun = create_full_lun(rig, "v", 3 * MIB);
        close_pool(rig);
        open_pool(rig, 0);
        check(rig, lun);
        delete_lun(rig, lun);
        close_pool(rig);
    }
}

static uint64_t address_of(struct rig *rig, struct lun *lun, uint64_t offset)
{
    struct volume *volume = volume_of(rig, lun);
    struct chunk_view view;
    OK(volume_view(volume, offset / CHUNK_BYTES, ALL_PAGES, &view));
    return view.places[offset % CHUNK_BYTES / PAGE_BYTES];
}

static struct segment *segment_of(struct rig *rig, uint64_t address)
{
    struct segment *segment = segment_find(&rig->pool->exec.segments, address_segment(address));
    MUST(segment);
    return segment;
}

static struct row *first_row(struct rig *rig, struct lun *lun, unsigned *page)
{
    uint64_t address = address_of(rig, lun, 0);
    uint32_t number;
    layout_split(segment_of(rig, address)->layout, address, &number, page);
    struct row *row = row_create(&rig->pool->exec, segment_of(rig, address), number);
    OK(row_read_record(&rig->pool->exec, row));
    return row;
}

static void save_row(struct rig *rig, struct row *row)
{
    struct txn *txn = txn_begin(&rig->pool->store);
    row_put_record(txn, &rig->pool->exec, row, false);
    txn_commit(txn);
    row_free(&rig->pool->exec, row);
    OK(store_sync(&rig->pool->store));
}

static void check_checksum_repair(struct rig *rig, struct lun *lun)
{
    unsigned page;
    struct row *row = first_row(rig, lun, &page);
    row->pages[page].checksum ^= 4;
    save_row(rig, row);
    OK(try_read(rig, lun, 0, PAGE_BYTES));
    close_pool(rig);
    open_pool(rig, 0);
    OK(try_read(rig, lun, 0, PAGE_BYTES));
    CU_ASSERT_EQUAL(status_of(rig).repaired_checksums, 0); /* the first read mended it for good */
    row = first_row(rig, lun, &page);
    row->pages[page].checksum ^= 4;
    save_row(rig, row);
    scrub(rig);
    CU_ASSERT(status_of(rig).repaired_checksums == 1 && status_of(rig).healed_pages == 0);
}

SCENARIO(a_wrong_checksum_is_repaired_when_redundancy_agrees_with_the_data)
{
    for_every_code(rig, check_checksum_repair);
}

/* As if parity had been computed wrongly: its checksum holds, and only the equations can tell. */
static void check_equation_repair(struct rig *rig, struct lun *lun)
{
    unsigned page;
    struct row *row = first_row(rig, lun, &page);
    page = page_set_next(&row->layout->code->parity, 0);
    struct location location = row_locate(&rig->pool->exec, row, page);
    uint8_t right[PAGE_BYTES], wrong[PAGE_BYTES];
    memcpy(right, sim_disk_peek(rig->disks[location.disk], location.offset / PAGE_BYTES), PAGE_BYTES);
    memcpy(wrong, right, PAGE_BYTES);
    wrong[99] ^= 1;
    sim_disk_poke(rig->disks[location.disk], location.offset / PAGE_BYTES, wrong);
    row->pages[page].checksum = row_checksum(row, page, row_digest(&rig->pool->exec, row, wrong));
    save_row(rig, row);
    CU_ASSERT(scrub(rig).repaired_bytes > 0);
    CU_ASSERT(
        !memcmp(right, sim_disk_peek(rig->disks[location.disk], location.offset / PAGE_BYTES), PAGE_BYTES));
    verify(rig);
}

SCENARIO(a_scrub_finds_wrong_parity_by_the_parity_check_matrix)
{
    for_every_code(rig, check_equation_repair);
}

TEST(pages_that_end_in_their_own_crc_do_not_share_a_checksum)
{
    uint8_t pages[2][PAGE_BYTES] = {{1}, {2}};
    for (int i = 0; i < 2; i++)
        put_uint(&(struct encoder){.bytes = pages[i] + PAGE_BYTES - 4, .size = 4},
                 crc32c(pages[i], PAGE_BYTES - 4), 4);
    CU_ASSERT_EQUAL(crc32c(pages[0], PAGE_BYTES), crc32c(pages[1], PAGE_BYTES));
    CU_ASSERT_NOT_EQUAL(page_crc(pages[0]), page_crc(pages[1]));
}

static bool is_unbuilt(struct rig *rig, uint64_t address)
{
    const struct segment *segment = segment_of(rig, address);
    uint64_t unbuilt = 0;
    for (unsigned i = 0; i < segment->layout->code->width; i++)
        unbuilt |= segment->columns[i].unbuilt;
    return unbuilt >> (address_band(address) / segment->layout->region_bands) & 1;
}

/* Reads the volume's end while a quarter of a rebuild passes. */
static bool end_is_rebuilt_early(struct rig *rig, struct lun *lun, unsigned disk, const char *order)
{
    set(rig, "rebuild-order", order);
    pull(rig, disk);
    replace(rig, disk);
    while (job_of(rig, JOB_REBUILD).done_bytes * 4 < job_of(rig, JOB_REBUILD).total_bytes) {
        OK(try_read(rig, lun, lun_bytes(lun) - 256 * KIB, 256 * KIB));
        fiber_sleep(rig->sched, 10 * MILLISECOND);
    }
    bool early = !is_unbuilt(rig, address_of(rig, lun, lun_bytes(lun) - PAGE_BYTES));
    settle(rig);
    return early;
}

SCENARIO(what_is_read_most_is_rebuilt_first)
{
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", 32 * MIB);
    set(rig, "rebuild-max", "2M");
    CU_ASSERT(end_is_rebuilt_early(rig, lun, 0, "popular"));
    CU_ASSERT(!end_is_rebuilt_early(rig, lun, 1, "sequential"));
}

static unsigned segments_with_margin(struct rig *rig, int margin)
{
    unsigned count = 0;
    for (size_t i = 0; i < rig->pool->exec.segments.all.count; i++)
        count += segment_margin(rig->pool, rig->pool->exec.segments.all.at[i], 0) == margin;
    return count;
}

SCENARIO(segments_with_the_least_redundancy_are_rebuilt_first)
{
    OK(try_create_pool(rig, "rdp", 4, 7, 0));
    create_full_lun(rig, "v", 96 * MIB);
    set(rig, "rebuild-max", "4M");
    pull(rig, 5);
    pull(rig, 6);
    MUST(segments_with_margin(rig, 0) > 0 && segments_with_margin(rig, 1) > 0);
    unsigned less_urgent = segments_with_margin(rig, 1);
    set(rig, "rebuild-delay", "0");
    for (; segments_with_margin(rig, 0); fiber_sleep(rig->sched, 20 * MILLISECOND))
        MUST(segments_with_margin(rig, 1) >= less_urgent);
    settle(rig);
    verify_whole(rig, 2);
}

struct coverage {
    unsigned segments, behind;
};

static struct coverage coverage(struct rig *rig)
{
    struct coverage result = {0};
    for (size_t i = 0; i < rig->pool->exec.segments.all.count; i++) {
        const struct segment *segment = rig->pool->exec.segments.all.at[i];
        result.segments += segment->layout != segment->base;
        for (unsigned position = layout_required(segment->layout); position < segment->layout->code->width;
             position++)
            result.behind += bit_count(segment->columns[position].behind);
    }
    return result;
}

static void write_and_destage(struct rig *rig, struct lun *lun)
{
    for (uint64_t offset = 0; offset < 4 * CHUNK_BYTES; offset += CHUNK_BYTES)
        OK(try_write(rig, lun, offset, PAGE_BYTES));
    OK(destage_below(rig->pool, UINT32_MAX));
}

SCENARIO(partial_parity_is_updated_at_once_when_idle_or_when_cold)
{
    create_pool(rig, "raid5", 5, 1);
    struct lun *lun = create_full_lun(rig, "v", 8 * MIB);
    set(rig, "spp", "half");
    settle(rig);
    write_and_destage(rig, lun);
    CU_ASSERT(coverage(rig).segments == 1 && coverage(rig).behind == 0);

    set(rig, "spp-update", "idle");
    write_and_destage(rig, lun);
    CU_ASSERT_EQUAL(coverage(rig).behind, 1);
    fiber_sleep(rig->sched, 5 * SECOND);
    CU_ASSERT_EQUAL(coverage(rig).behind, 0);

    set(rig, "spp-level", "cold");
    write_and_destage(rig, lun);
    fiber_sleep(rig->sched, 30 * SECOND);
    CU_ASSERT_EQUAL(coverage(rig).behind, 1);
    fiber_sleep(rig->sched, 100 * SECOND);
    CU_ASSERT_EQUAL(coverage(rig).behind, 0);
    verify_whole(rig, 1);
}

IN_BOTH_FORMATS(partial_parity_that_a_rebuild_has_overwritten_in_part_is_computed_again)
{
    create_pool(rig, "raid5", 5, 2);
    create_full_lun(rig, "v", 8 * MIB);
    set(rig, "spp", "half");
    settle(rig);
    const struct segment *segment = rig->pool->exec.segments.all.at[0];
    unsigned lender = segment->columns[5].home.disk;
    set(rig, "rebuild-max", "1M");
    set(rig, "rebuild-delay", "0s");
    pull(rig, 0);
    wait_for_progress(rig, JOB_REBUILD, 30);
    MUST(column_donated(segment, 5));
    insert(rig, 0);
    pull(rig, lender);
    while (column_donated(segment, 5))
        fiber_sleep(rig->sched, MILLISECOND);
    insert(rig, lender);
    settle(rig);
    CU_ASSERT_EQUAL(scrub(rig).repaired_bytes + status_of(rig).healed_pages, 0);
    verify_whole(rig, 1);
}

SCENARIO(partial_parity_in_free_room_gives_way_to_data)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 5, 0);
    uint64_t capacity = status_of(rig).capacity_bytes / MIB * MIB;
    struct lun *lun = create_lun(rig, "v", capacity);
    fill(rig, lun, 0, 8 * MIB);
    set(rig, "spp-level", "free-space");
    set(rig, "spp", "half");
    fiber_sleep(rig->sched, 130 * SECOND);
    CU_ASSERT(coverage(rig).segments >= 8 && coverage(rig).behind == 0);
    CU_ASSERT_EQUAL(status_of(rig).capacity_bytes / MIB * MIB, capacity);
    fill(rig, lun, 8 * MIB, capacity - 8 * MIB);
    settle(rig);
    CU_ASSERT_EQUAL(coverage(rig).segments, 0);
    verify_whole(rig, 1);
}

SCENARIO(the_cache_stays_bounded_and_holds_writers_back)
{
    rig->host.cache_bytes = MIB;
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", 16 * MIB);
    for (unsigned i = 0; i < 2000; i++) {
        OK(try_write(rig, lun, sim_below(rig->sim, 4096) * PAGE_BYTES, PAGE_BYTES));
        OK(try_read(rig, lun, sim_below(rig->sim, 4096) * PAGE_BYTES, PAGE_BYTES));
        MUST(status_of(rig).cache_bytes <= MIB && status_of(rig).dirty_bytes <= MIB / 2);
    }
    verify(rig);
}

SCENARIO(a_sequential_reader_is_read_ahead_of)
{
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", 8 * MIB);
    reset_counters(rig);
    for (uint64_t offset = 0; offset < 8 * MIB; offset += PAGE_BYTES)
        OK(try_read(rig, lun, offset, PAGE_BYTES));
    CU_ASSERT(measured("member reads for 2048", (double)counters(rig, ~0).reads) < 256);
}

SCENARIO(calls_end_when_no_member_is_left)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    settle(rig);
    for (unsigned i = 0; i < 2; i++)
        rig->disks[i]->fail_writes = 1000;
    uint64_t began = sched_now(rig->sched);
    CU_ASSERT(volume_rename(volume_of(rig, lun), "w", &rig->err) == ETIMEDOUT);
    CU_ASSERT(spare_add(rig->pool, new_member(rig), false, &rig->err) == 0);
    CU_ASSERT(spare_remove(rig->pool, 2, &rig->err) == ESHUTDOWN);
    CU_ASSERT(sched_now(rig->sched) - began < 60 * SECOND && rig->events[EVENT_STOPPED] == 1);
    cut_power(rig);
}

SCENARIO(a_chunk_that_is_copied_again_and_again_keeps_few_owners)
{
    create_pool(rig, "raid5", 3, 0);
    set(rig, "remap", "off"); /* so that the page gets a chunk, which can be shared */
    OK(volume_create(rig->pool, "v", 8 * MIB, SECTOR_BYTES, &rig->err));
    struct volume *volume = volume_find(rig->pool, "v");
    uint8_t written[PAGE_BYTES] = {1, 2, 3}, read[PAGE_BYTES];
    OK(volume_write(volume, 0, PAGE_BYTES, written, false));
    for (uint64_t offset = CHUNK_BYTES; offset < 100 * CHUNK_BYTES; offset += CHUNK_BYTES) {
        OK(volume_copy(volume, offset - CHUNK_BYTES, volume, offset, CHUNK_BYTES));
        OK(volume_read(volume, offset, PAGE_BYTES, read, NULL));
        MUST(!memcmp(read, written, PAGE_BYTES));
    }
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, 2 * CHUNK_BYTES);
}

SCENARIO(a_replacement_keeps_its_room_for_the_member_that_it_replaces)
{
    use_tiny_disks(rig);
    OK(try_create_pool(rig, "rdp", 4, 6, 0));
    create_full_lun(rig, "v", status_of(rig).capacity_bytes * 90 / 100 / MIB * MIB);
    settle(rig);
    pull(rig, 1);
    pull(rig, 4);
    rig->pool->settings.rebuild_delay = 0; /* both are overdue only once the replacement has begun */
    replace(rig, 1);
    CU_ASSERT(!columns_left_on(rig->pool, 1));
    verify(rig);
}

SCENARIO(a_region_is_not_called_built_if_its_member_left_while_the_rebuild_waited)
{
    create_pool(rig, "raid5", 3, 0);
    uint64_t lock = address_lock(address_of(rig, create_full_lun(rig, "v", 4 * MIB), 0));
    settle(rig);
    struct blockade *band = blockade_of_band(&rig->pool->exec, lock);
    replace(rig, 0);
    fiber_sleep(rig->sched, SECOND);
    pull(rig, 3);
    blockade_end(band);
    fiber_sleep(rig->sched, SECOND);
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[3]), true, -1, &rig->err));
    verify_whole(rig, 1);
}

SCENARIO(a_diagonal_is_not_dropped_if_members_left_while_the_migration_waited)
{
    create_pool(rig, "raid5", 3, 0);
    uint64_t address = address_of(rig, create_full_lun(rig, "v", 2 * MIB), 0), lock = address_lock(address),
             job;
    struct code *rdp = builtin(rig, "rdp", 4), *raid5 = builtin(rig, "raid5", 3);
    struct member *added = new_member(rig);
    struct layout_preview preview;
    OK(pool_migrate(rig->pool, &(struct migration_spec){rdp, .add = &added, .add_count = 1}, &preview, &job,
                    &rig->err));
    settle(rig);
    struct blockade *band = blockade_of_band(&rig->pool->exec, lock);
    OK(pool_migrate(rig->pool, &(struct migration_spec){raid5, .remove = BIT(3), .force = true}, &preview,
                    &job, &rig->err));
    fiber_sleep(rig->sched, SECOND);
    pull(rig, 0);
    pull(rig, 1);
    blockade_end(band);
    fiber_sleep(rig->sched, SECOND);
    CU_ASSERT_EQUAL(status_of(rig).state, POOL_DEGRADED);
    verify(rig);
    code_free(rdp);
    code_free(raid5);
}

/* The next checkpoint gets as far as its label, and stays there until the blockade that this gives is ended.
 */
static struct blockade *stall_publishing(struct rig *rig, struct blockade *checkpoints)
{
    fiber_sleep(rig->sched, SECOND);
    struct blockade *labels = blockade_begin(&rig->pool->store.members->label_lock);
    blockade_end(checkpoints);
    fiber_sleep(rig->sched, SECOND);
    return labels;
}

SCENARIO(survives_does_not_rise_before_the_label_that_says_so_is_written)
{
    OK(try_create_pool(rig, "mirror:2", 2, 4, 0));
    struct store *store = &rig->pool->store;
    settle(rig);
    struct blockade *checkpoints = blockade_begin(&store->tree->lock);
    pull(rig, 0);
    MUST(status_of(rig).survives == 0);
    struct blockade *labels = stall_publishing(rig, checkpoints);
    CU_ASSERT_EQUAL(log_margin(store->log), 0);
    blockade_end(labels);
    settle(rig);
    CU_ASSERT_EQUAL(log_margin(store->log), 1);
}

SCENARIO(a_member_that_leaves_again_while_a_label_is_on_its_way_counts_once)
{
    create_pool(rig, "rdp", 5, 0);
    struct store *store = &rig->pool->store;
    settle(rig);
    struct blockade *checkpoints = blockade_begin(&store->tree->lock);
    pull(rig, 0);
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[0]), true, -1, &rig->err));
    struct blockade *labels = stall_publishing(rig, checkpoints);
    CU_ASSERT_EQUAL(log_margin(store->log), 1);
    disk_drop(store->members, 0, NULL);
    CU_ASSERT_EQUAL(log_margin(store->log), 1);
    disk_drop(store->members, 1, NULL);
    CU_ASSERT_EQUAL(log_margin(store->log), 0);
    blockade_end(labels);
}

SCENARIO(a_suspect_member_does_not_count_for_the_log)
{
    create_pool(rig, "rdp", 5, 0);
    struct store *store = &rig->pool->store;
    OK(member_add(rig->pool, new_member(rig), false, &rig->err));
    lock_take(&rig->pool->members_lock, LOCK_EXCLUSIVE); /* no rebuild lifts the suspicion */
    disk_suspect(store->members, 5);
    OK(checkpoint_wait(store));
    CU_ASSERT(!log_complete(store->log, 0x3c & ~disks_with(store->members, MEMBER_IS_SUSPECT)));
    CU_ASSERT_EQUAL(log_margin(store->log), 1);
    lock_release(&rig->pool->members_lock);
}

/* Column 0 has caught up, but not yet for good. */
static int survives_while_held_without(struct rig *rig, unsigned leaver)
{
    create_pool(rig, "rdp", 4, 0);
    struct segment *segment = segment_of(rig, address_of(rig, create_full_lun(rig, "v", MIB), 0));
    struct segments *segments = &rig->pool->exec.segments;
    lock_take(&rig->pool->members_lock, LOCK_EXCLUSIVE);
    segment->columns[0].behind = 1;
    segment_save(segments, segment);
    OK(store_sync(&rig->pool->store));
    survives_hold(rig->pool, segment);
    segment->columns[0].behind = 0;
    segment_save(segments, segment);
    CU_ASSERT_EQUAL(status_of(rig).survives, 1);
    disk_drop(rig->pool->store.members, segment->columns[leaver].home.disk, NULL);
    int survives = status_of(rig).survives;
    OK(store_sync(&rig->pool->store));
    survives_release(rig->pool);
    lock_release(&rig->pool->members_lock);
    return survives;
}

SCENARIO(a_member_that_leaves_while_survives_is_held_lowers_it)
{
    CU_ASSERT_EQUAL(survives_while_held_without(rig, 1), 0);
}

SCENARIO(a_member_that_was_behind_and_leaves_while_survives_is_held_counts_once)
{
    CU_ASSERT_EQUAL(survives_while_held_without(rig, 0), 1);
}

/* Otherwise a power cut could bring back a record that describes what the page held before it was outdated.
 */
SCENARIO(parity_is_outdated_for_good_before_it_can_be_written_without_an_image)
{
    create_pool(rig, "raid5", 3, 0);
    set(rig, "remap", "off");
    struct lun *lun = create_lun(rig, "v", MIB);
    struct store *store = &rig->pool->store;
    OK(try_write(rig, lun, 0, PAGE_BYTES));
    settle(rig);
    unsigned page;
    struct row *row = first_row(rig, lun, &page);
    unsigned parity = row_locate(&rig->pool->exec, row, page_set_next(&row->layout->code->parity, 0)).disk;
    row_free(&rig->pool->exec, row);
    store->members->redoing = BIT(parity);            /* it is just coming back */
    OK(try_write(rig, lun, CHUNK_BYTES, PAGE_BYTES)); /* a blank page of the same row */
    OK(destage_below(rig->pool, UINT32_MAX));
    store->members->redoing = 0;
    CU_ASSERT_EQUAL(store->log->durable, log_seal(store->log));
    store_changed(store);
    verify_whole(rig, 1);
}
