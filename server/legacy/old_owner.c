/* We forward, and the owner is of the older release. */
#include "server/legacy/legacy.h"
#include "server/scsi/command.h"

static const Wire__Scsi__Direction directions[] = {[SCSI_NO_DATA] = WIRE__SCSI__DIRECTION__NONE,
                                                   [SCSI_DATA_OUT] = WIRE__SCSI__DIRECTION__OUT,
                                                   [SCSI_DATA_IN] = WIRE__SCSI__DIRECTION__IN};

static Wire__Scsi__Kind kind_of(const struct block_request *request)
{
    if (request->operation == BLOCK_RESET)
        return WIRE__SCSI__KIND__RESET;
    return request->operation == BLOCK_END_SESSION ? WIRE__SCSI__KIND__NEXUS_LOST : WIRE__SCSI__KIND__COMMAND;
}

/* The command is left as it is unless all of the reply makes sense. */
static bool take_outcome(struct scsi_command *command, const struct rpc_reply *reply)
{
    const Wire__ScsiOutcome *outcome = reply->message->scsi;
    if (!outcome || outcome->status > UINT8_MAX || outcome->sense.len > SCSI_SENSE_BYTES)
        return false;
    if (reply->bulk_bytes != scsi_bytes_in(command, outcome->wanted_bytes))
        return false;
    command->status = (uint8_t)outcome->status;
    command->sense_bytes = (uint8_t)outcome->sense.len;
    command->wanted_bytes = outcome->wanted_bytes;
    if (command->sense_bytes)
        memcpy(command->sense, outcome->sense.data, command->sense_bytes);
    if (reply->bulk_bytes)
        memcpy(command->data, reply->bulk, reply->bulk_bytes);
    return true;
}

int legacy_send(struct block_request *request, owner_call *call, void *context)
{
    Wire__Request message = WIRE__REQUEST__INIT;
    Wire__Scsi scsi = WIRE__SCSI__INIT;
    Wire__Nexus nexus;
    struct rpc_reply reply;
    struct scsi_command blank = {0};
    scsi.kind = kind_of(request);
    bool is_command = scsi.kind == WIRE__SCSI__KIND__COMMAND;
    struct scsi_command *command = is_command ? request->errand.native : &blank;
    if (!command)
        return EREMOTE;
    struct iovec data = {command->data, command->data_bytes};
    client_to_wire(request->client, &nexus);
    scsi.pool_id = (ProtobufCBinaryData){UUID_BYTES, request->unit.pool_id};
    scsi.volume_id = request->unit.volume_id;
    scsi.nexus = &nexus;
    scsi.cdb = (ProtobufCBinaryData){SCSI_CDB_BYTES, command->cdb};
    scsi.direction = directions[command->direction];
    scsi.data_bytes = command->data_bytes;
    message.body_case = WIRE__REQUEST__BODY_SCSI;
    message.scsi = &scsi;
    int status = call(context, &message, command->direction == SCSI_DATA_OUT ? &data : NULL, &reply);
    if (status)
        return status;
    bool sound = take_outcome(command, &reply);
    rpc_reply_free(&reply);
    if (!sound)
        return EPROTO;
    request->outcome = (struct block_outcome){.status = is_command ? BLOCK_ANSWERED_NATIVELY : BLOCK_DONE};
    return 0;
}
