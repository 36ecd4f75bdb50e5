/* The contract of member.h, asserted for every backend: what callers may ask, and how backends must answer.
 */
#include "reo/member.h"

static void check_request(const struct member_io *io)
{
    REQUIRE(io->done);
    if (io->op == MEMBER_SYNC)
        return;
    size_t length = 0;
    REQUIRE(io->iov_count > 0 && io->iov_count <= MEMBER_IOV_MAX);
    for (int i = 0; i < io->iov_count; i++) {
        const struct page *lent = io_lent_page(io, i);
        REQUIRE(io->iov[i].iov_len % PAGE_BYTES == 0);
        REQUIRE(!lent || (lent->bytes == io->iov[i].iov_base && io->iov[i].iov_len == PAGE_BYTES));
        length += io->iov[i].iov_len;
    }
    REQUIRE(length == io->length && length <= MEMBER_IO_BYTES_MAX);
    REQUIRE(io->offset % PAGE_BYTES == 0);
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
                                        .iov_count = length > 0,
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

void member_close(struct member *member)
{
    REQUIRE(member->outstanding == 0);
    member->ops->close(member);
}
