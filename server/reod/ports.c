#include "server/reod/ports.h"

#include "mgmt/common/json.h"
#include "mgmt/common/text.h"
#include "server/reod/log.h"

#include <netdb.h>
#include <netinet/in.h>
#include <stdio.h>
#include <unistd.h>

#define PORTS_FILE "ports.json"
/* The tgtd of a reod that has just been killed holds its port for a moment. */
#define PORT_PATIENCE (2 * SECOND)

bool port_is_open_choice(const char *address)
{
    const char *colon = strrchr(address, ':');
    return colon && strcmp(colon, ":0") == 0;
}

static int resolve(const char *address, struct addrinfo **found, uint64_t *port, struct error *err)
{
    const char *colon = strrchr(address, ':');
    size_t length = colon ? (size_t)(colon - address) : 0;
    bool bracketed = length > 2 && *address == '[' && colon[-1] == ']';
    char host[256];
    if (!length || length >= sizeof host || !number_parse(colon + 1, port) || *port > UINT16_MAX)
        return error_set(err, EINVAL, "\"%.100s\" is not ADDR:PORT or [ADDR6]:PORT", address);
    text_copy(host, bracketed ? length - 1 : length + 1, address + bracketed);
    int failure = getaddrinfo(host, NULL, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, found);
    return failure ? error_set(err, EINVAL, "cannot resolve \"%s\": %s", host, gai_strerror(failure)) : 0;
}

static in_port_t *port_field(struct sockaddr *address)
{
    return address->sa_family == AF_INET ? &((struct sockaddr_in *)address)->sin_port
                                         : &((struct sockaddr_in6 *)address)->sin6_port;
}

/* Updates `where` with the port that it got. */
static int try_port(struct addrinfo *where, uint64_t port, int *result)
{
    *port_field(where->ai_addr) = htons((uint16_t)port);
    int fd = socket(where->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return errno;
    if (setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) != 0 ||
        bind(fd, where->ai_addr, where->ai_addrlen) != 0 || listen(fd, SOMAXCONN) != 0 ||
        getsockname(fd, where->ai_addr, &where->ai_addrlen) != 0) {
        int status = errno;
        close(fd);
        return status;
    }
    *result = fd;
    return 0;
}

static int take_remembered(struct state *state, struct addrinfo *where, uint64_t port, int *fd)
{
    int status;
    uint64_t deadline = clock_now() + PORT_PATIENCE;
    while ((status = try_port(where, port, fd)) == EADDRINUSE && clock_now() < deadline)
        fiber_sleep(state->loop->sched, 20 * MILLISECOND);
    if (!status || !port)
        return status;
    log_line("port %u, which was picked last time, is taken; picking another", (unsigned)port);
    return try_port(where, 0, fd);
}

static int pick_port(struct state *state, const char *key, struct addrinfo *where, int *fd)
{
    json_t *ports = NULL;
    if (state_read_json(state, PORTS_FILE, &ports, NULL) != 0)
        ports = json_object();
    uint16_t before = (uint16_t)field_number(ports, key);
    struct error err;
    int status = take_remembered(state, where, before, fd);
    set_number(ports, key, ntohs(*port_field(where->ai_addr)));
    if (!status && field_number(ports, key) != before &&
        state_write_json(state, PORTS_FILE, ports, &err) != 0)
        log_error(&err);
    json_decref(ports);
    return status;
}

static void describe(struct sockaddr *where, const char *given, struct listening *listening)
{
    unsigned port = ntohs(*port_field(where));
    const char *local = NULL;
    if (where->sa_family == AF_INET) {
        uint32_t host = ntohl(((struct sockaddr_in *)where)->sin_addr.s_addr);
        listening->loopback = host >> 24 == IN_LOOPBACKNET;
        local = host == INADDR_ANY ? "127.0.0.1" : NULL;
    } else {
        const struct in6_addr *host = &((struct sockaddr_in6 *)where)->sin6_addr;
        listening->loopback = IN6_IS_ADDR_LOOPBACK(host);
        local = IN6_IS_ADDR_UNSPECIFIED(host) ? "[::1]" : NULL;
    }
    snprintf(listening->address, HOST_PORT_BYTES, "%.*s:%u", (int)(strrchr(given, ':') - given), given, port);
    if (local)
        snprintf(listening->reachable, HOST_PORT_BYTES, "%s:%u", local, port);
    else
        text_copy(listening->reachable, HOST_PORT_BYTES, listening->address);
}

int port_listen(struct state *state, const char *use, unsigned index, const char *address,
                struct listening *listening, struct error *err)
{
    struct addrinfo *where;
    uint64_t port;
    char key[32];
    snprintf(key, sizeof key, "%s-%u", use, index);
    int status = resolve(address, &where, &port, err);
    if (status) {
        error_context(err, "--%s", use);
        return status;
    }
    status =
        port ? try_port(where, port, &listening->socket) : pick_port(state, key, where, &listening->socket);
    if (status) {
        error_format(err, status, "--%s: cannot listen on %s: %s", use, address, strerror(status));
        error_next(err, "stop what has that port, or choose another; port 0 picks a free one");
    } else {
        describe(where->ai_addr, address, listening);
    }
    freeaddrinfo(where);
    return status;
}
