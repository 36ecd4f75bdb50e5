/* A stream over a socket, in the clear or with TLS. */
#include "proto/loop/loop.h"
#include "server/nbd/liveness.h"
#include "server/nbd/state.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <unistd.h>

#define TLS_RECORD_BYTES (16 * KIB)
#define BYTES_PER_TURN (2 * MIB) /* each way, before other fibers and sockets get theirs */
#define DRAINED_TIME (10 * MILLISECOND)

/* One direction. Its event stays added while fibers keep waiting for it, which saves two system calls each
 * time. */
struct socket_side {
    struct event *event;
    struct waitq woken;
    unsigned waiters;
    size_t turn_bytes;
};

struct nbd_socket {
    struct nbd_stream public;
    struct sched *sched;
    SSL_CTX *const *tls;
    SSL *ssl;
    int fd;
    bool cut;
    bool drained;     /* the last read left nothing, so the next would only say so */
    uint64_t read_at; /* the time of that read */
    struct liveness liveness;
    struct socket_side in, out;
    uint8_t *record; /* for TLS: gathers small parts */
};

static struct nbd_socket *socket_of(struct nbd_stream *stream)
{
    return CONTAINER_OF(stream, struct nbd_socket, public);
}

static void on_ready(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    struct socket_side *side = argument;
    if (side->waiters)
        waitq_wake(&side->woken);
    else
        event_del(side->event);
}

static bool await(struct nbd_socket *socket, struct socket_side *side, uint64_t deadline)
{
    if (socket->cut)
        return false;
    event_add(side->event, NULL);
    side->waiters++;
    bool in_time = waitq_wait_until(&side->woken, deadline);
    side->waiters--;
    side->turn_bytes = 0;
    if (in_time && side == &socket->in) /* whatever has come is new */
        liveness_heard(&socket->liveness);
    return in_time && !socket->cut;
}

/* False if the socket has been cut. */
static bool take_turn(struct nbd_socket *socket, struct socket_side *side)
{
    if (side->turn_bytes >= BYTES_PER_TURN) {
        side->turn_bytes = 0;
        fiber_yield(socket->sched);
    }
    return !socket->cut;
}

/* After an SSL call that did nothing. True if it should be made again. */
static bool await_tls(struct nbd_socket *socket, int result, uint64_t deadline)
{
    int kind = SSL_get_error(socket->ssl, result);
    if (kind != SSL_ERROR_WANT_READ && kind != SSL_ERROR_WANT_WRITE)
        return false;
    return await(socket, kind == SSL_ERROR_WANT_READ ? &socket->in : &socket->out, deadline);
}

static size_t receive_tls(struct nbd_socket *socket, struct iovec part, uint64_t deadline)
{
    int result;
    do {
        ERR_clear_error(); /* the queue is shared with every other user of OpenSSL on this thread */
        result = SSL_read(socket->ssl, part.iov_base, (int)part.iov_len);
    } while (result <= 0 && await_tls(socket, result, deadline));
    return result > 0 ? (size_t)result : 0;
}

static size_t receive_plain(struct nbd_socket *socket, const struct iovec *parts, size_t count,
                            uint64_t deadline)
{
    struct msghdr message = {.msg_iov = (struct iovec *)parts, .msg_iovlen = count};
    size_t room = 0;
    for (size_t i = 0; i < count; i++)
        room += parts[i].iov_len;
    if (sched_now(socket->sched) - socket->read_at > DRAINED_TIME) /* or old bytes would pass for new ones */
        socket->drained = false;
    while (!socket->drained || await(socket, &socket->in, deadline)) {
        ssize_t result = recvmsg(socket->fd, &message, 0);
        socket->read_at = sched_now(socket->sched);
        socket->drained = result < (ssize_t)room;
        if (result >= 0 || errno != EAGAIN)
            return result > 0 ? (size_t)result : 0;
    }
    return 0;
}

static size_t receive(struct nbd_stream *stream, const struct iovec *parts, size_t count, uint64_t deadline)
{
    struct nbd_socket *socket = socket_of(stream);
    if (!take_turn(socket, &socket->in))
        return 0;
    size_t moved =
        socket->ssl ? receive_tls(socket, parts[0], deadline) : receive_plain(socket, parts, count, deadline);
    socket->in.turn_bytes += moved;
    return moved;
}

/* One full record, if there is that much. */
static size_t send_tls(struct nbd_socket *socket, const struct iovec *parts, size_t count, uint64_t deadline)
{
    struct encoder out = {socket->record, .size = TLS_RECORD_BYTES};
    bool in_place = parts->iov_len >= TLS_RECORD_BYTES;
    for (size_t i = 0; !in_place && i < count && out.used < out.size; i++)
        put_bytes(&out, parts[i].iov_base, min_u64(parts[i].iov_len, out.size - out.used));
    int result;
    do {
        ERR_clear_error();
        result = SSL_write(socket->ssl, in_place ? parts->iov_base : out.bytes,
                           (int)(in_place ? out.size : out.used));
    } while (result <= 0 && await_tls(socket, result, deadline));
    return result > 0 ? (size_t)result : 0;
}

static size_t send_plain(struct nbd_socket *socket, const struct iovec *parts, size_t count,
                         uint64_t deadline)
{
    struct msghdr message = {.msg_iov = (struct iovec *)parts, .msg_iovlen = count};
    ssize_t result;
    do
        result = sendmsg(socket->fd, &message, MSG_NOSIGNAL);
    while (result < 0 && errno == EAGAIN && await(socket, &socket->out, deadline));
    return result > 0 ? (size_t)result : 0;
}

static size_t send_some(struct nbd_stream *stream, const struct iovec *parts, size_t count, uint64_t deadline)
{
    struct nbd_socket *socket = socket_of(stream);
    if (!take_turn(socket, &socket->out))
        return 0;
    liveness_sending(&socket->liveness);
    size_t moved = (socket->ssl ? send_tls : send_plain)(socket, parts, count, deadline);
    socket->out.turn_bytes += moved;
    return moved;
}

static int start_tls(struct nbd_stream *stream, uint64_t deadline, struct error *err)
{
    struct nbd_socket *socket = socket_of(stream);
    socket->record = must_alloc(TLS_RECORD_BYTES);
    socket->ssl = SSL_new(*socket->tls);
    REQUIRE(socket->ssl && SSL_set_fd(socket->ssl, socket->fd));
    SSL_set_read_ahead(socket->ssl, 1);
    SSL_set_default_read_buffer_len(socket->ssl, NBD_INPUT_BYTES);
    SSL_set_num_tickets(socket->ssl, 0);
    int result;
    do {
        ERR_clear_error();
        result = SSL_accept(socket->ssl);
    } while (result != 1 && await_tls(socket, result, deadline));
    const char *reason = ERR_reason_error_string(ERR_peek_error());
    ERR_clear_error();
    if (result == 1)
        return 0;
    return error_set(err, EPROTO, "the TLS handshake failed: %s",
                     reason ? reason : "the client did not finish it");
}

static int check_client(struct nbd_stream *stream, enum nbd_input input, uint64_t period)
{
    return liveness_check(&socket_of(stream)->liveness, input, period);
}

static void cut(struct nbd_stream *stream)
{
    struct nbd_socket *socket = socket_of(stream);
    socket->cut = true;
    shutdown(socket->fd, SHUT_RDWR);
    waitq_wake(&socket->in.woken);
    waitq_wake(&socket->out.woken);
}

static void close_socket(struct nbd_stream *stream)
{
    struct nbd_socket *socket = socket_of(stream);
    if (socket->ssl && !socket->cut)
        SSL_shutdown(socket->ssl);
    ERR_clear_error();
    SSL_free(socket->ssl);
    event_free(socket->in.event);
    event_free(socket->out.event);
    liveness_free(&socket->liveness);
    close(socket->fd);
    free(socket->record);
    free(socket);
}

static void side_init(struct socket_side *side, const struct nbd_options *options, int fd, short what)
{
    side->event = event_new(options->base, fd, (short)(what | EV_PERSIST), on_ready, side);
    REQUIRE(side->event);
    waitq_init(&side->woken, options->sched);
}

struct nbd_stream *nbd_socket_open(const struct nbd_options *options, int fd, bool tcp)
{
    static const struct nbd_stream_ops ops = {receive, send_some, start_tls, check_client, cut, close_socket};
    struct nbd_socket *socket = must_alloc(sizeof *socket);
    *socket = (struct nbd_socket){{.ops = &ops}, options->sched, options->tls, .fd = fd};
    side_init(&socket->in, options, fd, EV_READ);
    side_init(&socket->out, options, fd, EV_WRITE);
    liveness_init(&socket->liveness, options->base, options->sched, fd, tcp);
    if (tcp)
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    return &socket->public;
}
