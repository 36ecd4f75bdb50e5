#include "server/node/fence_record.h"
#include "tests/unit/backend/node_rig.h"

#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define FENCED(who, number) ((struct member_options){.fence = &(struct fence){{who}, number}})

static const struct member_options alone = {0}, peeking = {.access = ACCESS_PEEK};

static void round_trip(struct node_rig *node)
{
    struct rig *rig = node->rig;
    struct member *a = rig_open(rig, node->a, alone), *b = rig_open(rig, node->b, alone);
    CU_ASSERT(a->size_bytes == DISK_BYTES && strcmp(a->serial, b->serial) != 0);
    CU_ASSERT_STRING_EQUAL(a->domain, "127.0.0.1");
    CU_ASSERT_STRING_EQUAL(b->domain, "localhost");
    rig_exercise(rig, a);
    CU_ASSERT(rig_read(rig, b, 100, 0) == 0);
    CU_ASSERT(rig_write(rig, a, FENCE_AREA_START / PAGE_BYTES, 1) == EINVAL);
    CU_ASSERT(rig_write(rig, a, DISK_BYTES / PAGE_BYTES, 1) == EINVAL);

    CU_ASSERT(rig_refuses(rig, node->a, alone, EBUSY, "in use"));
    struct member *peek = rig_open(rig, node->a, peeking);
    CU_ASSERT(rig_write(rig, a, 0, 4) == 0 && rig_read(rig, peek, 0, 4) == 0);
    CU_ASSERT(rig_write(rig, peek, 0, 5) == EROFS);
    member_close(a);
    a = rig_open(rig, node->a, alone);
    member_close(a);
    member_close(b);
    member_close(peek);
}

TEST(a_remote_disk_gives_back_what_was_written_and_has_one_holder)
{
    node_rig_run(round_trip);
}

static void refusals(struct node_rig *node)
{
    struct rig *rig = node->rig;
    char location[MEMBER_LOCATION_BYTES];
    snprintf(location, sizeof location, "reo://127.0.0.1:%s/%s", node->endpoint.port, "../a");
    CU_ASSERT(rig_refuses(rig, location, alone, ENOENT, "serves no disk"));
    CU_ASSERT(rig_refuses(rig, "reo://127.0.0.1:1", alone, EINVAL, "HOST:PORT/DISK"));
    CU_ASSERT(rig_refuses(rig, "reo://127.0.0.1:99999/a", alone, EINVAL, "not an address"));
    CU_ASSERT(rig_refuses(rig, "reo://[::1/a", alone, EINVAL, "not an address"));
    rig_make_swap(node->path);
    CU_ASSERT(rig_refuses(rig, node->a, (struct member_options){.require_blank = true}, EPERM, "(swap)"));
    rpc_server_stop(node->server);
    node->server = NULL;
    CU_ASSERT(rig_refuses(rig, node->a, alone, EHOSTUNREACH, "refused"));
}

TEST(a_bad_location_or_disk_is_named)
{
    node_rig_run(refusals);
}

static void fencing(struct node_rig *node)
{
    struct rig *rig = node->rig;
    struct member *old = rig_open(rig, node->a, FENCED(1, 5));
    CU_ASSERT(rig_write(rig, old, 0, 5) == 0);
    CU_ASSERT(rig_refuses(rig, node->a, FENCED(1, 5), EBUSY, "in use"));
    CU_ASSERT(rig_refuses(rig, node->a, FENCED(2, 9), EBUSY, "in use"));
    struct member *new = rig_open(rig, node->a, FENCED(1, 6));
    CU_ASSERT(rig_write(rig, old, 0, 0xbb) == ESTALE && rig_read(rig, new, 0, 5) == 0);
    member_close(old);
    member_close(new);

    /* Term 6 has not written, and one copy of its record is then damaged. */
    put_at(node->path, FENCE_AREA_START + 36, "torn", 4);
    node_rig_restart(node);
    CU_ASSERT(rig_refuses(rig, node->a, FENCED(1, 5), ESTALE, "fenced"));
    new = rig_open(rig, node->a, FENCED(1, 6));
    member_close(new);
}

TEST(a_higher_term_fences_a_lower_one_also_after_a_restart)
{
    node_rig_run(fencing);
}

struct flood {
    struct rig *rig;
    struct member *member;
    uint8_t acknowledged;
    int status;
};

static void write_until_refused(void *argument)
{
    struct flood *flood = argument;
    while (!(flood->status = rig_write(flood->rig, flood->member, 0, flood->acknowledged + 1)))
        flood->acknowledged++;
}

static void late_writes(struct node_rig *node)
{
    struct rig *rig = node->rig;
    for (uint64_t term = 1; term < 40; term += 2) {
        struct flood flood = {rig, rig_open(rig, node->a, FENCED(1, term)), 0, 0};
        struct group group;
        uint8_t seen[PAGE_BYTES];
        CU_ASSERT(rig_write(rig, flood.member, 0, 0) == 0);
        group_init(&group, rig->sched);
        group_spawn(&group, write_until_refused, &flood);
        struct member *new = rig_open(rig, node->a, FENCED(1, term + 1));
        CU_ASSERT(member_transfer(rig->sched, new, MEMBER_READ, 0, seen, sizeof seen) == 0);
        group_wait(&group);
        CU_ASSERT(flood.status == ESTALE && seen[0] == flood.acknowledged);
        CU_ASSERT(rig_read(rig, new, 0, seen[0]) == 0);
        member_close(flood.member);
        member_close(new);
    }
}

TEST(no_write_of_the_old_owner_lands_after_the_fence)
{
    node_rig_run(late_writes);
}

static void stranger(struct node_rig *node)
{
    struct stat file;
    struct member *member = rig_open(node->rig, node->a, FENCED(1, 7));
    CU_ASSERT(rig_read(node->rig, member, 0, 0) == 0);
    member_close(member);
    CU_ASSERT(stat(node->path, &file) == 0 && file.st_blocks == 0);
}

TEST(a_disk_that_is_only_looked_at_is_left_untouched)
{
    node_rig_run(stranger);
}

static void break_connections(void *argument)
{
    struct node_rig *node = argument;
    for (int turn = 0; turn < 8; turn++)
        fiber_yield(node->rig->sched);
    node_rig_reset_connections(node);
}

static void reconnection(struct node_rig *node)
{
    struct rig *rig = node->rig;
    struct member *member = rig_open(rig, node->a, alone);
    fiber_spawn(rig->sched, break_connections, node);
    rig_exercise(rig, member);
    node_rig_restart(node);
    CU_ASSERT(rig_sync(rig, member) == ENODEV && rig_write(rig, member, 0, 1) == ENODEV);
    member_close(member);

    member = rig_open(rig, node->a, alone);
    node_rig_reset_connections(node);
    struct member *other = rig_open(rig, node->a, alone);
    CU_ASSERT(rig_write(rig, other, 0, 2) == 0);
    member_close(other);
    CU_ASSERT(rig_write(rig, member, 0, 3) == ESTALE);
    member_close(member);
}

TEST(a_session_resumes_unless_the_node_restarted_or_another_wrote)
{
    node_rig_run(reconnection);
}

static void replaced_disk(struct node_rig *node)
{
    struct rig *rig = node->rig;
    struct member *old = rig_open(rig, node->a, alone);
    CU_ASSERT(rig_write(rig, old, 0, 1) == 0);
    NEED(unlink(node->path) == 0);
    CU_ASSERT(rig_refuses(rig, node->a, alone, ENOENT, "No such file"));
    rig_disk(rig, "a", node->path);
    struct member *new = rig_open(rig, node->a, alone);
    CU_ASSERT(rig_write(rig, old, 0, 1) == ENODEV && rig_read(rig, new, 0, 0) == 0);
    member_close(old);
    member_close(new);
}

TEST(a_replaced_disk_is_served_afresh_and_not_to_the_old_session)
{
    node_rig_run(replaced_disk);
}

static int (*honest_serve)(void *, struct rpc_exchange *);
static struct sched *slow_sched;

static int serve_badly(void *connection, struct rpc_exchange *exchange)
{
    if (exchange->request->body_case == WIRE__REQUEST__BODY_SYNC)
        fiber_sleep(slow_sched, 2500 * MILLISECOND);
    int status = honest_serve(connection, exchange);
    exchange->reply_bulk_bytes /= 2;
    return status;
}

static void bad_node(struct node_rig *node)
{
    honest_serve = node->service.serve;
    slow_sched = node->rig->sched;
    node->service.serve = serve_badly;
    node_rig_reset_connections(node);
    struct member *member = rig_open(node->rig, node->a, alone);
    CU_ASSERT(rig_sync(node->rig, member) == 0);
    CU_ASSERT(rig_read(node->rig, member, 0, 0) == EPROTO);
    member_close(member);
}

TEST(a_slow_node_is_waited_for_but_a_short_reply_is_refused)
{
    node_rig_run(bad_node);
}

static int discard_page(struct rig *rig, struct member *member, uint64_t page)
{
    return member_transfer(rig->sched, member, MEMBER_DISCARD, page * PAGE_BYTES, NULL, PAGE_BYTES);
}

static void discards_and_growth(struct node_rig *node)
{
    struct rig *rig = node->rig;
    struct member *old = rig_open(rig, node->a, FENCED(1, 5)), *peek = rig_open(rig, node->a, peeking);
    CU_ASSERT(old->discards && rig_write(rig, old, 100, 7) == 0 && rig_write(rig, old, 101, 7) == 0);
    CU_ASSERT(discard_page(rig, old, 100) == 0 && rig_read(rig, old, 100, 0) == 0);
    CU_ASSERT(discard_page(rig, old, FENCE_AREA_START / PAGE_BYTES) == EINVAL);
    CU_ASSERT(discard_page(rig, old, DISK_BYTES / PAGE_BYTES) == EINVAL);
    CU_ASSERT(discard_page(rig, peek, 101) == EROFS);
    struct member *new = rig_open(rig, node->a, FENCED(1, 6));
    CU_ASSERT(discard_page(rig, old, 101) == ESTALE && rig_read(rig, new, 101, 7) == 0);

    NEED(truncate(node->path, 2 * DISK_BYTES) == 0);
    CU_ASSERT(member_measure(new, &rig->err) == 0 && new->size_bytes == 2 * DISK_BYTES);
    CU_ASSERT(rig_write(rig, new, DISK_BYTES / PAGE_BYTES, 1) == 0);
    CU_ASSERT(member_health(new).awaited); /* and it is closed with the question open */
    member_close(old);
    member_close(peek);
    member_close(new);
}

TEST(a_discard_is_fenced_as_a_write_is_and_a_disk_can_grow)
{
    node_rig_run(discards_and_growth);
}
