/*
 * Migration: until every segment has its class's layout and none lies on a member that is to go. A segment
 * gets there by gaining or losing its last column if its code allows, and otherwise by being emptied into new
 * segments.
 *
 * The job's cursor is a pool address in the segment at hand. Its mark is the first segment that is younger
 * than the job.
 */
#include "reo/jobs/scheduler.h"

#define STEP_CHUNKS_MAX 64

/* A migration brings the old segments to the layout of the new ones. */
static struct layout *target_of(const struct pool *pool, const struct segment *segment)
{
    return segment_class(pool, segment)->layout;
}

int shortcut_for(struct pool *pool, const struct layout *from, const struct layout *to)
{
    static const enum code_change changes[] = {CODE_ADD_DIAGONAL, CODE_DROP_DIAGONAL, CODE_ADD_DATA};
    for (size_t i = 0; from != to && i < COUNT_OF(changes); i++) {
        if (layout_changed(pool, from, changes[i]) == to)
            return (int)changes[i];
    }
    return -1;
}

bool migration_builds(const struct pool *pool, const struct segment *segment)
{
    const struct job *job = &pool->jobs->active[JOB_MIGRATE];
    if (!job->status.id || address_segment(job->cursor) != segment->node.key ||
        segment->base != target_of(pool, segment) || segment->moving)
        return false;
    unsigned last = layout_required(segment->layout) - 1;
    for (unsigned i = 0; i <= last; i++) {
        if (segment->columns[i].suspect || (segment->columns[i].behind && i < last))
            return false;
    }
    return segment->columns[last].born && segment->columns[last].behind & ~segment->stuck &&
           exec_disks(&pool->exec) & BIT(segment->columns[last].home.disk);
}

static uint64_t required_disks(const struct segment *segment, unsigned columns)
{
    uint64_t disks = 0;
    for (unsigned i = 0; i < columns; i++)
        disks |= disk_bit(segment->columns[i].home.disk) | disk_bit(segment->columns[i].old.disk);
    return disks;
}

struct migration_survey {
    struct segment *next; /* the emptiest, since that frees the most room for the least work */
    uint64_t bytes;
};

static struct migration_survey survey(struct pool *pool, const struct job *job)
{
    const struct segments *segments = &pool->exec.segments;
    uint64_t unwanted = disks_with(pool->store.members, MEMBER_UNWANTED);
    struct migration_survey result = {0};
    for (int balancing = 0; balancing < 2 && !result.next; balancing++) {
        unsigned unbalanced = 0;
        CLASSES_EACH (class, pool)
            unbalanced |= balancing && class_unbalanced(class) ? 1u << class->id : 0;
        for (size_t i = 0; i < segments->all.count; i++) {
            struct segment *segment = segments->all.at[i];
            if (balancing ? segment->node.key >= job->mark || !(unbalanced & BIT(segment->class_id))
                          : segment->base == target_of(pool, segment) && !(segment->disks & unwanted))
                continue;
            result.bytes += segment_used_bytes(segment);
            if (!result.next || segment->used_chunks < result.next->used_chunks)
                result.next = segment;
        }
    }
    return result;
}

static uint64_t migrate_remaining(struct pool *pool, const struct job *job)
{
    const struct segment *segment = segment_find(&pool->exec.segments, address_segment(job->cursor));
    uint64_t bytes = survey(pool, job).bytes;
    if (segment && migration_builds(pool, segment))
        bytes += segment->used_chunks * CHUNK_BYTES *
                 bit_count(segment->columns[layout_required(segment->layout) - 1].behind) /
                 segment->layout->regions;
    return bytes;
}

static bool takes_shortcut(struct pool *pool, const struct segment *segment)
{
    const struct store *store = &pool->store;
    int change = shortcut_for(pool, segment->base, target_of(pool, segment));
    if (change < 0 || segment->moving)
        return false;
    uint64_t staying = required_disks(
        segment, (unsigned)min_u64(segment->base->code->width, target_of(pool, segment)->code->width));
    if (staying & disks_with(store->members, MEMBER_UNWANTED))
        return false;
    if (change == CODE_DROP_DIAGONAL) /* the rest must be whole without it */
        return segment_margin(pool, segment,
                              BIT(segment->columns[target_of(pool, segment)->code->width].home.disk)) >=
               (int)target_of(pool, segment)->code->tolerance;
    const struct pool_class *class = segment_class(pool, segment);
    return class_disks(class) & exec_disks(&pool->exec) & ~staying & disk_bit(class->last_disk) &&
           disk_free_slabs(store->members, class->last_disk) >
               reserved_slabs(store, class->last_disk, CLAIM_RESERVE);
}

static int build_last_column(struct pool *pool, struct job *job, struct segment *segment, struct step *step)
{
    uint64_t behind = segment->columns[layout_required(segment->layout) - 1].behind & ~segment->stuck;
    struct repair repair = {0};
    uint64_t regions = region_run(segment, behind, (unsigned)__builtin_ctzll(behind), step->budget);
    int status = sweep(pool, job, segment, &regions, &repair);
    step->moved = repair.moved_pages * PAGE_BYTES;
    return status;
}

/* Whether the data would leave a working member for an absent one, and so lose redundancy. */
static bool leaves_for_the_absent(const struct pool *pool, const struct segment *segment)
{
    const struct store *store = &pool->store;
    return segment->used_chunks && segment->disks & disks_with(store->members, MEMBER_UNWANTED) &&
           !(segment->disks & ~disks_live(store->members)) &&
           bit_count(class_disks(segment_class(pool, segment)) & disks_live(store->members)) <
               target_of(pool, segment)->code->width;
}

static int evacuate(struct pool *pool, struct job *job, struct segment *segment, struct step *step)
{
    if (leaves_for_the_absent(pool, segment)) {
        step->why = "a member that it moves data to is absent";
        return JOB_WAITS;
    }
    size_t band = target_of(pool, segment)->band_chunks, moved = 0;
    size_t chunks = max_u64(min_u64(step->budget / CHUNK_BYTES, STEP_CHUNKS_MAX), 1);
    chunks = band <= 2 * STEP_CHUNKS_MAX ? max_u64(chunks / band, 1) * band : chunks;
    segment->closed = true;
    packer_leave(pool, segment);
    int status = relocate_step(pool, CLAIM_RESERVE, &job->cursor, chunks, &moved);
    step->moved = moved * CHUNK_BYTES;
    if (status == ENOSPC)
        step->why = "the pool has run out of room for the new layout";
    if (status != ENOENT)
        return status;
    /* A write that began before the segment closed may still add a chunk behind the cursor. */
    uint64_t id = segment->node.key;
    job->cursor = address_make(id, 0, 0);
    if ((status = segment_delete(pool, id)) || !segment_find(&pool->exec.segments, id))
        return status;
    fiber_sleep(pool->store.sched, MILLISECOND);
    return 0;
}

/* A fast member that stays away is not replaced unasked, so bulk members take over. */
uint64_t metadata_to_vacate(const struct pool *pool)
{
    uint64_t disks =
        disks_with(pool->store.members, MEMBER_IS_LEAVING | (pool->jobs->finishing ? MEMBER_UNWANTED : 0));
    BITS_EACH (i, tier_disks(pool->store.members, true))
        disks |= member_overdue(pool, (unsigned)i) ? BIT(i) : 0;
    return disks;
}

static void adopt_tolerance(struct pool *pool)
{
    store_set_copies(&pool->store, copies_for_classes(pool));
}

/* The log and the metadata take on the new tolerance, and leave the members that go. */
static int finish(struct pool *pool, struct step *step)
{
    struct store *store = &pool->store;
    if (!pool->jobs->finishing)
        adopt_tolerance(pool);
    pool->jobs->finishing = true;
    if (mirrors_need_repair(store->tree, metadata_to_vacate(pool)))
        return mirrors_repair(store->tree, metadata_to_vacate(pool), &step->moved);
    int status;
    BITS_EACH (i, disks_with(store->members, MEMBER_UNWANTED)) {
        if (slabs_to_move(pool, (unsigned)i)) {
            step->why = "metadata has no other member to go to yet";
            return JOB_WAITS;
        }
        if ((status = store_remove_disk(store, (unsigned)i)))
            return status;
    }
    return (status = checkpoint_wait(store)) ? status : JOB_COMPLETE;
}

static int migrate_step(struct pool *pool, struct job *job, struct step *step)
{
    if (!pool_available(pool))
        return EAGAIN;
    struct segment *segment = segment_find(&pool->exec.segments, address_segment(job->cursor));
    if (segment && migration_builds(pool, segment))
        return build_last_column(pool, job, segment, step);
    if (segment && segment->closed)
        return evacuate(pool, job, segment, step);
    if (!(segment = survey(pool, job).next))
        return finish(pool, step);
    pool->jobs->finishing = false;
    job->cursor = address_make(segment->node.key, 0, 0);
    if (segment->layout != segment->base)
        return segment_change(pool, segment->node.key, segment->layout, segment->base, NULL);
    if (!takes_shortcut(pool, segment))
        return evacuate(pool, job, segment, step);
    store_reached(&pool->store, "segment changed in place");
    jobs_save(pool);
    return segment_change(pool, segment->node.key, segment->layout, target_of(pool, segment),
                          &(uint8_t){(uint8_t)segment_class(pool, segment)->last_disk});
}

/* They keep the copies that any segment of an older layout needs. */
void adapt_copies(struct pool *pool)
{
    struct store *store = &pool->store;
    unsigned copies = copies_for_classes(pool);
    for (size_t i = 0; i < pool->exec.segments.all.count && copies < store->format->copies; i++)
        copies = (unsigned)max_u64(
            copies, min_u64(pool->exec.segments.all.at[i]->base->code->tolerance + 1, store->format->copies));
    if (pool->jobs->active[JOB_MIGRATE].status.id || copies == store->format->copies)
        return;
    store_set_copies(store, copies);
    checkpoint_request(store);
}

/* After a cancellation or a failure the pool keeps both layouts, and all its members. */
static void migrate_ended(struct pool *pool)
{
    struct store *store = &pool->store;
    pool->jobs->finishing = false;
    pool->jobs->retry_at[JOB_REBUILD] = 0; /* one that found no room beside the migration may find it now */
    for (size_t i = 0; i < pool->exec.segments.all.count; i++)
        pool->exec.segments.all.at[i]->closed = false;
    disks_set_unwanted(store->members, disks_with(store->members, MEMBER_UNWANTED), false);
    adapt_copies(pool);
}

const struct job_type migrate_job = {"migrate", NULL, migrate_remaining, migrate_step, migrate_ended, false};
