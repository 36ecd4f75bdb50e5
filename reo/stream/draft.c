/*
 * Keeping drafts: their receipts in the tree, and their end.
 *
 * A receipt is logged after the writes that its offset stands for. The log is ordered, so a receipt that
 * outlasts a crash has all of them. What lies beyond the offset is in each sector as the base or as the
 * snapshot, and the rest of the stream makes it right in either case.
 */
#include "reo/stream/draft.h"

#include "reo/stream/piece.h"

#define IDLE_SECONDS_MAX (24 * UINT64_C(3600))
#define ORPHAN_SECONDS_MAX 60 /* for a sender to be told that the volume has gone */

static struct key receipt_key(const struct volume *draft)
{
    return key_make(KEY_RECEIPT, 0, draft->info.id, 0);
}

void receipt_put(struct txn *txn, struct volume *draft)
{
    struct receipt *receipt = draft->receipt;
    receipt->used_date = store_unix_seconds(&draft->pool->store);
    receipt->used_time = store_now(&draft->pool->store);
    if (!receipt->offset)
        return;
    struct value value;
    struct encoder out = value_encoder(&value);
    struct stream_piece start = stream_start_piece(&receipt->start);
    put_varint(&out, receipt->id);
    put_varint(&out, receipt->volume_id);
    put_varint(&out, receipt->offset);
    put_varint(&out, receipt->used_date);
    put_bytes(&out, start.bytes, start.length);
    txn_put(txn, receipt_key(draft), &out);
    free(start.memory);
}

void receipt_delete(struct txn *txn, struct volume *draft)
{
    txn_delete(txn, receipt_key(draft));
    free(draft->receipt);
    draft->receipt = NULL;
}

static int load_receipt(struct pool *pool, struct key key, struct decoder *in)
{
    struct volume *draft = volume_by_id(pool, key.b);
    struct receipt receipt = {.used_time = store_now(&pool->store)};
    receipt.id = get_varint(in);
    receipt.volume_id = get_varint(in);
    receipt.offset = get_varint(in);
    receipt.used_date = get_varint(in);
    if (in->failed || !draft || !draft->draft ||
        start_piece_decode(in->bytes + in->used, in->size - in->used, &receipt.start, NULL))
        return EBADMSG;
    draft->draft_of = receipt.volume_id;
    draft->receipt = must_alloc(sizeof receipt);
    *draft->receipt = receipt;
    return 0;
}

struct volume *draft_after(struct pool *pool, uint64_t id)
{
    const struct catalogue *catalogue = pool->catalogue;
    struct volume *first = NULL;
    for (size_t i = catalogue->volumes.count; i-- > 0 && catalogue->volumes.at[i]->info.id > id;)
        first = catalogue->volumes.at[i]->draft ? catalogue->volumes.at[i] : first;
    return first;
}

int receipts_load(struct pool *pool, bool forced, struct error *err)
{
    int status = catalogue_load_kind(pool, KEY_RECEIPT, load_receipt, err);
    if (status || !forced)
        return status;
    struct txn *txn = txn_begin_unlogged(&pool->store);
    for (struct volume *draft = draft_after(pool, 0); draft; draft = draft_after(pool, draft->info.id))
        receipt_delete(txn, draft);
    txn_commit_quietly(txn);
    return 0;
}

int draft_find(struct pool *pool, uint64_t id, struct volume **draft, struct error *err)
{
    for (*draft = draft_after(pool, 0); *draft; *draft = draft_after(pool, (*draft)->info.id)) {
        if ((*draft)->receipt && (*draft)->receipt->id == id)
            return 0;
    }
    error_format(err, ENOENT,
                 "that stream is no longer being received: another has taken its place, or it was refused, "
                 "dropped, or paused for a day");
    error_next(err, "send it again");
    return ENOENT;
}

int draft_find_open(struct pool *pool, uint64_t id, struct volume **draft, struct error *err)
{
    int status = draft_find(pool, id, draft, err);
    if (status || (*draft)->receipt->has_sender)
        return status;
    error_format(err, ENOENT,
                 "that stream is no longer being received: it was interrupted, or the pool was reopened");
    error_next(err, "send it again, and it goes on where it stopped");
    return ENOENT;
}

bool spoils_draft(int status)
{
    return status && status != EAGAIN && status != ETIMEDOUT && status != EDQUOT && status != ESHUTDOWN;
}

int draft_check_volume(const struct volume *draft, struct error *err)
{
    uint64_t id = draft->receipt->volume_id;
    return !id || volume_by_id(draft->pool, id)
               ? 0
               : error_set(err, ENOENT, "volume %s was deleted while the stream came in", draft->info.name);
}

static uint64_t idle_seconds(const struct volume *draft)
{
    struct store *store = &draft->pool->store;
    uint64_t date = store_unix_seconds(store);
    return max_u64(date - min_u64(date, draft->receipt->used_date),
                   (store_now(store) - draft->receipt->used_time) / SECOND);
}

/* Until it expires. */
static uint64_t seconds_left(const struct volume *draft)
{
    bool orphan = draft->receipt->volume_id && !volume_by_id(draft->pool, draft->receipt->volume_id);
    uint64_t most = orphan ? ORPHAN_SECONDS_MAX : IDLE_SECONDS_MAX;
    return most - min_u64(most, idle_seconds(draft));
}

struct receipt_status draft_status(const struct volume *draft)
{
    const struct receipt *receipt = draft->receipt;
    struct receipt_status status = {.id = receipt->id,
                                    .draft_id = draft->info.id,
                                    .volume_id = receipt->volume_id,
                                    .size_bytes = receipt->start.size_bytes,
                                    .offset = receipt->offset,
                                    .idle_seconds = idle_seconds(draft),
                                    .seconds_left = seconds_left(draft)};
    const struct volume *volume = volume_by_id(draft->pool, receipt->volume_id);
    text_copy(status.volume, NAME_BYTES, (volume ? volume : draft)->info.name);
    text_copy(status.snapshot, NAME_BYTES, receipt->start.name);
    memcpy(status.identity, receipt->start.identity, UUID_BYTES);
    memcpy(status.base_identity, receipt->start.base_identity, UUID_BYTES);
    return status;
}

int receipt_find(struct pool *pool, uint64_t id, struct receipt_status *result, struct error *err)
{
    struct volume *draft;
    int status = draft_find(pool, id, &draft, err);
    if (!status)
        *result = draft_status(draft);
    return status;
}

bool receipt_after(struct pool *pool, uint64_t id, struct receipt_status *result)
{
    const struct volume *next = NULL;
    for (struct volume *draft = draft_after(pool, 0); draft; draft = draft_after(pool, draft->info.id)) {
        if (draft->receipt && draft->receipt->id > id && (!next || draft->receipt->id < next->receipt->id))
            next = draft;
    }
    if (next)
        *result = draft_status(next);
    return next;
}

void draft_remove(struct volume *draft)
{
    struct pool *pool = draft->pool;
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    struct txn *txn = txn_begin(&pool->store);
    receipt_delete(txn, draft);
    if (!draft->holds) {
        store_reached(&pool->store, "draft removed");
        volume_remove(txn, draft);
    }
    txn_commit(txn);
    lock_release(&pool->gate);
}

int receipt_drop(struct pool *pool, uint64_t id, struct error *err)
{
    struct volume *draft;
    if (draft_find(pool, id, &draft, NULL))
        return 0;
    draft->receipt->has_sender = false;
    int status = catalogue_begin(pool, NULL, 0, err);
    if (status)
        return status;
    if (!draft_find(pool, id, &draft, NULL))
        draft_remove(draft);
    return catalogue_end(pool, 0, err);
}

static struct volume *first_expired(struct pool *pool)
{
    struct volume *draft = draft_after(pool, 0);
    while (draft && (draft->holds || (draft->receipt && seconds_left(draft))))
        draft = draft_after(pool, draft->info.id);
    return draft;
}

bool receipts_have_expired(struct pool *pool)
{
    return first_expired(pool);
}

void receipts_expire(struct pool *pool)
{
    for (int status = 0; !status && first_expired(pool) && !catalogue_begin(pool, NULL, 0, NULL);) {
        struct volume *draft = first_expired(pool);
        if (draft)
            draft_remove(draft);
        status = catalogue_end(pool, 0, NULL);
    }
}
