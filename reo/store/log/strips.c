/*
 * Strips that are logged before they are synced.
 *
 * Whole rows go once, to a blank band, and the log says only where they lie and what their sums are. The sync
 * that makes their batch durable covers their members too, so a writer waits for one flush at most. This
 * keeps that safe:
 *
 *   - A batch is durable only once its strips are, on all but `spare` of their members. If more of those have
 * left service meanwhile, the store stops, and the next opening finds out what they kept.
 *   - A replay checks the strips of every batch that no later header proves durable. Strips that cannot be
 * recovered were never synced, so their batch is a torn one, and the log ends before it.
 *   - Such a check must not fail for strips that were synced. So nothing overwrites them, or what they
 * replaced, until they are settled: proven durable by a header that is durable itself.
 *   - Strips that a member may have missed are reported to the layer above before any header proves them
 * durable.
 */
#include "reo/store/log/state.h"

/* How long strips stay so if nobody asks. A sync empties the members' caches; a replay reads what is
 * unproven. */
#define UNSYNCED_AGE_MAX SECOND
#define PAUSE_BEFORE_SYNC (250 * MILLISECOND) /* no stream is there to be held up */
#define UNPROVEN_AGE_MAX (100 * MILLISECOND)

struct pending_strips {
    struct list link; /* in log->strips */
    uint64_t sequence, logged_at;
    uint64_t band;
    unsigned spare;
    uint64_t since;    /* members_changes before they were written */
    uint64_t unsynced; /* disks */
    uint64_t missed;   /* disks that may lack theirs, which has not been reported yet */
};

static struct pending_strips *oldest(const struct log *log)
{
    return list_empty(&log->strips) ? NULL : CONTAINER_OF(log->strips.next, struct pending_strips, link);
}

static uint64_t disks_of(const struct band_strips *strips)
{
    uint64_t disks = 0;
    for (unsigned i = 0; i < strips->count; i++)
        disks |= BIT(strips->runs[i].disk);
    return disks;
}

static struct pending_strips *add_pending(struct log *log, const struct band_strips *strips,
                                          uint64_t sequence)
{
    struct pending_strips *pending = must_alloc(sizeof *pending);
    *pending = (struct pending_strips){.sequence = sequence,
                                       .logged_at = store_now(log->store),
                                       .band = strips->band,
                                       .spare = strips->spare,
                                       .since = members_changes(log->members),
                                       .unsynced = disks_of(strips)};
    list_append(&log->strips, &pending->link);
    return pending;
}

static void drop_pending(struct pending_strips *pending)
{
    list_remove(&pending->link);
    free(pending);
}

void strips_free(struct log *log)
{
    strips_proven(log, UINT64_MAX);
}

void log_append_strips(struct log *log, const struct band_strips *strips)
{
    REQUIRE(format_keyed(log->format) && !(disks_of(strips) & ~disks_live(log->members)));
    struct value value;
    struct encoder out = value_encoder(&value);
    strips_encode(&out, strips);
    log_append(log, &(struct operation){.kind = OPERATION_STRIPS,
                                        .address = strips->band,
                                        .value = value.bytes,
                                        .length = out.used});
    if (!oldest(log))
        waitq_wake(&log->to_sync); /* it has a time to keep now */
    add_pending(log, strips, log->next);
    log->gathering.has_strips = true;
}

uint64_t strips_unsynced_disks(const struct log *log, uint64_t end)
{
    uint64_t disks = 0;
    LIST_EACH (struct pending_strips, pending, &log->strips, link) {
        if (pending->sequence >= end)
            break;
        disks |= pending->unsynced;
    }
    return disks;
}

void strips_synced(struct log *log, uint64_t end)
{
    LIST_EACH (struct pending_strips, pending, &log->strips, link) {
        if (pending->sequence >= end)
            break;
        uint64_t left = pending->unsynced & ~disks_intact(log->members, pending->since);
        pending->unsynced = 0;
        pending->missed |= left;
        if (left && bit_count(pending->missed) > pending->spare) {
            store_reached(log->store, "unsynced strips out of reach");
            store_stop(log->store, "too many members left service before its newest writes were synced");
        }
    }
}

void strips_report_missed(struct log *log, uint64_t end)
{
    struct store *store = log->store;
    LIST_EACH (struct pending_strips, pending, &log->strips, link) {
        if (pending->sequence >= end)
            break;
        if (!pending->missed)
            continue;
        store_reached(store, "strips missed");
        store->hooks.strips_missed(store->hooks.context, pending->band, pending->missed);
        pending->missed = 0;
        /* A replay would take what that member lacks for a sign that they were never synced. */
        log->unsettled_is_not_durable_below = pending->sequence + 1;
    }
}

void strips_proven(struct log *log, uint64_t proven)
{
    LIST_EACH (struct pending_strips, pending, &log->strips, link) {
        if (pending->sequence >= proven)
            break;
        drop_pending(pending);
    }
}

uint64_t log_settled(const struct log *log)
{
    return oldest(log) ? min_u64(oldest(log)->sequence, log->durable) : log->durable;
}

int log_wait_strips(struct log *log, uint64_t ticket)
{
    return oldest(log) && oldest(log)->sequence < ticket ? log_wait_settled(log, ticket, NEVER) : 0;
}

bool log_has_unsettled_strips(const struct log *log)
{
    return !list_empty(&log->strips);
}

uint64_t strips_due_at(const struct log *log)
{
    if (!oldest(log) || !log->opened)
        return NEVER;
    const struct pending_strips *newest = CONTAINER_OF(log->strips.prev, struct pending_strips, link);
    uint64_t since = max_u64(oldest(log)->logged_at, log->last_synced);
    if (newest->sequence < log->durable)
        return since + UNPROVEN_AGE_MAX;
    /* Beside a stream, the next sync brings the proof along. */
    return min_u64(since + UNSYNCED_AGE_MAX, max_u64(since, newest->logged_at) + PAUSE_BEFORE_SYNC);
}

uint64_t strips_push_proof(struct log *log)
{
    if (log->operations.count == 0)
        log_append(log, &(struct operation){.kind = OPERATION_DISCARD}); /* of no pages */
    return log_push(log);
}

/* Replay. */

/* 0, EBADMSG, or the error of its read. */
static int judge_run(const struct log *log, const struct strip_run *run, const struct transfer *read)
{
    if (read->status)
        return read->status;
    uint64_t sum = 0;
    for (uint32_t page = 0; page < run->pages; page++)
        sum = strip_sum_add(sum, page_sum(&log->format->key, read->bytes + (size_t)page * PAGE_BYTES));
    return sum == run->sum ? 0 : EBADMSG;
}

struct strips_state {
    uint64_t absent, unreadable, wrong; /* disks */
};

static struct strips_state read_strips(struct log *log, const struct band_strips *strips)
{
    struct strips_state state = {0};
    struct transfer reads[STRIP_RUNS_MAX];
    for (unsigned i = 0; i < strips->count; i++) {
        const struct strip_run *run = &strips->runs[i];
        reads[i] = (struct transfer){.disk = run->disk,
                                     .offset = run->offset,
                                     .bytes = must_alloc_pages(run->pages),
                                     .pages = run->pages,
                                     .tag = i};
    }
    transfers_run(log->members, MEMBER_READ, reads, strips->count);
    for (const struct transfer *read = reads; read < reads + strips->count; read++) {
        int status = judge_run(log, &strips->runs[read->tag], read);
        if (status == EBADMSG)
            state.wrong |= BIT(read->disk);
        else if (status == EIO)
            state.unreadable |= BIT(read->disk);
        else if (status)
            state.absent |= BIT(read->disk);
        free(read->bytes);
    }
    return state;
}

static enum strips_verdict judge_strips(const struct band_strips *strips, struct strips_state state)
{
    if (bit_count(state.absent | state.unreadable | state.wrong) <= strips->spare)
        return STRIPS_STAND;
    if (bit_count(state.wrong) > strips->spare)
        return STRIPS_TORN;
    if (bit_count(state.absent) > strips->spare)
        return STRIPS_OUT_OF_REACH;
    /* Bad sectors say nothing of whether they were synced. What they cost is reported as lost once it is
     * read. */
    if (bit_count(state.absent | state.unreadable) > strips->spare)
        return STRIPS_STAND;
    return STRIPS_PRESUMED_TORN;
}

enum strips_verdict strips_replay(struct log *log, const struct batch_header *header, const uint8_t *bytes,
                                  bool proven)
{
    struct decoder in = {.bytes = bytes + BATCH_HEADER_BYTES, .size = header->operation_bytes};
    enum strips_verdict verdict = STRIPS_STAND;
    for (struct operation operation; verdict < STRIPS_PRESUMED_TORN && operation_decode(&in, &operation);) {
        struct band_strips strips;
        if (operation.kind != OPERATION_STRIPS || !strips_decode(&operation, &strips))
            continue;
        struct pending_strips *pending = add_pending(log, &strips, header->sequence);
        if (proven) { /* but the batch that reported who missed them may not have lasted */
            pending->missed = pending->unsynced & ~log->section.whole;
            pending->unsynced = 0;
            continue;
        }
        struct strips_state state = read_strips(log, &strips);
        pending->missed = state.absent | state.unreadable | state.wrong;
        pending->unsynced &= ~pending->missed;
        enum strips_verdict own = judge_strips(&strips, state);
        verdict = own > verdict ? own : verdict;
    }
    return verdict;
}

void strips_forget_batch(struct log *log, uint64_t sequence)
{
    LIST_EACH (struct pending_strips, pending, &log->strips, link) {
        if (pending->sequence == sequence)
            drop_pending(pending);
    }
}

void log_mend_replayed(struct log *log, uint64_t (*mend)(void *context, uint64_t band, uint64_t disks),
                       void *context)
{
    LIST_EACH (struct pending_strips, pending, &log->strips, link) {
        uint64_t present = pending->missed & disks_live(log->members);
        if (!present || pending->sequence < log->durable)
            continue;
        uint64_t mended = mend(context, pending->band, present);
        pending->missed &= ~present;
        pending->unsynced |= mended;
        /* The opening's label will prove the strips, so it must itself say who lacks them. */
        BITS_EACH (disk, present & ~mended & trusted_disks(log->members))
            disk_suspect_blameless(log->members, (unsigned)disk);
    }
}

void log_end_opening(struct log *log)
{
    strips_report_missed(log, log->next);
    strips_proven(log, log->section.opening_start);
    log->opened = true;
    waitq_wake(&log->to_sync);
}
