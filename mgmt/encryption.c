/* The keys of encrypted pools, as calls bring them. */
#include "reo/encryption.h"
#include "mgmt/handlers.h"
#include "mgmt/notices.h"

#define KEY_ARGUMENT "encryption_key"

static int read_key(const char *hex, struct key_file *file, struct error *err)
{
    file->length = strlen(hex) / 2;
    if (file->length > KEY_FILE_BYTES_MAX || !hex_parse(hex, file->bytes, file->length))
        return error_set(err, EINVAL, KEY_ARGUMENT " should be at most %d bytes, in hexadecimal",
                         KEY_FILE_BYTES_MAX);
    size_t length = key_file_key(file).length;
    if (length >= USER_KEY_BYTES_MIN)
        return 0;
    error_format(err, EINVAL, "the key has %zu bytes, and no pool's has fewer than %d", length,
                 USER_KEY_BYTES_MIN);
    error_next(err, "check the file; to make a key: openssl rand -hex 32");
    return EINVAL;
}

int call_read_key(struct api_call *call)
{
    const char *hex = field_text_or_null(call->arguments, KEY_ARGUMENT);
    const char *path = field_text_or_null(call->arguments, "encryption_key_file");
    bool forget = field_flag(call->arguments, "forget_key_file");
    if (!hex && (path || forget))
        return error_set(call->err, EINVAL, "%s makes no sense without the key",
                         path ? "encryption_key_file" : "forgetting the key file");
    if (!hex)
        return 0;
    if (path && (*path != '/' || strlen(path) >= KEY_PATH_BYTES))
        return error_set(call->err, EINVAL, "the key file needs an absolute path of fewer than %d bytes",
                         KEY_PATH_BYTES);
    call->key = must_alloc(sizeof *call->key);
    call->key->path = forget ? NULL : path;
    call->key->forget = forget;
    return read_key(hex, &call->key->file, call->err);
}

void call_erase_key(struct api_call *call)
{
    if (call->key)
        explicit_bzero(call->key, sizeof *call->key);
    free(call->key);
}

bool call_key_fits(struct api_call *call)
{
    const struct key_envelope *envelope = pool_envelope(call->pool);
    if (!envelope || !call->key)
        return !envelope && !call->key;
    return call->host->keys->fits(call->hosted, call->key);
}

int unlock_pool(struct api_call *call)
{
    const char *name = field_text(call->path, "pool");
    int status = call_hold_pool(call, name);
    if (status)
        return status;
    call->host->pools->drop(call->hosted);
    call->hosted = NULL;
    status = call->host->keys->unlock(call->host->context, name, call->key, call->err);
    if (status || (status = call_hold_pool(call, name)))
        return status;
    call_reply_pool(call);
    notice_key_file(call);
    return 0;
}

int rekey_pool(struct api_call *call)
{
    if (!pool_envelope(call->pool))
        return refuse_plain_pool(call->hosted->name, call->err);
    int status = call->host->keys->rekey(call->hosted, call->key, call->err);
    if (status)
        return status;
    call_note(call, "key changed");
    call_reply_pool(call);
    notice_key_file(call);
    notice_old_key(call);
    return 0;
}

int refuse_plain_pool(const char *name, struct error *err)
{
    error_format(err, EINVAL, "pool %s is not encrypted, so it takes no key", name);
    error_next(err,
               "to encrypt its volumes, send them to a pool that was created with --encryption-key-file");
    return EINVAL;
}
