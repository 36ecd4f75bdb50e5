/*
 * The label: the pool's format, its members, where the log starts, and the root of the tree. Every member has
 * two slots for it. In an open pool each section belongs to one part of the store, and a whole label exists
 * only while it is read or written.
 */
#pragma once

#include "reo/member.h"
#include "reo/store/format/format.h"
#include "reo/store/format/node.h"

/* On disk for ever. Bits 3 and 4 hold `holders` and `whole` of struct log_section. */
enum member_flag {
    MEMBER_LISTED = 1 << 0, /* this entry is in use */
    MEMBER_IS_SPARE = 1 << 1,
    MEMBER_IN_SERVICE = 1 << 2,
    MEMBER_IS_PULLED = 1 << 5,
    MEMBER_HAS_FAILED = 1 << 6,
    MEMBER_IS_LEAVING = 1 << 7,
    MEMBER_IS_SUSPECT = 1 << 8,   /* any page on it may be wrong */
    MEMBER_DOMAIN_SET = 1 << 9,   /* by the user, and not by the backend */
    MEMBER_UNWANTED = 1 << 10,    /* a migration removes it */
    MEMBER_RETURNING = 1 << 11,   /* it has been away, and its images have not been redone since */
    MEMBER_BLAMELESS = 1 << 12,   /* it is being checked, but no fault of it has been seen */
    MEMBER_INTERRUPTED = 1 << 13, /* it went away while replacing the member that now replaces it */
    MEMBER_IS_FAST = 1 << 14,     /* its tier; otherwise that is bulk */
};

struct member_entry {
    uint8_t id[UUID_BYTES];
    uint32_t flags, slabs;
    uint8_t replaces;
    uint64_t generation; /* the newest label that is known to have reached it */
    uint64_t left;       /* Unix seconds */
    uint64_t read_errors, write_errors, checksum_errors;
    char location[MEMBER_LOCATION_BYTES], domain[MEMBER_NAME_BYTES], serial[MEMBER_NAME_BYTES];
};

enum label_flag {
    LABEL_CLEAN = 1 << 0, /* nothing to replay or redo */
    LABEL_RELEASED = 1 << 1,
    LABEL_OPENING = 1 << 2, /* its writer had acknowledged nothing yet, and its host may not know of it */
    LABEL_PARKED = 1 << 3,  /* the tree may hold pages that could not be destaged */
};

struct members_section {
    uint32_t flags; /* enum label_flag */
    uint64_t generation;
    /* An opening that may give up writes starts a history. */
    uint64_t history, parent_history, fork_generation;
    struct member_entry entries[POOL_MEMBERS_MAX];
};

/* Batches are named by their sequence numbers, and an opening of the pool by its first generation. */
struct log_section {
    uint64_t opening,
        opening_start;   /* batches from opening_start on count only if they are of this opening */
    uint64_t start;      /* the first batch whose pages replay */
    uint64_t tree_end;   /* the first batch whose changes the tree lacks */
    uint64_t tree_reach; /* a checkpoint in parts has given it some changes of the batches below */
    uint64_t floor;      /* the oldest batch that may lie beyond a member's tail */
    uint8_t copies_wanted, copies, domains; /* the least of any batch since `start` */
    uint64_t holders;                       /* the disks that were in service at some time since `start` */
    uint64_t whole;                         /* those that were in service all that time */
    uint64_t tails[POOL_MEMBERS_MAX];       /* offsets in the log areas */
};

#define COPY_CURRENT UINT64_MAX

/* How far a stale copy has come; see tree/mend.c. */
enum mending {
    MENDING_NONE,
    MENDING_FILL,
    MENDING_DOUBT, /* it waits for a walk */
    MENDING_WALK,
    MENDING_DONE, /* it waits for a checkpoint */
};

struct extent_copy {
    struct place place;
    uint64_t stale_since; /* it may lack the pages of this checkpoint and later ones */
    uint8_t mending;      /* not stored */
};

/* A mirrored slab of tree pages. It begins with two slots for the bitmap of pages in use. */
struct extent {
    uint8_t bitmap_slot; /* 0 or 1; EXTENT_EMPTY before the first checkpoint that uses it */
    struct checksum bitmap_checksum;
    unsigned copy_count;
    struct extent_copy copies[POOL_MEMBERS_MAX];
    uint32_t stored_free_pages; /* in that bitmap; FREE_PAGES_UNKNOWN if the label does not say */
    /* Not stored in the label: */
    uint8_t *bitmap; /* NULL while it is not in memory */
    uint32_t free_pages, cursor;
    struct checksum next_checksum;
    uint32_t filled; /* pages, of the copies in MENDING_FILL */
    bool changed;
};

#define EXTENT_EMPTY 2
#define FREE_PAGES_UNKNOWN UINT32_MAX
#define EXTENTS_MAX 2048

struct tree_section {
    uint64_t checkpoint;
    struct node_pointer root;
    uint8_t root_level;
    ARRAY(struct extent) extents;
};

struct label {
    struct pool_format format;
    struct members_section members;
    struct log_section log;
    struct tree_section tree;
};

/* Into LABEL_BYTES_MAX; returns the length, padded to pages. Each member's copy then needs label_address. */
size_t label_encode(const struct label *label, uint8_t *bytes);
/* Makes the first page of an encoded label that of member `index`. */
void label_address(uint8_t *first_page, unsigned index);
/* From the first page: the label's padded length, or 0 if it is not one. */
size_t label_length(const uint8_t *first_page);
/* ENOENT if damaged, ENOTSUP if it needs a later version. On success the caller frees tree.extents.at. */
int label_decode(const uint8_t *bytes, size_t length, struct label *label, unsigned *index,
                 struct error *err);
/* ENOTSUP if this release may only read the pool. */
int format_check_writable(const struct pool_format *format, struct error *err);
