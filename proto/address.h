/* Network addresses as people type them. */
#pragma once

#include "reo/base/base.h"

#include <netdb.h>

#define HOST_BYTES 256
#define PORT_BYTES 6
#define ENDPOINT_TEXT_BYTES (HOST_BYTES + PORT_BYTES + 3)

struct endpoint {
    char host[HOST_BYTES], port[PORT_BYTES];
};

/* "HOST:PORT" or "[IPV6]:PORT". With a `default_port`, the port may be left out. */
int endpoint_parse(const char *text, const char *default_port, struct endpoint *endpoint, struct error *err);
/* Returns `text`. */
const char *endpoint_format(const struct endpoint *endpoint, char text[ENDPOINT_TEXT_BYTES]);
void endpoint_from_socket(const struct sockaddr *address, socklen_t length, struct endpoint *endpoint);
/* Blocks while a name is looked up. Release with freeaddrinfo. */
int endpoint_resolve(const struct endpoint *endpoint, struct addrinfo **addresses, struct error *err);
/*
 * A socket that listens there and does not block. With `early`, the address need not be up yet: *early then
 * tells whether it was missing, and connections come in once it is there.
 */
int address_listen(const struct sockaddr *address, socklen_t length, bool *early, int *listener);
