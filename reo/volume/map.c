/*
 * Map entries and owner keys. The caller holds the chunk's lock.
 *
 * An entry that maps a chunk has exactly one owner key, and a chunk is used exactly while it has an owner.
 * All three change in one transaction. An entry without `shared` is its chunk's only owner. Owners of a
 * shared chunk are counted under the sharing lock, which is held until the transaction that takes one away.
 */
#include "reo/volume/catalogue.h"

static struct key map_key(const struct line *line, uint64_t chunk, uint32_t epoch)
{
    return key_make(KEY_MAP, line->id, chunk, UINT32_MAX - epoch);
}

/* Sorted by address, which straddles the first two words. */
static struct key owner_key(uint64_t address, uint64_t chunk, uint64_t line_and_epoch)
{
    return key_make(KEY_OWNER, address >> 8, address << 56 | chunk, line_and_epoch);
}

static bool entry_has_lost(const struct map_entry *entry)
{
    return memcmp(entry->lost, zero_page, sizeof entry->lost) != 0;
}

/* The newest entry of the line up to `epoch`, or ENOENT. */
static int find_in_line(struct pool *pool, struct line *line, uint32_t epoch, uint64_t chunk,
                        struct mapping *found)
{
    struct value value;
    struct key key = map_key(line, chunk, epoch);
    int status = tree_seek(pool->store.tree, &key, map_key(line, chunk, 0), &value);
    if (status)
        return status;
    struct decoder in = value_decoder(&value);
    *found = (struct mapping){.line = line, .epoch = (uint32_t)(UINT32_MAX - key.c), .chunk = chunk};
    found->entry.address = get_uint(&in, 8);
    found->entry.written = (uint16_t)get_uint(&in, 2);
    found->entry.shared = get_uint(&in, 1) & 1;
    get_bytes(&in, found->entry.lost, sizeof found->entry.lost);
    return 0;
}

int map_find(struct pool *pool, struct line *line, uint32_t epoch, uint64_t chunk, struct mapping *found)
{
    for (; line; epoch = line->fork, line = line->parent) {
        int status = find_in_line(pool, line, epoch, chunk, found);
        if (status != ENOENT)
            return status;
    }
    *found = (struct mapping){.chunk = chunk};
    return 0;
}

int map_next(struct pool *pool, const struct line *line, bool ancestors, uint64_t *chunk)
{
    uint64_t first = UINT64_MAX;
    for (; line; line = ancestors ? line->parent : NULL) {
        struct value value;
        struct key key = key_make(KEY_MAP, line->id, *chunk, 0);
        int status =
            tree_seek(pool->store.tree, &key, key_make(KEY_MAP, line->id, first, UINT64_MAX), &value);
        if (status && status != ENOENT)
            return status;
        first = status ? first : key.b;
    }
    *chunk = first;
    return first == UINT64_MAX ? ENOENT : 0;
}

int map_versions(struct pool *pool, struct line *line, uint64_t chunk, mapping_array *versions)
{
    struct mapping found;
    int status;
    versions->count = 0;
    for (uint32_t epoch = UINT32_MAX; !(status = find_in_line(pool, line, epoch, chunk, &found));
         epoch = found.epoch - 1) {
        *ARRAY_ADD(versions) = found;
        if (found.epoch <= 1)
            return 0;
    }
    return status == ENOENT ? 0 : status;
}

int map_owners(struct pool *pool, uint64_t address, mapping_array *owners)
{
    struct value value;
    struct key last = owner_key(address, BIT(56) - 1, UINT64_MAX);
    int status;
    owners->count = 0;
    for (struct key key = owner_key(address, 0, 0);
         !(status = tree_seek(pool->store.tree, &key, last, &value)); key = key_after(key)) {
        struct line *line = line_find(pool, key.c >> 32);
        struct mapping owner;
        status = line ? find_in_line(pool, line, (uint32_t)key.c, key.b & (BIT(56) - 1), &owner) : ENOENT;
        if (status && status != ENOENT)
            return status;
        /* Without the owner's lock it may have changed meanwhile. */
        if (!status && owner.epoch == (uint32_t)key.c && owner.entry.address == address)
            *ARRAY_ADD(owners) = owner;
    }
    return status == ENOENT ? 0 : status;
}

int map_next_owned(struct pool *pool, uint64_t *address, uint64_t last)
{
    struct value value;
    struct key key = owner_key(*address, 0, 0);
    int status = tree_seek(pool->store.tree, &key, owner_key(last, BIT(56) - 1, UINT64_MAX), &value);
    if (!status)
        *address = key.a << 8 | key.b >> 56;
    return status;
}

static struct key key_of_owner(const struct mapping *mapping, uint64_t address)
{
    return owner_key(address, mapping->chunk, mapping->line->id << 32 | mapping->epoch);
}

void map_put(struct txn *txn, struct pool *pool, const struct mapping *mapping, uint64_t was)
{
    const struct map_entry *entry = &mapping->entry;
    uint8_t bytes[16 + sizeof entry->lost];
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    if (was && was != entry->address)
        txn_delete(txn, key_of_owner(mapping, was));
    if (entry->address && was != entry->address)
        txn_put(txn, key_of_owner(mapping, entry->address), &out);
    put_uint(&out, entry->address, 8);
    put_uint(&out, entry->written, 2);
    put_uint(&out, entry->shared, 1);
    if (entry_has_lost(entry)) {
        put_bytes(&out, entry->lost, sizeof entry->lost);
        txn_put_number(txn, key_make(KEY_LOST, 0, entry->address, 0), 0);
        pool->exec.lost_changes++;
    }
    txn_put(txn, map_key(mapping->line, mapping->chunk, mapping->epoch), &out);
}

void map_delete(struct txn *txn, const struct mapping *mapping)
{
    if (mapping->entry.address)
        txn_delete(txn, key_of_owner(mapping, mapping->entry.address));
    txn_delete(txn, map_key(mapping->line, mapping->chunk, mapping->epoch));
}

bool mapping_private(const struct volume *volume, const struct mapping *mapping)
{
    return mapping->line == volume->line && mapping->epoch > line_frozen(volume->line);
}

int disown_prepare(struct pool *pool, const struct map_entry *entry, struct disowning *disowning)
{
    *disowning = (struct disowning){.last = true};
    int status = entry->address ? chunk_pin(pool, entry->address) : 0;
    if (status || !entry->address)
        return status;
    disowning->address = entry->address;
    if (!entry->shared)
        return 0;
    lock_take(&pool->sharing_lock, LOCK_EXCLUSIVE);
    disowning->locked = true;
    mapping_array owners = {0};
    status = map_owners(pool, entry->address, &owners);
    disowning->last = owners.count == 1;
    free(owners.at);
    return status;
}

void disown_cancel(struct pool *pool, struct disowning *disowning)
{
    if (disowning->address)
        chunk_unpin(pool, disowning->address);
    if (disowning->locked)
        lock_release(&pool->sharing_lock);
    *disowning = (struct disowning){0};
}

void disown(struct txn *txn, struct pool *pool, struct disowning *disowning)
{
    if (disowning->address && disowning->last)
        chunk_release(txn, pool, disowning->address);
    disown_cancel(pool, disowning);
}

int remap_prepare(struct remapping *remapping, uint64_t deadline)
{
    struct volume *volume = remapping->volume;
    struct pool *pool = volume->pool;
    const struct mapping *found = remapping->found;
    int status = 0;
    remapping->private = mapping_private(volume, found);
    if (remapping->private && !remapping->entry->address) {
        struct mapping under;
        status = map_find(pool, volume->line, found->epoch - 1, found->chunk, &under);
        remapping->hides_older = !status && under.entry.address;
    } else if (!remapping->private && found->entry.address) {
        /* The snapshots that kept an inherited entry may be gone, and no purge would come for it. */
        status = last_viewer(volume, found, &remapping->orphaned);
    }
    bool entry_goes = remapping->private || remapping->orphaned;
    if (!status && entry_goes && found->entry.address != remapping->entry->address)
        status = disown_prepare(pool, &found->entry, &remapping->disowning);
    if (!status)
        status = pool_wait_for_room(pool, deadline);
    if (status)
        disown_cancel(pool, &remapping->disowning);
    return status;
}

void remap(struct txn *txn, struct remapping *remapping)
{
    struct volume *volume = remapping->volume;
    struct pool *pool = volume->pool;
    const struct mapping *found = remapping->found;
    const struct map_entry *entry = remapping->entry;
    disown(txn, pool, &remapping->disowning);
    /* It is emptied and not deleted: map_next takes no lock, and must find the chunk in one line or the
     * other. */
    if (remapping->orphaned) {
        store_reached(&pool->store, "inherited chunk freed");
        map_put(txn, pool, &(struct mapping){found->line, found->epoch, found->chunk, {0}},
                found->entry.address);
    }
    if (!remapping->private)
        map_put(txn, pool, &(struct mapping){volume->line, volume->line->epoch, found->chunk, *entry}, 0);
    else if (entry->address || remapping->hides_older)
        map_put(txn, pool, &(struct mapping){volume->line, found->epoch, found->chunk, *entry},
                found->entry.address);
    else
        map_delete(txn, found);
    bool was_mapped = found->entry.address, is_mapped = entry->address;
    if (was_mapped != is_mapped) {
        volume->info.used_bytes += is_mapped ? CHUNK_BYTES : -CHUNK_BYTES;
        volume_put_use(txn, volume);
    }
}

int map_replace(struct volume *volume, const struct mapping *found, const struct map_entry *entry,
                uint64_t deadline)
{
    struct remapping remapping = {volume, found, .entry = entry};
    int status = remap_prepare(&remapping, deadline);
    if (status)
        return status;
    struct txn *txn = txn_begin(&volume->pool->store);
    remap(txn, &remapping);
    txn_commit(txn);
    return 0;
}
