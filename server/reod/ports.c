#include "server/reod/ports.h"

#include "mgmt/common/json.h"
#include "proto/address.h"
#include "server/log.h"
#include "server/tgt/portal.h"

#include <stdio.h>

#define PORTS_FILE "ports.json"
/* The tgtd of a reod that has just been killed holds its port for a moment. */
#define PORT_PATIENCE (2 * SECOND)

bool port_is_open_choice(const char *address)
{
    const char *colon = strrchr(address, ':');
    return colon && strcmp(colon, ":0") == 0;
}

/* Updates `where` with the port that it got. */
static int try_port(struct portal *where, unsigned port, int *result)
{
    struct sockaddr *address = (struct sockaddr *)&where->address;
    where->address.sin6_port = htons((uint16_t)port); /* it lies in the same place in both families */
    bool early = false;
    int status = address_listen(address, where->length, &early, result);
    if (status)
        return status;
    REQUIRE(getsockname(*result, address, &where->length) == 0);
    where->port = ntohs(where->address.sin6_port);
    if (early)
        log_line("this machine does not have the address %s; its port %u is served once it does", where->host,
                 where->port);
    return 0;
}

static int take_remembered(struct state *state, struct portal *where, unsigned port, int *fd)
{
    int status;
    uint64_t deadline = clock_now() + PORT_PATIENCE;
    while ((status = try_port(where, port, fd)) == EADDRINUSE && clock_now() < deadline)
        fiber_sleep(state->loop->sched, 20 * MILLISECOND);
    if (!status || !port)
        return status;
    log_line("port %u, which was picked last time, is taken; picking another", port);
    return try_port(where, 0, fd);
}

static int pick_port(struct state *state, const char *key, struct portal *where, int *fd)
{
    json_t *ports = NULL;
    if (state_read_json(state, PORTS_FILE, &ports, NULL) != 0)
        ports = json_object();
    uint16_t before = (uint16_t)field_number(ports, key);
    struct error err;
    int status = take_remembered(state, where, before, fd);
    set_number(ports, key, where->port);
    if (!status && where->port != before && state_write_json(state, PORTS_FILE, ports, &err) != 0)
        log_error(&err);
    json_decref(ports);
    return status;
}

static void describe(const struct portal *where, const char *given, struct listening *listening)
{
    snprintf(listening->address, HOST_PORT_BYTES, "%.*s:%u", (int)(strrchr(given, ':') - given), given,
             where->port);
    listening->loopback = strncmp(where->host, "127.", 4) == 0 || strcmp(where->host, "[::1]") == 0;
    if (where->wildcard)
        snprintf(listening->reachable, HOST_PORT_BYTES, "%s:%u", *where->host == '[' ? "[::1]" : "127.0.0.1",
                 where->port);
    else
        text_copy(listening->reachable, HOST_PORT_BYTES, listening->address);
}

int port_listen(struct state *state, const char *use, unsigned index, const char *address,
                struct listening *listening, struct error *err)
{
    struct portal where;
    char key[32];
    snprintf(key, sizeof key, "%s-%u", use, index);
    if (portal_parse(address, &where, NULL) != 0)
        return error_set(err, EINVAL, "--%s \"%.100s\" is not ADDR:PORT or [ADDR6]:PORT with a known host",
                         use, address);
    int status = where.port ? try_port(&where, where.port, &listening->socket)
                            : pick_port(state, key, &where, &listening->socket);
    if (status) {
        error_format(err, status, "--%s: cannot listen on %s: %s", use, address, strerror(status));
        error_next(err, "stop what has that port, or choose another; port 0 picks a free one");
        return status;
    }
    describe(&where, address, listening);
    return 0;
}
