/* The keyring in etcd. Every round brings all of it, so checking a token asks nobody. */
#include "server/cluster/state.h"

#define VIEW_PATIENCE (2 * SECOND)

json_t *cluster_keyring_entries(const struct cluster *cluster, const char *kind)
{
    return json_object_get(cluster->keyring, kind);
}

int cluster_keyring_refresh(struct cluster *cluster, struct error *err)
{
    round_await(cluster, cluster_now(cluster) + VIEW_PATIENCE);
    return cluster_has_lease(cluster) ? 0 : refuse_without_lease(cluster, err);
}

static int commit(struct cluster *cluster, struct etcd_transaction *transaction, struct error *err)
{
    int status = etcd_commit(cluster->etcd, transaction, NULL, err);
    if (!status)
        round_await(cluster, cluster_now(cluster) + VIEW_PATIENCE);
    return status;
}

int cluster_keyring_amend(struct cluster *cluster, const char *kind, const char *name, const json_t *entry,
                          struct error *err)
{
    struct etcd_transaction transaction = {0};
    char key[ETCD_KEY_BYTES];
    key_of(kind, name, key);
    etcd_if_modified(&transaction, key, field_number(cluster->keyring_revisions, key + strlen(KEY_PREFIX)));
    etcd_put(&transaction, key, entry, 0);
    return commit(cluster, &transaction, err);
}

int cluster_keyring_change(struct cluster *cluster, const char *kind, const char *name, const json_t *entry,
                           bool replace, struct error *err)
{
    struct etcd_transaction transaction = {0};
    char key[ETCD_KEY_BYTES];
    key_of(kind, name, key);
    if (!replace)
        etcd_if_created(&transaction, key, 0);
    if (entry)
        etcd_put(&transaction, key, entry, 0);
    else
        etcd_delete(&transaction, key);
    int status = commit(cluster, &transaction, err);
    return status == ESTALE ? error_set(err, EEXIST, "%s is taken", name) : status;
}
