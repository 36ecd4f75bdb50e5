/* Routes about hosts: the machines that targets allow by name, each with its own secrets. */
#include "mgmt/common/chap.h"
#include "mgmt/handlers.h"

/* With these, the keyring fits a file of the state directory. */
#define HOSTS_MAX 256

static json_t *host_json(const char *name, const json_t *entry)
{
    json_t *object = json_object();
    set_text(object, "name", name);
    json_array_extend(set_array(object, "initiators"), json_object_get(entry, "initiators"));
    set_text(object, "chap_user", field_text_or_null(entry, "chap_user"));
    set_text(object, "mutual_user", field_text_or_null(entry, "mutual_user"));
    return object;
}

static json_t *targets_of(const struct api_call *call, const char *name)
{
    return call->host->exports->targets_of_host(call->host->context, name);
}

static void add_targets(const struct api_call *call, json_t *host)
{
    json_object_set_new(host, "targets", targets_of(call, field_text(host, "name")));
}

int list_hosts(struct api_call *call)
{
    int status = call_list_keyring(call, KEYRING_HOSTS, host_json);
    const json_t *hosts = json_object_get(call->reply, KEYRING_HOSTS);
    for (size_t i = 0; i < json_array_size(hosts); i++)
        add_targets(call, json_array_get(hosts, i));
    return status;
}

static int check_room(struct api_call *call, const char *name, bool replace)
{
    struct keyring *keyring = call->host->keyring;
    int status = keyring->refresh(keyring, call->err);
    const json_t *hosts = keyring->entries(keyring, KEYRING_HOSTS);
    bool exists = json_object_get(hosts, name);
    if (!status && exists && !replace) {
        status = error_set(call->err, EEXIST, "a host named %s already exists", name);
        error_next(call->err, "to give it other initiators or secrets, repeat with --force");
    } else if (!status && !exists && json_object_size(hosts) >= HOSTS_MAX) {
        status = error_set(call->err, EINVAL, "there are %d hosts, which is the most", HOSTS_MAX);
        error_next(call->err, "delete one that reoctl host list shows");
    }
    return status;
}

static void add_notices(struct api_call *call)
{
    static const char *const keys[] = {"chap_secret", "mutual_secret"};
    json_t *notices = set_array(call->reply, "notices");
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        if (json_object_get(call->arguments, keys[i]))
            chap_secret_notices(field_text(call->arguments, keys[i]), "host create --force", notices);
}

static int store_host(struct api_call *call, const char *name)
{
    const struct api_host *host = call->host;
    bool force = field_flag(call->arguments, "force");
    json_t *entry = json_object();
    int status = name_check("host", name, call->err);
    status = status ? status : check_room(call, name, force);
    status = status ? status : host->exports->make_host(host->context, call->arguments, entry, call->err);
    status =
        status ? status : host->keyring->change(host->keyring, KEYRING_HOSTS, name, entry, force, call->err);
    if (!status) {
        call->reply = host_json(name, entry);
        add_targets(call, call->reply);
        add_notices(call);
        call_created(call, true);
    }
    json_decref(entry);
    return status;
}

/* Each gateway has acted on the change by the time that it answers. */
static void spread(struct api_call *call, json_t *text)
{
    call_spread_change(call, text);
    call->host->exports->follow_hosts(call->host->context);
}

int create_host(struct api_call *call)
{
    const char *name = field_text(call->arguments, "name");
    int status = call->request->forwarded ? 0 : store_host(call, name);
    if (!status)
        spread(call, json_format("host %s %s", name,
                                 field_flag(call->arguments, "force") ? "created or replaced" : "created"));
    return status;
}

static int check_not_allowed(struct api_call *call, const char *name)
{
    struct keyring *keyring = call->host->keyring;
    json_t *targets = targets_of(call, name);
    int status = 0;
    if (json_array_size(targets) && json_object_get(keyring->entries(keyring, KEYRING_HOSTS), name)) {
        status = error_set(call->err, EBUSY, "target %s allows host %s", item_text(targets, 0), name);
        error_next(call->err,
                   "take it off with reoctl target set, or cut it off everywhere at once with --force");
    }
    json_decref(targets);
    return status;
}

int delete_host(struct api_call *call)
{
    const char *name = field_text(call->path, "host");
    int status = 0;
    if (!call->request->forwarded) {
        status = field_flag(call->arguments, "force") ? 0 : check_not_allowed(call, name);
        status = status ? status : call_remove_from_keyring(call, KEYRING_HOSTS, "host", name);
    }
    if (!status)
        spread(call, json_format("host %s deleted", name));
    return status;
}
