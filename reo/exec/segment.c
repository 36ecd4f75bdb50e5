#include "reo/exec/segment.h"

#include <inttypes.h>

static const struct column no_column = {.home.disk = NO_DISK, .old.disk = NO_DISK};

struct segment *segment_find(const struct segments *segments, uint64_t id)
{
    return HASH_FIND(struct segment, &segments->by_id, id);
}

static size_t index_from(const struct segments *segments, uint64_t id)
{
    return pointers_from((void *const *)segments->all.at, segments->all.count,
                         offsetof(struct segment, node.key), id);
}

struct segment *segment_from(const struct segments *segments, uint64_t id)
{
    size_t index = index_from(segments, id);
    return index < segments->all.count ? segments->all.at[index] : NULL;
}

void segment_reshape(struct segment *segment, struct layout *layout)
{
    unsigned before = segment->layout ? segment->layout->code->width : 0, after = layout->code->width;
    if (after > segment->column_capacity) {
        segment->columns = must_realloc(segment->columns, after * sizeof *segment->columns);
        segment->column_capacity = after;
    }
    segment->shape += before != 0;
    for (unsigned i = (unsigned)min_u64(before, after); i < max_u64(before, after); i++) {
        segment->columns[i] = no_column;
        segment->columns[i].born = segment->shape;
    }
    segment->layout = layout;
    segment->base = layout->code->optional ? segment->base : layout;
    segment->no_band = segment->no_chunk = 0;
}

struct segment *segment_create(struct segments *segments, uint64_t id, struct layout *layout)
{
    REQUIRE(!segment_from(segments, id));
    struct segment *segment = *ARRAY_ADD(&segments->all) = must_alloc(sizeof *segment);
    hash_insert(&segments->by_id, &segment->node, id);
    segment_reshape(segment, layout);
    segment->empty_bands = layout->bands;
    segment->counted_groups = layout_groups(layout);
    segment->freed = UINT64_MAX; /* its slabs may have had another use */
    return segment;
}

static void segment_free(struct segment *segment)
{
    free(segment->read_heat);
    free(segment->columns);
    free(segment);
}

static void summarise(struct segment *segment)
{
    segment->disks = 0;
    segment->moving = segment->marked = false;
    for (unsigned i = 0; i < segment->layout->code->width; i++) {
        const struct column *column = &segment->columns[i];
        segment->disks |= disk_bit(column->home.disk) | disk_bit(column->old.disk);
        segment->moving |= column->unbuilt != 0;
        segment->marked |= column->behind || column->suspect;
    }
}

static void put_place(struct encoder *out, struct place place)
{
    put_uint(out, place.disk, 1);
    put_uint(out, place.slab, 4);
}

static struct place get_place(struct decoder *in)
{
    uint8_t disk = (uint8_t)get_uint(in, 1);
    return (struct place){disk, (uint32_t)get_uint(in, 4)};
}

/* A value holds this many columns; a wider segment takes a second key. */
#define PIECE_COLUMNS 16

void segment_put(struct txn *txn, struct segments *segments, struct segment *segment)
{
    layout_put(txn, segments, segment->layout);
    for (unsigned first = 0, width = segment->layout->code->width; first < width; first += PIECE_COLUMNS) {
        struct value value;
        struct encoder out = value_encoder(&value);
        put_uint(&out, segment->layout->id, 4);
        put_uint(&out, segment->base->id, 4);
        put_uint(&out, segment->shape, 4);
        for (unsigned i = first; i < min_u64(width, first + PIECE_COLUMNS); i++) {
            const struct column *column = &segment->columns[i];
            put_place(&out, column->home);
            put_place(&out, column->old);
            put_uint(&out, column->unbuilt, 8);
            put_uint(&out, column->behind, 8);
            put_uint(&out, column->suspect, 8);
            put_uint(&out, column->born, 4);
        }
        if (segment->class_id)
            put_uint(&out, segment->class_id, 1);
        txn_put(txn, key_make(KEY_SEGMENT, 0, segment->node.key, first / PIECE_COLUMNS), &out);
    }
    summarise(segment);
    segments->changes++;
}

void segment_save(struct segments *segments, struct segment *segment)
{
    struct txn *txn = txn_begin(segments->store);
    segment_put(txn, segments, segment);
    txn_commit(txn);
}

void segment_put_use(struct txn *txn, const struct segments *segments, const struct segment *segment)
{
    uint8_t bytes[32];
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    put_uint(&out, segment->used_chunks, 8);
    if (format_remaps(segments->store->format)) {
        put_varint(&out, segment->hole_pages);
        put_varint(&out, segment->empty_bands);
        put_varint(&out, segment->counted_groups);
    }
    txn_put(txn, key_make(KEY_SEGMENT_USE, 0, segment->node.key, 0), &out);
}

static int load_use(struct store *store, struct segment *segment)
{
    struct value value;
    int status = tree_get(store->tree, key_make(KEY_SEGMENT_USE, 0, segment->node.key, 0), &value);
    if (status)
        return status == ENOENT ? 0 : status;
    struct decoder in = value_decoder(&value);
    segment->used_chunks = get_uint(&in, 8);
    segment->hole_pages = get_varint(&in);
    segment->empty_bands = (uint32_t)get_varint(&in);
    segment->counted_groups = (uint32_t)get_varint(&in);
    return 0;
}

void segment_remove(struct txn *txn, struct segments *segments, struct segment *segment)
{
    for (unsigned piece = 0; piece < CODE_WIDTH_MAX / PIECE_COLUMNS; piece++)
        txn_delete(txn, key_make(KEY_SEGMENT, 0, segment->node.key, piece));
    txn_delete(txn, key_make(KEY_SEGMENT_USE, 0, segment->node.key, 0));
    size_t index = index_from(segments, segment->node.key);
    ARRAY_REMOVE(&segments->all, index);
    hash_remove(&segments->by_id, &segment->node);
    segment_free(segment);
    segments->changes++;
}

bool column_donated(const struct segment *segment, unsigned position)
{
    unsigned required = layout_required(segment->layout);
    for (unsigned i = 0; position >= required && i < required; i++) {
        if (same_place(segment->columns[i].home, segment->columns[position].home))
            return true;
    }
    return false;
}

void segment_touch(struct segment *segment, uint64_t regions)
{
    for (unsigned i = layout_required(segment->layout); i < segment->layout->code->width; i++)
        segment->columns[i].untouched &= ~regions;
}

size_t segment_slabs(const struct segment *segment, struct place places[2 * CODE_WIDTH_MAX])
{
    size_t count = 0;
    for (unsigned i = 0; i < segment->layout->code->width; i++) {
        if (!column_donated(segment, i))
            places[count++] = segment->columns[i].home;
        if (segment->columns[i].old.disk != NO_DISK)
            places[count++] = segment->columns[i].old;
    }
    return count;
}

struct location segment_locate(const struct store *store, const struct segment *segment,
                               const struct layout *layout, uint32_t row, unsigned page, bool future)
{
    const struct code *code = layout->code;
    uint64_t stripe = row / layout->rows;
    const struct column *column = &segment->columns[code_position(code, stripe, page / code->height)];
    unsigned region = column->unbuilt ? row_region(layout, row) : 0;
    struct place place = future ? column->home : column_place(column, region);
    uint64_t index = (stripe * code->height + page % code->height) * layout->rows + row % layout->rows;
    return (struct location){.disk = place.disk,
                             .unbuilt = column->unbuilt & BIT(region) && column->old.disk == NO_DISK,
                             .offset = slab_offset(store->format, place.slab) + index * PAGE_BYTES};
}

static int load_columns(struct store *store, struct segment *segment)
{
    for (unsigned first = 0, width = segment->layout->code->width; first < width; first += PIECE_COLUMNS) {
        struct value value;
        int status =
            tree_get(store->tree, key_make(KEY_SEGMENT, 0, segment->node.key, first / PIECE_COLUMNS), &value);
        if (status)
            return status == ENOENT ? EBADMSG : status;
        struct decoder in = value_decoder(&value);
        get_span(&in, 8);
        segment->shape = (uint32_t)get_uint(&in, 4);
        for (unsigned i = first; i < min_u64(width, first + PIECE_COLUMNS); i++) {
            struct column *column = &segment->columns[i];
            column->home = get_place(&in);
            column->old = get_place(&in);
            column->unbuilt = get_uint(&in, 8);
            column->behind = get_uint(&in, 8);
            column->suspect = get_uint(&in, 8);
            column->born = (uint32_t)get_uint(&in, 4);
        }
        segment->class_id = in.used < in.size ? (uint8_t)get_uint(&in, 1) : 0;
        if (in.failed || segment->class_id >= CLASSES_MAX)
            return EBADMSG;
    }
    struct place places[2 * CODE_WIDTH_MAX];
    for (size_t i = segment_slabs(segment, places); i-- > 0;) {
        if (!slab_claim(store->members, places[i]))
            return EBADMSG;
    }
    summarise(segment);
    return load_use(store, segment);
}

int segments_load(struct segments *segments, struct error *err)
{
    struct store *store = segments->store;
    struct value value;
    int status = layouts_load(segments, err);
    if (status)
        return status;
    struct key key = key_make(KEY_SEGMENT, 0, 1, 0);
    for (; !(status = tree_seek(store->tree, &key, key_scope_end(key), &value));
         key = key_make(KEY_SEGMENT, 0, key.b + 1, 0)) {
        struct decoder in = value_decoder(&value);
        struct layout *layout = layout_find(segments, get_uint(&in, 4));
        struct layout *base = layout_find(segments, get_uint(&in, 4));
        status = EBADMSG;
        if (layout && base && key.b <= SEGMENT_ID_MAX) {
            struct segment *segment = segment_create(segments, key.b, layout);
            segment->base = base;
            status = load_columns(store, segment);
        }
        if (status == EBADMSG)
            return error_set(err, EIO, "segment %" PRIu64 " of pool %s is malformed", key.b,
                             store->format->name);
        if (status)
            return store_error(store, status, err);
    }
    return status == ENOENT ? 0 : store_error(store, status, err);
}

void segments_free(struct segments *segments)
{
    for (size_t i = 0; i < segments->all.count; i++)
        segment_free(segments->all.at[i]);
    for (size_t i = 0; i < segments->layouts.count; i++)
        layout_free(segments->layouts.at[i]);
    free(segments->all.at);
    free(segments->layouts.at);
    hash_free(&segments->by_id);
}
