#include "clients/iscsi/lun.h"

#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <time.h>

#define LOGIN_TIMEOUT (5 * SECOND)
#define RETRY_DELAY (50 * MILLISECOND)

enum portal_state {
    PATH_BROKEN,
    PATH_CONNECTING,
    PATH_UP,
};

struct lun_client {
    struct lun_options options;
    struct lun_info info;
    struct iscsi_context *iscsi;
    int number;
    struct scsi_task *probe; /* the latest TEST UNIT READY of this path */
    unsigned next_url;
    enum portal_state state;
    uint64_t last_heard, retry_at;
    struct list requests; /* oldest first; one without a task is waiting to be sent */
    bool unsent;
    char trouble[256]; /* why the latest attempt failed */
};

uint64_t clock_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

static void pause_for(uint64_t duration)
{
    nanosleep(&(struct timespec){duration / SECOND, duration % SECOND}, NULL);
}

static void break_path(struct lun_client *lun, const char *why)
{
    if (lun->state != PATH_BROKEN)
        text_copy(lun->trouble, sizeof lun->trouble, why[0] ? why : "the connection was closed");
    lun->state = PATH_BROKEN;
}

static void service(struct lun_client *lun, uint64_t timeout)
{
    struct pollfd socket = {iscsi_get_fd(lun->iscsi), (short)iscsi_which_events(lun->iscsi), 0};
    if (ppoll(&socket, 1, &(struct timespec){timeout / SECOND, timeout % SECOND}, NULL) <= 0)
        return;
    if (iscsi_service(lun->iscsi, socket.revents) < 0 || (socket.revents & (POLLERR | POLLHUP | POLLNVAL)))
        break_path(lun, iscsi_get_error(lun->iscsi));
}

static void drop_path(struct lun_client *lun)
{
    lun->state = PATH_BROKEN;
    if (lun->iscsi)
        iscsi_destroy_context(lun->iscsi);
    lun->iscsi = NULL;
    if (lun->probe)
        scsi_free_scsi_task(lun->probe);
    lun->probe = NULL;
    LIST_EACH (struct lun_io, request, &lun->requests, link) {
        if (request->task)
            scsi_free_scsi_task(request->task);
        request->task = NULL;
    }
    lun->unsent = true;
}

static void send_probe(struct lun_client *lun);

static void probed(struct iscsi_context *iscsi, int status, void *unused, void *argument)
{
    struct lun_client *lun = argument;
    (void)unused;
    if (status == SCSI_STATUS_CHECK_CONDITION && lun->probe->sense.key == SCSI_SENSE_UNIT_ATTENTION)
        send_probe(lun);
    else if (status != SCSI_STATUS_GOOD && status != SCSI_STATUS_RESERVATION_CONFLICT)
        break_path(lun, iscsi_get_error(iscsi));
    else if (lun->state == PATH_CONNECTING)
        lun->state = PATH_UP;
}

static void send_probe(struct lun_client *lun)
{
    if (lun->probe)
        scsi_free_scsi_task(lun->probe);
    lun->probe = iscsi_testunitready_task(lun->iscsi, lun->number, probed, lun);
}

static void logged_in(struct iscsi_context *iscsi, int status, void *unused, void *lun)
{
    (void)unused;
    if (status == SCSI_STATUS_GOOD)
        send_probe(lun);
    else
        break_path(lun, iscsi_get_error(iscsi));
}

/* iscsi_full_connect_async takes the same three steps, but in libiscsi 1.19 it leaks when one fails. */
static void connected(struct iscsi_context *iscsi, int status, void *unused, void *lun)
{
    (void)unused;
    if (status != SCSI_STATUS_GOOD || iscsi_login_async(iscsi, logged_in, lun))
        break_path(lun, iscsi_get_error(iscsi));
}

static void connect_next_path(struct lun_client *lun)
{
    drop_path(lun);
    lun->iscsi = iscsi_create_context(lun->options.initiator ?: LUN_INITIATOR_DEFAULT);
    REQUIRE(lun->iscsi);
    lun->state = PATH_CONNECTING;
    const char *text = lun->options.urls[lun->next_url++ % lun->options.url_count];
    struct iscsi_url *url = iscsi_parse_full_url(lun->iscsi, text);
    if (!url) {
        break_path(lun, iscsi_get_error(lun->iscsi));
        return;
    }
    lun->number = url->lun;
    iscsi_set_session_type(lun->iscsi, ISCSI_SESSION_NORMAL);
    iscsi_set_noautoreconnect(lun->iscsi, 1);
    if (iscsi_connect_async(lun->iscsi, url->portal, connected, lun))
        break_path(lun, iscsi_get_error(lun->iscsi));
    iscsi_destroy_url(url);
    for (uint64_t deadline = clock_now() + LOGIN_TIMEOUT; lun->state == PATH_CONNECTING;) {
        service(lun, RETRY_DELAY);
        if (clock_now() > deadline)
            break_path(lun, "no answer to the login");
    }
    lun->last_heard = clock_now();
}

static int read_capacity(struct lun_client *lun, struct error *err)
{
    struct scsi_task *task = iscsi_readcapacity16_sync(lun->iscsi, lun->number);
    struct scsi_readcapacity16 *capacity =
        task && task->status == SCSI_STATUS_GOOD ? scsi_datain_unmarshall(task) : NULL;
    if (capacity) {
        lun->info.block_bytes = capacity->block_length;
        lun->info.size_bytes = (capacity->returned_lba + 1) * capacity->block_length;
    }
    if (task)
        scsi_free_scsi_task(task);
    if (!lun->info.size_bytes)
        return error_set(err, EIO, "cannot read the LUN's size: %s", iscsi_get_error(lun->iscsi));
    return 0;
}

/* A target may keep a session write-through until it has shown that it flushes, as an operating system does.
 */
static void show_a_flush(struct lun_client *lun)
{
    struct scsi_task *task = iscsi_synchronizecache10_sync(lun->iscsi, lun->number, 0, 0, 0, 0);
    if (task)
        scsi_free_scsi_task(task);
}

int lun_connect(const struct lun_options *options, struct lun_client **opened, struct error *err)
{
    signal(SIGPIPE, SIG_IGN);
    struct lun_client *lun = must_alloc(sizeof *lun);
    lun->options = *options;
    list_init(&lun->requests);
    for (unsigned i = 0; i < options->url_count && lun->state != PATH_UP; i++)
        connect_next_path(lun);
    int status = lun->state == PATH_UP ? read_capacity(lun, err)
                                       : error_set(err, ECONNREFUSED, "cannot log in: %s", lun->trouble);
    if (status) {
        lun_disconnect(lun);
        return status;
    }
    show_a_flush(lun);
    *opened = lun;
    return 0;
}

void lun_abandon(struct lun_client *lun)
{
    if (!list_empty(&lun->requests))
        drop_path(lun);
    list_init(&lun->requests);
}

void lun_disconnect(struct lun_client *lun)
{
    lun_abandon(lun);
    if (lun->state == PATH_UP) {
        iscsi_set_timeout(lun->iscsi, LOGIN_TIMEOUT / SECOND);
        iscsi_logout_sync(lun->iscsi);
    }
    drop_path(lun);
    free(lun);
}

const struct lun_info *lun_info(const struct lun_client *lun)
{
    return &lun->info;
}

/* The answers after which an operating system's initiator would try again. */
static bool is_transient(const struct scsi_task *task, int status)
{
    if (status != SCSI_STATUS_CHECK_CONDITION)
        return status == SCSI_STATUS_BUSY || status == SCSI_STATUS_TASK_SET_FULL;
    return task->sense.key == SCSI_SENSE_UNIT_ATTENTION || task->sense.key == SCSI_SENSE_NOT_READY ||
           task->sense.key == SCSI_SENSE_COMMAND_ABORTED;
}

static void describe_failure(struct lun_io *request, int status)
{
    const struct scsi_task *task = request->task;
    request->failure[0] = '\0';
    if (status == SCSI_STATUS_CHECK_CONDITION)
        snprintf(request->failure, sizeof request->failure, "%s, sense code %04x",
                 scsi_sense_key_str(task->sense.key), (unsigned)task->sense.ascq);
    else if (status != SCSI_STATUS_GOOD)
        snprintf(request->failure, sizeof request->failure, "SCSI status %#x", (unsigned)status);
    else if (task->residual_status != SCSI_RESIDUAL_NO_RESIDUAL && task->residual)
        snprintf(request->failure, sizeof request->failure, "%zu bytes were not transferred", task->residual);
}

static void answered(struct iscsi_context *iscsi, int status, void *unused, void *argument)
{
    struct lun_io *request = argument;
    struct lun_client *lun = request->lun;
    (void)unused;
    if (status >= SCSI_STATUS_CANCELLED) {
        break_path(lun, iscsi_get_error(iscsi));
        return;
    }
    lun->last_heard = clock_now();
    describe_failure(request, status);
    bool again = is_transient(request->task, status);
    scsi_free_scsi_task(request->task);
    request->task = NULL;
    if (again) {
        text_copy(lun->trouble, sizeof lun->trouble, request->failure);
        lun->retry_at = lun->last_heard + RETRY_DELAY;
        lun->unsent = true;
        return;
    }
    list_remove(&request->link);
    request->done(request);
}

static void send_request(struct lun_client *lun, struct lun_io *request)
{
    request->iov = (struct scsi_iovec){request->buffer, request->length};
    uint64_t block = request->offset / lun->info.block_bytes;
    int block_bytes = (int)lun->info.block_bytes;
    if (request->write)
        request->task =
            iscsi_write16_iov_task(lun->iscsi, lun->number, block, NULL, request->length, block_bytes, 0, 0,
                                   0, 0, 0, answered, request, &request->iov, 1);
    else
        request->task = iscsi_read16_iov_task(lun->iscsi, lun->number, block, request->length, block_bytes, 0,
                                              0, 0, 0, 0, answered, request, &request->iov, 1);
    if (!request->task)
        break_path(lun, iscsi_get_error(lun->iscsi));
}

void lun_submit(struct lun_client *lun, struct lun_io *request)
{
    request->lun = lun;
    request->task = NULL;
    request->started = clock_now();
    if (list_empty(&lun->requests))
        lun->last_heard = request->started;
    list_append(&lun->requests, &request->link);
    if (lun->state == PATH_UP)
        send_request(lun, request);
}

static void send_unsent(struct lun_client *lun)
{
    lun->unsent = false;
    LIST_EACH (struct lun_io, request, &lun->requests, link) {
        if (!request->task && lun->state == PATH_UP)
            send_request(lun, request);
    }
}

int lun_poll(struct lun_client *lun, uint64_t timeout, struct error *err)
{
    uint64_t now = clock_now();
    if (!list_empty(&lun->requests)) {
        if (now - CONTAINER_OF(lun->requests.next, struct lun_io, link)->started > lun->options.patience)
            return error_set(err, ETIMEDOUT, "a request is unanswered after %u s%s%s",
                             (unsigned)(lun->options.patience / SECOND), lun->trouble[0] ? ": " : "",
                             lun->trouble);
        if (lun->options.path_timeout && now - lun->last_heard > lun->options.path_timeout)
            break_path(lun, "the path is silent");
    }
    if (lun->state != PATH_UP) {
        connect_next_path(lun);
        if (lun->state != PATH_UP) {
            pause_for(RETRY_DELAY);
            return 0;
        }
        lun->info.reconnects++;
    }
    if (lun->unsent && now >= lun->retry_at)
        send_unsent(lun);
    service(lun, min_u64(timeout, RETRY_DELAY));
    return 0;
}
