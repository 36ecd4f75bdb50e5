#include "server/reod/keyring.h"

#include "mgmt/common/text.h"
#include "server/cluster/cluster.h"
#include "server/log.h"

#include <openssl/evp.h>

#define KEYRING_FILE "keyring.json"
/* A sealed secret is the hex of a nonce, a tag and the ciphertext of AES-256-GCM. */
#define NONCE_BYTES 12
#define TAG_BYTES 16
#define SEAL_BYTES (NONCE_BYTES + TAG_BYTES)

static struct stored_keyring *stored_of(struct keyring *keyring)
{
    return CONTAINER_OF(keyring, struct stored_keyring, keyring);
}

static json_t *file_entries(struct keyring *keyring, const char *kind)
{
    return json_object_get(stored_of(keyring)->kinds, kind);
}

static int file_refresh(struct keyring *keyring, struct error *err)
{
    const struct error *damage = &stored_of(keyring)->damage;
    if (damage->code)
        *err = *damage;
    return damage->code;
}

static int write_changed(struct stored_keyring *stored, const char *kind, const char *name,
                         const json_t *entry, struct error *err)
{
    json_t *kinds = json_deep_copy(stored->kinds), *entries = json_object_get(kinds, kind);
    if (entry)
        json_object_set_new(json_is_object(entries) ? entries : set_object(kinds, kind), name,
                            json_deep_copy(entry));
    else
        json_object_del(entries, name);
    int status = state_write_vital(stored->state, KEYRING_FILE, kinds, err);
    json_decref(status ? kinds : stored->kinds);
    if (!status)
        stored->kinds = kinds;
    return status;
}

static int file_change(struct keyring *keyring, const char *kind, const char *name, const json_t *entry,
                       bool replace, struct error *err)
{
    struct stored_keyring *stored = stored_of(keyring);
    turnstile_enter(&stored->changing);
    int status = file_refresh(keyring, err);
    if (!status && !replace && json_object_get(file_entries(keyring, kind), name))
        status = error_set(err, EEXIST, "%s is taken", name);
    status = status ? status : write_changed(stored, kind, name, entry, err);
    turnstile_leave(&stored->changing);
    return status;
}

/* The state directory is the place for secrets. */
static json_t *file_seal(struct keyring *keyring, const char *secret)
{
    (void)keyring;
    return json_text(secret);
}

static int file_unseal(struct keyring *keyring, const char *sealed, char secret[KEYRING_SECRET_BYTES],
                       struct error *err)
{
    (void)keyring, (void)err;
    text_copy(secret, KEYRING_SECRET_BYTES, sealed);
    return 0;
}

void keyring_open_file(struct stored_keyring *stored, struct state *state)
{
    *stored = (struct stored_keyring){{file_entries, file_refresh, file_change, file_seal, file_unseal},
                                      .state = state};
    turnstile_init(&stored->changing, state->loop->sched);
    struct error err = {0};
    int status = state_read_json(state, KEYRING_FILE, &stored->kinds, &err);
    if (!status && json_is_object(stored->kinds))
        return;
    json_decref(stored->kinds);
    stored->kinds = json_object();
    if (status == ENOENT)
        return;
    error_format(&stored->damage, EIO, "the named tokens and the remotes cannot be read: %s",
                 status ? err.message : KEYRING_FILE " holds no object");
    error_next(&stored->damage, "mend or delete " KEYRING_FILE " in the state directory, and restart reod");
    log_error(&stored->damage);
}

static json_t *shared_entries(struct keyring *keyring, const char *kind)
{
    return cluster_keyring_entries(stored_of(keyring)->cluster, kind);
}

static int shared_refresh(struct keyring *keyring, struct error *err)
{
    return cluster_keyring_refresh(stored_of(keyring)->cluster, err);
}

static int shared_change(struct keyring *keyring, const char *kind, const char *name, const json_t *entry,
                         bool replace, struct error *err)
{
    return cluster_keyring_change(stored_of(keyring)->cluster, kind, name, entry, replace, err);
}

/* In place, on the `length` bytes behind the nonce and the tag. Tells whether the tag fits. */
static bool run_cipher(const uint8_t *key, uint8_t *box, size_t length, bool sealing)
{
    uint8_t *tag = box + NONCE_BYTES, *text = box + SEAL_BYTES;
    EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
    int done;
    REQUIRE(cipher && EVP_CipherInit_ex(cipher, EVP_aes_256_gcm(), NULL, key, box, sealing));
    REQUIRE(EVP_CipherUpdate(cipher, text, &done, text, (int)length));
    REQUIRE(sealing || EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_GCM_SET_TAG, TAG_BYTES, tag));
    bool fits = EVP_CipherFinal_ex(cipher, text + length, &done) == 1;
    REQUIRE(!sealing || EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_GCM_GET_TAG, TAG_BYTES, tag));
    EVP_CIPHER_CTX_free(cipher);
    return fits;
}

static json_t *shared_seal(struct keyring *keyring, const char *secret)
{
    uint8_t box[SEAL_BYTES + KEYRING_SECRET_BYTES];
    char text[2 * sizeof box + 1];
    size_t length = strlen(secret);
    REQUIRE(length < KEYRING_SECRET_BYTES);
    random_bytes(box, NONCE_BYTES);
    memcpy(box + SEAL_BYTES, secret, length + 1);
    REQUIRE(run_cipher(stored_of(keyring)->key, box, length, true));
    return json_text(hex_format(box, SEAL_BYTES + length, text));
}

static int shared_unseal(struct keyring *keyring, const char *sealed, char secret[KEYRING_SECRET_BYTES],
                         struct error *err)
{
    uint8_t box[SEAL_BYTES + KEYRING_SECRET_BYTES] = {0};
    size_t length = strlen(sealed) / 2;
    bool well_formed = length > SEAL_BYTES && length < sizeof box && hex_parse(sealed, box, length);
    if (!well_formed || !run_cipher(stored_of(keyring)->key, box, length - SEAL_BYTES, false))
        return error_set(err, EINVAL, "its token was kept under another cluster key");
    text_copy(secret, KEYRING_SECRET_BYTES, (const char *)box + SEAL_BYTES);
    return 0;
}

int keyring_open_shared(struct stored_keyring *stored, struct cluster *cluster, const char *key_file,
                        struct error *err)
{
    *stored = (struct stored_keyring){
        {shared_entries, shared_refresh, shared_change, shared_seal, shared_unseal}, .cluster = cluster};
    return tls_derive_key(key_file, "reo keyring 1", stored->key, err);
}

void keyring_close(struct stored_keyring *stored)
{
    json_decref(stored->kinds);
    OPENSSL_cleanse(stored->key, sizeof stored->key);
}
