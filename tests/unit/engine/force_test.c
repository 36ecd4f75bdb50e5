/* Pools that open only by force, and the members that such an opening leaves behind. */
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/rig.h"

#include "reo/pool/state.h"

static const struct pool_open_options by_force = {.force = true};

/* The batch that begins at this page of both halves of a mirror. */
static void lose_batch_and_force(struct rig *rig, uint64_t page)
{
    cut_power(rig);
    sim_disk_spoil(rig->disks[0], page);
    sim_disk_spoil(rig->disks[1], page);
    REFUSED(EPERM, "on no member", try_open_pool(rig, 0, (struct pool_open_options){0}));
    OK(try_open_pool(rig, 0, by_force));
}

SCENARIO(a_durable_batch_that_is_bad_on_every_member_needs_force)
{
    create_pool(rig, "mirror", 2, 0);
    OK(volume_create(rig->pool, "kept", MIB, SECTOR_BYTES, &rig->err));
    const struct store *store = &rig->pool->store;
    uint64_t page = (log_offset(store->format) + store->log->areas[0].head) / PAGE_BYTES;
    OK(volume_create(rig->pool, "damaged", MIB, SECTOR_BYTES, &rig->err));
    OK(volume_create(rig->pool, "later", MIB, SECTOR_BYTES, &rig->err));
    lose_batch_and_force(rig, page);
    CU_ASSERT(volume_find(rig->pool, "kept") && !volume_find(rig->pool, "later"));
    OK(volume_create(rig->pool, "after", MIB, SECTOR_BYTES, &rig->err));
    cut_power(rig);
    open_pool(rig, 0);
    CU_ASSERT(volume_find(rig->pool, "after") && !volume_find(rig->pool, "later"));
}

SCENARIO(a_gap_in_the_log_does_not_cost_what_was_acknowledged_after_the_forced_opening)
{
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    struct store *store = &rig->pool->store;
    OK(checkpoint_wait(store));
    OK(try_write(rig, lun, 0,
                 PAGE_BYTES)); /* one member cannot destage this, so no checkpoint hides the gap */
    unsigned alone = (unsigned)__builtin_ctzll(store->log->current &
                                               extent_disks(tree_section(store->tree)->extents.at, true));
    uint64_t page = (log_offset(store->format) + store->log->areas[alone].head) / PAGE_BYTES;
    OK(volume_create(rig->pool, "damaged", MIB, SECTOR_BYTES, &rig->err));
    OK(volume_create(rig->pool, "later", MIB, SECTOR_BYTES, &rig->err));
    cut_power(rig);
    sim_disk_spoil(rig->disks[alone], page);
    OK(try_open_pool(rig, ~BIT(alone), by_force));
    OK(volume_create(rig->pool, "after", MIB, SECTOR_BYTES, &rig->err));
    cut_power(rig);
    OK(try_open_pool(rig, ~BIT(alone), by_force));
    CU_ASSERT(volume_find(rig->pool, "after") && !volume_find(rig->pool, "later"));
    cut_power(rig);
}

SCENARIO(a_forced_opening_goes_on_past_a_batch_whose_changes_the_tree_has)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    struct store *store = &rig->pool->store;
    for (int i = 0; i < 2; i++) /* the first may be destaged before the checkpoint begins */
        OK(try_write(rig, lun, 0, PAGE_BYTES));
    OK(checkpoint_wait(store));
    MUST(log_section(store->log)->start < log_section(store->log)->tree_end);
    uint64_t page = (log_offset(store->format) + log_section(store->log)->tails[0]) / PAGE_BYTES;
    OK(volume_create(rig->pool, "later", MIB, SECTOR_BYTES, &rig->err));
    lose_batch_and_force(rig, page);
    CU_ASSERT(volume_find(rig->pool, "later") != NULL);
    verify(rig);
}

SCENARIO(half_a_mirror_that_may_be_behind_opens_only_by_force_and_never_merges)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    pull(rig, 1);
    OK(try_write(rig, lun, 0, PAGE_BYTES));
    close_pool(rig);
    uint64_t newest = rig->generation;
    REFUSED(EPERM, "out of date",
            try_open_pool(rig, BIT(0), (struct pool_open_options){.known_generation = newest}));
    REFUSED(EPERM, "only 1 of the 2", try_open_pool(rig, BIT(0), (struct pool_open_options){0}));
    CU_ASSERT(strstr(rig->err.next, "--force") != NULL);

    OK(try_open_pool(rig, BIT(0), by_force));
    uint8_t other_history[PAGE_BYTES] = {1};
    OK(volume_write(volume_of(rig, lun), CHUNK_BYTES, PAGE_BYTES, other_history, false));
    close_pool(rig);

    REFUSED(EXDEV, "never merge", try_open_pool(rig, 0, by_force));
    rig->generation = newest;
    open_pool(rig, BIT(1));
    REFUSED(EXDEV, "never merge",
            member_attach(rig->pool, sim_disk_open(rig->disks[1]), true, -1, &rig->err));
    verify(rig);
}

/* Disk 1 goes on alone and further than the pool does, which is then open on disk 0. */
static void split_mirror(struct rig *rig, enum pool_closing how)
{
    create_pool(rig, "mirror", 2, 0);
    create_full_lun(rig, "v", MIB);
    close_pool(rig);
    uint64_t ours = rig->generation;
    OK(try_open_pool(rig, BIT(0), by_force));
    close_pool(rig);
    open_pool(rig, BIT(0));
    for (uint64_t id = 1; id <= 50; id++)
        OK(record_put(rig->pool, RECORD_EVENT, id, "theirs", 6, &rig->err));
    OK(pool_close(rig->pool, how, &rig->err));
    rig->generation = ours;
    open_pool(rig, BIT(1));
}

/* As that history, still in format 1, would have written it after many more openings and batches. */
static void forge_old_batch(struct rig *rig, unsigned disk)
{
    struct pool_format format = *rig->pool->store.format;
    format.features = (struct features){0};
    uint8_t page[PAGE_BYTES] = {0};
    struct encoder out = {.bytes = page, .size = PAGE_BYTES};
    batch_begin(&format, &out);
    struct batch_header header = {.opening = BIT(20),
                                  .sequence = BIT(30),
                                  .durable = BIT(30),
                                  .operation_bytes = (uint32_t)(out.used - BATCH_HEADER_BYTES)};
    batch_finish(&format, &header, page);
    sim_disk_poke(rig->disks[disk], log_offset(&format) / PAGE_BYTES + 100, page);
}

static void check_that_a_crash_brings_nothing_of_theirs(struct rig *rig)
{
    settle(rig);
    cut_power(rig);
    open_pool(rig, 0);
    uint64_t id = 0;
    void *record;
    size_t length;
    GIVES(ENOENT, record_next(rig->pool, RECORD_EVENT, &id, &record, &length, &rig->err));
    verify_whole(rig, 1);
}

IN_BOTH_FORMATS(a_replacement_from_another_history_does_not_bring_its_log)
{
    uint64_t job;
    split_mirror(rig, POOL_CLOSE);
    OK(member_replace(rig->pool, 1, sim_disk_open(rig->disks[1]), true, &job, &rig->err));
    check_that_a_crash_brings_nothing_of_theirs(rig);
}

SCENARIO(a_replacement_from_a_history_before_the_upgrade_does_not_bring_its_log)
{
    uint64_t job;
    rig->without_features = UINT64_MAX;
    split_mirror(rig, POOL_CLOSE);
    struct sim_disk *theirs = sim_disk_clone(rig->disks[1], "theirs");
    replace(rig, 1);
    settle(rig);
    OK(pool_upgrade(rig->pool, &job, &rig->err));
    settle(rig);
    unsigned newcomer = rig->disk_count;
    sim_disk_restore(add_disk(rig), theirs);
    forge_old_batch(rig, newcomer);
    OK(member_replace(rig->pool, 0, sim_disk_open(rig->disks[newcomer]), true, &job, &rig->err));
    check_that_a_crash_brings_nothing_of_theirs(rig);
}

SCENARIO(a_newcomer_joins_without_its_log_area_being_read)
{
    uint64_t job;
    create_pool(rig, "mirror", 2, 0);
    OK(member_replace(rig->pool, 1, new_member(rig), false, &job, &rig->err));
    CU_ASSERT(counters(rig, BIT(2)).read_bytes < rig->pool->store.format->log_bytes / 4);
}

SCENARIO(an_erased_member_from_another_history_does_not_bring_its_log)
{
    split_mirror(rig, POOL_DESTROY);
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[1]), true, 1, &rig->err));
    check_that_a_crash_brings_nothing_of_theirs(rig);
}

static void split_and_overwrite_start(struct rig *rig)
{
    split_mirror(rig, POOL_CLOSE);
    for (uint64_t page = 0; page <= log_offset(rig->pool->store.format) / PAGE_BYTES; page++)
        sim_disk_poke(rig->disks[1], page, zero_page);
}

SCENARIO(a_replacement_that_looks_blank_does_not_bring_the_log_of_another_history)
{
    uint64_t job;
    split_and_overwrite_start(rig);
    OK(member_replace(rig->pool, 1, sim_disk_open(rig->disks[1]), false, &job, &rig->err));
    check_that_a_crash_brings_nothing_of_theirs(rig);
}

SCENARIO(a_member_from_another_history_whose_start_was_overwritten_does_not_bring_its_log)
{
    split_and_overwrite_start(rig);
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[1]), true, 1, &rig->err));
    check_that_a_crash_brings_nothing_of_theirs(rig);
}

SCENARIO(a_majority_that_is_imported_does_not_merge_with_a_member_that_went_on)
{
    create_pool(rig, "mirror:3", 3, 0);
    create_full_lun(rig, "v", MIB);
    close_pool(rig);
    open_pool(rig, BIT(0) | BIT(1));
    OK(record_put(rig->pool, RECORD_EVENT, 1, "theirs", 6, &rig->err));
    close_pool(rig);
    OK(try_open_pool(rig, BIT(2), (struct pool_open_options){0}));
    for (int i = 0; i < 10; i++) /* until ours is the later generation */
        OK(labels_write(rig->pool->store.members));
    REFUSED(EXDEV, "never merge",
            member_attach(rig->pool, sim_disk_open(rig->disks[2]), true, -1, &rig->err));
}

SCENARIO(a_member_that_missed_two_imports_comes_back)
{
    create_pool(rig, "raid5", 3, 0);
    create_full_lun(rig, "v", MIB);
    for (int i = 0; i < 2; i++) {
        close_pool(rig);
        OK(try_open_pool(rig, BIT(2), (struct pool_open_options){0}));
    }
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[2]), true, -1, &rig->err));
    verify_whole(rig, 1);
}

struct cut {
    struct rig *rig;
    bool struck;
};

static void sever_disks(void *argument)
{
    struct cut *cut = argument;
    struct rig *rig = cut->rig;
    cut->struck = true;
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_cut_power(rig->disks[i]);
}

SCENARIO(a_forced_opening_that_is_cut_short_casts_no_doubt_on_the_members_that_were_there)
{
    create_pool(rig, "raid5", 5, 0);
    create_full_lun(rig, "v", MIB);
    close_pool(rig);
    struct pool_open_options out_of_date = {.known_generation = rig->generation + 100, .force = true};
    for (uint64_t ios = 0; !rig->pool; ios++) {
        struct cut cut = {rig, false};
        sim_strike_after(rig->sim, ios, sever_disks, &cut);
        int status = try_open_pool(rig, BIT(4), out_of_date);
        sim_strike_after(rig->sim, 0, NULL, NULL);
        MUST(!status || status == ESHUTDOWN);
        if (!status && cut.struck) /* it has not noticed the loss of every member yet */
            cut_power(rig);
    }
    CU_ASSERT_EQUAL(status_of(rig).state, POOL_DEGRADED);
    CU_ASSERT_EQUAL(disks_with(rig->pool->store.members, MEMBER_IS_SUSPECT), 0);
    verify(rig);
}

SCENARIO(members_that_a_forced_opening_left_behind_are_checked_when_they_return)
{
    OK(try_create_pool(rig, "mirror:2", 2, 3, 0));
    struct lun *lun = create_full_lun(rig, "v", MIB);
    struct store *store = &rig->pool->store;
    OK(checkpoint_wait(store));
    uint64_t with_all =
        rig->pool->exec.segments.all.at[0]->disks & extent_disks(tree_section(store->tree)->extents.at, true);
    unsigned alone = (unsigned)__builtin_ctzll(with_all);
    /* The others take a write, and the power fails before a checkpoint shows that in their labels. */
    struct blockade *checkpoints = blockade_begin(&store->tree->lock);
    pull(rig, alone);
    uint8_t given_up[PAGE_BYTES] = {1};
    OK(volume_write(volume_of(rig, lun), 0, PAGE_BYTES, given_up, true));
    OK(destage_below(rig->pool, UINT32_MAX));
    blockade_end(checkpoints);
    cut_power(rig);

    OK(try_open_pool(rig, ~BIT(alone), by_force));
    BITS_EACH (disk, 7 & ~BIT(alone))
        OK(member_attach(rig->pool, sim_disk_open(rig->disks[disk]), true, -1, &rig->err));
    verify_whole(rig, 1);
}

IN_BOTH_FORMATS(an_earlier_owner_does_not_open_half_a_mirror)
{
    create_pool(rig, "mirror", 2, 0);
    create_full_lun(rig, "v", MIB);
    close_pool(rig);
    struct pool_open_options earlier_owner = {.known_generation = rig->generation};
    OK(try_open_pool(rig, 0, (struct pool_open_options){0}));
    close_pool(rig);
    REFUSED(EPERM, "only 1 of the 2", try_open_pool(rig, BIT(1), earlier_owner));
    open_pool(rig, BIT(0));
    verify(rig);
}

/* As after a virtual machine has been cloned with its state directory. */
IN_BOTH_FORMATS(halves_that_two_hosts_with_one_memory_have_opened_never_merge)
{
    create_pool(rig, "mirror", 2, 0);
    close_pool(rig);
    struct pool_open_options both_hosts = {.known_generation = rig->generation};
    for (unsigned half = 0; half < 2; half++) {
        OK(try_open_pool(rig, BIT(half), both_hosts));
        OK(record_put(rig->pool, RECORD_EVENT, half, "mine", 4, &rig->err));
        cut_power(rig);
    }
    REFUSED(EXDEV, "never merge", try_open_pool(rig, 0, both_hosts));
    open_pool(rig, BIT(1));
    REFUSED(EXDEV, "never merge",
            member_attach(rig->pool, sim_disk_open(rig->disks[1]), true, -1, &rig->err));
}

static int fail_to_confirm(void *context, const uint8_t pool_id[UUID_BYTES], uint64_t generation)
{
    (void)context;
    (void)pool_id;
    (void)generation;
    return EIO;
}

SCENARIO(an_owner_whose_own_opening_was_cut_short_opens_half_a_mirror)
{
    create_pool(rig, "mirror", 2, 0);
    create_full_lun(rig, "v", MIB);
    close_pool(rig);
    struct pool_host host = rig->host;
    rig->host.confirm = fail_to_confirm;
    GIVES(ESHUTDOWN, try_open_pool(rig, 0, (struct pool_open_options){.known_generation = rig->generation}));
    rig->host = host;
    open_pool(rig, BIT(1));
    insert(rig, 1);
    verify_whole(rig, 1);
}
