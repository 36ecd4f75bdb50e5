/*
 * A place in memory for the sockets of our own tgtd while the state directory is full. They are made anew
 * with each start, and XFS makes no file at all without free room.
 */
#pragma once

#include <stdbool.h>

/* If no socket could be made in `directory`, points that descriptor at the refuge and returns true. */
bool refuge_take(const char *state_dir, int directory);
/* Removes it, if there is one. */
void refuge_remove(const char *state_dir);
