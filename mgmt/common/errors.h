/* The API's one error shape, and how it maps to errno values and HTTP statuses. */
#pragma once

#include "mgmt/common/json.h"

/* Refusals of the API itself, as errno values that no disk or engine call gives. */
#define API_UNAUTHORIZED EKEYEXPIRED
#define API_FORBIDDEN EKEYREVOKED
#define API_WRONG_METHOD EBADRQC
#define API_TOO_LARGE EMSGSIZE
#define API_TOO_MANY EUSERS

/* Gives {"error": {"code", "message", "next"}} and its HTTP status. */
json_t *error_to_json(int code, const struct error *err, int *status);
/* Fills `err` from such a reply, or from the status alone if it has another shape. Returns the errno value.
 */
int error_from_json(const json_t *reply, long status, struct error *err);
/* Every stable code. */
json_t *error_codes_json(void);
