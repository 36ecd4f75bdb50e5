#include "server/nbd/liveness.h"

#include "proto/loop/loop.h"

#include <linux/sockios.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/ioctl.h>

/* An idle client's host is probed every second, and given up after two minutes. */
#define PROBE_SECONDS 1
#define PROBES_MAX 120
#define SLACK (250 * MILLISECOND) /* for the answer to a probe, and for our own timer */
#define ANSWER_DUE (PROBE_SECONDS * SECOND + SLACK)
#define LOOK_INTERVAL (100 * MILLISECOND) /* while we send, or begin writes */

/* For how long its host has sent nothing at all, and no data. */
struct quiet {
    uint64_t host, data;
};

/* From now on, only bytes that have not been sent yet prove anything. */
static void distrust_old_bytes(struct liveness *liveness)
{
    int unacknowledged = 0;
    ioctl(liveness->fd, SIOCOUTQ, &unacknowledged);
    liveness->needs_new_bytes = true;
    liveness->old_bytes = liveness->taken_bytes + (uint64_t)unacknowledged;
}

static struct quiet look(struct liveness *liveness)
{
    uint64_t now = sched_now(liveness->sched);
    struct tcp_info info = {0};
    socklen_t length = sizeof info;
    if (getsockopt(liveness->fd, IPPROTO_TCP, TCP_INFO, &info, &length) != 0)
        return (struct quiet){NEVER, NEVER};
    struct quiet quiet = {min_u64(info.tcpi_last_ack_recv, info.tcpi_last_data_recv) * MILLISECOND,
                          info.tcpi_last_data_recv * MILLISECOND};
    if (info.tcpi_bytes_acked > liveness->taken_bytes)
        liveness->taken_at = liveness->looked_at;
    liveness->taken_bytes = info.tcpi_bytes_acked;
    liveness->needs_new_bytes &= liveness->taken_bytes <= liveness->old_bytes;
    /* TCP may repeat what a brief outage has lost seconds later. If we have stood still, we cannot tell. */
    if (quiet.host >= ANSWER_DUE || now > liveness->watch_due + SLACK)
        distrust_old_bytes(liveness);
    liveness->looked_at = now;
    return quiet;
}

/* In time to see that an answer is overdue, which the next bytes would hide. */
static void plan_watch(struct liveness *liveness, uint64_t quiet)
{
    uint64_t delay = min_u64(quiet < ANSWER_DUE ? ANSWER_DUE - quiet : NEVER, PROBE_SECONDS * SECOND);
    liveness->watch_due = sched_now(liveness->sched) + delay;
    timer_start(liveness->watch, delay);
}

static void watch(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    struct liveness *liveness = argument;
    plan_watch(liveness, look(liveness).host);
}

void liveness_init(struct liveness *liveness, struct event_base *events, struct sched *sched, int fd,
                   bool tcp)
{
    *liveness = (struct liveness){sched, fd, .looked_at = sched_now(sched)};
    if (!tcp)
        return;
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &(int){PROBE_SECONDS}, sizeof(int));
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPINTVL, &(int){PROBE_SECONDS}, sizeof(int));
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPCNT, &(int){PROBES_MAX}, sizeof(int));
    setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    liveness->watch = timer_new(events, watch, liveness);
    plan_watch(liveness, 0);
}

void liveness_free(struct liveness *liveness)
{
    if (liveness->watch)
        event_free(liveness->watch);
}

void liveness_heard(struct liveness *liveness)
{
    liveness->open_at = sched_now(liveness->sched);
}

void liveness_sending(struct liveness *liveness)
{
    if (liveness->watch && sched_now(liveness->sched) - liveness->looked_at > LOOK_INTERVAL)
        look(liveness);
}

/* Only bytes that its host takes count then. */
static bool is_in_doubt(const struct liveness *liveness)
{
    return liveness->needs_new_bytes || liveness->sends_no_more;
}

/* Without a system call, as nearly every write finds it. */
static bool is_known(const struct liveness *liveness, enum nbd_input input, uint64_t period)
{
    uint64_t now = sched_now(liveness->sched);
    /* Bytes that end a pause, the link's or our own, may be old ones with the socket's end behind them. */
    if (now - liveness->polled_at > LOOK_INTERVAL)
        return false;
    if (!liveness->watch)
        return now - liveness->open_at <= period;
    if (is_in_doubt(liveness) || input == NBD_INPUT_UNREAD || now > liveness->watch_due + SLACK)
        return false;
    return now - (input == NBD_INPUT_NEW ? liveness->open_at : liveness->taken_at) <= period;
}

int liveness_check(struct liveness *liveness, enum nbd_input input, uint64_t period)
{
    uint64_t now = sched_now(liveness->sched);
    struct pollfd closed = {liveness->fd, .events = POLLRDHUP};
    if (is_known(liveness, input, period))
        return 0;
    poll(&closed, 1, 0);
    if (closed.revents & ~POLLRDHUP)
        return EPIPE;
    bool has_just_ended = closed.revents && !liveness->sends_no_more;
    liveness->sends_no_more = closed.revents != 0;
    liveness->polled_at = now;
    if (!liveness->watch) {
        liveness->open_at = now;
        return 0;
    }
    struct quiet quiet = look(liveness);
    if (has_just_ended)
        distrust_old_bytes(liveness);
    if (!liveness->needs_new_bytes && now - liveness->taken_at <= period)
        return 0;
    if (quiet.host > period) /* bytes that we sent now would prove nothing */
        return EAGAIN;
    bool is_sending = input == NBD_INPUT_UNREAD || (input == NBD_INPUT_OLD && quiet.data <= period);
    if (is_in_doubt(liveness) || is_sending)
        return ENODATA;
    liveness->open_at = now - quiet.host;
    return 0;
}
