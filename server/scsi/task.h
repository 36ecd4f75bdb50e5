/*
 * What the command handlers share. Private to server/scsi.
 *
 * Unit attentions, reservations, write protection and the range are checked at the owner, and their errors
 * come before any that a handler finds in the CDB. So no command ends, well or badly, before a request has
 * passed those checks: one that has nothing else to ask sends BLOCK_DESCRIBE. A read or a write takes just
 * its own request.
 *
 * Only the last request of a command may change anything. Until then the command may start over elsewhere.
 */
#pragma once

#include "server/scsi/disk.h"

/* The limits of the Block Limits page. */
#define COMPARE_BLOCKS_MAX 255
#define WRITE_SAME_BYTES_MAX (16 * GIB)

struct scsi_task {
    const struct scsi_disk *disk;
    struct scsi_command *command;
    const uint8_t *cdb;

    /* These go with each of its requests. */
    enum block_use use;
    bool heeds_notices;
    struct block_range range;
    struct block_errand errand;

    bool checked; /* a request has passed the checks with that range */
    bool ended;   /* the command has its status, which is not to be replaced */
    uint32_t block_bytes;
    uint64_t size_bytes;          /* as of the last outcome */
    struct unit_description unit; /* after task_describe */
};

struct scsi_operation {
    /* As in REPORT SUPPORTED OPERATION CODES: the opcode, any service action, and the bits that are used. */
    uint8_t usage[SCSI_CDB_BYTES];
    bool has_action;
    enum block_use use;
    void (*run)(struct scsi_task *task);
};

static inline uint64_t get_be(const uint8_t *bytes, size_t length)
{
    uint64_t value = 0;
    for (size_t i = 0; i < length; i++)
        value = value << 8 | bytes[i];
    return value;
}

static inline void put_be(uint8_t *bytes, uint64_t value, size_t length)
{
    for (size_t i = length; i-- > 0; value >>= 8)
        bytes[i] = (uint8_t)value;
}

/* An address that is too large to count in bytes stays beyond the end of every unit. */
static inline uint64_t offset_of_block(uint64_t lba, uint32_t block_bytes)
{
    uint64_t offset;
    return __builtin_mul_overflow(lba, block_bytes, &offset) ? UINT64_MAX : offset;
}

/* After a request has reached the unit. */
static inline uint64_t task_blocks(const struct scsi_task *task)
{
    return task->size_bytes / task->block_bytes;
}

/* Functions that return bool return false if the command has ended. Any of them may wait for a request. */

/* disk.c */
/* The caller gives the operation, and any flags, data and details. */
bool task_submit(struct scsi_task *task, struct block_request *request);
/* Fills in task->unit. */
bool task_describe(struct scsi_task *task);
/* Passes the checks, unless that has been done. */
bool task_check(struct scsi_task *task);
bool task_learn_block_size(struct scsi_task *task);
/* Sets task->range, which the next request checks. */
bool task_set_range(struct scsi_task *task, uint64_t lba, uint64_t blocks);

/* reply.c */
size_t sense_encode(uint8_t *out, bool descriptor, enum scsi_sense sense, const uint64_t *information);
enum scsi_sense sense_of_notice(enum block_notice notice);
bool task_has_descriptor_sense(const struct scsi_task *task);
/* Ends the command with an outcome other than BLOCK_DONE. */
void task_report(struct scsi_task *task, const struct block_outcome *outcome);
/* These end it for a fault that the handler has found, unless the checks find one first. */
bool task_fail(struct scsi_task *task, enum scsi_sense sense);
/* INVALID FIELD IN CDB, pointing at that byte. */
bool task_fail_field(struct scsi_task *task, uint8_t byte);
void task_reply(struct scsi_task *task, const void *bytes, size_t length, uint64_t allocation);
/* Notes that the CDB takes `length` bytes, and gives how many of them came. */
uint32_t task_expect(struct scsi_task *task, uint32_t length);
/* True if all came. They are copied, because the transport's buffer may change while they are parsed. */
bool task_parameters(struct scsi_task *task, void *bytes, uint32_t length);

/* opcodes.c. NULL, having failed the task, if the command is not supported. */
const struct scsi_operation *operation_find(struct scsi_task *task);
size_t cdb_bytes(uint8_t opcode);

/* transfer.c. Sets the range to that of a CDB with the usual fields. */
bool task_take_range(struct scsi_task *task);

/* The handlers, which wait. */
void scsi_read(struct scsi_task *task);
void scsi_write(struct scsi_task *task);
void scsi_verify(struct scsi_task *task);
void scsi_write_and_verify(struct scsi_task *task);
void scsi_orwrite(struct scsi_task *task);
void scsi_compare_and_write(struct scsi_task *task);
void scsi_prefetch(struct scsi_task *task);
void scsi_synchronize_cache(struct scsi_task *task);
void scsi_start_stop(struct scsi_task *task);
void scsi_write_same(struct scsi_task *task);
void scsi_unmap(struct scsi_task *task);
void scsi_get_lba_status(struct scsi_task *task);
void scsi_inquiry(struct scsi_task *task);
void scsi_read_capacity(struct scsi_task *task);
void scsi_read_defect_data(struct scsi_task *task);
void scsi_report_port_groups(struct scsi_task *task);
void scsi_request_sense(struct scsi_task *task);
void scsi_mode_sense(struct scsi_task *task);
void scsi_mode_select(struct scsi_task *task);
void scsi_extended_copy(struct scsi_task *task);
void scsi_copy_status(struct scsi_task *task);
void scsi_copy_parameters(struct scsi_task *task);
void scsi_reserve(struct scsi_task *task);
void scsi_release(struct scsi_task *task);
void scsi_reserve_in(struct scsi_task *task);
void scsi_reserve_out(struct scsi_task *task);
