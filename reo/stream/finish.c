/*
 * Finishing a stream. One transaction gives the draft's line to the replica, with the snapshot on it. The log
 * is ordered, so that is durable only with all the data.
 */
#include "reo/stream/draft.h"

#include <inttypes.h>

struct volume *snapshot_with_identity(const struct volume *volume, const uint8_t *identity)
{
    struct volume *other = volume_after(volume->pool, volume->info.id);
    while (other && (other->info.parent_id != volume->info.id ||
                     memcmp(other->info.identity, identity, UUID_BYTES) != 0))
        other = volume_after(volume->pool, other->info.id);
    return other;
}

int stream_check_news(struct pool *pool, const char *name, const struct volume *volume,
                      const struct stream_start *start, struct error *err)
{
    const char *pool_name = pool->store.format->name;
    const struct volume *same = volume ? snapshot_with_identity(volume, start->identity) : NULL;
    if (same) {
        error_format(err, EEXIST, "%s/%s@%s is that snapshot already", pool_name, name, same->info.name);
        error_next(err, "send a later one, with --from that");
    } else if (volume && !start->base_name[0]) {
        error_format(err, EEXIST, "volume %s/%s already exists, and a whole stream makes a new one",
                     pool_name, name);
        error_next(err, "receive it under another name, or send it --from a snapshot that both have");
    } else if (volume && snapshot_find(volume, start->name)) {
        error_format(err, EEXIST, "%s/%s@%s already exists, and is another snapshot than the stream's",
                     pool_name, name, start->name);
        error_next(err, "delete it, or send a snapshot of another name");
    } else {
        return volume ? 0 : name_check("volume", name, err);
    }
    return EEXIST;
}

/* A snapshot with the sender's identity must have the sender's content. */
static int check_nothing_lost(struct volume *draft, struct error *err)
{
    struct store *store = &draft->pool->store;
    uint64_t offset;
    int status = store_error(store, lost_in_volume(draft, &offset), err);
    if (status || offset == UINT64_MAX)
        return status;
    error_format(err, EIO,
                 "pool %s has lost data at byte %" PRIu64
                 " of %s, so the snapshot would differ from the sender's",
                 store->format->name, offset, draft->info.name);
    error_next(err, "receive a whole stream under another name, or delete the volume first");
    return EIO;
}

/* Anything may have happened to the volume since the start. */
static int check_finishable(const struct volume *draft, const struct volume *volume, struct error *err)
{
    const struct receipt *receipt = draft->receipt;
    const char *name = (volume ? volume : draft)->info.name;
    uint64_t reached = receipt->next == NO_PIECE_YET ? receipt->offset : receipt->next;
    if (reached != receipt->start.size_bytes || draft->holds)
        return error_set(err, EINVAL, "the stream is cut short");
    if (!receipt->volume_id)
        return volume_name_free(draft->pool, name, err);
    if (!volume)
        return draft_check_volume(draft, err);
    if (receipt->was_replica && !volume->info.replica_of)
        return error_set(err, EBUSY, "volume %s was promoted while the stream came in", name);
    return stream_check_news(draft->pool, name, volume, &receipt->start, err);
}

/* The two change lines, and the draft takes the volume's old one with it. */
static void take_over(struct volume *volume, struct volume *draft)
{
    struct line *old = volume->line, *new = draft->line;
    volume_set_line(draft, NULL);
    volume_set_line(volume, new);
    volume_set_line(draft, old);
    volume->info.size_bytes = draft->info.size_bytes;
    volume->info.used_bytes = draft->info.used_bytes;
    if (volume->move_from || draft->move_from || volume->pool->sort_from)
        volume_class_change(volume, volume->class_id);
}

static void publish(struct txn *txn, struct volume *draft, struct volume *volume, char saved[NAME_BYTES])
{
    struct stream_start start = draft->receipt->start;
    receipt_delete(txn, draft);
    if (volume && !volume->info.replica_of) {
        snapshot_name(volume, "before-receive", saved);
        if (strcmp(saved, start.name) == 0)
            snapshot_name(volume, "before-this-receive", saved);
        snapshot_add(txn, volume, saved, false);
    }
    if (volume) {
        take_over(volume, draft);
    } else {
        draft->draft = false;
        draft->info.sync_always = true;
    }
    struct volume *replica = volume ? volume : draft,
                  *snapshot = snapshot_add(txn, replica, start.name, false);
    memcpy(snapshot->info.identity, start.identity, UUID_BYTES);
    snapshot->info.created = start.created;
    replica->info.replica_of = snapshot->info.id;
    volume_put(txn, snapshot);
    volume_put(txn, replica);
    if (volume)
        volume_remove(txn, draft);
}

static int check_draft(struct pool *pool, uint64_t id, struct volume **draft, struct error *err)
{
    int status = draft_find_open(pool, id, draft, err);
    if (status)
        return status;
    if (!(status = check_nothing_lost(*draft, err)))
        status = check_finishable(*draft, volume_by_id(pool, (*draft)->receipt->volume_id), err);
    if (spoils_draft(status))
        draft_remove(*draft);
    return status;
}

static int check_reservations(struct volume *const *drafts, size_t count, struct error *err)
{
    struct volume_claim claims[RECEIPTS_AT_ONCE_MAX];
    size_t claimed = 0;
    for (size_t i = 0; i < count; i++) {
        struct volume *volume = volume_by_id(drafts[i]->pool, drafts[i]->receipt->volume_id);
        if (volume && volume->info.reserved)
            claims[claimed++] = claim_of(volume, drafts[i]->info.size_bytes);
    }
    return claims_check(claims, claimed, "the stream", err);
}

/* The catalogue lock keeps what was checked true. A whole draft takes no more writes. */
static int finish(struct pool *pool, const uint64_t *ids, size_t count, struct receipt_status *results,
                  struct error *err)
{
    struct volume *drafts[RECEIPTS_AT_ONCE_MAX];
    for (size_t i = 0; i < count; i++) {
        int status = check_draft(pool, ids[i], &drafts[i], err);
        if (status)
            return status;
        drafts[i]->receipt->next = drafts[i]->info.size_bytes;
    }
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    int status = check_reservations(drafts, count, err);
    struct txn *txn = txn_begin(&pool->store);
    for (size_t i = 0; i < count && !status; i++) {
        results[i] = draft_status(drafts[i]);
        publish(txn, drafts[i], volume_by_id(pool, results[i].volume_id), results[i].saved);
    }
    txn_commit_quietly(txn);
    lock_release(&pool->gate);
    return status;
}

int receipts_finish(struct pool *pool, const uint64_t *ids, size_t count, struct receipt_status *results,
                    struct error *err)
{
    if (count == 0 || count > RECEIPTS_AT_ONCE_MAX)
        return error_set(err, EINVAL, "1 to %d streams can be finished together", RECEIPTS_AT_ONCE_MAX);
    for (size_t i = 0; i < count; i++) {
        for (size_t j = 0; j < i; j++) {
            if (ids[i] == ids[j])
                return error_set(err, EINVAL, "receipt %" PRIu64 " is named twice", ids[i]);
        }
    }
    int status = catalogue_begin(pool, NULL, 0, err);
    return status ? status : catalogue_end(pool, finish(pool, ids, count, results, err), err);
}

int receipt_finish(struct pool *pool, uint64_t id, struct receipt_status *result, struct error *err)
{
    return receipts_finish(pool, &id, 1, result, err);
}
