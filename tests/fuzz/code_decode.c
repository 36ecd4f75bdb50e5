/* A code as a pool stores it. */
#include "tests/fuzz/support/codes.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
    struct code *code;
    if (!code_decode(&(struct decoder){.bytes = bytes, .size = length}, &code, NULL)) {
        exercise_code(code);
        code_free(code);
    }
    return 0;
}
