/*
 * Writing volumes. Each chunk is one transaction: its pages, and its new place if it needs one.
 *
 * A chunk is overwritten where it is only if nobody else sees it. Otherwise the write goes to a chunk that is
 * held for it, which the transaction puts into use or, after a failure, gives up. The map never points to a
 * page that is neither logged in the same or an earlier transaction nor in its place, where it is durable
 * once that transaction is.
 */
#include "reo/volume/catalogue.h"

#define REMAP_CHUNKS_MIN 4 /* a smaller overwrite stays in place, unless it continues a stream */
#define DIRECT_COPY_PAGES_MIN 8
#define UPDATE_BYTES_MAX MIB

/* The part of a write that falls in one chunk. */
struct write_piece {
    struct volume *volume;
    struct mapping found;
    struct map_entry entry;          /* as it will be */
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
    struct page_io reads[CHUNK_PAGES];
    size_t count = 0;
    BITS_EACH (page, mask) {
        if (piece->found.entry.written >> page & 1)
            reads[count++] = (struct page_io){.address = piece->found.entry.address + page,
                                              .bytes = piece->pages[page]->bytes};
        else
            memset(piece->pages[page]->bytes, 0, PAGE_BYTES);
    }
    if (count)
        pool_read_to_copy(piece->volume->pool, reads, count);
    for (size_t i = 0; i < count; i++) {
        unsigned page = reads[i].address % CHUNK_PAGES;
        if (reads[i].status && reads[i].status != EIO)
            return reads[i].status;
        if (reads[i].status) {
            memset(reads[i].bytes, 0, PAGE_BYTES);
            piece->entry.lost[page] = 0xff;
        } else {
            piece->pages[page]->sum = reads[i].sum;
            *checked |= 1u << page;
        }
    }
    return 0;
}

static int build_pages(struct write_piece *piece, bool moves, size_t start, size_t length,
                       const uint8_t *bytes)
{
    unsigned mask = moves ? piece->found.entry.written : 0, partial = 0, checked = 0;
    for (size_t sector = start / SECTOR_BYTES; sector < (start + length) / SECTOR_BYTES; sector++) {
        piece->sectors[sector / SECTORS_PER_PAGE] |= 1 << sector % SECTORS_PER_PAGE;
        mask |= 1u << sector / SECTORS_PER_PAGE;
    }
    BITS_EACH (page, mask) {
        piece->pages[page] = page_take(&piece->volume->pool->store.pages);
        partial |= piece->sectors[page] == 0xff ? 0 : 1u << page;
    }
    int status = fetch_old(piece, partial, &checked);
    BITS_EACH (page, status ? 0 : mask) {
        size_t from = max_u64(start, page * PAGE_BYTES),
               to = min_u64(start + length, (page + 1) * PAGE_BYTES);
        if (from < to)
            memcpy(piece->pages[page]->bytes + from % PAGE_BYTES, bytes + (from - start), to - from);
        if (from < to || !(checked >> page & 1))
            piece->pages[page]->sum =
                page_sum(&piece->volume->pool->store.format->key, piece->pages[page]->bytes);
        piece->entry.lost[page] &= ~piece->sectors[page];
    }
    piece->entry.written |= mask;
    return status;
}

/* Whether the chunk may be overwritten where it is. A `shared` mark that no longer holds is dropped. */
static int check_in_place(struct write_piece *piece, bool *in_place)
{
    *in_place = piece->found.entry.address && mapping_private(piece->volume, &piece->found);
    if (!*in_place || !piece->found.entry.shared)
        return 0;
    mapping_array owners = {0};
    struct pool *pool = piece->volume->pool;
    lock_take(&pool->sharing_lock, LOCK_EXCLUSIVE);
    int status = map_owners(pool, piece->found.entry.address, &owners);
    lock_release(&pool->sharing_lock);
    *in_place = owners.count == 1;
    free(owners.at);
    return status;
}

static bool same_entry(const struct map_entry *a, const struct map_entry *b)
{
    return a->address == b->address && a->written == b->written && a->shared == b->shared &&
           memcmp(a->lost, b->lost, sizeof a->lost) == 0;
}

static void use_or_abandon(struct txn *txn, struct pool *pool, uint64_t address, int status)
{
    if (status)
        chunk_abandon(txn, pool, address);
    else
        chunk_use(txn, pool, address);
}

static int commit_piece(struct write_piece *piece, bool in_place, uint64_t deadline)
{
    struct pool *pool = piece->volume->pool;
    int status = in_place ? 0 : chunk_hold(pool, CLAIM_USER, &piece->entry.address);
    if (status)
        return status;
    bool remaps = !same_entry(&piece->entry, &piece->found.entry);
    struct remapping remapping = {piece->volume, &piece->found, .entry = &piece->entry};
    status = remaps ? remap_prepare(&remapping, deadline) : pool_wait_for_room(pool, deadline);
    struct txn *txn = txn_begin(&pool->store);
    if (!status && remaps)
        remap(txn, &remapping);
    if (!in_place)
        use_or_abandon(txn, pool, piece->entry.address, status);
    for (unsigned page = 0; page < CHUNK_PAGES && !status; page++) {
        const struct map_entry *was = &piece->found.entry;
        bool held_ours = in_place && was->written >> page & 1 && !was->lost[page];
        if (piece->pages[page])
            pool_write_page(txn, pool, piece->entry.address + page, piece->pages[page], !held_ours);
    }
    txn_commit(txn);
    return status;
}

/* The entry's chunk is held, and already has the data. With a `status`, it is given up. */
static int commit_placed(struct volume *volume, const struct mapping *found, const struct map_entry *entry,
                         int status, uint64_t deadline)
{
    struct remapping remapping = {volume, found, .entry = entry};
    if (!status)
        status = remap_prepare(&remapping, deadline);
    struct txn *txn = txn_begin(&volume->pool->store);
    if (!status)
        remap(txn, &remapping);
    use_or_abandon(txn, volume->pool, entry->address, status);
    txn_commit(txn);
    return status;
}

/* The copy of a chunk that a snapshot keeps is mostly old data, which need not pass through the log. */
static int commit_copy(struct write_piece *piece, uint64_t deadline)
{
    struct pool *pool = piece->volume->pool;
    struct chunk_write copy = {.buffers = piece->pages, .pages = piece->entry.written};
    if (bit_count(copy.pages) >= DIRECT_COPY_PAGES_MIN)
        direct_write(pool, &copy, 1, NULL);
    if (!copy.address)
        return commit_piece(piece, false, deadline);
    store_reached(&pool->store, "remap past the log");
    piece->entry.address = copy.address;
    return commit_placed(piece->volume, &piece->found, &piece->entry, 0, deadline);
}

static int write_logged(struct volume *volume, uint64_t offset, size_t length, const uint8_t *bytes,
                        uint64_t deadline)
{
    struct pool *pool = volume->pool;
    struct write_piece piece = {.volume = volume};
    bool in_place;
    int status = map_find(pool, volume->line, volume->line->epoch, offset / CHUNK_BYTES, &piece.found);
    if (status || (status = check_in_place(&piece, &in_place)))
        return status;
    if (!in_place && piece.found.entry.address)
        store_reached(&pool->store, "remap on write");
    piece.entry = piece.found.entry;
    piece.entry.shared = false;
    if (!(status = build_pages(&piece, !in_place, offset % CHUNK_BYTES, length, bytes)))
        status = in_place || !piece.found.entry.address ? commit_piece(&piece, in_place, deadline)
                                                        : commit_copy(&piece, deadline);
    for (unsigned page = 0; page < CHUNK_PAGES; page++)
        page_drop(&pool->store.pages, piece.pages[page]);
    return status;
}

static int adopt_chunk(struct volume *volume, uint64_t chunk, uint64_t address, int status, uint64_t deadline)
{
    struct mapping found;
    if (!status)
        status = map_find(volume->pool, volume->line, volume->line->epoch, chunk, &found);
    return commit_placed(volume, &found, &(struct map_entry){.address = address, .written = ALL_PAGES},
                         status, deadline);
}

/* Small scattered overwrites stay in place: moving them would leave no band empty. */
static int worth_direct(struct volume *volume, uint64_t offset, size_t whole, bool *worth)
{
    struct mapping found = {0};
    *worth = whole >= min_u64(REMAP_CHUNKS_MIN, volume->pool->new_layout->band_chunks) ||
             (whole && offset == volume->next_write);
    int status = whole && !*worth ? map_find(volume->pool, volume->line, volume->line->epoch,
                                             divide_up(offset, CHUNK_BYTES), &found)
                                  : 0;
    *worth |= whole && !mapping_private(volume, &found);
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
    volume->next_write = offset + length;
    struct chunk_write chunks[VOLUME_IO_BYTES_MAX / CHUNK_BYTES];
    for (size_t i = 0; i < whole; i++)
        chunks[i] = (struct chunk_write){.bytes = (uint8_t *)buffer + ((first + i) * CHUNK_BYTES - offset),
                                         .pages = ALL_PAGES};
    if (direct)
        direct_write(volume->pool, chunks, whole, continues ? &volume->writes : NULL);
    for (size_t done = 0, part; done < length; done += part) {
        uint64_t at = offset + done, chunk = at / CHUNK_BYTES;
        part = min_u64(length - done, CHUNK_BYTES - at % CHUNK_BYTES);
        if (chunk >= first && chunk - first < whole && chunks[chunk - first].address)
            status = adopt_chunk(volume, chunk, chunks[chunk - first].address, status, deadline);
        else if (!status)
            status = write_logged(volume, at, part, buffer + done, deadline);
    }
    volume->pool->written_bytes += length;
    return status;
}

int volume_write(struct volume *volume, uint64_t offset, size_t length, const void *buffer, bool fua)
{
    struct volume_access access;
    int status = length > VOLUME_IO_BYTES_MAX ? EINVAL : access_begin(&access, volume, offset, length, true);
    if (status)
        return status;
    bool streams = length >= CHUNK_BYTES && offset == volume->next_write;
    if (streams)
        stream_write_begins(&volume->writes, fua || volume->info.sync_always);
    if (!(status = range_lock(volume, offset, length, LOCK_EXCLUSIVE, false))) {
        status = range_write(volume, offset, length, buffer, access.deadline);
        range_unlock(volume, offset, length);
    }
    status = access_end_write(&access, status, fua);
    if (streams) /* nothing has run since the volume was let go */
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
