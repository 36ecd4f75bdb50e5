/*
 * A member that stalls would hold up every stripe, checkpoint and label. While the pool can do without it, it
 * is set aside: out of service like an absent one, but still open, so that recall.c can bring it back.
 *
 * It is judged by its silences. Latency would also blame a sound disk with a long queue.
 */
#include "reo/store/members/state.h"

#define SILENCE_MIN (600 * MILLISECOND)
#define SILENCE_LAST_RESORT (1500 * MILLISECOND) /* to be worth the pool's last redundancy */
#define SILENCE_FACTOR 4                         /* times the usual latency */
#define STALLS_MAX (4 * SECOND)
#define SYNC_TIME_PER_WRITE (10 * MILLISECOND) /* a disk that empties its cache is silent, but at work */
#define SYNC_TIME_MAX (3 * SECOND)
#define REST_MIN (5 * SECOND)
#define REST_MAX (1800 * SECOND)
#define TRIAL_READS 3

uint64_t disk_silence(const struct members *members, unsigned index, uint64_t now)
{
    const struct disk *disk = &members->disks[index];
    /* Time in which our own process did not run is not the disk's. */
    now = min_u64(now, members->ticked + 2 * MONITOR_TICK);
    return disk->outstanding ? now - min_u64(now, disk->stalls.silent_since) : 0;
}

static uint64_t long_silence(const struct members *members, unsigned index, uint64_t now)
{
    const struct disk *disk = &members->disks[index];
    uint64_t flushing = disk->syncing ? (disk->writes_done - disk->writes_synced) * SYNC_TIME_PER_WRITE : 0;
    uint64_t silence = disk_silence(members, index, now);
    return silence > SILENCE_MIN + min_u64(flushing, SYNC_TIME_MAX) ? silence : 0;
}

void stalls_io_begins(struct members *members, unsigned index, enum member_op op, uint64_t now)
{
    struct stalls *stalls = &members->disks[index].stalls;
    if (!members->disks[index].outstanding)
        stalls->silent_since = now;
    if (op != MEMBER_READ && !stalls->writes++)
        stalls->writes_since = now;
}

void stalls_io_ends(struct members *members, unsigned index, enum member_op op, uint64_t started,
                    uint64_t now)
{
    struct stalls *stalls = &members->disks[index].stalls;
    stalls->peak = max_u64(stalls->peak, now - started);
    if (op == MEMBER_READ && stalls->writes && started > stalls->writes_since)
        return;
    if (op != MEMBER_READ) {
        stalls->writes--;
        stalls->writes_since = now;
    }
    uint64_t silence = long_silence(members, index, now);
    stalls->total += silence;
    stalls->longest = max_u64(stalls->longest, silence);
    stalls->silent_since = now;
}

/* Going around some of them would cost redundancy, and the writes would still wait for the rest. */
static void set_aside_if_all_can_go(struct members *members, uint64_t stalling, uint64_t due)
{
    int margin = members->store->hooks.margin_without(members->store->hooks.context, stalling);
    BITS_EACH (i, margin >= 0 ? due : 0) {
        const struct disk *disk = &members->disks[i];
        bool bad_enough =
            margin > 0 || members->section.entries[i].flags & MEMBER_IS_SPARE ||
            max_u64(disk->stalls.longest, long_silence(members, i, members->ticked)) >= SILENCE_LAST_RESORT;
        if (bad_enough && disk->member->ops->abandon)
            disk_set_aside(members, i, false);
    }
}

/*
 * Every write goes to as many members as the log has copies. So if what they share is slow, such as a
 * network, that many have a high latency, however idle the others are.
 */
static uint64_t usual_latency(struct members *members)
{
    uint64_t latencies[POOL_MEMBERS_MAX] = {0};
    size_t count = 0;
    BITS_EACH (i, members->live) {
        struct stalls *stalls = &members->disks[i].stalls;
        latencies[count++] = max_u64(stalls->peak, disk_silence(members, i, members->ticked));
        stalls->peak -= stalls->peak / 8;
    }
    qsort(latencies, count, sizeof *latencies, compare_leading_u64);
    return latencies[count - min_u64(count, max_u64(members->store->format->copies, 2))];
}

uint64_t stalls_judge(struct members *members)
{
    uint64_t stalling = 0, due = 0, usual = usual_latency(members);
    BITS_EACH (i, members->live) {
        struct stalls *stalls = &members->disks[i].stalls;
        uint64_t silence = long_silence(members, i, members->ticked);
        if (!stalls->total || max_u64(stalls->longest, silence) < SILENCE_FACTOR * usual)
            stalls->total = stalls->longest = 0;
        uint64_t total = stalls->total + (silence < SILENCE_FACTOR * usual ? 0 : silence);
        if (total >= STALLS_MAX / 2)
            stalling |= BIT(i);
        if (total >= STALLS_MAX)
            due |= BIT(i);
        stalls->total = min_u64(stalls->total, STALLS_MAX);
        if (disk_silence(members, i, members->ticked) <
            MONITOR_TICK / 2) /* a silent tick earns no forgiveness */
            stalls->total -= min_u64(stalls->total, MONITOR_TICK / 4);
    }
    if (due && !members->store->read_only)
        set_aside_if_all_can_go(members, stalling, due);
    return stalling & members->live;
}

void disk_set_aside(struct members *members, unsigned index, bool for_room)
{
    struct disk *disk = &members->disks[index];
    struct aside *aside = &disk->aside;
    uint64_t now = store_now(members->store);
    if (aside->member || members->store->stopped || now < disk->stalls.spared_until)
        return;
    bool again = aside->rest && now - aside->since < aside->rest + REST_MAX;
    *aside = (struct aside){.member = disk->member,
                            .for_room = for_room,
                            .since = now,
                            .rest = again ? min_u64(2 * aside->rest, REST_MAX) : REST_MIN};
    store_reached(members->store, for_room ? "full member set aside" : "slow member set aside");
    disk->drops = 0; /* its longer rests take the place of that count */
    disk_drop(members, index,
              for_room ? "what it lies on has no room, so writes go around it"
                       : "it is too slow, so writes go around it");
    member_abandon(disk->member);
}

struct member *disk_aside(const struct members *members, unsigned index)
{
    uint32_t flags = members->section.entries[index].flags;
    bool kept = flags && !(flags & MEMBER_IS_PULLED) && !(members->live & BIT(index));
    return kept ? members->disks[index].aside.member : NULL;
}

int aside_try_speed(struct members *members, struct member *member, bool *fast_enough)
{
    struct store *store = members->store;
    struct page *page = page_take(&store->pages);
    int status = 0;
    *fast_enough = true;
    for (unsigned i = 0; i <= TRIAL_READS && !status && *fast_enough; i++) {
        uint64_t began = store_now(store);
        /* Far apart, or the disk's cache would answer. */
        uint64_t offset = store_random(store) % (member->size_bytes / PAGE_BYTES) * PAGE_BYTES;
        if (i < TRIAL_READS) {
            status = member_transfer(store->sched, member, MEMBER_READ, offset, page->bytes, PAGE_BYTES);
            status = status == EIO ? 0 : status; /* a bad sector is an answer too */
        } else {
            status = member_transfer(store->sched, member, MEMBER_SYNC, 0, NULL, 0);
        }
        *fast_enough = store_now(store) - began <= SILENCE_MIN;
    }
    page_drop(&store->pages, page);
    return status;
}
