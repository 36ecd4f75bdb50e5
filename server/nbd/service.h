/* The NBD front end: the gateway's NBD exports, on TCP and Unix sockets. */
#pragma once

#include "reo/base/fiber.h"

#include <openssl/types.h>

#define NBD_LISTENERS_MAX 16
#define NBD_UNIX_PREFIX "unix:"

struct event_base;
struct gateway;
struct nbd_service;

struct nbd_options {
    struct event_base *base; /* needed only with listeners */
    struct sched *sched;
    SSL_CTX *const *tls; /* where to find it for each handshake. NULL: none is offered */
    bool requires_tls;
};

/* Call it before the gateway has pools. gateway_stop ends and frees it. */
struct nbd_service *nbd_start(struct gateway *gateway, const struct nbd_options *options);
/* Takes a TCP socket that listens and does not block. */
void nbd_listen_on(struct nbd_service *nbd, int socket);
/* Makes a socket that its owner and its group may use, in place of one that nobody listens on. */
int nbd_listen_at(struct nbd_service *nbd, const char *path, struct error *err);
/* Clients wait until this. Call it once the remembered pools are attached, so that none is told of a loss. */
void nbd_serve(struct nbd_service *nbd);
/* Listener number `index` as "ADDR:PORT" or "unix:PATH"; NULL after the last. */
const char *nbd_address(const struct nbd_service *nbd, unsigned index);
