/* reo-initiator: raw SCSI commands and odd behaviour, for the end-to-end tests. */
#include "reo/base/base.h"

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#define CROWD_DEPTH 16
#define STALL_READS 64

static const char usage[] =
    "usage: reo-initiator send URL NAME       for each line 'CDB [in BYTES | out HEX | fill BYTES HEX]' of "
    "its\n"
    "                                         input, prints 'STATUS SENSE RESIDUAL DATA'\n"
    "       reo-initiator stall URL NAME      asks for much data, and never reads it\n"
    "       reo-initiator abort URL NAME      writes, and without waiting aborts that and resets the LUN\n"
    "       reo-initiator crowd URL COUNT LUNS   that many initiators write to LUNs 1 to LUNS all at once, "
    "and\n"
    "                                         then each checks what its neighbour wrote\n";

static _Noreturn void die(const char *what, struct iscsi_context *iscsi)
{
    fprintf(stderr, "reo-initiator: %s: %s\n", what, iscsi ? iscsi_get_error(iscsi) : "bad input");
    _exit(1);
}

/* The ISID is always the same, as with a real initiator. */
static struct iscsi_context *log_in(const char *text, const char *name, int *lun)
{
    struct iscsi_context *iscsi = iscsi_create_context(name);
    struct iscsi_url *url = iscsi_parse_full_url(iscsi, text);
    if (!url)
        die(text, iscsi);
    iscsi_set_isid_random(iscsi, 1, 0);
    iscsi_set_session_type(iscsi, ISCSI_SESSION_NORMAL);
    iscsi_set_noautoreconnect(iscsi, 1);
    if (iscsi_full_connect_sync(iscsi, url->portal, url->lun) != 0)
        die("cannot log in", iscsi);
    *lun = url->lun;
    iscsi_destroy_url(url);
    return iscsi;
}

static void log_out(struct iscsi_context *iscsi)
{
    iscsi_logout_sync(iscsi);
    iscsi_destroy_context(iscsi);
}

static size_t from_hex(const char *text, uint8_t *bytes, size_t size)
{
    size_t length = text ? strlen(text) / 2 : 0;
    if (!length || length > size)
        die("hex digits expected", NULL);
    for (size_t i = 0; i < length; i++)
        bytes[i] = strtoul((char[]){text[2 * i], text[2 * i + 1], 0}, NULL, 16);
    return length;
}

static void send_line(struct iscsi_context *iscsi, int lun, char *line)
{
    uint8_t cdb[SCSI_CDB_MAX_SIZE], pattern[PAGE_BYTES];
    size_t cdb_bytes = from_hex(strsep(&line, " \n"), cdb, sizeof cdb);
    const char *mode = line ? strsep(&line, " \n") : "";
    bool in = !strcmp(mode, "in"), fill = !strcmp(mode, "fill"), out = fill || !strcmp(mode, "out");
    size_t length = (in || fill) && line ? strtoul(strsep(&line, " \n"), NULL, 10) : 0;
    size_t period = out ? from_hex(strsep(&line, " \n"), pattern, sizeof pattern) : 0;
    struct iscsi_data data = {.size = in || fill ? length : period};
    data.data = must_alloc(data.size);
    for (size_t i = 0; period && i < data.size; i++)
        data.data[i] = pattern[i % period];
    int direction = in ? SCSI_XFER_READ : out ? SCSI_XFER_WRITE : SCSI_XFER_NONE;
    struct scsi_task *task = scsi_create_task((int)cdb_bytes, cdb, direction, (int)data.size);
    if (!iscsi_scsi_command_sync(iscsi, lun, task, out ? &data : NULL) || task->status > UINT8_MAX)
        die("no answer", iscsi);
    printf("%02x %02x%04x %c%zu ", task->status, task->sense.key, task->sense.ascq,
           task->residual_status == SCSI_RESIDUAL_OVERFLOW ? '+' : '-', task->residual);
    for (int i = 0; task->status == SCSI_STATUS_GOOD && i < task->datain.size; i++)
        printf("%02x", task->datain.data[i]);
    printf("\n");
    scsi_free_scsi_task(task);
    free(data.data);
}

static void send_lines(const char *url, const char *name)
{
    int lun;
    struct iscsi_context *iscsi = log_in(url, name, &lun);
    char line[3 * PAGE_BYTES];
    while (fgets(line, sizeof line, stdin))
        send_line(iscsi, lun, line);
    log_out(iscsi);
}

static void send_all(struct iscsi_context *iscsi)
{
    while (iscsi_which_events(iscsi) & POLLOUT)
        iscsi_service(iscsi, POLLOUT);
}

static bool on_ethernet;

/* libiscsi calls this one. Loopback's huge segments would give tgtd a send buffer that never fills in
 * mid-reply. */
int connect(int fd, __CONST_SOCKADDR_ARG address, socklen_t length)
{
    if (on_ethernet) {
        setsockopt(fd, IPPROTO_TCP, TCP_MAXSEG, &(int){1460}, sizeof(int));
        setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &(int){PAGE_BYTES}, sizeof(int));
    }
    return (int)syscall(SYS_connect, fd, address.__sockaddr__, length);
}

static _Noreturn void stall(const char *url, const char *name)
{
    int lun;
    on_ethernet = true;
    struct iscsi_context *iscsi = log_in(url, name, &lun);
    for (int i = 0; i < STALL_READS; i++)
        if (!iscsi_read16_task(iscsi, lun, 0, MIB, 512, 0, 0, 0, 0, 0, NULL, NULL))
            die("cannot read", iscsi);
    send_all(iscsi);
    puts("stalled");
    for (;;)
        pause();
}

static void on_answer(struct iscsi_context *iscsi, int status, void *result, void *unanswered)
{
    (void)iscsi, (void)status, (void)result;
    --*(int *)unanswered;
}

/* Linux takes these steps when a command times out and its abort does too. */
static void abort_and_reset(const char *url, const char *name)
{
    static uint8_t block[512];
    int lun, unanswered = 3;
    struct iscsi_context *iscsi = log_in(url, name, &lun);
    struct scsi_task *task =
        iscsi_write16_task(iscsi, lun, 0, block, sizeof block, 512, 0, 0, 0, 0, 0, on_answer, &unanswered);
    send_all(iscsi);
    iscsi_task_mgmt_async(iscsi, lun, ISCSI_TM_ABORT_TASK, task->itt, task->cmdsn, on_answer, &unanswered);
    send_all(iscsi);
    iscsi_task_mgmt_async(iscsi, lun, ISCSI_TM_LUN_RESET, UINT32_MAX, 0, on_answer, &unanswered);
    while (unanswered) {
        struct pollfd fd = {iscsi_get_fd(iscsi), .events = (short)iscsi_which_events(iscsi)};
        if (poll(&fd, 1, -1) < 0 || iscsi_service(iscsi, fd.revents) != 0)
            die("the connection broke", iscsi);
    }
    scsi_free_scsi_task(task);
    log_out(iscsi);
}

static struct {
    unsigned count, luns, unfinished;
    bool reading;
} crowd;

struct job {
    struct iscsi_context *iscsi;
    unsigned initiator, lun;
    uint64_t page[PAGE_BYTES / 8];
};

static void on_job(struct iscsi_context *iscsi, int status, void *result, void *argument);

static void submit(struct job *job)
{
    unsigned owner = (job->initiator + crowd.reading) % crowd.count;
    for (size_t i = 0; i < COUNT_OF(job->page); i++)
        job->page[i] = mix_u64((uint64_t)owner << 40 | job->lun << 16 | i);
    int lun = (int)job->lun > 255 ? 0x4000 | (int)job->lun : (int)job->lun; /* flat addressing */
    uint64_t lba = owner * (PAGE_BYTES / 512);
    if (crowd.reading ? !iscsi_read16_task(job->iscsi, lun, lba, PAGE_BYTES, 512, 0, 0, 0, 0, 0, on_job, job)
                      : !iscsi_write16_task(job->iscsi, lun, lba, (uint8_t *)job->page, PAGE_BYTES, 512, 0, 0,
                                            0, 0, 0, on_job, job))
        die("cannot submit", job->iscsi);
}

static void on_job(struct iscsi_context *iscsi, int status, void *result, void *argument)
{
    struct job *job = argument;
    struct scsi_task *task = result;
    bool again = status == SCSI_STATUS_CHECK_CONDITION && task->sense.key == SCSI_SENSE_UNIT_ATTENTION;
    if (!again && status != SCSI_STATUS_GOOD)
        die("a command failed", iscsi);
    if (!again && crowd.reading &&
        (task->datain.size != PAGE_BYTES || memcmp(task->datain.data, job->page, PAGE_BYTES) != 0))
        die("wrong data", iscsi);
    scsi_free_scsi_task(task);
    crowd.unfinished -= !again;
    job->lun += again ? 0 : CROWD_DEPTH;
    if (job->lun <= crowd.luns)
        submit(job);
}

static void crowd_pass(struct iscsi_context **sessions)
{
    struct job *jobs = must_alloc(crowd.count * CROWD_DEPTH * sizeof *jobs);
    struct pollfd *fds = must_alloc(crowd.count * sizeof *fds);
    crowd.unfinished = crowd.count * crowd.luns;
    for (unsigned i = 0; i < crowd.count * CROWD_DEPTH; i++) {
        jobs[i] = (struct job){sessions[i / CROWD_DEPTH], i / CROWD_DEPTH, .lun = 1 + i % CROWD_DEPTH};
        if (jobs[i].lun <= crowd.luns)
            submit(&jobs[i]);
    }
    while (crowd.unfinished) {
        for (unsigned i = 0; i < crowd.count; i++)
            fds[i] =
                (struct pollfd){iscsi_get_fd(sessions[i]), .events = (short)iscsi_which_events(sessions[i])};
        poll(fds, crowd.count, -1);
        for (unsigned i = 0; i < crowd.count; i++)
            if (fds[i].revents && iscsi_service(sessions[i], fds[i].revents) != 0)
                die("a connection broke", sessions[i]);
    }
    free(fds);
    free(jobs);
}

static void run_crowd(const char *url)
{
    struct iscsi_context **sessions = must_alloc(crowd.count * sizeof *sessions);
    for (unsigned i = 0; i < crowd.count; i++) {
        char name[64];
        snprintf(name, sizeof name, "iqn.2026-01.test:crowd-%u", i);
        sessions[i] = log_in(url, name, &(int){0});
    }
    crowd_pass(sessions);
    crowd.reading = true;
    crowd_pass(sessions);
    printf("verified %u pages\n", crowd.count * crowd.luns);
    for (unsigned i = 0; i < crowd.count; i++)
        log_out(sessions[i]);
    free(sessions);
}

int main(int argc, char **argv)
{
    setvbuf(stdout, NULL, _IOLBF, 0);
    signal(SIGPIPE, SIG_IGN);
    if (argc == 4 && !strcmp(argv[1], "send")) {
        send_lines(argv[2], argv[3]);
    } else if (argc == 4 && !strcmp(argv[1], "stall")) {
        stall(argv[2], argv[3]);
    } else if (argc == 4 && !strcmp(argv[1], "abort")) {
        abort_and_reset(argv[2], argv[3]);
    } else if (argc == 5 && !strcmp(argv[1], "crowd")) {
        crowd.count = strtoul(argv[3], NULL, 10);
        crowd.luns = strtoul(argv[4], NULL, 10);
        run_crowd(argv[2]);
    } else {
        fputs(usage, stderr);
        return 2;
    }
    return 0;
}
