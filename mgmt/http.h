/* The API and the web page over HTTP: tokens, TLS, and the limits that keep clients from holding up I/O. */
#pragma once

#include "mgmt/api.h"

struct http_server;

struct http_options {
    struct event_base *base;
    struct sched *sched;
    const char *token, *read_only_token; /* borrowed */
    const char *tls_cert, *tls_key;      /* PEM files, or both NULL */
};

int http_create(const struct http_options *options, struct http_server **server, struct error *err);
/* "sha256//BASE64" of the TLS public key, as curl takes it, or NULL without TLS. */
const char *http_key_pin(const struct http_server *server);
/* Takes a listening socket, and starts to answer. */
void http_serve(struct http_server *server, struct api *api, int socket);
/* Waits for the requests in progress, and frees the server. */
void http_stop(struct http_server *server);
