/*
 * The cluster key, which is in FILE, and the further keys that are accepted while it is being changed, which
 * are the files in the directory FILE.accepted. FILE itself stays what the first release reads.
 */
#pragma once

#include "reo/base/base.h"

#include <limits.h>

#define KEY_IDENTITY "reo key 1"
#define KEY_SECRET_BYTES 32
#define KEYS_MAX 4

/* Each key once, and FILE's first. What is not in use is zero, so sets can be compared as bytes. */
struct key_set {
    size_t count;
    uint8_t secrets[KEYS_MAX][KEY_SECRET_BYTES];
};

struct key_files {
    char path[PATH_MAX];
    bool once; /* a pipe cannot be read again */
    struct key_set keys;
    struct error failure; /* of the last refresh */
};

/* Such as a pipe, which can be read only once, and may wait for a writer. */
bool key_file_is_special(const char *path);
int key_files_open(struct key_files *files, const char *path, struct error *err);
/* Blocks, for a few small reads. If any file is bad, the keys stay as they were. */
void key_files_refresh(struct key_files *files);
void key_files_close(struct key_files *files);

/* A key for another purpose, which all holders of the secret agree on. */
void key_derive(const uint8_t secret[KEY_SECRET_BYTES], const char *purpose, uint8_t key[KEY_SECRET_BYTES]);
