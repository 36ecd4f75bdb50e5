#include "server/node/node_log.h"

#include <stdarg.h>
#include <stdio.h>

void node_log(const char *format, ...)
{
    char text[2048];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    fprintf(stderr, "reo-node: %s\n", text);
}
