/*
 * Dropping the pages that nobody sees any more, and merging entries that nobody tells apart.
 *
 * What only a deleted view saw differs from what any other sees, so it lies among the changes between the
 * two. Those ranges of epochs are queued in the tree. Where no such view is near or the changes are not
 * indexed, the whole line is purged, and then its parent.
 */
#include "reo/volume/catalogue.h"

#define STEP_CHUNKS 256
#define STEP_ENTRIES 4096 /* a chunk may have one for each snapshot */
#define PATH_LINES_MAX 8

static unsigned note_seen(void *seen, struct volume *volume, unsigned pages)
{
    (void)volume;
    *(unsigned *)seen |= pages;
    return pages;
}

/* Leaves `version` as it has become, and without a line if it is gone. `older` is the last that has stayed.
 */
static int purge_version(struct pool *pool, struct mapping *version, unsigned seen, unsigned beneath,
                         struct mapping *older)
{
    struct map_change change = {.pool = pool};
    struct mapping was = *version;
    entry_drop_pages(&version->entry, ~seen);
    if (!version->entry.written && !(beneath & seen)) {
        change_delete(&change, &was);
        version->line = NULL;
    } else if (older && !line_has_view(was.line, older->epoch, was.epoch)) {
        store_reached(&pool->store, "entries merged");
        struct map_entry before = older->entry;
        older->entry = entry_overlay(&before, &version->entry);
        change_put(&change, older, &before);
        change_delete(&change, &was);
        version->line = NULL;
    } else {
        change_put(&change, version, &was.entry);
    }
    return change_commit(&change, 0, request_deadline(&pool->store));
}

/* Oldest first, so that an entry which hides another never goes before it. */
int purge_chunk(struct pool *pool, struct line *line, uint64_t chunk, size_t *entries)
{
    mapping_array versions = {0};
    struct chunk_view inherited = {0};
    struct mapping *older = NULL;
    int status = map_versions(pool, line, chunk, &versions);
    if (!status && versions.count)
        status = map_view(pool, (struct map_walk){line, 0, chunk, ALL_PAGES}, &inherited);
    unsigned beneath = inherited.written;
    for (size_t i = versions.count; i-- > 0 && !status;) {
        struct mapping *version = &versions.at[i];
        unsigned seen = 0;
        status = version_viewers(pool, &versions, i, version->entry.covers, note_seen, &seen);
        if (!status)
            status = purge_version(pool, version, seen, beneath, older);
        older = version->line ? version : older;
        if (older)
            beneath = (beneath & ~older->entry.covers) | older->entry.written;
    }
    *entries += max_u64(versions.count, 1);
    free(versions.at);
    return status;
}

/*
 * A snapshot at a fork sees all that the fork inherits. The line itself comes last: merging its entries may
 * take the chunk off its changes, and nothing would lead there again after a crash.
 */
static int purge_with_ancestors(struct pool *pool, struct line *line, uint64_t chunk, size_t *entries)
{
    int status = 0;
    for (const struct line *child = line;
         !status && child->parent && !line_has_snapshot(child->parent, child->fork, child->fork);
         child = child->parent)
        status = purge_chunk(pool, child->parent, chunk, entries);
    return status ? status : purge_chunk(pool, line, chunk, entries);
}

static void needs_whole_purge(struct txn *txn, struct line *line)
{
    if (line->purge && line->purge_again)
        return;
    line->purge_again = line->purge;
    line->purge = true;
    line_put(txn, line);
}

static void put_range(struct txn *txn, struct epoch_range range, uint64_t epoch, uint64_t chunk)
{
    uint8_t bytes[16];
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    put_uint(&out, epoch, 8);
    put_uint(&out, chunk, 8);
    txn_put(txn, key_make(KEY_PURGE, range.line->id, range.after, range.last), &out);
}

/* The changes from the epoch to some volume or snapshot. Returns over how many lines; 0 if there is no such
 * way. */
static size_t path_to_a_volume(struct line *line, uint32_t epoch, struct epoch_range *path)
{
    for (size_t count = 0; count < PATH_LINES_MAX; count++) {
        const struct view *view = line_view_near(line, epoch);
        if (!view)
            return 0;
        path[count] = (struct epoch_range){line, (uint32_t)min_u64(epoch, view->epoch),
                                           (uint32_t)max_u64(epoch, view->epoch)};
        if (!range_is_indexed(path[count]))
            return 0;
        if (view->volume)
            return count + 1;
        line = view->fork;
        epoch = 0;
    }
    return 0;
}

void line_lost_view(struct txn *txn, struct line *line, uint32_t epoch)
{
    struct epoch_range path[PATH_LINES_MAX];
    size_t count = path_to_a_volume(line, epoch, path);
    if (!count)
        needs_whole_purge(txn, line);
    for (const struct epoch_range *range = path; range < path + count; range++) {
        if (range->after == range->last)
            continue;
        put_range(txn, *range, (uint64_t)range->after + 1, 0);
        range->line->purge_ranges = true;
        line_put(txn, range->line);
    }
}

struct line *line_to_purge(const struct pool *pool)
{
    const struct catalogue *catalogue = pool->catalogue;
    for (size_t i = catalogue->lines.count; i-- > 0;) {
        if (catalogue->lines.at[i]->purge || catalogue->lines.at[i]->purge_ranges)
            return catalogue->lines.at[i];
    }
    return NULL;
}

static int purge_changes(struct pool *pool, struct epoch_range range, uint64_t *epoch, uint64_t *chunk,
                         uint64_t *chunks)
{
    /* A line that nobody sees is purged as a whole. */
    int status = range.line->views.count ? 0 : ENOENT;
    for (size_t entries = 0; !status && *chunks < STEP_CHUNKS && entries < STEP_ENTRIES; ++*chunks) {
        if ((status = changes_next(pool, range, epoch, chunk)))
            break;
        uint64_t lock = chunk_lock(range.line, *chunk);
        key_lock(&pool->catalogue->chunks, lock, LOCK_EXCLUSIVE);
        status = purge_with_ancestors(pool, range.line, *chunk, &entries);
        key_unlock(&pool->catalogue->chunks, lock);
        *chunk += !status;
    }
    return status;
}

/* Seeking from the start each time would pass over all that were deleted since the last checkpoint. */
static int next_range(struct pool *pool, struct line *line, struct key *key, struct value *value)
{
    for (;; line->range_from = 0) {
        *key = key_make(KEY_PURGE, line->id, line->range_from, 0);
        int status = tree_seek(pool->store.tree, key, key_scope_end(*key), value);
        if (!status)
            line->range_from = (uint32_t)key->b;
        if (status != ENOENT || !line->range_from)
            return status;
    }
}

/* The gate is shared, so no range is queued meanwhile. */
static int purge_next_range(struct pool *pool, struct line *line, uint64_t *chunks)
{
    struct value value;
    struct key key;
    int status = next_range(pool, line, &key, &value);
    if (status == ENOENT) {
        line->purge_ranges = false;
        line_save(pool, line);
    }
    if (status)
        return status == ENOENT ? 0 : status;
    struct decoder in = value_decoder(&value);
    struct epoch_range range = {line, (uint32_t)key.b, (uint32_t)key.c};
    uint64_t epoch = get_uint(&in, 8), chunk = get_uint(&in, 8);
    status = purge_changes(pool, range, &epoch, &chunk, chunks);
    struct txn *txn = txn_begin(&pool->store);
    if (status == ENOENT)
        txn_delete(txn, key);
    else
        put_range(txn, range, epoch, chunk);
    txn_commit_quietly(txn);
    return status == ENOENT ? 0 : status;
}

/* ENOENT at the end of the line. */
static int purge_whole(struct pool *pool, struct line *line, uint64_t *chunks)
{
    int status = 0;
    if (line->purge_from == 0)
        line->purge_again = false;
    for (size_t entries = 0; *chunks < STEP_CHUNKS && entries < STEP_ENTRIES && !status; ++*chunks) {
        uint64_t chunk = line->purge_from;
        if ((status = map_next(pool, line, false, &chunk)))
            break;
        key_lock(&pool->catalogue->chunks, chunk_lock(line, chunk), LOCK_EXCLUSIVE);
        status = purge_chunk(pool, line, chunk, &entries);
        key_unlock(&pool->catalogue->chunks, chunk_lock(line, chunk));
        line->purge_from = chunk + !status;
    }
    line_save(pool, line);
    return status;
}

/* The parent is next. Marking all ancestors at once could log more than the log holds. */
static void pass_ended(struct pool *pool, struct line *line)
{
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    struct txn *txn = txn_begin(&pool->store);
    struct line *parent = line->parent;
    uint32_t fork = line->fork;
    line->purge = line->purge_again || (line->purge_ranges && !line->views.count);
    line->purge_again = false;
    line->purge_from = 0;
    bool stays = line->purge || line->views.count;
    if (stays)
        line_put(txn, line);
    else
        line_remove(txn, pool, line);
    if (parent && stays)
        needs_whole_purge(txn, parent);
    else if (parent)
        line_lost_view(txn, parent, fork);
    txn_commit_quietly(txn);
    lock_release(&pool->gate);
}

int purge_step(struct pool *pool, struct line *line, uint64_t *chunks)
{
    *chunks = 0;
    lock_take(&pool->gate, LOCK_SHARED);
    int status = line->purge_ranges ? purge_next_range(pool, line, chunks) : purge_whole(pool, line, chunks);
    lock_release(&pool->gate);
    if (status == ENOENT && !(status = line->views.count ? 0 : fold_forget_line(pool, line)))
        pass_ended(pool, line);
    log_push(pool->store.log);
    return status;
}
