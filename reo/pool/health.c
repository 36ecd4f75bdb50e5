/* How many more failures the pool survives, from who is absent and which regions are not whole. */
#include "reo/pool/state.h"

/* By position, the regions that cannot be read at all, those that lack pages, and those that cannot be relied
 * on for that reason or another. */
struct gaps {
    uint64_t absent[CODE_WIDTH_MAX], lacking[CODE_WIDTH_MAX], doubtful[CODE_WIDTH_MAX];
    bool uniform; /* all regions are alike */
};

static void find_gaps(const struct pool *pool, const struct segment *segment, uint64_t gone,
                      struct gaps *gaps)
{
    uint64_t usable = exec_disks(&pool->exec) & ~gone, all = layout_regions(segment->layout);
    gaps->uniform = true;
    for (unsigned i = 0; i < layout_required(segment->layout); i++) {
        const struct column *column = &segment->columns[i];
        uint64_t on_old = column->old.disk == NO_DISK ? 0 : column->unbuilt;
        gaps->absent[i] = (usable & disk_bit(column->old.disk) ? 0 : on_old) |
                          (usable & BIT(column->home.disk) ? 0 : all & ~on_old);
        gaps->lacking[i] = column->behind | (column->unbuilt & ~on_old);
        gaps->doubtful[i] = gaps->lacking[i] | column->suspect;
        if (disk_has(pool->store.members, column->home.disk, MEMBER_IS_SUSPECT))
            gaps->doubtful[i] = all;
        gaps->uniform &=
            (!gaps->absent[i] || gaps->absent[i] == all) && (!gaps->doubtful[i] || gaps->doubtful[i] == all);
    }
}

static uint32_t positions_with(const struct segment *segment, const uint64_t *regions, unsigned region)
{
    uint32_t positions = 0;
    for (unsigned i = 0; i < layout_required(segment->layout); i++)
        positions |= (uint32_t)(regions[i] >> region & 1) << i;
    return positions;
}

/*
 * A region with too many gaps is unavailable only if a member is absent: its return may complete the rows.
 * With everyone there, whatever cannot be read now is lost, and only those blocks fail.
 */
int segment_margin(const struct pool *pool, const struct segment *segment, uint64_t gone)
{
    struct gaps gaps;
    find_gaps(pool, segment, gone, &gaps);
    int lowest = CODE_WIDTH_MAX;
    for (unsigned region = 0; region < (gaps.uniform ? 1 : segment->layout->regions); region++) {
        uint32_t absent = positions_with(segment, gaps.absent, region),
                 missing = absent | positions_with(segment, gaps.doubtful, region);
        int margin =
            missing ? code_margin(segment->base->code, missing) : (int)segment->base->code->tolerance;
        margin = margin < 0 && !absent ? 0 : margin;
        lowest = margin < lowest ? margin : lowest;
    }
    return lowest;
}

uint64_t regions_checkable(const struct pool *pool, const struct segment *segment)
{
    if (format_all_keyed(pool->store.format))
        return UINT64_MAX;
    struct gaps gaps;
    find_gaps(pool, segment, 0, &gaps);
    const struct code *code = segment->base->code;
    uint64_t regions = 0;
    for (unsigned region = 0; region < segment->layout->regions; region++) {
        uint32_t absent = positions_with(segment, gaps.absent, region);
        if (!absent || code_margin(code, absent | positions_with(segment, gaps.doubtful, region)) >= 0 ||
            code_margin(code, absent | positions_with(segment, gaps.lacking, region)) > 0)
            regions |= BIT(region);
    }
    return regions;
}

/* What a segment that was made now would survive; -1 if none could be. */
static int margin_of_new_segments(const struct pool_class *class, uint64_t gone)
{
    const struct members *members = class->pool->store.members;
    const struct code *code = class->layout->code;
    uint64_t usable =
        member_disks(members) & tier_disks(members, class->fast) & exec_disks(&class->pool->exec) & ~gone;
    int lacking = (int)code->width - (int)bit_count(usable);
    int margin = (int)code->tolerance - (lacking > 0 ? lacking : 0);
    return margin < 0 ? -1 : margin;
}

static int least(int a, int b)
{
    return a < b ? a : b;
}

struct margins {
    int pool, classes[CLASSES_MAX];
    int metadata;                  /* -1 if some of it has no current copy */
    unsigned weakest[CLASSES_MAX]; /* the least tolerance of its layouts */
    unsigned holding;              /* a bit for each class that has segments */
};

/* A class without segments counts for the pool only if it is the default. */
static struct margins find_margins(const struct pool *pool, uint64_t gone)
{
    const struct segments *segments = &pool->exec.segments;
    struct margins margins = {.metadata = extents_margin(pool->store.tree, gone, false)};
    /* Its pages have checksums, so a stale copy may still serve; what it cannot supply fails by itself. */
    bool may_serve = margins.metadata < 0 && !extents_out_of_reach(pool->store.tree, gone);
    margins.pool = may_serve ? 0 : margins.metadata;
    CLASSES_EACH (class, pool) {
        margins.classes[class->id] = margins.pool;
        margins.weakest[class->id] = class_tolerance(class);
    }
    for (size_t i = 0; i < segments->all.count; i++) {
        const struct segment *segment = segments->all.at[i];
        unsigned id = segment->class_id;
        margins.classes[id] = least(margins.classes[id], segment_margin(pool, segment, gone));
        margins.weakest[id] = (unsigned)min_u64(margins.weakest[id], segment->base->code->tolerance);
        margins.holding |= 1u << id;
    }
    CLASSES_EACH (class, pool) {
        bool holds = margins.holding & BIT(class->id);
        int fresh = margin_of_new_segments(class, gone), *margin = &margins.classes[class->id];
        *margin = least(*margin, fresh < 0 && holds ? 0 : fresh);
        if (holds || !class->id)
            margins.pool = least(margins.pool, *margin < 0 && !holds && margins.holding ? 0 : *margin);
    }
    return margins;
}

static bool anything_missing(const struct pool *pool, const struct margins *margins)
{
    const struct store *store = &pool->store;
    if (member_disks(store->members) &
        (~exec_disks(&pool->exec) | disks_with(store->members, MEMBER_IS_SUSPECT)))
        return true;
    /* While a migration adds redundancy, the log and the metadata get theirs last. */
    int of_log = log_section(store->log)->copies_wanted - 1;
    int of_metadata =
        format_log_copies(store->format) < store->format->copies ? store->format->copies - 1 : of_log;
    CLASSES_EACH (class, pool) {
        int owed = least((int)margins->weakest[class->id], of_metadata);
        bool counts = margins->holding & BIT(class->id) || !class->id;
        if (counts && (margins->classes[class->id] < owed || log_margin(store->log) < least(owed, of_log)))
            return true;
    }
    return false;
}

/* Members that a restart would leave out serve, but are no reason for `survives` to rise. */
static void discount_barred(const struct pool *pool, struct health *health)
{
    struct margins sure = find_margins(pool, health->barred_seen);
    health->survives = least(health->survives, sure.pool < 0 ? 0 : sure.pool);
    CLASSES_EACH (class, pool) {
        int margin = sure.classes[class->id], *survives = &health->class_survives[class->id];
        *survives = least(*survives, margin < 0 ? 0 : margin);
    }
}

const struct health *pool_health(struct pool *pool)
{
    struct health *health = &pool->health;
    if (health->valid && health->members_seen == members_changes(pool->store.members) &&
        health->segments_seen == pool->exec.segments.changes &&
        health->barred_seen == disks_barred(pool->store.members))
        return health;
    struct margins margins = find_margins(pool, 0);
    if (pool->held.columns) {
        int held = segment_margin(pool, &pool->held, 0), *of_class = &margins.classes[pool->held.class_id];
        *of_class = least(*of_class, held < 0 ? 0 : held);
        margins.pool = least(margins.pool, held < 0 ? 0 : held);
    }
    int log = log_margin(pool->store.log);
    *health = (struct health){.members_seen = members_changes(pool->store.members),
                              .segments_seen = pool->exec.segments.changes,
                              .barred_seen = disks_barred(pool->store.members),
                              .valid = true,
                              .available = margins.pool >= 0,
                              .usable = margins.pool >= 0,
                              .degraded = anything_missing(pool, &margins),
                              .survives = least(log, margins.pool)};
    CLASSES_EACH (class, pool) {
        health->class_survives[class->id] = least(log, margins.classes[class->id]);
        health->whole_classes |=
            margins.classes[class->id] >= (int)margins.weakest[class->id] ? 1u << class->id : 0;
        health->usable |= margins.metadata >= 0 && margins.classes[class->id] >= 0;
    }
    if (health->barred_seen)
        discount_barred(pool, health);
    return health;
}

void survives_hold(struct pool *pool, const struct segment *segment)
{
    REQUIRE(lock_is_mine(&pool->members_lock));
    memcpy(pool->held_columns, segment->columns, segment->layout->code->width * sizeof *segment->columns);
    pool->held = (struct segment){.layout = segment->layout,
                                  .base = segment->base,
                                  .columns = pool->held_columns,
                                  .class_id = segment->class_id};
}

void survives_release(struct pool *pool)
{
    pool->held.columns = NULL;
    pool->health.valid = false;
}

bool pool_available(struct pool *pool)
{
    return pool_health(pool)->available && !pool->store.stopped;
}

bool pool_usable(struct pool *pool)
{
    return pool_health(pool)->usable && !pool->store.stopped;
}

bool class_available(const struct pool_class *class)
{
    return pool_usable(class->pool) && class->pool->health.class_survives[class->id] >= 0;
}

int pool_margin_without(struct pool *pool, uint64_t gone)
{
    struct margins now = find_margins(pool, 0), then = find_margins(pool, gone);
    int margin = then.metadata < 0 ? -1 : then.pool;
    CLASSES_EACH (class, pool)
        margin = now.classes[class->id] < 0 ? margin : least(margin, then.classes[class->id]);
    return margin;
}

bool pool_survives_without(struct pool *pool, uint64_t gone)
{
    struct margins margins = find_margins(pool, gone);
    return margins.metadata >= 0 && margins.pool >= 0;
}

/* The worst case is the domains that hold the most of a segment. */
static int segment_domain_margin(const struct pool *pool, const struct segment *segment)
{
    const struct store *store = &pool->store;
    uint64_t shares[POOL_MEMBERS_MAX], disks = 0;
    size_t count = 0;
    for (unsigned i = 0; i < layout_required(segment->layout); i++)
        disks |= BIT(column_place(&segment->columns[i], segment->layout->regions - 1).disk);
    bool survives_each = true;
    for (uint64_t rest = disks & disks_live(store->members), domain; rest; rest &= ~domain) {
        domain = disk_domain(store->members, (unsigned)__builtin_ctzll(rest));
        shares[count++] = bit_count(domain & rest);
        survives_each &= bit_count(domain) > 1 && segment_margin(pool, segment, domain) >= 0;
    }
    qsort(shares, count, sizeof *shares, compare_leading_u64);
    int margin = segment_margin(pool, segment, 0), domains = 0;
    while (count && (margin -= (int)shares[--count]) >= 0)
        domains++;
    return domains ? domains : survives_each;
}

int pool_domain_margin(struct pool *pool)
{
    const struct store *store = &pool->store;
    int survives = pool_health(pool)->survives;
    uint64_t members = member_disks(store->members);
    if (survives <= 0 || domain_count(store->members, members) == bit_count(members))
        return survives;
    int domains = least(survives, (int)domain_count(store->members, log_disks(store->members)) - 1);
    domains = least(domains, extents_margin(store->tree, 0, true));
    for (size_t i = 0; i < pool->exec.segments.all.count; i++)
        domains = least(domains, segment_domain_margin(pool, pool->exec.segments.all.at[i]));
    unsigned domain_limit;
    struct layout_preview fresh = {0};
    if (!pool->exec.segments.all.count) {
        placement_preview(default_class(pool), default_class(pool)->layout,
                          members & tier_disks(store->members, false) & disks_live(store->members), true,
                          &domain_limit, &fresh, NULL);
        domains = least(domains, fresh.survives_domains);
    }
    return domains < 0 ? 0 : domains;
}
