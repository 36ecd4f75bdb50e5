#include "server/log.h"

#include "mgmt/common/text.h"

#include <stdarg.h>
#include <stdio.h>

const char *log_program = "reod";

void log_line(const char *format, ...)
{
    char text[2048];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    fprintf(stderr, "%s: %s\n", log_program, text_make_printable(text));
}

void log_error(const struct error *err)
{
    log_line("%s", err->message);
    if (err->next[0])
        log_line("next: %s", err->next);
}
