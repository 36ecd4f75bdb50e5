/*
 * From a pool address back to the entries that have pages there.
 *
 * Each entry with a base has an owner key under that chunk's address. A chunk with scattered pages has one
 * more key, which names an entry for each slot. A slot's name stays when its page is freed, so that an
 * overwrite changes one leaf less; it may also name a later epoch than the entry's, after entries were
 * merged. So every name is checked against the map.
 */
#include "reo/volume/catalogue.h"

#define CHUNK_FIELD_MAX (BIT(56) - 1)

struct slot_owners {
    struct hash_node node; /* the chunk's address */
    size_t pins;
    unsigned named;
    struct slot_owner {
        uint64_t line, epoch, chunk;
    } slots[CHUNK_PAGES];
};

/* Sorted by address, which straddles the first two words. */
static struct key owner_key(uint64_t address, uint64_t chunk, uint64_t line_and_epoch)
{
    return key_make(KEY_OWNER, address >> 8, address << 56 | chunk, line_and_epoch);
}

static struct key slots_key(uint64_t address)
{
    return owner_key(address, CHUNK_FIELD_MAX, 0);
}

void base_owner_change(struct txn *txn, const struct mapping *mapping, uint64_t was, uint64_t now)
{
    uint64_t line_and_epoch = mapping->line->id << 32 | mapping->epoch;
    if (was && was != now)
        txn_delete(txn, owner_key(was, mapping->chunk, line_and_epoch));
    if (now && was != now)
        txn_put(txn, owner_key(now, mapping->chunk, line_and_epoch),
                &(struct encoder){.bytes = &(uint8_t){0}});
}

int slot_owners_pin(struct pool *pool, uint64_t address, struct slot_owners **result)
{
    struct hash *pinned = &pool->catalogue->slot_owners;
    struct value value;
    int status = hash_find(pinned, address) ? ENOENT : tree_get(pool->store.tree, slots_key(address), &value);
    if (status && status != ENOENT)
        return status;
    struct slot_owners *owners = HASH_FIND(struct slot_owners, pinned, address);
    if (!owners) {
        owners = must_alloc(sizeof *owners);
        struct decoder in = {.bytes = value.bytes, .size = status ? 0 : value.length};
        owners->named = (unsigned)get_uint(&in, 2);
        BITS_EACH (slot, owners->named) {
            owners->slots[slot].line = get_varint(&in);
            owners->slots[slot].epoch = get_varint(&in);
            owners->slots[slot].chunk = get_varint(&in);
        }
        hash_insert(pinned, &owners->node, address);
    }
    owners->pins++;
    *result = owners;
    return 0;
}

void slot_owners_unpin(struct pool *pool, struct slot_owners *owners)
{
    if (--owners->pins)
        return;
    hash_remove(&pool->catalogue->slot_owners, &owners->node);
    free(owners);
}

void slot_owner_set(struct slot_owners *owners, unsigned slot, const struct mapping *mapping)
{
    owners->named |= 1u << slot;
    owners->slots[slot] = (struct slot_owner){mapping->line->id, mapping->epoch, mapping->chunk};
}

void slot_owners_put(struct txn *txn, const struct slot_owners *owners)
{
    struct value value;
    struct encoder out = value_encoder(&value);
    put_uint(&out, owners->named, 2);
    BITS_EACH (slot, owners->named) {
        put_varint(&out, owners->slots[slot].line);
        put_varint(&out, owners->slots[slot].epoch);
        put_varint(&out, owners->slots[slot].chunk);
    }
    txn_put(txn, slots_key(owners->node.key), &out);
}

void slot_owners_delete(struct txn *txn, struct pool *pool, uint64_t address)
{
    struct slot_owners *owners = HASH_FIND(struct slot_owners, &pool->catalogue->slot_owners, address);
    if (owners)
        owners->named = 0;
    if (format_remaps(pool->store.format))
        txn_delete(txn, slots_key(address));
}

/* Without the owner's lock it may have changed meanwhile. */
static int find_owner(struct pool *pool, struct slot_owner name, struct mapping *owner)
{
    struct line *line = line_find(pool, name.line);
    return line ? map_find_in_line(pool, line, (uint32_t)name.epoch, name.chunk, owner) : ENOENT;
}

int base_owners(struct pool *pool, uint64_t address, mapping_array *owners)
{
    struct value value;
    struct key last = owner_key(address, CHUNK_FIELD_MAX - 1, UINT64_MAX);
    int status;
    owners->count = 0;
    for (struct key key = owner_key(address, 0, 0);
         !(status = tree_seek(pool->store.tree, &key, last, &value)); key = key_after(key)) {
        struct mapping owner;
        status = find_owner(pool, (struct slot_owner){key.c >> 32, (uint32_t)key.c, key.b & CHUNK_FIELD_MAX},
                            &owner);
        if (status && status != ENOENT)
            return status;
        if (!status && owner.epoch == (uint32_t)key.c && owner.entry.address == address)
            *ARRAY_ADD(owners) = owner;
    }
    return status == ENOENT ? 0 : status;
}

static int add_slot_owners(struct pool *pool, const struct slot_owners *names, mapping_array *owners)
{
    uint64_t address = names->node.key;
    unsigned explained = 0;
    for (size_t i = 0; i < owners->count; i++)
        explained |= entry_slots_in(&owners->at[i].entry, ALL_PAGES, address);
    BITS_EACH (slot, names->named) {
        struct mapping owner;
        int status = explained & BIT(slot) ? ENOENT : find_owner(pool, names->slots[slot], &owner);
        if (status && status != ENOENT)
            return status;
        unsigned slots = status ? 0 : entry_slots_in(&owner.entry, entry_scattered(&owner.entry), address);
        if (slots & BIT(slot)) {
            explained |= slots;
            *ARRAY_ADD(owners) = owner;
        }
    }
    return 0;
}

int chunk_owners(struct pool *pool, uint64_t address, mapping_array *owners)
{
    struct slot_owners *names;
    int status = base_owners(pool, address, owners);
    if (status || !format_remaps(pool->store.format) || (status = slot_owners_pin(pool, address, &names)))
        return status;
    status = add_slot_owners(pool, names, owners);
    slot_owners_unpin(pool, names);
    return status;
}

int map_next_owned(struct pool *pool, uint64_t *address, uint64_t last)
{
    struct value value;
    struct key key = owner_key(*address, 0, 0);
    int status = tree_seek(pool->store.tree, &key, slots_key(last), &value);
    if (!status)
        *address = key.a << 8 | key.b >> 56;
    return status;
}

int owners_add_locks(struct pool *pool, uint64_t address, key_array *locks)
{
    mapping_array owners = {0};
    int status = chunk_owners(pool, address, &owners);
    for (size_t i = 0; i < owners.count; i++)
        *ARRAY_ADD(locks) = chunk_lock(owners.at[i].line, owners.at[i].chunk);
    free(owners.at);
    return status;
}

/* A page gains an owner only through one that it has, so once all of those are locked the list stands. */
int owners_locked(struct pool *pool, uint64_t address, const key_array *locks, mapping_array *owners)
{
    lock_take(&pool->sharing_lock, LOCK_EXCLUSIVE);
    int status = chunk_owners(pool, address, owners);
    lock_release(&pool->sharing_lock);
    for (size_t i = 0; i < owners->count && !status; i++) {
        uint64_t key = chunk_lock(owners->at[i].line, owners->at[i].chunk);
        status =
            locks->at && bsearch(&key, locks->at, locks->count, sizeof key, compare_leading_u64) ? 0 : EBUSY;
    }
    return status;
}
