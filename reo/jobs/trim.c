/*
 * Discarding free room: free slabs, and the empty bands of segments.
 *
 * Room is discarded only when no label of its member can lead to what it held, not even by a forced opening
 * that goes on without the log. So the work goes in passes. A pass takes the regions and slabs that are
 * marked as freed, which makes them ripe. It waits for a checkpoint, and for a second label over the older
 * one. Then it discards what is ripe, still free, and has not been freed again, on the members that were in
 * service throughout.
 *
 * The marks are only in memory. A member that comes into service, as all do at an opening, calls for a pass
 * over everything.
 *
 * One fiber makes the passes, with no lock, so a slow discard holds up no job. The job only places an order
 * with it. Nothing waits between finding room free and beginning its discard; store/members/discard.c has the
 * rest.
 */
#include "reo/jobs/scheduler.h"

#define TICK (100 * MILLISECOND)
#define LULL (5 * SECOND) /* without a request, after which a pass begins */
#define LULL_WAIT_MAX (120 * SECOND)
#define PASS_INTERVAL_MIN (30 * SECOND)
#define ORDER_PASSES_MAX 3 /* the later ones are for what was freed during the first */
#define PIECE_BYTES_MIN MIB
#define PIECE_BYTES_LOADED (4 * MIB)
#define PIECE_TIME (50 * MILLISECOND) /* many disks do nothing else during a discard */
#define LOADED_REST 8                 /* times a discard's own duration */
#define STALLING_TIME                                                                     \
    (500 * MILLISECOND) /* without rests, such discards would have their member set aside \
                         */
#define REST_MAX (30 * SECOND)

/* A cursor is a slab's number or, from here on, a segment's id. */
#define CURSOR_SEGMENTS ((uint64_t)MEMBER_SLABS_MAX)

struct trimmer {
    struct pool *pool;
    uint64_t piece_bytes;
    bool covered;           /* a pass over everything has ended, */
    uint64_t covered_since; /* which began at this count of members_changes */
    uint64_t wanted_since, rested_at;
    /* Of the pass: */
    uint64_t job;   /* whose order it serves; 0 for the setting */
    uint64_t since; /* members_changes when it began */
};

static bool is_active(const struct job *job)
{
    return job->status.id && !job->paused && job->status.state == JOB_RUNNING;
}

static bool has_order(const struct jobs *jobs)
{
    return jobs->trim.job && !jobs->trim.done;
}

/* Whether discards may go on now. */
static bool way_is_clear(struct pool *pool)
{
    const struct job *active = pool->jobs->active;
    return pool_available(pool) && !is_active(&active[JOB_REBUILD]) && !active[JOB_TRIM].paused;
}

static bool is_called_off(const struct trimmer *trimmer)
{
    const struct pool *pool = trimmer->pool;
    if (pool->quiet || pool->store.stopped)
        return true;
    if (trimmer->job)
        return pool->jobs->trim.job != trimmer->job;
    return !pool->settings.trim || has_order(pool->jobs);
}

/* Waits. Returns whether the pass goes on. */
static bool await_turn(const struct trimmer *trimmer, uint64_t rest)
{
    struct pool *pool = trimmer->pool;
    uint64_t until = store_now(&pool->store) + rest;
    for (uint64_t now; !is_called_off(trimmer);) {
        now = store_now(&pool->store);
        if (now >= until && way_is_clear(pool))
            return true;
        pool_pause(pool, now < until ? until - now : TICK);
    }
    return false;
}

static uint64_t disks_of_pass(const struct trimmer *trimmer)
{
    const struct members *members = trimmer->pool->store.members;
    return disks_that_discard(members) & disks_intact(members, trimmer->since);
}

/* Waits for the discards that have just begun, sizes the next by them, and rests. As await_turn. */
static bool finish_piece(struct trimmer *trimmer)
{
    struct pool *pool = trimmer->pool;
    uint64_t began = store_now(&pool->store);
    discards_wait(pool->store.members);
    pool->space.discarding_from = pool->space.discarding_end = 0;
    uint64_t now = store_now(&pool->store), took = now - began;
    bool loaded = pool->last_io && pool->last_io + SECOND > began;
    uint64_t next = took > PIECE_TIME ? trimmer->piece_bytes / 2 : trimmer->piece_bytes * 2;
    trimmer->piece_bytes =
        min_u64(max_u64(next, PIECE_BYTES_MIN), loaded ? PIECE_BYTES_LOADED : MEMBER_DISCARD_BYTES_MAX);
    bool rests = loaded || took > STALLING_TIME;
    return await_turn(trimmer, rests ? min_u64(took * LOADED_REST, REST_MAX) : 0);
}

/* The slab of this number on every member. These return whether the pass goes on. */
static bool trim_slab(struct trimmer *trimmer, uint32_t slab)
{
    struct store *store = &trimmer->pool->store;
    for (uint64_t done = 0, length; done < store->format->slab_bytes; done += length) {
        bool begun = false;
        length = min_u64(trimmer->piece_bytes, store->format->slab_bytes - done);
        BITS_EACH (i, disks_of_pass(trimmer)) {
            if (slab_is_ripe(store->members, (struct place){(uint8_t)i, slab}))
                begun |= discard_begin(store->members, i, slab_offset(store->format, slab) + done, length);
        }
        if (!begun)
            return true;
        store_reached(store, "slab discarded");
        if (!finish_piece(trimmer))
            return false;
    }
    return true;
}

static void discard_bands(const struct trimmer *trimmer, uint64_t id, uint32_t band, uint32_t count)
{
    struct pool *pool = trimmer->pool;
    struct store *store = &pool->store;
    const struct segment *segment = segment_find(&pool->exec.segments, id);
    uint64_t each = band_member_bytes(segment->layout), disks = disks_of_pass(trimmer);
    struct place places[2 * CODE_WIDTH_MAX];
    for (size_t i = segment_slabs(segment, places); i-- > 0;) {
        /* A column may have moved to a slab that the last checkpoint still gives to another segment. */
        if (disks & disk_bit(places[i].disk) && !slab_was_freed(store->members, places[i]))
            discard_begin(store->members, places[i].disk,
                          slab_offset(store->format, places[i].slab) + band * each, count * each);
    }
    pool->space.discarding_from = band_lock(id, band);
    pool->space.discarding_end = band_lock(id, band + count);
    store_reached(store, "bands discarded");
}

static bool trim_segment(struct trimmer *trimmer, uint64_t id)
{
    struct pool *pool = trimmer->pool;
    uint32_t band = 0, count;
    int status;
    while (!(status = vacant_bands_next(pool, id, trimmer->piece_bytes, &band, &count))) {
        if (count)
            discard_bands(trimmer, id, band, count);
        if (!(count ? finish_piece(trimmer) : await_turn(trimmer, 0)))
            return false;
        band += count;
    }
    fiber_yield(pool->store.sched);
    return status == ENOENT || status == EIO; /* where metadata is lost, nothing is known to be free */
}

/* Waits. Returns whether the ripe room may be discarded. */
static bool ripen(struct trimmer *trimmer, bool all)
{
    struct store *store = &trimmer->pool->store;
    const struct segments *segments = &trimmer->pool->exec.segments;
    trimmer->since = members_changes(store->members);
    slabs_ripen(store->members, all);
    for (size_t i = 0; i < segments->all.count; i++) {
        struct segment *segment = segments->all.at[i];
        segment->ripe = all ? UINT64_MAX : segment->freed;
        segment->freed = 0;
    }
    return checkpoint_wait(store) == 0 && labels_write(store->members) == 0 && await_turn(trimmer, 0);
}

static uint32_t most_slabs(const struct trimmer *trimmer)
{
    uint64_t most = 0;
    BITS_EACH (i, disks_of_pass(trimmer))
        most = max_u64(most, disk_slabs(trimmer->pool->store.members, i));
    return (uint32_t)most;
}

static bool walk(struct trimmer *trimmer, uint64_t *cursor)
{
    const struct segments *segments = &trimmer->pool->exec.segments;
    for (uint32_t end = most_slabs(trimmer); *cursor < end; ++*cursor) {
        if (!trim_slab(trimmer, (uint32_t)*cursor))
            return false;
    }
    *cursor = max_u64(*cursor, CURSOR_SEGMENTS);
    for (const struct segment *segment; (segment = segment_from(segments, *cursor - CURSOR_SEGMENTS));) {
        uint64_t id = segment->node.key;
        bool has_work = segment->ripe && segment->disks & disks_of_pass(trimmer);
        if (has_work && (!trim_segment(trimmer, id) || is_called_off(trimmer)))
            return false;
        *cursor = CURSOR_SEGMENTS + id + 1;
    }
    return true;
}

/* Returns whether it came to its end. One that leaves anything out has lost marks, so another must cover all.
 */
static bool make_pass(struct trimmer *trimmer, bool all, uint64_t *cursor)
{
    bool from_start = *cursor == 0;
    bool ended = ripen(trimmer, all) && walk(trimmer, cursor);
    trimmer->covered = ended && from_start && (all || trimmer->covered);
    if (all)
        trimmer->covered_since = trimmer->since;
    return ended;
}

static bool room_was_freed(const struct pool *pool)
{
    const struct segments *segments = &pool->exec.segments;
    uint64_t disks = disks_that_discard(pool->store.members);
    for (size_t i = 0; i < segments->all.count; i++) {
        if (segments->all.at[i]->freed && segments->all.at[i]->disks & disks)
            return true;
    }
    return slabs_were_freed(pool->store.members, disks);
}

static void serve_order(struct trimmer *trimmer)
{
    struct trim_order *order = &trimmer->pool->jobs->trim;
    trimmer->job = order->job;
    bool ended = make_pass(trimmer, true, &order->cursor);
    for (unsigned pass = 1; ended && pass < ORDER_PASSES_MAX && room_was_freed(trimmer->pool); pass++)
        ended = make_pass(trimmer, false, &(uint64_t){0});
    if (ended && !is_called_off(trimmer))
        order->done = true;
}

static void serve_setting(struct trimmer *trimmer)
{
    struct pool *pool = trimmer->pool;
    const struct members *members = pool->store.members;
    uint64_t now = store_now(&pool->store);
    uint64_t covered = trimmer->covered ? disks_intact(members, trimmer->covered_since) : 0;
    bool all = disks_that_discard(members) & ~covered;
    if (!pool->settings.trim || (!all && !room_was_freed(pool)))
        trimmer->wanted_since = now;
    bool lull = now >= max_u64(pool->last_io, trimmer->wanted_since) + LULL;
    if (now < trimmer->rested_at || (!lull && now < trimmer->wanted_since + LULL_WAIT_MAX))
        return;
    trimmer->job = 0;
    make_pass(trimmer, all, &(uint64_t){0});
    trimmer->wanted_since = store_now(&pool->store);
    trimmer->rested_at = trimmer->wanted_since + PASS_INTERVAL_MIN;
}

void trim_run(void *argument)
{
    struct pool *pool = argument;
    struct store *store = &pool->store;
    struct trimmer trimmer = {.pool = pool, .piece_bytes = PIECE_BYTES_MIN, .wanted_since = store_now(store)};
    for (uint64_t looked = store_now(store); pool_pause(pool, SECOND);) {
        if (has_order(pool->jobs) && way_is_clear(pool)) {
            serve_order(&trimmer);
        } else if (store_now(store) >= looked + SECOND && way_is_clear(pool)) {
            looked = store_now(store);
            serve_setting(&trimmer);
        }
    }
}

/* An estimate, which takes the free slabs to be spread evenly. */
static uint64_t trim_remaining(struct pool *pool, const struct job *job)
{
    const struct store *store = &pool->store;
    const struct segments *segments = &pool->exec.segments;
    uint64_t bytes = 0, disks = disks_that_discard(store->members);
    BITS_EACH (i, disks) {
        uint64_t slabs = disk_slabs(store->members, i), ahead = slabs - min_u64(job->cursor, slabs);
        bytes += disk_free_slabs(store->members, i) * ahead / max_u64(slabs, 1) * store->format->slab_bytes;
    }
    for (size_t i = 0; i < segments->all.count; i++) {
        const struct segment *segment = segments->all.at[i];
        uint64_t empty =
            (layout_chunks(segment->layout) - segment->used_chunks) / segment->layout->band_chunks;
        if (CURSOR_SEGMENTS + segment->node.key >= job->cursor)
            bytes += empty * band_member_bytes(segment->layout) * bit_count(segment->disks & disks);
    }
    return bytes;
}

static int trim_step(struct pool *pool, struct job *job, struct step *step)
{
    struct trim_order *order = &pool->jobs->trim;
    if (!pool_available(pool))
        return EAGAIN;
    if (!order->job && is_active(&pool->jobs->active[JOB_PURGE])) {
        step->why = "the purge goes first";
        return JOB_WAITS;
    }
    if (!order->job) {
        *order = (struct trim_order){.job = job->status.id, .cursor = job->cursor};
        waitq_wake(&pool->store.events);
    }
    job->cursor = order->cursor;
    step->rest = TICK;
    return order->done ? JOB_COMPLETE : 0;
}

static void trim_ended(struct pool *pool)
{
    pool->jobs->trim = (struct trim_order){0};
}

const struct job_type trim_job = {"trim", NULL, trim_remaining, trim_step, trim_ended, false};

int pool_trim(struct pool *pool, uint64_t *job, struct error *err)
{
    int status = pool_begin(pool, &pool->members_lock, err);
    if (status)
        return status;
    if (disks_that_discard(pool->store.members)) {
        *job = job_launch(pool, JOB_TRIM);
        status = pool_sync(pool, err);
    } else {
        status = error_set(err, EINVAL, "no member of pool %s takes discards", pool->store.format->name);
        error_next(err,
                   "nothing: only SSDs, thin devices and sparse files do, here or on a node of this release");
    }
    return pool_finish(pool, &pool->members_lock, status);
}
