/* A user's code file. */
#include "mgmt/code_json.h"
#include "tests/fuzz/support/codes.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
    struct code *code;
    struct error err = {0};
    if (code_from_text((const char *)bytes, length, &code, &err)) {
        REQUIRE(err.message[0]);
        return 0;
    }
    exercise_code(code);
    json_decref(code_to_json(code));
    code_free(code);
    return 0;
}
