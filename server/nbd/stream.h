/*
 * What the protocol needs from a network: the bytes of one connection. One fiber may receive while another
 * sends. socket.c has the real one; tests have one in memory, on a simulated clock.
 */
#pragma once

#include "reo/base/fiber.h"

#include <sys/uio.h>

struct nbd_stream {
    const struct nbd_stream_ops *ops;
};

/* What the requests that are under way may hide of the client's end. */
enum nbd_input {
    NBD_INPUT_NEW,    /* nothing: the first of them has only just begun to come */
    NBD_INPUT_OLD,    /* it may be behind them, for as long as more keep coming */
    NBD_INPUT_UNREAD, /* it may be behind those that we have no room for */
};

struct nbd_stream_ops {
    /* These wait until some bytes have moved, and return how many. 0: it has ended, or `deadline` has come.
     */
    size_t (*receive)(struct nbd_stream *stream, const struct iovec *parts, size_t count, uint64_t deadline);
    size_t (*send)(struct nbd_stream *stream, const struct iovec *parts, size_t count, uint64_t deadline);
    /* Waits. After a success, all further bytes are encrypted. */
    int (*start_tls)(struct nbd_stream *stream, uint64_t deadline, struct error *err);
    /*
     * 0 if the client's end was open at some moment in the last `period`, and EPIPE if it has been closed.
     * Otherwise EAGAIN if time will tell, and ENODATA if only bytes that the client takes can.
     */
    int (*check_client)(struct nbd_stream *stream, enum nbd_input input, uint64_t period);
    /* Makes the calls that are waiting fail, and all later ones. */
    void (*cut)(struct nbd_stream *stream);
    /* Frees it. No call is in progress. */
    void (*close)(struct nbd_stream *stream);
};
