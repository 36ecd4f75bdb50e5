/* Checking and starting a migration. The job itself is in jobs/migrate.c. */
#include "reo/admin/members.h"

#include "reo/base/units.h"

#define ASSUMED_RATE (100 * MIB) /* for the estimate, where migrate-max sets none */

struct proposal {
    struct pool_class *class;
    struct layout *layout;
    unsigned domain_limit, last_disk;
    uint64_t added, remaining; /* disks of its tier */
};

/* The built-in code that was asked for, in the form that the present segments can take without moving. */
static struct layout *shortcut_layout(struct pool *pool, const struct migration_spec *spec,
                                      const struct layout *asked, struct proposal *proposal)
{
    struct layout *from = proposal->class->layout, *to = NULL;
    const struct code *code = asked->code;
    if (spec->add_count == 1 && !spec->remove && bit_count(proposal->remaining) == code->width) {
        to = layout_changed(pool, from, CODE_ADD_DIAGONAL);
        proposal->last_disk = (unsigned)__builtin_ctzll(proposal->added);
    } else if (!spec->add_count && (!spec->remove || spec->remove == disk_bit(proposal->class->last_disk))) {
        to = code->width == from->code->width ? from : layout_changed(pool, from, CODE_DROP_DIAGONAL);
    }
    struct code *builtin = NULL;
    struct layout *plain = NULL;
    bool same = to && to->strip_bytes == asked->strip_bytes && to->code->width == code->width &&
                strcmp(to->code->name, code->name) == 0 &&
                !code_builtin(code->name, code->width, ROTATE_DEFAULT, &builtin, NULL) &&
                !layout_create(builtin, asked->strip_bytes, pool->store.format->slab_bytes, &plain, NULL) &&
                layout_intern(&pool->exec.segments, plain) == asked &&
                (to != from || from->code->rotated < from->code->width);
    code_free(builtin);
    return same ? to : NULL;
}

static void estimate(struct pool *pool, const struct migration_spec *spec, const struct proposal *proposal,
                     struct layout_preview *preview)
{
    static const char *const methods[] = {[CODE_ADD_DIAGONAL] = "add-diagonal",
                                          [CODE_DROP_DIAGONAL] = "drop-diagonal",
                                          [CODE_ADD_DATA] = "add-column"};
    int overall = shortcut_for(pool, proposal->class->layout, proposal->layout);
    preview->method = overall >= 0 ? methods[overall] : "copy";
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        const struct segment *segment = pool->exec.segments.all.at[i];
        bool own = segment->class_id == proposal->class->id;
        const struct layout *to = own ? proposal->layout : segment_class(pool, segment)->layout;
        int change = shortcut_for(pool, segment->base, to);
        if (change == CODE_ADD_DIAGONAL)
            preview->move_bytes += region_bytes(segment, layout_regions(segment->layout));
        else if (change < 0 &&
                 (segment->base != to || segment->disks & spec->remove || (own && spec->add_count)))
            preview->move_bytes += segment_used_bytes(segment);
    }
    preview->seconds = divide_up(preview->move_bytes,
                                 pool->settings.migrate_max ? pool->settings.migrate_max : ASSUMED_RATE);
}

int check_copies_fit(const struct pool *pool, unsigned copies, struct error *err)
{
    if (extents_fit_label(pool->store.tree, copies))
        return 0;
    error_format(err, ENOSPC, "the pool has too much metadata to keep %u copies of it", copies);
    error_next(err, "choose a code that tolerates fewer failures");
    return ENOSPC;
}

/* A shared chunk moves with its holes. How many those are is not known, but how many at most. */
static uint64_t bytes_to_fit(const struct pool_class *class)
{
    const struct catalogue *catalogue = class->pool->catalogue;
    uint64_t holes = 0;
    for (size_t i = 0; i < catalogue->lines.count; i++) {
        const struct line *line = catalogue->lines.at[i];
        holes += line_is_counted(line) ? line->shared_entries * (CHUNK_PAGES - 1) : class->hole_pages;
        holes = min_u64(holes, class->hole_pages);
    }
    return class_used_bytes(class) + holes * PAGE_BYTES;
}

static int check_fit(const struct pool_class *class, uint64_t capacity, struct error *err)
{
    uint64_t used = bytes_to_fit(class);
    char texts[3][UNIT_TEXT_BYTES];
    if (capacity >= used)
        return 0;
    error_format(
        err, ENOSPC, "the data would not fit: %s are in use, the new layout holds %s, and %s are missing",
        size_format(used, texts[0]), size_format(capacity, texts[1]), size_format(used - capacity, texts[2]));
    error_next(err, "add members, or delete snapshots or volumes");
    return ENOSPC;
}

/* The other classes keep their layouts, on the members that stay. */
static int check_other_classes(struct pool *pool, const struct migration_spec *spec,
                               const struct proposal *proposal, uint64_t staying, struct error *err)
{
    CLASSES_EACH (class, pool) {
        uint64_t tier = tier_disks(pool->store.members, class->fast);
        if (class == proposal->class || !(spec->remove & tier))
            continue;
        struct layout_preview preview;
        unsigned domain_limit;
        bool force = spec->force || class->domain_limit >= class->layout->code->width;
        int status =
            placement_preview(class, class->layout, staying & tier, force, &domain_limit, &preview, err);
        if (status == EINVAL)
            error_next(err, "first make it narrower with reoctl pool migrate %s --class %s, or delete it",
                       pool->store.format->name, class->name);
        if (status || (status = check_fit(class, preview.capacity_bytes, err))) {
            error_context(err, "class %s", class->name);
            return status;
        }
    }
    return 0;
}

static int check_outcome(const struct pool_class *class, const struct migration_spec *spec,
                         const struct layout_preview *preview, struct error *err)
{
    int status = check_fit(class, preview->capacity_bytes, err);
    if (status || (status = check_copies_fit(class->pool, preview->copies, err)))
        return status;
    if (preview->survives < (int)class_tolerance(class) && !spec->force && !spec->dry_run) {
        error_format(err, EPERM, "%s%s would survive %d failure%s where its code now survives %u",
                     class->id ? "class " : "the pool", class->id ? class->name : "", preview->survives,
                     preview->survives == 1 ? "" : "s", class_tolerance(class));
        error_next(err, "use --force if that is what you want");
        return EPERM;
    }
    return 0;
}

/* A hot class that is weaker than default already has been accepted as that. */
static int check_hot_class_keeps_up(const struct migration_spec *spec, const struct proposal *proposal,
                                    struct error *err)
{
    const struct pool_class *class = proposal->class, *hot = hot_class(class->pool);
    if (!hot || class->id || spec->force || spec->dry_run)
        return 0;
    unsigned has = class_tolerance(hot), wanted = proposal->layout->code->tolerance;
    if (has >= wanted || has < class_tolerance(class))
        return 0;
    error_format(err, EPERM, "hot data would survive %u failure%s in class %s, and the rest %u in default",
                 has, has == 1 ? "" : "s", hot->name, wanted);
    error_next(err, "first reoctl pool migrate %s --class %s, or set hot-class=off, or use --force",
               class->pool->store.format->name, hot->name);
    return EPERM;
}

/* Going back to a layout calls a removal off by its nature. Adding or removing other members need not. */
static int check_removals_kept(const struct pool *pool, const struct migration_spec *spec, struct error *err)
{
    const struct store *store = &pool->store;
    uint64_t dropped = disks_with(store->members, MEMBER_UNWANTED) & ~spec->remove;
    if (!dropped || (!spec->remove && !spec->add_count) || spec->force || spec->dry_run)
        return 0;
    error_format(err, EBUSY, "%s is still being removed, and this migration would keep it in pool %s",
                 disk_location(store->members, __builtin_ctzll(dropped)), store->format->name);
    error_next(err,
               "name it again with --remove, wait with reoctl pool wait %s --jobs, or keep it with --force",
               store->format->name);
    return EBUSY;
}

static uint64_t staying_disks(const struct pool *pool, const struct migration_spec *spec)
{
    const struct members *members = pool->store.members;
    return member_disks(members) & ~spec->remove & ~disks_with(members, MEMBER_IS_LEAVING);
}

static int check_reservations(struct pool *pool, const struct migration_spec *spec,
                              const struct proposal *proposal, struct error *err)
{
    struct outlook outlook = {proposal->class, proposal->layout, proposal->domain_limit,
                              staying_disks(pool, spec)};
    return promises_check_outlook(pool, &outlook, err);
}

/* The new members are listed meanwhile, so this must not wait. */
static int propose(struct pool *pool, const struct migration_spec *spec, struct proposal *proposal,
                   struct layout_preview *preview, struct error *err)
{
    struct store *store = &pool->store;
    uint64_t members =
        disks_with(store->members, MEMBER_LISTED) & ~disks_with(store->members, MEMBER_IS_SPARE);
    if (spec->remove & ~members)
        return error_set(err, EINVAL, "only members can be removed by a migration, not spares");
    if (disks_with(store->members, MEMBER_IS_LEAVING) & members & ~spec->remove &&
        pool->jobs->active[JOB_REBUILD].status.id) {
        error_format(err, EBUSY, "a member of pool %s is being replaced", store->format->name);
        error_next(err, "wait for the rebuild with reoctl pool wait %s --jobs", store->format->name);
        return EBUSY;
    }
    struct pool_class *class = proposal->class;
    struct layout *layout;
    int status = check_removals_kept(pool, spec, err);
    if (!status)
        status = layout_create(spec->code, spec->strip_bytes ? spec->strip_bytes : class->layout->strip_bytes,
                               store->format->slab_bytes, &layout, err);
    if (status)
        return status;
    layout = layout_intern(&pool->exec.segments, layout);
    uint64_t staying = staying_disks(pool, spec);
    proposal->remaining = staying & tier_disks(store->members, class->fast);
    proposal->last_disk = class->last_disk;
    struct layout *shortcut = shortcut_layout(pool, spec, layout, proposal);
    proposal->layout = shortcut ? shortcut : layout;
    if ((status = layout_preview(class, proposal->layout, proposal->remaining, spec->force,
                                 &proposal->domain_limit, preview, err)) ||
        (status = check_other_classes(pool, spec, proposal, staying, err)))
        return status;
    preview_tiers(class, proposal->layout, staying, preview);
    estimate(pool, spec, proposal, preview);
    preview->staying = disks_with(store->members, MEMBER_UNWANTED) & ~spec->remove;
    if (bit_count(proposal->remaining & ~proposal->added & ~disks_live(store->members)) >
        (unsigned)preview->survives)
        return error_set(err, EAGAIN, "too many of the members that would remain are absent");
    if (!(status = check_outcome(class, spec, preview, err)))
        status = check_reservations(pool, spec, proposal, err);
    return status ? status : check_hot_class_keeps_up(spec, proposal, err);
}

static uint32_t tier_flag(const struct proposal *proposal)
{
    return proposal->class->fast ? MEMBER_IS_FAST : 0;
}

static int rehearse(struct pool *pool, const struct migration_spec *spec, struct proposal *proposal,
                    struct layout_preview *preview, struct error *err)
{
    int status = pool_available(pool) ? 0 : store_error(&pool->store, EAGAIN, err);
    if (!status)
        status = class_find(pool, spec->class_name ? spec->class_name : CLASS_DEFAULT, &proposal->class, err);
    for (unsigned i = 0; i < spec->add_count && !status; i++)
        status = newcomer_check(pool, spec->add[i], spec->force, err);
    for (unsigned i = 0, index; i < spec->add_count && !status; i++) {
        if (!(status = newcomer_enlist(pool, spec->add[i], tier_flag(proposal), &index, err)))
            proposal->added |= BIT(index);
    }
    if (!status)
        status = propose(pool, spec, proposal, preview, err);
    BITS_EACH (i, proposal->added)
        newcomer_unlist(pool, (unsigned)i);
    return status ? status : newcomers_check_distinct(pool, spec->add, spec->add_count, spec->dry_run, err);
}

/* The job is durable before any member is marked to go, so no mark is ever left without one. */
static int launch(struct pool *pool, const struct migration_spec *spec, struct proposal *proposal,
                  uint64_t *job, struct error *err)
{
    struct store *store = &pool->store;
    uint64_t listed_before = disks_with(store->members, MEMBER_LISTED);
    int status = 0;
    for (unsigned i = 0, index; i < spec->add_count; i++) {
        if (status)
            member_close(spec->add[i]);
        else if (!(status = newcomer_join(pool, spec->add[i], tier_flag(proposal), true, &index, err)) &&
                 proposal->added & disk_bit(proposal->last_disk))
            proposal->last_disk = index;
    }
    /* Volumes were written while the members joined. */
    if (status || (status = check_reservations(pool, spec, proposal, err)))
        return status;
    struct txn *txn = txn_begin(store);
    uint64_t still_unwanted = disks_with(store->members, MEMBER_UNWANTED) & spec->remove;
    if (pool->jobs->active[JOB_MIGRATE].status.id)
        job_end(txn, pool, &pool->jobs->active[JOB_MIGRATE], JOB_CANCELLED,
                "a newer migration took its place");
    disks_set_unwanted(store->members, still_unwanted, true); /* one job or the other outlasts a crash */
    struct pool_class *class = proposal->class;
    /* What clones of different classes share belongs in the strongest, which may be another now. */
    if (has_several_classes(pool) && proposal->layout->code->tolerance != class_tolerance(class))
        classes_sort_all(txn, pool);
    const struct layout *old_layout = class->layout;
    class->layout = proposal->layout;
    class->domain_limit = proposal->domain_limit;
    class->last_disk = proposal->last_disk;
    class_put(txn, class);
    struct job *migration = job_start(txn, pool, JOB_MIGRATE);
    subject_add_layouts(migration, class, old_layout);
    subject_add_members(pool, migration, "adding",
                        disks_with(store->members, MEMBER_LISTED) & ~listed_before);
    subject_add_members(pool, migration, "removing", spec->remove);
    jobs_put(txn, pool);
    *job = migration->status.id;
    txn_commit(txn);
    if ((status = pool_sync(pool, err)))
        return status;
    BITS_EACH (i, spec->remove)
        disk_end_replacement(store->members, (unsigned)i);
    disks_set_unwanted(store->members, spec->remove, true);
    return labels_update(pool, err);
}

int pool_migrate(struct pool *pool, const struct migration_spec *spec, struct layout_preview *preview,
                 uint64_t *job, struct error *err)
{
    struct proposal proposal = {0};
    *job = 0;
    int status = pool_begin(pool, &pool->members_lock, err);
    if (status) {
        members_close(spec->add, spec->add_count);
        return status;
    }
    if ((status = rehearse(pool, spec, &proposal, preview, err)) || spec->dry_run)
        members_close(spec->add, spec->add_count);
    else
        status = launch(pool, spec, &proposal, job, err);
    return pool_finish(pool, &pool->members_lock, status);
}
