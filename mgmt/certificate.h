/* A TLS server's certificate, as the API and NBD use it. */
#pragma once

#include "reo/base/base.h"

#include <openssl/types.h>

#define CERTIFICATE_PIN_BYTES 64

struct certificate {
    const char *cert_file, *key_file; /* PEM. Without them there is no TLS */
    const char *ca_file; /* if not NULL, a client needs a certificate that this authority has signed */
    SSL_CTX *tls;        /* for TLS 1.2 or later. It may be exchanged at any wait; an SSL keeps its own */
    uint64_t stamp;      /* of the files, when they were last tried */
};

/* Whether a file has been written or replaced since the last certificate_load. */
bool certificate_is_outdated(const struct certificate *certificate);
/* Reads the files into a new context, for the caller to put into `tls`. Release it with SSL_CTX_free. */
int certificate_load(struct certificate *certificate, SSL_CTX **result, struct error *err);
/* "sha256//BASE64" of the public key, as curl takes it. Returns `pin`. */
const char *certificate_pin(const SSL_CTX *tls, char pin[CERTIFICATE_PIN_BYTES]);
