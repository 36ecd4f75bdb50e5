#pragma once

/* For words that come from a peer or a device, and end up on terminals and in logs. */
static inline void make_printable(char *text)
{
    for (; *text; text++)
        if (*text < ' ' || *text > '~')
            *text = '?';
}
