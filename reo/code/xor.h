/* XOR programs, and the vector kernels that run them. */
#pragma once

#include "reo/base/base.h"

/* Every length is a multiple of this, the smallest element. */
#define XOR_BLOCK_BYTES 256

/* A place in one of the buffers that a program is given. */
struct xor_operand {
    uint32_t buffer, offset;
};

/* The target becomes the XOR of the next `sources` operands, or zero. Blocks are done in ascending order. */
struct xor_step {
    struct xor_operand target;
    uint32_t sources, bytes;
};

struct xor_program {
    struct xor_step *steps;
    struct xor_operand *operands;
    size_t step_count;
};

struct xor_kernel {
    const char *name;
    void (*run)(const struct xor_program *program, uint8_t *const *buffers);
};

/* The kernels that this processor can run, fastest first, then NULL. Number 0 is the one in use. */
const struct xor_kernel *xor_kernel(size_t index);
