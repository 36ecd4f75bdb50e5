/*
 * A block request: what a front end asks of an exported volume, in the terms of no protocol.
 *
 * A request is plain data, and is carried out whole by the gateway that owns the pool. There it first passes
 * these checks, in this order: the client's pending notices, the claims and reservations of others, write
 * protection, and its range. Nothing comes between the checks and the start of its work.
 *
 * The numbers in the enums are sent between gateways, so they never change.
 */
#pragma once

#include "reo/host.h"

#define BLOCK_TRANSFER_BYTES_MAX (32 * MIB)
#define BLOCK_ATOMIC_BYTES_MAX MIB /* of one BLOCK_COMPARE_AND_WRITE */
#define BLOCK_RANGES_MAX 256
#define BLOCK_EXTENTS_MAX 256
#define BLOCK_SNAPSHOTS_MAX 32 /* in one answer */
#define BLOCK_COPY_UNITS_MAX 8
#define BLOCK_COPY_SEGMENTS_MAX 32
#define BLOCK_PATHS_MAX 32
#define REGISTRATIONS_MAX 256

#define CLIENT_NAME_BYTES 224
#define CLIENT_ADDRESS_BYTES 64
#define CLIENT_INSTANCE_BYTES 6
#define WWN_BYTES 16

/* Initiators retry at once when a unit is busy or not ready, so those answers are held back. */
#define BLOCK_RETRY_DELAY (200 * MILLISECOND)
/*
 * How long a request is kept, in all its queues together, before it ends as BLOCK_BUSY. Linux aborts one
 * after 30 s. QEMU waits for ever, but tries a busy unit only seven times.
 */
#define BLOCK_HOLD_MAX (20 * SECOND)
/* After this long, an initiator may have given up on a write and written newer data by another path. */
#define BLOCK_WRITE_WAIT_MAX SECOND

/* A unit is a volume or snapshot that is open for requests. */
struct unit_id {
    uint8_t pool_id[UUID_BYTES];
    uint64_t volume_id;
};

/* A volume has at most one export for each. They share its unit, and nothing else. */
enum block_protocol {
    PROTOCOL_ISCSI = 0,
    PROTOCOL_NBD = 1, /* its clients have no name, and register no keys */
    BLOCK_PROTOCOLS,
};

/* Who sends a request. Reservations go by name, instance and port, which outlive the session. */
struct block_client {
    char name[CLIENT_NAME_BYTES];
    uint8_t instance[CLIENT_INSTANCE_BYTES]; /* tells the connections of one initiator apart */
    uint16_t port;                           /* the gateway that it came through, from 1 */
    uint64_t session;                        /* never reused on that port */
    char address[CLIENT_ADDRESS_BYTES];
    bool resumed; /* the session is older than this process, so it has to be told of the restart */
    enum block_protocol protocol;
};

/* "The range" is the request's offset and length. A name in brackets is its member of block_details. */
enum block_operation {
    BLOCK_DESCRIBE = 0, /* [description] It changes nothing, so it also serves to pass just the checks */
    BLOCK_READ = 1,     /* the first data_bytes of the range */
    BLOCK_WRITE = 2,    /* likewise, in whole blocks */
    BLOCK_FLUSH = 3,
    BLOCK_UNMAP = 4, /* [ranges] They then read as zero. None is unmapped unless all are inside the unit */
    BLOCK_ZERO = 5,
    BLOCK_FILL = 6,    /* the range with the data, which is one block */
    BLOCK_COMPARE = 7, /* the range with the data, which is as long or one block. Without any, only read it */
    BLOCK_COMPARE_AND_WRITE = 8, /* atomically. The data is the expected bytes and then the new ones */
    BLOCK_OR = 9,                /* as BLOCK_WRITE, but bits are only set */
    BLOCK_PREFETCH = 10,
    BLOCK_EXTENTS = 11,       /* [extents] from the offset towards the end of the unit */
    BLOCK_FIND = 12,          /* [copy] gives the block_bytes of its units */
    BLOCK_COPY = 13,          /* [copy] */
    BLOCK_COPY_PROGRESS = 14, /* [progress] */
    BLOCK_PROTECT = 15,       /* against everyone's writes, until BLOCK_UNPROTECT or a reset */
    BLOCK_UNPROTECT = 16,
    BLOCK_CLAIM = 17, /* the unit for this client alone, until BLOCK_UNCLAIM, a reset or the session's end */
    BLOCK_UNCLAIM = 18,
    BLOCK_RESERVE = 19,      /* [change] */
    BLOCK_RESERVATIONS = 20, /* [reservations] The caller gives room for REGISTRATIONS_MAX */
    BLOCK_PATHS = 21,        /* [paths] */
    /* These two pass no checks, and the owner does not wait for them. */
    BLOCK_RESET = 22,       /* uses only the client's port, whose front end tells its own initiators */
    BLOCK_END_SESSION = 23, /* in the whole pool. A session of 0 means all of the client's port */
    BLOCK_SNAPSHOTS = 24,   /* [snapshots] the others of its volume, if the unit is a snapshot */
    BLOCK_CHANGES = 25, /* [extents] as BLOCK_EXTENTS, but `mapped` means that it may differ from `since` */
    BLOCK_OPERATIONS,
};

enum block_flag {
    BLOCK_FUA = 1 << 0,             /* a change is durable when it ends; a read flushes first */
    BLOCK_READS_BACK = 1 << 1,      /* a write is read afterwards */
    BLOCK_COMPARES_BACK = 1 << 2,   /* and compared */
    BLOCK_INCIDENTAL = 1 << 3,      /* this flush does not show that the client flushes its writes */
    BLOCK_HEEDS_NOTICES = 1 << 4,   /* a pending notice ends the request as BLOCK_NOTICE */
    BLOCK_COLLECTS_NOTICE = 1 << 5, /* a pending notice comes with the outcome, and the request goes on */
    BLOCK_WILL_FLUSH = 1 << 6,      /* by its protocol, the client counts on nothing but FUA and flushes */
    BLOCK_FLAGS = (1 << 7) - 1,
};

/* Which rights of others stop a request. */
enum block_use {
    USE_ALWAYS = 0,
    USE_STATUS = 1, /* a claim */
    USE_READ = 2,   /* and the exclusive-access reservations */
    USE_CHANGE = 3, /* and all others */
    USE_WRITE = 4,  /* and write protection */
};

/* What has happened to a unit behind a client's back. Pending ones are reported in this order. */
enum block_notice {
    NOTICE_NONE = 0,
    NOTICE_RESTARTED = 1,
    NOTICE_RESET = 2,
    NOTICE_REGISTRATION_PREEMPTED = 3,
    NOTICE_RESERVATION_PREEMPTED = 4,
    NOTICE_RESERVATION_RELEASED = 5,
    NOTICE_RESIZED = 6,
    NOTICE_SETTINGS_CHANGED = 7, /* the write cache or write protection */
    NOTICE_PATHS_CHANGED = 8,    /* the owner. A client that still wants its request sends it again */
    BLOCK_NOTICES,
};

enum block_status {
    BLOCK_DONE = 0,
    BLOCK_NOTICE = 1,
    BLOCK_BUSY = 2,     /* nobody could carry it out in time */
    BLOCK_ABORTED = 3,  /* it may have been done in part or in full */
    BLOCK_CONFLICT = 4, /* with a claim or a reservation */
    BLOCK_READ_ONLY = 5,
    BLOCK_OUT_OF_RANGE = 6,
    BLOCK_NO_SPACE = 7,
    BLOCK_READ_FAILED = 8,  /* at byte `position` of the unit */
    BLOCK_WRITE_FAILED = 9, /* likewise */
    BLOCK_MISCOMPARE = 10,  /* at byte `position` of the data */
    BLOCK_INVALID = 11,     /* it breaks a rule of this header */
    BLOCK_NO_UNIT = 12,     /* the owner does not export that volume */
    BLOCK_NOT_READY = 13,   /* this gateway does not, or not yet */
    BLOCK_DENIED = 14,      /* by the access rules */
    BLOCK_COPY_UNREACHABLE = 15,
    BLOCK_COPY_OUT_OF_RANGE = 16,
    BLOCK_TOO_MANY_REGISTRATIONS = 17,
    BLOCK_BAD_RELEASE = 18, /* of another type than is held */
    BLOCK_BAD_TYPE = 19,
    BLOCK_BAD_KEY = 20,
    BLOCK_STATUSES,
    /* Never sent. An older owner has carried out errand.native in its place, and the outcome is in that. */
    BLOCK_ANSWERED_NATIVELY,
};

struct block_outcome {
    enum block_status status;
    enum block_notice notice;
    bool admitted; /* it passed the checks */
    uint64_t position;
    /* The unit's; 0 if the request did not reach it. Its block size never changes. */
    uint64_t size_bytes;
    uint32_t block_bytes;
};

struct unit_description {
    uint8_t uuid[UUID_BYTES];
    uint8_t wwn[WWN_BYTES]; /* its world-wide name */
    bool write_cache;
    bool read_only, write_protected; /* by its export, and by BLOCK_PROTECT */
    bool clustered;                  /* other gateways may lead to it too */
};

struct block_ranges {
    size_t count;
    struct block_range {
        uint64_t offset, length;
    } at[BLOCK_RANGES_MAX];
};

struct block_extents {
    uint64_t since;    /* an id from BLOCK_SNAPSHOTS */
    size_t wanted;     /* at most BLOCK_EXTENTS_MAX */
    bool within_range; /* BLOCK_EXTENTS need not look beyond the range */
    size_t count;      /* at least one, and perhaps fewer than there are */
    struct block_extent {
        uint64_t length;
        bool mapped;
    } at[BLOCK_EXTENTS_MAX];
};

struct block_snapshots {
    uint64_t after; /* an id, or 0 */
    size_t count;   /* of those that follow it, oldest first. There may be more unless this is 0 */
    struct block_snapshot {
        uint64_t id;
        char name[NAME_BYTES];
    } at[BLOCK_SNAPSHOTS_MAX];
};

/* Between units of one pool. Segments run in order, and each acts like memmove. */
struct block_copy {
    size_t unit_count, segment_count;
    struct copy_unit {
        uint8_t wwn[WWN_BYTES];
        uint32_t block_bytes; /* from BLOCK_FIND; 0 if the client cannot reach it */
    } units[BLOCK_COPY_UNITS_MAX];
    struct copy_segment {
        uint32_t from, to; /* of `units` */
        uint64_t from_offset, to_offset, length;
    } segments[BLOCK_COPY_SEGMENTS_MAX];
    bool tracked; /* BLOCK_COPY_PROGRESS reports on it, with its `tag` */
    bool refused; /* by the front end. Nothing is copied, and it is tracked as failed */
    uint8_t tag;
};

/* Of the session's latest tracked copy. */
struct copy_progress {
    bool known, running, failed;
    uint8_t tag;
    uint32_t segments, bytes;
};

/* These numbers are stored in pools too. */
enum reservation_type {
    RESERVATION_NONE = 0,
    WRITE_EXCLUSIVE = 1,
    EXCLUSIVE_ACCESS = 3,
    WRITE_EXCLUSIVE_REGISTRANTS = 5,
    EXCLUSIVE_ACCESS_REGISTRANTS = 6,
    WRITE_EXCLUSIVE_ALL = 7,
    EXCLUSIVE_ACCESS_ALL = 8,
};

enum reservation_action {
    RESERVATION_REGISTER = 0,
    RESERVATION_ACQUIRE = 1,
    RESERVATION_RELEASE = 2,
    RESERVATION_CLEAR = 3,
    RESERVATION_PREEMPT = 4,
    RESERVATION_PREEMPT_AND_ABORT = 5, /* ends only when no request of the preempted is left */
    RESERVATION_REGISTER_ANYWAY = 6,   /* whatever key the client has */
    RESERVATION_ACTIONS,
};

struct reservation_change {
    enum reservation_action action;
    uint8_t type;
    uint64_t key, action_key; /* the client's own, and the one to register or preempt */
    bool all_ports, lasting;  /* of a registration */
};

struct registration {
    uint64_t key;
    char name[CLIENT_NAME_BYTES];
    uint8_t instance[CLIENT_INSTANCE_BYTES];
    uint16_t port; /* 0: all */
    bool holder;   /* unused by the all-registrants types */
};

struct reservations {
    struct registration *registrations;
    size_t count;
    uint32_t generation;
    enum reservation_type type;
    bool lasting;      /* they survive a power cut */
    bool ever_claimed; /* kept in a cluster only */
};

/* The gateways that lead to a unit. */
struct block_paths {
    size_t count;
    struct block_path {
        uint16_t port;
        bool direct; /* it is the owner */
    } at[BLOCK_PATHS_MAX];
};

union block_details {
    struct unit_description description;
    struct block_ranges ranges;
    struct block_extents extents;
    struct block_snapshots snapshots;
    struct block_copy copy;
    struct copy_progress progress;
    struct reservation_change change;
    struct reservations reservations;
    struct block_paths paths;
};

/* What may be done with a request that has had to wait, or whose answer was lost. */
enum block_effect {
    EFFECT_ENQUIRES = 0,    /* it never waits for a pool, so it need not queue behind what does */
    EFFECT_READS = 1,       /* it may be tried again at any time */
    EFFECT_WRITES = 2,      /* it is not begun after BLOCK_WRITE_WAIT_MAX */
    EFFECT_WRITES_ONCE = 3, /* and doing it twice does not come to the same as doing it once */
};

/*
 * One command of a front end, which may take several requests in turn. Only the last of them may change
 * anything. An errand starts as zero, apart from what the front end knows, and stays on its gateway.
 */
struct block_errand {
    uint64_t waited;          /* so far, of BLOCK_HOLD_MAX */
    enum block_effect effect; /* of the whole command, if that is more than its request's */
    void *native;          /* set only by server/scsi/: its command, which server/legacy/ may send instead */
    uint32_t native_bytes; /* the data that came with it */
    struct {
        bool noted;
        uint64_t time, waited, freezes, term;
    } arrival; /* how the cluster stood when it got the first request */
};

struct block_request {
    enum block_operation operation;
    struct unit_id unit; /* block_submit fills in this and the client */
    const struct block_client *client;
    unsigned flags;
    enum block_use use;      /* if that is more than the operation's own */
    uint64_t offset, length; /* in bytes, and multiples of the block size */
    uint8_t *data;
    uint32_t data_bytes; /* at most BLOCK_TRANSFER_BYTES_MAX */
    union block_details *details;
    struct block_errand errand;
    struct block_outcome outcome;
};

enum block_use block_use_of(const struct block_request *request);
enum block_effect block_effect_of(const struct block_request *request);
/* Whether its data goes to the unit. That of BLOCK_READ comes from it, and the others have none. */
bool block_brings_data(enum block_operation operation);

static inline bool block_needs_answer(enum block_operation operation)
{
    return operation != BLOCK_RESET && operation != BLOCK_END_SESSION;
}

/* Ends a request that no unit has answered, and forgets the outcome of any earlier try. */
static inline void block_refuse(struct block_request *request, enum block_status status)
{
    request->outcome = (struct block_outcome){.status = status};
}

static inline bool reservation_type_valid(unsigned type)
{
    return type == WRITE_EXCLUSIVE || type == EXCLUSIVE_ACCESS ||
           (type >= WRITE_EXCLUSIVE_REGISTRANTS && type <= EXCLUSIVE_ACCESS_ALL);
}

/* `registration` may be NULL. */
static inline bool reservation_held_by(const struct reservations *state,
                                       const struct registration *registration)
{
    return state->type && registration && (registration->holder || state->type >= WRITE_EXCLUSIVE_ALL);
}
