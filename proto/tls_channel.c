/* libevent's own TLS layer reads one record in each turn of the loop, which a busy loop makes far too few. */
#include "proto/tls_channel.h"

#include "proto/loop/loop.h"
#include "proto/silence.h"

#include <event2/buffer.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define RECORD_BYTES (16 * KIB)
#define BYTES_PER_TURN MIB

struct tls_channel {
    struct channel public;
    int fd;
    SSL *ssl;
    struct event *readable, *writable, *read_more, *tick;
    struct evbuffer *backlog;
    struct frame_reader reader;
    bool secured, paused, sent_lately;
    struct silence_watch watch;
    uint64_t signs;
    struct error why;
};

static struct tls_channel *channel_of(const struct channel *public)
{
    return CONTAINER_OF(public, struct tls_channel, public);
}

static void tell_progress(const struct tls_channel *channel)
{
    const struct channel_owner *owner = &channel->public.owner;
    if (owner->progressed)
        owner->progressed(owner->context);
}

static void end(struct tls_channel *channel)
{
    struct error why = channel->why;
    event_del(channel->readable);
    event_del(channel->writable);
    event_del(channel->read_more);
    event_del(channel->tick);
    channel->public.owner.ended(channel->public.owner.context, &why);
}

/* After an SSL call that did nothing. Returns EAGAIN if it only has to wait. */
static int diagnose(struct tls_channel *channel, int result)
{
    int cause = errno, kind = SSL_get_error(channel->ssl, result);
    struct error *why = &channel->why;
    if (kind == SSL_ERROR_WANT_WRITE)
        event_add(channel->writable, NULL);
    if (kind == SSL_ERROR_WANT_READ || kind == SSL_ERROR_WANT_WRITE)
        return EAGAIN;
    if (kind == SSL_ERROR_SSL) {
        const char *reason = ERR_reason_error_string(ERR_peek_error());
        ERR_clear_error();
        if (channel->secured)
            return error_set(why, EPROTO, "TLS failed (%s)", reason ? reason : "no reason given");
        error_format(why, EACCES,
                     "the TLS handshake failed (%s): the keys differ, or the peer is not part of REO",
                     reason ? reason : "no reason given");
        error_next(why, "give every reod and reo-node the same --key-file");
        return EACCES;
    }
    if (kind == SSL_ERROR_SYSCALL && cause && cause != ECONNRESET && cause != EPIPE)
        return error_set(why, EHOSTUNREACH, "%s", strerror(cause));
    if (channel->reader.filled)
        return error_set(why, EHOSTUNREACH, "the connection ended in a truncated frame");
    return error_set(why, ECONNRESET, "the connection was closed");
}

static void send_header(struct tls_channel *channel, size_t message_bytes, size_t bulk_bytes)
{
    uint8_t header[FRAME_HEADER_BYTES];
    frame_header_encode(header, message_bytes, bulk_bytes);
    if (!evbuffer_get_length(channel->backlog))
        event_active(channel->writable, EV_WRITE, 0);
    REQUIRE(evbuffer_add(channel->backlog, header, sizeof header) == 0);
    channel->sent_lately = true;
}

static int shake_hands(struct tls_channel *channel)
{
    if (channel->secured)
        return 0;
    int result = SSL_do_handshake(channel->ssl);
    if (result != 1)
        return diagnose(channel, result);
    channel->secured = true;
    send_header(channel, 0, 0); /* tells the peer our version */
    event_active(channel->read_more, 0, 0);
    tell_progress(channel);
    return 0;
}

static int take_bytes(struct tls_channel *channel, size_t bytes)
{
    struct frame frame;
    int status = frame_reader_advance(&channel->reader, bytes, &frame, &channel->why);
    if (status)
        return status == EAGAIN ? 0 : status;
    if (frame.message_bytes && !channel->public.owner.received(channel->public.owner.context, &frame))
        status = error_set(&channel->why, EPROTO, "a malformed message arrived");
    frame_free(&frame);
    return status;
}

static int receive(struct tls_channel *channel)
{
    int status = 0;
    for (size_t total = 0; !status && !channel->paused;) {
        if (total >= BYTES_PER_TURN) {
            timer_start(channel->read_more, 0); /* what OpenSSL has buffered wakes no one */
            break;
        }
        struct iovec space = frame_reader_space(&channel->reader);
        int result = SSL_read(channel->ssl, space.iov_base, (int)space.iov_len);
        if (result <= 0)
            return diagnose(channel, result);
        total += (size_t)result;
        status = take_bytes(channel, (size_t)result);
    }
    return status;
}

static int transmit(struct tls_channel *channel)
{
    int status = 0;
    for (size_t total = 0, length; !status && (length = evbuffer_get_length(channel->backlog));
         total += length) {
        if (total >= BYTES_PER_TURN) {
            event_add(channel->writable, NULL);
            break;
        }
        length = min_u64(length, RECORD_BYTES);
        int result = SSL_write(channel->ssl, evbuffer_pullup(channel->backlog, (ssize_t)length), (int)length);
        if (result <= 0)
            status = diagnose(channel, result);
        else
            evbuffer_drain(channel->backlog, (size_t)result);
    }
    tell_progress(channel);
    return status;
}

static void on_ready(evutil_socket_t fd, short what, void *argument)
{
    (void)fd;
    struct tls_channel *channel = argument;
    ERR_clear_error(); /* the queue is shared with every other user of OpenSSL on this thread */
    errno = 0;
    int status = shake_hands(channel);
    if (!status)
        status = what & EV_WRITE ? transmit(channel) : receive(channel);
    if (status && status != EAGAIN)
        end(channel);
}

/* A count that changes while the peer lives. If we are not reading, that shows in what it takes from us. */
static uint64_t signs_of_life(const struct tls_channel *channel)
{
    BIO *socket = SSL_get_rbio(channel->ssl);
    int unacknowledged = 0;
    if (!channel->paused)
        return BIO_number_read(socket);
    ioctl(channel->fd, SIOCOUTQ, &unacknowledged);
    return BIO_number_read(socket) + BIO_number_written(socket) - (uint64_t)unacknowledged;
}

static void on_tick(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    struct tls_channel *channel = argument;
    uint64_t signs = signs_of_life(channel);
    bool alive = channel->secured && signs != channel->signs;
    channel->signs = signs;
    if (!silence_tick(&channel->watch, clock_now(), alive)) {
        error_format(&channel->why, EHOSTUNREACH, "no sign of life for %.1f s",
                     (double)channel->watch.patience / SECOND);
        end(channel);
        return;
    }
    if (channel->secured && !channel->sent_lately && !evbuffer_get_length(channel->backlog))
        send_header(channel, 0, 0);
    else
        channel->sent_lately = false;
    timer_start(channel->tick, SILENCE_TICK);
}

static void hang_up(struct channel *public)
{
    struct tls_channel *channel = channel_of(public);
    event_free(channel->readable);
    event_free(channel->writable);
    event_free(channel->read_more);
    event_free(channel->tick);
    evbuffer_free(channel->backlog);
    frame_free(&channel->reader.frame);
    SSL_free(channel->ssl);
    /* A reset drops what the kernel has not sent, so that no request we gave up on arrives later. */
    setsockopt(channel->fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = channel->secured},
               sizeof(struct linger));
    close(channel->fd);
    free(channel);
}

void tls_channel_offer_key(struct channel *channel, size_t index)
{
    tls_choose_key(channel_of(channel)->ssl, index);
}

bool tls_channel_is_secured(const struct channel *channel)
{
    return channel_of(channel)->secured;
}

/* The backlog is sent at the end of the loop's turn. */
static void send_frame(struct channel *public, const ProtobufCMessage *message, const struct iovec *bulk,
                       int bulk_count)
{
    struct tls_channel *channel = channel_of(public);
    size_t message_bytes = protobuf_c_message_get_packed_size(message), bulk_bytes = 0;
    struct evbuffer_iovec space;
    for (int i = 0; i < bulk_count; i++)
        bulk_bytes += bulk[i].iov_len;
    REQUIRE(message_bytes > 0 && message_bytes <= FRAME_MESSAGE_BYTES_MAX);
    send_header(channel, message_bytes, bulk_bytes);
    REQUIRE(evbuffer_reserve_space(channel->backlog, (ssize_t)(message_bytes + bulk_bytes), &space, 1) == 1);
    space.iov_len = protobuf_c_message_pack(message, space.iov_base);
    for (int i = 0; i < bulk_count; space.iov_len += bulk[i++].iov_len)
        if (bulk[i].iov_len)
            memcpy((uint8_t *)space.iov_base + space.iov_len, bulk[i].iov_base, bulk[i].iov_len);
    REQUIRE(evbuffer_commit_space(channel->backlog, &space, 1) == 0);
}

static size_t backlog_bytes(const struct channel *channel)
{
    return evbuffer_get_length(channel_of(channel)->backlog);
}

static void pause_reading(struct channel *public, bool paused)
{
    struct tls_channel *channel = channel_of(public);
    if (paused == channel->paused)
        return;
    channel->paused = paused;
    if (paused) {
        event_del(channel->readable);
    } else {
        event_add(channel->readable, NULL);
        timer_start(channel->read_more, 0);
    }
}

struct channel *tls_channel_create(const struct rpc_options *options, int fd, bool server)
{
    static const struct channel_ops ops = {send_frame, backlog_bytes, pause_reading, hang_up};
    struct tls_channel *channel = must_alloc(sizeof *channel);
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    channel->public.ops = &ops;
    channel->fd = fd;
    channel->ssl = tls_begin(options->tls, fd, server);
    channel->watch = silence_watch(options, clock_now());
    channel->reader.bulk_bytes_max = options->bulk_bytes_max;
    channel->backlog = evbuffer_new();
    channel->readable = event_new(options->events, fd, EV_READ | EV_PERSIST, on_ready, channel);
    channel->writable = event_new(options->events, fd, EV_WRITE, on_ready, channel);
    channel->read_more = timer_new(options->events, on_ready, channel);
    channel->tick = timer_new(options->events, on_tick, channel);
    REQUIRE(channel->backlog && channel->readable && channel->writable);
    event_add(channel->readable, NULL);
    event_add(channel->writable, NULL);
    timer_start(channel->tick, SILENCE_TICK);
    return &channel->public;
}
