/* Volumes with the class auto: their hot chunks go to the hot class, and cold ones come back. */
#include "tests/unit/engine/tiers.h"

#define DATA_CHUNKS 1024
#define HOT_CHUNKS 96 /* of about 150 that fit */

static struct lun *create_auto_lun(struct rig *rig)
{
    use_tiny_disks(rig);
    rig->disk_bytes = 64 * MIB;
    create_pool(rig, "raid5", 3, 0);
    rig->disk_bytes = 16 * MIB;
    for (unsigned i = 0; i < 2; i++)
        OK(fast_add(rig->pool, new_member(rig), false, false, &rig->err));
    add_class(rig, "ssd", "mirror", 2, true);
    set(rig, "hot-class", "ssd");
    return create_full_lun_in(rig, CLASS_AUTO, "v", DATA_CHUNKS * CHUNK_BYTES);
}

/* Nine of ten requests go to HOT_CHUNKS from `first` on, and one of eight writes. */
static void run_load(struct rig *rig, struct lun *lun, uint64_t first, unsigned requests)
{
    for (unsigned i = 0; i < requests; i++) {
        uint64_t chunk = sim_below(rig->sim, 10) ? first + sim_below(rig->sim, HOT_CHUNKS)
                                                 : sim_below(rig->sim, DATA_CHUNKS);
        uint64_t offset = chunk * CHUNK_BYTES + sim_below(rig->sim, CHUNK_BYTES / PAGE_BYTES) * PAGE_BYTES;
        OK((sim_below(rig->sim, 8) ? try_read : try_write)(rig, lun, offset, PAGE_BYTES));
        fiber_sleep(rig->sched, MILLISECOND);
    }
    settle(rig);
}

/* With an empty cache. */
static bool is_served_by_fast_members(struct rig *rig, struct lun *lun, uint64_t first)
{
    reopen(rig);
    settle(rig);
    uint64_t before = counters(rig, BIT(3) - 1).read_bytes;
    for (uint64_t chunk = first + HOT_CHUNKS; chunk-- > first;)
        OK(try_read(rig, lun, chunk * CHUNK_BYTES, CHUNK_BYTES));
    return counters(rig, BIT(3) - 1).read_bytes - before < CHUNK_BYTES;
}

static uint64_t moved_chunks(struct rig *rig)
{
    return (status_of(rig).promoted_bytes + status_of(rig).demoted_bytes) / CHUNK_BYTES;
}

SCENARIO(the_hot_class_follows_a_load_that_moves)
{
    struct lun *lun = create_auto_lun(rig);
    CU_ASSERT_EQUAL(class_of(rig, "ssd").used_bytes, 0);
    for (uint64_t first = 0; first < DATA_CHUNKS; first += 400) {
        run_load(rig, lun, first, 12000);
        CU_ASSERT(first == 0 || status_of(rig).demoted_bytes);
        CU_ASSERT(is_served_by_fast_members(rig, lun, first));
    }
    CU_ASSERT(bytes_in(rig, lun, "ssd") + bytes_in(rig, lun, CLASS_DEFAULT) == lun_bytes(lun));
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, lun_bytes(lun));
    audit(rig);
    verify_whole(rig, 1);
}

SCENARIO(a_steady_load_stops_causing_moves)
{
    struct lun *lun = create_auto_lun(rig);
    run_load(rig, lun, 0, 30000);
    uint64_t before = moved_chunks(rig);
    run_load(rig, lun, 0, 30000);
    CU_ASSERT_EQUAL(measured("chunks moved", (double)(moved_chunks(rig) - before)), 0);
}

SCENARIO(a_uniform_load_stops_causing_moves)
{
    struct lun *lun = create_auto_lun(rig);
    uint64_t before = 0;
    for (unsigned i = 0; i < 60000; i++) {
        OK(try_read(rig, lun, sim_below(rig->sim, lun_bytes(lun) / PAGE_BYTES) * PAGE_BYTES, PAGE_BYTES));
        fiber_sleep(rig->sched, MILLISECOND);
        before = i == 30000 ? moved_chunks(rig) : before;
    }
    CU_ASSERT(before > 0);
    CU_ASSERT_EQUAL(measured("chunks moved", (double)(moved_chunks(rig) - before)), 0);
}

SCENARIO(scans_of_any_request_size_leave_the_hot_set_alone)
{
    struct lun *lun = create_auto_lun(rig);
    run_load(rig, lun, 500, 6000);
    uint64_t before = moved_chunks(rig);
    for (uint64_t length = PAGE_BYTES; length <= MIB; length *= 4) {
        for (uint64_t offset = 0; offset < lun_bytes(lun); offset += length)
            OK(try_read(rig, lun, offset, length));
    }
    settle(rig);
    CU_ASSERT(moved_chunks(rig) <= before + 1); /* where they all began */
    CU_ASSERT(is_served_by_fast_members(rig, lun, 500));
}

SCENARIO(what_only_snapshots_see_leaves_the_hot_class_first)
{
    struct lun *lun = create_auto_lun(rig);
    run_load(rig, lun, 0, 3000);
    struct lun *snapshot = take_snapshot(rig, lun, "s");
    fill(rig, lun, 0, HOT_CHUNKS * CHUNK_BYTES);
    run_load(rig, lun, 0, 8000);
    CU_ASSERT(is_served_by_fast_members(rig, lun, 0));
    CU_ASSERT(bytes_in(rig, snapshot, "ssd") < HOT_CHUNKS * CHUNK_BYTES);
    audit(rig);
    verify_whole(rig, 1);
}

SCENARIO(hot_data_returns_when_the_hot_class_is_turned_off)
{
    struct lun *lun = create_auto_lun(rig);
    run_load(rig, lun, 0, 2000);
    MUST(class_of(rig, "ssd").used_bytes);
    REFUSED(EBUSY, "hot-class", class_delete(rig->pool, "ssd", &rig->err));
    set(rig, "hot-class", "off");
    cut_power(rig);
    open_pool(rig, 0);
    settle(rig);
    OK(class_delete(rig->pool, "ssd", &rig->err));
    verify_whole(rig, 1);
}

SCENARIO(a_hot_class_on_bulk_members_takes_a_tenth_of_the_data)
{
    create_pool(rig, "raid5", 3, 0);
    add_class(rig, "pairs", "mirror", 2, false);
    set(rig, "hot-class", "pairs");
    struct lun *lun = create_full_lun_in(rig, CLASS_AUTO, "v", DATA_CHUNKS * CHUNK_BYTES);
    run_load(rig, lun, 0, 10000);
    uint64_t bytes = class_of(rig, "pairs").used_bytes;
    CU_ASSERT(bytes >= HOT_CHUNKS * CHUNK_BYTES && bytes <= lun_bytes(lun) / 10 + CHUNK_BYTES);
    verify_whole(rig, 1);
}

SCENARIO(a_weaker_hot_class_needs_force)
{
    create_tiered_pool(rig, "rdp", 4, 2);
    add_class(rig, "ssd", "mirror", 2, true);
    struct setting setting = {"hot-class", "ssd"};
    REFUSED(EPERM, "survive 1 failure in class ssd, where it survives 2",
            pool_set(rig->pool, &setting, 1, &rig->err));
    OK(pool_set_with(rig->pool, &setting, 1, true, &rig->err));
    reopen(rig);
    CU_ASSERT(class_of(rig, "ssd").hot);
}

SCENARIO(a_degraded_hot_class_gets_no_more_data)
{
    struct lun *lun = create_auto_lun(rig);
    pull(rig, 3);
    run_load(rig, lun, 0, 2000);
    CU_ASSERT_EQUAL(class_of(rig, "ssd").used_bytes, 0);
}
