#include "reo/exec/segment.h"

#include "reo/base/units.h"

#include <inttypes.h>

static uint32_t power_of_two_below(uint64_t value)
{
    return value ? (uint32_t)BIT(63 - __builtin_clzll(value)) : 1;
}

static void measure(struct layout *layout, uint64_t slab_bytes)
{
    const struct code *code = layout->code;
    layout->rows = power_of_two_below(layout->strip_bytes / PAGE_BYTES / code->height);
    uint32_t stripe_pages = code->data_pages * layout->rows;
    layout->band_stripes = CHUNK_PAGES / (uint32_t)min_u64(stripe_pages & -stripe_pages, CHUNK_PAGES);
    layout->band_rows = layout->band_stripes * layout->rows;
    layout->band_chunks = layout->band_stripes * stripe_pages / CHUNK_PAGES;
    layout->bands = (uint32_t)(slab_bytes / PAGE_BYTES / layout->band_rows / code->height);
    layout->region_bands = (uint32_t)max_u64(divide_up(layout->bands, REGIONS_MAX), 1);
    layout->regions = (uint32_t)divide_up(layout->bands, layout->region_bands);
    uint32_t widest = code->height == 1 ? CODE_WIDTH_MAX * layout->rows / CHUNK_PAGES : 0;
    layout->band_slots = power_of_two_below(2 * max_u64(widest, layout->band_chunks) - 1);
}

int layout_create(const struct code *code, uint64_t strip_bytes, uint64_t slab_bytes, struct layout **result,
                  struct error *err)
{
    char text[UNIT_TEXT_BYTES];
    if (strip_bytes < PAGE_BYTES || strip_bytes > STRIP_BYTES_MAX || strip_bytes & (strip_bytes - 1))
        return error_set(err, EINVAL, "the strip size must be a power of two from 4 KiB to 1 MiB, not %s",
                         size_format(strip_bytes, text));
    struct layout *layout = must_alloc(sizeof *layout);
    struct encoder out = {.bytes = must_realloc(NULL, 8 + CODE_ENCODED_BYTES_MAX),
                          .size = 8 + CODE_ENCODED_BYTES_MAX};
    put_uint(&out, strip_bytes, 8);
    code_encode(code, &out);
    layout->strip_bytes = strip_bytes;
    layout->encoded = must_realloc(out.bytes, out.used);
    layout->encoded_bytes = out.used;
    int status = out.failed
                     ? error_set(err, EINVAL, "code %s is too large to store", code->name)
                     : code_decode(&(struct decoder){.bytes = layout->encoded + 8, .size = out.used - 8},
                                   &layout->code, err);
    if (!status)
        measure(layout, slab_bytes);
    if (!status && (layout->bands == 0 || layout->bands >= BIT(ADDRESS_BAND_BITS) ||
                    layout->band_slots > GROUP_CHUNKS)) {
        status = error_set(err, EINVAL,
                           "stripes of code %s with this strip size do not fit the pool's slabs of %s",
                           code->name, size_format(slab_bytes, text));
        error_next(err, layout->bands >= BIT(ADDRESS_BAND_BITS)
                            ? "use a larger --strip"
                            : "use a smaller --strip, or a code with fewer pages to a column");
    }
    if (status)
        layout_free(layout);
    else
        *result = layout;
    return status;
}

void layout_free(struct layout *layout)
{
    for (size_t i = 0; i < COUNT_OF(layout->planners); i++) {
        if (layout->planners[i])
            planner_destroy(layout->planners[i]);
    }
    if (layout->code)
        code_free(layout->code);
    free(layout->encoded);
    free(layout);
}

struct layout *layout_intern(struct segments *segments, struct layout *layout)
{
    for (size_t i = 0; i < segments->layouts.count; i++) {
        struct layout *known = segments->layouts.at[i];
        if (known->encoded_bytes == layout->encoded_bytes &&
            memcmp(known->encoded, layout->encoded, layout->encoded_bytes) == 0) {
            layout_free(layout);
            return known;
        }
    }
    return *ARRAY_ADD(&segments->layouts) = layout;
}

void layout_put(struct txn *txn, struct segments *segments, struct layout *layout)
{
    if (layout->id)
        return;
    uint64_t last = 0;
    for (size_t i = 0; i < segments->layouts.count; i++)
        last = max_u64(last, segments->layouts.at[i]->id);
    layout->id = last + 1;
    txn_put_blob(txn, BLOB_LAYOUT, layout->id, layout->encoded, layout->encoded_bytes);
}

static int layout_decode(struct segments *segments, uint64_t id, struct decoder *in, struct error *err)
{
    struct code *code;
    struct layout *layout;
    uint64_t strip_bytes = get_uint(in, 8);
    int status = code_decode(in, &code, err);
    if (status)
        return status;
    status = layout_create(code, strip_bytes, segments->store->format->slab_bytes, &layout, err);
    code_free(code);
    if (status)
        return status;
    layout->id = id;
    *ARRAY_ADD(&segments->layouts) = layout;
    return 0;
}

int layouts_load(struct segments *segments, struct error *err)
{
    for (uint64_t id = 1;; id++) {
        uint8_t *bytes;
        size_t length;
        int status = blob_next(segments->store, BLOB_LAYOUT, &id, &bytes, &length);
        if (status)
            return status == ENOENT ? 0 : store_error(segments->store, status, err);
        status = layout_decode(segments, id, &(struct decoder){.bytes = bytes, .size = length}, err);
        free(bytes);
        if (status) {
            error_context(err, "layout %" PRIu64 " of pool %s", id, segments->store->format->name);
            return status;
        }
    }
}

struct layout *layout_find(const struct segments *segments, uint64_t id)
{
    for (size_t i = 0; id && i < segments->layouts.count; i++) {
        if (segments->layouts.at[i]->id == id)
            return segments->layouts.at[i];
    }
    return NULL;
}

struct planner *layout_planner(struct layout *layout, uint32_t row)
{
    const struct code *code =
        layout->code->variants > 1 ? code_for_stripe(layout->code, row / layout->rows) : layout->code;
    if (!layout->planners[code->variant])
        layout->planners[code->variant] = planner_create(code);
    return layout->planners[code->variant];
}

/* Data fills one strip after another, so that neighbouring addresses are neighbours on a member. */
void layout_split(const struct layout *layout, uint64_t address, uint32_t *row, unsigned *page)
{
    uint32_t strip = address_page(address) / layout->rows, data_pages = layout->code->data_pages;
    *row = address_band(address) * layout->band_rows + strip / data_pages * layout->rows +
           address_page(address) % layout->rows;
    *page = layout->code->data_page[strip % data_pages];
}

uint64_t layout_address(const struct layout *layout, uint64_t segment, uint32_t row, unsigned index)
{
    uint32_t strip = row % layout->band_rows / layout->rows * layout->code->data_pages + index;
    return address_make(segment, row / layout->band_rows, strip * layout->rows + row % layout->rows);
}
