/* Members as people name them: by a path, which may be relative, a reo:// URL, or the start of an id. */
#pragma once

#include "mgmt/common/json.h"

/*
 * The name for reod, whose working directory is not ours; NULL if it is not UTF-8. If `may_be_id`, an id
 * stays as it is.
 */
json_t *member_value(const char *word, bool may_be_id);
/* `member` is one of a pool's in the API. */
bool member_is_named(const json_t *member, const char *word);
