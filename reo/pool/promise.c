#include "reo/base/units.h"
#include "reo/pool/state.h"

#define MARGIN_SHARE 32 /* of what is owed: scattered pages need more metadata than members keep room for */

void promises_measure(struct pool *pool)
{
    const struct store *store = &pool->store;
    struct outlook outlook = {.disks = data_disks(store->members)};
    CLASSES_EACH (class, pool) {
        class->promises.now = class_supply(class, NULL);
        class->promises.after_migration = class_supply(class, &outlook);
    }
    uint64_t slabs = 0;
    BITS_EACH (disk, data_disks(store->members))
        slabs += disk_free_slabs(store->members, disk);
    pool->space.metadata_room = max_u64(extents_pages_to_be_had(store->tree) * PAGE_BYTES,
                                        slabs * store->format->slab_bytes / store->format->copies);
}

/* Cleaning may close a segment or hold some bands, and wait for a write that needs room meanwhile. */
static uint64_t margin_pages(const struct pool_class *class, const struct supply *supply)
{
    uint64_t bands = COUNT_OF(class->cleaning.survey.best) * supply->band_pages;
    return class->promises.volumes ? class->promises.owed_pages / MARGIN_SHARE + supply->segment_pages + bands
                                   : 0;
}

static uint64_t demand_pages(const struct pool_class *class, const struct supply *supply)
{
    return class_used_bytes(class) / PAGE_BYTES + class->promises.admitted_pages +
           class->promises.owed_pages + margin_pages(class, supply);
}

static uint64_t segments_lacking(const struct pool_class *class, const struct supply *supply)
{
    uint64_t demand = demand_pages(class, supply);
    return divide_up(demand - min_u64(demand, supply->present_pages), supply->segment_pages);
}

/* A class that needs a third of the segments that it could add costs each other class a third of its own. */
static uint64_t segments_left(const struct pool_class *class, const struct supply *supplies)
{
    uint64_t all = supplies[class->id].segments, taken = 0;
    CLASSES_EACH (other, class->pool) {
        const struct supply *supply = &supplies[other->id];
        if (other != class && other->fast == class->fast && supply->segments)
            taken +=
                divide_up(min_u64(segments_lacking(other, supply), supply->segments) * all, supply->segments);
    }
    return all - min_u64(all, taken);
}

static int64_t spare_pages(const struct pool_class *class, const struct supply *supplies)
{
    const struct supply *supply = &supplies[class->id];
    uint64_t room = supply->present_pages + segments_left(class, supplies) * supply->segment_pages;
    return (int64_t)min_u64(room, supply->most_pages) - (int64_t)demand_pages(class, supply);
}

static bool tier_has_promises(const struct pool_class *class)
{
    bool has = false;
    CLASSES_EACH (other, class->pool)
        has |= other->fast == class->fast && other->promises.volumes;
    return has;
}

struct supplies {
    struct supply now[CLASSES_MAX], after_migration[CLASSES_MAX];
};

static void gather_supplies(struct pool *pool, struct supplies *supplies)
{
    class_room(default_class(pool));
    CLASSES_EACH (class, pool) {
        supplies->now[class->id] = class->promises.now;
        supplies->after_migration[class->id] = class->promises.after_migration;
    }
}

/* All classes share the room for metadata. What it lacks is given in the pages of data that need it. */
static uint64_t pages_without_metadata(struct pool *pool)
{
    uint64_t needed = 0, owed = 0;
    CLASSES_EACH (class, pool) {
        owed += class->promises.owed_pages;
        needed += class->promises.owed_pages / CHUNK_PAGES * chunk_metadata_bytes(class->layout->code, true);
    }
    uint64_t lacking = needed - min_u64(needed, pool->space.metadata_room);
    return lacking ? (uint64_t)((double)owed * (double)lacking / (double)needed) + 1 : 0;
}

int64_t class_spare_pages(struct pool_class *class)
{
    struct supplies supplies;
    if (!class->pool->space.reserved_volumes)
        return INT64_MAX;
    gather_supplies(class->pool, &supplies);
    int64_t spare = INT64_MAX, lacking = (int64_t)pages_without_metadata(class->pool);
    if (tier_has_promises(class)) {
        int64_t now = spare_pages(class, supplies.now), later = spare_pages(class, supplies.after_migration);
        spare = now < later ? now : later;
    }
    return lacking && -lacking < spare ? -lacking : spare;
}

uint64_t class_free_pages(struct pool_class *class)
{
    struct room room = class_room(class);
    int64_t spare = class_spare_pages(class);
    return spare < 0 ? 0 : min_u64(room.empty + room.gaps, (uint64_t)spare);
}

uint64_t class_margin_pages(struct pool_class *class)
{
    class_room(class);
    return margin_pages(class, &class->promises.now);
}

int admission_begin(struct pool_class *class, enum room_request kind, uint64_t pages, uint64_t *admitted)
{
    if (class->pool->space.reserved_volumes && kind != ADMIT_OWED) {
        uint64_t lent = kind == ADMIT_BORROWED ? class_margin_pages(class) / 2 : 0;
        if (class_spare_pages(class) < (int64_t)pages - (int64_t)lent) {
            store_reached(&class->pool->store, "room kept for a reservation");
            return ENOSPC;
        }
    }
    class->promises.admitted_pages += pages;
    *admitted += pages;
    return 0;
}

void admission_end(struct pool_class *class, uint64_t *admitted)
{
    class->promises.admitted_pages -= *admitted;
    *admitted = 0;
}

bool class_may_grow(struct pool_class *class)
{
    struct supplies supplies;
    if (!class->pool->space.reserved_volumes || !tier_has_promises(class))
        return true;
    gather_supplies(class->pool, &supplies);
    if (class->promises.volumes && segments_lacking(class, &class->promises.now))
        return true;
    return segments_left(class, supplies.now) && segments_left(class, supplies.after_migration);
}

int promises_check_outlook(struct pool *pool, const struct outlook *outlook, struct error *err)
{
    struct supply supplies[CLASSES_MAX], otherwise[CLASSES_MAX];
    CLASSES_EACH (class, pool) {
        supplies[class->id] = class_supply(class, outlook);
        otherwise[class->id] =
            class_supply(class, &(struct outlook){.disks = data_disks(pool->store.members)});
    }
    CLASSES_EACH (class, pool) {
        int64_t spare = class->promises.volumes ? spare_pages(class, supplies) : 0;
        if (spare >= 0 || spare >= spare_pages(class, otherwise))
            continue;
        char texts[3][UNIT_TEXT_BYTES];
        uint64_t kept = class->promises.owed_pages + margin_pages(class, &supplies[class->id]);
        error_format(err, ENOSPC,
                     "it would break a reservation: class %s uses %s and keeps %s for reserved volumes, and "
                     "afterwards %s would be missing",
                     class->name, size_format(class_used_bytes(class), texts[0]),
                     size_format(kept * PAGE_BYTES, texts[1]),
                     size_format((uint64_t)-spare * PAGE_BYTES, texts[2]));
        error_next(err, "add members, delete snapshots or volumes, or set reserve=off on a volume");
        return ENOSPC;
    }
    return 0;
}
