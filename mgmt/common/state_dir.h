/* Where reod and its clients meet. */
#pragma once

#include <limits.h>

#define SYSTEM_STATE_DIR "/var/lib/reo"
#define STATE_API_URL "api-url"
#define STATE_API_PIN "api-pin" /* the hash of its TLS key, so that local clients need no authority */
#define STATE_TOKEN "token"
#define STATE_READ_ONLY_TOKEN "token-read-only"

/* $REO_STATE_DIR, or else the system's place for root and the user's own for anyone else. Returns `path`. */
const char *state_dir_default(char path[PATH_MAX]);
/* "directory/name". Returns `path`, which is empty, and so names no file, if it does not fit. */
const char *path_join(char path[PATH_MAX], const char *directory, const char *name);
