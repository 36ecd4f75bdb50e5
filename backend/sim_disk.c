/*
 * A disk is a table of immutable, counted pages, which holds what a read would see, and a list of the changes
 * since the last sync. A power cut undoes that list and redoes a random part of it.
 */
#include "backend/sim_private.h"

#define LEAF_PAGES 512
#define TEAR_BYTES 512

struct sim_page {
    struct sim_page *next_free;
    unsigned references;
    bool spoilt;
    uint8_t bytes[PAGE_BYTES];
};

struct page_slot {
    struct sim_page *page; /* NULL: the disk's background */
    bool listed;           /* in disk->written */
};

struct unsynced_change {
    uint64_t serial, write, number;
    struct sim_page *before, *after;
};

static struct sim_page *page_create(struct sim *sim, const uint8_t *bytes)
{
    struct sim_page *page = sim->free_pages;
    if (page)
        sim->free_pages = page->next_free;
    else
        page = must_realloc(NULL, sizeof *page);
    page->references = 1;
    page->spoilt = !bytes;
    if (bytes)
        memcpy(page->bytes, bytes, PAGE_BYTES);
    return page;
}

static struct sim_page *page_hold(struct sim_page *page)
{
    if (page)
        page->references++;
    return page;
}

static void page_release(struct sim *sim, struct sim_page *page)
{
    if (page && --page->references == 0) {
        page->next_free = sim->free_pages;
        sim->free_pages = page;
    }
}

static struct sim_page *page_at(const struct medium *disk, uint64_t number)
{
    REQUIRE(number < disk->public.size_bytes / PAGE_BYTES);
    const struct page_slot *leaf = disk->leaves[number / LEAF_PAGES];
    return leaf ? leaf[number % LEAF_PAGES].page : NULL;
}

/* Takes the reference to `page`, and gives the one to the page that was there. */
static struct sim_page *exchange(struct medium *disk, uint64_t number, struct sim_page *page)
{
    struct sim_page *old = page_at(disk, number);
    struct page_slot **leaf = &disk->leaves[number / LEAF_PAGES];
    if (!*leaf)
        *leaf = must_alloc(LEAF_PAGES * sizeof **leaf);
    struct page_slot *slot = &(*leaf)[number % LEAF_PAGES];
    if (!slot->listed)
        *ARRAY_ADD(&disk->written) = number;
    *slot = (struct page_slot){page, true};
    return old;
}

const uint8_t *sim_disk_peek(struct sim_disk *public, uint64_t number)
{
    static const uint8_t zeros[PAGE_BYTES];
    const struct medium *disk = medium_of(public);
    const struct sim_page *page = page_at(disk, number);
    if (page)
        return page->spoilt ? NULL : page->bytes;
    return disk->noise ? (const uint8_t *)disk->sim->noise + mix_u64(disk->noise + number) % NOISE_BYTES
                       : zeros;
}

/* The page as it is now, with a random choice of sectors from `bytes`. */
static struct sim_page *torn_page(struct medium *disk, uint64_t number, const uint8_t *bytes)
{
    struct sim_page *page = page_create(disk->sim, sim_disk_peek(&disk->public, number));
    BITS_EACH (sector, sim_below(disk->sim, BIT(PAGE_BYTES / TEAR_BYTES)))
        memcpy(page->bytes + sector * TEAR_BYTES, bytes + sector * TEAR_BYTES, TEAR_BYTES);
    return page;
}

void medium_settle(struct medium *disk, uint64_t serial, uint64_t number)
{
    size_t kept = 0;
    for (size_t i = 0; i < disk->changes.count; i++) {
        struct unsynced_change change = disk->changes.at[i];
        if (change.serial >= serial && change.number != number) {
            disk->changes.at[kept++] = change;
            continue;
        }
        page_release(disk->sim, change.before);
        page_release(disk->sim, change.after);
    }
    disk->changes.count = kept;
}

/* How a power cut treats unsynced changes. Each style finds bugs that the others rarely do. */
enum cut_style {
    CUT_KEEPS_ALL,
    CUT_LOSES_ALL,
    CUT_BY_WRITE, /* and the next two, so that half of all cuts are of this style */
    CUT_BY_PAGE = CUT_BY_WRITE + 3,
    CUT_STYLES,
};

static enum fate fate_in_cut(uint64_t style, uint64_t salt, const struct unsynced_change *change,
                             size_t index)
{
    if (style == CUT_KEEPS_ALL)
        return FATE_KEPT;
    if (style == CUT_LOSES_ALL)
        return FATE_LOST;
    uint64_t unit = style == CUT_BY_PAGE ? index : change->write;
    return mix_u64(salt + unit) % FATES;
}

size_t medium_lose_unsynced(struct medium *disk)
{
    struct sim *sim = disk->sim;
    for (size_t i = disk->changes.count; i-- > 0;)
        page_release(sim, exchange(disk, disk->changes.at[i].number, page_hold(disk->changes.at[i].before)));

    uint64_t style = sim_below(sim, CUT_STYLES);
    uint64_t salt = sim_random(sim);
    size_t harmed = 0;
    for (size_t i = 0; i < disk->changes.count; i++) {
        const struct unsynced_change *change = &disk->changes.at[i];
        uint64_t fate = fate_in_cut(style, salt, change, i);
        if (fate == FATE_TORN && sim_below(sim, 2))
            fate = sim_below(sim, FATE_TORN);
        harmed += fate != FATE_KEPT;
        if (fate == FATE_LOST)
            continue;
        struct sim_page *page = fate == FATE_KEPT ? page_hold(change->after)
                                                  : torn_page(disk, change->number, change->after->bytes);
        page_release(sim, exchange(disk, change->number, page));
    }
    medium_settle(disk, UINT64_MAX, UINT64_MAX);
    return harmed;
}

size_t medium_lose_pages(struct medium *disk, struct sim_pages lost)
{
    size_t harmed = 0;
    for (size_t i = disk->changes.count; i-- > 0;) {
        const struct unsynced_change *change = &disk->changes.at[i];
        if (!sim_pages_hold(lost, change->number))
            continue;
        page_release(disk->sim, exchange(disk, change->number, page_hold(change->before)));
        harmed++;
    }
    medium_settle(disk, UINT64_MAX, UINT64_MAX);
    return harmed;
}

bool sim_disk_unsynced(const struct sim_disk *public, struct sim_pages pages)
{
    const struct medium *disk = medium_of(public);
    for (size_t i = 0; i < disk->changes.count; i++) {
        if (sim_pages_hold(pages, disk->changes.at[i].number))
            return true;
    }
    return false;
}

void medium_write_pages(struct medium *disk, const struct member_io *io, uint64_t number, bool in_part)
{
    uint64_t write = disk->change_serial;
    for (int i = 0; i < io->iov_count; i++) {
        for (size_t at = 0; at < io->iov[i].iov_len; at += PAGE_BYTES, number++) {
            const uint8_t *bytes = (const uint8_t *)io->iov[i].iov_base + at;
            uint64_t fate = in_part ? sim_below(disk->sim, FATES) : FATE_KEPT;
            if (fate == FATE_LOST)
                continue;
            struct sim_page *page =
                fate == FATE_KEPT ? page_create(disk->sim, bytes) : torn_page(disk, number, bytes);
            if (page->spoilt) {
                page_release(disk->sim, page);
                continue;
            }
            *ARRAY_ADD(&disk->changes) = (struct unsynced_change){
                disk->change_serial++, write, number, exchange(disk, number, page_hold(page)), page};
        }
    }
}

/* Pages that were never written are left as they are, which saves memory. */
void medium_discard_pages(struct medium *disk, const struct member_io *io)
{
    uint64_t write = disk->change_serial, end = (io->offset + io->length) / PAGE_BYTES;
    for (uint64_t number = io->offset / PAGE_BYTES; number < end; number++) {
        if (!page_at(disk, number) || sim_below(disk->sim, 8) == 0)
            continue;
        const uint8_t *noise = (const uint8_t *)disk->sim->noise + sim_below(disk->sim, NOISE_BYTES);
        struct sim_page *page = page_create(disk->sim, sim_below(disk->sim, 2) ? noise : zero_page);
        *ARRAY_ADD(&disk->changes) = (struct unsynced_change){disk->change_serial++, write, number,
                                                              exchange(disk, number, page_hold(page)), page};
    }
}

static void replace_page(struct medium *disk, uint64_t number, struct sim_page *page)
{
    medium_settle(disk, 0, number);
    page_release(disk->sim, exchange(disk, number, page));
}

void sim_disk_poke(struct sim_disk *disk, uint64_t page, const uint8_t bytes[PAGE_BYTES])
{
    replace_page(medium_of(disk), page, page_create(medium_of(disk)->sim, bytes));
}

void sim_disk_spoil(struct sim_disk *disk, uint64_t page)
{
    replace_page(medium_of(disk), page, page_create(medium_of(disk)->sim, NULL));
}

void sim_disk_flip_bit(struct sim_disk *disk, uint64_t number)
{
    struct sim *sim = medium_of(disk)->sim;
    struct sim_page *page = page_create(sim, sim_disk_peek(disk, number));
    uint64_t bit = sim_below(sim, PAGE_BYTES * 8);
    if (!page->spoilt)
        page->bytes[bit / 8] ^= BIT(bit % 8);
    replace_page(medium_of(disk), number, page);
}

static void erase(struct medium *disk)
{
    medium_settle(disk, UINT64_MAX, UINT64_MAX);
    for (size_t i = 0; i < disk->written.count; i++)
        page_release(disk->sim, page_at(disk, disk->written.at[i]));
    for (size_t i = 0; i < disk->written.count; i++) {
        free(disk->leaves[disk->written.at[i] / LEAF_PAGES]);
        disk->leaves[disk->written.at[i] / LEAF_PAGES] = NULL;
    }
    disk->written.count = 0;
}

void sim_disk_fill_noise(struct sim_disk *disk)
{
    erase(medium_of(disk));
    medium_of(disk)->noise = sim_random(medium_of(disk)->sim) | 1;
}

void sim_disk_restore(struct sim_disk *public, struct sim_disk *public_image)
{
    struct medium *disk = medium_of(public), *image = medium_of(public_image);
    REQUIRE(disk != image && public->size_bytes >= public_image->size_bytes);
    erase(disk);
    disk->noise = image->noise;
    for (size_t i = 0; i < image->written.count; i++)
        exchange(disk, image->written.at[i], page_hold(page_at(image, image->written.at[i])));
}

struct sim_disk *sim_disk_create(struct sim *sim, const char *name, uint64_t size_bytes)
{
    struct medium *disk = must_alloc(sizeof *disk);
    text_copy(disk->public.name, sizeof disk->public.name, name);
    disk->public.size_bytes = size_bytes;
    disk->sim = sim;
    disk->leaves = must_alloc(divide_up(size_bytes, LEAF_PAGES * PAGE_BYTES) * sizeof *disk->leaves);
    list_init(&disk->openings);
    list_init(&disk->in_flight);
    list_append(&sim->disks, &disk->link);
    return &disk->public;
}

void sim_disk_enlarge(struct sim_disk *public, uint64_t size_bytes)
{
    struct medium *disk = medium_of(public);
    REQUIRE(size_bytes >= public->size_bytes);
    struct page_slot **leaves = must_alloc(divide_up(size_bytes, LEAF_PAGES * PAGE_BYTES) * sizeof *leaves);
    memcpy(leaves, disk->leaves, divide_up(public->size_bytes, LEAF_PAGES * PAGE_BYTES) * sizeof *leaves);
    free(disk->leaves);
    disk->leaves = leaves;
    public->size_bytes = size_bytes;
}

struct sim_disk *sim_disk_clone(struct sim_disk *disk, const char *name)
{
    struct sim_disk *clone = sim_disk_create(medium_of(disk)->sim, name, disk->size_bytes);
    sim_disk_restore(clone, disk);
    return clone;
}

size_t sim_disk_page_count(const struct sim_disk *disk)
{
    return medium_of(disk)->written.count;
}

uint64_t sim_disk_page_number(const struct sim_disk *disk, size_t index)
{
    REQUIRE(index < medium_of(disk)->written.count);
    return medium_of(disk)->written.at[index];
}

bool sim_disk_was_written(const struct sim_disk *disk, uint64_t page)
{
    return page_at(medium_of(disk), page);
}

void medium_free(struct medium *disk)
{
    REQUIRE(list_empty(&disk->openings));
    erase(disk);
    free(disk->leaves);
    free(disk->written.at);
    free(disk->changes.at);
    free(disk);
}

void medium_free_spare_pages(struct sim *sim)
{
    for (struct sim_page *page; (page = sim->free_pages); free(page))
        sim->free_pages = page->next_free;
}
