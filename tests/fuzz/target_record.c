/* A target's record, as it comes from a pool or from another gateway. */
#include "server/block/state.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    static uint8_t again[RECORD_BYTES_MAX];
    struct target *target = target_decode(&(struct decoder){.bytes = bytes, .size = size});
    if (!target)
        return 0;
    access_admits(&target->access, target->name, target->iqn);
    struct encoder out = {.bytes = again, .size = sizeof again};
    target_encode(&out, target, true);
    struct target *twin = target_decode(&(struct decoder){.bytes = again, .size = out.used});
    REQUIRE(!out.failed && twin && access_equal(&twin->access, &target->access));
    target_free(twin);
    target_free(target);
    return 0;
}
