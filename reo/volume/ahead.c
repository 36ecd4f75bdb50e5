/*
 * Reading ahead of sequential readers, into the cache.
 *
 * A piece holds its chunks exclusively while it is read. So a reader that catches up waits for it and does
 * not read them again, and no write comes between the read and the cache. What is in flight or waits for its
 * reader is bounded by a share of the cache.
 */
#include "reo/volume/catalogue.h"

#define STREAK_MIN 3
#define PIECES_IN_WINDOW 4
#define WINDOW_BYTES_MIN MIB
#define WINDOW_BYTES_MAX (8 * MIB)
/* With quicker members, a large read costs less than copying it through the cache. */
#define SLOW_ANSWER MILLISECOND
#define DEPTH_MEMORY (250 * MILLISECOND)

struct read_ahead {
    struct pool *pool;
    uint64_t volume_id, stream_start;
    uint64_t first, end; /* chunks */
};

static bool lacks_member(const struct pool *pool)
{
    return member_disks(pool->store.members) & ~disks_live(pool->store.members);
}

static void read_chunks(struct volume *volume, uint64_t first, uint64_t end)
{
    uint64_t *addresses = must_realloc(NULL, (end - first) * CHUNK_PAGES * sizeof *addresses);
    size_t count = 0;
    struct chunk_view view;
    for (uint64_t chunk = first; chunk < end; chunk++) {
        if (volume_view(volume, chunk, ALL_PAGES, &view))
            break; /* the reader meets any error again */
        BITS_EACH (page, view.written)
            addresses[count++] = view.places[page];
    }
    store_reached(&volume->pool->store, "read ahead");
    pool_read_ahead(volume->pool, addresses, count);
    free(addresses);
}

/* Requests that came together with the one that asked for the piece have begun to read for themselves. */
static uint64_t first_not_overtaken(const struct volume *volume, const struct read_ahead *ahead)
{
    for (size_t i = 0; i < READ_STREAMS_MAX; i++) {
        if (volume->streams[i].start == ahead->stream_start && volume->streams[i].reads)
            return volume->streams[i].next / CHUNK_BYTES;
    }
    return 0;
}

/* 0 if the chunk has none, or its map cannot be read. */
static uint64_t band_of_chunk(struct volume *volume, uint64_t chunk)
{
    struct chunk_view view;
    int status = volume_view(volume, chunk, ALL_PAGES, &view);
    return !status && view.written ? address_lock(view.places[__builtin_ctz(view.written)]) : 0;
}

/*
 * Where a piece that would begin or end at the chunk does so: at the next change of band, if that is near.
 * Without a member, whoever reads a part of a band reads the rest too, and the next piece would read it
 * again.
 */
static uint64_t piece_boundary(struct volume *volume, uint64_t chunk, uint64_t reach)
{
    uint64_t band = lacks_member(volume->pool) ? band_of_chunk(volume, chunk - 1) : 0;
    for (uint64_t next = chunk; band && next <= chunk + reach; next++) {
        if (band_of_chunk(volume, next) != band)
            return next;
    }
    return chunk;
}

/* It does not hold the volume, so that it never makes a deletion fail; the gate keeps the volume there. */
static void read_piece(void *argument)
{
    struct read_ahead *ahead = argument;
    struct pool *pool = ahead->pool;
    lock_take(&pool->gate, LOCK_SHARED);
    struct volume *volume = volume_by_id(pool, ahead->volume_id);
    if (volume && !pool->store.stopped) {
        uint64_t first = piece_boundary(volume, ahead->first, ahead->end - ahead->first);
        uint64_t end = piece_boundary(volume, ahead->end, ahead->end - ahead->first);
        first = max_u64(first, first_not_overtaken(volume, ahead));
        for (uint64_t chunk = first; chunk < end; chunk++)
            key_lock(&pool->catalogue->chunks, chunk_lock(volume->line, chunk), LOCK_EXCLUSIVE);
        if (first < end)
            read_chunks(volume, first, end);
        for (uint64_t chunk = first; chunk < end; chunk++)
            key_unlock(&pool->catalogue->chunks, chunk_lock(volume->line, chunk));
    }
    lock_release(&pool->gate);
    pool->catalogue->chunks_being_read_ahead -= ahead->end - ahead->first;
    free(ahead);
}

/* The stream that the read continues. Otherwise it begins one, in place of the one that has rested longest.
 */
static struct read_stream *follow(struct volume *volume, uint64_t offset, size_t length)
{
    struct read_stream *streams = volume->streams;
    size_t index = 0;
    while (index < READ_STREAMS_MAX - 1 && streams[index].next != offset)
        index++;
    struct read_stream stream =
        streams[index].next == offset ? streams[index] : (struct read_stream){.start = offset};
    stream.next = offset + length;
    stream.reads++;
    memmove(streams + 1, streams, index * sizeof *streams);
    streams[0] = stream;
    return &streams[0];
}

/* How far to be ahead, in chunks. It grows with the stream, so a short one wastes little. */
static uint64_t window_chunks(const struct pool *pool, const struct read_stream *stream, size_t length)
{
    uint64_t share = pool->cache.limit * PAGE_BYTES / 8;
    bool slow_members = disks_answer_time(pool->store.members) >= SLOW_ANSWER;
    if (share < WINDOW_BYTES_MIN || (length > READ_KEEP_BYTES_MAX && !slow_members))
        return 0;
    uint64_t most = slow_members ? min_u64(WINDOW_BYTES_MAX, share) : WINDOW_BYTES_MIN;
    return min_u64(max_u64(2 * (stream->next - stream->start), WINDOW_BYTES_MIN), most) / CHUNK_BYTES;
}

/*
 * Whether the volume's readers keep the members busy by themselves. While something else is the limit, most
 * of their requests wait there and are not seen here. They come back as soon as the members are.
 */
static bool readers_are_deep(struct volume *volume)
{
    uint64_t now = store_now(&volume->pool->store);
    if (volume->bytes_being_read >= WINDOW_BYTES_MAX / 2)
        volume->deep_until = now + DEPTH_MEMORY;
    return now < volume->deep_until;
}

void read_ahead_consider(struct volume *volume, uint64_t offset, size_t length)
{
    struct pool *pool = volume->pool;
    struct read_stream *stream = follow(volume, offset, length);
    bool deep = readers_are_deep(volume);
    if (stream->reads <= STREAK_MIN || (deep && !lacks_member(pool)))
        return;
    uint64_t window = window_chunks(pool, stream, length), piece = window / PIECES_IN_WINDOW;
    uint64_t next = divide_up(stream->next, CHUNK_BYTES),
             chunks = divide_up(volume->info.size_bytes, CHUNK_BYTES);
    uint64_t *in_flight = &pool->catalogue->chunks_being_read_ahead;
    stream->ahead_end = max_u64(stream->ahead_end, next);
    while (piece && stream->ahead_end < chunks && stream->ahead_end + piece <= next + window) {
        if ((*in_flight + piece) * CHUNK_PAGES > pool->cache.limit / 2)
            return;
        struct read_ahead *ahead = must_alloc(sizeof *ahead);
        *ahead = (struct read_ahead){pool, volume->info.id, stream->start, stream->ahead_end,
                                     min_u64(stream->ahead_end + piece, chunks)};
        *in_flight += ahead->end - ahead->first;
        stream->ahead_end = ahead->end;
        group_spawn(&pool->calls, read_piece, ahead);
    }
}
