/* Making the pieces of a stream. Nothing is kept between them, so several can be under way, and in any order.
 */
#include "reo/stream/piece.h"
#include "reo/volume/catalogue.h"

#include <inttypes.h>

#define PLAN_TIME_MAX (2 * SECOND)
#define PAUSE_TIME_MAX (600 * SECOND) /* between two calls of one sender */

/* Nothing tells when a sender has ended, so snapshot-keep spares what one has used lately. */
static void note_sending(struct volume *snapshot, struct volume *base)
{
    snapshot->sending_until = store_now(&snapshot->pool->store) + PAUSE_TIME_MAX;
    if (base)
        base->sending_until = snapshot->sending_until;
}

struct stream_start stream_describe(struct volume *snapshot, struct volume *base)
{
    const struct volume_info *info = &snapshot->info;
    struct stream_start start = {.size_bytes = info->size_bytes,
                                 .mapped_bytes = info->used_bytes,
                                 .created = info->created,
                                 .block_bytes = info->block_bytes};
    REQUIRE(is_snapshot(snapshot) && (!base || is_snapshot(base)));
    note_sending(snapshot, base);
    memcpy(start.identity, info->identity, UUID_BYTES);
    text_copy(start.volume, NAME_BYTES, volume_by_id(snapshot->pool, info->parent_id)->info.name);
    text_copy(start.name, NAME_BYTES, info->name);
    if (base) {
        memcpy(start.base_identity, base->info.identity, UUID_BYTES);
        text_copy(start.base_name, NAME_BYTES, base->info.name);
    }
    return start;
}

/* Fills in the runs from data->offset on, and lowers data->end to where they stop. */
static int find_runs(struct volume *snapshot, struct volume *base, struct data_piece *data, struct error *err)
{
    if (data->offset % PAGE_BYTES || data->offset >= data->end || data->end > snapshot->info.size_bytes ||
        (data->end % PAGE_BYTES && data->end != snapshot->info.size_bytes))
        return error_set(err, EINVAL, "a piece must cover whole pages of the snapshot");
    struct diff_query query = {base, snapshot, data->end, PIECE_DATA_BYTES_MAX, .trusts_places = true};
    uint64_t offset = data->offset;
    int status = 0;
    while (!status && offset == data->offset) {
        data->count = PIECE_RUNS_MAX;
        status = volumes_diff(&query, &offset, data->runs, &data->count, err);
    }
    data->end = min_u64(offset, data->end);
    return status;
}

int stream_plan(struct volume *snapshot, struct volume *base, uint64_t offset, uint64_t *ends, size_t *count,
                struct error *err)
{
    struct store *store = &snapshot->pool->store;
    struct data_piece *data = must_alloc(sizeof *data);
    uint64_t deadline = store_now(store) + PLAN_TIME_MAX, size = snapshot->info.size_bytes;
    size_t most = *count;
    int status;
    *count = 0;
    note_sending(snapshot, base);
    do {
        data->offset = offset;
        data->end = size;
        status = find_runs(snapshot, base, data, err);
        offset = ends[(*count)++] = data->end;
    } while (!status && offset < size && *count < most && store_now(store) < deadline);
    free(data);
    return status;
}

struct piece_reading {
    struct volume *snapshot;
    struct data_piece data;
    uint8_t *into[PIECE_RUNS_MAX];
    uint64_t bad_offset;
};

static int read_run(void *argument, size_t index)
{
    struct piece_reading *reading = argument;
    const struct changed_range *run = &reading->data.runs[index];
    return run->unmapped ? 0
                         : volume_read(reading->snapshot, run->offset, run->length, reading->into[index],
                                       &reading->bad_offset);
}

static int read_runs(struct piece_reading *reading, struct error *err)
{
    struct store *store = &reading->snapshot->pool->store;
    uint8_t *next = reading->data.data;
    for (size_t i = 0; i < reading->data.count; i++) {
        reading->into[i] = next;
        next += reading->data.runs[i].unmapped ? 0 : reading->data.runs[i].length;
    }
    int status = fibers_each(store->sched, reading->data.count, read_run, reading);
    if (status != EIO)
        return store_error(store, status, err);
    error_format(err, EIO, "snapshot %s has lost data at byte %" PRIu64 ", and cannot be sent",
                 reading->snapshot->info.name, reading->bad_offset);
    error_next(err, "write the ranges of reoctl pool errors %s again, and send a new snapshot",
               store->format->name);
    return EIO;
}

int stream_data_piece(struct volume *snapshot, struct volume *base, uint64_t offset, uint64_t end,
                      struct stream_piece *piece, struct error *err)
{
    struct piece_reading *reading = must_alloc(sizeof *reading);
    struct stream_start start = stream_describe(snapshot, base);
    reading->snapshot = snapshot;
    reading->data.offset = reading->bad_offset = offset;
    reading->data.end = end;
    *piece = (struct stream_piece){0};
    int status = find_runs(snapshot, base, &reading->data, err);
    if (!status) {
        *piece = data_piece_lay_out(&reading->data);
        status = read_runs(reading, err);
    }
    if (status) {
        free(piece->memory);
        *piece = (struct stream_piece){0};
    } else {
        piece_seal(*piece, stream_id(&start));
    }
    free(reading);
    return status;
}
