/*
 * Merging away the lines that only lead to another, as rollbacks leave them, since each costs every read a
 * lookup.
 *
 * Of two such lines in a row, the younger's entries go into the older, chunk by chunk. Nobody can tell, since
 * both are seen through the same fork. Only the purge job takes a fork away, so they stay that way.
 */
#include "reo/volume/catalogue.h"

#define STEP_CHUNKS 256

static bool only_leads_on(const struct line *line)
{
    return line && line->views.count == 1 && line->views.at[0].fork;
}

struct line *line_to_merge(const struct pool *pool)
{
    const struct catalogue *catalogue = pool->catalogue;
    for (size_t i = catalogue->lines.count; i-- > 0;) {
        struct line *line = catalogue->lines.at[i];
        if (only_leads_on(line) && only_leads_on(line->parent))
            return line;
    }
    return NULL;
}

/* After a purge, a line with one view has at most one entry for the chunk. */
static int merge_chunk(struct pool *pool, struct line *line, uint64_t chunk)
{
    struct mapping younger, older;
    size_t entries = 0;
    int status = purge_chunk(pool, line->parent, chunk, &entries);
    if (status || (status = purge_chunk(pool, line, chunk, &entries)) ||
        (status = map_find_in_line(pool, line, EPOCH_PRESENT, chunk, &younger)))
        return status == ENOENT ? 0 : status;
    status = map_find_in_line(pool, line->parent, line->fork, chunk, &older);
    if (status && status != ENOENT)
        return status;
    struct map_change change = {.pool = pool};
    struct mapping merged = {line->parent, status ? line->fork : older.epoch, chunk, younger.entry};
    if (status)
        memset(merged.entry.hints, 0, sizeof merged.entry.hints);
    else
        merged.entry = entry_overlay(&older.entry, &younger.entry);
    change_put(&change, &merged, status ? NULL : &older.entry);
    change_delete(&change, &younger);
    return change_commit(&change, 0, request_deadline(&pool->store));
}

static void pass_over(struct pool *pool, struct line *line)
{
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    if (!line_to_purge(pool)) {
        struct line *child = line->views.at[0].fork;
        struct txn *txn = txn_begin(&pool->store);
        store_reached(&pool->store, "line merged");
        fork_detach(child);
        child->parent = line->parent;
        child->fork = line->fork;
        fork_attach(child);
        line_put(txn, child);
        line_remove(txn, pool, line);
        txn_commit(txn);
    }
    lock_release(&pool->gate);
}

int merge_step(struct pool *pool, struct line *line, uint64_t *chunks)
{
    int status = 0;
    lock_take(&pool->gate, LOCK_SHARED);
    /* A purge that was queued meanwhile goes first: it would not find what has moved. */
    for (*chunks = 0; *chunks < STEP_CHUNKS && !status && (*chunks || !line_to_purge(pool)); ++*chunks) {
        uint64_t chunk = line->merge_from;
        if ((status = map_next(pool, line, false, &chunk)))
            break;
        key_lock(&pool->catalogue->chunks, chunk_lock(line, chunk), LOCK_EXCLUSIVE);
        status = merge_chunk(pool, line, chunk);
        key_unlock(&pool->catalogue->chunks, chunk_lock(line, chunk));
        line->merge_from = chunk + !status;
    }
    lock_release(&pool->gate);
    if (status != ENOENT)
        return status;
    /* A younger line may have been merged into this one since the pass began. */
    bool was_whole_pass = line->merge_from == 0;
    line->merge_from = 0;
    status = was_whole_pass ? fold_forget_line(pool, line) : 0;
    if (was_whole_pass && !status)
        pass_over(pool, line);
    return status;
}
