/* Dropping the map entries that nobody sees any more, which frees their chunks. */
#include "reo/volume/catalogue.h"

#define STEP_CHUNKS 256

void line_views(const struct pool *pool, const struct line *line, view_array *views)
{
    const struct catalogue *catalogue = pool->catalogue;
    views->count = 0;
    for (size_t i = 0; i < catalogue->volumes.count; i++) {
        struct volume *volume = catalogue->volumes.at[i];
        if (volume->line == line)
            *ARRAY_ADD(views) = (struct view){.epoch = volume_epoch(volume), .volume = volume};
    }
    for (size_t i = 0; i < catalogue->lines.count; i++) {
        struct line *fork = catalogue->lines.at[i];
        if (fork->parent == line)
            *ARRAY_ADD(views) = (struct view){.epoch = fork->fork, .fork = fork};
    }
    if (views->count > 1)
        qsort(views->at, views->count, sizeof *views->at, compare_leading_u64);
}

static size_t first_view_from(const view_array *views, uint64_t epoch)
{
    size_t low = 0, high = views->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (views->at[middle].epoch < epoch)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* Adds the volumes that see `chunk` through the line, with no entry of the line in between. */
static int viewers_through(struct pool *pool, struct line *line, uint64_t chunk, size_t most,
                           volume_array *viewers)
{
    view_array views = {0};
    mapping_array versions = {0};
    line_views(pool, line, &views);
    int status = map_versions(pool, line, chunk, &versions);
    if (!status)
        status = viewers_between(pool, &views, 0,
                                 versions.count ? versions.at[versions.count - 1].epoch : UINT64_MAX, chunk,
                                 most, viewers);
    free(views.at);
    free(versions.at);
    return status;
}

int viewers_between(struct pool *pool, const view_array *views, uint64_t from, uint64_t end, uint64_t chunk,
                    size_t most, volume_array *viewers)
{
    int status = 0;
    for (size_t i = first_view_from(views, from);
         i < views->count && views->at[i].epoch < end && viewers->count < most && !status; i++) {
        if (views->at[i].volume)
            *ARRAY_ADD(viewers) = views->at[i].volume;
        else
            status = viewers_through(pool, views->at[i].fork, chunk, most, viewers);
    }
    return status;
}

struct purge {
    struct pool *pool;
    struct line *line;
    view_array views;
    mapping_array versions;
    volume_array viewers;
};

static int drop_entry(struct pool *pool, const struct mapping *mapping)
{
    struct disowning disowning;
    int status = disown_prepare(pool, &mapping->entry, &disowning);
    if (!status)
        status = store_wait_for_room(&pool->store, request_deadline(&pool->store));
    disown_finish(pool, &disowning, !status);
    if (!status)
        map_delete(pool, mapping);
    store_commit(&pool->store);
    return status;
}

/* Oldest first, so that an entry which hides another never goes before it. */
static int purge_chunk(struct purge *purge, uint64_t chunk)
{
    struct pool *pool = purge->pool;
    struct mapping under;
    int status = map_find(pool, purge->line, 0, chunk, &under);
    if (status || (status = map_versions(pool, purge->line, chunk, &purge->versions)))
        return status;
    bool hides = under.entry.address;
    for (size_t i = purge->versions.count; i-- > 0 && !status;) {
        const struct mapping *version = &purge->versions.at[i];
        purge->viewers.count = 0;
        if (version->entry.address || hides)
            status = viewers_between(pool, &purge->views, version->epoch, i ? version[-1].epoch : UINT64_MAX,
                                     chunk, 1, &purge->viewers);
        if (purge->viewers.count)
            hides = version->entry.address;
        else if (!status)
            status = drop_entry(pool, version);
    }
    return status;
}

struct line *line_to_purge(const struct pool *pool)
{
    const struct catalogue *catalogue = pool->catalogue;
    for (size_t i = catalogue->lines.count; i-- > 0;) {
        if (catalogue->lines.at[i]->purge)
            return catalogue->lines.at[i];
    }
    return NULL;
}

static void pass_ended(struct pool *pool, struct line *line)
{
    view_array views = {0};
    lock_take(&pool->locks, POOL_LOCK_GATE, LOCK_EXCLUSIVE);
    line_views(pool, line, &views);
    line->purge = line->purge_again;
    line->purge_again = false;
    line->purge_from = 0;
    if (line->purge || views.count)
        line_put(pool, line);
    else
        line_remove(pool, line);
    lock_release(&pool->locks, POOL_LOCK_GATE);
    free(views.at);
}

int purge_step(struct pool *pool, struct line *line, uint64_t *chunks)
{
    struct purge purge = {.pool = pool, .line = line};
    int status = 0;
    lock_take(&pool->locks, POOL_LOCK_GATE, LOCK_SHARED);
    line_views(pool, line, &purge.views);
    if (line->purge_from == 0)
        line->purge_again = false;
    for (*chunks = 0; *chunks < STEP_CHUNKS && !status; ++*chunks) {
        uint64_t chunk = line->purge_from;
        if ((status = map_next(pool, line, false, &chunk)))
            break;
        lock_take(&pool->catalogue->chunks, chunk_lock(line, chunk), LOCK_EXCLUSIVE);
        status = purge_chunk(&purge, chunk);
        lock_release(&pool->catalogue->chunks, chunk_lock(line, chunk));
        line->purge_from = chunk + !status;
    }
    lock_release(&pool->locks, POOL_LOCK_GATE);
    if (status == ENOENT)
        pass_ended(pool, line);
    else
        line_put(pool, line);
    store_commit(&pool->store);
    free(purge.views.at);
    free(purge.versions.at);
    free(purge.viewers.at);
    return status == ENOENT ? 0 : status;
}
