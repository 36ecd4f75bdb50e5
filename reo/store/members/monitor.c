/* Watches the members: which are slow, which have gone while idle, and which can be closed. */
#include "reo/store/members/state.h"

#define PROBE_AFTER (2 * SECOND)
#define SLOW_FLOOR (50 * MILLISECOND)
#define SLOW_FACTOR 8 /* times the median member */
#define STRIKES_MAX 5 /* one stall, of the disk or of our own process, is not slowness */
#define HISTOGRAM_HALF_LIFE (10 * SECOND)

struct speed_probe {
    struct members *members;
    unsigned disk;
};

static void probe_run(void *argument)
{
    struct speed_probe *probe = argument;
    disk_probe(probe->members, probe->disk);
    probe->members->disks[probe->disk].probing = false;
    free(probe);
}

/* While any member is in doubt all are probed, so that it is compared with the others at the same moment. */
static void probe_idle_disks(struct members *members, uint64_t now)
{
    bool doubt = members->slow;
    BITS_EACH (i, members->live)
        doubt |= members->disks[i].strikes > 0 || members->disks[i].stalls.total ||
                 disk_silence(members, i, now) > SLOW_FLOOR * SLOW_FACTOR;
    BITS_EACH (i, members->live) {
        struct disk *disk = &members->disks[i];
        if (disk->probing || now - disk->last_read < (doubt ? MONITOR_TICK / 2 : PROBE_AFTER))
            continue;
        struct speed_probe *probe = must_alloc(sizeof *probe);
        *probe = (struct speed_probe){members, (unsigned)i};
        disk->probing = true;
        group_spawn(&members->store->fibers, probe_run, probe);
    }
}

static uint64_t latency_limit(const struct members *members, uint64_t peers, uint64_t now)
{
    uint64_t latencies[POOL_MEMBERS_MAX] = {0};
    size_t count = 0;
    BITS_EACH (i, peers)
        latencies[count++] = max_u64(members->disks[i].read_latency, disk_silence(members, i, now));
    qsort(latencies, count, sizeof *latencies, compare_leading_u64);
    return max_u64(SLOW_FLOOR, SLOW_FACTOR * latencies[count ? (count - 1) / 2 : 0]);
}

/* Slow is relative, so when all members are slow none is. Bulk members are not held against fast ones. */
static void judge_speeds(struct members *members, uint64_t now)
{
    if (!members->live)
        return;
    uint64_t bulk = members->live & tier_disks(members, false);
    uint64_t of_bulk = latency_limit(members, bulk, now), of_all = latency_limit(members, members->live, now);
    uint64_t stalling = stalls_judge(members);
    BITS_EACH (i, members->live) {
        uint64_t limit = bulk & BIT(i) ? of_bulk : of_all;
        bool was = members->slow & BIT(i);
        struct disk *disk = &members->disks[i];
        bool strike = min_u64(disk->read_latency, disk->latest_latency) > limit || stalling & BIT(i);
        if (strike && disk->strikes < STRIKES_MAX)
            disk->strikes++;
        else if (!strike && disk->strikes > 0)
            disk->strikes--;
        bool is_slow = was ? disk->strikes > 0 : disk->strikes == STRIKES_MAX;
        if (is_slow == was)
            continue;
        members->slow ^= BIT(i);
        disk->state_since = now;
        members->hooks.changed(members->store, (unsigned)i, DISK_CHANGED_SPEED);
        if (!was) {
            store_reached(members->store, "member slow");
            store_event(members->store, EVENT_MEMBER_SLOW, "%s is slow; reads go around it",
                        members->section.entries[i].location);
        }
    }
}

static void age_histograms(struct members *members)
{
    BITS_EACH (i, members->live) {
        for (size_t bucket = 0; bucket < LATENCY_BUCKETS; bucket++)
            members->disks[i].latencies[bucket] /= 2;
    }
}

static void monitor_run(void *argument)
{
    struct members *members = argument;
    uint64_t aged = members->ticked = store_now(members->store);
    while (store_pause(members->store,
                       MONITOR_TICK - min_u64(store_now(members->store) - members->ticked, MONITOR_TICK))) {
        for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++)
            disk_release_if_idle(members, i);
        uint64_t now = store_now(members->store);
        if (now - members->ticked < MONITOR_TICK)
            continue;
        BITS_EACH (i, now - members->ticked > 2 * MONITOR_TICK ? members->live : 0)
            members->disks[i].stalls.silent_since = now; /* we were the ones who stalled */
        members->ticked = now;
        judge_speeds(members, now);
        probe_idle_disks(members, now);
        BITS_EACH (i, members->live)
            member_health(members->disks[i].member); /* so that it is known before anyone asks */
        if (now - aged >= HISTOGRAM_HALF_LIFE) {
            aged = now;
            age_histograms(members);
        }
    }
}

void members_start(struct members *members)
{
    group_spawn(&members->store->fibers, monitor_run, members);
}

uint64_t disks_answer_time(const struct members *members)
{
    uint64_t longest = 0;
    BITS_EACH (i, log_disks(members))
        longest = max_u64(longest, members->disks[i].answer_time);
    return longest;
}

static uint64_t latency_p99(const struct disk *disk)
{
    uint64_t total = 0, seen = 0;
    for (size_t bucket = 0; bucket < LATENCY_BUCKETS; bucket++)
        total += disk->latencies[bucket];
    for (size_t bucket = 1; total && bucket < LATENCY_BUCKETS; bucket++) {
        uint64_t count = disk->latencies[bucket];
        if (count && (seen + count) * 100 >= total * 99) {
            uint64_t least = BIT(bucket - 1), percent_into_bucket = (total * 99 - seen * 100) / count;
            return least + least / 100 * percent_into_bucket;
        }
        seen += count;
    }
    return 0;
}

struct disk_report disk_report(const struct members *members, unsigned disk)
{
    const struct disk *state = &members->disks[disk];
    return (struct disk_report){
        .changed_at = state->changed_at,
        .state_since = state->state_since,
        .no_room = disk_aside(members, disk) ? state->aside.for_room : members->full.disks & BIT(disk),
        .load = state->load,
        .discarded_bytes = state->discarded_bytes,
        .p99 = latency_p99(state),
    };
}
