/* Batches of the log that cannot be read: never a silent loss, and never another volume's data. */
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/twins.h"

#include "reo/pool/state.h"

#define SECRET 5000

static const struct pool_open_options by_force = {.force = true};

static uint64_t log_page_at(struct rig *rig, uint64_t position)
{
    const struct pool_format *format = rig->pool->store.format;
    return (log_offset(format) + position % format->log_bytes) / PAGE_BYTES;
}

/* Gives the page where its batch begins on both halves of the mirror. */
static uint64_t write_last_batch(struct rig *rig)
{
    create_pool(rig, "mirror", 2, 0);
    twins_create(rig, "v", 1, 1);
    reopen(rig);
    settle(rig);
    uint64_t page = log_page_at(rig, rig->pool->store.log->areas[0].head);
    twin_write(rig, "v", 0, 2);
    cut_power(rig);
    MUST(twin_number(sim_disk_peek(rig->disks[0], page + 1)) == 2);
    return page;
}

IN_BOTH_FORMATS(an_unreadable_last_batch_is_given_up_only_by_force)
{
    for (uint64_t variant = 0; variant < 4; variant++) {
        rig->disk_count = 0;
        uint64_t page = write_last_batch(rig) + variant % 2, absent = variant / 2 ? BIT(1) : 0;
        sim_disk_spoil(rig->disks[0], page);
        sim_disk_spoil(rig->disks[1], page);
        REFUSED(EPERM, "cannot be read on disk0",
                try_open_pool(rig, absent, (struct pool_open_options){.known_generation = rig->generation}));
        CU_ASSERT(strstr(rig->err.next, "--force") != NULL);
        OK(try_open_pool(rig, absent, by_force));
        CU_ASSERT_EQUAL(twin_read(rig, "v", 0), 1);
        close_pool(rig);
    }
}

SCENARIO(a_bad_sector_in_the_log_area_of_a_member_that_was_given_no_batch_hides_none)
{
    OK(try_create_pool(rig, "mirror:2", 2, 3, 0));
    twins_create(rig, "v", 1, 1);
    disk_drop(rig->pool->store.members, 2, NULL);
    OK(checkpoint_wait(&rig->pool->store));
    MUST(!(log_section(rig->pool->store.log)->holders & BIT(2)));
    twin_write(rig, "v", 0, 2);
    uint64_t page = log_page_at(rig, 0);
    cut_power(rig);
    sim_disk_spoil(rig->disks[2], page);
    OK(try_open_pool(rig, BIT(0), (struct pool_open_options){.known_generation = rig->generation}));
    CU_ASSERT_EQUAL(twin_read(rig, "v", 0), 2);
}

SCENARIO(one_readable_copy_of_the_last_batch_is_enough)
{
    uint64_t page = write_last_batch(rig);
    sim_disk_spoil(rig->disks[0], page);
    sim_disk_spoil(rig->disks[0], page + 2);
    open_pool(rig, 0);
    CU_ASSERT_EQUAL(twin_read(rig, "v", 0), 2);
}

SCENARIO(a_bad_sector_where_no_batch_can_be_needs_no_force)
{
    uint64_t page = write_last_batch(rig);
    sim_disk_spoil(rig->disks[0], page + 100);
    open_pool(rig, BIT(1));
    CU_ASSERT_EQUAL(twin_read(rig, "v", 0), 2);
}

SCENARIO(a_scrub_mends_bad_sectors_that_would_look_like_an_unreadable_end)
{
    create_pool(rig, "mirror", 2, 0);
    create_full_lun(rig, "v", MIB);
    uint64_t page = log_page_at(rig, rig->pool->store.log->areas[1].head + MIB);
    sim_disk_spoil(rig->disks[1], page);
    scrub(rig);
    CU_ASSERT(member_on(rig, 1).read_errors == 1 && sim_disk_peek(rig->disks[1], page));
    verify_whole(rig, 1);
}

SCENARIO(an_unreadable_newest_label_does_not_hide_the_log)
{
    create_pool(rig, "mirror", 2, 0);
    twins_create(rig, "v", 1, 1);
    reopen(rig);
    struct store *store = &rig->pool->store;
    struct blockade *checkpoints = blockade_begin(&store->tree->lock);
    twin_write(rig, "v", 0, 2);
    for (unsigned disk = 0; disk < 2; disk++)
        sim_disk_spoil(rig->disks[disk],
                       (LABEL_OFFSET + !store->members->disks[disk].label_slot * LABEL_BYTES_MAX) /
                           PAGE_BYTES);
    blockade_end(checkpoints);
    cut_power(rig);
    OK(try_open_pool(rig, 0, (struct pool_open_options){0}));
    CU_ASSERT_EQUAL(twin_read(rig, "v", 0), 2);
}

static int (*destage_as_usual)(void *context, uint64_t sequence);
static void (*meanwhile)(struct rig *);
static struct rig *checkpointing;

static int act_and_destage(void *context, uint64_t sequence)
{
    checkpointing->pool->store.hooks.destage = destage_as_usual;
    int status = destage_as_usual(context, sequence);
    meanwhile(checkpointing);
    return status;
}

/* What `act` logs lies between the start of the log and the end of the tree. */
static void checkpoint_around(struct rig *rig, void (*act)(struct rig *))
{
    struct store *store = &rig->pool->store;
    settle(rig);
    rig->pool->cache.destage_below = 0;
    destage_as_usual = store->hooks.destage;
    meanwhile = act;
    checkpointing = rig;
    store->hooks.destage = act_and_destage;
    OK(checkpoint_wait(store));
}

/* Every batch that has this twin as its first page. */
static void lose_batch_of(struct rig *rig, int number)
{
    struct pool_format geometry = {.log_bytes = rig->log_bytes};
    uint64_t first = log_offset(&geometry) / PAGE_BYTES;
    for (unsigned disk = 0; disk < rig->disk_count; disk++) {
        for (uint64_t page = first; page < first + rig->log_bytes / PAGE_BYTES; page++) {
            if (twin_number(sim_disk_peek(rig->disks[disk], page)) == number)
                sim_disk_flip_bit(rig->disks[disk], page);
        }
    }
}

/* Another volume keeps the stripe in use, so the deleted one's pages stay under their checksums. */
static void leave_a_secret(struct rig *rig)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 3, 0);
    twins_create(rig, "neighbour", 1, 0);
    twins_create(rig, "deleted", CHUNK_PAGES - 1, SECRET);
    OK(volume_create(rig->pool, "v", CHUNK_BYTES, SECTOR_BYTES, &rig->err));
    OK(volume_delete(volume_find(rig->pool, "deleted"), false, &rig->err));
}

static void write_three_pages(struct rig *rig)
{
    for (int page = 0; page < 3; page++)
        twin_write(rig, "v", (uint64_t)page, 10 + page);
}

static void restore_middle_page(struct rig *rig)
{
    twin_write(rig, "v", 1, 21);
}

static void check_middle_page_is_lost(struct rig *rig)
{
    CU_ASSERT_EQUAL(twin_read(rig, "v", 0), 10);
    CU_ASSERT_EQUAL(twin_read(rig, "v", 1), TWIN_UNREADABLE);
    CU_ASSERT_EQUAL(twin_read(rig, "v", 2), 12);
    struct lost_range lost = lost_ranges(rig);
    CU_ASSERT(lost.offset == PAGE_BYTES && lost.length == PAGE_BYTES);
}

IN_BOTH_FORMATS(a_page_whose_first_write_is_given_up_is_lost_and_shows_no_deleted_data)
{
    leave_a_secret(rig);
    checkpoint_around(rig, write_three_pages);
    struct spot spot = spot_of(rig, "v", 1, false);
    cut_power(rig);
    MUST(twin_number(sim_disk_peek(spot.disk, spot.page)) == SECRET + 1);
    lose_batch_of(rig, 11);
    OK(try_open_pool(rig, 0, (struct pool_open_options){.force = true, .read_only = true}));
    check_middle_page_is_lost(rig);
    close_pool(rig);
    OK(try_open_pool(rig, 0, by_force));
    check_middle_page_is_lost(rig);
    cut_power(rig);
    open_pool(rig, 0);
    check_middle_page_is_lost(rig);

    checkpoint_around(rig, restore_middle_page);
    cut_power(rig);
    lose_batch_of(rig, 21);
    OK(try_open_pool(rig, 0, by_force));
    check_middle_page_is_lost(rig);
}

IN_BOTH_FORMATS(a_page_whose_batch_is_given_up_is_kept_if_it_was_destaged)
{
    leave_a_secret(rig);
    checkpoint_around(rig, write_three_pages);
    settle(rig);
    OK(store_sync(&rig->pool->store));
    cut_power(rig);
    lose_batch_of(rig, 11);
    REFUSED(EPERM, "on no member", try_open_pool(rig, 0, (struct pool_open_options){0}));
    OK(try_open_pool(rig, 0, by_force));
    CU_ASSERT(twin_read(rig, "v", 1) == 11 && !lost_ranges(rig).length);
}

static void hand_chunk_over(struct rig *rig)
{
    twin_write(rig, "earlier", 1, SECRET);
    OK(volume_unmap(volume_find(rig->pool, "earlier"), 0, CHUNK_BYTES));
    twin_write(rig, "v", 1, 11);
    OK(destage_below(rig->pool, UINT32_MAX));
}

IN_BOTH_FORMATS(a_page_whose_discard_is_given_up_does_not_land_in_the_next_owner)
{
    leave_a_secret(rig);
    OK(volume_create(rig->pool, "earlier", CHUNK_BYTES, SECTOR_BYTES, &rig->err));
    checkpoint_around(rig, hand_chunk_over);
    const struct store *store = &rig->pool->store;
    uint64_t secret_batch = log_section(store->log)->start, end = log_section(store->log)->tree_end,
             first = log_page_at(rig, 0);
    struct pool_format format = *store->format;
    uint64_t opening = log_section(store->log)->opening;
    uint8_t ids[POOL_MEMBERS_MAX][UUID_BYTES], bytes[PAGE_BYTES];
    for (unsigned disk = 0; disk < rig->disk_count; disk++)
        memcpy(ids[disk], disk_entry(store->members, disk)->id, UUID_BYTES);
    cut_power(rig);
    for (unsigned disk = 0; disk < rig->disk_count; disk++) {
        for (uint64_t page = first; page < first + rig->log_bytes / PAGE_BYTES; page++) {
            struct batch_header header;
            batch_header_bind(memcpy(bytes, sim_disk_peek(rig->disks[disk], page), PAGE_BYTES), ids[disk]);
            if (batch_header_decode(&format, opening, bytes, &header) && header.sequence > secret_batch &&
                header.sequence < end)
                sim_disk_poke(rig->disks[disk], page, zero_page);
        }
    }
    OK(try_open_pool(rig, 0, by_force));
    CU_ASSERT_EQUAL(twin_read(rig, "v", 1), 11);
}

/* The first page of a batch that this pool, or a copy of it, could write later. */
static void future_batch(struct rig *rig, uint64_t sequence, uint8_t page[PAGE_BYTES])
{
    const struct store *store = &rig->pool->store;
    struct encoder out = {.bytes = memset(page, 0, PAGE_BYTES), .size = PAGE_BYTES};
    batch_begin(store->format, &out);
    operation_encode(&out, &(struct operation){.kind = OPERATION_DISCARD, .length = 1});
    struct batch_header header = {.opening = log_section(store->log)->opening,
                                  .sequence = sequence,
                                  .durable = sequence,
                                  .operation_bytes = (uint32_t)(out.used - BATCH_HEADER_BYTES)};
    batch_finish(store->format, &header, page);
    batch_header_bind(page, disk_entry(store->members, 0)->id);
}

static void write_and_crash(struct rig *rig, const uint8_t page[PAGE_BYTES])
{
    uint8_t found[PAGE_BYTES];
    OK(volume_write(volume_find(rig->pool, "v"), 0, PAGE_BYTES, page, true));
    cut_power(rig);
    open_pool(rig, 0);
    OK(volume_read(volume_find(rig->pool, "v"), 0, PAGE_BYTES, found, NULL));
    CU_ASSERT(!memcmp(found, page, PAGE_BYTES));
}

SCENARIO(an_image_of_a_copy_of_the_pool_does_not_pass_for_its_log)
{
    uint8_t page[PAGE_BYTES];
    create_pool(rig, "mirror", 2, 0);
    twins_create(rig, "v", 1, 1);
    future_batch(rig, 1000, page);
    write_and_crash(rig, page);
}

/* As the parity of a pool that holds images of its own members has it. */
IN_BOTH_FORMATS(the_xor_of_three_batches_is_no_batch)
{
    uint8_t page[PAGE_BYTES] = {0}, other[PAGE_BYTES];
    create_pool(rig, "mirror", 2, 0);
    twins_create(rig, "v", 1, 1);
    for (uint64_t sequence = 256; sequence <= 1024; sequence *= 2) {
        future_batch(rig, sequence, other);
        for (size_t i = 0; i < PAGE_BYTES; i++)
            page[i] ^= other[i];
    }
    write_and_crash(rig, page);
}
