/* A connection's bytes, their deadlines, and its end. */
#include "server/log.h"
#include "server/nbd/state.h"

#define LOG_INTERVAL SECOND
/* What is read beyond a large payload may be the start of another, which then has to be copied. */
#define LARGE_PAYLOAD_BYTES (32 * KIB)

uint64_t nbd_now(const struct nbd_connection *connection)
{
    return sched_now(connection->nbd->options.sched);
}

bool nbd_hang_up(struct nbd_connection *connection, const char *why)
{
    struct nbd_service *nbd = connection->nbd;
    if (connection->ended)
        return false;
    if (why && nbd_now(connection) >= nbd->quiet_until) {
        log_line("hung up on the NBD client at %s: %s", connection->address, why);
        nbd->quiet_until = nbd_now(connection) + LOG_INTERVAL;
    }
    connection->ended = true;
    connection->stream->ops->cut(connection->stream);
    waitq_wake(&connection->replies_changed);
    waitq_wake(&nbd->room_freed);
    return false;
}

static uint64_t next_deadline(const struct nbd_connection *connection)
{
    return connection->handshake_deadline ? connection->handshake_deadline
                                          : nbd_now(connection) + NBD_STALL_PATIENCE;
}

static bool give_up(struct nbd_connection *connection, uint64_t deadline)
{
    const char *why = connection->handshake_deadline ? "its handshake took too long" : "it has stalled";
    return nbd_hang_up(connection, nbd_now(connection) >= deadline ? why : NULL);
}

/* The input is empty. Up to `length` bytes go to `bytes`, and are counted in *got; more go to the input. */
static bool refill(struct nbd_connection *connection, void *bytes, size_t length, size_t *got,
                   uint64_t deadline)
{
    size_t ahead = length >= LARGE_PAYLOAD_BYTES ? NBD_REQUEST_BYTES : NBD_INPUT_BYTES;
    struct iovec parts[] = {{bytes, length}, {connection->input, ahead}};
    size_t first = length ? 0 : 1;
    size_t moved = connection->stream->ops->receive(connection->stream, parts + first,
                                                    COUNT_OF(parts) - first, deadline);
    *got = min_u64(moved, length);
    connection->input_start = 0;
    connection->input_end = moved - *got;
    return moved || give_up(connection, deadline);
}

bool nbd_await_input(struct nbd_connection *connection)
{
    size_t got;
    return connection->input_start < connection->input_end || refill(connection, NULL, 0, &got, NEVER);
}

bool nbd_receive(struct nbd_connection *connection, void *bytes, size_t length)
{
    size_t done = min_u64(length, connection->input_end - connection->input_start);
    memcpy(bytes, connection->input + connection->input_start, done);
    connection->input_start += done;
    for (size_t got; done < length; done += got)
        if (!refill(connection, (uint8_t *)bytes + done, length - done, &got, next_deadline(connection)))
            return false;
    return !connection->ended;
}

bool nbd_send(struct nbd_connection *connection, struct iovec *parts, size_t count)
{
    for (size_t moved = 0;;) {
        for (; count && moved >= parts->iov_len; parts++, count--)
            moved -= parts->iov_len;
        if (!count)
            return !connection->ended;
        *parts = (struct iovec){(uint8_t *)parts->iov_base + moved, parts->iov_len - moved};
        uint64_t deadline = next_deadline(connection);
        moved = connection->stream->ops->send(connection->stream, parts, count, deadline);
        if (!moved)
            return give_up(connection, deadline);
    }
}
