/*
 * The snapshots that snapshot-keep takes and deletes by itself. The model notes what each must hold at the
 * moment when it is taken. One that a crash undoes gives its id to another, so they are known by their UUIDs.
 */
#include "tests/sim/world.h"

#define KEPT_MAX 4 /* by the longest policy, and one that is being read */

struct periodic {
    struct periodic *older;
    uint8_t uuid[UUID_BYTES];
    struct model_volume snapshot;
};

const char *any_policy(const struct world *world)
{
    static const char *const policies[] = {"1s:1", "1s:2", "1s:1,4s:2"};
    return policies[below(world, COUNT_OF(policies))];
}

static struct volume *periodic_after(const struct process *process, uint64_t id)
{
    struct volume *volume;
    while ((volume = volume_after(process->pool, id)) && !volume_info(volume)->periodic)
        id = volume_info(volume)->id;
    return volume;
}

void periodic_taken(struct process *process)
{
    struct world *world = process->world;
    const struct volume_info *info = volume_info(periodic_after(process, 0));
    for (struct volume *newer; (newer = periodic_after(process, info->id));)
        info = volume_info(newer);
    const struct model_volume *volume = model_volume_by_id(world, info->parent_id);
    if (!volume) /* a deposed owner may still know one that is gone */
        return;
    struct periodic *periodic = must_alloc(sizeof *periodic);
    *periodic = (struct periodic){world->periodic, .snapshot = {.id = info->id, .parent_id = volume->id}};
    world->periodic = periodic;
    memcpy(periodic->uuid, info->uuid, UUID_BYTES);
    text_copy(periodic->snapshot.name, sizeof periodic->snapshot.name, info->name);
    assign_content(world, &periodic->snapshot, volume, model_tick(&world->model));
}

static struct model_volume *model_of(const struct world *world, const struct volume_info *info)
{
    for (struct periodic *periodic = world->periodic; periodic; periodic = periodic->older)
        if (!memcmp(periodic->uuid, info->uuid, UUID_BYTES))
            return &periodic->snapshot;
    violation(world, "%s was never taken", info->name);
}

static unsigned count_kept(const struct process *process, uint64_t volume_id)
{
    unsigned count = 0;
    for (struct volume *snapshot = periodic_after(process, 0); snapshot;
         snapshot = periodic_after(process, volume_info(snapshot)->id))
        count += volume_info(snapshot)->parent_id == volume_id;
    return count;
}

void verify_periodic(struct process *process)
{
    struct world *world = process->world;
    uint64_t last = 0;
    /* Those that are taken meanwhile are left out, or slow drives would keep this going for ever. */
    for (struct volume *snapshot; (snapshot = periodic_after(process, last));)
        last = volume_info(snapshot)->id;
    uint64_t id = 0;
    for (struct volume *snapshot; id < last && alive(process) && (snapshot = periodic_after(process, id));) {
        const struct volume_info *info = volume_info(snapshot);
        struct model_volume *model = model_of(world, info);
        id = info->id;
        if (info->size_bytes != volume_offset(world, model->content.count))
            violation(world, "%s has another size", info->name);
        if (count_kept(process, info->parent_id) > KEPT_MAX)
            violation(world, "snapshot-keep has left too many beside %s", info->name);
        volume_hold(snapshot);
        verify_volume(process, model);
        volume_drop(snapshot);
        reached("sim: periodic snapshot read");
    }
}

void delete_periodic(struct process *process)
{
    struct error err;
    for (struct volume *snapshot; (snapshot = periodic_after(process, 0));)
        REQUIRE(succeeded(process, "volume_delete", volume_delete(snapshot, false, &err), &err));
}

void periodic_free(struct world *world)
{
    for (struct periodic *periodic; (periodic = world->periodic); free(periodic))
        world->periodic = periodic->older;
}
