/*
 * The tree: one ordered map of metadata. Its pages are copied on write and mirrored in extents. It changes
 * only at a checkpoint; until then changes lie in a delta in memory, which lookups see at once.
 *
 * This part promises:
 *   - No page of the tree that a durable label names is overwritten, but with its own content.
 *   - A page is used only if it matches the checksum in its parent. Bad copies are healed on the way.
 *   - A copy that may have missed a write is marked as stale in the label until it has been mended.
 *
 * It knows nothing of the log. Making a change durable is the job of a transaction; see store/txn.h.
 */
#pragma once

#include "reo/store/format/key.h"
#include "reo/store/members/members.h"

struct tree_hooks {
    int (*await_checkpoint)(struct store *store); /* waits for one that begins after the call */
};

struct tree *tree_create(struct store *store, const struct tree_hooks *hooks);
/* The pages and the deltas take up to a quarter of the whole cache. */
void tree_set_cache(struct tree *tree, uint64_t bytes);
/* Opening a pool: what its label says; then, waiting, the extents' slabs and bitmaps. */
void tree_adopt(struct tree *tree, const struct tree_section *section);
int extents_load(struct tree *tree, struct error *err);
void tree_destroy(struct tree *tree);
/* As the next label will have it. */
const struct tree_section *tree_section(const struct tree *tree);
void tree_disk_changed(struct tree *tree, unsigned disk, enum disk_change change);

/* Lookups wait. An entry is current when it is returned; one added during the wait may be passed over. */
int tree_get(struct tree *tree, struct key key, struct value *value);
/* 0 if the key is missing. */
int tree_get_number(struct tree *tree, struct key key, uint64_t *number);
/* The first entry from *key to `last`, whose key it stores; or ENOENT. */
int tree_seek(struct tree *tree, struct key *key, struct key last, struct value *value);
/* Brings the pages for `key` into memory. */
int tree_prefetch(struct tree *tree, struct key key);
/* The same for many together. Their lookups meet any error again. */
void tree_prefetch_all(struct tree *tree, const struct key *keys, size_t count);

/* Only a transaction or a replay calls this. A NULL value is a deletion. */
void tree_change(struct tree *tree, struct key key, const void *value, size_t length);
bool delta_has_room(const struct tree *tree);
bool delta_wants_checkpoint(const struct tree *tree);

/* A checkpoint freezes the delta, and then writes it in one part or more while it has the tree locked. */
struct merge_part {
    struct key from;
    uint64_t pages; /* it takes no more changes once it has written this many */
};

void tree_freeze(struct tree *tree);
/* Waits. */
void tree_lock(struct tree *tree);
void tree_unlock(struct tree *tree);
/*
 * Waits until the tree with that part is durable beside the old one, and moves `part` on to what is left.
 * ENOSPC makes the part smaller.
 */
int tree_write_part(struct tree *tree, struct merge_part *part);
bool tree_part_is_empty(const struct tree *tree, const struct merge_part *part);
/* Puts what was written into the section. The labels must be written before another part is. */
void tree_advance(struct tree *tree);

/* Room and safety. */
/* How many more members, or domains, the metadata may lose, if those in `gone` were out too. */
int extents_margin(const struct tree *tree, uint64_t gone, bool domains);
/* Whether some of it would then lie only on absent members, without even a stale copy here. */
bool extents_out_of_reach(const struct tree *tree, uint64_t gone);
/* Whether a label could list this many copies of each of the present extents. */
bool extents_fit_label(const struct tree *tree, unsigned copies);
/* Whether checkpoints are sure to find room. */
bool extents_have_room(const struct tree *tree);
/* At least how many pages are free, in its extents and in those that could be added. */
uint64_t extents_pages_to_be_had(const struct tree *tree);
/* How large the tree may be, and how much it may grow, before a label could not list its extents. */
uint64_t extents_bytes_max(uint64_t slab_bytes, unsigned copies);
uint64_t extents_bytes_left(const struct tree *tree, unsigned copies);
/* The format's copies become this many when a migration ends, so extents leave room for them. */
void extents_expect_copies(struct tree *tree, unsigned copies);
/* How many of the disk's slabs hold extents. */
uint32_t extent_slabs_on(const struct tree *tree, unsigned disk);

/* Upkeep. Each step waits, and adds the bytes that it has moved to *moved. */
/* Whether a copy lies on a bulk member that a fast one would have if it had room. */
bool extents_overflow_fast_members(const struct tree *tree);
/* Whether mirrors_repair has anything to do, given the disks to move away from. */
bool mirrors_need_repair(const struct tree *tree, uint64_t vacate);
/* One step toward each extent having its copies, up to date and on disks outside `vacate`. */
int mirrors_repair(struct tree *tree, uint64_t vacate, uint64_t *moved);

struct tree_walk {
    struct key next;
    uint64_t since;    /* only pages of this checkpoint and later ones */
    bool only_mending; /* and only the leaves of extents with a copy in MENDING_WALK */
    uint64_t pages, lost;
    bool done;
};

/* Checks and heals every copy of the next pages, roughly `budget` bytes in all. */
int tree_walk_step(struct tree *tree, struct tree_walk *walk, uint64_t budget);

/* The leaves under one parent that have only a CRC. */
struct unkeyed_leaves {
    struct key firsts[NODE_ROOM / NODE_ENTRY_BYTES(0)];
    size_t count;
    struct key beyond; /* where the next parent's leaves begin; KEY_LAST if there is none */
};

/* Waits. Of the parent whose leaves have `key`. Brings them into memory. */
int tree_find_unkeyed(struct tree *tree, struct key key, struct unkeyed_leaves *leaves);
/* Waits. Has the next checkpoint write the bitmaps that have only a CRC, and sets *found if there is one. */
int tree_renew_bitmaps(struct tree *tree, bool *found);
