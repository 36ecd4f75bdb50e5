/*
 * Moving chunks to other segments, under the volumes that map them.
 *
 * All of a chunk's owners are locked from before it is read until the last points to the copy. The copy is
 * durable before the first does, and the old chunk is freed in the transaction of the last.
 */
#include "reo/volume/catalogue.h"

#define OWNERS_AT_ONCE_MAX 64 /* in one transaction; any number of clones may own one chunk */

int owners_add_locks(struct pool *pool, uint64_t address, key_array *locks)
{
    mapping_array owners = {0};
    int status = map_owners(pool, address, &owners);
    for (size_t i = 0; i < owners.count; i++)
        *ARRAY_ADD(locks) = chunk_lock(owners.at[i].line, owners.at[i].chunk);
    free(owners.at);
    return status;
}

/* A chunk gains an owner only through one that it has, so once all of those are locked the list stands. */
int owners_locked(struct pool *pool, uint64_t address, const key_array *locks, mapping_array *owners)
{
    lock_take(&pool->sharing_lock, LOCK_EXCLUSIVE);
    int status = map_owners(pool, address, owners);
    lock_release(&pool->sharing_lock);
    for (size_t i = 0; i < owners->count && !status; i++) {
        uint64_t key = chunk_lock(owners->at[i].line, owners->at[i].chunk);
        status =
            locks->at && bsearch(&key, locks->at, locks->count, sizeof key, compare_leading_u64) ? 0 : EBUSY;
    }
    return status;
}

struct move {
    uint64_t address;
    mapping_array owners;
    unsigned unreadable;
};

struct relocation {
    struct pool *pool;
    struct move *moves;
    struct chunk_write *writes;
    size_t count;
    uint8_t *bytes;
};

/* Keeps the chunks that are still in use, and whose owners are all locked. */
static int confirm(struct relocation *relocation, const key_array *locks)
{
    size_t kept = 0;
    int status = 0;
    for (size_t i = 0; i < relocation->count && !status; i++) {
        struct move *move = &relocation->moves[kept];
        move->address = relocation->moves[i].address;
        status = owners_locked(relocation->pool, move->address, locks, &move->owners);
        kept += !status && move->owners.count;
        status = status == EBUSY ? 0 : status;
    }
    relocation->count = kept;
    return status;
}

/*
 * Moving a lost page makes the loss final, so that waits for any member that may still bring it back. One
 * that is to go anyway may never return, and gets as long as it would before a spare took its place.
 */
static uint64_t members_awaited(const struct pool *pool, uint64_t present)
{
    uint64_t awaited = member_disks(pool->store.members) & ~present;
    BITS_EACH (i, awaited & ~data_disks(pool->store.members))
        awaited &= member_overdue(pool, (unsigned)i) ? ~BIT(i) : UINT64_MAX;
    return awaited;
}

static int read_chunks(struct relocation *relocation)
{
    struct pool *pool = relocation->pool;
    struct page_io *reads = must_alloc(relocation->count * CHUNK_PAGES * sizeof *reads);
    size_t count = 0;
    for (size_t i = 0; i < relocation->count; i++) {
        struct chunk_write *write = &relocation->writes[i];
        write->bytes = relocation->bytes + i * CHUNK_BYTES;
        for (size_t owner = 0; owner < relocation->moves[i].owners.count; owner++)
            write->pages |= relocation->moves[i].owners.at[owner].entry.written;
        BITS_EACH (page, write->pages)
            reads[count++] = (struct page_io){.address = relocation->moves[i].address + page,
                                              .bytes = write->bytes + page * PAGE_BYTES};
    }
    uint64_t since = members_changes(pool->store.members), usable = exec_disks(&pool->exec);
    bool checked = pool_read_to_copy(pool, reads, count);
    bool hope = members_awaited(pool, usable & disks_intact(pool->store.members, since));
    int status = !checked && hope ? EAGAIN : 0;
    for (size_t i = 0; i < count && !status; i++) {
        if (!reads[i].status)
            continue;
        if (reads[i].status != EIO)
            status = reads[i].status;
        else if (hope)
            status = EAGAIN;
        memset(reads[i].bytes, 0, PAGE_BYTES);
        relocation->moves[(size_t)(reads[i].bytes - relocation->bytes) / CHUNK_BYTES].unreadable |=
            1u << reads[i].address % CHUNK_PAGES;
    }
    free(reads);
    return status;
}

static void switch_owner(struct txn *txn, struct pool *pool, const struct move *move, struct mapping *owner,
                         uint64_t address)
{
    owner->entry.address = address;
    BITS_EACH (page, move->unreadable & owner->entry.written)
        owner->entry.lost[page] = 0xff;
    map_put(txn, pool, owner, move->address);
}

/* If this is cut short, both chunks stay in use, each by some of the owners. */
static int switch_owners(struct pool *pool, struct move *move, uint64_t address, int status)
{
    bool pinned = !status && !(status = chunk_pin(pool, move->address));
    size_t done = 0;
    while (!status && done < move->owners.count &&
           !(status = store_wait_for_room(&pool->store, request_deadline(&pool->store)))) {
        struct txn *txn = txn_begin(&pool->store);
        if (done == 0)
            chunk_use(txn, pool, address);
        for (size_t end = min_u64(done + OWNERS_AT_ONCE_MAX, move->owners.count); done < end; done++)
            switch_owner(txn, pool, move, &move->owners.at[done], address);
        if (done == move->owners.count)
            chunk_release(txn, pool, move->address);
        txn_commit(txn);
    }
    if (done == 0) {
        struct txn *txn = txn_begin(&pool->store);
        chunk_abandon(txn, pool, address);
        txn_commit(txn);
    }
    if (pinned)
        chunk_unpin(pool, move->address);
    return status;
}

static int move_locked(struct relocation *relocation)
{
    relocation->bytes = must_alloc_pages(relocation->count * CHUNK_PAGES);
    int status = read_chunks(relocation);
    if (!status && !(status = relocation_write(relocation->pool, relocation->writes, relocation->count))) {
        store_reached(&relocation->pool->store, "chunk relocated");
        for (size_t i = 0; i < relocation->count; i++)
            status =
                switch_owners(relocation->pool, &relocation->moves[i], relocation->writes[i].address, status);
    }
    free(relocation->bytes);
    return status;
}

int relocate_step(struct pool *pool, uint64_t *address, size_t most, size_t *moved)
{
    struct relocation relocation = {pool, must_alloc(most * sizeof *relocation.moves),
                                    must_alloc(most * sizeof *relocation.writes), 0, NULL};
    key_array locks = {0};
    uint64_t next = *address, last = address_make(address_segment(next) + 1, 0, 0) - 1;
    int status = 0;
    lock_take(&pool->gate, LOCK_SHARED);
    for (; relocation.count < most && !status && !(status = map_next_owned(pool, &next, last)); next++) {
        relocation.moves[relocation.count++].address = next;
        status = owners_add_locks(pool, next, &locks);
    }
    status = status == ENOENT && relocation.count ? 0 : status;
    locks.count = chunks_lock(pool, locks.at, locks.count);
    if (!status && !(status = confirm(&relocation, &locks)) && relocation.count)
        status = move_locked(&relocation);
    chunks_unlock(pool, locks.at, locks.count);
    lock_release(&pool->gate);
    *moved = status ? 0 : relocation.count;
    *address = status ? *address : next;
    for (size_t i = 0; i < most; i++)
        free(relocation.moves[i].owners.at);
    free(relocation.moves);
    free(relocation.writes);
    free(locks.at);
    return status;
}
