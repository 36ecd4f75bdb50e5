/* Makes and accepts the real network's connections. */
#include "proto/tls_channel.h"

#include "proto/loop/loop.h"

#include <event2/listener.h>
#include <unistd.h>

#define ACCEPT_PAUSE (100 * MILLISECOND)

struct handshake {
    struct channel *channel; /* NULL once it has failed */
    struct waitq progressed;
    struct error why;
};

static void give_up(void *context, const struct error *why)
{
    struct handshake *handshake = context;
    if (!handshake->channel)
        return;
    handshake->why = *why;
    handshake->channel->ops->close(handshake->channel);
    handshake->channel = NULL;
    waitq_wake(&handshake->progressed);
}

static bool refuse_unasked(void *context, struct frame *frame)
{
    (void)context, (void)frame;
    return false;
}

static void on_progressed(void *context)
{
    waitq_wake(&((struct handshake *)context)->progressed);
}

static void connect_with_key(struct handshake *handshake, const struct rpc_options *options,
                             const struct addrinfo *address, size_t key, uint64_t deadline)
{
    int fd = socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0 || (connect(fd, address->ai_addr, address->ai_addrlen) != 0 && errno != EINPROGRESS)) {
        error_format(&handshake->why, EHOSTUNREACH, "%s", strerror(errno));
        if (fd >= 0)
            close(fd);
        return;
    }
    handshake->channel = tls_channel_create(options, fd, false);
    tls_channel_offer_key(handshake->channel, key);
    handshake->channel->owner = (struct channel_owner){handshake, refuse_unasked, on_progressed, give_up};
    while (handshake->channel && !tls_channel_is_secured(handshake->channel))
        if (!waitq_wait_until(&handshake->progressed, deadline))
            give_up(handshake, &(struct error){.code = EHOSTUNREACH, .message = "no answer"});
}

/* While the key is being changed, a peer may know only another of ours. */
static void connect_to(struct handshake *handshake, const struct rpc_options *options,
                       const struct addrinfo *address, uint64_t deadline)
{
    size_t key = 0;
    do {
        connect_with_key(handshake, options, address, key++, deadline);
    } while (!handshake->channel && handshake->why.code == EACCES && key < tls_key_count(options->tls));
}

int rpc_connect(const struct rpc_options *options, const struct addrinfo *addresses, uint64_t deadline,
                struct rpc_client **client, struct error *err)
{
    struct handshake handshake = {0};
    waitq_init(&handshake.progressed, options->sched);
    for (const struct addrinfo *address = addresses; address; address = address->ai_next) {
        uint64_t now = min_u64(sched_now(options->sched), deadline);
        connect_to(&handshake, options, address, address->ai_next ? now + (deadline - now) / 2 : deadline);
        if (handshake.channel) {
            *client = rpc_client_create(options->sched, handshake.channel);
            return 0;
        }
        if (handshake.why.code == EACCES)
            break;
    }
    int status = error_set(err, handshake.why.code == EACCES ? EACCES : EHOSTUNREACH, "cannot connect: %s",
                           handshake.why.message);
    error_next(err, "%s", handshake.why.next);
    return status;
}

struct tcp_listener {
    struct rpc_listener public;
    struct rpc_options options;
    struct rpc_server *server;
    struct evconnlistener *socket;
    struct event *resume;
};

static void on_accepted(struct evconnlistener *socket, evutil_socket_t fd, struct sockaddr *address,
                        int length, void *context)
{
    (void)socket;
    struct tcp_listener *listener = context;
    struct endpoint peer;
    if (rpc_server_is_full(listener->server)) {
        close(fd);
        return;
    }
    endpoint_from_socket(address, (socklen_t)length, &peer);
    rpc_server_accept(listener->server, tls_channel_create(&listener->options, fd, true), &peer);
}

/* Out of descriptors, the listener would wake the loop without end. */
static void on_accept_failed(struct evconnlistener *socket, void *context)
{
    evconnlistener_disable(socket);
    timer_start(((struct tcp_listener *)context)->resume, ACCEPT_PAUSE);
}

static void resume_accepting(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    evconnlistener_enable(((struct tcp_listener *)argument)->socket);
}

static int bind_listener(struct tcp_listener *listener, struct endpoint *endpoint, struct error *err)
{
    struct addrinfo *address;
    char text[ENDPOINT_TEXT_BYTES];
    int status = endpoint_resolve(endpoint, &address, err);
    if (status)
        return status;
    bool early;
    int fd = -1;
    int cause = address_listen(address->ai_addr, address->ai_addrlen,
                               listener->options.listens_early ? &early : NULL, &fd);
    freeaddrinfo(address);
    if (cause) {
        error_format(err, cause, "cannot listen on %s: %s", endpoint_format(endpoint, text), strerror(cause));
        error_next(err, "choose a free port on one of this machine's addresses");
        return cause;
    }
    listener->socket = evconnlistener_new(listener->options.events, on_accepted, listener,
                                          LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, 0, fd);
    REQUIRE(listener->socket);
    struct sockaddr_storage bound;
    socklen_t length = sizeof bound;
    struct endpoint actual;
    REQUIRE(getsockname(evconnlistener_get_fd(listener->socket), (struct sockaddr *)&bound, &length) == 0);
    endpoint_from_socket((struct sockaddr *)&bound, length, &actual);
    text_copy(endpoint->port, sizeof endpoint->port, actual.port);
    return 0;
}

static void close_listener(struct rpc_listener *public)
{
    struct tcp_listener *listener = CONTAINER_OF(public, struct tcp_listener, public);
    evconnlistener_free(listener->socket);
    event_free(listener->resume);
    free(listener);
}

int rpc_listen(const struct rpc_options *options, struct endpoint *endpoint,
               const struct rpc_service *service, struct rpc_server **server, struct error *err)
{
    struct tcp_listener *listener = must_alloc(sizeof *listener);
    listener->public.close = close_listener;
    listener->options = *options;
    int status = bind_listener(listener, endpoint, err);
    if (status) {
        free(listener);
        return status;
    }
    evconnlistener_set_error_cb(listener->socket, on_accept_failed);
    listener->resume = timer_new(options->events, resume_accepting, listener);
    *server = listener->server = rpc_server_create(options->sched, service, &listener->public);
    return 0;
}
