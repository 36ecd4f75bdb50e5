/* Keeping the metadata's copies whole and up to date. */
#pragma once

#include "reo/store/store.h"

/* walk.c. Waits. Checks and heals every copy of the next few pages. */
int tree_walk_step(struct store *store, struct tree_walk *walk);

/* mend.c */
/* A bit for each of the extent's copies, by index, that is at this stage. */
uint64_t copies_at(const struct extent *extent, enum mending stage);
/* Waits. One step toward every live copy being current, which adds its bytes to *moved. ENOENT once they are.
 */
int mend_step(struct store *store, uint64_t *moved);

/* mirror.c */
/* Whether mirrors_repair has anything to do, given the disks to move away from. */
bool mirrors_need_repair(const struct store *store, uint64_t vacate);
/* Waits. One step toward each extent having its copies, up to date and on disks outside `vacate`. */
int mirrors_repair(struct store *store, uint64_t vacate, uint64_t *moved);

/* renew.c */
struct renewal {
    struct key next;
    bool found_old; /* in this pass */
};

/* Waits. One step toward all metadata having keyed checksums, which adds its bytes to *moved. ENOENT once it
 * has. */
int tree_renew_step(struct store *store, struct renewal *renewal, uint64_t *moved);
