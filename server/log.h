/* A server's log, on standard error. */
#pragma once

#include "reo/base/base.h"

/* What each line begins with. */
extern const char *log_program;

/* One line, whatever the text holds. */
void log_line(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_error(const struct error *err);
