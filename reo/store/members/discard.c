/*
 * Discards on members, one at a time on each.
 *
 * A discard that overtook a write would destroy it. So from discard_begin on, a write to the same pages waits
 * until the discard has ended, whoever makes it. If it ends only because its member was given up, the member
 * is out of service, and the backend keeps later I/O behind it; see member.h.
 *
 * Neither its own time nor that of a read behind it makes a member slow, and one that is refused is no error
 * of it. Discards pass the cipher by, since they have no data.
 */
#include "reo/store/members/state.h"

uint64_t disks_that_discard(const struct members *members)
{
    uint64_t disks = 0;
    BITS_EACH (i, members->live)
        disks |= members->disks[i].member->discards ? BIT(i) : 0;
    return disks;
}

static void discard_done(struct member_io *io)
{
    struct disk *disk = CONTAINER_OF(io, struct disk, discarding.io);
    struct members *members = disk->discarding.members;
    unsigned index = (unsigned)(disk - members->disks);
    if (!io->status) {
        disk->discarded_bytes += io->length;
    } else if (io->status == ESTALE) {
        store_stop(members->store, "another gateway has taken it over");
    } else if (io->status == ENODEV || io->status == ETIMEDOUT || io->status == EPROTO) {
        store_reached(members->store, "discard cut short");
        if (disk_is_live(members, index))
            disk_drop(members, index, strerror(io->status));
    } else if (io->status != ENOSPC) { /* a full file system may lack the room to note a hole */
        disk->member->discards = false;
    }
    disk->discarded_at = store_now(members->store);
    disk->borrowers--;
    members->discarding &= ~BIT(index);
    waitq_wake(&members->discarded);
    if (!disk_is_live(members, index))
        waitq_wake(&members->store->events); /* the monitor closes it */
}

bool discard_begin(struct members *members, unsigned index, uint64_t offset, size_t length)
{
    struct disk *disk = &members->disks[index];
    REQUIRE(!members->store->read_only && disk_is_live(members, index));
    REQUIRE(offset >= slab_offset(members->store->format, 0));
    if (members->store->stopped || members->discarding & BIT(index))
        return false;
    disk->discarding = (struct discarding){
        .io = {.op = MEMBER_DISCARD, .offset = offset, .length = length, .done = discard_done},
        .members = members};
    disk->discarded_at = NEVER;
    disk->borrowers++;
    members->discarding |= BIT(index);
    member_submit(disk->member, &disk->discarding.io);
    return true;
}

void discards_wait(struct members *members)
{
    while (members->discarding)
        waitq_wait(&members->discarded);
}

bool discard_overlaps(const struct members *members, unsigned index, uint64_t offset, uint64_t length)
{
    const struct member_io *io = &members->disks[index].discarding.io;
    return members->discarding & BIT(index) && offset < io->offset + io->length &&
           io->offset < offset + length;
}

static bool any_overlaps(const struct members *members, const struct transfer *transfers, size_t count)
{
    for (size_t i = 0; members->discarding && i < count; i++) {
        const struct transfer *write = &transfers[i];
        if (discard_overlaps(members, write->disk, write->offset, (uint64_t)write->pages * PAGE_BYTES))
            return true;
    }
    return false;
}

void discards_outwait(struct members *members, const struct transfer *transfers, size_t count)
{
    while (any_overlaps(members, transfers, count))
        waitq_wait(&members->discarded);
}
