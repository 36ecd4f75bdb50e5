#include "tests/unit/nbd/client.h"

#include <openssl/ssl.h>
#include <stdio.h>

SITE_TEST(a_stranger_sees_and_gets_nothing)
{
    site_export(&site, "second", PROTOCOL_ISCSI, false);
    struct nbd_pipe *stranger = greeted("10.0.1.1"), *known = greeted(PIPE_CLIENT);
    CU_ASSERT(ask(stranger, NBD_OPT_LIST, NULL, 0) == NBD_REP_ACK && answers == 0);
    CU_ASSERT(go(stranger, "tank/first") == NBD_REP_ERR_UNKNOWN && answers == 0);
    CU_ASSERT(query_context(stranger, NBD_OPT_LIST_META_CONTEXT, "tank/first", "base:") ==
              NBD_REP_ERR_UNKNOWN);
    CU_ASSERT(ask(stranger, NBD_OPT_EXPORT_NAME, "tank/first", 10) == HUNG_UP);
    CU_ASSERT(ask(known, NBD_OPT_LIST, NULL, 0) == NBD_REP_ACK && answers == 1);
    CU_ASSERT(go(known, "tank/second") == NBD_REP_ERR_UNKNOWN);
    CU_ASSERT(go(known, "") == NBD_REP_ERR_UNKNOWN);
    pipe_close(stranger);
    pipe_close(known);
}

SITE_TEST(a_bad_option_is_refused_and_the_handshake_goes_on)
{
    struct nbd_pipe *pipe = greeted(PIPE_CLIENT);
    CU_ASSERT(ask(pipe, 4711, "data", 4) == NBD_REP_ERR_UNSUP);
    CU_ASSERT(ask(pipe, NBD_OPT_LIST, "x", 1) == NBD_REP_ERR_INVALID);
    CU_ASSERT(ask(pipe, NBD_OPT_GO, "\xff\xff\xff\xff\0\0", 6) == NBD_REP_ERR_INVALID);
    CU_ASSERT(ask(pipe, NBD_OPT_GO, "\0\0\0\13tank/first\0\0\0", 17) == NBD_REP_ERR_INVALID);
    CU_ASSERT(ask(pipe, NBD_OPT_STARTTLS, NULL, 0) == NBD_REP_ERR_POLICY);
    CU_ASSERT(query_context(pipe, NBD_OPT_SET_META_CONTEXT, "tank/first", "base:allocation") ==
              NBD_REP_ERR_INVALID);
    CU_ASSERT(go(pipe, "tank/first") == NBD_REP_ACK);
    CU_ASSERT(write_page(pipe, 1) == 0 && volume_holds(1));
    pipe_close(pipe);
}

SITE_TEST(the_oldest_option_works_byte_by_byte)
{
    uint8_t reply[18 + 10 + 124];
    struct nbd_pipe *pipe = pipe_open(&site, PIPE_CLIENT);
    pipe->step_bytes = 1;
    pipe_write(pipe, "\0\0\0\0", 4);
    send_option(pipe, NBD_OPT_EXPORT_NAME, "tank/first", 10);
    CU_ASSERT(pipe_read(pipe, reply, sizeof reply));
    CU_ASSERT(get_big(&(struct decoder){reply + 18, .size = 8}, 8) == VOLUME_BYTES);
    CU_ASSERT(write_page(pipe, 2) == 0 && volume_holds(2));
    memset(page, 0, sizeof page);
    CU_ASSERT(command(pipe, NBD_CMD_READ, 0, 0, PAGE_BYTES) == 0 && page[PAGE_BYTES - 1] == 2);
    pipe_close(pipe);
}

SITE_TEST(a_handshake_has_one_deadline_however_busy_it_is)
{
    struct nbd_pipe *silent = pipe_open(&site, PIPE_CLIENT), *chatty = greeted(PIPE_CLIENT);
    unsigned seconds = 0;
    for (; seconds < 100 && ask(chatty, NBD_OPT_LIST, NULL, 0) == NBD_REP_ACK; seconds++)
        pass(SECOND);
    pass(MILLISECOND);
    CU_ASSERT(seconds == NBD_HANDSHAKE_PATIENCE / SECOND && silent->closed);
    pipe_close(silent);
    pipe_close(chatty);
}

SITE_TEST(strangers_leave_room_for_clients)
{
    static struct nbd_pipe *crowd[NBD_CONNECTIONS_MAX];
    size_t kept = 0;
    for (size_t i = 0; i < COUNT_OF(crowd); i++) {
        char address[32];
        snprintf(address, sizeof address, "10.1.%zu.%zu", i / 256, i % 256);
        crowd[i] = pipe_open(&site, address);
        pass(MILLISECOND);
        kept += !crowd[i]->closed;
    }
    CU_ASSERT(kept == NBD_CONNECTIONS_MAX / 2);
    struct nbd_pipe *pipe = connected("tank/first");
    CU_ASSERT(write_page(pipe, 1) == 0);
    pipe_close(pipe);
    for (size_t i = 0; i < COUNT_OF(crowd); i++)
        pipe_close(crowd[i]);
}

SITE_TEST(every_other_snapshot_is_a_context)
{
    enum {
        SNAPSHOTS = 2 * BLOCK_SNAPSHOTS_MAX + 2
    };
    for (int i = 0; i < SNAPSHOTS; i++) {
        char name[16];
        snprintf(name, sizeof name, "s%d", i);
        site_snapshot(&site, name);
    }
    site_export(&site, "first@s3", PROTOCOL_NBD, true);
    struct nbd_pipe *pipe = greeted(PIPE_CLIENT);
    const struct {
        uint32_t code;
        const char *name, *query;
        size_t count;
    } cases[] = {{NBD_OPT_LIST_META_CONTEXT, "tank/first@s3", "qemu:dirty-bitmap:", SNAPSHOTS - 1},
                 {NBD_OPT_LIST_META_CONTEXT, "tank/first", "qemu:", 0},
                 {NBD_OPT_LIST_META_CONTEXT, "tank/first", "base:", 1},
                 {NBD_OPT_SET_META_CONTEXT, "tank/first@s3", "qemu:", 0},
                 {NBD_OPT_SET_META_CONTEXT, "tank/first@s3", "qemu:dirty-bitmap:s3", 0},
                 {NBD_OPT_SET_META_CONTEXT, "tank/first@s3", "qemu:dirty-bitmap:s6", 1}};
    CU_ASSERT(ask(pipe, NBD_OPT_STRUCTURED_REPLY, NULL, 0) == NBD_REP_ACK);
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        CU_ASSERT(query_context(pipe, cases[i].code, cases[i].name, cases[i].query) == NBD_REP_ACK &&
                  answers == cases[i].count);

    uint8_t chunk[NBD_CHUNK_HEADER_BYTES];
    CU_ASSERT(go(pipe, "tank/first") == NBD_REP_ACK); /* not the one that it selected for */
    send_command(pipe, NBD_CMD_BLOCK_STATUS, 0, 0, PAGE_BYTES);
    CU_ASSERT(pipe_read(pipe, chunk, sizeof chunk) &&
              get_big(&(struct decoder){chunk + 6, .size = 2}, 2) == NBD_CHUNK_ERROR);
    pipe_close(pipe);
}

static void insist_on_tls(void)
{
    struct nbd_pipe *old = greeted(PIPE_CLIENT), *hasty = greeted(PIPE_CLIENT), *pipe = greeted(PIPE_CLIENT);
    CU_ASSERT(ask(old, NBD_OPT_EXPORT_NAME, "tank/first", 10) == HUNG_UP);
    send_option(hasty, NBD_OPT_STARTTLS, NULL, 0);
    CU_ASSERT(ask(hasty, NBD_OPT_LIST, NULL, 0) == NBD_REP_ACK && answers == 0 &&
              last_answer(hasty) == HUNG_UP);
    CU_ASSERT(ask(pipe, NBD_OPT_LIST, NULL, 0) == NBD_REP_ERR_TLS_REQD);
    CU_ASSERT(ask(pipe, 4711, NULL, 0) == NBD_REP_ERR_TLS_REQD);
    CU_ASSERT(go(pipe, "tank/first") == NBD_REP_ERR_TLS_REQD);
    CU_ASSERT(ask(pipe, NBD_OPT_STARTTLS, NULL, 0) == NBD_REP_ACK);
    CU_ASSERT(ask(pipe, NBD_OPT_STARTTLS, NULL, 0) == NBD_REP_ERR_INVALID);
    CU_ASSERT(go(pipe, "tank/first") == NBD_REP_ACK);
    pipe_close(old);
    pipe_close(hasty);
    pipe_close(pipe);
}

TEST(nothing_gets_past_required_tls)
{
    SSL_CTX *tls = SSL_CTX_new(TLS_server_method());
    with_site((struct nbd_options){.tls = &tls, .requires_tls = true}, insist_on_tls);
    SSL_CTX_free(tls);
}
