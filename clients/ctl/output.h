/* Text for people. Whatever comes from reod is made printable on its way out. */
#pragma once

#include "mgmt/common/api_client.h"

#include <stdio.h>

/* One line. */
void say_to(FILE *out, const char *format, ...) __attribute__((format(printf, 2, 3)));
#define say(...) say_to(stdout, __VA_ARGS__)

/* A table is an array of rows, whose cells are separated by tabs. Printing releases it. */
void table_row(json_t *table, const char *format, ...) __attribute__((format(printf, 2, 3)));
void table_print(json_t *table);

/* Returned by value, so that several can be arguments of one call. */
struct phrase {
    char text[1024]; /* room for a member's longest location, and words around it */
};

struct phrase phrase(const char *format, ...) __attribute__((format(printf, 1, 2)));
struct phrase size_phrase(const json_t *object, const char *key);
struct phrase count_phrase(int64_t count, const char *noun);
/* "1h38m" */
struct phrase duration_phrase(int64_t seconds);
/* Local time, from Unix seconds. */
struct phrase time_phrase(const json_t *object, const char *key);
/* That field, or "-" if it is empty. */
const char *or_dash(const json_t *object, const char *key);
/* The strings of an array with commas between, or "-". The caller releases it. */
json_t *joined(const json_t *array);
/* "rebuild  [########............] 41%  210 MiB/s  1h38m left" */
struct phrase progress_phrase(const json_t *job);
int job_percent(const json_t *job);
bool job_has_ended(const json_t *job);

/* A bar on standard error, if that is a terminal. */
struct transfer_bar {
    const char *verb;
    uint64_t bytes; /* so far */
    uint64_t began, drawn;
};

/* `offset` is how far it has come in a volume of that size. */
void bar_advance(struct transfer_bar *bar, size_t bytes, uint64_t offset, uint64_t size);
void bar_end(struct transfer_bar *bar);
