/*
 * All interception of tgtd's system calls. It acts only in reod's own tgtd.
 *
 * tgt reads and writes one PDU for each turn of its event loop, at about ten system calls a command. With
 * batching, its connections get buffers here, and the turns are answered from those until nothing is left to
 * do; only then are replies sent, reod woken and the kernel asked. A write is always taken whole, so tgt
 * never spins on a full socket; such a connection is just not reported writable until its buffer has drained.
 *
 * With or without batching, the kernel drops a connection that takes no data, or answers no probe, for
 * STALL_MS. That is before an initiator gives it up. A socket that libiscsi has closed goes on sending its
 * writes, which would land on newer ones once the link is back.
 */
#undef _FORTIFY_SOURCE /* it defines read inline */
#include "server/tgt/plugin/plugin.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#define STALL_MS 3500
#define PROBE_SECONDS 1
#define BUFFER_BYTES (64 * KIB)
#define BULK_BYTES (16 * KIB)
#define AFTER_BULK_BYTES 512 /* are read ahead */
#define TURNS_MAX 256        /* between two looks at the kernel */
#define PEERS_MAX 8192
#define PEER_TAG 1 /* marks our own pointers among tgt's in the kernel's events */

struct buffered_socket {
    struct list link; /* in `active` while it may have something to report or send */
    int fd;
    struct epoll_event wanted; /* by tgt */
    uint32_t watched;          /* in the kernel */
    bool readable, congested, broken;
    size_t in_at, in_end, out_bytes, out_size;
    uint8_t *out, in[BUFFER_BYTES];
};

static bool started;
static struct plugin_channel *channel;
static int loop_fd;
static struct buffered_socket *peers[PEERS_MAX];
static struct list active = {&active, &active};

void sockets_start(struct plugin_channel *batched)
{
    started = true;
    channel = batched;
}

static struct buffered_socket *peer_of(int fd)
{
    return fd >= 0 && fd < PEERS_MAX ? peers[fd] : NULL;
}

static void activate(struct buffered_socket *peer)
{
    if (list_empty(&peer->link))
        list_append(&active, &peer->link);
}

static int watch(struct buffered_socket *peer, int operation)
{
    uint32_t events = peer->congested ? EPOLLOUT | (peer->wanted.events & EPOLLIN) : EPOLLIN;
    if (events == peer->watched)
        return 0;
    peer->watched = events;
    struct epoll_event event = {events, {.ptr = (char *)peer + PEER_TAG}};
    return syscall(SYS_epoll_ctl, loop_fd, operation, peer->fd, &event);
}

static void keep(struct buffered_socket *peer, const uint8_t *bytes, size_t length)
{
    if (peer->out_bytes + length > peer->out_size) {
        peer->out_size = peer->out_bytes + length;
        peer->out = must_realloc(peer->out, peer->out_size);
    }
    if (length)
        memcpy(peer->out + peer->out_bytes, bytes, length);
    peer->out_bytes += length;
}

/* Sends the buffer and then `bytes`, and keeps what the socket does not take. */
static void transmit(struct buffered_socket *peer, const uint8_t *bytes, size_t length)
{
    struct iovec parts[2] = {{peer->out, peer->out_bytes}, {(void *)bytes, length}};
    ssize_t result = sendmsg(peer->fd, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, MSG_NOSIGNAL);
    peer->broken |= result < 0 && errno != EAGAIN && errno != EINTR;
    size_t sent = peer->broken ? peer->out_bytes + length : result < 0 ? 0 : (size_t)result;
    size_t buffered = min_u64(sent, peer->out_bytes);
    peer->out_bytes -= buffered;
    memmove(peer->out, peer->out + buffered, peer->out_bytes);
    if (length)
        keep(peer, bytes + (sent - buffered), length - (sent - buffered));
    peer->congested = peer->out_bytes != 0;
    watch(peer, EPOLL_CTL_MOD);
}

EXPORTED ssize_t write(int fd, const void *bytes, size_t length)
{
    struct buffered_socket *peer = peer_of(fd);
    if (!peer)
        return syscall(SYS_write, fd, bytes, length);
    if (peer->congested || peer->out_bytes + length <= BUFFER_BYTES)
        keep(peer, bytes, length);
    else
        transmit(peer, bytes, length);
    activate(peer);
    errno = EPIPE;
    return peer->broken ? -1 : (ssize_t)length;
}

EXPORTED ssize_t read(int fd, void *bytes, size_t length)
{
    struct buffered_socket *peer = peer_of(fd);
    if (!peer)
        return syscall(SYS_read, fd, bytes, length);
    if (peer->in_at < peer->in_end) {
        length = min_u64(length, peer->in_end - peer->in_at);
        memcpy(bytes, peer->in + peer->in_at, length);
        peer->in_at += length;
        return length;
    }
    /* Bulk data is followed by more of it, which should not take the detour through the buffer. */
    size_t ahead = length >= BULK_BYTES ? AFTER_BULK_BYTES : BUFFER_BYTES;
    ssize_t result = readv(fd, (struct iovec[]){{bytes, length}, {peer->in, ahead}}, 2);
    peer->readable = result == (ssize_t)(length + ahead);
    peer->in_at = 0;
    peer->in_end = result > (ssize_t)length ? result - length : 0;
    return result - peer->in_end;
}

EXPORTED int setsockopt(int fd, int level, int name, const void *value, socklen_t length)
{
    if (peer_of(fd) && level == IPPROTO_TCP && name == TCP_CORK)
        return 0;
    return syscall(SYS_setsockopt, fd, level, name, value, length);
}

/* False for what is not a TCP connection. */
static bool limit_stalls(int fd)
{
    int listening = 1, limit = STALL_MS;
    getsockopt(fd, SOL_SOCKET, SO_ACCEPTCONN, &listening, &(socklen_t){sizeof listening});
    if (listening || setsockopt(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, &limit, sizeof limit) != 0)
        return false;
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &(int){PROBE_SECONDS}, sizeof(int));
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPINTVL, &(int){PROBE_SECONDS}, sizeof(int));
    setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    return true;
}

static void release(struct buffered_socket *peer)
{
    if (peer->out_bytes)
        transmit(peer, NULL, 0);
    peers[peer->fd] = NULL;
    list_remove(&peer->link);
    free(peer->out);
    free(peer);
}

EXPORTED int epoll_ctl(int epoll_fd, int operation, int fd, struct epoll_event *event)
{
    struct buffered_socket *peer = peer_of(fd);
    if (started && operation == EPOLL_CTL_ADD && limit_stalls(fd) && channel && fd < PEERS_MAX) {
        loop_fd = epoll_fd;
        peer = peers[fd] = must_alloc(sizeof *peer);
        peer->fd = fd;
        peer->out = must_realloc(NULL, peer->out_size = BUFFER_BYTES);
        list_init(&peer->link);
    }
    if (peer && operation != EPOLL_CTL_DEL) {
        peer->wanted = *event;
        activate(peer);
        if (watch(peer, operation) == 0)
            return 0;
        release(peer);
        return -1;
    }
    if (peer)
        release(peer);
    return syscall(SYS_epoll_ctl, epoll_fd, operation, fd, event);
}

static int report(struct epoll_event *events, int max)
{
    int count = 0;
    LIST_EACH (struct buffered_socket, peer, &active, link) {
        bool input = peer->readable || peer->in_at < peer->in_end;
        uint32_t ready = peer->wanted.events & ((input ? EPOLLIN : 0) | (peer->congested ? 0 : EPOLLOUT));
        if (ready && count < max)
            events[count++] = (struct epoll_event){ready, peer->wanted.data};
        else if (!ready && (!peer->out_bytes || peer->congested))
            list_remove(&peer->link);
    }
    return count;
}

/* Takes in the events of peers, and returns how many others are left at the front. */
static int absorb(struct epoll_event *events, int count)
{
    int others = 0;
    for (int i = 0; i < count; i++) {
        if (!((uintptr_t)events[i].data.ptr & PEER_TAG)) {
            events[others++] = events[i];
            continue;
        }
        struct buffered_socket *peer = (struct buffered_socket *)((char *)events[i].data.ptr - PEER_TAG);
        peer->readable |= (events[i].events & ~EPOLLOUT) != 0;
        if (peer->congested && (events[i].events & ~EPOLLIN))
            transmit(peer, NULL, 0);
        activate(peer);
    }
    return others;
}

EXPORTED int epoll_wait(int epoll_fd, struct epoll_event *events, int max, int timeout)
{
    static unsigned turns;
    if (!channel)
        return epoll_pwait(epoll_fd, events, max, timeout, NULL);
    int count = report(events, max);
    if (count && ++turns < TURNS_MAX)
        return count;
    turns = 0;
    channel_flush(channel);
    LIST_EACH (struct buffered_socket, peer, &active, link)
        if (peer->out_bytes && !peer->congested)
            transmit(peer, NULL, 0);
    count = epoll_pwait(epoll_fd, events, max, count ? 0 : timeout, NULL);
    if (count < 0)
        return count;
    count = absorb(events, count);
    return count + report(events + count, max - count);
}
