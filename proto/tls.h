/* TLS 1.3 between holders of one key file: a pre-shared key with an ephemeral exchange, and no certificates.
 */
#pragma once

#include "reo/base/base.h"

#include <openssl/types.h>

struct tls;

/* A key in text is the same key whatever its line ends, byte-order mark or surrounding blanks. */
int tls_create(const char *key_file, struct tls **tls, struct error *err);
void tls_destroy(struct tls *tls);
/* The descriptor stays the caller's. */
SSL *tls_begin(struct tls *tls, int fd, bool server);
/* A key for another purpose, which all holders of the key file agree on. */
#define DERIVED_KEY_BYTES 32
int tls_derive_key(const char *key_file, const char *purpose, uint8_t key[DERIVED_KEY_BYTES],
                   struct error *err);
/* From the system's secure generator. */
void random_fill(void *bytes, size_t length);
/* Never 0. */
uint64_t random_id(void);
