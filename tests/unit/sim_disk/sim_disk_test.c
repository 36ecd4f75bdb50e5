/* The simulator's verdicts are only as good as its disks. */
#include "backend/io.h"
#include "backend/sim_disk.h"
#include "tests/unit/unit.h"

#define SECTORS (PAGE_BYTES / 512)

struct request {
    struct sim *sim;
    struct sim_disk *disk;
    enum member_op op;
    uint64_t page;
    uint8_t fill;
    int status;
};

static void request_run(void *argument)
{
    struct request *request = argument;
    struct member *member = sim_disk_open(request->disk);
    uint8_t bytes[PAGE_BYTES];
    memset(bytes, request->fill, sizeof bytes);
    request->status = member_transfer(sim_sched(request->sim), member, request->op,
                                      request->page * PAGE_BYTES, bytes, sizeof bytes);
    member_close(member);
}

/* One I/O of a page that is filled with `fill`, through a member of its own. */
static int transfer(struct sim *sim, struct sim_disk *disk, enum member_op op, uint64_t page, uint8_t fill)
{
    struct request request = {sim, disk, op, page, .fill = fill};
    MUST(sim_run(sim, request_run, &request));
    return request.status;
}

static unsigned sectors_of(struct sim_disk *disk, uint64_t page, uint8_t fill)
{
    uint8_t sector[512];
    memset(sector, fill, sizeof sector);
    unsigned count = 0;
    for (unsigned i = 0; i < SECTORS; i++)
        count += !memcmp(sim_disk_peek(disk, page) + i * sizeof sector, sector, sizeof sector);
    return count;
}

TEST(a_power_cut_keeps_synced_writes_and_keeps_loses_or_tears_the_rest)
{
    unsigned kept = 0, lost = 0, torn = 0, reordered = 0;
    for (uint64_t seed = 0; seed < 200; seed++) {
        struct sim *sim = sim_create(seed);
        struct sim_disk *disk = sim_disk_create(sim, "d", TIB);
        transfer(sim, disk, MEMBER_WRITE, 1, 'a');
        transfer(sim, disk, MEMBER_WRITE, 2, 'a');
        transfer(sim, disk, MEMBER_SYNC, 0, 0);
        transfer(sim, disk, MEMBER_WRITE, 2, 'b');
        transfer(sim, disk, MEMBER_WRITE, 3, 'c');
        sim_disk_cut_power(disk);
        unsigned fresh = sectors_of(disk, 2, 'b');
        CU_ASSERT_EQUAL(sectors_of(disk, 1, 'a'), SECTORS);
        CU_ASSERT_EQUAL(fresh + sectors_of(disk, 2, 'a'), SECTORS);
        kept += fresh == SECTORS;
        lost += fresh == 0;
        torn += fresh % SECTORS != 0;
        reordered += fresh == 0 && sectors_of(disk, 3, 'c') == SECTORS;
        sim_destroy(sim);
    }
    CU_ASSERT(kept && lost && torn && reordered);
}

static void fence(void *disk)
{
    sim_disk_sever(disk, ESTALE);
}

TEST(a_write_in_flight_at_a_fence_fails_and_may_land)
{
    unsigned landed = 0, rounds = 50;
    for (uint64_t seed = 0; seed < rounds; seed++) {
        struct sim *sim = sim_create(seed);
        struct sim_disk *disk = sim_disk_create(sim, "d", MIB);
        sim_strike_after(sim, 1, fence, disk);
        CU_ASSERT_EQUAL(transfer(sim, disk, MEMBER_WRITE, 0, 'a'), 0);
        CU_ASSERT_EQUAL(transfer(sim, disk, MEMBER_WRITE, 0, 'b'), ESTALE);
        CU_ASSERT_EQUAL(transfer(sim, disk, MEMBER_READ, 0, 0), 0);
        landed += sectors_of(disk, 0, 'b') == SECTORS;
        sim_destroy(sim);
    }
    CU_ASSERT(landed > 0 && landed < rounds);
}

TEST(damage_lasts_until_the_page_is_written)
{
    struct sim *sim = sim_create(1);
    struct sim_disk *disk = sim_disk_create(sim, "d", MIB);
    sim_disk_fill_noise(disk);
    CU_ASSERT_EQUAL(sectors_of(disk, 5, 0), 0);
    transfer(sim, disk, MEMBER_WRITE, 5, 'a');
    struct sim_disk *image = sim_disk_clone(disk, "image");
    sim_disk_flip_bit(disk, 5);
    CU_ASSERT_EQUAL(sectors_of(disk, 5, 'a'), SECTORS - 1);
    sim_disk_spoil(disk, 5);
    CU_ASSERT_EQUAL(transfer(sim, disk, MEMBER_READ, 5, 0), EIO);
    transfer(sim, disk, MEMBER_WRITE, 5, 'b');
    CU_ASSERT_EQUAL(transfer(sim, disk, MEMBER_READ, 5, 0), 0);
    sim_disk_restore(disk, image);
    CU_ASSERT_EQUAL(sectors_of(disk, 5, 'a'), SECTORS);

    disk->lose_writes = 1;
    CU_ASSERT_EQUAL(transfer(sim, disk, MEMBER_WRITE, 5, 'c'), 0);
    CU_ASSERT_EQUAL(sectors_of(disk, 5, 'a'), SECTORS);
    disk->misdirect_writes = 1;
    CU_ASSERT_EQUAL(transfer(sim, disk, MEMBER_WRITE, 9, 'd'), 0);
    CU_ASSERT_EQUAL(sectors_of(disk, 5, 'd'), SECTORS);
    disk->fail_syncs = 1;
    CU_ASSERT_EQUAL(transfer(sim, disk, MEMBER_SYNC, 0, 0), EIO);
    sim_destroy(sim);
}

TEST(an_aimed_power_cut_loses_unsynced_writes_to_its_pages_and_keeps_the_rest)
{
    struct sim *sim = sim_create(1);
    struct sim_disk *disk = sim_disk_create(sim, "d", MIB);
    struct sim_pages lost = {2, 4};
    transfer(sim, disk, MEMBER_WRITE, 2, 'a');
    CU_ASSERT(sim_disk_unsynced(disk, lost));
    transfer(sim, disk, MEMBER_SYNC, 0, 0);
    transfer(sim, disk, MEMBER_WRITE, 4, 'b');
    CU_ASSERT(!sim_disk_unsynced(disk, lost));
    transfer(sim, disk, MEMBER_WRITE, 2, 'c');
    transfer(sim, disk, MEMBER_WRITE, 2, 'd');
    transfer(sim, disk, MEMBER_WRITE, 3, 'e');
    CU_ASSERT_EQUAL(sim_disk_cut_power_losing(disk, lost), 3);
    CU_ASSERT_EQUAL(sectors_of(disk, 2, 'a'), SECTORS);
    CU_ASSERT_EQUAL(sectors_of(disk, 3, 0), SECTORS);
    CU_ASSERT_EQUAL(sectors_of(disk, 4, 'b'), SECTORS);
    CU_ASSERT(sim_disk_was_written(disk, 2) && !sim_disk_was_written(disk, 3));
    CU_ASSERT(!sim_disk_unsynced(disk, (struct sim_pages){0, UINT64_MAX}));
    sim_destroy(sim);
}

static void cut_losing_page_0(void *seen, struct sim_disk *disk, const struct member_io *io)
{
    struct sim_pages first = {0, 1};
    CU_ASSERT_EQUAL(sim_disk_writing(disk, first), io->offset == 0);
    ++*(unsigned *)seen;
    sim_disk_cut_power_losing(disk, first);
}

TEST(a_watcher_may_cut_the_power_while_a_write_is_in_flight)
{
    struct sim *sim = sim_create(1);
    struct sim_disk *disk = sim_disk_create(sim, "d", MIB);
    unsigned seen = 0;
    sim_watch(sim, cut_losing_page_0, &seen);
    CU_ASSERT_EQUAL(transfer(sim, disk, MEMBER_READ, 0, 0), 0);
    CU_ASSERT_EQUAL(transfer(sim, disk, MEMBER_WRITE, 0, 'a'), ENODEV);
    CU_ASSERT_EQUAL(transfer(sim, disk, MEMBER_WRITE, 1, 'b'), ENODEV);
    CU_ASSERT_EQUAL(seen, 2);
    CU_ASSERT_EQUAL(sectors_of(disk, 0, 0), SECTORS);
    CU_ASSERT_EQUAL(sectors_of(disk, 1, 'b'), SECTORS);
    sim_destroy(sim);
}

static bool is_slow(struct sim *sim, struct sim_disk *disk, enum member_op op, uint64_t page)
{
    uint64_t start = sched_now(sim_sched(sim));
    transfer(sim, disk, op, page, 'a');
    return sched_now(sim_sched(sim)) - start >= SECOND;
}

TEST(syncs_or_writes_to_some_pages_can_be_slow_alone)
{
    struct sim *sim = sim_create(1);
    struct sim_disk *disk = sim_disk_create(sim, "d", MIB);
    disk->slow_pages = (struct sim_pages){0, 2};
    disk->write_delay = SECOND;
    CU_ASSERT(is_slow(sim, disk, MEMBER_WRITE, 1));
    CU_ASSERT(!is_slow(sim, disk, MEMBER_WRITE, 2));
    CU_ASSERT(!is_slow(sim, disk, MEMBER_READ, 1));
    CU_ASSERT(!is_slow(sim, disk, MEMBER_SYNC, 0));
    disk->sync_delay = SECOND;
    CU_ASSERT(is_slow(sim, disk, MEMBER_SYNC, 0));

    unsigned stragglers = 0, writes = 100;
    disk->straggler_odds = 4;
    for (unsigned i = 0; i < writes; i++)
        stragglers += is_slow(sim, disk, MEMBER_WRITE, 1);
    CU_ASSERT(stragglers > 0 && stragglers < writes / 2);
    CU_ASSERT(!disk->straggler);
    sim_destroy(sim);
}
