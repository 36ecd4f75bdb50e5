/* Reservations from the inside. reserve.c says what must always hold. */
#pragma once

#include "reo/volume/map.h"

struct reservation {
    uint64_t own_pages;
    bool stale; /* it may have more of them, and is to be counted */
    /* Not stored: */
    bool prepared;                      /* they are tracked although it is not reserved yet */
    uint64_t count_from, counted_pages; /* the count's next chunk, and the own pages before it */
    bool count_again;
    struct pool_class *debtor; /* whose promises include it; or NULL */
    uint64_t owed_pages;
    bool snapshot_skipped;
};

/* The room that a reserved volume would be owed after a change. */
struct volume_claim {
    struct volume *volume; /* NULL for a new one */
    const char *name;
    struct pool_class *class;
    uint64_t pages;
};

/* For all of that size, in its present class. */
struct volume_claim claim_of(struct volume *volume, uint64_t size_bytes);
/* `what` names the change, as in "the snapshot". The verdict holds until the next wait. */
int claims_check(const struct volume_claim *claims, size_t count, const char *what, struct error *err);
/* The same for a change that leaves a volume, which need not be reserved, with no own page. */
int reservation_check_whole(struct volume *volume, uint64_t size_bytes, const char *what, struct error *err);
/* All but the room. */
int reservation_check_possible(const struct pool *pool, uint8_t class_id, bool is_new, struct error *err);
/* Waits, for a while at most. Counts the own pages of a volume that is to be reserved. */
int reservation_prepare(struct volume *volume, struct error *err);

/* For these the gate is held exclusively, and the caller stores the volume. */
void reservation_reset(struct volume *volume);
void reservation_recount(struct volume *volume);
/* Before its size changes. */
void reservation_shrink(struct volume *volume, uint64_t size_bytes);
/* `gone` has left the catalogue, and that line. */
void reservations_after_removal(struct txn *txn, struct volume *gone, const struct line *line);

/* Its data has reached its class. The caller stores the volume. */
void reservation_after_move(struct volume *volume);
/* Waits. These pages of an entry, whose chunk is locked, are about to go to that class. */
int reservations_before_move(const struct mapping *mapping, unsigned pages, const struct pool_class *to);

/* For change.c, where an entry changes that only the volume sees. */
int64_t own_pages_gained(const struct volume *volume, const struct mapping *now, const struct map_entry *was);
void reservation_gain(struct volume *volume, uint64_t chunk, int64_t pages);
/* Brings its class's promises up to date. */
void reservation_charge(struct volume *volume);

const struct volume *reservation_to_count(const struct pool *pool);
/* Waits, for a moment. */
void reservations_count(struct pool *pool);
