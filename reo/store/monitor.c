/* Watches the members: which are slow, which have gone while idle, and which can be closed. */
#include "reo/store/store.h"

#define PROBE_AFTER (2 * SECOND)
#define SLOW_FLOOR (50 * MILLISECOND)
#define SLOW_FACTOR 8 /* times the median member */
#define STRIKES_MAX 5 /* one stall, of the disk or of our own process, is not slowness */
#define HISTOGRAM_HALF_LIFE (10 * SECOND)

struct probe {
    struct store *store;
    unsigned disk;
};

static void probe_run(void *argument)
{
    struct probe *probe = argument;
    disk_probe(probe->store, probe->disk);
    probe->store->disks[probe->disk].probing = false;
    free(probe);
}

/* While any member is in doubt all are probed, so that it is compared with the others at the same moment. */
static void probe_idle_disks(struct store *store, uint64_t now)
{
    bool doubt = store->slow;
    BITS_EACH (i, store->live)
        doubt |= store->disks[i].strikes > 0 || store->disks[i].stalls.total ||
                 disk_silence(store, i, now) > SLOW_FLOOR * SLOW_FACTOR;
    BITS_EACH (i, store->live) {
        struct disk *disk = &store->disks[i];
        if (disk->probing || now - disk->last_read < (doubt ? MONITOR_TICK / 2 : PROBE_AFTER))
            continue;
        struct probe *probe = must_alloc(sizeof *probe);
        *probe = (struct probe){store, (unsigned)i};
        disk->probing = true;
        group_spawn(&store->fibers, probe_run, probe);
    }
}

/* Slow is relative, so when all members are slow none is. */
static void judge_speeds(struct store *store, uint64_t now)
{
    uint64_t latencies[POOL_MEMBERS_MAX];
    size_t count = 0;
    BITS_EACH (i, store->live)
        latencies[count++] = max_u64(store->disks[i].read_latency, disk_silence(store, i, now));
    if (count == 0)
        return;
    qsort(latencies, count, sizeof *latencies, compare_leading_u64);
    uint64_t limit = max_u64(SLOW_FLOOR, SLOW_FACTOR * latencies[(count - 1) / 2]),
             stalling = stalls_judge(store);
    BITS_EACH (i, store->live) {
        bool was = store->slow & BIT(i);
        struct disk *disk = &store->disks[i];
        bool strike = min_u64(disk->read_latency, disk->latest_latency) > limit || stalling & BIT(i);
        disk->strikes =
            strike ? (unsigned)min_u64(disk->strikes + 1, STRIKES_MAX) : disk->strikes - (disk->strikes > 0);
        if (was ? disk->strikes > 0 : disk->strikes < STRIKES_MAX)
            continue;
        store->slow ^= BIT(i);
        disk->state_since = now;
        store->log.current = 0;
        if (!was) {
            store_reached(store, "member slow");
            store_event(store, EVENT_MEMBER_SLOW, "%s is slow; reads go around it",
                        store->label.members[i].location);
        }
    }
}

static void age_histograms(struct store *store)
{
    BITS_EACH (i, store->live) {
        for (size_t bucket = 0; bucket < LATENCY_BUCKETS; bucket++)
            store->disks[i].latencies[bucket] /= 2;
    }
}

void monitor_run(void *argument)
{
    struct store *store = argument;
    uint64_t aged = store->ticked = sched_now(store->sched);
    while (
        store_pause(store, MONITOR_TICK - min_u64(sched_now(store->sched) - store->ticked, MONITOR_TICK))) {
        for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++)
            disk_release_if_idle(store, i);
        uint64_t now = sched_now(store->sched);
        if (now - store->ticked < MONITOR_TICK)
            continue;
        BITS_EACH (i, now - store->ticked > 2 * MONITOR_TICK ? store->live : 0)
            store->disks[i].stalls.silent_since = now; /* we were the ones who stalled */
        store->ticked = now;
        judge_speeds(store, now);
        probe_idle_disks(store, now);
        if (now - aged >= HISTOGRAM_HALF_LIFE) {
            aged = now;
            age_histograms(store);
        }
    }
}

uint64_t disks_answer_time(const struct store *store)
{
    uint64_t longest = 0;
    BITS_EACH (i, log_disks(store))
        longest = max_u64(longest, store->disks[i].answer_time);
    return longest;
}

uint64_t disk_p99(const struct disk *disk)
{
    uint64_t total = 0, seen = 0;
    for (size_t bucket = 0; bucket < LATENCY_BUCKETS; bucket++)
        total += disk->latencies[bucket];
    for (size_t bucket = 1; total && bucket < LATENCY_BUCKETS; bucket++) {
        uint64_t count = disk->latencies[bucket];
        if (count && (seen + count) * 100 >= total * 99)
            return BIT(bucket - 1) + BIT(bucket - 1) / 100 * ((total * 99 - seen * 100) / count);
        seen += count;
    }
    return 0;
}
