#include "server/node/served_disk.h"

#include "backend/io.h"
#include "proto/tls.h"
#include "server/log.h"

#include <inttypes.h>

/* A holder that has just hung up may be noticed a moment after its successor. */
#define HOLDER_GRACE (400 * MILLISECOND)

static void end_change(struct served_disk *disk)
{
    turnstile_leave(&disk->changing);
    waitq_wake(&disk->changed);
}

static void evict(struct served_disk *disk, int status)
{
    if (disk->holder)
        disk->holder->revoked = status;
    disk->holder = NULL;
    while (disk->active_ios)
        waitq_wait(&disk->changed);
}

static void mark_failed(struct served_disk *disk, int cause)
{
    if (disk->boot_id)
        log_line("disk %s has failed: %s", disk->name, strerror(cause));
    disk->boot_id = 0;
}

void served_disk_close(struct served_disk *disk)
{
    if (disk->member)
        member_close(disk->member);
    disk->member = NULL;
}

int served_disk_open(struct served_disk *disk, struct error *err)
{
    int status = backend_open(disk->backend, disk->path, &(struct member_options){0}, &disk->member, err);
    if (status)
        return status;
    status = fence_record_load(disk->sched, disk->member, &disk->record, err);
    if (status) {
        error_context(err, "%s", disk->path);
        served_disk_close(disk);
        return status;
    }
    const struct member_hazard *hazard = &disk->member->hazard;
    if (hazard->cause[0])
        log_line("disk %s is at risk: %s\n  Next: %s", disk->name, hazard->cause, hazard->remedy);
    disk->boot_id = random_id();
    disk->writer_session = 0;
    return 0;
}

/* The disk may have been replaced while no one used it, which only an I/O reveals. */
static int revive(struct served_disk *disk, struct error *err)
{
    uint8_t page[PAGE_BYTES];
    int status =
        disk->boot_id ? member_transfer(disk->sched, disk->member, MEMBER_READ, 0, page, sizeof page) : 0;
    if (status && status != EIO)
        mark_failed(disk, status);
    if (disk->boot_id)
        return 0;
    evict(disk, ENODEV);
    served_disk_close(disk);
    return served_disk_open(disk, err);
}

static bool same_authority(const struct fence *a, const struct fence *b)
{
    return memcmp(a->authority, b->authority, FENCE_AUTHORITY_BYTES) == 0;
}

static bool outranks(const struct fence *a, const struct fence *b)
{
    return same_authority(a, b) && a->term > b->term;
}

static int check_standing(const struct served_disk *disk, const struct claim *claim, struct error *err)
{
    bool locking = claim->access != ACCESS_PEEK;
    if (locking &&
        (outranks(&disk->record.fence, &claim->fence) || outranks(&disk->latest.fence, &claim->fence)))
        return error_set(err, ESTALE, "fenced: a newer owner than term %" PRIu64 " has taken the disk",
                         claim->fence.term);
    if (!claim->boot_id)
        return 0;
    if (claim->boot_id != disk->boot_id)
        return error_set(err, ENODEV, "the node has restarted, or opened the disk again");
    if (!locking || disk->latest.session == claim->session)
        return 0;
    if (disk->writer_session && disk->writer_session != claim->session)
        return error_set(err, ESTALE, "fenced: another gateway has written to the disk");
    return error_set(err, ENODEV, "another gateway has opened the disk meanwhile");
}

static int check_blank(const struct served_disk *disk, struct error *err)
{
    struct member *peek;
    struct member_options options = {.access = ACCESS_PEEK, .require_blank = true};
    int status = backend_open(disk->backend, disk->path, &options, &peek, err);
    if (!status)
        member_close(peek);
    return status;
}

static bool yields_to(const struct claim *holder, const struct claim *claim)
{
    return !holder || holder->session == claim->session || outranks(&claim->fence, &holder->fence);
}

static int persist(struct served_disk *disk, const struct fence *fence, struct error *err)
{
    if (disk->record.sequence && same_authority(&disk->record.fence, fence) &&
        disk->record.fence.term == fence->term)
        return 0;
    int status = fence_record_store(disk->sched, disk->member, &disk->record, fence, err);
    if (status)
        mark_failed(disk, status);
    return status;
}

static int clear_way(struct served_disk *disk, struct claim *claim, struct error *err)
{
    evict(disk, disk->holder && disk->holder->session == claim->session ? ENODEV : ESTALE);
    disk->latest = *claim;
    if (claim->access == ACCESS_WRITE && disk->record.sequence &&
        same_authority(&disk->record.fence, &claim->fence) && persist(disk, &claim->fence, err))
        return ENODEV;
    return 0;
}

static int refuse_busy(struct error *err)
{
    error_format(err, EBUSY, "in use: it is a member of an open pool, or the same disk is named twice");
    error_next(err, "choose another disk, or stop the gateway that uses this one");
    return EBUSY;
}

int served_disk_grant(struct served_disk *disk, struct claim *claim, bool require_blank, struct error *err)
{
    bool locking = claim->access != ACCESS_PEEK;
    uint64_t deadline = sched_now(disk->sched) + HOLDER_GRACE;
    while (locking && !yields_to(disk->holder, claim) && !check_standing(disk, claim, NULL) &&
           waitq_wait_until(&disk->changed, deadline)) {
    }
    turnstile_enter(&disk->changing);
    int status = revive(disk, err);
    if (!status)
        status = check_standing(disk, claim, err);
    if (!status && locking && !yields_to(disk->holder, claim))
        status = refuse_busy(err);
    if (!status && require_blank)
        status = check_blank(disk, err);
    if (!status && locking)
        status = clear_way(disk, claim, err);
    /* It may have failed during any of the waits, and a write that ended by timing out may still land. */
    if (!status && !disk->boot_id)
        status = error_set(err, ENODEV, "the disk has failed");
    if (!status && locking)
        disk->holder = claim;
    if (!status) {
        claim->disk = disk;
        claim->boot_id = disk->boot_id;
    }
    end_change(disk);
    return status;
}

void claim_release(struct claim *claim)
{
    if (claim->disk && claim->disk->holder == claim) {
        claim->disk->holder = NULL;
        waitq_wake(&claim->disk->changed);
    }
}

static int check_claim(const struct claim *claim, struct error *err)
{
    if (claim->revoked == ESTALE)
        return error_set(err, ESTALE, "fenced: a newer owner has taken the disk");
    if (claim->revoked || claim->boot_id != claim->disk->boot_id)
        return error_set(err, ENODEV, "the disk has to be opened again");
    return 0;
}

static bool changes_the_disk(enum member_op op)
{
    return op == MEMBER_WRITE || op == MEMBER_DISCARD;
}

static int check_request(const struct claim *claim, enum member_op op, uint64_t offset, size_t length,
                         struct error *err)
{
    uint64_t size = claim->disk->member->size_bytes;
    if (op == MEMBER_SYNC)
        return 0;
    if (!length || offset % PAGE_BYTES || length % PAGE_BYTES || offset > size || length > size - offset)
        return error_set(err, EINVAL, "not a range of whole pages within the disk");
    if (changes_the_disk(op) && claim->access != ACCESS_WRITE)
        return error_set(err, EROFS, "the disk was opened for reading");
    if (changes_the_disk(op) && offset < FENCE_AREA_END && offset + length > FENCE_AREA_START)
        return error_set(err, EINVAL, "the range from 64 KiB to 128 KiB is the node's own");
    return 0;
}

static int prepare_to_write(struct claim *claim, struct error *err)
{
    struct served_disk *disk = claim->disk;
    turnstile_enter(&disk->changing);
    int status = check_claim(claim, err);
    if (!status && !(status = persist(disk, &claim->fence, err)))
        disk->writer_session = claim->session;
    end_change(disk);
    return status;
}

int claim_perform(struct claim *claim, enum member_op op, uint64_t offset, void *buffer, size_t length,
                  struct error *err)
{
    struct served_disk *disk = claim->disk;
    int status = check_claim(claim, err);
    if (!status)
        status = check_request(claim, op, offset, length, err);
    if (!status && changes_the_disk(op) && disk->writer_session != claim->session)
        status = prepare_to_write(claim, err);
    /* A stream of peeks must not keep a new holder waiting for the disk to fall idle. */
    if (!status && claim->access == ACCESS_PEEK)
        turnstile_await_empty(&disk->changing);
    if (status || (status = check_claim(claim, err)))
        return status;
    disk->active_ios++;
    status = member_transfer(disk->sched, disk->member, op, offset, buffer, length);
    if (status == ENODEV || status == ETIMEDOUT || (status && op == MEMBER_SYNC))
        mark_failed(disk, status);
    if (--disk->active_ios == 0)
        waitq_wake(&disk->changed);
    return status ? error_set(err, status, "%s", strerror(status)) : 0;
}

/* As a change of the disk, so that no new holder's writes can overtake it. */
int claim_wipe_signatures(struct claim *claim, struct error *err)
{
    struct served_disk *disk = claim->disk;
    int status = check_claim(claim, err);
    status = status ? status : check_request(claim, MEMBER_WRITE, 0, PAGE_BYTES, err);
    status = status ? status : prepare_to_write(claim, err);
    if (status)
        return status;
    turnstile_enter(&disk->changing);
    status = check_claim(claim, err);
    status = status ? status : member_wipe_signatures(disk->member, err);
    if (status == ENODEV || status == ETIMEDOUT)
        mark_failed(disk, status);
    end_change(disk);
    return status;
}

/* As a change of the disk, so that it stays open. */
int claim_measure(struct claim *claim, uint64_t *size_bytes, struct error *err)
{
    struct served_disk *disk = claim->disk;
    turnstile_enter(&disk->changing);
    int status = check_claim(claim, err);
    status = status ? status : member_measure(disk->member, err);
    if (!status)
        *size_bytes = disk->member->size_bytes;
    end_change(disk);
    return status;
}

int claim_health(const struct claim *claim, struct member_health *health, struct error *err)
{
    int status = check_claim(claim, err);
    if (!status)
        *health = member_health(claim->disk->member);
    return status;
}
