/* Carrying a stream from a snapshot to a replica in the same pool. Some are spoiled on the way, and some
 * are interrupted and go on later. */
#include "reo/stream.h"
#include "tests/sim/changes.h"

struct transit {
    struct process *process;
    struct volume *snapshot, *base;
    uint64_t receipt;
    unsigned until_spoiled; /* pieces */
    bool spoiled;
    uint64_t resumed_at;
    struct error *err;
};

static int deliver(struct transit *transit, struct stream_piece piece)
{
    struct world *world = transit->process->world;
    struct pool *pool = transit->process->pool;
    if (transit->until_spoiled-- != 0)
        return receipt_add(pool, transit->receipt, piece.bytes, piece.length, transit->err);
    transit->spoiled = true;
    world->stream.durable_offset = 0;
    /* It may do without one that it has already. */
    switch (piece_end(piece.bytes, piece.length) <= transit->resumed_at ? 1 + below(world, 2)
                                                                        : below(world, 3)) {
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
    for (uint64_t offset = one_in(world, 3) ? 0 : transit->resumed_at, end; offset < size && !status;) {
        struct stream_piece piece;
        if (offset && !transit->spoiled && one_in(world, 12)) {
            note(world, "the link drops at %" PRIu64, offset);
            return ECANCELED;
        }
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

int send_stream(struct change *change, struct error *err)
{
    struct process *process = change->process;
    struct world *world = process->world;
    struct transit transit = {process, engine_volume(process, change->subject),
                              change->base ? engine_volume(process, change->base) : NULL,
                              .until_spoiled = one_in(world, 5) ? below(world, 3) : UINT32_MAX, .err = err};
    struct stream_start start = stream_describe(transit.snapshot, transit.base);
    struct stream_piece piece = stream_start_piece(&start);
    struct receipt_status receipt;
    world->stream = (struct model_stream){change->subject->id, change->base ? change->base->id : 0,
                                          change->second ? change->second->id : 0, .durable_offset = 0};
    text_copy(world->stream.name, NAME_BYTES, change->name);
    int status = receipt_begin(process->pool, change->second ? change->second->name : change->name,
                               piece.bytes, piece.length, &receipt, err);
    free(piece.memory);
    if (status)
        return status;
    transit.receipt = receipt.id;
    transit.resumed_at = world->stream.durable_offset = receipt.offset;
    if (receipt.offset)
        promise_made(process);
    status = carry_data(&transit, start.size_bytes);
    if (status == ECANCELED || (status && !alive(process) && !transit.spoiled))
        return status;
    world->stream.durable_offset = 0;
    if (status)
        (void)receipt_drop(process->pool, receipt.id, NULL);
    else
        status = receipt_finish(process->pool, receipt.id, &receipt, err);
    if (!status && transit.resumed_at)
        reached("sim: resumed stream received");
    if (transit.spoiled && !status)
        violation(world, "a spoiled stream was accepted");
    if (!transit.spoiled || status != EINVAL)
        return status;
    reached("sim: spoiled stream refused");
    return ECANCELED;
}

void verify_receipt(struct process *process)
{
    struct world *world = process->world;
    struct model_stream *stream = &world->stream;
    if (world->force || world->beyond || (stream->target_id && !model_volume_by_id(world, stream->target_id)))
        stream->durable_offset = 0;
    bool found = !stream->durable_offset;
    for (struct receipt_status receipt = {0}; !found && receipt_after(process->pool, receipt.id, &receipt);)
        found = receipt.volume_id == stream->target_id && receipt.offset >= stream->durable_offset;
    if (!found)
        violation(world, "a receipt has lost what it said was durable");
}

void drop_receipts(struct process *process)
{
    struct error err;
    process->world->stream.durable_offset = 0;
    for (struct receipt_status receipt; receipt_after(process->pool, 0, &receipt);)
        REQUIRE(succeeded(process, "receipt_drop", receipt_drop(process->pool, receipt.id, &err), &err));
}

/* A snapshot of the volume that is one with `other`, or with `or_name` has its name. */
static const struct model_volume *counterpart(struct world *world, uint64_t id,
                                              const struct model_volume *other, bool or_name)
{
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        if (volume->id && volume->parent_id == id &&
            (identity_of(volume) == identity_of(other) || (or_name && !strcmp(volume->name, other->name))))
            return volume;
    return NULL;
}

static bool can_take(struct world *world, const struct model_volume *target,
                     const struct model_volume *snapshot, const struct model_volume *base)
{
    return counterpart(world, target->id, base, false) && !counterpart(world, target->id, snapshot, true) &&
           base->content.count <= world->volume_sectors && target->content.count <= world->volume_sectors;
}

/* The base may be any snapshot that the receiver has too: older or newer, and even of another volume. */
static bool choose_stream(struct world *world, struct change *change)
{
    change->subject = any_volume(world, true, false);
    if (!change->subject || change->subject->content.count > world->volume_sectors)
        return false;
    for (unsigned tries = 12; tries && !change->base; tries--) {
        const struct model_volume *base = any_volume(world, true, false);
        struct model_volume *target = model_volume_by_id(world, any_volume(world, true, false)->parent_id);
        if (can_take(world, target, change->subject, base)) {
            change->base = base;
            change->second = target;
        }
    }
    return true;
}

/* The last stream again, if it was left unfinished and can still be sent. */
static bool choose_last_stream(struct process *process, struct change *change)
{
    struct world *world = process->world;
    const struct model_stream *stream = &world->stream;
    struct model_volume *snapshot =
        stream->snapshot_id ? model_volume_by_id(world, stream->snapshot_id) : NULL;
    struct model_volume *base = model_volume_by_id(world, stream->base_id);
    struct model_volume *target = model_volume_by_id(world, stream->target_id);
    if (!snapshot || (stream->target_id ? !base || !target || !can_take(world, target, snapshot, base)
                                        : !receipt_after(process->pool, 0, &(struct receipt_status){0}) ||
                                              volume_find(process->pool, stream->name)))
        return false;
    change->subject = snapshot;
    change->base = stream->target_id ? base : NULL;
    change->second = stream->target_id ? target : NULL;
    text_copy(change->name, NAME_BYTES, stream->name);
    return true;
}

static void receive_a_stream(struct process *process)
{
    struct world *world = process->world;
    struct change change = {.process = process};
    bool repeats = !one_in(world, 6) && choose_last_stream(process, &change);
    if (free_slots(world) < 2 || (!repeats && !choose_stream(world, &change)))
        return;
    if (!make(&change, &receiving, change.second))
        return;
    /* Without the second, the history would have nothing left to write to. */
    if (one_in(world, 4) || !any_volume(world, false, true))
        make(&(struct change){.process = process, .subject = change.second}, &promotion, NULL);
}

void receive_streams(struct process *process)
{
    struct world *world = process->world;
    do {
        struct change change = {.process = process, .subject = any_volume(world, false, true)};
        if (change.subject && free_slots(world) > 2)
            make(&change, &snapshotting, NULL);
        if (alive(process) && !world->undecided)
            receive_a_stream(process);
    } while (alive(process) && !world->undecided && !one_in(world, 3));
}

static void receive_in_a_fiber(void *process)
{
    receive_streams(process);
}

void stream_round(struct world *world)
{
    for (unsigned left = 3; left; left--) {
        sim_strike_after(world->sim, any_magnitude(world, 8), any_crash(world), world);
        if (one_in(world, 2))
            start_load(world);
        group_spawn(&world->process->work, receive_in_a_fiber, world->process);
        group_wait(&world->process->work);
        restart(world);
    }
    receive_a_stream(world->process);
    verify_volumes(world->process);
}
