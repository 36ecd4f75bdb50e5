/*
 * Packing: small writes of any volumes of a class get the free pages of one band after another, so that
 * destaging finds whole rows. While empty bands are plentiful it takes those. Then it fills the gaps of the
 * sparsest bands, which costs about what cleaning them would, moves nothing, and leaves the empty ones to
 * large writes.
 *
 * A pack holds the chunks of its band, and hands out each page at most once. It lets go of them when it has
 * been left and all those pages are settled.
 */
#include "reo/pool/groups.h"

#define CHOOSY_GAP_BANDS 64 /* with fewer gaps than so many bands have pages, every one is taken */

struct pack {
    uint64_t address;
    size_t chunks;
    uint16_t *pages; /* by chunk, those that it has yet to hand out */
    size_t next;     /* chunk */
    size_t users;    /* unsettled pages, and the packer while it is there */
};

static void pack_drop(struct pool *pool, struct pack *pack)
{
    if (--pack->users)
        return;
    chunks_give_back(pool, pack->address, pack->chunks);
    free(pack->pages);
    free(pack);
}

static void leave_pack(struct pool_class *class)
{
    pack_drop(class->pool, class->packer.pack);
    class->packer.pack = NULL;
}

void packer_leave(struct pool *pool, const struct segment *segment)
{
    struct pool_class *class = segment_class(pool, segment);
    if (class->packer.pack && address_segment(class->packer.pack->address) == segment->node.key)
        leave_pack(class);
}

void packer_free(struct pool_class *class)
{
    struct pack *pack = class->packer.pack;
    if (!pack)
        return;
    for (size_t i = 0; i < pack->chunks; i++)
        chunk_forget_hold(class->pool, pack->address + i * CHUNK_PAGES);
    free(pack->pages);
    free(pack);
}

static int hold_sparse_band(struct pool_class *class, struct pack *pack)
{
    struct pool *pool = class->pool;
    struct band_survey *survey = &class->packer.survey;
    for (survey->segments_passed = 0;;) {
        while (survey->count) {
            struct sparse_band band = survey->best[--survey->count];
            int status = chunks_claim(pool, band.address, band.chunks);
            if (status == EBUSY)
                continue;
            store_reached(&pool->store, "gaps filled");
            pack->address = band.address;
            pack->chunks = band.chunks;
            return status;
        }
        int status = survey_has_gone_round(pool, survey) ? ENOSPC : bands_survey(class, survey, 0);
        if (status)
            return status;
    }
}

static int hold_room(struct pool_class *class, struct pack *pack)
{
    if (!extents_have_room(class->pool->store.tree))
        return ENOSPC;
    struct room room = class_room(class);
    int status = room.empty > room.reserve ? ENOSPC : hold_sparse_band(class, pack);
    if (status != ENOSPC)
        return status;
    pack->chunks = SIZE_MAX;
    status = band_hold(class, CLAIM_USER, &pack->address, &pack->chunks);
    return status == ENOSPC ? hold_sparse_band(class, pack) : status;
}

static uint32_t row_in_band(const struct layout *layout, uint64_t address)
{
    uint32_t row;
    unsigned page;
    layout_split(layout, address, &row, &page);
    return row % layout->band_rows;
}

/* A row's parity is written once for all its new pages. So those with fewer gaps than the mean are left to
 * gain more. */
static void choose_pages(struct pool_class *class, struct pack *pack)
{
    struct pool *pool = class->pool;
    const struct layout *layout = segment_find(&pool->exec.segments, address_segment(pack->address))->layout;
    REQUIRE(layout->band_rows > 0);
    uint32_t *in_row = must_alloc(layout->band_rows * sizeof *in_row), all = 0;
    pack->pages = must_alloc(pack->chunks * sizeof *pack->pages);
    for (size_t i = 0; i < pack->chunks; i++) {
        uint64_t chunk = pack->address + i * CHUNK_PAGES;
        pack->pages[i] = (uint16_t)~chunk_used_pages(pool, chunk);
        all += bit_count(pack->pages[i]);
        BITS_EACH (slot, pack->pages[i])
            in_row[row_in_band(layout, chunk + slot)]++;
    }
    bool choosy = class_room(class).gaps >= CHOOSY_GAP_BANDS * band_pages(layout);
    uint32_t least =
        (uint32_t)min_u64(divide_up(all, layout->band_rows), divide_up(layout->code->data_pages, 2));
    for (size_t i = 0; i < pack->chunks && choosy; i++) {
        BITS_EACH (slot, pack->pages[i]) {
            if (in_row[row_in_band(layout, pack->address + i * CHUNK_PAGES + slot)] < least)
                pack->pages[i] &= ~BIT(slot);
        }
    }
    free(in_row);
}

/* 0 if the pack has none left. */
static uint64_t next_free_page(struct pool *pool, struct pack *pack)
{
    if (segment_find(&pool->exec.segments, address_segment(pack->address))->closed)
        return 0;
    while (pack->next < pack->chunks && !pack->pages[pack->next])
        pack->next++;
    if (pack->next == pack->chunks)
        return 0;
    unsigned slot = (unsigned)__builtin_ctz(pack->pages[pack->next]);
    pack->pages[pack->next] &= ~BIT(slot);
    return pack->address + pack->next * CHUNK_PAGES + slot;
}

static int hold_page(struct pool_class *class, struct held_pages *held)
{
    struct pool *pool = class->pool;
    struct packer *packer = &class->packer;
    uint64_t address;
    while (!packer->pack || !(address = next_free_page(pool, packer->pack))) {
        if (packer->pack)
            leave_pack(class);
        struct pack pack = {.users = 1};
        int status = pool->store.stopped ? ESHUTDOWN : hold_room(class, &pack);
        if (status)
            return status;
        choose_pages(class, &pack);
        *(packer->pack = must_alloc(sizeof pack)) = pack;
    }
    packer->pack->users++;
    held->packs[held->count] = packer->pack;
    held->addresses[held->count++] = address;
    return 0;
}

int pages_hold(struct pool_class *class, size_t count, struct held_pages *held)
{
    struct pool *pool = class->pool;
    REQUIRE(count <= CHUNK_PAGES && format_remaps(pool->store.format));
    int status = 0;
    held->count = 0;
    lock_take(&class->packer.lock, LOCK_EXCLUSIVE);
    while (!status && held->count < count)
        status = hold_page(class, held);
    lock_release(&class->packer.lock);
    if (status)
        pages_give_back(pool, held);
    return status;
}

void pages_give_back(struct pool *pool, struct held_pages *held)
{
    while (held->count)
        pack_drop(pool, held->packs[--held->count]); /* NOLINT(clang-analyzer-unix.Malloc): each is a user */
}
