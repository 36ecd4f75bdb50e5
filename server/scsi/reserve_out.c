/* Commands that change reservations: PERSISTENT RESERVE OUT, and RESERVE and RELEASE, which are claims. */
#include "server/scsi/task.h"

#define LIST_BYTES 24
#define FLAG_APTPL 0x01
#define FLAG_ALL_PORTS 0x04
#define FLAG_NAMED_PORTS 0x08

/* The service actions and the types have the numbers of request.h. */
static bool parse(struct scsi_task *task, struct reservation_change *change)
{
    uint8_t list[LIST_BYTES];
    change->action = task->cdb[1] & 0x1f;
    change->type = task->cdb[2]; /* with the scope, which has to be 0 */
    if (change->action == RESERVATION_ACQUIRE && !reservation_type_valid(change->type))
        return task_fail(task, SENSE_BAD_CDB);
    if (get_be(task->cdb + 5, 4) != LIST_BYTES)
        return task_fail(task, SENSE_LIST_LENGTH);
    if (!task_parameters(task, list, LIST_BYTES))
        return false;
    change->key = get_be(list, 8);
    change->action_key = get_be(list + 8, 8);
    change->all_ports = list[20] & FLAG_ALL_PORTS;
    change->lasting = list[20] & FLAG_APTPL;
    return !(list[20] & FLAG_NAMED_PORTS) || task_fail(task, SENSE_BAD_PARAMETER);
}

void scsi_reserve_out(struct scsi_task *task)
{
    union block_details details = {.change = {0}};
    if (parse(task, &details.change))
        task_submit(task, &(struct block_request){BLOCK_RESERVE, .details = &details});
}

static void change_claim(struct scsi_task *task, enum block_operation operation)
{
    if (task->cdb[1] & 0x1f) /* extents and third parties */
        task_fail(task, SENSE_BAD_CDB);
    else
        task_submit(task, &(struct block_request){.operation = operation});
}

void scsi_reserve(struct scsi_task *task)
{
    change_claim(task, BLOCK_CLAIM);
}

void scsi_release(struct scsi_task *task)
{
    change_claim(task, BLOCK_UNCLAIM);
}
