/* A front end of no protocol, which has nothing but the seam. */
#include "server/block/front.h"
#include "server/block/targets.h"
#include "tests/scsi/rig.h"
#include "tests/unit/unit.h"

static struct rig *rig;
static struct gateway *gateway;
static struct export_handle handle;
static struct block_session *alice;
static uint8_t page[PAGE_BYTES];
static void (*body)(void);

static struct block_session *log_in(const char *name, const char *address)
{
    return session_open(gateway, &(struct session_login){name, .address = address});
}

static enum block_status submit(struct block_session *session, struct block_request request)
{
    block_submit(gateway, session, &handle, &request);
    return request.outcome.status;
}

static struct block_request on_page(enum block_operation operation, uint64_t offset)
{
    return (struct block_request){operation, .offset = offset, .length = PAGE_BYTES, .data = page,
                                  .data_bytes = PAGE_BYTES};
}

static enum block_status write_page(struct block_session *session, uint8_t byte)
{
    memset(page, byte, sizeof page);
    return submit(session, on_page(BLOCK_WRITE, 0));
}

static bool page_holds(uint8_t byte)
{
    memset(page, ~byte, sizeof page);
    bool read = submit(alice, on_page(BLOCK_READ, 0)) == BLOCK_DONE;
    return read && page[0] == byte && !memcmp(page, page + 1, sizeof page - 1);
}

static struct access_change allowing(const char *const *range)
{
    return (struct access_change){.allow = range, .allow_count = 1};
}

static void run_body(struct rig *own)
{
    struct export_request request = {.access = allowing((const char *[]){"10.0.0.0/24"})};
    gateway = gateway_create(&(struct gateway_options){.sched = sim_sched(own->sim)});
    REQUIRE(gateway_attach(gateway, own->pool, NULL) == 0);
    REQUIRE(export_create(gateway, own->volumes[0], &request, NULL) == 0);
    handle = (struct export_handle){.path = "tank/first"};
    alice = log_in("alice", "10.0.0.1");
    body();
    session_close(alice);
    gateway_stop(gateway);
}

/* Runs it in a fiber, with "tank/first" exported and Alice logged in. */
static void with_export(void (*test)(void))
{
    rig = rig_create(16 * MIB, PAGE_BYTES);
    body = test;
    rig_run(rig, run_body);
    rig_destroy(rig);
}

static void try_access(void)
{
    struct block_session *stranger = log_in("stranger", "10.0.1.1");
    CU_ASSERT(write_page(alice, 1) == BLOCK_DONE);
    CU_ASSERT(write_page(stranger, 2) == BLOCK_DENIED);
    CU_ASSERT(page_holds(1));
    struct access_change change = allowing((const char *[]){"10.0.1.0/24"});
    CU_ASSERT(target_set(gateway, rig->pool, "first", &change, NULL) == 0);
    CU_ASSERT(write_page(alice, 1) == BLOCK_DENIED);
    CU_ASSERT(write_page(stranger, 2) == BLOCK_DONE);
    session_close(stranger);
}

TEST(access_rules_hold_for_every_request)
{
    with_export(try_access);
}

static void try_guard(void)
{
    struct error err = {0};
    struct block_session *bob = log_in("bob", "10.0.0.2");
    CU_ASSERT(submit(bob, (struct block_request){.operation = BLOCK_CLAIM}) == BLOCK_DONE);
    CU_ASSERT(export_remove(gateway, rig->volumes[0], PROTOCOL_ISCSI, false, &err) == EBUSY);
    CU_ASSERT(strstr(err.message, "bob (10.0.0.2) on LUN 1") && !strstr(err.message, "alice"));
    CU_ASSERT(write_page(alice, 1) == BLOCK_CONFLICT);
    session_hold(bob);
    session_close(bob);
    CU_ASSERT(submit(bob, (struct block_request){.operation = BLOCK_CLAIM}) == BLOCK_ABORTED);
    session_drop(bob);
    CU_ASSERT(write_page(alice, 1) == BLOCK_DONE);
    CU_ASSERT(export_remove(gateway, rig->volumes[0], PROTOCOL_ISCSI, true, NULL) == 0);
    CU_ASSERT(write_page(alice, 1) == BLOCK_NOT_READY);
}

TEST(session_counts_for_guards_and_claims_until_it_is_closed)
{
    with_export(try_guard);
}

static void swap_names(void)
{
    struct export_request request = {.access = allowing((const char *[]){"10.0.0.0/24"})};
    CU_ASSERT(write_page(alice, 1) == BLOCK_DONE);
    REQUIRE(volume_rename(rig->volumes[0], "old", NULL) == 0);
    REQUIRE(volume_rename(rig->volumes[1], "first", NULL) == 0);
    REQUIRE(export_create(gateway, rig->volumes[1], &request, NULL) == 0);
    CU_ASSERT(write_page(alice, 2) == BLOCK_NOT_READY);
    handle.follows_volume = true;
    CU_ASSERT(page_holds(1));
}

TEST(handle_never_leads_to_another_volume)
{
    with_export(swap_names);
}

static void break_rules(void)
{
    union block_details crooked = {.ranges = {2, {{0, PAGE_BYTES}, {SECTOR_BYTES, PAGE_BYTES}}}};
    const struct block_request invalid[] = {
        on_page(BLOCK_WRITE, SECTOR_BYTES),
        on_page(BLOCK_COMPARE_AND_WRITE, 0),
        on_page(BLOCK_ZERO, 0),
        {BLOCK_WRITE, .length = 0, .data = page, .data_bytes = PAGE_BYTES},
        {BLOCK_READ, .length = 0, .data = page, .data_bytes = PAGE_BYTES},
        {BLOCK_WRITE, .length = PAGE_BYTES, .data = page, .data_bytes = SECTOR_BYTES},
        {BLOCK_FILL, .length = PAGE_BYTES, .data = page, .data_bytes = SECTOR_BYTES},
        {BLOCK_COMPARE, .length = 2 * PAGE_BYTES, .data = page, .data_bytes = SECTOR_BYTES},
        {BLOCK_UNMAP, .details = &crooked},
    };
    CU_ASSERT(write_page(alice, 1) == BLOCK_DONE);
    memset(page, 2, sizeof page);
    for (size_t i = 0; i < COUNT_OF(invalid); i++)
        CU_ASSERT(submit(alice, invalid[i]) == BLOCK_INVALID);
    CU_ASSERT(submit(alice, on_page(BLOCK_WRITE, 16 * MIB)) == BLOCK_OUT_OF_RANGE);
    CU_ASSERT(submit(alice, on_page(BLOCK_WRITE, -(uint64_t)PAGE_BYTES)) == BLOCK_OUT_OF_RANGE);
    CU_ASSERT(page_holds(1));
}

TEST(request_that_breaks_a_rule_changes_nothing)
{
    with_export(break_rules);
}

static bool zeroing_syncs(unsigned flags)
{
    CU_ASSERT(write_page(alice, 1) == BLOCK_DONE);
    CU_ASSERT(submit(alice, (struct block_request){.operation = BLOCK_FLUSH}) == BLOCK_DONE);
    uint64_t before = rig_syncs(rig);
    CU_ASSERT(submit(alice, (struct block_request){BLOCK_ZERO, .flags = flags, .length = PAGE_BYTES}) ==
              BLOCK_DONE);
    return rig_syncs(rig) > before;
}

static void zero_with_cache(void)
{
    REQUIRE(volume_set(rig->volumes[0], &(struct setting){"sync", "standard"}, 1, NULL) == 0);
    CU_ASSERT(!zeroing_syncs(0));
    CU_ASSERT(zeroing_syncs(BLOCK_FUA));
}

TEST(fua_also_makes_zeroing_durable)
{
    with_export(zero_with_cache);
}

static void write_in_vain(void *session)
{
    CU_ASSERT(write_page(session, 2) == BLOCK_ABORTED);
}

static void end_while_held(void)
{
    struct sched *sched = sim_sched(rig->sim);
    struct block_session *bob = log_in("bob", "10.0.0.2");
    struct group writers;
    group_init(&writers, sched);
    CU_ASSERT(write_page(alice, 1) == BLOCK_DONE);
    gateway_hold_newcomers(gateway, rig->volumes[0], true);
    session_hold(bob);
    group_spawn(&writers, write_in_vain, bob);
    fiber_sleep(sched, MILLISECOND);
    session_close(bob);
    gateway_hold_newcomers(gateway, rig->volumes[0], false);
    group_wait(&writers);
    session_drop(bob);
    CU_ASSERT(page_holds(1));
}

TEST(write_is_not_begun_if_its_session_ends_while_it_waits_to_enter)
{
    with_export(end_while_held);
}
