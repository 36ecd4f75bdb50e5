/* The sockets that clients connect to, and the URLs that lead there. */
#include "proto/address.h"
#include "proto/loop/loop.h"
#include "server/nbd/state.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#define ACCEPT_PAUSE (100 * MILLISECOND)
#define LOOPBACK "127.0.0.1"

struct nbd_listener {
    struct nbd_service *nbd;
    int socket;
    struct event *readable, *resume;
    struct endpoint endpoint;
    const char *path; /* in `text`; NULL for TCP */
    char text[ENDPOINT_TEXT_BYTES];
};

/* An IPv4 client of an IPv6 socket goes by its IPv4 address, as the rules do. */
static const char *address_of(const struct sockaddr_storage *peer, char text[CLIENT_ADDRESS_BYTES])
{
    const struct in6_addr *six = &((const struct sockaddr_in6 *)peer)->sin6_addr;
    if (peer->ss_family == AF_INET)
        return inet_ntop(AF_INET, &((const struct sockaddr_in *)peer)->sin_addr, text, CLIENT_ADDRESS_BYTES);
    if (peer->ss_family != AF_INET6)
        return LOOPBACK;
    if (IN6_IS_ADDR_V4MAPPED(six))
        return inet_ntop(AF_INET, six->s6_addr + 12, text, CLIENT_ADDRESS_BYTES);
    return inet_ntop(AF_INET6, six, text, CLIENT_ADDRESS_BYTES);
}

static void accept_one(evutil_socket_t socket, short what, void *argument)
{
    (void)what;
    struct nbd_listener *listener = argument;
    struct sockaddr_storage peer = {0};
    socklen_t length = sizeof peer;
    char text[CLIENT_ADDRESS_BYTES];
    int fd = accept4(socket, (struct sockaddr *)&peer, &length, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd >= 0) {
        nbd_accept(listener->nbd, nbd_socket_open(&listener->nbd->options, fd, !listener->path),
                   address_of(&peer, text));
    } else if (errno != EAGAIN &&
               errno != ECONNABORTED) { /* out of descriptors, it would wake the loop without end */
        event_del(listener->readable);
        timer_start(listener->resume, ACCEPT_PAUSE);
    }
}

static void resume(evutil_socket_t fd, short what, void *listener)
{
    (void)fd, (void)what;
    event_add(((struct nbd_listener *)listener)->readable, NULL);
}

static struct nbd_listener *add_listener(struct nbd_service *nbd, int socket)
{
    REQUIRE(nbd->listener_count < NBD_LISTENERS_MAX);
    struct nbd_listener *listener = nbd->listeners[nbd->listener_count++] = must_alloc(sizeof *listener);
    listener->nbd = nbd;
    listener->socket = socket;
    listener->readable = event_new(nbd->options.base, socket, EV_READ | EV_PERSIST, accept_one, listener);
    listener->resume = timer_new(nbd->options.base, resume, listener);
    REQUIRE(listener->readable);
    return listener;
}

void nbd_listen_on(struct nbd_service *nbd, int socket)
{
    struct nbd_listener *listener = add_listener(nbd, socket);
    struct sockaddr_storage bound;
    socklen_t length = sizeof bound;
    REQUIRE(getsockname(socket, (struct sockaddr *)&bound, &length) == 0);
    endpoint_from_socket((struct sockaddr *)&bound, length, &listener->endpoint);
    endpoint_format(&listener->endpoint, listener->text);
}

/* As after kill -9. */
static bool is_abandoned(const struct sockaddr_un *address)
{
    struct stat status;
    if (lstat(address->sun_path, &status) != 0 || !S_ISSOCK(status.st_mode))
        return false;
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    bool refuses =
        connect(fd, (const struct sockaddr *)address, sizeof *address) != 0 && errno == ECONNREFUSED;
    close(fd);
    return refuses;
}

/* Nobody can connect before it listens, and by then it has its mode. */
static int bind_path(int fd, const struct sockaddr_un *address)
{
    if (is_abandoned(address))
        unlink(address->sun_path);
    bool done = bind(fd, (const struct sockaddr *)address, sizeof *address) == 0 &&
                chmod(address->sun_path, 0660) == 0 && listen(fd, SOMAXCONN) == 0;
    return done ? 0 : errno;
}

int nbd_listen_at(struct nbd_service *nbd, const char *path, struct error *err)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    char directory[PATH_MAX] = "";
    bool relative = path[0] != '/' && getcwd(directory, sizeof directory);
    int length =
        snprintf(address.sun_path, sizeof address.sun_path, "%s%s%s", directory, relative ? "/" : "", path);
    if (!path[0] || length >= (int)sizeof address.sun_path)
        return error_set(err, EINVAL, "the full path of a Unix socket has 1 to %zu bytes",
                         sizeof address.sun_path - 1);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    int code = fd < 0 ? errno : bind_path(fd, &address);
    if (code) {
        if (fd >= 0)
            close(fd);
        error_format(err, code, "cannot listen on %s: %s", address.sun_path,
                     code == EADDRINUSE ? "it is a socket in use, or another kind of file" : strerror(code));
        error_next(err, "choose a new name in a directory that reod may write to");
        return code;
    }
    struct nbd_listener *listener = add_listener(nbd, fd);
    snprintf(listener->text, sizeof listener->text, NBD_UNIX_PREFIX "%s", address.sun_path);
    listener->path = listener->text + strlen(NBD_UNIX_PREFIX);
    return 0;
}

void nbd_serve(struct nbd_service *nbd)
{
    for (unsigned i = 0; i < nbd->listener_count; i++)
        event_add(nbd->listeners[i]->readable, NULL);
}

void nbd_listeners_close(struct nbd_service *nbd)
{
    while (nbd->listener_count) {
        struct nbd_listener *listener = nbd->listeners[--nbd->listener_count];
        event_free(listener->readable);
        event_free(listener->resume);
        if (listener->path)
            unlink(listener->path);
        close(listener->socket);
        free(listener);
    }
}

const char *nbd_address(const struct nbd_service *nbd, unsigned index)
{
    return index < nbd->listener_count ? nbd->listeners[index]->text : NULL;
}

/* The listener as seen by one who has reached this machine at `host`. Returns whether it is at that host. */
static bool seen_from(const struct nbd_listener *listener, const char *host, struct endpoint *seen)
{
    *seen = listener->endpoint;
    if (!strcmp(seen->host, "::"))
        text_copy(seen->host, sizeof seen->host, host);
    else if (!strcmp(seen->host, "0.0.0.0"))
        text_copy(seen->host, sizeof seen->host, strchr(host, ':') ? LOOPBACK : host);
    return !strcmp(seen->host, host);
}

static void append_escaped(char url[URL_BYTES], const char *text)
{
    for (const char *at = text; *at; at++) {
        size_t used = strlen(url);
        bool plain = isalnum((uint8_t)*at) || strchr("/-._~", *at);
        snprintf(url + used, URL_BYTES - used, plain ? "%c" : "%%%02X", (uint8_t)*at);
    }
}

/* The first TCP address that fits `local_host`; or else the first at all; or else the first Unix socket. */
void nbd_url(void *context, const char *name, unsigned number, const char *local_host, char url[URL_BYTES])
{
    (void)number;
    const struct nbd_service *nbd = context;
    const char *scheme = nbd->options.requires_tls ? "nbds" : "nbd";
    const char *given = local_host ? local_host + (local_host[0] == '[') : LOOPBACK;
    char host[HOST_BYTES], text[ENDPOINT_TEXT_BYTES];
    text_copy(host, min_u64(sizeof host, strcspn(given, "]") + 1), given);
    bool fits = false;
    for (unsigned i = 0; i < nbd->listener_count && !fits; i++) {
        struct endpoint seen;
        if (nbd->listeners[i]->path)
            continue;
        fits = seen_from(nbd->listeners[i], host, &seen);
        if (fits || !url[0])
            snprintf(url, URL_BYTES, "%s://%s/%s", scheme, endpoint_format(&seen, text), name);
    }
    if (url[0] || !nbd->listener_count || !nbd->listeners[0]->path)
        return;
    snprintf(url, URL_BYTES, "%s+unix:///%s?socket=", scheme, name);
    append_escaped(url, nbd->listeners[0]->path);
}
