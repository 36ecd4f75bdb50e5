/*
 * Which chunks of volumes with the class auto go to the hot class, and which leave it. While there is room,
 * any candidate of the heat map gets in. Then a hand goes round the hot class, and a candidate takes the
 * place of the coldest that it has just passed, if the map finds that worth it.
 */
#include "reo/volume/catalogue.h"

#define FILL_PERCENT 85  /* of the hot class; the rest is for writes to what is there */
#define SHARE_OF_DATA 10 /* on the default class's tier, where room has other uses: one part in so many */
#define SHARED_TIER_PAGES_MIN (2 * CHUNK_PAGES)
#define SAMPLE_MIN 256
#define SAMPLE_PER_MOVE 4

struct resident {
    uint64_t heat;
    struct sort_order order;
};

typedef ARRAY(struct resident) resident_array;

/* Lines that several such volumes lead to are counted once. */
static uint64_t auto_pages_in(const struct pool_class *class, uint64_t *mapped_pages)
{
    const struct pool *pool = class->pool;
    const struct catalogue *catalogue = pool->catalogue;
    bool *counted = must_alloc((catalogue->lines.count + 1) * sizeof *counted);
    uint64_t pages = 0;
    for (size_t i = 0; i < catalogue->volumes.count; i++) {
        const struct volume *volume = catalogue->volumes.at[i];
        if (volume->class_id != AUTO_CLASS_ID)
            continue;
        *mapped_pages += volume->info.used_bytes / PAGE_BYTES;
        for (const struct line *line = volume->line; line && !counted[line_index(pool, line->id)];
             line = line->parent) {
            counted[line_index(pool, line->id)] = true;
            pages += line->class_pages[class->id];
        }
    }
    free(counted);
    return pages;
}

struct hot_room hot_room(struct pool *pool)
{
    struct pool_class *hot = hot_class(pool);
    REQUIRE(hot);
    struct room room = class_room(hot);
    uint64_t mapped = 0, pages = auto_pages_in(hot, &mapped),
             limit = hot->capacity_pages * FILL_PERCENT / 100;
    int64_t left = (int64_t)limit - (int64_t)room.used;
    if (!hot->fast) {
        struct room cold = class_room(default_class(pool));
        int64_t of_share = (int64_t)max_u64(mapped / SHARE_OF_DATA, SHARED_TIER_PAGES_MIN) - (int64_t)pages;
        left = of_share < left ? of_share : left;
        if (left > 0 && cold.used > default_class(pool)->capacity_pages * FILL_PERCENT / 100)
            left = 0;
    }
    left = left < -(int64_t)pages ? -(int64_t)pages : left;
    return (struct hot_room){(uint64_t)((int64_t)pages + left), left};
}

/* An entry is looked at once, where it has its first page in the class. */
static bool begins_in(const struct pool_class *class, const struct map_entry *entry, uint64_t address)
{
    BITS_EACH (page, entry->written) {
        if (address_class(class->pool, entry->places[page]) == class)
            return chunk_of(entry->places[page]) == address;
    }
    return false;
}

/* What only snapshots see is as cold as can be, and leaves without the rest of its chunk. No lock is held, so
 * this is a hint. */
static int add_residents(struct pool_class *hot, uint64_t address, resident_array *residents)
{
    struct pool *pool = hot->pool;
    mapping_array owners = {0};
    int status = chunk_owners(pool, address, &owners);
    for (size_t i = 0; i < owners.count && !status; i++) {
        const struct mapping *owner = &owners.at[i];
        struct votes votes = {0};
        if (!begins_in(hot, &owner->entry, address) || (status = mapping_votes(pool, owner, &votes)))
            continue;
        if (!(votes.classes & BIT(hot->id)) && (votes.auto_volume || votes.auto_snapshot))
            *ARRAY_ADD(residents) =
                (struct resident){votes.auto_volume ? heat_of(pool, owner->line, owner->chunk) : 0,
                                  {owner->line, owner->chunk, votes.auto_volume ? WISH_COLD : WISH_STAY}};
    }
    free(owners.at);
    return status;
}

static const struct segment *segment_of_class_from(const struct pool_class *class, uint64_t id)
{
    const struct segments *segments = &class->pool->exec.segments;
    const struct segment *segment = segment_from(segments, id);
    while (segment && segment->class_id != class->id)
        segment = segment_from(segments, segment->node.key + 1);
    return segment;
}

/* Coldest first. */
static int sample_residents(struct pool_class *hot, uint64_t *hand, size_t wanted, resident_array *residents)
{
    int status = 0;
    uint64_t start = *hand;
    bool wrapped = false;
    for (size_t left = SAMPLE_PER_MOVE * wanted;
         left && residents->count < wanted && !status && !(wrapped && *hand >= start); left--) {
        const struct segment *segment = segment_of_class_from(hot, address_segment(*hand));
        if (!segment) {
            *hand = wrapped ? start : 0;
            wrapped = true;
            continue;
        }
        uint64_t end = address_make(segment->node.key + 1, 0, 0);
        *hand = max_u64(*hand, address_make(segment->node.key, 0, 0));
        status = map_next_owned(hot->pool, hand, end - 1);
        if (!status && !(wrapped && *hand >= start))
            status = add_residents(hot, (*hand)++, residents);
        *hand = status ? end : *hand;
        status = status == ENOENT || status == EIO ? 0 : status;
    }
    if (residents->count > 1)
        qsort(residents->at, residents->count, sizeof *residents->at, compare_leading_u64);
    return status;
}

struct hot_exchange {
    order_array leaving, coming;
};

static void admit(struct pool *pool, struct hot_chunk candidate, order_array *coming)
{
    const struct volume *volume = volume_by_id(pool, candidate.volume_id);
    if (!volume || volume->class_id != AUTO_CLASS_ID)
        return;
    for (struct line *line = volume->line; line; line = line->parent)
        *ARRAY_ADD(coming) = (struct sort_order){line, candidate.chunk, WISH_HOT};
}

/* Data does not go where it would be less safe than the user has accepted. */
static bool may_take_data(const struct pool_class *hot)
{
    const struct health *health = pool_health(hot->pool);
    return health->whole_classes & BIT(hot->id) ||
           health->class_survives[hot->id] >= (int)class_tolerance(default_class(hot->pool));
}

static int plan_exchange(struct pool *pool, struct pool_class *hot, size_t most, uint64_t *hand,
                         struct hot_exchange *exchange)
{
    struct hot_chunk *candidates = must_alloc(most * sizeof *candidates);
    size_t count = heat_take_candidates(pool, candidates, most), next = 0;
    int64_t left = hot_room(pool).left / (int64_t)CHUNK_PAGES;
    resident_array residents = {0};
    count = may_take_data(hot) ? count : 0;
    int status = left < (int64_t)count
                     ? sample_residents(hot, hand, max_u64(SAMPLE_PER_MOVE * most, SAMPLE_MIN), &residents)
                     : 0;
    for (; left < 0 && next < min_u64(residents.count, most); left++)
        *ARRAY_ADD(&exchange->leaving) = residents.at[next++].order;
    while (count-- > 0 && left >= 0 && !status) {
        if (left > 0)
            left--;
        else if (heat_displaces(pool, (unsigned)candidates[count].heat,
                                next < residents.count ? (unsigned)residents.at[next].heat : UINT8_MAX) &&
                 next < residents.count)
            *ARRAY_ADD(&exchange->leaving) = residents.at[next++].order;
        else
            break;
        admit(pool, candidates[count], &exchange->coming);
    }
    free(residents.at);
    free(candidates);
    return status;
}

int hot_step(struct pool *pool, size_t chunks, uint64_t *hand, uint64_t *pages)
{
    struct hot_exchange exchange = {0};
    struct sorted out = {0}, in = {0};
    lock_take(&pool->gate, LOCK_SHARED);
    int status = hot_class(pool) ? plan_exchange(pool, hot_class(pool), chunks, hand, &exchange) : 0;
    if (!status && !(status = chunks_sort(pool, &exchange.leaving, &out)))
        status = chunks_sort(pool, &exchange.coming, &in);
    lock_release(&pool->gate);
    if (out.pages)
        store_reached(&pool->store, "chunk demoted");
    if (in.pages)
        store_reached(&pool->store, "chunk promoted");
    pool->demoted_bytes += out.pages * PAGE_BYTES;
    pool->promoted_bytes += in.pages * PAGE_BYTES;
    *pages += out.pages + in.pages;
    free(exchange.leaving.at);
    free(exchange.coming.at);
    return status;
}
