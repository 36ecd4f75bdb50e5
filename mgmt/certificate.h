/* A TLS server's certificate, as the API and NBD use it. */
#pragma once

#include "reo/base/base.h"

#include <openssl/types.h>

/* For TLS 1.2 or later. Release it with SSL_CTX_free. */
int certificate_load(const char *cert_file, const char *key_file, SSL_CTX **result, struct error *err);
/* From now on, a client needs a certificate that this authority has signed. */
int certificate_demand(SSL_CTX *tls, const char *ca_file, struct error *err);
