/* A diff is right if applying it to one snapshot gives the other. */
#include "tests/sim/world.h"

/* Its bytes, padded with zeros to `length`; NULL if they cannot be read. */
static uint8_t *read_snapshot(struct process *process, struct model_volume *snapshot, size_t length)
{
    uint8_t *bytes = must_alloc(length);
    uint32_t step = MIB / SECTOR_BYTES, sectors = snapshot->content.count;
    for (uint32_t first = 0; first < sectors; first += step) {
        struct span span = {first, min_u64(step, sectors - first)};
        if (checked_read(process, snapshot, span, bytes + (size_t)first * SECTOR_BYTES)) {
            free(bytes);
            return NULL;
        }
    }
    return bytes;
}

static bool apply_diff(struct process *process, struct model_volume *from, struct model_volume *to,
                       uint8_t *copy, const uint8_t *target, size_t length)
{
    struct world *world = process->world;
    for (uint64_t offset = 0, covered = world->origin; offset != UINT64_MAX;) {
        struct changed_range ranges[8];
        size_t count = 1 + below(world, COUNT_OF(ranges));
        struct error err;
        int status = snapshot_diff(engine_volume(process, from), engine_volume(process, to), &offset, ranges,
                                   &count, &err);
        if (!succeeded(process, "snapshot_diff", status, &err))
            return false;
        for (const struct changed_range *range = ranges; range < ranges + count; range++) {
            uint64_t at = range->offset - world->origin;
            if (range->offset < covered || at + range->length > length)
                violation(world, "the diff of %s and %s has a range out of order or bounds", from->name,
                          to->name);
            covered = range->offset + range->length;
            if (range->unmapped)
                memset(copy + at, 0, range->length);
            else
                memcpy(copy + at, target + at, range->length);
        }
    }
    return true;
}

void verify_diff(struct process *process, struct model_volume *from, struct model_volume *to)
{
    size_t length = max_u64(from->content.count, to->content.count) * SECTOR_BYTES;
    note(process->world, "diff %s %s", from->name, to->name);
    uint8_t *copy = read_snapshot(process, from, length), *target = read_snapshot(process, to, length);
    if (copy && target && apply_diff(process, from, to, copy, target, length)) {
        if (memcmp(copy, target, (size_t)to->content.count * SECTOR_BYTES) != 0)
            violation(process->world, "the diff of %s and %s misses a change", from->name, to->name);
        reached("snapshot_diff");
    }
    free(copy);
    free(target);
}
