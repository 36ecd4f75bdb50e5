#include "reo/base/base.h"

#include <stdarg.h>
#include <stdio.h>

void require_failed(const char *file, int line, const char *condition)
{
    fprintf(stderr, "%s:%d: internal error: %s\n", file, line, condition);
    abort();
}

void error_format(struct error *err, int code, const char *format, ...)
{
    if (!err)
        return;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(err->message, sizeof err->message, format, arguments);
    va_end(arguments);
    err->code = code;
    err->next[0] = 0;
}

void error_context(struct error *err, const char *format, ...)
{
    if (!err)
        return;
    char context[sizeof err->message], cause[sizeof err->message];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(context, sizeof context, format, arguments);
    va_end(arguments);
    text_copy(cause, sizeof cause, err->message);
    snprintf(err->message, sizeof err->message, "%s: %s", context, cause);
}

void error_next(struct error *err, const char *format, ...)
{
    if (!err)
        return;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(err->next, sizeof err->next, format, arguments);
    va_end(arguments);
}

void *must_alloc(size_t bytes)
{
    void *memory = calloc(1, bytes ? bytes : 1);
    REQUIRE(memory);
    return memory;
}

void *must_realloc(void *old, size_t bytes)
{
    void *memory = realloc(old, bytes ? bytes : 1);
    REQUIRE(memory);
    return memory;
}

void *must_alloc_pages(size_t pages)
{
    void *memory = aligned_alloc(PAGE_BYTES, (pages ? pages : 1) * PAGE_BYTES);
    REQUIRE(memory);
    return memory;
}

void text_copy(char *to, size_t size, const char *from)
{
    size_t length = strnlen(from, size - 1);
    memmove(to, from, length);
    to[length] = 0;
}
