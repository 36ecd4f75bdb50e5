/* Streams between two pools: what they cost, and what is refused. */
#include "reo/volume/catalogue.h"
#include "tests/sim/audit.h"
#include "tests/unit/engine/tape.h"
#include "tests/unit/engine/tiers.h"

#include <stdio.h>

/* The luns stay, so their names can be checked there. */
static void go_to_another_pool(struct rig *rig, const char *code, unsigned width)
{
    close_pool(rig);
    rig->disk_count = 0;
    rig->without_features = 0;
    create_pool(rig, code, width, 0);
}

IN_BOTH_FORMATS(an_incremental_stream_has_little_but_the_pages_that_changed)
{
    create_pool(rig, "raid5", 4, 0);
    struct lun *lun = create_lun(rig, "v", 32 * MIB + SECTOR_BYTES);
    fill(rig, lun, MIB, 24 * MIB);
    take_snapshot(rig, lun, "a");
    for (uint64_t chunk = 0; chunk < 400; chunk++)
        OK(try_write(rig, lun, chunk * CHUNK_BYTES + chunk % CHUNK_PAGES * PAGE_BYTES, PAGE_BYTES));
    OK(try_write(rig, lun, 32 * MIB, SECTOR_BYTES));
    unmap(rig, lun, 20 * MIB, 2 * MIB);
    take_snapshot(rig, lun, "b");
    struct tape whole = record(rig, "v@a", NULL), changes = record(rig, "v@b", "v@a");
    CU_ASSERT(whole.bytes < 24 * MIB + 24 * KIB);
    CU_ASSERT(measured("for each byte that changed",
                       (double)changes.bytes / (368 * PAGE_BYTES + SECTOR_BYTES)) < 1.005);
    go_to_another_pool(rig, "mirror", 2);
    OK(play(rig, whole, "v"));
    OK(play(rig, changes, "v"));
    CU_ASSERT(volume_info(volume_of(rig, lun))->used_bytes == 23 * MIB + CHUNK_BYTES);
    GIVES(EROFS, volume_unmap(volume_of(rig, lun), 0, MIB));
    cut_power(rig);
    open_pool(rig, 0);
    verify_whole(rig, 1);
    erase(whole);
    erase(changes);
}

SCENARIO(the_changes_of_a_huge_volume_are_found_without_reading_its_map)
{
    uint8_t page[PAGE_BYTES] = {1};
    rig->disk_bytes = 8 * GIB;
    create_pool(rig, "mirror", 2, 0);
    OK(volume_create(rig->pool, "v", 100 * TIB, SECTOR_BYTES, &rig->err));
    struct volume *volume = volume_find(rig->pool, "v");
    for (uint64_t i = 0; i < 20000; i++)
        OK(volume_write(volume, i * 5 * GIB, PAGE_BYTES, page, false));
    OK(snapshot_create(&volume, (const char *[]){"a"}, 1, &rig->err));
    OK(volume_write(volume, 90 * TIB, PAGE_BYTES, page, false));
    OK(snapshot_create(&volume, (const char *[]){"b"}, 1, &rig->err));
    reopen(rig);
    reset_counters(rig);
    struct tape changes = record(rig, "v@b", "v@a");
    CU_ASSERT(measured("bytes", (double)changes.bytes) < 1.05 * PAGE_BYTES);
    CU_ASSERT(measured("pages read", (double)counters(rig, UINT64_MAX).read_bytes / PAGE_BYTES) < 16);
    erase(changes);
}

SCENARIO(a_year_of_streams_leaves_one_line)
{
    char names[2][NAME_BYTES];
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    struct volume *volume = volume_of(rig, lun);
    for (unsigned day = 0; day < 365; day++) {
        OK(try_write(rig, lun, day % 256 * PAGE_BYTES, PAGE_BYTES));
        snprintf(names[day % 2], NAME_BYTES, "v@%u", day);
        OK(snapshot_create(&volume, (const char *[]){names[day % 2] + 2}, 1, &rig->err));
        OK(pass(rig, names[day % 2], day ? names[(day + 1) % 2] : NULL, "replica"));
    }
    copy_of(rig, lun, "replica");
    settle(rig);
    CU_ASSERT_EQUAL(rig->pool->catalogue->lines.count, 2);
    OK(audit_maps(rig->pool, &rig->err));
    verify(rig);
}

SCENARIO(no_flipped_bit_in_the_framing_of_a_stream_passes)
{
    prepare_replica(rig);
    uint64_t used_bytes = status_of(rig).used_bytes;
    struct tape tape = record(rig, "v@b", "v@a");
    for (struct stream_piece *piece = tape.pieces.at; piece < tape.pieces.at + 3; piece++) {
        for (size_t at = 0; at < piece->length; at = at == 48 ? piece->length - 12 : at + 1) {
            piece->bytes[at] ^= 1 << at % 8;
            REFUSED(EINVAL, "damaged", play(rig, tape, "replica"));
            piece->bytes[at] ^= 1 << at % 8;
        }
        check_unchanged(rig, used_bytes);
    }
    tape.pieces.at->bytes[4] = 2;
    put_uint(&(struct encoder){tape.pieces.at->bytes, PIECE_HEAD_BYTES, 12, false},
             crc32c(tape.pieces.at->bytes, 12), 4);
    REFUSED(ENOTSUP, "later version", play(rig, tape, "replica"));
    erase(tape);
}

SCENARIO(a_stream_that_stops_halfway_leaves_nothing_behind)
{
    struct lun *lun = prepare_replica(rig);
    uint64_t used_bytes = status_of(rig).used_bytes;
    struct tape tape = record(rig, "v@b", "v@a");
    struct receipt_status receipt, second;
    OK(play_part(rig, tape, 3, "replica", &receipt));
    verify(rig);
    REFUSED(EINVAL, "cut short", receipt_finish(rig->pool, receipt.id, &receipt, &rig->err));
    check_unchanged(rig, used_bytes);

    OK(play_part(rig, tape, 3, "replica", &receipt));
    OK(play_part(rig, tape, 2, "replica", &second));
    REFUSED(ENOENT, "no longer",
            receipt_add(rig->pool, receipt.id, tape.pieces.at[3].bytes, tape.pieces.at[3].length, &rig->err));
    seconds_ahead += 24 * UINT64_C(3600);
    check_unchanged(rig, used_bytes);

    OK(play_part(rig, tape, 3, "replica", &receipt));
    settle(rig);
    cut_power(rig);
    open_pool(rig, 0);
    seconds_ahead += 24 * UINT64_C(3600);
    check_unchanged(rig, used_bytes);
    OK(play(rig, tape, "replica"));
    copy_of(rig, lun, "replica@b");
    rig->luns[2].content = lun->content; /* the replica's */
    verify(rig);
    erase(tape);
}

SCENARIO(a_stream_is_refused_by_name_where_it_does_not_belong)
{
    struct lun *lun = prepare_replica(rig);
    take_snapshot(rig, lun, "c");
    take_snapshot(rig, create_full_lun(rig, "other", 3 * MIB), "a");
    REFUSED(ENOENT, "snapshot b, which vault/replica lacks", pass(rig, "v@c", "v@b", "replica"));
    REFUSED(ENOENT, "of that name is another", pass(rig, "v@b", "v@a", "other"));
    REFUSED(ENOENT, "there is no volume vault/none", pass(rig, "v@b", "v@a", "none"));
    REFUSED(EEXIST, "replica@a is that snapshot already", pass(rig, "v@a", NULL, "replica"));
    REFUSED(EEXIST, "a whole stream makes a new one", pass(rig, "v@b", NULL, "other"));
    REFUSED(EINVAL, "name", pass(rig, "v@b", NULL, "v@x"));
    REFUSED(EROFS, "replica", volume_resize(volume_find(rig->pool, "replica"), GIB, false, &rig->err));
    take_snapshot(rig, &rig->luns[2], "b");
    REFUSED(EEXIST, "is another snapshot", pass(rig, "v@b", "v@a", "replica"));

    struct tape tape = record(rig, "v@c", "v@a");
    struct receipt_status receipt;
    OK(play_part(rig, tape, tape.pieces.count, "replica", &receipt));
    OK(volume_promote(volume_find(rig->pool, "replica"), &rig->err));
    OK(try_write(rig, &rig->luns[2], 0, PAGE_BYTES));
    REFUSED(EBUSY, "promoted", receipt_finish(rig->pool, receipt.id, &receipt, &rig->err));
    OK(play_part(rig, tape, tape.pieces.count, "replica", &receipt));
    verify(rig);
    OK(volume_delete(volume_find(rig->pool, "replica"), true, &rig->err));
    REFUSED(ENOENT, "deleted", receipt_finish(rig->pool, receipt.id, &receipt, &rig->err));
    settle(rig);
    OK(audit_maps(rig->pool, &rig->err));
    erase(tape);
}

SCENARIO(a_stream_that_is_too_large_gives_its_room_back)
{
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_lun(rig, "v", 64 * MIB);
    fill(rig, lun, 0, MIB);
    take_snapshot(rig, lun, "a");
    fill(rig, lun, 0, 40 * MIB);
    take_snapshot(rig, lun, "b");
    struct tape first = record(rig, "v@a", NULL), whole = record(rig, "v@b", NULL),
                changes = record(rig, "v@b", "v@a");
    use_tiny_disks(rig);
    go_to_another_pool(rig, "mirror", 2);
    REFUSED(ENOSPC, "holds 40.0 MiB", play(rig, whole, "v"));
    OK(play(rig, first, "v"));
    REFUSED(ENOSPC, "no room for the rest", play(rig, changes, "v"));
    settle(rig);
    CU_ASSERT(status_of(rig).used_bytes == MIB && !volume_find(rig->pool, "v@b"));
    OK(try_read(rig, &rig->luns[1], 0, MIB));
    erase(first);
    erase(whole);
    erase(changes);
}

SCENARIO(lost_data_is_not_sent_as_anything_else)
{
    create_pool(rig, "raid0", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    struct stream_piece piece;
    take_snapshot(rig, lun, "a");
    spoil_page_of(rig, lun, 5 * PAGE_BYTES, &(uint64_t){0});
    REFUSED(EIO, "lost data at byte 20480",
            stream_data_piece(volume_find(rig->pool, "v@a"), NULL, 0, MIB, &piece, &rig->err));
}

SCENARIO(a_replica_changes_its_class_while_a_stream_comes_in)
{
    struct lun *lun = prepare_replica(rig), *replica = &rig->luns[2];
    struct tape tape = record(rig, "v@b", "v@a");
    struct receipt_status receipt;
    add_class(rig, "pairs", "mirror", 2, false);
    OK(play_part(rig, tape, 2, "replica", &receipt));
    OK(try_set_class(rig, replica, "pairs"));
    settle(rig);
    OK(receipt_drop(rig->pool, receipt.id, &rig->err));
    settle(rig);
    CU_ASSERT(bytes_in(rig, replica, "pairs") == 3 * MIB);

    OK(play_part(rig, tape, tape.pieces.count, "replica", &receipt));
    OK(try_set_class(rig, replica, CLASS_DEFAULT));
    settle(rig);
    OK(class_delete(rig->pool, "pairs", &rig->err));
    OK(receipt_finish(rig->pool, receipt.id, &receipt, &rig->err));
    replica->content = lun->content;
    settle(rig);
    audit(rig);
    verify(rig);
    erase(tape);
}

SCENARIO(a_short_last_page_is_unmapped_in_the_replica_too)
{
    create_pool(rig, "raid5", 3, 0);
    OK(volume_create(rig->pool, "v", MIB + SECTOR_BYTES, SECTOR_BYTES, &rig->err));
    struct volume *volume = volume_find(rig->pool, "v");
    OK(volume_write(volume, MIB, SECTOR_BYTES, (uint8_t[SECTOR_BYTES]){1}, false));
    OK(snapshot_create(&volume, (const char *[]){"a"}, 1, &rig->err));
    OK(volume_resize(volume, MIB, true, &rig->err));
    OK(volume_resize(volume, MIB + SECTOR_BYTES, false, &rig->err));
    OK(snapshot_create(&volume, (const char *[]){"b"}, 1, &rig->err));
    OK(pass(rig, "v@a", NULL, "replica"));
    OK(pass(rig, "v@b", "v@a", "replica"));
    CU_ASSERT(volume_info(volume_find(rig->pool, "replica@b"))->used_bytes == 0);
}

static bool count_range(void *count, const struct lost_range *range)
{
    (void)range;
    ++*(unsigned *)count;
    return true;
}

SCENARIO(a_stream_that_is_coming_in_is_not_listed_as_lost)
{
    create_pool(rig, "raid0", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    take_snapshot(rig, lun, "a");
    OK(pass(rig, "v@a", NULL, "replica"));
    take_snapshot(rig, lun, "b");
    struct lun *replica = copy_of(rig, lun, "replica");
    spoil_page_of(rig, replica, 5 * PAGE_BYTES, &(uint64_t){0});
    GIVES(EIO, try_read(rig, replica, 0, MIB));
    settle(rig);
    struct tape tape = record(rig, "v@b", "v@a");
    struct receipt_status receipt;
    OK(play_part(rig, tape, tape.pieces.count, "replica", &receipt));
    unsigned count = 0;
    OK(pool_errors(rig->pool, count_range, &count, &rig->err));
    CU_ASSERT_EQUAL(count, 2); /* the replica, and its snapshot */
    erase(tape);
}

SCENARIO(a_stream_that_fills_the_pool_can_be_sent_again_at_once)
{
    create_pool(rig, "raid5", 3, 0);
    take_snapshot(rig, create_full_lun(rig, "v", 12 * MIB), "a");
    struct tape tape = record(rig, "v@a", NULL);
    struct receipt_status receipt;
    use_tiny_disks(rig);
    go_to_another_pool(rig, "mirror", 2);
    OK(play_part(rig, tape, tape.pieces.count, "v", &receipt));
    OK(play_part(rig, tape, tape.pieces.count, "v", &receipt));
    settle(rig);
    cut_power(rig);
    open_pool(rig, 0);
    OK(play(rig, tape, "v"));
    verify(rig);
    erase(tape);
}
