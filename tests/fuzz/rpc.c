/* A byte stream from a gateway, through the frame reader and the decoders, into a node with a real disk. */
#include "proto/frame.h"
#include "proto/loop/loop.h"
#include "server/node/node.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define DISK_BYTES (256 * KIB)
#define REFUSALS_MAX 2 /* each waits a moment for the holder to leave */

struct trial {
    struct event_loop loop;
    struct backend *backend;
    char disk[64];
    const uint8_t *bytes;
    size_t length;
    struct rpc_service service;
    void *connections[2]; /* a request's id picks one, so that they contend for the disk */
    unsigned refusals;
};

static void take_frame(struct trial *trial, const struct frame *frame)
{
    wire__reply__free_unpacked(wire__reply__unpack(NULL, frame->message_bytes, frame->message), NULL);
    Wire__Request *request = wire__request__unpack(NULL, frame->message_bytes, frame->message);
    if (!request)
        return;
    /* One byte of bulk stands for a page, which keeps the inputs short. */
    size_t bulk_bytes = frame->bulk_bytes <= 4 ? frame->bulk_bytes * PAGE_BYTES : frame->bulk_bytes;
    struct rpc_exchange exchange = {.request = request,
                                    .bulk = must_alloc(bulk_bytes),
                                    .bulk_bytes = bulk_bytes,
                                    .reply = WIRE__REPLY__INIT};
    int status = trial->service.serve(trial->connections[request->id % 2], &exchange);
    REQUIRE(status ? exchange.err.message[0] : exchange.reply_bulk_bytes <= MEMBER_IO_BYTES_MAX);
    trial->refusals += status == EBUSY;
    free(exchange.bulk);
    free(exchange.reply_bulk);
    wire__request__free_unpacked(request, NULL);
}

static void feed(struct trial *trial)
{
    struct frame_reader reader = {.bulk_bytes_max = MEMBER_IO_BYTES_MAX};
    int status = 0;
    for (size_t at = 0; at < trial->length && status != EPROTO && trial->refusals < REFUSALS_MAX;) {
        struct iovec space = frame_reader_space(&reader);
        struct frame frame;
        size_t piece = min_u64(min_u64(space.iov_len, trial->length - at), 1 + trial->bytes[at] % 32);
        REQUIRE(piece > 0);
        memcpy(space.iov_base, trial->bytes + at, piece);
        at += piece;
        if ((status = frame_reader_advance(&reader, piece, &frame, NULL)))
            continue;
        if (frame.message_bytes)
            take_frame(trial, &frame);
        frame_free(&frame);
    }
    frame_free(&reader.frame);
}

static void run(void *argument)
{
    struct trial *trial = argument;
    struct node *node;
    struct error err;
    REQUIRE(node_create(trial->backend, trial->loop.sched, (const char *[]){trial->disk}, 1, &node, &err) ==
            0);
    trial->service = node_service(node);
    for (size_t i = 0; i < COUNT_OF(trial->connections); i++)
        trial->connections[i] = trial->service.connected(node);
    feed(trial);
    for (size_t i = 0; i < COUNT_OF(trial->connections); i++)
        trial->service.disconnected(trial->connections[i]);
    node_destroy(node);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
    static struct trial trial;
    if (!trial.backend) {
        event_loop_init(&trial.loop);
        struct backend_options options = {.events = trial.loop.events, .sched = trial.loop.sched};
        REQUIRE(backend_create(&options, &trial.backend, NULL) == 0);
    }
    text_copy(trial.disk, sizeof trial.disk, "a=/dev/shm/reo-fuzz-XXXXXX");
    int fd = mkstemp(trial.disk + 2);
    REQUIRE(fd >= 0 && ftruncate(fd, DISK_BYTES) == 0);
    trial.bytes = bytes;
    trial.length = length;
    trial.refusals = 0;
    event_loop_run(&trial.loop, run, &trial);
    struct stat file;
    REQUIRE(fstat(fd, &file) == 0 && file.st_size == DISK_BYTES);
    close(fd);
    unlink(trial.disk + 2);
    return 0;
}
