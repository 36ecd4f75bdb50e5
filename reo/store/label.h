/* The label: membership, where the log starts, and the root of the tree. Every member has two slots for it.
 */
#pragma once

#include "reo/host.h"
#include "reo/member.h"
#include "reo/store/features.h"
#include "reo/store/node.h"

/* A member is: 64 KiB of zeros, 64 KiB for whoever serves it, two label slots, images, the log, then slabs.
 */
#define LABEL_OFFSET (128 * KIB)
#define LABEL_BYTES_MAX (256 * KIB)
#define IMAGES_OFFSET (LABEL_OFFSET + 2 * LABEL_BYTES_MAX)
#define MEMBER_SLABS_MAX 65536u
#define NO_DISK 255

enum member_flag {
    MEMBER_LISTED = 1 << 0, /* this entry is in use */
    MEMBER_IS_SPARE = 1 << 1,
    MEMBER_IN_SERVICE = 1 << 2,
    MEMBER_HOLDS_LOG = 1 << 3, /* it was in service at some time since the log's start */
    MEMBER_WHOLE_LOG = 1 << 4, /* it was in service all that time */
    MEMBER_IS_PULLED = 1 << 5,
    MEMBER_HAS_FAILED = 1 << 6,
    MEMBER_IS_LEAVING = 1 << 7,
    MEMBER_IS_SUSPECT = 1 << 8,   /* any page on it may be wrong */
    MEMBER_DOMAIN_SET = 1 << 9,   /* by the user, and not by the backend */
    MEMBER_UNWANTED = 1 << 10,    /* a migration removes it */
    MEMBER_RETURNING = 1 << 11,   /* it has been away, and its images have not been redone since */
    MEMBER_BLAMELESS = 1 << 12,   /* it is being checked, but no fault of it has been seen */
    MEMBER_INTERRUPTED = 1 << 13, /* it went away while replacing the member that now replaces it */
};

struct label_member {
    uint8_t id[UUID_BYTES];
    uint32_t flags, slabs;
    uint8_t replaces;
    uint64_t generation; /* the newest label that is known to have reached it */
    uint64_t log_tail;   /* offset in its log area */
    uint64_t left;       /* Unix seconds */
    uint64_t read_errors, write_errors, checksum_errors;
    char location[MEMBER_LOCATION_BYTES], domain[MEMBER_NAME_BYTES], serial[MEMBER_NAME_BYTES];
};

struct place {
    uint8_t disk;
    uint32_t slab;
};

static inline bool same_place(struct place a, struct place b)
{
    return a.disk == b.disk && a.slab == b.slab;
}

#define COPY_CURRENT UINT64_MAX

/* How far a stale copy has come; see mend.c. */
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
    /* Not stored in the label: */
    uint8_t *bitmap;
    uint32_t free_pages, cursor;
    struct checksum next_checksum;
    uint32_t filled; /* pages, of the copies in MENDING_FILL */
    bool changed;
};

#define EXTENT_EMPTY 2
#define EXTENTS_MAX 2048

enum label_flag {
    LABEL_CLEAN = 1 << 0, /* nothing to replay or redo */
    LABEL_RELEASED = 1 << 1,
    LABEL_OPENING =
        1 << 2, /* whoever wrote it had acknowledged nothing yet, and its host may not know of it */
};

struct label {
    uint8_t pool_id[UUID_BYTES];
    char name[NAME_BYTES];
    struct features features;
    uint32_t flags;
    uint64_t generation;
    uint64_t history, parent_history,
        fork_generation; /* an opening that may give up writes starts a history */
    uint64_t slab_bytes, log_bytes;
    uint64_t secret;             /* so that no user's data can pass for anything else */
    uint64_t epoch, epoch_start; /* batches from epoch_start on count only if they are of this epoch */
    uint64_t log_start;          /* the first batch whose pages replay */
    uint64_t tree_end;           /* the first batch whose changes the tree lacks */
    uint64_t tree_reach;       /* a checkpoint in parts has given it some changes of the batches below this */
    uint64_t log_floor;        /* the oldest batch that may lie beyond a member's tail */
    uint8_t copies;            /* wanted, of log and metadata */
    uint8_t log_copies_wanted; /* the least since log_start, as are the next two */
    uint8_t log_copies, log_domains;
    uint64_t checkpoint;
    struct node_pointer root;
    uint8_t root_level;
    struct label_member members[POOL_MEMBERS_MAX];
    ARRAY(struct extent) extents;
    /* Not stored: */
    struct checksum_key key; /* from the secret */
    bool by_first_release;   /* as it was read, it lacked the fields that later releases write */
};

/* Whether what is written now gets keyed checksums. */
static inline bool label_keyed(const struct label *label)
{
    return label->features.on[FEATURES_REQUIRED] & FEATURE_KEYED_CHECKSUMS;
}

/* Whether no row is left that has only CRCs. */
static inline bool label_all_keyed(const struct label *label)
{
    return label_keyed(label) && !(label->features.converting & FEATURE_KEYED_CHECKSUMS);
}

static inline uint64_t images_bytes(const struct label *label)
{
    return min_u64(label->log_bytes / 4, 4 * MIB);
}

/* A batch is closed by the transaction that takes it past this. */
static inline uint64_t batch_bytes_wanted(const struct label *label)
{
    return min_u64(label->log_bytes / 32, MIB);
}

static inline uint64_t log_offset(const struct label *label)
{
    return IMAGES_OFFSET + images_bytes(label);
}

static inline uint64_t slab_offset(const struct label *label, uint32_t slab)
{
    uint64_t unit = min_u64(label->slab_bytes, MIB);
    return divide_up(log_offset(label) + label->log_bytes, unit) * unit + slab * label->slab_bytes;
}

/* Into LABEL_BYTES_MAX; returns the length, padded to pages. Each member's copy then needs label_address. */
size_t label_encode(const struct label *label, uint8_t *bytes);
/* Makes the first page of an encoded label that of member `index`. */
void label_address(uint8_t *first_page, unsigned index);
/* From the first page: the label's padded length, or 0 if it is not one. */
size_t label_length(const uint8_t *first_page);
/* ENOENT if damaged, ENOTSUP if it needs a later version. After success the caller frees label->extents.at.
 */
int label_decode(const uint8_t *bytes, size_t length, struct label *label, unsigned *index,
                 struct error *err);
/* ENOTSUP if this release may only read the pool. */
int label_check_writable(const struct label *label, struct error *err);
