#pragma once

#include "mgmt/common/json.h"
#include "reo/pool.h"

/* Adds its health and its discards to a "Member" of mgmt/schemas.c. */
void set_care(json_t *object, const struct member_status *member);
