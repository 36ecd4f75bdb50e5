#include "reo/store/batch.h"

#include "reo/base/page.h"

#define BATCH_MAGIC 0x474f4552u /* "REOG" */
#define BATCH_VERSION 1

void batch_header_encode(const struct label *label, const struct batch_header *header, uint8_t *bytes)
{
    struct encoder out = {.bytes = bytes, .size = BATCH_HEADER_BYTES};
    put_uint(&out, BATCH_MAGIC, 4);
    put_uint(&out, BATCH_VERSION, 4);
    put_bytes(&out, label->pool_id, UUID_BYTES);
    put_uint(&out, label->secret, 8);
    put_uint(&out, header->epoch, 8);
    put_uint(&out, header->sequence, 8);
    put_uint(&out, header->durable, 8);
    put_uint(&out, header->operation_bytes, 4);
    put_uint(&out, header->data_pages, 4);
    put_uint(&out, header->operation_crc, 4);
    put_uint(&out, crc32c(bytes, out.used), 4);
    REQUIRE(out.used == BATCH_HEADER_BYTES);
}

bool batch_header_decode(const struct label *label, const uint8_t *page, struct batch_header *header)
{
    struct decoder in = {.bytes = page, .size = BATCH_HEADER_BYTES};
    if (get_uint(&in, 4) != BATCH_MAGIC || get_uint(&in, 4) != BATCH_VERSION)
        return false;
    uint8_t pool_id[UUID_BYTES];
    get_bytes(&in, pool_id, UUID_BYTES);
    if (memcmp(pool_id, label->pool_id, UUID_BYTES) != 0 || get_uint(&in, 8) != label->secret)
        return false;
    header->epoch = get_uint(&in, 8);
    header->sequence = get_uint(&in, 8);
    header->durable = get_uint(&in, 8);
    header->operation_bytes = (uint32_t)get_uint(&in, 4);
    header->data_pages = (uint32_t)get_uint(&in, 4);
    header->operation_crc = (uint32_t)get_uint(&in, 4);
    return get_uint(&in, 4) == crc32c(page, BATCH_HEADER_BYTES - 4) && batch_pages(header) <= BATCH_PAGES_MAX;
}

bool batch_valid(const struct batch_header *header, const uint8_t *bytes)
{
    struct decoder in = {.bytes = bytes + BATCH_HEADER_BYTES, .size = header->operation_bytes};
    if (crc32c(in.bytes, in.size) != header->operation_crc)
        return false;
    const uint8_t *data = bytes + batch_header_pages(header) * PAGE_BYTES;
    size_t pages = 0;
    for (struct operation operation; operation_decode(&in, &operation);) {
        if (operation.kind != OPERATION_PAGE)
            continue;
        if (pages == header->data_pages || page_crc(data + pages++ * PAGE_BYTES) != operation.crc)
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

void operation_encode(struct encoder *out, const struct operation *operation)
{
    put_uint(out, operation->kind, 1);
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
        put_uint(out, operation->crc, 4);
        break;
    case OPERATION_DISCARD:
        put_uint(out, operation->address, 8);
        put_uint(out, operation->length, 2);
        break;
    }
}

bool operation_decode(struct decoder *in, struct operation *operation)
{
    if (in->used == in->size)
        return false;
    *operation = (struct operation){.kind = (enum operation_kind)get_uint(in, 1)};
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
        operation->crc = (uint32_t)get_uint(in, 4);
        break;
    case OPERATION_DISCARD:
        operation->address = get_uint(in, 8);
        operation->length = get_uint(in, 2);
        break;
    default:
        in->failed = true;
    }
    return !in->failed;
}
