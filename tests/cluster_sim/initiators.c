/*
 * Initiators with a path through each gateway, set up as docs/clusters.md asks.
 *
 * One waits for an answer as long as its path shows signs of life. It gives the command up when the
 * connection ends or has been silent for PATH_PATIENCE, and then goes on at once, with newer data, by any
 * path.
 */
#include "tests/cluster_sim/world.h"

#define PATH_PATIENCE (5 * SECOND)
#define QUICK_PAUSE_MAX (20 * MILLISECOND)
#define POLL_PERIOD (100 * MILLISECOND)

static struct {
    struct group running;
    unsigned count;
    uint64_t pause_max; /* between two commands of one */
    uint64_t logins[INITIATORS_MAX][GATEWAYS_MAX];
    struct waitq write_sent;
    struct machine *last_written_through;
    bool stopping;
} initiators;

/* A command on its way. The last of its two users frees it. */
struct delivery {
    struct command command;
    struct reod *reod;
    unsigned users;
    uint64_t hang_ups; /* the gateway's, when it was sent */
    bool answered;
    struct waitq sender;
};

static void delivery_release(struct delivery *delivery)
{
    if (--delivery->users)
        return;
    free(delivery->command.data);
    free(delivery);
}

/* In the gateway. One that was paused finds it there even if the initiator has long given it up. */
static void arrive(void *argument)
{
    struct delivery *delivery = argument;
    struct reod *reod = delivery->reod;
    if (reod->hang_ups == delivery->hang_ups)
        front_submit(reod, &delivery->command);
    delivery->answered = !reod->process->dead && reod->hang_ups == delivery->hang_ups;
    if (!reod->process->dead)
        network_transit(reod->process->machine);
    waitq_wake(&delivery->sender);
    delivery_release(delivery);
}

static bool can_log_in(const struct machine *gateway)
{
    const struct process *process = gateway->process;
    bool listens = process && process->reod && process->reod->portal_open;
    return listens && network_is_clear(&world.machines[INITIATOR_MACHINE], gateway);
}

/* Waits. False if it has given the command up. */
static bool await_answer(struct delivery *delivery, const struct process *process)
{
    const struct machine *home = &world.machines[INITIATOR_MACHINE];
    for (uint64_t heard = true_now(); true_now() - heard < PATH_PATIENCE;) {
        bool clear = network_is_clear(home, process->machine);
        if (clear && delivery->answered)
            return true;
        bool hung_up = process->dead || !process->reod || process->reod->hang_ups != delivery->hang_ups;
        if (clear && hung_up)
            return false;
        bool alive = clear && process_is_awake(process);
        waitq_wait_until(&delivery->sender, true_now() + POLL_PERIOD);
        heard = alive ? true_now() : heard;
    }
    tally(SEEN_PATH_LEFT);
    return false;
}

static enum block_operation any_write(const struct slot *slot)
{
    return slot->issued == slot->acknowledged && one_in(4) ? BLOCK_COMPARE_AND_WRITE : BLOCK_WRITE;
}

/* Waits. Whether it was done. */
static bool perform(unsigned initiator, struct machine *gateway, struct slot *slot, bool writes)
{
    if (!can_log_in(gateway))
        return false;
    uint64_t *login = &initiators.logins[initiator][gateway->index - FIRST_GATEWAY];
    struct reod *reod = gateway->process->reod;
    struct delivery *delivery = must_alloc(sizeof *delivery);
    struct command *command = &delivery->command;
    *delivery = (struct delivery){.reod = reod, .users = 2, .hang_ups = reod->hang_ups};
    *command = (struct command){initiator, *login, slot, .operation = writes ? any_write(slot) : BLOCK_READ};
    waitq_init(&delivery->sender, world.outside->sched);
    uint64_t version = model_begin(command);
    note("i%u: %s %s byte %" PRIu64 " version %" PRIu64 " through %s%s", initiator, writes ? "write" : "read",
         slot->pool->name, slot->offset, version, gateway->name,
         command->operation == BLOCK_COMPARE_AND_WRITE ? ", if it compares" : "");
    group_spawn(&reod->calls, arrive, delivery);
    if (writes) {
        initiators.last_written_through = gateway;
        waitq_wake(&initiators.write_sent);
    }
    bool answered = await_answer(delivery, gateway->process);
    if (answered) {
        note("i%u: block_status %d", initiator, command->status);
        model_judge(command, version);
    } else {
        note("i%u: given up", initiator);
        ++*login;
    }
    bool done = answered && command->status == BLOCK_DONE;
    if (writes && !done)
        tally(SEEN_IN_DOUBT);
    delivery_release(delivery);
    return done;
}

/* Waits. After a failure it mostly tries again, at once and by any path. Returns whether there was one. */
static bool persist(unsigned initiator, struct machine **gateway, struct slot *slot, bool writes)
{
    bool failed = false;
    while (!perform(initiator, *gateway, slot, writes)) {
        failed = true;
        *gateway = any_gateway();
        bool has_path = can_log_in(*gateway);
        pass_time(below(has_path ? QUICK_PAUSE_MAX : POLL_PERIOD));
        if (initiators.stopping || (has_path && one_in(8)))
            break;
    }
    return failed;
}

/* It reads back what it had to write again, once the earlier tries have had time to land. */
static void run_initiator(void *argument)
{
    unsigned initiator = (uintptr_t)argument;
    struct machine *gateway = any_gateway();
    while (!initiators.stopping) {
        size_t index = one_in(3) ? initiator : below(one_in(2) ? SLOTS : initiators.count);
        struct slot *slot = &world.pools[below(world.pool_count)].slots[index];
        bool writes = index % initiators.count == initiator && !one_in(3);
        if (persist(initiator, &gateway, slot, writes) && writes) {
            pass_time(below(2 * SECOND));
            persist(initiator, &gateway, slot, false);
        }
        if (one_in(4))
            gateway = any_gateway();
        pass_time(below(one_in(4) ? QUICK_PAUSE_MAX : initiators.pause_max));
    }
}

void initiators_start(void)
{
    initiators.count = between(2, INITIATORS_MAX + 1);
    initiators.pause_max = initiators.count * (100 * MILLISECOND << below(3));
    initiators.stopping = false;
    memset(initiators.logins, 0, sizeof initiators.logins);
    waitq_init(&initiators.write_sent, world.outside->sched);
    group_init(&initiators.running, world.outside->sched);
    for (uintptr_t i = 0; i < initiators.count; i++)
        group_spawn(&initiators.running, run_initiator, (void *)i);
}

void initiators_stop(void)
{
    initiators.stopping = true;
    group_wait(&initiators.running);
}

struct machine *initiators_await_write(uint64_t delay)
{
    if (!waitq_wait_until(&initiators.write_sent, true_now() + 2 * SECOND))
        return any_gateway();
    struct machine *gateway = initiators.last_written_through;
    pass_time(delay);
    return gateway;
}

static void insist(struct machine *gateway, struct slot *slot, bool writes, uint64_t deadline)
{
    while (!perform(0, gateway, slot, writes) && true_now() < deadline)
        pass_time(POLL_PERIOD);
    if (true_now() >= deadline)
        fail("no service: %s cannot be %s through %s, though the faults have ended", slot->pool->name,
             writes ? "written" : "read", gateway->name);
}

void initiator_check_path(struct sim_pool *pool, struct machine *gateway, uint64_t deadline)
{
    struct slot *slot = &pool->slots[below(SLOTS)];
    insist(gateway, slot, false, deadline);
    insist(gateway, slot, true, deadline);
}

void initiator_read_all(struct sim_pool *pool, uint64_t deadline)
{
    for (size_t i = 0; i < SLOTS; i++)
        insist(any_gateway(), &pool->slots[i], false, deadline);
}
