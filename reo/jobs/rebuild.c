/*
 * Rebuild, catch-up and replacement. The work is whatever the segments' marks say: regions that are unbuilt,
 * behind or suspect. Segments with the least redundancy go first, and among those the regions that are read
 * most (PRO).
 */
#include "reo/jobs/scheduler.h"

#define HEAT_HALF_LIFE (10 * SECOND)

/* By position: the regions to move, and those to check. */
struct rebuild_work {
    uint64_t move[CODE_WIDTH_MAX], verify[CODE_WIDTH_MAX];
    uint64_t pending, bytes;
};

static void find_work(struct pool *pool, const struct segment *segment, struct rebuild_work *work)
{
    uint64_t usable = exec_disks(&pool->exec);
    work->pending = work->bytes = 0;
    if ((!segment->moving && !segment->marked) || migration_builds(pool, segment))
        return;
    for (unsigned i = 0; i < layout_required(segment->layout); i++) {
        const struct column *column = &segment->columns[i];
        uint64_t on_old = column->old.disk == NO_DISK ? 0 : column->unbuilt;
        bool home = usable & BIT(column->home.disk);
        uint64_t reachable = home ? ~on_old : 0;
        if (usable & disk_bit(column->old.disk))
            reachable |= on_old;
        work->move[i] = home && class_available(segment_class(pool, segment)) ? column->unbuilt : 0;
        work->verify[i] = column->suspect & reachable;
        work->verify[i] &= work->verify[i] ? regions_checkable(pool, segment) : 0;
        uint64_t regions = work->move[i] | work->verify[i] | (column->behind & reachable & ~segment->stuck);
        work->pending |= regions;
        work->bytes += region_bytes(segment, regions | column->unbuilt);
    }
}

static void forget_stuck(struct pool *pool)
{
    const struct segments *segments = &pool->exec.segments;
    uint64_t state = members_changes(pool->store.members) + bit_count(exec_disks(&pool->exec));
    for (size_t i = 0; pool->jobs->stuck_since != state && i < segments->all.count; i++)
        segments->all.at[i]->stuck = 0;
    pool->jobs->stuck_since = state;
}

struct rebuild_choice {
    struct segment *segment;
    unsigned region;
    int margin;
    uint32_t heat;
};

static void consider(struct pool *pool, struct segment *segment, uint64_t pending, bool cool,
                     struct rebuild_choice *best)
{
    struct rebuild_choice choice = {segment, (unsigned)__builtin_ctzll(pending),
                                    segment_margin(pool, segment, 0), 0};
    if (!segment->read_heat && !pool->settings.rebuild_sequential)
        segment->read_heat = must_alloc(64 * sizeof *segment->read_heat);
    BITS_EACH (region, pool->settings.rebuild_sequential ? 0 : pending) {
        segment->read_heat[region] >>= cool;
        if (segment->read_heat[region] > choice.heat) {
            choice.heat = segment->read_heat[region];
            choice.region = (unsigned)region;
        }
    }
    if (!best->segment || choice.margin < best->margin ||
        (choice.margin == best->margin && choice.heat > best->heat))
        *best = choice;
}

static struct rebuild_choice choose(struct pool *pool)
{
    const struct segments *segments = &pool->exec.segments;
    struct rebuild_choice best = {0};
    uint64_t now = sched_now(pool->store.sched);
    bool cool = now - pool->jobs->heat_cooled >= HEAT_HALF_LIFE;
    pool->jobs->heat_cooled = cool ? now : pool->jobs->heat_cooled;
    forget_stuck(pool);
    for (size_t i = 0; i < segments->all.count; i++) {
        struct rebuild_work work;
        find_work(pool, segments->all.at[i], &work);
        if (work.pending)
            consider(pool, segments->all.at[i], work.pending, cool, &best);
    }
    return best;
}

/* One time slice: the chosen region, and as many of its neighbours as need the same done. */
static int rebuild_slice(struct pool *pool, struct job *job, struct rebuild_choice choice, struct step *step)
{
    struct segment *segment = choice.segment;
    struct rebuild_work work = {0};
    struct repair repair = {0};
    find_work(pool, segment, &work);
    uint64_t alike = work.pending;
    for (unsigned i = 0; i < layout_required(segment->layout); i++) {
        bool move = work.move[i] >> choice.region & 1, verify = work.verify[i] >> choice.region & 1;
        repair.move |= (uint32_t)move << i;
        repair.verify |= verify ? UINT32_MAX : 0; /* a mark may stand for damage in another column */
        alike &= move ? work.move[i] : ~work.move[i];
        alike &= verify ? work.verify[i] : ~work.verify[i];
    }
    /* Zones are aligned, or the hot ones would leave slivers that each take a step. */
    uint64_t columns = repair.verify ? segment->layout->code->width : max_u64(bit_count(repair.move), 1);
    uint64_t budget = step->budget / columns;
    unsigned zone = bit_count(region_run(segment, UINT64_MAX, 0, budget)), first = choice.region;
    while (first % zone && alike & BIT(first - 1))
        first--;
    uint64_t regions = region_run(segment, alike, first, budget);
    int status = sweep(pool, job, segment, &regions, &repair);
    const struct code *code = segment->base->code;
    step->moved =
        (repair.verify ? max_u64(repair.read_pages, repair.moved_pages) : repair.moved_pages) * PAGE_BYTES;
    step->effort = (repair.read_pages - min_u64(repair.read_pages, repair.moved_pages)) * PAGE_BYTES *
                   code->height / code->data_pages;
    step->spares_members = repair.move && !repair.verify && segment->layout->code->optional;
    return status;
}

static uint64_t suspect_disks(const struct pool *pool)
{
    return disks_with(pool->store.members, MEMBER_IS_SUSPECT) & exec_disks(&pool->exec);
}

static void mark_segment(struct pool *pool, struct segment *segment, uint64_t disks)
{
    uint64_t all = layout_regions(segment->layout);
    bool changed = false;
    /* Partial parity needs no check if its checksums are keyed. Otherwise it is avoided until a scrub. */
    unsigned width = format_all_keyed(pool->store.format) ? layout_required(segment->layout)
                                                          : segment->layout->code->width;
    for (unsigned position = 0; position < width; position++) {
        struct column *column = &segment->columns[position];
        if (disks & (disk_bit(column->home.disk) | disk_bit(column->old.disk))) {
            changed |= column->suspect != all;
            column->suspect = all;
        }
    }
    if (changed)
        segment_save(&pool->exec.segments, segment);
}

/* Suspicion moves from the label to the segments, where it can be worked off region by region. */
static int mark_suspects(struct pool *pool, uint64_t disks)
{
    struct store *store = &pool->store;
    uint64_t since = members_changes(store->members);
    int status = 0;
    for (struct segment *segment = segment_from(&pool->exec.segments, 0); segment && !status;
         segment = segment_from(&pool->exec.segments, segment->node.key + 1)) {
        if (segment->disks & disks && !(status = job_wait_for_room(pool)))
            mark_segment(pool, segment, disks);
    }
    if (!status)
        status = store_sync(store);
    if (!status)
        disks_lift_suspicion(store->members, disks & disks_intact(store->members, since));
    pool->health.valid = false;
    return status ? status : labels_write(store->members);
}

static uint64_t leaving_disks(const struct pool *pool)
{
    return disks_with(pool->store.members, MEMBER_IS_LEAVING);
}

static bool metadata_due(struct pool *pool)
{
    return pool_usable(pool) && mirrors_need_repair(pool->store.tree, metadata_to_vacate(pool));
}

static uint64_t emptied_disks(const struct pool *pool)
{
    uint64_t disks = leaving_disks(pool);
    BITS_EACH (i, disks)
        disks &= slabs_to_move(pool, (unsigned)i) ? ~BIT(i) : UINT64_MAX;
    return disks;
}

static bool rebuild_due(struct pool *pool)
{
    const struct segments *segments = &pool->exec.segments;
    forget_stuck(pool);
    for (size_t i = 0; i < segments->all.count; i++) {
        struct rebuild_work work;
        find_work(pool, segments->all.at[i], &work);
        if (work.pending)
            return true;
    }
    bool migration_mirrors = pool->jobs->finishing && !pool->jobs->active[JOB_MIGRATE].paused;
    return suspect_disks(pool) || (!migration_mirrors && metadata_due(pool)) ||
           (pool_usable(pool) && (assignments_due(pool) || emptied_disks(pool)));
}

static uint64_t rebuild_remaining(struct pool *pool, const struct job *job)
{
    (void)job;
    uint64_t bytes = 0;
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        struct rebuild_work work;
        find_work(pool, pool->exec.segments.all.at[i], &work);
        bytes += work.bytes;
    }
    return bytes;
}

/* Partial parity that has lent its slab to the rebuild, or lies on a member that leaves. Returns ENOENT if
 * there is none. */
static int drop_spent_parity(struct pool *pool)
{
    const struct segments *segments = &pool->exec.segments;
    for (size_t i = 0; i < segments->all.count; i++) {
        struct segment *segment = segments->all.at[i];
        for (unsigned position = layout_required(segment->layout); position < segment->layout->code->width;
             position++) {
            if (column_donated(segment, position) ||
                leaving_disks(pool) & BIT(segment->columns[position].home.disk)) {
                int status = job_wait_for_room(pool);
                return status ? status
                              : segment_change(pool, segment->node.key, segment->layout, segment->base, NULL);
            }
        }
    }
    return ENOENT;
}

static int await_replacement(struct pool *pool, unsigned disk, struct step *step)
{
    if (!member_overdue(pool, disk)) {
        step->why = "the member that it rebuilds onto is absent; the old one has all the data again";
        return JOB_WAITS;
    }
    int status = give_up_replacement(pool, disk);
    if (status == ECANCELED)
        step->why = "the new disk was lost, so the member that it was to replace stays";
    return status;
}

static int finish(struct pool *pool, struct step *step)
{
    struct store *store = &pool->store;
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        if (pool->exec.segments.all.at[i]->moving) {
            step->why = "the member that it rebuilds onto is absent";
            return JOB_WAITS;
        }
    }
    int status = drop_spent_parity(pool);
    if (status != ENOENT)
        return status;
    uint64_t emptied = emptied_disks(pool), interrupted = interrupted_disks(store);
    if (emptied & ~interrupted)
        return store_remove_disk(store, (unsigned)__builtin_ctzll(emptied & ~interrupted));
    if (emptied)
        return await_replacement(pool, (unsigned)__builtin_ctzll(emptied), step);
    BITS_EACH (i, leaving_disks(pool)) {
        int replacement = replacement_of(store->members, (unsigned)i);
        bool away = replacement >= 0 && !disk_is_live(store->members, replacement);
        step->why = away ? "the member that it rebuilds onto is absent"
                         : "no other member has room for all of it; add a spare";
        return away ? JOB_WAITS : ENOSPC;
    }
    /* The log is whole again only after one. */
    status = checkpoint_wait(store);
    if (status)
        return status;
    return rebuild_due(pool) ? 0 : JOB_COMPLETE;
}

static int rebuild_step(struct pool *pool, struct job *job, struct step *step)
{
    if (suspect_disks(pool))
        return mark_suspects(pool, suspect_disks(pool));
    if (pool_usable(pool) && assignments_due(pool))
        return assign_columns(pool, false);
    if (metadata_due(pool))
        return mirrors_repair(pool->store.tree, metadata_to_vacate(pool), &step->moved);
    struct rebuild_choice choice = choose(pool);
    if (choice.segment)
        return rebuild_slice(pool, job, choice, step);
    return pool_available(pool) ? finish(pool, step) : EAGAIN;
}

static void rebuild_ended(struct pool *pool)
{
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        free(pool->exec.segments.all.at[i]->read_heat);
        pool->exec.segments.all.at[i]->read_heat = NULL;
    }
    disks_rebuilt(pool->store.members, rebuild_due(pool) ? 0 : exec_disks(&pool->exec));
}

const struct job_type rebuild_job = {"rebuild",    rebuild_due,   rebuild_remaining,
                                     rebuild_step, rebuild_ended, false};
