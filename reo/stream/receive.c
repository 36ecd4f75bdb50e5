/*
 * Receiving a stream. Its pieces are written to a draft: a volume that nobody sees, and that starts out as
 * the base. draft.c keeps it across crashes, and finish.c makes it the replica's content.
 *
 * A replica that holds just the base lends its own line to the draft, and waits on a fork. So years of
 * streams leave one line, and not a chain that every read has to walk.
 */
#include "reo/base/units.h"
#include "reo/stream/draft.h"
#include "reo/stream/piece.h"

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
    uint64_t free_bytes = class_free_pages(default_class(pool)) * PAGE_BYTES;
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

static bool is_meant_for(const struct volume *draft, const char *name, const struct volume *volume)
{
    return volume ? draft->receipt->volume_id == volume->info.id
                  : !draft->receipt->volume_id && strcmp(draft->info.name, name) == 0;
}

/* The volume's earlier stream, and those that were given up: their room must not count against a new one. */
static void remove_rivals(struct pool *pool, const char *name, const struct volume *volume)
{
    uint64_t id = 0;
    for (struct volume *draft; (draft = draft_after(pool, id));) {
        id = draft->info.id;
        if (!draft->receipt || is_meant_for(draft, name, volume))
            draft_remove(draft);
    }
}

/* The snapshots may have been renamed since. */
static bool is_same_stream(const struct stream_start *a, const struct stream_start *b)
{
    return memcmp(a->identity, b->identity, UUID_BYTES) == 0 &&
           memcmp(a->base_identity, b->base_identity, UUID_BYTES) == 0 && a->size_bytes == b->size_bytes &&
           a->block_bytes == b->block_bytes;
}

/* A draft sees its base through its own line, so it needs neither that snapshot nor the volume's content. */
static struct volume *draft_to_resume(struct pool *pool, const char *name, const struct volume *volume,
                                      const struct stream_start *start)
{
    for (struct volume *draft = draft_after(pool, 0); draft; draft = draft_after(pool, draft->info.id)) {
        const struct receipt *receipt = draft->receipt;
        if (receipt && receipt->offset && is_meant_for(draft, name, volume) &&
            is_same_stream(&receipt->start, start))
            return draft;
    }
    return NULL;
}

static void admit_sender(struct txn *txn, struct volume *draft, const struct volume *volume,
                         const struct stream_start *start)
{
    struct receipt *receipt = draft->receipt;
    if (receipt->offset != start->size_bytes)
        receipt->id = draft->pool->next_volume++;
    receipt->start = *start;
    receipt->volume_id = volume ? volume->info.id : 0;
    receipt->was_replica = volume && volume->info.replica_of;
    receipt->has_sender = true;
    receipt->next = NO_PIECE_YET;
    receipt_put(txn, draft);
    pool_put(txn, draft->pool);
}

/* The earlier sender's last piece may still be under way. */
static int resume(struct volume *draft, const struct volume *volume, const struct stream_start *start,
                  struct error *err)
{
    struct pool *pool = draft->pool;
    draft->receipt->has_sender = false;
    while (draft->holds)
        fiber_sleep(pool->store.sched, MILLISECOND);
    int status = catalogue_wait_for_room(pool, err);
    if (status)
        return status;
    store_reached(&pool->store, "receipt resumed");
    struct txn *txn = txn_begin(&pool->store);
    admit_sender(txn, draft, volume, start);
    txn_commit_quietly(txn);
    return 0;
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
    admit_sender(txn, draft, volume, start);
    return draft;
}

static int begin_afresh(struct pool *pool, const char *name, struct volume *volume,
                        const struct stream_start *start, struct volume **draft, struct error *err)
{
    struct volume *base;
    int status = find_base(pool, name, volume, start, &base, err);
    if (status)
        return status;
    remove_rivals(pool, name, volume);
    if ((status = check_room(pool, start, err)) ||
        (volume && (status = reservation_check_whole(volume, start->size_bytes, "the stream", err))))
        return status;
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    struct txn *txn = txn_begin(&pool->store);
    *draft = add_draft(txn, pool, name, volume, base, start);
    txn_commit_quietly(txn);
    lock_release(&pool->gate);
    if ((*draft)->info.size_bytes != start->size_bytes &&
        (status = volume_set_size(*draft, start->size_bytes, err)))
        draft_remove(*draft);
    return status;
}

/* The caller's sync makes the offset durable. */
static int begin(struct pool *pool, const char *name, const struct stream_start *start,
                 struct receipt_status *result, struct error *err)
{
    struct volume *volume = strchr(name, '@') ? NULL : volume_find(pool, name);
    int status = check_format(pool, err);
    if (status || (status = stream_check_news(pool, name, volume, start, err)))
        return status;
    struct volume *draft = draft_to_resume(pool, name, volume, start);
    status = draft ? resume(draft, volume, start, err) : begin_afresh(pool, name, volume, start, &draft, err);
    if (!status)
        *result = draft_status(draft);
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

static bool comes_next(const struct volume *draft, const struct data_piece *data)
{
    const struct receipt *receipt = draft->receipt;
    bool in_order =
        receipt->next == NO_PIECE_YET ? data->offset <= receipt->offset : data->offset == receipt->next;
    return in_order && !draft->holds && data->end <= receipt->start.size_bytes;
}

/* The draft is held, so it stays, and gets no other sender. It may be given up meanwhile. */
static int store_piece(struct piece_writing *writing, struct error *err)
{
    struct volume *draft = writing->draft;
    struct pool *pool = draft->pool;
    uint64_t id = draft->receipt->id, end = writing->data.end;
    int status = end > draft->receipt->offset ? write_runs(writing, err) : 0;
    if (status || (status = catalogue_wait_for_room(pool, err)) ||
        (status = draft_find_open(pool, id, &draft, err)))
        return status;
    draft->receipt->next = end;
    draft->receipt->offset = max_u64(draft->receipt->offset, end);
    struct txn *txn = txn_begin(&pool->store);
    receipt_put(txn, draft);
    txn_commit(txn);
    return 0;
}

static int add_piece(struct volume *draft, const uint8_t *piece, size_t length, struct error *err)
{
    struct piece_writing *writing = must_alloc(sizeof *writing);
    writing->draft = draft;
    int status = data_piece_decode(piece, length, stream_id(&draft->receipt->start), &writing->data, err);
    if (!status && !comes_next(draft, &writing->data))
        status =
            error_set(err, EINVAL, "the stream is damaged: a piece is missing, repeated or out of order");
    status = status ? status : draft_check_volume(draft, err);
    volume_hold(draft);
    status = status ? status : store_piece(writing, err);
    volume_drop(draft);
    free(writing);
    return status;
}

int receipt_add(struct pool *pool, uint64_t id, const uint8_t *piece, size_t length, struct error *err)
{
    struct volume *draft;
    int status = pool_enter(pool, true, err);
    if (status)
        return status;
    /* If it has no sender any more, another is about to take it up. */
    if (!(status = draft_find_open(pool, id, &draft, err)) &&
        spoils_draft(status = add_piece(draft, piece, length, err)) &&
        !draft_find_open(pool, id, &draft, NULL))
        (void)receipt_drop(pool, id, NULL);
    pool_leave(pool);
    return status;
}
