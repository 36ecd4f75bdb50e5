/* The room that a layout leaves unused on members of unequal size, and the width that would use it. */
#include "reo/admin/members.h"

#define NOTABLE_PERCENT 2

static bool notable(uint64_t part, uint64_t whole)
{
    return part && part >= whole / 100 * NOTABLE_PERCENT;
}

static uint64_t bytes_beyond_slabs(const struct store *store, uint64_t disks)
{
    uint64_t bytes = 0, end = slab_offset(store->format, MEMBER_SLABS_MAX);
    BITS_EACH (i, disks & disks_live(store->members))
        bytes += max_u64(disk_member(store->members, i)->size_bytes, end) - end;
    return bytes;
}

/* 0 if the code has no such width, or would be less safe at it. */
static uint64_t capacity_at(const struct pool_class *class, const struct layout *layout, uint64_t disks,
                            unsigned width, unsigned domain_limit)
{
    const struct layout *other =
        width == layout->code->width ? layout : layout_at_width(class->pool, layout, width);
    bool ignores_domains = domain_limit >= layout->code->width;
    struct layout_preview preview;
    if (!other || other->code->tolerance < layout->code->tolerance ||
        placement_preview(class, other, disks, ignores_domains, &domain_limit, &preview, NULL))
        return 0;
    return preview.capacity_bytes;
}

/* Building a code is costly, so widths are tried in the order of the most that they could hold. */
static void find_best_width(const struct pool_class *class, const struct layout *layout, uint64_t disks,
                            unsigned domain_limit, struct unused_room *unused)
{
    const struct pool *pool = class->pool;
    uint64_t bounds[CODE_WIDTH_MAX + 1] = {0};
    for (unsigned width = layout->code->tolerance + 1; width <= CODE_WIDTH_MAX; width++)
        bounds[width] = segments_when_spread(&pool->store, disks, width, width) *
                        (width - layout->code->tolerance) * pool->store.format->slab_bytes;
    for (;;) {
        unsigned next = 0;
        for (unsigned width = 1; width <= CODE_WIDTH_MAX; width++)
            next = bounds[width] > bounds[next] ? width : next;
        if (bounds[next] <= unused->capacity_bytes)
            return;
        bounds[next] = 0;
        uint64_t capacity = capacity_at(class, layout, disks, next, domain_limit);
        if (capacity > unused->capacity_bytes) {
            unused->capacity_bytes = capacity;
            unused->width = next;
        }
    }
}

/* For a layout that reaches so many of the disks' slabs, and so has this capacity. */
static struct unused_room find_unused(const struct pool_class *class, const struct layout *layout,
                                      uint64_t disks, unsigned domain_limit, uint64_t reached,
                                      uint64_t capacity)
{
    const struct store *store = &class->pool->store;
    uint64_t offered = slabs_offered(store, disks), left = offered - min_u64(reached, offered);
    struct unused_room unused = {.beyond_bytes = bytes_beyond_slabs(store, disks)};
    unused.bytes = unused.beyond_bytes + (left < layout->code->width ? 0 : left * store->format->slab_bytes);
    if (!notable(unused.bytes, offered * store->format->slab_bytes))
        return (struct unused_room){0};
    find_best_width(class, layout, disks, domain_limit, &unused);
    if (!notable(unused.capacity_bytes - min_u64(capacity, unused.capacity_bytes), capacity))
        unused.capacity_bytes = unused.width = 0;
    return unused;
}

/* Each copy goes to another failure domain before it goes to a fast member. */
void preview_tiers(const struct pool_class *class, const struct layout *layout, uint64_t all,
                   struct layout_preview *preview)
{
    const struct members *members = class->pool->store.members;
    uint64_t fast = all & tier_disks(members, true);
    uint64_t room[POOL_MEMBERS_MAX] = {0}, taken = 0;
    preview->copies = layout->code->tolerance + 1;
    CLASSES_EACH (other, class->pool)
        preview->copies =
            other == class ? preview->copies : (unsigned)max_u64(preview->copies, class_tolerance(other) + 1);
    BITS_EACH (i, fast)
        room[i] = 1;
    for (int disk;
         bit_count(taken) < preview->copies && (disk = disk_choose(members, all, taken, room)) >= 0;)
        taken |= BIT(disk);
    preview->fast_members = bit_count(fast);
    preview->bulk_copies = bit_count(taken & ~fast);
}

int layout_preview(const struct pool_class *class, const struct layout *layout, uint64_t disks, bool force,
                   unsigned *domain_limit, struct layout_preview *preview, struct error *err)
{
    int status = placement_preview(class, layout, disks, force, domain_limit, preview, err);
    if (status)
        return status;
    preview_tiers(class, layout, data_disks(class->pool->store.members), preview);
    unsigned width = layout->code->width;
    uint64_t reached = segments_when_spread(&class->pool->store, disks, width, *domain_limit) * width;
    if (!class->id)
        preview->unused = find_unused(class, layout, disks, *domain_limit, reached, preview->capacity_bytes);
    return 0;
}

void pool_unused_room(struct pool *pool, struct unused_room *unused)
{
    const struct pool_class *class = default_class(pool);
    /* A migration has had its preview, and what is unused changes with every segment that it moves. */
    if (pool->jobs->active[JOB_MIGRATE].status.id)
        *unused = (struct unused_room){0};
    else
        *unused = find_unused(class, class->layout, class_disks(class), class_domain_limit(class),
                              slabs_reachable(class), class_capacity(class));
}
