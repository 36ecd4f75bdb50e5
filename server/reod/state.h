/* The state directory. Its files change atomically and durably, off the loop. */
#pragma once

#include "proto/loop/loop.h"

#include <jansson.h>
#include <limits.h>

struct state {
    struct event_loop *loop;
    char path[PATH_MAX]; /* absolute */
    int lock_fd;
    char *token, *read_only_token;
};

/* Waits. Makes the directory and the tokens if need be, and locks it. Call state_close whatever it returns.
 */
int state_open(struct state *state, struct event_loop *loop, const char *path, struct error *err);
void state_close(struct state *state);

/* These wait. `name` is relative to the directory, and has one writer at a time. NULL removes the file. */
int state_write(struct state *state, const char *name, const char *text, struct error *err);
int state_write_json(struct state *state, const char *name, const json_t *json, struct error *err);
/* Likewise, and sets room aside so that the file can be changed again when the file system is full. */
int state_write_vital(struct state *state, const char *name, const json_t *json, struct error *err);
/* Gives a file another name, which must be free. */
int state_move(struct state *state, const char *name, const char *new_name, struct error *err);
/* Whether a new vital file could be written now. */
int state_try_room(struct state *state, struct error *err);

/* Does not wait. ENOSPC while the directory's file system is full. */
int state_check(const struct state *state, struct error *err);

/* Blocks, so it is for start-up. ENOENT if there is no such file. */
int state_read_json(struct state *state, const char *name, json_t **json, struct error *err);

void random_bytes(void *bytes, size_t length);
