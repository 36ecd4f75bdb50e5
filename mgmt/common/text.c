#include "mgmt/common/text.h"

#include <ctype.h>
#include <stdio.h>

#define WORD_FILE_BYTES_MAX 4096
#define SUGGESTED_BYTES_MAX 40

int text_file_read(const char *path, size_t bytes_max, char **text, struct error *err)
{
    FILE *file = fopen(path, "re");
    if (!file) {
        int cause = errno;
        REQUIRE(cause);
        return error_set(err, cause, "cannot read %s: %s", path, strerror(cause));
    }
    char *bytes = must_alloc(bytes_max + 2);
    size_t length = fread(bytes, 1, bytes_max + 1, file);
    int status = 0;
    if (ferror(file))
        status = error_set(err, EINVAL, "cannot read %s: %s", path, strerror(errno));
    else if (length > bytes_max)
        status = error_set(err, EINVAL, "%s is larger than %zu bytes", path, bytes_max);
    else if (strlen(bytes) != length)
        status = error_set(err, EINVAL, "%s is not plain text; save it as UTF-8, not UTF-16", path);
    fclose(file);
    if (status) {
        free(bytes);
        return status;
    }
    if (strncmp(bytes, "\xef\xbb\xbf", 3) == 0)
        memmove(bytes, bytes + 3, length - 2);
    *text = bytes;
    return 0;
}

int word_file_read(const char *path, char **word, struct error *err)
{
    char *text;
    int status = text_file_read(path, WORD_FILE_BYTES_MAX, &text, err);
    if (status)
        return status;
    text_copy(text, WORD_FILE_BYTES_MAX + 1, text_trim(text));
    const char *end = text;
    while (isgraph((unsigned char)*end))
        end++;
    if (*end || end == text) {
        free(text);
        return error_set(err, EINVAL, "%s should hold one word of printable ASCII", path);
    }
    *word = text;
    return 0;
}

/* The bytes of the blank that the text begins with. Lines copied from a web page have no-break spaces. */
static size_t blank_length(const char *text)
{
    return strncmp(text, "\xc2\xa0", 2) == 0 ? 2 : isspace((unsigned char)*text) != 0;
}

char *text_trim(char *text)
{
    while (blank_length(text))
        text += blank_length(text);
    char *end = text;
    for (char *at = text; *at;) {
        if (blank_length(at))
            at += blank_length(at);
        else
            end = ++at;
    }
    *end = 0;
    return text;
}

char *text_make_printable(char *text)
{
    for (unsigned char *byte = (unsigned char *)text; *byte; byte++) {
        if (byte[0] == 0xc2 && byte[1] >= 0x80 && byte[1] < 0xa0) /* the C1 controls in UTF-8 */
            byte[0] = byte[1] = '?';
        else if (iscntrl(*byte))
            *byte = '?';
    }
    return text;
}

char *hex_format(const uint8_t *bytes, size_t length, char *text)
{
    for (size_t i = 0; i < length; i++)
        snprintf(text + 2 * i, 3, "%02x", bytes[i]);
    return text;
}

bool hex_parse(const char *text, uint8_t *bytes, size_t length)
{
    if (strlen(text) != 2 * length || strspn(text, "0123456789abcdefABCDEF") != 2 * length)
        return false;
    for (size_t i = 0; i < length; i++)
        bytes[i] = (uint8_t)strtoul((char[]){text[2 * i], text[2 * i + 1], 0}, NULL, 16);
    return true;
}

bool number_parse(const char *text, uint64_t *number)
{
    if (!*text || text[strspn(text, "0123456789")])
        return false;
    *number = strtoull(text, NULL, 10);
    return *number <= INT64_MAX;
}

/* Insertions, deletions, changes and swaps of neighbours; case does not count. */
static size_t edit_distance(const char *a, size_t a_length, const char *b, size_t b_length)
{
    uint8_t cost[SUGGESTED_BYTES_MAX + 1][SUGGESTED_BYTES_MAX + 1] = {0};
    for (size_t i = 0; i <= a_length; i++) {
        for (size_t j = 0; j <= b_length; j++) {
            uint64_t least = i + j;
            if (i && j) {
                least = cost[i - 1][j - 1] + (tolower((unsigned char)a[i - 1]) != b[j - 1]);
                least = min_u64(least, min_u64(cost[i - 1][j], cost[i][j - 1]) + 1);
            }
            bool swapped = i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1];
            if (swapped)
                least = min_u64(least, cost[i - 2][j - 2] + 1);
            cost[i][j] = (uint8_t)least;
        }
    }
    return cost[a_length][b_length];
}

void suggestion_offer(struct suggestion *suggestion, const char *word)
{
    size_t typed_length = strlen(suggestion->typed), length = strlen(word);
    if (typed_length > SUGGESTED_BYTES_MAX || length > SUGGESTED_BYTES_MAX)
        return;
    bool prefix = typed_length > 2 && strncmp(suggestion->typed, word, typed_length) == 0;
    size_t distance = prefix ? 1 : edit_distance(suggestion->typed, typed_length, word, length);
    size_t allowed = length > 4 ? 2 : 1;
    bool closest = !suggestion->best || distance < suggestion->distance;
    if (distance <= allowed && closest) {
        suggestion->best = word;
        suggestion->distance = distance;
    }
}
