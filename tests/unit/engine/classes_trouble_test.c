/* Tiers and classes where several things go wrong at once. */
#include "reo/pool/state.h"
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/tiers.h"

#define BULK (BIT(4) - 1)

static void sever(struct rig *rig, uint64_t disks)
{
    BITS_EACH (disk, disks)
        sim_disk_sever(rig->disks[disk], ENODEV);
}

static void bring_back(struct rig *rig, uint64_t disks)
{
    BITS_EACH (disk, disks)
        insert(rig, (unsigned)disk);
}

static int try_write_anywhere(struct rig *rig, struct lun *lun)
{
    return try_write(rig, lun, sim_below(rig->sim, lun_bytes(lun) / PAGE_BYTES) * PAGE_BYTES, PAGE_BYTES);
}

static void write_at_random(struct rig *rig, struct lun *lun, unsigned pages)
{
    while (pages--)
        OK(try_write_anywhere(rig, lun));
}

struct dirtying {
    struct rig *rig;
    struct lun *lun;
    bool ends;
};
static void dirty_some(void *argument)
{
    struct dirtying *dirtying = argument;
    while (!dirtying->ends && !try_write_anywhere(dirtying->rig, dirtying->lun))
        continue;
}

/* The disks go when the volume's pages have filled the cache, as they do while the bulk members are slow. */
static void sever_with_a_full_cache(struct rig *rig, struct lun *lun, uint64_t disks)
{
    struct dirtying dirtying = {rig, lun, false};
    const struct cache *cache = &rig->pool->cache;
    BITS_EACH (disk, BULK)
        rig->disks[disk]->delay = SECOND;
    for (unsigned i = 0; i < 64; i++)
        group_spawn(&rig->load, dirty_some, &dirtying);
    for (unsigned i = 0; cache->dirty_count < cache->parked_count + cache->dirty_limit; i++) {
        MUST(i < 20000);
        fiber_sleep(rig->sched, MILLISECOND);
    }
    sever(rig, disks);
    dirtying.ends = true;
    group_wait(&rig->load);
    BITS_EACH (disk, BULK)
        rig->disks[disk]->delay = 0;
}

SCENARIO(a_pool_whose_metadata_is_all_on_absent_fast_members_is_unavailable)
{
    create_tiered_pool(rig, "raid5", 4, 2);
    struct lun *lun = create_full_lun(rig, "v", 32 * MIB);
    reopen(rig);
    OK(try_write(rig, lun, 0, PAGE_BYTES));
    sever(rig, BIT(4) | BIT(5));
    GIVES(EAGAIN, try_read(rig, lun, 20 * MIB, MIB));
    fiber_sleep(rig->sched, 100 * SECOND);
    CU_ASSERT(status_of(rig).state == POOL_UNAVAILABLE && status_of(rig).survives == -1);
    CU_ASSERT(class_of(rig, CLASS_DEFAULT).survives == -1 && !volume_available(volume_of(rig, lun)));
    bring_back(rig, BIT(4));
    CU_ASSERT_EQUAL(status_of(rig).state, POOL_DEGRADED);
    verify(rig);
    bring_back(rig, BIT(5));
    verify_whole(rig, 1);
}

SCENARIO(a_class_goes_on_when_two_others_have_each_parked_a_full_cache)
{
    rig->host.cache_bytes = 2 * MIB;
    create_tiered_pool(rig, "raid5", 4, 4);
    add_class(rig, "none", "raid0", 4, false);
    add_class(rig, "ssd", "mirror", 4, true);
    set(rig, "remap", "off");
    struct lun *none = create_full_lun_in(rig, "none", "none", 8 * MIB),
               *weak = create_full_lun(rig, "weak", 8 * MIB),
               *strong = create_full_lun_in(rig, "ssd", "strong", 2 * MIB);
    sever_with_a_full_cache(rig, none, BIT(0));
    fiber_sleep(rig->sched, 2 * SECOND);
    sever_with_a_full_cache(rig, weak, BIT(1));
    fiber_sleep(rig->sched, 2 * SECOND);
    write_at_random(rig, strong, 500);
    bring_back(rig, BIT(0) | BIT(1));
    write_at_random(rig, strong, 500);
    settle(rig);
    verify(rig);
}

SCENARIO(a_class_goes_on_when_more_is_parked_than_a_smaller_cache_allows)
{
    rig->host.cache_bytes = 4 * MIB;
    create_tiered_pool(rig, "raid5", 4, 2);
    add_class(rig, "ssd", "mirror", 2, true);
    set(rig, "remap", "off");
    struct lun *weak = create_full_lun(rig, "weak", 32 * MIB),
               *strong = create_full_lun_in(rig, "ssd", "strong", 2 * MIB);
    sever_with_a_full_cache(rig, weak, BIT(0) | BIT(1));
    write_at_random(rig, strong, 100);
    close_pool(rig);
    OK(try_open_pool(rig, 0, (struct pool_open_options){.read_only = true, .force = true}));
    verify(rig);
    close_pool(rig);
    rig->host.cache_bytes /= 4;
    open_pool(rig, BIT(0) | BIT(1));
    write_at_random(rig, strong, 100);
    bring_back(rig, BIT(0) | BIT(1));
    verify_whole(rig, 1);
}

static void fill_the_pool(struct rig *rig, struct lun *lun)
{
    for (uint64_t offset = 0; !try_write(rig, lun, offset, CHUNK_BYTES); offset += CHUNK_BYTES)
        continue;
}

static void create_small_pool(struct rig *rig, struct lun **weak, struct lun **strong)
{
    use_tiny_disks(rig);
    rig->host.cache_bytes = 16 * MIB;
    rig->log_bytes = 4 * MIB;
    create_pool(rig, "raid5", 4, 0);
    add_class(rig, "safe", "mirror", 4, false);
    set(rig, "remap", "off");
    *weak = create_full_lun(rig, "weak", 12 * MIB);
    *strong = create_full_lun_in(rig, "safe", "strong", MIB);
}

static void sever_under_writes(struct rig *rig, struct lun *lun, uint64_t disks)
{
    struct dirtying dirtying = {rig, lun, false};
    for (unsigned i = 0; i < 32; i++)
        group_spawn(&rig->load, dirty_some, &dirtying);
    for (unsigned i = 0; i < 500 && rig->pool->cache.dirty_count < 250; i++)
        fiber_sleep(rig->sched, MILLISECOND);
    sever(rig, disks);
    stop_load(rig);
}

SCENARIO(a_full_pool_has_room_to_park_what_is_dirty)
{
    struct lun *weak, *strong;
    create_small_pool(rig, &weak, &strong);
    fill_the_pool(rig, create_lun(rig, "rest", 16 * MIB));
    sever_under_writes(rig, weak, BIT(0) | BIT(1));
    write_at_random(rig, strong, 1000);
    CU_ASSERT(rig->pool->cache.parked_count);
    cut_power(rig);
    open_pool(rig, BIT(0) | BIT(1));
    write_at_random(rig, strong, 100);
    bring_back(rig, BIT(0) | BIT(1));
    verify_whole(rig, 1);
}

/* The limit is lifted, as if the room had gone since the pages were written. */
SCENARIO(pages_that_cannot_be_parked_hold_up_checkpoints_only_until_members_return)
{
    struct lun *weak, *strong;
    create_small_pool(rig, &weak, &strong);
    fill_the_pool(rig, create_lun(rig, "rest", 16 * MIB));
    rig->pool->cache.dirty_limit = 1000;
    sever_under_writes(rig, weak, BIT(0) | BIT(1));
    CU_ASSERT(checkpoint_wait(&rig->pool->store));
    bring_back(rig, BIT(0) | BIT(1));
    write_at_random(rig, strong, 1000);
    verify_whole(rig, 1);
}

SCENARIO(a_class_is_deleted_and_made_anew_under_load)
{
    create_tiered_pool(rig, "raid5", 4, 3);
    struct lun *lun = create_full_lun(rig, "v", 4 * MIB);
    take_snapshot(rig, lun, "s");
    for (unsigned i = 0; i < 4; i++) {
        add_class(rig, "x", i % 2 ? "rdp" : "mirror", i % 2 ? 4 : 3, !(i % 2));
        start_load(rig, lun);
        OK(try_set_class(rig, lun, "x"));
        fiber_sleep(rig->sched, SECOND);
        OK(try_set_class(rig, lun, "default"));
        for (unsigned n = 0; class_delete(rig->pool, "x", &rig->err); n++) {
            MUST(n < 10000);
            fiber_sleep(rig->sched, MILLISECOND);
        }
        stop_load(rig);
        if (i == 2) {
            cut_power(rig);
            open_pool(rig, 0);
        }
    }
    settle(rig);
    audit(rig);
    verify_whole(rig, 1);
}

SCENARIO(a_move_outlasts_a_long_outage_of_the_class_that_it_leaves)
{
    create_pool(rig, "raid5", 4, 0);
    add_class(rig, "safe", "mirror", 4, false);
    struct lun *lun = create_full_lun(rig, "v", 8 * MIB);
    set(rig, "migrate-max", "1M");
    OK(try_set_class(rig, lun, "safe"));
    fiber_sleep(rig->sched, 2 * SECOND);
    sever(rig, 3);
    fiber_sleep(rig->sched, 2 * SECOND);
    replace(rig, 0);
    fiber_sleep(rig->sched, 1000 * SECOND);
    insert(rig, 1);
    settle(rig);
    CU_ASSERT_EQUAL(bytes_in(rig, lun, "safe"), 8 * MIB);
    verify(rig);
}

static int try_migrate_to_rdp(struct rig *rig, bool force)
{
    struct code *code = builtin(rig, "rdp", 4);
    struct layout_preview preview;
    uint64_t job;
    int status = pool_migrate(rig->pool, &(struct migration_spec){.code = code, .force = force}, &preview,
                              &job, &rig->err);
    code_free(code);
    return status;
}

SCENARIO(a_migration_that_leaves_the_hot_class_weaker_than_default_needs_force)
{
    create_tiered_pool(rig, "raid5", 4, 2);
    add_class(rig, "ssd", "mirror", 2, true);
    set(rig, "hot-class", "ssd");
    create_full_lun_in(rig, CLASS_AUTO, "v", MIB);
    REFUSED(EPERM, "hot data would survive 1 failure", try_migrate_to_rdp(rig, false));
    OK(try_migrate_to_rdp(rig, true));
    settle(rig);
    OK(try_migrate_to_rdp(rig, false)); /* it has been accepted */
}

/* Members come back into service one by one as they finish their images, and so do the classes. */
SCENARIO(an_opening_after_a_crash_parks_nothing)
{
    create_pool(rig, "raid5", 4, 0);
    add_class(rig, "safe", "mirror", 4, false);
    settle(rig);
    struct lun *lun = create_full_lun(rig, "v", 8 * MIB);
    for (unsigned round = 0; round < 4; round++) {
        write_at_random(rig, lun, 200);
        cut_power(rig);
        rig->disks[0]->delay = rig->disks[1]->delay = round * 20 * MILLISECOND;
        open_pool(rig, 0);
        CU_ASSERT_EQUAL(rig->pool->parked.count, 0);
        CU_ASSERT(!(labels_flags(rig->pool->store.members) & LABEL_PARKED));
        rig->disks[0]->delay = rig->disks[1]->delay = 0;
    }
    verify(rig);
}

static void insert_the_first(void *argument)
{
    struct rig *rig = argument;
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[0]), true, -1, &rig->err));
}

/* Until then a restart would leave it out. The stronger class gives the log and the metadata a copy to spare.
 */
SCENARIO(a_member_that_was_pulled_does_not_count_before_the_label_takes_it_back)
{
    create_pool(rig, "raid5", 4, 0);
    add_class(rig, "safe", "mirror", 4, false);
    create_full_lun(rig, "v", MIB);
    settle(rig);
    pull(rig, 0);
    MUST(status_of(rig).survives == 0);
    struct members *members = rig->pool->store.members;
    struct blockade *labels = blockade_begin(&members->label_lock);
    group_spawn(&rig->load, insert_the_first, rig);
    while (!disk_is_live(members, 0))
        fiber_sleep(rig->sched, MILLISECOND);
    disk_end_redo(members, 0); /* as it does when it has nothing to log */
    CU_ASSERT(status_of(rig).survives == 0 && class_of(rig, CLASS_DEFAULT).survives == 0);
    blockade_end(labels);
    stop_load(rig);
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).survives, 1);
}

/* The writes of its volumes would be turned away, though nothing has failed. */
SCENARIO(no_member_is_set_aside_that_a_class_without_data_needs)
{
    create_tiered_pool(rig, "mirror", 4, 3);
    add_class(rig, "ssd", "raid5", 3, true);
    const struct store_hooks *hooks = &rig->pool->store.hooks;
    CU_ASSERT_EQUAL(hooks->margin_without(hooks->context, BIT(4)), 0);
    CU_ASSERT_EQUAL(hooks->margin_without(hooks->context, BIT(4) | BIT(5)), -1);
}
