#include "reo/base/cipher.h"

#include <openssl/evp.h>

struct page_cipher {
    EVP_CIPHER_CTX *context;
};

struct page_cipher *page_cipher_create(const struct pool_key *key, bool encrypt)
{
    struct page_cipher *cipher = must_alloc(sizeof *cipher);
    cipher->context = EVP_CIPHER_CTX_new();
    REQUIRE(cipher->context);
    REQUIRE(EVP_CipherInit_ex2(cipher->context, EVP_aes_256_xts(), key->bytes, NULL, encrypt, NULL));
    return cipher;
}

void page_cipher_free(struct page_cipher *cipher)
{
    EVP_CIPHER_CTX_free(cipher->context); /* which erases the key */
    free(cipher);
}

void page_cipher_run(struct page_cipher *cipher, const uint8_t member[CIPHER_MEMBER_BYTES], uint64_t page,
                     const uint8_t *from, uint8_t *to)
{
    uint8_t tweak[8 + CIPHER_MEMBER_BYTES];
    struct encoder out = {.bytes = tweak, .size = sizeof tweak};
    put_uint(&out, page, 8);
    put_bytes(&out, member, CIPHER_MEMBER_BYTES);
    int length = 0;
    REQUIRE(EVP_CipherInit_ex2(cipher->context, NULL, NULL, tweak, -1, NULL));
    REQUIRE(EVP_CipherUpdate(cipher->context, to, &length, from, PAGE_BYTES) && length == PAGE_BYTES);
}
