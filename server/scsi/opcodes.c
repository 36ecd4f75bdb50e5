/* The table of commands, which also answers REPORT SUPPORTED OPERATION CODES. */
#include "server/scsi/task.h"

#define FF2 0xff, 0xff
#define FF4 FF2, FF2
#define FF8 FF4, FF4
/* The shapes of block commands, with the used bits of their second byte. */
#define BLOCK6(opcode) {opcode, 0x1f, FF2, 0xff}, false
#define BLOCK10(opcode, flags) {opcode, flags, FF4, 0, FF2}, false
#define BLOCK12(opcode, flags) {opcode, flags, FF4, FF4}, false
#define BLOCK16(opcode, flags) {opcode, flags, FF8, FF4}, false
#define RESERVE_IN(action) {0x5e, action, 0, 0, 0, 0, 0, FF2}, true, USE_ALWAYS, scsi_reserve_in
#define RESERVE_OUT(action) {0x5f, action, 0xff, 0, 0, FF4}, true, USE_ALWAYS, scsi_reserve_out

#define TIMEOUTS_BYTES 12

static void report_opcodes(struct scsi_task *task);

static void test_unit_ready(struct scsi_task *task)
{
    (void)task;
}

/* In order of opcode. */
static const struct scsi_operation operations[] = {
    {{0x00}, false, USE_STATUS, test_unit_ready},
    {{0x03, 0x01, 0, 0, 0xff}, false, USE_ALWAYS, scsi_request_sense},
    {BLOCK6(0x08), USE_READ, scsi_read},
    {BLOCK6(0x0a), USE_WRITE, scsi_write},
    {{0x12, 0x01, 0xff, FF2}, false, USE_ALWAYS, scsi_inquiry},
    {{0x15, 0x11, 0, 0, 0xff}, false, USE_CHANGE, scsi_mode_select},
    {{0x16}, false, USE_STATUS, scsi_reserve},
    {{0x17}, false, USE_ALWAYS, scsi_release},
    {{0x1a, 0x08, FF2, 0xff}, false, USE_READ, scsi_mode_sense},
    {{0x1b, 0x01, 0, 0, 0xf7}, false, USE_STATUS, scsi_start_stop},
    {{0x25}, false, USE_ALWAYS, scsi_read_capacity},
    {BLOCK10(0x28, 0x18), USE_READ, scsi_read},
    {BLOCK10(0x2a, 0x18), USE_WRITE, scsi_write},
    {BLOCK10(0x2e, 0x12), USE_WRITE, scsi_write_and_verify},
    {BLOCK10(0x2f, 0x16), USE_READ, scsi_verify},
    {BLOCK10(0x34, 0x02), USE_READ, scsi_prefetch},
    {BLOCK10(0x35, 0x02), USE_CHANGE, scsi_synchronize_cache},
    {{0x37, 0, 0x1f, 0, 0, 0, 0, FF2}, false, USE_READ, scsi_read_defect_data},
    {BLOCK10(0x41, 0x08), USE_WRITE, scsi_write_same},
    {{0x42, 0, 0, 0, 0, 0, 0, FF2}, false, USE_WRITE, scsi_unmap},
    {{0x55, 0x11, 0, 0, 0, 0, 0, FF2}, false, USE_CHANGE, scsi_mode_select},
    {{0x56}, false, USE_STATUS, scsi_reserve},
    {{0x57}, false, USE_ALWAYS, scsi_release},
    {{0x5a, 0x18, FF2, 0, 0, 0, FF2}, false, USE_READ, scsi_mode_sense},
    {RESERVE_IN(0)},
    {RESERVE_IN(1)},
    {RESERVE_IN(2)},
    {RESERVE_IN(3)},
    {RESERVE_OUT(0)},
    {RESERVE_OUT(1)},
    {RESERVE_OUT(2)},
    {RESERVE_OUT(3)},
    {RESERVE_OUT(4)},
    {RESERVE_OUT(5)},
    {RESERVE_OUT(6)},
    {{0x83, 0x00, 0, 0, 0, 0, 0, 0, 0, 0, FF4}, true, USE_CHANGE, scsi_extended_copy},
    {{0x84, 0x00, 0xff, 0, 0, 0, 0, 0, 0, 0, FF4}, true, USE_STATUS, scsi_copy_status},
    {{0x84, 0x03, 0, 0, 0, 0, 0, 0, 0, 0, FF4}, true, USE_STATUS, scsi_copy_parameters},
    {BLOCK16(0x88, 0x18), USE_READ, scsi_read},
    {{0x89, 0x18, FF8, 0, 0, 0, 0xff}, false, USE_WRITE, scsi_compare_and_write},
    {BLOCK16(0x8a, 0x18), USE_WRITE, scsi_write},
    {BLOCK16(0x8b, 0x18), USE_WRITE, scsi_orwrite},
    {BLOCK16(0x8e, 0x12), USE_WRITE, scsi_write_and_verify},
    {BLOCK16(0x8f, 0x16), USE_READ, scsi_verify},
    {BLOCK16(0x90, 0x02), USE_READ, scsi_prefetch},
    {BLOCK16(0x91, 0x02), USE_CHANGE, scsi_synchronize_cache},
    {BLOCK16(0x93, 0x09), USE_WRITE, scsi_write_same},
    {{0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, FF4}, true, USE_ALWAYS, scsi_read_capacity},
    {{0x9e, 0x12, FF8, FF4}, true, USE_READ, scsi_get_lba_status},
    {{0xa0, 0, 0xff, 0, 0, 0, FF4}, false, USE_ALWAYS, NULL}, /* REPORT LUNS: the transport answers it */
    {{0xa3, 0x0a, 0, 0, 0, 0, FF4}, true, USE_ALWAYS, scsi_report_port_groups},
    {{0xa3, 0x0c, 0x87, 0xff, FF2, FF4}, true, USE_STATUS, report_opcodes},
    {BLOCK12(0xa8, 0x18), USE_READ, scsi_read},
    {BLOCK12(0xaa, 0x18), USE_WRITE, scsi_write},
    {BLOCK12(0xae, 0x12), USE_WRITE, scsi_write_and_verify},
    {BLOCK12(0xaf, 0x16), USE_READ, scsi_verify},
    {{0xb7, 0x1f, FF4, FF4}, false, USE_READ, scsi_read_defect_data},
};

#define OPERATIONS_END (operations + COUNT_OF(operations))

size_t cdb_bytes(uint8_t opcode)
{
    static const uint8_t by_group[8] = {6, 10, 10, 16, 16, 12, 16, 16};
    return by_group[opcode >> 5];
}

static const struct scsi_operation *by_opcode(uint8_t opcode)
{
    const struct scsi_operation *low = operations, *high = OPERATIONS_END;
    while (low < high) {
        const struct scsi_operation *middle = low + (high - low) / 2;
        if (middle->usage[0] < opcode)
            low = middle + 1;
        else
            high = middle;
    }
    return low < OPERATIONS_END && low->usage[0] == opcode ? low : NULL;
}

/* `first` comes from by_opcode. */
static const struct scsi_operation *by_action(const struct scsi_operation *first, unsigned action)
{
    if (!first || !first->has_action)
        return first;
    for (const struct scsi_operation *at = first; at < OPERATIONS_END && at->usage[0] == first->usage[0];
         at++)
        if (at->usage[1] == action)
            return at;
    return NULL;
}

const struct scsi_operation *operation_find(struct scsi_task *task)
{
    const struct scsi_operation *first = by_opcode(task->cdb[0]);
    const struct scsi_operation *operation = by_action(first, task->cdb[1] & 0x1f);
    if (operation && operation->run)
        return operation;
    task_fail(task, first && first->run ? SENSE_BAD_CDB : SENSE_BAD_OPCODE);
    return NULL;
}

/* A descriptor that names no timeout. */
static size_t put_timeouts(uint8_t *out)
{
    put_be(out, TIMEOUTS_BYTES - 2, 2);
    return TIMEOUTS_BYTES;
}

static size_t describe_all(uint8_t *out, bool timeouts)
{
    size_t used = 4;
    for (const struct scsi_operation *operation = operations; operation < OPERATIONS_END; operation++) {
        uint8_t *entry = out + used;
        entry[0] = operation->usage[0];
        entry[3] = operation->has_action ? operation->usage[1] : 0;
        entry[5] = (timeouts ? 2 : 0) | operation->has_action;
        entry[7] = cdb_bytes(entry[0]);
        used += 8 + (timeouts ? put_timeouts(entry + 8) : 0);
    }
    put_be(out, used - 4, 4);
    return used;
}

static size_t describe_one(uint8_t *out, const struct scsi_operation *operation, bool timeouts)
{
    if (!operation) {
        out[1] = 1; /* not supported */
        return 4;
    }
    size_t length = cdb_bytes(operation->usage[0]);
    out[1] = (timeouts ? 0x80 : 0) | 3; /* supported as the standard says */
    out[3] = length;
    memcpy(out + 4, operation->usage, length);
    return 4 + length + (timeouts ? put_timeouts(out + 4 + length) : 0);
}

static void report_opcodes(struct scsi_task *task)
{
    enum {
        ALL,
        BY_OPCODE,
        BY_ACTION,
        BY_EITHER
    };
    uint8_t out[4 + COUNT_OF(operations) * (8 + TIMEOUTS_BYTES)] = {0};
    bool timeouts = task->cdb[2] & 0x80;
    unsigned option = task->cdb[2] & 7;
    const struct scsi_operation *first = by_opcode(task->cdb[3]);
    if (option > BY_EITHER || (first && option == (first->has_action ? BY_OPCODE : BY_ACTION))) {
        task_fail_field(task, 2); /* without the pointer, this would mean that the action is unknown */
        return;
    }
    size_t length = option == ALL ? describe_all(out, timeouts)
                                  : describe_one(out, by_action(first, get_be(task->cdb + 4, 2)), timeouts);
    task_reply(task, out, length, get_be(task->cdb + 6, 4));
}
