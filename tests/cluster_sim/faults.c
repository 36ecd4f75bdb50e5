/* Faults. Each is a fiber that begins one, waits and ends it, whatever the others do meanwhile. */
#include "tests/cluster_sim/world.h"

#define WAVE_FAULTS_MAX 4
#define POLL_PERIOD (100 * MILLISECOND)
#define EVERYONE (BIT(MACHINES) - 1)

struct blow {
    struct machine *victim;
    uint64_t duration;
};

static struct machine *last_victim; /* of this wave */

static bool is_gateway(const struct machine *machine)
{
    return machine->index < FIRST_NODE;
}

static void set_cuts(struct machine *victim, uint64_t outward, uint64_t inward, bool cut)
{
    BITS_EACH (other, outward)
        (cut ? network_cut : network_heal)(victim, &world.machines[other]);
    BITS_EACH (other, inward)
        (cut ? network_cut : network_heal)(&world.machines[other], victim);
}

static void cut_off(const struct blow *blow, uint64_t outward, uint64_t inward)
{
    note("   machines %#" PRIx64 " do not hear it, and it does not hear %#" PRIx64, outward, inward);
    set_cuts(blow->victim, outward, inward, true);
    pass_time(blow->duration);
    set_cuts(blow->victim, outward, inward, false);
}

static void isolate(const struct blow *blow)
{
    cut_off(blow, EVERYONE, EVERYONE);
}

static void partition(const struct blow *blow)
{
    uint64_t others = below(BIT(MACHINES));
    cut_off(blow, one_in(4) ? 0 : others, one_in(4) ? 0 : others);
}

static void cut_from_etcd(const struct blow *blow)
{
    cut_off(blow, one_in(4) ? 0 : BIT(ETCD_MACHINE), BIT(ETCD_MACHINE));
}

static void cut_from_gateways(const struct blow *blow)
{
    cut_off(blow, BIT(FIRST_NODE) - 1, 0);
}

/* At worst it steps down just after a renewal, the next read is answered, and then nothing is. */
static void meet_deposed_leader(const struct blow *blow)
{
    struct machine *victim = blow->victim;
    bool worst = one_in(2);
    victim->deposed_leaders++;
    pass_time(blow->duration);
    uint64_t renewals = victim->false_renewals, deadline = true_now() + 2 * SECOND;
    while (worst && victim->false_renewals == renewals &&
           waitq_wait_until(&world.machines[ETCD_MACHINE].sent, deadline)) {
    }
    victim->deposed_leaders--;
    if (!worst)
        return;
    pass_time(10 * MILLISECOND);
    cut_from_etcd(blow);
}

static void add_lag(const struct blow *blow, uint64_t lag)
{
    blow->victim->lag += lag;
    pass_time(blow->duration);
    blow->victim->lag -= lag;
}

static void slow_down(const struct blow *blow)
{
    add_lag(blow, below(300 * MILLISECOND));
}

static void reset_connections(const struct blow *blow)
{
    if (blow->victim->process)
        network_reset(blow->victim->process, between(1, 4));
}

static void pause_process(const struct blow *blow)
{
    struct process *process = blow->victim->process;
    if (!process)
        return;
    process->pauses++;
    pass_time(blow->duration);
    if (!process->dead)
        process->pauses--;
}

static void keep_down(const struct blow *blow)
{
    struct machine *machine = blow->victim;
    machine->outages++;
    pass_time(blow->duration);
    while (machine->process)
        pass_time(POLL_PERIOD);
    if (--machine->outages == 0)
        process_start(machine);
}

static void crash(const struct blow *blow)
{
    if (blow->victim->process)
        process_kill(blow->victim->process);
    keep_down(blow);
}

static void restart(const struct blow *blow)
{
    if (blow->victim->process)
        process_stop(blow->victim->process);
    keep_down(blow);
}

static void cut_power(const struct blow *blow)
{
    struct machine *machine = blow->victim;
    set_cuts(machine, EVERYONE, EVERYONE, true);
    for (size_t i = 0; i < POOLS_MAX && machine->disks[i]; i++)
        sim_disk_cut_power(machine->disks[i]);
    crash(blow);
    set_cuts(machine, EVERYONE, EVERYONE, false);
}

static void stop_etcd(const struct blow *blow)
{
    etcd_set_down(true);
    pass_time(blow->duration);
    etcd_set_down(false);
}

static void fill_etcd(const struct blow *blow)
{
    etcd_set_full(true);
    pass_time(blow->duration);
    etcd_set_full(false);
}

static void slow_etcd(const struct blow *blow)
{
    add_lag(blow, below(2500 * MILLISECOND));
}

static void call_drain(struct reod *reod, void *name)
{
    (void)cluster_operations.drain(reod->registry.cluster, name, true, NULL);
}

static void call_resume(struct reod *reod, void *name)
{
    (void)cluster_operations.drain(reod->registry.cluster, name, false, NULL);
}

/* Either call may fail. Service does not depend on them. */
static void drain(const struct blow *blow)
{
    gateway_call(any_gateway(), call_drain, blow->victim->name);
    pass_time(blow->duration);
    gateway_call(any_gateway(), call_resume, blow->victim->name);
}

enum fault_aim {
    AT_ANY,
    AT_GATEWAY,
    AT_ETCD,
};

static const struct {
    const char *name;
    void (*run)(const struct blow *blow);
    enum fault_aim aim;
    unsigned weight; /* in a random choice */
} kinds[FAULT_KINDS] = {
    [FAULT_ISOLATE] = {"isolate", isolate, AT_ANY, 3},
    [FAULT_PARTITION] = {"partition", partition, AT_ANY, 4},
    [FAULT_CUT_FROM_ETCD] = {"cut from etcd", cut_from_etcd, AT_GATEWAY, 3},
    [FAULT_CUT_FROM_GATEWAYS] = {"cut from the other gateways", cut_from_gateways, AT_GATEWAY, 1},
    [FAULT_DEPOSED_LEADER] = {"put a deposed leader before", meet_deposed_leader, AT_GATEWAY, 1},
    [FAULT_LAG] = {"slow down", slow_down, AT_ANY, 1},
    [FAULT_RESET] = {"reset connections of", reset_connections, AT_ANY, 2},
    [FAULT_PAUSE] = {"pause", pause_process, AT_ANY, 5},
    [FAULT_CRASH] = {"crash", crash, AT_ANY, 3},
    [FAULT_RESTART] = {"restart", restart, AT_ANY, 2},
    [FAULT_POWER_CUT] = {"cut the power of", cut_power, AT_ANY, 2},
    [FAULT_ETCD_DOWN] = {"stop", stop_etcd, AT_ETCD, 2},
    [FAULT_ETCD_FULL] = {"fill", fill_etcd, AT_ETCD, 2},
    [FAULT_ETCD_SLOW] = {"slow down", slow_etcd, AT_ETCD, 1},
    [FAULT_DRAIN] = {"drain", drain, AT_GATEWAY, 1},
};

void fault_strike(enum fault_kind kind, struct machine *victim, uint64_t duration)
{
    note("== %s %s for %.3f s", kinds[kind].name, victim->name, (double)duration / SECOND);
    kinds[kind].run(&(struct blow){victim, duration});
    note("== end of: %s %s", kinds[kind].name, victim->name);
}

static enum fault_kind any_kind(void)
{
    unsigned total = 0;
    enum fault_kind kind = 0;
    for (size_t i = 0; i < FAULT_KINDS; i++)
        total += kinds[i].weight;
    for (uint64_t rest = below(total); rest >= kinds[kind].weight; kind++)
        rest -= kinds[kind].weight;
    return kind;
}

static struct machine *any_victim(enum fault_aim aim)
{
    if (last_victim && is_gateway(last_victim) && one_in(4))
        return last_victim;
    if (aim == AT_ANY && one_in(3))
        return &world.machines[FIRST_NODE + below(world.node_count)];
    struct machine *owner = etcd_owner(&world.pools[below(world.pool_count)]);
    return owner && one_in(2) ? owner : any_gateway();
}

/* Most are near the lease and the times after which a connection or a path is given up. */
static uint64_t any_duration(void)
{
    if (one_in(4))
        return below(2 * SECOND);
    return one_in(8) ? between(7 * SECOND, 13 * SECOND) : between(3 * SECOND, 7 * SECOND);
}

/* Processes are idle nearly all the time, so most faults wait until the victim has just sent something. */
static void aim_at(struct machine *victim)
{
    uint64_t deadline = true_now() + SECOND;
    uint64_t messages = victim->messages + between(1, is_gateway(victim) ? 32 : 8);
    while (victim->messages < messages && waitq_wait_until(&victim->sent, deadline)) {
    }
    if (one_in(2))
        pass_time(below(MILLISECOND));
}

static void strike_any(void *unused)
{
    (void)unused;
    enum fault_kind kind = any_kind();
    struct machine *victim = any_victim(kinds[kind].aim);
    if (one_in(4))
        victim = initiators_await_write(below(2 * MILLISECOND));
    else if (!one_in(4))
        aim_at(victim);
    last_victim = victim;
    fault_strike(kind, kinds[kind].aim == AT_ETCD ? &world.machines[ETCD_MACHINE] : victim, any_duration());
}

/* Faults follow each other at once, or about a lease later, when a takeover is under way. */
void faults_strike_wave(void)
{
    struct group wave;
    group_init(&wave, world.outside->sched);
    last_victim = NULL;
    if (world.only_ambushes) {
        ambush_run(NULL);
        return;
    }
    for (uint64_t left = between(1, WAVE_FAULTS_MAX + 1); left; left--) {
        group_spawn(&wave, one_in(8) ? ambush_run : strike_any, NULL);
        pass_time(one_in(3) ? between(3 * SECOND, 5 * SECOND) : below(SECOND));
    }
    group_wait(&wave);
}

static void cut_power_briefly(void *machine)
{
    cut_power(&(struct blow){machine, below(SECOND)});
}

void faults_cut_all_power(void)
{
    struct group all;
    group_init(&all, world.outside->sched);
    note("== cut the power of every gateway and node");
    for (struct machine *machine = world.machines; machine < world.machines + ETCD_MACHINE; machine++)
        if (machine->process)
            group_spawn(&all, cut_power_briefly, machine);
    group_wait(&all);
}
