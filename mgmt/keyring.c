/* What the routes about tokens, hosts and remotes share. */
#include "mgmt/call.h"

static int by_name(const void *a, const void *b)
{
    return strcmp(*(const char *const *)a, *(const char *const *)b);
}

int call_list_keyring(struct api_call *call, const char *kind,
                      json_t *(*describe)(const char *name, const json_t *entry))
{
    struct keyring *keyring = call->host->keyring;
    int status = keyring->refresh(keyring, call->err);
    if (status)
        return status;
    json_t *entries = keyring->entries(keyring, kind), *entry;
    const char **names = must_alloc(json_object_size(entries) * sizeof *names), *name;
    size_t count = 0;
    json_object_foreach (entries, name, entry)
        names[count++] = name;
    qsort(names, count, sizeof *names, by_name);
    call->reply = json_object();
    json_t *list = set_array(call->reply, kind);
    for (size_t i = 0; i < count; i++)
        json_array_append_new(list, describe(names[i], json_object_get(entries, names[i])));
    free(names);
    return 0;
}

int call_remove_from_keyring(struct api_call *call, const char *kind, const char *noun, const char *name)
{
    struct keyring *keyring = call->host->keyring;
    int status = keyring->refresh(keyring, call->err);
    if (status)
        return status;
    if (json_object_get(keyring->entries(keyring, kind), name))
        return keyring->change(keyring, kind, name, NULL, true, call->err);
    error_format(call->err, ENOENT, "there is no %s \"%.64s\"", noun, name);
    error_next(call->err, "see reoctl %s list", noun);
    return ENOENT;
}

void call_spread_change(struct api_call *call, json_t *text)
{
    const struct api_host *host = call->host;
    if (call->request->forwarded)
        (void)host->keyring->refresh(host->keyring, call->err);
    host->pools->note_all(host->context, call->request->caller.token, json_string_value(text));
    json_decref(text);
    json_decref(call_ask_peers(call));
}
