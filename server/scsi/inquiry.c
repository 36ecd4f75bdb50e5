/* What the unit says about itself: INQUIRY and its pages, its capacity and state, and the paths to it. */
#include "server/scsi/task.h"

#include <stdio.h>

#define PAGE_BYTES_MAX 256
#define OPTIMAL_TRANSFER_BYTES MIB

/* Each fills a zeroed page from byte 4 on, and returns the length of that part. */
typedef size_t page_writer(const struct scsi_task *task, uint8_t *page);

static page_writer supported_pages;

static size_t serial_number(const struct scsi_task *task, uint8_t *page)
{
    const uint8_t *uuid = task->unit.uuid;
    for (size_t i = 0; i < UUID_BYTES; i++)
        snprintf((char *)page + 4 + 2 * i, 3, "%02x", uuid[i]);
    return 2 * UUID_BYTES;
}

static size_t identification(const struct scsi_task *task, uint8_t *page)
{
    static const uint32_t port_designators[] = {0x01140004, 0x01150004}; /* relative port, port group */
    size_t used = 8 + WWN_BYTES;
    put_be(page + 4, 0x01030000 | WWN_BYTES, 4);
    memcpy(page + 8, task->unit.wwn, WWN_BYTES);
    for (size_t i = 0; i < COUNT_OF(port_designators); i++, used += 8) {
        put_be(page + used, port_designators[i], 4);
        put_be(page + used + 4, task->command->client->port, 4);
    }
    return used - 4;
}

static size_t block_limits(const struct scsi_task *task, uint8_t *page)
{
    uint32_t block = task->block_bytes;
    page[4] = 1; /* WSNZ: a WRITE SAME of no blocks is refused, and does not mean "to the end" */
    page[5] = COMPARE_BLOCKS_MAX;
    put_be(page + 6, PAGE_BYTES / block, 2);
    put_be(page + 8, BLOCK_TRANSFER_BYTES_MAX / block, 4);
    put_be(page + 12, OPTIMAL_TRANSFER_BYTES / block, 4);
    put_be(page + 20, UINT32_MAX, 4); /* UNMAP takes any number of blocks */
    put_be(page + 24, BLOCK_RANGES_MAX, 4);
    put_be(page + 28, PAGE_BYTES / block, 4);
    page[32] = 0x80; /* the unmap granularity is aligned at 0 */
    put_be(page + 36, WRITE_SAME_BYTES_MAX / block, 8);
    return 60;
}

/* The members may be of any kind, so no rotation rate is given. */
static size_t characteristics(const struct scsi_task *task, uint8_t *page)
{
    (void)task;
    page[8] = 0x02; /* FUAB: SYNCHRONIZE CACHE and FUA mean what SBC-3 says */
    return 60;
}

static size_t provisioning(const struct scsi_task *task, uint8_t *page)
{
    (void)task;
    page[5] = 0xe4; /* LBPU, LBPWS, LBPWS10, LBPRZ */
    page[6] = 0x02; /* thin */
    return 4;
}

static const struct {
    uint8_t code;
    page_writer *write;
} pages[] = {
    {0x00, supported_pages}, {0x80, serial_number},   {0x83, identification},
    {0xb0, block_limits},    {0xb1, characteristics}, {0xb2, provisioning},
};

static size_t supported_pages(const struct scsi_task *task, uint8_t *page)
{
    (void)task;
    for (size_t i = 0; i < COUNT_OF(pages); i++)
        page[4 + i] = pages[i].code;
    return COUNT_OF(pages);
}

static size_t standard_data(const struct scsi_task *task, uint8_t *out)
{
    static const char names[28] = "REO     VOLUME          0001";
    static const uint16_t versions[] = {0x00a0, 0x0960, 0x0460, 0x04c0}; /* SAM-5, iSCSI, SPC-4, SBC-3 */
    bool cluster = task->unit.clustered;
    size_t length = 96;
    out[2] = 0x06;
    out[3] = 0x12; /* HISUP, and the only response format */
    out[4] = length - 5;
    out[5] = 0x08 | (cluster ? 0x10 : 0); /* 3PC; implicit ALUA */
    out[6] = cluster ? 0x10 : 0;          /* MULTIP */
    out[7] = 0x02;                        /* CMDQUE */
    memcpy(out + 8, names, sizeof names);
    for (size_t i = 0; i < COUNT_OF(versions); i++)
        put_be(out + 58 + 2 * i, versions[i], 2);
    return length;
}

void scsi_inquiry(struct scsi_task *task)
{
    uint8_t out[PAGE_BYTES_MAX] = {0}, code = task->cdb[2];
    if (!task_describe(task))
        return;
    size_t length = task->cdb[1] == 0 && code == 0 ? standard_data(task, out) : 0;
    for (size_t i = 0; i < COUNT_OF(pages); i++)
        if (task->cdb[1] == 1 && pages[i].code == code) {
            length = 4 + pages[i].write(task, out);
            out[1] = code;
            put_be(out + 2, length - 4, 2);
        }
    if (length)
        task_reply(task, out, length, get_be(task->cdb + 3, 2));
    else
        task_fail(task, SENSE_BAD_CDB);
}

void scsi_read_capacity(struct scsi_task *task)
{
    uint8_t out[32] = {0};
    if (!task_describe(task))
        return;
    if (cdb_bytes(task->cdb[0]) == 10) {
        put_be(out, min_u64(task_blocks(task) - 1, UINT32_MAX), 4);
        put_be(out + 4, task->block_bytes, 4);
        task_reply(task, out, 8, 8);
        return;
    }
    put_be(out, task_blocks(task) - 1, 8);
    put_be(out + 8, task->block_bytes, 4);
    out[13] = __builtin_ctz(PAGE_BYTES / task->block_bytes);
    out[14] = 0xc0; /* LBPME, LBPRZ */
    task_reply(task, out, sizeof out, get_be(task->cdb + 10, 4));
}

void scsi_request_sense(struct scsi_task *task)
{
    uint8_t sense[SCSI_SENSE_BYTES];
    union block_details details = {.description = {.write_cache = false}};
    struct block_request request = {BLOCK_DESCRIBE, .flags = BLOCK_COLLECTS_NOTICE, .details = &details};
    if (!task_submit(task, &request))
        return;
    size_t length = sense_encode(sense, task->cdb[1] & 1, sense_of_notice(request.outcome.notice), NULL);
    task_reply(task, sense, length, task->cdb[4]);
}

/* Both lists are empty, in whatever format was asked for. */
void scsi_read_defect_data(struct scsi_task *task)
{
    bool short_form = cdb_bytes(task->cdb[0]) == 10;
    uint8_t out[8] = {0, task->cdb[short_form ? 2 : 1] & 0x1f};
    task_reply(task, out, short_form ? 4 : 8,
               short_form ? get_be(task->cdb + 7, 2) : get_be(task->cdb + 6, 4));
}

/* Each gateway is a target port group, with one port of the same number. */
void scsi_report_port_groups(struct scsi_task *task)
{
    union block_details details = {.paths.count = 0};
    const struct block_paths *paths = &details.paths;
    if (!task_submit(task, &(struct block_request){BLOCK_PATHS, .details = &details}))
        return;
    unsigned extended = task->cdb[1] >> 5;
    uint8_t out[8 + 12 * BLOCK_PATHS_MAX] = {0};
    size_t used = extended ? 8 : 4;
    if (extended > 1) {
        task_fail(task, SENSE_BAD_CDB);
        return;
    }
    out[4] = extended << 4;
    for (size_t i = 0; i < paths->count; i++, used += 12) {
        out[used] = paths->at[i].direct ? 0 : 1; /* optimised, or not */
        out[used + 1] = 0x0b;                    /* supported: optimised, non-optimised, unavailable */
        put_be(out + used + 2, paths->at[i].port, 2);
        out[used + 7] = 1;
        put_be(out + used + 10, paths->at[i].port, 2);
    }
    put_be(out, used - 4, 4);
    task_reply(task, out, used, get_be(task->cdb + 6, 4));
}
