/* Text that people wrote or will read. */
#pragma once

#include "reo/base/base.h"

/* This many digits of a member's id name it, in reoctl and in the API alike. */
#define ID_PREFIX_MIN 8

/* Reads a text file of at most `bytes_max` and drops its byte order mark. The caller frees *text. */
int text_file_read(const char *path, size_t bytes_max, char **text, struct error *err);
/* Likewise for a file that holds one word, such as a token: blanks and line ends around it are dropped. */
int word_file_read(const char *path, char **word, struct error *err);
/* Cuts blanks and line ends off both ends, in place. */
char *text_trim(char *text);
/* Replaces control characters, so that the text can neither forge a line nor steer a terminal. */
char *text_make_printable(char *text);
/* `text` has room for 2 * length + 1 characters. Returns it. */
char *hex_format(const uint8_t *bytes, size_t length, char *text);
bool hex_parse(const char *text, uint8_t *bytes, size_t length);
/* Decimal digits and nothing else. */
bool number_parse(const char *text, uint64_t *number);

/* Finds what a mistyped word was meant to be: set `typed`, offer every valid word, and read `best`. */
struct suggestion {
    const char *typed;
    const char *best; /* NULL if none is close */
    size_t distance;
};

void suggestion_offer(struct suggestion *suggestion, const char *word);
