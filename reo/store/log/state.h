/* What the files of log/ share. Nothing outside the folder includes it. */
#pragma once

#include "reo/store/log/log.h"
#include "reo/store/members/io.h"
#include "reo/store/members/labels.h"

struct batch {
    struct list link;
    uint64_t sequence;
    uint64_t proves;            /* its header says that the batches below this were durable */
    ARRAY(struct page *) pages; /* once sealed, the header's come first */
    uint64_t holders, placed_at;
    bool has_strips;
};

/* One member's ring. Positions are bytes, and rise for ever. */
struct log_area {
    uint64_t head, tail;
    uint64_t skipped; /* where the unused end of the ring begins, as of the last wrap */
};

/* Who has the log that a label describes. */
struct log_cover {
    unsigned copies; /* wanted of each batch */
    uint64_t holders;
    uint64_t whole, newcomers; /* those that can be relied on to have all that they were given */
};

struct gathering {
    unsigned writers, expected;
    uint64_t sync_time; /* a moving average */
    /* Of the open batch: */
    unsigned for_open_batch; /* writers */
    uint64_t first_came, last_came;
    bool has_strips;
    bool pushed;
    bool anyone_undurable; /* waits only until it is written */
};

struct log {
    struct store *store;
    struct members *members;
    const struct pool_format *format;
    struct log_hooks hooks;
    struct log_section section;
    struct log_area areas[POOL_MEMBERS_MAX];
    struct batch *open;
    ARRAY(uint8_t) operations;           /* the open batch's header, so far */
    struct list queued, unsynced, spare; /* of sealed batches, oldest first */
    uint64_t next, written, durable; /* sequence numbers: the open batch, and the first that is not yet so */
    uint64_t first_wanted,
        wanted_durable; /* the lowest and highest tickets that are waited for to be durable */
    uint64_t queued_bytes, unsynced_bytes;
    uint64_t current, current_bytes; /* the disks that take batches now, and how much they have taken */
    uint64_t current_at;
    uint64_t mending;       /* disks that take no batch, while a bad sector of their area is overwritten */
    uint64_t fill;          /* bytes in the fullest log area */
    uint64_t withheld;      /* of what users may fill, until the running checkpoint has come further */
    uint64_t found_holders; /* as the label had them when the pool was opened */
    uint64_t newcomers;     /* members that joined since the log's start, and have missed nothing */
    uint8_t least_wanted, least_copies, least_domains; /* since the running checkpoint chose its start */
    bool publishing;                                   /* a checkpoint's label is on its way */
    struct log_cover published;                        /* by the label before that one */
    struct list strips;                      /* those that are not settled, oldest first; see strips.c */
    uint64_t unsettled_is_not_durable_below; /* a ticket */
    struct gathering gathering;
    uint64_t last_synced; /* when */
    bool opened;          /* new batches may be made */
    struct waitq to_write, to_sync, progress;
};

/* batches.c */
struct batch *batch_create(struct log *log);
void batch_retire(struct log *log, struct batch *batch);
/* A copy of a page as the log must have it, or the other way round. */
struct page *log_page_escaped(struct log *log, const struct page *page, bool escaped);
/* strips.c. `end` is a ticket. */
void strips_free(struct log *log);
uint64_t strips_unsynced_disks(const struct log *log, uint64_t end);
/* Those disks have just been synced. May stop the store. */
void strips_synced(struct log *log, uint64_t end);
void strips_report_missed(struct log *log, uint64_t end);
/* A header that says so much is durable, or has been replayed. */
void strips_proven(struct log *log, uint64_t proven);
/* When strips_push_proof is due if nobody asks; or NEVER. */
uint64_t strips_due_at(const struct log *log);
/* Has a batch written whose header proves all that is durable now, and returns its ticket. */
uint64_t strips_push_proof(struct log *log);

/* From best to worst. */
enum strips_verdict {
    STRIPS_STAND,
    STRIPS_OUT_OF_REACH,  /* too many of their members are absent to tell */
    STRIPS_PRESUMED_TORN, /* they are, unless a member that is here has damaged what the others could make
                             good */
    STRIPS_TORN,
};

/* Waits. Takes note of the strips of a valid batch, and checks them unless it is `proven` durable. */
enum strips_verdict strips_replay(struct log *log, const struct batch_header *header, const uint8_t *bytes,
                                  bool proven);
/* That batch is not applied after all. */
void strips_forget_batch(struct log *log, uint64_t sequence);

/* gather.c */
void gather_writer_comes(struct log *log, uint64_t ticket, bool durable);
void gather_writer_leaves(struct log *log);
void gather_batch_sealed(struct log *log);
void gather_sync_ended(struct log *log, uint64_t took);
/* When to ask again whether the open batch should be sealed; 0 to seal it now. */
uint64_t gather_until(struct log *log);

/* place.c */
/* Waits until the batch is written on as many disks as it should be. */
int log_place(struct log *log, struct batch *batch);
/* Updates log->fill. */
void log_measure(struct log *log);
