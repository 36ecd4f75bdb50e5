#include "server/reod/state.h"

#include "mgmt/common/state_dir.h"
#include "mgmt/common/text.h"
#include "mgmt/worker.h"

#include <fcntl.h>
#include <libgen.h>
#include <openssl/rand.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#define TOKEN_BYTES 32
#define TOKEN_LENGTH_MIN 16
#define STATE_FILE_BYTES_MAX MIB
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

static int write_new(const char *path, const char *text)
{
    unlink(path);
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return errno;
    int status = dprintf(fd, "%s\n", text) >= 0 && fsync(fd) == 0 ? 0 : errno;
    close(fd);
    return status;
}

struct file_change {
    char path[PATH_MAX];
    const char *text;
    int status;
};

static void change_file(void *argument)
{
    struct file_change *change = argument;
    char temporary[PATH_MAX + 8];
    snprintf(temporary, sizeof temporary, "%s.new", change->path);
    int status = make_parents(change->path);
    if (!status && !change->text)
        status = unlink(change->path) == 0 || errno == ENOENT ? 0 : errno;
    else if (!status && !(status = write_new(temporary, change->text)))
        status = rename(temporary, change->path) == 0 ? 0 : errno;
    change->status = status ? status : sync_parent(change->path);
}

int state_write(struct state *state, const char *name, const char *text, struct error *err)
{
    struct file_change change = {.text = text};
    path_join(change.path, state->path, name);
    worker_run(state->loop->events, state->loop->sched, change_file, &change);
    if (!change.status)
        return 0;
    error_format(err, EIO, "cannot write %s: %s", change.path, strerror(change.status));
    error_next(err, "make the state directory writable, with some room");
    return EIO;
}

int state_write_json(struct state *state, const char *name, const json_t *json, struct error *err)
{
    char *text = json_dumps(json, JSON_INDENT(2));
    REQUIRE(text);
    int status = state_write(state, name, text, err);
    free(text);
    return status;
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
