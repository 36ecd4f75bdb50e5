/*
 * Faults that are timed to work together, as chance hardly ever arranges.
 *
 * Most hold a write up somewhere, make its initiator leave that path and write newer data by another, and
 * then let the write go. Each begins just as a gateway has got a write.
 */
#include "tests/cluster_sim/world.h"

#define STEPS_MAX 4

enum victim_role {
    NOBODY,
    ENTRY, /* the gateway that has got the write */
    OWNER,
    ETCD,
    INITIATORS,
    ONE_NODE,
    OTHER_NODES,
    ALL_NODES,
};

struct milliseconds {
    unsigned least, most;
};

struct ambush_step {
    enum fault_kind kind;
    enum victim_role role;
    struct milliseconds start, duration;
};

static const struct ambush_step ambushes[][STEPS_MAX] = {
    /* The write is held in the network, between two gateways. */
    {{FAULT_ISOLATE, ENTRY, {0, 0}, {5000, 7000}}},
    {{FAULT_ISOLATE, ENTRY, {0, 0}, {5000, 6500}}, {FAULT_PAUSE, OWNER, {0, 1000}, {2000, 3500}}},
    {{FAULT_CUT_FROM_GATEWAYS, ENTRY, {0, 0}, {0, 7000}}, {FAULT_PAUSE, ENTRY, {0, 1000}, {3000, 7000}}},
    {{FAULT_CUT_FROM_GATEWAYS, ENTRY, {0, 0}, {0, 4000}}, {FAULT_CRASH, ENTRY, {0, 1000}, {0, 4000}}},
    {{FAULT_CUT_FROM_GATEWAYS, ENTRY, {0, 0}, {0, 4000}}, {FAULT_RESTART, ENTRY, {0, 100}, {0, 4000}}},
    /* It is held in a gateway that stands still halfway through stopping. */
    {{FAULT_CUT_FROM_ETCD, ENTRY, {0, 0}, {3000, 8000}},
     {FAULT_RESTART, ENTRY, {300, 300}, {0, 4000}},
     {FAULT_PAUSE, ENTRY, {301, 400}, {5500, 7000}}},
    /* It is held in an owner that waits for etcd. */
    {{FAULT_ETCD_DOWN, ETCD, {0, 0}, {10000, 11000}},
     {FAULT_ISOLATE, INITIATORS, {4000, 4500}, {5200, 5400}}},
    /* It is held in a new owner that waits for its nodes. */
    {{FAULT_CRASH, OWNER, {0, 0}, {0, 1000}},
     {FAULT_ISOLATE, ALL_NODES, {0, 0}, {12000, 13000}},
     {FAULT_ISOLATE, INITIATORS, {0, 0}, {6000, 6200}},
     {FAULT_ISOLATE, INITIATORS, {6300, 6500}, {5200, 5400}}},
    /* The owner is told that its lease is renewed, and it is not. */
    {{FAULT_DEPOSED_LEADER, OWNER, {0, 0}, {2000, 3000}}},
    /* A member misses writes, and is then the only one that the next owner finds. */
    {{FAULT_CRASH, ONE_NODE, {0, 0}, {4500, 5000}},
     {FAULT_CRASH, OWNER, {4000, 4500}, {0, 1000}},
     {FAULT_CRASH, OTHER_NODES, {4500, 5000}, {6000, 8000}}},
};

struct ambusher {
    const struct ambush_step *step;
    struct machine *victim;
};

static uint64_t any_time(struct milliseconds range)
{
    return between(range.least * MILLISECOND, range.most * MILLISECOND + 1);
}

static void take_step(void *argument)
{
    struct ambusher ambusher = *(struct ambusher *)argument;
    free(argument);
    pass_time(any_time(ambusher.step->start));
    fault_strike(ambusher.step->kind, ambusher.victim, any_time(ambusher.step->duration));
}

void ambush_run(void *unused)
{
    (void)unused;
    const struct ambush_step *steps = ambushes[below(COUNT_OF(ambushes))];
    const struct machine *entry = initiators_await_write(10 * MICROSECOND), *owner = etcd_owner(world.pools);
    uint64_t nodes = (BIT(world.node_count) - 1) << FIRST_NODE;
    const uint64_t victims[] = {[NOBODY] = 0,
                                [ENTRY] = BIT(entry->index),
                                [OWNER] = owner ? BIT(owner->index) : 0,
                                [ETCD] = BIT(ETCD_MACHINE),
                                [INITIATORS] = BIT(INITIATOR_MACHINE),
                                [ONE_NODE] = BIT(FIRST_NODE),
                                [OTHER_NODES] = nodes & ~BIT(FIRST_NODE),
                                [ALL_NODES] = nodes};
    struct group ambushers;
    group_init(&ambushers, world.outside->sched);
    for (const struct ambush_step *step = steps; step < steps + STEPS_MAX; step++) {
        BITS_EACH (index, victims[step->role]) {
            struct ambusher *ambusher = must_alloc(sizeof *ambusher);
            *ambusher = (struct ambusher){step, &world.machines[index]};
            group_spawn(&ambushers, take_step, ambusher);
        }
    }
    group_wait(&ambushers);
}
