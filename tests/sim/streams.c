/* Carrying a stream from a snapshot to a replica in the same pool. Some are spoiled on the way. */
#include "reo/stream.h"
#include "tests/sim/world.h"

struct transit {
    struct process *process;
    struct volume *snapshot, *base;
    uint64_t receipt;
    unsigned until_spoiled; /* pieces */
    bool spoiled;
    struct error *err;
};

static int deliver(struct transit *transit, struct stream_piece piece)
{
    struct world *world = transit->process->world;
    struct pool *pool = transit->process->pool;
    if (transit->until_spoiled-- != 0)
        return receipt_add(pool, transit->receipt, piece.bytes, piece.length, transit->err);
    transit->spoiled = true;
    switch (below(world, 3)) {
    case 0:
        note(world, "a piece is left out");
        return 0;
    case 1:
        note(world, "a piece is cut short");
        return receipt_add(pool, transit->receipt, piece.bytes, below(world, piece.length), transit->err);
    default:
        note(world, "a piece has a flipped bit");
        piece.bytes[below(world, piece.length)] ^= 1 << below(world, 8);
        return receipt_add(pool, transit->receipt, piece.bytes, piece.length, transit->err);
    }
}

/* The pieces are cut shorter than they are planned, so that a small volume has several. */
static int carry_data(struct transit *transit, uint64_t size)
{
    struct world *world = transit->process->world;
    int status = 0;
    for (uint64_t offset = 0, end; offset < size && !status;) {
        struct stream_piece piece;
        if ((status =
                 stream_plan(transit->snapshot, transit->base, offset, &end, &(size_t){1}, transit->err)))
            break;
        end = min_u64(end, max_u64(offset, world->origin) +
                               (1 + below(world, 8)) * world->volume_sectors / 64 * PAGE_BYTES);
        if ((status = stream_data_piece(transit->snapshot, transit->base, offset, end, &piece, transit->err)))
            break;
        offset = piece_end(piece.bytes, piece.length);
        status = deliver(transit, piece);
        free(piece.memory);
        if (one_in(world, 4))
            pause_briefly(world);
    }
    return status;
}

int send_stream(struct process *process, const struct model_volume *snapshot, const struct model_volume *base,
                const char *name, struct error *err)
{
    struct world *world = process->world;
    struct transit transit = {process, engine_volume(process, snapshot),
                              base ? engine_volume(process, base) : NULL,
                              .until_spoiled = one_in(world, 5) ? below(world, 3) : UINT32_MAX, .err = err};
    struct stream_start start = stream_describe(transit.snapshot, transit.base);
    struct stream_piece piece = stream_start_piece(&start);
    struct receipt_status receipt;
    int status = receipt_begin(process->pool, name, piece.bytes, piece.length, &receipt, err);
    free(piece.memory);
    if (status)
        return status;
    transit.receipt = receipt.id;
    if ((status = carry_data(&transit, start.size_bytes)))
        (void)receipt_drop(process->pool, receipt.id, NULL);
    else
        status = receipt_finish(process->pool, receipt.id, &receipt, err);
    if (transit.spoiled && !status)
        violation(world, "a spoiled stream was accepted");
    if (!transit.spoiled || status != EINVAL)
        return status;
    reached("sim: spoiled stream refused");
    return ECANCELED;
}

void drop_receipts(struct process *process)
{
    struct error err;
    for (struct receipt_status receipt; receipt_after(process->pool, 0, &receipt);)
        REQUIRE(succeeded(process, "receipt_drop", receipt_drop(process->pool, receipt.id, &err), &err));
}
