/* Reserved volumes beside neighbours that take all they can. */
#include "reo/reserve.h"
#include "reo/volume/catalogue.h"
#include "tests/unit/engine/tape.h"
#include "tests/unit/engine/tiers.h"

#define SIZE (8 * MIB)

/* Of about 37 MiB. */
static void create_small_pool(struct rig *rig, unsigned members)
{
    use_tiny_disks(rig);
    OK(try_create_pool(rig, "raid5", 4, members, 0));
}

static int set_reserve(struct rig *rig, const struct lun *lun, const char *value)
{
    return volume_set(volume_of(rig, lun), &(struct setting){"reserve", value}, 1, &rig->err);
}

static struct lun *create_reserved(struct rig *rig, const char *name, uint64_t bytes)
{
    struct lun *lun = create_lun(rig, name, bytes);
    OK(set_reserve(rig, lun, "on"));
    return lun;
}

static uint64_t reserved_bytes(struct rig *rig)
{
    return pool_reservations(rig->pool).reserved_bytes;
}

/* Until it is refused, in ever smaller writes. Gives how far it has come. */
static uint64_t take_all(struct rig *rig, struct lun *neighbour, uint64_t offset)
{
    for (size_t length = MIB; length >= PAGE_BYTES; length /= 16) {
        int status;
        while (!(status = try_write(rig, neighbour, offset, length)))
            offset += length;
        GIVES(ENOSPC, status);
    }
    return offset;
}

static uint64_t fill_pool(struct rig *rig)
{
    return take_all(rig, create_lun(rig, "neighbour", 128 * MIB), 0);
}

/* First every third page, which scatters them. */
static void write_in_full(struct rig *rig, struct lun *lun)
{
    for (uint64_t offset = 0; offset < lun_bytes(lun); offset += 3 * PAGE_BYTES)
        OK(try_write(rig, lun, offset, PAGE_BYTES));
    fill(rig, lun, 0, lun_bytes(lun));
    CU_ASSERT(volume_reservation(volume_of(rig, lun)).reserved_bytes == 0);
    CU_ASSERT(pool_reservations(rig->pool).missing_bytes == 0);
    audit(rig);
    verify(rig);
}

static int try_snapshot(struct rig *rig, const struct lun *lun, const char *name)
{
    return snapshot_create(&(struct volume *){volume_of(rig, lun)}, &name, 1, &rig->err);
}

SCENARIO(a_reserved_volume_is_written_in_full_after_a_neighbour_has_filled_the_pool)
{
    create_small_pool(rig, 4);
    struct lun *lun = create_reserved(rig, "v", 2 * SIZE);
    fill(rig, lun, 0, SIZE);
    OK(volume_flush(volume_of(rig, lun)));
    cut_power(rig);
    open_pool(rig, 0);
    CU_ASSERT(reserved_bytes(rig) == SIZE && !volume_reservation(volume_of(rig, lun)).counting);
    uint64_t taken = fill_pool(rig), margin = pool_reservations(rig->pool).margin_bytes;
    CU_ASSERT(status_of(rig).full && taken + 2 * SIZE + margin + MIB > status_of(rig).capacity_bytes);
    fill(rig, &rig->luns[1], 0, taken / MIB * MIB); /* in place */
    write_in_full(rig, lun);
    unmap(rig, lun, 0, SIZE);
    CU_ASSERT(reserved_bytes(rig) == SIZE);
    taken = take_all(rig, &rig->luns[1], taken);
    write_in_full(rig, lun);
    OK(set_reserve(rig, lun, "off"));
    CU_ASSERT(take_all(rig, &rig->luns[1], taken) > taken + MIB);
}

SCENARIO(a_reservation_is_served_from_gaps_that_a_busy_neighbour_has_left)
{
    create_small_pool(rig, 4);
    uint64_t taken = fill_pool(rig);
    struct lun *neighbour = &rig->luns[0];
    for (uint64_t offset = 0; offset + CHUNK_BYTES < taken; offset += CHUNK_BYTES)
        unmap(rig, neighbour, offset + PAGE_BYTES, 7 * PAGE_BYTES);
    struct lun *lun = create_reserved(rig, "v", SIZE);
    take_all(rig, neighbour, taken);
    write_in_full(rig, lun);
}

SCENARIO(a_reservation_is_kept_where_one_domain_has_fewer_members)
{
    use_tiny_disks(rig);
    for (unsigned i = 0; i < 5; i++)
        text_copy(add_disk(rig)->domain, sizeof rig->disks[i]->domain, i % 2 ? "small" : "large");
    OK(try_create_pool(rig, "raid0", 4, 5, 0));
    struct lun *lun = create_reserved(rig, "v", 3 * SIZE);
    fill_pool(rig);
    write_in_full(rig, lun);
}

SCENARIO(a_snapshot_of_a_reserved_volume_needs_room_for_all_of_it)
{
    char saved[NAME_BYTES];
    create_small_pool(rig, 4);
    struct lun *lun = create_reserved(rig, "v", SIZE);
    fill(rig, lun, 0, SIZE);
    struct lun *snapshot = take_snapshot(rig, lun, "a");
    CU_ASSERT(reserved_bytes(rig) == SIZE);
    fill_pool(rig);
    write_in_full(rig, lun);
    REFUSED(ENOSPC, "the reservation of v would need 8.0 MiB", try_snapshot(rig, lun, "b"));
    REFUSED(ENOSPC, "the rollback", snapshot_rollback(volume_of(rig, snapshot), saved, &rig->err));
    REFUSED(ENOSPC, "the new size", volume_resize(volume_of(rig, lun), 2 * SIZE, false, &rig->err));
    OK(snapshot_clone(volume_of(rig, snapshot), "clone", &rig->err));
    CU_ASSERT(!volume_info(volume_find(rig->pool, "clone"))->reserved);
    OK(volume_delete(volume_find(rig->pool, "clone"), false, &rig->err));

    settle(rig);
    fiber_sleep(rig->sched, 2 * SECOND); /* for the warning that the pool is nearly full */
    unsigned events = rig->events[EVENT_LOW_SPACE];
    OK(volume_set(volume_of(rig, lun), &(struct setting){"snapshot-keep", "1h:1"}, 1, &rig->err));
    fiber_sleep(rig->sched, 5 * SECOND);
    CU_ASSERT(volume_reservation(volume_of(rig, lun)).snapshot_skipped &&
              rig->events[EVENT_LOW_SPACE] == events + 1);
    CU_ASSERT(volume_info(volume_of(rig, lun))->snapshot_count == 1);
    delete_lun(rig, snapshot);
    settle(rig);
    fiber_sleep(rig->sched, 2 * SECOND);
    lun = &rig->luns[0];
    CU_ASSERT(!volume_reservation(volume_of(rig, lun)).snapshot_skipped && reserved_bytes(rig) == SIZE);
    write_in_full(rig, lun);
}

SCENARIO(room_that_is_still_being_purged_is_not_promised)
{
    create_small_pool(rig, 4);
    fill_pool(rig);
    set(rig, "scrub-max", "1M");
    delete_lun(rig, &rig->luns[0]);
    struct volume_spec spec = {"v", CLASS_DEFAULT, 3 * SIZE, SECTOR_BYTES, .reserve = true};
    REFUSED(ENOSPC, "are missing", volume_create_with(rig->pool, &spec, &rig->err));
    CU_ASSERT(strstr(rig->err.next, "pool wait") && !volume_find(rig->pool, "v") && !reserved_bytes(rig));
    settle(rig);
    OK(volume_create_with(rig->pool, &spec, &rig->err));
    CU_ASSERT(reserved_bytes(rig) == 3 * SIZE);
    OK(volume_delete(volume_find(rig->pool, "v"), false, &rig->err));
    CU_ASSERT(pool_reservations(rig->pool).volumes == 0 && !reserved_bytes(rig));
}

SCENARIO(what_a_volume_gets_back_from_snapshots_is_no_longer_kept_free)
{
    char saved[NAME_BYTES];
    create_small_pool(rig, 4);
    struct lun *lun = create_reserved(rig, "v", SIZE);
    fill(rig, lun, 0, SIZE);
    OK(try_snapshot(rig, lun, "a"));
    OK(snapshot_rollback(volume_find(rig->pool, "v@a"), saved, &rig->err));
    fill(rig, lun, 0, MIB);
    CU_ASSERT(reserved_bytes(rig) == SIZE - MIB);
    OK(snapshots_delete(volume_of(rig, lun), 0, UINT64_MAX, false, &(size_t){0}, &rig->err));
    cut_power(rig);
    open_pool(rig, 0);
    settle(rig);
    CU_ASSERT(reserved_bytes(rig) == 0);
    OK(volume_resize(volume_of(rig, lun), SIZE / 2, true, &rig->err));
    OK(volume_resize(volume_of(rig, lun), SIZE, false, &rig->err));
    unmap(rig, lun, SIZE / 2, SIZE / 2);
    settle(rig);
    CU_ASSERT(reserved_bytes(rig) == SIZE / 2);
    fill_pool(rig);
    write_in_full(rig, lun);
}

SCENARIO(a_volume_from_before_an_upgrade_is_reserved_without_room_for_a_second_copy)
{
    rig->without_features = UINT64_MAX;
    create_small_pool(rig, 4);
    struct lun *lun = create_full_lun(rig, "v", 3 * SIZE);
    REFUSED(EINVAL, "feature", set_reserve(rig, lun, "on"));
    OK(pool_upgrade(rig->pool, &(uint64_t){0}, &rig->err));
    settle(rig);
    REFUSED(EINVAL, "not one of on, off", set_reserve(rig, lun, "yes"));
    OK(set_reserve(rig, lun, "on"));
    CU_ASSERT(reserved_bytes(rig) == 0);
    REFUSED(EINVAL, "cannot be reserved", try_set_class(rig, lun, CLASS_AUTO));
    fill_pool(rig);
    write_in_full(rig, lun);
}

SCENARIO(a_copy_takes_no_room_from_a_reserved_volume)
{
    create_small_pool(rig, 4);
    struct lun *lun = create_reserved(rig, "v", SIZE), *source = create_full_lun(rig, "source", SIZE / 2);
    fill(rig, lun, 0, SIZE);
    OK(volume_create(rig->pool, "copy", SIZE, SECTOR_BYTES, &rig->err));
    OK(volume_copy(volume_of(rig, lun), 0, volume_find(rig->pool, "copy"), 0, SIZE));
    CU_ASSERT(reserved_bytes(rig) == 0 && status_of(rig).used_bytes == 2 * SIZE + SIZE / 2);
    OK(volume_copy(volume_of(rig, source), 0, volume_of(rig, lun), 0, SIZE / 2));
    CU_ASSERT(reserved_bytes(rig) == SIZE / 2);
    fill_pool(rig);
    write_in_full(rig, lun);
}

SCENARIO(another_class_leaves_the_slabs_that_a_reservation_needs)
{
    create_small_pool(rig, 4);
    add_class(rig, "pairs", "mirror", 2, false);
    struct lun *lun = create_reserved(rig, "v", 2 * SIZE), *other = create_lun(rig, "other", 64 * MIB);
    OK(try_set_class(rig, other, "pairs"));
    uint64_t taken = take_all(rig, other, 0);
    CU_ASSERT(taken > SIZE);
    for (uint64_t offset = 0; offset + CHUNK_BYTES < taken; offset += CHUNK_BYTES)
        unmap(rig, other, offset, CHUNK_BYTES / 2);
    take_all(rig, other, taken);
    REFUSED(ENOSPC, "the change of class", try_set_class(rig, lun, "pairs"));
    write_in_full(rig, lun);
}

SCENARIO(a_reserved_volume_moves_within_its_reservation)
{
    use_tiny_disks(rig);
    create_tiered_pool(rig, "raid5", 3, 2);
    add_class(rig, "quick", "mirror", 2, true);
    struct lun *lun = create_reserved(rig, "v", SIZE), *other = create_lun(rig, "other", 64 * MIB);
    fill(rig, lun, 0, SIZE);
    OK(try_set_class(rig, other, "quick"));
    OK(try_set_class(rig, lun, "quick"));
    take_all(rig, other, 0);
    settle(rig);
    CU_ASSERT(bytes_in(rig, lun, "quick") == SIZE && reserved_bytes(rig) == 0);
    write_in_full(rig, lun);
}

static int try_migrate(struct rig *rig, const char *name, unsigned width)
{
    struct code *code = builtin(rig, name, width);
    int status = pool_migrate(rig->pool, &(struct migration_spec){.code = code, .force = true},
                              &(struct layout_preview){0}, &(uint64_t){0}, &rig->err);
    code_free(code);
    return status;
}

/* After the rollback only the volume sees the first page of an entry, and a snapshot sees the rest. */
SCENARIO(a_page_that_a_clone_takes_along_to_its_class_is_owed_again)
{
    char saved[NAME_BYTES];
    create_small_pool(rig, 4);
    add_class(rig, "triple", "mirror", 3, false);
    struct lun *lun = create_reserved(rig, "v", MIB);
    fill(rig, lun, 0, MIB);
    OK(try_snapshot(rig, lun, "a"));
    OK(try_write(rig, lun, 0, PAGE_BYTES));
    OK(try_snapshot(rig, lun, "b"));
    OK(snapshot_rollback(volume_find(rig->pool, "v@a"), saved, &rig->err));
    OK(volume_delete(snapshot_find(volume_of(rig, lun), saved), false, &rig->err));
    OK(volume_delete(volume_find(rig->pool, "v@a"), false, &rig->err));
    settle(rig);
    CU_ASSERT_EQUAL(reserved_bytes(rig), MIB - PAGE_BYTES);
    OK(snapshot_clone(volume_find(rig->pool, "v@b"), "clone", &rig->err));
    OK(volume_set(volume_find(rig->pool, "clone"), &(struct setting){"class", "triple"}, 1, &rig->err));
    settle(rig);
    CU_ASSERT_EQUAL(reserved_bytes(rig), MIB);
}

SCENARIO(a_migration_keeps_a_reservation_or_is_refused)
{
    create_small_pool(rig, 5);
    struct lun *lun = create_reserved(rig, "v", 5 * SIZE);
    REFUSED(ENOSPC, "would break a reservation", try_remove_member(rig, 4));
    REFUSED(ENOSPC, "keeps 42.", try_migrate(rig, "mirror", 2));
    delete_lun(rig, lun);
    lun = create_reserved(rig, "v", SIZE);
    struct lun *neighbour = create_lun(rig, "neighbour", 64 * MIB);
    fill(rig, neighbour, 0, 2 * SIZE);
    set(rig, "migrate-max", "64K");
    OK(try_migrate(rig, "mirror", 2));
    take_all(rig, neighbour, 2 * SIZE);
    set(rig, "migrate-max", "0");
    settle(rig);
    CU_ASSERT(job_of(rig, JOB_MIGRATE).state == JOB_DONE);
    write_in_full(rig, lun);
}

SCENARIO(a_rebuild_that_takes_reserved_room_says_so)
{
    create_small_pool(rig, 5);
    create_reserved(rig, "v", 5 * SIZE);
    fill_pool(rig);
    CU_ASSERT(pool_reservations(rig->pool).missing_bytes == 0);
    set(rig, "rebuild-delay", "0s");
    sim_disk_sever(rig->disks[4], ENODEV);
    verify(rig);
    settle(rig);
    CU_ASSERT(status_of(rig).state == POOL_HEALTHY && pool_reservations(rig->pool).missing_bytes > MIB);
}

SCENARIO(a_stream_neither_takes_nor_outgrows_a_reservation)
{
    create_small_pool(rig, 4);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    take_snapshot(rig, lun, "a");
    OK(pass(rig, "v@a", NULL, "replica"));
    OK(set_reserve(rig, copy_of(rig, lun, "replica"), "on"));
    OK(volume_resize(volume_of(rig, lun), SIZE, false, &rig->err));
    OK(try_snapshot(rig, lun, "b"));
    rig->lun_count = 0;
    struct tape tape = record(rig, "v@b", "v@a");
    struct receipt_status receipt;
    OK(play_part(rig, tape, tape.pieces.count, "replica", &receipt));
    fill_pool(rig);
    REFUSED(ENOSPC, "the stream: the reservation of replica",
            receipt_finish(rig->pool, receipt.id, &receipt, &rig->err));
    REFUSED(ENOSPC, "holds 1.0 MiB", pass(rig, "v@a", NULL, "another"));
    unmap(rig, &rig->luns[0], 0, SIZE);
    OK(receipt_finish(rig->pool, receipt.id, &receipt, &rig->err));
    CU_ASSERT(reserved_bytes(rig) == SIZE);
    erase(tape);
}
