/*
 * A disk is a table of immutable, counted pages, which holds what a read would see, and a list of the changes
 * since the last sync. A power cut undoes that list and redoes a random part of it.
 */
#include "backend/sim_disk.h"

#include <inttypes.h>
#include <stdio.h>

#define LEAF_PAGES 512
#define NOISE_BYTES (64 * KIB)
#define TEAR_BYTES 512
#define MICROSECOND UINT64_C(1000)
#define UNIX_SECONDS_AT_START 1700000000

/* What a member_io's scratch holds. */
enum {
    IO_DUE,
    IO_OPENING,
    IO_SYNC_MARK,
    IO_DECIDED
};

struct page {
    struct page *next_free;
    unsigned references;
    bool spoilt;
    uint8_t bytes[PAGE_BYTES];
};

struct slot {
    struct page *page; /* NULL: the disk's background */
    bool listed;       /* in disk->written */
};

struct change {
    uint64_t serial, write, number;
    struct page *before, *after;
};

struct disk {
    struct sim_disk public;
    struct sim *sim;
    struct list link, openings, in_flight;
    uint64_t noise; /* 0: the background is zeros */
    struct slot **leaves;
    uint64_t *written;
    size_t written_count, written_room;
    struct change *changes;
    size_t change_count, change_room;
    uint64_t change_serial;
};

struct opening {
    struct member member;
    struct disk *disk;
    struct list link;
    int severed; /* the status of all its I/O, or 0 */
    size_t outstanding;
};

struct sim {
    uint64_t now, random;
    struct sched *sched;
    struct list disks;
    struct member_io **heap; /* soonest first */
    size_t heap_count, heap_room;
    struct page *free_pages;
    bool trace;
    uint64_t strike_in;
    void (*strike)(void *);
    void *strike_argument;
    uint64_t noise[(NOISE_BYTES + PAGE_BYTES) / sizeof(uint64_t)];
};

static void *grow(void *array, size_t count, size_t *room, size_t item_bytes)
{
    if (count < *room)
        return array;
    *room = *room ? *room * 2 : 256;
    return must_realloc(array, *room * item_bytes);
}

static struct disk *disk_of(const struct sim_disk *disk)
{
    return CONTAINER_OF(disk, struct disk, public);
}

static struct opening *opening_of(const struct member_io *io)
{
    return (struct opening *)(uintptr_t)io->scratch[IO_OPENING];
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

static struct page *page_create(struct sim *sim, const uint8_t *bytes)
{
    struct page *page = sim->free_pages;
    if (page)
        sim->free_pages = page->next_free;
    else
        page = must_realloc(NULL, sizeof *page);
    page->references = 1;
    page->spoilt = !bytes;
    if (bytes)
        memcpy(page->bytes, bytes, PAGE_BYTES);
    return page;
}

static struct page *page_hold(struct page *page)
{
    if (page)
        page->references++;
    return page;
}

static void page_drop(struct sim *sim, struct page *page)
{
    if (page && --page->references == 0) {
        page->next_free = sim->free_pages;
        sim->free_pages = page;
    }
}

static struct page *page_at(const struct disk *disk, uint64_t number)
{
    REQUIRE(number < disk->public.size_bytes / PAGE_BYTES);
    const struct slot *leaf = disk->leaves[number / LEAF_PAGES];
    return leaf ? leaf[number % LEAF_PAGES].page : NULL;
}

/* Takes the reference to `page`, and gives the one to the page that was there. */
static struct page *exchange(struct disk *disk, uint64_t number, struct page *page)
{
    struct page *old = page_at(disk, number);
    struct slot **leaf = &disk->leaves[number / LEAF_PAGES];
    if (!*leaf)
        *leaf = must_alloc(LEAF_PAGES * sizeof **leaf);
    struct slot *slot = &(*leaf)[number % LEAF_PAGES];
    if (!slot->listed) {
        disk->written = grow(disk->written, disk->written_count, &disk->written_room, sizeof(uint64_t));
        disk->written[disk->written_count++] = number;
    }
    *slot = (struct slot){page, true};
    return old;
}

const uint8_t *sim_disk_peek(struct sim_disk *public, uint64_t number)
{
    static const uint8_t zeros[PAGE_BYTES];
    const struct disk *disk = disk_of(public);
    const struct page *page = page_at(disk, number);
    if (page)
        return page->spoilt ? NULL : page->bytes;
    return disk->noise ? (const uint8_t *)disk->sim->noise + mix_u64(disk->noise + number) % NOISE_BYTES
                       : zeros;
}

/* The page as it is now, with a random choice of sectors from `bytes`. */
static struct page *torn_page(struct disk *disk, uint64_t number, const uint8_t *bytes)
{
    struct page *page = page_create(disk->sim, sim_disk_peek(&disk->public, number));
    BITS_EACH (sector, sim_below(disk->sim, BIT(PAGE_BYTES / TEAR_BYTES)))
        memcpy(page->bytes + sector * TEAR_BYTES, bytes + sector * TEAR_BYTES, TEAR_BYTES);
    return page;
}

/* Makes the changes before `serial` durable, and those of page `number`. */
static void settle(struct disk *disk, uint64_t serial, uint64_t number)
{
    size_t kept = 0;
    for (size_t i = 0; i < disk->change_count; i++) {
        struct change change = disk->changes[i];
        if (change.serial >= serial && change.number != number) {
            disk->changes[kept++] = change;
            continue;
        }
        page_drop(disk->sim, change.before);
        page_drop(disk->sim, change.after);
    }
    disk->change_count = kept;
}

enum fate {
    FATE_KEPT,
    FATE_LOST,
    FATE_TORN,
    FATES
};

static size_t lose_unsynced(struct disk *disk)
{
    struct sim *sim = disk->sim;
    for (size_t i = disk->change_count; i-- > 0;)
        page_drop(sim, exchange(disk, disk->changes[i].number, page_hold(disk->changes[i].before)));

    /* One fate for all, one for each write or one for each page: each finds bugs that the others rarely do.
     */
    uint64_t style = sim_below(sim, 6), salt = sim_random(sim);
    size_t harmed = 0;
    for (size_t i = 0; i < disk->change_count; i++) {
        const struct change *change = &disk->changes[i];
        uint64_t fate = style <= FATE_LOST ? style : mix_u64(salt + (style < 5 ? change->write : i)) % FATES;
        if (fate == FATE_TORN && sim_below(sim, 2))
            fate = sim_below(sim, FATE_TORN);
        harmed += fate != FATE_KEPT;
        if (fate == FATE_LOST)
            continue;
        struct page *page = fate == FATE_KEPT ? page_hold(change->after)
                                              : torn_page(disk, change->number, change->after->bytes);
        page_drop(sim, exchange(disk, change->number, page));
    }
    settle(disk, UINT64_MAX, UINT64_MAX);
    return harmed;
}

static void write_pages(struct disk *disk, const struct member_io *io, uint64_t number, bool in_part)
{
    uint64_t write = disk->change_serial;
    for (int i = 0; i < io->iov_count; i++) {
        for (size_t at = 0; at < io->iov[i].iov_len; at += PAGE_BYTES, number++) {
            const uint8_t *bytes = (const uint8_t *)io->iov[i].iov_base + at;
            uint64_t fate = in_part ? sim_below(disk->sim, FATES) : FATE_KEPT;
            if (fate == FATE_LOST)
                continue;
            struct page *page =
                fate == FATE_KEPT ? page_create(disk->sim, bytes) : torn_page(disk, number, bytes);
            if (page->spoilt) {
                page_drop(disk->sim, page);
                continue;
            }
            disk->changes =
                grow(disk->changes, disk->change_count, &disk->change_room, sizeof(struct change));
            disk->changes[disk->change_count++] = (struct change){
                disk->change_serial++, write, number, exchange(disk, number, page_hold(page)), page};
        }
    }
}

static bool strikes(unsigned *count)
{
    if (!*count)
        return false;
    --*count;
    return true;
}

static int do_write(struct disk *disk, const struct member_io *io)
{
    uint64_t number = io->offset / PAGE_BYTES, last = (disk->public.size_bytes - io->length) / PAGE_BYTES;
    if (strikes(&disk->public.lose_writes))
        return 0;
    if (disk->written_count && strikes(&disk->public.misdirect_writes))
        number = min_u64(disk->written[sim_below(disk->sim, disk->written_count)], last);
    bool fails = strikes(&disk->public.fail_writes);
    write_pages(disk, io, number, fails);
    return fails ? EIO : 0;
}

static int do_read(struct disk *disk, const struct member_io *io)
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

static int do_sync(struct disk *disk, const struct member_io *io)
{
    if (strikes(&disk->public.fail_syncs)) {
        lose_unsynced(disk);
        return EIO;
    }
    settle(disk, io->scratch[IO_SYNC_MARK], UINT64_MAX);
    return 0;
}

static void decide(struct member_io *io, int status)
{
    io->status = status;
    io->scratch[IO_DECIDED] = true;
}

static void check_io(const struct member *member, const struct member_io *io)
{
    if (io->op == MEMBER_SYNC)
        return;
    size_t length = 0;
    REQUIRE(io->iov_count > 0 && io->iov_count <= MEMBER_IOV_MAX);
    for (int i = 0; i < io->iov_count; i++) {
        REQUIRE(io->iov[i].iov_len % PAGE_BYTES == 0);
        length += io->iov[i].iov_len;
    }
    REQUIRE(length == io->length && length <= MEMBER_IO_BYTES_MAX);
    REQUIRE(io->offset % PAGE_BYTES == 0 && io->offset + length <= member->size_bytes);
}

/* Mostly as fast as an SSD, with a tail long enough for later I/O to overtake. */
static uint64_t latency(struct sim *sim, const struct member_io *io)
{
    uint64_t spread = (sim_below(sim, 16) ? 200 : 3000) * MICROSECOND;
    return 50 * MICROSECOND + sim_below(sim, spread) + (io->op == MEMBER_SYNC ? 0 : io->length);
}

static void submit(struct member *member, struct member_io *io)
{
    struct opening *opening = CONTAINER_OF(member, struct opening, member);
    struct disk *disk = opening->disk;
    struct sim *sim = disk->sim;
    check_io(member, io);
    io->scratch[IO_DUE] = sim->now + latency(sim, io) + (opening->severed ? 0 : disk->public.delay);
    io->scratch[IO_OPENING] = (uintptr_t)opening;
    io->scratch[IO_SYNC_MARK] = disk->change_serial;
    io->scratch[IO_DECIDED] = false;
    if (opening->severed)
        decide(io, opening->severed);
    else if (io->op == MEMBER_READ && sim_below(sim, 2)) /* it may miss a write that ends before it does */
        decide(io, do_read(disk, io));
    opening->outstanding++;
    list_append(&disk->in_flight, &io->link);

    sim->heap = grow(sim->heap, sim->heap_count, &sim->heap_room, sizeof *sim->heap);
    size_t at = sim->heap_count++;
    for (; at && sim->heap[(at - 1) / 2]->scratch[IO_DUE] > io->scratch[IO_DUE]; at = (at - 1) / 2)
        sim->heap[at] = sim->heap[(at - 1) / 2];
    sim->heap[at] = io;
}

static struct member_io *pop_soonest(struct sim *sim)
{
    struct member_io **heap = sim->heap, *soonest = heap[0], *last = heap[--sim->heap_count];
    size_t at = 0;
    for (size_t child; (child = 2 * at + 1) < sim->heap_count; at = child) {
        child +=
            child + 1 < sim->heap_count && heap[child + 1]->scratch[IO_DUE] < heap[child]->scratch[IO_DUE];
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
}

static void complete(struct sim *sim, struct member_io *io)
{
    static const struct {
        const char *name;
        int (*run)(struct disk *, const struct member_io *);
    } operations[] = {[MEMBER_READ] = {"read", do_read},
                      [MEMBER_WRITE] = {"write", do_write},
                      [MEMBER_SYNC] = {"sync", do_sync}};
    struct opening *opening = opening_of(io);
    if (sim->strike && io->op != MEMBER_READ && !opening->severed && sim->strike_in-- == 0) {
        void (*strike)(void *) = sim->strike;
        sim->strike = NULL;
        strike(sim->strike_argument);
    }
    if (!io->scratch[IO_DECIDED])
        decide(io, operations[io->op].run(opening->disk, io));
    if (!io->status)
        count_io(&opening->disk->public.counters, io);
    if (sim->trace)
        fprintf(stderr, "%12.6f   %s %s page %" PRIu64 "+%zu%s%s\n", (double)sim->now / SECOND,
                opening->disk->public.name, operations[io->op].name, io->offset / PAGE_BYTES,
                io->length / PAGE_BYTES, io->status ? ": " : "", io->status ? strerror(io->status) : "");
    list_remove(&io->link);
    opening->outstanding--;
    io->done(io);
}

static void close_member(struct member *member)
{
    struct opening *opening = CONTAINER_OF(member, struct opening, member);
    REQUIRE(opening->outstanding == 0);
    list_remove(&opening->link);
    free(opening);
}

struct member *sim_disk_open(struct sim_disk *disk)
{
    static const struct member_ops ops = {submit, close_member};
    struct opening *opening = must_alloc(sizeof *opening);
    opening->disk = disk_of(disk);
    opening->member.ops = &ops;
    opening->member.size_bytes = disk->size_bytes;
    text_copy(opening->member.location, sizeof opening->member.location, disk->name);
    text_copy(opening->member.serial, sizeof opening->member.serial, disk->name);
    text_copy(opening->member.domain, sizeof opening->member.domain, disk->domain);
    list_append(&opening->disk->openings, &opening->link);
    return &opening->member;
}

void sim_disk_sever(struct sim_disk *public, int status)
{
    struct disk *disk = disk_of(public);
    LIST_EACH (struct member_io, io, &disk->in_flight, link) {
        if (opening_of(io)->severed)
            continue;
        uint64_t fate = sim_below(disk->sim, FATES);
        if (io->op == MEMBER_WRITE && fate != FATE_LOST)
            write_pages(disk, io, io->offset / PAGE_BYTES, fate == FATE_TORN);
        decide(io, status);
    }
    LIST_EACH (struct opening, opening, &disk->openings, link)
        if (!opening->severed)
            opening->severed = status;
}

size_t sim_disk_cut_power(struct sim_disk *disk)
{
    sim_disk_sever(disk, ENODEV);
    return lose_unsynced(disk_of(disk));
}

static void replace_page(struct disk *disk, uint64_t number, struct page *page)
{
    settle(disk, 0, number);
    page_drop(disk->sim, exchange(disk, number, page));
}

void sim_disk_poke(struct sim_disk *disk, uint64_t page, const uint8_t bytes[PAGE_BYTES])
{
    replace_page(disk_of(disk), page, page_create(disk_of(disk)->sim, bytes));
}

void sim_disk_spoil(struct sim_disk *disk, uint64_t page)
{
    replace_page(disk_of(disk), page, page_create(disk_of(disk)->sim, NULL));
}

void sim_disk_flip_bit(struct sim_disk *disk, uint64_t number)
{
    struct sim *sim = disk_of(disk)->sim;
    struct page *page = page_create(sim, sim_disk_peek(disk, number));
    uint64_t bit = sim_below(sim, PAGE_BYTES * 8);
    if (!page->spoilt)
        page->bytes[bit / 8] ^= BIT(bit % 8);
    replace_page(disk_of(disk), number, page);
}

static void erase(struct disk *disk)
{
    settle(disk, UINT64_MAX, UINT64_MAX);
    for (size_t i = 0; i < disk->written_count; i++)
        page_drop(disk->sim, page_at(disk, disk->written[i]));
    for (size_t i = 0; i < disk->written_count; i++) {
        free(disk->leaves[disk->written[i] / LEAF_PAGES]);
        disk->leaves[disk->written[i] / LEAF_PAGES] = NULL;
    }
    disk->written_count = 0;
}

void sim_disk_fill_noise(struct sim_disk *disk)
{
    erase(disk_of(disk));
    disk_of(disk)->noise = sim_random(disk_of(disk)->sim) | 1;
}

void sim_disk_restore(struct sim_disk *public, struct sim_disk *public_image)
{
    struct disk *disk = disk_of(public), *image = disk_of(public_image);
    REQUIRE(disk != image && public->size_bytes == public_image->size_bytes);
    erase(disk);
    disk->noise = image->noise;
    for (size_t i = 0; i < image->written_count; i++)
        exchange(disk, image->written[i], page_hold(page_at(image, image->written[i])));
}

struct sim_disk *sim_disk_create(struct sim *sim, const char *name, uint64_t size_bytes)
{
    struct disk *disk = must_alloc(sizeof *disk);
    text_copy(disk->public.name, sizeof disk->public.name, name);
    disk->public.size_bytes = size_bytes;
    disk->sim = sim;
    disk->leaves = must_alloc(divide_up(size_bytes, LEAF_PAGES * PAGE_BYTES) * sizeof *disk->leaves);
    list_init(&disk->openings);
    list_init(&disk->in_flight);
    list_append(&sim->disks, &disk->link);
    return &disk->public;
}

struct sim_disk *sim_disk_clone(struct sim_disk *disk, const char *name)
{
    struct sim_disk *clone = sim_disk_create(disk_of(disk)->sim, name, disk->size_bytes);
    sim_disk_restore(clone, disk);
    return clone;
}

size_t sim_disk_page_count(const struct sim_disk *disk)
{
    return disk_of(disk)->written_count;
}

uint64_t sim_disk_page_number(const struct sim_disk *disk, size_t index)
{
    REQUIRE(index < disk_of(disk)->written_count);
    return disk_of(disk)->written[index];
}

static uint64_t virtual_clock(void *sim)
{
    return ((struct sim *)sim)->now;
}

void sim_reset(struct sim *sim, uint64_t seed)
{
    REQUIRE(sched_fiber_count(sim->sched) == 0);
    for (struct list *node; (node = list_pop(&sim->disks));) {
        struct disk *disk = CONTAINER_OF(node, struct disk, link);
        REQUIRE(list_empty(&disk->openings));
        erase(disk);
        free(disk->leaves);
        free(disk->written);
        free(disk->changes);
        free(disk);
    }
    sim->now = SECOND;
    sim->random = mix_u64(seed);
    sim->strike = NULL;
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
    for (struct page *page; (page = sim->free_pages); free(page))
        sim->free_pages = page->next_free;
    sched_destroy(sim->sched);
    free(sim->heap);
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

struct call {
    void (*body)(void *);
    void *argument;
    bool returned;
};

static void run_call(void *argument)
{
    struct call *call = argument;
    call->body(call->argument);
    call->returned = true;
}

bool sim_run(struct sim *sim, void (*body)(void *), void *argument)
{
    struct call call = {body, argument, false};
    uint64_t limit = sim->now + SIM_RUN_TIME_MAX;
    fiber_spawn(sim->sched, run_call, &call);
    for (;;) {
        uint64_t next = sched_run(sim->sched);
        if (call.returned)
            return true;
        if (next == 0) /* a turn takes time, so that a fiber that only yields cannot stop the disks */
            next = sim->now + MICROSECOND;
        if (sim->heap_count)
            next = min_u64(next, sim->heap[0]->scratch[IO_DUE]);
        if (next > limit)
            return false;
        sim->now = max_u64(sim->now, next);
        while (sim->heap_count && sim->heap[0]->scratch[IO_DUE] <= sim->now)
            complete(sim, pop_soonest(sim));
    }
}
