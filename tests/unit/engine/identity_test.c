/* Disks are told apart by what is written to them, and a pool's name is only a field of its labels. */
#include "reo/base/page.h"
#include "reo/identity.h"
#include "tests/unit/engine/rig.h"

#define LAST_ZERO_PAGE (MEMBER_ZEROS_BYTES / PAGE_BYTES - 1)

/* Nothing but the content says that it is the same disk. */
static struct member *second_path(struct sim_disk *disk)
{
    struct member *member = sim_disk_open(disk);
    text_copy(member->location, sizeof member->location, "twin");
    text_copy(member->serial, sizeof member->serial, "twin");
    return member;
}

static bool page_is(struct sim_disk *disk, uint64_t page, const uint8_t *bytes)
{
    return memcmp(sim_disk_peek(disk, page), bytes, PAGE_BYTES) == 0;
}

SCENARIO(two_paths_to_one_disk_are_refused_and_the_disk_is_as_it_was)
{
    uint8_t before[PAGE_BYTES];
    struct sim_disk *disk = add_disk(rig);
    sim_disk_fill_noise(disk);
    memcpy(before, sim_disk_peek(disk, LAST_ZERO_PAGE), PAGE_BYTES);
    struct member *members[] = {sim_disk_open(disk), new_member(rig), second_path(disk)};
    struct code *code = builtin(rig, "raid5", 3);
    struct pool_spec spec = {
        .name = "vault", .code = code, .members = members, .member_count = 3, .force = true};
    struct pool *pool;
    REFUSED(EINVAL, "disk0 and twin are the same disk", pool_create(&rig->host, &spec, &pool, &rig->err));
    CU_ASSERT(page_is(disk, LAST_ZERO_PAGE, before));

    create_pool(rig, "mirror", 2, 0);
    disk = add_disk(rig);
    struct member *joiners[] = {sim_disk_open(disk), second_path(disk)};
    struct migration_spec migration = {.code = code, .add = joiners, .add_count = 2};
    struct layout_preview preview;
    uint64_t job;
    REFUSED(EINVAL, "same disk", pool_migrate(rig->pool, &migration, &preview, &job, &rig->err));
    CU_ASSERT_EQUAL(pool_members(rig->pool, (struct member_status[POOL_MEMBERS_MAX]){0}), 2);
    code_free(code);
}

SCENARIO(a_member_in_service_is_told_from_a_copy_of_it)
{
    create_pool(rig, "mirror", 2, 0);
    create_full_lun(rig, "v", MIB);
    settle(rig);
    struct member *twin = second_path(rig->disks[0]),
                  *copy = sim_disk_open(sim_disk_clone(rig->disks[0], "copy"));
    REFUSED(EBUSY, "same disk as disk0", pool_check_stranger(rig->pool, twin, true, &rig->err));
    OK(pool_check_stranger(rig->pool, copy, true, &rig->err));
    CU_ASSERT(page_is(rig->disks[0], LAST_ZERO_PAGE, zero_page));
    member_close(twin);
    member_close(copy);
    verify_whole(rig, 1);
}

IN_BOTH_FORMATS(a_member_that_another_program_has_used_is_rebuilt_in_full)
{
    uint8_t junk[PAGE_BYTES];
    memset(junk, 'x', sizeof junk);
    create_pool(rig, "raid5", 3, 0);
    create_full_lun(rig, "v", 4 * MIB);
    settle(rig);
    unsigned index = member_on(rig, 2).index;
    pull(rig, 2);
    struct sim_disk *disk = rig->disks[2];
    for (size_t i = 0; i < sim_disk_page_count(disk); i++)
        if (sim_disk_page_number(disk, i) >= MIB / PAGE_BYTES)
            sim_disk_poke(disk, sim_disk_page_number(disk, i), junk);
    sim_disk_poke(disk, 0, junk);
    OK(member_reclaim(rig->pool, sim_disk_open(disk), index, &rig->err));
    CU_ASSERT(page_is(disk, 0, zero_page));
    settle(rig);
    pull(rig, 0);
    verify(rig);
}

IN_BOTH_FORMATS(a_new_name_survives_a_power_cut_and_reaches_an_absent_member)
{
    struct member_identity identity;
    create_pool(rig, "raid5", 3, 0);
    create_full_lun(rig, "v", MIB);
    pull(rig, 0);
    REFUSED(EINVAL, "a/b", pool_rename(rig->pool, "a/b", &rig->err));
    OK(pool_rename(rig->pool, "cellar", &rig->err));
    cut_power(rig);
    open_pool(rig, 0);
    CU_ASSERT_STRING_EQUAL(status_of(rig).name, "cellar");
    insert(rig, 0);
    struct member *returned = sim_disk_open(rig->disks[0]);
    OK(member_identify(rig->sched, returned, &identity, &rig->err));
    member_close(returned);
    CU_ASSERT_STRING_EQUAL(identity.pool_name, "cellar");
    verify_whole(rig, 1);
}
