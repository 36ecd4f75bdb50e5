/*
 * Receiving a stream. Its pieces are written to a draft: a volume that nobody sees, and that starts out as
 * the base. One transaction then gives the draft's line to the replica, with the snapshot on it. The log is
 * ordered, so that is durable only with all the data. A draft that a crash leaves behind is deleted.
 *
 * A replica that holds just the base lends its own line to the draft, and waits on a fork. So years of
 * streams leave one line, and not a chain that every read has to walk.
 */
#include "reo/base/units.h"
#include "reo/stream/piece.h"
#include "reo/volume/catalogue.h"

#define IDLE_TIME_MAX (3600 * SECOND)

struct receipt {
    struct stream_start start;
    uint64_t volume_id; /* 0 for a new volume, which gets the draft's name */
    bool was_replica;
    uint64_t offset, last_used;
};

static struct volume *snapshot_with_identity(const struct volume *volume, const uint8_t *identity)
{
    struct volume *other = volume_after(volume->pool, volume->info.id);
    while (other && (other->info.parent_id != volume->info.id ||
                     memcmp(other->info.identity, identity, UUID_BYTES) != 0))
        other = volume_after(volume->pool, other->info.id);
    return other;
}

/* Whether the volume, which may be NULL, can take the snapshot. */
static int check_news(struct pool *pool, const char *name, const struct volume *volume,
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

static int find_base(struct pool *pool, const char *name, const struct volume *volume,
                     const struct stream_start *start, struct volume **base, struct error *err)
{
    *base = volume ? snapshot_with_identity(volume, start->base_identity) : NULL;
    if (*base && (*base)->info.block_bytes != start->block_bytes)
        return error_set(err, EINVAL, "the stream has another block size than its base %s", start->base_name);
    if (*base || !start->base_name[0])
        return 0;
    error_format(err, ENOENT, "the stream has the changes since the snapshot %s, %s %s/%s%s",
                 start->base_name, volume ? "which" : "and there is no volume", pool->store.format->name,
                 name,
                 !volume                                   ? ""
                 : snapshot_find(volume, start->base_name) ? " lacks: its snapshot of that name is another"
                                                           : " lacks");
    error_next(err, "receive that one first, or send this one --from a snapshot that both have");
    return ENOENT;
}

/* Filling the pool in vain would stop its other volumes meanwhile. An incremental stream does not tell its
 * length. */
static int check_room(struct pool *pool, const struct stream_start *start, struct error *err)
{
    struct room room = class_room(default_class(pool));
    uint64_t free_bytes = (room.empty + room.gaps) * PAGE_BYTES;
    char texts[2][UNIT_TEXT_BYTES];
    if (start->base_name[0] || start->mapped_bytes <= free_bytes || line_to_purge(pool))
        return 0;
    return error_set(err, ENOSPC, "the stream holds %s, and pool %s has %s free",
                     size_format(start->mapped_bytes, texts[0]), pool->store.format->name,
                     size_format(free_bytes, texts[1]));
}

static int check_format(const struct pool *pool, struct error *err)
{
    const struct pool_format *format = pool->store.format;
    if (format_has_replicas(format))
        return 0;
    error_format(err, EINVAL,
                 "receiving needs the format feature replicas, which pool %s lacks until it is upgraded",
                 format->name);
    error_next(err, "reoctl pool upgrade %s --yes --wait", format->name);
    return EINVAL;
}

static struct volume *draft_after(struct pool *pool, uint64_t id)
{
    struct volume *volume = any_volume_after(pool, id);
    while (volume && !volume->draft)
        volume = any_volume_after(pool, volume->info.id);
    return volume;
}

/* The catalogue lock is held. One that is being written to goes once that has ended. */
static void remove_draft(struct volume *draft)
{
    struct pool *pool = draft->pool;
    free(draft->receipt);
    draft->receipt = NULL;
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    struct txn *txn = txn_begin(&pool->store);
    if (!draft->holds) {
        store_reached(&pool->store, "draft removed");
        volume_remove(txn, draft);
    }
    txn_commit(txn);
    lock_release(&pool->gate);
}

/* The volume's earlier stream, and those that were given up: their room must not count against a new one. */
static void remove_rivals(struct pool *pool, const char *name, uint64_t volume_id)
{
    uint64_t id = 0;
    for (struct volume *draft; (draft = draft_after(pool, id));) {
        id = draft->info.id;
        if (!draft->receipt ||
            (draft->receipt->volume_id == volume_id && (volume_id || strcmp(draft->info.name, name) == 0)))
            remove_draft(draft);
    }
}

static struct line *borrow_line(struct txn *txn, struct volume *replica)
{
    struct line *line = replica->line;
    store_reached(&replica->pool->store, "draft on its replica's line");
    volume_set_line(replica, line_add(txn, replica->pool, line, line_freeze(txn, replica)));
    volume_put(txn, replica);
    return line;
}

static struct volume *add_draft(struct txn *txn, struct pool *pool, const char *name, struct volume *volume,
                                const struct volume *base, const struct stream_start *start)
{
    struct volume_info like = {.size_bytes = base ? base->info.size_bytes : start->size_bytes,
                               .used_bytes = base ? base->info.used_bytes : 0,
                               .block_bytes = start->block_bytes};
    struct volume *draft = volume_add(txn, pool, &like, name);
    draft->draft = true;
    draft->draft_of = volume ? volume->info.id : 0;
    draft->class_id = volume ? volume->class_id : 0;
    draft->move_from = volume ? volume->move_from : 0;
    if (base && volume->info.replica_of == base->info.id)
        volume_set_line(draft, borrow_line(txn, volume));
    else
        volume_set_line(draft, line_add(txn, pool, base ? base->line : NULL, base ? base->epoch : 0));
    volume_put(txn, draft);
    draft->receipt = must_alloc(sizeof *draft->receipt);
    *draft->receipt =
        (struct receipt){*start, volume ? volume->info.id : 0, volume && volume->info.replica_of,
                         .last_used = store_now(&pool->store)};
    return draft;
}

static struct receipt_status describe(const struct volume *draft)
{
    const struct receipt *receipt = draft->receipt;
    struct receipt_status status = {.id = draft->info.id,
                                    .volume_id = receipt->volume_id,
                                    .size_bytes = receipt->start.size_bytes,
                                    .offset = receipt->offset};
    const struct volume *volume = volume_by_id(draft->pool, receipt->volume_id);
    text_copy(status.volume, NAME_BYTES, (volume ? volume : draft)->info.name);
    text_copy(status.snapshot, NAME_BYTES, receipt->start.name);
    return status;
}

static int begin(struct pool *pool, const char *name, const struct stream_start *start,
                 struct receipt_status *result, struct error *err)
{
    struct volume *volume = strchr(name, '@') ? NULL : volume_find(pool, name), *base;
    int status = check_format(pool, err);
    if (status || (status = check_news(pool, name, volume, start, err)) ||
        (status = find_base(pool, name, volume, start, &base, err)))
        return status;
    remove_rivals(pool, name, volume ? volume->info.id : 0);
    if ((status = check_room(pool, start, err)))
        return status;
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    struct txn *txn = txn_begin(&pool->store);
    struct volume *draft = add_draft(txn, pool, name, volume, base, start);
    txn_commit_quietly(txn);
    lock_release(&pool->gate);
    *result = describe(draft);
    if (draft->info.size_bytes != start->size_bytes &&
        (status = volume_set_size(draft, start->size_bytes, err)))
        remove_draft(draft);
    return status;
}

int receipt_begin(struct pool *pool, const char *volume_name, const uint8_t *piece, size_t length,
                  struct receipt_status *result, struct error *err)
{
    struct stream_start start;
    int status = start_piece_decode(piece, length, &start, err);
    if (status || (status = catalogue_begin(pool, NULL, 0, err)))
        return status;
    return catalogue_end(pool, begin(pool, volume_name, &start, result, err), err);
}

static int find_draft(struct pool *pool, uint64_t id, struct volume **draft, struct error *err)
{
    *draft = volume_by_id(pool, id);
    if (*draft && (*draft)->receipt)
        return 0;
    error_format(err, ENOENT,
                 "that stream is no longer being received: the pool was reopened, another stream has taken "
                 "its place, or it paused for an hour");
    error_next(err, "send it again");
    return ENOENT;
}

int receipt_find(struct pool *pool, uint64_t id, struct receipt_status *result, struct error *err)
{
    struct volume *draft;
    int status = find_draft(pool, id, &draft, err);
    if (!status)
        *result = describe(draft);
    return status;
}

int receipt_drop(struct pool *pool, uint64_t id, struct error *err)
{
    struct volume *draft = volume_by_id(pool, id);
    if (!draft || !draft->draft)
        return 0;
    free(draft->receipt); /* if it cannot go now, it expires */
    draft->receipt = NULL;
    int status = catalogue_begin(pool, NULL, 0, err);
    if (status)
        return status;
    if ((draft = volume_by_id(pool, id)))
        remove_draft(draft);
    return catalogue_end(pool, 0, err);
}

struct piece_writing {
    struct volume *draft;
    struct data_piece data;
    const uint8_t *from[PIECE_RUNS_MAX];
};

/* A short last page goes as a whole, where volume_unmap would write zeros to it. */
static int unmap_run(struct volume *draft, const struct changed_range *run)
{
    struct volume_access access;
    uint64_t end = run->offset + run->length;
    end = end == draft->info.size_bytes ? divide_up(end, PAGE_BYTES) * PAGE_BYTES : end;
    int status = access_begin(&access, draft, run->offset, run->length, true);
    return status
               ? status
               : access_end_write(&access, range_unmap(draft, run->offset, end - run->offset, true), false);
}

static int write_run(void *argument, size_t index)
{
    struct piece_writing *writing = argument;
    const struct changed_range *run = &writing->data.runs[index];
    return run->unmapped
               ? unmap_run(writing->draft, run)
               : volume_write(writing->draft, run->offset, run->length, writing->from[index], false);
}

static int write_runs(struct piece_writing *writing, struct error *err)
{
    struct store *store = &writing->draft->pool->store;
    const uint8_t *next = writing->data.data;
    for (size_t i = 0; i < writing->data.count; i++) {
        writing->from[i] = next;
        next += writing->data.runs[i].unmapped ? 0 : writing->data.runs[i].length;
    }
    int status = fibers_each(store->sched, writing->data.count, write_run, writing);
    if (status == ENOSPC)
        return error_set(err, ENOSPC, "pool %s has no room for the rest of the stream", store->format->name);
    return store_error(store, status, err);
}

static int check_volume_is_there(const struct volume *draft, struct error *err)
{
    uint64_t id = draft->receipt->volume_id;
    return !id || volume_by_id(draft->pool, id)
               ? 0
               : error_set(err, ENOENT, "volume %s was deleted while the stream came in", draft->info.name);
}

static int add_piece(struct volume *draft, const uint8_t *piece, size_t length, struct error *err)
{
    const struct receipt *receipt = draft->receipt;
    struct piece_writing *writing = must_alloc(sizeof *writing);
    struct data_piece *data = &writing->data;
    writing->draft = draft;
    int status = data_piece_decode(piece, length, stream_id(&receipt->start), data, err);
    if (!status && (draft->holds || data->offset != receipt->offset || data->end > receipt->start.size_bytes))
        status =
            error_set(err, EINVAL, "the stream is damaged: a piece is missing, repeated or out of order");
    status = status ? status : check_volume_is_there(draft, err);
    volume_hold(draft);
    status = status ? status : write_runs(writing, err);
    volume_drop(draft);
    if (!status && !(status = find_draft(draft->pool, draft->info.id, &draft, err))) {
        draft->receipt->offset = data->end;
        draft->receipt->last_used = store_now(&draft->pool->store);
    }
    free(writing);
    return status;
}

int receipt_add(struct pool *pool, uint64_t id, const uint8_t *piece, size_t length, struct error *err)
{
    struct volume *draft;
    int status = pool_enter(pool, true, err);
    if (status)
        return status;
    if (!(status = find_draft(pool, id, &draft, err)) && (status = add_piece(draft, piece, length, err)))
        (void)receipt_drop(pool, id, NULL);
    pool_leave(pool);
    return status;
}

/* Anything may have happened to the volume since the start. */
static int check_finishable(const struct volume *draft, const struct volume *volume, struct error *err)
{
    const struct receipt *receipt = draft->receipt;
    const char *name = (volume ? volume : draft)->info.name;
    if (receipt->offset != receipt->start.size_bytes || draft->holds)
        return error_set(err, EINVAL, "the stream is cut short");
    if (!receipt->volume_id)
        return volume_name_free(draft->pool, name, err);
    if (!volume)
        return check_volume_is_there(draft, err);
    if (receipt->was_replica && !volume->info.replica_of)
        return error_set(err, EBUSY, "volume %s was promoted while the stream came in", name);
    return check_news(draft->pool, name, volume, &receipt->start, err);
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
    if (volume && !volume->info.replica_of) {
        snapshot_name(volume, "before-receive", saved);
        if (strcmp(saved, start.name) == 0)
            snapshot_name(volume, "before-this-receive", saved);
        snapshot_add(txn, volume, saved, false);
    }
    if (volume) {
        take_over(volume, draft);
    } else {
        free(draft->receipt);
        draft->receipt = NULL;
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

static int finish(struct pool *pool, uint64_t id, struct receipt_status *result, struct error *err)
{
    struct volume *draft;
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    int status = find_draft(pool, id, &draft, err);
    struct volume *volume = status ? NULL : volume_by_id(pool, draft->receipt->volume_id);
    if (!status && !(status = check_finishable(draft, volume, err))) {
        *result = describe(draft);
        struct txn *txn = txn_begin(&pool->store);
        publish(txn, draft, volume, result->saved);
        txn_commit_quietly(txn);
    }
    lock_release(&pool->gate);
    if (status && draft && draft->draft)
        remove_draft(draft);
    return status;
}

int receipt_finish(struct pool *pool, uint64_t id, struct receipt_status *result, struct error *err)
{
    int status = catalogue_begin(pool, NULL, 0, err);
    return status ? status : catalogue_end(pool, finish(pool, id, result, err), err);
}

static const struct volume *expired_after(struct pool *pool, uint64_t id)
{
    const struct volume *draft = draft_after(pool, id);
    while (draft && draft->receipt &&
           (draft->holds || store_now(&pool->store) - draft->receipt->last_used <= IDLE_TIME_MAX))
        draft = draft_after(pool, draft->info.id);
    return draft;
}

bool receipts_have_expired(struct pool *pool)
{
    return expired_after(pool, 0);
}

void receipts_expire(struct pool *pool)
{
    uint64_t id = 0;
    for (const struct volume *draft; (draft = expired_after(pool, id));) {
        id = draft->info.id;
        (void)receipt_drop(pool, id, NULL);
    }
}
