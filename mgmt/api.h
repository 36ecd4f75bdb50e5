/* The API without its transport. docs/api.md describes it, and mgmt/routes.c lists it. */
#pragma once

#include "mgmt/common/version.h"
#include "mgmt/host.h"

#define API_BODY_BYTES_MAX MIB
#define API_NESTING_MAX 16
#define VOLUME_NAME_BYTES (2 * NAME_BYTES)

struct api;

/* Copies `host`. */
struct api *api_create(const struct api_host *host);
/* No request may be in progress. */
void api_destroy(struct api *api);
/* Whether this is a named token, and whose. */
bool api_identify(struct api *api, const char *token, struct api_caller *caller);
/* Waits. The caller has checked the token, and releases reply->body. */
void api_dispatch(struct api *api, const struct api_request *request, struct api_reply *reply);

/*
 * Waits. For a request about a pool that cannot go to its owner: if it asks for the status, answers with what
 * this gateway can tell, and returns true.
 */
bool api_status_without_owner(struct api *api, const struct api_request *request, const char *pool,
                              struct api_reply *reply);
/* Waits briefly. This gateway's problems: an array under each pool's name, and its own under "". */
json_t *api_problems(struct api *api);

/* "VOL" or "VOL@SNAP". Returns `name`. */
const char *volume_full_name(struct volume *volume, char name[VOLUME_NAME_BYTES]);
