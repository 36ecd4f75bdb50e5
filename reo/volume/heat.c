/*
 * How often the chunks of volumes with the class auto are used, in bounded memory: a count-min sketch, whose
 * counts are halved as requests go by. Time plays no part, so an idle night forgets nothing. Large and
 * sequential requests do not count, so neither does a scan.
 *
 * Chunks at the edge of the hot set are about equally hot, and chance would swap them for ever. So once the
 * hot class's share of the requests has stopped changing, the map is settled, and only a chunk that is far
 * hotter gets in. A change of that share ends this.
 */
#include "reo/volume/catalogue.h"

#define CACHE_SHARE 32
#define COUNTERS_MIN 4096
#define COUNTERS_PER_ZONE 16 /* of the hot class; a larger class has zones of several chunks */
#define ENDS 1024
#define PERIOD_PER_ZONE 8 /* requests */
#define PERIOD_MIN 1024
#define PERIODS_PER_HALVING 4
#define HEAT_MIN 3
#define HEAT_MIN_SETTLED 48
/* Of the hot class's share, in thousandths: */
#define STEADY_WITHIN 10
#define CHANGED_BEYOND 50

struct heat {
    uint8_t *counts;
    size_t size; /* a power of two */
    unsigned zone_bits;
    uint64_t ends[ENDS];                          /* where recent requests ended, hashed */
    struct hot_chunk candidates[HEAT_CANDIDATES]; /* by their hash; a volume of 0 is none */
    size_t candidate_count;
    unsigned bar; /* the least heat of a candidate */
    uint64_t period, periods;
    /* In this period: */
    uint64_t requests, hits;
    bool refused;   /* some candidate was not worth a place */
    unsigned share; /* of the last period, or of the one in which it settled */
    bool settled;
};

void heat_free(struct pool *pool)
{
    if (pool->catalogue->heat)
        free(pool->catalogue->heat->counts);
    free(pool->catalogue->heat);
}

static void fit_to_hot_class(struct pool *pool, struct heat *heat)
{
    uint64_t zones = hot_room(pool).pages / CHUNK_PAGES;
    unsigned bits = 0;
    for (; zones > heat->size / COUNTERS_PER_ZONE; zones /= 2)
        bits++;
    if (bits != heat->zone_bits)
        memset(heat->counts, 0, heat->size);
    heat->zone_bits = bits;
    heat->period = max_u64(zones * PERIOD_PER_ZONE, PERIOD_MIN);
}

static struct heat *heat_map(struct pool *pool)
{
    struct heat *heat = pool->catalogue->heat;
    if (heat)
        return heat;
    heat = pool->catalogue->heat = must_alloc(sizeof *heat);
    heat->size = BIT(63 - __builtin_clzll(max_u64(pool->store.host.cache_bytes / CACHE_SHARE, COUNTERS_MIN)));
    heat->counts = must_alloc(heat->size);
    heat->bar = HEAT_MIN;
    fit_to_hot_class(pool, heat);
    return heat;
}

struct counters {
    uint8_t *first, *second;
};

static struct counters counters_of(const struct heat *heat, const struct line *line, uint64_t chunk)
{
    uint64_t hash = mix_u64(chunk_lock(line, chunk >> heat->zone_bits));
    return (struct counters){&heat->counts[hash & (heat->size - 1)],
                             &heat->counts[hash >> 32 & (heat->size - 1)]};
}

unsigned heat_of(const struct pool *pool, const struct line *line, uint64_t chunk)
{
    if (!pool->catalogue->heat)
        return 0;
    struct counters counters = counters_of(pool->catalogue->heat, line, chunk);
    return (unsigned)min_u64(*counters.first, *counters.second);
}

static void halve(struct heat *heat)
{
    for (size_t i = 0; i < heat->size; i++)
        heat->counts[i] /= 2;
}

static void end_period(struct pool *pool, struct heat *heat)
{
    unsigned share = (unsigned)(heat->hits * 1000 / heat->requests);
    unsigned change = share > heat->share ? share - heat->share : heat->share - share;
    bool fell = share + CHANGED_BEYOND < heat->share; /* the load has moved, and old counts are in its way */
    if (++heat->periods % PERIODS_PER_HALVING == 0 || fell)
        halve(heat);
    bool was_settled = heat->settled;
    heat->settled = was_settled ? change <= CHANGED_BEYOND : change < STEADY_WITHIN && heat->refused;
    heat->share = was_settled && heat->settled ? heat->share : share;
    heat->requests = heat->hits = 0;
    heat->refused = false;
    heat->bar = HEAT_MIN;
    fit_to_hot_class(pool, heat);
}

static bool continues_another(struct heat *heat, const struct volume *volume, uint64_t offset, size_t length)
{
    uint64_t salt = mix_u64(volume->info.id), start = mix_u64(salt + offset),
             end = mix_u64(salt + offset + length);
    bool continues = heat->ends[start % ENDS] == start;
    if (continues)
        heat->ends[start % ENDS] = 0;
    heat->ends[end % ENDS] = end;
    return continues;
}

static void propose(struct heat *heat, struct hot_chunk chunk)
{
    struct hot_chunk *slot =
        &heat->candidates[mix_u64(mix_u64(chunk.volume_id) + chunk.chunk) % HEAT_CANDIDATES];
    heat->candidate_count += !slot->volume_id;
    if (!slot->volume_id || chunk.heat >= slot->heat)
        *slot = chunk;
}

void heat_note(struct volume *volume, uint64_t offset, size_t length, const struct chunk_view *view)
{
    struct pool *pool = volume->pool;
    if (volume->class_id != AUTO_CLASS_ID || !hot_class(pool) || !view->written || pool->store.read_only)
        return;
    struct heat *heat = heat_map(pool);
    if (continues_another(heat, volume, offset, length))
        return;
    uint64_t chunk = offset / CHUNK_BYTES;
    struct counters counters = counters_of(heat, volume->line, chunk);
    uint8_t now = (uint8_t)min_u64(heat_of(pool, volume->line, chunk) + 1, UINT8_MAX);
    *counters.first = (uint8_t)max_u64(*counters.first, now);
    *counters.second = (uint8_t)max_u64(*counters.second, now);
    if (address_class(pool, view->places[__builtin_ctz(view->written)]) == hot_class(pool))
        heat->hits++;
    else if (now >= heat->bar)
        propose(heat, (struct hot_chunk){now, volume->info.id, chunk});
    if (++heat->requests >= heat->period)
        end_period(pool, heat);
}

bool heat_has_candidates(const struct pool *pool)
{
    return pool->catalogue->heat && pool->catalogue->heat->candidate_count;
}

size_t heat_take_candidates(struct pool *pool, struct hot_chunk *chunks, size_t most)
{
    struct heat *heat = heat_map(pool);
    size_t at_heat[UINT8_MAX + 1] = {0}, count = 0;
    for (struct hot_chunk *slot = heat->candidates; slot < heat->candidates + HEAT_CANDIDATES; slot++)
        at_heat[slot->heat] += slot->volume_id != 0;
    unsigned least = UINT8_MAX;
    size_t above = 0;
    for (; least > heat->bar && above + at_heat[least] < most; least--)
        above += at_heat[least];
    for (struct hot_chunk *slot = heat->candidates; slot < heat->candidates + HEAT_CANDIDATES; slot++) {
        bool taken = slot->heat > least || (slot->heat == least && above < most);
        if (!slot->volume_id || (!taken && slot->heat >= heat->bar))
            continue;
        above += slot->heat == least;
        if (taken)
            chunks[count++] = *slot;
        *slot = (struct hot_chunk){0};
        heat->candidate_count--;
    }
    if (count > 1)
        qsort(chunks, count, sizeof *chunks, compare_leading_u64);
    return count;
}

bool heat_displaces(struct pool *pool, unsigned heat, unsigned other)
{
    struct heat *map = heat_map(pool);
    unsigned needed = map->settled ? 8 * other + HEAT_MIN_SETTLED : 2 * other + HEAT_MIN + 1;
    if (heat >= needed)
        return true;
    map->refused = true;
    map->bar = (unsigned)min_u64(max_u64(heat + 1, map->settled ? HEAT_MIN_SETTLED : 0), UINT8_MAX);
    return false;
}
