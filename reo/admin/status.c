/* What a pool and its members look like from outside. */
#include "reo/admin/admin.h"

static void count_layout(struct pool_status *status, const struct layout *layout,
                         const struct segment *segment)
{
    unsigned i = 0;
    while (i < status->layout_count && status->layouts[i].code != layout->code)
        i++;
    if (i == COUNT_OF(status->layouts))
        return;
    status->layout_count = (unsigned)max_u64(status->layout_count, i + 1);
    status->layouts[i].code = layout->code;
    status->layouts[i].strip_bytes = layout->strip_bytes;
    status->layouts[i].used_bytes += segment ? segment_used_bytes(segment) : 0;
    status->layouts[i].segments += segment != NULL;
}

static void describe_tiers(const struct store *store, struct pool_status *status)
{
    uint64_t bulk = tier_disks(store->members, false);
    status->fast_members = bit_count(member_disks(store->members) & ~bulk);
    status->log_copies = format_log_copies(store->format);
    status->log_bulk_copies = bit_count(log_next_disks(store->log) & bulk);
    status->metadata_copies = store->format->copies;
    status->fast_full = extents_overflow_fast_members(store->tree);
    BITS_EACH (i, bulk)
        status->metadata_bulk_bytes += extent_slabs_on(store->tree, (unsigned)i) * store->format->slab_bytes;
}

/* A class that holds nothing yet counts as soon as a volume may write to it. */
static int least_survives(struct pool *pool)
{
    const struct health *health = pool_health(pool);
    int survives = health->survives;
    for (size_t i = 0; i < pool->catalogue->volumes.count && has_several_classes(pool); i++) {
        const struct volume *volume = pool->catalogue->volumes.at[i];
        int of_class = health->class_survives[volume_class(volume)->id];
        survives = !is_snapshot(volume) && of_class < survives ? of_class : survives;
    }
    return survives;
}

void pool_status(struct pool *pool, struct pool_status *status)
{
    const struct store *store = &pool->store;
    const struct health *health = pool_health(pool);
    const struct job_status *scrub = last_whole_scrub(pool->jobs);
    uint64_t now = store_unix_seconds(store);
    struct pool_class *class = default_class(pool);
    int survives = pool_available(pool) ? least_survives(pool) : -1,
        domains = survives < 0 ? -1 : pool_domain_margin(pool);
    enum pool_state serving_state = health->degraded || survives < 0 ? POOL_DEGRADED : POOL_HEALTHY;
    *status = (struct pool_status){
        .state = pool_usable(pool) ? serving_state : POOL_UNAVAILABLE,
        .read_only = store->read_only,
        .stopped = store->stopped,
        .features = features_listed(&store->format->features),
        .upgradable = features_lacking(&store->format->features),
        .upgrading = store->format->features.converting,
        .full = class_available(class) && !store->read_only &&
                space_exhausted(class, VOLUME_IO_BYTES_MAX / CHUNK_BYTES),
        .members_full = members_refusing_writes(store->members),
        .last_scrub = scrub ? scrub->ended : 0,
        .scrub_age = now - min_u64(scrub ? scrub->ended : pool->jobs->last_scrub, now),
        .scrub_every = pool->settings.scrub_every,
        .survives = survives,
        .survives_domains = domains < survives ? domains : survives,
        .code = class->layout->code,
        .strip_bytes = class->layout->strip_bytes,
        .capacity_bytes = pool_capacity(pool),
        .used_bytes = pool_used_bytes(pool),
        .promoted_bytes = pool->promoted_bytes,
        .demoted_bytes = pool->demoted_bytes,
        .cleaned_bytes = pool->cleaned_bytes,
        .folded_bytes = pool->folded_bytes,
        .lost_bytes = pool->lost_bytes,
        .generation = labels_generation(store->members),
        .cache_bytes = pool->cache.pages.count * PAGE_BYTES,
        .dirty_bytes = pool->cache.dirty_count * PAGE_BYTES,
        .reads = pool->reads,
        .writes = pool->writes,
        .read_bytes = pool->read_bytes,
        .written_bytes = pool->written_bytes,
        .read_time = pool->read_time,
        .write_time = pool->write_time,
        .healed_pages = store->healed_pages,
        .repaired_checksums = pool->exec.repaired_checksums,
    };
    status->low_space = is_low_on_space(pool, tier_used_bytes(pool, false), tier_capacity(pool, false));
    CLASSES_EACH (each, pool)
        status->gap_bytes += format_remaps(store->format) ? class_room(each).gaps * PAGE_BYTES : 0;
    describe_tiers(store, status);
    text_copy(status->name, sizeof status->name, store->format->name);
    memcpy(status->id, store->format->pool_id, UUID_BYTES);
    count_layout(status, class->layout, NULL);
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        const struct segment *segment = pool->exec.segments.all.at[i];
        if (segment->used_chunks && !segment->class_id)
            count_layout(status, segment->base, segment);
    }
}

const char *member_state_name(enum member_state state)
{
    static const char *const names[] = {"ok",    "slow",   "rebuilding", "leaving",
                                        "spare", "absent", "pulled",     "failed"};
    return names[state];
}

static uint64_t incomplete_disks(const struct pool *pool)
{
    uint64_t disks = disks_redoing(pool->store.members) | disks_with(pool->store.members, MEMBER_IS_SUSPECT);
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        const struct segment *segment = pool->exec.segments.all.at[i];
        for (unsigned position = 0;
             (segment->moving || segment->marked) && position < layout_required(segment->layout);
             position++) {
            const struct column *column = &segment->columns[position];
            disks |= column->unbuilt || column->behind || column->suspect ? BIT(column->home.disk) : 0;
        }
    }
    return disks;
}

static enum member_state state_of(const struct store *store, unsigned index, uint64_t incomplete)
{
    const struct member_entry *entry = disk_entry(store->members, index);
    if (disk_aside(store->members, index))
        return MEMBER_SLOW;
    if (!disk_is_live(store->members, index)) {
        if (entry->flags & MEMBER_IS_PULLED)
            return MEMBER_PULLED;
        return entry->flags & MEMBER_HAS_FAILED ? MEMBER_FAILED : MEMBER_ABSENT;
    }
    if (entry->flags & (MEMBER_IS_LEAVING | MEMBER_UNWANTED))
        return MEMBER_LEAVING;
    if (entry->flags & MEMBER_IS_SPARE)
        return MEMBER_SPARE;
    if (incomplete & BIT(index) || entry->replaces != NO_DISK)
        return MEMBER_REBUILDING;
    return disks_slow(store->members) & BIT(index) ? MEMBER_SLOW : MEMBER_OK;
}

unsigned pool_members(struct pool *pool, struct member_status *members)
{
    const struct store *store = &pool->store;
    uint64_t incomplete = incomplete_disks(pool);
    unsigned count = 0;
    BITS_EACH (i, disks_with(store->members, MEMBER_LISTED)) {
        const struct member_entry *entry = disk_entry(store->members, i);
        struct disk_report disk = disk_report(store->members, (unsigned)i);
        struct member *aside = disk_aside(store->members, (unsigned)i);
        struct member_status *member = &members[count++];
        *member = (struct member_status){
            .index = (unsigned)i,
            .state = state_of(store, (unsigned)i, incomplete),
            .spare = entry->flags & MEMBER_IS_SPARE && !(entry->flags & MEMBER_IS_LEAVING),
            .fast = entry->flags & MEMBER_IS_FAST,
            .set_aside = aside,
            .no_room = disk.no_room,
            .state_age = sched_now(store->sched) - disk.state_since,
            .replaces = entry->replaces == NO_DISK ? -1 : entry->replaces,
            .size_bytes = slab_offset(store->format, entry->slabs),
            .allocated_bytes = slabs_to_move(pool, (unsigned)i) * store->format->slab_bytes,
            .load = disk.load,
            .discarded_bytes = disk.discarded_bytes,
            .p99 = disk.p99,
            .read_errors = entry->read_errors,
            .write_errors = entry->write_errors,
            .checksum_errors = entry->checksum_errors,
            .backend = disk_is_live(store->members, i) ? disk_member(store->members, (unsigned)i) : aside,
        };
        memcpy(member->id, entry->id, UUID_BYTES);
        text_copy(member->location, sizeof member->location, entry->location);
        text_copy(member->domain, sizeof member->domain, entry->domain);
        text_copy(member->serial, sizeof member->serial, entry->serial);
    }
    return count;
}
