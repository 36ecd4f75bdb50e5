/* The life of a tree, its delta, and how a checkpoint replaces its root. */
#include "reo/store/tree/state.h"

struct tree *tree_create(struct store *store, const struct tree_hooks *hooks)
{
    struct tree *tree = must_alloc(sizeof *tree);
    tree->store = store;
    tree->members = store->members;
    tree->format = store->format;
    tree->hooks = *hooks;
    list_init(&tree->cache.by_age);
    lock_init(&tree->lock, store->sched, RANK_TREE);
    lock_init(&tree->root_lock, store->sched, RANK_ROOT);
    lock_table_init(&tree->page_locks, store->sched, RANK_TREE_PAGE);
    return tree;
}

void tree_set_cache(struct tree *tree, uint64_t bytes)
{
    tree->delta_limit = max_u64(bytes / 32, 256 * KIB);
    tree->cache.limit = max_u64(bytes / 8 / PAGE_BYTES, 1);
}

void tree_adopt(struct tree *tree, const struct tree_section *section)
{
    size_t count = section->extents.count;
    tree->section = *section;
    tree->section.extents.at = must_alloc(count * sizeof *section->extents.at);
    tree->section.extents.capacity = count;
    if (count)
        memcpy(tree->section.extents.at, section->extents.at, count * sizeof *section->extents.at);
    tree->root = section->root;
    tree->root_level = section->root_level;
}

void tree_destroy(struct tree *tree)
{
    tree_cache_free(tree);
    bitmaps_free(tree);
    free(tree->section.extents.at);
    delta_clear(&tree->delta);
    delta_clear(&tree->frozen);
    lock_table_free(&tree->page_locks);
    free(tree);
}

const struct tree_section *tree_section(const struct tree *tree)
{
    return &tree->section;
}

void tree_disk_changed(struct tree *tree, unsigned disk, enum disk_change change)
{
    if (change == DISK_DROPPED)
        extents_mark_stale(tree, disk, tree->section.checkpoint + 1);
    else if (change == DISK_REENLISTED || change == DISK_SUSPECTED)
        extents_mark_stale(tree, disk, 0);
}

void tree_change(struct tree *tree, struct key key, const void *value, size_t length)
{
    delta_set(&tree->delta, key, value, length);
}

bool delta_has_room(const struct tree *tree)
{
    return tree->delta.bytes < 2 * tree->delta_limit;
}

bool delta_wants_checkpoint(const struct tree *tree)
{
    return tree->delta.bytes >= tree->delta_limit;
}

void tree_freeze(struct tree *tree)
{
    REQUIRE(!delta_seek(&tree->frozen, (struct key){0}));
    tree->frozen = tree->delta;
    tree->delta = (struct delta){0};
}

void tree_lock(struct tree *tree)
{
    lock_take(&tree->lock, LOCK_EXCLUSIVE);
}

void tree_unlock(struct tree *tree)
{
    lock_release(&tree->lock);
}

static void switch_root(struct tree *tree, const struct merge_result *result)
{
    lock_take(&tree->root_lock, LOCK_EXCLUSIVE);
    tree->root = result->root;
    tree->root_level = result->level;
    if (!result->rest)
        delta_clear(&tree->frozen);
    for (size_t i = 0; i < result->replaced.count; i++)
        node_forget(tree, result->replaced.at[i]);
    lock_release(&tree->root_lock);
}

/* Writes the bitmaps of the new tree, and syncs. Some copy of each extent must have had all writes `since`.
 */
static int make_durable(struct tree *tree, const struct merge_result *result, uint64_t since)
{
    int status = bitmaps_write(tree, result->replaced.at, result->replaced.count);
    if (status)
        return status;
    if (!(tree->store->host.sabotage & SABOTAGE_CHECKPOINT_SYNC))
        disks_sync(tree->members, disks_live(tree->members));
    if (tree->store->stopped || !extents_reached(tree, disks_intact(tree->members, since)))
        return tree->store->stopped ? ESHUTDOWN : DISTURBED;
    tree_pages_free(tree, result->replaced.at, result->replaced.count);
    return 0;
}

static void discard_written(struct tree *tree, const struct merge_result *result)
{
    tree_pages_free(tree, result->written.at, result->written.count);
    bitmaps_trim(tree);
    for (size_t i = 0; i < result->written.count; i++)
        node_forget(tree, result->written.at[i]);
}

int tree_write_part(struct tree *tree, struct merge_part *part)
{
    struct merge_result result = {0};
    uint64_t since = members_changes(tree->members);
    REQUIRE(lock_is_mine(&tree->lock));
    int status = tree_merge(tree, *part, &result);
    if (!status)
        status = make_durable(tree, &result, since);
    if (status) {
        discard_written(tree, &result);
        if (status == ENOSPC)
            part->pages = min_u64(part->pages, result.written.count) / 2;
    } else {
        if (result.rest)
            part->from = result.rest->key;
        switch_root(tree, &result);
    }
    free(result.written.at);
    free(result.replaced.at);
    return status;
}

bool tree_part_is_empty(const struct tree *tree, const struct merge_part *part)
{
    return !delta_seek(&tree->frozen, part->from);
}

void tree_advance(struct tree *tree)
{
    REQUIRE(lock_is_mine(&tree->lock));
    bitmaps_commit(tree);
    tree->section.checkpoint++;
    tree->section.root = tree->root;
    tree->section.root_level = (uint8_t)tree->root_level;
}
