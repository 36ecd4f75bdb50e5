/* The input is a label's body, under a header that vouches for it. What decodes must encode to the same
 * label. */
#include "reo/store/format/label.h"

#include "reo/base/page.h"

#define HEADER_BYTES 28

static uint8_t first[LABEL_BYTES_MAX], second[LABEL_BYTES_MAX];

static void wrap(const uint8_t *body, size_t size)
{
    struct encoder out = {.bytes = first, .size = sizeof first};
    put_bytes(&out, "REOLABEL", 8);
    put_uint(&out, 1, 4);
    put_uint(&out, HEADER_BYTES + size, 4);
    put_uint(&out, crc32c(body, size), 4);
    out.used = HEADER_BYTES;
    put_bytes(&out, body, size);
    label_address(first, 0);
}

/* Gives the length of the label in `to`, or 0 if `from` is none. */
static size_t recode(const uint8_t *from, size_t length, uint8_t *to)
{
    static struct label label;
    unsigned index;
    struct error err;
    if (label_decode(from, length, &label, &index, &err))
        return 0;
    length = label_encode(&label, to);
    label_address(to, index);
    free(label.tree.extents.at);
    return length;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size > LABEL_BYTES_MAX / 2)
        return 0;
    recode(data, size, second);
    wrap(data, size);
    size_t length = recode(first, label_length(first), second);
    REQUIRE(!length || (recode(second, length, first) == length && !memcmp(first, second, length)));
    return 0;
}
