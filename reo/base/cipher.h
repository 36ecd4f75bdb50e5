/* AES-256-XTS on pages. Each 16 bytes stand alone, so a torn page is old or new by the sector, as in the
 * clear. */
#pragma once

#include "reo/base/envelope.h"

/* Says which member a page is on: with its number there, the tweak. */
#define CIPHER_MEMBER_BYTES 8

/* One direction under one key, for one thread at a time. */
struct page_cipher;

struct page_cipher *page_cipher_create(const struct pool_key *key, bool encrypt);
void page_cipher_free(struct page_cipher *cipher);
/* `from` and `to` are a page each, and may be the same. */
void page_cipher_run(struct page_cipher *cipher, const uint8_t member[CIPHER_MEMBER_BYTES], uint64_t page,
                     const uint8_t *from, uint8_t *to);
