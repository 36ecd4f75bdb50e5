#include "backend/dial.h"
#include "proto/frame.h"
#include "tests/unit/backend/node_rig.h"

#include <fcntl.h>
#include <openssl/ssl.h>
#include <unistd.h>

static int connect_with_key(struct node_rig *node, const char *key)
{
    struct rig *rig = node->rig;
    struct rpc_options options = backend_rpc_options(rig->backend, 0);
    struct rpc_client *client;
    char path[PATH_BYTES];
    int status = tls_create(write_key(key, path), &options.tls, &rig->err);
    unlink(path);
    if (status)
        return status;
    status =
        backend_dial(rig->backend, &options, &node->endpoint, clock_now() + 30 * SECOND, &client, &rig->err);
    if (!status)
        rpc_close(client);
    tls_destroy(options.tls);
    return status;
}

static void keys(struct node_rig *node)
{
    CU_ASSERT(connect_with_key(node, TEST_KEY "x") == EACCES &&
              strstr(node->rig->err.message, "keys differ"));
    CU_ASSERT(connect_with_key(node, "short                              \n") == EINVAL &&
              strstr(node->rig->err.message, "too short"));
    CU_ASSERT(connect_with_key(node, TEST_KEY "\n") == 0);
    CU_ASSERT(connect_with_key(node, "\xef\xbb\xbf" TEST_KEY " \r\n\r\n") == 0);
}

TEST(only_the_same_key_is_accepted_however_it_was_saved)
{
    node_rig_run(keys);
}

static char complaint[256];

static void note_complaint(void *context, const char *peer, const char *why)
{
    (void)context, (void)peer;
    text_copy(complaint, sizeof complaint, why);
}

/* Sends bytes inside a genuine TLS session, which nothing reads. */
static SSL *send_bytes(struct node_rig *node, const uint8_t *bytes, size_t length)
{
    struct rig *rig = node->rig;
    struct addrinfo *address;
    node->service.complain = note_complaint;
    node_rig_reset_connections(node);
    complaint[0] = 0;
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    NEED(fd >= 0 && endpoint_resolve(&node->endpoint, &address, NULL) == 0);
    NEED(connect(fd, address->ai_addr, address->ai_addrlen) == 0 && fcntl(fd, F_SETFL, O_NONBLOCK) == 0);
    freeaddrinfo(address);
    SSL *ssl = tls_begin(backend_rpc_options(rig->backend, 0).tls, fd, false);
    for (int result; (result = SSL_write(ssl, bytes, (int)length)) <= 0; fiber_sleep(rig->sched, MILLISECOND))
        NEED(SSL_get_error(ssl, result) == SSL_ERROR_WANT_READ);
    return ssl;
}

static void await_complaint(struct rig *rig, SSL *ssl)
{
    int fd = SSL_get_fd(ssl);
    for (uint64_t deadline = clock_now() + 30 * SECOND; !complaint[0] && clock_now() < deadline;)
        fiber_sleep(rig->sched, MILLISECOND);
    SSL_free(ssl);
    close(fd);
}

/* Sends the bytes and hangs up. Returns whether the node objected in `words`. */
static bool objects_to(struct node_rig *node, const uint8_t *bytes, size_t length, const char *words)
{
    struct rig *rig = node->rig;
    SSL *ssl = send_bytes(node, bytes, length);
    shutdown(SSL_get_fd(ssl), SHUT_WR);
    await_complaint(rig, ssl);

    struct member *member = rig_open(rig, node->a, (struct member_options){0});
    CU_ASSERT(rig_read(rig, member, 0, 0) == 0);
    member_close(member);
    return strstr(complaint, words) != NULL;
}

static void bad_frames(struct node_rig *node)
{
    uint8_t bytes[FRAME_HEADER_BYTES + 4];
    memset(bytes, 0xff, sizeof bytes);
    CU_ASSERT(objects_to(node, bytes, sizeof bytes, "does not speak"));
    frame_header_encode(bytes, FRAME_MESSAGE_BYTES_MAX + 1, 0);
    CU_ASSERT(objects_to(node, bytes, sizeof bytes, "oversized"));
    frame_header_encode(bytes, 4, MEMBER_IO_BYTES_MAX + 1);
    CU_ASSERT(objects_to(node, bytes, sizeof bytes, "oversized"));
    frame_header_encode(bytes, 4, PAGE_BYTES);
    CU_ASSERT(objects_to(node, bytes, sizeof bytes, "truncated"));
    frame_header_encode(bytes, 4, 0);
    bytes[6] = bytes[7] = 0xff; /* unknown flags are no fault */
    CU_ASSERT(objects_to(node, bytes, sizeof bytes, "malformed"));
    bytes[4] = FRAME_VERSION + 1;
    CU_ASSERT(objects_to(node, bytes, sizeof bytes, "version 2"));
}

TEST(a_bad_frame_is_refused_and_the_node_carries_on)
{
    node_rig_run(bad_frames);
}

static Wire__Request open_request(Wire__Open *open)
{
    static uint8_t authority[FENCE_AUTHORITY_BYTES];
    Wire__Request request = WIRE__REQUEST__INIT;
    wire__open__init(open);
    open->disk = "a";
    open->access = WIRE__ACCESS__WRITE;
    open->authority = (ProtobufCBinaryData){sizeof authority, authority};
    open->session = request.id = 1;
    request.body_case = WIRE__REQUEST__BODY_OPEN;
    request.open = open;
    return request;
}

static size_t pack_frame(uint8_t *bytes, const Wire__Request *request)
{
    size_t length = wire__request__pack(request, bytes + FRAME_HEADER_BYTES);
    frame_header_encode(bytes, length, 0);
    return FRAME_HEADER_BYTES + length;
}

static int answer_with_bulk(void *connection, struct rpc_exchange *exchange)
{
    (void)connection;
    exchange->reply_bulk_bytes = MEMBER_IO_BYTES_MAX;
    exchange->reply_bulk = must_alloc(exchange->reply_bulk_bytes);
    return 0;
}

static void frozen_peer(struct node_rig *node)
{
    uint8_t bytes[PAGE_BYTES];
    size_t length = 0;
    Wire__Open open;
    Wire__Request request = open_request(&open);
    for (; request.id <= 48; request.id++)
        length += pack_frame(bytes + length, &request);
    node->service.serve = answer_with_bulk;
    node->patience = RIG_DEADLINE;
    await_complaint(node->rig, send_bytes(node, bytes, length));
    CU_ASSERT_PTR_NOT_NULL(strstr(complaint, "no sign of life"));
}

TEST(a_peer_that_stops_taking_its_replies_is_dropped)
{
    node_rig_run(frozen_peer);
}

static int call(struct rpc_client *client, Wire__Request *request)
{
    struct rpc_reply reply;
    int status = rpc_call(client, request, NULL, 0, clock_now() + 30 * SECOND, &reply, NULL);
    if (!status)
        rpc_reply_free(&reply);
    return status;
}

static struct sched *sleeper;

static int answer_late(void *connection, struct rpc_exchange *exchange)
{
    (void)connection;
    if (exchange->request->id <= 256)
        fiber_sleep(sleeper, 2 * RIG_DEADLINE);
    return 0;
}

static void call_once(void *client)
{
    Wire__Open open;
    Wire__Request request = open_request(&open);
    CU_ASSERT_EQUAL(call(client, &request), 0);
}

static void busy_server(struct node_rig *node)
{
    struct backend *backend = node->rig->backend;
    struct rpc_options options = backend_rpc_options(backend, 0);
    struct rpc_client *client;
    struct group calls;
    sleeper = node->rig->sched;
    node->service.serve = answer_late;
    node->patience = RIG_DEADLINE;
    node_rig_reset_connections(node);
    NEED(backend_dial(backend, &options, &node->endpoint, clock_now() + 30 * SECOND, &client, NULL) == 0);
    group_init(&calls, sleeper);
    for (int i = 0; i < 300; i++)
        group_spawn(&calls, call_once, client);
    group_wait(&calls);
    rpc_close(client);
}

TEST(a_peer_that_the_server_is_too_busy_to_read_is_kept)
{
    node_rig_run(busy_server);
}

static void later_gateway(struct node_rig *node)
{
    struct backend *backend = node->rig->backend;
    struct rpc_options options = backend_rpc_options(backend, 0);
    struct rpc_client *client;
    ProtobufCMessageUnknownField field = {99, PROTOBUF_C_WIRE_TYPE_LENGTH_PREFIXED, 1, (uint8_t[]){0}};
    Wire__Open open;
    Wire__Request known = open_request(&open), unknown = WIRE__REQUEST__INIT;
    open.base.n_unknown_fields = unknown.base.n_unknown_fields = 1;
    open.base.unknown_fields = unknown.base.unknown_fields = &field;
    NEED(backend_dial(backend, &options, &node->endpoint, clock_now() + 30 * SECOND, &client, NULL) == 0);
    CU_ASSERT_EQUAL(call(client, &unknown), ENOTSUP);
    open.access = WIRE__ACCESS__WRITE + 1;
    CU_ASSERT_EQUAL(call(client, &known), ENOTSUP);
    open.access = WIRE__ACCESS__WRITE;
    CU_ASSERT_EQUAL(call(client, &known), 0);
    CU_ASSERT_EQUAL(call(client, &unknown), ENOTSUP);
    CU_ASSERT_EQUAL(status_from_wire(WIRE__STATUS__NOT_OWNER + 99), EREMOTEIO);
    rpc_close(client);
}

TEST(a_later_gateway_is_told_what_is_unsupported_and_can_carry_on)
{
    node_rig_run(later_gateway);
}
