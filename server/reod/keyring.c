#include "server/reod/keyring.h"

#include "mgmt/common/text.h"
#include "proto/tls.h"
#include "server/cluster/cluster.h"
#include "server/log.h"

#include <openssl/evp.h>

#define KEYRING_FILE "keyring.json"
/* A sealed secret is the hex of a nonce, a tag and the ciphertext of AES-256-GCM. */
#define NONCE_BYTES 12
#define TAG_BYTES 16
#define SEAL_BYTES (NONCE_BYTES + TAG_BYTES)

static const struct sealed_field {
    const char *kind, *noun, *field;
} sealed_fields[] = {{KEYRING_REMOTES, "remote", "token"},
                     {KEYRING_HOSTS, "host", "chap_secret"},
                     {KEYRING_HOSTS, "host", "mutual_secret"}};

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
    error_format(&stored->damage, EIO, "the named tokens, hosts and remotes cannot be read: %s",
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
static bool run_cipher(const uint8_t *cluster_key, uint8_t *box, size_t length, bool sealing)
{
    uint8_t *tag = box + NONCE_BYTES, *text = box + SEAL_BYTES, key[KEY_SECRET_BYTES];
    key_derive(cluster_key, "reo keyring 1", key);
    EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
    int done;
    REQUIRE(cipher && EVP_CipherInit_ex(cipher, EVP_aes_256_gcm(), NULL, key, box, sealing));
    REQUIRE(EVP_CipherUpdate(cipher, text, &done, text, (int)length));
    REQUIRE(sealing || EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_GCM_SET_TAG, TAG_BYTES, tag));
    bool fits = EVP_CipherFinal_ex(cipher, text + length, &done) == 1;
    REQUIRE(!sealing || EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_GCM_GET_TAG, TAG_BYTES, tag));
    EVP_CIPHER_CTX_free(cipher);
    OPENSSL_cleanse(key, sizeof key);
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
    REQUIRE(run_cipher(stored_of(keyring)->files.keys.secrets[0], box, length, true));
    return json_text(hex_format(box, SEAL_BYTES + length, text));
}

/* `secret` may be NULL. */
static bool opens_with(const uint8_t *cluster_key, const char *sealed, char *secret)
{
    uint8_t box[SEAL_BYTES + KEYRING_SECRET_BYTES] = {0};
    size_t length = strlen(sealed) / 2;
    bool well_formed = length > SEAL_BYTES && length < sizeof box && hex_parse(sealed, box, length);
    bool opens = well_formed && run_cipher(cluster_key, box, length - SEAL_BYTES, false);
    if (opens && secret)
        text_copy(secret, KEYRING_SECRET_BYTES, (const char *)box + SEAL_BYTES);
    OPENSSL_cleanse(box, sizeof box);
    return opens;
}

static bool opens_with_any(const struct key_set *keys, const char *sealed, char *secret)
{
    for (size_t i = 0; i < keys->count; i++)
        if (opens_with(keys->secrets[i], sealed, secret))
            return true;
    return false;
}

static int shared_unseal(struct keyring *keyring, const char *sealed, char secret[KEYRING_SECRET_BYTES],
                         struct error *err)
{
    struct stored_keyring *stored = stored_of(keyring);
    if (opens_with_any(&stored->files.keys, sealed, secret) ||
        opens_with_any(&stored->former, sealed, secret))
        return 0;
    key_files_refresh(&stored->files); /* another gateway may have seen a new key first */
    if (opens_with_any(&stored->files.keys, sealed, secret))
        return 0;
    return error_set(err, EINVAL, "its secret was kept under another cluster key");
}

static bool has_other_seal(const struct stored_keyring *stored, const json_t *entry, const char *field)
{
    const char *sealed = field_text_or_null(entry, field);
    return sealed && !opens_with(stored->files.keys.secrets[0], sealed, NULL);
}

/* One that none of our keys opens is left to a gateway that has its key. */
static int seal_anew(struct stored_keyring *stored, const struct sealed_field *where, const char *name)
{
    char secret[KEYRING_SECRET_BYTES];
    const json_t *entry = json_object_get(shared_entries(&stored->keyring, where->kind), name);
    if (!has_other_seal(stored, entry, where->field) ||
        shared_unseal(&stored->keyring, field_text(entry, where->field), secret, NULL) != 0)
        return 0;
    json_t *changed = json_deep_copy(entry);
    json_object_set_new(changed, where->field, shared_seal(&stored->keyring, secret));
    OPENSSL_cleanse(secret, sizeof secret);
    int status = cluster_keyring_amend(stored->cluster, where->kind, name, changed, NULL);
    json_decref(changed);
    return status;
}

/* Only once for each change: gateways that disagree on the first key would otherwise take turns for ever. */
void keyring_follow_keys(struct stored_keyring *stored)
{
    if (stored->files.keys.count)
        key_files_refresh(&stored->files);
    bool changed = memcmp(&stored->former, &stored->files.keys, sizeof stored->former) != 0;
    if (!changed || !stored->cluster || !cluster_is_settled(stored->cluster))
        return;
    struct key_set keys = stored->files.keys;
    int status = 0;
    for (size_t i = 0; !status && i < COUNT_OF(sealed_fields); i++) {
        json_t *entries = json_incref(shared_entries(&stored->keyring, sealed_fields[i].kind)), *entry;
        const char *name;
        json_object_foreach (entries, name, entry)
            status = status ? status : seal_anew(stored, &sealed_fields[i], name);
        json_decref(entries);
    }
    if (!status)
        stored->former = keys;
    OPENSSL_cleanse(&keys, sizeof keys);
}

int keyring_check_seals(const struct stored_keyring *stored, struct error *err)
{
    for (size_t i = 0; stored->cluster && i < COUNT_OF(sealed_fields); i++) {
        const char *name;
        json_t *entry;
        json_object_foreach (cluster_keyring_entries(stored->cluster, sealed_fields[i].kind), name, entry)
            if (has_other_seal(stored, entry, sealed_fields[i].field)) {
                error_format(err, EINVAL,
                             "a secret of %s %s is sealed with another cluster key than this gateway's",
                             sealed_fields[i].noun, name);
                error_next(err,
                           "give every gateway the same key file, and keep the other key in %s.accepted "
                           "until this has gone; if that key is lost, make the %s again with --force",
                           stored->files.path, sealed_fields[i].noun);
                return EINVAL;
            }
    }
    return 0;
}

void keyring_open_shared(struct stored_keyring *stored, struct cluster *cluster)
{
    *stored = (struct stored_keyring){
        {shared_entries, shared_refresh, shared_change, shared_seal, shared_unseal}, .cluster = cluster};
}

int keyring_read_keys(struct stored_keyring *stored, const char *key_file, struct error *err)
{
    return key_files_open(&stored->files, key_file, err);
}

void keyring_close(struct stored_keyring *stored)
{
    json_decref(stored->kinds);
    key_files_close(&stored->files);
    OPENSSL_cleanse(&stored->former, sizeof stored->former);
}
