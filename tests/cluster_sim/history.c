/* One history: set a cluster up, strike it under load, demand that service returns, and take it down. */
#include "tests/cluster_sim/world.h"

#include "mgmt/common/json.h"

#include <stdio.h>

#define DISK_BYTES (16 * MIB)
#define VOLUME_BYTES (SLOTS * (SLOT_BYTES_MAX + CHUNK_BYTES))
#define POLL_PERIOD (10 * MILLISECOND)
#define SERVICE_PATIENCE (60 * SECOND)
#define STOP_PATIENCE (60 * SECOND) /* reod's own */
#define HISTORY_TIME_MAX (900 * SECOND)

struct world world;

static const struct {
    const char *name;
    unsigned width;
} codes[] = {{"mirror", 2}, {"mirror", 3}, {"raid5", 3}, {"raid5", 3}, {"rdp", 4}};

static void set_up_machine(unsigned index, const char *prefix, unsigned number, void (*program)(void *))
{
    struct machine *machine = &world.machines[index];
    snprintf(machine->name, sizeof machine->name, "%s%u", prefix, number);
    machine->index = index;
    machine->program = program;
    machine->clock_rate = CLOCK_RATE_TRUE;
}

static void start_machines(void)
{
    for (unsigned i = 0; i < MACHINES; i++)
        waitq_init(&world.machines[i].sent, world.outside->sched);
    for (struct machine *node = &world.machines[FIRST_NODE]; node->index < FIRST_NODE + world.node_count;
         node++) {
        for (unsigned i = 0; i < world.pool_count; i++) {
            char name[MEMBER_NAME_BYTES];
            snprintf(name, sizeof name, "%s-d%u", node->name, i);
            node->disks[i] = sim_disk_create(world.sim, name, DISK_BYTES);
        }
        process_start(node);
    }
    for (unsigned i = 0; i < world.gateway_count; i++) {
        struct machine *gateway = &world.machines[FIRST_GATEWAY + i];
        if (one_in(2)) /* within 7% of etcd's and of each other */
            gateway->clock_rate = between(CLOCK_RATE_TRUE * 94 / 100, CLOCK_RATE_TRUE + 1);
        process_start(gateway);
        pass_time(below(300 * MILLISECOND));
    }
}

struct pool_order {
    struct sim_pool *pool;
    struct code *code;
};

static void add_volume(struct reod *reod, struct sim_pool *pool)
{
    struct hosted_pool *hosted = registry_pools.hold(&reod->registry, pool->name);
    struct error err;
    if (volume_create(hosted->pool, "v", VOLUME_BYTES, SECTOR_BYTES, &err) != 0)
        fail("cannot create a volume: %s", err.message);
    struct volume *volume = volume_find(hosted->pool, "v");
    memcpy(pool->unit.pool_id, hosted->id, UUID_BYTES);
    pool->unit.volume_id = volume_info(volume)->id;
    front_export(reod, volume);
    registry_pools.drop(hosted);
}

static void create_pool(struct reod *reod, void *argument)
{
    const struct pool_order *order = argument;
    struct pool_spec spec = {.name = order->pool->name,
                             .code = order->code,
                             .strip_bytes = 16 * KIB,
                             .member_count = world.node_count,
                             .slab_bytes = 256 * KIB,
                             .log_bytes = MIB};
    struct layout_preview preview;
    struct error err;
    json_t *locations = json_array();
    for (unsigned i = 0; i < world.node_count; i++)
        json_array_append_new(
            locations, json_format("reo://%s/d%u", world.machines[FIRST_NODE + i].name, order->pool->index));
    if (registry_pools.create(&reod->registry, &spec, locations, NULL, false, &preview, &err) != 0)
        fail("cannot create %s: %s", order->pool->name, err.message);
    json_decref(locations);
    add_volume(reod, order->pool);
}

static void set_up(void)
{
    size_t choice = below(COUNT_OF(codes));
    struct code *code;
    REQUIRE(code_builtin(codes[choice].name, codes[choice].width, ROTATE_DEFAULT, &code, NULL) == 0);
    world.node_count = code->width;
    world.gateway_count = between(2, GATEWAYS_MAX + 1);
    world.pool_count = one_in(5) ? POOLS_MAX : 1;
    note("%u gateways, %u nodes, %u pools of %s", world.gateway_count, world.node_count, world.pool_count,
         code->name);
    etcd_begin();
    start_machines();
    for (unsigned i = 0; i < world.pool_count; i++) {
        struct sim_pool *pool = &world.pools[i];
        snprintf(pool->name, sizeof pool->name, "p%u", i);
        pool->index = i;
        model_lay_out(pool);
        while (!gateway_call(any_gateway(), create_pool, &(struct pool_order){pool, code}))
            pass_time(POLL_PERIOD);
    }
    code_free(code);
}

static void demand_service(void)
{
    uint64_t deadline = true_now() + SERVICE_PATIENCE;
    for (struct sim_pool *pool = world.pools; pool < world.pools + world.pool_count; pool++) {
        initiator_read_all(pool, deadline);
        for (unsigned i = 0; i < world.gateway_count; i++)
            initiator_check_path(pool, &world.machines[FIRST_GATEWAY + i], deadline);
    }
}

static void take_down(void)
{
    for (unsigned i = 0; i < ETCD_MACHINE; i++)
        if (world.machines[i].process)
            process_stop(world.machines[i].process);
    if (!processes_await_end(STOP_PATIENCE))
        fail("a process does not stop");
    etcd_end();
}

static struct waitq history_ended;

static void live(void *unused)
{
    (void)unused;
    set_up();
    initiators_start();
    pass_time(below(SECOND));
    for (uint64_t waves = one_in(4) ? 2 : 1; waves; waves--) {
        faults_strike_wave();
        pass_time(below(2 * SECOND));
    }
    note("== the faults have ended");
    initiators_stop();
    demand_service();
    if (one_in(8)) {
        faults_cut_all_power();
        demand_service();
    }
    take_down();
    world.over = true;
    waitq_wake(&history_ended);
}

static void await_end(void *unused)
{
    (void)unused;
    if (!waitq_wait_until(&history_ended, HISTORY_TIME_MAX))
        fail("no service: a command or a call has no answer, though the faults have ended");
}

void history_run(uint64_t seed)
{
    sim_reset(world.sim, seed);
    world = (struct world){
        .seed = seed, .trace = world.trace, .only_ambushes = world.only_ambushes, .sim = world.sim};
    for (unsigned i = 0; i < GATEWAYS_MAX; i++)
        set_up_machine(FIRST_GATEWAY + i, "g", i, gateway_program);
    for (unsigned i = 0; i < NODES_MAX; i++)
        set_up_machine(FIRST_NODE + i, "n", i, node_program);
    set_up_machine(ETCD_MACHINE, "etcd", 0, NULL);
    set_up_machine(INITIATOR_MACHINE, "outside", 0, live);
    world.outside = process_start(&world.machines[INITIATOR_MACHINE]);
    waitq_init(&history_ended, sim_sched(world.sim));
    sim_attend(world.sim, processes_turn, NULL);
    REQUIRE(sim_run(world.sim, await_end, NULL));
    processes_reset();
    fail_if_due();
}
