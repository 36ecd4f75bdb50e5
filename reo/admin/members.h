/* What the files that change a pool's members and layout share. */
#pragma once

#include "reo/admin/admin.h"
#include "reo/admin/newcomer.h"

/* members.c */
/* Takes the members lock as pool_begin does, but closes the member if that fails. */
int begin_with_member(struct pool *pool, struct member *member, struct error *err);
int spare_entry(struct pool *pool, unsigned index, const struct member_entry **entry, struct error *err);
/* Waits. Takes all partial parity off the disk. */
int drop_partial_parity_on(struct pool *pool, unsigned index);

/* replace.c */
/* member_replace as a pool with no free index does it. The simulator's pools are too small to get there. */
int member_replace_in_place(struct pool *pool, unsigned index, struct member *member, bool force,
                            uint64_t *job, struct error *err);

/* migration.c */
int check_copies_fit(const struct pool *pool, unsigned copies, struct error *err);

/* capacity.c */
/* Where the log and the metadata would have their copies, in a pool of these disks. */
void preview_tiers(const struct pool_class *class, const struct layout *layout, uint64_t all,
                   struct layout_preview *preview);
/* placement_preview, which also fills preview->unused and what it says of the fast members. */
int layout_preview(const struct pool_class *class, const struct layout *layout, uint64_t disks, bool force,
                   unsigned *domain_limit, struct layout_preview *preview, struct error *err);
