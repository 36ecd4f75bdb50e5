/*
 * What is decoded here is within the limits of request.h: every enum has a known value, and every count fits
 * its array. The rest is for the unit to check. Data is the bulk, and is never looked at.
 */
#include "server/block/wire.h"

#include "server/block/reservations.h"

#define QUESTION_BYTES_MAX (2 + BLOCK_RANGES_MAX * 16) /* the ranges of BLOCK_UNMAP are the longest */
#define ANSWER_BYTES_MAX RECORD_BYTES_MAX              /* and the reservations */

/* One function describes a layout, for both directions. Exactly one of these is set. */
struct carrier {
    struct encoder *out;
    struct decoder *in;
};

#define CARRY(carrier, field, bytes) ((field) = carry_number(carrier, field, bytes))
/* For counts and enums. */
#define CARRY_UP_TO(carrier, field, max) ((field) = carry_bounded(carrier, field, max))

static uint64_t carry_number(const struct carrier *carrier, uint64_t value, size_t bytes)
{
    if (carrier->in)
        return get_uint(carrier->in, bytes);
    put_uint(carrier->out, value, bytes);
    return value;
}

static uint64_t carry_bounded(const struct carrier *carrier, uint64_t value, uint64_t max)
{
    value = carry_number(carrier, value, 2);
    if (value <= max)
        return value;
    REQUIRE(carrier->in);
    carrier->in->failed = true;
    return 0;
}

static void carry_bytes(const struct carrier *carrier, void *bytes, size_t length)
{
    if (carrier->in)
        get_bytes(carrier->in, bytes, length);
    else
        put_bytes(carrier->out, bytes, length);
}

static void carry_description(const struct carrier *carrier, union block_details *details)
{
    struct unit_description *description = &details->description;
    carry_bytes(carrier, description->uuid, UUID_BYTES);
    carry_bytes(carrier, description->wwn, WWN_BYTES);
    CARRY(carrier, description->write_cache, 1);
    CARRY(carrier, description->read_only, 1);
    CARRY(carrier, description->write_protected, 1);
    CARRY(carrier, description->clustered, 1);
}

static void carry_ranges(const struct carrier *carrier, union block_details *details)
{
    struct block_ranges *ranges = &details->ranges;
    CARRY_UP_TO(carrier, ranges->count, BLOCK_RANGES_MAX);
    for (size_t i = 0; i < ranges->count; i++) {
        CARRY(carrier, ranges->at[i].offset, 8);
        CARRY(carrier, ranges->at[i].length, 8);
    }
}

static void carry_extents_wanted(const struct carrier *carrier, union block_details *details)
{
    CARRY_UP_TO(carrier, details->extents.wanted, BLOCK_EXTENTS_MAX);
    CARRY(carrier, details->extents.within_range, 1);
}

static void carry_extents(const struct carrier *carrier, union block_details *details)
{
    struct block_extents *extents = &details->extents;
    CARRY_UP_TO(carrier, extents->count, BLOCK_EXTENTS_MAX);
    for (size_t i = 0; i < extents->count; i++) {
        CARRY(carrier, extents->at[i].length, 8);
        CARRY(carrier, extents->at[i].mapped, 1);
    }
}

static void carry_changes_wanted(const struct carrier *carrier, union block_details *details)
{
    carry_extents_wanted(carrier, details);
    CARRY(carrier, details->extents.since, 8);
}

static void carry_snapshots_wanted(const struct carrier *carrier, union block_details *details)
{
    CARRY(carrier, details->snapshots.after, 8);
}

static void carry_snapshots(const struct carrier *carrier, union block_details *details)
{
    struct block_snapshots *snapshots = &details->snapshots;
    CARRY_UP_TO(carrier, snapshots->count, BLOCK_SNAPSHOTS_MAX);
    for (size_t i = 0; i < snapshots->count; i++) {
        CARRY(carrier, snapshots->at[i].id, 8);
        if (carrier->in)
            get_text(carrier->in, snapshots->at[i].name, NAME_BYTES);
        else
            put_text(carrier->out, snapshots->at[i].name);
    }
}

static void carry_units(const struct carrier *carrier, union block_details *details)
{
    struct block_copy *copy = &details->copy;
    CARRY_UP_TO(carrier, copy->unit_count, BLOCK_COPY_UNITS_MAX);
    for (size_t i = 0; i < copy->unit_count; i++) {
        carry_bytes(carrier, copy->units[i].wwn, WWN_BYTES);
        CARRY(carrier, copy->units[i].block_bytes, 4);
    }
}

static void carry_copy(const struct carrier *carrier, union block_details *details)
{
    struct block_copy *copy = &details->copy;
    carry_units(carrier, details);
    CARRY_UP_TO(carrier, copy->segment_count, BLOCK_COPY_SEGMENTS_MAX);
    for (size_t i = 0; i < copy->segment_count; i++) {
        struct copy_segment *segment = &copy->segments[i];
        CARRY(carrier, segment->from, 4);
        CARRY(carrier, segment->to, 4);
        CARRY(carrier, segment->from_offset, 8);
        CARRY(carrier, segment->to_offset, 8);
        CARRY(carrier, segment->length, 8);
    }
    CARRY(carrier, copy->tracked, 1);
    CARRY(carrier, copy->refused, 1);
    CARRY(carrier, copy->tag, 1);
}

static void carry_progress(const struct carrier *carrier, union block_details *details)
{
    struct copy_progress *progress = &details->progress;
    CARRY(carrier, progress->known, 1);
    CARRY(carrier, progress->running, 1);
    CARRY(carrier, progress->failed, 1);
    CARRY(carrier, progress->tag, 1);
    CARRY(carrier, progress->segments, 4);
    CARRY(carrier, progress->bytes, 4);
}

static void carry_change(const struct carrier *carrier, union block_details *details)
{
    struct reservation_change *change = &details->change;
    CARRY_UP_TO(carrier, change->action, RESERVATION_ACTIONS - 1);
    CARRY(carrier, change->type, 1);
    CARRY(carrier, change->key, 8);
    CARRY(carrier, change->action_key, 8);
    CARRY(carrier, change->all_ports, 1);
    CARRY(carrier, change->lasting, 1);
}

/* As their record in the pool. */
static void carry_reservations(const struct carrier *carrier, union block_details *details)
{
    if (!carrier->in) {
        reservations_encode(carrier->out, &details->reservations);
        return;
    }
    struct reservations decoded = {0};
    if (reservations_decode(carrier->in, &decoded))
        reservations_copy(&details->reservations, &decoded);
    else
        carrier->in->failed = true;
    free(decoded.registrations);
}

static void carry_paths(const struct carrier *carrier, union block_details *details)
{
    struct block_paths *paths = &details->paths;
    CARRY_UP_TO(carrier, paths->count, BLOCK_PATHS_MAX);
    for (size_t i = 0; i < paths->count; i++) {
        CARRY(carrier, paths->at[i].port, 2);
        CARRY(carrier, paths->at[i].direct, 1);
    }
}

typedef void details_layout(const struct carrier *carrier, union block_details *details);

/* The details that go with a request, and those that come back with BLOCK_DONE. */
static const struct {
    details_layout *question, *answer;
} layouts[BLOCK_OPERATIONS] = {
    [BLOCK_DESCRIBE] = {NULL, carry_description},
    [BLOCK_UNMAP] = {carry_ranges, NULL},
    [BLOCK_EXTENTS] = {carry_extents_wanted, carry_extents},
    [BLOCK_FIND] = {carry_units, carry_units},
    [BLOCK_COPY] = {carry_copy, NULL},
    [BLOCK_COPY_PROGRESS] = {NULL, carry_progress},
    [BLOCK_RESERVE] = {carry_change, NULL},
    [BLOCK_RESERVATIONS] = {NULL, carry_reservations},
    [BLOCK_PATHS] = {NULL, carry_paths},
    [BLOCK_SNAPSHOTS] = {carry_snapshots_wanted, carry_snapshots},
    [BLOCK_CHANGES] = {carry_changes_wanted, carry_extents},
};

/* In these two, `layout` may be NULL. */
static ProtobufCBinaryData encode_details(details_layout *layout, union block_details *details,
                                          struct encoder out)
{
    if (layout)
        layout(&(struct carrier){.out = &out}, details);
    REQUIRE(!out.failed);
    return (ProtobufCBinaryData){out.used, out.bytes};
}

static bool decode_details(details_layout *layout, union block_details *details, ProtobufCBinaryData bytes)
{
    struct decoder in = {.bytes = bytes.data, .size = bytes.len};
    if (layout)
        layout(&(struct carrier){.in = &in}, details);
    return !in.failed;
}

void client_to_wire(const struct block_client *client, Wire__Nexus *wire)
{
    wire__nexus__init(wire);
    wire->initiator = (char *)client->name;
    wire->isid = (ProtobufCBinaryData){CLIENT_INSTANCE_BYTES, (uint8_t *)client->instance};
    wire->port = client->port;
    wire->session = client->session;
    wire->address = (char *)client->address;
    wire->resumed = client->resumed;
    wire->protocol = client->protocol;
}

bool client_from_wire(const Wire__Nexus *wire, struct block_client *client)
{
    if (!wire || wire->isid.len != CLIENT_INSTANCE_BYTES || wire->port > UINT16_MAX ||
        wire->protocol >= BLOCK_PROTOCOLS)
        return false;
    *client = (struct block_client){.port = (uint16_t)wire->port,
                                    .session = wire->session,
                                    .resumed = wire->resumed,
                                    .protocol = wire->protocol};
    text_copy(client->name, sizeof client->name, wire->initiator);
    text_copy(client->address, sizeof client->address, wire->address);
    memcpy(client->instance, wire->isid.data, CLIENT_INSTANCE_BYTES);
    return true;
}

static size_t bytes_read(const struct block_request *request, enum block_status status)
{
    return request->operation == BLOCK_READ && status == BLOCK_DONE ? request->data_bytes : 0;
}

static bool take_outcome(struct block_request *request, const struct rpc_reply *reply)
{
    const Wire__BlockOutcome *wire = reply->message->block;
    if (!wire || wire->status >= BLOCK_STATUSES || wire->notice >= BLOCK_NOTICES)
        return false;
    bool done = wire->status == BLOCK_DONE;
    bool reached_unit = wire->admitted || (done && block_needs_answer(request->operation));
    bool block_size_known = wire->block_bytes == SECTOR_BYTES || wire->block_bytes == PAGE_BYTES;
    if ((reached_unit || wire->block_bytes) && !block_size_known)
        return false;
    if (reply->bulk_bytes != bytes_read(request, wire->status))
        return false;
    if (done && !decode_details(layouts[request->operation].answer, request->details, wire->details))
        return false;
    if (reply->bulk_bytes)
        memcpy(request->data, reply->bulk, reply->bulk_bytes);
    request->outcome = (struct block_outcome){.status = wire->status,
                                              .notice = wire->notice,
                                              .admitted = wire->admitted,
                                              .position = wire->position,
                                              .size_bytes = wire->size_bytes,
                                              .block_bytes = wire->block_bytes};
    return true;
}

int block_send(struct block_request *request, owner_call *call, void *context)
{
    uint8_t question[QUESTION_BYTES_MAX];
    struct iovec data = {request->data, request->data_bytes};
    Wire__Request message = WIRE__REQUEST__INIT;
    Wire__Block block = WIRE__BLOCK__INIT;
    Wire__Nexus client;
    struct rpc_reply reply;
    client_to_wire(request->client, &client);
    block.operation = request->operation;
    block.pool_id = (ProtobufCBinaryData){UUID_BYTES, request->unit.pool_id};
    block.volume_id = request->unit.volume_id;
    block.client = &client;
    block.flags = request->flags;
    block.use = request->use;
    block.effect = request->errand.effect;
    block.offset = request->offset;
    block.length = request->length;
    block.data_bytes = request->data_bytes;
    block.details = encode_details(layouts[request->operation].question, request->details,
                                   (struct encoder){question, .size = sizeof question});
    message.body_case = WIRE__REQUEST__BODY_BLOCK;
    message.block = &block;
    int status = call(context, &message, block_brings_data(request->operation) ? &data : NULL, &reply);
    if (status)
        return status;
    bool sound = take_outcome(request, &reply);
    rpc_reply_free(&reply);
    return sound ? 0 : EPROTO;
}

static bool is_known(const Wire__Block *block)
{
    bool known_kind = block->operation < BLOCK_OPERATIONS && !(block->flags & ~BLOCK_FLAGS);
    return known_kind && block->use <= USE_WRITE && block->effect <= EFFECT_WRITES_ONCE;
}

static bool take_request(const struct rpc_exchange *exchange, struct block_request *request,
                         struct block_client *client)
{
    const Wire__Block *block = exchange->request->block;
    size_t brought = block_brings_data(block->operation) ? block->data_bytes : 0;
    if (block->data_bytes > BLOCK_TRANSFER_BYTES_MAX || exchange->bulk_bytes != brought)
        return false;
    if (block->pool_id.len != UUID_BYTES || !client_from_wire(block->client, client))
        return false;
    *request = (struct block_request){.operation = block->operation,
                                      .unit.volume_id = block->volume_id,
                                      .client = client,
                                      .flags = block->flags,
                                      .use = block->use,
                                      .offset = block->offset,
                                      .length = block->length,
                                      .data = exchange->bulk,
                                      .data_bytes = block->data_bytes,
                                      .errand.effect = block->effect};
    memcpy(request->unit.pool_id, block->pool_id.data, UUID_BYTES);
    return true;
}

/* What a reply points to. */
struct block_reply {
    Wire__BlockOutcome outcome;
    uint8_t details[];
};

static void give_outcome(struct rpc_exchange *exchange, const struct block_request *request)
{
    const struct block_outcome *outcome = &request->outcome;
    details_layout *layout = outcome->status == BLOCK_DONE ? layouts[request->operation].answer : NULL;
    size_t room = layout ? ANSWER_BYTES_MAX : 0;
    struct block_reply *reply = must_alloc(sizeof *reply + room);
    Wire__BlockOutcome *wire = &reply->outcome;
    wire__block_outcome__init(wire);
    wire->status = outcome->status;
    wire->notice = outcome->notice;
    wire->admitted = outcome->admitted;
    wire->position = outcome->position;
    wire->size_bytes = outcome->size_bytes;
    wire->block_bytes = outcome->block_bytes;
    wire->details = encode_details(layout, request->details, (struct encoder){reply->details, .size = room});
    exchange->scratch = reply;
    exchange->reply.block = wire;
    exchange->reply_bulk_bytes = bytes_read(request, outcome->status);
}

/* Zeroed, and followed by the room for registrations if it needs that. NULL if the operation has none. */
static union block_details *new_details(enum block_operation operation)
{
    if (!layouts[operation].question && !layouts[operation].answer)
        return NULL;
    size_t registrations = operation == BLOCK_RESERVATIONS ? REGISTRATIONS_MAX : 0;
    union block_details *details = must_alloc(sizeof *details + registrations * sizeof(struct registration));
    if (registrations)
        details->reservations.registrations = (struct registration *)(details + 1);
    return details;
}

static int refuse_malformed(struct rpc_exchange *exchange)
{
    return error_set(&exchange->err, EINVAL, "a malformed block request");
}

int block_serve(struct rpc_exchange *exchange, owner_work *work, void *context)
{
    const Wire__Block *block = exchange->request->block;
    struct block_request request;
    struct block_client client;
    if (!is_known(block))
        return error_set(&exchange->err, ENOTSUP, "the gateway is too old for this kind of block request");
    if (!take_request(exchange, &request, &client))
        return refuse_malformed(exchange);
    if (request.operation == BLOCK_READ) {
        exchange->reply_bulk = must_alloc_pages(divide_up(request.data_bytes, PAGE_BYTES));
        request.data = exchange->reply_bulk;
    }
    request.details = new_details(request.operation);
    bool sound = decode_details(layouts[request.operation].question, request.details, block->details);
    int status = sound ? work(context, &request, &exchange->err) : refuse_malformed(exchange);
    if (!status)
        give_outcome(exchange, &request);
    free(request.details);
    return status;
}
