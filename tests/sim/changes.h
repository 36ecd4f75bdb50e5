/*
 * The kinds of change to volumes, snapshots and records. Each has three steps: ask the engine, look whether
 * it happened, and do the same to the model. After a crash the last two wait for the next recovery.
 */
#pragma once

#include "tests/sim/world.h"

struct change {
    const struct change_kind *kind;
    struct process *process;
    struct model_volume *subject,
        *second; /* a snapshot's second volume, a rollback's or a stream's, or a range's last snapshot */
    const struct model_volume *base; /* of a stream */
    char name[NAME_BYTES];
    uint32_t number; /* sectors, the record's length, or a tag */
    unsigned record;
    const char *policy;
    uint64_t since;
};

struct change_kind {
    const char *name;
    int (*ask)(struct change *, struct error *); /* ECANCELED: it was refused, as it should be */
    bool (*happened)(const struct change *);
    void (*apply)(struct change *);
};

extern const struct change_kind creation, cloning, snapshotting, rollback, deletion, range_deletion, resizing,
    sync_mode, keeping, renaming, holding, reserving, receiving, promotion, recording;

bool has_policy(const struct volume_info *info, const char *policy);
/* A bit for each of the model's tags that holds it. */
unsigned holds_of(const struct volume *snapshot);
uint64_t identity_of(const struct model_volume *snapshot);
bool record_holds(const struct process *process, unsigned record, uint32_t expected_length);

/* catalogue.c */
unsigned free_slots(struct world *world);
/* `idle`, unless it is NULL, takes no requests meanwhile. False if it was refused or interrupted. */
bool make(struct change *change, const struct change_kind *kind, const struct model_volume *idle);

/* streams.c */
/* One after another to the same replica, as a rule. */
void receive_streams(struct process *process);
/* change->subject goes to change->second, or to a new volume. Some are spoiled, or left unfinished. */
int send_stream(struct change *change, struct error *err);
/* What a receipt was said to have is still there. */
void verify_receipt(struct process *process);
void drop_receipts(struct process *process);
