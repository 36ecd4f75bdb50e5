#include "proto/tls.h"

#include <ctype.h>
#include <openssl/hmac.h>
#include <openssl/rand.h>
#include <openssl/ssl.h>
#include <signal.h>
#include <stdio.h>

#define KEY_BYTES_MIN 32
#define KEY_BYTES_MAX 8192
#define READ_AHEAD_BYTES (64 * KIB)
#define KEY_ADVICE \
    "make one with: (umask 077; head -c 32 /dev/urandom | base64 >FILE), and copy it to each machine"

static const unsigned char identity[] = "reo key 1";

struct tls {
    SSL_CTX *context;
    unsigned char secret[SHA256_DIGEST_LENGTH];
};

static bool is_text(const uint8_t *key, size_t length)
{
    for (size_t i = 0; i < length; i++)
        if (!isprint(key[i]) && !isspace(key[i]))
            return false;
    return true;
}

/* Undoes what editors do to text, in place, and returns the new length. Binary keys are left as they are. */
static size_t normalise(uint8_t *key, size_t length)
{
    size_t start = length >= 3 && memcmp(key, "\xef\xbb\xbf", 3) == 0 ? 3 : 0, kept = 0;
    if (!is_text(key + start, length - start))
        return length;
    bool gap = false;
    for (size_t i = start; i < length; i++) {
        uint8_t byte = key[i];
        if (!isspace(byte) && gap && kept)
            key[kept++] = ' ';
        gap = isspace(byte);
        if (!gap)
            key[kept++] = byte;
    }
    return kept;
}

static int read_secret(const char *path, unsigned char secret[SHA256_DIGEST_LENGTH], struct error *err)
{
    uint8_t key[KEY_BYTES_MAX + 1];
    FILE *file = fopen(path, "rbe");
    if (!file)
        return error_set(err, errno, "%s", strerror(errno));
    size_t length = fread(key, 1, sizeof key, file);
    int status = ferror(file) ? error_set(err, errno, "%s", strerror(errno)) : 0;
    fclose(file);
    if (!status && length > KEY_BYTES_MAX)
        status = error_set(err, EINVAL, "longer than %d bytes", KEY_BYTES_MAX);
    if (!status && (length = normalise(key, length)) < KEY_BYTES_MIN)
        status =
            error_set(err, EINVAL, "too short: it has %zu bytes and needs %d or more", length, KEY_BYTES_MIN);
    if (!status)
        REQUIRE(HMAC(EVP_sha256(), identity, sizeof identity - 1, key, length, secret, NULL));
    OPENSSL_cleanse(key, sizeof key);
    return status;
}

int tls_derive_key(const char *key_file, const char *purpose, uint8_t key[DERIVED_KEY_BYTES],
                   struct error *err)
{
    unsigned char secret[SHA256_DIGEST_LENGTH];
    int status = read_secret(key_file, secret, err);
    if (status)
        error_context(err, "%s", key_file);
    else
        REQUIRE(
            HMAC(EVP_sha256(), secret, sizeof secret, (const uint8_t *)purpose, strlen(purpose), key, NULL));
    OPENSSL_cleanse(secret, sizeof secret);
    return status;
}

static SSL_SESSION *make_session(SSL *ssl)
{
    static const unsigned char aes_128_gcm_sha256[] = {0x13, 0x01};
    const struct tls *tls = SSL_CTX_get_app_data(SSL_get_SSL_CTX(ssl));
    SSL_SESSION *session = SSL_SESSION_new();
    REQUIRE(session && SSL_SESSION_set1_master_key(session, tls->secret, sizeof tls->secret) &&
            SSL_SESSION_set_cipher(session, SSL_CIPHER_find(ssl, aes_128_gcm_sha256)) &&
            SSL_SESSION_set_protocol_version(session, TLS1_3_VERSION));
    return session;
}

static int offer_key(SSL *ssl, const EVP_MD *digest, const unsigned char **name, size_t *name_bytes,
                     SSL_SESSION **session)
{
    (void)digest; /* there is one cipher suite */
    *name = identity;
    *name_bytes = sizeof identity - 1;
    *session = make_session(ssl);
    return 1;
}

static int find_key(SSL *ssl, const unsigned char *name, size_t name_bytes, SSL_SESSION **session)
{
    bool known = name_bytes == sizeof identity - 1 && memcmp(name, identity, name_bytes) == 0;
    *session = known ? make_session(ssl) : NULL;
    return 1;
}

int tls_create(const char *key_file, struct tls **created, struct error *err)
{
    struct tls *tls = must_alloc(sizeof *tls);
    int status = read_secret(key_file, tls->secret, err);
    if (status) {
        error_context(err, "key file %s", key_file);
        error_next(err, KEY_ADVICE);
        free(tls);
        return status;
    }
    SSL_CTX *context = tls->context = SSL_CTX_new(TLS_method());
    REQUIRE(context && SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) &&
            SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256") &&
            SSL_CTX_set_num_tickets(context, 0) && SSL_CTX_set_app_data(context, tls));
    SSL_CTX_set_psk_use_session_callback(context, offer_key);
    SSL_CTX_set_psk_find_session_callback(context, find_key);
    SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF); /* frames carry their own lengths */
    SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    SSL_CTX_set_read_ahead(context, 1);
    SSL_CTX_set_default_read_buffer_len(context, READ_AHEAD_BYTES);
    signal(SIGPIPE, SIG_IGN); /* OpenSSL writes to sockets without MSG_NOSIGNAL */
    *created = tls;
    return 0;
}

void tls_destroy(struct tls *tls)
{
    SSL_CTX_free(tls->context);
    OPENSSL_cleanse(tls->secret, sizeof tls->secret);
    free(tls);
}

SSL *tls_begin(struct tls *tls, int fd, bool server)
{
    SSL *ssl = SSL_new(tls->context);
    REQUIRE(ssl && SSL_set_fd(ssl, fd));
    if (server) {
        SSL_set_accept_state(ssl); /* with no certificate, it can finish a handshake only by the key */
    } else {
        SSL_set_connect_state(ssl);
        /* No authority is trusted, so a server that answers with a certificate in place of the key fails. */
        SSL_set_verify(ssl, SSL_VERIFY_PEER, NULL);
    }
    return ssl;
}

void random_fill(void *bytes, size_t length)
{
    REQUIRE(RAND_bytes(bytes, (int)length) == 1);
}

uint64_t random_id(void)
{
    uint64_t id;
    random_fill(&id, sizeof id);
    return id | 1;
}
