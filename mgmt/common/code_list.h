/* The built-in codes. reoctl knows them too, for whoever is choosing one before there is a server. */
#pragma once

#include <jansson.h>

/* A page whose items are {"name", "summary", "widths", "survives"}, all strings. */
json_t *code_list_json(void);
