#include "mgmt/connections.h"

#include <event2/bufferevent.h>
#include <event2/event.h>
#include <event2/http.h>

struct http_connection {
    struct list link;
    struct connections *owner;
    struct event *timer;
    struct bufferevent *stream;     /* a reference, until `http` is known */
    struct evhttp_connection *http; /* NULL at first */
    bool busy;
};

static void forget(struct http_connection *connection)
{
    if (connection->http)
        evhttp_connection_set_closecb(connection->http, NULL, NULL);
    else
        bufferevent_decref(connection->stream);
    connection->owner->count--;
    list_remove(&connection->link);
    event_free(connection->timer);
    free(connection);
}

static void on_close(struct evhttp_connection *http, void *connection)
{
    (void)http;
    forget(connection);
}

static void hang_up(struct http_connection *connection)
{
    struct evhttp_connection *http = connection->http;
    forget(connection);
    evhttp_connection_free(http);
}

static void start_deadline(struct http_connection *connection)
{
    list_remove(&connection->link);
    list_append(&connection->owner->all, &connection->link);
    event_add(connection->timer, &(struct timeval){.tv_sec = REQUEST_SECONDS});
}

/* libevent 2.1 reports no new connection, but makes it the argument of the stream's callbacks. */
static void adopt(struct http_connection *connection)
{
    struct connections *connections = connection->owner;
    bufferevent_event_cb callback;
    void *http;
    bufferevent_getcb(connection->stream, NULL, NULL, &callback, &http);
    if (!callback) {
        forget(connection);
        return;
    }
    connection->http = http;
    bufferevent_decref(connection->stream);
    evhttp_connection_set_closecb(http, on_close, connection);
    start_deadline(connection);
    if (connections->count <= CONNECTIONS_MAX)
        return;
    LIST_EACH (struct http_connection, oldest, &connections->all, link) {
        if (oldest->http && !oldest->busy) {
            hang_up(oldest);
            return;
        }
    }
}

static void on_timer(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    struct http_connection *connection = argument;
    if (connection->http)
        hang_up(connection);
    else
        adopt(connection);
}

void connections_watch(struct connections *connections, struct bufferevent *stream)
{
    struct http_connection *connection = must_alloc(sizeof *connection);
    connection->owner = connections;
    connection->stream = stream;
    connection->timer = evtimer_new(bufferevent_get_base(stream), on_timer, connection);
    REQUIRE(connection->timer);
    bufferevent_incref(stream);
    list_append(&connections->all, &connection->link);
    connections->count++;
    event_active(connection->timer, EV_TIMEOUT, 0); /* runs before the stream is first polled */
}

void connections_set_busy(struct connections *connections, struct evhttp_connection *http, bool busy)
{
    LIST_EACH (struct http_connection, connection, &connections->all, link) {
        if (http && connection->http == http) {
            connection->busy = busy;
            if (busy)
                event_del(connection->timer);
            else
                start_deadline(connection);
            return;
        }
    }
}

void connections_forget(struct connections *connections)
{
    LIST_EACH (struct http_connection, connection, &connections->all, link)
        forget(connection);
}
