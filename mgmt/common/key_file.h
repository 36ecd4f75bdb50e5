/* The user's key of an encrypted pool, as a file has it: a passphrase, or any bytes. */
#pragma once

#include "reo/base/envelope.h"

#define KEY_FILE_BYTES_MAX 4096
#define KEY_PATH_BYTES 512
#define USER_KEY_BYTES_MIN 8

struct key_file {
    uint8_t bytes[KEY_FILE_BYTES_MAX + 1];
    size_t length;
};

/* Blocks. The caller erases *file with explicit_bzero. */
int key_file_read(const char *path, struct key_file *file, struct error *err);
/* Whether the file can be read again later, as a pipe or a terminal cannot. Blocks. */
bool key_file_lasts(const char *path);
/* Without what an editor adds unasked: a byte order mark, and line ends at the end. Borrows the file. */
struct user_key key_file_key(const struct key_file *file);
