/*
 * What the files of mgmt/replication/ share.
 *
 * A replication is a group of volumes, a record in their pool, and a fiber. The fiber takes a snapshot of
 * all of them at once, delivers it, and only then takes the next. What must always hold:
 *
 * - The record names a snapshot before it is taken, so a crash leaves none that nobody knows of.
 * - The snapshot on its way and its base have holds. They lose them only when the far side has a later one.
 * - Nothing here remembers how far a stream has come, or what the far side has. Every attempt asks, so it
 *   makes no difference which side crashed, or whose reply was lost.
 * - A replicated volume exists: the API does not delete one, and the others are dropped on loading.
 */
#pragma once

#include "mgmt/replication/link.h"
#include "mgmt/replication/replicator.h"
#include "mgmt/replication/snapshots.h"
#include "reo/base/turnstile.h"

#define REPLICATIONS_MAX 128 /* of a pool. Each has one thread and two pieces at most */
#define ID_TEXT_BYTES (2 * UUID_BYTES + 1)

struct replicated_volume {
    uint64_t id;
    /* As last seen. The uuid, which is empty until the replica exists, finds it under a new name. */
    char far_name[NAME_BYTES], far_uuid[ID_TEXT_BYTES];
    uint64_t last_sent_bytes;

    /* Not stored. Of the snapshot on its way: */
    uint64_t sent_bytes, offset;
    uint64_t resumed_offset;             /* where the latest stream went on after a break; 0 if it had none */
    uint64_t stream_id, furthest_offset; /* a stream that comes no further than before is getting nowhere */
};

struct replication_terms {
    uint64_t every_seconds;
    uint64_t bytes_per_second; /* 0 for no limit */
    char keep[SETTING_VALUE_BYTES];
};

struct replication {
    uint64_t id; /* of its record */
    char remote[NAME_BYTES], far_pool[NAME_BYTES], far_pool_id[ID_TEXT_BYTES];
    struct replication_terms terms;
    /* Snapshots are numbered from 1. `wanted` is the one that `replication run` last asked for. */
    uint64_t taken, delivered, wanted;
    uint64_t created_at, taken_at, delivered_at; /* the last two: when those snapshots were taken */
    char snapshot[NAME_BYTES];                   /* the name of number `taken` */
    size_t count;
    struct replicated_volume volumes[GROUP_VOLUMES_MAX];

    /* Not stored: */
    struct list link;
    struct replicator *replicator;
    struct group fiber;
    struct waitq wake;
    struct turnstile saving;
    struct remote_link *connection; /* during an attempt */
    bool stopping;
    unsigned failures; /* attempts in a row that got nowhere */
    struct error failure;
    bool reported;                    /* the events have a failure, and not its end */
    uint64_t retry_at, attempt_began; /* on the fibers' clock */
    size_t piece_bytes;               /* about the most that the link is trusted with in one request */
};

struct replicator {
    struct replicator_host host;
    struct pool *pool;
    bool read_only;
    struct list replications;
    struct error damage; /* why some record could not be read */
};

static inline struct volume *replicated_volume(const struct replication *replication, size_t index)
{
    struct volume *volume = volume_by_id(replication->replicator->pool, replication->volumes[index].id);
    REQUIRE(volume);
    return volume;
}

/* records.c. Both wait. */
/* Calls `found` for each, which takes it. */
int replications_load(struct replicator *replicator, void (*found)(struct replication *), struct error *err);
/* Without any volume, it deletes the record. */
int replication_save(struct replication *replication, struct error *err);

/* replicator.c */
/* With no volumes, and in no list yet. Release it with free(). */
struct replication *replication_new(struct replicator *replicator);
/* The one that has this volume, and its place there; or NULL. `index` may be NULL. */
struct replication *replication_of(const struct replicator *replicator, uint64_t volume_id, size_t *index);
/* These wait, and are called one at a time. The first takes the replication, unless it fails. */
int replication_add(struct replication *replication, struct error *err);
/* Its snapshots stay, without their holds. The replication is freed with its last volume. */
int replication_remove_volume(struct replication *replication, size_t index, struct error *err);
int replication_set_terms(struct replication *replication, const struct replication_terms *terms,
                          struct error *err);
/* Asks for a snapshot that is taken after this call, and tries again at once if it has failed. */
int replication_hurry(struct replication *replication, struct error *err);

/* schedule.c */
void replication_run(void *replication);
/* Whether its failures have outlasted what a failover or a hiccup of the link explains. */
bool replication_has_failed(const struct replication *replication);

/* delivery.c. Both wait. */
/* Whether the far side would take these volumes. It changes nothing there. */
int replication_try(struct replication *replication, struct error *err);
/* One attempt to bring the newest snapshot to the far side. ERESTART asks for the next at once. */
int replication_deliver(struct replication *replication, struct error *err);

/* sending.c */
#define RECEIPT_TEXT_BYTES 24
/* Waits. Sends what the far side lacks of one volume's stream, and leaves it whole but unfinished. */
int replication_send(struct replication *replication, size_t index, uint64_t base_id,
                     char receipt[RECEIPT_TEXT_BYTES], struct error *err);

/* report.c */
json_t *replication_json(const struct replication *replication, size_t index, const char *pool);
/* "db" or "db and 2 more". Returns `text`. */
const char *replication_title(const struct replication *replication, char text[2 * NAME_BYTES]);
/* Whether the newest copy is older than the schedule explains. */
bool lag_is_too_long(uint64_t lag_seconds, uint64_t every_seconds);
