/*
 * What deleting a volume or some of its snapshots would free. It takes no chunk's lock, so beside writes it
 * is only nearly right. Where a volume has snapshots, only the chunks that differ among them are looked at.
 */
#include "reo/volume/catalogue.h"

#define STEP_ENTRIES 1024

struct census {
    struct pool *pool;
    uint64_t volume, deadline;
    ARRAY(struct volume_space) spaces; /* by id; none if a range is counted */
    uint64_t first, last, range_bytes; /* ids of its snapshots */
    key_array lines;                   /* that the volume and its snapshots see */
    mapping_array versions, owners;
    size_t entries; /* in this step */
    /* Of the entry at hand: */
    unsigned seen, spoken_for;
    uint64_t viewers[CHUNK_PAGES];
};

static unsigned note_viewer(void *argument, struct volume *volume, unsigned pages)
{
    struct census *census = argument;
    const struct volume_info *info = &volume->info;
    bool in_range =
        info->parent_id == census->volume && info->id >= census->first && info->id <= census->last;
    if (census->spaces.count)
        census->spoken_for |= census->seen & pages;
    else if (!in_range)
        census->spoken_for |= pages;
    census->seen |= pages;
    BITS_EACH (page, pages)
        census->viewers[page] = info->id;
    return census->spoken_for;
}

static int count_version(struct census *census, size_t index)
{
    const struct mapping *version = &census->versions.at[index];
    unsigned pages = entry_held(&version->entry);
    census->seen = census->spoken_for = census->owners.count = 0;
    int status =
        version->entry.shared ? base_owners(census->pool, version->entry.address, &census->owners) : 0;
    for (size_t i = 0; i < census->owners.count; i++) {
        if (!same_key(&census->owners.at[i], version))
            pages &= ~(census->owners.at[i].entry.kept & version->entry.kept);
    }
    if (status ||
        (status = version_viewers(census->pool, &census->versions, index, pages, note_viewer, census)))
        return status;
    BITS_EACH (page, census->seen & ~census->spoken_for) {
        struct volume_space *space = census->spaces.count
                                         ? bsearch(&census->viewers[page], census->spaces.at,
                                                   census->spaces.count, sizeof *space, compare_leading_u64)
                                         : NULL;
        if (space)
            space->unique_bytes += PAGE_BYTES;
        census->range_bytes += PAGE_BYTES;
    }
    return 0;
}

static int count_chunk(struct census *census, uint64_t chunk)
{
    int status = 0;
    for (size_t i = 0; i < census->lines.count && !status; i++) {
        struct line *line = line_find(census->pool, census->lines.at[i]);
        if (!line || (status = map_versions(census->pool, line, chunk, &census->versions)))
            continue;
        for (size_t index = 0; index < census->versions.count && !status; index++)
            status = count_version(census, index);
        census->entries += max_u64(census->versions.count, 1);
    }
    return status;
}

static struct volume *next_snapshot(const struct volume *volume, uint64_t id)
{
    struct volume *other = volume_after(volume->pool, id);
    while (other && other->info.parent_id != volume->info.id)
        other = volume_after(volume->pool, other->info.id);
    return other;
}

/* False if any chunk may count. */
static bool ranges_that_count(const struct volume *volume, range_array *ranges)
{
    struct line *line = volume->line;
    if (!volume->info.snapshot_count) {
        *ARRAY_ADD(ranges) = (struct epoch_range){line, 0, EPOCH_PRESENT};
        return line->parent && line_has_snapshot(line->parent, line->fork, line->fork) &&
               range_is_indexed(ranges->at[0]);
    }
    for (struct volume *other = next_snapshot(volume, volume->info.id); other;
         other = next_snapshot(volume, other->info.id)) {
        if (!ranges_between(volume, other, ranges))
            return false;
    }
    return true;
}

static int list_any_chunks(struct census *census, uint64_t first, struct chunk_list *list)
{
    for (list->count = 0; list->count < COUNT_OF(list->at); first = list->at[list->count++] + 1) {
        uint64_t *lowest = &list->at[list->count];
        *lowest = UINT64_MAX;
        for (size_t i = 0; i < census->lines.count; i++) {
            uint64_t chunk = first;
            int status = map_next(census->pool, line_find(census->pool, census->lines.at[i]), false, &chunk);
            if (status && status != ENOENT)
                return status;
            *lowest = min_u64(*lowest, chunk);
        }
        if (*lowest == UINT64_MAX)
            break;
    }
    return 0;
}

/* The gate is let go between steps, so volumes and lines are looked up afresh in each. ENOENT after the last.
 */
static int count_step(struct census *census, uint64_t *next)
{
    const struct volume *volume = volume_by_id(census->pool, census->volume);
    if (!volume)
        return ENOENT;
    range_array ranges = {0};
    struct chunk_list list;
    int status = ranges_that_count(volume, &ranges) ? changed_chunks(census->pool, &ranges, *next, &list)
                                                    : list_any_chunks(census, *next, &list);
    free(ranges.at);
    census->entries = 0;
    for (size_t i = 0; !status && i < list.count && census->entries < STEP_ENTRIES; i++) {
        status = count_chunk(census, list.at[i]);
        *next = list.at[i] + 1;
    }
    return status || list.count ? status : ENOENT;
}

static void list_lines(struct census *census, const struct volume *volume)
{
    struct pool *pool = census->pool;
    REQUIRE(volume);
    bool *listed = must_alloc(pool->catalogue->lines.count * sizeof *listed);
    for (const struct volume *other = volume; other; other = next_snapshot(volume, other->info.id)) {
        for (const struct line *line = other->line; line && !listed[line_index(pool, line->id)];
             line = line->parent) {
            listed[line_index(pool, line->id)] = true;
            *ARRAY_ADD(&census->lines) = line->id;
        }
    }
    free(listed);
}

static int count(struct census *census, const struct volume *volume, uint64_t patience, struct error *err)
{
    struct pool *pool = census->pool = volume->pool;
    int status = pool_enter(pool, false, err);
    if (status)
        return status;
    census->volume = volume->info.id;
    census->deadline = store_now(&pool->store) + patience;
    list_lines(census, volume);
    for (uint64_t next = 0; !status; fiber_yield(pool->store.sched)) {
        lock_take(&pool->gate, LOCK_SHARED);
        status = store_now(&pool->store) < census->deadline ? count_step(census, &next) : ETIMEDOUT;
        lock_release(&pool->gate);
    }
    free(census->lines.at);
    free(census->versions.at);
    free(census->owners.at);
    status = store_error(&pool->store, status == ENOENT ? 0 : status, err);
    pool_leave(pool);
    return status;
}

static bool holds_its_line_alone(const struct volume *volume)
{
    const struct line *line = volume->line;
    return !volume->info.snapshot_count && !line->parent && line->views.count == 1 && line_is_counted(line) &&
           !line->shared_entries && !line->purge && !line->purge_ranges;
}

int volume_space(struct volume *volume, uint64_t patience, struct volume_space **spaces, size_t *count_of,
                 struct error *err)
{
    REQUIRE(volume);
    struct census census = {0};
    for (const struct volume *other = volume; other; other = next_snapshot(volume, other->info.id))
        *ARRAY_ADD(&census.spaces) = (struct volume_space){.id = other->info.id};
    int status = 0;
    if (patience && holds_its_line_alone(volume))
        census.spaces.at[0].unique_bytes = volume->line->held_pages * PAGE_BYTES;
    else
        status = count(&census, volume, patience, err);
    if (status)
        free(census.spaces.at);
    *spaces = status ? NULL : census.spaces.at;
    *count_of = status ? 0 : census.spaces.count;
    return status;
}

int snapshots_space(struct volume *volume, uint64_t first_id, uint64_t last_id, uint64_t patience,
                    uint64_t *bytes, struct error *err)
{
    struct census census = {.first = first_id, .last = last_id};
    int status = volume->info.snapshot_count ? count(&census, volume, patience, err) : 0;
    *bytes = census.range_bytes;
    return status;
}
