#include "mgmt/common/key_file.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#define BYTE_ORDER_MARK "\xef\xbb\xbf"

/* Not with stdio, whose buffer would keep a copy. */
int key_file_read(const char *path, struct key_file *file, struct error *err)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t got = fd < 0 ? -1 : 1;
    for (file->length = 0; got > 0 && file->length < sizeof file->bytes;) {
        got = read(fd, file->bytes + file->length, sizeof file->bytes - file->length);
        file->length += got > 0 ? (size_t)got : 0;
    }
    int cause = errno;
    if (fd >= 0)
        close(fd);
    if (got < 0)
        return error_set(err, EINVAL, "cannot read the key file %s: %s", path, strerror(cause));
    if (file->length > KEY_FILE_BYTES_MAX)
        return error_set(err, EINVAL, "the key file %s is larger than %d bytes", path, KEY_FILE_BYTES_MAX);
    return key_file_key(file).length ? 0 : error_set(err, EINVAL, "the key file %s is empty", path);
}

bool key_file_lasts(const char *path)
{
    struct stat file;
    return stat(path, &file) == 0 && S_ISREG(file.st_mode);
}

struct user_key key_file_key(const struct key_file *file)
{
    size_t mark = strlen(BYTE_ORDER_MARK);
    struct user_key key = {file->bytes, file->length};
    if (key.length >= mark && memcmp(key.bytes, BYTE_ORDER_MARK, mark) == 0)
        key = (struct user_key){key.bytes + mark, key.length - mark};
    while (key.length && (key.bytes[key.length - 1] == '\n' || key.bytes[key.length - 1] == '\r'))
        key.length--;
    return key;
}
