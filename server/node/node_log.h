/* reo-node's log, on standard error. */
#pragma once

void node_log(const char *format, ...) __attribute__((format(printf, 1, 2)));
