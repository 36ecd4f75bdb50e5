/* Routes about exports, targets and sessions. */
#include "mgmt/common/chap.h"
#include "mgmt/handlers.h"

#include <inttypes.h>
#include <stdio.h>

static int finish(struct api_call *call, int status, const char *outcome)
{
    if (status)
        return status;
    call_note(call, "%s %s%s", field_text(call->path, "volume"), outcome,
              field_flag(call->arguments, "nbd") ? " (NBD)" : "");
    return show_volume(call);
}

static void add_notices(struct api_call *call)
{
    const char *secret = field_text_or_null(call->arguments, "chap_secret");
    json_t *notices = json_array();
    if (secret)
        chap_secret_notices(secret, "target set", notices);
    if (call->reply && json_array_size(notices))
        json_object_set(call->reply, "notices", notices);
    json_decref(notices);
}

int export_volume(struct api_call *call)
{
    int status = call->host->exports->create(call->host->context, call->volume, call->arguments, call->err);
    status = finish(call, status, "exported");
    add_notices(call);
    return status;
}

int unexport_volume(struct api_call *call)
{
    int status =
        call->host->exports->remove(call->host->context, call->volume, field_flag(call->arguments, "nbd"),
                                    field_flag(call->arguments, "force"), call->err);
    return finish(call, status, "unexported");
}

/* Takes `items`. */
static void add_all(struct list_page *page, const char *pool, json_t *items)
{
    for (size_t i = 0; i < json_array_size(items); i++) {
        json_t *item = json_array_get(items, i);
        char key[3 * NAME_BYTES];
        snprintf(key, sizeof key, "%s/%s/%016" PRIx64, pool, field_text(item, "name"),
                 field_number(item, "id"));
        page_add(page, key, json_incref(item));
    }
    json_decref(items);
}

static int add_targets(struct api_call *call, struct hosted_pool *hosted, void *page)
{
    if (hosted->pool)
        add_all(page, hosted->name,
                call->host->exports->targets(call->host->context, hosted->pool, call->request->local_host));
    return 0;
}

int list_targets(struct api_call *call)
{
    return page_of_pools(call, add_targets);
}

int show_target(struct api_call *call)
{
    const struct api_host *host = call->host;
    const char *name = field_text(call->path, "target");
    json_t *targets = host->exports->targets(host->context, call->pool, call->request->local_host);
    for (size_t i = 0; i < json_array_size(targets); i++)
        if (field_is(json_array_get(targets, i), "name", name))
            call->reply = json_incref(json_array_get(targets, i));
    json_decref(targets);
    if (call->reply)
        return 0;
    error_format(call->err, ENOENT, "there is no target %s/%.100s", call->hosted->name, name);
    error_next(call->err, "reoctl target list shows them");
    return ENOENT;
}

int set_target(struct api_call *call)
{
    const struct api_host *host = call->host;
    const char *name = field_text(call->path, "target");
    int status = host->exports->target_set(host->context, call->pool, name, call->arguments, call->err);
    if (status)
        return status;
    call_note(call, "access rules of target %s changed", name);
    status = show_target(call);
    add_notices(call);
    return status;
}

static int add_sessions(struct api_call *call, struct hosted_pool *hosted, void *page)
{
    json_t *sessions = NULL;
    int status = hosted->pool
                     ? call->host->exports->sessions(call->host->context, hosted->pool, &sessions, call->err)
                     : 0;
    add_all(page, hosted->name, sessions);
    return status;
}

int list_sessions(struct api_call *call)
{
    return page_of_pools(call, add_sessions);
}
