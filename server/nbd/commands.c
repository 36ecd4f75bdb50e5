/* From an NBD command to block requests, and from their outcome to its reply. */
#include "server/nbd/state.h"

#include <inttypes.h>
#include <stdio.h>

#define STATUS_CHUNK_BYTES_MAX (NBD_CHUNK_HEADER_BYTES + 4 + 8 * BLOCK_EXTENTS_MAX)
/* A long request goes in pieces, each of which is begun only if its client is still there. */
#define FILL_PIECE_BYTES (16 * MIB)
#define ZERO_PIECE_BYTES (256 * MIB)

static void put_chunk_header(struct encoder *out, const struct nbd_command *command, enum nbd_chunk_type type,
                             size_t length, bool last)
{
    put_big(out, NBD_CHUNK_MAGIC, 4);
    put_big(out, last ? NBD_CHUNK_DONE : 0, 2);
    put_big(out, type, 2);
    put_big(out, command->cookie, 8);
    put_big(out, length, 4);
}

static void reply_simply(struct nbd_command *command, uint32_t error)
{
    struct encoder out = {command->head, .size = sizeof command->head};
    put_big(&out, NBD_SIMPLE_MAGIC, 4);
    put_big(&out, error, 4);
    put_big(&out, command->cookie, 8);
    command->head_bytes = out.used;
}

void nbd_reply_in_kind(struct nbd_command *command)
{
    struct decoder in = {command->head, .size = command->head_bytes};
    struct encoder out = {command->head, .size = sizeof command->head};
    if (!command->connection->structured || get_big(&in, 4) != NBD_SIMPLE_MAGIC)
        return;
    put_chunk_header(&out, command, NBD_CHUNK_NONE, 0, true); /* an error would have been a chunk */
    command->head_bytes = out.used;
}

/* Returns false. */
static bool fail(struct nbd_command *command, enum nbd_error error, const char *message)
{
    struct encoder out = {command->head, .size = sizeof command->head};
    if (!command->connection->structured) {
        reply_simply(command, error);
        return false;
    }
    put_chunk_header(&out, command, NBD_CHUNK_ERROR, 6 + strlen(message), true);
    put_big(&out, error, 4);
    put_big(&out, strlen(message), 2);
    put_bytes(&out, message, strlen(message));
    REQUIRE(!out.failed);
    command->head_bytes = out.used;
    return false;
}

static bool fail_as(struct nbd_command *command, enum block_status status,
                    const struct block_request *request)
{
    char message[NBD_MESSAGE_BYTES];
    switch (status) {
    case BLOCK_CONFLICT:
        return fail(command, NBD_EPERM, "an iSCSI initiator has reserved the volume");
    case BLOCK_READ_ONLY:
        return fail(command, NBD_EPERM, "the volume is read-only or write-protected");
    case BLOCK_DENIED:
        return fail(command, NBD_EPERM, "the export's rules no longer admit this address");
    case BLOCK_NO_SPACE:
        return fail(command, NBD_ENOSPC, "the pool is full");
    case BLOCK_OUT_OF_RANGE:
        return fail(command, NBD_EINVAL, "the volume has become smaller; connect again");
    case BLOCK_INVALID:
        return fail(command, NBD_EINVAL,
                    request->operation == BLOCK_CHANGES ? "the snapshot to compare with has been deleted"
                                                        : "the request is not valid");
    case BLOCK_READ_FAILED:
    case BLOCK_WRITE_FAILED:
        snprintf(message, sizeof message,
                 "the pool cannot %s byte %" PRIu64 " of the volume; see reoctl status",
                 status == BLOCK_READ_FAILED ? "read" : "write", request->outcome.position);
        return fail(command, NBD_EIO, message);
    default:
        return fail(command, NBD_EIO, "the pool has been unavailable for too long; see reoctl status");
    }
}

static struct block_request request_for(const struct nbd_command *command, enum block_operation operation)
{
    return (struct block_request){operation, .flags = BLOCK_WILL_FLUSH, .offset = command->offset,
                                  .length = command->length};
}

/* False if the command has failed. */
static bool submit(struct nbd_command *command, struct block_request *request)
{
    if ((command->flags & NBD_FUA) && block_effect_of(request) >= EFFECT_WRITES)
        request->flags |= BLOCK_FUA;
    enum block_status status = nbd_submit(command->connection, request);
    return status == BLOCK_DONE || fail_as(command, status, request);
}

static void submit_and_reply(struct nbd_command *command, struct block_request request)
{
    if (submit(command, &request))
        reply_simply(command, 0);
}

static struct block_request transfer_for(const struct nbd_command *command, enum block_operation operation)
{
    struct block_request request = request_for(command, operation);
    request.data = command->data;
    request.data_bytes = command->length;
    return request;
}

static void run_read(struct nbd_command *command)
{
    struct block_request request = transfer_for(command, BLOCK_READ);
    struct encoder out = {command->head, .size = sizeof command->head};
    if (!submit(command, &request))
        return;
    command->reply_bytes = command->length;
    if (!command->connection->structured) {
        reply_simply(command, 0);
        return;
    }
    put_chunk_header(&out, command, NBD_CHUNK_DATA, 8 + command->length, true);
    put_big(&out, command->offset, 8);
    command->head_bytes = out.used;
}

static void run_write(struct nbd_command *command)
{
    submit_and_reply(command, transfer_for(command, BLOCK_WRITE));
}

/* A reader has nothing to flush, and another's reservation must not make it fail at that. */
static void run_flush(struct nbd_command *command)
{
    if (command->connection->disk.read_only)
        reply_simply(command, 0);
    else
        submit_and_reply(command, (struct block_request){.operation = BLOCK_FLUSH});
}

static void run_cache(struct nbd_command *command)
{
    submit_and_reply(command, request_for(command, BLOCK_PREFETCH));
}

static void zero_in_pieces(struct nbd_command *command, bool takes_room)
{
    static uint8_t zeroes[PAGE_BYTES];
    uint64_t end = command->offset + command->length,
             piece_bytes = takes_room ? FILL_PIECE_BYTES : ZERO_PIECE_BYTES;
    for (uint64_t offset = command->offset, next; offset < end; offset = next) {
        struct block_request request = request_for(command, takes_room ? BLOCK_FILL : BLOCK_ZERO);
        next = min_u64(offset - offset % piece_bytes + piece_bytes, end);
        request.offset = offset;
        request.length = next - offset;
        request.data = takes_room ? zeroes : NULL;
        request.data_bytes = takes_room ? command->connection->disk.block_bytes : 0;
        if (!submit(command, &request))
            return;
    }
    reply_simply(command, 0);
}

/* A trim too. */
static void run_zero(struct nbd_command *command)
{
    if ((command->flags & NBD_NO_HOLE) && (command->flags & NBD_FAST_ZERO))
        fail(command, NBD_ENOTSUP, "zeroes that take room are no faster than a write");
    else
        zero_in_pieces(command, command->flags & NBD_NO_HOLE);
}

static uint32_t state_of(struct block_extent extent, bool changes)
{
    if (changes)
        return extent.mapped ? NBD_STATE_DIRTY : 0;
    return extent.mapped ? 0 : NBD_STATE_HOLE | NBD_STATE_ZERO;
}

/* Keeps those that begin within `length`, and cuts the last one off there. */
static void trim_extents(struct block_extents *extents, uint64_t length)
{
    size_t kept = 0;
    for (; kept < extents->count && length; kept++) {
        extents->at[kept].length = min_u64(extents->at[kept].length, length);
        length -= extents->at[kept].length;
    }
    extents->count = kept;
}

static bool put_status(struct encoder *out, struct nbd_command *command, size_t context)
{
    const struct nbd_contexts *contexts = &command->connection->contexts;
    uint64_t since = contexts->since[context];
    union block_details details = {
        .extents = {since, .within_range = true,
                    .wanted = command->flags & NBD_REQ_ONE ? 1 : BLOCK_EXTENTS_MAX}};
    struct block_extents *extents = &details.extents;
    struct block_request request = request_for(command, since ? BLOCK_CHANGES : BLOCK_EXTENTS);
    request.details = &details;
    if (!submit(command, &request))
        return false;
    trim_extents(extents, command->length);
    put_chunk_header(out, command, NBD_CHUNK_STATUS, 4 + 8 * extents->count, context + 1 == contexts->count);
    put_big(out, context, 4);
    for (size_t i = 0; i < extents->count; i++) {
        put_big(out, extents->at[i].length, 4);
        put_big(out, state_of(extents->at[i], since != 0), 4);
    }
    return true;
}

static void run_status(struct nbd_command *command)
{
    size_t count = command->connection->contexts.count;
    if (!count) {
        fail(command, NBD_EINVAL, "no metadata context has been selected");
        return;
    }
    command->data = must_alloc(count * STATUS_CHUNK_BYTES_MAX);
    struct encoder out = {command->data, .size = count * STATUS_CHUNK_BYTES_MAX};
    for (size_t context = 0; context < count; context++)
        if (!put_status(&out, command, context))
            return;
    command->reply_bytes = out.used;
}

static const struct nbd_command_rule {
    void (*run)(struct nbd_command *command);
    unsigned flags; /* that it may have, besides NBD_FUA */
    bool changes;
    enum nbd_error beyond_end; /* 0 if it has no range */
} rules[] = {
    [NBD_CMD_READ] = {run_read, NBD_DF, .beyond_end = NBD_EINVAL},
    [NBD_CMD_WRITE] = {run_write, .changes = true, .beyond_end = NBD_ENOSPC},
    [NBD_CMD_FLUSH] = {.run = run_flush},
    [NBD_CMD_TRIM] = {run_zero, .changes = true, .beyond_end = NBD_EINVAL},
    [NBD_CMD_CACHE] = {run_cache, .beyond_end = NBD_EINVAL},
    [NBD_CMD_WRITE_ZEROES] = {run_zero, NBD_NO_HOLE | NBD_FAST_ZERO, .changes = true,
                              .beyond_end = NBD_ENOSPC},
    [NBD_CMD_BLOCK_STATUS] = {run_status, NBD_REQ_ONE, .beyond_end = NBD_EINVAL},
};

static bool range_is_valid(struct nbd_command *command, enum nbd_error beyond_end)
{
    const struct nbd_disk *disk = &command->connection->disk;
    if (command->offset > disk->size_bytes || command->length > disk->size_bytes - command->offset)
        return fail(command, beyond_end, "the request goes beyond the end of the export");
    if (!command->length)
        return fail(command, NBD_EINVAL, "the request has a length of 0");
    if (command->offset % disk->block_bytes || command->length % disk->block_bytes)
        return fail(command, NBD_EINVAL, "the request is not aligned to the export's minimum block size");
    if (command->type == NBD_CMD_READ && command->length > BLOCK_TRANSFER_BYTES_MAX)
        return fail(command, NBD_EOVERFLOW, "a read is at most 32 MiB");
    return true;
}

void nbd_execute(struct nbd_command *command)
{
    const struct nbd_command_rule *rule = command->type < COUNT_OF(rules) ? &rules[command->type] : NULL;
    if (!rule || !rule->run)
        fail(command, NBD_EINVAL, "this server does not know that command");
    else if (command->flags & ~(rule->flags | NBD_FUA))
        fail(command, NBD_EINVAL, "the command has a flag that does not go with it");
    else if (rule->changes && command->connection->disk.read_only)
        fail(command, NBD_EPERM, "the export is read-only");
    else if (!rule->beyond_end || range_is_valid(command, rule->beyond_end))
        rule->run(command);
}
