#include "mgmt/certificate.h"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <sys/stat.h>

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

static int load_pair(const char *cert_file, const char *key_file, SSL_CTX **result, struct error *err)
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

static int demand(SSL_CTX *tls, const char *ca_file, struct error *err)
{
    if (SSL_CTX_load_verify_file(tls, ca_file) != 1)
        return refuse(ca_file, "give the authority's certificate in PEM form", err);
    SSL_CTX_set_verify(tls, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    return 0;
}

static uint64_t stamp_of(const struct certificate *certificate)
{
    const char *files[] = {certificate->cert_file, certificate->key_file, certificate->ca_file};
    uint64_t stamp = 0;
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        struct stat info = {0};
        if (files[i])
            (void)stat(files[i], &info);
        const uint64_t facts[] = {info.st_ino, info.st_size, info.st_ctim.tv_sec, info.st_ctim.tv_nsec};
        for (size_t k = 0; k < COUNT_OF(facts); k++)
            stamp = mix_u64(stamp + facts[k]);
    }
    return stamp;
}

bool certificate_is_outdated(const struct certificate *certificate)
{
    return stamp_of(certificate) != certificate->stamp;
}

int certificate_load(struct certificate *certificate, SSL_CTX **result, struct error *err)
{
    SSL_CTX *tls = NULL;
    certificate->stamp = stamp_of(certificate); /* first, so that a change during the reading is seen later */
    ERR_clear_error();
    int status = load_pair(certificate->cert_file, certificate->key_file, &tls, err);
    if (!status && certificate->ca_file)
        status = demand(tls, certificate->ca_file, err);
    if (status)
        SSL_CTX_free(tls);
    else
        *result = tls;
    return status;
}

const char *certificate_pin(const SSL_CTX *tls, char pin[CERTIFICATE_PIN_BYTES])
{
    unsigned char *key = NULL, hash[SHA256_DIGEST_LENGTH];
    int length = i2d_PUBKEY(X509_get0_pubkey(SSL_CTX_get0_certificate(tls)), &key);
    REQUIRE(length > 0);
    SHA256(key, length, hash);
    OPENSSL_free(key);
    EVP_EncodeBlock((unsigned char *)stpcpy(pin, "sha256//"), hash, sizeof hash);
    return pin;
}
