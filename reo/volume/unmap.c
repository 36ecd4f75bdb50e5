/* Requests that change only the map: unmapping, copying by sharing, and asking what is mapped. */
#include "reo/volume/catalogue.h"

#define STEP_BYTES (MIB + CHUNK_BYTES) /* any 1 MiB is one step */
#define COPY_OWNERS_MAX 64             /* a write to a shared chunk looks up all its owners */
#define EXTENT_CHUNKS_MAX 1024

/* Makes the volume a further owner of the base of `source`, of which it is to see what `patch` shows. */
static int share(struct volume *volume, uint64_t chunk, const struct mapping *source, struct map_entry patch,
                 uint64_t deadline)
{
    struct map_change change = {.pool = volume->pool};
    struct mapping marked = *source;
    struct chunk_view view;
    marked.entry.shared = patch.shared = true;
    change_put(&change, &marked, &source->entry);
    int status = change_commit(&change, 0, deadline);
    if (status || (status = volume_view(volume, chunk, ALL_PAGES, &view)))
        return status;
    store_reached(&volume->pool->store, "chunk shared");
    return volume_patch(volume, &view, &patch, deadline);
}

/* It needs no room even under a snapshot. Without page maps, a second entry shares the chunk and shows less
 * of it. */
static int unmap_pages(struct volume *volume, const struct chunk_view *view, unsigned pages,
                       uint64_t deadline)
{
    if (!(view->written & pages))
        return 0;
    if (format_remaps(volume->pool->store.format) || mapping_private(volume, &view->top) ||
        !(view->written & ~pages))
        return volume_patch(volume, view, &(struct map_entry){.covers = (uint16_t)pages}, deadline);
    struct map_entry rest = view->top.entry;
    entry_drop_pages(&rest, pages);
    return share(volume, view->top.chunk, &view->top, rest, deadline);
}

static int unmap_in_chunk(struct volume *volume, uint64_t offset, uint64_t end, uint64_t deadline)
{
    struct chunk_view view;
    int status = volume_view(volume, offset / CHUNK_BYTES, ALL_PAGES, &view);
    if (status)
        return status;
    unsigned whole = 0, written = view.written;
    for (uint64_t page = divide_up(offset, PAGE_BYTES); page < end / PAGE_BYTES; page++)
        whole |= 1u << page % CHUNK_PAGES;
    status = unmap_pages(volume, &view, whole, deadline);
    for (uint64_t at = offset, part; at < end && !status; at += part) {
        part = min_u64(end - at, PAGE_BYTES - at % PAGE_BYTES);
        if (part < PAGE_BYTES && written >> (at / PAGE_BYTES % CHUNK_PAGES) & 1)
            status = range_write(volume, at, part, zero_page, deadline);
    }
    return status;
}

/* Moves *offset past chunks that were never mapped. */
static int skip_unmapped(struct volume *volume, uint64_t *offset)
{
    struct pool *pool = volume->pool;
    uint64_t chunk = *offset / CHUNK_BYTES;
    lock_take(&pool->gate, LOCK_SHARED);
    int status = map_next(pool, volume->line, true, &chunk);
    lock_release(&pool->gate);
    if (status == ENOENT) {
        *offset = UINT64_MAX;
        return 0;
    }
    if (!status)
        *offset = max_u64(*offset, chunk * CHUNK_BYTES);
    return status;
}

int range_unmap(struct volume *volume, uint64_t offset, uint64_t length, bool beyond_end)
{
    int status = 0;
    for (uint64_t end = offset + length, step; !status && offset < end; offset += step) {
        if (length > MIB && ((status = skip_unmapped(volume, &offset)) || offset >= end))
            break;
        step = min_u64(end - offset, STEP_BYTES - offset % CHUNK_BYTES);
        if ((status = range_lock(volume, offset, step, LOCK_EXCLUSIVE, beyond_end)))
            break;
        uint64_t deadline = request_deadline(&volume->pool->store);
        for (uint64_t at = offset, next; at < offset + step && !status; at = next) {
            next = min_u64(offset + step, (at / CHUNK_BYTES + 1) * CHUNK_BYTES);
            status = unmap_in_chunk(volume, at, next, deadline);
        }
        range_unlock(volume, offset, step);
        if (length > MIB)
            fiber_yield(volume->pool->store.sched);
    }
    return status;
}

int volume_unmap(struct volume *volume, uint64_t offset, uint64_t length)
{
    struct volume_access access;
    int status = access_begin(&access, volume, offset, length, true);
    return status ? status : access_end_write(&access, range_unmap(volume, offset, length, false), false);
}

/* What is unmapped stays so. */
static int copy_pages(struct volume *from, const struct chunk_view *source, struct volume *to,
                      const struct chunk_view *target, uint8_t *buffer, uint64_t deadline)
{
    int status = unmap_pages(to, target, ALL_PAGES & ~source->written, deadline);
    for (unsigned left = source->written; left && !status;) {
        unsigned first = (unsigned)__builtin_ctz(left), count = (unsigned)__builtin_ctz(~(left >> first));
        uint64_t start = (uint64_t)first * PAGE_BYTES, length = (uint64_t)count * PAGE_BYTES;
        if (!(status =
                  range_read(from, source->top.chunk * CHUNK_BYTES + start, length, buffer, false, NULL)))
            status = range_write(to, target->top.chunk * CHUNK_BYTES + start, length, buffer, deadline);
        left &= ~pages_touched(start, length);
    }
    return status;
}

/* It is shared if it lies in one base of the target's class, unless that has owners enough, or the
 * source would then need room to overwrite what it has reserved. */
static int copy_chunk(struct volume *from, uint64_t from_chunk, struct volume *to, uint64_t to_chunk,
                      uint8_t *buffer, uint64_t deadline)
{
    struct chunk_view source, target;
    int status = volume_view(from, from_chunk, ALL_PAGES, &source);
    if (status || (status = volume_view(to, to_chunk, ALL_PAGES, &target)))
        return status;
    if (!source.written)
        return unmap_pages(to, &target, ALL_PAGES, deadline);
    if (memcmp(source.places, target.places, sizeof source.places) == 0 &&
        memcmp(source.lost, target.lost, sizeof source.lost) == 0)
        return 0;
    const struct map_entry *entry = &source.top.entry;
    mapping_array owners = {0};
    status = entry->shared ? base_owners(to->pool, entry->address, &owners) : 0;
    free(owners.at);
    if (status)
        return status;
    if (entry->covers != ALL_PAGES || entry_scattered(entry) || owners.count >= COPY_OWNERS_MAX ||
        is_tracked(from) || address_class(to->pool, entry->address) != volume_class(to))
        return copy_pages(from, &source, to, &target, buffer, deadline);
    return share(to, to_chunk, &source.top, *entry, deadline);
}

static int copy_locked(struct volume *from, uint64_t from_offset, struct volume *to, uint64_t to_offset,
                       size_t length, uint8_t *buffer)
{
    uint64_t deadline = request_deadline(&to->pool->store);
    if (from_offset + length > from->info.size_bytes || to_offset + length > to->info.size_bytes)
        return ERANGE;
    int status = 0;
    for (size_t done = 0, part; done < length && !status; done += part) {
        uint64_t source = from_offset + done, target = to_offset + done;
        bool aligned = source % CHUNK_BYTES == target % CHUNK_BYTES;
        part = aligned ? min_u64(length - done, CHUNK_BYTES - target % CHUNK_BYTES) : length;
        if (aligned && part == CHUNK_BYTES)
            status = copy_chunk(from, source / CHUNK_BYTES, to, target / CHUNK_BYTES, buffer, deadline);
        else if (!(status = range_read(from, source, part, buffer, false, NULL)))
            status = range_write(to, target, part, buffer, deadline);
    }
    return status;
}

static int copy_step(struct volume *from, uint64_t from_offset, struct volume *to, uint64_t to_offset,
                     size_t length, uint8_t *buffer)
{
    struct pool *pool = to->pool;
    uint64_t keys[2 * (STEP_BYTES / CHUNK_BYTES + 1)];
    size_t count = 0;
    lock_take(&pool->gate, LOCK_SHARED);
    for (uint64_t chunk = from_offset / CHUNK_BYTES; chunk < divide_up(from_offset + length, CHUNK_BYTES);
         chunk++)
        keys[count++] = chunk_lock(from->line, chunk);
    for (uint64_t chunk = to_offset / CHUNK_BYTES; chunk < divide_up(to_offset + length, CHUNK_BYTES);
         chunk++)
        keys[count++] = chunk_lock(to->line, chunk);
    count = chunks_lock(pool, keys, count);
    int status = to->info.replica_of ? EROFS : copy_locked(from, from_offset, to, to_offset, length, buffer);
    chunks_unlock(pool, keys, count);
    lock_release(&pool->gate);
    return status;
}

int volume_copy(struct volume *from, uint64_t from_offset, struct volume *to, uint64_t to_offset,
                uint64_t length)
{
    struct volume_access reading, writing;
    bool overlap = from == to && from_offset < to_offset + length && to_offset < from_offset + length;
    int status =
        from->pool != to->pool || overlap ? EINVAL : access_begin(&reading, from, from_offset, length, false);
    if (status)
        return status;
    if ((status = access_begin(&writing, to, to_offset, length, true)))
        return access_end(&reading, status);
    uint8_t *buffer = must_alloc_pages(STEP_BYTES / PAGE_BYTES);
    for (uint64_t done = 0, step; done < length && !status; done += step) {
        step = min_u64(length - done, STEP_BYTES - (to_offset + done) % CHUNK_BYTES);
        status = copy_step(from, from_offset + done, to, to_offset + done, step, buffer);
        fiber_yield(to->pool->store.sched);
    }
    free(buffer);
    return access_end(&reading, access_end_write(&writing, status, false));
}

static int measure_extent(struct volume *volume, uint64_t offset, bool *mapped, uint64_t *end)
{
    *end = offset;
    for (int chunks = 0; chunks < EXTENT_CHUNKS_MAX && *end < volume->info.size_bytes; chunks++) {
        struct chunk_view view;
        uint64_t key = chunk_lock(volume->line, *end / CHUNK_BYTES);
        key_lock(&volume->pool->catalogue->chunks, key, LOCK_SHARED);
        int status = volume_view(volume, *end / CHUNK_BYTES, ALL_PAGES, &view);
        key_unlock(&volume->pool->catalogue->chunks, key);
        if (status)
            return status;
        do {
            bool written = view.written >> (*end / PAGE_BYTES % CHUNK_PAGES) & 1;
            if (*end != offset && written != *mapped)
                return 0;
            *mapped = written;
            *end = (*end / PAGE_BYTES + 1) * PAGE_BYTES;
        } while (*end % CHUNK_BYTES);
        uint64_t next = *end / CHUNK_BYTES;
        if (!*mapped && (status = map_next(volume->pool, volume->line, true, &next)) && status != ENOENT)
            return status;
        *end = status ? UINT64_MAX : next * CHUNK_BYTES;
    }
    return 0;
}

int volume_extent(struct volume *volume, uint64_t offset, bool *mapped, uint64_t *length)
{
    struct volume_access access;
    struct pool *pool = volume->pool;
    int status = access_begin(&access, volume, offset, SECTOR_BYTES, false);
    if (status)
        return status;
    uint64_t end;
    lock_take(&pool->gate, LOCK_SHARED);
    status = offset < volume->info.size_bytes ? measure_extent(volume, offset, mapped, &end) : ERANGE;
    if (!status)
        *length = min_u64(end, volume->info.size_bytes) - offset;
    lock_release(&pool->gate);
    return access_end(&access, status);
}
