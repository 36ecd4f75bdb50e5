/*
 * The parity log: each member journals the pages that it is about to overwrite. A slot is a run of groups,
 * each a directory page and the images that it lists. An image counts only if its row's record bears the same
 * stamp, so slots need no clearing, and redoing one twice does no harm.
 */
#include "reo/exec/exec.h"

#define IMAGES_MAGIC 0x494f4552u /* "REOI" */
#define IMAGES_VERSION 1
#define GROUP_IMAGES 127u
#define GROUP_PAGES (GROUP_IMAGES + 1)
#define DIRECTORY_CRC_AT (PAGE_BYTES - 4)

static size_t slot_pages(const struct store *store)
{
    return images_bytes(&store->label) / IMAGE_SLOTS / PAGE_BYTES;
}

static uint64_t slot_offset(const struct store *store, unsigned slot)
{
    return IMAGES_OFFSET + slot * slot_pages(store) * PAGE_BYTES;
}

size_t images_per_slot(const struct store *store)
{
    return slot_pages(store) - divide_up(slot_pages(store), GROUP_PAGES);
}

static void encode_directory(const struct store *store, const struct image *images, size_t count,
                             uint8_t *bytes)
{
    memset(bytes, 0, PAGE_BYTES);
    struct encoder out = {.bytes = bytes, .size = PAGE_BYTES};
    put_uint(&out, IMAGES_MAGIC, 4);
    put_uint(&out, IMAGES_VERSION, 2);
    put_uint(&out, count, 2);
    put_bytes(&out, store->label.pool_id, UUID_BYTES);
    for (size_t i = 0; i < count; i++) {
        put_uint(&out, images[i].segment, 4);
        put_uint(&out, images[i].row, 4);
        put_uint(&out, images[i].page, 2);
        put_uint(&out, images[i].stamp, 8);
        put_uint(&out, images[i].crc, 4);
    }
    out.used = DIRECTORY_CRC_AT;
    put_uint(&out, crc32c(bytes, DIRECTORY_CRC_AT), 4);
}

static size_t decode_directory(const struct store *store, const uint8_t *bytes,
                               struct image images[GROUP_IMAGES])
{
    struct decoder in = {.bytes = bytes, .size = PAGE_BYTES},
                   tail = {.bytes = bytes + DIRECTORY_CRC_AT, .size = 4};
    if (get_uint(&in, 4) != IMAGES_MAGIC || get_uint(&in, 2) != IMAGES_VERSION ||
        get_uint(&tail, 4) != crc32c(bytes, DIRECTORY_CRC_AT))
        return 0;
    size_t count = get_uint(&in, 2);
    if (count > GROUP_IMAGES || memcmp(get_span(&in, UUID_BYTES), store->label.pool_id, UUID_BYTES) != 0)
        return 0;
    for (size_t i = 0; i < count; i++) {
        images[i].segment = get_uint(&in, 4);
        images[i].row = (uint32_t)get_uint(&in, 4);
        images[i].page = (uint32_t)get_uint(&in, 2);
        images[i].stamp = get_uint(&in, 8);
        images[i].crc = (uint32_t)get_uint(&in, 4);
    }
    return count;
}

static int compare_images(const void *a, const void *b)
{
    const struct image *x = a, *y = b;
    return key_compare((struct key){x->disk, x->stamp, x->page}, (struct key){y->disk, y->stamp, y->page});
}

void images_transfers(struct store *store, unsigned slot, image_array *images, transfer_array *transfers,
                      page_array *pages)
{
    if (images->count)
        qsort(images->at, images->count, sizeof *images->at, compare_images);
    for (size_t first = 0, count, used = 0; first < images->count; first += count) {
        const struct image *group = images->at + first;
        for (count = 1;
             count < GROUP_IMAGES && first + count < images->count && group[count].disk == group->disk;)
            count++;
        used = first && group[-1].disk == group->disk ? used : 0;
        REQUIRE(used + 1 + count <= slot_pages(store));
        struct page *directory = *ARRAY_ADD(pages) = page_take(&store->pages);
        encode_directory(store, group, count, directory->bytes);
        for (size_t i = 0; i <= count; i++)
            *ARRAY_ADD(transfers) =
                (struct transfer){.disk = group->disk,
                                  .offset = slot_offset(store, slot) + used++ * PAGE_BYTES,
                                  .bytes = i ? group[i - 1].bytes : directory->bytes,
                                  .pages = 1};
    }
}

struct overlay_page {
    struct hash_node node;
    uint8_t bytes[PAGE_BYTES];
};

static uint64_t overlay_key(unsigned disk, uint64_t offset)
{
    return offset | disk;
}

static void overlay_put(struct exec *exec, struct location home, const uint8_t *bytes)
{
    uint64_t key = overlay_key(home.disk, home.offset);
    if (HASH_FIND(struct overlay_page, &exec->overlay, key))
        return;
    struct overlay_page *page = *ARRAY_ADD(&exec->overlay_pages) = must_alloc(sizeof *page);
    memcpy(page->bytes, bytes, PAGE_BYTES);
    hash_insert(&exec->overlay, &page->node, key);
}

void images_overlay(const struct exec *exec, struct transfer *transfer)
{
    const struct overlay_page *page =
        HASH_FIND(struct overlay_page, &exec->overlay, overlay_key(transfer->disk, transfer->offset));
    if (page) {
        memcpy(transfer->bytes, page->bytes, PAGE_BYTES);
        transfer->status = 0;
    }
}

/* The row has changed since, or the image is gone. Whether the write arrived shows on the page itself. */
static void check_arrival(struct exec *exec, struct row *row, const struct image *image, struct location home)
{
    struct store *store = exec->store;
    struct row_page *state = &row->pages[image->page];
    struct page *page = page_take(&store->pages);
    bool arrived = !disk_transfer(store, MEMBER_READ, home.disk, home.offset, page->bytes, 1) &&
                   page_crc(page->bytes) == image->crc;
    page_drop(&store->pages, page);
    if (!arrived && state->state == PAGE_LIVE && store->live & BIT(home.disk) && !row_wiped(exec, row)) {
        store_reached(store, "image missed");
        state->state = PAGE_STALE;
        row_put_record(exec, row, true);
        store_commit(store);
    }
}

/*
 * `image->bytes` is NULL if the image itself is damaged. One that cannot be used goes to `unsure`, to be
 * checked after all others, with `unsure` NULL: an update that was tried again leaves the same page in both
 * slots.
 */
static void redo_page(struct exec *exec, struct row *row, const struct image *image, image_array *unsure)
{
    struct store *store = exec->store;
    const struct row_page *state = &row->pages[image->page];
    struct location home = row_locate(exec, row, image->page);
    if (home.disk != image->disk || (state->state != PAGE_LIVE && state->state != PAGE_STALE) ||
        state->checksum != row_checksum(row, image->page, image->crc) ||
        column_donated(row->segment, row_position(row, image->page)))
        return;
    if (!unsure) {
        check_arrival(exec, row, image, home);
    } else if (!image->bytes || row->stamp != image->stamp) {
        *ARRAY_ADD(unsure) = *image;
    } else if (store->read_only) {
        overlay_put(exec, home, image->bytes);
    } else {
        store_reached(store, "image redone");
        disk_transfer(store, MEMBER_WRITE, home.disk, home.offset, image->bytes, 1);
    }
}

static int redo_image(struct exec *exec, const struct image *image, image_array *unsure)
{
    struct segment *segment = segment_find(&exec->segments, image->segment);
    if (!segment || image->row >= segment->layout->bands * segment->layout->band_rows)
        return 0;
    uint64_t lock = band_lock(image->segment, image->row / segment->layout->band_rows);
    bands_lock(exec, &lock, 1);
    int status = 0;
    if ((segment = segment_find(&exec->segments, image->segment)) &&
        image->page < segment->layout->code->pages) {
        struct row *row = row_create(exec, segment, image->row);
        if (!(status = row_read_record(exec, row)))
            redo_page(exec, row, image, unsure);
        row_free(exec, row);
    }
    bands_unlock(exec, &lock, 1);
    return status == EIO ? 0 : status;
}

struct redo {
    struct exec *exec;
    const struct image *images;
    image_array *unsure;
};

static int redo_one(void *argument, size_t index)
{
    const struct redo *redo = argument;
    return redo_image(redo->exec, &redo->images[index], redo->unsure);
}

static int redo_group(struct exec *exec, unsigned disk, uint64_t offset, size_t room, uint8_t *bytes,
                      image_array *unsure)
{
    struct image images[GROUP_IMAGES];
    struct transfer transfers[GROUP_IMAGES];
    if (disk_transfer(exec->store, MEMBER_READ, disk, offset, bytes, 1))
        return 0;
    size_t count = min_u64(decode_directory(exec->store, bytes, images), room - 1);
    for (size_t i = 0; i < count; i++)
        transfers[i] = (struct transfer){.disk = (uint8_t)disk,
                                         .offset = offset + (1 + i) * PAGE_BYTES,
                                         .bytes = bytes + i * PAGE_BYTES,
                                         .pages = 1};
    transfers_run(exec->store, MEMBER_READ, transfers, count);
    for (size_t i = 0; i < count; i++) {
        images[i].disk = (uint8_t)disk;
        images[i].bytes =
            !transfers[i].status && page_crc(transfers[i].bytes) == images[i].crc ? transfers[i].bytes : NULL;
    }
    return fibers_each(exec->store->sched, count, redo_one, &(struct redo){exec, images, unsure});
}

int images_redo(struct exec *exec, unsigned disk)
{
    struct store *store = exec->store;
    uint64_t since = store->changes;
    uint8_t *bytes = must_alloc_pages(GROUP_IMAGES);
    image_array unsure = {0};
    int status = 0;
    for (unsigned slot = 0; slot < IMAGE_SLOTS; slot++) {
        for (size_t page = 0; page < slot_pages(store) && !status; page += GROUP_PAGES)
            status = redo_group(exec, disk, slot_offset(store, slot) + page * PAGE_BYTES,
                                slot_pages(store) - page, bytes, &unsure);
    }
    if (!status && !store->read_only)
        status = fibers_each(store->sched, unsure.count, redo_one, &(struct redo){exec, unsure.at, NULL});
    free(unsure.at);
    free(bytes);
    if (store->read_only)
        return status;
    disks_sync(store, BIT(disk));
    /* The marks, before the slots are used again. A spare may be back while no member is there to take the
     * log. */
    if (!status)
        status = log_wait(store, store_commit(store), true, request_deadline(store));
    if (!status && !(disks_intact(store, since) & BIT(disk)))
        status = EAGAIN;
    if (!status) {
        store->redoing &= ~BIT(disk);
        store->hooks.changed(store->hooks.context);
    }
    return status;
}
