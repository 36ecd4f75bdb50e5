#include "proto/tls_keys.h"

#include <ctype.h>
#include <dirent.h>
#include <openssl/hmac.h>
#include <stdio.h>
#include <sys/stat.h>

#define KEY_BYTES_MIN 32
#define KEY_BYTES_MAX 8192
#define ACCEPTED_SUFFIX ".accepted"
#define KEY_ADVICE \
    "make one with: (umask 077; head -c 32 /dev/urandom | base64 >FILE), and copy it to each machine"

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

static int read_secret(const char *path, uint8_t secret[KEY_SECRET_BYTES], struct error *err)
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
        REQUIRE(HMAC(EVP_sha256(), KEY_IDENTITY, sizeof KEY_IDENTITY - 1, key, length, secret, NULL));
    OPENSSL_cleanse(key, sizeof key);
    return status;
}

static int keep_secret(struct key_set *keys, const uint8_t secret[KEY_SECRET_BYTES], struct error *err)
{
    for (size_t i = 0; i < keys->count; i++)
        if (!memcmp(keys->secrets[i], secret, KEY_SECRET_BYTES))
            return 0;
    if (keys->count == KEYS_MAX)
        return error_set(err, EINVAL, "there may be only %d different keys", KEYS_MAX);
    memcpy(keys->secrets[keys->count++], secret, KEY_SECRET_BYTES);
    return 0;
}

bool key_file_is_special(const char *path)
{
    struct stat info;
    return stat(path, &info) == 0 && !S_ISREG(info.st_mode);
}

static int add_key(struct key_set *keys, const char *path, bool may_be_pipe, struct error *err)
{
    uint8_t secret[KEY_SECRET_BYTES];
    int status = !may_be_pipe && key_file_is_special(path) ? error_set(err, EINVAL, "not a regular file")
                                                           : read_secret(path, secret, err);
    status = status ? status : keep_secret(keys, secret, err);
    OPENSSL_cleanse(secret, sizeof secret);
    if (status)
        error_context(err, "key file %s", path);
    return status;
}

static int is_visible(const struct dirent *entry)
{
    return entry->d_name[0] != '.';
}

static int add_accepted(struct key_set *keys, const char *key_file, struct error *err)
{
    char directory[PATH_MAX + sizeof ACCEPTED_SUFFIX], path[sizeof directory + NAME_MAX + 1];
    struct dirent **entries = NULL;
    snprintf(directory, sizeof directory, "%s" ACCEPTED_SUFFIX, key_file);
    int count = scandir(directory, &entries, is_visible, alphasort), status = 0;
    if (count < 0 && errno != ENOENT)
        return error_set(err, errno, "key directory %s: %s", directory, strerror(errno));
    for (int i = 0; i < count; i++) {
        snprintf(path, sizeof path, "%s/%s", directory, entries[i]->d_name);
        status = status ? status : add_key(keys, path, false, err);
        free(entries[i]);
    }
    free(entries);
    return status;
}

static int read_keys(struct key_files *files, struct error *err)
{
    struct key_set keys = {0};
    int status = add_key(&keys, files->path, files->once, err);
    if (!status && !files->once)
        status = add_accepted(&keys, files->path, err);
    if (!status)
        files->keys = keys;
    OPENSSL_cleanse(&keys, sizeof keys);
    return status;
}

int key_files_open(struct key_files *files, const char *path, struct error *err)
{
    *files = (struct key_files){.once = key_file_is_special(path)};
    text_copy(files->path, sizeof files->path, path);
    int status = read_keys(files, err);
    if (status)
        error_next(err, KEY_ADVICE);
    return status;
}

void key_files_refresh(struct key_files *files)
{
    files->failure = (struct error){0};
    if (files->once || read_keys(files, &files->failure) == 0)
        return;
    error_context(&files->failure, "the cluster keys stay as they were");
    error_next(&files->failure, "mend or remove it before the next restart, which would fail");
}

void key_files_close(struct key_files *files)
{
    OPENSSL_cleanse(&files->keys, sizeof files->keys);
}

void key_derive(const uint8_t secret[KEY_SECRET_BYTES], const char *purpose, uint8_t key[KEY_SECRET_BYTES])
{
    REQUIRE(
        HMAC(EVP_sha256(), secret, KEY_SECRET_BYTES, (const uint8_t *)purpose, strlen(purpose), key, NULL));
}
