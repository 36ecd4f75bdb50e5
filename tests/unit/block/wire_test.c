/* Block requests between gateways. */
#include "server/legacy/legacy.h"
#include "tests/scsi/rig.h"
#include "tests/unit/unit.h"

static struct block_client client = {.port = UINT16_MAX};
static void (*spoil_question)(Wire__Block *block);
static void (*spoil_answer)(struct rpc_reply *reply);

static void with_rig(void (*body)(struct rig *rig))
{
    struct rig *rig = rig_create(16 * MIB, SECTOR_BYTES);
    spoil_question = NULL;
    spoil_answer = NULL;
    rig_run(rig, body);
    rig_destroy(rig);
}

static int call(void *unit, Wire__Request *message, const struct iovec *bulk, struct rpc_reply *reply)
{
    if (spoil_question)
        spoil_question(message->block);
    int status = rig_call(unit, message, bulk, reply);
    if (!status && spoil_answer)
        spoil_answer(reply);
    return status;
}

static int forward(struct rig *rig, struct block_request *request)
{
    request->client = &client;
    return block_send(request, call, rig->units[0]);
}

static bool is_done(struct rig *rig, struct block_request request)
{
    return forward(rig, &request) == 0 && request.outcome.status == BLOCK_DONE;
}

static void send_longest(struct rig *rig)
{
    static struct registration room[REGISTRATIONS_MAX];
    memset(client.name, 'x', sizeof client.name - 1);
    for (unsigned i = 0; i < REGISTRATIONS_MAX; i++) {
        union block_details change = {.change = {RESERVATION_REGISTER, .action_key = UINT64_MAX - i}};
        client.instance[0] = i;
        client.session = i + 1;
        CU_ASSERT(is_done(rig, (struct block_request){BLOCK_RESERVE, .details = &change}));
    }
    union block_details details = {.reservations.registrations = room};
    CU_ASSERT(is_done(rig, (struct block_request){BLOCK_RESERVATIONS, .details = &details}));
    CU_ASSERT(details.reservations.count == REGISTRATIONS_MAX && !strcmp(room[255].name, client.name));
    CU_ASSERT(room[255].key == UINT64_MAX - 255 && room[255].instance[0] == 255 &&
              room[255].port == client.port);

    details = (union block_details){.ranges.count = BLOCK_RANGES_MAX};
    CU_ASSERT(is_done(rig, (struct block_request){BLOCK_UNMAP, .details = &details}));
}

TEST(longest_details_fit_a_frame)
{
    with_rig(send_longest);
}

static void later_operation(Wire__Block *block)
{
    block->operation = BLOCK_OPERATIONS;
}

static void later_flag(Wire__Block *block)
{
    block->flags = BLOCK_FLAGS + 1;
}

static void short_details(Wire__Block *block)
{
    block->details.len--;
}

static void too_many_ranges(Wire__Block *block)
{
    block->details.data[1] = 1;
}

static void write_without_data(Wire__Block *block)
{
    block->operation = BLOCK_WRITE;
    block->data_bytes = block->length = SECTOR_BYTES;
}

static void no_client(Wire__Block *block)
{
    block->client = NULL;
}

static void send_bad_questions(struct rig *rig)
{
    static const struct {
        void (*spoil)(Wire__Block *block);
        int error;
    } cases[] = {{later_operation, ENOTSUP},
                 {later_flag, ENOTSUP},
                 {short_details, EINVAL},
                 {too_many_ranges, EINVAL},
                 {write_without_data, EINVAL},
                 {no_client, EINVAL},
                 {NULL, 0}};
    union block_details details = {.ranges = {1, {{0, PAGE_BYTES}}}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        CU_ASSERT(!unit_knows(rig->units[0], &client));
        spoil_question = cases[i].spoil;
        CU_ASSERT(forward(rig, &(struct block_request){BLOCK_UNMAP, .details = &details}) == cases[i].error);
    }
}

TEST(unknown_or_malformed_request_never_reaches_the_unit)
{
    with_rig(send_bad_questions);
}

static void later_status(struct rpc_reply *reply)
{
    reply->message->block->status = BLOCK_STATUSES;
    reply->bulk_bytes = 0;
}

static void later_notice(struct rpc_reply *reply)
{
    reply->message->block->notice = BLOCK_NOTICES;
}

static void no_block_size(struct rpc_reply *reply)
{
    reply->message->block->block_bytes = 0;
}

static void short_data(struct rpc_reply *reply)
{
    reply->bulk_bytes--;
}

static void get_bad_answers(struct rig *rig)
{
    static void (*const cases[])(struct rpc_reply *) = {later_status, later_notice, no_block_size, short_data,
                                                        NULL};
    uint8_t sector[SECTOR_BYTES];
    struct block_request read = {BLOCK_READ, .length = sizeof sector, .data = sector,
                                 .data_bytes = sizeof sector};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        spoil_answer = cases[i];
        CU_ASSERT(forward(rig, &read) == (cases[i] ? EPROTO : 0));
    }
}

TEST(reply_that_makes_no_sense_is_no_outcome)
{
    with_rig(get_bad_answers);
}

TEST(older_owner_is_sent_nothing_of_another_protocol)
{
    CU_ASSERT(legacy_send(&(struct block_request){BLOCK_FLUSH, .client = &client}, NULL, NULL) == EREMOTE);
}
