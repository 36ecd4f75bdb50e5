/* Pools of petabytes: the metadata has room, and opening one takes little I/O and memory. */
#include "reo/pool/state.h"
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/rig.h"

#include <malloc.h>

#define PIB (1024 * TIB)
#define MEMBERS 32

static void create_huge_pool(struct rig *rig, const char *code, unsigned width, uint64_t member_bytes)
{
    rig->disk_bytes = member_bytes;
    rig->host.cache_bytes = 256 * MIB;
    OK(try_create_pool(rig, code, width, MEMBERS, 0));
}

static void check_members_are_the_limit(struct rig *rig, const char *code, unsigned width,
                                        uint64_t member_bytes)
{
    create_huge_pool(rig, code, width, member_bytes);
    const struct code *made = status_of(rig).code;
    uint64_t capacity = status_of(rig).capacity_bytes;
    CU_ASSERT(measured("PiB", (double)capacity / PIB) >= 2);
    CU_ASSERT(capacity >= MEMBERS * member_bytes / made->pages * made->data_pages / 100 * 95);
}

SCENARIO(the_metadata_of_two_petabytes_fits_with_rdp)
{
    check_members_are_the_limit(rig, "rdp", 8, 90 * TIB);
}

SCENARIO(the_metadata_of_two_petabytes_fits_with_a_wide_lrc)
{
    check_members_are_the_limit(rig, "lrc:12+2+2", 16, 90 * TIB);
}

SCENARIO(the_metadata_of_two_petabytes_fits_with_mirrors)
{
    check_members_are_the_limit(rig, "mirror:2", 2, 136 * TIB);
}

/* Segments for 2 PiB. They count as full, though nothing maps them. */
static void add_all_segments(struct rig *rig)
{
    struct pool *pool = rig->pool;
    struct layout *layout = default_class(pool)->layout;
    uint64_t count = divide_up(2 * PIB / CHUNK_BYTES, layout_chunks(layout));
    for (uint64_t i = 0, disk = 0; i < count; i++) {
        struct txn *txn = txn_begin(&pool->store);
        struct segment *segment = segment_create(&pool->exec.segments, pool->space.next_segment++, layout);
        for (unsigned position = 0; position < layout->code->width; position++)
            segment->columns[position].home = slab_take(pool->store.members, disk++ % MEMBERS);
        segment->used_chunks = layout_chunks(layout);
        segment->empty_bands = 0;
        segment_put(txn, &pool->exec.segments, segment);
        segment_put_use(txn, &pool->exec.segments, segment);
        txn_commit_quietly(txn);
        if (i % 4096 == 0)
            OK(checkpoint_wait(&pool->store));
    }
}

/* Every extent that a label can list. They count as nearly full, and their bitmaps, which would take
 * gigabytes, are never needed. */
static void add_all_extents(struct rig *rig)
{
    struct tree *tree = rig->pool->store.tree;
    tree_lock(tree);
    for (struct extent *extent; (extent = extent_create(tree));) {
        extent->bitmap_slot = 0;
        extent->stored_free_pages = extent_pages(tree) / 8;
    }
    tree_unlock(tree);
    OK(checkpoint_wait(&rig->pool->store));
}

static uint64_t heap_bytes(void)
{
    struct mallinfo2 heap = mallinfo2();
    return heap.uordblks + heap.hblkhd;
}

SCENARIO(a_full_pool_of_two_petabytes_opens_with_little_io_and_memory)
{
    create_huge_pool(rig, "rdp", 8, 96 * TIB);
    struct lun *lun = create_full_lun(rig, "v", 4 * MIB);
    add_all_extents(rig);
    add_all_segments(rig);
    OK(store_sync(&rig->pool->store));

    MUST(tree_section(rig->pool->store.tree)->extents.count == EXTENTS_MAX);
    close_pool(rig);
    reset_counters(rig);
    uint64_t before = heap_bytes();
    open_pool(rig, 0);
    CU_ASSERT(measured("MiB read", (double)counters(rig, UINT64_MAX).read_bytes / MIB) < 64);
    CU_ASSERT(measured("MiB of memory", ((double)heap_bytes() - (double)before) / MIB) < 64);
    OK(try_write(rig, lun, 0, MIB));
    OK(checkpoint_wait(&rig->pool->store));
    CU_ASSERT(rig->pool->store.tree->bitmaps_in_memory <= 4);
    verify(rig);
    cut_power(rig);
}

SCENARIO(bitmaps_that_are_not_in_memory_keep_count_of_their_pages)
{
    use_tiny_disks(rig);
    rig->disk_bytes = 128 * MIB;
    rig->host.cache_bytes = 256 * KIB;
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", 96 * MIB);
    const struct tree_section *section = tree_section(rig->pool->store.tree);
    size_t extents = section->extents.count;
    MUST(extents > 6);
    for (unsigned round = 0; round < 6; round++) {
        reopen(rig);
        for (unsigned i = 0; i < 64; i++)
            OK(try_write(rig, lun, sim_below(rig->sim, 96) * MIB, MIB));
        OK(checkpoint_wait(&rig->pool->store));
        CU_ASSERT(rig->pool->store.tree->bitmaps_in_memory <= 2);
    }
    CU_ASSERT(measured("further extents",
                       (double)(tree_section(rig->pool->store.tree)->extents.count - extents)) <= 3);
    verify_whole(rig, 1);
}
