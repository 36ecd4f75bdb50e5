/* A set of the pages of one codeword. */
#pragma once

#include "reo/base/base.h"

#define CODE_PAGES_MAX 1024
#define PAGE_SET_WORDS (CODE_PAGES_MAX / 64)

struct page_set {
    uint64_t word[PAGE_SET_WORDS];
};

#define PAGE_SET_EACH(page, set)                                                        \
    for (unsigned page = page_set_next((set), 0); (page) < CODE_PAGES_MAX; /* NOLINT */ \
         (page) = page_set_next((set), (page) + 1))

static inline bool page_set_has(const struct page_set *set, unsigned page)
{
    return set->word[page / 64] >> (page % 64) & 1;
}

static inline void page_set_add(struct page_set *set, unsigned page)
{
    set->word[page / 64] |= BIT(page % 64);
}

static inline void page_set_remove(struct page_set *set, unsigned page)
{
    set->word[page / 64] &= ~BIT(page % 64);
}

static inline void page_set_join(struct page_set *set, const struct page_set *other)
{
    for (unsigned i = 0; i < PAGE_SET_WORDS; i++)
        set->word[i] |= other->word[i];
}

static inline void page_set_subtract(struct page_set *set, const struct page_set *other)
{
    for (unsigned i = 0; i < PAGE_SET_WORDS; i++)
        set->word[i] &= ~other->word[i];
}

/* Leaves only the pages that are in `other` too. */
static inline void page_set_keep(struct page_set *set, const struct page_set *other)
{
    for (unsigned i = 0; i < PAGE_SET_WORDS; i++)
        set->word[i] &= other->word[i];
}

static inline bool page_set_meets(const struct page_set *set, const struct page_set *other)
{
    uint64_t any = 0;
    for (unsigned i = 0; i < PAGE_SET_WORDS; i++)
        any |= set->word[i] & other->word[i];
    return any;
}

/* Pages 0 to count - 1. */
static inline struct page_set page_set_below(unsigned count)
{
    struct page_set set = {0};
    for (unsigned i = 0; i * 64 < count; i++)
        set.word[i] = count - i * 64 < 64 ? BIT(count % 64) - 1 : UINT64_MAX;
    return set;
}

static inline bool page_set_empty(const struct page_set *set)
{
    uint64_t any = 0;
    for (unsigned i = 0; i < PAGE_SET_WORDS; i++)
        any |= set->word[i];
    return !any;
}

static inline unsigned page_set_count(const struct page_set *set)
{
    unsigned count = 0;
    for (unsigned i = 0; i < PAGE_SET_WORDS; i++)
        count += bit_count(set->word[i]);
    return count;
}

/* The first page at or after `from`, or CODE_PAGES_MAX. */
static inline unsigned page_set_next(const struct page_set *set, unsigned from)
{
    for (unsigned i = from / 64; i < PAGE_SET_WORDS; i++) {
        uint64_t word = i == from / 64 ? set->word[i] & ~(BIT(from % 64) - 1) : set->word[i];
        if (word)
            return i * 64 + (unsigned)__builtin_ctzll(word);
    }
    return CODE_PAGES_MAX;
}
