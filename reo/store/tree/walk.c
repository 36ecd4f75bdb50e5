/*
 * Going through the tree in key order, checking every copy of each page against its parent's checksum.
 *
 * A checkpoint writes neighbouring leaves side by side, and their parent after them. So those are read
 * together, and only pages with a bad copy are read again one by one, which heals them.
 */
#include "reo/store/tree/state.h"

#define STEP_PAGES_MIN 64
#define STEP_PAGES_MAX 2048 /* no checkpoint runs meanwhile */
#define GROUPS_AT_ONCE 8
#define CHILDREN_MAX (NODE_ROOM / NODE_ENTRY_BYTES(0))

/* Pages that are checked together. */
struct walk_group {
    struct tree *tree;
    struct tree_walk *walk;
    size_t count;
    struct node_check nodes[CHILDREN_MAX + 1];
};

static bool leaf_is_wanted(const struct tree *tree, const struct tree_walk *walk, struct node_pointer leaf)
{
    const struct tree_section *section = &tree->section;
    size_t extent = leaf.page >> 32;
    bool being_mended =
        extent >= section->extents.count || copies_at(&section->extents.at[extent], MENDING_WALK);
    return leaf.birth >= walk->since && (being_mended || !walk->only_mending);
}

/* A page that no copy has is counted, and the walk goes on without it. */
static int pass_lost(struct tree_walk *walk, int status)
{
    walk->lost += status == EIO;
    return status == EIO ? 0 : status;
}

static int heal_if_bad(void *argument, size_t index)
{
    struct walk_group *group = argument;
    const struct node_check *node = &group->nodes[index];
    group->walk->pages++;
    if (node->sound)
        return 0;
    struct page *page;
    int status = node_read(group->tree, node->pointer, node->level, true, &page);
    if (!status)
        page_drop(&group->tree->store->pages, page);
    return pass_lost(group->walk, status);
}

/* Checks the node, and if its children are leaves, those from `first` on. */
static int check_group(struct tree *tree, struct tree_walk *walk, struct node_pointer pointer,
                       const uint8_t *node, size_t first)
{
    struct walk_group group = {.tree = tree, .walk = walk};
    group.nodes[group.count++] = (struct node_check){.pointer = pointer, .level = node_level(node)};
    for (size_t i = first; node_level(node) == 1 && i < node_count(node); i++) {
        if (leaf_is_wanted(tree, walk, node_child(node, i)))
            group.nodes[group.count++] = (struct node_check){.pointer = node_child(node, i)};
    }
    if (!walk->only_mending) /* a copy that is being mended lacks most of them */
        nodes_check(tree, group.nodes, group.count);
    return fibers_each(tree->store->sched, group.count, heal_if_bad, &group);
}

static int walk_node(struct tree *tree, struct tree_walk *walk, struct node_pointer pointer, unsigned level,
                     uint64_t limit);

/* Children of one node that are walked at the same time. */
struct walk_wave {
    struct tree *tree;
    struct tree_walk *walk;
    const uint8_t *node;
    size_t first;
    uint64_t limit;
};

static int walk_child(void *argument, size_t index)
{
    const struct walk_wave *wave = argument;
    return walk_node(wave->tree, wave->walk, node_child(wave->node, wave->first + index),
                     node_level(wave->node) - 1, wave->limit);
}

/* Only parents of leaves can go together, since they never stop half way. */
static size_t wave_size(const struct walk_wave *wave)
{
    uint64_t groups = (wave->limit - min_u64(wave->walk->pages, wave->limit)) / CHILDREN_MAX;
    uint64_t most = node_level(wave->node) == 2 ? min_u64(max_u64(groups, 1), GROUPS_AT_ONCE) : 1;
    return min_u64(most, node_count(wave->node) - wave->first);
}

/* Visits what lies from walk->next on, until walk->pages has reached `limit`. */
static int walk_node(struct tree *tree, struct tree_walk *walk, struct node_pointer pointer, unsigned level,
                     uint64_t limit)
{
    if (pointer.birth < walk->since)
        return 0;
    struct page *page;
    int status = node_fetch(tree, pointer, level, &page);
    if (status) {
        walk->pages++;
        return pass_lost(walk, status);
    }
    const uint8_t *node = page->bytes;
    size_t first = level ? max_u64(node_find(node, key_after(walk->next)), 1) - 1 : node_count(node);
    status = check_group(tree, walk, pointer, node, first);
    struct walk_wave wave = {tree, walk, node, first, limit};
    while (level > 1 && wave.first < node_count(node) && walk->done && !status) {
        if (wave.first > first && walk->pages >= limit) {
            walk->next = node_entry(node, wave.first).key;
            walk->done = false;
        } else {
            size_t count = wave_size(&wave);
            status = fibers_each(tree->store->sched, count, walk_child, &wave);
            wave.first += count;
        }
    }
    page_drop(&tree->store->pages, page);
    return status;
}

int tree_walk_step(struct tree *tree, struct tree_walk *walk, uint64_t budget)
{
    uint64_t pages =
        min_u64(max_u64(budget / PAGE_BYTES / tree->format->copies, STEP_PAGES_MIN), STEP_PAGES_MAX);
    tree_lock(tree);
    walk->done = true;
    int status =
        tree->root.page ? walk_node(tree, walk, tree->root, tree->root_level, walk->pages + pages) : 0;
    walk->done &= !status;
    /* The next checkpoint writes the bitmaps afresh, which heals them. */
    for (size_t i = 0; walk->done && i < tree->section.extents.count; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        if (extent_disks(extent, false) & disks_live(tree->members))
            extent->changed = true;
    }
    tree_unlock(tree);
    return status;
}
