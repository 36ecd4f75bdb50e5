#include "reo/stream/piece.h"

#include "reo/base/checksum.h"
#include "reo/base/codec.h"
#include "reo/base/units.h"

#define MAGIC "REOX"
#define VERSION 1
#define SUM_BYTES 8
#define FRONT_BYTES_MAX (12 * KIB) /* of a data piece: all that comes before the data */

enum piece_kind {
    PIECE_START = 1,
    PIECE_DATA = 2,
};

static int damaged(struct error *err, const char *how)
{
    error_format(err, EINVAL, "the stream is damaged: %s", how);
    error_next(err, "send it again, or take another copy of its file");
    return EINVAL;
}

static int of_a_later_release(struct error *err)
{
    error_format(err, ENOTSUP, "the stream is of a later version than this release can read");
    error_next(err, "upgrade REO where it is received");
    return ENOTSUP;
}

bool piece_has_magic(const uint8_t *bytes, size_t length)
{
    return length >= strlen(MAGIC) && memcmp(bytes, MAGIC, strlen(MAGIC)) == 0;
}

int piece_measure(const uint8_t *head, size_t *length, bool *starts, struct error *err)
{
    struct decoder in = {.bytes = head, .size = PIECE_HEAD_BYTES, .used = strlen(MAGIC)};
    uint64_t version = get_uint(&in, 2), kind = get_uint(&in, 2);
    *length = get_uint(&in, 4);
    *starts = kind == PIECE_START;
    if (!piece_has_magic(head, PIECE_HEAD_BYTES))
        return damaged(err, "no piece begins where one should");
    if (get_uint(&in, 4) != crc32c(head, PIECE_HEAD_BYTES - 4))
        return damaged(err, "the head of a piece does not match its checksum");
    if (version != VERSION || (kind != PIECE_START && kind != PIECE_DATA))
        return of_a_later_release(err);
    if (*length < PIECE_HEAD_BYTES + SUM_BYTES || *length > PIECE_BYTES_MAX)
        return damaged(err, "a piece has an impossible length");
    return 0;
}

uint64_t piece_end(const uint8_t *bytes, size_t length)
{
    return get_uint(
        &(struct decoder){.bytes = bytes, .size = length, .used = min_u64(PIECE_HEAD_BYTES + 8, length)}, 8);
}

static uint64_t sum_under(uint64_t secret, const void *bytes, size_t length)
{
    struct checksum_key key;
    checksum_key_derive(&key, secret);
    return keyed_sum(&key, bytes, length);
}

uint64_t stream_id(const struct stream_start *start)
{
    uint8_t both[2 * UUID_BYTES];
    memcpy(both, start->identity, UUID_BYTES);
    memcpy(both + UUID_BYTES, start->base_identity, UUID_BYTES);
    return sum_under(0, both, sizeof both);
}

static void put_head(struct stream_piece piece, enum piece_kind kind)
{
    struct encoder out = {.bytes = piece.bytes, .size = PIECE_HEAD_BYTES};
    put_bytes(&out, MAGIC, strlen(MAGIC));
    put_uint(&out, VERSION, 2);
    put_uint(&out, kind, 2);
    put_uint(&out, piece.length, 4);
    put_uint(&out, crc32c(piece.bytes, out.used), 4);
}

void piece_seal(struct stream_piece piece, uint64_t id)
{
    struct encoder out = {.bytes = piece.bytes, .size = piece.length, .used = piece.length - SUM_BYTES};
    put_uint(&out, sum_under(id, piece.bytes, out.used), SUM_BYTES);
}

/* Gives what lies between its head and its sum. */
static int piece_open(const uint8_t *bytes, size_t length, enum piece_kind kind, uint64_t id,
                      struct decoder *body, struct error *err)
{
    size_t whole = PIECE_HEAD_BYTES;
    bool starts = false;
    int status = length < PIECE_HEAD_BYTES ? 0 : piece_measure(bytes, &whole, &starts, err);
    if (status)
        return status;
    if (length != whole)
        return damaged(err, length < whole ? "a piece is cut short" : "a piece is longer than it says");
    if (starts != (kind == PIECE_START))
        return damaged(err, starts ? "another begins before its end" : "its start is missing");
    *body = (struct decoder){.bytes = bytes, .size = length - SUM_BYTES, .used = PIECE_HEAD_BYTES};
    uint64_t sum = get_uint(&(struct decoder){.bytes = bytes, .size = length, .used = body->size}, SUM_BYTES);
    return sum == sum_under(id, bytes, body->size)
               ? 0
               : damaged(err, "a piece does not match its checksum, or is of another stream");
}

struct stream_piece stream_start_piece(const struct stream_start *start)
{
    struct encoder out = {.bytes = must_alloc(PAGE_BYTES), .size = PAGE_BYTES, .used = PIECE_HEAD_BYTES};
    put_uint(&out, 0, 4); /* features that a reader must know */
    put_bytes(&out, start->identity, UUID_BYTES);
    put_bytes(&out, start->base_identity, UUID_BYTES);
    put_varint(&out, start->size_bytes);
    put_varint(&out, start->mapped_bytes);
    put_varint(&out, start->created);
    put_varint(&out, start->block_bytes);
    put_text(&out, start->volume);
    put_text(&out, start->name);
    put_text(&out, start->base_name);
    struct stream_piece piece = {out.bytes, out.bytes, out.used + SUM_BYTES};
    put_head(piece, PIECE_START);
    piece_seal(piece, 0);
    return piece;
}

static bool start_is_possible(const struct stream_start *start, uint64_t block_bytes)
{
    static const uint8_t none[UUID_BYTES];
    bool has_base = memcmp(start->base_identity, none, UUID_BYTES) != 0;
    return (block_bytes == SECTOR_BYTES || block_bytes == PAGE_BYTES) && start->size_bytes &&
           start->size_bytes <= VOLUME_BYTES_MAX && start->size_bytes % block_bytes == 0 &&
           start->created <= INT64_MAX && memcmp(start->identity, none, UUID_BYTES) != 0 &&
           !name_check("volume", start->volume, NULL) && !name_check("snapshot", start->name, NULL) &&
           (has_base ? !name_check("snapshot", start->base_name, NULL) : !start->base_name[0]);
}

int start_piece_decode(const uint8_t *bytes, size_t length, struct stream_start *start, struct error *err)
{
    struct decoder in;
    int status = piece_open(bytes, length, PIECE_START, 0, &in, err);
    if (status)
        return status;
    if (get_uint(&in, 4))
        return of_a_later_release(err);
    *start = (struct stream_start){0};
    get_bytes(&in, start->identity, UUID_BYTES);
    get_bytes(&in, start->base_identity, UUID_BYTES);
    start->size_bytes = get_varint(&in);
    start->mapped_bytes = get_varint(&in);
    start->created = get_varint(&in);
    uint64_t block_bytes = get_varint(&in);
    start->block_bytes = (uint32_t)block_bytes;
    get_text(&in, start->volume, sizeof start->volume);
    get_text(&in, start->name, sizeof start->name);
    get_text(&in, start->base_name, sizeof start->base_name);
    return !in.failed && start_is_possible(start, block_bytes) ? 0 : damaged(err, "its start is malformed");
}

struct stream_piece data_piece_lay_out(struct data_piece *data)
{
    uint8_t front[FRONT_BYTES_MAX];
    struct encoder out = {.bytes = front, .size = sizeof front, .used = PIECE_HEAD_BYTES};
    uint64_t at = data->offset, data_bytes = 0;
    put_uint(&out, data->offset, 8);
    put_uint(&out, data->end, 8);
    put_varint(&out, data->count);
    for (const struct changed_range *run = data->runs; run < data->runs + data->count; run++) {
        put_varint(&out, (run->offset - at) / SECTOR_BYTES);
        put_varint(&out, run->length / SECTOR_BYTES * 2 + run->unmapped);
        at = run->offset + run->length;
        data_bytes += run->unmapped ? 0 : run->length;
    }
    REQUIRE(!out.failed && data_bytes <= PIECE_DATA_BYTES_MAX);
    uint8_t *memory = must_alloc_pages(divide_up(FRONT_BYTES_MAX + data_bytes + SUM_BYTES, PAGE_BYTES));
    data->data = memory + FRONT_BYTES_MAX;
    struct stream_piece piece = {memory, data->data - out.used, out.used + data_bytes + SUM_BYTES};
    memcpy(piece.bytes + PIECE_HEAD_BYTES, front + PIECE_HEAD_BYTES, out.used - PIECE_HEAD_BYTES);
    put_head(piece, PIECE_DATA);
    return piece;
}

static bool decode_runs(struct decoder *in, struct data_piece *data)
{
    uint64_t at = data->offset, data_bytes = 0;
    for (struct changed_range *run = data->runs; run < data->runs + data->count; run++) {
        uint64_t gap = get_varint(in), word = get_varint(in), left = (data->end - at) / SECTOR_BYTES;
        if (gap > left || word / 2 > left - gap || word < 2)
            return false;
        *run = (struct changed_range){at + gap * SECTOR_BYTES, word / 2 * SECTOR_BYTES, word % 2};
        at = run->offset + run->length;
        data_bytes += run->unmapped ? 0 : run->length;
    }
    data->data = (uint8_t *)in->bytes + in->used;
    return !in->failed && data_bytes == in->size - in->used;
}

int data_piece_decode(const uint8_t *bytes, size_t length, uint64_t id, struct data_piece *data,
                      struct error *err)
{
    struct decoder in;
    int status = piece_open(bytes, length, PIECE_DATA, id, &in, err);
    if (status)
        return status;
    data->offset = get_uint(&in, 8);
    data->end = get_uint(&in, 8);
    data->count = get_varint(&in);
    bool possible = data->offset < data->end && (data->offset | data->end) % SECTOR_BYTES == 0 &&
                    data->count <= PIECE_RUNS_MAX;
    return possible && decode_runs(&in, data) ? 0 : damaged(err, "a piece is malformed");
}
