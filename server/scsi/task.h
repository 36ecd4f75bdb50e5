/* What the command handlers share. Private to server/scsi. */
#pragma once

#include "reo/base/turnstile.h"
#include "server/scsi/lun.h"
#include "server/scsi/reservations.h"

/* The limits of the Block Limits page. */
#define COMPARE_BLOCKS_MAX 255
#define WRITE_SAME_BYTES_MAX (16 * GIB)
#define UNMAP_DESCRIPTORS_MAX 256

#define UPDATE_BYTES_MAX MIB /* of one volume_update */
#define STEP_BYTES VOLUME_IO_BYTES_MAX

/* What a unit remembers of one session. It lasts until the session has ended and its commands with it. */
struct visitor {
    struct list link;
    struct scsi_nexus nexus;
    unsigned holds;
    unsigned running;   /* commands that have passed the reservation check and may touch the medium */
    uint64_t aborts;    /* rises when those should give up */
    unsigned attention; /* a bit for each pending unit attention */
    bool lost;
    bool newcomer;      /* none of its commands has been let in yet */
    bool write_through; /* it has not flushed since the write cache came on, and perhaps never will */
    struct {
        bool valid, running, failed;
        uint8_t list_id;
        uint16_t segments;
        uint32_t bytes;
    } copy; /* its latest EXTENDED COPY that asked for its results to be held */
};

struct lun {
    struct lun_host host;
    struct volume *volume;
    uint8_t naa[LUN_NAA_BYTES];
    uint32_t block_bytes;
    uint64_t blocks;
    bool write_cache, software_protect;
    struct list visitors;
    struct waitq changed;     /* a command has ended */
    struct visitor *reserver; /* by RESERVE(6) or (10) */
    struct reservations reservations;
    struct turnstile saving; /* taken to change them */
    bool holds_newcomers;
    bool announce;         /* a RESERVE(6) may have been lost in a failover */
    bool unavailable;      /* the pool, as of `pool_checked` */
    uint64_t pool_checked; /* by a command that is held */
    size_t lent_bytes, unmap_helpers;
    struct lun_counters counters;
};

struct task {
    struct scsi_command *command;
    const uint8_t *cdb;
    struct lun *lun;
    struct visitor *visitor;
    uint64_t aborts; /* the visitor's when it began */
};

/* Which reservations of others stop a command. */
enum use {
    USE_ALWAYS,
    USE_STATUS, /* RESERVE(6) only */
    USE_READ,   /* and the exclusive-access types */
    USE_CHANGE, /* all */
    USE_WRITE,  /* all, and write protection */
};

struct operation {
    /* As in REPORT SUPPORTED OPERATION CODES: the opcode, any service action, and the bits that are used. */
    uint8_t usage[SCSI_CDB_BYTES];
    bool has_action;
    enum use use;
    void (*run)(struct task *task);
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

/* lun.c. A visitor is held from lun_enter, which waits, until lun_leave. */
struct visitor *lun_enter(struct lun *lun, const struct scsi_nexus *nexus);
void lun_leave(struct lun *lun, struct visitor *visitor);
void visitor_alert(struct visitor *visitor, enum scsi_sense sense);
/* `except` may be NULL. */
void lun_alert(struct lun *lun, const struct visitor *except, enum scsi_sense sense);
/* Notices a resize or a change of `sync`. */
void lun_follow_volume(struct lun *lun);
bool lun_protected(const struct lun *lun);
/* Fails the task and returns false if that `use` of `lun`, which may be another than its own, is barred. */
bool task_may(struct task *task, const struct lun *lun, enum use use);

/* Waits. A buffer of up to STEP_BYTES. They are rationed, because the commands that need one bring no data.
 */
uint8_t *lun_borrow(struct lun *lun, size_t bytes);
void lun_return(struct lun *lun, uint8_t *buffer, size_t bytes);

/* reply.c. Those that return bool return false, having failed the task, unless they say otherwise. */
size_t sense_encode(uint8_t *out, bool descriptor, enum scsi_sense sense, const uint64_t *information);
bool lun_descriptor_sense(const struct lun *lun);
bool task_fail(struct task *task, enum scsi_sense sense);
bool task_fail_at(struct task *task, enum scsi_sense sense, uint64_t information);
/* INVALID FIELD IN CDB, pointing at that byte. */
bool task_fail_field(struct task *task, uint8_t byte);
bool task_conflict(struct task *task);
/* True if the engine's `code` is 0. EIO becomes `medium` at byte `offset`. */
bool task_check(struct task *task, int code, enum scsi_sense medium, uint64_t offset);
/* True unless a long command should stop. */
bool task_goes_on(struct task *task);
void task_reply(struct task *task, const void *bytes, size_t length, uint64_t allocation);
/* Notes that the CDB takes `length` bytes, and gives how many of them came. */
uint32_t task_expect(struct task *task, uint32_t length);
/* True if all came. They are copied, because the transport's buffer may change while they are parsed. */
bool task_parameters(struct task *task, void *bytes, uint32_t length);

/* opcodes.c. NULL, having failed the task, if the command is not supported. */
const struct operation *operation_find(struct task *task);
size_t cdb_bytes(uint8_t opcode);

/* block.c */
struct extent {
    uint64_t offset, length;
};

/* True if the blocks are inside the unit. */
bool task_extent(struct task *task, uint64_t lba, uint64_t blocks, struct extent *extent);
void cdb_range(const uint8_t *cdb, uint64_t *lba, uint64_t *blocks);
/* Waits. Makes a change that has no FUA bit durable, if the initiator counts on that. */
void task_settle(struct task *task);

/* The handlers, which wait. */
void scsi_read(struct task *task);
void scsi_write(struct task *task);
void scsi_verify(struct task *task);
void scsi_write_and_verify(struct task *task);
void scsi_orwrite(struct task *task);
void scsi_compare_and_write(struct task *task);
void scsi_prefetch(struct task *task);
void scsi_synchronize_cache(struct task *task);
void scsi_start_stop(struct task *task);
void scsi_write_same(struct task *task);
void scsi_unmap(struct task *task);
void scsi_get_lba_status(struct task *task);
void scsi_inquiry(struct task *task);
void scsi_read_capacity(struct task *task);
void scsi_read_defect_data(struct task *task);
void scsi_report_port_groups(struct task *task);
void scsi_request_sense(struct task *task);
void scsi_mode_sense(struct task *task);
void scsi_mode_select(struct task *task);
void scsi_extended_copy(struct task *task);
void scsi_copy_status(struct task *task);
void scsi_copy_parameters(struct task *task);
void scsi_reserve(struct task *task);
void scsi_release(struct task *task);
void scsi_reserve_in(struct task *task);
void scsi_reserve_out(struct task *task);
