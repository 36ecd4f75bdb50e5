/* The gateways and pools as etcd has them. */
#include "server/cluster/state.h"

#include "mgmt/common/text.h"
#include "mgmt/features.h"

#include <stdio.h>

const char *key_of(const char *folder, const char *name, char key[ETCD_KEY_BYTES])
{
    snprintf(key, ETCD_KEY_BYTES, KEY_PREFIX "%s/%s", folder, name);
    return key;
}

struct peer *peer_find(const struct cluster *cluster, const char *name)
{
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        if (strcmp(peer->name, name) == 0)
            return peer;
    return NULL;
}

struct peer *peer_add(struct cluster *cluster, const char *name)
{
    struct peer *peer = must_alloc(sizeof *peer);
    struct list *after = cluster->peers.next;
    text_copy(peer->name, sizeof peer->name, name);
    turnstile_init(&peer->dialling, cluster->sched);
    while (after != &cluster->peers && strcmp(CONTAINER_OF(after, struct peer, link)->name, name) < 0)
        after = after->next;
    list_append(after, &peer->link);
    return peer;
}

struct shared_pool *pool_find(const struct cluster *cluster, const char *name)
{
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link)
        if (strcmp(pool->name, name) == 0)
            return pool;
    return NULL;
}

struct shared_pool *pool_find_by_id(const struct cluster *cluster, const uint8_t id[UUID_BYTES])
{
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link)
        if (memcmp(pool->id, id, UUID_BYTES) == 0)
            return pool;
    return NULL;
}

struct shared_pool *pool_add(struct cluster *cluster, const char *name)
{
    struct shared_pool *pool = must_alloc(sizeof *pool);
    struct list *after = cluster->pools.next;
    pool->cluster = cluster;
    pool->owner_since = cluster_now(cluster);
    text_copy(pool->name, sizeof pool->name, name);
    turnstile_init(&pool->mirroring, cluster->sched);
    list_init(&pool->users);
    list_init(&pool->lanes);
    while (after != &cluster->pools && strcmp(CONTAINER_OF(after, struct shared_pool, link)->name, name) < 0)
        after = after->next;
    list_append(after, &pool->link);
    group_spawn(&cluster->stewards, steward_run, pool);
    return pool;
}

struct pool *pool_open_here(const struct shared_pool *pool)
{
    const struct cluster *cluster = pool->cluster;
    return cluster->host->served_pool(cluster->host_context, pool->name);
}

bool locations_are_remote(const json_t *locations)
{
    for (size_t i = 0; i < json_array_size(locations); i++)
        if (!location_is_remote(item_text(locations, i)))
            return false;
    return true;
}

bool pool_has_local_members(const struct shared_pool *pool)
{
    return !locations_are_remote(json_object_get(pool->record, "members"));
}

static const json_t *entry_at(const json_t *entries, const char *folder, const char *name)
{
    char key[ETCD_KEY_BYTES];
    return json_object_get(entries, key_of(folder, name, key) + strlen(KEY_PREFIX));
}

static json_t *value_of(const json_t *entry)
{
    return json_object_get(entry, "value");
}

/* The name in a key of that folder, or NULL. */
static const char *name_in(const char *key, const char *folder)
{
    size_t length = strlen(folder);
    bool inside = strncmp(key, folder, length) == 0 && key[length] == '/';
    return inside && name_check(folder, key + length + 1, NULL) == 0 ? key + length + 1 : NULL;
}

static void add_newcomers(struct cluster *cluster, const json_t *entries)
{
    const char *key, *name;
    json_t *entry;
    json_object_foreach ((json_t *)entries, key, entry) {
        if (((name = name_in(key, "roster")) || (name = name_in(key, "gateways"))) &&
            !peer_find(cluster, name))
            peer_add(cluster, name);
        if (((name = name_in(key, "pools")) || (name = name_in(key, "owners"))) &&
            !pool_find(cluster, name) && !cluster->leaving)
            pool_add(cluster, name);
    }
}

static void update_features(struct cluster *cluster, struct peer *peer, const json_t *entries)
{
    const json_t *listing = entry_at(entries, "roster", peer->name),
                 *presence = entry_at(entries, "gateways", peer->name);
    json_t *listed = json_object_get(value_of(listing), "features"),
           *announced = json_object_get(value_of(presence), "features");
    peer->listing_revision = field_number(listing, "modified");
    peer->presence_revision = field_number(presence, "created");
    peer->listing_outdated =
        presence && (feature_lacking(listed, announced) || feature_lacking(announced, listed));
    if (peer == cluster->self)
        return;
    json_decref(peer->features);
    peer->features = json_incref(presence ? announced : listed);
}

static void update_peer(struct cluster *cluster, struct peer *peer, const json_t *entries)
{
    const json_t *listing = value_of(entry_at(entries, "roster", peer->name));
    const json_t *presence = entry_at(entries, "gateways", peer->name);
    uint64_t lease = field_number(presence, "lease"), before = peer->lease;
    peer->listed = listing || presence;
    peer->drained = field_flag(listing, "drained");
    if (listing && peer != cluster->self)
        peer->port_group = (uint16_t)field_number(listing, "port_group");
    update_features(cluster, peer, entries);
    json_decref(peer->keys);
    peer->keys = json_incref(json_object_get(value_of(presence), "keys"));
    if (lease == before)
        return;
    peer->lease = lease;
    peer->up_since = cluster_now(cluster);
    peer->unreachable = false;
    peer->next_dial = 0;
    text_copy(peer->address, sizeof peer->address, field_text(value_of(presence), "address"));
    if (peer == cluster->self)
        return;
    log_line("gateway %s is %s", peer->name, lease ? "up" : "down");
    peer_hang_up(peer);
    if (before)
        paths_lost(cluster, peer);
}

static void update_pool(struct shared_pool *pool, const json_t *entries)
{
    struct cluster *cluster = pool->cluster;
    const json_t *record = entry_at(entries, "pools", pool->name),
                 *owner = entry_at(entries, "owners", pool->name);
    uint64_t term = field_number(owner, "created");
    json_decref(pool->record);
    pool->record = json_incref(value_of(record));
    pool->record_revision = field_number(record, "modified");
    if (pool->record && !hex_parse(field_text(pool->record, "id"), pool->id, UUID_BYTES))
        memset(pool->id, 0, UUID_BYTES);
    pool->heir = peer_find(cluster, field_text(value_of(entry_at(entries, "heirs", pool->name)), "gateway"));
    pool->last_owner = pool->owner ? pool->owner : pool->last_owner;
    pool->owner = peer_find(cluster, field_text(value_of(owner), "gateway"));
    pool->owner_lease = field_number(owner, "lease");
    if (term != pool->owner_term)
        pool->owner_since = cluster_now(cluster);
    pool->owner_term = term;
    /* A round may have been asked before our claim and answered after it. */
    if (pool_is_ours(pool) && cluster->revision >= pool->fence.term && term != pool->fence.term &&
        pool->record)
        pool_halt(pool);
}

static void update_keyring(struct cluster *cluster, const json_t *entries)
{
    static const char *const kinds[] = {KEYRING_TOKENS, KEYRING_REMOTES, KEYRING_HOSTS};
    json_decref(cluster->keyring);
    json_decref(cluster->keyring_revisions);
    cluster->keyring = json_object();
    cluster->keyring_revisions = json_object();
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        json_t *by_name = set_object(cluster->keyring, kinds[i]), *entry;
        const char *key, *name;
        json_object_foreach ((json_t *)entries, key, entry)
            if ((name = name_in(key, kinds[i]))) {
                json_object_set(by_name, name, value_of(entry));
                set_number(cluster->keyring_revisions, key, field_number(entry, "modified"));
            }
    }
}

void view_apply(struct cluster *cluster, const json_t *entries)
{
    update_keyring(cluster, entries);
    add_newcomers(cluster, entries);
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        update_peer(cluster, peer, entries);
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link)
        update_pool(pool, entries);
}
