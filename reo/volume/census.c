/* What only one of a volume and its snapshots holds. */
#include "reo/volume/catalogue.h"

#define STEP_ENTRIES 1024

struct census {
    struct pool *pool;
    uint64_t deadline;
    ARRAY(struct volume_space) spaces; /* by id */
    mapping_array versions, owners;
    volume_array viewers;
};

static int count_chunk(struct census *census, struct line *line, uint64_t chunk)
{
    int status = map_versions(census->pool, line, chunk, &census->versions);
    for (size_t i = 0; i < census->versions.count && !status; i++) {
        const struct mapping *version = &census->versions.at[i];
        census->viewers.count = 0;
        census->owners.count = 1;
        if (!version->entry.address ||
            (version->entry.shared &&
             (status = map_owners(census->pool, version->entry.address, &census->owners))))
            continue;
        status = viewers_between(census->pool, line, version->epoch, i ? version[-1].epoch : UINT64_MAX,
                                 chunk, 2, &census->viewers);
        if (status || census->viewers.count != 1 || census->owners.count != 1)
            continue;
        struct volume_space *space = bsearch(&census->viewers.at[0]->info.id, census->spaces.at,
                                             census->spaces.count, sizeof *space, compare_leading_u64);
        if (space)
            space->unique_bytes += CHUNK_BYTES;
    }
    return status;
}

/* The gate is let go between steps, so the line is looked up afresh each time. */
static int count_line(struct census *census, uint64_t id)
{
    struct pool *pool = census->pool;
    int status = 0;
    for (uint64_t chunk = 0; !status;) {
        if (sched_now(pool->store.sched) >= census->deadline)
            return ETIMEDOUT;
        lock_take(&pool->gate, LOCK_SHARED);
        struct line *line = line_find(pool, id);
        status = line ? 0 : ENOENT;
        for (size_t entries = 0;
             entries < STEP_ENTRIES && !status && !(status = map_next(pool, line, false, &chunk));
             entries += max_u64(census->versions.count, 1))
            status = count_chunk(census, line, chunk++);
        lock_release(&pool->gate);
        fiber_yield(pool->store.sched);
    }
    return status == ENOENT ? 0 : status;
}

/* The volume and its snapshots, and the ids of the lines that they see. */
static void list_subjects(struct census *census, struct volume *volume, key_array *lines)
{
    struct pool *pool = census->pool;
    bool *listed = must_alloc(pool->catalogue->lines.count * sizeof *listed);
    for (struct volume *other = volume; other; other = volume_after(pool, other->info.id)) {
        if (other != volume && other->info.parent_id != volume->info.id)
            continue;
        *ARRAY_ADD(&census->spaces) = (struct volume_space){.id = other->info.id};
        for (const struct line *line = other->line; line && !listed[line_index(pool, line->id)];
             line = line->parent) {
            listed[line_index(pool, line->id)] = true;
            *ARRAY_ADD(lines) = line->id;
        }
    }
    free(listed);
}

int volume_space(struct volume *volume, uint64_t patience, struct volume_space **spaces, size_t *count,
                 struct error *err)
{
    struct pool *pool = volume->pool;
    int status = pool_enter(pool, false, err);
    if (status)
        return status;
    struct census census = {.pool = pool, .deadline = sched_now(pool->store.sched) + patience};
    key_array lines = {0};
    list_subjects(&census, volume, &lines);
    for (size_t i = 0; i < lines.count && !status; i++)
        status = count_line(&census, lines.at[i]);
    void *scratch[] = {lines.at, census.versions.at, census.owners.at, census.viewers.at,
                       status ? census.spaces.at : NULL};
    for (size_t i = 0; i < COUNT_OF(scratch); i++)
        free(scratch[i]);
    *spaces = status ? NULL : census.spaces.at;
    *count = status ? 0 : census.spaces.count;
    store_error(&pool->store, status, err);
    pool_leave(pool);
    return status;
}
