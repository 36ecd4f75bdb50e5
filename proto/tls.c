#include "proto/tls.h"

#include "proto/tls_keys.h"

#include <openssl/err.h>
#include <openssl/rand.h>
#include <openssl/ssl.h>
#include <signal.h>
#include <stdio.h>

#define RECORD_BYTES_MAX (16 * KIB)
#define READ_AHEAD_BYTES (64 * KIB)

static const unsigned char identity[] = KEY_IDENTITY;

struct tls {
    SSL_CTX *context;
    struct key_files files;
};

static struct tls *tls_of(const SSL *ssl)
{
    return SSL_CTX_get_app_data(SSL_get_SSL_CTX(ssl));
}

/* The keys may be read again during the handshake, so a connection holds its key's place, and not the key. */
void tls_choose_key(SSL *ssl, size_t index)
{
    REQUIRE(index < KEYS_MAX && SSL_set_app_data(ssl, tls_of(ssl)->files.keys.secrets[index]));
}

static const uint8_t *chosen_key(const SSL *ssl)
{
    const struct key_set *keys = &tls_of(ssl)->files.keys;
    for (size_t i = 1; i < keys->count; i++)
        if (SSL_get_app_data(ssl) == keys->secrets[i])
            return keys->secrets[i];
    return keys->secrets[0];
}

size_t tls_key_count(const struct tls *tls)
{
    return tls->files.keys.count;
}

static SSL_SESSION *make_session(SSL *ssl)
{
    static const unsigned char aes_128_gcm_sha256[] = {0x13, 0x01};
    SSL_SESSION *session = SSL_SESSION_new();
    REQUIRE(session && SSL_SESSION_set1_master_key(session, chosen_key(ssl), KEY_SECRET_BYTES) &&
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

/* Runs the start of a handshake in memory, where a wrong key does no harm. */
static bool key_fits_hello(SSL_CTX *context, size_t index, const void *hello, size_t length)
{
    const uint8_t header[] = {SSL3_RT_HANDSHAKE, TLS1_VERSION_MAJOR, TLS1_VERSION_MINOR, length >> 8,
                              length & 0xff};
    SSL *trial = SSL_new(context);
    BIO *in = BIO_new(BIO_s_mem()), *out = BIO_new(BIO_s_mem());
    REQUIRE(trial && in && out && BIO_write(in, header, sizeof header) > 0 &&
            BIO_write(in, hello, (int)length) > 0);
    SSL_set_bio(trial, in, out);
    tls_choose_key(trial, index);
    bool fits = SSL_get_error(trial, SSL_accept(trial)) == SSL_ERROR_WANT_READ;
    SSL_free(trial);
    ERR_clear_error();
    return fits;
}

/* Every key goes by the same identity, as in the first release. So a server that has several tries each. */
static void on_message(int sent, int version, int type, const void *bytes, size_t length, SSL *ssl,
                       void *argument)
{
    (void)version, (void)argument;
    bool is_hello =
        !sent && type == SSL3_RT_HANDSHAKE && length && *(const uint8_t *)bytes == SSL3_MT_CLIENT_HELLO;
    for (size_t i = 1; is_hello && length <= RECORD_BYTES_MAX && i < tls_key_count(tls_of(ssl)); i++)
        if (key_fits_hello(SSL_get_SSL_CTX(ssl), i, bytes, length))
            tls_choose_key(ssl, i);
}

/* A node has no status to show this in. */
static void read_keys_again(struct tls *tls)
{
    const struct error *failure = &tls->files.failure;
    bool known = failure->code;
    key_files_refresh(&tls->files);
    if (failure->code && !known)
        fprintf(stderr, "%s: %s\n", program_invocation_short_name, failure->message);
}

int tls_create(const char *key_file, struct tls **created, struct error *err)
{
    struct tls *tls = must_alloc(sizeof *tls);
    int status = key_files_open(&tls->files, key_file, err);
    if (status) {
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
    key_files_close(&tls->files);
    free(tls);
}

SSL *tls_begin(struct tls *tls, int fd, bool server)
{
    read_keys_again(tls);
    SSL *ssl = SSL_new(tls->context);
    REQUIRE(ssl && SSL_set_fd(ssl, fd));
    if (server) {
        SSL_set_accept_state(ssl); /* with no certificate, it can finish a handshake only by the key */
        if (tls_key_count(tls) > 1)
            SSL_set_msg_callback(ssl, on_message);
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
