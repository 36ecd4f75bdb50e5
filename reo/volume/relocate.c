/*
 * Moving what some chunks of the pool hold elsewhere, under the volumes that map it: for a migration, for
 * cleaning, and to take a shared base to another class. A full chunk moves as it is, and the pages of the
 * others are packed. Every page keeps its entry.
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
    struct copied_pages slots; /* that are written */
    bool shared;
};

struct relocation {
    struct pool_class *class; /* that the copies go to */
    enum room_claim claim;
    struct sorted *sorted; /* only for bases_relocate */
    enum heat_wish wish;
    ARRAY(struct move) moves;
    key_array locks;
    struct copies copies;
    uint64_t moved_pages;
};

static int add_locks(void *argument, size_t index)
{
    struct relocation *relocation = argument;
    return owners_add_locks(relocation->class->pool, relocation->moves.at[index].address, &relocation->locks);
}

/* Leaves the owners whose base it is, if it belongs in the class. Others' pages in its holes stay. */
static int keep_sharers(struct relocation *relocation, struct move *move)
{
    size_t count = 0;
    for (size_t i = 0; i < move->owners.count; i++) {
        if (move->owners.at[i].entry.address == move->address)
            move->owners.at[count++] = move->owners.at[i];
    }
    move->owners.count = count;
    struct pool_class *home = NULL;
    int status = count ? base_home(relocation->class->pool, &move->owners, relocation->wish, &home) : 0;
    if (status || home == relocation->class)
        return status;
    return EBUSY;
}

/* It is left without slots if it is no longer in use, or has an owner that is not locked. */
static int plan_move(struct relocation *relocation, struct move *move)
{
    int status = owners_locked(relocation->class->pool, move->address, &relocation->locks, &move->owners);
    if (relocation->sorted) {
        status = status ? status : keep_sharers(relocation, move);
        relocation->sorted->unfinished |= status == EBUSY;
    }
    if (status || !move->owners.count)
        return status == EBUSY ? 0 : status;
    unsigned held = 0;
    for (size_t i = 0; i < move->owners.count; i++) {
        const struct map_entry *entry = &move->owners.at[i].entry;
        move->slots.pages |= entry_slots_in(entry, entry->written, move->address);
        held |= entry_slots_in(entry, ALL_PAGES, move->address);
        move->shared |= entry->shared && entry->address == move->address;
    }
    move->slots.whole = held == ALL_PAGES || move->shared;
    uint64_t from[CHUNK_PAGES];
    for (unsigned slot = 0; slot < CHUNK_PAGES; slot++)
        from[slot] = move->address + slot;
    copies_add_pages(&relocation->copies, &move->slots, from);
    return 0;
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
    entry->address = move->slots.whole ? chunk_of(places[__builtin_ctz(move->slots.pages)]) : 0;
    entry->kept = move->slots.whole ? entry->kept : 0;
}

/* If this is cut short, both places stay in use, each by some of the owners. */
static int switch_owners(struct relocation *relocation, const struct move *move, const uint64_t *places,
                         bool logged)
{
    struct pool *pool = relocation->class->pool;
    unsigned unreadable = copies_unreadable(&relocation->copies, &move->slots);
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
        BITS_EACH (slot, logged ? move->slots.pages : 0)
            copies_log_page(&relocation->copies, move->slots.positions[slot], places[slot], &change);
        status = change_commit(&change, status, request_deadline(&pool->store));
    }
    relocation->moved_pages += status ? 0 : bit_count(move->slots.pages);
    return status;
}

static int switch_to_copy(struct relocation *relocation, const struct move *move)
{
    uint64_t places[CHUNK_PAGES] = {0};
    copies_places(&relocation->copies, &move->slots, places);
    store_reached(&relocation->class->pool->store, move->slots.whole ? "chunk relocated" : "pages packed");
    return switch_owners(relocation, move, places, false);
}

/* With no free chunk left, only the gaps of other bands can take the pages. */
static int switch_to_gaps(struct relocation *relocation, struct move *move)
{
    struct pool *pool = relocation->class->pool;
    struct held_pages held;
    uint64_t places[CHUNK_PAGES] = {0};
    int status = move->shared ? 0 : copies_hold_gaps(relocation->class, &move->slots, &held, places);
    if (status || move->shared)
        return status;
    store_reached(&pool->store, "cleaned into gaps");
    status = switch_owners(relocation, move, places, true);
    pages_give_back(pool, &held);
    return status;
}

static int move_locked(struct relocation *relocation)
{
    struct copies *copies = &relocation->copies;
    bool cleaning = relocation->claim != CLAIM_RESERVE && !relocation->sorted;
    bool accepts_loss = relocation->sorted ? relocation->sorted->accepts_loss : !cleaning;
    int status = 0;
    for (size_t i = 0; i < relocation->moves.count && !status; i++)
        status = plan_move(relocation, &relocation->moves.at[i]);
    if (status || !copies->chunks.count || (status = copies_read(copies, accepts_loss)))
        return status;
    status = relocation_write(relocation->class, relocation->claim, copies->writes.at, copies->writes.count);
    bool into_gaps = status == ENOSPC && cleaning;
    status = into_gaps ? 0 : status;
    for (size_t i = 0; i < relocation->moves.count && !status; i++) {
        struct move *move = &relocation->moves.at[i];
        /* A page that cannot be read now may be later, and cleaning can do without its band. */
        if (move->slots.pages && (accepts_loss || !copies_unreadable(&relocation->copies, &move->slots)))
            status = into_gaps ? switch_to_gaps(relocation, move) : switch_to_copy(relocation, move);
    }
    return status;
}

/* The gate is shared. It leaves the relocation without moves. */
static int relocate(struct relocation *relocation, struct cleaned *result)
{
    struct pool *pool = relocation->class->pool;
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
    *relocation = (struct relocation){.class = relocation->class, .claim = relocation->claim};
    return status;
}

int bases_relocate(struct pool_class *class, const key_array *bases, enum heat_wish wish,
                   struct sorted *sorted)
{
    struct relocation relocation = {.class = class, .claim = CLAIM_USER, .sorted = sorted, .wish = wish};
    struct cleaned result = {0};
    uint64_t admitted = 0;
    int status = admission_begin(class, ADMIT_ORDINARY, bases->count * CHUNK_PAGES, &admitted);
    if (status)
        return status;
    for (size_t i = 0; i < bases->count; i++)
        *ARRAY_ADD(&relocation.moves) = (struct move){.address = bases->at[i]};
    store_reached(&class->pool->store, "shared base changes class");
    status = relocate(&relocation, &result);
    admission_end(class, &admitted);
    sorted->pages += result.moved_pages;
    return status;
}

int relocate_step(struct pool *pool, enum room_claim claim, uint64_t *address, size_t most, size_t *moved)
{
    struct relocation relocation = {.class = address_class(pool, *address), .claim = claim};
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
    *moved = status || !result.moved_pages ? 0 : result.filled_pages / CHUNK_PAGES;
    *address = status ? *address : next;
    return status;
}

static int empty_bands(struct pool *pool, const struct sparse_band *bands, size_t count,
                       struct cleaned *result)
{
    struct relocation relocation = {.class = address_class(pool, bands->address), .claim = CLAIM_USER};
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
