/* Drafts: the volumes, which nobody sees, that streams are received into. */
#pragma once

#include "reo/stream.h"
#include "reo/volume/catalogue.h"

#define NO_PIECE_YET UINT64_MAX

/* A draft without one has been given up. It is stored from the first piece on. */
struct receipt {
    uint64_t id; /* until it is whole, each sender gets a new one: a late piece of the last must do no harm */
    struct stream_start start;
    uint64_t volume_id; /* 0 for a new volume, which gets the draft's name */
    uint64_t offset;    /* the draft is as the snapshot up to here */
    uint64_t used_date; /* Unix seconds */
    bool was_replica;
    /* Not stored: */
    bool has_sender;
    uint64_t next;      /* where that one's next piece begins */
    uint64_t used_time; /* the last use, or the opening: the date may be set back */
};

/* draft.c */
struct volume *draft_after(struct pool *pool, uint64_t id);
/* The draft of the receipt with that id. */
int draft_find(struct pool *pool, uint64_t id, struct volume **draft, struct error *err);
/* The same, if it has a sender. */
int draft_find_open(struct pool *pool, uint64_t id, struct volume **draft, struct error *err);
/* Refuses one whose volume has been deleted. */
int draft_check_volume(const struct volume *draft, struct error *err);
/* Whether an error ends a draft. The others are no fault of the stream. */
bool spoils_draft(int status);
struct receipt_status draft_status(const struct volume *draft);
/* Notes that it is in use. */
void receipt_put(struct txn *txn, struct volume *draft);
void receipt_delete(struct txn *txn, struct volume *draft);
/* Waits; the catalogue lock is held. One that is being written to goes once that has ended. */
void draft_remove(struct volume *draft);

/* Waits. A forced opening may lack writes from before a receipt's offset, so it gives all of them up. */
int receipts_load(struct pool *pool, bool forced, struct error *err);
bool receipts_have_expired(struct pool *pool);
/* Waits. Removes the drafts that nobody goes on with. */
void receipts_expire(struct pool *pool);

/* finish.c */
struct volume *snapshot_with_identity(const struct volume *volume, const uint8_t *identity);
/* Whether the volume, which may be NULL, can take the snapshot. */
int stream_check_news(struct pool *pool, const char *name, const struct volume *volume,
                      const struct stream_start *start, struct error *err);
