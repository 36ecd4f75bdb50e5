/* Any trace file is refused with a message, or gives requests that can be sent. */
#include "clients/trace/trace.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    FILE *file = fmemopen((void *)data, size, "r");
    REQUIRE(file);
    struct trace trace;
    struct error err = {0};
    REQUIRE(trace_read(file, &trace, &err) ? err.message[0] != '\0' : trace.count > 0);
    for (size_t i = 0; i < trace.count; i++)
        REQUIRE(trace.requests[i].length > 0 && trace.requests[i].length <= TRACE_REQUEST_BYTES_MAX);
    free(trace.requests);
    fclose(file);
    return 0;
}
