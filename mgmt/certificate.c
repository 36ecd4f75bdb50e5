#include "mgmt/certificate.h"

#include <openssl/err.h>
#include <openssl/ssl.h>

static int refuse(const char *file, const char *next, struct error *err)
{
    unsigned long cause = ERR_get_error();
    const char *reason =
        ERR_SYSTEM_ERROR(cause) ? strerror(ERR_GET_REASON(cause)) : ERR_reason_error_string(cause);
    ERR_clear_error();
    error_format(err, EINVAL, "cannot use %s for TLS: %s", file, reason ? reason : "unknown error");
    error_next(err, "%s", next);
    return EINVAL;
}

int certificate_load(const char *cert_file, const char *key_file, SSL_CTX **result, struct error *err)
{
    SSL_CTX *tls = SSL_CTX_new(TLS_server_method());
    REQUIRE(tls);
    SSL_CTX_set_min_proto_version(tls, TLS1_2_VERSION);
    SSL_CTX_set_options(tls, SSL_OP_NO_RENEGOTIATION);
    SSL_CTX_set_default_passwd_cb_userdata(tls, ""); /* never prompt */
    bool cert_loaded = SSL_CTX_use_certificate_chain_file(tls, cert_file) == 1;
    if (cert_loaded && SSL_CTX_use_PrivateKey_file(tls, key_file, SSL_FILETYPE_PEM) == 1 &&
        SSL_CTX_check_private_key(tls) == 1) {
        *result = tls;
        return 0;
    }
    SSL_CTX_free(tls);
    return refuse(cert_loaded ? key_file : cert_file,
                  "give a certificate and its unencrypted key, both in PEM form", err);
}

int certificate_demand(SSL_CTX *tls, const char *ca_file, struct error *err)
{
    if (SSL_CTX_load_verify_file(tls, ca_file) != 1)
        return refuse(ca_file, "give the authority's certificate in PEM form", err);
    SSL_CTX_set_verify(tls, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    return 0;
}
