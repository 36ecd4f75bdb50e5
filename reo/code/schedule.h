/* XOR schedules: sums of elements are collected, then trimmed and laid out as a program for a kernel. */
#pragma once

#include "reo/code/draft.h"
#include "reo/code/xor.h"

/* A value is an element of an old or a new page, or a temporary sum. */
#define VALUE_OLD(element) (element)
#define VALUE_NEW(element) (CODE_STORED_MAX + (element))
#define VALUE_FIRST_TEMPORARY (2 * CODE_STORED_MAX)
#define VALUE_TEMPORARY 0xfffd /* as a target: wherever suits */
#define VALUE_ZERO 0xfffe
#define VALUE_UNKNOWN 0xffff

struct schedule {
    const struct xor_kernel *kernel;
    struct xor_program program;
    uint16_t *pages; /* buffers 1 and up: a page, plus CODE_PAGES_MAX if it is new. Buffer 0 is scratch. */
    unsigned page_count, scratch_bytes;
    unsigned xors; /* of one element with another */
    size_t memory_bytes;
};

struct sums;

struct sums *sums_create(unsigned page_elements);
void sums_destroy(struct sums *sums);
/* Adds a known value to the sum in hand. */
void sums_add(struct sums *sums, unsigned value);
/* Ends the sum in hand, and returns its value. Temporary sums that nothing uses cost nothing. */
unsigned sums_store(struct sums *sums, unsigned target);
void sums_schedule(struct sums *sums, const struct xor_kernel *kernel, struct schedule *schedule);

void schedule_run(const struct schedule *schedule, uint8_t *const *old_pages, uint8_t *const *new_pages);
void schedule_free(struct schedule *schedule);
