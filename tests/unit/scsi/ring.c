/* reod's end of the ring, against a plugin that lies. */
#include "server/tgt/ring.h"
#include "proto/loop/loop.h"
#include "server/block/gateway.h"
#include "server/tgt/service.h"
#include "tests/unit/unit.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

static struct event_loop loop;
static char directory[32], said[512];

struct fake {
    uint32_t version, seals, requests;
    size_t size;
    struct ring_request request;
    const char *complaint; /* NULL: the request gets its answer */
};

static void note(void *context, const char *text)
{
    (void)context;
    text_copy(said, sizeof said, text);
}

static int say_hello(const struct fake *fake, const int fds[RING_FDS])
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s/" RING_DIRECTORY "/" RING_SOCKET, directory);
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK, 0);
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(RING_FDS * sizeof(int))] = {0};
    struct cmsghdr *rights = (struct cmsghdr *)control;
    *rights = (struct cmsghdr){CMSG_LEN(RING_FDS * sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
    memcpy(CMSG_DATA(rights), fds, RING_FDS * sizeof(int));
    struct iovec hello = {&(struct ring_hello){RING_MAGIC, fake->version}, sizeof(struct ring_hello)};
    struct msghdr message = {
        .msg_iov = &hello, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
    REQUIRE(connect(fd, (struct sockaddr *)&address, sizeof address) == 0 && sendmsg(fd, &message, 0) > 0);
    return fd;
}

static void play(const struct fake *fake)
{
    int fds[RING_FDS] = {memfd_create("ring", MFD_ALLOW_SEALING), eventfd(0, 0), eventfd(0, 0)};
    REQUIRE(ftruncate(fds[0], (off_t)fake->size) == 0 && fcntl(fds[0], F_ADD_SEALS, fake->seals) == 0);
    struct ring *ring = mmap(NULL, sizeof *ring, PROT_READ | PROT_WRITE, MAP_SHARED, fds[0], 0);
    memset(ring->units, 'x', sizeof *ring->units); /* no string in either ends */
    memset(ring->nexuses, 'x', sizeof *ring->nexuses);
    ring->units->serial = ring->nexuses->serial = 1;
    ring->requests[0] = ring->requests[1] = fake->request;
    ring->request_queue.tail = fake->requests;
    ring_wake(&ring->request_queue, fds[RING_FD_REQUESTS]);
    said[0] = 0;
    int fd = say_hello(fake, fds);
    while (!ring->reply_queue.tail && recv(fd, &(char){0}, 1, 0) < 0 && errno == EAGAIN)
        fiber_sleep(loop.sched, MILLISECOND);
    if (fake->complaint) {
        CU_ASSERT(strstr(said, fake->complaint) && !ring->reply_queue.tail);
    } else {
        CU_ASSERT(strstr(said, "not exported") && ring->replies->status == SCSI_CHECK_CONDITION);
    }
    munmap(ring, sizeof *ring);
    close(fd);
    for (int i = 0; i < RING_FDS; i++)
        close(fds[i]);
}

#define LIE(field, value, text) (fake = honest, fake.field = (value), fake.complaint = (text), play(&fake))

static void try_lies(void *argument)
{
    (void)argument;
    struct gateway *gateway = gateway_create(&(struct gateway_options){loop.sched, .event = note});
    struct iscsi_service *iscsi;
    struct iscsi_options options = {loop.events, loop.sched,     directory, (const char *[]){"127.0.0.1:0"},
                                    1,           .no_tgtd = true};
    REQUIRE(gateway_keep_secrets(gateway, directory, NULL) == 0);
    REQUIRE(iscsi_start(gateway, &options, &iscsi, NULL) == 0 && iscsi_serve(iscsi, NULL) == 0);
    const struct fake honest = {RING_VERSION, F_SEAL_SHRINK, 1, sizeof(struct ring),
                                .request = {.unit = {0, 1}, .nexus = {0, 1}, .data_bytes = PAGE_BYTES + 1}};
    struct fake fake;
    LIE(version, RING_VERSION + 1, "another version");
    LIE(version, RING_VERSION + 1, ""); /* it tries again twice a second */
    CU_ASSERT(!said[0]);
    LIE(seals, 0, "sealed");
    LIE(size, sizeof(struct ring) - PAGE_BYTES, "sealed");
    LIE(requests, RING_SLOTS + 1, "more requests than slots");
    LIE(requests, 2, "no free slot");
    LIE(request.slot, RING_SLOTS, "no free slot");
    LIE(request.kind, 3, "kind");
    LIE(request.direction, 3, "kind");
    LIE(request.unit.index, RING_UNITS, "tables");
    LIE(request.nexus.index, RING_NEXUSES, "tables");
    LIE(request.nexus.serial, 2, "no session");
    LIE(request.data_page, RING_DATA_PAGES - 1, "outside the ring");
    LIE(request.data_page, UINT32_MAX, "outside the ring");
    LIE(request.data_bytes, BLOCK_TRANSFER_BYTES_MAX + 1, "outside the ring");
    play(&honest);
    gateway_stop(gateway);
}

TEST(lying_plugin_loses_its_link_and_nothing_else)
{
    static const char *const left[] = {(RING_DIRECTORY "/" RING_SOCKET), RING_DIRECTORY, "chap", ""};
    text_copy(directory, sizeof directory, "/tmp/reo-ring.XXXXXX");
    MUST(mkdtemp(directory));
    event_loop_init(&loop);
    event_loop_run(&loop, try_lies, NULL);
    event_loop_free(&loop);
    for (size_t i = 0; i < COUNT_OF(left); i++) {
        char path[64];
        snprintf(path, sizeof path, "%s/%s", directory, left[i]);
        CU_ASSERT(remove(path) == 0);
    }
}
