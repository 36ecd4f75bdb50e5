#include "tests/unit/backend/rig.h"

static void set(struct member *member, const char *text)
{
    CU_ASSERT(member_fault_set(member, text, NULL) == 0);
}

static void each_kind(struct rig *rig)
{
    char path[PATH_BYTES], text[64];
    struct member *member = rig_open(rig, rig_disk(rig, "a", path), (struct member_options){0});
    set(member, "bad-sectors=8K+8K");
    CU_ASSERT(rig_read(rig, member, 1, 0) == 0 && rig_read(rig, member, 4, 0) == 0);
    CU_ASSERT(rig_read(rig, member, 2, 0) == EIO);
    CU_ASSERT(rig_write(rig, member, 2, 2) == 0 && rig_read(rig, member, 2, 2) == 0);
    CU_ASSERT(rig_read(rig, member, 3, 0) == EIO);

    set(member, "corruption=100%");
    CU_ASSERT(rig_read(rig, member, 9, 0) == -1);
    CU_ASSERT(rig_write(rig, member, 9, 9) == 0 && rig_read(rig, member, 9, 9) == 0);
    CU_ASSERT_STRING_EQUAL(member_fault_describe(member, text, sizeof text),
                           "bad-sectors=8K+8K corruption=100%");
    set(member, "none");
    CU_ASSERT(rig_read(rig, member, 3, 0) == 0);
    CU_ASSERT_STRING_EQUAL(member_fault_describe(member, text, sizeof text), "none");

    uint8_t ones[3 * PAGE_BYTES];
    memset(ones, 1, sizeof ones);
    set(member, "lost-writes=36K+4K");
    CU_ASSERT(member_transfer(rig->sched, member, MEMBER_WRITE, 8 * PAGE_BYTES, ones, sizeof ones) == 0);
    CU_ASSERT(!rig_read(rig, member, 8, 1) && !rig_read(rig, member, 9, 9) && !rig_read(rig, member, 10, 1));

    set(member, "none");
    set(member, "delay=30ms");
    uint64_t start = clock_now();
    CU_ASSERT(rig_sync(rig, member) == 0 && clock_now() - start >= 30 * MILLISECOND);
    rig_exercise(rig, member);
    member_close(member);
}

TEST(each_fault_strikes_where_it_is_told_and_heals_when_rewritten)
{
    rig_run("/dev/shm", (struct backend_options){0}, each_kind);
}

static void share(struct rig *rig)
{
    char path[PATH_BYTES];
    struct member *member = rig_open(rig, rig_disk(rig, "a", path), (struct member_options){0});
    unsigned bad = 0, pages = DISK_BYTES / PAGE_BYTES;
    set(member, "bad-sectors=25%");
    for (unsigned page = 0; page < pages; page++)
        bad += rig_read(rig, member, page, 0) == EIO;
    CU_ASSERT(bad > pages / 8 && bad < pages * 3 / 8);
    member_close(member);
}

TEST(a_share_strikes_about_that_many_pages)
{
    rig_run("/dev/shm", (struct backend_options){0}, share);
}

static void bad_text(struct rig *rig)
{
    static const char *const texts[] = {"",
                                        "fire",
                                        "bad",
                                        "none=1",
                                        "delay=",
                                        "delay=-1",
                                        "delay=2h",
                                        "delay=nan",
                                        "corruption=5",
                                        "corruption=101%",
                                        "corruption=8M+4K",
                                        "corruption=0+0",
                                        "lost-writes=+",
                                        "bad-sectors=x+1"};
    char path[PATH_BYTES], text[64];
    struct member *member = rig_open(rig, rig_disk(rig, "a", path), (struct member_options){0});
    set(member, "delay");
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        CU_ASSERT(member_fault_set(member, texts[i], &rig->err) == EINVAL);
    CU_ASSERT_STRING_EQUAL(member_fault_describe(member, text, sizeof text), "delay");
    member_close(member);
}

TEST(a_malformed_fault_changes_nothing)
{
    rig_run("/dev/shm", (struct backend_options){0}, bad_text);
}
