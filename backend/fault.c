/* Wraps a member to make it slow, unreadable, corrupt or forgetful. Without faults it only passes I/O on. */
#include "backend/internal.h"
#include "backend/io.h"
#include "reo/base/units.h"

#include <stdio.h>
#include <sys/mman.h>

#define FAULT_TEXT_BYTES 64
#define DELAY_MAX (60 * SECOND)
#define SHARE_WHOLE 1000000

enum fault_kind {
    FAULT_DELAY,
    FAULT_BAD_SECTORS,
    FAULT_CORRUPTION,
    FAULT_LOST_WRITES,
    FAULT_KINDS,
};

static const struct {
    const char *name, *usual_value;
} kinds[FAULT_KINDS] = {
    [FAULT_DELAY] = {"delay", "200ms"},
    [FAULT_BAD_SECTORS] = {"bad-sectors", "1%"},
    [FAULT_CORRUPTION] = {"corruption", "1%"},
    [FAULT_LOST_WRITES] = {"lost-writes", "100%"},
};

struct fault {
    char text[FAULT_TEXT_BYTES]; /* empty when it is off */
    uint64_t delay;
    uint64_t first_page, end_page, share, seed;
    uint8_t *rewritten; /* a bit for each page, mapped so that only the parts in use take memory */
};

/* What a member_io's scratch holds. */
enum {
    IO_FAULTY,
    IO_ABANDONMENTS, /* how many there had been when it was submitted */
};

struct faulty {
    struct member member;
    struct member *inner;
    struct sched *sched;
    struct fault faults[FAULT_KINDS];
    bool active;
    struct waitq delayed;
    uint64_t abandonments;
};

static size_t bitmap_bytes(const struct fault *fault)
{
    return fault->end_page / 8 + 1;
}

static bool strikes(const struct fault *fault, uint64_t page)
{
    if (page < fault->first_page || page >= fault->end_page)
        return false;
    bool chosen = mix_u64(page ^ fault->seed) % SHARE_WHOLE < fault->share;
    bool healed = fault->rewritten && fault->rewritten[page / 8] & BIT(page % 8);
    return chosen && !healed;
}

static void heal(struct fault *fault, uint64_t page)
{
    if (strikes(fault, page))
        fault->rewritten[page / 8] |= BIT(page % 8);
}

static int faulty_read(struct faulty *faulty, const struct member_io *io, uint8_t *buffer)
{
    int status = member_transfer(faulty->sched, faulty->inner, MEMBER_READ, io->offset, buffer, io->length);
    for (size_t at = 0; at < io->length && !status; at += PAGE_BYTES) {
        uint64_t page = (io->offset + at) / PAGE_BYTES, noise = mix_u64(page);
        if (strikes(&faulty->faults[FAULT_BAD_SECTORS], page))
            status = EIO;
        if (strikes(&faulty->faults[FAULT_CORRUPTION], page))
            buffer[at + noise / 8 % PAGE_BYTES] ^= BIT(noise % 8);
    }
    if (!status)
        io_scatter(io, buffer);
    return status;
}

/* Writes each run of pages that are not lost. */
static int faulty_write(struct faulty *faulty, const struct member_io *io, uint8_t *buffer)
{
    uint64_t first = io->offset / PAGE_BYTES, end = first + io->length / PAGE_BYTES;
    int status = 0;
    io_gather(io, buffer);
    for (uint64_t page = first, stop; page < end && !status; page = stop + 1) {
        for (stop = page; stop < end && !strikes(&faulty->faults[FAULT_LOST_WRITES], stop); stop++) {
            heal(&faulty->faults[FAULT_BAD_SECTORS], stop);
            heal(&faulty->faults[FAULT_CORRUPTION], stop);
        }
        if (stop > page)
            status = member_transfer(faulty->sched, faulty->inner, MEMBER_WRITE, page * PAGE_BYTES,
                                     buffer + (page - first) * PAGE_BYTES, (stop - page) * PAGE_BYTES);
    }
    return status;
}

static void run_with_faults(void *argument)
{
    struct member_io *io = argument;
    struct faulty *faulty = (struct faulty *)(uintptr_t)io->scratch[IO_FAULTY];
    if (faulty->faults[FAULT_DELAY].delay && io->scratch[IO_ABANDONMENTS] == faulty->abandonments)
        waitq_wait_until(&faulty->delayed, sched_now(faulty->sched) + faulty->faults[FAULT_DELAY].delay);
    if (io->scratch[IO_ABANDONMENTS] != faulty->abandonments) {
        io->status = ETIMEDOUT;
    } else if (io->op == MEMBER_SYNC || io->op == MEMBER_DISCARD) {
        io->status = member_transfer(faulty->sched, faulty->inner, io->op, io->offset, NULL, io->length);
    } else {
        uint8_t *buffer = must_alloc_pages(io->length / PAGE_BYTES);
        io->status =
            io->op == MEMBER_READ ? faulty_read(faulty, io, buffer) : faulty_write(faulty, io, buffer);
        free(buffer);
    }
    io->done(io);
}

static void faulty_submit(struct member *member, struct member_io *io)
{
    struct faulty *faulty = CONTAINER_OF(member, struct faulty, member);
    if (!faulty->active) {
        faulty->inner->ops->submit(faulty->inner, io);
        return;
    }
    io->scratch[IO_FAULTY] = (uintptr_t)faulty;
    io->scratch[IO_ABANDONMENTS] = faulty->abandonments;
    fiber_spawn(faulty->sched, run_with_faults, io);
}

static void faulty_abandon(struct member *member)
{
    struct faulty *faulty = CONTAINER_OF(member, struct faulty, member);
    faulty->abandonments++;
    waitq_wake(&faulty->delayed);
    member_abandon(faulty->inner);
}

static int faulty_wipe_signatures(struct member *member, struct error *err)
{
    struct member *inner = CONTAINER_OF(member, struct faulty, member)->inner;
    return member_wipe_signatures(inner, err);
}

static int faulty_measure(struct member *member, struct error *err)
{
    struct member *inner = CONTAINER_OF(member, struct faulty, member)->inner;
    int status = member_measure(inner, err);
    member->size_bytes = inner->size_bytes;
    return status;
}

static struct member_health faulty_health(struct member *member)
{
    return member_health(CONTAINER_OF(member, struct faulty, member)->inner);
}

static void clear(struct faulty *faulty, enum fault_kind kind)
{
    if (faulty->faults[kind].rewritten)
        munmap(faulty->faults[kind].rewritten, bitmap_bytes(&faulty->faults[kind]));
    faulty->faults[kind] = (struct fault){0};
}

static void clear_all(struct faulty *faulty)
{
    for (enum fault_kind kind = 0; kind < FAULT_KINDS; kind++)
        clear(faulty, kind);
    faulty->active = false;
}

static void faulty_close(struct member *member)
{
    struct faulty *faulty = CONTAINER_OF(member, struct faulty, member);
    clear_all(faulty);
    member_close(faulty->inner);
    free(faulty);
}

static const struct member_ops faulty_ops = {.submit = faulty_submit,
                                             .close = faulty_close,
                                             .abandon = faulty_abandon,
                                             .wipe_signatures = faulty_wipe_signatures,
                                             .measure = faulty_measure,
                                             .health = faulty_health};

struct member *fault_wrap(struct backend *backend, struct member *inner)
{
    struct faulty *faulty = must_alloc(sizeof *faulty);
    faulty->member = *inner;
    faulty->member.ops = &faulty_ops;
    faulty->inner = inner;
    faulty->sched = backend->sched;
    waitq_init(&faulty->delayed, faulty->sched);
    return &faulty->member;
}

static int parse_delay(const char *value, struct fault *fault, struct error *err)
{
    char *unit;
    double number = strtod(value, &unit);
    unit += strspn(unit, " ");
    double delay = number * (double)(strcmp(unit, "s") == 0 ? SECOND : MILLISECOND);
    bool known_unit = !*unit || strcmp(unit, "ms") == 0 || strcmp(unit, "s") == 0;
    if (!known_unit || !(delay > 0 && delay <= (double)DELAY_MAX))
        return error_set(err, EINVAL, "'%s' is not a delay such as 250ms or 2s, above 0 and up to 60s",
                         value);
    fault->delay = (uint64_t)delay;
    return 0;
}

static int parse_range(const char *value, uint64_t size_bytes, struct fault *fault, struct error *err)
{
    const char *plus = strchr(value, '+');
    char start[FAULT_TEXT_BYTES];
    uint64_t offset, length;
    text_copy(start, (size_t)(plus - value) + 1, value);
    if (size_parse(start, &offset, err) || size_parse(plus + 1, &length, err))
        return EINVAL;
    if (!length || offset >= size_bytes || length > size_bytes - offset)
        return error_set(err, EINVAL, "the range %s is empty or goes past the end of the member", value);
    fault->first_page = offset / PAGE_BYTES;
    fault->end_page = divide_up(offset + length, PAGE_BYTES);
    fault->share = SHARE_WHOLE;
    return 0;
}

static int parse_where(const char *value, uint64_t size_bytes, struct fault *fault, struct error *err)
{
    if (strchr(value, '+'))
        return parse_range(value, size_bytes, fault, err);
    char *unit;
    double percent = strtod(value, &unit);
    if (strcmp(unit, "%") != 0 || !(percent > 0 && percent <= 100))
        return error_set(err, EINVAL, "'%s' is neither a share such as 5%% nor a range such as 16M+64K",
                         value);
    fault->end_page = size_bytes / PAGE_BYTES;
    fault->share = max_u64(1, (uint64_t)(percent * (SHARE_WHOLE / 100.0)));
    return 0;
}

static enum fault_kind find_kind(const char *name, size_t length)
{
    for (enum fault_kind kind = 0; kind < FAULT_KINDS; kind++)
        if (strlen(kinds[kind].name) == length && strncmp(kinds[kind].name, name, length) == 0)
            return kind;
    return FAULT_KINDS;
}

int member_fault_set(struct member *member, const char *text, struct error *err)
{
    struct faulty *faulty = CONTAINER_OF(member, struct faulty, member);
    REQUIRE(member->ops == &faulty_ops);
    if (strcmp(text, "none") == 0) {
        clear_all(faulty);
        return 0;
    }
    size_t name_length = strcspn(text, "=");
    enum fault_kind kind = find_kind(text, name_length);
    if (kind == FAULT_KINDS || strlen(text) >= FAULT_TEXT_BYTES) {
        error_format(err, EINVAL, "unknown fault '%s'", text);
        error_next(err,
                   "use delay[=TIME], bad-sectors[=WHERE], corruption[=WHERE], lost-writes[=WHERE] or none");
        return EINVAL;
    }
    const char *value = text[name_length] ? text + name_length + 1 : kinds[kind].usual_value;
    /* Members must not share their bad pages, or every stripe that is struck would be struck everywhere. */
    struct fault fault = {.seed = mix_u64(sched_now(faulty->sched) ^ (uintptr_t)faulty)};
    if (kind == FAULT_DELAY ? parse_delay(value, &fault, err)
                            : parse_where(value, member->size_bytes, &fault, err))
        return EINVAL;
    if (kind == FAULT_BAD_SECTORS || kind == FAULT_CORRUPTION) {
        fault.rewritten = mmap(NULL, bitmap_bytes(&fault), PROT_READ | PROT_WRITE,
                               MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
        if (fault.rewritten == MAP_FAILED)
            return error_set(err, ENOMEM, "no memory to keep track of the faulty pages");
    }
    text_copy(fault.text, sizeof fault.text, text);
    clear(faulty, kind);
    faulty->faults[kind] = fault;
    faulty->active = true;
    return 0;
}

const char *member_fault_describe(const struct member *member, char *text, size_t size)
{
    const struct faulty *faulty = CONTAINER_OF(member, const struct faulty, member);
    size_t used = 0;
    REQUIRE(member->ops == &faulty_ops);
    text_copy(text, size, "none");
    for (enum fault_kind kind = 0; kind < FAULT_KINDS && used < size; kind++)
        if (faulty->faults[kind].text[0])
            used += (size_t)snprintf(text + used, size - used, "%s%s", used ? " " : "",
                                     faulty->faults[kind].text);
    return text;
}
