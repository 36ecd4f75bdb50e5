/* An initiator for the rig, with commands as one-liners. */
#pragma once

#include "server/scsi/task.h"
#include "tests/scsi/rig.h"
#include "tests/unit/unit.h"

#define CONFLICT (SCSI_RESERVATION_CONFLICT << 24)
#define BUSY (SCSI_BUSY << 24)
#define CDB(...) ((const uint8_t[SCSI_CDB_BYTES]){__VA_ARGS__})

#define EXPECT(outcome, expected) expect_outcome(__FILE__, __LINE__, (outcome), (expected))
#define GOOD(outcome) EXPECT(outcome, 0)

extern struct rig *rig;
extern struct block_client alice, bob, carol;
/* Who sends the next commands and to which unit, their data, and the last one as it ended. */
extern const struct block_client *sender;
extern unsigned unit;
extern uint8_t *data;
extern struct scsi_command last;

/* Replaces the rig. Alice then sends to the first unit. */
void begin(uint64_t size_bytes, uint32_t block_bytes);
void expect_outcome(const char *file, unsigned line, uint32_t outcome, uint32_t expected);
/* The sense of a CHECK CONDITION; otherwise the status, in the top byte. */
uint32_t outcome_of(const struct scsi_command *command);
uint64_t sense_information(void);

uint32_t send_cdb(const uint8_t *cdb, enum scsi_direction direction, uint32_t data_bytes);
/* Valid until the next call. */
const uint8_t *cdb16(uint8_t opcode, uint8_t flags, uint64_t lba, uint32_t blocks);
uint32_t ready(void);
uint32_t write_blocks(uint64_t lba, uint32_t blocks, uint8_t byte);
uint32_t read_blocks(uint64_t lba, uint32_t blocks);
bool holds(uint64_t lba, uint32_t blocks, uint8_t byte);
uint32_t reserve_out(uint8_t action, uint8_t type, uint64_t key, uint64_t action_key, uint8_t flags);
/* For rig_run. Gives the unit's volume sync=standard. */
void relax_sync(struct rig *own);
/* How often the disks have been synced. */
uint64_t syncs(void);

/* A command that runs alongside the next ones. */
struct background {
    struct scsi_command command;
    bool done;
};

void start_background(struct background *background, const uint8_t *cdb, uint8_t *bytes, uint32_t length);
void finish_background(struct background *background);
