/*
 * CHAP secrets, one file each in the state directory's chap/. A file never changes: a new secret gets a new
 * name, so the pool's record switches from one to the other atomically.
 */
#include "mgmt/common/text.h"
#include "proto/tls.h"
#include "server/block/state.h"
#include "server/directory.h"

#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#define FILE_NAME_BYTES (2 * UUID_BYTES + 20)
#define TEMPORARY "new"

int gateway_keep_secrets(struct gateway *gateway, const char *state_dir, struct error *err)
{
    return directory_open(state_dir, "chap", &gateway->secrets, err);
}

static const char *file_name(const struct site *site, const struct access_rules *access,
                             char name[FILE_NAME_BYTES])
{
    hex_format(site->id, UUID_BYTES, name);
    snprintf(name + 2 * UUID_BYTES, FILE_NAME_BYTES - 2 * UUID_BYTES, "-%016" PRIx64, access->secret_id);
    return name;
}

void secret_load(const struct site *site, struct access_rules *access)
{
    char name[FILE_NAME_BYTES];
    memset(access->chap_secret, 0, sizeof access->chap_secret);
    if (!access->chap_user[0])
        return;
    int fd = openat(site->gateway->secrets, file_name(site, access, name), O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return;
    if (read(fd, access->chap_secret, sizeof access->chap_secret - 1) > 0)
        access->chap_secret[strcspn(access->chap_secret, "\r\n")] = 0;
    close(fd);
}

int secret_store(const struct site *site, struct access_rules *access, struct error *err)
{
    char name[FILE_NAME_BYTES];
    int directory = site->gateway->secrets;
    ssize_t length = (ssize_t)strlen(access->chap_secret);
    if (!access->secret_id)
        access->secret_id = random_id();
    errno = ENOSPC; /* what a short write means */
    int fd = openat(directory, TEMPORARY, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    bool stored = fd >= 0 && write(fd, access->chap_secret, length) == length && fsync(fd) == 0 &&
                  renameat(directory, TEMPORARY, directory, file_name(site, access, name)) == 0 &&
                  fsync(directory) == 0;
    int code = stored ? 0 : errno;
    if (fd >= 0)
        close(fd);
    if (code)
        error_format(err, code, "cannot keep the CHAP secret in the state directory: %s", strerror(code));
    return code;
}

void secret_delete(const struct site *site, const struct access_rules *access)
{
    char name[FILE_NAME_BYTES];
    if (access->secret_id)
        unlinkat(site->gateway->secrets, file_name(site, access, name), 0);
}

void secrets_delete_all(const struct site *site)
{
    char prefix[FILE_NAME_BYTES];
    struct dirent **entries = NULL;
    int count = scandirat(site->gateway->secrets, ".", &entries, NULL, NULL);
    file_name(site, &(struct access_rules){0}, prefix);
    for (int i = 0; i < count; i++) {
        if (!strncmp(entries[i]->d_name, prefix, 2 * UUID_BYTES))
            unlinkat(site->gateway->secrets, entries[i]->d_name, 0);
        free(entries[i]);
    }
    free(entries);
}
