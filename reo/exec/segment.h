/*
 * Layouts and segments: where each page of each codeword lies.
 *
 * A row is one codeword. A stripe is `rows` rows with one rotation. A band is the fewest stripes that hold
 * whole chunks, usually one; it is the unit of locking. A region is a 64th of a segment, and the unit of
 * rebuilding.
 */
#pragma once

#include "reo/plan/plan.h"
#include "reo/store/store.h"

#define CHUNK_PAGES 16u
#define ALL_PAGES 0xffffu
#define STRIP_BYTES_MAX MIB
#define GROUP_CHUNKS 1024u
#define CLASSES_MAX 16
#define REGIONS_MAX 64 /* of a segment: the bits of a mask */

/* A pool address is segment, band, and data page within the band. Zero is none. */
#define ADDRESS_PAGE_BITS 14
#define ADDRESS_BAND_BITS 20
#define SEGMENT_ID_MAX (BIT(64 - ADDRESS_PAGE_BITS - ADDRESS_BAND_BITS) - 1)

static inline uint64_t address_make(uint64_t segment, uint64_t band, uint64_t page)
{
    return (segment << ADDRESS_BAND_BITS | band) << ADDRESS_PAGE_BITS | page;
}

static inline uint64_t address_segment(uint64_t address)
{
    return address >> (ADDRESS_PAGE_BITS + ADDRESS_BAND_BITS);
}

static inline uint32_t address_band(uint64_t address)
{
    return (uint32_t)(address >> ADDRESS_PAGE_BITS & (BIT(ADDRESS_BAND_BITS) - 1));
}

static inline uint32_t address_page(uint64_t address)
{
    return (uint32_t)(address & (BIT(ADDRESS_PAGE_BITS) - 1));
}

/* The address of the chunk that a page lies in. */
static inline uint64_t chunk_of(uint64_t address)
{
    return address - address % CHUNK_PAGES;
}

struct layout {
    uint64_t id; /* 0 until it is stored */
    struct code *code;
    uint8_t *encoded; /* strip size and code */
    size_t encoded_bytes;
    uint64_t strip_bytes;
    uint32_t rows, band_stripes, band_rows, band_chunks, bands, region_bands, regions;
    uint32_t band_slots; /* room for chunks in a band's part of a bitmap; it allows for widening */
    struct planner *planners[CODE_WIDTH_MAX];
};

struct column {
    struct place home;
    struct place old; /* while the column moves: where its unbuilt regions still are. NO_DISK: nowhere */
    uint64_t unbuilt; /* regions */
    uint64_t behind;  /* regions with pages that are marked stale or outdated */
    uint64_t suspect; /* regions where any page may be wrong */
    uint32_t born;    /* the segment's shape when it was appended */
    /* Not stored. Of donated partial parity: the regions where the rebuild has surely written nothing yet. */
    uint64_t untouched;
};

struct segment {
    struct hash_node node;        /* its id */
    struct layout *layout, *base; /* the base has no optional columns */
    struct column *columns;       /* by position; never shrinks */
    unsigned column_capacity;
    uint32_t shape; /* rises when columns are appended or dropped */
    uint8_t class_id;
    uint64_t used_chunks, hole_pages;
    uint32_t empty_bands, counted_groups; /* the first is of the groups below the second */
    /* Not stored: */
    uint64_t held_chunks;
    uint64_t disks;                   /* that hold any of it */
    bool moving, marked;              /* some region is unbuilt; or behind or suspect */
    bool closed;                      /* no chunk is handed out */
    uint32_t no_band, no_chunk;       /* groups below these have no empty band, or no free chunk */
    uint32_t *read_heat;              /* by region, while it is being rebuilt */
    uint64_t written, written_before; /* regions, in this period and the last */
    uint64_t upgraded;                /* regions whose rows are known to be keyed */
    uint64_t freed, ripe;             /* regions with room to discard; see jobs/trim.c */
    uint64_t stuck;                   /* regions that cannot be repaired until membership changes */
};

struct segments {
    struct store *store;
    struct hash by_id;
    ARRAY(struct segment *) all; /* by id */
    ARRAY(struct layout *) layouts;
    uint64_t changes; /* counts every segment_put */
};

struct location {
    uint8_t disk;
    bool unbuilt; /* it holds only what was written since the column came */
    uint64_t offset;
};

static inline uint64_t layout_chunks(const struct layout *layout)
{
    return (uint64_t)layout->bands * layout->band_chunks;
}

static inline uint64_t band_pages(const struct layout *layout)
{
    return (uint64_t)layout->band_chunks * CHUNK_PAGES;
}

/* A band has that much of each of its segment's slabs, in one piece. */
static inline uint64_t band_member_bytes(const struct layout *layout)
{
    return (uint64_t)layout->band_rows * layout->code->height * PAGE_BYTES;
}

static inline uint32_t group_bands(const struct layout *layout)
{
    return GROUP_CHUNKS / layout->band_slots;
}

static inline uint32_t layout_groups(const struct layout *layout)
{
    REQUIRE(group_bands(layout));
    return (uint32_t)divide_up(layout->bands, group_bands(layout));
}

static inline uint64_t segment_used_bytes(const struct segment *segment)
{
    return (segment->used_chunks * CHUNK_PAGES - segment->hole_pages) * PAGE_BYTES;
}

static inline uint64_t layout_regions(const struct layout *layout)
{
    return layout->regions == REGIONS_MAX ? UINT64_MAX : BIT(layout->regions) - 1;
}

/* The columns that count toward tolerance. */
static inline unsigned layout_required(const struct layout *layout)
{
    return layout->code->width - layout->code->optional;
}

static inline unsigned row_region(const struct layout *layout, uint32_t row)
{
    return row / layout->band_rows / layout->region_bands;
}

/* layout.c */
int layout_create(const struct code *code, uint64_t strip_bytes, uint64_t slab_bytes, struct layout **layout,
                  struct error *err);
void layout_free(struct layout *layout);
/* Takes `layout`, and returns the pool's own one that equals it. That lasts as long as the pool. */
struct layout *layout_intern(struct segments *segments, struct layout *layout);
/* Gives it an id, if it has none. */
void layout_put(struct txn *txn, struct segments *segments, struct layout *layout);
int layouts_load(struct segments *segments, struct error *err);
struct layout *layout_find(const struct segments *segments, uint64_t id);
struct planner *layout_planner(struct layout *layout, uint32_t row);
/* The row and the codeword's page at a pool address, and the reverse for a data index. */
void layout_split(const struct layout *layout, uint64_t address, uint32_t *row, unsigned *page);
uint64_t layout_address(const struct layout *layout, uint64_t segment, uint32_t row, unsigned index);

/* segment.c */
int segments_load(struct segments *segments, struct error *err);
void segments_free(struct segments *segments);
struct segment *segment_find(const struct segments *segments, uint64_t id);
/* The first segment whose id is at least `id`, or NULL. */
struct segment *segment_from(const struct segments *segments, uint64_t id);
/* With no places yet. */
struct segment *segment_create(struct segments *segments, uint64_t id, struct layout *layout);
/* Changes the number of columns. New ones have no place yet. */
void segment_reshape(struct segment *segment, struct layout *layout);
/* After removal the caller frees the slabs, once that is durable. */
void segment_put(struct txn *txn, struct segments *segments, struct segment *segment);
void segment_put_use(struct txn *txn, const struct segments *segments, const struct segment *segment);
void segment_remove(struct txn *txn, struct segments *segments, struct segment *segment);
/* segment_put as a transaction of its own. */
void segment_save(struct segments *segments, struct segment *segment);
/* Its distinct slabs. Returns how many. */
size_t segment_slabs(const struct segment *segment, struct place places[2 * CODE_WIDTH_MAX]);
/* An optional column whose slab is being overwritten by a rebuild. */
bool column_donated(const struct segment *segment, unsigned position);
/* The new homes of its moving columns may have been written in these regions. */
void segment_touch(struct segment *segment, uint64_t regions);
/* With `future`, where the page will be once its region is built. */
struct location segment_locate(const struct store *store, const struct segment *segment,
                               const struct layout *layout, uint32_t row, unsigned page, bool future);

/* Where the column has this region now. */
static inline struct place column_place(const struct column *column, unsigned region)
{
    return column->unbuilt & BIT(region) && column->old.disk != NO_DISK ? column->old : column->home;
}

static inline uint64_t disk_bit(unsigned disk)
{
    return disk < POOL_MEMBERS_MAX ? BIT(disk) : 0;
}
