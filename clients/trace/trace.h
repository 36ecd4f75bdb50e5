/*
 * Block traces, one request a line, with sectors of 512 bytes:
 *   SPC      unit,sector,bytes,r|w,seconds[,...]
 *   DiskSim  arrival device sector sectors flags    bit 0 of flags is set for a read; an arrival is in
 *                                                   nanoseconds, or in milliseconds if it has a decimal point
 * Blank lines and those that start with '#' are skipped.
 */
#pragma once

#include "reo/base/base.h"

#include <stdio.h>

#define TRACE_REQUEST_BYTES_MAX (64 * MIB)

struct trace_request {
    uint64_t time; /* since the earliest request */
    uint64_t offset;
    uint32_t length, device;
    bool write;
};

struct trace {
    struct trace_request *requests; /* at least one, in the file's order; release with free() */
    size_t count;
};

/* An error names the line that cannot be read. */
int trace_read(FILE *file, struct trace *trace, struct error *err);
int trace_load(const char *path, struct trace *trace, struct error *err);
