#include "tests/unit/engine/tape.h"

#include "tests/sim/audit.h"

struct tape record(struct rig *rig, const char *name, const char *base_name)
{
    struct volume *snapshot = volume_find(rig->pool, name),
                  *base = base_name ? volume_find(rig->pool, base_name) : NULL;
    struct stream_start start = stream_describe(snapshot, base);
    struct tape tape = {0};
    *ARRAY_ADD(&tape.pieces) = stream_start_piece(&start);
    for (uint64_t offset = 0, end; offset < start.size_bytes; offset = end) {
        OK(stream_plan(snapshot, base, offset, &end, &(size_t){1}, &rig->err));
        OK(stream_data_piece(snapshot, base, offset, end, ARRAY_ADD(&tape.pieces), &rig->err));
    }
    for (size_t i = 0; i < tape.pieces.count; i++)
        tape.bytes += tape.pieces.at[i].length;
    return tape;
}

void erase(struct tape tape)
{
    for (size_t i = 0; i < tape.pieces.count; i++)
        free(tape.pieces.at[i].memory);
    free(tape.pieces.at);
}

int play_part(struct rig *rig, struct tape tape, size_t count, const char *name,
              struct receipt_status *receipt)
{
    int status =
        receipt_begin(rig->pool, name, tape.pieces.at->bytes, tape.pieces.at->length, receipt, &rig->err);
    for (size_t i = 1; i < count && !status; i++)
        status =
            receipt_add(rig->pool, receipt->id, tape.pieces.at[i].bytes, tape.pieces.at[i].length, &rig->err);
    return status;
}

int play(struct rig *rig, struct tape tape, const char *name)
{
    struct receipt_status receipt;
    int status = play_part(rig, tape, tape.pieces.count, name, &receipt);
    return status ? status : receipt_finish(rig->pool, receipt.id, &receipt, &rig->err);
}

int pass(struct rig *rig, const char *snapshot, const char *base, const char *name)
{
    struct tape tape = record(rig, snapshot, base);
    int status = play(rig, tape, name);
    erase(tape);
    return status;
}

struct lun *prepare_replica(struct rig *rig)
{
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", 3 * MIB);
    copy_of(rig, take_snapshot(rig, lun, "a"), "replica");
    OK(pass(rig, "v@a", NULL, "replica"));
    fill(rig, lun, 0, 3 * MIB);
    take_snapshot(rig, lun, "b");
    settle(rig);
    return lun;
}

void check_unchanged(struct rig *rig, uint64_t used_bytes)
{
    settle(rig);
    CU_ASSERT(!volume_find(rig->pool, "replica@b") && status_of(rig).used_bytes == used_bytes);
    OK(audit_maps(rig->pool, &rig->err));
    verify(rig);
}
