/*
 * Bounds on HTTP connections. libevent only times silence, so by itself it would keep any number of clients
 * that send a byte now and then.
 */
#pragma once

#include "reo/base/list.h"

#define CONNECTIONS_MAX 256
#define REQUEST_SECONDS 10 /* to take the last reply and send a whole request */

struct bufferevent;
struct evhttp_connection;

struct connections {
    struct list all; /* the one that has been idle longest comes first */
    size_t count;
};

/* Call it with each bufferevent that is made for evhttp. */
void connections_watch(struct connections *connections, struct bufferevent *stream);
/* A busy connection waits for its reply, and has no deadline. `http` may be NULL. */
void connections_set_busy(struct connections *connections, struct evhttp_connection *http, bool busy);
/* Call it before evhttp_free. */
void connections_forget(struct connections *connections);
