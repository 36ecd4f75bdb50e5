/*
 * Moving what some chunks of the pool hold elsewhere, under the volumes that map it: for a migration, and for
 * cleaning. A full chunk moves as it is, and the pages of the others are packed. Every page keeps its entry.
 *
 * All of a chunk's owners are locked from before it is read until the last points to the copy. A copy is
 * durable before the first does, or is logged with it.
 */
#include "reo/volume/catalogue.h"

#define OWNERS_AT_ONCE_MAX 64 /* in one transaction; any number of clones may own one chunk */
#define CLEANED_AT_ONCE_MAX 256

struct move {
    uint64_t address;
    mapping_array owners;
    unsigned slots; /* that are written */
    bool whole, shared;
    size_t positions[CHUNK_PAGES]; /* by slot: the page of the copies that has it */
};

struct relocation {
    struct pool *pool;
    enum room_claim claim;
    ARRAY(struct move) moves;
    key_array locks;
    struct copies copies;
    size_t packed; /* the position for the next page that is packed; at a chunk's start there is none */
    uint64_t moved_pages;
};

static int add_locks(void *argument, size_t index)
{
    struct relocation *relocation = argument;
    return owners_add_locks(relocation->pool, relocation->moves.at[index].address, &relocation->locks);
}

static void add_to_copies(struct relocation *relocation, struct move *move)
{
    struct copies *copies = &relocation->copies;
    size_t first = move->whole ? copies_add(copies) * CHUNK_PAGES : 0;
    BITS_EACH (slot, move->slots) {
        if (!move->whole && relocation->packed % CHUNK_PAGES == 0)
            relocation->packed = copies_add(copies) * CHUNK_PAGES;
        size_t position = move->positions[slot] = move->whole ? first + slot : relocation->packed++;
        copies->chunks.at[position / CHUNK_PAGES].from[position % CHUNK_PAGES] = move->address + slot;
    }
}

/* It is left without slots if it is no longer in use, or has an owner that is not locked. */
static int plan_move(struct relocation *relocation, struct move *move)
{
    int status = owners_locked(relocation->pool, move->address, &relocation->locks, &move->owners);
    if (status || !move->owners.count)
        return status == EBUSY ? 0 : status;
    unsigned held = 0;
    for (size_t i = 0; i < move->owners.count; i++) {
        const struct map_entry *entry = &move->owners.at[i].entry;
        move->slots |= entry_slots_in(entry, entry->written, move->address);
        held |= entry_slots_in(entry, ALL_PAGES, move->address);
        move->shared |= entry->shared && entry->address == move->address;
    }
    move->whole = held == ALL_PAGES || move->shared;
    add_to_copies(relocation, move);
    return 0;
}

static unsigned unreadable_slots(const struct relocation *relocation, const struct move *move)
{
    unsigned slots = 0;
    BITS_EACH (slot, move->slots) {
        size_t position = move->positions[slot];
        slots |=
            (relocation->copies.chunks.at[position / CHUNK_PAGES].unreadable >> position % CHUNK_PAGES & 1)
            << slot;
    }
    return slots;
}

static void point_to(struct map_entry *entry, const struct move *move, const uint64_t *places,
                     unsigned unreadable)
{
    BITS_EACH (page, entry->written) {
        unsigned slot = entry->places[page] % CHUNK_PAGES;
        if (chunk_of(entry->places[page]) != move->address)
            continue;
        entry->places[page] = places[slot];
        entry->lost[page] |= unreadable & BIT(slot) ? 0xff : 0;
    }
    if (entry->address != move->address)
        return;
    entry->address = move->whole ? chunk_of(places[__builtin_ctz(move->slots)]) : 0;
    entry->kept = move->whole ? entry->kept : 0;
}

/* If this is cut short, both places stay in use, each by some of the owners. */
static int switch_owners(struct relocation *relocation, const struct move *move, const uint64_t *places,
                         bool logged)
{
    struct pool *pool = relocation->pool;
    unsigned unreadable = unreadable_slots(relocation, move);
    int status = 0;
    for (size_t done = 0; done < move->owners.count && !status;) {
        struct map_change change = {.pool = pool};
        for (size_t end = min_u64(done + OWNERS_AT_ONCE_MAX, move->owners.count); done < end && !status;
             done++) {
            const struct mapping *owner = &move->owners.at[done];
            struct mapping was; /* the moves before this one may have changed it */
            if ((status = map_find_in_line(pool, owner->line, owner->epoch, owner->chunk, &was)))
                break;
            struct mapping now = was;
            point_to(&now.entry, move, places, unreadable);
            change_put(&change, &now, &was.entry);
        }
        REQUIRE(status != ENOENT);
        BITS_EACH (slot, logged ? move->slots : 0)
            copies_log_page(&relocation->copies, move->positions[slot], places[slot], &change);
        status = change_commit(&change, status, request_deadline(&pool->store));
    }
    relocation->moved_pages += status ? 0 : bit_count(move->slots);
    return status;
}

static int switch_to_copy(struct relocation *relocation, const struct move *move)
{
    uint64_t places[CHUNK_PAGES] = {0};
    BITS_EACH (slot, move->slots) {
        size_t position = move->positions[slot];
        places[slot] = relocation->copies.writes.at[position / CHUNK_PAGES].address + position % CHUNK_PAGES;
    }
    store_reached(&relocation->pool->store, move->whole ? "chunk relocated" : "pages packed");
    return switch_owners(relocation, move, places, false);
}

/* With no free chunk left, only the gaps of other bands can take the pages. */
static int switch_to_gaps(struct relocation *relocation, struct move *move)
{
    struct held_pages held;
    int status = move->shared ? 0 : pages_hold(relocation->pool, bit_count(move->slots), &held);
    if (status || move->shared)
        return status;
    uint64_t places[CHUNK_PAGES] = {0};
    size_t next = 0;
    BITS_EACH (slot, move->slots)
        places[slot] = held.addresses[next++];
    store_reached(&relocation->pool->store, "cleaned into gaps");
    move->whole = false;
    status = switch_owners(relocation, move, places, true);
    pages_give_back(relocation->pool, &held);
    return status;
}

static int move_locked(struct relocation *relocation)
{
    struct copies *copies = &relocation->copies;
    bool migrating = relocation->claim == CLAIM_RESERVE;
    int status = 0;
    for (size_t i = 0; i < relocation->moves.count && !status; i++)
        status = plan_move(relocation, &relocation->moves.at[i]);
    if (status || !copies->chunks.count || (status = copies_read(copies, migrating)))
        return status;
    status = relocation_write(relocation->pool, relocation->claim, copies->writes.at, copies->writes.count);
    bool into_gaps = status == ENOSPC && !migrating;
    status = into_gaps ? 0 : status;
    for (size_t i = 0; i < relocation->moves.count && !status; i++) {
        struct move *move = &relocation->moves.at[i];
        /* A page that cannot be read now may be later, and cleaning can do without its band. */
        if (move->slots && (migrating || !unreadable_slots(relocation, move)))
            status = into_gaps ? switch_to_gaps(relocation, move) : switch_to_copy(relocation, move);
    }
    return status;
}

/* The gate is shared. It leaves the relocation without moves. */
static int relocate(struct relocation *relocation, struct cleaned *result)
{
    struct pool *pool = relocation->pool;
    relocation->copies.pool = pool;
    int status = fibers_each(pool->store.sched, relocation->moves.count, add_locks, relocation);
    relocation->locks.count = chunks_lock(pool, relocation->locks.at, relocation->locks.count);
    if (!status)
        status = move_locked(relocation);
    result->moved_pages += relocation->moved_pages;
    result->filled_pages += relocation->copies.chunks.count * CHUNK_PAGES;
    copies_free(&relocation->copies);
    chunks_unlock(pool, relocation->locks.at, relocation->locks.count);
    for (size_t i = 0; i < relocation->moves.count; i++)
        free(relocation->moves.at[i].owners.at);
    free(relocation->moves.at);
    free(relocation->locks.at);
    *relocation = (struct relocation){.pool = pool, .claim = relocation->claim};
    return status;
}

int relocate_step(struct pool *pool, uint64_t *address, size_t most, size_t *moved)
{
    struct relocation relocation = {.pool = pool, .claim = CLAIM_RESERVE};
    struct cleaned result = {0};
    uint64_t next = *address, last = address_make(address_segment(next) + 1, 0, 0) - 1;
    int status = 0;
    lock_take(&pool->gate, LOCK_SHARED);
    for (; relocation.moves.count < most && !(status = map_next_owned(pool, &next, last)); next++)
        *ARRAY_ADD(&relocation.moves) = (struct move){.address = next};
    if (relocation.moves.count && (!status || status == ENOENT))
        status = relocate(&relocation, &result);
    lock_release(&pool->gate);
    free(relocation.moves.at);
    *moved = status ? 0 : result.filled_pages / CHUNK_PAGES;
    *address = status ? *address : next;
    return status;
}

static int empty_bands(struct pool *pool, const struct sparse_band *bands, size_t count,
                       struct cleaned *result)
{
    struct relocation relocation = {.pool = pool, .claim = CLAIM_USER};
    int status = 0;
    lock_take(&pool->gate, LOCK_SHARED);
    for (const struct sparse_band *band = bands; band < bands + count && !status; band++) {
        for (uint64_t i = 0; i < band->chunks && !status; i++) {
            if (chunk_used_pages(pool, band->address + i * CHUNK_PAGES))
                *ARRAY_ADD(&relocation.moves) = (struct move){.address = band->address + i * CHUNK_PAGES};
            if (relocation.moves.count == CLEANED_AT_ONCE_MAX)
                status = relocate(&relocation, result);
        }
    }
    if (!status)
        status = relocate(&relocation, result);
    lock_release(&pool->gate);
    return status;
}

static bool band_is_empty(struct pool *pool, const struct sparse_band *band)
{
    for (uint64_t i = 0; i < band->chunks; i++) {
        if (chunk_used_pages(pool, band->address + i * CHUNK_PAGES))
            return false;
    }
    return true;
}

/* The bands are held meanwhile, so that nothing new gets into them. */
int bands_clean(struct pool *pool, struct sparse_band *bands, size_t count, struct cleaned *result)
{
    size_t held = 0;
    int status = 0;
    qsort(bands, count, sizeof *bands, compare_leading_u64);
    for (size_t i = 0; i < count && (!status || status == EBUSY); i++) {
        if (!(status = chunks_claim(pool, bands[i].address, bands[i].chunks)))
            bands[held++] = bands[i];
    }
    if (!status || status == EBUSY)
        status = empty_bands(pool, bands, held, result);
    for (const struct sparse_band *band = bands; band < bands + held; band++) {
        if (band_is_empty(pool, band)) {
            store_reached(&pool->store, "band cleaned");
            result->emptied_pages += (uint64_t)band->chunks * CHUNK_PAGES;
        }
        chunks_give_back(pool, band->address, band->chunks);
    }
    return status;
}
