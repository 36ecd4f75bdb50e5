/*
 * Changing the maps. The caller holds the locks of the entries' chunks.
 *
 * A caller says only what the entries become. All that follows from it is worked out here, and goes into the
 * same transaction: a page is in use exactly while some entry has it, and its owner can be found from it.
 *
 * A scattered page has one owner, as has the base of an entry without `shared`. The other owners of a shared
 * base are looked up under the sharing lock. Every change to one of them takes it, since an owner that moved
 * to another key during the search could be missed.
 */
#include "reo/volume/catalogue.h"

struct map_edit {
    struct mapping now; /* its entry is empty unless it exists */
    struct map_entry was;
    bool existed, exists;
    unsigned moved_in; /* scattered pages whose slots do not name it yet */
};

/* A chunk of the pool in which the change gains or gives up slots. */
struct touched_chunk {
    uint64_t address;
    unsigned before, after;
    bool shared, pinned, renamed;
    struct slot_owners *owners; /* pinned if it is renamed */
};

struct logged_page {
    uint64_t address;
    struct page *page;
    bool first;
};

void change_put(struct map_change *change, const struct mapping *now, const struct map_entry *was)
{
    if (was && entries_equal(was, &now->entry))
        return;
    struct map_edit *edit = ARRAY_ADD(&change->edits);
    *edit = (struct map_edit){.now = *now, .existed = was, .exists = true};
    if (was)
        edit->was = *was;
    edit->now.entry.indexed = was ? was->indexed : line_indexes(now->line, now->epoch);
}

void change_delete(struct map_change *change, const struct mapping *was)
{
    *ARRAY_ADD(&change->edits) = (struct map_edit){
        .now = {was->line, was->epoch, was->chunk, {0}}, .was = was->entry, .existed = true};
}

void change_log_page(struct map_change *change, uint64_t address, struct page *page, bool first)
{
    *ARRAY_ADD(&change->pages) = (struct logged_page){address, page_share(page), first};
}

static struct touched_chunk *touch(struct map_change *change, uint64_t address)
{
    for (size_t i = 0; i < change->chunks.count; i++) {
        if (change->chunks.at[i].address == chunk_of(address))
            return &change->chunks.at[i];
    }
    struct touched_chunk *chunk = ARRAY_ADD(&change->chunks);
    *chunk = (struct touched_chunk){.address = chunk_of(address)};
    return chunk;
}

/* Whether the page was scattered there already, in this entry or in a newer one that is merged into it. */
static bool slot_names_it(const struct map_change *change, const struct mapping *now, unsigned page)
{
    for (const struct map_edit *edit = change->edits.at; edit < change->edits.at + change->edits.count;
         edit++) {
        if (edit->now.line == now->line && edit->now.chunk == now->chunk && edit->now.epoch >= now->epoch &&
            entry_scattered(&edit->was) & BIT(page) && edit->was.places[page] == now->entry.places[page])
            return true;
    }
    return false;
}

static void note_edit(struct map_change *change, struct map_edit *edit)
{
    const struct map_entry *was = &edit->was, *now = &edit->now.entry;
    if (was->address) {
        struct touched_chunk *base = touch(change, was->address);
        base->before |= was->kept;
        base->shared |= was->shared;
    }
    if (now->address)
        touch(change, now->address)->after |= now->kept;
    unsigned staying = 0;
    BITS_EACH (page, entry_scattered(was) & entry_scattered(now))
        staying |= was->places[page] == now->places[page] ? 1u << page : 0;
    BITS_EACH (page, entry_scattered(was) & ~staying)
        touch(change, was->places[page])->before |= 1u << was->places[page] % CHUNK_PAGES;
    BITS_EACH (page, entry_scattered(now) & ~staying) {
        struct touched_chunk *chunk = touch(change, now->places[page]);
        chunk->after |= 1u << now->places[page] % CHUNK_PAGES;
        if (!slot_names_it(change, &edit->now, (unsigned)page)) {
            edit->moved_in |= 1u << page;
            chunk->renamed = true;
        }
    }
}

static bool is_edited(const struct map_change *change, const struct mapping *mapping)
{
    for (size_t i = 0; i < change->edits.count; i++) {
        if (same_key(&change->edits.at[i].now, mapping))
            return true;
    }
    return false;
}

static int spare_what_others_keep(struct map_change *change, struct touched_chunk *chunk)
{
    mapping_array owners = {0};
    int status = base_owners(change->pool, chunk->address, &owners);
    for (size_t i = 0; i < owners.count; i++) {
        if (!is_edited(change, &owners.at[i]))
            chunk->before &= ~owners.at[i].entry.kept;
    }
    free(owners.at);
    return status;
}

static int prepare(struct map_change *change)
{
    for (size_t i = 0; i < change->edits.count; i++)
        note_edit(change, &change->edits.at[i]);
    int status = 0;
    for (size_t i = 0; i < change->chunks.count && !status; i++) {
        struct touched_chunk *chunk = &change->chunks.at[i];
        if (chunk->before != chunk->after)
            chunk->pinned = !(status = chunk_pin(change->pool, chunk->address));
        if (!status && chunk->renamed)
            status = slot_owners_pin(change->pool, chunk->address, &chunk->owners);
    }
    for (size_t i = 0; i < change->chunks.count && !status; i++) {
        struct touched_chunk *chunk = &change->chunks.at[i];
        if (chunk->shared && !change->locked)
            lock_take(&change->pool->sharing_lock, LOCK_EXCLUSIVE);
        change->locked |= chunk->shared;
        if (chunk->shared && chunk->before & ~chunk->after)
            status = spare_what_others_keep(change, chunk);
    }
    return status;
}

static void put_entry(struct txn *txn, struct pool *pool, const struct mapping *mapping)
{
    const struct map_entry *entry = &mapping->entry;
    struct value value;
    struct encoder out = value_encoder(&value);
    entry_encode(&out, entry, mapping->epoch);
    txn_put(txn, map_key(mapping->line, mapping->chunk, mapping->epoch), &out);
    uint64_t hinted = 0;
    BITS_EACH (page, entry->written) {
        if (!entry->lost[page] || chunk_of(entry->places[page]) == hinted)
            continue;
        hinted = chunk_of(entry->places[page]);
        txn_put_number(txn, key_make(KEY_LOST, 0, hinted, 0), 0);
        pool->exec.lost_changes++;
    }
}

/* Adds `sign` times the pages that the entry holds in each class. */
static void count_by_class(const struct pool *pool, const struct map_entry *entry, int64_t sign,
                           int64_t *pages)
{
    if (entry->address)
        pages[address_class(pool, entry->address)->id] += sign * bit_count(entry->kept);
    BITS_EACH (page, entry_scattered(entry))
        pages[address_class(pool, entry->places[page])->id] += sign;
}

static void count_in_line(struct txn *txn, const struct pool *pool, const struct map_edit *edit)
{
    struct line *line = edit->now.line;
    uint64_t pages = (uint64_t)bit_count(entry_held(&edit->now.entry)) - bit_count(entry_held(&edit->was));
    uint64_t shared = (uint64_t)edit->now.entry.shared - edit->was.shared;
    bool changed = line_is_counted(line) && (pages || shared);
    line->held_pages += changed ? pages : 0;
    line->shared_entries += changed ? shared : 0;
    if (has_several_classes(pool)) {
        int64_t gained[CLASSES_MAX] = {0};
        count_by_class(pool, &edit->now.entry, 1, gained);
        count_by_class(pool, &edit->was, -1, gained);
        for (unsigned id = 1; id < CLASSES_MAX; id++) {
            line->class_pages[id] += (uint64_t)gained[id];
            changed |= gained[id] != 0;
        }
    }
    if (changed)
        line_put(txn, line);
}

static void apply_edit(struct txn *txn, struct map_change *change, const struct map_edit *edit)
{
    const struct mapping *now = &edit->now;
    if (edit->exists)
        put_entry(txn, change->pool, now);
    else
        txn_delete(txn, map_key(now->line, now->chunk, now->epoch));
    if (now->entry.indexed != edit->was.indexed)
        changes_index(txn, now, now->entry.indexed);
    base_owner_change(txn, now, edit->was.address, now->entry.address);
    BITS_EACH (page, edit->moved_in) {
        uint64_t place = now->entry.places[page];
        slot_owner_set(touch(change, place)->owners, place % CHUNK_PAGES, now);
    }
    if (entry_can_fold(&now->entry) && !entry_can_fold(&edit->was))
        fold_note(txn, change->pool, now);
    count_in_line(txn, change->pool, edit);
}

/* A volume's change is of one chunk, and gives up only pages that nobody else sees. */
static void count_in_volume(struct txn *txn, const struct map_change *change)
{
    struct volume *volume = change->volume ? change->volume : change->owner;
    int64_t own_pages = 0;
    for (size_t i = 0; volume && is_tracked(volume) && i < change->edits.count; i++)
        own_pages += own_pages_gained(volume, &change->edits.at[i].now, &change->edits.at[i].was);
    if (!volume || (!own_pages && !change->mapped_bytes))
        return;
    if (own_pages)
        reservation_gain(volume, change->edits.at->now.chunk, own_pages);
    volume->info.used_bytes += (uint64_t)change->mapped_bytes;
    volume_put_use(txn, volume);
}

static void apply(struct txn *txn, struct map_change *change)
{
    struct pool *pool = change->pool;
    for (size_t i = 0; i < change->edits.count; i++)
        apply_edit(txn, change, &change->edits.at[i]);
    for (size_t i = 0; i < change->chunks.count; i++) {
        const struct touched_chunk *chunk = &change->chunks.at[i];
        unsigned gained = chunk->after & ~chunk->before, freed = chunk->before & ~chunk->after;
        if (chunk->owners)
            slot_owners_put(txn, chunk->owners);
        if (gained)
            pages_use(txn, pool, chunk->address, gained);
        if (freed && pages_release(txn, pool, chunk->address, freed))
            slot_owners_delete(txn, pool, chunk->address);
    }
    for (size_t i = 0; i < change->pages.count; i++) {
        const struct logged_page *logged = &change->pages.at[i];
        pool_write_page(txn, pool, logged->address, logged->page, logged->first);
    }
    count_in_volume(txn, change);
}

static void change_free(struct map_change *change)
{
    for (size_t i = 0; i < change->chunks.count; i++) {
        const struct touched_chunk *chunk = &change->chunks.at[i];
        if (chunk->pinned)
            chunk_unpin(change->pool, chunk->address);
        if (chunk->owners)
            slot_owners_unpin(change->pool, chunk->owners);
    }
    for (size_t i = 0; i < change->pages.count; i++)
        page_drop(&change->pool->store.pages, change->pages.at[i].page);
    if (change->locked)
        lock_release(&change->pool->sharing_lock);
    free(change->edits.at);
    free(change->chunks.at);
    free(change->pages.at);
}

/* Pages that cannot be destaged must not fill the cache of the classes that go on. */
static int check_in_reach(const struct map_change *change)
{
    for (size_t i = 0; i < change->pages.count && !pool_available(change->pool) && pool_usable(change->pool);
         i++) {
        if (!class_available(address_class(change->pool, change->pages.at[i].address)))
            return EAGAIN;
    }
    return 0;
}

int change_commit(struct map_change *change, int status, uint64_t deadline)
{
    struct pool *pool = change->pool;
    bool wanted = !status && (change->edits.count || change->pages.count);
    if (wanted && !(status = prepare(change)))
        status = change->volume || change->pages.count ? pool_wait_for_room(pool, deadline)
                                                       : store_wait_for_room(&pool->store, deadline);
    if (wanted && !status && !(status = check_in_reach(change))) {
        struct txn *txn = txn_begin(&pool->store);
        apply(txn, change);
        txn_commit(txn);
    }
    change_free(change);
    return status;
}

int change_commit_unlogged(struct map_change *change)
{
    int status = prepare(change);
    struct txn *txn = txn_begin_unlogged(&change->pool->store);
    if (!status)
        apply(txn, change);
    txn_commit_quietly(txn);
    change_free(change);
    return status;
}
