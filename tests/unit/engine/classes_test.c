/* Several codes in one pool, and volumes that move between them. */
#include "reo/jobs/scheduler.h"
#include "reo/pool/state.h"
#include "tests/unit/engine/tiers.h"

SCENARIO(classes_share_the_free_room_of_their_tier)
{
    create_tiered_pool(rig, "raid5", 4, 2);
    add_class(rig, "pairs", "mirror", 2, false);
    add_class(rig, "ssd", "mirror", 2, true);
    uint64_t free_bytes = class_of(rig, CLASS_DEFAULT).free_bytes, on_ssd = class_of(rig, "ssd").free_bytes;
    struct lun *lun = create_full_lun_in(rig, "pairs", "v", 64 * MIB);
    CU_ASSERT(class_of(rig, "pairs").used_bytes == 64 * MIB && bytes_in(rig, lun, "pairs") == 64 * MIB);
    CU_ASSERT_EQUAL(class_of(rig, CLASS_DEFAULT).free_bytes, free_bytes - 96 * MIB);
    CU_ASSERT_EQUAL(class_of(rig, "ssd").free_bytes, on_ssd);
    reopen(rig);
    CU_ASSERT(class_of(rig, "pairs").used_bytes == 64 * MIB && class_of(rig, "ssd").fast);
    CU_ASSERT_STRING_EQUAL(volume_class_name(volume_of(rig, lun)), "pairs");
    verify_whole(rig, 1);
}

SCENARIO(a_class_gives_up_sparse_segments_when_another_needs_the_room)
{
    use_tiny_disks(rig);
    create_pool(rig, "mirror", 2, 0);
    add_class(rig, "other", "mirror", 2, false);
    uint64_t capacity = class_of(rig, "other").free_bytes / MIB * MIB;
    struct lun *sparse = create_full_lun_in(rig, "other", "sparse", capacity);
    for (uint64_t offset = 0; offset < capacity; offset += 4 * CHUNK_BYTES)
        unmap(rig, sparse, offset, 3 * CHUNK_BYTES);
    settle(rig);
    create_full_lun(rig, "dense", capacity / 2);
    audit(rig);
    verify_whole(rig, 1);
}

static void write_one_mebibyte(void *argument)
{
    struct rig *rig = argument;
    OK(try_write(rig, rig->loaded, 0, MIB));
}

SCENARIO(a_class_can_be_deleted_while_a_write_waits_for_its_room)
{
    use_tiny_disks(rig);
    create_pool(rig, "mirror", 2, 0);
    add_class(rig, "other", "mirror", 2, false);
    uint64_t capacity = class_of(rig, CLASS_DEFAULT).free_bytes / MIB * MIB;
    struct lun *sparse = create_full_lun(rig, "sparse", capacity);
    rig->loaded = create_lun(rig, "waiting", MIB);
    OK(try_set_class(rig, rig->loaded, "other"));
    settle(rig);
    rig->pool->jobs->retry_at[JOB_CLEAN] = UINT64_MAX; /* the room is wanted, and does not come */
    for (uint64_t offset = 0; offset < capacity; offset += 4 * CHUNK_BYTES)
        unmap(rig, sparse, offset, 3 * CHUNK_BYTES);
    group_spawn(&rig->load, write_one_mebibyte, rig);
    fiber_sleep(rig->sched, MILLISECOND);
    OK(try_set_class(rig, rig->loaded, CLASS_DEFAULT));
    OK(class_delete(rig->pool, "other", &rig->err));
    CU_ASSERT(rig->pool->classes[1].pages_being_written > 0);
    rig->pool->jobs->retry_at[JOB_CLEAN] = 0;
    stop_load(rig);
    CU_ASSERT_EQUAL(bytes_in(rig, rig->loaded, CLASS_DEFAULT), MIB);
    verify_whole(rig, 1);
}

SCENARIO(bad_classes_are_refused)
{
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_lun(rig, "v", MIB);
    REFUSED(EEXIST, "already exists", try_add_class(rig, CLASS_DEFAULT, "mirror", 2, false));
    REFUSED(EINVAL, "cannot be called auto", try_add_class(rig, CLASS_AUTO, "mirror", 2, false));
    REFUSED(EINVAL, "needs 4 members", try_add_class(rig, "wide", "rdp", 4, false));
    REFUSED(EINVAL, "needs 2 fast members", try_add_class(rig, "ssd", "mirror", 2, true));
    REFUSED(ENOENT, "no class vault/none", try_set_class(rig, lun, "none"));
    REFUSED(EINVAL, "every pool has", class_delete(rig->pool, CLASS_DEFAULT, &rig->err));
    for (char name[] = "a"; *name < 'a' + POOL_CLASSES_MAX - 1; ++*name)
        add_class(rig, name, "mirror", 2, false);
    REFUSED(EINVAL, "at most 16", try_add_class(rig, "z", "mirror", 2, false));
}

SCENARIO(a_stronger_class_takes_no_data_until_the_log_and_the_metadata_have_its_copies)
{
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    pull(rig, 2);
    add_class(rig, "safe", "mirror", 3, false);
    CU_ASSERT(!class_of(rig, "safe").ready);
    REFUSED(EBUSY, "have 3 copies", try_set_class(rig, lun, "safe"));
    insert(rig, 2);
    settle(rig);
    OK(try_set_class(rig, lun, "safe"));
    settle(rig);
    CU_ASSERT_EQUAL(class_of(rig, "safe").survives, 2);
    cut_power(rig);
    open_pool(rig, BIT(0) | BIT(1));
    verify(rig);
}

/* raid5 on four, with a mirror of four beside it. */
static void create_weak_and_strong(struct rig *rig, struct lun **weak, struct lun **strong)
{
    create_pool(rig, "raid5", 4, 0);
    add_class(rig, "safe", "mirror", 4, false);
    *weak = create_full_lun(rig, "weak", 4 * MIB);
    *strong = create_full_lun_in(rig, "safe", "strong", 4 * MIB);
}

static void write_more_than_the_log_holds(struct rig *rig, struct lun *lun)
{
    for (uint64_t i = 0; i < 3 * rig->log_bytes / PAGE_BYTES; i++)
        OK(try_write(rig, lun, sim_below(rig->sim, lun_bytes(lun) / PAGE_BYTES) * PAGE_BYTES, PAGE_BYTES));
}

SCENARIO(a_stronger_class_goes_on_while_another_is_unavailable_and_nothing_is_lost)
{
    struct lun *weak, *strong;
    rig->log_bytes = MIB;
    create_weak_and_strong(rig, &weak, &strong);
    reopen(rig);
    fiber_sleep(rig->sched, 2 * SECOND); /* past its checkpoint */
    for (uint64_t i = 0; i < 20; i++)
        OK(try_write(rig, weak, 3 * i * PAGE_BYTES, PAGE_BYTES));
    MUST(status_of(rig).dirty_bytes == 20 * PAGE_BYTES);
    sim_disk_sever(rig->disks[0], ENODEV);
    sim_disk_sever(rig->disks[1], ENODEV);
    write_more_than_the_log_holds(rig, strong);
    CU_ASSERT_EQUAL(rig->pool->cache.parked_count, 20);
    for (unsigned restarts = 0; restarts < 3; restarts++) {
        CU_ASSERT(status_of(rig).state == POOL_DEGRADED && status_of(rig).survives == -1);
        CU_ASSERT(class_of(rig, CLASS_DEFAULT).survives == -1 && class_of(rig, "safe").survives == 1);
        CU_ASSERT(!volume_available(volume_of(rig, weak)) && volume_available(volume_of(rig, strong)));
        GIVES(EAGAIN, try_read(rig, weak, MIB, MIB));
        GIVES(EAGAIN, try_write(rig, weak, MIB, PAGE_BYTES));
        write_more_than_the_log_holds(rig, strong);
        OK(try_read(rig, strong, 0, 4 * MIB));
        (restarts % 2 ? close_pool : cut_power)(rig);
        open_pool(rig, BIT(0) | BIT(1));
    }
    insert(rig, 0);
    insert(rig, 1);
    verify(rig);
    verify_whole(rig, 1);
    CU_ASSERT_EQUAL(rig->pool->cache.parked_count, 0);
}

SCENARIO(a_stronger_class_is_rebuilt_while_another_is_unavailable)
{
    struct lun *weak, *strong;
    create_weak_and_strong(rig, &weak, &strong);
    OK(try_write(rig, weak, 0, PAGE_BYTES));
    lose(rig, BIT(0) | BIT(1));
    replace(rig, 0);
    for (unsigned i = 0; class_of(rig, "safe").survives < 2; i++) {
        MUST(i < 600);
        fiber_sleep(rig->sched, 100 * MILLISECOND);
    }
    cut_power(rig);
    open_pool(rig, BIT(0) | BIT(1) | BIT(2) | BIT(3));
    OK(try_read(rig, strong, 0, 4 * MIB));
    for (unsigned disk = 1; disk < 4; disk++)
        insert(rig, disk);
    verify_whole(rig, 1);
}

static void fill_until_refused(void *argument)
{
    struct rig *rig = argument;
    for (uint64_t offset = 0; !try_write(rig, rig->luns, offset % (4 * MIB), MIB); offset += MIB)
        continue;
}

SCENARIO(large_writes_of_a_class_that_becomes_unavailable_do_not_stop_the_pool)
{
    struct lun *weak, *strong;
    create_weak_and_strong(rig, &weak, &strong);
    rig->disks[0]->sync_delay = rig->disks[1]->sync_delay = 50 * MILLISECOND;
    group_spawn(&rig->load, fill_until_refused, rig);
    fiber_sleep(rig->sched, 220 * MILLISECOND);
    sim_disk_sever(rig->disks[0], ENODEV);
    sim_disk_sever(rig->disks[1], ENODEV);
    stop_load(rig);
    OK(try_write(rig, strong, 0, MIB));
    cut_power(rig);
    open_pool(rig, BIT(0) | BIT(1));
    OK(try_read(rig, strong, 0, 4 * MIB));
}

SCENARIO(the_volumes_of_a_lost_class_can_be_deleted_and_then_the_class)
{
    create_pool(rig, "mirror", 3, 0);
    add_class(rig, "scratch", "raid0", 3, false);
    create_full_lun(rig, "kept", MIB);
    struct lun *lost = create_full_lun_in(rig, "scratch", "lost", MIB);
    OK(try_write(rig, lost, 0, PAGE_BYTES));
    REFUSED(EPERM, "could not be read", member_pull(rig->pool, member_on(rig, 0).index, false, &rig->err));
    lose(rig, BIT(0));
    delete_lun(rig, lost);
    settle(rig);
    OK(class_delete(rig->pool, "scratch", &rig->err));
    replace(rig, 0);
    verify_whole(rig, 2);
}

SCENARIO(a_volume_moves_with_its_snapshots_under_load_and_through_crashes)
{
    create_pool(rig, "raid5", 4, 0);
    add_class(rig, "pairs", "mirror", 2, false);
    struct lun *lun = create_full_lun(rig, "v", 16 * MIB), *old = take_snapshot(rig, lun, "old");
    fill(rig, lun, MIB, 2 * MIB);
    take_snapshot(rig, lun, "abandoned");
    char saved[NAME_BYTES];
    OK(snapshot_rollback(volume_of(rig, old), saved, &rig->err));
    lun->content.count = 0;
    lun = copy_of(rig, old, "v");
    set(rig, "migrate-max", "4M");
    OK(try_set_class(rig, lun, "pairs"));
    for (unsigned crashes = 0; crashes < 3; crashes++) {
        start_load(rig, lun);
        fiber_sleep(rig->sched, SECOND);
        CU_ASSERT(volume_is_moving(volume_of(rig, lun)) && bytes_in(rig, lun, "pairs") &&
                  bytes_in(rig, lun, CLASS_DEFAULT));
        cut_power(rig);
        open_pool(rig, 0);
    }
    settle(rig);
    CU_ASSERT(!volume_is_moving(volume_of(rig, lun)) && job_of(rig, JOB_MOVE).state == JOB_DONE);
    CU_ASSERT(class_of(rig, CLASS_DEFAULT).used_bytes == 0 && bytes_in(rig, old, "pairs") == 16 * MIB);
    CU_ASSERT(class_of(rig, "pairs").used_bytes < 22 * MIB);
    audit(rig);
    verify_whole(rig, 1);
}

static struct lun *clone_of(struct rig *rig, struct lun *lun, const char *name)
{
    struct lun *snapshot = take_snapshot(rig, lun, name);
    OK(snapshot_clone(volume_of(rig, snapshot), name, &rig->err));
    return copy_of(rig, snapshot, name);
}

SCENARIO(what_clones_share_lies_in_the_strongest_of_their_classes)
{
    create_pool(rig, "raid5", 4, 0);
    add_class(rig, "safe", "mirror", 3, false);
    add_class(rig, "equal", "mirror", 2, false);
    struct lun *origin = create_full_lun(rig, "v", 4 * MIB), *clone = clone_of(rig, origin, "clone");
    fill(rig, clone, 0, MIB);
    OK(try_set_class(rig, clone, "equal"));
    settle(rig);
    CU_ASSERT(bytes_in(rig, clone, "equal") == MIB && bytes_in(rig, clone, CLASS_DEFAULT) == 3 * MIB);
    OK(try_set_class(rig, clone, "safe"));
    settle(rig);
    CU_ASSERT(bytes_in(rig, clone, "safe") == 4 * MIB && bytes_in(rig, origin, "safe") == 3 * MIB);
    OK(try_set_class(rig, origin, "equal"));
    settle(rig);
    CU_ASSERT(bytes_in(rig, clone, "safe") == 4 * MIB && bytes_in(rig, origin, "equal") == MIB);
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, 5 * MIB);
    audit(rig);
    verify(rig);

    REFUSED(EBUSY, "such as clone", class_delete(rig->pool, "safe", &rig->err));
    delete_lun(rig, clone);
    REFUSED(EBUSY, "still holds data", class_delete(rig->pool, "safe", &rig->err));
    settle(rig);
    OK(class_delete(rig->pool, "safe", &rig->err));
    settle(rig);
    CU_ASSERT(bytes_in(rig, origin, "equal") == 4 * MIB && status_of(rig).metadata_copies == 2);
    verify_whole(rig, 1);
}

SCENARIO(a_clone_finishes_the_move_of_an_origin_that_is_deleted)
{
    create_pool(rig, "raid5", 4, 0);
    add_class(rig, "safe", "mirror", 3, false);
    struct lun *origin = create_full_lun(rig, "v", 8 * MIB);
    set(rig, "migrate-max", "1M");
    OK(try_set_class(rig, origin, "safe"));
    struct lun *clone = clone_of(rig, origin, "clone");
    delete_lun(rig, clone - 1);
    delete_lun(rig, origin);
    settle(rig);
    CU_ASSERT_EQUAL(bytes_in(rig, clone, "safe"), 8 * MIB);
    verify(rig);
}

static void copy(struct rig *rig, struct lun *from, struct lun *to, uint64_t to_offset, uint64_t length)
{
    struct span span = {to_offset / SECTOR_BYTES, length / SECTOR_BYTES};
    struct effect *effect =
        model_copy(&rig->model, &from->content, 0, model_tick(&rig->model), &to->content, span);
    OK(volume_copy(volume_of(rig, from), 0, volume_of(rig, to), to_offset, length));
    model_acknowledge(&rig->model, effect, true);
}

SCENARIO(copies_stay_shared_when_they_move_and_are_not_shared_across_classes)
{
    create_pool(rig, "raid5", 4, 0);
    add_class(rig, "safe", "mirror", 3, false);
    struct lun *a = create_full_lun(rig, "a", 2 * MIB), *b = create_lun(rig, "b", MIB),
               *c = create_lun(rig, "c", MIB);
    copy(rig, a, a, MIB, MIB);
    copy(rig, a, b, 0, MIB);
    OK(try_set_class(rig, b, "safe"));
    settle(rig);
    CU_ASSERT(class_of(rig, "safe").used_bytes == MIB && status_of(rig).used_bytes == MIB);
    copy(rig, b, c, 0, MIB);
    CU_ASSERT_EQUAL(bytes_in(rig, c, CLASS_DEFAULT), MIB);
    OK(try_set_class(rig, b, CLASS_DEFAULT));
    settle(rig);
    CU_ASSERT(class_of(rig, "safe").used_bytes == 0 && status_of(rig).used_bytes == 2 * MIB);
    audit(rig);
    verify_whole(rig, 1);
}

SCENARIO(a_move_that_cannot_fit_is_refused_or_fails_and_loses_nothing)
{
    use_tiny_disks(rig);
    create_tiered_pool(rig, "raid5", 4, 2);
    add_class(rig, "ssd", "mirror", 2, true);
    struct lun *large = create_full_lun(rig, "large", 20 * MIB), *small = create_full_lun(rig, "small", MIB);
    REFUSED(ENOSPC, "would not fit", try_set_class(rig, large, "ssd"));
    CU_ASSERT_STRING_EQUAL(volume_class_name(volume_of(rig, large)), CLASS_DEFAULT);
    struct lun *clone = clone_of(rig, large, "clone");
    OK(try_set_class(rig, clone, "ssd"));
    OK(try_set_class(rig, large, "ssd"));
    settle(rig);
    CU_ASSERT(job_of(rig, JOB_MOVE).state == JOB_FAILED && strstr(job_of(rig, JOB_MOVE).message, "no room"));
    CU_ASSERT(volume_is_moving(volume_of(rig, large)) && class_of(rig, "ssd").full && !status_of(rig).full);
    OK(try_write(rig, small, 0, MIB));
    verify(rig);
    OK(try_set_class(rig, clone, CLASS_DEFAULT));
    OK(try_set_class(rig, large, CLASS_DEFAULT));
    settle(rig);
    CU_ASSERT(job_of(rig, JOB_MOVE).state == JOB_DONE && class_of(rig, "ssd").used_bytes == 0);
    audit(rig);
    verify_whole(rig, 1);
}

SCENARIO(a_class_is_migrated_by_itself_and_keeps_members_that_it_needs)
{
    create_tiered_pool(rig, "raid5", 3, 2);
    add_class(rig, "ssd", "mirror", 2, true);
    create_full_lun(rig, "cold", 8 * MIB);
    struct lun *lun = create_full_lun_in(rig, "ssd", "v", 8 * MIB);
    REFUSED(EINVAL, "class ssd", try_remove_member(rig, 4));
    struct code *code = builtin(rig, "mirror", 3);
    struct member *added = new_member(rig);
    struct migration_spec spec = {.code = code, .add = &added, .add_count = 1, .class_name = "ssd"};
    struct layout_preview preview;
    uint64_t job;
    OK(pool_migrate(rig->pool, &spec, &preview, &job, &rig->err));
    code_free(code);
    CU_ASSERT_EQUAL(preview.move_bytes, 8 * MIB);
    settle(rig);
    CU_ASSERT(member_on(rig, 5).fast && class_of(rig, "ssd").survives == 2 &&
              status_of(rig).code->width == 3);
    cut_power(rig);
    open_pool(rig, BIT(3) | BIT(4));
    OK(try_read(rig, lun, 0, 8 * MIB));
}

SCENARIO(a_scrub_heals_every_class)
{
    struct lun *weak, *strong;
    uint64_t page = 0;
    create_weak_and_strong(rig, &weak, &strong);
    spoil_page_of(rig, weak, MIB, &page);
    spoil_page_of(rig, strong, MIB, &page);
    CU_ASSERT_EQUAL(scrub(rig).repaired_bytes, 2 * PAGE_BYTES);
    verify_whole(rig, 1);
}

SCENARIO(a_rebuild_takes_the_weakest_class_first)
{
    create_pool(rig, "mirror", 4, 0);
    add_class(rig, "weak", "raid5", 4, false);
    create_full_lun(rig, "strong", 16 * MIB);
    create_full_lun_in(rig, "weak", "weak", 16 * MIB);
    set(rig, "rebuild-max", "4M");
    pull(rig, 0);
    replace(rig, 0);
    while (class_of(rig, "weak").survives < 1)
        fiber_sleep(rig->sched, 50 * MILLISECOND);
    CU_ASSERT(job_of(rig, JOB_REBUILD).done_bytes < 10 * MIB && class_of(rig, CLASS_DEFAULT).survives == 2);
    verify_whole(rig, 1);
}

static double columns_read_by_a_rebuild(struct rig *rig, const char *code)
{
    create_pool(rig, code, 16, 0);
    create_full_lun(rig, "v", 96 * MIB);
    pull(rig, 3);
    reset_counters(rig);
    replace(rig, 3);
    settle(rig);
    double columns = (double)counters(rig, UINT64_MAX).read_bytes / (8 * MIB);
    verify_whole(rig, (int)status_of(rig).code->tolerance);
    return measured("columns", columns);
}

SCENARIO(an_lrc_is_rebuilt_from_its_groups)
{
    CU_ASSERT(columns_read_by_a_rebuild(rig, "lrc:12+2+2") <= 7.5);
}
