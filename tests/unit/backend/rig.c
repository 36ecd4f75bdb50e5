#include "tests/unit/backend/rig.h"

#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

atomic_bool direct_io_is_hidden;

/* Stands in for libc's function. */
int statx(int folder, const char *path, int flags, unsigned mask, struct statx *file)
{
    int result = (int)syscall(SYS_statx, folder, path, flags, mask, file);
    if (direct_io_is_hidden)
        file->stx_mask &= STATX_BASIC_STATS;
    return result;
}

struct run {
    struct rig rig;
    void (*body)(struct rig *);
};

static void run_body(void *argument)
{
    struct run *run = argument;
    run->body(&run->rig);
}

static int remove_entry(const char *path, const struct stat *file, int type, struct FTW *place)
{
    (void)file, (void)type, (void)place;
    return remove(path);
}

void rig_run(const char *parent, struct backend_options options, void (*body)(struct rig *))
{
    struct run run = {.body = body};
    struct rig *rig = &run.rig;
    snprintf(rig->folder, sizeof rig->folder, "%s/reo-backend-XXXXXX", parent);
    MUST(mkdtemp(rig->folder));
    event_loop_init(&rig->loop);
    options.events = rig->loop.events;
    options.sched = rig->sched = rig->loop.sched;
    MUST(backend_create(&options, &rig->backend, NULL) == 0);
    event_loop_run(&rig->loop, run_body, &run);
    backend_destroy(rig->backend);
    event_loop_free(&rig->loop);
    CU_ASSERT(nftw(rig->folder, remove_entry, 4, FTW_DEPTH | FTW_PHYS) == 0);
}

void rig_run_every_way(void (*body)(struct rig *))
{
    rig_run("/var/tmp", (struct backend_options){0}, body);
    rig_run("/var/tmp", (struct backend_options){.no_io_uring = true}, body);
    rig_run("/dev/shm", (struct backend_options){0}, body);
    direct_io_is_hidden = true;
    rig_run("/var/tmp", (struct backend_options){0}, body);
    direct_io_is_hidden = false;
}

const char *rig_disk(struct rig *rig, const char *name, char path[PATH_BYTES])
{
    snprintf(path, PATH_BYTES, "%s/%s", rig->folder, name);
    int fd = open(path, O_CREAT | O_WRONLY | O_CLOEXEC, 0600);
    NEED(fd >= 0 && ftruncate(fd, DISK_BYTES) == 0);
    close(fd);
    return path;
}

void put_at(const char *path, off_t offset, const char *bytes, size_t length)
{
    int fd = open(path, O_WRONLY);
    NEED(fd >= 0 && pwrite(fd, bytes, length, offset) == (ssize_t)length);
    close(fd);
}

void rig_make_swap(const char *path)
{
    put_at(path, 1024, "\1\0\0\0\xff\7\0\0", 8);
    put_at(path, 4086, "SWAPSPACE2", 10);
}

struct member *rig_open(struct rig *rig, const char *location, struct member_options options)
{
    struct member *member = NULL;
    if (backend_open(rig->backend, location, &options, &member, &rig->err))
        fprintf(stderr, "%s\n", rig->err.message);
    NEED(member);
    return member;
}

bool rig_refuses(struct rig *rig, const char *location, struct member_options options, int status,
                 const char *words)
{
    struct member *member;
    int actual = backend_open(rig->backend, location, &options, &member, &rig->err);
    if (!actual) {
        member_close(member);
        return false;
    }
    bool as_expected =
        actual == status && strstr(rig->err.message, words) && strstr(rig->err.message, location);
    if (!as_expected)
        fprintf(stderr, "error %d: %s\n", actual, rig->err.message);
    return as_expected;
}

int rig_write(struct rig *rig, struct member *member, uint64_t page, uint8_t fill)
{
    uint8_t bytes[PAGE_BYTES];
    memset(bytes, fill, sizeof bytes);
    return member_transfer(rig->sched, member, MEMBER_WRITE, page * PAGE_BYTES, bytes, sizeof bytes);
}

int rig_read(struct rig *rig, struct member *member, uint64_t page, uint8_t fill)
{
    uint8_t bytes[PAGE_BYTES], expected[PAGE_BYTES];
    memset(bytes, ~fill, sizeof bytes);
    memset(expected, fill, sizeof expected);
    int status = member_transfer(rig->sched, member, MEMBER_READ, page * PAGE_BYTES, bytes, sizeof bytes);
    return status ? status : -(memcmp(bytes, expected, sizeof bytes) != 0);
}

int rig_sync(struct rig *rig, struct member *member)
{
    return member_transfer(rig->sched, member, MEMBER_SYNC, 0, NULL, 0);
}

#define PIECES 400
#define PIECE_BYTES (16 * KIB)
#define SPAN_START MIB
#define SPAN_BYTES (PIECES * PIECE_BYTES)

struct piece {
    struct member_io io;
    struct iovec segments[2];
    struct group *group;
};

static void piece_done(struct member_io *io)
{
    CU_ASSERT(io->status == 0);
    group_done(CONTAINER_OF(io, struct piece, io)->group);
}

/* The first page of each piece is kept after the others, so that a segment in the wrong place shows. */
static void move_pieces(struct rig *rig, struct member *member, enum member_op op, uint8_t *memory)
{
    struct piece *pieces = must_alloc(PIECES * sizeof *pieces);
    struct group group;
    group_init(&group, rig->sched);
    for (size_t i = 0; i < PIECES; i++) {
        struct piece *piece = &pieces[i];
        uint8_t *start = memory + i * PIECE_BYTES;
        piece->segments[0] = (struct iovec){start + PIECE_BYTES - PAGE_BYTES, PAGE_BYTES};
        piece->segments[1] = (struct iovec){start, PIECE_BYTES - PAGE_BYTES};
        piece->io = (struct member_io){.op = op,
                                       .offset = SPAN_START + i * PIECE_BYTES,
                                       .iov = piece->segments,
                                       .iov_count = 2,
                                       .length = PIECE_BYTES,
                                       .done = piece_done};
        piece->group = &group;
        group_add(&group);
        member_submit(member, &piece->io);
    }
    CU_ASSERT(group.pending == PIECES);
    group_wait(&group);
    free(pieces);
}

void rig_exercise(struct rig *rig, struct member *member)
{
    uint8_t *written = must_alloc(SPAN_BYTES + 1), *read = must_alloc(SPAN_BYTES + 3);
    for (uint64_t at = 0; at < SPAN_BYTES; at += sizeof at)
        memcpy(written + 1 + at, &(uint64_t){mix_u64(at)}, sizeof at);
    move_pieces(rig, member, MEMBER_WRITE, written + 1);
    CU_ASSERT(rig_sync(rig, member) == 0);
    move_pieces(rig, member, MEMBER_READ, read + 3);
    CU_ASSERT(memcmp(written + 1, read + 3, SPAN_BYTES) == 0);
    CU_ASSERT(member_transfer(rig->sched, member, MEMBER_READ, SPAN_START, read, MEMBER_IO_BYTES_MAX) == 0);
    CU_ASSERT(memcmp(read, written + 1 + PIECE_BYTES - PAGE_BYTES, PAGE_BYTES) == 0);
    CU_ASSERT(memcmp(read + PAGE_BYTES, written + 1, PIECE_BYTES - PAGE_BYTES) == 0);
    free(written);
    free(read);
}
