/*
 * What an NBD client sends, against the front end on the real engine. The first byte chooses TLS and how the
 * rest is cut into pieces. The exports are tank/first and tank/first@b, which has an older sibling, "a".
 */
#include "tests/nbd/pipe.h"

#include <openssl/ssl.h>

#define OFFERS_TLS 1
#define REQUIRES_TLS 2

static struct decoder in;

static void converse(struct rig *rig)
{
    static SSL_CTX *tls;
    static const uint8_t page[PAGE_BYTES] = {1};
    unsigned choice = get_uint(&in, 1);
    struct nbd_options options = {.requires_tls = (choice & OFFERS_TLS) && (choice & REQUIRES_TLS)};
    tls = tls ? tls : SSL_CTX_new(TLS_server_method());
    if (choice & OFFERS_TLS)
        options.tls = &tls;
    struct nbd_site site = site_start(rig, options);
    site.nbd->quiet_until = NEVER;
    site_snapshot(&site, "a");
    REQUIRE(volume_write(rig->volumes[0], PAGE_BYTES, sizeof page, page, false) == 0);
    site_snapshot(&site, "b");
    site_export(&site, "first", PROTOCOL_NBD, false);
    site_export(&site, "first@b", PROTOCOL_NBD, true);

    struct nbd_pipe *pipe = pipe_open(&site, PIPE_CLIENT);
    pipe->discards = true;
    pipe->step_bytes = choice >> 2 ? choice >> 2 : SIZE_MAX;
    pipe_write(pipe, in.bytes + in.used, in.size - in.used);
    fiber_sleep(sim_sched(rig->sim), SECOND);
    pipe_close(pipe);
    REQUIRE(!site.nbd->held_bytes && gateway_guard(site.gateway, rig->pool, NULL, false, "", NULL) == 0);
    gateway_stop(site.gateway);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    if (!size)
        return 0;
    struct rig *rig = rig_create(MIB, SECTOR_BYTES);
    in = (struct decoder){.bytes = bytes, .size = size};
    rig_run(rig, converse);
    rig_destroy(rig);
    return 0;
}
