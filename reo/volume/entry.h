/*
 * One entry of a map: what a chunk of a volume became in one epoch. Masks have a bit for each page.
 *
 * An entry decides the pages that it covers, and leaves the others to older entries. A page that is written
 * lies in its own slot of the base chunk if the entry keeps that slot, and is otherwise scattered. A pool
 * without page maps has only entries that cover every page and keep every slot.
 */
#pragma once

#include "reo/exec/segment.h"

struct map_entry {
    uint64_t address; /* of the base chunk; 0 unless a written page lies there */
    uint16_t covers;
    uint16_t written;             /* the others that it covers read as zero */
    uint16_t kept;                /* slots of the base; one that is not written is reserved for its page */
    bool shared;                  /* the base may have other owners. Such an entry covers every page. */
    bool indexed;                 /* its line lists it among the changes of its epoch */
    uint8_t lost[CHUNK_PAGES];    /* the sectors that were already lost when the page was written */
    uint64_t places[CHUNK_PAGES]; /* 0 unless it is written */
    /* For a page that is not covered: no entry of the line between this epoch and the entry covers it. */
    uint32_t hints[CHUNK_PAGES];
};

static inline unsigned entry_scattered(const struct map_entry *entry)
{
    return entry->written & ~entry->kept;
}

/* The pages for which it takes room. */
static inline unsigned entry_held(const struct map_entry *entry)
{
    return entry->written | entry->kept;
}

void entry_encode(struct encoder *out, const struct map_entry *entry, uint32_t epoch);
void entry_decode(struct decoder *in, struct map_entry *entry, uint32_t epoch);
bool entries_equal(const struct map_entry *a, const struct map_entry *b);
/* Puts these pages into their slots of that chunk, which becomes its base. */
void entry_set_base(struct map_entry *entry, uint64_t address, unsigned written, unsigned kept);
/* It goes on covering them, as unmapped. */
void entry_drop_pages(struct map_entry *entry, unsigned pages);
/* The one entry that shows what `newer` over `older` does, for the place of `older`. */
struct map_entry entry_overlay(const struct map_entry *older, const struct map_entry *newer);
/* The slots of a chunk of the pool in which it has these pages. */
unsigned entry_slots_in(const struct map_entry *entry, unsigned pages, uint64_t address);
