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

/* Sends bytes inside a genuine TLS session and then hangs up. Returns whether the node objected in `words`.
 */
static bool objects_to(struct node_rig *node, const uint8_t *bytes, size_t length, const char *words)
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
    shutdown(fd, SHUT_WR);
    for (uint64_t deadline = clock_now() + 30 * SECOND; !complaint[0] && clock_now() < deadline;)
        fiber_sleep(rig->sched, MILLISECOND);
    SSL_free(ssl);
    close(fd);

    struct member *member = rig_open(rig, node->a, (struct member_options){0});
    CU_ASSERT(rig_read(rig, member, 0, 0) == 0);
    member->ops->close(member);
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
    CU_ASSERT(objects_to(node, bytes, sizeof bytes, "malformed"));
    bytes[4] = FRAME_VERSION + 1;
    CU_ASSERT(objects_to(node, bytes, sizeof bytes, "version 2"));
}

TEST(a_bad_frame_is_refused_and_the_node_carries_on)
{
    node_rig_run(bad_frames);
}
