#include "server/tgt/link.h"

#include <event2/event.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#define LINKS_MAX 16
/* A plugin that is turned away tries again twice a second, and each event raises an alert. */
#define COMPLAINT_INTERVAL (600 * SECOND)

/* The socket stays open until the last command has ended: the plugin sends them again once it closes. */
static void reap(void *argument)
{
    struct link *link = argument;
    link_lose_nexuses(link);
    group_wait(&link->fibers);
    struct event *events[] = {link->socket_event, link->request_event, link->flush_event};
    for (size_t i = 0; i < COUNT_OF(events); i++)
        if (events[i])
            event_free(events[i]);
    for (int i = 0; i < RING_FDS; i++)
        if (link->fds[i] >= 0)
            close(link->fds[i]);
    close(link->socket);
    if (link->ring)
        munmap(link->ring, sizeof *link->ring);
    for (size_t i = 0; i < RING_UNITS; i++)
        free(link->units[i]);
    free(link);
}

static void link_close(struct link *link, const char *fault)
{
    if (fault)
        gateway_event(link->iscsi->gateway, "dropped the link to a tgtd: %s", fault);
    link->closed = true;
    list_remove(&link->link);
    event_del(link->socket_event);
    if (link->request_event)
        event_del(link->request_event);
    group_spawn(&link->iscsi->fibers, reap, link);
}

static void on_requests(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    const char *fault = link_take_requests(argument);
    if (fault)
        link_close(argument, fault);
}

static void on_flush(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    link_flush(argument);
}

static const char *receive_hello(struct link *link)
{
    struct ring_hello hello = {0};
    _Alignas(struct cmsghdr) char control[CMSG_LEN(sizeof link->fds)];
    struct iovec part = {&hello, sizeof hello};
    struct msghdr message = {
        .msg_iov = &part, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
    if (recvmsg(link->socket, &message, MSG_CMSG_CLOEXEC) <= 0)
        return "it said nothing";
    struct cmsghdr *rights = CMSG_FIRSTHDR(&message);
    if (rights && rights->cmsg_level == SOL_SOCKET && rights->cmsg_type == SCM_RIGHTS)
        memcpy(link->fds, CMSG_DATA(rights), rights->cmsg_len - CMSG_LEN(0));
    if (hello.magic != RING_MAGIC || hello.version != RING_VERSION || link->fds[RING_FDS - 1] < 0)
        return "its bs_reo.so is of another version; restart that tgtd";
    return NULL;
}

/* Memory that could shrink would fault under us, and a descriptor that blocks would stop the loop. */
static const char *map_ring(struct link *link)
{
    struct event_base *base = link->iscsi->options.base;
    struct stat status;
    int memory = link->fds[RING_FD_MEMORY], seals = fcntl(memory, F_GET_SEALS);
    if (seals < 0 || !(seals & F_SEAL_SHRINK) || fstat(memory, &status) != 0 ||
        status.st_size != sizeof *link->ring)
        return "its memory is not a sealed ring";
    void *ring = mmap(NULL, sizeof *link->ring, PROT_READ | PROT_WRITE, MAP_SHARED, memory, 0);
    if (ring == MAP_FAILED)
        return "its memory cannot be mapped";
    link->ring = ring;
    /* Edge-triggered, so the eventfd never has to be read. */
    link->request_event =
        event_new(base, link->fds[RING_FD_REQUESTS], EV_READ | EV_PERSIST | EV_ET, on_requests, link);
    link->flush_event = event_new(base, -1, 0, on_flush, link);
    REQUIRE(link->request_event && link->flush_event);
    if (evutil_make_socket_nonblocking(link->fds[RING_FD_REPLIES]) != 0 ||
        event_add(link->request_event, NULL) != 0)
        return "its doorbells do not work";
    return NULL;
}

static bool may_complain(struct iscsi_service *iscsi)
{
    uint64_t now = sched_now(iscsi->options.sched);
    if (now < iscsi->next_complaint)
        return false;
    iscsi->next_complaint = now + COMPLAINT_INTERVAL;
    return true;
}

static void on_socket(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    struct link *link = argument;
    if (link->ring) {
        link_close(link, NULL);
        return;
    }
    const char *fault = receive_hello(link);
    if (fault)
        link_close(link, may_complain(link->iscsi) ? fault : NULL);
    else if ((fault = map_ring(link)))
        link_close(link, fault);
}

static void on_connect(evutil_socket_t listener, short what, void *argument)
{
    (void)what;
    struct iscsi_service *iscsi = argument;
    struct ucred peer;
    size_t count = 0;
    int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd < 0)
        return;
    LIST_EACH (struct link, link, &iscsi->links, link)
        count++;
    bool known = getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}) == 0;
    bool private = known && iscsi->tgtd.pid && peer.pid == iscsi->tgtd.pid;
    if (!known || (peer.uid != 0 && peer.uid != geteuid()) || (count >= LINKS_MAX && !private)) {
        close(fd);
        return;
    }
    struct link *link = must_alloc(sizeof *link);
    link->iscsi = iscsi;
    link->private = private;
    link->socket = fd;
    memset(link->fds, -1, sizeof link->fds);
    group_init(&link->fibers, iscsi->options.sched);
    list_append(&iscsi->links, &link->link);
    link->socket_event = event_new(iscsi->options.base, fd, EV_READ | EV_PERSIST, on_socket, link);
    REQUIRE(link->socket_event && event_add(link->socket_event, NULL) == 0);
}

int links_listen(struct iscsi_service *iscsi, struct error *err)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/" RING_SOCKET,
             iscsi->tgtd.directory);
    unlink(address.sun_path);
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0 || bind(fd, (struct sockaddr *)&address, sizeof address) != 0 || listen(fd, LINKS_MAX) != 0) {
        int code = error_set(err, errno, "cannot make a socket in the state directory: %s", strerror(errno));
        if (fd >= 0)
            close(fd);
        return code;
    }
    iscsi->listener = event_new(iscsi->options.base, fd, EV_READ | EV_PERSIST, on_connect, iscsi);
    REQUIRE(iscsi->listener && event_add(iscsi->listener, NULL) == 0);
    return 0;
}

void links_close(struct iscsi_service *iscsi)
{
    if (iscsi->listener) {
        int fd = event_get_fd(iscsi->listener);
        event_free(iscsi->listener);
        close(fd);
    }
    LIST_EACH (struct link, link, &iscsi->links, link)
        link_close(link, NULL);
}

void links_close_private(struct iscsi_service *iscsi)
{
    LIST_EACH (struct link, link, &iscsi->links, link)
        if (link->private)
            link_close(link, NULL);
}

void links_note_missing(struct iscsi_service *iscsi, bool missing)
{
    LIST_EACH (struct link, link, &iscsi->links, link)
        if (link->ring)
            atomic_store(&link->ring->targets_missing, missing);
}

bool links_have_private(const struct iscsi_service *iscsi)
{
    LIST_EACH (struct link, link, &iscsi->links, link)
        if (link->private && link->ring)
            return true;
    return false;
}

const struct block_session *links_find_session(const struct iscsi_service *iscsi, uint64_t session)
{
    LIST_EACH (struct link, link, &iscsi->links, link)
        for (size_t i = 0; link->private && i < RING_NEXUSES; i++)
            if (link->nexuses[i].session && (uint16_t)link->nexuses[i].serial == session)
                return link->nexuses[i].session;
    return NULL;
}
