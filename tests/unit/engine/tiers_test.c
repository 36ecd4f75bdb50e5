/* Fast members: they hold the log and the metadata, and bulk members take over what they cannot. */
#include "tests/unit/engine/tiers.h"

#define BULK (BIT(4) - 1)

/* What one durable write of a page costs the bulk members before it is acknowledged. */
static uint64_t bulk_writes_of_a_small_write(struct rig *rig, struct lun *lun)
{
    settle(rig);
    OK(try_write(rig, lun, 0, PAGE_BYTES)); /* asking for that has the next one destaged at once */
    fiber_sleep(rig->sched, 3 * SECOND);
    reset_counters(rig);
    OK(try_write(rig, lun, 0, PAGE_BYTES));
    return counters(rig, BULK).writes;
}

SCENARIO(fast_members_take_the_log_and_the_metadata)
{
    create_tiered_pool(rig, "rdp", 4, 3);
    struct lun *lun = create_full_lun(rig, "v", 8 * MIB);
    CU_ASSERT_EQUAL(bulk_writes_of_a_small_write(rig, lun), 0);
    CU_ASSERT_EQUAL(counters(rig, BULK).syncs, 0);
    CU_ASSERT(status_of(rig).metadata_bulk_bytes == 0 && status_of(rig).log_bulk_copies == 0);
    CU_ASSERT(member_on(rig, 4).fast && !member_on(rig, 3).fast);
    cut_power(rig);
    open_pool(rig, BIT(4) | BIT(5));
    verify(rig);
}

SCENARIO(fast_members_add_no_room_for_the_default_class)
{
    create_pool(rig, "rdp", 4, 0);
    uint64_t capacity = status_of(rig).capacity_bytes;
    for (unsigned i = 0; i < 4; i++)
        OK(fast_add(rig->pool, new_member(rig), false, false, &rig->err));
    create_full_lun(rig, "v", 32 * MIB);
    CU_ASSERT_EQUAL(status_of(rig).capacity_bytes, capacity);
    CU_ASSERT(counters(rig, ~BULK).written_bytes < 8 * MIB);
}

SCENARIO(fast_members_are_added_replaced_and_removed_under_load)
{
    create_pool(rig, "rdp", 4, 0);
    struct lun *lun = create_full_lun(rig, "v", 8 * MIB);
    start_load(rig, lun);
    for (unsigned i = 0; i < 3; i++)
        OK(fast_add(rig->pool, new_member(rig), false, false, &rig->err));
    replace(rig, 4);
    stop_load(rig);
    CU_ASSERT_EQUAL(bulk_writes_of_a_small_write(rig, lun), 0);
    CU_ASSERT(status_of(rig).metadata_bulk_bytes == 0 && status_of(rig).fast_members == 3 &&
              member_on(rig, 7).fast);
    start_load(rig, lun);
    OK(try_remove_member(rig, 5));
    stop_load(rig);
    CU_ASSERT_EQUAL(bulk_writes_of_a_small_write(rig, lun), 1);
    CU_ASSERT(status_of(rig).fast_members == 2 && status_of(rig).log_bulk_copies == 1 &&
              status_of(rig).metadata_bulk_bytes);
    verify_whole(rig, 2);
}

SCENARIO(bulk_members_take_over_from_fast_ones_that_fail_and_give_it_back)
{
    create_tiered_pool(rig, "rdp", 4, 3);
    OK(spare_add(rig->pool, new_member(rig), false, &rig->err));
    set(rig, "rebuild-delay", "1s");
    struct lun *lun = create_full_lun(rig, "v", 4 * MIB);
    for (unsigned disk = 4; disk < 7; disk++) {
        pull(rig, disk);
        OK(try_write(rig, lun, disk * PAGE_BYTES, PAGE_BYTES));
        fiber_sleep(rig->sched, 3 * SECOND);
        settle(rig);
        CU_ASSERT(status_of(rig).survives == 2 && status_of(rig).state == POOL_DEGRADED);
        CU_ASSERT_EQUAL(status_of(rig).log_bulk_copies, disk - 3);
    }
    CU_ASSERT_EQUAL(member_on(rig, 7).state, MEMBER_SPARE);
    cut_power(rig);
    open_pool(rig, BIT(0) | BIT(1) | BIT(4) | BIT(5) | BIT(6));
    verify(rig);
    for (unsigned disk = 0; disk < 7; disk += disk == 1 ? 3 : 1)
        insert(rig, disk);
    settle(rig);
    CU_ASSERT(status_of(rig).metadata_bulk_bytes == 0 && status_of(rig).log_bulk_copies == 0);
    verify_whole(rig, 2);
}

SCENARIO(a_fast_spare_stands_in_only_for_a_fast_member)
{
    create_tiered_pool(rig, "mirror", 2, 2);
    OK(fast_add(rig->pool, new_member(rig), true, false, &rig->err));
    set(rig, "rebuild-delay", "0s");
    create_full_lun(rig, "v", MIB);
    pull(rig, 0);
    settle(rig);
    CU_ASSERT_EQUAL(member_on(rig, 4).state, MEMBER_SPARE);
    insert(rig, 0);
    settle(rig);
    pull(rig, 2);
    settle(rig);
    CU_ASSERT(member_on(rig, 4).state == MEMBER_OK && member_on(rig, 4).fast &&
              !status_of(rig).metadata_bulk_bytes);
    verify_whole(rig, 1);
}

SCENARIO(metadata_overflows_from_full_fast_members)
{
    use_tiny_disks(rig);
    rig->disk_bytes = 256 * MIB;
    create_pool(rig, "mirror", 2, 0);
    rig->disk_bytes = 4 * MIB;
    for (unsigned i = 0; i < 2; i++)
        OK(fast_add(rig->pool, new_member(rig), false, false, &rig->err));
    struct lun *lun = create_lun(rig, "v", 160 * MIB);
    fill(rig, lun, 0, 8 * MIB);
    settle(rig);
    CU_ASSERT(!status_of(rig).fast_full && !status_of(rig).metadata_bulk_bytes);
    fill(rig, lun, 8 * MIB, 152 * MIB);
    settle(rig);
    CU_ASSERT(status_of(rig).fast_full && status_of(rig).metadata_bulk_bytes);
    verify_whole(rig, 1);
}

SCENARIO(the_preview_counts_the_copies_that_fast_members_cannot_take)
{
    struct code *code = builtin(rig, "rdp", 4);
    struct member *members[5];
    for (size_t i = 0; i < COUNT_OF(members); i++)
        members[i] = new_member(rig);
    struct pool_spec spec = {
        .name = "vault", .code = code, .members = members, .member_count = 5, .fast_count = 1};
    struct layout_preview preview;
    OK(pool_preview(&rig->host, &spec, &preview, &rig->err));
    CU_ASSERT(preview.fast_members == 1 && preview.copies == 3 && preview.bulk_copies == 2 &&
              preview.survives == 2);
    spec.fast_count = 2;
    REFUSED(EINVAL, "needs 4 members, and there are 3", pool_preview(&rig->host, &spec, &preview, &rig->err));
    for (size_t i = 0; i < COUNT_OF(members); i++)
        member_close(members[i]);
    code_free(code);
}

SCENARIO(fewer_log_copies_lower_what_the_pool_survives_and_leave_the_metadata_alone)
{
    create_tiered_pool(rig, "rdp", 4, 2);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    CU_ASSERT_EQUAL(bulk_writes_of_a_small_write(rig, lun), 1);
    set(rig, "log-copies", "2");
    CU_ASSERT(status_of(rig).survives == 1 && status_of(rig).state == POOL_HEALTHY);
    CU_ASSERT_EQUAL(bulk_writes_of_a_small_write(rig, lun), 0);
    CU_ASSERT(status_of(rig).metadata_copies == 3 && status_of(rig).metadata_bulk_bytes);
    cut_power(rig);
    REFUSED(
        EPERM, "only on members that are absent",
        try_open_pool(rig, BIT(4) | BIT(5), (struct pool_open_options){.known_generation = rig->generation}));
    open_pool(rig, 0);
    verify(rig);
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).survives, 1);
    REFUSED(EINVAL, "neither auto nor a number",
            pool_set(rig->pool, &(struct setting){"log-copies", "0"}, 1, &rig->err));
    set(rig, "log-copies", "auto");
    verify_whole(rig, 2);
}

SCENARIO(bulk_members_are_not_slow_for_being_slower_than_fast_ones)
{
    create_tiered_pool(rig, "mirror", 2, 3);
    struct lun *lun = create_full_lun(rig, "v", 32 * MIB);
    rig->disks[0]->delay = rig->disks[1]->delay = 80 * MILLISECOND;
    start_load(rig, lun);
    fiber_sleep(rig->sched, 20 * SECOND);
    CU_ASSERT_EQUAL(rig->events[EVENT_MEMBER_SLOW], 0);
}

SCENARIO(tiers_and_classes_need_an_upgrade)
{
    rig->without_features = UINT64_MAX;
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    REFUSED(EINVAL, "upgraded", fast_add(rig->pool, new_member(rig), false, false, &rig->err));
    CU_ASSERT_PTR_NOT_NULL(strstr(rig->err.next, "reoctl pool upgrade"));
    REFUSED(EINVAL, "upgraded", try_add_class(rig, "safe", "mirror", 3, false));
    REFUSED(EINVAL, "upgraded", try_set_class(rig, lun, CLASS_AUTO));
    REFUSED(EINVAL, "upgraded", pool_set(rig->pool, &(struct setting){"log-copies", "1"}, 1, &rig->err));
    uint64_t job;
    OK(pool_upgrade(rig->pool, &job, &rig->err));
    settle(rig);
    add_class(rig, "safe", "mirror", 3, false);
    OK(try_set_class(rig, lun, "safe"));
    settle(rig);
    reopen(rig);
    CU_ASSERT(bytes_in(rig, lun, "safe") == MIB && class_of(rig, CLASS_DEFAULT).used_bytes == 0);
    audit(rig);
    verify(rig);
}
