/* We own the pool, and a gateway of the older release forwards to us. Its commands are translated here. */
#include "server/legacy/legacy.h"
#include "server/scsi/disk.h"

struct forwarded_command {
    struct unit_id unit;
    struct block_client client;
    struct scsi_command command;
    Wire__ScsiOutcome outcome;

    owner_work *work;
    void *context;
    struct error *err;
    int failure; /* of the request that ended it */
};

bool legacy_recognises(const Wire__Request *request)
{
    return request->body_case == WIRE__REQUEST__BODY_SCSI;
}

static bool take_command(const struct rpc_exchange *exchange, struct forwarded_command *forwarded)
{
    static const enum scsi_direction directions[] = {[WIRE__SCSI__DIRECTION__NONE] = SCSI_NO_DATA,
                                                     [WIRE__SCSI__DIRECTION__OUT] = SCSI_DATA_OUT,
                                                     [WIRE__SCSI__DIRECTION__IN] = SCSI_DATA_IN};
    const Wire__Scsi *scsi = exchange->request->scsi;
    size_t brought = scsi->direction == WIRE__SCSI__DIRECTION__OUT ? scsi->data_bytes : 0;
    if ((unsigned)scsi->kind > WIRE__SCSI__KIND__NEXUS_LOST ||
        (unsigned)scsi->direction >= COUNT_OF(directions))
        return false;
    if (scsi->pool_id.len != UUID_BYTES || scsi->cdb.len != SCSI_CDB_BYTES)
        return false;
    if (scsi->data_bytes > BLOCK_TRANSFER_BYTES_MAX || exchange->bulk_bytes != brought)
        return false;
    forwarded->unit.volume_id = scsi->volume_id;
    memcpy(forwarded->unit.pool_id, scsi->pool_id.data, UUID_BYTES);
    forwarded->command = (struct scsi_command){.client = &forwarded->client,
                                               .direction = directions[scsi->direction],
                                               .data = exchange->bulk,
                                               .data_bytes = scsi->data_bytes};
    memcpy(forwarded->command.cdb, scsi->cdb.data, SCSI_CDB_BYTES);
    return client_from_wire(scsi->nexus, &forwarded->client);
}

/* A request that fails ends the command. Those before it have changed nothing, so its error goes for all. */
static void submit(void *context, struct block_request *request)
{
    struct forwarded_command *forwarded = context;
    request->unit = forwarded->unit;
    request->client = &forwarded->client;
    forwarded->failure = forwarded->work(forwarded->context, request, forwarded->err);
    if (forwarded->failure)
        block_refuse(request, BLOCK_BUSY);
}

static void carry_out(struct forwarded_command *forwarded, Wire__Scsi__Kind kind)
{
    if (kind == WIRE__SCSI__KIND__RESET)
        submit(forwarded, &(struct block_request){.operation = BLOCK_RESET});
    else if (kind == WIRE__SCSI__KIND__NEXUS_LOST)
        submit(forwarded, &(struct block_request){.operation = BLOCK_END_SESSION});
    else
        scsi_execute(&(struct scsi_disk){submit, .context = forwarded}, &forwarded->command);
}

int legacy_serve(struct rpc_exchange *exchange, owner_work *work, void *context)
{
    struct forwarded_command *forwarded = must_alloc(sizeof *forwarded);
    struct scsi_command *command = &forwarded->command;
    exchange->scratch = forwarded;
    forwarded->work = work;
    forwarded->context = context;
    forwarded->err = &exchange->err;
    if (!take_command(exchange, forwarded))
        return error_set(&exchange->err, EINVAL, "a malformed SCSI command");
    if (!command->data) { /* zeroed, because a command that fails may leave it as it is */
        exchange->reply_bulk = must_alloc_pages(divide_up(command->data_bytes, PAGE_BYTES));
        command->data = memset(exchange->reply_bulk, 0, command->data_bytes);
    }
    carry_out(forwarded, exchange->request->scsi->kind);
    if (forwarded->failure)
        return forwarded->failure;
    wire__scsi_outcome__init(&forwarded->outcome);
    forwarded->outcome.status = command->status;
    forwarded->outcome.sense = (ProtobufCBinaryData){command->sense_bytes, command->sense};
    forwarded->outcome.wanted_bytes = command->wanted_bytes;
    exchange->reply.scsi = &forwarded->outcome;
    exchange->reply_bulk_bytes = scsi_bytes_in(command, command->wanted_bytes);
    return 0;
}
