/*
 * Folding: returning scattered pages to their chunk, so that a sequential read need not seek for them.
 *
 * Only an entry that has all its pages is folded, so no page is duplicated and each keeps its epoch. The tree
 * lists the spans of chunks that have such entries. Where many pages of a span are scattered it is written
 * anew, in order. A few go back to their old slots, through the log, so that their chunks stay with their
 * neighbours.
 */
#include "reo/volume/catalogue.h"

/* On a disk that seeks, an update in place takes as long as copying about this many chunks in order. */
#define CHUNKS_PER_UPDATE 4
#define SPAN_PAGES_MIN 8
#define CHUNK_PAGES_MIN 4 /* scattered, for which a lone chunk leaves its neighbours */

struct fold {
    struct pool *pool;
    struct line *line;
    struct pool_class *class; /* whose entries have their turn */
    key_array spans;
    mapping_array rewritten, returned;
};

static struct key span_key(uint64_t line, uint64_t span)
{
    return key_make(KEY_SCATTERED, line, span, 0);
}

static bool is_whole(const struct map_entry *entry)
{
    return entry->written == ALL_PAGES && !entry->shared;
}

bool entry_can_fold(const struct map_entry *entry)
{
    return is_whole(entry) && entry_scattered(entry);
}

void fold_note(struct txn *txn, struct pool *pool, const struct mapping *mapping)
{
    txn_put(txn, span_key(mapping->line->id, mapping->chunk / FOLD_SPAN_CHUNKS),
            &(struct encoder){.bytes = &(uint8_t){0}});
    pool->catalogue->has_scattered = true;
}

static int first_span(struct pool *pool, struct key *key)
{
    struct value value;
    *key = span_key(0, 0);
    return tree_seek(pool->store.tree, key, key_scope_end(span_key(KEY_SCOPE_MASK, 0)), &value);
}

int fold_look_for_work(struct pool *pool)
{
    struct key key;
    pool->catalogue->has_scattered = false;
    int status = format_remaps(pool->store.format) ? first_span(pool, &key) : ENOENT;
    pool->catalogue->has_scattered |= status != ENOENT;
    return status == ENOENT ? 0 : status;
}

static int forget_span(struct pool *pool, struct key key)
{
    int status = store_wait_for_room(&pool->store, request_deadline(&pool->store));
    struct txn *txn = txn_begin(&pool->store);
    if (!status)
        txn_delete(txn, key);
    txn_commit_quietly(txn);
    return status;
}

int fold_forget_line(struct pool *pool, const struct line *line)
{
    struct value value;
    int status = format_remaps(pool->store.format) ? 0 : ENOENT;
    for (struct key key = span_key(line->id, 0);
         !status && !(status = tree_seek(pool->store.tree, &key, key_scope_end(key), &value));)
        status = forget_span(pool, key);
    return status == ENOENT ? 0 : status;
}

static bool lies_in(const struct pool_class *class, const struct map_entry *entry)
{
    for (unsigned page = 0; page < CHUNK_PAGES && has_several_classes(class->pool); page++) {
        if (address_class(class->pool, entry->places[page]) != class)
            return false;
    }
    return true;
}

/* The newest one; older ones serve only snapshots. */
static int find_whole_entry(struct fold *fold, uint64_t chunk, mapping_array *entries)
{
    struct mapping found = {.epoch = EPOCH_PRESENT};
    int status;
    while (!(status = map_find_in_line(fold->pool, fold->line, found.epoch, chunk, &found)) &&
           !is_whole(&found.entry))
        found.epoch--;
    if (!status && lies_in(fold->class, &found.entry))
        *ARRAY_ADD(entries) = found;
    return status == ENOENT ? 0 : status;
}

static int slots_are_free(struct pool *pool, const struct map_entry *entry, bool *vacant)
{
    int status = entry->address ? chunk_pin(pool, entry->address) : 0;
    *vacant = entry->address && !status && !(chunk_used_pages(pool, entry->address) & entry_scattered(entry));
    if (entry->address && !status)
        chunk_unpin(pool, entry->address);
    return status;
}

static int plan_span(struct fold *fold, uint64_t span)
{
    mapping_array entries = {0};
    int status = 0;
    for (uint64_t i = 0; i < FOLD_SPAN_CHUNKS && !status; i++)
        status = find_whole_entry(fold, span * FOLD_SPAN_CHUNKS + i, &entries);
    size_t scattered = 0;
    for (size_t i = 0; i < entries.count; i++)
        scattered += bit_count(entry_scattered(&entries.at[i].entry));
    bool dense = scattered >= SPAN_PAGES_MIN && scattered * CHUNKS_PER_UPDATE >= entries.count;
    for (size_t i = 0; i < entries.count && !status; i++) {
        const struct map_entry *entry = &entries.at[i].entry;
        bool vacant = false;
        if (!dense && entry_scattered(entry))
            status = slots_are_free(fold->pool, entry, &vacant);
        if (vacant)
            *ARRAY_ADD(&fold->returned) = entries.at[i];
        else if (dense || bit_count(entry_scattered(entry)) >= CHUNK_PAGES_MIN)
            *ARRAY_ADD(&fold->rewritten) = entries.at[i];
    }
    free(entries.at);
    return status;
}

static int read_entries(struct copies *copies, const mapping_array *entries, bool only_scattered)
{
    for (size_t i = 0; i < entries->count; i++) {
        const struct map_entry *entry = &entries->at[i].entry;
        size_t index = copies_add(copies);
        BITS_EACH (page, only_scattered ? entry_scattered(entry) : ALL_PAGES)
            copies->chunks.at[index].from[page] = entry->places[page];
    }
    return entries->count ? copies_read(copies, false) : 0;
}

static int adopt_base(struct map_change *change, const struct mapping *was, uint64_t address)
{
    struct mapping now = *was;
    entry_set_base(&now.entry, address, ALL_PAGES, ALL_PAGES);
    change_put(change, &now, &was->entry);
    return change_commit(change, 0, request_deadline(&change->pool->store));
}

static int rewrite(struct fold *fold, uint64_t *pages)
{
    struct copies copies = {.pool = fold->pool};
    int status = read_entries(&copies, &fold->rewritten, false);
    if (!status && copies.writes.count)
        status = relocation_write(fold->class, CLAIM_USER, copies.writes.at, copies.writes.count);
    for (size_t i = 0; i < fold->rewritten.count && !status; i++) {
        if (copies.chunks.at[i].unreadable)
            continue;
        store_reached(&fold->pool->store, "folded anew");
        status = adopt_base(&(struct map_change){.pool = fold->pool}, &fold->rewritten.at[i],
                            copies.writes.at[i].address);
        *pages += CHUNK_PAGES;
    }
    copies_free(&copies);
    return status;
}

static int return_pages(struct fold *fold, const struct copies *copies, size_t index, uint64_t *pages)
{
    struct pool *pool = fold->pool;
    const struct mapping *was = &fold->returned.at[index];
    uint64_t base = was->entry.address;
    int status = chunks_claim(pool, base, 1);
    if (status)
        return status == EBUSY ? 0 : status;
    if (!(chunk_used_pages(pool, base) & entry_scattered(&was->entry))) {
        struct map_change change = {.pool = pool};
        BITS_EACH (page, entry_scattered(&was->entry))
            copies_log_page(copies, index * CHUNK_PAGES + page, base + page, &change);
        store_reached(&pool->store, "folded in place");
        *pages += change.pages.count;
        status = adopt_base(&change, was, base);
    }
    chunks_give_back(pool, base, 1);
    return status;
}

static int return_all(struct fold *fold, uint64_t *pages)
{
    struct copies copies = {.pool = fold->pool};
    int status = read_entries(&copies, &fold->returned, true);
    for (size_t i = 0; i < fold->returned.count && !status; i++)
        status = copies.chunks.at[i].unreadable ? 0 : return_pages(fold, &copies, i, pages);
    copies_free(&copies);
    return status;
}

static int fold_class(struct fold *fold, struct pool_class *class, uint64_t *pages)
{
    int status = 0;
    fold->class = class;
    fold->rewritten.count = fold->returned.count = 0;
    for (size_t i = 0; i < fold->spans.count && !status; i++)
        status = plan_span(fold, fold->spans.at[i]);
    if (!status && !(status = rewrite(fold, pages)))
        status = return_all(fold, pages);
    /* What lacks room or its metadata stays as it is, and must not keep the rest from its turn. */
    return status == ENOSPC || status == EIO ? 0 : status;
}

static int fold_spans(struct fold *fold, uint64_t *pages)
{
    struct pool *pool = fold->pool;
    key_array locks = {0};
    for (size_t i = 0; i < fold->spans.count * FOLD_SPAN_CHUNKS; i++)
        *ARRAY_ADD(&locks) = chunk_lock(fold->line, fold->spans.at[i / FOLD_SPAN_CHUNKS] * FOLD_SPAN_CHUNKS +
                                                        i % FOLD_SPAN_CHUNKS);
    chunks_lock(pool, locks.at, locks.count);
    int status = 0;
    CLASSES_EACH (class, pool) /* fast members do not seek */
        status = status || class->fast ? status : fold_class(fold, class, pages);
    for (size_t i = 0; i < fold->spans.count && !status; i++)
        status = forget_span(pool, span_key(fold->line->id, fold->spans.at[i]));
    chunks_unlock(pool, locks.at, locks.count);
    free(locks.at);
    return status;
}

int fold_step(struct pool *pool, size_t most_chunks, uint64_t *pages)
{
    struct fold fold = {.pool = pool};
    struct value value;
    struct key key;
    lock_take(&pool->gate, LOCK_SHARED);
    int status = first_span(pool, &key);
    fold.line = status ? NULL : line_find(pool, key.a & KEY_SCOPE_MASK);
    if (!status && !fold.line)
        status = forget_span(pool, key);
    while (fold.line && !status && (!fold.spans.count || fold.spans.count < most_chunks / FOLD_SPAN_CHUNKS)) {
        *ARRAY_ADD(&fold.spans) = key.b;
        key = key_after(key);
        status = tree_seek(pool->store.tree, &key, key_scope_end(key), &value);
    }
    if (fold.spans.count && (!status || status == ENOENT))
        status = fold_spans(&fold, pages);
    lock_release(&pool->gate);
    free(fold.spans.at);
    free(fold.rewritten.at);
    free(fold.returned.at);
    return !status || status == ENOENT ? fold_look_for_work(pool) : status;
}
