/*
 * Free room that is promised to reserved volumes. All is in pages, and nothing here waits.
 *
 * Each class keeps what it owes, and a margin. Classes of one tier take their segments from the same slabs,
 * so what one owes beyond its segments is not there for the others. Room that a purge or cleaning has yet to
 * free does not count.
 */
#pragma once

#include "reo/base/base.h"

struct pool;
struct pool_class;
struct layout;

/* What a class could hold, if the others took nothing more. */
struct supply {
    uint64_t present_pages; /* in its segments */
    uint64_t segments;      /* that could be added */
    uint64_t segment_pages, band_pages;
    uint64_t most_pages; /* for which a label could list the metadata */
};

/* The members and layouts once the migration has ended that is under way, or this one if it has a class. */
struct outlook {
    const struct pool_class *class;
    const struct layout *layout;
    unsigned domain_limit;
    uint64_t disks; /* of both tiers */
};

struct promises {
    uint64_t volumes, owed_pages;
    uint64_t admitted_pages; /* to writes in progress, of any volume */
    /* From class_room, while the pool has a reserved volume: */
    struct supply now, after_migration;
};

enum room_request {
    ADMIT_ORDINARY, /* leaves all that is owed, and the margin */
    ADMIT_BORROWED, /* a reserved volume could do without it; leaves half the margin */
    ADMIT_OWED,     /* always granted */
};

/* ENOSPC, or adds to *admitted. That goes to admission_end once the pages are in use, or are not wanted. */
int admission_begin(struct pool_class *class, enum room_request kind, uint64_t pages, uint64_t *admitted);
void admission_end(struct pool_class *class, uint64_t *admitted);
/* What it could take without touching a promise. Negative if those lack room; INT64_MAX without any. */
int64_t class_spare_pages(struct pool_class *class);
/* What volumes that are not reserved can have of its free room. */
uint64_t class_free_pages(struct pool_class *class);
uint64_t class_margin_pages(struct pool_class *class);
/* Whether a new segment would leave the slabs that other classes need for their promises. */
bool class_may_grow(struct pool_class *class);
/* Refuses a migration after which they could not be kept, unless it makes nothing worse. */
int promises_check_outlook(struct pool *pool, const struct outlook *outlook, struct error *err);
/* For class_room. */
void promises_measure(struct pool *pool);

/* placement.c. Without an outlook, as things are. */
struct supply class_supply(const struct pool_class *class, const struct outlook *outlook);
