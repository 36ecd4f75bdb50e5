#include "server/tgt/tgtd.h"

#include "server/tgt/ring.h"

#include <event2/event.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#define ADMIN_SOCKET "admin"
#define ADMIN_DEADLINE (20 * SECOND)
#define ADMIN_TEXT_BYTES 1024
#define ADMIN_REPLY_BYTES_MAX (64 * MIB)
#define POLL_INTERVAL (5 * MILLISECOND)
#define PLUGIN_FROM_PROGRAM "../lib/reo/bs_reo.so"
#define TGT_TARGET_ACTIVE 19
#define TGT_LUN_ACTIVE 20

/* tgt's management request, in the host's own layout as tgtadm sends it. */
struct admin_header {
    uint32_t mode, op;
    char driver[64];
    uint32_t length;
    int32_t tid;
    uint64_t session, lun;
    uint32_t connection, host, device_type, account_direction, pack, force;
};

static void wake_queue(evutil_socket_t fd, short what, void *queue)
{
    (void)fd, (void)what;
    waitq_wake(queue);
}

static int receive(struct tgtd *tgtd, int fd, void *bytes, size_t length, uint64_t deadline)
{
    struct waitq readable;
    waitq_init(&readable, tgtd->sched);
    for (size_t done = 0; done < length;) {
        ssize_t count = recv(fd, (char *)bytes + done, length - done, 0);
        if (count > 0) {
            done += count;
            continue;
        }
        if (count == 0 || errno != EAGAIN)
            return EPIPE;
        if (sched_now(tgtd->sched) >= deadline)
            return ETIMEDOUT;
        struct event *event = event_new(tgtd->base, fd, EV_READ, wake_queue, &readable);
        REQUIRE(event && event_add(event, NULL) == 0);
        waitq_wait_until(&readable, deadline);
        event_free(event);
    }
    return 0;
}

static int exchange(struct tgtd *tgtd, int fd, const struct admin_header *request, uint64_t patience,
                    char **reply)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/" ADMIN_SOCKET ".0",
             tgtd->directory);
    if (connect(fd, (struct sockaddr *)&address, sizeof address) != 0 ||
        send(fd, request, request->length, MSG_NOSIGNAL) != request->length)
        return EPIPE;
    uint64_t deadline = sched_now(tgtd->sched) + patience;
    struct {
        uint32_t error, length;
    } answer;
    int code = receive(tgtd, fd, &answer, sizeof answer, deadline);
    if (code)
        return code;
    if (answer.error)
        return answer.error == TGT_TARGET_ACTIVE || answer.error == TGT_LUN_ACTIVE ? EBUSY : EINVAL;
    if (answer.length < sizeof answer || answer.length > ADMIN_REPLY_BYTES_MAX)
        return EINVAL;
    char *text = must_alloc(answer.length);
    code = receive(tgtd, fd, text, answer.length - sizeof answer, deadline);
    if (reply && !code)
        *reply = text;
    else
        free(text);
    return code;
}

int tgtd_admin(struct tgtd *tgtd, struct admin admin, const char *format, ...)
{
    struct {
        struct admin_header header;
        char text[ADMIN_TEXT_BYTES];
    } request = {{admin.mode, admin.op, "iscsi", .tid = admin.tid, .session = admin.session, .lun = admin.lun,
                  .connection = admin.connection},
                 ""};
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(request.text, sizeof request.text, format, arguments);
    va_end(arguments);
    request.header.length = sizeof request.header + strlen(request.text) + 1;
    pid_t asked = tgtd->pid;
    int fd = asked && !tgtd->exited ? socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0) : -1;
    if (fd < 0)
        return EPIPE;
    int code =
        exchange(tgtd, fd, &request.header, admin.patience ? admin.patience : ADMIN_DEADLINE, admin.reply);
    close(fd);
    explicit_bzero(request.text, sizeof request.text);
    if (code == ETIMEDOUT && !admin.patience && tgtd->pid == asked)
        kill(asked, SIGKILL);
    return code == ETIMEDOUT ? EPIPE : code;
}

/* tgtd reports much that is routine as an error. */
static void log_line(struct tgtd *tgtd)
{
    static const char *const routine[] = {
        "iser_ib_init(", "work_timer_start(", "bs_init(",           "bs_init_signalfd(",  "device_mgmt(",
        "can't adjust",  "Forcing release",   "abort_cmd(",         "abort_task_set(",    "conn_close_admin(",
        "libibverbs",    "librdmacm",         "still has it nexus", "getsockname failed",
    };
    char *line = tgtd->line;
    line[tgtd->line_bytes] = 0;
    tgtd->line_bytes = 0;
    for (size_t i = 0; i < COUNT_OF(routine); i++)
        if (strstr(line, routine[i]))
            return;
    line += strncmp(line, "tgtd: ", 6) ? 0 : 6;
    if (line[0]) {
        text_copy(tgtd->last_line, sizeof tgtd->last_line, line);
        fprintf(stderr, "tgtd: %s\n", line);
    }
}

/* The pipe closes when tgtd dies. */
static void on_log(evutil_socket_t fd, short what, void *argument)
{
    (void)what;
    struct tgtd *tgtd = argument;
    char bytes[4096];
    ssize_t count = read(fd, bytes, sizeof bytes);
    for (ssize_t i = 0; i < count; i++)
        if (bytes[i] == '\n' || tgtd->line_bytes == sizeof tgtd->line - 1)
            log_line(tgtd);
        else
            tgtd->line[tgtd->line_bytes++] = (uint8_t)bytes[i] < ' ' ? ' ' : bytes[i];
    if (count == 0) {
        event_del(tgtd->log_event);
        tgtd->exited = true;
        waitq_wake(tgtd->on_exit);
    }
}

static int open_plugin(int *fd, struct error *err)
{
    char path[PATH_MAX + sizeof PLUGIN_FROM_PROGRAM] = "";
    char *slash = readlink("/proc/self/exe", path, PATH_MAX) > 0 ? strrchr(path, '/') : NULL;
    memcpy(slash ? slash + 1 : path, PLUGIN_FROM_PROGRAM, sizeof PLUGIN_FROM_PROGRAM);
    *fd = open(path, O_RDONLY | O_CLOEXEC);
    if (*fd >= 0)
        return 0;
    error_format(err, ENOENT, "cannot open the tgt plugin %s: %s", path, strerror(errno));
    error_next(err, "build or install it with reod, using make");
    return ENOENT;
}

/*
 * The plugin goes as descriptor 3 and the sockets by relative names, so that no path is too long or holds a
 * separator. With no portal at all tgtd would listen on 3260 everywhere, so it gets a passing one.
 */
static int spawn(struct tgtd *tgtd, int plugin, int log)
{
    char parent[64];
    snprintf(parent, sizeof parent, RING_ENV_PARENT "=%d", (int)getpid());
    char *arguments[] = {"tgtd", "--foreground", "--iscsi", "portal=127.0.0.1:0", NULL};
    char *environment[] = {"LD_PRELOAD=/proc/self/fd/3", ("TGT_IPC_SOCKET=" ADMIN_SOCKET), parent,
                           tgtd->batching ? (RING_ENV_BATCHING "=1") : NULL, NULL};
    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_addfchdir_np(&files, tgtd->directory);
    posix_spawn_file_actions_adddup2(&files, log, STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(&files, log, STDERR_FILENO);
    posix_spawn_file_actions_adddup2(&files, plugin, 3);
    posix_spawn_file_actions_addclosefrom_np(&files, 4);
    posix_spawnattr_t attributes; /* a group of its own, so that Ctrl-C reaches only reod */
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP);
    const char *program = access("/usr/sbin/tgtd", X_OK) == 0 ? "/usr/sbin/tgtd" : "tgtd";
    int code = posix_spawnp(&tgtd->pid, program, &files, &attributes, arguments, environment);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&files);
    return code;
}

static int launch(struct tgtd *tgtd, struct error *err)
{
    int plugin, log[2], code = open_plugin(&plugin, err);
    if (code)
        return code;
    code = pipe2(log, O_CLOEXEC) == 0 ? 0 : errno;
    if (!code) {
        code = spawn(tgtd, plugin, log[1]);
        close(log[1]);
        if (code)
            close(log[0]);
    }
    close(plugin);
    if (code) {
        tgtd->pid = 0;
        error_format(err, code, "cannot run tgtd: %s", strerror(code));
        if (code == ENOENT)
            error_next(err, "install it: apt-get install tgt");
        return code;
    }
    evutil_make_socket_nonblocking(log[0]);
    tgtd->log_event = event_new(tgtd->base, log[0], EV_READ | EV_PERSIST, on_log, tgtd);
    REQUIRE(tgtd->log_event && event_add(tgtd->log_event, NULL) == 0);
    return 0;
}

static int close_passing_portal(struct tgtd *tgtd)
{
    char *shown = NULL, address[64] = "";
    int code = tgtd_admin(tgtd, (struct admin){ADMIN_PORTAL, ADMIN_SHOW, .reply = &shown}, "%s", "");
    if (!code && sscanf(shown, "Portal: %63[^,]", address) != 1)
        code = EINVAL;
    free(shown);
    return code ? code
                : tgtd_admin(tgtd, (struct admin){ADMIN_PORTAL, .op = ADMIN_DELETE}, "portal=%s", address);
}

int tgtd_start(struct tgtd *tgtd, struct error *err)
{
    /* The tgtd of a reod that was just killed may still hold its lock. */
    unlinkat(tgtd->directory, ADMIN_SOCKET ".0.lock", 0);
    unlinkat(tgtd->directory, ADMIN_SOCKET ".0", 0);
    tgtd->last_line[0] = 0;
    int code = launch(tgtd, err);
    if (code)
        return code;
    uint64_t deadline = sched_now(tgtd->sched) + ADMIN_DEADLINE;
    do {
        fiber_sleep(tgtd->sched, POLL_INTERVAL);
        code = close_passing_portal(tgtd);
    } while (code == EPIPE && !tgtd->exited && sched_now(tgtd->sched) < deadline);
    if (code) {
        tgtd_end(tgtd);
        return error_set(err, EIO, "tgtd did not start: %s",
                         tgtd->last_line[0] ? tgtd->last_line : "no answer");
    }
    return 0;
}

int tgtd_end(struct tgtd *tgtd)
{
    int status = 0;
    if (!tgtd->pid)
        return status;
    kill(tgtd->pid, SIGKILL); /* it ignores SIGTERM, and holds nothing that is not also in a pool */
    while (waitpid(tgtd->pid, &status, WNOHANG) == 0)
        fiber_sleep(tgtd->sched, POLL_INTERVAL);
    int log = event_get_fd(tgtd->log_event);
    event_free(tgtd->log_event);
    close(log);
    tgtd->pid = 0;
    tgtd->exited = false;
    tgtd->line_bytes = 0;
    return status;
}
