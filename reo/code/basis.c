#include "reo/code/basis.h"

void basis_init(struct basis *basis, unsigned key_bits, unsigned tag_bits)
{
    basis->key_words = words_for(key_bits);
    basis->words = basis->key_words + words_for(tag_bits);
    basis->count = 0;
    basis->pivot = must_alloc((key_bits + 1) * sizeof(*basis->pivot));
    basis->vectors = must_alloc(((key_bits + 1) * basis->words + 1) * sizeof(uint64_t));
}

void basis_free(struct basis *basis)
{
    free(basis->pivot);
    free(basis->vectors);
}

uint64_t *basis_next(struct basis *basis)
{
    return memset(basis->vectors + basis->count * basis->words, 0, basis->words * sizeof(uint64_t));
}

bool basis_reduce(struct basis *basis)
{
    unsigned words = basis->words;
    uint64_t *vector = basis->vectors + basis->count * words;
    for (unsigned i = 0; i < basis->count; i++) {
        if (!(vector[basis->pivot[i] / 64] & BIT(basis->pivot[i] % 64)))
            continue;
        for (unsigned w = 0; w < words; w++)
            vector[w] ^= basis->vectors[i * words + w];
    }
    for (unsigned w = 0; w < basis->key_words; w++) {
        if (vector[w]) {
            basis->pivot[basis->count] = w * 64 + (unsigned)__builtin_ctzll(vector[w]);
            return true;
        }
    }
    return false;
}

bool basis_insert(struct basis *basis)
{
    bool independent = basis_reduce(basis);
    basis->count += independent;
    return independent;
}
