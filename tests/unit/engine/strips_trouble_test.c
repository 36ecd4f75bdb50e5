/* Unsynced strips, when something else goes wrong at the same time. */
#include "reo/pool/state.h"
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/rig.h"

#include <stdio.h>

#define WRITE_BYTES (4 * CHUNK_BYTES) /* a band of rdp 4+2 */
#define VOLUME_BYTES (16 * WRITE_BYTES)

static struct sim_pages slab_pages;
static uint8_t bytes[WRITE_BYTES], expected[WRITE_BYTES];

static void expect_version(unsigned version)
{
    for (uint64_t at = 0; at < WRITE_BYTES; at += sizeof at)
        memcpy(expected + at, &(uint64_t){mix_u64(at + version)}, sizeof at);
}

static void write_version(struct rig *rig, const char *name, size_t length, unsigned version, bool fua)
{
    expect_version(version);
    OK(volume_write(volume_find(rig->pool, name), 0, length, expected, fua));
}

static bool holds_version(struct rig *rig, const char *name, size_t length, unsigned version)
{
    int status = volume_read(volume_find(rig->pool, name), 0, length, bytes, NULL);
    if (status)
        printf("[%s: %s] ", name, strerror(status));
    expect_version(version);
    return !status && memcmp(bytes, expected, length) == 0;
}

static void create_unflushed_volume(struct rig *rig, const char *name, uint64_t size)
{
    OK(volume_create(rig->pool, name, size, SECTOR_BYTES, &rig->err));
    OK(volume_set(volume_find(rig->pool, name), &(struct setting){"sync", "standard"}, 1, &rig->err));
    slab_pages = (struct sim_pages){slab_offset(rig->pool->store.format, 0) / PAGE_BYTES, UINT64_MAX};
}

/* The volumes v and w, which begin with version 1. */
static void create_volumes(struct rig *rig, const char *code, unsigned width)
{
    create_pool(rig, code, width, 0);
    create_unflushed_volume(rig, "v", VOLUME_BYTES);
    create_unflushed_volume(rig, "w", VOLUME_BYTES);
    write_version(rig, "v", WRITE_BYTES, 1, true);
    write_version(rig, "w", WRITE_BYTES, 1, true);
    settle(rig);
    OK(checkpoint_wait(&rig->pool->store));
}

/* The log is kept everywhere. The disks in `torn` lose their unsynced strips. */
static void cut_power_tearing(struct rig *rig, uint64_t torn)
{
    pool_stop(rig->pool);
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_cut_power_losing(rig->disks[i], torn & BIT(i) ? slab_pages : (struct sim_pages){0});
    pool_close(rig->pool, POOL_ABANDON, NULL);
    rig->pool = NULL;
}

/* Codes that survive some sets of more than t members. */

#define FIRST_NODE (BIT(0) | BIT(1))

static void create_raid10_on_two_nodes(struct rig *rig)
{
    for (unsigned disk = 0; disk < 4; disk++)
        add_disk(rig)->domain[0] = FIRST_NODE & BIT(disk) ? 'a' : 'b';
    create_volumes(rig, "raid10", 4);
    MUST(status_of(rig).survives_domains == 1);
}

IN_BOTH_FORMATS(raid10_goes_on_when_a_node_leaves_just_after_a_large_write)
{
    create_raid10_on_two_nodes(rig);
    write_version(rig, "v", WRITE_BYTES, 2, false);
    BITS_EACH (disk, FIRST_NODE)
        sim_disk_sever(rig->disks[disk], ENODEV);
    OK(volume_flush(volume_find(rig->pool, "v")));
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
}

IN_BOTH_FORMATS(raid10_opens_without_a_node_just_after_a_large_write)
{
    create_raid10_on_two_nodes(rig);
    write_version(rig, "v", WRITE_BYTES, 2, true);
    cut_power(rig);
    open_pool(rig, FIRST_NODE);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
}

IN_BOTH_FORMATS(raid10_keeps_acknowledged_writes_when_one_node_loses_power)
{
    create_raid10_on_two_nodes(rig);
    write_version(rig, "v", WRITE_BYTES, 2, false);
    write_version(rig, "w", PAGE_BYTES, 2, false);
    cut_power_tearing(rig, FIRST_NODE);
    open_pool(rig, 0);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
    CU_ASSERT(holds_version(rig, "w", PAGE_BYTES, 2));
}

static void write_until_load_ends(void *argument)
{
    struct rig *rig = argument;
    while (!rig->load_ends && !volume_write(volume_find(rig->pool, "v"), 0, WRITE_BYTES, expected, false))
        continue;
}

IN_BOTH_FORMATS(raid10_goes_on_when_members_of_two_pairs_are_pulled_during_a_stream)
{
    create_raid10_on_two_nodes(rig);
    pull(rig, 0);
    group_spawn(&rig->load, write_until_load_ends, rig);
    fiber_sleep(rig->sched, 20 * MILLISECOND);
    pull(rig, 1);
    stop_load(rig);
    CU_ASSERT_EQUAL(volume_flush(volume_find(rig->pool, "v")), 0);
    cut_power(rig);
    open_pool(rig, 0);
}

/* Durable strips that look torn. */

static uint64_t newest_slab_page(const struct sim_disk *disk)
{
    size_t index = sim_disk_page_count(disk) - 1;
    while (!sim_pages_hold(slab_pages, sim_disk_page_number(disk, index)))
        index--;
    return sim_disk_page_number(disk, index);
}

/* With t members absent, one wrong page of unproven strips looks just like a torn write. */
IN_BOTH_FORMATS(a_durable_write_is_undone_for_a_flipped_bit_only_with_a_report)
{
    create_volumes(rig, "rdp", 6);
    write_version(rig, "v", WRITE_BYTES, 2, true);
    cut_power(rig);
    sim_disk_flip_bit(rig->disks[0], newest_slab_page(rig->disks[0]));
    open_pool(rig, BIT(2) | BIT(3));
    bool reported = rig->events[EVENT_MEMBER_ERRORS] > 0;
    insert(rig, 2);
    insert(rig, 3);
    CU_ASSERT_EQUAL(reported, !rig->without_features);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, reported ? 1 : 2));
}

/* The small write's update shares a sync with the large write, so no header proves that one. */
IN_BOTH_FORMATS(undoing_a_durable_large_write_spoils_no_page_of_another_volume)
{
    create_volumes(rig, "rdp", 6);
    write_version(rig, "v", WRITE_BYTES, 2, false);
    uint64_t strips[3];
    for (unsigned disk = 0; disk < COUNT_OF(strips); disk++)
        strips[disk] = newest_slab_page(rig->disks[disk]);
    write_version(rig, "w", PAGE_BYTES, 2, false);
    OK(destage_below(rig->pool, UINT64_MAX));
    cut_power_tearing(rig, 0);
    for (unsigned disk = 0; disk < COUNT_OF(strips); disk++)
        sim_disk_flip_bit(rig->disks[disk], strips[disk]);
    open_pool(rig, 0);
    CU_ASSERT(holds_version(rig, "w", PAGE_BYTES, 1) || holds_version(rig, "w", PAGE_BYTES, 2));
}

/* The three members that are there lack their strips, so the absent ones cannot make them stand. */
SCENARIO(a_forced_opening_gives_up_no_flushed_data_for_strips_that_are_plainly_torn)
{
    create_volumes(rig, "rdp", 6);
    write_version(rig, "v", WRITE_BYTES, 2, false);
    uint64_t absent = BIT(0) | BIT(2) | BIT(4);
    cut_power_tearing(rig, UINT64_MAX);
    OK(try_open_pool(rig, absent, (struct pool_open_options){.force = true}));
    BITS_EACH (disk, absent)
        insert(rig, (unsigned)disk);
    settle(rig);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 1));
}

/* A full file system under sparse members, in which a power cut has left a hole. */

static void set_full(struct rig *rig, bool full)
{
    for (unsigned i = 0; i < rig->disk_count; i++)
        rig->disks[i]->full = full;
}

static void crash_and_fill_up(struct rig *rig, bool leaves_hole)
{
    create_volumes(rig, "raid5", 5);
    rig->disks[0]->lose_writes = leaves_hole;
    write_version(rig, "v", WRITE_BYTES, 2, false);
    cut_power_tearing(rig, 0);
    set_full(rig, true);
}

static void check_opening_on_full_members(struct rig *rig, bool leaves_hole)
{
    crash_and_fill_up(rig, leaves_hole);
    open_pool(rig, 0);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
    set_full(rig, false);
    fiber_sleep(rig->sched, 10 * SECOND);
}

IN_BOTH_FORMATS(a_pool_opens_on_full_members_with_whole_strips)
{
    check_opening_on_full_members(rig, false);
}

SCENARIO(a_pool_opens_on_full_members_with_a_torn_strip)
{
    check_opening_on_full_members(rig, true);
}

SCENARIO(strips_that_found_no_room_at_one_recovery_are_mended_after_the_next)
{
    crash_and_fill_up(rig, true);
    if (!try_open_pool(rig, 0, (struct pool_open_options){0}))
        cut_power(rig);
    set_full(rig, false);
    open_pool(rig, 0);
    settle(rig);
    MUST(status_of(rig).survives == 1);
    close_pool(rig);
    open_pool(rig, BIT(1));
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
}

/* A write that waits for others to fill its band holds the gate, which a snapshot needs. */
static uint64_t stream_offset, longest_write;

static void write_small_stream(void *argument)
{
    struct rig *rig = argument;
    while (!rig->load_ends) {
        uint64_t offset = stream_offset, began = sched_now(rig->sched);
        stream_offset += CHUNK_BYTES;
        OK(volume_write(volume_find(rig->pool, "v"), offset, CHUNK_BYTES, expected, false));
        longest_write = max_u64(longest_write, sched_now(rig->sched) - began);
    }
}

SCENARIO(a_snapshot_does_not_stall_a_stream_of_single_chunks)
{
    create_pool(rig, "rdp", 6, 0);
    create_unflushed_volume(rig, "v", 1024 * MIB);
    stream_offset = longest_write = 0;
    for (unsigned i = 0; i < 6; i++)
        group_spawn(&rig->load, write_small_stream, rig);
    for (unsigned i = 0; i < 8; i++) {
        char name[NAME_BYTES];
        snprintf(name, sizeof name, "s%u", i);
        fiber_sleep(rig->sched, 7 * MILLISECOND);
        OK(snapshot_create(&(struct volume *){volume_find(rig->pool, "v")}, &(const char *){name}, 1,
                           &rig->err));
    }
    stop_load(rig);
    CU_ASSERT(measured("longest write, ms", (double)longest_write / MILLISECOND) < 100);
}

/* Random histories: streams, members that come and go, jobs, and power cuts that keep the log. */

#define HISTORIES 60
#define WRITERS 3
#define WRITER_PAGES 512
#define PAGES (WRITERS * WRITER_PAGES)
#define REQUEST_PAGES_MAX 128

static struct history {
    struct rig *rig;
    uint32_t version;
    struct page_history {
        uint32_t durable, acknowledged, unmapped; /* versions */
    } pages[PAGES];
    unsigned writers, snapshots;
    uint64_t away; /* disks */
    uint64_t gone; /* disks that were replaced */
    bool failed;
} history;

static void fail(const char *what, uint64_t number)
{
    if (!history.failed)
        printf("[%s: %llu] ", what, (unsigned long long)number);
    history.failed = true;
}

static void stamp(uint8_t *page, uint32_t number, uint32_t version)
{
    uint64_t *words = (uint64_t *)(void *)page;
    memset(page, 0, PAGE_BYTES);
    words[0] = version;
    words[1] = words[PAGE_BYTES / sizeof *words - 1] = mix_u64((uint64_t)version << 32 | number);
}

/* A read fixes what a crash has left open. */
static int check_pages(uint32_t first, uint32_t count, uint8_t *buffer, bool after_crash)
{
    int status = volume_read(volume_find(history.rig->pool, "v"), (uint64_t)first * PAGE_BYTES,
                             (size_t)count * PAGE_BYTES, buffer, NULL);
    for (uint32_t i = 0; i < count && !status; i++) {
        struct page_history *page = &history.pages[first + i];
        const uint8_t *found = buffer + (size_t)i * PAGE_BYTES;
        uint32_t version;
        memcpy(&version, found, sizeof version);
        stamp(expected, first + i, version);
        if (memcmp(found, version ? expected : zero_page, PAGE_BYTES) != 0)
            fail("wrong bytes in page", first + i);
        if ((version ? version : page->unmapped) < (after_crash ? page->durable : page->acknowledged))
            fail("an old version of page", first + i);
        if (after_crash)
            *page = (struct page_history){version, version, 0};
    }
    return status;
}

static int change_pages(uint32_t first, uint32_t count, uint8_t *buffer)
{
    struct rig *rig = history.rig;
    struct volume *volume = volume_find(rig->pool, "v");
    bool unmaps = !sim_below(rig->sim, 12), fua = !unmaps && !sim_below(rig->sim, 6);
    uint32_t version = ++history.version;
    for (uint32_t i = 0; i < count; i++) {
        stamp(buffer + (size_t)i * PAGE_BYTES, first + i, version);
        history.pages[first + i].unmapped = unmaps ? version : history.pages[first + i].unmapped;
    }
    uint64_t offset = (uint64_t)first * PAGE_BYTES, length = (uint64_t)count * PAGE_BYTES;
    int status =
        unmaps ? volume_unmap(volume, offset, length) : volume_write(volume, offset, length, buffer, fua);
    for (struct page_history *page = history.pages + first; page < history.pages + first + count && !status;
         page++) {
        page->acknowledged = version;
        page->durable = fua ? version : page->durable;
    }
    return status;
}

static void run_writer(void *argument)
{
    struct rig *rig = argument;
    uint32_t base = history.writers++ % WRITERS * WRITER_PAGES, next = 0;
    uint8_t *buffer = must_alloc_pages(REQUEST_PAGES_MAX);
    int status = 0;
    while (!rig->load_ends && !status) {
        bool small = !sim_below(rig->sim, 4), reads = !sim_below(rig->sim, 8);
        uint32_t count = small ? 1 : CHUNK_PAGES << sim_below(rig->sim, 4);
        uint32_t first = small ? (uint32_t)sim_below(rig->sim, WRITER_PAGES) : next;
        first = first + count > WRITER_PAGES ? 0 : first;
        next = small ? next : first + count;
        for (uint32_t at = 0; reads && at < WRITER_PAGES / 2 && !status; at += 2 * CHUNK_PAGES)
            status = check_pages(base + at, 2 * CHUNK_PAGES, buffer, false);
        status = status ? status : change_pages(base + first, count, buffer);
        fiber_sleep(rig->sched, sim_below(rig->sim, 30 * MILLISECOND));
    }
    if (status && !rig->load_ends)
        fail("a request failed with", (uint64_t)status);
    free(buffer);
}

static unsigned some_disk(struct rig *rig, uint64_t but)
{
    unsigned disk;
    do
        disk = (unsigned)sim_below(rig->sim, rig->disk_count);
    while ((but | history.away | history.gone) & BIT(disk));
    return disk;
}

static void bring_all_back(struct rig *rig)
{
    BITS_EACH (disk, history.away) {
        while (member_attach(rig->pool, sim_disk_open(rig->disks[disk]), true, -1, &rig->err))
            fiber_sleep(rig->sched, 100 * MILLISECOND);
    }
    history.away = 0;
}

static void migrate_to(struct rig *rig, const char *name, unsigned width)
{
    struct code *code = builtin(rig, name, width);
    struct layout_preview preview;
    uint64_t job;
    pool_migrate(rig->pool, &(struct migration_spec){.code = code}, &preview, &job, &rig->err);
    code_free(code);
}

static void disturb(struct rig *rig, const char *code, unsigned width)
{
    uint64_t job;
    char name[NAME_BYTES];
    unsigned disk = some_disk(rig, 0);
    switch (sim_below(rig->sim, 9)) {
    case 0:
    case 1:
        if (status_of(rig).survives > (int)bit_count(history.away)) {
            sim_disk_cut_power_losing(rig->disks[disk], slab_pages);
            history.away |= BIT(disk);
        }
        break;
    case 2:
        bring_all_back(rig);
        break;
    case 3:
        checkpoint_request(&rig->pool->store);
        break;
    case 4:
        snprintf(name, sizeof name, "s%u", history.snapshots++);
        snapshot_create(&(struct volume *){volume_find(rig->pool, "v")}, &(const char *){name}, 1, &rig->err);
        break;
    case 5:
        pool_upgrade(rig->pool, &job, &rig->err);
        break;
    case 6:
        pool_scrub(rig->pool, &job, &rig->err);
        break;
    case 7:
        if (!history.gone && !history.away &&
            !member_replace(rig->pool, member_on(rig, disk).index, new_member(rig), false, &job, &rig->err))
            history.gone = BIT(disk);
        break;
    default:
        if (width > 4 && !history.away)
            migrate_to(rig, code, width - (unsigned)sim_below(rig->sim, 2));
    }
}

static void cut_power_of_all(void *argument)
{
    struct rig *rig = argument;
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_cut_power_losing(rig->disks[i], (struct sim_pages){0, UINT64_MAX});
}

/* The power is cut with as many members lost as the status allows, and often again during recovery. */
static void crash_and_check(struct rig *rig)
{
    uint64_t absent = 0;
    for (int left = status_of(rig).survives - (int)bit_count(history.away); left > 0; left--)
        absent |= sim_below(rig->sim, 2) ? BIT(some_disk(rig, absent)) : 0;
    history.away |= absent;
    rig->load_ends = true;
    pool_stop(rig->pool);
    uint64_t torn = sim_random(rig->sim) & (sim_below(rig->sim, 2) ? sim_random(rig->sim) : UINT64_MAX);
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_cut_power_losing(rig->disks[i], torn & BIT(i) ? slab_pages : (struct sim_pages){0});
    stop_load(rig);
    cut_power(rig);
    while (sim_below(rig->sim, 2)) {
        sim_strike_after(rig->sim, sim_below(rig->sim, 50), cut_power_of_all, rig);
        try_open_pool(rig, history.away, (struct pool_open_options){.known_generation = rig->generation});
        sim_strike_after(rig->sim, 0, NULL, NULL);
        if (rig->pool)
            cut_power(rig);
    }
    if (try_open_pool(rig, history.away, (struct pool_open_options){.known_generation = rig->generation})) {
        fail(rig->err.message, history.away);
        return;
    }
    for (uint32_t first = 0; first < PAGES; first += WRITE_BYTES / PAGE_BYTES) {
        int status = check_pages(first, WRITE_BYTES / PAGE_BYTES, bytes, true);
        if (status)
            fail("a read after recovery failed with", (uint64_t)status);
    }
}

static void run_history(struct rig *rig, const char *code, unsigned width)
{
    history = (struct history){.rig = rig};
    rig->disk_count = 0;
    rig->generation = 0;
    rig->without_features = sim_below(rig->sim, 5) ? 0 : UINT64_MAX;
    create_pool(rig, code, width, 0);
    create_unflushed_volume(rig, "v", PAGES * PAGE_BYTES);
    rig->load_ends = false;
    for (unsigned i = 0; i < WRITERS; i++)
        group_spawn(&rig->load, run_writer, rig);
    for (uint64_t left = 1 + sim_below(rig->sim, 5); left > 0; left--) {
        fiber_sleep(rig->sched, sim_below(rig->sim, 100 * MILLISECOND));
        disturb(rig, code, width);
    }
    fiber_sleep(rig->sched, sim_below(rig->sim, 100 * MILLISECOND));
    crash_and_check(rig);
    if (history.failed)
        return;
    bring_all_back(rig);
    settle(rig);
    struct job_status job = scrub(rig);
    if (job.repaired_bytes || job.lost_bytes || status_of(rig).healed_pages)
        fail("bytes that only a scrub found", job.repaired_bytes + job.lost_bytes);
}

static unsigned history_number;

static void run_numbered_history(struct rig *rig)
{
    static const struct {
        const char *name;
        unsigned width;
    } codes[] = {{"rdp", 6}, {"raid5", 5}, {"mirror", 3}, {"xcode", 5}, {"evenodd3", 7}, {"raid10", 4}};
    for (unsigned i = 0; i < 7 * history_number; i++)
        sim_random(rig->sim);
    rig->disk_bytes = 64 * MIB;
    rig->slab_bytes = MIB;
    rig->log_bytes = history_number / COUNT_OF(codes) % 2 ? MIB : 4 * MIB;
    run_history(rig, codes[history_number % COUNT_OF(codes)].name,
                codes[history_number % COUNT_OF(codes)].width);
    if (history.failed)
        printf("[history %u] ", history_number);
    CU_ASSERT(!history.failed);
    if (rig->pool)
        cut_power(rig);
}

TEST(streams_survive_random_trouble_and_power_cuts_that_keep_only_the_log)
{
    for (history_number = 0; history_number < HISTORIES; history_number++)
        rig_run(run_numbered_history);
}
