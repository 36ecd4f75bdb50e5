/*
 * A file is changed by writing NAME.new and renaming it. A vital file also has .NAME.spare, whose blocks are
 * allocated: when there is no room for a new file, the spare is overwritten and the two trade names. Both are
 * padded with blanks, so either has room for a longer text. A spare's content never counts.
 */
#include "server/reod/state.h"

#include "mgmt/common/state_dir.h"
#include "mgmt/common/text.h"
#include "proto/loop/workers.h"

#include <fcntl.h>
#include <libgen.h>
#include <linux/fs.h>
#include <openssl/rand.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define TOKEN_BYTES 32
#define TOKEN_LENGTH_MIN 16
#define STATE_FILE_BYTES_MAX (4 * MIB)
#define TRIAL_FILE "trial"
#define VITAL_SLACK_BYTES (2 * KIB)
#define FREE_BYTES_MIN (64 * KIB)
#define SIBLING_BYTES (PATH_MAX + 16)
/* A reod that has just been killed holds its lock for a moment. */
#define LOCK_PATIENCE SECOND

void random_bytes(void *bytes, size_t length)
{
    REQUIRE(RAND_bytes(bytes, (int)length) == 1);
}

static int sync_parent(const char *path)
{
    char copy[PATH_MAX];
    text_copy(copy, sizeof copy, path);
    int fd = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return errno;
    int status = fsync(fd) == 0 ? 0 : errno;
    close(fd);
    return status;
}

/* Makes the directories that lead to `path`, but not its last part. */
static int make_parents(const char *path)
{
    char part[PATH_MAX];
    for (const char *slash = path; *slash && (slash = strchr(slash + 1, '/'));) {
        text_copy(part, slash - path + 1, path);
        if (access(part, F_OK) == 0)
            continue;
        int status = mkdir(part, 0700) == 0 || errno == EEXIST ? sync_parent(part) : errno;
        if (status)
            return status;
    }
    return 0;
}

/* Hidden, so that a listing of pools/ shows the pools. */
static const char *spare_of(const char *path, char spare[SIBLING_BYTES])
{
    const char *name = strrchr(path, '/');
    name = name ? name + 1 : path;
    snprintf(spare, SIBLING_BYTES, "%.*s.%s.spare", (int)(name - path), path, name);
    return spare;
}

static int remove_file(const char *path)
{
    return unlink(path) == 0 || errno == ENOENT ? 0 : errno;
}

static size_t file_bytes(const char *path)
{
    struct stat file;
    return stat(path, &file) == 0 ? (size_t)file.st_size : 0;
}

/* Btrfs needs free room for every write unless an empty file is given this flag. Others refuse the flag. */
static void ask_for_writes_in_place(int fd)
{
    int flags;
    if (ioctl(fd, FS_IOC_GETFLAGS, &flags) == 0)
        ioctl(fd, FS_IOC_SETFLAGS, &(int){flags | FS_NOCOW_FL});
}

/* Writes the text as a line, which blanks pad to `bytes`, and closes the file. */
static int write_line(int fd, const char *text, size_t bytes)
{
    int width = bytes ? (int)bytes - 1 : 0;
    int status = dprintf(fd, "%-*s\n", width, text) >= 0 && fsync(fd) == 0 ? 0 : errno;
    close(fd);
    return status;
}

static int write_new(const char *path, const char *text, size_t padded_bytes)
{
    char temporary[SIBLING_BYTES];
    snprintf(temporary, sizeof temporary, "%s.new", path);
    unlink(temporary);
    int fd = open(temporary, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return errno;
    if (padded_bytes)
        ask_for_writes_in_place(fd);
    int status = write_line(fd, text, padded_bytes);
    if (!status && rename(temporary, path) != 0)
        status = errno;
    if (status)
        unlink(temporary);
    return status;
}

static int write_through_spare(const char *path, const char *spare, const char *text)
{
    /* Until the last trade is durable, a power cut could make the spare the file again. */
    int status = sync_parent(path);
    if (status)
        return status;
    int fd = open(spare, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return ENOSPC;
    status = write_line(fd, text, file_bytes(spare));
    if (status)
        return status;
    return renameat2(AT_FDCWD, spare, AT_FDCWD, path, RENAME_EXCHANGE) == 0 ? 0 : ENOSPC;
}

static int write_vital(const char *path, const char *text)
{
    char spare[SIBLING_BYTES];
    size_t bytes = divide_up(strlen(text) + VITAL_SLACK_BYTES, PAGE_BYTES) * PAGE_BYTES;
    int status = file_bytes(spare_of(path, spare)) < bytes ? write_new(spare, "", bytes) : 0;
    if (!status)
        status = write_new(path, text, bytes);
    return status == ENOSPC || status == EDQUOT ? write_through_spare(path, spare, text) : status;
}

static bool holds_line(const char *path, const char *text)
{
    char *present;
    if (text_file_read(path, STATE_FILE_BYTES_MAX, &present, NULL) != 0)
        return false;
    bool same = strcmp(text_trim(present), text) == 0;
    free(present);
    return same;
}

struct file_change {
    char path[PATH_MAX], old_path[PATH_MAX]; /* the second only for a move */
    const char *text;
    bool vital;
    int status;
};

static int move_with_spare(const char *old_path, const char *path)
{
    char old_spare[SIBLING_BYTES], spare[SIBLING_BYTES];
    if (rename(old_path, path) != 0)
        return errno;
    (void)rename(spare_of(old_path, old_spare), spare_of(path, spare));
    return 0;
}

static int apply(const struct file_change *change)
{
    char spare[SIBLING_BYTES];
    if (change->old_path[0])
        return move_with_spare(change->old_path, change->path);
    if (!change->text) {
        unlink(spare_of(change->path, spare));
        return remove_file(change->path);
    }
    if (change->vital)
        return write_vital(change->path, change->text);
    return holds_line(change->path, change->text) ? 0 : write_new(change->path, change->text, 0);
}

static void change_file(void *argument)
{
    struct file_change *change = argument;
    int status = make_parents(change->path);
    status = status ? status : apply(change);
    change->status = status ? status : sync_parent(change->path);
}

static int run_change(struct state *state, const char *name, struct file_change *change, struct error *err)
{
    path_join(change->path, state->path, name);
    workers_run_alone(state->loop->events, state->loop->sched, change_file, change);
    if (!change->status)
        return 0;
    error_format(err, EIO, "cannot write %s: %s", change->path, strerror(change->status));
    error_next(err, "make the state directory writable, with some room");
    return EIO;
}

int state_write(struct state *state, const char *name, const char *text, struct error *err)
{
    return run_change(state, name, &(struct file_change){.text = text}, err);
}

static int write_json(struct state *state, const char *name, const json_t *json, bool vital,
                      struct error *err)
{
    char *text = json_dumps(json, JSON_INDENT(2));
    REQUIRE(text);
    int status = run_change(state, name, &(struct file_change){.text = text, .vital = vital}, err);
    free(text);
    return status;
}

int state_write_json(struct state *state, const char *name, const json_t *json, struct error *err)
{
    return write_json(state, name, json, false, err);
}

int state_write_vital(struct state *state, const char *name, const json_t *json, struct error *err)
{
    return write_json(state, name, json, true, err);
}

int state_move(struct state *state, const char *name, const char *new_name, struct error *err)
{
    struct file_change change = {0};
    path_join(change.old_path, state->path, name);
    return run_change(state, new_name, &change, err);
}

int state_try_room(struct state *state, struct error *err)
{
    int status = run_change(state, TRIAL_FILE, &(struct file_change){.text = "", .vital = true}, err);
    (void)state_write(state, TRIAL_FILE, NULL, NULL);
    return status;
}

int state_check(const struct state *state, struct error *err)
{
    struct statvfs system;
    if (fstatvfs(state->lock_fd, &system) != 0)
        return 0;
    bool lacks_blocks = system.f_blocks && system.f_bavail * system.f_frsize < FREE_BYTES_MIN;
    bool lacks_inodes = system.f_files && !system.f_favail;
    if (!lacks_blocks && !lacks_inodes)
        return 0;
    error_format(err, ENOSPC, "the file system of the state directory %s is full", state->path);
    error_next(err,
               "make room there; pools are served meanwhile, but new pools and CHAP secrets cannot be kept");
    return ENOSPC;
}

int state_read_json(struct state *state, const char *name, json_t **json, struct error *err)
{
    char path[PATH_MAX], *text;
    int status = text_file_read(path_join(path, state->path, name), STATE_FILE_BYTES_MAX, &text, err);
    if (status)
        return status;
    json_error_t error;
    *json = json_loads(text, 0, &error);
    free(text);
    return *json ? 0 : error_set(err, EINVAL, "%s is damaged at line %d: %s", path, error.line, error.text);
}

static int load_token(struct state *state, const char *name, char **token, struct error *err)
{
    char path[PATH_MAX], text[2 * TOKEN_BYTES + 1];
    int status = word_file_read(path_join(path, state->path, name), token, err);
    if (status == ENOENT) {
        uint8_t secret[TOKEN_BYTES];
        random_bytes(secret, sizeof secret);
        status = state_write(state, name, hex_format(secret, sizeof secret, text), err);
        return status ? status : word_file_read(path, token, err);
    }
    if (!status && strlen(*token) < TOKEN_LENGTH_MIN)
        status =
            error_set(err, EINVAL, "the token in %s is shorter than %d characters", path, TOKEN_LENGTH_MIN);
    if (status)
        error_next(err, "delete the file, and reod makes a new token");
    return status;
}

static int lock(struct state *state, struct error *err)
{
    for (uint64_t deadline = clock_now() + LOCK_PATIENCE; flock(state->lock_fd, LOCK_EX | LOCK_NB) != 0;) {
        if (errno != EWOULDBLOCK)
            return error_set(err, errno, "cannot lock %s: %s", state->path, strerror(errno));
        if (clock_now() > deadline) {
            error_format(err, EBUSY, "another reod is using the state directory %s", state->path);
            error_next(err, "stop that one, or give this one its own --state-dir");
            return EBUSY;
        }
        fiber_sleep(state->loop->sched, 20 * MILLISECOND);
    }
    return 0;
}

int state_open(struct state *state, struct event_loop *loop, const char *path, struct error *err)
{
    char lock_path[PATH_MAX];
    *state = (struct state){.loop = loop, .lock_fd = -1};
    int status = make_parents(path_join(lock_path, path, "lock"));
    if (!status && ((state->lock_fd = open(lock_path, O_RDWR | O_CREAT | O_CLOEXEC, 0600)) < 0 ||
                    !realpath(path, state->path)))
        status = errno;
    if (status) {
        error_format(err, status, "cannot use the state directory %s: %s", path, strerror(status));
        error_next(err, "choose another with --state-dir");
        return status;
    }
    status = lock(state, err);
    status = status ? status : load_token(state, STATE_TOKEN, &state->token, err);
    status = status ? status : load_token(state, STATE_READ_ONLY_TOKEN, &state->read_only_token, err);
    if (!status && strcmp(state->token, state->read_only_token) == 0)
        return error_set(err, EINVAL, "the two tokens in %s are the same; delete one", state->path);
    return status;
}

void state_close(struct state *state)
{
    if (state->lock_fd >= 0)
        close(state->lock_fd);
    free(state->token);
    free(state->read_only_token);
}
