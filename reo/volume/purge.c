/* Dropping the map entries that nobody sees any more, which frees their chunks. */
#include "reo/volume/catalogue.h"

#define STEP_CHUNKS 256
#define STEP_ENTRIES 4096 /* a chunk may have one for each snapshot */

struct purge {
    struct pool *pool;
    struct line *line;
    mapping_array versions;
    volume_array viewers;
};

static int drop_entry(struct pool *pool, const struct mapping *mapping)
{
    struct disowning disowning;
    int status = disown_prepare(pool, &mapping->entry, &disowning);
    if (!status)
        status = store_wait_for_room(&pool->store, request_deadline(&pool->store));
    if (status) {
        disown_cancel(pool, &disowning);
        return status;
    }
    struct txn *txn = txn_begin(&pool->store);
    disown(txn, pool, &disowning);
    map_delete(txn, mapping);
    txn_commit(txn);
    return 0;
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
            status = viewers_between(pool, purge->line, version->epoch, i ? version[-1].epoch : UINT64_MAX,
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

/* The parent is next. Marking all ancestors at once could log more than the log holds. */
static void pass_ended(struct pool *pool, struct line *line)
{
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    struct txn *txn = txn_begin(&pool->store);
    if (line->parent)
        line_needs_purge(txn, line->parent);
    line->purge = line->purge_again;
    line->purge_again = false;
    line->purge_from = 0;
    if (line->purge || line->views.count)
        line_put(txn, line);
    else
        line_remove(txn, pool, line);
    txn_commit_quietly(txn);
    lock_release(&pool->gate);
}

int purge_step(struct pool *pool, struct line *line, uint64_t *chunks)
{
    struct purge purge = {.pool = pool, .line = line};
    int status = 0;
    lock_take(&pool->gate, LOCK_SHARED);
    if (line->purge_from == 0)
        line->purge_again = false;
    size_t entries = 0;
    for (*chunks = 0; *chunks < STEP_CHUNKS && entries < STEP_ENTRIES && !status; ++*chunks) {
        uint64_t chunk = line->purge_from;
        if ((status = map_next(pool, line, false, &chunk)))
            break;
        key_lock(&pool->catalogue->chunks, chunk_lock(line, chunk), LOCK_EXCLUSIVE);
        status = purge_chunk(&purge, chunk);
        key_unlock(&pool->catalogue->chunks, chunk_lock(line, chunk));
        line->purge_from = chunk + !status;
        entries += purge.versions.count;
    }
    lock_release(&pool->gate);
    if (status == ENOENT) {
        pass_ended(pool, line);
    } else {
        struct txn *txn = txn_begin(&pool->store);
        line_put(txn, line);
        txn_commit_quietly(txn);
    }
    log_push(pool->store.log);
    free(purge.versions.at);
    free(purge.viewers.at);
    return status == ENOENT ? 0 : status;
}
