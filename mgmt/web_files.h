/* The files of mgmt/web/ and of Preact, built into the program by embed.sh. */
#pragma once

#include <stddef.h>

struct web_file {
    const char *name;
    size_t length;
    const unsigned char *bytes;
};

/* Ends with an entry that has no name. */
extern const struct web_file web_files[];
