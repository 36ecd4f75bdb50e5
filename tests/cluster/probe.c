/* reo-probe: single SCSI steps for the cluster tests. It never reconnects, so they see what one path does. */
#include "reo/base/base.h"

#include <inttypes.h>
#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#define BLOCK_BYTES 512
#define ATTEMPTS_MAX 200
#define SENSE_PATHS_CHANGED 0x2a06

static const char usage[] =
    "usage: reo-probe INITIATOR URL STEP...\n"
    "  get=LBA  put=LBA,NUMBER  zero=LBA (without data)  count=LBA,TIMES (with COMPARE AND WRITE)\n"
    "  reserve=KEY  reservation  path  changes  wait (prints 'waiting', goes on at SIGUSR1)\n";

static struct iscsi_context *iscsi;
static int lun;
static struct scsi_task *task;
static unsigned path_changes; /* that unit attentions have announced */

_Noreturn static void give_up(void)
{
    bool conflict = task && task->status == SCSI_STATUS_RESERVATION_CONFLICT;
    fprintf(stderr, "reo-probe: %s\n", conflict ? "reservation conflict" : iscsi_get_error(iscsi));
    _exit(EXIT_FAILURE);
}

static bool has_sense(enum scsi_sense_key key)
{
    return task->status == SCSI_STATUS_CHECK_CONDITION && task->sense.key == key;
}

/* Leaves the outcome in `task`. Returns false for a miscompare, and ends the program on any other failure. */
static bool send_command(uint8_t *cdb, int cdb_bytes, void *data_out, int bytes)
{
    for (int attempt = 0; attempt < ATTEMPTS_MAX; attempt++) {
        if (task)
            scsi_free_scsi_task(task);
        int direction = data_out ? SCSI_XFER_WRITE : bytes ? SCSI_XFER_READ : SCSI_XFER_NONE;
        task = scsi_create_task(cdb_bytes, cdb, direction, bytes);
        struct iscsi_data out = {(size_t)bytes, data_out};
        if (!task || !iscsi_scsi_command_sync(iscsi, lun, task, data_out ? &out : NULL))
            give_up();
        if (task->status == SCSI_STATUS_GOOD || has_sense(SCSI_SENSE_MISCOMPARE))
            return task->status == SCSI_STATUS_GOOD;
        if (task->status != SCSI_STATUS_BUSY && !has_sense(SCSI_SENSE_UNIT_ATTENTION))
            break;
        path_changes +=
            task->status == SCSI_STATUS_CHECK_CONDITION && task->sense.ascq == SENSE_PATHS_CHANGED;
        usleep(20000);
    }
    give_up();
}

static bool send_block_command(uint8_t opcode, uint64_t lba, void *data_out, int bytes)
{
    uint8_t cdb[16] = {opcode, [13] = 1};
    scsi_set_uint64(cdb + 2, lba);
    return send_command(cdb, sizeof cdb, data_out, bytes);
}

static const uint8_t *answer(int bytes_needed)
{
    REQUIRE(task->datain.size >= bytes_needed);
    return task->datain.data;
}

static uint64_t get(uint64_t lba)
{
    send_block_command(SCSI_OPCODE_READ16, lba, NULL, BLOCK_BYTES);
    return scsi_get_uint64(answer(BLOCK_BYTES));
}

static void put(uint64_t lba, uint64_t number)
{
    uint8_t block[BLOCK_BYTES] = {0};
    scsi_set_uint64(block, number);
    send_block_command(SCSI_OPCODE_WRITE16, lba, block, sizeof block);
}

static void zero(uint64_t lba)
{
    uint8_t cdb[16] = {SCSI_OPCODE_WRITE_SAME16, 1, [13] = 1}; /* NDOB */
    scsi_set_uint64(cdb + 2, lba);
    send_command(cdb, sizeof cdb, NULL, 0);
}

static void count(uint64_t lba, uint64_t times)
{
    while (times) {
        uint8_t blocks[2 * BLOCK_BYTES] = {0};
        uint64_t seen = get(lba);
        scsi_set_uint64(blocks, seen);
        scsi_set_uint64(blocks + BLOCK_BYTES, seen + 1);
        times -= send_block_command(SCSI_OPCODE_COMPARE_AND_WRITE, lba, blocks, sizeof blocks);
    }
}

/* Without APTPL, as most initiators do. */
static void reserve(uint64_t key)
{
    uint8_t list[24] = {0};
    uint8_t cdb[10] = {SCSI_OPCODE_PERSISTENT_RESERVE_OUT,
                       SCSI_PERSISTENT_RESERVE_REGISTER, [8] = sizeof list};
    scsi_set_uint64(list + 8, key);
    send_command(cdb, sizeof cdb, list, sizeof list);
    cdb[1] = SCSI_PERSISTENT_RESERVE_RESERVE;
    cdb[2] = SCSI_PERSISTENT_RESERVE_TYPE_WRITE_EXCLUSIVE;
    scsi_set_uint64(list, key);
    send_command(cdb, sizeof cdb, list, sizeof list);
}

static uint64_t reservation(void)
{
    uint8_t cdb[10] = {SCSI_OPCODE_PERSISTENT_RESERVE_IN, SCSI_PERSISTENT_RESERVE_READ_RESERVATION, [8] = 24};
    send_command(cdb, sizeof cdb, NULL, 24);
    return scsi_get_uint32(answer(8) + 4) ? scsi_get_uint64(answer(16) + 8) : 0;
}

/* Prints the unit's NAA name and the ALUA state of this path, found as a multipath driver finds them. */
static void path(void)
{
    uint8_t identify[6] = {SCSI_OPCODE_INQUIRY, 1, 0x83, 4, 0}, report[12] = {0xa3, 0x0a, [8] = 4};
    int group = -1;
    send_command(identify, sizeof identify, NULL, 1024);
    for (int at = 4; at < task->datain.size; at += 4 + answer(at + 4)[at + 3]) {
        const uint8_t *entry = answer(at + 4 + answer(at + 4)[at + 3]) + at;
        if ((entry[1] & 0x3f) == 0x15)
            group = scsi_get_uint16(entry + 6);
        for (int i = 0; (entry[1] & 0x3f) == 0x03 && i < entry[3]; i++)
            printf("%02x", entry[4 + i]);
    }
    send_command(report, sizeof report, NULL, 1024);
    for (int at = 4; at < task->datain.size; at += 8 + 4 * answer(at + 8)[at + 7]) {
        const uint8_t *entry = answer(at + 8) + at;
        if (scsi_get_uint16(entry + 2) == group)
            printf(" %s",
                   (const char *[]){"optimised", "non-optimised", "standby", "unavailable"}[entry[0] & 3]);
    }
    putchar('\n');
}

static void wait_for_signal(void)
{
    sigset_t set;
    int number;
    sigemptyset(&set);
    sigaddset(&set, SIGUSR1);
    sigprocmask(SIG_BLOCK, &set, NULL);
    puts("waiting");
    sigwait(&set, &number);
}

static bool step(char *text)
{
    const char *name = strsep(&text, "="), *first_text = strsep(&text, ",");
    uint64_t first = first_text ? strtoull(first_text, NULL, 10) : 0,
             second = text ? strtoull(text, NULL, 10) : 0;
    if (strcmp(name, "get") == 0)
        printf("%" PRIu64 "\n", get(first));
    else if (strcmp(name, "put") == 0)
        put(first, second);
    else if (strcmp(name, "zero") == 0)
        zero(first);
    else if (strcmp(name, "count") == 0)
        count(first, second);
    else if (strcmp(name, "reserve") == 0)
        reserve(first);
    else if (strcmp(name, "reservation") == 0)
        printf("%" PRIu64 "\n", reservation());
    else if (strcmp(name, "path") == 0)
        path();
    else if (strcmp(name, "changes") == 0)
        printf("%u path changes\n", path_changes);
    else if (strcmp(name, "wait") == 0)
        wait_for_signal();
    else
        return false;
    return true;
}

int main(int argc, char **argv)
{
    bool understood = argc > 3;
    setlinebuf(stdout);
    if (understood) {
        iscsi = iscsi_create_context(argv[1]);
        struct iscsi_url *url = iscsi_parse_full_url(iscsi, argv[2]);
        iscsi_set_noautoreconnect(iscsi, 1);
        if (!url || iscsi_set_session_type(iscsi, ISCSI_SESSION_NORMAL) ||
            iscsi_full_connect_sync(iscsi, url->portal, url->lun))
            give_up();
        lun = url->lun;
        iscsi_destroy_url(url);
    }
    for (int i = 3; i < argc && understood; i++)
        understood = step(argv[i]);
    if (!understood)
        fputs(usage, stderr);
    return understood ? EXIT_SUCCESS : EXIT_FAILURE;
}
