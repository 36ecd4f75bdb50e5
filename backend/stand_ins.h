/*
 * Memory that the kernel gets in place of a caller's. Each run is contiguous and lies in one huge page, so
 * the kernel pins it in one step, and a disk needs one segment for it.
 */
#pragma once

#include "reo/member.h"

/* Grows to its users' peak, which they bound. A zeroed struct is empty. */
struct stand_ins {
    struct stand_in_arena *arenas;
};

struct stand_in {
    struct stand_in_arena *arena;
    uint8_t *bytes;
    size_t pages;
};

/* From one page up to MEMBER_IO_BYTES_MAX. */
struct stand_in stand_in_take(struct stand_ins *stand_ins, size_t pages);
void stand_in_give(struct stand_in stand_in);
/* What is still taken stays valid until it is given back, since a disk that hangs may have it. */
void stand_ins_free(struct stand_ins *stand_ins);
