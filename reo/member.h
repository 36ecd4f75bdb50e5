/* What the engine needs from a disk. backend/ has the implementations. */
#pragma once

#include "reo/base/fiber.h"
#include "reo/base/page.h"

#include <sys/uio.h>

#define MEMBER_LOCATION_BYTES 512
#define MEMBER_NAME_BYTES 64
#define MEMBER_IOV_MAX 256
#define MEMBER_IO_BYTES_MAX (2 * MIB)
#define MEMBER_DISCARD_BYTES_MAX (32 * MIB)
/* A member begins with this many zeros, where partition tables and most file systems identify themselves. */
#define MEMBER_ZEROS_BYTES (64 * KIB)

enum member_op {
    MEMBER_READ,
    MEMBER_WRITE,   /* once done, it survives the death of this process */
    MEMBER_SYNC,    /* once done, every write that was done before it began survives a power cut */
    MEMBER_DISCARD, /* has no segments. Until they are written, its pages read as anything, and may change */
};

/*
 * Offsets and segment lengths are multiples of PAGE_BYTES. Buffers are usually aligned likewise, but need not
 * be. An io that goes past the end of the disk fails, since a disk may shrink.
 *
 * status: 0; EIO on a read for unreadable sectors; ENOSPC on a write for which a sparse file or a thin device
 * has no room now; ESTALE once a newer owner has fenced the disk, which stops the pool; anything else
 * (ENODEV, ETIMEDOUT) takes the member out of service, as does any other failed write or sync. A backend that
 * may have lost unsynced writes (a node with a new boot id) fails everything from then on.
 *
 * A discard is ordered against later I/O as a write is. Only ESTALE, ENODEV and ETIMEDOUT then speak of the
 * member; any other status says that the disk has refused the discard, and will not carry it out later.
 *
 * A lent page saves a copy: the backend may pin it and give it to the disk. If the io takes the member out of
 * service, the disk may go on using that page, so the caller must not put anything into it again.
 */
struct member_io {
    enum member_op op;
    uint64_t offset;
    const struct iovec *iov;
    struct page *const *lent; /* NULL; or for each segment the page that it is, or NULL */
    int iov_count;
    size_t length; /* of all segments */
    int status;
    bool disconnected; /* with an error: the way to the disk failed, not the disk; the caller clears it */
    void (*done)(struct member_io *io);
    struct list link;    /* the backend's while it has the io */
    uint64_t scratch[4]; /* likewise */
    struct {
        struct member *to;
        void (*done)(struct member_io *io);
    } submitted; /* member_submit's */
};

static inline struct page *io_lent_page(const struct member_io *io, int segment)
{
    return io->lent ? io->lent[segment] : NULL;
}

enum health_verdict {
    HEALTH_UNKNOWN,
    HEALTH_GOOD,
    HEALTH_WARNING, /* it passes its own test, but shows damage or wear */
    HEALTH_FAILING,
};

/* What a disk says of itself. */
struct member_health {
    enum health_verdict verdict;
    bool awaited;      /* the disk's first answer is still to come */
    char finding[160]; /* what is wrong, or why nothing is known */
};

/* Only member.c calls these, and a backend that passes an io on to the member that it wraps. */
struct member_ops {
    /* Borrows io and its buffers until io->done, which runs once, within a deadline, and never from inside
     * submit. */
    void (*submit)(struct member *member, struct member_io *io);
    /* Frees the member. No io is outstanding. */
    void (*close)(struct member *member);
    /*
     * Soon ends every outstanding io, with ETIMEDOUT if the disk has not answered. The member stays usable:
     * later ios begin only once the disk has finished with those. May be NULL.
     */
    void (*abandon)(struct member *member);
    /*
     * Waits. Erases whatever would make other programs take the disk for theirs. No io is outstanding. May be
     * NULL.
     */
    int (*wipe_signatures)(struct member *member, struct error *err);
    /* Waits. Raises size_bytes if the disk has been enlarged. ENOTSUP if it cannot tell. May be NULL. */
    int (*measure)(struct member *member, struct error *err);
    /* Gives the latest answer at once, and asks for another if that is old. May be NULL. */
    struct member_health (*health)(struct member *member);
};

/* Why a disk that works is less safe than the pool assumes. Both texts are empty if it is not. */
struct member_hazard {
    char cause[192], remedy[96];
};

/* Where a member's bytes lie, as far as the kernel that has the disk knows. */
struct member_site {
    uint64_t medium; /* names a whole disk or a file, on one machine until it restarts; 0 if unknown */
    uint64_t start_bytes;
};

struct member {
    const struct member_ops *ops;
    uint64_t size_bytes;
    size_t io_bytes_best; /* a longer io is taken, but may be overtaken by later ones; 0 if there is no such
                             limit */
    struct member_site site;
    char location[MEMBER_LOCATION_BYTES];
    char domain[MEMBER_NAME_BYTES]; /* empty: a failure domain of its own */
    char serial[MEMBER_NAME_BYTES];
    struct member_hazard hazard;
    bool discards; /* as far as is known; whoever has one refused clears it */
    /* member_submit's; zero at first: */
    size_t outstanding;
    const struct member_io *submitting;
};

/* These stop the program if the caller or the backend breaks a rule of struct member_io or struct member_ops.
 */
void member_submit(struct member *member, struct member_io *io);
/* Waits for one I/O on one buffer, and returns its status. */
int member_transfer(struct sched *sched, struct member *member, enum member_op op, uint64_t offset,
                    void *bytes, size_t length);
void member_abandon(struct member *member);
int member_wipe_signatures(struct member *member, struct error *err);
int member_measure(struct member *member, struct error *err);
struct member_health member_health(struct member *member);
void member_close(struct member *member);
