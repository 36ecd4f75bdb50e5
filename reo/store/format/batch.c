#include "reo/store/format/batch.h"

#define BATCH_MAGIC 0x474f4552u /* "REOG" */
#define VERSION_WITH_CRCS 1
#define VERSION_KEYED 2
#define KEYED_PAGE 5 /* how an OPERATION_PAGE without a CRC is stored */
#define ESCAPED_PAGE 6

static void put_numbers(struct encoder *out, const struct batch_header *header)
{
    put_uint(out, header->opening, 8);
    put_uint(out, header->sequence, 8);
    put_uint(out, header->durable, 8);
    put_uint(out, header->operation_bytes, 4);
    put_uint(out, header->data_pages, 4);
}

/*
 * Format 1 cannot escape pages, and by its CRCs the XOR of three batches is a batch. So its operations begin
 * with a seal: a discard of no pages, which the first release passes over, with this in place of an address.
 */
static uint64_t seal_of(const struct pool_format *format, const struct batch_header *header)
{
    uint8_t bytes[32];
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    put_numbers(&out, header);
    return keyed_sum(&format->key, bytes, sizeof bytes);
}

static void put_carrier(struct encoder *out, uint64_t sum)
{
    operation_encode(out, &(struct operation){.kind = OPERATION_DISCARD, .address = sum});
}

/* Consumes nothing unless a discard of no pages is next. */
static bool get_carrier(struct decoder *in, uint64_t *sum)
{
    struct decoder next = *in;
    uint64_t kind = get_uint(&next, 1), address = get_uint(&next, 8), pages = get_uint(&next, 2);
    if (next.failed || kind != OPERATION_DISCARD || pages != 0)
        return false;
    *sum = address;
    *in = next;
    return true;
}

void batch_begin(const struct pool_format *format, struct encoder *out)
{
    out->used = BATCH_HEADER_BYTES;
    if (!format_keyed(format))
        put_carrier(out, 0);
}

void batch_finish(const struct pool_format *format, struct batch_header *header, uint8_t *bytes)
{
    struct encoder out = {.bytes = bytes + BATCH_HEADER_BYTES, .size = header->operation_bytes};
    if (!format_keyed(format))
        put_carrier(&out, seal_of(format, header));
    header->operation_checksum = checksum_make(&format->key, format_keyed(format), out.bytes, out.size);
    batch_header_encode(format, header, bytes);
}

void batch_header_encode(const struct pool_format *format, const struct batch_header *header, uint8_t *bytes)
{
    bool keyed = header->operation_checksum.keyed;
    struct encoder out = {.bytes = bytes, .size = BATCH_HEADER_BYTES};
    put_uint(&out, BATCH_MAGIC, 4);
    put_uint(&out, keyed ? VERSION_KEYED : VERSION_WITH_CRCS, 4);
    put_bytes(&out, format->pool_id, UUID_BYTES);
    put_uint(&out, keyed ? header->operation_checksum.value : format->secret, 8);
    put_numbers(&out, header);
    if (!keyed)
        put_uint(&out, header->operation_checksum.value, 4);
    put_uint(&out, checksum_make(&format->key, keyed, bytes, out.used).value, checksum_bytes(keyed));
    REQUIRE(out.used == BATCH_HEADER_BYTES);
}

void batch_header_bind(uint8_t *page, const uint8_t member_id[UUID_BYTES])
{
    struct decoder in = {.bytes = page, .size = PAGE_BYTES};
    if (get_uint(&in, 4) != BATCH_MAGIC || get_uint(&in, 4) != VERSION_KEYED)
        return;
    uint8_t *sum = page + BATCH_HEADER_BYTES - checksum_bytes(true);
    for (size_t i = 0; i < checksum_bytes(true); i++)
        sum[i] ^= member_id[i];
}

bool batch_header_decode(const struct pool_format *format, uint64_t sealed_from, const uint8_t *page,
                         struct batch_header *header)
{
    struct decoder in = {.bytes = page, .size = PAGE_BYTES};
    if (get_uint(&in, 4) != BATCH_MAGIC)
        return false;
    uint64_t version = get_uint(&in, 4);
    bool keyed = version == VERSION_KEYED;
    if ((!keyed && version != VERSION_WITH_CRCS) ||
        memcmp(get_span(&in, UUID_BYTES), format->pool_id, UUID_BYTES) != 0)
        return false;
    uint64_t sum_or_secret = get_uint(&in, 8);
    if (!keyed && sum_or_secret != format->secret)
        return false;
    header->opening = get_uint(&in, 8);
    header->sequence = get_uint(&in, 8);
    header->durable = get_uint(&in, 8);
    header->operation_bytes = (uint32_t)get_uint(&in, 4);
    header->data_pages = (uint32_t)get_uint(&in, 4);
    header->operation_checksum = (struct checksum){keyed ? sum_or_secret : get_uint(&in, 4), keyed};
    size_t covered = in.used;
    struct checksum own = {get_uint(&in, checksum_bytes(keyed)), keyed};
    uint64_t seal;
    if (!keyed) {
        bool sealed = get_carrier(&in, &seal);
        if (sealed ? seal != seal_of(format, header) : header->opening >= sealed_from)
            return false;
    }
    return checksum_matches(&format->key, own, page, covered) && batch_pages(header) <= BATCH_PAGES_MAX;
}

bool batch_page_has_magic(const uint8_t *page)
{
    return get_uint(&(struct decoder){.bytes = page, .size = PAGE_BYTES}, 4) == BATCH_MAGIC;
}

void batch_page_escape(uint8_t *page, bool escaped)
{
    put_uint(&(struct encoder){.bytes = page, .size = PAGE_BYTES}, escaped ? 0 : BATCH_MAGIC, 4);
}

static bool page_valid(const struct pool_format *format, const struct operation *operation,
                       const uint8_t *bytes)
{
    return operation->has_sum ? page_sum(&format->key, bytes) == operation->sum
                              : page_crc(bytes) == operation->crc;
}

bool batch_valid(const struct pool_format *format, const struct batch_header *header, const uint8_t *bytes)
{
    struct decoder in = {.bytes = bytes + BATCH_HEADER_BYTES, .size = header->operation_bytes};
    if (!checksum_matches(&format->key, header->operation_checksum, in.bytes, in.size))
        return false;
    const uint8_t *data = bytes + batch_header_pages(header) * PAGE_BYTES;
    size_t pages = 0;
    for (struct operation operation; operation_decode(&in, &operation);) {
        if (operation.kind == OPERATION_STRIPS && !strips_decode(&operation, &(struct band_strips){0}))
            return false;
        if (operation.kind != OPERATION_PAGE)
            continue;
        if (pages == header->data_pages || !page_valid(format, &operation, data + pages++ * PAGE_BYTES))
            return false;
    }
    return !in.failed && pages == header->data_pages;
}

/* Most keys are three small numbers. */
static void put_short_key(struct encoder *out, struct key key)
{
    put_uint(out, key.a >> 56, 1);
    put_varint(out, key.a & KEY_SCOPE_MASK);
    put_varint(out, key.b);
    put_varint(out, key.c);
}

static struct key get_short_key(struct decoder *in)
{
    struct key key = {.a = get_uint(in, 1) << 56};
    key.a |= get_varint(in) & KEY_SCOPE_MASK;
    key.b = get_varint(in);
    key.c = get_varint(in);
    in->failed |= key.a == UINT64_MAX; /* that is above every key */
    return key;
}

/* Beside a CRC, the sum follows as the address of a discard of no pages, which the first release passes over.
 */
static void put_page_checksums(struct encoder *out, const struct operation *operation)
{
    if (!operation->has_crc) {
        put_uint(out, operation->sum, 8);
        return;
    }
    put_uint(out, operation->crc, 4);
    if (operation->has_sum)
        put_carrier(out, operation->sum);
}

static void get_page_checksums(struct decoder *in, struct operation *operation)
{
    if (!operation->has_crc) {
        operation->has_sum = true;
        operation->sum = get_uint(in, 8);
        return;
    }
    operation->crc = (uint32_t)get_uint(in, 4);
    operation->has_sum = get_carrier(in, &operation->sum);
}

void strips_encode(struct encoder *out, const struct band_strips *strips)
{
    put_uint(out, strips->spare, 1);
    for (const struct strip_run *run = strips->runs; run < strips->runs + strips->count; run++) {
        put_uint(out, run->disk, 1);
        put_uint(out, run->offset / PAGE_BYTES, 6);
        put_uint(out, run->pages, 2);
        put_uint(out, run->sum, 8);
    }
}

bool strips_decode(const struct operation *operation, struct band_strips *strips)
{
    struct decoder in = {.bytes = operation->value, .size = operation->length};
    strips->band = operation->address;
    strips->spare = (unsigned)get_uint(&in, 1);
    for (strips->count = 0; !in.failed && in.used < in.size; strips->count++) {
        if (strips->count == STRIP_RUNS_MAX)
            return false;
        struct strip_run *run = &strips->runs[strips->count];
        run->disk = (uint8_t)get_uint(&in, 1);
        run->offset = get_uint(&in, 6) * PAGE_BYTES;
        run->pages = (uint32_t)get_uint(&in, 2);
        run->sum = get_uint(&in, 8);
        in.failed |= run->disk >= POOL_MEMBERS_MAX || run->pages == 0 || run->pages > STRIP_RUN_PAGES_MAX;
    }
    return !in.failed;
}

void operation_encode(struct encoder *out, const struct operation *operation)
{
    unsigned stored_kind = operation->kind;
    if (operation->escaped)
        stored_kind = ESCAPED_PAGE;
    else if (operation->kind == OPERATION_PAGE && !operation->has_crc)
        stored_kind = KEYED_PAGE;
    put_uint(out, stored_kind, 1);
    switch (operation->kind) {
    case OPERATION_PUT:
        put_short_key(out, operation->key);
        put_uint(out, operation->length, 2);
        put_bytes(out, operation->value, operation->length);
        break;
    case OPERATION_DELETE:
        put_short_key(out, operation->key);
        break;
    case OPERATION_PAGE:
        put_uint(out, operation->address, 8);
        put_page_checksums(out, operation);
        break;
    case OPERATION_DISCARD:
        put_uint(out, operation->address, 8);
        put_uint(out, operation->length, 2);
        break;
    case OPERATION_STRIPS:
        put_uint(out, operation->address, 8);
        put_uint(out, operation->length, 2);
        put_bytes(out, operation->value, operation->length);
        break;
    }
}

bool operation_decode(struct decoder *in, struct operation *operation)
{
    if (in->used == in->size)
        return false;
    uint64_t kind = get_uint(in, 1);
    bool keyed_page = kind == KEYED_PAGE || kind == ESCAPED_PAGE;
    *operation = (struct operation){.kind = keyed_page ? OPERATION_PAGE : (enum operation_kind)kind,
                                    .has_crc = kind == OPERATION_PAGE,
                                    .escaped = kind == ESCAPED_PAGE};
    switch (operation->kind) {
    case OPERATION_PUT:
        operation->key = get_short_key(in);
        operation->length = get_uint(in, 2);
        operation->value = get_span(in, operation->length);
        in->failed |= operation->length > VALUE_BYTES_MAX;
        break;
    case OPERATION_DELETE:
        operation->key = get_short_key(in);
        break;
    case OPERATION_PAGE:
        operation->address = get_uint(in, 8);
        get_page_checksums(in, operation);
        break;
    case OPERATION_DISCARD:
        operation->address = get_uint(in, 8);
        operation->length = get_uint(in, 2);
        break;
    case OPERATION_STRIPS:
        operation->address = get_uint(in, 8);
        operation->length = get_uint(in, 2);
        operation->value = get_span(in, operation->length);
        in->failed |= operation->length > VALUE_BYTES_MAX;
        break;
    default:
        in->failed = true;
    }
    return !in->failed;
}
