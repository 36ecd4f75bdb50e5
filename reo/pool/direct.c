/*
 * The direct path. Whole chunks go once to empty bands, where no page needs an image; the caller then logs
 * only the change to its map. Whoever finds a writer's place free writes for everyone who is waiting.
 */
#include "reo/pool/state.h"

#define WRITERS_MAX 2
#define BATCH_CHUNKS 128
#define TAIL_CHUNKS_MIN 4     /* a smaller batch is not worth a band that it cannot fill */
#define NARROW_BAND_CHUNKS 32 /* a wider band must be a quarter full */

struct direct_request {
    struct list link;
    struct chunk_write *chunks;
    size_t count;
    bool done;
};

typedef ARRAY(struct chunk_write *) chunk_array;

static int write_held(struct pool *pool, struct chunk_write *const *chunks, size_t count)
{
    struct page_io *pages = must_realloc(NULL, count * CHUNK_PAGES * sizeof *pages);
    uint64_t *locks = must_realloc(NULL, count * sizeof *locks);
    size_t page_count = 0;
    for (size_t i = 0; i < count; i++) {
        locks[i] = address_lock(chunks[i]->address);
        BITS_EACH (page, chunks[i]->pages) {
            const struct page *buffer = chunks[i]->buffers ? chunks[i]->buffers[page] : NULL;
            uint8_t *bytes = buffer ? buffer->bytes : chunks[i]->bytes + page * PAGE_BYTES;
            pages[page_count++] =
                (struct page_io){.address = chunks[i]->address + page,
                                 .bytes = bytes,
                                 .sum = buffer ? buffer->sum : page_sum(&pool->store.format->key, bytes)};
        }
    }
    size_t lock_count = bands_lock_unless_full(&pool->exec, locks, count);
    int status = lock_count ? exec_write(&pool->exec, pages, page_count) : EDQUOT;
    bands_unlock(&pool->exec, locks, lock_count);
    free(pages);
    free(locks);
    return status;
}

static void abandon(struct pool *pool, struct chunk_write *const *chunks, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        struct txn *txn = txn_begin(&pool->store);
        chunk_abandon(txn, pool, chunks[i]->address);
        txn_commit(txn);
        chunks[i]->address = 0;
    }
}

/* Holds bands for the chunks while at least `least` are left. Returns how many have an address. */
static size_t hold_bands(struct pool *pool, enum room_claim claim, struct chunk_write *const *chunks,
                         size_t count, size_t least)
{
    size_t placed = 0;
    while (count - placed >= least) {
        uint64_t address;
        size_t held = count - placed;
        if (band_hold(pool, claim, &address, &held))
            break;
        for (size_t i = 0; i < held; i++)
            chunks[placed++]->address = address + i * CHUNK_PAGES;
    }
    return placed;
}

static void write_batch(struct pool *pool, struct chunk_write *const *chunks, size_t count)
{
    size_t band = pool->new_layout->band_chunks;
    size_t least = band;
    if (band > NARROW_BAND_CHUNKS)
        least = band / 4;
    else if (count >= TAIL_CHUNKS_MIN)
        least = 1;
    size_t placed = hold_bands(pool, CLAIM_USER, chunks, count, least);
    if (!placed)
        return;
    store_reached(&pool->store, "direct write");
    if (store_wait_for_room(&pool->store, request_deadline(&pool->store)) || write_held(pool, chunks, placed))
        abandon(pool, chunks, placed);
}

static void lead(struct pool *pool)
{
    struct direct *direct = &pool->direct;
    direct->writers++;
    fiber_yield(pool->store.sched); /* commands that are already queued join in */
    struct list taken;
    list_init(&taken);
    chunk_array chunks = {0};
    while (chunks.count < max_u64(BATCH_CHUNKS, pool->new_layout->band_chunks) &&
           !list_empty(&direct->waiting)) {
        struct direct_request *request =
            CONTAINER_OF(list_pop(&direct->waiting), struct direct_request, link);
        list_append(&taken, &request->link);
        for (size_t i = 0; i < request->count; i++)
            *ARRAY_ADD(&chunks) = &request->chunks[i];
    }
    if (chunks.count)
        write_batch(pool, chunks.at, chunks.count);
    free(chunks.at);
    for (struct list *node; (node = list_pop(&taken));)
        CONTAINER_OF(node, struct direct_request, link)->done = true;
    direct->writers--;
    waitq_wake(&direct->done);
}

void direct_write(struct pool *pool, struct chunk_write *chunks, size_t count)
{
    struct direct *direct = &pool->direct;
    struct direct_request request = {.chunks = chunks, .count = count};
    list_append(&direct->waiting, &request.link);
    while (!request.done) {
        if (direct->writers < WRITERS_MAX && !list_empty(&direct->waiting))
            lead(pool);
        else
            waitq_wait(&direct->done);
    }
    list_remove(&request.link);
}

int relocation_write(struct pool *pool, struct chunk_write *chunks, size_t count)
{
    struct chunk_write **list = must_alloc(count * sizeof *list);
    for (size_t i = 0; i < count; i++)
        list[i] = &chunks[i];
    /* What is left over from whole bands fills gaps, so that the result is no larger than the data. */
    size_t band = pool->new_layout->band_chunks,
           placed = hold_bands(pool, CLAIM_RESERVE, list, count - count % band, band);
    int status = 0;
    while (placed < count && !(status = chunk_hold(pool, CLAIM_RESERVE, &chunks[placed].address)))
        placed++;
    if (!status)
        status = write_held(pool, list, count);
    if (status)
        abandon(pool, list, placed);
    free(list);
    return status;
}
