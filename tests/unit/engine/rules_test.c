/* The rules that the engine enforces on itself. Each breach runs in a child process, which must be stopped.
 */
#include "reo/volume/catalogue.h"
#include "tests/unit/engine/rig.h"

#include <signal.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

/* Whether `breach` stops the program at an assertion that has these words. */
static bool stops_at(struct rig *rig, void (*breach)(struct rig *), const char *words)
{
    int errors[2], status;
    char text[512] = "";
    MUST(pipe(errors) == 0);
    fflush(NULL);
    pid_t child = fork();
    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0});
        dup2(errors[1], STDERR_FILENO);
        breach(rig);
        _exit(0);
    }
    close(errors[1]);
    MUST(waitpid(child, &status, 0) == child);
    MUST(read(errors[0], text, sizeof text - 1) >= 0);
    close(errors[0]);
    return WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT && strstr(text, words);
}

static void sleep_in_txn(struct rig *rig)
{
    txn_begin(&rig->pool->store);
    fiber_sleep(rig->sched, 1);
}

static void look_up_in_txn(struct rig *rig)
{
    struct txn *txn = txn_begin(&rig->pool->store);
    struct key key = key_make(KEY_LOST, 0, 1, 0);
    txn_put_number(txn, key, 0);
    tree_get(rig->pool->store.tree, key, &(struct value){0}); /* it is in the delta, and would not wait */
}

static void take_free_lock_in_txn(struct rig *rig)
{
    txn_begin(&rig->pool->store);
    lock_take(&rig->pool->sharing_lock, LOCK_EXCLUSIVE);
}

static void change_after_commit(struct rig *rig)
{
    struct txn *txn = txn_begin(&rig->pool->store);
    txn_commit(txn);
    txn_delete(txn, key_make(KEY_LOST, 0, 1, 0));
}

static void nest_txns(struct rig *rig)
{
    txn_begin(&rig->pool->store);
    txn_begin(&rig->pool->store);
}

SCENARIO(a_transaction_never_waits_and_ends_with_its_commit)
{
    create_pool(rig, "mirror", 2, 0);
    CU_ASSERT(stops_at(rig, sleep_in_txn, "fiber_may_wait"));
    CU_ASSERT(stops_at(rig, look_up_in_txn, "fiber_may_wait"));
    CU_ASSERT(stops_at(rig, take_free_lock_in_txn, "fiber_may_wait"));
    CU_ASSERT(stops_at(rig, change_after_commit, "txn->open"));
    CU_ASSERT(stops_at(rig, nest_txns, "waits_forbidden"));
}

static void lock_in_order(struct rig *rig)
{
    lock_take(&rig->pool->gate, LOCK_SHARED);
    key_lock(&rig->pool->catalogue->chunks, 1, LOCK_SHARED);
    key_lock(&rig->pool->catalogue->chunks, 2, LOCK_SHARED);
    lock_take(&rig->pool->sharing_lock, LOCK_EXCLUSIVE);
}

static void lock_earlier_rank(struct rig *rig)
{
    lock_take(&rig->pool->sharing_lock, LOCK_EXCLUSIVE);
    lock_take(&rig->pool->gate, LOCK_SHARED);
}

/* It would hang as soon as someone asked for the gate exclusively in between. */
static void share_twice(struct rig *rig)
{
    lock_take(&rig->pool->gate, LOCK_SHARED);
    lock_take(&rig->pool->gate, LOCK_SHARED);
}

static void lock_earlier_key(struct rig *rig)
{
    key_lock(&rig->pool->catalogue->chunks, 2, LOCK_SHARED);
    key_lock(&rig->pool->catalogue->chunks, 1, LOCK_SHARED);
}

static int take_gate_in_helper(void *argument, size_t index)
{
    struct rig *rig = argument;
    if (index == 0)
        fiber_sleep(rig->sched, MILLISECOND); /* so the next runs in a helper */
    else
        lock_take(&rig->pool->gate, LOCK_SHARED);
    return 0;
}

static void lock_earlier_rank_in_helper(struct rig *rig)
{
    lock_take(&rig->pool->sharing_lock, LOCK_EXCLUSIVE);
    fibers_each(rig->sched, 2, take_gate_in_helper, rig);
}

static void take_gate(void *argument)
{
    struct rig *rig = argument;
    lock_take(&rig->pool->gate, LOCK_SHARED);
}

static void end_with_lock(struct rig *rig)
{
    fiber_spawn(rig->sched, take_gate, rig);
    fiber_sleep(rig->sched, MILLISECOND);
}

SCENARIO(locks_are_taken_in_one_order_even_while_they_are_free)
{
    create_pool(rig, "mirror", 2, 0);
    CU_ASSERT(!stops_at(rig, lock_in_order, ""));
    CU_ASSERT(stops_at(rig, lock_earlier_rank, "holds_later_rank"));
    CU_ASSERT(stops_at(rig, share_twice, "holds_later_key"));
    CU_ASSERT(stops_at(rig, lock_earlier_key, "holds_later_key"));
    CU_ASSERT(stops_at(rig, lock_earlier_rank_in_helper, "holds_later_rank"));
    CU_ASSERT(stops_at(rig, end_with_lock, "locks.ranks"));
}

static void read_askew(struct rig *rig)
{
    uint8_t page[PAGE_BYTES];
    member_transfer(rig->sched, new_member(rig), MEMBER_READ, 512, page, sizeof page);
}

static void ignore_answer(struct member_io *io)
{
    (void)io;
}

static void close_while_busy(struct rig *rig)
{
    struct member *member = new_member(rig);
    member_submit(member, &(struct member_io){.op = MEMBER_SYNC, .done = ignore_answer});
    member_close(member);
}

static void answer_at_once(struct member *member, struct member_io *io)
{
    (void)member;
    io->done(io);
}

static void use_hasty_backend(struct rig *rig)
{
    struct member member = {.ops = &(struct member_ops){.submit = answer_at_once}};
    member_transfer(rig->sched, &member, MEMBER_SYNC, 0, NULL, 0);
}

SCENARIO(callers_and_backends_are_held_to_the_member_contract)
{
    CU_ASSERT(stops_at(rig, read_askew, "offset"));
    CU_ASSERT(stops_at(rig, close_while_busy, "member->outstanding"));
    CU_ASSERT(stops_at(rig, use_hasty_backend, "submitting"));
}
