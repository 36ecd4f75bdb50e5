/* Random histories: streams, members that come and go, jobs, and power cuts that keep the log. */
#include "tests/unit/engine/strips.h"

#include <stdio.h>

static uint8_t bytes[WRITE_BYTES], expected[PAGE_BYTES];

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
