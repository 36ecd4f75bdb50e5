/* CHAP secrets as they come from a file. */
#pragma once

#include "mgmt/common/json.h"

/* Moves *text to the secret and gives its length. Only a BOM and line ends around it are not part of it. */
size_t chap_secret_in(const char **text);
/* Adds a text for each way in which that secret may surprise its user. None repeats any of it. `command` is
 * the one that changes it. */
void chap_secret_notices(const char *text, const char *command, json_t *notices);
