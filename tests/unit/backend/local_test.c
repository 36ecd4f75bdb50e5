#include "reo/pool.h"
#include "tests/unit/backend/loop_rig.h"
#include "tests/unit/backend/node_rig.h"

#include <fcntl.h>
#include <liburing.h>
#include <linux/loop.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static const struct member_options writing = {.access = ACCESS_WRITE}, peeking = {.access = ACCESS_PEEK},
                                   blank = {.require_blank = true};

/* These stand in for libc's functions, so that the worker threads meet a kernel that misbehaves. */
static atomic_bool reads_hang, writes_hang, writes_are_short, syncs_fail;
static atomic_uint hung_writes;
static void *_Atomic last_read_into;

ssize_t pwritev(int fd, const struct iovec *iov, int count, off_t offset)
{
    hung_writes += writes_hang;
    while (writes_hang)
        usleep(1000);
    if (!writes_are_short)
        return pwritev2(fd, iov, count, offset, 0);
    size_t most = fcntl(fd, F_GETFL) & O_DIRECT ? PAGE_BYTES : 3000; /* direct I/O ends at a block */
    return pwrite(fd, iov->iov_base, min_u64(iov->iov_len, most), offset);
}

ssize_t preadv(int fd, const struct iovec *iov, int count, off_t offset)
{
    last_read_into = iov->iov_base;
    while (reads_hang)
        usleep(1000);
    return preadv2(fd, iov, count, offset, 0);
}

int fdatasync(int fd)
{
    errno = EIO;
    return syncs_fail ? -1 : (int)syscall(SYS_fdatasync, fd);
}

static void round_trip(struct rig *rig)
{
    char path[PATH_BYTES];
    struct member *member = rig_open(rig, rig_disk(rig, "a", path), blank);
    CU_ASSERT(member->size_bytes == DISK_BYTES && member->serial[0] && !member->domain[0]);
    rig_exercise(rig, member);
    CU_ASSERT(rig_write(rig, member, 7, 0x77) == 0 && rig_sync(rig, member) == 0);
    CU_ASSERT(rig_write(rig, member, DISK_BYTES / PAGE_BYTES, 1) == ENXIO);
    member_close(member);

    int fd = open(path, O_RDONLY);
    CU_ASSERT(posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED) == 0);
    close(fd);
    member = rig_open(rig, path, (struct member_options){.access = ACCESS_READ});
    CU_ASSERT(rig_write(rig, member, 7, 0x11) != 0);
    CU_ASSERT(rig_read(rig, member, 7, 0x77) == 0);
    member_close(member);
}

TEST(a_file_gives_back_what_was_written)
{
    rig_run_every_way(round_trip);
}

static void lock(struct rig *rig)
{
    char path[PATH_BYTES], alias[PATH_BYTES];
    struct member *member = rig_open(rig, rig_disk(rig, "a", path), writing);
    snprintf(alias, sizeof alias, "%s/alias", rig->folder);
    NEED(link(path, alias) == 0);
    CU_ASSERT(rig_refuses(rig, alias, writing, EBUSY, "named twice"));
    struct member *peek = rig_open(rig, alias, peeking);
    CU_ASSERT(rig_write(rig, member, 0, 5) == 0 && rig_read(rig, peek, 0, 5) == 0);
    CU_ASSERT(rig_write(rig, peek, 0, 6) != 0);
    member_close(member);
    member = rig_open(rig, alias, writing);
    member_close(member);
    member_close(peek);
}

TEST(one_disk_is_opened_once_whatever_its_name)
{
    rig_run("/var/tmp", (struct backend_options){0}, lock);
}

static void unsuitable(struct rig *rig)
{
    char path[PATH_BYTES];
    snprintf(path, sizeof path, "%s/fifo", rig->folder);
    CU_ASSERT(rig_refuses(rig, path, writing, ENOENT, "No such file"));
    NEED(mkfifo(path, 0600) == 0);
    CU_ASSERT(rig_refuses(rig, path, peeking, EINVAL, "neither"));
    CU_ASSERT(rig_refuses(rig, rig->folder, writing, EINVAL, "neither"));
    CU_ASSERT(rig_refuses(rig, "", writing, EINVAL, "location"));

    put_at(rig_disk(rig, "table", path), 446, "\0\0\2\0\x83\0\0\0\1\0\0\0\0\x10\0\0", 16);
    put_at(path, 510, "\x55\xaa", 2);
    CU_ASSERT(rig_refuses(rig, path, blank, EPERM, "partition table (dos)"));
    rig_make_swap(rig_disk(rig, "swap", path));
    CU_ASSERT(rig_refuses(rig, path, blank, EPERM, "(swap)"));
    struct member *forced = rig_open(rig, path, writing);
    member_close(forced);
}

TEST(what_is_not_a_blank_disk_is_named)
{
    rig_run("/var/tmp", (struct backend_options){0}, unsuitable);
}

static void vanish(struct rig *rig)
{
    char deleted_path[PATH_BYTES], cut_path[PATH_BYTES];
    struct member *deleted = rig_open(rig, rig_disk(rig, "deleted", deleted_path), writing);
    struct member *cut = rig_open(rig, rig_disk(rig, "cut", cut_path), writing);
    NEED(unlink(deleted_path) == 0 && truncate(cut_path, MIB) == 0);
    CU_ASSERT(rig_write(rig, deleted, 0, 1) == ENODEV);
    CU_ASSERT(rig_read(rig, cut, 0, 0) == ENODEV);
    NEED(truncate(cut_path, DISK_BYTES) == 0);
    CU_ASSERT(rig_sync(rig, cut) == ENODEV);
    member_close(deleted);
    member_close(cut);
}

TEST(a_deleted_or_truncated_file_is_gone_for_good)
{
    rig_run_every_way(vanish);
}

static void misbehave(struct rig *rig)
{
    char path[PATH_BYTES];
    struct member *member = rig_open(rig, rig_disk(rig, "a", path), writing);
    CU_ASSERT_STRING_EQUAL(backend_io_method(rig->backend), "threads");
    writes_are_short = true;
    rig_exercise(rig, member);
    writes_are_short = false;
    syncs_fail = true;
    CU_ASSERT(rig_sync(rig, member) == EIO);
    syncs_fail = false;
    CU_ASSERT(rig_sync(rig, member) == ENODEV);
    member_close(member);
}

TEST(short_writes_go_on_and_a_failed_sync_is_final)
{
    rig_run("/var/tmp", (struct backend_options){.no_io_uring = true}, misbehave);
    direct_io_is_hidden = true;
    rig_run("/var/tmp", (struct backend_options){.no_io_uring = true}, misbehave);
    direct_io_is_hidden = false;
}

static void hang(struct rig *rig)
{
    char path[PATH_BYTES];
    struct member *member = rig_open(rig, rig_disk(rig, "a", path), writing);
    writes_hang = true;
    CU_ASSERT(rig_write(rig, member, 3, 0x33) == ETIMEDOUT);
    CU_ASSERT(rig_read(rig, member, 3, 0) == ETIMEDOUT);
    member_close(member);
    CU_ASSERT(rig_refuses(rig, path, writing, EBUSY, "in use"));
    writes_hang = false;
    member = rig_open(rig, path, writing);
    CU_ASSERT(rig_read(rig, member, 3, 0x33) == 0);
    member_close(member);
}

TEST(a_hung_write_times_out_and_keeps_the_disk_locked_until_it_ends)
{
    rig_run("/var/tmp", (struct backend_options){.no_io_uring = true, .local_deadline = RIG_DEADLINE}, hang);
}

static void count_kernel_threads(struct rig *rig)
{
    (void)rig;
    for (int fd = 0; fd < 64; fd++) {
        unsigned most[2] = {0}; /* zeros only ask; it fails for what is no ring, and before Linux 5.15 */
        if (io_uring_register((unsigned)fd, IORING_REGISTER_IOWQ_MAX_WORKERS, most, 2) == 0)
            CU_ASSERT(most[0] >= POOL_MEMBERS_MAX);
    }
}

TEST(all_members_of_a_pool_can_sync_at_once)
{
    rig_run("/var/tmp", (struct backend_options){0}, count_kernel_threads);
}

struct lent_read {
    struct member_io io;
    struct group group;
};

static void lent_read_done(struct member_io *io)
{
    group_done(&CONTAINER_OF(io, struct lent_read, io)->group);
}

static int read_into_page(struct rig *rig, struct member *member, struct page *page)
{
    struct iovec segment = {page->bytes, PAGE_BYTES};
    struct lent_read read = {.io = {.op = MEMBER_READ,
                                    .iov = &segment,
                                    .lent = &page,
                                    .iov_count = 1,
                                    .length = PAGE_BYTES,
                                    .done = lent_read_done}};
    group_init(&read.group, rig->sched);
    group_add(&read.group);
    member_submit(member, &read.io);
    group_wait(&read.group);
    return read.io.status;
}

static void hang_with_a_lent_page(struct rig *rig)
{
    char path[PATH_BYTES];
    struct page_pool pool = {0};
    struct member *member = rig_open(rig, rig_disk(rig, "a", path), writing);
    struct page *page = page_take(&pool);
    CU_ASSERT(rig_write(rig, member, 0, 0x33) == 0 && read_into_page(rig, member, page) == 0);
    CU_ASSERT(last_read_into == page->bytes && page->bytes[PAGE_BYTES - 1] == 0x33);

    reads_hang = true;
    CU_ASSERT(read_into_page(rig, member, page) == ETIMEDOUT);
    page_drop(&pool, page);
    struct page *next = page_take(&pool);
    CU_ASSERT(next->bytes != last_read_into);
    page_drop(&pool, next);
    page_pool_free(&pool);
    member_close(member);

    uint8_t *lent = memset(last_read_into, 0, PAGE_BYTES);
    for (reads_hang = false; __atomic_load_n(lent + PAGE_BYTES - 1, __ATOMIC_RELAXED) != 0x33;)
        usleep(1000); /* the loop does not run meanwhile, so the page is still pinned */
    member_close(rig_open(rig, path, writing));
}

TEST(a_lent_page_is_not_copied_and_outlasts_its_deadline_and_its_pool)
{
    rig_run("/var/tmp", (struct backend_options){.no_io_uring = true, .local_deadline = RIG_DEADLINE},
            hang_with_a_lent_page);
}

struct errand {
    struct rig *rig;
    struct member *member;
    int status;
};

static void write_page_3(void *argument)
{
    struct errand *errand = argument;
    errand->status = rig_write(errand->rig, errand->member, 3, 0x33);
}

static void read_page_3(void *argument)
{
    struct errand *errand = argument;
    errand->status = rig_read(errand->rig, errand->member, 3, 0x33);
}

/* The read would find zeros if it began before the abandoned write had landed. */
static void abandon_a_hung_write(struct rig *rig, struct member *member)
{
    struct errand errand = {rig, member, 0};
    struct group group;
    group_init(&group, rig->sched);
    CU_ASSERT(rig_write(rig, member, 4, 0x44) == 0);
    hung_writes = 0;
    writes_hang = true;
    group_spawn(&group, write_page_3, &errand);
    while (!hung_writes)
        fiber_sleep(rig->sched, MILLISECOND);
    member_abandon(member);
    group_wait(&group);
    CU_ASSERT(errand.status == ETIMEDOUT);
    group_spawn(&group, read_page_3, &errand);
    fiber_sleep(rig->sched, 50 * MILLISECOND);
    writes_hang = false;
    group_wait(&group);
    CU_ASSERT(errand.status == 0);
    member_close(member);
}

static void abandon_here(struct rig *rig)
{
    char path[PATH_BYTES];
    abandon_a_hung_write(rig, rig_open(rig, rig_disk(rig, "a", path), writing));
}

static void abandon_on_a_node(struct node_rig *node)
{
    abandon_a_hung_write(node->rig, rig_open(node->rig, node->a, writing));
}

TEST(an_abandoned_write_ends_at_once_and_nothing_overtakes_it)
{
    NEED(setenv("REO_NO_IO_URING", "1", true) == 0);
    rig_run("/var/tmp", (struct backend_options){0}, abandon_here);
    node_rig_run(abandon_on_a_node);
    unsetenv("REO_NO_IO_URING");
}

static void block_device(struct rig *rig)
{
    char path[PATH_BYTES], device[PATH_BYTES];
    int loop = attach_loop(rig_disk(rig, "a", path), device);
    if (loop < 0) {
        fprintf(stderr, "skipped: no loop device is available\n");
        return;
    }
    CU_ASSERT(rig_refuses(rig, path, writing, EBUSY, device));
    struct member *member = rig_open(rig, device, blank), *peek = rig_open(rig, device, peeking);
    CU_ASSERT(member->size_bytes == DISK_BYTES);
    CU_ASSERT(rig_refuses(rig, device, writing, EBUSY, "mounted or in use"));
    rig_exercise(rig, member);
    CU_ASSERT(rig_write(rig, member, 1, 9) == 0 && rig_read(rig, peek, 1, 9) == 0);
    NEED(truncate(path, 0) == 0 && ioctl(loop, LOOP_SET_CAPACITY) == 0);
    CU_ASSERT(rig_read(rig, member, 1, 9) == ENODEV);
    member_close(member);
    member_close(peek);
    close(loop);
}

TEST(a_block_device_is_exclusive_and_takes_misaligned_buffers)
{
    rig_run("/var/tmp", (struct backend_options){0}, block_device);
    rig_run("/var/tmp", (struct backend_options){.no_io_uring = true}, block_device);
}
