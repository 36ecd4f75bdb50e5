/* One volume's stream. The next piece is read while the last one travels. */
#include "mgmt/replication/state.h"

#include <inttypes.h>
#include <stdio.h>

#define PLAN_PIECES 256
#define PIECE_BYTES_MIN (64 * KIB)
/* The far side gives a request 10 s to arrive, so pieces shrink on a slow link and grow on a fast one. */
#define QUICK_PIECE SECOND
#define SLOW_PIECE (4 * SECOND)
/* A group's streams that are whole wait for the others, and expire unless a new attempt touches them. */
#define TOUCH_PERIOD (3600 * SECOND)

struct outgoing {
    struct replication *replication;
    struct replicated_volume *volume;
    struct sched *sched;
    struct volume *snapshot, *base; /* held; the second may be NULL */
    uint64_t size_bytes;
    char *receipt;
    uint64_t offset; /* where the next piece to be read begins */
    uint64_t ends[PLAN_PIECES];
    size_t planned, next_end;
    uint64_t span; /* of the pieces into which the planned one is cut; 0 if it is not */
};

static int begin_stream(struct outgoing *sending, struct error *err)
{
    struct replication *replication = sending->replication;
    struct replicated_volume *volume = sending->volume;
    struct stream_start start = stream_describe(sending->snapshot, sending->base);
    struct link_request request = {"/v1/pools/{}/receive/{}",
                                   {replication->far_pool, volume->far_name},
                                   .piece = stream_start_piece(&start)};
    json_t *reply;
    int status = link_post(replication->connection, &request, &reply, err);
    if (status)
        return status;
    sending->size_bytes = start.size_bytes;
    sending->offset = field_number(reply, "offset");
    snprintf(sending->receipt, RECEIPT_TEXT_BYTES, "%" PRId64, field_number(reply, "id"));
    json_decref(reply);
    if (sending->offset > start.size_bytes)
        return error_set(err, EPROTO, "remote %s claims more of the stream than there is",
                         replication->remote);
    /* Lost data and a full pool make the far side drop a stream, and are likely to end its repeat too. */
    bool was_dropped = replication->failure.code == EIO || replication->failure.code == ENOSPC;
    if (!was_dropped || volume->stream_id != stream_id(&start))
        volume->furthest_offset = 0;
    volume->stream_id = stream_id(&start);
    volume->offset = volume->resumed_offset = sending->offset;
    volume->sent_bytes += request.piece.length;
    return 0;
}

/* Under a limit a piece is half a second's worth, so that the link is not taken in long bursts. */
static size_t piece_bytes_wanted(const struct replication *replication)
{
    uint64_t limit = replication->terms.bytes_per_second;
    return max_u64(min_u64(replication->piece_bytes, limit ? limit / 2 : PIECE_BYTES_MAX), PIECE_BYTES_MIN);
}

static int plan_if_need_be(struct outgoing *sending, struct error *err)
{
    while (sending->next_end < sending->planned && sending->ends[sending->next_end] <= sending->offset) {
        sending->next_end++;
        sending->span = 0;
    }
    if (sending->next_end < sending->planned)
        return 0;
    sending->next_end = 0;
    sending->planned = PLAN_PIECES;
    return stream_plan(sending->snapshot, sending->base, sending->offset, sending->ends, &sending->planned,
                       err);
}

/* It leaves `piece` without memory at the end of the stream, and after an error. */
static int read_piece(struct outgoing *sending, struct stream_piece *piece, struct error *err)
{
    *piece = (struct stream_piece){0};
    if (sending->offset == sending->size_bytes)
        return 0;
    int status = plan_if_need_be(sending, err);
    while (!status) {
        uint64_t end = sending->ends[sending->next_end], wanted = piece_bytes_wanted(sending->replication);
        struct stream_piece made;
        end = sending->span ? min_u64(end, sending->offset + sending->span) : end;
        if ((status = stream_data_piece(sending->snapshot, sending->base, sending->offset, end, &made, err)))
            break;
        end = piece_end(made.bytes, made.length);
        if (made.length <= wanted + PIECE_BYTES_MAX - PIECE_DATA_BYTES_MAX) {
            if (made.length < wanted / 2 && sending->span < sending->size_bytes)
                sending->span *= 2; /* what follows may be terabytes of nothing */
            sending->offset = end;
            *piece = made;
            break;
        }
        uint64_t span = (end - sending->offset) / divide_up(made.length, wanted);
        sending->span = divide_up(span, PAGE_BYTES) * PAGE_BYTES;
        free(made.memory);
    }
    return status;
}

static void size_pieces(struct replication *replication, int status, uint64_t took)
{
    if (status == EHOSTUNREACH || took > SLOW_PIECE)
        replication->piece_bytes = max_u64(replication->piece_bytes / 4, PIECE_BYTES_MIN);
    else if (!status && took < QUICK_PIECE)
        replication->piece_bytes = min_u64(replication->piece_bytes * 2, PIECE_BYTES_MAX);
}

/* The limit may be changed meanwhile. */
static void keep_to_limit(const struct outgoing *sending, uint64_t began, size_t bytes)
{
    struct replication *replication = sending->replication;
    for (uint64_t limit; !replication->stopping && (limit = replication->terms.bytes_per_second);) {
        uint64_t until = began + bytes * SECOND / limit;
        if (sched_now(sending->sched) >= until)
            return;
        waitq_wait_until(&replication->wake, until);
    }
}

/* Takes the piece, and leaves the next in its place. */
static int pass_piece(struct outgoing *sending, struct stream_piece *piece, struct error *err)
{
    struct replication *replication = sending->replication;
    struct link_request request = {
        "/v1/pools/{}/receipts/{}/pieces", {replication->far_pool, sending->receipt}, .piece = *piece};
    uint64_t began = sched_now(sending->sched), end = sending->offset;
    link_begin(replication->connection, &request);
    int read_status = read_piece(sending, piece, err), status = link_end(replication->connection, NULL, err);
    size_pieces(replication, status, sched_now(sending->sched) - began);
    if (status)
        return status == ENOENT ? EAGAIN : status; /* the far pool was reopened */
    sending->volume->offset = end;
    sending->volume->sent_bytes += request.piece.length;
    if (!read_status && end > sending->volume->furthest_offset)
        replication->failures = 0;
    sending->volume->furthest_offset = max_u64(sending->volume->furthest_offset, end);
    keep_to_limit(sending, began, request.piece.length);
    return read_status;
}

static int send_pieces(struct outgoing *sending, struct error *err)
{
    struct replication *replication = sending->replication;
    struct stream_piece piece = {0};
    int status = begin_stream(sending, err);
    status = status ? status : read_piece(sending, &piece, err);
    while (!status && piece.memory) {
        status = pass_piece(sending, &piece, err);
        if (!status && replication->count > 1 &&
            sched_now(sending->sched) > replication->attempt_began + TOUCH_PERIOD)
            status = ERESTART;
    }
    free(piece.memory);
    return status;
}

int replication_send(struct replication *replication, size_t index, uint64_t base_id,
                     char receipt[RECEIPT_TEXT_BYTES], struct error *err)
{
    struct outgoing sending = {
        .replication = replication,
        .volume = &replication->volumes[index],
        .sched = replication->replicator->host.sched,
        .snapshot = snapshot_named(replicated_volume(replication, index), replication->snapshot),
        .base = base_id ? volume_by_id(replication->replicator->pool, base_id) : NULL,
        .receipt = receipt};
    if (!sending.snapshot || (base_id && !sending.base))
        return error_set(err, EAGAIN, "a snapshot was deleted just before it was needed");
    volume_hold(sending.snapshot);
    if (sending.base)
        volume_hold(sending.base);
    int status = sending.base ? snapshot_hold(sending.base, HOLD_OF_SENDER, err) : 0;
    status = status ? status : send_pieces(&sending, err);
    if (sending.base)
        volume_drop(sending.base);
    volume_drop(sending.snapshot);
    return status;
}
