/*
 * Named tokens. Only their SHA-256 is kept: a token is 256 random bits, so there is nothing to guess from
 * it, and no call for a slow hash.
 */
#include "mgmt/common/state_dir.h"
#include "mgmt/handlers.h"

#include <openssl/crypto.h>
#include <openssl/rand.h>
#include <openssl/sha.h>
#include <time.h>

#define TOKENS_MAX 1000
#define TOKEN_BYTES 32
#define HASH_TEXT_BYTES (2 * SHA256_DIGEST_LENGTH + 1)

static const char *const role_names[] = {
    [ROLE_READ_ONLY] = "read-only", [ROLE_RECEIVE] = "receive", [ROLE_ADMIN] = "admin"};

const char *role_name(enum api_role role)
{
    return role_names[role];
}

static bool role_parse(const char *name, enum api_role *role)
{
    for (*role = 0; *role < COUNT_OF(role_names); ++*role)
        if (strcmp(name, role_names[*role]) == 0)
            return true;
    return false;
}

static const char *hash_of(const char *token, char text[HASH_TEXT_BYTES])
{
    uint8_t hash[SHA256_DIGEST_LENGTH];
    SHA256((const unsigned char *)token, strlen(token), hash);
    return hex_format(hash, sizeof hash, text);
}

static json_t *all_tokens(const struct api_host *host)
{
    return host->keyring->entries(host->keyring, KEYRING_TOKENS);
}

bool api_identify(struct api *api, const char *token, struct api_caller *caller)
{
    char hash[HASH_TEXT_BYTES];
    const char *name;
    json_t *entry;
    hash_of(token, hash);
    json_object_foreach (all_tokens(&api->host), name, entry) {
        const char *kept = field_text(entry, "sha256");
        if (strlen(kept) == strlen(hash) && CRYPTO_memcmp(kept, hash, strlen(hash)) == 0) {
            text_copy(caller->token, sizeof caller->token, name);
            return role_parse(field_text(entry, "role"), &caller->role);
        }
    }
    return false;
}

static bool is_file_token(const char *name)
{
    return strcmp(name, STATE_TOKEN) == 0 || strcmp(name, STATE_READ_ONLY_TOKEN) == 0;
}

int call_check_receiver(struct api_call *call, const char *name)
{
    int status = call->host->keyring->refresh(call->host->keyring, call->err);
    const json_t *entry = json_object_get(all_tokens(call->host), name);
    if (status || strcmp(name, STATE_TOKEN) == 0 || (entry && !field_is(entry, "role", "read-only")))
        return status;
    error_format(call->err, ENOENT, "there is no token \"%.64s\" that may receive", name);
    error_next(call->err, "see reoctl token list, or make one: reoctl token create NAME --role receive");
    return ENOENT;
}

static json_t *token_json(const char *name, const json_t *entry)
{
    json_t *object = json_object();
    set_text(object, "name", name);
    set_text(object, "role", field_text(entry, "role"));
    set_number(object, "created_at", field_number(entry, "created_at"));
    set_text(object, "created_by", field_text(entry, "created_by"));
    return object;
}

int list_tokens(struct api_call *call)
{
    return call_list_keyring(call, KEYRING_TOKENS, token_json);
}

static int check_new_token(struct api_call *call, const char *name)
{
    enum api_role role;
    int status = name_check("token", name, call->err);
    if (status)
        return status;
    if (!role_parse(field_text(call->arguments, "role"), &role))
        return error_set(call->err, EINVAL, "the role must be admin, read-only or receive");
    if (is_file_token(name))
        return error_set(call->err, EEXIST, "%s is the name of a token file in the state directory", name);
    if ((status = call->host->keyring->refresh(call->host->keyring, call->err)))
        return status;
    if (json_object_size(all_tokens(call->host)) < TOKENS_MAX)
        return 0;
    error_format(call->err, EINVAL, "there are %d tokens, which is the most", TOKENS_MAX);
    error_next(call->err, "revoke one that reoctl token list shows");
    return EINVAL;
}

static int make_token(struct api_call *call, const char *name)
{
    struct keyring *keyring = call->host->keyring;
    uint8_t secret[TOKEN_BYTES];
    char token[2 * TOKEN_BYTES + 1], hash[HASH_TEXT_BYTES];
    int status = check_new_token(call, name);
    if (status)
        return status;
    REQUIRE(RAND_bytes(secret, sizeof secret) == 1);
    hex_format(secret, sizeof secret, token);
    json_t *entry = json_pack("{ss ss sI ss}", "sha256", hash_of(token, hash), "role",
                              field_text(call->arguments, "role"), "created_at", (json_int_t)time(NULL),
                              "created_by", call->request->caller.token);
    status = keyring->change(keyring, KEYRING_TOKENS, name, entry, false, call->err);
    call->reply = token_json(name, entry);
    set_text(call->reply, "token", token);
    call_created(call, true);
    json_decref(entry);
    if (status == EEXIST) {
        error_format(call->err, status, "a token named %s already exists", name);
        error_next(call->err, "it cannot be shown again; if it is lost, reoctl token revoke %s first", name);
    }
    return status;
}

int create_token(struct api_call *call)
{
    const char *name = field_text(call->arguments, "name");
    int status = call->request->forwarded ? 0 : make_token(call, name);
    if (!status)
        call_spread_change(call, json_format("token %s created, with the role %s", name,
                                             field_text(call->arguments, "role")));
    return status;
}

int revoke_token(struct api_call *call)
{
    const char *name = field_text(call->path, "token");
    if (is_file_token(name)) {
        error_format(call->err, EINVAL, "%s is a file in the state directory, and no named token", name);
        error_next(call->err, "delete the file and restart reod, which then makes a new one");
        return EINVAL;
    }
    int status = call->request->forwarded ? 0 : call_remove_from_keyring(call, KEYRING_TOKENS, "token", name);
    if (!status)
        call_spread_change(call, json_format("token %s revoked", name));
    return status;
}
