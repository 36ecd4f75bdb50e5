#include "server/heap.h"

#include "reo/member.h"

#include <malloc.h>

#define KEPT_BYTES_MAX (32 * MIB)

void heap_keep_buffers(void)
{
    mallopt(M_MMAP_THRESHOLD, 2 * MEMBER_IO_BYTES_MAX);
    mallopt(M_TRIM_THRESHOLD, KEPT_BYTES_MAX);
}
