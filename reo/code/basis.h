/*
 * Gaussian elimination over GF(2), one vector at a time. A vector is a key followed by a tag. Only the key
 * counts for independence; the tag is carried along, and so tells what a vector was reduced with.
 */
#pragma once

#include "reo/base/base.h"

struct basis {
    unsigned key_words, words;
    unsigned count; /* lowering it forgets the latest vectors */
    unsigned *pivot;
    uint64_t *vectors;
};

static inline unsigned words_for(unsigned bits)
{
    return (bits + 63) / 64;
}

static inline void bits_flip(uint64_t *bits, unsigned bit)
{
    bits[bit / 64] ^= BIT(bit % 64);
}

void basis_init(struct basis *basis, unsigned key_bits, unsigned tag_bits);
void basis_free(struct basis *basis);
/* A zeroed vector for the caller to fill. It belongs to the basis, and lasts until the next call. */
uint64_t *basis_next(struct basis *basis);
/* Reduces that vector in place. True if some of its key is left, so that it is independent. */
bool basis_reduce(struct basis *basis);
/* Reduces it, and keeps it if it is independent. */
bool basis_insert(struct basis *basis);
