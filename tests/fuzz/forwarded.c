/*
 * What other gateways forward, of either release, against a unit on the real engine. An input is a series of:
 * the length of a Request, that message, and the length of its bulk, which is the message over again.
 */
#include "reo/base/codec.h"
#include "server/legacy/legacy.h"
#include "tests/scsi/rig.h"

#define REQUESTS_MAX 16

static struct decoder in;

static int work(void *unit, struct block_request *request, struct error *err)
{
    if (request->operation == BLOCK_RESET)
        unit_reset(unit, request->client->port);
    else if (request->operation == BLOCK_END_SESSION)
        unit_end_session(unit, request->client->port, request->client->session);
    else
        rig_work(unit, request, err);
    REQUIRE(request->outcome.status != BLOCK_BUSY);
    return 0;
}

static void serve(struct rig *rig, struct rpc_exchange *exchange)
{
    if (exchange->request->body_case == WIRE__REQUEST__BODY_BLOCK)
        block_serve(exchange, work, rig->units[0]);
    else if (legacy_recognises(exchange->request))
        legacy_serve(exchange, work, rig->units[0]);
    free(exchange->reply_bulk);
    free(exchange->scratch);
}

static void serve_all(struct rig *rig)
{
    for (int i = 0; i < REQUESTS_MAX; i++) {
        size_t length = get_uint(&in, 1);
        const uint8_t *message = get_span(&in, length);
        size_t bulk_bytes = get_uint(&in, 2);
        Wire__Request *request = in.failed || !length ? NULL : wire__request__unpack(NULL, length, message);
        if (!request)
            return;
        struct rpc_exchange exchange = {request, bulk_bytes ? must_alloc(bulk_bytes) : NULL,
                                        .bulk_bytes = bulk_bytes};
        for (size_t at = 0; at < bulk_bytes; at++)
            exchange.bulk[at] = message[at % length];
        serve(rig, &exchange);
        free(exchange.bulk);
        wire__request__free_unpacked(request, NULL);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    struct rig *rig = rig_create(MIB, SECTOR_BYTES);
    in = (struct decoder){.bytes = bytes, .size = size};
    rig_run(rig, serve_all);
    rig_destroy(rig);
    return 0;
}
