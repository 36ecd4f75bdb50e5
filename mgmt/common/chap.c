#include "mgmt/common/chap.h"

#define BYTE_ORDER_MARK "\xef\xbb\xbf"
#define LINE_ENDS "\r\n"
#define SECRET_BYTES_COMMON 12 /* the 96 bits of RFC 7143, 9.2.1 */

size_t chap_secret_in(const char **text)
{
    if (!strncmp(*text, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)))
        *text += strlen(BYTE_ORDER_MARK);
    *text += strspn(*text, LINE_ENDS);
    size_t length = strlen(*text);
    while (length && strchr(LINE_ENDS, (*text)[length - 1]))
        length--;
    return length;
}

void chap_secret_notices(const char *text, const char *command, json_t *notices)
{
    size_t length = chap_secret_in(&text);
    if (length && (text[0] == ' ' || text[length - 1] == ' '))
        json_array_append_new(
            notices,
            json_format(
                "Warning: the CHAP secret begins or ends with a space, which is part of it; if that is "
                "not meant, remove it and run reoctl %s",
                command));
    if (length < SECRET_BYTES_COMMON)
        array_add_text(notices,
                       "Warning: the CHAP secret is too short for Windows and other initiators that want 12 "
                       "characters; 12 to 16 suit them all");
}
