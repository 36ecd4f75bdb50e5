/*
 * bench-disk: runs one drive in real time, as a FUSE file that is mounted over a plain one. A loop device
 * with direct I/O on that file is a hard disk. It ends on SIGTERM, or when the mount's last user has gone.
 */
#define FUSE_USE_VERSION 35

#include "clients/iscsi/lun.h"
#include "clients/iscsi/program.h"
#include "reo/base/units.h"
#include "tests/bench/drive.h"

#include <fuse3/fuse_lowlevel.h>
#include <poll.h>
#include <stdio.h>

#define COMMANDS_MAX \
    1024                 /* more than a loop device sends at once, so that the drive chooses among them all */
#define SLEEP_MAX SECOND /* bounds the wait after a signal that came just before it */
#define ATTRIBUTE_SECONDS 86400

struct served_disk {
    struct drive_spec spec;
    struct drive *drive;
};

static void answer(const struct drive_command *command)
{
    if (command->op == DRIVE_READ)
        fuse_reply_buf(command->tag, command->bytes, command->length);
    else if (command->op == DRIVE_WRITE)
        fuse_reply_write(command->tag, command->length);
    else
        fuse_reply_err(command->tag, 0);
}

/* Like a block device, it cuts a transfer short at its end, where a write finds no space. */
static void submit(fuse_req_t request, struct drive_command command)
{
    struct served_disk *disk = fuse_req_userdata(request);
    command.tag = request;
    command.offset = min_u64(command.offset, disk->spec.size_bytes);
    command.length = min_u64(command.length, disk->spec.size_bytes - command.offset);
    if (command.op == DRIVE_WRITE && !command.length)
        fuse_reply_err(request, ENOSPC);
    else
        drive_submit(disk->drive, &command, clock_now());
}

#define UNUSED __attribute__((unused))

static void file_read(fuse_req_t request, UNUSED fuse_ino_t inode, size_t length, off_t offset,
                      UNUSED struct fuse_file_info *file)
{
    submit(request, (struct drive_command){.op = DRIVE_READ, .offset = offset, .length = length});
}

static void file_write(fuse_req_t request, UNUSED fuse_ino_t inode, const char *bytes, size_t length,
                       off_t offset, UNUSED struct fuse_file_info *file)
{
    submit(request,
           (struct drive_command){.op = DRIVE_WRITE, .offset = offset, .length = length, .bytes = bytes});
}

static void file_sync(fuse_req_t request, UNUSED fuse_ino_t inode, UNUSED int only_data,
                      UNUSED struct fuse_file_info *file)
{
    submit(request, (struct drive_command){.op = DRIVE_FLUSH});
}

static void file_stat(fuse_req_t request, fuse_ino_t inode, UNUSED struct fuse_file_info *file)
{
    const struct served_disk *disk = fuse_req_userdata(request);
    struct stat status = {.st_ino = inode, .st_nlink = 1};
    status.st_mode = S_IFREG | S_IRUSR | S_IWUSR;
    status.st_size = (off_t)disk->spec.size_bytes;
    fuse_reply_attr(request, &status, ATTRIBUTE_SECONDS);
}

static void negotiate(UNUSED void *disk, struct fuse_conn_info *connection)
{
    connection->max_background = COMMANDS_MAX;
    connection->congestion_threshold = COMMANDS_MAX;
}

/* Sleeps until the drive's next step ends or the kernel has a request. */
static bool await_request(struct fuse_session *session, struct drive *drive)
{
    uint64_t due = drive_advance(drive, clock_now());
    uint64_t sleep = min_u64(due - min_u64(clock_now(), due), SLEEP_MAX);
    struct pollfd kernel = {.fd = fuse_session_fd(session), .events = POLLIN};
    return ppoll(&kernel, 1, &(struct timespec){sleep / SECOND, sleep % SECOND}, NULL) > 0;
}

static int serve(struct fuse_session *session, struct drive *drive, struct error *err)
{
    struct fuse_buf buffer = {0};
    int status = 0;
    while (!status && !interrupted() && !fuse_session_exited(session)) {
        int length = await_request(session, drive) ? fuse_session_receive_buf(session, &buffer) : 0;
        if (length > 0)
            fuse_session_process_buf(session, &buffer);
        else if (length < 0 && length != -EINTR)
            status = error_set(err, EIO, "cannot read a request: %s", strerror(-length));
    }
    free(buffer.mem);
    return status;
}

static int mount_and_serve(struct served_disk *disk, char *path, struct error *err)
{
    static const struct fuse_lowlevel_ops operations = {
        .init = negotiate, .getattr = file_stat, .read = file_read, .write = file_write, .fsync = file_sync};
    struct fuse_args arguments = FUSE_ARGS_INIT(1, (char *[]){"bench-disk"});
    struct fuse_session *session = fuse_session_new(&arguments, &operations, sizeof operations, disk);
    fuse_opt_free_args(&arguments);
    REQUIRE(session);
    interrupts_catch();
    int status = fuse_session_mount(session, path) ? error_set(err, EIO, "cannot mount over %s", path)
                                                   : serve(session, disk->drive, err);
    fuse_session_unmount(session);
    fuse_session_destroy(session);
    return status;
}

static int run(int argc, char **argv, struct error *err)
{
    struct served_disk disk = {.spec.answer = answer};
    if (argc != 5)
        return error_set(err, EINVAL,
                         "usage: bench-disk FILE SIZE SIZE_A_SECOND MEMORY, such as: d0 256G 100M 512M");
    if (size_parse(argv[2], &disk.spec.size_bytes, err) ||
        size_parse(argv[3], &disk.spec.bytes_per_second, err) ||
        size_parse(argv[4], &disk.spec.reserve_bytes, err))
        return EINVAL;
    if (disk.spec.size_bytes < MIB || disk.spec.bytes_per_second < MIB)
        return error_set(err, EINVAL, "the size and the rate must be 1M or more");
    int status = drive_create(&disk.spec, &disk.drive, err);
    if (status)
        return status;
    status = mount_and_serve(&disk, argv[1], err);
    drive_destroy(disk.drive);
    return status;
}

int main(int argc, char **argv)
{
    struct error err = {0};
    int status = run(argc, argv, &err);
    if (status)
        fprintf(stderr, "bench-disk: %s\n", err.message);
    return status ? 1 : 0;
}
