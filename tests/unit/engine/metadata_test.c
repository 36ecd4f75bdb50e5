/* Metadata that is much larger than the cache, on disks that take their time. All times are virtual. */
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/rig.h"

#include "reo/pool/state.h"

#define DELAY (20 * MILLISECOND)
#define WRITES 200

static void delay_disks(struct rig *rig, uint64_t delay)
{
    for (unsigned i = 0; i < rig->disk_count; i++)
        rig->disks[i]->delay = delay;
}

static double delays_since(struct rig *rig, uint64_t began)
{
    return (double)(sched_now(rig->sched) - began) / DELAY;
}

static void forget_tree(struct rig *rig)
{
    tree_cache_free(rig->pool->store.tree);
}

SCENARIO(scattered_writes_do_not_wait_for_one_tree_page_after_another)
{
    rig->host.cache_bytes = 32 * MIB;
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", WRITES * 512 * KIB);
    OK(checkpoint_wait(&rig->pool->store));
    for (uint64_t i = 0; i < WRITES; i++)
        OK(try_write(rig, lun, i * 512 * KIB, PAGE_BYTES));
    MUST(rig->pool->cache.dirty_count >= WRITES - 1);
    delay_disks(rig, DELAY);
    forget_tree(rig);
    uint64_t began = sched_now(rig->sched);
    OK(destage_below(rig->pool, log_open_batch(rig->pool->store.log) + 1));
    CU_ASSERT(measured("destaging, in delays", delays_since(rig, began)) < WRITES / 5.0);

    cut_power(rig);
    began = sched_now(rig->sched);
    open_pool(rig, 0);
    CU_ASSERT(measured("recovery", delays_since(rig, began)) < WRITES / 2.0);

    OK(destage_below(rig->pool, log_open_batch(rig->pool->store.log) + 1));
    forget_tree(rig);
    began = sched_now(rig->sched);
    OK(checkpoint_wait(&rig->pool->store));
    CU_ASSERT(measured("checkpoint", delays_since(rig, began)) < WRITES / 5.0);
    delay_disks(rig, 0);
    verify(rig);
}

SCENARIO(a_new_member_gets_its_metadata_in_large_reads_that_can_be_throttled_and_paused)
{
    static const uint8_t record[RECORD_BYTES_MAX];
    create_pool(rig, "mirror", 2, 0);
    for (uint64_t id = 1; id <= 12 * MIB / sizeof record; id++)
        OK(record_put(rig->pool, RECORD_EVENT, id, record, sizeof record, &rig->err));
    create_full_lun(rig, "v", MIB);
    OK(checkpoint_wait(&rig->pool->store));
    set(rig, "rebuild-max", "1M");
    pull(rig, 0);
    replace(rig, 0);
    reset_counters(rig);
    fiber_sleep(rig->sched, 4 * SECOND);
    OK(job_pause(rig->pool, job_of(rig, JOB_REBUILD).id, &rig->err));
    uint64_t written = counters(rig, BIT(2)).written_bytes;
    CU_ASSERT(written > 2 * MIB && written < 8 * MIB);
    OK(job_resume(rig->pool, job_of(rig, JOB_REBUILD).id, &rig->err));
    settle(rig);
    struct sim_counters source = counters(rig, BIT(1));
    CU_ASSERT(source.read_bytes > 12 * MIB && source.reads < 12 * MIB / PAGE_BYTES / 10);
    verify_whole(rig, 1);
}

SCENARIO(a_tree_page_that_is_silently_wrong_is_not_copied_to_a_new_member)
{
    for (unsigned wrong = 1; wrong <= 2; wrong++) {
        rig->disk_count = 0;
        create_pool(rig, "mirror:3", 3, 0);
        struct lun *lun = create_full_lun(rig, "v", 4 * MIB);
        struct store *store = &rig->pool->store;
        OK(checkpoint_wait(store));
        const struct extent *extent = tree_section(store->tree)->extents.at;
        struct place place = extent->copies[wrong].place;
        for (uint32_t page = 0; page < store->format->slab_bytes / PAGE_BYTES; page++) {
            if (extent_holds_node(store->tree, extent, page))
                sim_disk_flip_bit(rig->disks[place.disk],
                                  slab_offset(store->format, place.slab) / PAGE_BYTES + page);
        }
        unsigned leaver = extent->copies[0].place.disk;
        pull(rig, leaver);
        replace(rig, leaver);
        settle(rig);
        close_pool(rig);
        OK(try_open_pool(rig, 7, (struct pool_open_options){.known_generation = rig->generation}));
        verify(rig);
        delete_lun(rig, lun);
        close_pool(rig);
    }
}

SCENARIO(questions_about_a_whole_map_end_in_time)
{
    rig->without_features = UINT64_MAX; /* otherwise they do not read the whole map */
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", 128 * MIB), *snapshot = take_snapshot(rig, lun, "s");
    OK(checkpoint_wait(&rig->pool->store));
    delay_disks(rig, SECOND);
    forget_tree(rig);
    struct changed_range range;
    struct volume_space *spaces;
    uint64_t offset = 0;
    size_t count = 1;
    OK(snapshot_diff(volume_of(rig, snapshot), volume_of(rig, lun), &offset, &range, &count, &rig->err));
    CU_ASSERT(count == 0 && offset > 0 && offset < lun_bytes(lun));
    forget_tree(rig);
    GIVES(ETIMEDOUT, volume_space(volume_of(rig, lun), SECOND, &spaces, &count, &rig->err));
    delay_disks(rig, 0);
}

#define RECORD_COUNT 600
#define RECORD_BYTES 900

static void put_record(struct rig *rig, uint64_t id, uint8_t version)
{
    uint8_t record[RECORD_BYTES];
    memset(record, version, sizeof record);
    OK(record_put(rig->pool, RECORD_EVENT, id, record, sizeof record, &rig->err));
}

/* Every other record is changed, and with it every leaf; the tree may take no more slabs than it has. */
static void scatter_changes_at_the_limit(struct rig *rig)
{
    use_tiny_disks(rig);
    rig->log_bytes = 8 * MIB;
    rig->host.cache_bytes = GIB;
    rig->disk_count = 0;
    create_pool(rig, "mirror", 2, 0);
    struct store *store = &rig->pool->store;
    for (uint64_t id = 0; id < RECORD_COUNT; id++)
        put_record(rig, id, 0);
    OK(checkpoint_wait(store));
    BITS_EACH (disk, disks_live(store->members)) {
        while (disk_free_slabs(store->members, disk))
            slab_take(store->members, (unsigned)disk);
    }
    for (uint64_t id = 1; id < RECORD_COUNT; id += 2)
        put_record(rig, id, 1);
}

static void check_records_after_a_crash(struct rig *rig)
{
    cut_power(rig);
    open_pool(rig, 0);
    for (uint64_t expected = 0; expected < RECORD_COUNT; expected++) {
        uint64_t id = expected;
        void *record;
        size_t length;
        OK(record_next(rig->pool, RECORD_EVENT, &id, &record, &length, &rig->err));
        CU_ASSERT(id == expected && length == RECORD_BYTES && *(uint8_t *)record == id % 2);
        free(record);
    }
    close_pool(rig);
}

SCENARIO(a_checkpoint_that_changes_more_pages_than_are_free_goes_in_parts)
{
    scatter_changes_at_the_limit(rig);
    uint64_t before = tree_section(rig->pool->store.tree)->checkpoint;
    OK(checkpoint_wait(&rig->pool->store));
    CU_ASSERT(measured("parts", (double)(tree_section(rig->pool->store.tree)->checkpoint - before)) > 2);
    check_records_after_a_crash(rig);

    scatter_changes_at_the_limit(rig);
    struct store *store = &rig->pool->store;
    before = tree_section(store->tree)->checkpoint;
    checkpoint_request(store);
    while (tree_section(store->tree)->checkpoint < before + 2)
        fiber_sleep(rig->sched, MILLISECOND / 100);
    MUST(store->tree->lock.holders && !checkpoints_idle(store));
    check_records_after_a_crash(rig);
}

SCENARIO(a_tree_that_a_lost_log_would_have_completed_opens_only_to_be_read)
{
    scatter_changes_at_the_limit(rig);
    struct store *store = &rig->pool->store;
    uint64_t before = tree_section(store->tree)->checkpoint, log = log_offset(store->format) / PAGE_BYTES;
    checkpoint_request(store);
    while (tree_section(store->tree)->checkpoint < before + 2)
        fiber_sleep(rig->sched, MILLISECOND / 100);
    cut_power(rig);
    for (uint64_t page = log; page < log + rig->log_bytes / PAGE_BYTES; page++) {
        sim_disk_poke(rig->disks[0], page, zero_page);
        sim_disk_poke(rig->disks[1], page, zero_page);
    }
    REFUSED(EIO, "middle of a checkpoint", try_open_pool(rig, 0, (struct pool_open_options){.force = true}));
    OK(try_open_pool(rig, 0, (struct pool_open_options){.force = true, .read_only = true}));
}

SCENARIO(an_upgrade_is_refused_if_the_metadata_cannot_grow)
{
    rig->without_features = UINT64_MAX;
    scatter_changes_at_the_limit(rig);
    uint64_t job;
    REFUSED(ENOSPC, "no room", pool_upgrade(rig->pool, &job, &rig->err));
    CU_ASSERT(status_of(rig).upgradable && !status_of(rig).features);
}

static void spoil_every_copy_of_the_leaf_with(struct rig *rig, struct key key)
{
    struct tree *tree = rig->pool->store.tree;
    struct node_pointer pointer = tree->root;
    for (unsigned level = tree->root_level; level > 0; level--) {
        struct page *page;
        OK(node_fetch(tree, pointer, level, &page));
        pointer = node_child(page->bytes, node_find(page->bytes, key_after(key)) - 1);
        page_drop(&rig->pool->store.pages, page);
    }
    transfer_array copies = {0};
    tree_page_transfers(tree, pointer.page, NULL, &copies);
    for (size_t i = 0; i < copies.count; i++)
        sim_disk_spoil(rig->disks[copies.at[i].disk], copies.at[i].offset / PAGE_BYTES);
    free(copies.at);
    forget_tree(rig);
}

static void flip_a_bit_in_row(struct rig *rig, struct segment *segment, uint32_t number)
{
    struct location location = segment_locate(&rig->pool->store, segment, segment->layout, number, 0, false);
    sim_disk_flip_bit(rig->disks[location.disk], location.offset / PAGE_BYTES);
}

SCENARIO(a_scrub_checks_the_rows_that_follow_a_lost_page_of_records)
{
    rig->disk_bytes = 2 * GIB;
    rig->slab_bytes = 64 * MIB;
    create_pool(rig, "mirror", 2, 0);
    create_full_lun(rig, "v", 64 * MIB);
    settle(rig);
    OK(checkpoint_wait(&rig->pool->store));
    struct segment *segment = rig->pool->exec.segments.all.at[0];
    uint32_t rows = segment->layout->bands * segment->layout->band_rows, flipped = 0;
    MUST(segment->used_chunks == layout_chunks(segment->layout));
    spoil_every_copy_of_the_leaf_with(rig, key_make(KEY_ROW, segment->node.key, rows / 8 * 3, 0));
    for (uint32_t number = rows / 2; number < rows; number += rows / 64, flipped++)
        flip_a_bit_in_row(rig, segment, number);
    fiber_sleep(rig->sched, SECOND); /* an idle pool is scrubbed in long steps */
    uint64_t healed = scrub(rig).repaired_bytes / PAGE_BYTES;
    CU_ASSERT_EQUAL(measured("healed pages", (double)healed), flipped);
}
