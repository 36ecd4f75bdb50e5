/*
 * Writing volumes. Each chunk is one transaction: its pages, and their new places if they get any.
 *
 * A page is overwritten where it is only if nobody else sees it. Otherwise, and wherever that is cheaper, it
 * goes to room that is held for it, which the transaction puts into use. The map never points to a page that
 * is neither logged in the same or an earlier transaction nor in its place, where it is durable once that
 * transaction is.
 */
#include "reo/volume/catalogue.h"

#define REMAP_CHUNKS_MIN \
    4 /* a smaller overwrite of whole chunks stays in place, unless it continues a stream */
#define DIRECT_COPY_PAGES_MIN 8
#define UPDATE_BYTES_MAX MIB
#define OWED_RETRY_INTERVAL (5 * MILLISECOND)
#define REMAP_FREE_SHARE \
    16 /* with less than one page in so many free, gaps cost more than updates in place */

/* The part of a write that falls in one chunk. */
struct write_piece {
    struct volume *volume;
    bool in_order;            /* it belongs to a sequential stream */
    size_t request_bytes;     /* if it is the first of its request; or 0 */
    struct pool_class *class; /* for new places */
    struct chunk_view view;
    struct map_entry patch;
    unsigned own;       /* pages with a place that nobody else sees */
    unsigned staying;   /* in those places */
    unsigned inherited; /* staying in older entries, and so not in the patch */
    uint64_t base;      /* a chunk that is held for it; or 0 */
    struct held_pages held;
    uint64_t admitted; /* pages, in `class` */
    uint64_t deadline;
    uint8_t sectors[CHUNK_PAGES];    /* by page, those that the write brings */
    struct page *pages[CHUNK_PAGES]; /* to be logged */
};

/*
 * Fills the pages in `mask` with what they hold now. Those in *checked come with their sums.
 * What cannot be read is lost for good, by the sector, even if an absent member could bring it back: waiting
 * for one could keep the chunk's sound pages from being written for days.
 */
static int fetch_old(struct write_piece *piece, unsigned mask, unsigned *checked)
{
    struct page_io reads[CHUNK_PAGES], *read = reads;
    BITS_EACH (page, mask & ~piece->view.written)
        memset(piece->pages[page]->bytes, 0, PAGE_BYTES);
    BITS_EACH (page, mask & piece->view.written)
        *read++ = (struct page_io){.address = piece->view.places[page], .bytes = piece->pages[page]->bytes};
    if (read > reads)
        pool_read_to_copy(piece->volume->pool, reads, (size_t)(read - reads));
    read = reads;
    BITS_EACH (page, mask & piece->view.written) {
        if (read->status && read->status != EIO)
            return read->status;
        if (read->status)
            memset(read->bytes, 0, PAGE_BYTES);
        piece->patch.lost[page] = read->status ? 0xff : piece->view.lost[page];
        piece->pages[page]->sum = read->sum;
        *checked |= read++->status ? 0 : 1u << page;
    }
    return 0;
}

/* Those that the patch covers. */
static int build_pages(struct write_piece *piece, size_t start, size_t length, const uint8_t *bytes)
{
    unsigned partial = 0, checked = 0;
    for (size_t sector = start / SECTOR_BYTES; sector < (start + length) / SECTOR_BYTES; sector++)
        piece->sectors[sector / SECTORS_PER_PAGE] |= 1 << sector % SECTORS_PER_PAGE;
    BITS_EACH (page, piece->patch.covers) {
        piece->pages[page] = page_take(&piece->volume->pool->store.pages);
        partial |= piece->sectors[page] == 0xff ? 0 : 1u << page;
    }
    int status = fetch_old(piece, partial, &checked);
    BITS_EACH (page, status ? 0 : piece->patch.covers) {
        size_t from = max_u64(start, page * PAGE_BYTES),
               to = min_u64(start + length, (page + 1) * PAGE_BYTES);
        if (from < to)
            memcpy(piece->pages[page]->bytes + from % PAGE_BYTES, bytes + (from - start), to - from);
        if (from < to || !(checked >> page & 1))
            piece->pages[page]->sum =
                page_sum(&piece->volume->pool->store.format->key, piece->pages[page]->bytes);
        piece->patch.lost[page] &= ~piece->sectors[page];
    }
    return status;
}

/* Those of the pages that it holds which no other entry has. */
static int unshared_pages(struct pool *pool, const struct map_entry *entry, unsigned *pages)
{
    mapping_array owners = {0};
    int status = 0;
    if (entry->shared) {
        lock_take(&pool->sharing_lock, LOCK_EXCLUSIVE);
        status = base_owners(pool, entry->address, &owners);
        lock_release(&pool->sharing_lock);
    }
    bool alone = !entry->shared || owners.count == 1;
    *pages = alone ? entry_held(entry) : entry_scattered(entry);
    free(owners.at);
    return status;
}

static int find_own_pages(struct write_piece *piece)
{
    struct pool *pool = piece->volume->pool;
    const struct mapping *top = &piece->view.top;
    int status = mapping_private(piece->volume, top) ? unshared_pages(pool, &top->entry, &piece->own) : 0;
    /* Those in a class that is out of reach get new places. */
    BITS_EACH (page, pool_usable(pool) && !pool_available(pool) ? piece->own : 0) {
        uint64_t place = top->entry.kept & BIT(page) ? top->entry.address : top->entry.places[page];
        piece->own &= class_available(address_class(pool, place)) ? ALL_PAGES : ~BIT(page);
    }
    return status;
}

/* A chunk that is in the hot class stays there. */
static struct pool_class *class_for(const struct write_piece *piece)
{
    struct pool_class *hot = hot_class(piece->volume->pool);
    const struct chunk_view *view = &piece->view;
    bool is_hot = hot && piece->volume->class_id == AUTO_CLASS_ID && view->written &&
                  address_class(hot->pool, view->places[__builtin_ctz(view->written)]) == hot;
    return is_hot && class_available(hot) ? hot : volume_class(piece->volume);
}

/* Whether to try again in the volume's own class, after the hot one had no room. */
static bool falls_back(struct write_piece *piece, int status)
{
    if ((status != ENOSPC && status != EAGAIN) || piece->class == volume_class(piece->volume))
        return false;
    admission_end(piece->class, &piece->admitted);
    piece->class = volume_class(piece->volume);
    return true;
}

/* A `shared` mark that no longer holds is dropped. */
static void keep_in_place(struct write_piece *piece, unsigned pages)
{
    const struct map_entry *entry = &piece->view.top.entry;
    piece->staying |= pages;
    piece->patch.written |= pages;
    BITS_EACH (page, pages & entry_scattered(entry))
        piece->patch.places[page] = entry->places[page];
    if (piece->staying & entry->kept)
        entry_set_base(&piece->patch, entry->address, piece->staying & entry->kept,
                       piece->staying & entry->kept);
}

/* A lost page is written where it is, since that mends its row and its sector too. */
static bool remapping_pays(struct pool_class *class)
{
    const struct pool *pool = class->pool;
    if (pool->lost_bytes || pool->lost_counted != pool->exec.lost_changes)
        return false;
    struct room room = class_room(class);
    return pool->settings.remap && (room.empty + room.gaps) * (REMAP_FREE_SHARE - 1) >= room.used;
}

/* Of its own pages, those that are cheaper to write where they are, or would lose their order elsewhere. */
static unsigned pages_best_in_place(const struct write_piece *piece)
{
    struct pool *pool = piece->volume->pool;
    unsigned own = piece->own & piece->patch.covers, best = own & ~piece->view.written;
    if (piece->patch.covers == ALL_PAGES)
        return piece->view.top.entry.kept == own && own == ALL_PAGES ? own : 0;
    if (!own || piece->in_order || !remapping_pays(piece->class))
        return own;
    BITS_EACH (page, own & piece->view.written) {
        const struct cached_page *cached = cache_find(pool, piece->view.places[page]);
        best |= cached && cached->band ? 1u << page : 0; /* it is to be destaged there anyway */
    }
    return best;
}

/* Whether the rest of the chunk is likely to follow, and a purge would take back the slots that stay unused.
 */
static bool wants_base(const struct write_piece *piece)
{
    const struct volume *volume = piece->volume;
    if (piece->patch.covers == ALL_PAGES)
        return true;
    if (!piece->view.written)
        return piece->in_order || !volume->pool->settings.remap;
    return piece->in_order && piece->patch.covers & 1 && !mapping_private(volume, &piece->view.top) &&
           line_has_snapshot(volume->line, 0, volume->line->epoch);
}

/* For room that makes a write cheaper, and that it may be able to do without. */
static enum room_request admission_of(const struct volume *volume)
{
    return volume->info.reserved ? ADMIT_BORROWED : ADMIT_ORDINARY;
}

static int admit(struct write_piece *piece, enum room_request kind, size_t pages)
{
    admission_end(piece->class, &piece->admitted);
    return admission_begin(piece->class, kind, pages, &piece->admitted);
}

static int place_in_new_base(struct write_piece *piece)
{
    int status = admit(piece, admission_of(piece->volume), CHUNK_PAGES);
    if (!status && !piece->base)
        status = chunk_hold(piece->class, CLAIM_USER, &piece->base);
    if (!status)
        entry_set_base(&piece->patch, piece->base, piece->patch.covers, ALL_PAGES);
    return status;
}

/* The room is there, but other writes and jobs may be holding all of it for a moment. */
static int hold_owed_pages(struct write_piece *piece, size_t count)
{
    struct store *store = &piece->volume->pool->store;
    for (;;) {
        int status = pages_hold(piece->class, count, &piece->held);
        struct room room = class_room(piece->class);
        bool hope = room.empty + room.gaps >= count && extents_have_room(store->tree);
        if (status != ENOSPC || !hope || store_now(store) >= piece->deadline)
            return status;
        store_reached(store, "reserved write waits for held room");
        fiber_sleep(store->sched, OWED_RETRY_INTERVAL);
    }
}

static int scatter(struct write_piece *piece, enum room_request kind)
{
    unsigned pages = piece->patch.covers & ~piece->staying;
    int status = pages ? admit(piece, kind, bit_count(pages)) : 0;
    if (pages && !status)
        status = kind == ADMIT_OWED ? hold_owed_pages(piece, bit_count(pages))
                                    : pages_hold(piece->class, bit_count(pages), &piece->held);
    size_t next = 0;
    BITS_EACH (page, status ? 0 : pages) {
        piece->patch.written |= 1u << page;
        piece->patch.places[page] = piece->held.addresses[next++];
    }
    return status;
}

/* Older entries may have pages that nobody else sees any more. Those entries do not change, so none may be
 * lost. */
static int keep_inherited(struct write_piece *piece)
{
    struct volume *volume = piece->volume;
    struct map_walk walk = {volume->line, volume->line->epoch, piece->view.top.chunk,
                            piece->patch.covers & ~piece->staying};
    struct mapping found;
    unsigned pages;
    int status;
    while (!(status = map_walk_next(volume->pool, &walk, &found, &pages))) {
        unsigned unshared = 0;
        pages &= found.entry.written;
        BITS_EACH (page, pages)
            pages &= found.entry.lost[page] || piece->patch.lost[page] ? ~(1u << page) : ALL_PAGES;
        if (pages && ((status = unshared_pages(volume->pool, &found.entry, &unshared)) ||
                      (status = pages_seen_only_by(volume, &found, &pages))))
            return status;
        piece->inherited |= pages & unshared;
    }
    piece->patch.covers &= ~piece->inherited;
    return status == ENOENT ? 0 : status;
}

/* An overwrite that needs no room never fails for lack of it. */
static int place_by_page(struct write_piece *piece)
{
    keep_in_place(piece, pages_best_in_place(piece));
    if (piece->staying == piece->patch.covers)
        return 0;
    int status = !piece->staying && wants_base(piece) ? place_in_new_base(piece) : ENOSPC;
    if (status == ENOSPC && piece->patch.covers != ALL_PAGES)
        status = scatter(piece, admission_of(piece->volume));
    if (status != ENOSPC && status != EAGAIN)
        return status;
    keep_in_place(piece, piece->own & piece->patch.covers);
    if ((status = keep_inherited(piece)))
        return status;
    status = scatter(piece, piece->volume->info.reserved ? ADMIT_OWED : ADMIT_ORDINARY);
    return falls_back(piece, status) ? scatter(piece, ADMIT_ORDINARY) : status;
}

/* Without page maps. The copy of a chunk that others see is mostly old data, which need not pass through the
 * log. */
static int place_by_chunk(struct write_piece *piece)
{
    struct pool *pool = piece->volume->pool;
    if (piece->own) {
        keep_in_place(piece, piece->patch.covers);
        return 0;
    }
    struct chunk_write copy = {.buffers = piece->pages, .pages = piece->patch.covers};
    if (piece->view.written)
        store_reached(&pool->store, "remap on write");
    if (piece->view.written && bit_count(copy.pages) >= DIRECT_COPY_PAGES_MIN)
        direct_write(piece->class, &copy, 1, NULL);
    if (copy.address)
        store_reached(&pool->store, "remap past the log");
    BITS_EACH (page, copy.address ? copy.pages : 0) {
        page_drop(&pool->store.pages, piece->pages[page]);
        piece->pages[page] = NULL;
    }
    piece->base = copy.address;
    return place_in_new_base(piece);
}

static int commit_piece(struct write_piece *piece)
{
    struct map_change change = {.pool = piece->volume->pool, .volume = piece->volume};
    BITS_EACH (page, piece->patch.written) {
        bool held_ours = piece->staying & piece->view.written & BIT(page) && !piece->view.lost[page];
        if (piece->pages[page])
            change_log_page(&change, piece->patch.places[page], piece->pages[page], !held_ours);
    }
    BITS_EACH (page, piece->inherited)
        change_log_page(&change, piece->view.places[page], piece->pages[page], false);
    int status = piece->patch.covers ? change_patch(&change, &piece->view, &piece->patch) : 0;
    return change_commit(&change, status, piece->deadline);
}

static int write_logged(struct write_piece *piece, uint64_t offset, size_t length, const uint8_t *bytes)
{
    struct pool *pool = piece->volume->pool;
    bool by_page = format_remaps(pool->store.format);
    int status = volume_view(piece->volume, offset / CHUNK_BYTES, ALL_PAGES, &piece->view);
    if (status || (status = find_own_pages(piece)))
        return status;
    piece->class = class_for(piece);
    if (piece->request_bytes && piece->request_bytes <= READ_KEEP_BYTES_MAX)
        heat_note(piece->volume, offset, piece->request_bytes, &piece->view);
    piece->patch.covers =
        (uint16_t)(pages_touched(offset, length) | (by_page || piece->own ? 0 : piece->view.written));
    if (!(status = build_pages(piece, offset % CHUNK_BYTES, length, bytes)) &&
        !(status = by_page ? place_by_page(piece) : place_by_chunk(piece)))
        status = commit_piece(piece);
    admission_end(piece->class, &piece->admitted);
    if (piece->base)
        chunks_give_back(pool, piece->base, 1);
    pages_give_back(pool, &piece->held);
    for (unsigned page = 0; page < CHUNK_PAGES; page++)
        page_drop(&pool->store.pages, piece->pages[page]);
    return status;
}

/* The chunk is held, and already has the data. With a `status`, it is only given back. */
static int adopt_chunk(struct volume *volume, uint64_t chunk, uint64_t address, int status, uint64_t deadline)
{
    struct chunk_view view;
    struct map_entry patch = {0};
    entry_set_base(&patch, address, ALL_PAGES, ALL_PAGES);
    if (!status && !(status = volume_view(volume, chunk, ALL_PAGES, &view)))
        status = volume_patch(volume, &view, &patch, deadline);
    chunks_give_back(volume->pool, address, 1);
    return status;
}

static bool is_large(const struct volume *volume, uint64_t offset, size_t whole)
{
    return whole >= min_u64(REMAP_CHUNKS_MIN, volume_class(volume)->layout->band_chunks) ||
           (whole && offset == volume->next_write);
}

/* Scattered overwrites of a few chunks stay in place: moving them would leave no band empty. */
static int worth_direct(struct volume *volume, uint64_t offset, size_t whole, bool *worth)
{
    struct chunk_view view;
    *worth = is_large(volume, offset, whole);
    if (*worth || !whole)
        return 0;
    int status = volume_view(volume, divide_up(offset, CHUNK_BYTES), 1, &view);
    *worth = !status && !mapping_private(volume, &view.top);
    return status;
}

int range_write(struct volume *volume, uint64_t offset, size_t length, const uint8_t *buffer,
                uint64_t deadline)
{
    uint64_t first = divide_up(offset, CHUNK_BYTES), end = (offset + length) / CHUNK_BYTES;
    size_t whole = end > first ? end - first : 0;
    bool direct;
    int status = worth_direct(volume, offset, whole, &direct);
    if (status)
        return status;
    bool continues = offset == volume->next_write && volume->writes.unanswered;
    uint64_t streak = offset == volume->next_write ? volume->written_in_order : 0;
    volume->written_in_order = streak + length;
    volume->next_write = offset + length;
    struct chunk_write chunks[VOLUME_IO_BYTES_MAX / CHUNK_BYTES];
    for (size_t i = 0; i < whole; i++)
        chunks[i] = (struct chunk_write){.bytes = (uint8_t *)buffer + ((first + i) * CHUNK_BYTES - offset),
                                         .pages = ALL_PAGES};
    struct pool_class *class = volume_class(volume);
    uint64_t admitted = 0;
    if (direct && !admission_begin(class, admission_of(volume), whole * CHUNK_PAGES, &admitted))
        direct_write(class, chunks, whole, continues ? &volume->writes : NULL);
    for (size_t done = 0, part; done < length; done += part) {
        uint64_t at = offset + done, chunk = at / CHUNK_BYTES;
        part = min_u64(length - done, CHUNK_BYTES - at % CHUNK_BYTES);
        if (chunk >= first && chunk - first < whole && chunks[chunk - first].address)
            status = adopt_chunk(volume, chunk, chunks[chunk - first].address, status, deadline);
        else if (!status)
            status = write_logged(&(struct write_piece){.volume = volume,
                                                        .in_order = streak >= CHUNK_BYTES,
                                                        .request_bytes = done ? 0 : length,
                                                        .deadline = deadline},
                                  at, part, buffer + done);
    }
    admission_end(class, &admitted);
    volume->pool->written_bytes += length;
    return status;
}

int volume_write(struct volume *volume, uint64_t offset, size_t length, const void *buffer, bool fua)
{
    struct volume_access access;
    int status = length > VOLUME_IO_BYTES_MAX ? EINVAL : access_begin(&access, volume, offset, length, true);
    if (status)
        return status;
    struct fair_turn turn = fair_begin(volume->pool, &volume->tenant, length, true);
    fua |= turn.rationed;
    access.deadline -= turn.goes_first ? REQUEST_PATIENCE : 0; /* see request_is_overdue */
    struct pool_class *class = volume_class(volume);
    uint64_t pages = divide_up(length, PAGE_BYTES);
    class->pages_being_written += pages;
    write_await_slabs(class);
    if (length >= CHUNK_BYTES && is_large(volume, offset, length / CHUNK_BYTES))
        large_write_await_room(volume_class(volume), length / CHUNK_BYTES);
    bool streams = length >= CHUNK_BYTES && offset == volume->next_write;
    if (streams)
        stream_write_begins(&volume->writes, fua || volume->info.sync_always);
    if (!(status = range_lock(volume, offset, length, LOCK_EXCLUSIVE, false))) {
        status = range_write(volume, offset, length, buffer, access.deadline);
        range_unlock(volume, offset, length);
    }
    class->pages_being_written -= pages;
    status = access_end_write(&access, status, fua);
    /* Nothing has run since the volume was let go. */
    fair_end(volume->pool, &volume->tenant, &turn);
    if (streams)
        stream_write_ends(volume->pool, &volume->writes);
    return status;
}

int volume_update(struct volume *volume, uint64_t offset, size_t length,
                  bool (*change)(void *argument, uint8_t *bytes), void *argument, bool fua)
{
    struct volume_access access;
    int status = length > UPDATE_BYTES_MAX ? EINVAL : access_begin(&access, volume, offset, length, true);
    if (status)
        return status;
    if (!(status = range_lock(volume, offset, length, LOCK_EXCLUSIVE, false))) {
        uint8_t *bytes = must_alloc_pages(divide_up(length, PAGE_BYTES));
        if (!(status = range_read(volume, offset, length, bytes, true, NULL)) && change(argument, bytes))
            status = range_write(volume, offset, length, bytes, access.deadline);
        free(bytes);
        range_unlock(volume, offset, length);
    }
    return access_end_write(&access, status, fua);
}
