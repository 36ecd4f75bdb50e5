/* Pipelined calls between the processes of a cluster, made and served in fibers. reo.proto has the messages.
 */
#pragma once

#include "proto/address.h"
#include "proto/reo.pb-c.h"
#include "proto/tls.h"
#include "reo/base/fiber.h"

#include <sys/uio.h>

#define NODE_PORT "7361"

struct event_base;
struct rpc_client;
struct rpc_server;

/* A server reads no more from a connection whose unanswered requests reach one of these. */
#define RPC_REQUESTS_MAX 256
#define RPC_HELD_BYTES_MAX (64 * MIB)

struct rpc_options {
    struct event_base *events;
    struct sched *sched;
    struct tls *tls;
    uint64_t patience;      /* how long the peer may be silent */
    bool counts_own_pauses; /* as silence too, since nobody knows when what is read after one arrived */
    size_t bulk_bytes_max;  /* in one frame from the peer */
    bool listens_early;     /* a server's address need not be up yet */
};

/* A value of errno as a status on the wire, and back. EREMOTE is NOT_OWNER. */
Wire__Status status_to_wire(int status);
int status_from_wire(Wire__Status status);

struct rpc_reply {
    Wire__Reply *message;
    uint8_t *bulk;
    size_t bulk_bytes;
};

/* Waits, and tries each address in turn. EACCES for a wrong key, otherwise EHOSTUNREACH. */
int rpc_connect(const struct rpc_options *options, const struct addrinfo *addresses, uint64_t deadline,
                struct rpc_client **client, struct error *err);
/*
 * Waits. Returns 0 and a reply to free, or the error that the peer answered with, or ENOTCONN if the
 * connection ended first, which leaves open whether the request was carried out. Passing `deadline` ends the
 * connection.
 */
int rpc_call(struct rpc_client *client, Wire__Request *request, const struct iovec *bulk, int bulk_count,
             uint64_t deadline, struct rpc_reply *reply, struct error *err);
void rpc_reply_free(struct rpc_reply *reply);
bool rpc_is_connected(const struct rpc_client *client);
/* Calls in progress fail with ENOTCONN, and the last of them frees the client. Begin no new ones. */
void rpc_close(struct rpc_client *client);

struct rpc_exchange {
    const Wire__Request *request;
    uint8_t *bulk;
    size_t bulk_bytes;
    /* The handler fills in what follows. What the reply points to must outlive it, as `scratch` does. */
    Wire__Reply reply;
    uint8_t *reply_bulk;
    size_t reply_bulk_bytes;
    void *scratch; /* freed once the reply is sent, like reply_bulk */
    struct error err;
};

struct rpc_service {
    void *context;
    /* Gives the state of a new connection. If NULL, that is `context`. */
    void *(*connected)(void *context);
    /* May wait; each request of a known kind has a fiber. Returns 0, or an errno value with exchange->err. */
    int (*serve)(void *connection, struct rpc_exchange *exchange);
    /* Runs after the connection's last request has ended. May be NULL. */
    void (*disconnected)(void *connection);
    /* A connection ended badly. Called at most once a second. */
    void (*complain)(void *context, const char *peer, const char *why);
};

/* Blocks while a host name is looked up. Port 0 picks a free one, which is then filled in. */
int rpc_listen(const struct rpc_options *options, struct endpoint *endpoint,
               const struct rpc_service *service, struct rpc_server **server, struct error *err);
/* Waits for the requests in progress, whose replies are dropped. */
void rpc_server_stop(struct rpc_server *server);
