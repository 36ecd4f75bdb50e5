/* What jobs say that they work on. */
#include "reo/admin/members.h"
#include "tests/unit/engine/tiers.h"

#include <stdio.h>

static bool subject_is(struct rig *rig, enum job_kind kind, const char *expected)
{
    struct job_status job = job_of(rig, kind);
    bool same = strcmp(job.subject, expected) == 0;
    if (!same)
        printf("the subject is \"%s\"\n", job.subject);
    return same;
}

SCENARIO(a_rebuild_names_its_members_until_the_pool_is_next_opened)
{
    create_pool(rig, "rdp", 4, 0);
    struct lun *lun = create_full_lun(rig, "v", 8 * MIB);
    pull(rig, 2);
    fill(rig, lun, 0, 8 * MIB);
    settle(rig);
    insert(rig, 2);
    settle(rig);
    CU_ASSERT(subject_is(rig, JOB_REBUILD, "mending disk2"));

    set(rig, "rebuild-max", "1M");
    replace(rig, 0);
    wait_for_progress(rig, JOB_REBUILD, 10);
    OK(job_pause(rig->pool, job_of(rig, JOB_REBUILD).id, &rig->err));
    reopen(rig);
    CU_ASSERT(subject_is(rig, JOB_REBUILD, "disk0 onto disk4"));
    replace(rig, 1);
    OK(job_resume(rig->pool, job_of(rig, JOB_REBUILD).id, &rig->err));
    settle(rig);
    CU_ASSERT_EQUAL(job_of(rig, JOB_REBUILD).state, JOB_DONE);
    CU_ASSERT(subject_is(rig, JOB_REBUILD, "disk0 onto disk4, disk1 onto disk5"));
    close_pool(rig);
    open_pool(rig, BIT(0) | BIT(1));
    CU_ASSERT(subject_is(rig, JOB_REBUILD, "disk0 onto disk4, disk1 onto disk5"));
}

SCENARIO(a_move_names_as_many_volumes_as_fit)
{
    create_pool(rig, "raid5", 3, 0);
    add_class(rig, "pairs", "mirror", 2, false);
    set(rig, "migrate-max", "1M");
    struct lun *first = create_full_lun(rig, "vv", 4 * MIB), *second = create_full_lun(rig, "v", MIB);
    OK(try_set_class(rig, first, "pairs"));
    OK(try_set_class(rig, second, "pairs"));
    settle(rig);
    CU_ASSERT(subject_is(rig, JOB_MOVE, "vv to class pairs, v to class pairs"));

    struct lun *luns[6];
    for (size_t i = 0; i < COUNT_OF(luns); i++) {
        char name[NAME_BYTES];
        snprintf(name, sizeof name, "v%059zu", i);
        luns[i] = create_full_lun(rig, name, 2 * MIB);
    }
    for (size_t i = 0; i < COUNT_OF(luns); i++)
        OK(try_set_class(rig, luns[i], "pairs"));
    settle(rig);
    struct job_status job = job_of(rig, JOB_MOVE);
    const char *end = strstr(job.subject, "03 to class pairs");
    MUST(end);
    CU_ASSERT_STRING_EQUAL(end, "03 to class pairs, and more");
}
