/* TLS 1.3 between holders of one key file: a pre-shared key with an ephemeral exchange, and no certificates.
 */
#pragma once

#include "reo/base/base.h"

#include <openssl/types.h>

struct tls;

/* A key in text is the same key whatever its line ends, byte-order mark or surrounding blanks. */
int tls_create(const char *key_file, struct tls **tls, struct error *err);
void tls_destroy(struct tls *tls);
/* Reads the key files again; see tls_keys.h. The descriptor stays the caller's. */
SSL *tls_begin(struct tls *tls, int fd, bool server);
/* A server accepts any of its keys. A client offers one: the first, unless it chooses before the handshake.
 */
size_t tls_key_count(const struct tls *tls);
void tls_choose_key(SSL *ssl, size_t index);
/* From the system's secure generator. */
void random_fill(void *bytes, size_t length);
/* Never 0. */
uint64_t random_id(void);
