/* What differs between a unit that is a snapshot and the other snapshots of its volume. */
#include "server/block/task.h"

static bool is_sibling(const struct block_unit *unit, const struct volume *other)
{
    uint64_t parent_id = volume_info(unit->volume)->parent_id;
    return parent_id && other != unit->volume && volume_info(other)->parent_id == parent_id;
}

void run_snapshots(struct unit_task *task)
{
    struct block_snapshots *snapshots = &task->request->details->snapshots;
    struct pool *pool = volume_pool(task->unit->volume);
    uint64_t parent_id = volume_info(task->unit->volume)->parent_id;
    const struct volume *other = parent_id ? volume_after(pool, max_u64(snapshots->after, parent_id)) : NULL;
    for (snapshots->count = 0; other && snapshots->count < BLOCK_SNAPSHOTS_MAX;
         other = volume_after(pool, volume_info(other)->id)) {
        if (!is_sibling(task->unit, other))
            continue;
        struct block_snapshot *entry = &snapshots->at[snapshots->count++];
        entry->id = volume_info(other)->id;
        text_copy(entry->name, sizeof entry->name, volume_info(other)->name);
    }
}

/* The run from *offset to `end`, if there is one. */
static bool add_up_to(struct block_extents *extents, uint64_t *offset, uint64_t end, bool changed)
{
    if (end <= *offset)
        return true;
    struct block_extent run = {end - *offset, changed};
    *offset = end;
    return extents_add(extents, run);
}

void run_changes(struct unit_task *task)
{
    const struct block_unit *unit = task->unit;
    struct block_extents *extents = &task->request->details->extents;
    struct volume *since = volume_by_id(volume_pool(unit->volume), extents->since);
    uint64_t offset = task->request->offset, compared_to = offset;
    if (offset == unit->size_bytes || !since || !is_sibling(unit, since)) {
        task_end(task, offset == unit->size_bytes ? BLOCK_OUT_OF_RANGE : BLOCK_INVALID);
        return;
    }
    struct changed_range ranges[BLOCK_EXTENTS_MAX / 2 + 1];
    size_t count = min_u64(extents->wanted / 2 + 1, COUNT_OF(ranges));
    int code = snapshot_diff(since, unit->volume, &compared_to, ranges, &count, NULL);
    bool has_room = task_survives(task, code, BLOCK_READ_FAILED, offset);
    extents->count = 0;
    for (size_t i = 0; has_room && i < count; i++)
        has_room = add_up_to(extents, &offset, ranges[i].offset, false) &&
                   add_up_to(extents, &offset, ranges[i].offset + ranges[i].length, true);
    if (has_room)
        add_up_to(extents, &offset, min_u64(compared_to, unit->size_bytes), false);
    if (has_room && !extents->count) /* its time ran out before it got anywhere */
        task_end(task, BLOCK_BUSY);
}
