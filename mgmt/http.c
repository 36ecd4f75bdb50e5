#include "mgmt/http.h"

#include "mgmt/common/errors.h"
#include "mgmt/common/state_dir.h"
#include "mgmt/connections.h"
#include "mgmt/web_files.h"

#include <event2/buffer.h>
#include <event2/bufferevent_ssl.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <strings.h>

#define HEADER_BYTES_MAX (16 * KIB)
#define REQUESTS_ACTIVE_MAX 64
/* Requests start this far apart, after a burst, so that most of the loop's time is left for I/O. */
#define REQUEST_SPACING (2 * MILLISECOND)
#define REQUEST_BURST 16
/* A reply with more items than this is turned into text off the loop. */
#define INLINE_REPLY_ITEMS 32

struct http_server {
    struct http_options options;
    struct api *api;
    struct evhttp *http;
    struct connections connections;
    struct group requests;
    unsigned active;
    uint64_t next_start;
    bool stopping;
};

struct exchange {
    struct http_server *server;
    struct evhttp_request *request; /* outlives its connection, until it is answered */
    char local_host[NI_MAXHOST];
    struct api_reply reply;
    char *text;
};

static void send_reply(struct exchange *exchange, int status, const char *type, const void *bytes,
                       size_t length)
{
    struct evhttp_request *request = exchange->request;
    struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
    evhttp_add_header(headers, "Content-Type", type);
    evhttp_add_header(headers, "Cache-Control", "no-store");
    evhttp_add_header(headers, "X-Content-Type-Options", "nosniff");
    evhttp_add_header(headers, "Referrer-Policy", "no-referrer");
    evhttp_add_header(headers, "Content-Security-Policy",
                      "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
                      "object-src 'none'");
    if (status == 401)
        evhttp_add_header(headers, "WWW-Authenticate", "Bearer");
    if (length && evhttp_request_get_command(request) != EVHTTP_REQ_HEAD)
        evbuffer_add(evhttp_request_get_output_buffer(request), bytes, length);
    connections_set_busy(&exchange->server->connections, evhttp_request_get_connection(request), false);
    evhttp_send_reply(request, status, NULL, NULL);
}

static void free_piece(const void *bytes, size_t length, void *memory)
{
    (void)bytes, (void)length;
    free(memory);
}

/* It is I/O itself, so it does not count against the rate of requests. */
static void send_piece(struct exchange *exchange)
{
    struct stream_piece piece = exchange->reply.piece;
    struct evbuffer *out = evhttp_request_get_output_buffer(exchange->request);
    exchange->server->next_start -= REQUEST_SPACING;
    if (evhttp_request_get_command(exchange->request) == EVHTTP_REQ_HEAD)
        free(piece.memory);
    else
        REQUIRE(evbuffer_add_reference(out, piece.bytes, piece.length, free_piece, piece.memory) == 0);
    send_reply(exchange, exchange->reply.status, "application/octet-stream", NULL, 0);
}

static void dump_reply(void *argument)
{
    struct exchange *exchange = argument;
    exchange->text = json_dumps(exchange->reply.body, JSON_COMPACT);
    REQUIRE(exchange->text);
}

static void send_answer(struct exchange *exchange)
{
    const struct http_options *options = &exchange->server->options;
    json_t *body = exchange->reply.body;
    if (exchange->reply.piece.memory) {
        send_piece(exchange);
    } else if (json_is_string(body)) {
        send_reply(exchange, exchange->reply.status, "text/plain; version=0.0.4; charset=utf-8",
                   json_string_value(body), json_string_length(body));
    } else {
        if (json_array_size(json_object_get(body, "items")) > INLINE_REPLY_ITEMS)
            workers_run_alone(options->base, options->sched, dump_reply, exchange);
        else
            dump_reply(exchange);
        send_reply(exchange, exchange->reply.status, "application/json", exchange->text,
                   strlen(exchange->text));
        free(exchange->text);
    }
    json_decref(body);
}

static void refuse(struct exchange *exchange, int code, const char *message)
{
    struct error err;
    error_format(&err, code, "%s", message);
    exchange->reply.body = error_to_json(code, &err, &exchange->reply.status);
}

/* Answers what needs no token: the liveness check and the page's files. */
static bool send_public(struct exchange *exchange, const char *path)
{
    static const struct {
        const char *suffix, *type;
    } types[] = {{".html", "text/html; charset=utf-8"},
                 {".js", "text/javascript; charset=utf-8"},
                 {".css", "text/css; charset=utf-8"},
                 {".svg", "image/svg+xml"}};
    static const char alive[] = "{\"alive\":true}";
    if (strcmp(path, "/healthz") == 0) {
        send_reply(exchange, 200, "application/json", alive, strlen(alive));
        return true;
    }
    const char *name = path[1] ? path + 1 : "index.html";
    const struct web_file *file = web_files;
    while (file->name && strcmp(file->name, name) != 0)
        file++;
    if (!file->name)
        return false;
    const char *type = "application/octet-stream";
    for (size_t i = 0; i < COUNT_OF(types); i++)
        if (strcmp(strrchr(name, '.'), types[i].suffix) == 0)
            type = types[i].type;
    send_reply(exchange, 200, type, file->bytes, file->length);
    return true;
}

static bool is_token(const char *given, const char *token)
{
    return strlen(given) == strlen(token) && CRYPTO_memcmp(given, token, strlen(token)) == 0;
}

static bool identify(struct http_server *server, struct evhttp_request *request, struct api_caller *caller)
{
    const char *given = evhttp_find_header(evhttp_request_get_input_headers(request), "Authorization");
    if (!given || strncasecmp(given, "Bearer ", 7) != 0)
        return false;
    given += 7 + strspn(given + 7, " ");
    if (is_token(given, server->options.token))
        *caller = (struct api_caller){ROLE_ADMIN, STATE_TOKEN};
    else if (is_token(given, server->options.read_only_token))
        *caller = (struct api_caller){ROLE_READ_ONLY, STATE_READ_ONLY_TOKEN};
    else
        return api_identify(server->api, given, caller);
    return true;
}

static const char *method_name(enum evhttp_cmd_type command)
{
    switch (command) {
    case EVHTTP_REQ_GET:
    case EVHTTP_REQ_HEAD:
        return "GET";
    case EVHTTP_REQ_POST:
        return "POST";
    case EVHTTP_REQ_PUT:
        return "PUT";
    case EVHTTP_REQ_PATCH:
        return "PATCH";
    case EVHTTP_REQ_DELETE:
        return "DELETE";
    default:
        return "OPTIONS";
    }
}

static void answer(struct exchange *exchange)
{
    struct http_server *server = exchange->server;
    struct evbuffer *body = evhttp_request_get_input_buffer(exchange->request);
    const char *path = evhttp_uri_get_path(evhttp_request_get_evhttp_uri(exchange->request));
    struct api_request request = {.method = method_name(evhttp_request_get_command(exchange->request)),
                                  .target = evhttp_request_get_uri(exchange->request),
                                  .local_host = exchange->local_host[0] ? exchange->local_host : NULL};
    if (strcmp(request.method, "GET") == 0 && path && *path == '/' && send_public(exchange, path))
        return;
    if (!identify(server, exchange->request, &request.caller)) {
        refuse(exchange, API_UNAUTHORIZED, "the token is missing or wrong");
    } else if (server->stopping) {
        refuse(exchange, ESHUTDOWN, "reod is stopping");
    } else if (server->active == REQUESTS_ACTIVE_MAX) {
        refuse(exchange, API_TOO_MANY, "too many requests are in progress");
    } else {
        request.body_length = evbuffer_get_length(body);
        request.body = (const char *)evbuffer_pullup(body, -1);
        server->active++;
        api_dispatch(server->api, &request, &exchange->reply);
        server->active--;
    }
    send_answer(exchange);
}

static void exchange_main(void *argument)
{
    struct exchange *exchange = argument;
    struct http_server *server = exchange->server;
    uint64_t now = sched_now(server->options.sched), burst = REQUEST_BURST * REQUEST_SPACING;
    server->next_start = max_u64(server->next_start, now) + REQUEST_SPACING;
    if (server->next_start > now + burst)
        fiber_sleep(server->options.sched, server->next_start - now - burst);
    answer(exchange);
    free(exchange);
}

static void find_local_host(struct evhttp_connection *connection, char host[NI_MAXHOST])
{
    struct sockaddr_storage address;
    socklen_t length = sizeof address;
    int fd = bufferevent_getfd(evhttp_connection_get_bufferevent(connection));
    if (getsockname(fd, (struct sockaddr *)&address, &length) != 0 ||
        getnameinfo((struct sockaddr *)&address, length, host, NI_MAXHOST, NULL, 0, NI_NUMERICHOST) != 0)
        host[0] = 0;
    if (strncmp(host, "::ffff:", 7) == 0)
        text_copy(host, NI_MAXHOST, host + 7);
}

static void on_request(struct evhttp_request *request, void *argument)
{
    struct exchange *exchange = must_alloc(sizeof *exchange);
    struct evhttp_connection *connection = evhttp_request_get_connection(request);
    exchange->server = argument;
    exchange->request = request;
    find_local_host(connection, exchange->local_host);
    connections_set_busy(&exchange->server->connections, connection, true);
    group_spawn(&exchange->server->requests, exchange_main, exchange);
}

static struct bufferevent *make_stream(struct event_base *base, void *argument)
{
    struct http_server *server = argument;
    SSL_CTX *tls = server->options.certificate->tls;
    struct bufferevent *stream =
        tls ? bufferevent_openssl_socket_new(base, -1, SSL_new(tls), BUFFEREVENT_SSL_ACCEPTING,
                                             BEV_OPT_CLOSE_ON_FREE)
            : bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE);
    REQUIRE(stream); /* given NULL, evhttp would carry on without TLS */
    bufferevent_set_max_single_write(stream, PIECE_BYTES_MAX);
    connections_watch(&server->connections, stream);
    return stream;
}

struct http_server *http_create(const struct http_options *options)
{
    struct http_server *server = must_alloc(sizeof *server);
    *server = (struct http_server){.options = *options, .http = evhttp_new(options->base)};
    REQUIRE(server->http);
    list_init(&server->connections.all);
    group_init(&server->requests, options->sched);
    evhttp_set_allowed_methods(server->http, EVHTTP_REQ_GET | EVHTTP_REQ_HEAD | EVHTTP_REQ_POST |
                                                 EVHTTP_REQ_PUT | EVHTTP_REQ_PATCH | EVHTTP_REQ_DELETE |
                                                 EVHTTP_REQ_OPTIONS);
    evhttp_set_max_headers_size(server->http, HEADER_BYTES_MAX);
    /* Up to here the API refuses in its own shape. Beyond, libevent does so without reading the body. */
    evhttp_set_max_body_size(server->http, 2 * API_BODY_BYTES_MAX);
    evhttp_set_bevcb(server->http, make_stream, server);
    evhttp_set_gencb(server->http, on_request, server);
    return server;
}

void http_serve(struct http_server *server, struct api *api, int socket)
{
    server->api = api;
    /* Accepted sockets inherit it. Without it a reply's body waits for its header to be acknowledged. */
    (void)setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    struct evconnlistener *listener = evconnlistener_new(
        server->options.base, NULL, NULL, LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, 0, socket);
    REQUIRE(listener && evhttp_bind_listener(server->http, listener));
}

void http_stop(struct http_server *server)
{
    server->stopping = true;
    group_wait(&server->requests);
    fiber_sleep(server->options.sched, MILLISECOND); /* the last replies leave when the loop next polls */
    group_wait(&server->requests);
    connections_forget(&server->connections);
    evhttp_free(server->http);
    free(server);
}
