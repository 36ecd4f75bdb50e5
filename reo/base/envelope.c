#include "reo/base/envelope.h"

#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>

#define METHOD_SCRYPT_AND_KEY_WRAP 1
#define SCRYPT_BLOCK_SIZE 8
#define WRAPPING_KEY_BYTES 32
#define CHECK_TEXT "REO key check"

static void compute_check(const struct pool_key *key, uint8_t check[KEY_CHECK_BYTES])
{
    uint8_t digest[EVP_MAX_MD_SIZE];
    REQUIRE(HMAC(EVP_sha256(), key->bytes, POOL_KEY_BYTES, (const uint8_t *)CHECK_TEXT, strlen(CHECK_TEXT),
                 digest, NULL));
    memcpy(check, digest, KEY_CHECK_BYTES);
}

bool envelope_holds(const struct key_envelope *envelope, const struct pool_key *key)
{
    uint8_t check[KEY_CHECK_BYTES];
    compute_check(key, check);
    return memcmp(check, envelope->check, KEY_CHECK_BYTES) == 0;
}

static int derive(const struct key_envelope *envelope, struct user_key user_key,
                  uint8_t wrapping_key[WRAPPING_KEY_BYTES], struct error *err)
{
    if (envelope->method != METHOD_SCRYPT_AND_KEY_WRAP || !envelope->cost || envelope->cost > KEY_COST_MAX) {
        error_format(err, ENOTSUP, "its key is wrapped by method %u at cost %u, which this release lacks",
                     envelope->method, envelope->cost);
        error_next(err, "open it with the release that last wrote it, or a later one");
        return ENOTSUP;
    }
    if (!EVP_PBE_scrypt((const char *)user_key.bytes, user_key.length, envelope->salt, KEY_SALT_BYTES,
                        BIT(envelope->cost), SCRYPT_BLOCK_SIZE, 1, BIT(KEY_COST_MAX + 1) * KIB, wrapping_key,
                        WRAPPING_KEY_BYTES))
        return error_set(err, ENOMEM, "cannot derive the key, which takes %u MiB of memory for a moment",
                         (unsigned)divide_up(BIT(envelope->cost), KIB));
    return 0;
}

/* Unwrapping fails under any other key. `to` has room for KEY_WRAPPED_BYTES. Erases the wrapping key. */
static bool run_key_wrap(uint8_t wrapping_key[WRAPPING_KEY_BYTES], bool wrap, const uint8_t *from,
                         uint8_t *to)
{
    EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
    REQUIRE(context && EVP_CipherInit_ex2(context, EVP_aes_256_wrap(), wrapping_key, NULL, wrap, NULL));
    int length = 0;
    bool done = EVP_CipherUpdate(context, to, &length, from, wrap ? POOL_KEY_BYTES : KEY_WRAPPED_BYTES) > 0;
    EVP_CIPHER_CTX_free(context);
    explicit_bzero(wrapping_key, WRAPPING_KEY_BYTES);
    return done && length == (wrap ? KEY_WRAPPED_BYTES : POOL_KEY_BYTES);
}

int envelope_seal(struct key_envelope *envelope, const struct pool_key *key, struct user_key user_key,
                  struct error *err)
{
    uint8_t wrapping_key[WRAPPING_KEY_BYTES];
    envelope->method = METHOD_SCRYPT_AND_KEY_WRAP;
    int status = derive(envelope, user_key, wrapping_key, err);
    if (status)
        return status;
    REQUIRE(run_key_wrap(wrapping_key, true, key->bytes, envelope->wrapped));
    compute_check(key, envelope->check);
    return 0;
}

int envelope_open(const struct key_envelope *envelope, struct user_key user_key, struct pool_key *key,
                  struct error *err)
{
    uint8_t wrapping_key[WRAPPING_KEY_BYTES], unwrapped[KEY_WRAPPED_BYTES];
    int status = derive(envelope, user_key, wrapping_key, err);
    if (status)
        return status;
    bool opened = run_key_wrap(wrapping_key, false, envelope->wrapped, unwrapped);
    if (opened)
        memcpy(key->bytes, unwrapped, POOL_KEY_BYTES);
    explicit_bzero(unwrapped, sizeof unwrapped);
    ERR_clear_error(); /* or the next TLS call on this thread would take the refusal for its own */
    if (!opened || !envelope_holds(envelope, key))
        return error_set(err, EKEYREJECTED, "that is not its key");
    return 0;
}

void envelope_encode(struct encoder *out, const struct key_envelope *envelope)
{
    put_uint(out, envelope->method, 1);
    put_uint(out, envelope->cost, 1);
    put_bytes(out, envelope->check, KEY_CHECK_BYTES);
    put_bytes(out, envelope->salt, KEY_SALT_BYTES);
    put_bytes(out, envelope->wrapped, KEY_WRAPPED_BYTES);
}

void envelope_decode(struct decoder *in, struct key_envelope *envelope)
{
    envelope->method = (uint8_t)get_uint(in, 1);
    envelope->cost = (uint8_t)get_uint(in, 1);
    get_bytes(in, envelope->check, KEY_CHECK_BYTES);
    get_bytes(in, envelope->salt, KEY_SALT_BYTES);
    get_bytes(in, envelope->wrapped, KEY_WRAPPED_BYTES);
}
