/*
 * What has been lost, in the volumes' terms. A KEY_LOST entry only says that a chunk may have lost sectors;
 * the row records and the map entries say which, and whether anyone still sees them.
 */
#include "reo/volume/catalogue.h"

struct loss_survey {
    struct pool *pool;
    bool retry, stop;
    bool (*each)(void *argument, const struct lost_range *range);
    void *argument;
    const struct volume *only; /* or NULL */
    uint64_t bytes;
    mapping_array owners;
    /* Of the owner at hand: */
    uint64_t chunk;
    uint8_t sectors[CHUNK_PAGES];
    unsigned seen;
};

bool member_overdue(const struct pool *pool, unsigned disk)
{
    const struct store *store = &pool->store;
    const struct member_entry *entry = disk_entry(store->members, disk);
    /* The stored time outlasts a restart. The one since the pool saw it go is right whatever the date. */
    uint64_t now = store_unix_seconds(store), by_date = now - min_u64(entry->left, now);
    uint64_t seen = (sched_now(store->sched) - disk_report(store->members, disk).state_since) / SECOND;
    return !disk_is_live(store->members, disk) &&
           (entry->flags & MEMBER_HAS_FAILED || max_u64(by_date, seen) >= pool->settings.rebuild_delay);
}

/* Pages whose rows cannot supply them, unless the cache can. */
static int unreadable_pages(struct pool *pool, uint64_t address, unsigned *pages)
{
    *pages = 0;
    for (unsigned i = 0; i < CHUNK_PAGES; i++) {
        struct segment *segment = segment_find(&pool->exec.segments, address_segment(address));
        if (!segment)
            return 0;
        uint32_t number;
        unsigned page;
        layout_split(segment->layout, address + i, &number, &page);
        struct row *row = row_create(&pool->exec, segment, number);
        int status = row_read_record(&pool->exec, row);
        *pages |= row->pages[page].lost && !cache_find(pool, address + i) ? 1u << i : 0;
        row_free(&pool->exec, row);
        if (status)
            return status;
    }
    return 0;
}

static void read_again(struct pool *pool, uint64_t address, unsigned pages)
{
    struct page *page = page_take(&pool->store.pages);
    BITS_EACH (i, pages)
        pool_read(pool, &(struct page_io){.address = address + i, .bytes = page->bytes}, 1, false);
    page_drop(&pool->store.pages, page);
}

static unsigned report(void *argument, struct volume *volume, unsigned pages)
{
    struct loss_survey *survey = argument;
    survey->seen |= pages;
    if (!survey->each)
        return pages;
    /* A draft has the name of a volume that may be sound, or not there yet. */
    if (survey->only ? volume != survey->only : volume->draft)
        return 0;
    struct lost_range range = {.volume_id = volume->info.id};
    for (unsigned sector = 0; sector <= CHUNK_PAGES * SECTORS_PER_PAGE && !survey->stop; sector++) {
        uint64_t offset = survey->chunk * CHUNK_BYTES + (uint64_t)sector * SECTOR_BYTES;
        if (sector < CHUNK_PAGES * SECTORS_PER_PAGE && offset < volume->info.size_bytes &&
            pages & BIT(sector / SECTORS_PER_PAGE) &&
            survey->sectors[sector / SECTORS_PER_PAGE] >> sector % SECTORS_PER_PAGE & 1) {
            range.offset = range.length ? range.offset : offset;
            range.length += SECTOR_BYTES;
        } else if (range.length) {
            survey->stop = !survey->each(survey->argument, &range);
            range.length = 0;
        }
    }
    return 0;
}

/* Makes it the owner at hand. Returns its pages in the chunk at `address` that have lost any. */
static unsigned note_lost_sectors(struct loss_survey *survey, const struct mapping *owner, uint64_t address,
                                  unsigned unreadable_slots)
{
    unsigned damaged = 0;
    survey->chunk = owner->chunk;
    survey->seen = 0;
    BITS_EACH (page, owner->entry.written) {
        uint64_t place = owner->entry.places[page];
        survey->sectors[page] = unreadable_slots & BIT(place % CHUNK_PAGES) ? 0xff : owner->entry.lost[page];
        damaged |= chunk_of(place) == address && survey->sectors[page] ? 1u << page : 0;
    }
    return damaged;
}

/* The owners' chunk locks are held. Sets *matters if the hint is still needed. */
static int survey_owners(struct loss_survey *survey, uint64_t address, bool *matters)
{
    unsigned pages;
    uint8_t all[CHUNK_PAGES] = {0};
    int status = unreadable_pages(survey->pool, address, &pages);
    if (!status && pages && survey->retry) {
        read_again(survey->pool, address, pages);
        status = unreadable_pages(survey->pool, address, &pages);
    }
    for (size_t i = 0; i < survey->owners.count && !status; i++) {
        const struct mapping *owner = &survey->owners.at[i];
        unsigned damaged = note_lost_sectors(survey, owner, address, pages);
        *matters |= damaged != 0;
        status = damaged ? mapping_viewers(survey->pool, owner, damaged, report, survey) : 0;
        BITS_EACH (page, survey->seen)
            all[owner->entry.places[page] % CHUNK_PAGES] |= survey->sectors[page];
    }
    for (unsigned page = 0; page < CHUNK_PAGES; page++) {
        survey->bytes += bit_count(all[page]) * SECTOR_BYTES;
        *matters |= survey->owners.count && cache_find(survey->pool, address + page);
    }
    return status;
}

static int survey_chunk(struct loss_survey *survey, uint64_t address)
{
    struct pool *pool = survey->pool;
    key_array locks = {0};
    uint64_t changes = pool->exec.lost_changes;
    bool matters = false;
    lock_take(&pool->gate, LOCK_SHARED);
    int status = owners_add_locks(pool, address, &locks);
    locks.count = chunks_lock(pool, locks.at, locks.count);
    if (!status && !(status = owners_locked(pool, address, &locks, &survey->owners)) && survey->owners.count)
        status = survey_owners(survey, address, &matters);
    bool hint_is_spent = !status && !matters && changes == pool->exec.lost_changes;
    if (hint_is_spent && !pool->store.read_only && store_has_room(&pool->store)) {
        struct txn *txn = txn_begin(&pool->store);
        txn_delete(txn, key_make(KEY_LOST, 0, address, 0));
        txn_commit(txn);
    }
    chunks_unlock(pool, locks.at, locks.count);
    lock_release(&pool->gate);
    free(locks.at);
    return status == EBUSY ? 0 : status;
}

static int survey_all(struct loss_survey *survey)
{
    struct value value;
    int status = 0;
    for (struct key key = key_make(KEY_LOST, 0, 0, 0); !status && !survey->stop; key = key_after(key)) {
        if (!(status = tree_seek(survey->pool->store.tree, &key, key_scope_end(key), &value)))
            status = survey_chunk(survey, key.b);
        fiber_yield(survey->pool->store.sched);
    }
    free(survey->owners.at);
    return status == ENOENT ? 0 : status;
}

static void publish(struct pool *pool, uint64_t bytes)
{
    if (bytes > pool->lost_bytes)
        store_event(&pool->store, EVENT_DATA_LOST,
                    "pool %s has lost %llu bytes; reoctl pool errors lists them", pool->store.format->name,
                    (unsigned long long)bytes);
    pool->lost_bytes = bytes;
}

int lost_recount(struct pool *pool, bool retry)
{
    struct loss_survey survey = {.pool = pool, .retry = retry};
    int status = survey_all(&survey);
    if (!status)
        publish(pool, survey.bytes);
    return status;
}

static bool note_first(void *offset, const struct lost_range *range)
{
    *(uint64_t *)offset = range->offset;
    return false;
}

int lost_in_volume(struct volume *volume, uint64_t *offset)
{
    *offset = UINT64_MAX;
    return survey_all(
        &(struct loss_survey){.pool = volume->pool, .each = note_first, .argument = offset, .only = volume});
}

/* The marks are not logged. Until a checkpoint has them, each forced opening finds the same gaps again. */
static int mark_lost(struct pool *pool, uint64_t address, mapping_array *owners)
{
    int status = chunk_owners(pool, chunk_of(address), owners);
    for (size_t i = 0; i < owners->count && !status; i++) {
        struct map_change change = {.pool = pool};
        struct mapping marked = owners->at[i];
        BITS_EACH (page, marked.entry.written)
            marked.entry.lost[page] |= marked.entry.places[page] == address ? 0xff : 0;
        change_put(&change, &marked, &owners->at[i].entry);
        if (change.edits.count)
            store_reached(&pool->store, "unplaced page lost");
        status = change_commit_unlogged(&change);
    }
    return status;
}

int lost_mark_unplaced(struct pool *pool)
{
    mapping_array owners = {0};
    int status = 0;
    for (size_t i = 0; i < pool->missing.all.count && !status; i++) {
        const struct missing_page *page = pool->missing.all.at[i];
        bool arrived = page->settled;
        if (!arrived && !(status = unplaced_arrived(pool, page, &arrived)) && !arrived)
            status = mark_lost(pool, page->node.key, &owners);
    }
    free(owners.at);
    unplaced_free(pool);
    return status;
}

int pool_errors(struct pool *pool, bool (*each)(void *argument, const struct lost_range *range),
                void *argument, struct error *err)
{
    int status = pool_enter(pool, false, err);
    if (status)
        return status;
    struct loss_survey survey = {.pool = pool, .each = each, .argument = argument};
    if (!(status = store_error(&pool->store, survey_all(&survey), err)) && !survey.stop)
        publish(pool, survey.bytes);
    pool_leave(pool);
    return status;
}
