/*
 * Reservations, volume by volume. pool/promise.h keeps the room.
 *
 * A volume's own pages are those that it can overwrite in place: written, inside its size, in its class, and
 * seen by nobody else. It is owed room for all others. `own_pages` is never above their true number:
 * - The volume's writes and unmaps adjust it in their transactions.
 * - Whatever makes others see its pages, or gives it another class or line, resets it, and is refused unless
 *   there is room for the whole volume. EXTENDED COPY never shares a reserved volume's chunks.
 * - An entry goes to another class as a whole, so it gives up its pages in one that others partly see.
 * - Whatever gives it pages unnoticed, as deleting a snapshot does, has its map counted in the background.
 */
#include "reo/reserve.h"

#include "reo/base/units.h"
#include "reo/volume/catalogue.h"

#define COUNT_STEP_CHUNKS 64
#define COUNT_TIME_PER_TICK (200 * MILLISECOND)
#define COUNT_TIME_PER_CALL (20 * SECOND)

static uint64_t size_pages(const struct volume_info *info)
{
    return divide_up(info->size_bytes, PAGE_BYTES);
}

static void discharge(struct volume *volume)
{
    struct reservation *reservation = &volume->reservation;
    if (!reservation->debtor)
        return;
    reservation->debtor->promises.volumes--;
    reservation->debtor->promises.owed_pages -= reservation->owed_pages;
    volume->pool->space.reserved_volumes--;
    reservation->debtor = NULL;
    reservation->owed_pages = 0;
}

static void charge(struct volume *volume, struct pool_class *class, uint64_t pages)
{
    struct reservation *reservation = &volume->reservation;
    if (!volume->pool->space.reserved_volumes)
        volume->pool->space.measured_at = 0; /* the supplies are measured only while they are needed */
    discharge(volume);
    class->promises.volumes++;
    class->promises.owed_pages += pages;
    class->pool->space.reserved_volumes++;
    reservation->debtor = class;
    reservation->owed_pages = pages;
}

void reservation_charge(struct volume *volume)
{
    uint64_t size = size_pages(&volume->info);
    if (volume->info.reserved)
        charge(volume, volume_class(volume), size - min_u64(volume->reservation.own_pages, size));
    else
        discharge(volume);
}

static void count_anew(struct volume *volume)
{
    volume->reservation.stale = true;
    volume->reservation.count_again = false;
    volume->reservation.count_from = volume->reservation.counted_pages = 0;
}

void reservation_reset(struct volume *volume)
{
    count_anew(volume);
    volume->reservation.stale = false;
    volume->reservation.own_pages = 0;
}

void reservation_recount(struct volume *volume)
{
    if (is_tracked(volume))
        count_anew(volume);
}

/* A count may be under way, since the gate is shared. It goes on, and the next one begins after it. */
void reservation_after_move(struct volume *volume)
{
    volume->reservation.count_again = volume->reservation.stale;
    volume->reservation.stale = is_tracked(volume);
}

void reservation_shrink(struct volume *volume, uint64_t size_bytes)
{
    uint64_t tail = size_pages(&volume->info) - divide_up(size_bytes, PAGE_BYTES);
    volume->reservation.own_pages -= min_u64(volume->reservation.own_pages, tail);
    reservation_recount(volume);
}

/* If so, that snapshot sees all that the volume has not written since, whoever else has gone. */
static bool has_latest_snapshot(const struct line *line)
{
    if (line->epoch > 1)
        return line_has_snapshot(line, line->epoch - 1, line->epoch - 1);
    return !line->parent || line_has_snapshot(line->parent, line->fork, line->fork);
}

static void recount_writers(struct txn *txn, const struct line *line)
{
    for (size_t i = line_first_view_from(line, EPOCH_PRESENT); i < line->views.count; i++) {
        struct volume *volume = line->views.at[i].volume;
        if (!volume || !is_tracked(volume) || has_latest_snapshot(line))
            continue;
        bool is_stored = volume->reservation.stale || !volume->info.reserved;
        count_anew(volume);
        if (!is_stored)
            volume_put_use(txn, volume);
    }
}

/* By lines, since going through all snapshots for each that is deleted would take their number squared. */
void reservations_after_removal(struct txn *txn, struct volume *gone, const struct line *line)
{
    const struct catalogue *catalogue = gone->pool->catalogue;
    discharge(gone);
    for (size_t i = 0; i < catalogue->lines.count; i++) {
        if (catalogue->lines.at[i]->family == line->family)
            recount_writers(txn, catalogue->lines.at[i]);
    }
}

/* Those of the entry's pages that are the volume's own if nobody else sees them through it. */
static unsigned ownable_pages(const struct volume *volume, uint64_t chunk, const struct map_entry *entry)
{
    unsigned pages = 0;
    BITS_EACH (page, entry->shared ? entry_scattered(entry) : entry->written) {
        bool inside = chunk * CHUNK_PAGES + page < size_pages(&volume->info);
        pages |= inside && address_class(volume->pool, entry->places[page]) == volume_class(volume)
                     ? 1u << page
                     : 0;
    }
    return pages;
}

int64_t own_pages_gained(const struct volume *volume, const struct mapping *now, const struct map_entry *was)
{
    return (int64_t)bit_count(ownable_pages(volume, now->chunk, &now->entry)) -
           (int64_t)bit_count(ownable_pages(volume, now->chunk, was));
}

static void add_down_to_zero(uint64_t *number, int64_t more)
{
    *number = more < 0 && (uint64_t)-more > *number ? 0 : *number + (uint64_t)more;
}

void reservation_gain(struct volume *volume, uint64_t chunk, int64_t pages)
{
    add_down_to_zero(&volume->reservation.own_pages, pages);
    if (chunk < volume->reservation.count_from)
        add_down_to_zero(&volume->reservation.counted_pages, pages);
}

struct owner_pages {
    struct volume *volume;
    unsigned pages;
};

typedef ARRAY(struct owner_pages) owner_array;

static unsigned note_tracked(void *owners, struct volume *volume, unsigned pages)
{
    if (is_tracked(volume))
        *ARRAY_ADD((owner_array *)owners) = (struct owner_pages){volume, pages};
    return 0;
}

int reservations_before_move(const struct mapping *mapping, unsigned pages, const struct pool_class *to)
{
    struct pool *pool = to->pool;
    owner_array owners = {0};
    int status =
        pool->space.reserved_volumes ? mapping_viewers(pool, mapping, pages, note_tracked, &owners) : 0;
    for (size_t i = 0; i < owners.count && !status; i++) {
        struct volume *volume = owners.at[i].volume;
        unsigned own = owners.at[i].pages & ownable_pages(volume, mapping->chunk, &mapping->entry);
        if (volume_class(volume) == to || !own || (status = pages_seen_only_by(volume, mapping, &own)) ||
            !own)
            continue;
        reservation_gain(volume, mapping->chunk, -(int64_t)bit_count(own));
        reservation_after_move(volume); /* in case they stay after all */
        struct txn *txn = txn_begin(&pool->store);
        volume_put_use(txn, volume);
        txn_commit_quietly(txn);
    }
    free(owners.at);
    return status;
}

static int count_chunk(struct volume *volume, uint64_t chunk, uint64_t *count)
{
    struct map_walk walk = {volume->line, volume->line->epoch, chunk, ALL_PAGES};
    struct mapping found;
    unsigned pages;
    int status;
    while (!(status = map_walk_next(volume->pool, &walk, &found, &pages))) {
        pages &= ownable_pages(volume, chunk, &found.entry);
        if (pages && !mapping_private(volume, &found) &&
            (status = pages_seen_only_by(volume, &found, &pages)))
            return status;
        *count += bit_count(pages);
    }
    return status == ENOENT ? 0 : status;
}

/* The gate is held. Another fiber may be counting too. ENOENT after the last chunk. */
static int count_next_chunk(struct volume *volume)
{
    struct reservation *reservation = &volume->reservation;
    struct lock_table *locks = &volume->pool->catalogue->chunks;
    uint64_t from = reservation->count_from, chunk = from, count = 0;
    int status = map_next(volume->pool, volume->line, true, &chunk);
    if (status)
        return status;
    key_lock(locks, chunk_lock(volume->line, chunk), LOCK_SHARED);
    status = count_chunk(volume, chunk, &count);
    if (!status && reservation->stale && reservation->count_from == from) {
        reservation->counted_pages += count;
        reservation->count_from = chunk + 1;
    }
    key_unlock(locks, chunk_lock(volume->line, chunk));
    return status;
}

/* What lost metadata hides stays owed. */
static int count_step(struct pool *pool, uint64_t id)
{
    lock_take(&pool->gate, LOCK_SHARED);
    struct volume *volume = volume_by_id(pool, id);
    int status = volume ? 0 : ENOENT;
    for (unsigned left = COUNT_STEP_CHUNKS; left && !status && volume->reservation.stale; left--)
        status = count_next_chunk(volume);
    bool ended = volume && (status == ENOENT || status == EIO);
    if (ended && !(status = store_wait_for_room(&pool->store, request_deadline(&pool->store)))) {
        uint64_t own_pages = max_u64(volume->reservation.own_pages, volume->reservation.counted_pages);
        bool again = volume->reservation.count_again;
        reservation_reset(volume);
        volume->reservation.own_pages = own_pages;
        volume->reservation.stale = again;
        store_reached(&pool->store, "own pages counted");
        struct txn *txn = txn_begin(&pool->store);
        volume_put_use(txn, volume);
        txn_commit(txn);
    }
    lock_release(&pool->gate);
    fiber_yield(pool->store.sched);
    return status;
}

const struct volume *reservation_to_count(const struct pool *pool)
{
    const struct catalogue *catalogue = pool->catalogue;
    for (size_t i = 0; i < catalogue->volumes.count; i++) {
        if (catalogue->volumes.at[i]->reservation.stale && is_tracked(catalogue->volumes.at[i]))
            return catalogue->volumes.at[i];
    }
    return NULL;
}

void reservations_count(struct pool *pool)
{
    uint64_t until = store_now(&pool->store) + COUNT_TIME_PER_TICK;
    for (const struct volume *volume; !pool->quiet && store_now(&pool->store) < until &&
                                      (volume = reservation_to_count(pool)) &&
                                      !count_step(pool, volume->info.id);)
        continue;
}

int reservation_prepare(struct volume *volume, struct error *err)
{
    struct pool *pool = volume->pool;
    int status = pool_enter(pool, true, err);
    if (status)
        return status;
    if (!is_tracked(volume)) {
        reservation_reset(volume);
        count_anew(volume);
    }
    volume->reservation.prepared = true;
    volume_hold(volume);
    uint64_t until = store_now(&pool->store) + COUNT_TIME_PER_CALL;
    while (!status && volume->reservation.stale && store_now(&pool->store) < until)
        status = count_step(pool, volume->info.id);
    volume_drop(volume);
    store_error(&pool->store, status, err);
    pool_leave(pool);
    return status;
}

int reservation_check_possible(const struct pool *pool, uint8_t class_id, bool is_new, struct error *err)
{
    int status = classes_check_format(pool, "a reservation", err);
    if (status)
        return status;
    if (!format_remaps(pool->store.format))
        return error_set(err, EINVAL, "a reservation needs the format feature page-maps");
    if (is_new && pool->space.reserved_volumes >= RESERVED_VOLUMES_MAX)
        return error_set(err, EINVAL, "a pool may have at most %d reserved volumes", RESERVED_VOLUMES_MAX);
    if (class_id != AUTO_CLASS_ID)
        return 0;
    error_format(err, EINVAL, "a volume with class=auto cannot be reserved, since its data changes class");
    error_next(err, "name a class for it");
    return EINVAL;
}

struct volume_claim claim_of(struct volume *volume, uint64_t size_bytes)
{
    return (struct volume_claim){volume, volume->info.name, volume_class(volume),
                                 divide_up(size_bytes, PAGE_BYTES)};
}

/* Enters the claims in the classes' promises in place of the present ones; or with -1 undoes that. */
static void suppose(const struct volume_claim *claims, size_t count, int64_t sign)
{
    for (const struct volume_claim *claim = claims; count && claim < claims + count; claim++) {
        const struct reservation *present = claim->volume ? &claim->volume->reservation : NULL;
        claim->class->promises.volumes += (uint64_t)sign;
        claim->class->promises.owed_pages += (uint64_t)sign * claim->pages;
        claim->class->pool->space.reserved_volumes += (uint64_t)sign;
        if (present && present->debtor)
            present->debtor->promises.owed_pages -= (uint64_t)sign * present->owed_pages;
    }
}

static int refuse(const struct volume_claim *claim, const char *what, uint64_t missing, struct error *err)
{
    struct pool *pool = claim->class->pool;
    struct room room = class_room(claim->class);
    char texts[4][UNIT_TEXT_BYTES];
    uint64_t free_pages = room.empty + room.gaps;
    error_format(
        err, ENOSPC,
        "no room for %s: the reservation of %s would need %s; class %s has %s free and would keep "
        "%s for all its reservations, with their margin; %s are missing",
        what, claim->name, size_format(claim->pages * PAGE_BYTES, texts[0]), claim->class->name,
        size_format(free_pages * PAGE_BYTES, texts[1]),
        size_format((claim->class->promises.owed_pages + class_margin_pages(claim->class)) * PAGE_BYTES,
                    texts[2]),
        size_format(missing * PAGE_BYTES, texts[3]));
    if (line_to_purge(pool) || reservation_to_count(pool))
        error_next(err, "room is being freed or counted: reoctl pool wait %s, and try again",
                   pool->store.format->name);
    else
        error_next(err, "add members, delete snapshots or volumes, or set reserve=off on a volume");
    return ENOSPC;
}

int claims_check(const struct volume_claim *claims, size_t count, const char *what, struct error *err)
{
    int status = 0;
    if (count && !claims->class->pool->space.reserved_volumes)
        claims->class->pool->space.measured_at = 0;
    suppose(claims, count, 1);
    for (const struct volume_claim *claim = claims; count && claim < claims + count && !status; claim++) {
        int64_t spare = class_spare_pages(claim->class);
        status = spare < 0 ? refuse(claim, what, (uint64_t)-spare, err) : 0;
    }
    suppose(claims, count, -1);
    return status;
}

int reservation_check_whole(struct volume *volume, uint64_t size_bytes, const char *what, struct error *err)
{
    struct volume_claim claim = claim_of(volume, size_bytes);
    return claims_check(&claim, volume->info.reserved, what, err);
}

struct pool_reservations pool_reservations(struct pool *pool)
{
    struct pool_reservations all = {.volumes = pool->space.reserved_volumes};
    CLASSES_EACH (class, pool) {
        uint64_t margin = class_margin_pages(class), owed = class->promises.owed_pages;
        int64_t spare = class_spare_pages(class);
        uint64_t lacking = spare < 0 ? (uint64_t)-spare : 0;
        lacking -= min_u64(lacking, margin + class->promises.admitted_pages);
        all.reserved_bytes += owed * PAGE_BYTES;
        all.margin_bytes += margin * PAGE_BYTES;
        all.missing_bytes +=
            (extents_have_room(pool->store.tree) ? min_u64(lacking, owed) : owed) * PAGE_BYTES;
    }
    return all;
}

struct volume_reservation volume_reservation(const struct volume *volume)
{
    const struct reservation *reservation = &volume->reservation;
    bool reserved = volume->info.reserved;
    return (struct volume_reservation){reservation->owed_pages * PAGE_BYTES, reserved && reservation->stale,
                                       reserved && volume->info.snapshot_keep[0] &&
                                           reservation->snapshot_skipped};
}
