/* What a change of members or layout means beyond its success: sentences in the reply's "notices". */
#pragma once

#include "mgmt/call.h"

/* Sets "unused". `pool` is NULL for one that does not exist yet. */
void set_unused(json_t *object, const struct unused_room *unused, const char *pool);

/* These add to call->reply. */
void notice_capacity(struct api_call *call, uint64_t before);
void notice_unused(struct api_call *call);
void notice_small_spares(struct api_call *call);
void notice_log_copies(struct api_call *call);
/* After a call that may have brought a key. */
void notice_key_file(struct api_call *call);
/* After a rekey. */
void notice_old_key(struct api_call *call);
void notice_class_waits(struct api_call *call, const char *name);
/* After a volume has been given another class. */
void notice_class_change(struct api_call *call, const char *before);
/* For a create or a migration. It also sets "unused" in the preview's object. */
void notice_preview(struct api_call *call, json_t *object, const struct layout_preview *preview);
