/* What a pool says of its room, and what members of other sizes do to it. */
#include "tests/unit/engine/rig.h"

static struct unused_room unused_of(struct rig *rig)
{
    struct unused_room unused;
    pool_unused_room(rig->pool, &unused);
    return unused;
}

static struct member *member_of_size(struct rig *rig, uint64_t bytes)
{
    rig->disk_bytes = bytes;
    return new_member(rig);
}

/* The advice is true. */
static void follow_advice(struct rig *rig, const char *name)
{
    struct unused_room advice = unused_of(rig);
    struct code *code = builtin(rig, name, advice.width);
    struct layout_preview preview;
    uint64_t job;
    OK(pool_migrate(rig->pool, &(struct migration_spec){.code = code}, &preview, &job, &rig->err));
    code_free(code);
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).capacity_bytes, advice.capacity_bytes);
    CU_ASSERT(unused_of(rig).width == 0 && unused_of(rig).bytes == preview.unused.bytes);
}

static uint64_t fill_up(struct rig *rig, struct lun *lun)
{
    uint64_t end = 0;
    int status;
    while (!(status = try_write(rig, lun, end, MIB)))
        end += MIB;
    GIVES(ENOSPC, status);
    return end;
}

SCENARIO(a_pool_is_full_while_it_refuses_writes)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_lun(rig, "v", 64 * MIB);
    CU_ASSERT(!status_of(rig).full);
    fill_up(rig, lun);
    CU_ASSERT(status_of(rig).full);
    reopen(rig);
    CU_ASSERT(status_of(rig).full);
    unmap(rig, lun, 0, 9 * MIB);
    CU_ASSERT(!status_of(rig).full);
    fill(rig, lun, 0, 8 * MIB);
}

SCENARIO(a_smaller_disk_or_spare_replaces_a_member_only_by_force)
{
    uint64_t job;
    rig->disk_bytes = 4 * GIB;
    create_pool(rig, "raid5", 4, 0);
    create_full_lun(rig, "v", MIB);
    uint64_t capacity = status_of(rig).capacity_bytes;
    REFUSED(EPERM, "from 11.1 GiB to 2.5 GiB",
            member_replace(rig->pool, 0, member_of_size(rig, GIB), false, &job, &rig->err));
    CU_ASSERT_EQUAL(counters(rig, BIT(4)).writes, 0);
    OK(spare_add(rig->pool, sim_disk_open(rig->disks[4]), false, &rig->err));
    REFUSED(EPERM, "from 11.1 GiB to 2.5 GiB", spare_take(rig->pool, 0, 4, false, &job, &rig->err));
    CU_ASSERT_EQUAL(status_of(rig).capacity_bytes, capacity);
    OK(spare_take(rig->pool, 0, 4, true, &job, &rig->err));
    CU_ASSERT_EQUAL((status_of(rig).capacity_bytes * 10 + GIB / 2) / GIB, 25);
    verify_whole(rig, 1);
}

SCENARIO(a_smaller_disk_that_costs_no_capacity_needs_no_force)
{
    uint64_t job;
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 3, 0);
    OK(member_replace(rig->pool, 0, member_of_size(rig, 64 * MIB), false, &job, &rig->err));
    settle(rig);
    CU_ASSERT(unused_of(rig).bytes > 40 * MIB && unused_of(rig).width == 0);
    OK(member_replace(rig->pool, member_on(rig, 3).index, member_of_size(rig, 16 * MIB), false, &job,
                      &rig->err));
    CU_ASSERT_EQUAL(unused_of(rig).bytes, 0);
}

SCENARIO(a_small_spare_is_taken_last_and_not_in_silence)
{
    use_tiny_disks(rig);
    create_pool(rig, "rdp", 4, 0);
    create_full_lun(rig, "v", MIB);
    uint64_t capacity = status_of(rig).capacity_bytes;
    OK(spare_add(rig->pool, member_of_size(rig, 8 * MIB), false, &rig->err));
    OK(spare_add(rig->pool, member_of_size(rig, 20 * MIB), false, &rig->err));
    set(rig, "rebuild-delay", "0");
    pull(rig, 0);
    settle(rig);
    CU_ASSERT(status_of(rig).capacity_bytes == capacity && rig->events[EVENT_LOW_SPACE] == 0);
    pull(rig, 1);
    settle(rig);
    CU_ASSERT(status_of(rig).capacity_bytes < capacity && rig->events[EVENT_LOW_SPACE] == 1);
    verify_whole(rig, 2);
}

SCENARIO(mixed_sizes_are_told_the_width_that_uses_them)
{
    static const unsigned tebibytes[] = {1, 1, 12, 12, 12, 12};
    for (size_t i = 0; i < COUNT_OF(tebibytes); i++) {
        rig->disk_bytes = tebibytes[i] * TIB;
        add_disk(rig);
    }
    create_pool(rig, "raid5", 6, 0);
    create_full_lun(rig, "v", MIB);
    CU_ASSERT(unused_of(rig).bytes > 42 * TIB && unused_of(rig).beyond_bytes == 0);
    CU_ASSERT_EQUAL(unused_of(rig).width, 4);
    follow_advice(rig, "raid5");
    CU_ASSERT_EQUAL(unused_of(rig).bytes, 0);
}

SCENARIO(room_past_the_last_slab_of_a_huge_member_counts_as_unused)
{
    create_pool(rig, "mirror", 2, 0);
    rig->disk_bytes = TIB;
    replace(rig, 0);
    settle(rig);
    replace(rig, 1);
    settle(rig);
    struct unused_room unused = unused_of(rig);
    CU_ASSERT_EQUAL(unused.beyond_bytes, 2 * (TIB - member_on(rig, 2).size_bytes));
    CU_ASSERT(unused.beyond_bytes > TIB && unused.bytes == unused.beyond_bytes && unused.width == 0);
}

SCENARIO(an_added_member_leaves_the_width_alone)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 4, 0);
    uint64_t capacity = status_of(rig).capacity_bytes;
    OK(member_add(rig->pool, new_member(rig), false, &rig->err));
    settle(rig);
    CU_ASSERT(status_of(rig).code->width == 4 && status_of(rig).capacity_bytes > capacity / 5 * 6);
    CU_ASSERT_EQUAL(unused_of(rig).bytes, 0);
    REFUSED(EINVAL, "do not span", member_add_column(rig->pool, new_member(rig), false, &rig->err));
    CU_ASSERT_EQUAL(counters(rig, BIT(5)).writes, 0);
}

SCENARIO(a_member_added_to_a_full_pool_is_unused_until_a_migration)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_lun(rig, "v", 64 * MIB);
    uint64_t end = fill_up(rig, lun);
    OK(member_add(rig->pool, new_member(rig), false, &rig->err));
    CU_ASSERT(status_of(rig).full && unused_of(rig).bytes > 10 * MIB);
    follow_advice(rig, "raid5");
    fill(rig, lun, end, 8 * MIB);
    verify_whole(rig, 1);
}
