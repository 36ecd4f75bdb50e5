/*
 * Which class data belongs in, and taking it there.
 *
 * An entry belongs in the class of the volumes and snapshots that see it. Where those differ, it belongs in
 * the one that survives most, so that none of them is less safe than its class says; among equals it stays
 * where it is. A base that EXTENDED COPY has shared goes by all its owners, and stays shared.
 *
 * An entry's chunk is locked from before it is read until it points to the copy, which is durable by then or
 * logged with that change.
 */
#include "reo/volume/catalogue.h"

#define ENTRIES_AT_ONCE_MAX 512

struct entry_move {
    struct mapping was;
    struct pool_class *home;
    struct copied_pages copied;
    struct volume *owner; /* a reserved volume that is owed the room; or NULL */
};

struct sorting {
    struct pool *pool;
    struct sorted *sorted;
    ARRAY(struct entry_move) moves;
    key_array bases[CLASSES_MAX][WISHES]; /* shared ones, by where they belong and why */
    size_t base_count;
};

static unsigned vote(void *argument, struct volume *volume, unsigned pages)
{
    (void)pages;
    struct votes *votes = argument;
    if (volume->draft && !volume->receipt) /* it is about to go */
        return 0;
    const struct volume *head =
        is_snapshot(volume) ? volume_by_id(volume->pool, volume->info.parent_id) : volume;
    if (head->class_id != AUTO_CLASS_ID)
        votes->classes |= 1u << head->class_id;
    else if (head == volume)
        votes->auto_volume = true;
    else
        votes->auto_snapshot = true;
    return 0;
}

int mapping_votes(struct pool *pool, const struct mapping *mapping, struct votes *votes)
{
    return mapping_viewers(pool, mapping, mapping->entry.written, vote, votes);
}

/* What nobody sees stays where it is. */
static struct pool_class *elect(struct votes votes, struct pool_class *present, enum heat_wish wish)
{
    struct pool_class *hot = hot_class(present->pool), *best = NULL;
    if (hot && votes.auto_volume && (wish == WISH_HOT || (wish == WISH_STAY && present == hot)))
        votes.classes |= 1u << hot->id;
    else if (votes.auto_volume || votes.auto_snapshot)
        votes.classes |= 1;
    BITS_EACH (id, votes.classes) {
        struct pool_class *class = &present->pool->classes[id];
        if (!best || class_tolerance(class) + (class == present) > class_tolerance(best))
            best = class;
    }
    return best ? best : present;
}

int base_home(struct pool *pool, const mapping_array *owners, enum heat_wish wish, struct pool_class **home)
{
    struct votes votes = {0};
    int status = 0;
    for (size_t i = 0; i < owners->count && !status; i++)
        status = mapping_votes(pool, &owners->at[i], &votes);
    *home = elect(votes, address_class(pool, owners->at[0].entry.address), wish);
    return status;
}

static int plan_shared_base(struct sorting *sorting, uint64_t address, enum heat_wish wish)
{
    struct pool *pool = sorting->pool;
    struct pool_class *home = address_class(pool, address);
    mapping_array owners = {0};
    lock_take(&pool->sharing_lock, LOCK_EXCLUSIVE);
    int status = base_owners(pool, address, &owners);
    lock_release(&pool->sharing_lock);
    if (!status && owners.count)
        status = base_home(pool, &owners, wish, &home);
    free(owners.at);
    if (status || home == address_class(pool, address))
        return status;
    for (size_t i = 0; i < CLASSES_MAX * WISHES; i++) {
        const key_array *bases = &sorting->bases[i / WISHES][i % WISHES];
        for (size_t j = 0; j < bases->count; j++) {
            if (bases->at[j] == address)
                return 0;
        }
    }
    *ARRAY_ADD(&sorting->bases[home->id][wish]) = address;
    sorting->base_count++;
    return 0;
}

static struct volume *reserved_owner(const mapping_array *versions, size_t index)
{
    const struct line *line = versions->at[index].line;
    const struct view *last = line->views.count ? &line->views.at[line->views.count - 1] : NULL;
    bool owns = index == 0 && last && last->epoch == EPOCH_PRESENT && last->volume->info.reserved &&
                mapping_private(last->volume, versions->at);
    return owns ? last->volume : NULL;
}

static int plan_entry(struct sorting *sorting, const mapping_array *versions, size_t index,
                      enum heat_wish wish)
{
    struct pool *pool = sorting->pool;
    const struct map_entry *entry = &versions->at[index].entry;
    unsigned pages = entry->shared ? entry_scattered(entry) : entry->written, astray = 0;
    struct votes votes = {0};
    int status = entry->shared ? plan_shared_base(sorting, entry->address, wish) : 0;
    if (status || !pages || (status = version_viewers(pool, versions, index, entry->written, vote, &votes)))
        return status;
    struct pool_class *home = elect(votes, address_class(pool, entry->places[__builtin_ctz(pages)]), wish);
    BITS_EACH (page, pages)
        astray |= address_class(pool, entry->places[page]) == home ? 0 : 1u << page;
    bool whole = !entry->shared && entry_held(entry) == ALL_PAGES;
    if (astray)
        *ARRAY_ADD(&sorting->moves) = (struct entry_move){
            versions->at[index], home, {whole ? pages : astray, whole, {0}}, reserved_owner(versions, index)};
    return 0;
}

static int plan_order(struct sorting *sorting, const struct sort_order *order)
{
    mapping_array versions = {0};
    int status = map_versions(sorting->pool, order->line, order->chunk, &versions);
    for (size_t i = 0; i < versions.count && !status && !sorting->sorted->unfinished; i++) {
        if (sorting->moves.count + sorting->base_count < ENTRIES_AT_ONCE_MAX)
            status = plan_entry(sorting, &versions, i, order->wish);
        else
            sorting->sorted->unfinished = true;
    }
    free(versions.at);
    return status;
}

static struct mapping moved_to(const struct entry_move *move, const uint64_t *places, unsigned unreadable)
{
    struct mapping now = move->was;
    struct map_entry *entry = &now.entry;
    unsigned pages = move->copied.pages;
    BITS_EACH (page, pages) {
        entry->places[page] = places[page];
        entry->lost[page] |= unreadable & BIT(page) ? 0xff : 0;
    }
    if (move->copied.whole)
        entry_set_base(entry, chunk_of(places[__builtin_ctz(pages)]), pages, ALL_PAGES);
    else if (pages & entry->kept)
        entry->address = entry->kept = 0;
    return now;
}

static int switch_entry(struct sorting *sorting, const struct copies *copies, struct entry_move *move,
                        bool into_gaps)
{
    struct pool *pool = sorting->pool;
    unsigned unreadable = copies_unreadable(copies, &move->copied);
    if (unreadable && !sorting->sorted->accepts_loss)
        return 0;
    struct held_pages held = {0};
    uint64_t places[CHUNK_PAGES] = {0};
    int status = move->owner ? 0 : reservations_before_move(&move->was, move->copied.pages, move->home);
    if (status || (into_gaps && (status = copies_hold_gaps(move->home, &move->copied, &held, places))))
        return status;
    if (!into_gaps)
        copies_places(copies, &move->copied, places);
    store_reached(&pool->store, into_gaps ? "entry changes class into gaps" : "entry changes class");
    struct map_change change = {.pool = pool, .owner = move->owner};
    struct mapping now = moved_to(move, places, unreadable);
    change_put(&change, &now, &move->was.entry);
    BITS_EACH (page, into_gaps ? move->copied.pages : 0)
        copies_log_page(copies, move->copied.positions[page], places[page], &change);
    status = change_commit(&change, 0, request_deadline(&pool->store));
    pages_give_back(pool, &held);
    sorting->sorted->pages += status ? 0 : bit_count(move->copied.pages);
    return status;
}

static int move_into(struct sorting *sorting, struct pool_class *class)
{
    struct copies copies = {.pool = sorting->pool};
    uint64_t unowed = 0, admitted = 0;
    for (size_t i = 0; i < sorting->moves.count; i++) {
        struct entry_move *move = &sorting->moves.at[i];
        if (move->home != class)
            continue;
        copies_add_pages(&copies, &move->copied, move->was.entry.places);
        unowed += move->owner ? 0 : move->copied.whole ? CHUNK_PAGES : bit_count(move->copied.pages);
    }
    if (!copies.chunks.count)
        return 0;
    int status = class_available(class) ? copies_read(&copies, sorting->sorted->accepts_loss) : EAGAIN;
    bool into_gaps = false;
    if (!status &&
        !(status = admission_begin(class, unowed ? ADMIT_ORDINARY : ADMIT_OWED, unowed, &admitted))) {
        status = relocation_write(class, CLAIM_USER, copies.writes.at, copies.writes.count);
        into_gaps = status == ENOSPC;
    }
    status = into_gaps ? 0 : status;
    for (size_t i = 0; i < sorting->moves.count && !status; i++) {
        if (sorting->moves.at[i].home == class)
            status = switch_entry(sorting, &copies, &sorting->moves.at[i], into_gaps);
    }
    admission_end(class, &admitted);
    copies_free(&copies);
    return status;
}

static int compare_orders(const void *a, const void *b)
{
    const struct sort_order *x = a, *y = b;
    return key_compare((struct key){x->line->family, x->chunk, x->line->id},
                       (struct key){y->line->family, y->chunk, y->line->id});
}

static int sort_entries(struct sorting *sorting, order_array *orders)
{
    struct pool *pool = sorting->pool;
    key_array locks = {0};
    for (size_t i = 0; i < orders->count; i++)
        *ARRAY_ADD(&locks) = chunk_lock(orders->at[i].line, orders->at[i].chunk);
    locks.count = chunks_lock(pool, locks.at, locks.count);
    int status = 0;
    for (size_t i = 0; i < orders->count && !status && !sorting->sorted->unfinished; i++) {
        if (i == 0 || compare_orders(&orders->at[i - 1], &orders->at[i]) != 0)
            status = plan_order(sorting, &orders->at[i]);
    }
    CLASSES_EACH (class, pool)
        status = status ? status : move_into(sorting, class);
    chunks_unlock(pool, locks.at, locks.count);
    free(locks.at);
    return status;
}

int chunks_sort(struct pool *pool, order_array *orders, struct sorted *sorted)
{
    if (!orders->count)
        return 0;
    struct sorting sorting = {.pool = pool, .sorted = sorted};
    qsort(orders->at, orders->count, sizeof *orders->at, compare_orders);
    int status = sort_entries(&sorting, orders);
    for (size_t i = 0; i < CLASSES_MAX * WISHES; i++) {
        key_array *bases = &sorting.bases[i / WISHES][i % WISHES];
        if (!status && bases->count)
            status = bases_relocate(&pool->classes[i / WISHES], bases, (enum heat_wish)(i % WISHES), sorted);
        free(bases->at);
    }
    free(sorting.moves.at);
    return status;
}
