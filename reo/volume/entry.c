#include "reo/volume/entry.h"

enum {
    FLAG_SHARED = 1,
    FLAG_INDEXED = 2,
    FLAG_BY_PAGE = 4,
};

static void encode_hints(struct encoder *out, const struct map_entry *entry, uint32_t epoch)
{
    for (unsigned left = ALL_PAGES & ~entry->covers, same; left; left &= ~same) {
        uint32_t hint = entry->hints[__builtin_ctz(left)];
        same = 0;
        BITS_EACH (page, left)
            same |= entry->hints[page] == hint ? 1u << page : 0;
        put_varint(out, epoch - hint);
        put_uint(out, same, 2);
    }
}

void entry_encode(struct encoder *out, const struct map_entry *entry, uint32_t epoch)
{
    bool by_page =
        entry->covers != ALL_PAGES || entry_scattered(entry) || (entry->address && entry->kept != ALL_PAGES);
    put_uint(out, entry->address, 8);
    put_uint(out, entry->written, 2);
    put_uint(out, entry->shared * FLAG_SHARED | entry->indexed * FLAG_INDEXED | by_page * FLAG_BY_PAGE, 1);
    if (by_page) {
        put_uint(out, entry->covers, 2);
        put_uint(out, entry->kept, 2);
        BITS_EACH (page, entry_scattered(entry))
            put_varint(out, entry->places[page]);
        encode_hints(out, entry, epoch);
    }
    if (memcmp(entry->lost, zero_page, sizeof entry->lost) != 0)
        put_bytes(out, entry->lost, sizeof entry->lost);
}

static void decode_hints(struct decoder *in, struct map_entry *entry, uint32_t epoch)
{
    for (unsigned left = ALL_PAGES & ~entry->covers, same; left && !in->failed; left &= ~same) {
        uint64_t distance = min_u64(max_u64(get_varint(in), 1), epoch);
        same = (unsigned)get_uint(in, 2);
        BITS_EACH (page, same & left)
            entry->hints[page] = (uint32_t)(epoch - distance);
    }
}

void entry_decode(struct decoder *in, struct map_entry *entry, uint32_t epoch)
{
    *entry = (struct map_entry){.address = get_uint(in, 8), .covers = ALL_PAGES};
    entry->written = (uint16_t)get_uint(in, 2);
    entry->kept = entry->address ? ALL_PAGES : 0;
    uint64_t flags = get_uint(in, 1);
    entry->shared = flags & FLAG_SHARED;
    entry->indexed = flags & FLAG_INDEXED;
    if (flags & FLAG_BY_PAGE) {
        entry->covers = (uint16_t)get_uint(in, 2);
        entry->kept = (uint16_t)get_uint(in, 2);
        BITS_EACH (page, entry_scattered(entry))
            entry->places[page] = get_varint(in);
        decode_hints(in, entry, epoch);
    }
    BITS_EACH (page, entry->written & entry->kept)
        entry->places[page] = entry->address + page;
    get_bytes(in, entry->lost, sizeof entry->lost);
}

bool entries_equal(const struct map_entry *a, const struct map_entry *b)
{
    return a->address == b->address && a->covers == b->covers && a->written == b->written &&
           a->kept == b->kept && a->shared == b->shared && memcmp(a->lost, b->lost, sizeof a->lost) == 0 &&
           memcmp(a->places, b->places, sizeof a->places) == 0;
}

void entry_set_base(struct map_entry *entry, uint64_t address, unsigned written, unsigned kept)
{
    entry->address = address;
    entry->covers |= written;
    entry->written |= written;
    entry->kept = (uint16_t)kept;
    BITS_EACH (page, written)
        entry->places[page] = address + page;
}

static void give_up_base(struct map_entry *entry)
{
    entry->address = entry->kept = 0;
    entry->shared = false;
}

static void clear_pages(struct map_entry *entry, unsigned pages)
{
    BITS_EACH (page, pages & ALL_PAGES)
        entry->places[page] = entry->lost[page] = 0;
    entry->written &= ~pages;
    entry->kept &= ~pages;
}

void entry_drop_pages(struct map_entry *entry, unsigned pages)
{
    clear_pages(entry, pages);
    if (!(entry->written & entry->kept))
        give_up_base(entry);
}

/* Of two bases the fuller stays, and the other's pages count as scattered. A shared one cannot be that. */
static void join_bases(struct map_entry *result, const struct map_entry *newer)
{
    unsigned in_older = bit_count(result->written & result->kept),
             in_newer = bit_count(newer->written & newer->kept);
    if (!newer->address)
        return;
    if (newer->address == result->address) {
        result->kept |= newer->kept & ~entry_scattered(result);
        result->shared = newer->shared;
    } else if (!in_older || (!result->shared && in_newer > in_older)) {
        result->address = newer->address;
        result->kept = newer->kept & ~result->written;
        result->shared = newer->shared;
    } else {
        REQUIRE(!newer->shared);
    }
}

struct map_entry entry_overlay(const struct map_entry *older, const struct map_entry *newer)
{
    struct map_entry result = *older;
    clear_pages(&result, newer->covers);
    join_bases(&result, newer);
    result.covers |= newer->covers;
    result.written |= newer->written;
    BITS_EACH (page, newer->written) {
        result.places[page] = newer->places[page];
        result.lost[page] = newer->lost[page];
    }
    entry_drop_pages(&result, 0);
    return result;
}

unsigned entry_slots_in(const struct map_entry *entry, unsigned pages, uint64_t address)
{
    unsigned slots = entry->address == address ? entry->kept & pages : 0;
    BITS_EACH (page, entry_scattered(entry) & pages)
        slots |= chunk_of(entry->places[page]) == address ? 1u << entry->places[page] % CHUNK_PAGES : 0;
    return slots;
}
