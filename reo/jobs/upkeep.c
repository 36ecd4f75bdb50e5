/* Small chores that are not jobs: periodic snapshots, empty segments, the count of lost bytes, and the space
 * warning. */
#include "reo/jobs/scheduler.h"
#include "reo/stream/draft.h"

#define TICK SECOND
#define WRITE_HEAT_PERIOD (60 * SECOND) /* a region is cold after one to two of these without a write */

static void delete_empty_segments(struct pool *pool)
{
    uint64_t id = 0;
    for (struct segment *segment; !pool->quiet && (segment = segment_from(&pool->exec.segments, id + 1));) {
        id = segment->node.key;
        if (!segment->used_chunks && store_has_room(&pool->store))
            packer_leave(pool, segment);
        if (segment->used_chunks + segment->held_chunks)
            continue;
        if (job_wait_for_room(pool))
            return;
        lock_take(&pool->members_lock, LOCK_EXCLUSIVE);
        segment_delete(pool, id);
        lock_release(&pool->members_lock);
    }
}

static void cool_segments(struct pool *pool)
{
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        struct segment *segment = pool->exec.segments.all.at[i];
        segment->written_before = segment->written;
        segment->written = 0;
    }
}

bool is_low_on_space(const struct pool *pool, uint64_t used_bytes, uint64_t capacity)
{
    return pool->settings.warn_at &&
           used_bytes / PAGE_BYTES * 100 >= capacity / PAGE_BYTES * pool->settings.warn_at;
}

static void watch_space(struct pool *pool)
{
    bool low = is_low_on_space(pool, tier_used_bytes(pool, false), tier_capacity(pool, false));
    if (low && !pool->jobs->low_space)
        store_event(&pool->store, EVENT_LOW_SPACE, "pool %s is more than %u%% full", pool->store.format->name,
                    (unsigned)pool->settings.warn_at);
    pool->jobs->low_space = low;
}

/* A write or a deletion may have ended a loss, and a member that came back may have. */
static void count_losses(struct pool *pool, uint64_t *members_seen)
{
    uint64_t changes = pool->exec.lost_changes;
    bool retry = *members_seen != members_changes(pool->store.members) &&
                 !(disks_live(pool->store.members) & disks_redoing(pool->store.members));
    if (changes == pool->lost_counted && !retry && !pool->lost_bytes)
        return;
    *members_seen = retry ? members_changes(pool->store.members) : *members_seen;
    lost_recount(pool, retry && !pool->store.read_only);
    pool->lost_counted = changes;
}

void upkeep_run(void *argument)
{
    struct pool *pool = argument;
    struct sched *sched = pool->store.sched;
    uint64_t members_seen = 0, cooled = sched_now(sched), used_seen = UINT64_MAX, members_then = 0;
    while (!pool->quiet && !pool->store.stopped) {
        uint64_t began = sched_now(sched);
        count_losses(pool, &members_seen);
        cache_set_limits(pool); /* they follow the room for metadata */
        if (!pool->store.read_only && pool_usable(pool)) {
            retention_tick(pool);
            receipts_expire(pool);
            tags_remove_strays(pool);
            reservations_count(pool);
            folding_prepare(pool);
            delete_empty_segments(pool);
        }
        if (pool_used_bytes(pool) + pool->settings.warn_at != used_seen ||
            members_then != members_changes(pool->store.members))
            watch_space(pool);
        used_seen = pool_used_bytes(pool) + pool->settings.warn_at;
        members_then = members_changes(pool->store.members);
        if (began - cooled >= WRITE_HEAT_PERIOD) {
            cooled = began;
            cool_segments(pool);
        }
        /* However much there was to do, chores take a small share of the time. */
        uint64_t now = sched_now(sched), until = now + max_u64(TICK - min_u64(now - began, TICK),
                                                               min_u64(4 * (now - began), 10 * TICK));
        while ((now = sched_now(sched)) < until && pool_pause(pool, until - now))
            continue;
    }
}
