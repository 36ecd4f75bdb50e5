/* The contract of member.h, asserted for every backend: what callers may ask, and how backends must answer.
 */
#include "reo/member.h"

static void check_request(const struct member_io *io)
{
    REQUIRE(io->done);
    if (io->op == MEMBER_SYNC)
        return;
    REQUIRE(io->offset % PAGE_BYTES == 0);
    if (io->op == MEMBER_DISCARD) {
        REQUIRE(!io->iov_count && io->length % PAGE_BYTES == 0);
        REQUIRE(io->length > 0 && io->length <= MEMBER_DISCARD_BYTES_MAX);
        return;
    }
    size_t length = 0;
    REQUIRE(io->iov_count > 0 && io->iov_count <= MEMBER_IOV_MAX);
    for (int i = 0; i < io->iov_count; i++) {
        const struct page *lent = io_lent_page(io, i);
        REQUIRE(io->iov[i].iov_len % PAGE_BYTES == 0);
        REQUIRE(!lent || (lent->bytes == io->iov[i].iov_base && io->iov[i].iov_len == PAGE_BYTES));
        length += io->iov[i].iov_len;
    }
    REQUIRE(length == io->length && length <= MEMBER_IO_BYTES_MAX);
}

static void check_answer(struct member_io *io)
{
    struct member *member = io->submitted.to;
    REQUIRE(member);                   /* it ends once */
    REQUIRE(member->submitting != io); /* and never inside submit */
    REQUIRE(io->status >= 0);
    member->outstanding--;
    io->submitted.to = NULL;
    io->done = io->submitted.done;
    io->done(io);
}

void member_submit(struct member *member, struct member_io *io)
{
    check_request(io);
    REQUIRE(io->done != check_answer); /* it is not outstanding already */
    io->submitted.to = member;
    io->submitted.done = io->done;
    io->done = check_answer;
    member->outstanding++;
    member->submitting = io;
    member->ops->submit(member, io);
    member->submitting = NULL;
}

struct awaited_io {
    struct member_io io;
    struct group group;
};

static void awaited_done(struct member_io *io)
{
    group_done(&CONTAINER_OF(io, struct awaited_io, io)->group);
}

int member_transfer(struct sched *sched, struct member *member, enum member_op op, uint64_t offset,
                    void *bytes, size_t length)
{
    struct iovec segment = {bytes, length};
    struct awaited_io awaited = {.io = {.op = op,
                                        .offset = offset,
                                        .iov = &segment,
                                        .iov_count = length > 0 && op != MEMBER_DISCARD,
                                        .length = length,
                                        .done = awaited_done}};
    group_init(&awaited.group, sched);
    group_add(&awaited.group);
    member_submit(member, &awaited.io);
    group_wait(&awaited.group);
    return awaited.io.status;
}

void member_abandon(struct member *member)
{
    if (member->ops->abandon)
        member->ops->abandon(member);
}

int member_wipe_signatures(struct member *member, struct error *err)
{
    REQUIRE(member->outstanding == 0);
    return member->ops->wipe_signatures ? member->ops->wipe_signatures(member, err) : 0;
}

int member_measure(struct member *member, struct error *err)
{
    if (!member->ops->measure)
        return error_set(err, ENOTSUP, "its size cannot be measured while it is open");
    uint64_t before = member->size_bytes;
    int status = member->ops->measure(member, err);
    REQUIRE(member->size_bytes >= before && member->size_bytes % PAGE_BYTES == 0);
    return status;
}

struct member_health member_health(struct member *member)
{
    if (!member->ops->health)
        return (struct member_health){.finding = "this kind of member does not report it"};
    return member->ops->health(member);
}

void member_close(struct member *member)
{
    REQUIRE(member->outstanding == 0);
    member->ops->close(member);
}
