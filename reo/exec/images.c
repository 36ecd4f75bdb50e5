/*
 * The parity log: each member journals the pages that it is about to overwrite. A slot is a run of groups,
 * each a directory page and the images that it lists. An image counts only if its row's record bears the same
 * stamp, so slots need no clearing, and redoing one twice does no harm.
 *
 * A power cut can leave an old directory over new images, so each image has a keyed sum. Those lie where the
 * first release has zeros and does not look.
 */
#include "reo/exec/exec.h"

#define IMAGES_MAGIC 0x494f4552u /* "REOI" */
#define IMAGES_VERSION 1
#define GROUP_PAGES (GROUP_IMAGES + 1)
#define SUMS_MAGIC 0x534f4552u /* "REOS" */
#define SUMS_AT 3000
#define DIRECTORY_SUM_AT (PAGE_BYTES - 12)
#define DIRECTORY_CRC_AT (PAGE_BYTES - 4)

static size_t slot_pages(const struct store *store)
{
    return images_bytes(store->format) / IMAGE_SLOTS / PAGE_BYTES;
}

static uint64_t slot_offset(const struct store *store, unsigned slot)
{
    return IMAGES_OFFSET + slot * slot_pages(store) * PAGE_BYTES;
}

static size_t slot_groups(const struct store *store)
{
    return divide_up(slot_pages(store), GROUP_PAGES);
}

static uint64_t group_offset(const struct store *store, size_t group)
{
    return slot_offset(store, (unsigned)(group / slot_groups(store))) +
           group % slot_groups(store) * GROUP_PAGES * PAGE_BYTES;
}

size_t images_groups(const struct store *store)
{
    return IMAGE_SLOTS * slot_groups(store);
}

size_t images_per_slot(const struct store *store)
{
    return slot_pages(store) - slot_groups(store);
}

static void encode_directory(const struct store *store, const struct image *images, size_t count,
                             uint8_t *bytes)
{
    memset(bytes, 0, PAGE_BYTES);
    struct encoder out = {.bytes = bytes, .size = PAGE_BYTES};
    put_uint(&out, IMAGES_MAGIC, 4);
    put_uint(&out, IMAGES_VERSION, 2);
    put_uint(&out, count, 2);
    put_bytes(&out, store->format->pool_id, UUID_BYTES);
    for (size_t i = 0; i < count; i++) {
        put_uint(&out, images[i].segment, 4);
        put_uint(&out, images[i].row, 4);
        put_uint(&out, images[i].page, 2);
        put_uint(&out, images[i].stamp, 8);
        put_uint(&out, images[i].crc, 4);
    }
    out.used = SUMS_AT;
    put_uint(&out, SUMS_MAGIC, 4);
    for (size_t i = 0; i < count; i++)
        put_uint(&out, images[i].sum, 8);
    out.used = DIRECTORY_SUM_AT;
    put_uint(&out, keyed_sum(&store->format->key, bytes, DIRECTORY_SUM_AT), 8);
    put_uint(&out, crc32c(bytes, DIRECTORY_CRC_AT), 4);
}

static size_t decode_directory(const struct store *store, const uint8_t *bytes,
                               struct image images[GROUP_IMAGES])
{
    struct decoder in = {.bytes = bytes, .size = PAGE_BYTES};
    struct decoder sums = {.bytes = bytes, .size = PAGE_BYTES, .used = SUMS_AT};
    struct decoder tail = {.bytes = bytes, .size = PAGE_BYTES, .used = DIRECTORY_SUM_AT};
    bool has_sums = get_uint(&sums, 4) == SUMS_MAGIC;
    uint64_t own_sum = get_uint(&tail, 8), own_crc = get_uint(&tail, 4);
    if (get_uint(&in, 4) != IMAGES_MAGIC || get_uint(&in, 2) != IMAGES_VERSION ||
        own_crc != crc32c(bytes, DIRECTORY_CRC_AT) ||
        (has_sums && own_sum != keyed_sum(&store->format->key, bytes, DIRECTORY_SUM_AT)))
        return 0;
    size_t count = get_uint(&in, 2);
    if (count > GROUP_IMAGES || memcmp(get_span(&in, UUID_BYTES), store->format->pool_id, UUID_BYTES) != 0)
        return 0;
    for (size_t i = 0; i < count; i++) {
        images[i].segment = get_uint(&in, 4);
        images[i].row = (uint32_t)get_uint(&in, 4);
        images[i].page = (uint32_t)get_uint(&in, 2);
        images[i].stamp = get_uint(&in, 8);
        images[i].crc = (uint32_t)get_uint(&in, 4);
        images[i].sum = get_uint(&sums, 8);
        images[i].has_sum = has_sums;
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

int images_read_group(struct store *store, unsigned disk, size_t group, struct image images[GROUP_IMAGES],
                      uint8_t *bytes, size_t *count)
{
    size_t first = group % slot_groups(store) * GROUP_PAGES;
    uint64_t offset = group_offset(store, group);
    *count = 0;
    int status = disk_transfer(store->members, MEMBER_READ, disk, offset, bytes, 1);
    if (status)
        return status;
    *count = min_u64(decode_directory(store, bytes, images), slot_pages(store) - first - 1);
    struct transfer transfers[GROUP_IMAGES];
    for (size_t i = 0; i < *count; i++)
        transfers[i] = (struct transfer){.disk = (uint8_t)disk,
                                         .offset = offset + (1 + i) * PAGE_BYTES,
                                         .bytes = bytes + i * PAGE_BYTES,
                                         .pages = 1};
    transfers_run(store->members, MEMBER_READ, transfers, *count);
    for (size_t i = 0; i < *count; i++) {
        images[i].disk = (uint8_t)disk;
        images[i].bytes = !transfers[i].status && image_is(store, &images[i], transfers[i].bytes)
                              ? transfers[i].bytes
                              : NULL;
    }
    return 0;
}

void images_erase_group(struct store *store, unsigned disk, size_t group)
{
    disk_transfer(store->members, MEMBER_WRITE, disk, group_offset(store, group), (void *)zero_page, 1);
}

/* While nobody has the slot, all that it lists is in place on the members that are in service. */
static void scrub_slot(struct exec *exec, unsigned slot)
{
    struct store *store = exec->store;
    uint64_t since = members_changes(store->members), disks = exec_disks(exec), mended = 0;
    size_t count = 0, most = bit_count(disks) * slot_groups(store);
    struct transfer *transfers = must_alloc(most * sizeof *transfers);
    uint8_t *bytes = must_alloc_pages(most);
    BITS_EACH (disk, disks) {
        for (size_t group = 0; group < slot_groups(store); group++, count++)
            transfers[count] =
                (struct transfer){.disk = (uint8_t)disk,
                                  .offset = group_offset(store, slot * slot_groups(store) + group),
                                  .bytes = bytes + count * PAGE_BYTES,
                                  .pages = 1};
    }
    transfers_run(store->members, MEMBER_READ, transfers, count);
    for (size_t i = 0; i < count; i++) {
        unsigned disk = transfers[i].disk;
        if (transfers[i].status != EIO || !(disks_intact(store->members, since) & BIT(disk)))
            continue;
        store_reached(store, "image directory mended");
        disk_damaged(store->members, disk, EIO);
        images_erase_group(store, disk, slot * slot_groups(store) + i % slot_groups(store));
        mended |= BIT(disk);
    }
    disks_sync(store->members, mended);
    free(bytes);
    free(transfers);
}

void images_scrub(struct exec *exec)
{
    for (unsigned slot = 0; slot < IMAGE_SLOTS; slot++) {
        key_lock(&exec->slots, slot, LOCK_EXCLUSIVE);
        scrub_slot(exec, slot);
        key_unlock(&exec->slots, slot);
    }
}

bool image_is(const struct store *store, const struct image *image, const uint8_t *bytes)
{
    return image->has_sum ? page_sum(&store->format->key, bytes) == image->sum
                          : page_crc(bytes) == image->crc;
}
