/* The virtual clock, and the members of simulated disks: I/O takes effect when it ends, in order of a seeded
 * latency. */
#include "backend/sim_private.h"

#include <inttypes.h>
#include <stdio.h>

#define MICROSECOND UINT64_C(1000)
#define UNIX_SECONDS_AT_START 1700000000

/* What a member_io's scratch holds. */
enum {
    IO_DUE,
    IO_OPENING,
    IO_SYNC_MARK,
    IO_DECIDED
};

struct sim_member {
    struct member member;
    struct medium *disk;
    struct list link;
    int severed; /* the status of all its I/O, or 0 */
    size_t outstanding;
};

static struct sim_member *opening_of(const struct member_io *io)
{
    return (struct sim_member *)(uintptr_t)io->scratch[IO_OPENING];
}

uint64_t sim_random(struct sim *sim)
{
    return mix_u64(sim->random += UINT64_C(0x9e3779b97f4a7c15));
}

uint64_t sim_below(struct sim *sim, uint64_t limit)
{
    REQUIRE(limit > 0);
    return sim_random(sim) % limit;
}

static bool strikes(unsigned *count)
{
    if (!*count)
        return false;
    --*count;
    return true;
}

static int write_until_a_hole(struct medium *disk, const struct member_io *io)
{
    uint64_t number = io->offset / PAGE_BYTES;
    for (int i = 0; i < io->iov_count; i++) {
        for (size_t at = 0; at < io->iov[i].iov_len; at += PAGE_BYTES) {
            struct iovec page = {(uint8_t *)io->iov[i].iov_base + at, PAGE_BYTES};
            if (!sim_disk_was_written(&disk->public, number))
                return ENOSPC;
            medium_write_pages(disk, &(struct member_io){.iov = &page, .iov_count = 1, .length = PAGE_BYTES},
                               number++, false);
        }
    }
    return 0;
}

static int do_write(struct medium *disk, const struct member_io *io)
{
    uint64_t number = io->offset / PAGE_BYTES, last = (disk->public.size_bytes - io->length) / PAGE_BYTES;
    if (disk->public.full)
        return write_until_a_hole(disk, io);
    if (strikes(&disk->public.lose_writes))
        return 0;
    if (disk->written.count && strikes(&disk->public.misdirect_writes))
        number = min_u64(disk->written.at[sim_below(disk->sim, disk->written.count)], last);
    bool fails = strikes(&disk->public.fail_writes);
    medium_write_pages(disk, io, number, fails);
    return fails ? EIO : 0;
}

static int do_read(struct medium *disk, const struct member_io *io)
{
    uint64_t number = io->offset / PAGE_BYTES;
    for (int i = 0; i < io->iov_count; i++) {
        for (size_t at = 0; at < io->iov[i].iov_len; at += PAGE_BYTES) {
            const uint8_t *bytes = sim_disk_peek(&disk->public, number++);
            if (!bytes)
                return EIO;
            memcpy((uint8_t *)io->iov[i].iov_base + at, bytes, PAGE_BYTES);
        }
    }
    return 0;
}

static int do_sync(struct medium *disk, const struct member_io *io)
{
    if (strikes(&disk->public.fail_syncs)) {
        medium_lose_unsynced(disk);
        return EIO;
    }
    medium_settle(disk, io->scratch[IO_SYNC_MARK], UINT64_MAX);
    return 0;
}

static int do_discard(struct medium *disk, const struct member_io *io)
{
    if (disk->public.discards)
        medium_discard_pages(disk, io);
    return disk->public.discards ? 0 : ENOTSUP;
}

static void decide(struct member_io *io, int status)
{
    io->status = status;
    io->scratch[IO_DECIDED] = true;
}

/* Mostly as fast as an SSD, with a tail long enough for later I/O to overtake. */
static uint64_t latency(struct sim *sim, const struct member_io *io)
{
    uint64_t spread = (sim_below(sim, 16) ? 200 : 3000) * MICROSECOND;
    return 50 * MICROSECOND + sim_below(sim, spread) + (io->iov_count ? io->length : 0);
}

/* A burst is the writes of one instant, which are those of one operation. One burst straggles at a time. */
static bool straggles(struct sim *sim, const struct sim_disk *disk)
{
    if (sim->now > sim->burst_due && mix_u64(sim->now) % disk->straggler_odds == 0) {
        sim->burst_at = sim->now;
        sim->burst_due = sim->now + disk->write_delay;
    }
    return sim->now == sim->burst_at;
}

static uint64_t delay_of(struct sim *sim, struct sim_disk *disk, const struct member_io *io)
{
    if (io->op == MEMBER_SYNC)
        return disk->delay + disk->sync_delay;
    if (io->op == MEMBER_DISCARD)
        return disk->delay + disk->discard_delay;
    bool slow = io->op == MEMBER_WRITE && sim_pages_hold(disk->slow_pages, io->offset / PAGE_BYTES);
    if (slow && disk->straggler_odds) {
        slow = straggles(sim, disk);
        disk->straggler = slow ? io : disk->straggler;
    }
    return disk->delay + (slow ? disk->write_delay : 0);
}

static uint64_t queueing(struct medium *disk)
{
    if (!disk->public.service_time)
        return 0;
    disk->busy_until = max_u64(disk->busy_until, disk->sim->now) + disk->public.service_time;
    return disk->busy_until - disk->sim->now;
}

static uint64_t blocking(struct medium *disk, const struct member_io *io)
{
    uint64_t now = disk->sim->now, left = disk->blocked_until - min_u64(now, disk->blocked_until);
    if (io->op == MEMBER_DISCARD && disk->public.discard_blocks)
        disk->blocked_until = now + left + disk->public.discard_delay;
    return left;
}

static uint64_t seeking(struct medium *disk, const struct member_io *io)
{
    if (io->op != MEMBER_READ)
        return 0;
    bool follows = io->offset == disk->last_read_end;
    disk->last_read_end = io->offset + io->length;
    return follows ? 0 : disk->public.seek_time;
}

/* Moves the io at this place in the heap up to where it is due. */
static void sift_up(struct sim *sim, size_t at)
{
    struct member_io *io = sim->heap.at[at];
    for (; at && sim->heap.at[(at - 1) / 2]->scratch[IO_DUE] > io->scratch[IO_DUE]; at = (at - 1) / 2)
        sim->heap.at[at] = sim->heap.at[(at - 1) / 2];
    sim->heap.at[at] = io;
}

static void submit(struct member *member, struct member_io *io)
{
    struct sim_member *opening = CONTAINER_OF(member, struct sim_member, member);
    struct medium *disk = opening->disk;
    struct sim *sim = disk->sim;
    REQUIRE(io->offset + io->length <= member->size_bytes); /* no simulated disk shrinks */
    io->scratch[IO_DUE] = sim->now + latency(sim, io) +
                          (opening->severed ? 0
                                            : delay_of(sim, &disk->public, io) + queueing(disk) +
                                                  seeking(disk, io) + blocking(disk, io));
    io->scratch[IO_OPENING] = (uintptr_t)opening;
    io->scratch[IO_SYNC_MARK] = disk->change_serial;
    io->scratch[IO_DECIDED] = false;
    if (opening->severed)
        decide(io, opening->severed);
    else if (io->op == MEMBER_READ && sim_below(sim, 2)) /* it may miss a write that ends before it does */
        decide(io, do_read(disk, io));
    opening->outstanding++;
    list_append(&disk->in_flight, &io->link);
    *ARRAY_ADD(&sim->heap) = io;
    sift_up(sim, sim->heap.count - 1);
}

/* A write lands, or not, or in part. */
static void cut_short(struct medium *disk, struct member_io *io, int status, bool writes_land)
{
    uint64_t fate = writes_land ? FATE_KEPT : sim_below(disk->sim, FATES);
    if (io->op == MEMBER_WRITE && fate != FATE_LOST && !io->scratch[IO_DECIDED])
        medium_write_pages(disk, io, io->offset / PAGE_BYTES, fate == FATE_TORN);
    if (io->op == MEMBER_DISCARD && fate != FATE_LOST && !io->scratch[IO_DECIDED])
        do_discard(disk, io);
    late_pages_keep(disk->sim, io);
    decide(io, status);
}

static void abandon(struct member *member)
{
    struct sim_member *opening = CONTAINER_OF(member, struct sim_member, member);
    struct sim *sim = opening->disk->sim;
    for (size_t at = 0; at < sim->heap.count; at++) {
        struct member_io *io = sim->heap.at[at];
        if (opening_of(io) != opening)
            continue;
        if (!opening->severed)
            cut_short(opening->disk, io, ETIMEDOUT, false);
        io->scratch[IO_DUE] = min_u64(io->scratch[IO_DUE], sim->now + MICROSECOND);
        sift_up(sim, at);
    }
}

static struct member_io *pop_soonest(struct sim *sim)
{
    struct member_io **heap = sim->heap.at, *soonest = heap[0], *last = heap[--sim->heap.count];
    size_t at = 0;
    for (size_t child; (child = 2 * at + 1) < sim->heap.count; at = child) {
        bool has_sibling = child + 1 < sim->heap.count;
        if (has_sibling && heap[child + 1]->scratch[IO_DUE] < heap[child]->scratch[IO_DUE])
            child++;
        if (heap[child]->scratch[IO_DUE] >= last->scratch[IO_DUE])
            break;
        heap[at] = heap[child];
    }
    heap[at] = last;
    return soonest;
}

static void count_io(struct sim_counters *counters, const struct member_io *io)
{
    counters->reads += io->op == MEMBER_READ;
    counters->writes += io->op == MEMBER_WRITE;
    counters->syncs += io->op == MEMBER_SYNC;
    counters->read_bytes += io->op == MEMBER_READ ? io->length : 0;
    counters->written_bytes += io->op == MEMBER_WRITE ? io->length : 0;
    counters->discarded_bytes += io->op == MEMBER_DISCARD ? io->length : 0;
}

static bool changes_the_disk(const struct member_io *io)
{
    return io->op != MEMBER_READ && !opening_of(io)->severed;
}

static void count_toward_strike(struct sim *sim)
{
    if (sim->strike_in) {
        sim->strike_in--;
        return;
    }
    void (*strike)(void *) = sim->strike;
    sim->strike = NULL;
    strike(sim->strike_argument);
}

static void complete(struct sim *sim, struct member_io *io)
{
    static const struct {
        const char *name;
        int (*run)(struct medium *, const struct member_io *);
    } operations[] = {[MEMBER_READ] = {"read", do_read},
                      [MEMBER_WRITE] = {"write", do_write},
                      [MEMBER_SYNC] = {"sync", do_sync},
                      [MEMBER_DISCARD] = {"discard", do_discard}};
    struct sim_member *opening = opening_of(io);
    if (sim->strike && changes_the_disk(io))
        count_toward_strike(sim);
    if (sim->watch && changes_the_disk(io)) /* the strike may have severed it */
        sim->watch(sim->watch_argument, &opening->disk->public, io);
    if (!io->scratch[IO_DECIDED])
        decide(io, operations[io->op].run(opening->disk, io));
    if (!io->status)
        count_io(&opening->disk->public.counters, io);
    if (sim->trace)
        fprintf(stderr, "%12.6f   %s %s page %" PRIu64 "+%zu%s%s\n", (double)sim->now / SECOND,
                opening->disk->public.name, operations[io->op].name, io->offset / PAGE_BYTES,
                io->length / PAGE_BYTES, io->status ? ": " : "", io->status ? strerror(io->status) : "");
    if (opening->disk->public.straggler == io)
        opening->disk->public.straggler = NULL;
    late_pages_use(sim);
    list_remove(&io->link);
    opening->outstanding--;
    io->done(io);
}

static void close_member(struct member *member)
{
    struct sim_member *opening = CONTAINER_OF(member, struct sim_member, member);
    REQUIRE(opening->outstanding == 0);
    list_remove(&opening->link);
    free(opening);
}

static int measure(struct member *member, struct error *err)
{
    (void)err;
    member->size_bytes = CONTAINER_OF(member, struct sim_member, member)->disk->public.size_bytes;
    return 0;
}

struct member *sim_disk_open(struct sim_disk *disk)
{
    static const struct member_ops ops = {
        .submit = submit, .close = close_member, .abandon = abandon, .measure = measure};
    struct sim_member *opening = must_alloc(sizeof *opening);
    opening->disk = medium_of(disk);
    opening->member.ops = &ops;
    opening->member.size_bytes = disk->size_bytes;
    opening->member.discards = disk->discards;
    text_copy(opening->member.location, sizeof opening->member.location, disk->name);
    text_copy(opening->member.serial, sizeof opening->member.serial, disk->name);
    text_copy(opening->member.domain, sizeof opening->member.domain, disk->domain);
    list_append(&opening->disk->openings, &opening->link);
    return &opening->member;
}

static void sever(struct medium *disk, int status, bool writes_land)
{
    LIST_EACH (struct member_io, io, &disk->in_flight, link) {
        if (!opening_of(io)->severed)
            cut_short(disk, io, status, writes_land);
    }
    LIST_EACH (struct sim_member, opening, &disk->openings, link)
        if (!opening->severed)
            opening->severed = status;
}

void sim_disk_sever(struct sim_disk *disk, int status)
{
    sever(medium_of(disk), status, false);
}

size_t sim_disk_cut_power_losing(struct sim_disk *disk, struct sim_pages lost)
{
    sever(medium_of(disk), ENODEV, true);
    return medium_lose_pages(medium_of(disk), lost);
}

bool sim_disk_writing(const struct sim_disk *disk, struct sim_pages pages)
{
    LIST_EACH (struct member_io, io, &medium_of(disk)->in_flight, link) {
        if (io->op == MEMBER_WRITE && !opening_of(io)->severed &&
            sim_pages_hold(pages, io->offset / PAGE_BYTES))
            return true;
    }
    return false;
}

size_t sim_disk_cut_power(struct sim_disk *disk)
{
    sim_disk_sever(disk, ENODEV);
    return medium_lose_unsynced(medium_of(disk));
}

static uint64_t virtual_clock(void *sim)
{
    return ((struct sim *)sim)->now;
}

void sim_reset(struct sim *sim, uint64_t seed)
{
    REQUIRE(sched_fiber_count(sim->sched) == 0);
    for (struct list *node; (node = list_pop(&sim->disks));)
        medium_free(CONTAINER_OF(node, struct medium, link));
    while (sim->late_pages.count)
        late_pages_use(sim);
    sim->now = SECOND;
    sim->random = mix_u64(seed);
    sim->strike = NULL;
    sim->watch = NULL;
    sim->turn = NULL;
    sim->burst_at = sim->burst_due = 0;
}

struct sim *sim_create(uint64_t seed)
{
    struct sim *sim = must_alloc(sizeof *sim);
    sim->sched = sched_create(virtual_clock, NULL, sim);
    list_init(&sim->disks);
    for (size_t i = 0; i < COUNT_OF(sim->noise); i++)
        sim->noise[i] = sim_random(sim);
    sim_reset(sim, seed);
    return sim;
}

void sim_destroy(struct sim *sim)
{
    sim_reset(sim, 0);
    medium_free_spare_pages(sim);
    sched_destroy(sim->sched);
    free(sim->heap.at);
    free(sim->late_pages.at);
    free(sim);
}

struct sched *sim_sched(struct sim *sim)
{
    return sim->sched;
}

static void random_bytes(void *sim, void *bytes, size_t length)
{
    for (size_t i = 0; i < length; i++)
        ((uint8_t *)bytes)[i] = (uint8_t)sim_random(sim);
}

static uint64_t unix_seconds(void *sim)
{
    return UNIX_SECONDS_AT_START + virtual_clock(sim) / SECOND;
}

bool sim_compute(struct sim *sim, void (*run)(void *), void *argument)
{
    if (sim_below(sim, 4)) {
        run(argument);
        return false;
    }
    bool early = sim_below(sim, 2);
    if (early)
        run(argument);
    fiber_sleep(sim->sched, 1 + sim_below(sim, (sim_below(sim, 16) ? 100 : 3000) * MICROSECOND));
    if (!early)
        run(argument);
    return true;
}

struct pool_host sim_host(struct sim *sim)
{
    return (struct pool_host){
        .sched = sim->sched, .context = sim, .random = random_bytes, .unix_seconds = unix_seconds};
}

void sim_trace(struct sim *sim, bool on)
{
    sim->trace = on;
}

void sim_strike_after(struct sim *sim, uint64_t ios, void (*strike)(void *), void *argument)
{
    sim->strike_in = ios;
    sim->strike = strike;
    sim->strike_argument = argument;
}

void sim_watch(struct sim *sim, void (*watch)(void *, struct sim_disk *, const struct member_io *),
               void *argument)
{
    sim->watch = watch;
    sim->watch_argument = argument;
}

void sim_attend(struct sim *sim, uint64_t (*turn)(void *), void *argument)
{
    sim->turn = turn;
    sim->turn_argument = argument;
}

struct sim_body {
    void (*body)(void *);
    void *argument;
    bool returned;
};

static void run_call(void *argument)
{
    struct sim_body *call = argument;
    call->body(call->argument);
    call->returned = true;
}

bool sim_run(struct sim *sim, void (*body)(void *), void *argument)
{
    struct sim_body call = {body, argument, false};
    uint64_t limit = sim->now + SIM_RUN_TIME_MAX;
    fiber_spawn(sim->sched, run_call, &call);
    for (;;) {
        uint64_t next = sched_run(sim->sched);
        if (call.returned)
            return true;
        if (sim->turn)
            next = min_u64(next, sim->turn(sim->turn_argument));
        if (next == 0) /* a turn takes time, so that a fiber that only yields cannot stop the disks */
            next = sim->now + MICROSECOND;
        if (sim->heap.count)
            next = min_u64(next, sim->heap.at[0]->scratch[IO_DUE]);
        if (next > limit)
            return false;
        sim->now = max_u64(sim->now, next);
        while (sim->heap.count && sim->heap.at[0]->scratch[IO_DUE] <= sim->now)
            complete(sim, pop_soonest(sim));
    }
}
