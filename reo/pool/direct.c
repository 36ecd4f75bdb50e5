/*
 * The direct path. Whole chunks go once to empty bands, where no page needs an image; the caller then logs
 * only the change to its map. Whoever finds a writer's place free writes for everyone who is waiting.
 */
#include "reo/pool/state.h"

#define WRITERS_MAX 2
#define BATCH_CHUNKS 128
#define TAIL_CHUNKS_MIN 4 /* a smaller batch is not worth a band that it cannot fill */
/* On any members, a band is worth that much to a stream of small writes. */
#define GATHER_GAP_MIN MILLISECOND
#define GATHER_TIME_MAX (500 * MILLISECOND)
#define NARROW_BAND_CHUNKS 32 /* a wider band must be a quarter full */

struct direct_request {
    struct list link;
    struct chunk_write *chunks;
    size_t count, taken, unfinished;
    struct write_stream *stream;
    uint64_t came;
};

static int write_held(struct pool *pool, struct chunk_write *const *chunks, size_t count,
                      enum write_safety safety)
{
    struct page_io *pages = must_realloc(NULL, count * CHUNK_PAGES * sizeof *pages);
    uint64_t *locks = must_realloc(NULL, count * sizeof *locks);
    size_t page_count = 0;
    for (size_t i = 0; i < count; i++) {
        locks[i] = address_lock(chunks[i]->address);
        BITS_EACH (page, chunks[i]->pages) {
            const struct page *buffer = chunks[i]->buffers ? chunks[i]->buffers[page] : NULL;
            uint8_t *bytes = buffer ? buffer->bytes : chunks[i]->bytes + page * PAGE_BYTES;
            pages[page_count++] = (struct page_io){.address = chunks[i]->address + page,
                                                   .bytes = bytes,
                                                   .sum = buffer ? buffer->sum : 0,
                                                   .unsummed = !buffer};
        }
    }
    size_t lock_count = bands_lock_unless_full(&pool->exec, locks, count);
    int status = lock_count ? exec_write(&pool->exec, pages, page_count, safety) : EDQUOT;
    bands_unlock(&pool->exec, locks, lock_count);
    free(pages);
    free(locks);
    return status;
}

static void abandon(struct pool *pool, struct chunk_write *const *chunks, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        chunks_give_back(pool, chunks[i]->address, 1);
        chunks[i]->address = 0;
    }
}

/* Holds bands for the chunks while at least `least` are left. Returns how many have an address. */
static size_t hold_bands(struct pool_class *class, enum room_claim claim, struct chunk_write *const *chunks,
                         size_t count, size_t least)
{
    size_t placed = 0;
    while (count - placed >= least) {
        uint64_t address;
        size_t held = count - placed;
        if (band_hold(class, claim, &address, &held))
            break;
        for (size_t i = 0; i < held; i++)
            chunks[placed++]->address = address + i * CHUNK_PAGES;
    }
    return placed;
}

static void write_batch(struct pool_class *class, struct chunk_write *const *chunks, size_t count)
{
    struct pool *pool = class->pool;
    size_t band = class->layout->band_chunks;
    size_t least = band;
    if (band > NARROW_BAND_CHUNKS)
        least = band / 4;
    else if (count >= TAIL_CHUNKS_MIN)
        least = 1;
    size_t placed = hold_bands(class, CLAIM_USER, chunks, count, least);
    if (!placed)
        return;
    store_reached(&pool->store, "direct write");
    if (store_wait_for_room(&pool->store, request_deadline(&pool->store)) ||
        write_held(pool, chunks, placed, WRITE_WITH_LOG))
        abandon(pool, chunks, placed);
}

void stream_write_begins(struct write_stream *stream, bool durable)
{
    stream->durable = durable;
    stream->unanswered++;
    stream->depth = (unsigned)max_u64(stream->depth, stream->unanswered);
}

void stream_write_ends(const struct pool *pool, struct write_stream *stream)
{
    stream->unanswered--;
    stream->last_answered = store_now(&pool->store);
}

/* Until when the chunks that do not fill a band wait for more, before this is asked again; 0 if they do not.
 */
static uint64_t gather_deadline(const struct pool_class *class)
{
    const struct pool *pool = class->pool;
    const struct direct *direct = &class->direct;
    /* The waiting writes share the gate, so no more can come while someone asks for it. */
    if (direct->impatient || list_empty(&direct->waiting) || lock_is_awaited(&pool->gate))
        return 0;
    const struct direct_request *last = CONTAINER_OF(direct->waiting.prev, struct direct_request, link);
    const struct write_stream *stream = last->stream;
    REQUIRE(stream);
    uint64_t gap = log_gather_gap(pool->store.log);
    if (last->count >= class->layout->band_chunks && (!gap || stream->durable))
        return stream->unanswered < stream->depth ? last->came + gap / 2 : 0;
    /*
     * It also waits for the writes that can come only once others are answered: a small one would otherwise
     * go through the log, and behind a large one the members have their caches to work off.
     */
    gap = max_u64(gap, GATHER_GAP_MIN);
    bool some_go_now = direct->waiting_chunks >= class->layout->band_chunks;
    if (some_go_now || stream->unanswered > stream->waiting)
        return min_u64(store_now(&pool->store) + gap, last->came + GATHER_TIME_MAX);
    return stream->waiting < stream->depth ? max_u64(last->came, stream->last_answered) + gap : 0;
}

static size_t chunks_ready(const struct pool_class *class)
{
    size_t band = class->layout->band_chunks, waiting = class->direct.waiting_chunks;
    size_t most = max_u64(BATCH_CHUNKS / band, 1) * band;
    if (waiting >= most)
        return most;
    return store_now(&class->pool->store) < gather_deadline(class) ? waiting - waiting % band : waiting;
}

static struct chunk_write *take_chunk(struct direct *direct, struct direct_request **owner)
{
    struct direct_request *request = *owner = CONTAINER_OF(direct->waiting.next, struct direct_request, link);
    struct chunk_write *chunk = &request->chunks[request->taken++];
    direct->waiting_chunks--;
    if (request->taken == request->count) {
        list_remove(&request->link);
        if (request->stream)
            request->stream->waiting--;
        else
            direct->impatient--;
    }
    return chunk;
}

static void lead(struct pool_class *class)
{
    struct direct *direct = &class->direct;
    direct->writers++;
    fiber_yield(class->pool->store.sched); /* commands that are already queued join in */
    size_t count = chunks_ready(class);
    if (count % class->layout->band_chunks && gather_deadline(class)) {
        struct write_stream *stream = CONTAINER_OF(direct->waiting.prev, struct direct_request, link)->stream;
        stream->depth = (unsigned)max_u64(stream->unanswered, stream->depth - 1); /* some have not come */
    }
    struct chunk_write **chunks = must_alloc((count + 1) * sizeof *chunks);
    struct direct_request **owners = must_alloc((count + 1) * sizeof *owners);
    for (size_t i = 0; i < count; i++)
        chunks[i] = take_chunk(direct, &owners[i]);
    if (count)
        write_batch(class, chunks, count);
    for (size_t i = 0; i < count; i++)
        owners[i]->unfinished--;
    free(owners);
    free(chunks);
    direct->writers--;
    waitq_wake(&direct->changed);
}

void direct_write(struct pool_class *class, struct chunk_write *chunks, size_t count,
                  struct write_stream *stream)
{
    struct direct *direct = &class->direct;
    struct direct_request request = {.chunks = chunks, .count = count, .unfinished = count, .stream = stream};
    REQUIRE(count > 0);
    list_append(&direct->waiting, &request.link);
    direct->waiting_chunks += count;
    request.came = store_now(&class->pool->store);
    if (stream)
        stream->waiting++;
    else
        direct->impatient++;
    while (request.unfinished) {
        bool may_lead = direct->writers < WRITERS_MAX && request.taken < count;
        if (may_lead && chunks_ready(class))
            lead(class);
        else
            waitq_wait_until(&direct->changed, may_lead ? gather_deadline(class) : NEVER);
    }
}

int relocation_write(struct pool_class *class, enum room_claim claim, struct chunk_write *chunks,
                     size_t count)
{
    struct pool *pool = class->pool;
    struct chunk_write **list = must_alloc(count * sizeof *list);
    for (size_t i = 0; i < count; i++)
        list[i] = &chunks[i];
    /* What is left over from whole bands fills gaps, so that the result is no larger than the data. */
    size_t band = class->layout->band_chunks,
           placed = hold_bands(class, claim, list, count - count % band, band);
    int status = 0;
    while (placed < count && !(status = chunk_hold(class, claim, &chunks[placed].address)))
        placed++;
    if (!status)
        status = write_held(pool, list, count, WRITE_SYNCED);
    if (status)
        abandon(pool, list, placed);
    free(list);
    return status;
}
