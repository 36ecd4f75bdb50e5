/* Assertions, errors and memory: what every other file needs. */
#pragma once

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define KIB UINT64_C(1024)
#define MIB (1024 * KIB)
#define GIB (1024 * MIB)
#define TIB (1024 * GIB)
#define PAGE_BYTES 4096u

/* Time is in nanoseconds throughout. */
#define MILLISECOND UINT64_C(1000000)
#define SECOND (1000 * MILLISECOND)

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define CONTAINER_OF(pointer, type, field) ((type *)((char *)(pointer)-offsetof(type, field)))
#define BIT(n) (UINT64_C(1) << (n))
/* Runs with `bit` as the number of each set bit of a 64-bit mask. */
#define BITS_EACH(bit, mask)                                                         \
    for (uint64_t rest_##bit = (mask), bit; /* NOLINT(bugprone-macro-parentheses) */ \
         rest_##bit && ((bit) = (uint64_t)__builtin_ctzll(rest_##bit), true); rest_##bit &= rest_##bit - 1)

/* Stops the program on a bug of ours. Never compiled out, and never for other people's bytes. */
#define REQUIRE(condition) \
    (__builtin_expect(!(condition), 0) ? require_failed(__FILE__, __LINE__, #condition) : (void)0)
_Noreturn void require_failed(const char *file, int line, const char *condition);

/* Functions that can fail return 0 or a positive errno value. `err` may be NULL. */
struct error {
    int code;
    char message[512]; /* the cause */
    char next[256];    /* what the user can do about it, or empty */
};

void error_format(struct error *err, int code, const char *format, ...) __attribute__((format(printf, 3, 4)));
/* Fills `err` and has the value `code`, which is evaluated once and before the other arguments. */
#define error_set(err, code, ...)                \
    __extension__({                              \
        int code_ = (code);                      \
        error_format((err), code_, __VA_ARGS__); \
        code_;                                   \
    })
/* Puts "context: " in front of the message. */
void error_context(struct error *err, const char *format, ...) __attribute__((format(printf, 2, 3)));
void error_next(struct error *err, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* These stop the program when memory runs out, so callers bound what they ask for. Release with free(). */
void *must_alloc(size_t bytes) __attribute__((returns_nonnull, malloc)); /* zeroed */
void *must_realloc(void *old, size_t bytes) __attribute__((returns_nonnull));
void *must_alloc_pages(size_t pages) __attribute__((returns_nonnull, malloc)); /* aligned, not zeroed */

/* Copies as much as fits, and always terminates. */
void text_copy(char *to, size_t size, const char *from);

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

static inline uint64_t divide_up(uint64_t value, uint64_t unit)
{
    return (value + unit - 1) / unit;
}

static inline unsigned bit_count(uint64_t mask)
{
    return (unsigned)__builtin_popcountll(mask);
}

/* The SplitMix64 finaliser: every input bit affects every output bit. */
static inline uint64_t mix_u64(uint64_t x)
{
    x = (x ^ (x >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    x = (x ^ (x >> 27)) * UINT64_C(0x94d049bb133111eb);
    return x ^ (x >> 31);
}
