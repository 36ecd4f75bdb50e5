/*
 * The on-disk format is for ever. tests/fixtures/ has a pool of each version, which must keep opening.
 *
 * An image lists every page of the members that is not blank: its disk (1 byte), its number (4), its length
 * without trailing zeros (2), and those bytes. With REO_WRITE_FIXTURE=PATH the first test saves today's
 * format there.
 */
#include "reo/base/page.h"
#include "reo/store/label.h"
#include "tests/unit/engine/rig.h"

#include <stdio.h>

#define DISKS 4
#define IMAGE_BYTES_MAX MIB
#define FAR_OFFSET (3 * TIB)

static void put_page(struct rig *rig, const char *volume, uint64_t offset, const char *text)
{
    char page[PAGE_BYTES] = {0};
    text_copy(page, sizeof page, text);
    OK(volume_write(volume_find(rig->pool, volume), offset, sizeof page, page, true));
}

static bool page_is(struct rig *rig, const char *name, uint64_t offset, const char *text)
{
    char page[PAGE_BYTES], expected[PAGE_BYTES] = {0};
    struct volume *volume = volume_find(rig->pool, name);
    text_copy(expected, sizeof expected, text);
    return volume && !volume_read(volume, offset, sizeof page, page, NULL) &&
           !memcmp(page, expected, sizeof page);
}

/* Some of it ends up in stripes and the tree, and some is only in the log when the power fails. */
static void build_sample(struct rig *rig)
{
    use_tiny_disks(rig);
    create_pool(rig, "rdp", DISKS, 0);
    set(rig, "warn-at", "70");
    OK(record_put(rig->pool, RECORD_TARGET, 7, "a target", 8, &rig->err));
    OK(volume_create(rig->pool, "v", 4 * TIB, PAGE_BYTES, &rig->err));
    put_page(rig, "v", 0, "before the snapshot");
    put_page(rig, "v", FAR_OFFSET, "far");
    struct volume *volume = volume_find(rig->pool, "v");
    OK(snapshot_create(&volume, (const char *[]){"s"}, 1, &rig->err));
    OK(snapshot_clone(volume_find(rig->pool, "v@s"), "clone", &rig->err));
    put_page(rig, "v", 0, "after the snapshot");
    close_pool(rig);
    open_pool(rig, 0);
    put_page(rig, "clone", PAGE_BYTES, "only in the log");
    OK(volume_unmap(volume_find(rig->pool, "clone"), FAR_OFFSET, CHUNK_BYTES));
    cut_power(rig);
}

static void check_sample(struct rig *rig)
{
    CU_ASSERT(page_is(rig, "v", 0, "after the snapshot") && page_is(rig, "v", FAR_OFFSET, "far"));
    CU_ASSERT(page_is(rig, "v@s", 0, "before the snapshot") && page_is(rig, "v@s", PAGE_BYTES, ""));
    CU_ASSERT(page_is(rig, "clone", 0, "before the snapshot") &&
              page_is(rig, "clone", PAGE_BYTES, "only in the log"));
    CU_ASSERT(page_is(rig, "clone", FAR_OFFSET, ""));
    const struct volume_info *info = volume_info(volume_find(rig->pool, "v"));
    CU_ASSERT(info->size_bytes == 4 * TIB && info->block_bytes == PAGE_BYTES && info->sync_always);
    char value[SETTING_VALUE_BYTES];
    const char *key;
    for (size_t i = 0; (key = pool_setting(rig->pool, i, value)); i++)
        CU_ASSERT(strcmp(key, "warn-at") != 0 || !strncmp(value, "70", 2));
    uint64_t id = 0;
    void *record;
    size_t length;
    OK(record_next(rig->pool, RECORD_TARGET, &id, &record, &length, &rig->err));
    CU_ASSERT(id == 7 && length == 8 && !memcmp(record, "a target", length));
    free(record);
}

static void check_image(struct rig *rig)
{
    for (uint64_t absent = 0; absent < BIT(DISKS); absent++) {
        if (bit_count(absent) > 2)
            continue;
        OK(try_open_pool(rig, absent, (struct pool_open_options){.known_generation = 1, .read_only = true}));
        check_sample(rig);
        close_pool(rig);
    }
    open_pool(rig, 0);
    check_sample(rig);
    put_page(rig, "v", CHUNK_BYTES, "still writable");
    verify_whole(rig, 2);
    check_sample(rig);
}

static void save_image(struct rig *rig, const char *path)
{
    struct encoder out = {.bytes = must_alloc(IMAGE_BYTES_MAX), .size = IMAGE_BYTES_MAX};
    for (unsigned disk = 0; disk < DISKS; disk++) {
        for (size_t i = 0; i < sim_disk_page_count(rig->disks[disk]); i++) {
            uint64_t number = sim_disk_page_number(rig->disks[disk], i);
            const uint8_t *page = sim_disk_peek(rig->disks[disk], number);
            size_t length = PAGE_BYTES;
            while (length && !page[length - 1])
                length--;
            put_uint(&out, disk, 1);
            put_uint(&out, number, 4);
            put_uint(&out, length, 2);
            put_bytes(&out, page, length);
        }
    }
    FILE *file = fopen(path, "wb");
    MUST(file && !out.failed);
    CU_ASSERT_EQUAL(fwrite(out.bytes, 1, out.used, file), out.used);
    CU_ASSERT_EQUAL(fclose(file), 0);
    free(out.bytes);
}

static void load_image(struct rig *rig, const char *path)
{
    uint8_t *bytes = must_alloc(IMAGE_BYTES_MAX);
    FILE *file = fopen(path, "rb");
    MUST(file);
    struct decoder in = {.bytes = bytes, .size = fread(bytes, 1, IMAGE_BYTES_MAX, file)};
    fclose(file);
    use_tiny_disks(rig);
    while (rig->disk_count < DISKS)
        add_disk(rig);
    while (in.used < in.size) {
        uint8_t page[PAGE_BYTES] = {0};
        uint64_t disk = get_uint(&in, 1), number = get_uint(&in, 4), length = get_uint(&in, 2);
        MUST(disk < DISKS && length <= PAGE_BYTES && !in.failed);
        get_bytes(&in, page, length);
        sim_disk_poke(rig->disks[disk], number, page);
    }
    free(bytes);
}

SCENARIO(the_sample_pool_opens_in_the_present_format)
{
    build_sample(rig);
    const char *path = getenv("REO_WRITE_FIXTURE");
    if (path)
        save_image(rig, path);
    check_image(rig);
}

SCENARIO(the_sample_pool_opens_in_format_1)
{
    load_image(rig, "tests/fixtures/pool-1.image");
    check_image(rig);
}

/* Sets a bit in the feature words of both labels, at the offsets that docs/format.md gives. */
static void claim_feature(struct sim_disk *disk, size_t word_at)
{
    enum {
        LENGTH_AT = 12,
        BODY_CRC_AT = 16,
        INDEX_AT = 20,
        BODY_AT = 28
    };
    for (uint64_t offset = LABEL_OFFSET; offset < IMAGES_OFFSET; offset += LABEL_BYTES_MAX) {
        uint8_t page[PAGE_BYTES];
        memcpy(page, sim_disk_peek(disk, offset / PAGE_BYTES), sizeof page);
        page[BODY_AT + word_at + 7] |= 0x80;
        size_t length = get_uint(&(struct decoder){page, sizeof page, LENGTH_AT, false}, 4);
        MUST(length <= sizeof page);
        put_uint(&(struct encoder){page, sizeof page, BODY_CRC_AT, false},
                 crc32c(page + BODY_AT, length - BODY_AT), 4);
        label_address(page, page[INDEX_AT]);
        sim_disk_poke(disk, offset / PAGE_BYTES, page);
    }
}

SCENARIO(an_unknown_feature_is_refused_with_the_pool_untouched_only_if_it_is_required)
{
    build_sample(rig);
    for (unsigned disk = 0; disk < DISKS; disk++)
        claim_feature(rig->disks[disk], 8);
    open_pool(rig, 0);
    check_sample(rig);
    close_pool(rig);
    claim_feature(rig->disks[1], 0);
    reset_counters(rig);
    REFUSED(ENOTSUP, "feature", try_open_pool(rig, 0, (struct pool_open_options){.force = true}));
    CU_ASSERT_EQUAL(counters(rig, ~0).writes, 0);
}
