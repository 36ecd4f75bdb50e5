/*
 * One attempt, as the far side sees it: a greeting, which finds its pool; for each volume the choice of a
 * base, and a stream; one finish for all of them; and its retention.
 */
#include "mgmt/replication/state.h"

#include "mgmt/common/text.h"

#define OFFERED_SNAPSHOTS_MAX 1000
#define REPLICAS "/v1/pools/{}/replicas"

/* Takes a name or an id from a reply, which is other people's bytes. */
static int take_word(const json_t *reply, const char *key, char *word, size_t size, struct error *err)
{
    const char *given = field_text(reply, key);
    if (name_check(key, given, NULL) != 0 || strlen(given) >= size)
        return error_set(err, EPROTO, "the remote's answer has no proper \"%s\"", key);
    text_copy(word, size, given);
    return 0;
}

static int find_far_pool(struct replication *replication, struct error *err)
{
    json_t *reply;
    int status =
        link_greet(replication->connection, replication->far_pool, replication->far_pool_id, &reply, err);
    if (!status && !field_text_or_null(reply, "pool")) {
        status = error_set(err, ENOENT, "remote %s has no pool \"%s\"", replication->remote,
                           replication->far_pool);
        error_next(err, "at %s: see reoctl pool list, and create or import it", replication->remote);
    }
    status = status ? status : take_word(reply, "pool", replication->far_pool, NAME_BYTES, err);
    status = status ? status : take_word(reply, "pool_id", replication->far_pool_id, ID_TEXT_BYTES, err);
    json_decref(reply);
    return status;
}

static const char *identity_of(const struct volume *snapshot, char text[ID_TEXT_BYTES])
{
    return hex_format(volume_info(snapshot)->identity, UUID_BYTES, text);
}

/*
 * The ids of the volume's snapshots by their identities, oldest first. Those with a hold of replication are
 * the likely bases, so they are there however many others have come since.
 */
static json_t *possible_bases(const struct replication *replication, size_t index)
{
    const struct volume_info *volume = volume_info(replicated_volume(replication, index));
    uint64_t left = volume->snapshot_count;
    json_t *ids = json_object();
    struct volume *snapshot;
    for (uint64_t id = 0; (snapshot = child_after(replication->replicator->pool, volume->id, id)); left--) {
        char identity[ID_TEXT_BYTES];
        id = volume_info(snapshot)->id;
        if (left <= OFFERED_SNAPSHOTS_MAX || snapshot_has_hold(snapshot, HOLD_OF_SENDER) ||
            snapshot_has_hold(snapshot, HOLD_OF_RECEIVER))
            set_number(ids, identity_of(snapshot, identity), id);
    }
    return ids;
}

static int refuse_without_base(const struct replication *replication, size_t index, struct error *err)
{
    const char *far_name = replication->volumes[index].far_name;
    error_format(err, EEXIST, "%s/%s at %s has no snapshot in common with %s", replication->far_pool,
                 far_name, replication->remote, volume_info(replicated_volume(replication, index))->name);
    error_next(err,
               "if it is another volume's, replicate with --as. Otherwise at %s: delete it, or keep it with "
               "reoctl volume promote and rename; a whole copy follows",
               replication->remote);
    return EEXIST;
}

static int check_not_itself(const struct replication *replication, size_t index, struct error *err)
{
    const struct volume_info *info = volume_info(replicated_volume(replication, index));
    char uuid[ID_TEXT_BYTES];
    if (strcmp(hex_format(info->uuid, UUID_BYTES, uuid), replication->volumes[index].far_uuid) != 0)
        return 0;
    error_format(err, EINVAL, "%s would be its own replica", info->name);
    error_next(err, "choose another pool, or another name with --as");
    return EINVAL;
}

/* Finds the replica, and the id of the newest snapshot that it has of ours: 0 if there is no replica yet. */
static int agree_on_base(struct replication *replication, size_t index, uint64_t *base_id, struct error *err)
{
    struct replicated_volume *volume = &replication->volumes[index];
    json_t *ids = possible_bases(replication, index), *arguments = json_object(), *reply, *id;
    json_t *identities = set_array(arguments, "identities");
    const char *identity;
    json_object_foreach (ids, identity, id)
        json_array_append_new(identities, json_string(identity));
    set_text(arguments, "uuid", volume->far_uuid);
    struct link_request request = {
        REPLICAS "/{}/base", {replication->far_pool, volume->far_name}, .arguments = arguments};
    int status = link_post(replication->connection, &request, &reply, err);
    *base_id = field_number(ids, field_text(reply, "base"));
    if (!status && field_text_or_null(reply, "uuid")) {
        status = take_word(reply, "name", volume->far_name, NAME_BYTES, err);
        status = status ? status : take_word(reply, "uuid", volume->far_uuid, ID_TEXT_BYTES, err);
        status = status ? status : check_not_itself(replication, index, err);
        if (!status && !*base_id)
            status = refuse_without_base(replication, index, err);
    }
    json_decref(reply);
    json_decref(ids);
    return status;
}

/* Before anything is sent, so that nothing travels for a group that cannot arrive. */
static int agree_on_bases(struct replication *replication, uint64_t *base_ids, struct error *err)
{
    int status = find_far_pool(replication, err);
    for (size_t i = 0; !status && i < replication->count; i++)
        status = agree_on_base(replication, i, &base_ids[i], err);
    return status;
}

static int send_all(struct replication *replication, const uint64_t *base_ids, json_t *receipts,
                    struct error *err)
{
    for (size_t i = 0; i < replication->count; i++) {
        const struct volume *newest =
            snapshot_named(replicated_volume(replication, i), replication->snapshot);
        char receipt[RECEIPT_TEXT_BYTES];
        if (newest && volume_info(newest)->id == base_ids[i]) /* the reply to the finish was lost */
            continue;
        int status = replication_send(replication, i, base_ids[i], receipt, err);
        if (status)
            return status;
        json_array_append_new(receipts, json_string(receipt));
    }
    return 0;
}

static int finish_all(struct replication *replication, json_t *receipts, struct error *err)
{
    struct link_request request = {REPLICAS "/finish",
                                   {replication->far_pool},
                                   .arguments = json_pack("{so}", "receipts", json_deep_copy(receipts))};
    int status = link_post(replication->connection, &request, NULL, err);
    return status == ENOENT ? EAGAIN : status; /* the far pool was reopened */
}

static int prune(struct replication *replication, struct error *err)
{
    json_t *arguments = json_pack("{ss}", "keep", replication->terms.keep),
           *names = set_array(arguments, "volumes");
    for (size_t i = 0; i < replication->count; i++)
        json_array_append_new(names, json_string(replication->volumes[i].far_name));
    struct link_request request = {REPLICAS "/prune", {replication->far_pool}, .arguments = arguments};
    return link_post(replication->connection, &request, NULL, err);
}

static int deliver(struct replication *replication, struct error *err)
{
    uint64_t base_ids[GROUP_VOLUMES_MAX];
    json_t *receipts = json_array();
    int status = agree_on_bases(replication, base_ids, err);
    if (!status && replication->failure.code == ENOSPC) /* a shorter --keep may be what makes room */
        status = prune(replication, err);
    status = status ? status : send_all(replication, base_ids, receipts, err);
    if (!status && json_array_size(receipts))
        status = finish_all(replication, receipts, err);
    json_decref(receipts);
    for (size_t i = 0; !status && i < replication->count; i++)
        if (!base_ids[i]) /* the replica is new, and this learns its uuid */
            status = agree_on_base(replication, i, &base_ids[i], err);
    return status ? status : prune(replication, err);
}

static int try_bases(struct replication *replication, struct error *err)
{
    uint64_t base_ids[GROUP_VOLUMES_MAX];
    return agree_on_bases(replication, base_ids, err);
}

static int with_link(struct replication *replication, int (*run)(struct replication *, struct error *),
                     struct error *err)
{
    const struct replicator_host *host = &replication->replicator->host;
    if (replication->stopping)
        return ECANCELED;
    int status = link_open(host->workers, host->sched, host->keyring, replication->remote,
                           &replication->connection, err);
    if (status)
        return status;
    status = run(replication, err);
    link_close(replication->connection);
    replication->connection = NULL;
    return status;
}

int replication_try(struct replication *replication, struct error *err)
{
    return with_link(replication, try_bases, err);
}

int replication_deliver(struct replication *replication, struct error *err)
{
    return with_link(replication, deliver, err);
}
