/* A batch of the log: header pages with its operations, then the data pages. It replays whole or not at all.
 */
#pragma once

#include "reo/store/format/format.h"
#include "reo/store/format/key.h"

#define BATCH_HEADER_BYTES 72
#define BATCH_PAGES_MAX 1024
#define NO_SEAL_NEEDED UINT64_MAX /* for batch_header_decode */

struct batch_header {
    uint64_t opening, sequence;
    uint64_t durable; /* every batch below this one was durable when it was made */
    uint32_t operation_bytes, data_pages;
    struct checksum operation_checksum; /* its kind is that of the header's own */
};

enum operation_kind {
    OPERATION_PUT = 1,
    OPERATION_DELETE = 2,
    OPERATION_PAGE = 3,    /* the next data page is the new content of `address` */
    OPERATION_DISCARD = 4, /* earlier pages from `address` on are void */
    OPERATION_STRIPS = 7,  /* the value is a struct band_strips, of the band `address` */
};

struct operation {
    enum operation_kind kind;
    struct key key;
    const uint8_t *value;
    size_t length; /* of the value; or the pages discarded */
    uint64_t address;
    /* Of the data page. Format 1 must have the CRC, and its first release wrote nothing else. */
    bool has_crc, has_sum;
    bool escaped; /* see batch_page_escape; the sum is that of the page as the log has it */
    uint32_t crc;
    uint64_t sum;
};

#define OPERATION_BYTES_MAX (32 + VALUE_BYTES_MAX)

#define STRIP_RUNS_MAX 48
#define STRIP_RUN_PAGES_MAX 256

/* What was written to one blank band, and may not be synced yet. */
struct band_strips {
    uint64_t band;  /* names it to the layer above */
    unsigned spare; /* the rows can be recovered without any so many of their disks */
    unsigned count;
    struct strip_run {
        uint8_t disk;
        uint32_t pages;
        uint64_t offset;
        uint64_t sum; /* 0, with each page's keyed sum added in turn by strip_sum_add */
    } runs[STRIP_RUNS_MAX];
};

static inline uint64_t strip_sum_add(uint64_t sum, uint64_t page_sum)
{
    return mix_u64(sum ^ page_sum);
}

void strips_encode(struct encoder *out, const struct band_strips *strips);
bool strips_decode(const struct operation *operation, struct band_strips *strips);

static inline size_t batch_header_pages(const struct batch_header *header)
{
    return divide_up(BATCH_HEADER_BYTES + (uint64_t)header->operation_bytes, PAGE_BYTES);
}

static inline size_t batch_pages(const struct batch_header *header)
{
    return batch_header_pages(header) + header->data_pages;
}

/* Leaves room for the header. The operations follow. */
void batch_begin(const struct pool_format *format, struct encoder *out);
/* Computes the checksums of a batch whose operations are complete, and writes its header. */
void batch_finish(const struct pool_format *format, struct batch_header *header, uint8_t *bytes);
void batch_header_encode(const struct pool_format *format, const struct batch_header *header, uint8_t *bytes);
/*
 * Turns the first page of a keyed batch into what one member stores, or back. No member then has a valid
 * batch that was given to another, or to the same disk before it joined. Other pages stay as they are.
 */
void batch_header_bind(uint8_t *page, const uint8_t member_id[UUID_BYTES]);
/* Whether the page begins a batch of this pool. Those of the opening `sealed_from` and later need a seal. */
bool batch_header_decode(const struct pool_format *format, uint64_t sealed_from, const uint8_t *page,
                         struct batch_header *header);
/* Checks every operation and data page of the batch_pages(header) pages at `bytes`. */
bool batch_valid(const struct pool_format *format, const struct batch_header *header, const uint8_t *bytes);

bool batch_page_has_magic(const uint8_t *page);
/* Users' data may be an image of a pool, even of a copy of this one. It must not pass for a batch. */
void batch_page_escape(uint8_t *page, bool escaped);

void operation_encode(struct encoder *out, const struct operation *operation);
/* False at the end, or with in->failed set. The value stays in the decoder's bytes. */
bool operation_decode(struct decoder *in, struct operation *operation);
