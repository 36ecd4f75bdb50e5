#include "reo/code/xor.h"

/* One loop for every register size: `lanes` registers gather a piece of all sources, then are stored once. */
#define UNROLLED _Pragma("GCC unroll 8")
#define DEFINE_KERNEL(name, vector_bytes, lanes)                                                      \
    static void name(const struct xor_program *program, uint8_t *const *buffers)                      \
    {                                                                                                 \
        typedef uint64_t vector __attribute__((vector_size(vector_bytes), aligned(1), may_alias));    \
        _Static_assert(XOR_BLOCK_BYTES % (sizeof(vector) * (lanes)) == 0, "a pass overruns a block"); \
        const struct xor_operand *operands = program->operands;                                       \
        const struct xor_step *end = program->steps + program->step_count;                            \
        for (const struct xor_step *next = program->steps; next < end; next++) {                      \
            struct xor_step step = *next;                                                             \
            uint8_t *target = buffers[step.target.buffer] + step.target.offset;                       \
            for (size_t at = 0; at < step.bytes; at += sizeof(vector) * (lanes)) {                    \
                vector sum[lanes];                                                                    \
                UNROLLED for (unsigned i = 0; i < (lanes); i++) sum[i] = (vector){0};                 \
                for (unsigned s = 0; s < step.sources; s++) {                                         \
                    const vector *source =                                                            \
                        (const vector *)(buffers[operands[s].buffer] + operands[s].offset + at);      \
                    UNROLLED for (unsigned i = 0; i < (lanes); i++) sum[i] ^= source[i];              \
                }                                                                                     \
                UNROLLED for (unsigned i = 0; i < (lanes); i++)((vector *)(target + at))[i] = sum[i]; \
            }                                                                                         \
            operands += step.sources;                                                                 \
        }                                                                                             \
    }

DEFINE_KERNEL(run_portable, 16, 8)

/* clang-format off */
#ifdef __x86_64__
__attribute__((target("avx2"))) DEFINE_KERNEL(run_avx2, 32, 8)
__attribute__((target("avx512f"))) DEFINE_KERNEL(run_avx512, 64, 4)
#endif

static const struct xor_kernel kernels[] = {
#ifdef __x86_64__
    {"avx512", run_avx512},
    {"avx2", run_avx2},
#endif
    {"portable", run_portable},
};
/* clang-format on */

const struct xor_kernel *xor_kernel(size_t index)
{
#ifdef __x86_64__
    /* Early AVX-512 processors slow their clock for it; those with VBMI2 do not. */
    if (!__builtin_cpu_supports("avx2"))
        index += 2; /* from "portable" on */
    else if (!__builtin_cpu_supports("avx512vbmi2"))
        index += 1; /* from "avx2" on */
#endif
    return index < COUNT_OF(kernels) ? &kernels[index] : NULL;
}
