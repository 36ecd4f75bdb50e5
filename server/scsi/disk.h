/*
 * A SCSI disk on a unit of server/block/. It turns each command into block requests, and their outcomes into
 * status, sense and data. It keeps no state, and knows nothing of tgt.
 */
#pragma once

#include "server/scsi/command.h"

struct scsi_disk {
    /* Waits. Fills in which unit is meant, and has the request carried out. */
    void (*submit)(void *context, struct block_request *request);
    void *context;
    uint32_t block_bytes; /* 0 if it is not known, which costs a command with an address one more request */
};

/* Waits. */
void scsi_execute(const struct scsi_disk *disk, struct scsi_command *command);
