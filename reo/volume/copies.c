/* Reading pages of any places into the images of new chunks, and writing those. */
#include "reo/volume/catalogue.h"

size_t copies_add(struct copies *copies)
{
    *ARRAY_ADD(&copies->chunks) = (struct chunk_copy){0};
    *ARRAY_ADD(&copies->writes) = (struct chunk_write){0};
    return copies->chunks.count - 1;
}

void copies_add_pages(struct copies *copies, struct copied_pages *copied, const uint64_t from[CHUNK_PAGES])
{
    size_t first = copied->whole ? copies_add(copies) * CHUNK_PAGES : 0;
    BITS_EACH (page, copied->pages) {
        if (!copied->whole && copies->packed % CHUNK_PAGES == 0)
            copies->packed = copies_add(copies) * CHUNK_PAGES;
        size_t position = copied->positions[page] = copied->whole ? first + page : copies->packed++;
        copies->chunks.at[position / CHUNK_PAGES].from[position % CHUNK_PAGES] = from[page];
    }
}

unsigned copies_unreadable(const struct copies *copies, const struct copied_pages *copied)
{
    unsigned pages = 0;
    BITS_EACH (page, copied->pages) {
        size_t position = copied->positions[page];
        pages |= (copies->chunks.at[position / CHUNK_PAGES].unreadable >> position % CHUNK_PAGES & 1) << page;
    }
    return pages;
}

void copies_places(const struct copies *copies, const struct copied_pages *copied,
                   uint64_t places[CHUNK_PAGES])
{
    BITS_EACH (page, copied->pages) {
        size_t position = copied->positions[page];
        places[page] = copies->writes.at[position / CHUNK_PAGES].address + position % CHUNK_PAGES;
    }
}

int copies_hold_gaps(struct pool_class *class, struct copied_pages *copied, struct held_pages *held,
                     uint64_t places[CHUNK_PAGES])
{
    int status = pages_hold(class, bit_count(copied->pages), held);
    size_t next = 0;
    BITS_EACH (page, status ? 0 : copied->pages)
        places[page] = held->addresses[next++];
    copied->whole = false;
    return status;
}

/*
 * Moving a lost page makes the loss final, so that waits for any member that may still bring it back. One
 * that is to go anyway may never return, and gets as long as it would before a spare took its place.
 */
static uint64_t members_awaited(const struct pool *pool, uint64_t present)
{
    uint64_t awaited = member_disks(pool->store.members) & ~present;
    BITS_EACH (i, awaited & ~data_disks(pool->store.members))
        awaited &= member_overdue(pool, (unsigned)i) ? ~BIT(i) : UINT64_MAX;
    return awaited;
}

int copies_read(struct copies *copies, bool accepts_loss)
{
    struct pool *pool = copies->pool;
    struct page_io *reads = must_alloc((copies->chunks.count + 1) * CHUNK_PAGES * sizeof *reads);
    size_t count = 0;
    copies->bytes = must_alloc_pages(copies->chunks.count * CHUNK_PAGES);
    for (size_t i = 0; i < copies->chunks.count; i++) {
        struct chunk_write *write = &copies->writes.at[i];
        write->bytes = copies->bytes + i * CHUNK_BYTES;
        for (unsigned slot = 0; slot < CHUNK_PAGES; slot++) {
            uint64_t from = copies->chunks.at[i].from[slot];
            write->pages |= from ? 1u << slot : 0;
            if (from)
                reads[count++] = (struct page_io){.address = from, .bytes = write->bytes + slot * PAGE_BYTES};
        }
    }
    uint64_t since = members_changes(pool->store.members), usable = exec_disks(&pool->exec);
    bool checked = pool_read_to_copy(pool, reads, count);
    bool hope = accepts_loss && members_awaited(pool, usable & disks_intact(pool->store.members, since));
    int status = !checked && hope ? EAGAIN : 0;
    for (size_t i = 0; i < count && !status; i++) {
        if (!reads[i].status)
            continue;
        if (reads[i].status != EIO)
            status = reads[i].status;
        else if (hope)
            status = EAGAIN;
        memset(reads[i].bytes, 0, PAGE_BYTES);
        size_t position = (size_t)(reads[i].bytes - copies->bytes) / PAGE_BYTES;
        copies->chunks.at[position / CHUNK_PAGES].unreadable |= 1u << position % CHUNK_PAGES;
    }
    free(reads);
    return status;
}

void copies_log_page(const struct copies *copies, size_t position, uint64_t address,
                     struct map_change *change)
{
    struct store *store = &copies->pool->store;
    struct page *page = page_take(&store->pages);
    memcpy(page->bytes, copies->bytes + position * PAGE_BYTES, PAGE_BYTES);
    page->sum = page_sum(&store->format->key, page->bytes);
    change_log_page(change, address, page, true);
    page_drop(&store->pages, page);
}

void copies_free(struct copies *copies)
{
    for (size_t i = 0; i < copies->writes.count; i++) {
        if (copies->writes.at[i].address)
            chunks_give_back(copies->pool, copies->writes.at[i].address, 1);
    }
    free(copies->chunks.at);
    free(copies->writes.at);
    free(copies->bytes);
}
