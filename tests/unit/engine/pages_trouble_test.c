/* Page maps where the simulator does not go: large volumes, long families, full pools and rare meetings. */
#include "reo/volume/catalogue.h"
#include "tests/sim/audit.h"
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/rig.h"

#include <stdio.h>

/* Rolls the volume back to what it is now, and deletes the snapshots: all its pages are then inherited. */
static void start_new_line(struct rig *rig, struct lun *lun)
{
    char saved[NAME_BYTES];
    struct volume *volume = volume_of(rig, lun);
    OK(snapshot_create(&volume, (const char *[]){"s"}, 1, &rig->err));
    OK(snapshot_rollback(snapshot_find(volume, "s"), saved, &rig->err));
    OK(volume_delete(snapshot_find(volume, saved), false, &rig->err));
    OK(volume_delete(snapshot_find(volume, "s"), false, &rig->err));
}

SCENARIO(a_full_pool_takes_overwrites_of_inherited_pages_that_nobody_else_sees)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", 2 * MIB), *rest = create_lun(rig, "rest", 48 * MIB);
    struct lun *kept = create_full_lun(rig, "kept", MIB);
    take_snapshot(rig, kept, "s");
    OK(volume_create(rig->pool, "sharer", CHUNK_BYTES, SECTOR_BYTES, &rig->err));
    OK(volume_copy(volume_of(rig, lun), 8 * CHUNK_BYTES, volume_find(rig->pool, "sharer"), 0, CHUNK_BYTES));
    start_new_line(rig, lun);
    OK(try_write(rig, lun, 2 * PAGE_BYTES, PAGE_BYTES));
    settle(rig);
    uint64_t offset = 0;
    for (size_t length = CHUNK_BYTES; length >= PAGE_BYTES; length /= CHUNK_PAGES)
        while (try_write(rig, rest, offset, length) == 0)
            offset += length;
    OK(try_write(rig, lun, PAGE_BYTES, 3 * PAGE_BYTES));
    OK(try_write(rig, lun, CHUNK_BYTES + SECTOR_BYTES, SECTOR_BYTES));
    OK(try_write(rig, lun, MIB, MIB));
    GIVES(ENOSPC, try_write(rig, kept, 0, PAGE_BYTES));
    GIVES(ENOSPC, try_write(rig, lun, 8 * CHUNK_BYTES, PAGE_BYTES));
    OK(audit_maps(rig->pool, &rig->err));
    verify_whole(rig, 1);
}

#define MERGED_CHUNKS 768

static void write_where_the_merge_is(void *argument)
{
    struct rig *rig = argument;
    const struct line *line = line_to_merge(rig->pool);
    if (line && line->merge_from < MERGED_CHUNKS)
        OK(try_write(rig, rig->luns, line->merge_from * CHUNK_BYTES, PAGE_BYTES));
}

/* The merge and the writers wait for the same leaf of the map, and the merge is first. */
SCENARIO(a_shared_chunk_is_not_overwritten_while_its_other_owner_is_merged)
{
    create_pool(rig, "raid5", 3, 0);
    set(rig, "remap", "off");
    struct lun *source = create_full_lun(rig, "source", MERGED_CHUNKS * CHUNK_BYTES);
    OK(volume_create(rig->pool, "copy", lun_bytes(source), SECTOR_BYTES, &rig->err));
    struct lun *copy = copy_of(rig, source, "copy");
    start_new_line(rig, copy);
    OK(volume_copy(volume_of(rig, source), 0, volume_of(rig, copy), 0, lun_bytes(source)));
    settle(rig);
    set(rig, "scrub-max", "1M");
    start_new_line(rig, copy);
    while (line_to_purge(rig->pool))
        fiber_sleep(rig->sched, MILLISECOND);
    uint64_t job = job_of(rig, JOB_PURGE).id;
    OK(job_pause(rig->pool, job, &rig->err));
    set(rig, "scrub-max", "0");
    reopen(rig);
    /* All else that a writer looks up is to be in memory. */
    for (uint64_t address = 0; map_next_owned(rig->pool, &address, UINT64_MAX >> 8) == 0;)
        address++;
    for (uint64_t chunk = 0; map_next(rig->pool, volume_of(rig, source)->line, false, &chunk) == 0;)
        chunk++;
    for (unsigned i = 0; i < rig->disk_count; i++)
        rig->disks[i]->delay = 10 * MILLISECOND;
    const struct line *line = line_to_merge(rig->pool);
    MUST(line);
    OK(job_resume(rig->pool, job, &rig->err));
    for (uint64_t written = 0; line_to_merge(rig->pool); fiber_sleep(rig->sched, MILLISECOND)) {
        if (line->merge_from > written)
            group_spawn(&rig->load, write_where_the_merge_is, rig);
        written = line->merge_from;
    }
    group_wait(&rig->load);
    settle(rig);
    verify(rig);
    OK(audit_maps(rig->pool, &rig->err));
}

/* Histories of whole pages. Each has one number all through, 0 if it is unmapped. */
#define VERSIONS_MAX 40
#define HISTORY_PAGES 6144
#define LANES 8

struct version_model {
    uint64_t id, pages;
    uint32_t values[HISTORY_PAGES];
};

struct history {
    struct rig *rig;
    struct version_model versions[VERSIONS_MAX];
    size_t count;
    uint32_t serial;
    bool tight;       /* the pool may be full */
    uint32_t *buffer; /* 1 MiB */
};

static uint64_t below(struct history *history, uint64_t limit)
{
    return sim_below(history->rig->sim, limit);
}

static struct volume *real(struct history *history, const struct version_model *version)
{
    return volume_by_id(history->rig->pool, version->id);
}

/* NULL if there is none of that kind. */
static struct version_model *pick(struct history *history, bool snapshot)
{
    for (size_t i = 0, first = below(history, history->count); i < history->count; i++) {
        struct version_model *version = &history->versions[(first + i) % history->count];
        if (is_snapshot(real(history, version)) == snapshot)
            return version;
    }
    return NULL;
}

static void add_version(struct history *history, const struct version_model *like,
                        const struct volume *volume)
{
    history->versions[history->count] = *like;
    history->versions[history->count++].id = volume->info.id;
}

static bool take_value(void *value, uint8_t *bytes)
{
    memcpy(value, bytes, sizeof(uint32_t));
    return false;
}

/* After a refusal each page is old or new. */
static void conclude(struct history *history, struct version_model *version, uint64_t first, size_t count,
                     const uint32_t *values, int status)
{
    struct rig *rig = history->rig;
    if (status != ENOSPC || !history->tight)
        OK(status);
    for (size_t i = 0; i < count; i++) {
        uint32_t value = values[i];
        if (status)
            OK(volume_update(real(history, version), (first + i) * PAGE_BYTES, PAGE_BYTES, take_value, &value,
                             false));
        MUST(value == values[i] || value == version->values[first + i]);
        version->values[first + i] = value;
    }
}

static void write_pages(struct history *history, struct version_model *version, uint64_t first, size_t count)
{
    uint32_t *words = must_alloc_pages(count), values[MIB / PAGE_BYTES];
    for (size_t i = 0; i < count; i++) {
        values[i] = ++history->serial;
        for (size_t word = 0; word < PAGE_BYTES / 4; word++)
            words[i * PAGE_BYTES / 4 + word] = values[i];
    }
    conclude(history, version, first, count, values,
             volume_write(real(history, version), first * PAGE_BYTES, count * PAGE_BYTES, words, false));
    free(words);
}

/* The pages from `first` to `end` of all volumes, which nobody else uses meanwhile. */
struct lane {
    struct history *history;
    uint64_t first, end;
};

static void change_in_lane(const struct lane *lane, uint64_t choice)
{
    struct history *history = lane->history;
    struct rig *rig = history->rig;
    struct version_model *version = pick(history, false),
                         *other = &history->versions[below(history, history->count)];
    uint64_t end = min_u64(lane->end, min_u64(version->pages, other->pages));
    uint64_t first = lane->first + below(history, end - lane->first), count = 1 + below(history, end - first);
    uint64_t from = lane->first + chunk_of(below(history, end - lane->first)) + first % CHUNK_PAGES;
    if (choice == 0) {
        uint64_t step = 1 + below(history, below(history, 2) ? 8 : 256);
        for (end = first + min_u64(count, 8 * step); first < end; first += step)
            write_pages(history, version, first, min_u64(step, end - first));
    } else if (choice == 1) {
        count = min_u64(count, 500);
        OK(volume_unmap(real(history, version), first * PAGE_BYTES, count * PAGE_BYTES));
        memset(version->values + first, 0, count * sizeof *version->values);
    } else if (choice <= 3) {
        from = choice == 2 ? first : from;
        count = min_u64(min_u64(count, 1500), end - min_u64(from, end));
        if (count && (other != version || from >= first + count || first >= from + count))
            conclude(history, version, first, count, other->values + from,
                     volume_copy(real(history, other), from * PAGE_BYTES, real(history, version),
                                 first * PAGE_BYTES, count * PAGE_BYTES));
    } else {
        write_pages(history, version, first, 1);
    }
}

static void work_in_lane(void *argument)
{
    const struct lane *lane = argument;
    for (uint64_t left = below(lane->history, 80); left; left--)
        change_in_lane(lane, below(lane->history, 200));
}

static void work_in_all_lanes(struct history *history)
{
    struct lane lanes[LANES];
    for (uint64_t i = 0; i < LANES; i++) {
        lanes[i] = (struct lane){history, i * HISTORY_PAGES / LANES, (i + 1) * HISTORY_PAGES / LANES};
        group_spawn(&history->rig->load, work_in_lane, &lanes[i]);
    }
    group_wait(&history->rig->load);
}

static void check_content(struct history *history, struct version_model *version)
{
    struct rig *rig = history->rig;
    for (uint64_t first = 0, count; first < version->pages; first += count) {
        count = min_u64(MIB / PAGE_BYTES, version->pages - first);
        OK(volume_read(real(history, version), first * PAGE_BYTES, count * PAGE_BYTES, history->buffer,
                       NULL));
        for (uint64_t i = 0; i < count; i++)
            MUST(history->buffer[i * PAGE_BYTES / 4] == version->values[first + i]);
    }
}

/* Applied to `from`, a few ranges at a time, it must give `to`. */
static void check_diff(struct history *history, struct version_model *from, struct version_model *to)
{
    struct rig *rig = history->rig;
    uint32_t *values = must_alloc(sizeof from->values);
    memcpy(values, from->values, sizeof from->values);
    for (uint64_t offset = 0; offset != UINT64_MAX;) {
        struct changed_range ranges[100];
        size_t count = 1 + below(history, COUNT_OF(ranges));
        OK(snapshot_diff(real(history, from), real(history, to), &offset, ranges, &count, &rig->err));
        for (const struct changed_range *range = ranges; range < ranges + count; range++)
            for (uint64_t at = range->offset; at < range->offset + range->length; at += PAGE_BYTES)
                values[at / PAGE_BYTES] = range->unmapped ? 0 : to->values[at / PAGE_BYTES];
    }
    MUST(memcmp(values, to->values, to->pages * sizeof *values) == 0);
    free(values);
}

static void change_data(struct history *history)
{
    struct rig *rig = history->rig;
    uint64_t choice = below(history, 8);
    if (choice < 4) {
        change_in_lane(&(struct lane){history, 0, HISTORY_PAGES}, choice);
    } else if (choice == 4) {
        struct version_model *version = pick(history, false);
        version->pages = HISTORY_PAGES - below(history, HISTORY_PAGES / LANES);
        OK(volume_resize(real(history, version), version->pages * PAGE_BYTES, true, &rig->err));
        memset(version->values + version->pages, 0,
               (HISTORY_PAGES - version->pages) * sizeof *version->values);
    } else {
        work_in_all_lanes(history);
    }
}

static void delete_version(struct history *history, struct version_model *version)
{
    struct rig *rig = history->rig;
    OK(volume_delete(real(history, version), true, &rig->err));
    for (size_t i = history->count; i-- > 0;) {
        if (!real(history, &history->versions[i]))
            history->versions[i] = history->versions[--history->count];
    }
}

static void change_family(struct history *history)
{
    struct rig *rig = history->rig;
    struct version_model *volume = pick(history, false), *snapshot = pick(history, true);
    char name[NAME_BYTES];
    snprintf(name, sizeof name, "n%u", ++history->serial);
    uint64_t choice = !snapshot ? 0 : history->count == VERSIONS_MAX ? 11 : below(history, 12);
    if (choice < 4) {
        OK(snapshot_create((struct volume *[]){real(history, volume)}, (const char *[]){name}, 1, &rig->err));
        add_version(history, volume, snapshot_find(real(history, volume), name));
    } else if (choice == 4) {
        OK(snapshot_clone(real(history, snapshot), name, &rig->err));
        add_version(history, snapshot, volume_find(rig->pool, name));
    } else if (choice < 7) {
        uint64_t id = real(history, snapshot)->info.parent_id;
        for (volume = history->versions; volume->id != id;)
            volume++;
        OK(snapshot_rollback(real(history, snapshot), name, &rig->err));
        add_version(history, volume, snapshot_find(real(history, volume), name));
        *volume = *snapshot;
        volume->id = id;
    } else if (choice == 7 && real(history, volume)->info.snapshot_count + 1 < history->count) {
        delete_version(history, volume);
    } else {
        delete_version(history, snapshot);
    }
}

static void take_steps(struct history *history, unsigned steps)
{
    struct rig *rig = history->rig;
    while (steps--) {
        uint64_t choice = below(history, 40);
        if (choice < 17) {
            change_data(history);
        } else if (choice < 33) {
            change_family(history);
        } else if (choice < 35) {
            struct version_model *from = &history->versions[below(history, history->count)];
            check_diff(history, from, &history->versions[below(history, history->count)]);
        } else if (choice < 37) {
            pool_settled(rig->pool); /* so that folding begins */
            fiber_sleep(rig->sched, below(history, 300 * MILLISECOND));
            if (choice == 35)
                cut_power(rig);
            else
                close_pool(rig);
            open_pool(rig, 0);
        } else if (choice == 37) {
            settle(rig);
            OK(audit_maps(rig->pool, &rig->err));
        } else if (choice == 38) {
            set(rig, "fold", below(history, 3) ? "off" : "on");
        } else {
            pool_settled(rig->pool);
        }
    }
}

static void begin_migration(struct rig *rig, const char *name, unsigned width)
{
    uint64_t job;
    struct layout_preview preview;
    struct member *added = new_member(rig);
    struct code *code = builtin(rig, name, width);
    OK(pool_migrate(rig->pool, &(struct migration_spec){code, 0, &added, 1, 0, true, false, NULL}, &preview,
                    &job, &rig->err));
    code_free(code);
}

struct history_plan {
    const char *code, *later_code; /* that is one member wider; NULL for a pool that fills up */
    unsigned width;
    uint64_t strip_bytes;
    bool upgraded;
    uint64_t disk_bytes;
};

static void create_history_pool(struct rig *rig, struct history_plan plan)
{
    struct member *members[RIG_DISKS_MAX];
    rig->disk_bytes = plan.disk_bytes;
    rig->slab_bytes = plan.strip_bytes ? 4 * MIB : 256 * KIB;
    rig->log_bytes = 4 * MIB;
    rig->host.cache_bytes = 8 * MIB;
    for (unsigned i = 0; i < plan.width; i++)
        members[i] = new_member(rig);
    struct code *code = builtin(rig, plan.code, plan.width);
    struct pool_spec spec = {"vault",
                             code,
                             plan.strip_bytes,
                             members,
                             plan.width,
                             0,
                             false,
                             rig->slab_bytes,
                             rig->log_bytes,
                             plan.upgraded ? UINT64_MAX : 0,
                             0,
                             NULL,
                             NULL};
    OK(pool_create(&rig->host, &spec, &rig->pool, &rig->err));
    code_free(code);
}

static void run_history(struct rig *rig, struct history_plan plan)
{
    struct history *history = must_alloc(sizeof *history);
    history->rig = rig;
    history->tight = !plan.later_code;
    history->buffer = must_alloc_pages(MIB / PAGE_BYTES);
    create_history_pool(rig, plan);
    for (unsigned i = 0; i < rig->disk_count; i++)
        rig->disks[i]->delay = below(history, 4) * MILLISECOND;
    for (; history->count < 2; history->count++) {
        struct version_model *version = &history->versions[history->count];
        const char *name = history->count ? "b" : "a";
        OK(volume_create(rig->pool, name, HISTORY_PAGES * PAGE_BYTES, SECTOR_BYTES, &rig->err));
        version->id = volume_find(rig->pool, name)->info.id;
        version->pages = HISTORY_PAGES;
    }
    for (uint64_t first = 0; first < HISTORY_PAGES; first += 256)
        write_pages(history, history->versions, first, 256);
    if (plan.upgraded) {
        take_steps(history, 50);
        OK(pool_upgrade(rig->pool, &(uint64_t){0}, &rig->err));
        take_steps(history, 10);
        settle(rig);
    }
    set(rig, "clean-reserve", "100");
    take_steps(history, 80);
    if (plan.later_code)
        begin_migration(rig, plan.later_code, plan.width + 1);
    take_steps(history, 80);
    settle(rig);
    CU_ASSERT(!plan.later_code || job_of(rig, JOB_MIGRATE).state == JOB_DONE);
    OK(audit_maps(rig->pool, &rig->err));
    for (size_t i = 0; i < history->count; i++)
        check_content(history, &history->versions[i]);
    while (history->count)
        delete_version(history, pick(history, false));
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, 0);
    free(history->buffer);
    free(history);
}

SCENARIO(a_long_family_outlives_a_migration_that_copies)
{
    run_history(rig, (struct history_plan){"raid5", "rdp", 4, 0, false, 128 * MIB});
}

SCENARIO(a_long_family_outlives_widening_in_place)
{
    run_history(rig, (struct history_plan){"raid4", "raid4", 4, 0, false, 128 * MIB});
}

SCENARIO(a_long_family_outlives_an_upgrade)
{
    run_history(rig, (struct history_plan){"raid5", "raid5", 5, 0, true, 128 * MIB});
}

SCENARIO(a_long_family_outlives_wide_bands)
{
    run_history(rig, (struct history_plan){"rdp", "raid5", 12, MIB, false, 256 * MIB});
}

SCENARIO(a_long_family_outlives_a_full_pool)
{
    run_history(rig, (struct history_plan){"raid5", NULL, 4, 0, false, 20 * MIB});
}

SCENARIO(a_long_family_outlives_a_full_pool_with_a_tall_code)
{
    run_history(rig, (struct history_plan){"evenodd", NULL, 7, 0, false, 16 * MIB});
}

static void reuse_a_slot_and_lose_the_log(struct rig *rig, const char *code, unsigned width)
{
    create_pool(rig, code, width, 0);
    set(rig, "clean-reserve", "100"); /* so that small writes fill gaps */
    struct lun *lun = create_full_lun(rig, "v", MIB), *other = create_lun(rig, "other", MIB);
    reopen(rig);
    settle(rig);
    struct store *store = &rig->pool->store;
    uint64_t heads[RIG_DISKS_MAX];
    for (unsigned i = 0; i < width; i++)
        heads[i] =
            (log_offset(store->format) + store->log->areas[i].head % store->format->log_bytes) / PAGE_BYTES;
    struct chunk_view before, after;
    OK(volume_view(volume_of(rig, lun), 0, ALL_PAGES, &before));
    OK(volume_unmap(volume_of(rig, lun), PAGE_BYTES, PAGE_BYTES));
    OK(try_write(rig, other, 0, PAGE_BYTES));
    OK(volume_view(volume_of(rig, other), 0, ALL_PAGES, &after));
    MUST(after.places[0] == before.places[1]);
    OK(destage_below(rig->pool, UINT32_MAX));
    cut_power(rig);
    for (unsigned i = 0; i < width; i++)
        sim_disk_spoil(rig->disks[i], heads[i]);
    OK(try_open_pool(rig, 0, (struct pool_open_options){.force = true}));
    for (unsigned pass = 0; pass < 2; pass++) {
        GIVES(EIO, try_read(rig, lun, PAGE_BYTES, PAGE_BYTES));
        OK(try_read(rig, lun, 2 * PAGE_BYTES, MIB - 2 * PAGE_BYTES));
        scrub(rig);
    }
}

SCENARIO(a_forced_opening_does_not_show_the_next_owner_of_a_slot_in_a_mirror)
{
    reuse_a_slot_and_lose_the_log(rig, "mirror", 2);
}

SCENARIO(a_forced_opening_does_not_show_the_next_owner_of_a_slot_under_parity)
{
    reuse_a_slot_and_lose_the_log(rig, "rdp", 6);
}

static int try_to_shrink(struct rig *rig, unsigned width, bool dry_run, struct layout_preview *preview)
{
    struct code *code = builtin(rig, "raid5", width);
    struct migration_spec spec = {code, 0, NULL, 0, BIT(width), true, dry_run, NULL};
    int status = pool_migrate(rig->pool, &spec, preview, &(uint64_t){0}, &rig->err);
    code_free(code);
    return status;
}

static void shrink_around_holes(struct rig *rig, bool shared)
{
    struct layout_preview preview;
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 4, 0);
    struct lun *lun = create_full_lun(rig, "v", status_of(rig).capacity_bytes * 90 / 100 / MIB * MIB);
    uint64_t chunks = lun_bytes(lun) / CHUNK_BYTES;
    for (uint64_t i = 0; try_to_shrink(rig, 3, true, &preview); i++)
        unmap(rig, lun, i % chunks * CHUNK_BYTES + i / chunks * PAGE_BYTES, PAGE_BYTES);
    if (shared) {
        OK(volume_create(rig->pool, "copy", lun_bytes(lun), SECTOR_BYTES, &rig->err));
        OK(volume_copy(volume_of(rig, lun), 0, volume_of(rig, copy_of(rig, lun, "copy")), 0, lun_bytes(lun)));
        REFUSED(ENOSPC, "would not fit", try_to_shrink(rig, 3, false, &preview));
        return;
    }
    OK(try_to_shrink(rig, 3, false, &preview));
    settle(rig);
    verify(rig);
    CU_ASSERT_EQUAL(job_of(rig, JOB_MIGRATE).state, JOB_DONE);
}

SCENARIO(a_migration_that_was_accepted_finds_room_for_chunks_with_holes)
{
    shrink_around_holes(rig, false);
}

SCENARIO(a_migration_is_refused_if_the_holes_of_shared_chunks_would_not_fit)
{
    shrink_around_holes(rig, true);
}
