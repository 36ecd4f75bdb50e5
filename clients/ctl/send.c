/* snapshot send. Several threads fetch pieces, which keeps the members busy, and each writes its own when its
 * turn comes. */
#include "clients/ctl/print.h"
#include "reo/stream_frame.h"

#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

#define FETCHERS 8
#define STREAM_PATH "/v1/pools/{}/snapshots/{}/stream"

struct sending {
    const char *pool, *snapshot, *base; /* the last may be NULL */
    int fd;
    json_t *plan;
    uint64_t offset; /* where its first piece begins */
    pthread_mutex_t lock;
    pthread_cond_t turned;
    size_t taken, written; /* of its pieces */
    int status;
    struct error err;
    struct transfer_bar bar;
};

struct fetcher {
    struct sending *sending;
    struct api_client *client;
    pthread_t thread;
    uint8_t *bytes;
    size_t length;
};

/* A file gets its name only once it is whole, so a backup is never half of one. */
static char partial_path[PATH_MAX];

static void remove_partial_file(int signal_number)
{
    unlink(partial_path);
    raise(signal_number);
}

static int open_output(const char *path, int *fd, struct error *err)
{
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP};
    struct stat status;
    *fd = STDOUT_FILENO;
    if (!path && isatty(*fd)) {
        error_format(err, EINVAL, "a stream is not for a terminal");
        error_next(err, "give --output FILE, or send it through a pipe");
        return EINVAL;
    }
    if (!path)
        return 0;
    if (lstat(path, &status) == 0 && !S_ISREG(status.st_mode)) {
        *fd = open(path, O_WRONLY | O_TRUNC | O_CLOEXEC);
    } else {
        snprintf(partial_path, sizeof partial_path, "%s.XXXXXX", path);
        *fd = mkostemp(partial_path, O_CLOEXEC);
    }
    if (*fd < 0)
        return error_set(err, EINVAL, "cannot write %.300s: %s", path, strerror(errno));
    for (size_t i = 0; partial_path[0] && i < COUNT_OF(signals); i++)
        sigaction(signals[i],
                  &(struct sigaction){.sa_handler = remove_partial_file, .sa_flags = SA_RESETHAND}, NULL);
    return 0;
}

static int cannot_write(struct error *err)
{
    return error_set(err, EIO, "cannot write the stream: %s", strerror(errno));
}

static int close_output(const char *path, int fd, int status, struct error *err)
{
    if (!status && fsync(fd) != 0 && errno != EINVAL && errno != EROFS) /* those two: it is no file */
        status = cannot_write(err);
    if (path && close(fd) != 0 && !status)
        status = cannot_write(err);
    if (!path || !partial_path[0])
        return status;
    if (!status && rename(partial_path, path) != 0)
        status = cannot_write(err);
    if (status)
        unlink(partial_path);
    int directory = open(dirname(partial_path), O_RDONLY | O_CLOEXEC);
    partial_path[0] = 0;
    if (directory >= 0 && fsync(directory) != 0 && errno != EINVAL && !status)
        status = cannot_write(err);
    if (directory >= 0)
        close(directory);
    return status;
}

/* An `end` of 0 is for the start piece. */
static int fetch(struct fetcher *fetcher, uint64_t offset, uint64_t end, struct error *err)
{
    const struct sending *sending = fetcher->sending;
    json_t *arguments =
        json_pack("{ss* ss}", "from", sending->base, "stream", field_text(sending->plan, "stream"));
    if (end) {
        set_number(arguments, "offset", offset);
        set_number(arguments, "end", end);
    }
    size_t whole = 0;
    bool starts;
    fetcher->length = PIECE_BYTES_MAX;
    int status = api_get_bytes(fetcher->client, arguments, fetcher->bytes, &fetcher->length, err,
                               STREAM_PATH "/piece", sending->pool, sending->snapshot);
    if (!status && fetcher->length >= PIECE_HEAD_BYTES)
        status = piece_measure(fetcher->bytes, &whole, &starts, err);
    if (!status &&
        (!whole || whole != fetcher->length || (end && piece_end(fetcher->bytes, whole) <= offset)))
        return error_set(err, EPROTO, "the answer is not the piece that was asked for");
    return status;
}

static int write_piece(const struct fetcher *fetcher, uint64_t end, struct error *err)
{
    struct sending *sending = fetcher->sending;
    for (size_t done = 0; done < fetcher->length;) {
        ssize_t written = write(sending->fd, fetcher->bytes + done, fetcher->length - done);
        if (written < 0 && errno != EINTR)
            return cannot_write(err);
        done += written < 0 ? 0 : (size_t)written;
    }
    bar_advance(&sending->bar, fetcher->length, end, field_number(sending->plan, "size_bytes"));
    return 0;
}

static uint64_t end_before(const struct sending *sending, size_t index)
{
    return index ? (uint64_t)json_integer_value(
                       json_array_get(json_object_get(sending->plan, "ends"), index - 1))
                 : sending->offset;
}

/* It has the first piece of the range. That is all of it, unless the pool has moved data since the plan. */
static int write_range(struct fetcher *fetcher, uint64_t end, struct error *err)
{
    for (;;) {
        uint64_t reached = piece_end(fetcher->bytes, fetcher->length);
        int status = write_piece(fetcher, reached, err);
        if (status || reached >= end || (status = fetch(fetcher, reached, end, err)))
            return status;
    }
}

static void *fetch_pieces(void *argument)
{
    struct fetcher *fetcher = argument;
    struct sending *sending = fetcher->sending;
    pthread_mutex_lock(&sending->lock);
    while (!sending->status && sending->taken < json_array_size(json_object_get(sending->plan, "ends"))) {
        size_t index = sending->taken++;
        struct error err = {0};
        pthread_mutex_unlock(&sending->lock);
        int status = fetch(fetcher, end_before(sending, index), end_before(sending, index + 1), &err);
        pthread_mutex_lock(&sending->lock);
        while (sending->written != index)
            pthread_cond_wait(&sending->turned, &sending->lock);
        if (!sending->status) {
            pthread_mutex_unlock(&sending->lock);
            status = status ? status : write_range(fetcher, end_before(sending, index + 1), &err);
            pthread_mutex_lock(&sending->lock);
            sending->status = status;
            sending->err = err;
        }
        sending->written++;
        pthread_cond_broadcast(&sending->turned);
    }
    pthread_mutex_unlock(&sending->lock);
    return NULL;
}

static int plan_next(struct sending *sending, struct api_client *client)
{
    json_t *plan,
        *arguments = json_pack("{ss* sI}", "from", sending->base, "offset", (json_int_t)sending->offset);
    int status = api_call(client, "GET", arguments, &plan, &sending->err, STREAM_PATH, sending->pool,
                          sending->snapshot);
    if (!status && !json_array_size(json_object_get(plan, "ends")))
        status = error_set(&sending->err, EPROTO, "the answer lists no pieces");
    if (!status && sending->plan) /* so a snapshot that is replaced meanwhile is noticed */
        json_object_set(plan, "stream", json_object_get(sending->plan, "stream"));
    json_decref(sending->plan);
    sending->plan = plan;
    sending->taken = sending->written = 0;
    return status;
}

static int send_all(struct sending *sending, struct fetcher *fetchers)
{
    int status = plan_next(sending, fetchers->client);
    if (!status && !(status = fetch(fetchers, 0, 0, &sending->err)))
        status = write_piece(fetchers, 0, &sending->err);
    while (!status) {
        for (size_t i = 0; i < FETCHERS; i++)
            REQUIRE(pthread_create(&fetchers[i].thread, NULL, fetch_pieces, &fetchers[i]) == 0);
        for (size_t i = 0; i < FETCHERS; i++)
            pthread_join(fetchers[i].thread, NULL);
        sending->offset = end_before(sending, sending->written);
        if (sending->status || sending->offset >= (uint64_t)field_number(sending->plan, "size_bytes"))
            return sending->status;
        status = plan_next(sending, fetchers->client);
    }
    return status;
}

static int connect_and_send(const struct invocation *invocation, struct sending *sending)
{
    struct fetcher fetchers[FETCHERS] = {0};
    int status = 0;
    for (size_t i = 0; i < FETCHERS && !status; i++) {
        fetchers[i] = (struct fetcher){sending, .bytes = must_alloc(PIECE_BYTES_MAX)};
        status = open_client(invocation, &fetchers[i].client, &sending->err);
    }
    status = status ? status : send_all(sending, fetchers);
    for (size_t i = 0; i < FETCHERS; i++) {
        if (fetchers[i].client)
            api_close(fetchers[i].client);
        free(fetchers[i].bytes);
    }
    bar_end(&sending->bar);
    json_decref(sending->plan);
    return status;
}

static int read_base(const char *word, struct sending *sending)
{
    size_t length = strlen(sending->pool);
    if (word && (strncmp(word, sending->pool, length) != 0 || word[length] != '/' || !strchr(word, '@')))
        return error_set(&sending->err, EINVAL, "--from must be a snapshot of the same pool, as %s/VOL@SNAP",
                         sending->pool);
    sending->base = word ? word + length + 1 : NULL;
    return 0;
}

int run_send(struct invocation *invocation)
{
    const char *path = field_text_or_null(invocation->local, "output");
    struct sending sending = {item_text(invocation->path, 0), item_text(invocation->path, 1),
                              .lock = PTHREAD_MUTEX_INITIALIZER, .turned = PTHREAD_COND_INITIALIZER,
                              .bar.verb = "send"};
    signal(SIGPIPE, SIG_IGN);
    int status = read_base(field_text_or_null(invocation->local, "from"), &sending);
    status = status ? status : connect_to_reod(invocation, &sending.err); /* before any file is made */
    if (!status && !(status = open_output(path, &sending.fd, &sending.err)))
        status = close_output(path, sending.fd, connect_and_send(invocation, &sending), &sending.err);
    if (status)
        return fail(invocation, NULL, &sending.err, EXIT_FAILURE);
    json_t *reply =
        json_pack("{ss sI}", "snapshot", sending.snapshot, "stream_bytes", (json_int_t)sending.bar.bytes);
    struct stat output, standard;
    bool to_stdout = !path || (stat(path, &output) == 0 && fstat(STDOUT_FILENO, &standard) == 0 &&
                               output.st_dev == standard.st_dev && output.st_ino == standard.st_ino);
    if (!to_stdout)
        show_reply(invocation, reply);
    json_decref(reply);
    return EXIT_SUCCESS;
}
