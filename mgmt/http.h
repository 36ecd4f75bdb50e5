/* The API and the web page over HTTP: tokens, TLS, and the limits that keep clients from holding up I/O. */
#pragma once

#include "mgmt/api.h"
#include "mgmt/certificate.h"

struct http_server;

struct http_options {
    struct event_base *base;
    struct sched *sched;
    const char *token, *read_only_token;   /* borrowed */
    const struct certificate *certificate; /* likewise */
};

struct http_server *http_create(const struct http_options *options);
/* Takes a listening socket, and starts to answer. */
void http_serve(struct http_server *server, struct api *api, int socket);
/* Waits for the requests in progress, and frees the server. */
void http_stop(struct http_server *server);
