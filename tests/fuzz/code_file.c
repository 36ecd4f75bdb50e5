/* A user's code file. */
#include "mgmt/code_json.h"
#include "tests/fuzz/support/codes.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
    static struct code_labels labels;
    struct code *code;
    struct error err = {0};
    if (code_from_text((const char *)bytes, length, &code, &labels, &err)) {
        REQUIRE(err.message[0]);
        return 0;
    }
    exercise_code(code);
    json_decref(code_to_json(code, &labels));
    code_free(code);
    return 0;
}
