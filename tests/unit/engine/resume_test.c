/* Receipts that are interrupted and go on, and those that end together. */
#include "tests/sim/audit.h"
#include "tests/unit/engine/tape.h"

#define HOUR UINT64_C(3600)

static struct receipt_status begin_again(struct rig *rig, struct tape tape, const char *name)
{
    struct receipt_status receipt;
    OK(play_part(rig, tape, 1, name, &receipt));
    return receipt;
}

static int add(struct rig *rig, uint64_t id, struct stream_piece piece)
{
    return receipt_add(rig->pool, id, piece.bytes, piece.length, &rig->err);
}

/* The rest of v@b, in pieces of that size from `offset` on. */
static void send_rest(struct rig *rig, const char *base, struct receipt_status receipt, uint64_t offset,
                      uint64_t step)
{
    for (; offset < receipt.size_bytes; offset += step) {
        struct stream_piece piece;
        OK(stream_data_piece(volume_find(rig->pool, "v@b"), base ? volume_find(rig->pool, base) : NULL,
                             offset, min_u64(offset + step, receipt.size_bytes), &piece, &rig->err));
        OK(add(rig, receipt.id, piece));
        free(piece.memory);
    }
    OK(receipt_finish(rig->pool, receipt.id, &receipt, &rig->err));
}

static void check_received(struct rig *rig, struct lun *source)
{
    copy_of(rig, source, "replica@b");
    rig->luns[2].content = source->content;
    settle(rig);
    CU_ASSERT(!receipt_after(rig->pool, 0, &(struct receipt_status){0}));
    OK(audit_maps(rig->pool, &rig->err));
    verify(rig);
}

SCENARIO(a_receipt_goes_on_after_a_close_and_after_a_power_cut)
{
    struct lun *lun = prepare_replica(rig);
    struct tape tape = record(rig, "v@b", "v@a");
    struct receipt_status receipt, listed;
    OK(play_part(rig, tape, 2, "replica", &receipt));
    reopen(rig);
    MUST(receipt_after(rig->pool, 0, &listed));
    CU_ASSERT(listed.id == receipt.id && listed.offset == MIB && !strcmp(listed.volume, "replica"));
    CU_ASSERT(!receipt_after(rig->pool, listed.id, &listed));
    REFUSED(ENOENT, "reopened", add(rig, receipt.id, tape.pieces.at[2]));
    receipt = begin_again(rig, tape, "replica");
    CU_ASSERT(receipt.offset == MIB && receipt.id != listed.id && receipt.draft_id == listed.draft_id);
    OK(add(rig, receipt.id, tape.pieces.at[2]));
    CU_ASSERT(begin_again(rig, tape, "replica").offset == 2 * MIB);
    cut_power(rig);
    open_pool(rig, 0);
    verify(rig);
    receipt = begin_again(rig, tape, "replica");
    CU_ASSERT(receipt.offset == 2 * MIB);
    send_rest(rig, "v@a", receipt, receipt.offset, MIB);
    check_received(rig, lun);
    erase(tape);
}

SCENARIO(a_receipt_goes_on_with_a_sender_that_starts_over_in_other_pieces)
{
    struct lun *lun = prepare_replica(rig);
    struct tape tape = record(rig, "v@b", "v@a");
    struct receipt_status first;
    OK(play_part(rig, tape, 3, "replica", &first));
    settle(rig);
    struct receipt_status receipt = begin_again(rig, tape, "replica");
    REFUSED(ENOENT, "no longer", add(rig, first.id, tape.pieces.at[3]));
    OK(receipt_drop(rig->pool, first.id, &rig->err));
    reset_counters(rig);
    send_rest(rig, "v@a", receipt, 0, 75 * PAGE_BYTES);
    CU_ASSERT(measured("MiB written", (double)counters(rig, UINT64_MAX).written_bytes / MIB) < 3.5);
    check_received(rig, lun);
    erase(tape);
}

SCENARIO(a_receipt_that_goes_on_refuses_a_gap)
{
    prepare_replica(rig);
    uint64_t used_bytes = status_of(rig).used_bytes;
    struct tape tape = record(rig, "v@b", "v@a");
    OK(play_part(rig, tape, 2, "replica", &(struct receipt_status){0}));
    REFUSED(EINVAL, "missing", add(rig, begin_again(rig, tape, "replica").id, tape.pieces.at[3]));
    check_unchanged(rig, used_bytes);
    reopen(rig);
    CU_ASSERT(begin_again(rig, tape, "replica").offset == 0);
    erase(tape);
}

SCENARIO(a_receipt_goes_on_whatever_became_of_its_base)
{
    struct lun *lun = prepare_replica(rig);
    fill(rig, lun, MIB / 2, MIB);
    unmap(rig, lun, 2 * MIB, MIB / 2);
    OK(pass(rig, "v@b", "v@a", "replica"));
    OK(volume_rename(volume_find(rig->pool, "v@b"), "base", &rig->err));
    OK(volume_rename(volume_find(rig->pool, "replica@b"), "base", &rig->err));
    rig->lun_count = 3; /* without the one that was renamed */
    take_snapshot(rig, lun, "b");
    struct tape tape = record(rig, "v@b", "v@base");
    char saved[NAME_BYTES];
    OK(play_part(rig, tape, 2, "replica", &(struct receipt_status){0}));
    OK(snapshot_rollback(volume_find(rig->pool, "replica@a"), saved, &rig->err));
    OK(snapshots_delete(volume_find(rig->pool, "replica"), 0, UINT64_MAX, false, &(size_t){0}, &rig->err));
    OK(volume_promote(volume_find(rig->pool, "replica"), &rig->err));
    fill(rig, &rig->luns[2], 0, 3 * MIB);
    settle(rig);
    reopen(rig);
    struct receipt_status receipt = begin_again(rig, tape, "replica");
    CU_ASSERT(receipt.offset > 0);
    send_rest(rig, "v@base", receipt, receipt.offset, MIB);
    CU_ASSERT(volume_info(volume_find(rig->pool, "replica"))->snapshot_count ==
              2); /* with what was written */
    check_received(rig, lun);
    erase(tape);
}

SCENARIO(an_abandoned_receipt_expires_however_often_the_pool_is_reopened)
{
    prepare_replica(rig);
    uint64_t used_bytes = status_of(rig).used_bytes;
    struct tape tape = record(rig, "v@b", "v@a");
    struct receipt_status receipt;
    OK(play_part(rig, tape, 3, "replica", &receipt));
    seconds_ahead = 20 * HOUR;
    reopen(rig);
    begin_again(rig, tape, "replica");
    seconds_ahead += 23 * HOUR;
    reopen(rig);
    settle(rig);
    MUST(receipt_after(rig->pool, 0, &receipt));
    CU_ASSERT(receipt.idle_seconds >= 23 * HOUR && receipt.seconds_left <= HOUR);
    seconds_ahead += HOUR;
    reopen(rig);
    check_unchanged(rig, used_bytes);
    erase(tape);
}

SCENARIO(a_receipt_does_not_outlast_a_forced_opening)
{
    prepare_replica(rig);
    uint64_t used_bytes = status_of(rig).used_bytes;
    struct tape tape = record(rig, "v@b", "v@a");
    OK(play_part(rig, tape, 3, "replica", &(struct receipt_status){0}));
    close_pool(rig);
    OK(try_open_pool(rig, 0, (struct pool_open_options){.force = true}));
    CU_ASSERT(!receipt_after(rig->pool, 0, &(struct receipt_status){0}));
    reopen(rig);
    check_unchanged(rig, used_bytes);
    erase(tape);
}

SCENARIO(receipts_end_together_or_not_at_all)
{
    struct lun *lun = prepare_replica(rig);
    struct tape changes = record(rig, "v@b", "v@a"), whole = record(rig, "v@b", NULL);
    struct receipt_status receipts[2];
    OK(play_part(rig, changes, changes.pieces.count, "replica", &receipts[0]));
    OK(play_part(rig, whole, 2, "other", &receipts[1]));
    uint64_t ids[] = {receipts[0].id, receipts[0].id};
    REFUSED(EINVAL, "twice", receipts_finish(rig->pool, ids, 2, receipts, &rig->err));
    ids[1] = receipts[1].id;
    REFUSED(EINVAL, "cut short", receipts_finish(rig->pool, ids, 2, receipts, &rig->err));
    CU_ASSERT(!volume_find(rig->pool, "replica@b") && begin_again(rig, changes, "replica").id == ids[0]);
    OK(play_part(rig, whole, whole.pieces.count, "other", &receipts[1]));
    ids[1] = receipts[1].id;
    OK(receipts_finish(rig->pool, ids, 2, receipts, &rig->err));
    CU_ASSERT(volume_info(volume_find(rig->pool, "other"))->id == receipts[1].draft_id);
    copy_of(rig, lun, "other@b");
    check_received(rig, lun);
    erase(changes);
    erase(whole);
}

SCENARIO(a_receipt_is_refused_if_it_would_inherit_lost_data)
{
    create_pool(rig, "raid0", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    take_snapshot(rig, lun, "a");
    OK(pass(rig, "v@a", NULL, "replica"));
    struct lun *replica = copy_of(rig, lun, "replica");
    spoil_page_of(rig, replica, 5 * PAGE_BYTES, &(uint64_t){0});
    GIVES(EIO, try_read(rig, replica, 0, MIB));
    OK(try_write(rig, lun, 4 * PAGE_BYTES, PAGE_BYTES));
    take_snapshot(rig, lun, "b");
    REFUSED(EIO, "lost data at byte 20480", pass(rig, "v@b", "v@a", "replica"));
    OK(try_write(rig, lun, 5 * PAGE_BYTES, PAGE_BYTES));
    take_snapshot(rig, lun, "c");
    OK(pass(rig, "v@c", "v@a", "replica"));
    OK(try_read(rig, copy_of(rig, lun, "replica@c"), 0, MIB));
}
