#include "server/nbd/presence.h"

#include "proto/loop/loop.h"

#include <linux/sockios.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/ioctl.h>

/* An idle client's host is probed every second, and given up after two minutes. */
#define PROBE_SECONDS 1
#define PROBES_MAX 120
#define SILENCE_MAX (2 * PROBE_SECONDS * SECOND)
#define SLACK (250 * MILLISECOND) /* for the answer to a probe, and for our own timer */
#define ANSWER_DUE (PROBE_SECONDS * SECOND + SLACK)
#define LOOK_INTERVAL (100 * MILLISECOND) /* while we send, or begin writes */

/* For how long its host has sent nothing at all, and no data. */
struct quiet {
    uint64_t host, data;
};

/* From now on, only bytes that have not been sent yet prove anything. */
static void distrust_old_bytes(struct presence *presence)
{
    int unacknowledged = 0;
    ioctl(presence->fd, SIOCOUTQ, &unacknowledged);
    presence->needs_new_bytes = true;
    presence->old_bytes = presence->taken_bytes + (uint64_t)unacknowledged;
}

static struct quiet look(struct presence *presence)
{
    uint64_t now = sched_now(presence->sched);
    struct tcp_info info = {0};
    socklen_t length = sizeof info;
    if (getsockopt(presence->fd, IPPROTO_TCP, TCP_INFO, &info, &length) != 0)
        return (struct quiet){NEVER, NEVER};
    struct quiet quiet = {min_u64(info.tcpi_last_ack_recv, info.tcpi_last_data_recv) * MILLISECOND,
                          info.tcpi_last_data_recv * MILLISECOND};
    if (info.tcpi_bytes_acked > presence->taken_bytes) {
        presence->taken_at = presence->looked_at;
        presence->missed_probe = false;
    }
    presence->missed_probe |= quiet.host >= ANSWER_DUE || now > presence->watch_due + SLACK;
    presence->taken_bytes = info.tcpi_bytes_acked;
    presence->needs_new_bytes &= presence->taken_bytes <= presence->old_bytes;
    /* If we have stood still ourselves, we cannot tell. */
    if (quiet.host > SILENCE_MAX || now - presence->looked_at > SILENCE_MAX)
        distrust_old_bytes(presence);
    presence->looked_at = now;
    return quiet;
}

/* In time to see that an answer is overdue, which the next bytes would hide. */
static void plan_watch(struct presence *presence, uint64_t quiet)
{
    uint64_t delay = min_u64(quiet < ANSWER_DUE ? ANSWER_DUE - quiet : NEVER, PROBE_SECONDS * SECOND);
    presence->watch_due = sched_now(presence->sched) + delay;
    timer_start(presence->watch, delay);
}

static void watch(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    struct presence *presence = argument;
    plan_watch(presence, look(presence).host);
}

void presence_init(struct presence *presence, struct event_base *events, struct sched *sched, int fd,
                   bool tcp)
{
    *presence = (struct presence){sched, fd, .looked_at = sched_now(sched)};
    if (!tcp)
        return;
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &(int){PROBE_SECONDS}, sizeof(int));
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPINTVL, &(int){PROBE_SECONDS}, sizeof(int));
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPCNT, &(int){PROBES_MAX}, sizeof(int));
    setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    presence->watch = timer_new(events, watch, presence);
    plan_watch(presence, 0);
}

void presence_free(struct presence *presence)
{
    if (presence->watch)
        event_free(presence->watch);
}

void presence_heard(struct presence *presence)
{
    presence->open_at = sched_now(presence->sched);
}

void presence_sending(struct presence *presence)
{
    if (presence->watch && sched_now(presence->sched) - presence->looked_at > LOOK_INTERVAL)
        look(presence);
}

/* Only bytes that its host takes count then. */
static bool is_in_doubt(const struct presence *presence)
{
    return presence->needs_new_bytes || presence->missed_probe || presence->sends_no_more;
}

/* Without a system call, as nearly every write finds it. */
static bool is_known(const struct presence *presence, enum nbd_input input, uint64_t period)
{
    uint64_t now = sched_now(presence->sched);
    /* Bytes that end a pause, the link's or our own, may be old ones with the socket's end behind them. */
    if (now - presence->polled_at > LOOK_INTERVAL)
        return false;
    if (!presence->watch)
        return now - presence->open_at <= period;
    if (is_in_doubt(presence) || input == NBD_INPUT_UNREAD || now > presence->watch_due + SLACK)
        return false;
    return now - (input == NBD_INPUT_NEW ? presence->open_at : presence->taken_at) <= period;
}

int presence_check(struct presence *presence, enum nbd_input input, uint64_t period)
{
    uint64_t now = sched_now(presence->sched);
    struct pollfd closed = {presence->fd, .events = POLLRDHUP};
    if (is_known(presence, input, period))
        return 0;
    poll(&closed, 1, 0);
    if (closed.revents & ~POLLRDHUP)
        return EPIPE;
    bool has_just_ended = closed.revents && !presence->sends_no_more;
    presence->sends_no_more = closed.revents != 0;
    presence->polled_at = now;
    if (!presence->watch) {
        presence->open_at = now;
        return 0;
    }
    struct quiet quiet = look(presence);
    if (has_just_ended)
        distrust_old_bytes(presence);
    if (!presence->needs_new_bytes && now - presence->taken_at <= period)
        return 0;
    if (quiet.host > period) /* bytes that we sent now would prove nothing */
        return EAGAIN;
    bool is_sending = input == NBD_INPUT_UNREAD || (input == NBD_INPUT_OLD && quiet.data <= period);
    if (is_in_doubt(presence) || is_sending)
        return ENODATA;
    presence->open_at = now - quiet.host;
    return 0;
}
