/* A file member gives what its disk holds, whatever the kernel's page cache holds. */
#include "tests/unit/backend/loop_rig.h"
#include "tests/unit/backend/node_rig.h"

#include <fcntl.h>
#include <unistd.h>

#define PAGE 777 /* in the middle of a large folio, where the kernel has those */
#define OLD 0x11
#define NEW 0x22

static const struct member_options writing = {.access = ACCESS_WRITE}, peeking = {.access = ACCESS_PEEK};

static struct trial {
    const char *mount_options;
    void (*body)(struct rig *rig, const struct small_fs *fs, const char *location);
} trial;

static void try_locally(struct rig *rig)
{
    struct small_fs fs;
    if (!small_fs_create(rig, trial.mount_options, &fs))
        return;
    trial.body(rig, &fs, fs.file);
    small_fs_destroy(&fs);
}

static void try_on_a_node(struct node_rig *node_rig)
{
    struct small_fs fs;
    if (!small_fs_create(node_rig->rig, trial.mount_options, &fs))
        return;
    NEED(unlink(node_rig->path) == 0 && symlink(fs.file, node_rig->path) == 0);
    node_rig_restart(node_rig);
    trial.body(node_rig->rig, &fs, node_rig->a);
    small_fs_destroy(&fs);
}

static void try_every_way(struct trial chosen)
{
    trial = chosen;
    for (int hidden = 0; hidden <= 1; hidden++) {
        direct_io_is_hidden = hidden;
        rig_run("/dev/shm", (struct backend_options){0}, try_locally);
        rig_run("/dev/shm", (struct backend_options){.no_io_uring = true}, try_locally);
        node_rig_run(try_on_a_node);
    }
    direct_io_is_hidden = false;
}

static struct member *open_and_write_old(struct rig *rig, const char *location)
{
    struct member *member = rig_open(rig, location, writing);
    NEED(rig_write(rig, member, PAGE, OLD) == 0 && rig_sync(rig, member) == 0);
    return member;
}

static void expect_old(struct rig *rig, const char *location, struct member_options options)
{
    struct member *member = rig_open(rig, location, options);
    CU_ASSERT(rig_read(rig, member, PAGE, OLD) == 0);
    member_close(member);
}

static void lose_a_write(struct rig *rig, const struct small_fs *fs, const char *location)
{
    struct member *member = open_and_write_old(rig, location);
    small_fs_break(fs, PAGE);
    CU_ASSERT(rig_write(rig, member, PAGE, NEW) != 0 || rig_sync(rig, member) != 0);
    small_fs_mend(fs);
    member_close(member);
    expect_old(rig, location, peeking);
    expect_old(rig, location, writing);
}

TEST(a_write_that_the_disk_refused_is_not_read_back_after_a_reopen)
{
    try_every_way((struct trial){"", lose_a_write});
}

static void inherit_a_lost_write(struct rig *rig, const struct small_fs *fs, const char *location)
{
    struct member *member = open_and_write_old(rig, location);
    uint8_t bytes[PAGE_BYTES];
    member_close(member);
    memset(bytes, NEW, sizeof bytes);
    small_fs_break(fs, PAGE);
    int fd = open(fs->file, O_WRONLY | O_CLOEXEC);
    NEED(fd >= 0 && pwrite(fd, bytes, sizeof bytes, (off_t)PAGE * PAGE_BYTES) == sizeof bytes);
    NEED(fdatasync(fd) != 0);
    close(fd);
    small_fs_mend(fs);
    expect_old(rig, location, peeking);
    expect_old(rig, location, writing);
}

TEST(what_an_earlier_process_failed_to_sync_is_not_read_back)
{
    try_every_way((struct trial){"", inherit_a_lost_write});
}

/* As a backup would: from empty, so that reading ahead makes large folios. */
static void fill_the_cache(const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    uint8_t *bytes = must_alloc(DISK_BYTES);
    NEED(fd >= 0 && posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED) == 0);
    NEED(read(fd, bytes, DISK_BYTES) == DISK_BYTES);
    free(bytes);
    close(fd);
}

static void rot(struct rig *rig, const struct small_fs *fs, const char *location)
{
    struct member *member = open_and_write_old(rig, location);
    CU_ASSERT(rig_read(rig, member, PAGE, OLD) == 0);
    small_fs_rot(fs, PAGE, NEW);
    CU_ASSERT(rig_read(rig, member, PAGE, NEW) == 0);
    fill_the_cache(fs->file);
    small_fs_rot(fs, PAGE, OLD);
    CU_ASSERT(rig_read(rig, member, PAGE, OLD) == 0);
    small_fs_break(fs, PAGE);
    CU_ASSERT(rig_read(rig, member, PAGE, OLD) == EIO);
    small_fs_mend(fs);
    member_close(member);
}

TEST(a_read_finds_damage_beneath_the_page_cache)
{
    try_every_way((struct trial){"", rot});
}

/* With data=journal, ext4 accepts O_DIRECT and uses the cache all the same. */
TEST(a_read_finds_damage_where_direct_io_is_only_pretended)
{
    try_every_way((struct trial){"data=journal", rot});
}

static void lose_a_signature(struct rig *rig, const struct small_fs *fs, const char *location)
{
    const struct member_options blank = {.require_blank = true};
    rig_make_swap(fs->file);
    CU_ASSERT(rig_refuses(rig, location, blank, EPERM, "(swap)"));
    fill_the_cache(fs->file);
    small_fs_rot(fs, 0, 0);
    CU_ASSERT(!rig_refuses(rig, location, blank, EPERM, "(swap)"));
}

TEST(signatures_are_sought_on_the_disk)
{
    try_every_way((struct trial){"", lose_a_signature});
}

static void exercise(struct rig *rig)
{
    char path[PATH_BYTES];
    struct member *member = rig_open(rig, rig_disk(rig, "a", path), writing);
    rig_exercise(rig, member);
    CU_ASSERT(rig_write(rig, member, PAGE, NEW) == 0 && rig_read(rig, member, PAGE, NEW) == 0);
    CU_ASSERT(rig_write(rig, member, PAGE, OLD) == 0);
    member_close(member);
    expect_old(rig, path, writing);
}

TEST(writes_that_are_not_synced_are_kept)
{
    rig_run_every_way(exercise);
}
