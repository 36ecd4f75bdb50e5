/* Which members a segment goes on, and so how much a pool can hold. */
#include "reo/pool/state.h"

#define METADATA_PERCENT 4 /* about 2% in use, and as much again while a checkpoint copies it */

static uint32_t metadata_slabs(const struct store *store, unsigned disk, uint32_t slabs)
{
    return (uint32_t)max_u64(divide_up(slabs * METADATA_PERCENT, 100) + 1,
                             extent_slabs_on(store->tree, disk));
}

uint32_t reserved_slabs(const struct store *store, unsigned disk, enum room_claim claim)
{
    uint32_t unused =
        metadata_slabs(store, disk, disk_slabs(store->members, disk)) - extent_slabs_on(store->tree, disk);
    return claim == CLAIM_USER ? unused + MIGRATION_SLABS : unused > 0;
}

/* What the member could give to segments if it had `slabs` and held none. */
static uint32_t room_of(const struct store *store, unsigned disk, uint32_t slabs)
{
    uint32_t reserved = metadata_slabs(store, disk, slabs) + MIGRATION_SLABS;
    return slabs > reserved ? slabs - reserved : 0;
}

static void room_when_empty(const struct store *store, uint64_t disks, uint64_t *room)
{
    memset(room, 0, POOL_MEMBERS_MAX * sizeof *room);
    BITS_EACH (i, disks)
        room[i] = room_of(store, (unsigned)i, disk_slabs(store->members, i));
}

static bool survives_any_domain(const struct store *store, const struct code *code, const uint8_t *disks)
{
    for (unsigned i = 0; i < code->width; i++) {
        uint64_t domain = disk_domain(store->members, disks[i]);
        uint32_t lost = 0;
        for (unsigned position = 0; position < code->width; position++)
            lost |= domain & BIT(disks[position]) ? 1u << position : 0;
        if (!code_survives(code, lost))
            return false;
    }
    return true;
}

/*
 * Members keep their order, so that a column that does not rotate stays on one member. Where that would put
 * both halves of a mirror in one domain, the order of choosing (which alternates domains) or the order by
 * domain may do better.
 */
static void arrange(const struct pool_class *class, const struct code *code, uint64_t taken,
                    struct placement *placement)
{
    const struct store *store = &class->pool->store;
    uint8_t orders[3][CODE_WIDTH_MAX];
    uint64_t last = code->rotated < code->width ? taken & disk_bit(class->last_disk) : 0;
    unsigned count = 0;
    BITS_EACH (i, taken & ~last)
        orders[0][count++] = (uint8_t)i;
    if (last)
        orders[0][count] = (uint8_t) class->last_disk;
    memcpy(orders[1], placement->disks, code->width);
    count = placement->most_in_domain = 0;
    for (uint64_t rest = taken, domain; rest; rest &= ~domain) {
        domain = disk_domain(store->members, (unsigned)__builtin_ctzll(rest)) & rest;
        placement->most_in_domain = (unsigned)max_u64(placement->most_in_domain, bit_count(domain));
        BITS_EACH (i, domain)
            orders[2][count++] = (uint8_t)i;
    }
    size_t order = 0;
    while (order < COUNT_OF(orders) && !survives_any_domain(store, code, orders[order]))
        order++;
    placement->survives_domain = order < COUNT_OF(orders);
    memcpy(placement->disks, orders[order % COUNT_OF(orders)], code->width);
}

bool place_segment(const struct pool_class *class, const struct code *code, const uint64_t *room,
                   struct placement *placement)
{
    uint64_t candidates = 0, taken = 0;
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++)
        candidates |= room[i] ? BIT(i) : 0;
    for (unsigned position = 0; position < code->width; position++) {
        int disk = disk_choose(class->pool->store.members, candidates, taken, room);
        if (disk < 0)
            return false;
        taken |= BIT(disk);
        placement->disks[position] = (uint8_t)disk;
    }
    arrange(class, code, taken, placement);
    return true;
}

/* A member gives a segment one slab at most, and a domain `domain_limit`. */
static uint64_t slabs_for(const struct store *store, const uint64_t *room, unsigned domain_limit,
                          uint64_t segments)
{
    uint64_t total = 0;
    for (uint64_t rest = disks_with(store->members, MEMBER_LISTED), domain; rest; rest &= ~domain) {
        domain = disk_domain(store->members, (unsigned)__builtin_ctzll(rest));
        uint64_t sum = 0;
        BITS_EACH (i, domain)
            sum += min_u64(room[i], segments);
        total += min_u64(sum, segments * domain_limit);
    }
    return total;
}

static bool fit(const struct store *store, const uint64_t *room, unsigned width, unsigned domain_limit,
                uint64_t segments)
{
    return slabs_for(store, room, domain_limit, segments) >= segments * width;
}

static uint64_t segments_that_fit(const struct store *store, const uint64_t *room, unsigned width,
                                  unsigned domain_limit)
{
    uint64_t low = 0, high = (uint64_t)MEMBER_SLABS_MAX * POOL_MEMBERS_MAX;
    while (low < high) {
        uint64_t middle = (low + high + 1) / 2;
        if (fit(store, room, width, domain_limit, middle))
            low = middle;
        else
            high = middle - 1;
    }
    return low;
}

/* The member whose slab so many later segments would miss least; or -1. */
static int cheapest_disk(const struct store *store, uint64_t *room, uint64_t taken, unsigned domain_limit,
                         uint64_t later)
{
    uint64_t best = 0, most_left = 0;
    BITS_EACH (i, disks_with(store->members, MEMBER_LISTED) & ~taken) {
        if (!room[i] || bit_count(disk_domain(store->members, (unsigned)i) & taken) >= domain_limit)
            continue;
        room[i]--;
        uint64_t left = slabs_for(store, room, domain_limit, later);
        room[i]++;
        best = left > most_left ? 0 : best;
        most_left = max_u64(most_left, left);
        best |= left == most_left ? BIT(i) : 0;
    }
    return disk_choose(store->members, best, taken, room);
}

void placement_keep_capacity(const struct pool_class *class, const uint64_t *room,
                             struct placement *placement)
{
    const struct store *store = &class->pool->store;
    const struct code *code = class->layout->code;
    unsigned limit = class_domain_limit(class);
    uint64_t segments = segments_that_fit(store, room, code->width, limit), left[POOL_MEMBERS_MAX], taken = 0;
    memcpy(left, room, sizeof left);
    for (unsigned position = 0; position < code->width; position++)
        left[placement->disks[position]]--;
    if (!segments || fit(store, left, code->width, limit, segments - 1))
        return;
    struct placement other;
    memcpy(left, room, sizeof left);
    for (unsigned position = 0; position < code->width; position++) {
        int disk = cheapest_disk(store, left, taken, limit, segments - 1);
        REQUIRE(disk >= 0);
        left[disk]--;
        taken |= BIT(disk);
        other.disks[position] = (uint8_t)disk;
    }
    arrange(class, code, taken, &other);
    if (other.survives_domain || !placement->survives_domain)
        *placement = other;
}

unsigned class_domain_limit(const struct pool_class *class)
{
    const struct store *store = &class->pool->store;
    uint64_t room[POOL_MEMBERS_MAX];
    unsigned limit = class->domain_limit, width = class->layout->code->width;
    room_when_empty(store, class_disks(class), room);
    while (limit < width && !fit(store, room, width, limit, 1))
        limit++;
    return limit;
}

/* In the tree, whose pages are about two thirds full: its share of row records, a map entry and an owner. */
uint64_t chunk_metadata_bytes(const struct code *code, bool keyed)
{
    uint64_t record = NODE_ENTRY_BYTES(12) + RECORD_PAGE_BYTES(keyed) * code->pages;
    return (divide_up(CHUNK_PAGES * record, code->data_pages) + NODE_ENTRY_BYTES(11) + NODE_ENTRY_BYTES(0)) *
           3 / 2;
}

/* The bytes of so many chunks in this layout, or fewer if the metadata would run out of room first. */
static uint64_t capacity_of(const struct pool_class *class, const struct layout *layout, uint64_t chunks)
{
    const struct pool *pool = class->pool;
    bool keyed = format_keyed(pool->store.format);
    unsigned copies = layout->code->tolerance + 1;
    CLASSES_EACH (other, pool)
        copies = other == class ? copies : (unsigned)max_u64(copies, class_tolerance(other) + 1);
    uint64_t metadata =
        extents_bytes_left(pool->store.tree, copies) +
        (class->used_chunks ? class->used_chunks * chunk_metadata_bytes(class->layout->code, keyed) : 0);
    return min_u64(chunks, metadata / chunk_metadata_bytes(layout->code, keyed)) * CHUNK_PAGES * PAGE_BYTES;
}

bool keyed_rows_would_fit(const struct pool *pool)
{
    const struct code *code = default_class(pool)->layout->code;
    uint64_t growth = chunk_metadata_bytes(code, true) - chunk_metadata_bytes(code, false);
    return default_class(pool)->used_chunks * growth <=
           extents_bytes_left(pool->store.tree, pool->store.format->copies);
}

static void take_slabs_of(const struct segment *segment, uint64_t *room)
{
    for (unsigned position = 0; position < layout_required(segment->layout); position++) {
        unsigned disk = segment->columns[position].home.disk;
        room[disk] -= room[disk] > 0;
    }
}

/* How many more there is room for, with the present segments where they are. It uses up `room`. */
static uint64_t segments_to_come(const struct pool_class *class, uint64_t *room)
{
    const struct segments *segments = &class->pool->exec.segments;
    for (size_t i = 0; i < segments->all.count; i++)
        take_slabs_of(segments->all.at[i], room);
    return segments_that_fit(&class->pool->store, room, class->layout->code->width,
                             class_domain_limit(class));
}

static uint64_t chunks_of_segments(const struct pool_class *class)
{
    const struct segments *segments = &class->pool->exec.segments;
    uint64_t chunks = 0;
    for (size_t i = 0; i < segments->all.count; i++)
        chunks += segments->all.at[i]->class_id == class->id ? layout_chunks(segments->all.at[i]->layout) : 0;
    return chunks;
}

static uint64_t chunks_that_fit(const struct pool_class *class, uint64_t *room)
{
    return segments_to_come(class, room) * layout_chunks(class->layout) + chunks_of_segments(class);
}

/* With so many slabs on `disk`, unless that is NO_DISK. */
static uint64_t class_capacity_with(const struct pool_class *class, unsigned disk, uint32_t slabs)
{
    const struct store *store = &class->pool->store;
    uint64_t room[POOL_MEMBERS_MAX];
    room_when_empty(store, class_disks(class), room);
    if (tier_disks(store->members, class->fast) & disk_bit(disk))
        room[disk] = room_of(store, disk, slabs);
    return capacity_of(class, class->layout, chunks_that_fit(class, room));
}

uint64_t class_capacity(const struct pool_class *class)
{
    return class_capacity_with(class, NO_DISK, 0);
}

static uint64_t tier_capacity_with(const struct pool *pool, bool fast, unsigned disk, uint32_t slabs)
{
    uint64_t bytes = 0;
    bool first = true;
    CLASSES_EACH (class, pool) {
        if (class->fast != fast)
            continue;
        bytes += first ? class_capacity_with(class, disk, slabs)
                       : chunks_of_segments(class) * CHUNK_PAGES * PAGE_BYTES;
        first = false;
    }
    return bytes;
}

uint64_t tier_capacity(const struct pool *pool, bool fast)
{
    return tier_capacity_with(pool, fast, NO_DISK, 0);
}

uint64_t tier_used_bytes(const struct pool *pool, bool fast)
{
    uint64_t bytes = 0;
    CLASSES_EACH (class, pool)
        bytes += class->fast == fast ? class_used_bytes(class) : 0;
    return bytes;
}

uint64_t pool_capacity(struct pool *pool)
{
    return pool_capacity_with(pool, NO_DISK, 0);
}

uint64_t pool_capacity_with(struct pool *pool, unsigned disk, uint32_t slabs)
{
    return tier_capacity_with(pool, false, disk, slabs) + tier_capacity_with(pool, true, disk, slabs);
}

static const struct layout *layout_in(const struct outlook *outlook, const struct pool_class *class)
{
    return outlook && outlook->class == class ? outlook->layout : class->layout;
}

/* A migration gives the others' slabs back, and their data needs new segments. */
static bool segment_stays(const struct pool *pool, const struct segment *segment,
                          const struct outlook *outlook)
{
    const struct members *members = pool->store.members;
    if (!outlook)
        return true;
    uint64_t removed = (data_disks(members) | disks_with(members, MEMBER_UNWANTED)) & ~outlook->disks;
    return segment->base == layout_in(outlook, segment_class(pool, segment)) && !(segment->disks & removed);
}

struct supply class_supply(const struct pool_class *class, const struct outlook *outlook)
{
    const struct pool *pool = class->pool;
    const struct layout *layout = layout_in(outlook, class);
    uint64_t room[POOL_MEMBERS_MAX], chunks = 0;
    room_when_empty(
        &pool->store,
        outlook ? outlook->disks & tier_disks(pool->store.members, class->fast) : class_disks(class), room);
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        const struct segment *segment = pool->exec.segments.all.at[i];
        if (!segment_stays(pool, segment, outlook))
            continue;
        take_slabs_of(segment, room);
        chunks += segment->class_id == class->id ? layout_chunks(segment->layout) : 0;
    }
    unsigned limit = outlook && outlook->class == class ? outlook->domain_limit : class_domain_limit(class);
    uint64_t segments = segments_that_fit(&pool->store, room, layout->code->width, limit);
    return (struct supply){
        chunks * CHUNK_PAGES, segments, layout_chunks(layout) * CHUNK_PAGES, band_pages(layout),
        capacity_of(class, layout, chunks + segments * layout_chunks(layout)) / PAGE_BYTES};
}

uint64_t slabs_offered(const struct store *store, uint64_t disks)
{
    uint64_t slabs = 0;
    BITS_EACH (i, disks)
        slabs += room_of(store, (unsigned)i, disk_slabs(store->members, i));
    return slabs;
}

uint64_t slabs_reachable(const struct pool_class *class)
{
    const struct pool *pool = class->pool;
    uint64_t room[POOL_MEMBERS_MAX];
    room_when_empty(&pool->store, class_disks(class), room);
    uint64_t slabs = segments_to_come(class, room) * class->layout->code->width;
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        const struct segment *segment = pool->exec.segments.all.at[i];
        slabs += segment_class(pool, segment)->fast == class->fast ? layout_required(segment->layout) : 0;
    }
    return slabs;
}

uint64_t segments_when_spread(const struct store *store, uint64_t disks, unsigned width,
                              unsigned domain_limit)
{
    uint64_t room[POOL_MEMBERS_MAX];
    room_when_empty(store, disks, room);
    return segments_that_fit(store, room, width, domain_limit);
}

/* What `disks` leave to the class beside the others of its tier, whose columns on other disks would move
 * there. */
static void room_beside_others(const struct pool_class *class, uint64_t disks, uint64_t *room)
{
    const struct pool *pool = class->pool;
    uint64_t moving = 0;
    room_when_empty(&pool->store, disks, room);
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        const struct segment *segment = pool->exec.segments.all.at[i];
        bool counts = segment->class_id != class->id && segment_class(pool, segment)->fast == class->fast;
        for (unsigned position = 0; counts && position < layout_required(segment->layout); position++) {
            unsigned disk = segment->columns[position].home.disk;
            moving += !room[disk];
            room[disk] -= room[disk] > 0;
        }
    }
    BITS_EACH (i, disks)
        room[i] -= min_u64(room[i], divide_up(moving, bit_count(disks)));
}

bool class_unbalanced(const struct pool_class *class)
{
    const struct store *store = &class->pool->store;
    uint64_t room[POOL_MEMBERS_MAX];
    room_beside_others(class, class_disks(class), room);
    uint64_t segments = segments_that_fit(store, room, class->layout->code->width, class_domain_limit(class));
    room_when_empty(store, class_disks(class), room);
    return chunks_that_fit(class, room) < segments * layout_chunks(class->layout);
}

int placement_preview(const struct pool_class *class, const struct layout *layout, uint64_t disks, bool force,
                      unsigned *domain_limit, struct layout_preview *preview, struct error *err)
{
    const struct pool *pool = class->pool;
    const struct code *code = layout->code;
    uint64_t room[POOL_MEMBERS_MAX];
    struct placement placement;
    room_when_empty(&pool->store, disks, room);
    if (!place_segment(class, code, room, &placement))
        return error_set(err, EINVAL, "code %s at width %u needs %u %smembers with room, and there are %u",
                         code->name, code->width, code->width, class->fast ? "fast " : "", bit_count(disks));
    if (!placement.survives_domain && code->tolerance && !force) {
        error_format(err, EPERM,
                     "the pool would not survive the loss of one failure domain: %u of a stripe's %u members "
                     "would share one",
                     placement.most_in_domain, code->width);
        error_next(err, "spread the members over more nodes or disks (partitions of one disk fail together), "
                        "choose a stronger code, or use --force");
        return EPERM;
    }
    *domain_limit = placement.survives_domain ? placement.most_in_domain : code->width;
    room_beside_others(class, disks, room);
    uint64_t segments = segments_that_fit(&pool->store, room, code->width, *domain_limit);
    *preview = (struct layout_preview){
        .capacity_bytes = capacity_of(class, layout, segments * layout_chunks(layout)),
        .strip_bytes = layout->strip_bytes,
        .survives = (int)code->tolerance,
        .survives_domains =
            (int)max_u64(code->tolerance / placement.most_in_domain, placement.survives_domain)};
    return 0;
}
