/* Small JSON helpers. mgmt/common/ is what reod shares with its clients. */
#pragma once

#include "reo/base/base.h"

#include <jansson.h>

/* Never fails: bytes that are not UTF-8, as in a path or a message that was cut short, become '?'. */
json_t *json_text(const char *text);
json_t *json_format(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Why a text could not be parsed, in words for users. */
const char *json_fault(const json_error_t *error);

void set_text(json_t *object, const char *key, const char *text); /* NULL sets null */
void set_number(json_t *object, const char *key, int64_t number);
void set_flag(json_t *object, const char *key, bool flag);
/* These add an empty container and lend it. */
json_t *set_array(json_t *object, const char *key);
json_t *set_object(json_t *object, const char *key);
json_t *append_object(json_t *array);

/* "", 0 or false if there is no such field. */
const char *field_text(const json_t *object, const char *key);
int64_t field_number(const json_t *object, const char *key);
bool field_flag(const json_t *object, const char *key);
bool field_is(const json_t *object, const char *key, const char *text);
/* NULL if there is no such field. */
const char *field_text_or_null(const json_t *object, const char *key);

const char *item_text(const json_t *array, size_t index);
bool array_has_text(const json_t *array, const char *text);
/* Appends `text` unless it is there, and tells whether it did. */
bool array_add_text(json_t *array, const char *text);
