/*
 * The head does one thing at a time, and takes next the read or cached write that it can reach soonest.
 *
 * Writes and flushes pass a gate in order of arrival. A write passes, and is answered, when the cache has
 * room for it. A flush passes when the cache is empty, and so waits for all earlier writes and holds up later
 * ones. Reads go round the gate.
 *
 * A step starts when the one before it was due to end, not when the caller noticed. So a late caller delays
 * answers, but takes nothing from the rate of a disk that has work queued.
 */
#include "tests/bench/drive.h"

#include "clients/sim/mechanics.h"

#include <sys/mman.h>

#define HALF_TURN_TIME (TURN_TIME / 2) /* the mean wait for a sector to come round */
#define BLOCK_BYTES (2 * MIB)

struct drive_work {
    struct drive_command command;
    uint64_t arrived;
    struct list link;
};

struct drive {
    struct drive_spec spec;
    uint8_t *contents; /* has a write's bytes from its arrival on; the rest only keeps time */
    uint8_t *reserve;
    uint64_t reserve_left;
    bool *written;                   /* by block */
    struct list reads, cached, gate; /* each in order of arrival */
    uint64_t cached_bytes;           /* with the write under the head */
    bool written_since_flush;
    uint64_t head;           /* where the last transfer ended */
    struct drive_work *step; /* what the head is busy with, in no list; or NULL */
    uint64_t step_ends;
    struct list unused; /* finished work, to be filled in again */
};

static struct drive_work *oldest(const struct list *list)
{
    return CONTAINER_OF(list->next, struct drive_work, link);
}

static uint64_t longest_wait(const struct list *list, uint64_t now)
{
    return list_empty(list) ? 0 : now - oldest(list)->arrived;
}

static uint64_t passing_time(const struct drive *drive, uint64_t bytes)
{
    return (uint64_t)((double)bytes * SECOND / (double)drive->spec.bytes_per_second);
}

/* A place just ahead comes under the head sooner than a seek would end. */
static uint64_t reaching_time(const struct drive *drive, uint64_t offset)
{
    bool ahead = offset >= drive->head;
    uint64_t distance = ahead ? offset - drive->head : drive->head - offset;
    uint64_t by_seeking = seek_time((double)distance / (double)drive->spec.size_bytes) + HALF_TURN_TIME;
    return ahead ? min_u64(by_seeking, passing_time(drive, distance)) : by_seeking;
}

/* The nearest of `best`, which may be NULL, and the list's entries. The earlier wins a tie. */
static struct drive_work *nearest(const struct drive *drive, struct list *list, struct drive_work *best)
{
    uint64_t best_time = best ? reaching_time(drive, best->command.offset) : NEVER;
    LIST_EACH (struct drive_work, work, list, link) {
        if (best_time == 0)
            break;
        uint64_t time = reaching_time(drive, work->command.offset);
        if (time < best_time) {
            best = work;
            best_time = time;
        }
    }
    return best;
}

static struct drive_work *choose_step(struct drive *drive, uint64_t now)
{
    bool flush_is_next = !list_empty(&drive->gate) && oldest(&drive->gate)->command.op == DRIVE_FLUSH;
    if (flush_is_next && !drive->cached_bytes)
        return oldest(&drive->gate);
    uint64_t gate_wait = longest_wait(&drive->gate, now);
    if (longest_wait(&drive->reads, now) > max_u64(gate_wait, PATIENCE))
        return oldest(&drive->reads);
    struct drive_work *write = nearest(drive, &drive->cached, NULL);
    return gate_wait > PATIENCE ? write : nearest(drive, &drive->reads, write);
}

static void open_gate(struct drive *drive)
{
    if (drive->step && drive->step->command.op == DRIVE_FLUSH)
        return;
    LIST_EACH (struct drive_work, work, &drive->gate, link) {
        bool has_room = drive->cached_bytes + work->command.length <= DRIVE_CACHE_BYTES;
        if (work->command.op == DRIVE_FLUSH || !has_room)
            return;
        list_remove(&work->link);
        list_append(&drive->cached, &work->link);
        drive->cached_bytes += work->command.length;
        drive->spec.answer(&work->command);
    }
}

static void start_step(struct drive *drive, uint64_t now)
{
    drive->step = choose_step(drive, now);
    if (!drive->step)
        return;
    list_remove(&drive->step->link);
    const struct drive_command *command = &drive->step->command;
    if (command->op == DRIVE_FLUSH) {
        drive->step_ends = now + (drive->written_since_flush ? HALF_TURN_TIME : 0);
        return;
    }
    drive->step_ends = now + reaching_time(drive, command->offset) + passing_time(drive, command->length);
    drive->head = command->offset + command->length;
}

static void finish_step(struct drive *drive)
{
    struct drive_command *command = &drive->step->command;
    switch (command->op) {
    case DRIVE_READ:
        command->bytes = drive->contents + command->offset;
        drive->spec.answer(command);
        break;
    case DRIVE_WRITE:
        drive->cached_bytes -= command->length;
        drive->written_since_flush = true;
        break;
    case DRIVE_FLUSH:
        drive->written_since_flush = false;
        drive->spec.answer(command);
        break;
    }
    list_append(&drive->unused, &drive->step->link);
    drive->step = NULL;
}

uint64_t drive_advance(struct drive *drive, uint64_t now)
{
    while (drive->step && drive->step_ends <= now) {
        finish_step(drive);
        open_gate(drive);
        start_step(drive, drive->step_ends);
    }
    return drive->step ? drive->step_ends : NEVER;
}

static void store(struct drive *drive, const struct drive_command *command)
{
    for (uint64_t block = command->offset / BLOCK_BYTES;
         block * BLOCK_BYTES < command->offset + command->length; block++) {
        bool whole = (block + 1) * BLOCK_BYTES <= drive->spec.size_bytes;
        if (!drive->written[block] && whole && drive->reserve_left) {
            drive->reserve_left -= BLOCK_BYTES;
            REQUIRE(mremap(drive->reserve + drive->reserve_left, BLOCK_BYTES, BLOCK_BYTES,
                           MREMAP_MAYMOVE | MREMAP_FIXED,
                           drive->contents + block * BLOCK_BYTES) != MAP_FAILED);
        }
        drive->written[block] = true;
    }
    memcpy(drive->contents + command->offset, command->bytes, command->length);
}

void drive_submit(struct drive *drive, const struct drive_command *command, uint64_t now)
{
    REQUIRE(command->offset + command->length <= drive->spec.size_bytes);
    REQUIRE(command->length <= DRIVE_CACHE_BYTES);
    drive_advance(drive, now); /* so that no step is chosen among commands that came after its start */
    if (command->op == DRIVE_WRITE)
        store(drive, command);
    struct list *unused = list_pop(&drive->unused);
    struct drive_work *work =
        unused ? CONTAINER_OF(unused, struct drive_work, link) : must_alloc(sizeof *work);
    work->command = *command;
    work->command.bytes = NULL;
    work->arrived = now;
    list_append(command->op == DRIVE_READ ? &drive->reads : &drive->gate, &work->link);
    open_gate(drive);
    if (!drive->step)
        start_step(drive, now);
}

int drive_create(const struct drive_spec *spec, struct drive **created, struct error *err)
{
    REQUIRE(spec->bytes_per_second > 0);
    void *contents = mmap(NULL, spec->size_bytes, PROT_READ | PROT_WRITE,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (contents == MAP_FAILED)
        return error_set(err, ENOMEM, "cannot map the disk's contents: %s", strerror(errno));
    uint64_t reserved = spec->reserve_bytes / BLOCK_BYTES * BLOCK_BYTES;
    void *reserve = reserved ? mmap(NULL, reserved, PROT_READ | PROT_WRITE,
                                    MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0)
                             : NULL;
    if (reserve == MAP_FAILED) {
        munmap(contents, spec->size_bytes);
        return error_set(err, ENOMEM, "there is not enough memory for the disk's reserve");
    }
    struct drive *drive = must_alloc(sizeof *drive);
    drive->reserve = reserve;
    drive->reserve_left = reserved;
    drive->written = must_alloc(divide_up(spec->size_bytes, BLOCK_BYTES) * sizeof *drive->written);
    drive->spec = *spec;
    drive->contents = contents;
    list_init(&drive->reads);
    list_init(&drive->cached);
    list_init(&drive->gate);
    list_init(&drive->unused);
    *created = drive;
    return 0;
}

static void free_all(struct list *list)
{
    for (struct list *link; (link = list_pop(list));)
        free(CONTAINER_OF(link, struct drive_work, link));
}

void drive_destroy(struct drive *drive)
{
    free_all(&drive->reads);
    free_all(&drive->cached);
    free_all(&drive->gate);
    free_all(&drive->unused);
    free(drive->step);
    munmap(drive->contents, drive->spec.size_bytes);
    if (drive->reserve_left)
        munmap(drive->reserve, drive->reserve_left);
    free(drive->written);
    free(drive);
}
