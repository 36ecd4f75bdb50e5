/*
 * What all parts of a store go by: the pool's identity, its features, and where things lie on a member.
 *
 * A member is: 64 KiB of zeros, 64 KiB for whoever serves it, two label slots, images, the log, then slabs.
 */
#pragma once

#include "reo/base/checksum.h"
#include "reo/base/envelope.h"
#include "reo/host.h"
#include "reo/store/format/features.h"

#define LABEL_OFFSET (128 * KIB)
#define LABEL_BYTES_MAX (256 * KIB)
#define IMAGES_OFFSET (LABEL_OFFSET + 2 * LABEL_BYTES_MAX)
#define MEMBER_SLABS_MAX 65536u
#define SLAB_BYTES_MAX (32 * GIB)
#define MIGRATION_SLABS 2 /* kept on each member: for the segment that is being emptied, and the next one */
#define NO_DISK 255

struct pool_format {
    uint8_t pool_id[UUID_BYTES];
    char name[NAME_BYTES];
    struct features features;
    uint64_t slab_bytes, log_bytes;
    uint64_t secret; /* so that no user's data can pass for anything else */
    uint8_t copies;  /* wanted, of the metadata and, unless the user has chosen fewer, of the log */
    struct key_envelope envelope; /* of an encrypted pool */
    /* Not stored: */
    uint8_t log_copies_max;  /* that choice, or 0 */
    struct checksum_key key; /* from the secret */
    bool by_first_release;   /* as its label was read, that lacked the fields that later releases write */
};

/* One slab of one member. */
struct place {
    uint8_t disk;
    uint32_t slab;
};

static inline bool same_place(struct place a, struct place b)
{
    return a.disk == b.disk && a.slab == b.slab;
}

/* Whether what is written now gets keyed checksums. */
static inline bool format_keyed(const struct pool_format *format)
{
    return format->features.on[FEATURES_REQUIRED] & FEATURE_KEYED_CHECKSUMS;
}

/* Whether no row is left that has only CRCs. */
static inline bool format_all_keyed(const struct pool_format *format)
{
    return format_keyed(format) && !(format->features.converting & FEATURE_KEYED_CHECKSUMS);
}

/* Whether a page can have a place apart from its chunk. */
static inline bool format_remaps(const struct pool_format *format)
{
    return format->features.on[FEATURES_REQUIRED] & FEATURE_PAGE_MAPS;
}

static inline bool format_has_classes(const struct pool_format *format)
{
    return format->features.on[FEATURES_REQUIRED] & FEATURE_CLASSES_AND_TIERS;
}

static inline bool format_has_replicas(const struct pool_format *format)
{
    return format_has_classes(format) && format->features.on[FEATURES_REQUIRED] & FEATURE_REPLICAS;
}

static inline bool format_encrypted(const struct pool_format *format)
{
    return format->features.on[FEATURES_REQUIRED] & FEATURE_ENCRYPTION;
}

static inline uint8_t format_log_copies(const struct pool_format *format)
{
    return format->log_copies_max ? (uint8_t)min_u64(format->log_copies_max, format->copies) : format->copies;
}

static inline uint64_t images_bytes(const struct pool_format *format)
{
    return min_u64(format->log_bytes / 4, 4 * MIB);
}

/* A batch is closed by the transaction that takes it past this. */
static inline uint64_t batch_bytes_wanted(const struct pool_format *format)
{
    return min_u64(format->log_bytes / 32, MIB);
}

static inline uint64_t log_offset(const struct pool_format *format)
{
    return IMAGES_OFFSET + images_bytes(format);
}

static inline uint64_t slab_offset(const struct pool_format *format, uint32_t slab)
{
    uint64_t unit = min_u64(format->slab_bytes, MIB);
    return divide_up(log_offset(format) + format->log_bytes, unit) * unit + slab * format->slab_bytes;
}

/* How many slabs a member of this size has. */
static inline uint32_t slabs_in(const struct pool_format *format, uint64_t size_bytes)
{
    uint64_t start = slab_offset(format, 0);
    if (size_bytes < start)
        return 0;
    return (uint32_t)min_u64((size_bytes - start) / format->slab_bytes, MEMBER_SLABS_MAX);
}
