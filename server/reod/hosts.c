#include "server/reod/hosts.h"

#include "server/block/hosts.h"

static int read_initiators(struct initiator_host *host, const json_t *names, struct error *err)
{
    if (!json_array_size(names) || json_array_size(names) > HOST_INITIATORS_MAX)
        return error_set(err, EINVAL, "a host has from 1 to %d initiator names", HOST_INITIATORS_MAX);
    for (size_t i = 0; i < json_array_size(names); i++) {
        const char *name = item_text(names, i);
        int status = initiator_name_check(name, err);
        if (status)
            return status;
        if (!host_has_initiator(host, name))
            text_copy(host->initiators[host->initiator_count++], IQN_BYTES, name);
    }
    return 0;
}

static int read_arguments(struct initiator_host *host, const json_t *arguments, struct error *err)
{
    text_copy(host->name, sizeof host->name, field_text(arguments, "name"));
    int status = read_initiators(host, json_object_get(arguments, "initiators"), err);
    if (!status)
        status = chap_account_read(&host->chap, field_text(arguments, "chap_user"),
                                   field_text_or_null(arguments, "chap_secret"), "chap", err);
    if (!status)
        status = chap_account_read(&host->mutual, field_text(arguments, "mutual_user"),
                                   field_text_or_null(arguments, "mutual_secret"), "mutual", err);
    return status;
}

static void seal_account(struct keyring *keyring, const struct chap_account *account, json_t *entry,
                         const char *user_key, const char *secret_key)
{
    if (!account->user[0])
        return;
    set_text(entry, user_key, account->user);
    json_object_set_new(entry, secret_key, keyring->seal(keyring, account->secret));
}

int hosts_make_entry(void *context, const json_t *arguments, json_t *entry, struct error *err)
{
    struct registry *registry = context;
    struct initiator_host *host = must_alloc(sizeof *host);
    hosts_follow_changes(registry);
    int status = read_arguments(host, arguments, err);
    status = status ? status : gateway_check_host(registry->gateway, host, err);
    if (!status) {
        json_t *initiators = set_array(entry, "initiators");
        for (size_t i = 0; i < host->initiator_count; i++)
            array_add_text(initiators, host->initiators[i]);
        seal_account(registry->keyring, &host->chap, entry, "chap_user", "chap_secret");
        seal_account(registry->keyring, &host->mutual, entry, "mutual_user", "mutual_secret");
    }
    hosts_free(host, 1);
    return status;
}

static void add_target(void *list, const char *pool, const char *target)
{
    json_array_append_new(list, json_format("%s/%s", pool, target));
}

json_t *hosts_targets(void *context, const char *name)
{
    const struct registry *registry = context;
    json_t *list = json_array();
    gateway_each_target_of_host(registry->gateway, name, add_target, list);
    return list;
}

/* An entry that has half of an account is damaged, and must not pass for one without CHAP. */
static int unseal_account(struct keyring *keyring, struct chap_account *account, const json_t *entry,
                          const char *user_key, const char *secret_key)
{
    char secret[KEYRING_SECRET_BYTES];
    const char *sealed = field_text_or_null(entry, secret_key);
    int status = sealed ? keyring->unseal(keyring, sealed, secret, NULL) : 0;
    status = status
                 ? status
                 : chap_account_read(account, field_text(entry, user_key), sealed ? secret : NULL, "", NULL);
    explicit_bzero(secret, sizeof secret);
    return status;
}

static bool read_entry(struct keyring *keyring, struct initiator_host *host, const char *name,
                       const json_t *entry)
{
    text_copy(host->name, sizeof host->name, name);
    return read_initiators(host, json_object_get(entry, "initiators"), NULL) == 0 &&
           unseal_account(keyring, &host->chap, entry, "chap_user", "chap_secret") == 0 &&
           unseal_account(keyring, &host->mutual, entry, "mutual_user", "mutual_secret") == 0;
}

/* A host that cannot be read is left out, which its targets say in status, and is tried again. */
void hosts_follow(void *context)
{
    struct registry *registry = context;
    json_t *entries = registry->keyring->entries(registry->keyring, KEYRING_HOSTS), *entry;
    struct initiator_host *hosts = must_alloc(json_object_size(entries) * sizeof *hosts);
    const char *name;
    size_t count = 0;
    json_object_foreach (entries, name, entry) {
        if (read_entry(registry->keyring, &hosts[count], name, entry))
            count++;
        else
            explicit_bzero(&hosts[count], sizeof *hosts);
    }
    json_decref(registry->followed_hosts);
    registry->followed_hosts = count == json_object_size(entries) ? json_deep_copy(entries) : json_null();
    gateway_set_hosts(registry->gateway, hosts, count);
}

void hosts_follow_changes(struct registry *registry)
{
    const json_t *entries = registry->keyring->entries(registry->keyring, KEYRING_HOSTS);
    bool any = json_object_size(entries) || registry->followed_hosts;
    if (any && !json_equal(entries, registry->followed_hosts))
        hosts_follow(registry);
}
