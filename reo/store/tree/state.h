/* What the files of tree/ share. Nothing outside the folder includes it. */
#pragma once

#include "reo/base/lock.h"
#include "reo/store/members/io.h"
#include "reo/store/members/labels.h"
#include "reo/store/tree/delta.h"
#include "reo/store/tree/tree.h"

#define LEAF_SCANS 256

/* Where someone who goes through the leaves in order would next miss the cache. */
struct leaf_scan {
    uint64_t key_hash;
    size_t leaves; /* to be read there at once */
};

struct tree_cache {
    struct hash pages;
    struct list by_age;
    size_t limit;
    struct leaf_scan scans[LEAF_SCANS]; /* by that hash */
};

struct tree {
    struct store *store;
    struct members *members;
    const struct pool_format *format;
    struct tree_hooks hooks;
    struct tree_section section;
    struct node_pointer root; /* the section has it from tree_advance on */
    unsigned root_level;
    struct delta delta, frozen;
    uint64_t delta_limit;
    struct tree_cache cache;
    struct lock lock, root_lock; /* see ranks.h */
    struct lock_table page_locks;
    uint32_t extent_slabs[POOL_MEMBERS_MAX];
    size_t extent_cursor, bitmaps_in_memory;
    unsigned coming_copies;
    struct tree_walk mend_walk;
    uint64_t mended_bytes; /* since mended copies last became current */
};

/* extent.c */
uint32_t extent_pages(const struct tree *tree);
/* For one page of one copy. */
struct transfer extent_transfer(const struct tree *tree, struct place copy, uint32_t page, uint8_t *bytes);
uint64_t extent_disks(const struct extent *extent, bool current_only);
/* The disks that can take another copy, with `room` for disk_choose. */
uint64_t extent_candidates(const struct tree *tree, uint64_t room[POOL_MEMBERS_MAX]);
void extent_add_copy(struct tree *tree, struct extent *extent, unsigned disk, uint64_t stale_since);
/* NULL if there is no room for one. */
struct extent *extent_create(struct tree *tree);
/* Whether it is fast, and has room for one more copy. */
bool disk_suits_metadata(const struct tree *tree, unsigned disk);
/* Adds a transfer for each copy. */
void tree_page_transfers(struct tree *tree, uint64_t page, uint8_t *bytes, transfer_array *transfers);

/* Whether every changed extent has a copy on one of `disks`. */
bool extents_reached(const struct tree *tree, uint64_t disks);
void extents_mark_stale(struct tree *tree, unsigned disk, uint64_t since);

/* bitmap.c. The tree is locked, or is being opened. Those that return a status wait. */
int bitmaps_load(struct tree *tree);
void bitmaps_free(struct tree *tree);
/* It then stays in memory until bitmaps_trim. */
int bitmap_fetch(struct tree *tree, struct extent *extent);
void bitmaps_trim(struct tree *tree);
/* Its bitmap is in memory. */
bool extent_holds_node(const struct tree *tree, const struct extent *extent, uint32_t page);
int tree_page_allocate(struct tree *tree, uint64_t *page);
void tree_pages_free(struct tree *tree, const uint64_t *pages, size_t count);
/* Writes those that have changed to their other slots, as they will be once these pages are free. Sorts the
 * pages. */
int bitmaps_write(struct tree *tree, uint64_t *freed, size_t count);
/* What was written becomes what the next label names. */
void bitmaps_commit(struct tree *tree);

/* cache.c */
/* The node, if it is in memory; valid until the next wait. */
const uint8_t *node_cached(struct tree *tree, struct node_pointer pointer);
/* Waits. Heals the bad copies that it meets; with `all`, it meets every copy. The caller drops *page. */
int node_read(struct tree *tree, struct node_pointer pointer, unsigned level, bool all, struct page **page);
/* The same, from memory if it is there or on its way. */
int node_fetch(struct tree *tree, struct node_pointer pointer, unsigned level, struct page **page);
struct node_check {
    struct node_pointer pointer;
    unsigned level;
    bool sound; /* it has a live copy, and all of those are right */
};

/* Waits. Reads every copy of these pages, in long I/Os. */
void nodes_check(struct tree *tree, struct node_check *nodes, size_t count);
void node_remember(struct tree *tree, uint64_t number, struct page *page);
void node_forget(struct tree *tree, uint64_t number);
void tree_cache_free(struct tree *tree);

/* ahead.c */
/*
 * Waits. For a leaf that is not in memory: if a scan has come to it, reads it with those that follow.
 * `beyond` is the first key after the parent's, and the parent need not outlast a wait.
 */
void leaves_read_ahead(struct tree *tree, const uint8_t *parent, size_t index, struct key beyond);

/* merge.c */
struct merge_result {
    const struct change *rest; /* the first that it did not take, or NULL */
    struct node_pointer root;
    unsigned level;
    ARRAY(uint64_t) written, replaced;
};

/* Waits. Writes the tree that results from that part of the frozen delta. */
int tree_merge(struct tree *tree, struct merge_part part, struct merge_result *result);

/* mend.c */
/* A bit for each of the extent's copies, by index, that is at this stage. */
uint64_t copies_at(const struct extent *extent, enum mending stage);
/* Waits. One step toward every live copy being current. ENOENT once they are. */
int mend_step(struct tree *tree, uint64_t *moved);
