/*
 * The on-disk format is for ever. tests/fixtures/ has a pool in each format, which must keep opening.
 *
 * An image lists every page of the members that is not blank: its disk (1 byte), its number (4), its length
 * without trailing zeros (2), and those bytes. With REO_WRITE_FIXTURE=PATH the first test saves today's
 * format there.
 */
#include "reo/stream.h"
#include "reo/volume/catalogue.h"
#include "tests/unit/engine/tiers.h"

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

static void add_second_class(struct rig *rig)
{
    add_class(rig, "copies", "mirror", 3, false);
    set(rig, "hot-class", "copies");
    OK(volume_create(rig->pool, "moved", MIB, PAGE_BYTES, &rig->err));
    put_page(rig, "moved", 0, "in another class");
    OK(volume_set(volume_find(rig->pool, "moved"), &(struct setting){"class", "copies"}, 1, &rig->err));
    settle(rig);
}

static void check_second_class(struct rig *rig)
{
    struct class_status classes[POOL_CLASSES_MAX];
    MUST(pool_classes(rig->pool, classes) == 2);
    CU_ASSERT(!strcmp(classes[1].name, "copies") && classes[1].hot && classes[1].volumes == 1);
    CU_ASSERT(classes[1].used_bytes > 0 && page_is(rig, "moved", 0, "in another class"));
}

static void add_replica(struct rig *rig)
{
    struct volume *snapshot = volume_find(rig->pool, "v@s");
    struct stream_start start = stream_describe(snapshot, NULL);
    struct stream_piece piece = stream_start_piece(&start);
    struct receipt_status receipt, unfinished;
    OK(receipt_begin(rig->pool, "replica", piece.bytes, piece.length, &receipt, &rig->err));
    OK(receipt_begin(rig->pool, "draft", piece.bytes, piece.length, &unfinished, &rig->err));
    free(piece.memory);
    OK(stream_data_piece(snapshot, NULL, 0, start.size_bytes, &piece, &rig->err));
    OK(receipt_add(rig->pool, receipt.id, piece.bytes, piece.length, &rig->err));
    free(piece.memory);
    OK(receipt_finish(rig->pool, receipt.id, &receipt, &rig->err));
}

static void check_replica(struct rig *rig)
{
    MUST(page_is(rig, "replica", 0, "before the snapshot") && page_is(rig, "replica@s", FAR_OFFSET, "far"));
    CU_ASSERT(volume_info(volume_find(rig->pool, "replica"))->replica_of && !volume_find(rig->pool, "draft"));
    CU_ASSERT(!memcmp(volume_info(volume_find(rig->pool, "replica@s"))->identity,
                      volume_info(volume_find(rig->pool, "v@s"))->uuid, UUID_BYTES));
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
    add_second_class(rig);
    add_replica(rig);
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

static uint64_t stored_generation(struct rig *rig)
{
    struct member_identity identity;
    struct member *member = sim_disk_open(rig->disks[0]);
    OK(member_identify(rig->sched, member, &identity, &rig->err));
    member_close(member);
    return identity.generation;
}

static void check_image(struct rig *rig)
{
    struct pool_open_options options = {.known_generation = stored_generation(rig), .read_only = true};
    for (uint64_t absent = 0; absent < BIT(DISKS); absent++) {
        if (bit_count(absent) > 2)
            continue;
        OK(try_open_pool(rig, absent, options));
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
    check_replica(rig);
    check_second_class(rig);
}

SCENARIO(the_sample_pool_opens_in_format_1)
{
    load_image(rig, "tests/fixtures/pool-1.image");
    check_image(rig);
}

SCENARIO(the_sample_pool_opens_in_format_1_after_an_upgrade)
{
    uint64_t job;
    load_image(rig, "tests/fixtures/pool-1.image");
    open_pool(rig, 0);
    OK(pool_upgrade(rig->pool, &job, &rig->err));
    settle(rig);
    cut_power(rig);
    check_image(rig);
}

SCENARIO(the_sample_pool_opens_with_keyed_checksums)
{
    load_image(rig, "tests/fixtures/pool-keyed.image");
    check_image(rig);
    CU_ASSERT_EQUAL(status_of(rig).features, 1);
}

SCENARIO(the_sample_pool_opens_with_page_maps)
{
    load_image(rig, "tests/fixtures/pool-pages.image");
    check_image(rig);
    CU_ASSERT_EQUAL(status_of(rig).features, 3);
}

SCENARIO(the_sample_pool_opens_with_classes)
{
    load_image(rig, "tests/fixtures/pool-classes.image");
    check_image(rig);
    check_second_class(rig);
    CU_ASSERT_EQUAL(status_of(rig).features, 7);
}

SCENARIO(the_sample_pool_opens_with_replicas)
{
    load_image(rig, "tests/fixtures/pool-replicas.image");
    check_image(rig);
    check_replica(rig);
    CU_ASSERT_EQUAL(status_of(rig).features, 15);
}

/* Finds a data page by the rules of docs/format.md alone. */
static const uint8_t *stored_page(struct rig *rig, uint64_t address)
{
    const struct segment *segment = segment_find(&rig->pool->exec.segments, address >> 34);
    const struct code *code = segment->layout->code;
    uint64_t rows = 1, band_stripes = 1;
    while (2 * rows <= segment->layout->strip_bytes / PAGE_BYTES / code->height)
        rows *= 2;
    while (band_stripes * rows * code->data_pages % 16)
        band_stripes++;
    uint64_t band = address >> 14 & (BIT(20) - 1), strip = address % BIT(14) / rows;
    uint64_t stripe = band * band_stripes + strip / code->data_pages;
    uint64_t page = code->data_page[strip % code->data_pages], column = page / code->height;
    if (column < code->rotated)
        column = (column + stripe * (uint64_t)(code->shift + (int)code->rotated)) % code->rotated;
    struct place place = segment->columns[column].home;
    uint64_t index = (stripe * code->height + page % code->height) * rows + address % rows;
    return sim_disk_peek(rig->disks[place.disk],
                         slab_offset(rig->pool->store.format, place.slab) / PAGE_BYTES + index);
}

SCENARIO(data_lies_where_the_format_says)
{
    static const struct {
        const char *name;
        unsigned width;
    } codes[] = {{"mirror", 2}, {"raid4", 3}, {"raid5", 4}, {"rdp", 6}, {"xcode", 7}, {"weaver3", 8}};
    for (size_t i = 0; i < COUNT_OF(codes); i++) {
        rig->disk_count = 0;
        create_pool(rig, codes[i].name, codes[i].width, 0);
        struct volume *volume = volume_of(rig, create_full_lun(rig, "v", 4 * MIB));
        for (uint64_t page = 0; page < 4 * MIB / PAGE_BYTES; page += 3) {
            uint8_t bytes[PAGE_BYTES];
            struct chunk_view view;
            OK(volume_read(volume, page * PAGE_BYTES, PAGE_BYTES, bytes, NULL));
            OK(volume_view(volume, page / CHUNK_PAGES, ALL_PAGES, &view));
            MUST(!memcmp(stored_page(rig, view.places[page % CHUNK_PAGES]), bytes, PAGE_BYTES));
        }
        close_pool(rig);
    }
}

/* In a label, as docs/format.md gives them. */
enum {
    VERSION_AT = 8,
    LENGTH_AT = 12,
    INDEX_AT = 20,
    REQUIRED_AT = 28,
    OPTIONAL_AT = 36
};

static uint64_t label_page(unsigned slot)
{
    return (LABEL_OFFSET + slot * LABEL_BYTES_MAX) / PAGE_BYTES;
}

/* Turns over the top bit of one byte and appends a field, as a later release might. */
static void edit_label(struct sim_disk *disk, unsigned slot, size_t at)
{
    uint8_t page[PAGE_BYTES];
    memcpy(page, sim_disk_peek(disk, label_page(slot)), sizeof page);
    page[at] ^= 0x80;
    struct encoder out = {page, sizeof page,
                          get_uint(&(struct decoder){page, sizeof page, LENGTH_AT, false}, 4), false};
    put_text(&out, "a later field");
    MUST(!out.failed);
    struct encoder header = {page, sizeof page, LENGTH_AT, false};
    put_uint(&header, out.used, 4);
    put_uint(&header, crc32c(page + REQUIRED_AT, out.used - REQUIRED_AT), 4);
    label_address(page, page[INDEX_AT]);
    sim_disk_poke(disk, label_page(slot), page);
}

SCENARIO(one_label_with_an_unknown_version_or_required_feature_keeps_the_pool_closed_and_untouched)
{
    static const size_t fields[] = {VERSION_AT, REQUIRED_AT + 7};
    build_sample(rig);
    reset_counters(rig);
    for (size_t i = 0; i < 2 * COUNT_OF(fields); i++) {
        edit_label(rig->disks[1], i % 2, fields[i / 2]);
        REFUSED(ENOTSUP, "release", try_open_pool(rig, 0, (struct pool_open_options){.force = true}));
        edit_label(rig->disks[1], i % 2, fields[i / 2]);
    }
    CU_ASSERT_EQUAL(counters(rig, ~0).writes, 0);
    check_image(rig);
}

SCENARIO(an_unknown_optional_feature_is_kept)
{
    build_sample(rig);
    for (unsigned i = 0; i < 2 * DISKS; i++)
        edit_label(rig->disks[i / 2], i % 2, OPTIONAL_AT + 7);
    check_image(rig);
    close_pool(rig);
    for (unsigned i = 0; i < 2 * DISKS; i++)
        CU_ASSERT_EQUAL(sim_disk_peek(rig->disks[i / 2], label_page(i % 2))[OPTIONAL_AT + 7], 0x80);
}

SCENARIO(an_unknown_feature_that_only_writers_need_lets_the_pool_be_read)
{
    build_sample(rig);
    open_pool(rig, 0);
    ((struct pool_format *)rig->pool->store.format)->features.on[FEATURES_TO_WRITE] = BIT(63);
    close_pool(rig);
    reset_counters(rig);
    REFUSED(ENOTSUP, "writing to pool vault",
            try_open_pool(rig, 0, (struct pool_open_options){.force = true}));
    CU_ASSERT(strstr(rig->err.next, "--read-only") != NULL);
    OK(try_open_pool(rig, 0, (struct pool_open_options){.read_only = true}));
    check_sample(rig);
    close_pool(rig);
    CU_ASSERT_EQUAL(counters(rig, ~0).writes, 0);
}

static void append_to_values(struct rig *rig, enum key_kind kind)
{
    struct store *store = &rig->pool->store;
    struct value value;
    for (struct key key = key_make(kind, 0, 0, 0); !tree_seek(store->tree, &key, key_scope_end(key), &value);
         key = key_after(key)) {
        struct encoder out = value_encoder(&value);
        out.used = value.length;
        put_text(&out, "a later field");
        struct txn *txn = txn_begin(store);
        txn_put(txn, key, &out);
        txn_commit(txn);
    }
}

static void append_to_blob(struct rig *rig, enum blob_kind kind)
{
    uint64_t id = 0;
    uint8_t *known, bytes[PAGE_BYTES];
    size_t length;
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    OK(blob_next(&rig->pool->store, kind, &id, &known, &length));
    put_bytes(&out, known, length);
    put_text(&out, "a later key");
    put_text(&out, "its value");
    MUST(!out.failed);
    struct txn *txn = txn_begin(&rig->pool->store);
    txn_put_blob(txn, kind, id, bytes, out.used);
    txn_commit(txn);
    free(known);
}

SCENARIO(later_fields_are_ignored_and_unknown_keys_and_blobs_are_kept)
{
    static const enum key_kind values[] = {KEY_SEGMENT_USE, KEY_VOLUME, KEY_VOLUME_USE, KEY_LINE};
    static const enum blob_kind blobs[] = {BLOB_SETTINGS, BLOB_LAYOUT, BLOB_POOL};
    const struct key unknown_key = key_make((enum key_kind)200, 1, 2, 3);
    const unsigned unknown_blob = 200;
    build_sample(rig);
    open_pool(rig, 0);
    settle(rig);
    for (size_t i = 0; i < COUNT_OF(values); i++)
        append_to_values(rig, values[i]);
    for (size_t i = 0; i < COUNT_OF(blobs); i++)
        append_to_blob(rig, blobs[i]);
    struct txn *txn = txn_begin(&rig->pool->store);
    txn_put_number(txn, unknown_key, 42);
    txn_put_blob(txn, unknown_blob, 9, "later", 6);
    txn_commit(txn);
    OK(store_sync(&rig->pool->store));
    cut_power(rig);

    check_image(rig);
    uint64_t number, id = 0;
    uint8_t *blob;
    size_t length;
    OK(tree_get_number(rig->pool->store.tree, unknown_key, &number));
    OK(blob_next(&rig->pool->store, unknown_blob, &id, &blob, &length));
    CU_ASSERT(number == 42 && id == 9 && length == 6 && !memcmp(blob, "later", length));
    free(blob);
}
