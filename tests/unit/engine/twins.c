#include "tests/unit/engine/twins.h"

#include "reo/volume/catalogue.h"

void twin_make(int number, uint8_t page[PAGE_BYTES])
{
    memset(page, 0, PAGE_BYTES);
    struct encoder out = {.bytes = page, .size = SECTOR_BYTES};
    put_uint(&out, (uint64_t)number, 4);
    put_uint(&out, mix_u64((uint64_t)number), 8); /* so that no XOR of twins is one */
    out.used = SECTOR_BYTES - 4;
    put_uint(&out, crc32c(page, out.used), 4);
}

void twin_of_zeros(int number, uint8_t page[PAGE_BYTES])
{
    uint8_t other[PAGE_BYTES];
    twin_make(2 * number, page);
    twin_make(2 * number + 1, other);
    for (size_t i = 0; i < PAGE_BYTES; i++)
        page[i] ^= other[i];
    MUST(page_crc(page) == page_crc(zero_page));
}

int twin_number(const uint8_t page[PAGE_BYTES])
{
    uint8_t twin[PAGE_BYTES];
    int number = (int)get_uint(&(struct decoder){.bytes = page, .size = 4}, 4);
    twin_make(number, twin);
    return memcmp(page, twin, PAGE_BYTES) == 0 ? number : TWIN_NONE;
}

int twin_try_write(struct rig *rig, const char *volume, uint64_t page, int number)
{
    uint8_t bytes[PAGE_BYTES];
    twin_make(number, bytes);
    return volume_write(volume_find(rig->pool, volume), page * PAGE_BYTES, PAGE_BYTES, bytes, true);
}

void twin_write(struct rig *rig, const char *volume, uint64_t page, int number)
{
    OK(twin_try_write(rig, volume, page, number));
}

int twin_read(struct rig *rig, const char *volume, uint64_t page)
{
    uint8_t bytes[PAGE_BYTES];
    return volume_read(volume_find(rig->pool, volume), page * PAGE_BYTES, PAGE_BYTES, bytes, NULL)
               ? TWIN_UNREADABLE
               : twin_number(bytes);
}

void twins_create(struct rig *rig, const char *volume, int pages, int first)
{
    size_t length = (size_t)pages * PAGE_BYTES;
    uint8_t *bytes = must_alloc_pages((size_t)pages);
    for (int i = 0; i < pages; i++)
        twin_make(first + i, bytes + (size_t)i * PAGE_BYTES);
    set(rig, "remap", "off"); /* a twin is to take the place of another */
    OK(volume_create(rig->pool, volume, length, SECTOR_BYTES, &rig->err));
    OK(volume_write(volume_find(rig->pool, volume), 0, length, bytes, true));
    free(bytes);
    settle(rig);
}

unsigned twins_wrong(struct rig *rig, const char *volume, int first, unsigned *unreadable)
{
    unsigned wrong = 0;
    for (uint64_t page = 0; page < volume_info(volume_find(rig->pool, volume))->size_bytes / PAGE_BYTES;
         page++) {
        int number = twin_read(rig, volume, page);
        if (number == TWIN_UNREADABLE && unreadable)
            ++*unreadable;
        else
            wrong += number != first + (int)page;
    }
    return wrong;
}

struct spot spot_of(struct rig *rig, const char *name, uint64_t page, bool parity)
{
    struct volume *volume = volume_find(rig->pool, name);
    struct chunk_view view;
    OK(volume_view(volume, page / CHUNK_PAGES, ALL_PAGES, &view));
    uint64_t address = view.places[page % CHUNK_PAGES];
    const struct segment *segment = segment_find(&rig->pool->exec.segments, address_segment(address));
    MUST(segment);
    uint32_t row;
    unsigned index;
    layout_split(segment->layout, address, &row, &index);
    index = parity ? page_set_next(&segment->layout->code->parity, 0) : index;
    struct location location = segment_locate(&rig->pool->store, segment, segment->layout, row, index, false);
    return (struct spot){rig->disks[location.disk], location.disk, location.offset / PAGE_BYTES};
}

struct spot twin_lose_write(struct rig *rig, const char *volume, uint64_t page, int number)
{
    uint8_t before[PAGE_BYTES];
    struct spot spot = spot_of(rig, volume, page, false);
    memcpy(before, sim_disk_peek(spot.disk, spot.page), PAGE_BYTES);
    twin_write(rig, volume, page, number);
    settle(rig);
    struct store *store = &rig->pool->store;
    BITS_EACH (disk,
               disks_live(store->members)) { /* as later writes would; a redo could bring the page back */
        for (size_t group = 0; group < images_groups(store); group++)
            images_erase_group(store, (unsigned)disk, group);
    }
    close_pool(rig);
    MUST(twin_number(sim_disk_peek(spot.disk, spot.page)) == number);
    sim_disk_poke(spot.disk, spot.page, before);
    open_pool(rig, 0);
    return spot;
}

struct spot pool_with_a_lost_write(struct rig *rig, const char *code, unsigned width, int page)
{
    rig->disk_count = 0;
    create_pool(rig, code, width, 0);
    twins_create(rig, "v", PAGES, 0);
    twin_write(rig, "v", (uint64_t)page, OLD);
    settle(rig);
    return twin_lose_write(rig, "v", (uint64_t)page, page);
}
