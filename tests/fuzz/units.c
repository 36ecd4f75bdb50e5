/* Sizes and durations: any text is parsed or refused with a message, and durations survive formatting. */
#include "reo/base/units.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *text = memcpy(must_alloc(size + 1), data, size), shown[UNIT_TEXT_BYTES];
    struct error err = {0};
    uint64_t value, again;
    if (size_parse(text, &value, &err))
        REQUIRE(err.message[0]);
    else
        REQUIRE(size_format(value, shown)[0]);
    if (duration_parse(text, &value, &err) == 0)
        REQUIRE(duration_parse(duration_format(value, shown), &again, &err) == 0 && again == value);
    free(text);
    return 0;
}
