/*
 * Processes, which take turns on the one thread.
 *
 * One that is paused gets no turn, while its clock goes on. Fibers cannot be thrown away, so one that is
 * killed is cut off from the network, etcd and its disks, and then stops in the ordinary way where nobody
 * sees it.
 */
#include "tests/cluster_sim/world.h"

#define POLL_PERIOD (100 * MILLISECOND)

static struct list living = {&living, &living};
static struct list spare = {&spare, &spare}; /* their schedulers have stacks that are mapped already */

static uint64_t read_clock(void *context)
{
    const struct process *process = context;
    return true_now() * process->machine->clock_rate / CLOCK_RATE_TRUE;
}

static uint64_t true_time_of(const struct process *process, uint64_t time)
{
    return time == NEVER ? NEVER : divide_up(time * CLOCK_RATE_TRUE, process->machine->clock_rate);
}

static void kick(void *context)
{
    struct process *process = context;
    process->due = 0;
}

/* What backend_open needs of a backend, once system.c stands in for its sockets and files. */
static struct backend backend_of(struct process *process)
{
    return (struct backend){.sched = process->sched,
                            .local_deadline = LOCAL_DEADLINE,
                            .remote_deadline = REMOTE_DEADLINE,
                            .tls = (struct tls *)process}; /* only says that there is a key */
}

static void run_program(void *argument)
{
    struct process *process = argument;
    process->machine->program(process);
    if (process->machine->process == process)
        process->machine->process = NULL;
}

struct process *process_start(struct machine *machine)
{
    struct list *node = list_pop(&spare);
    struct process *process = node ? CONTAINER_OF(node, struct process, link) : must_alloc(sizeof *process);
    struct sched *sched = node ? process->sched : sched_create(read_clock, kick, process);
    REQUIRE(!machine->process);
    *process = (struct process){.machine = machine, .sched = sched, .next_arrival = NEVER};
    process->backend = backend_of(process);
    waitq_init(&process->signalled, sched);
    list_init(&process->sockets);
    list_append(&living, &process->link);
    fiber_spawn(sched, run_program, process);
    return machine->process = process;
}

bool process_is_awake(const struct process *process)
{
    return process && !process->dead && !process->pauses;
}

void process_await_signal(struct process *process)
{
    while (!process->stopping)
        waitq_wait(&process->signalled);
}

void process_stop(struct process *process)
{
    process->stopping = true;
    waitq_wake(&process->signalled);
}

void process_kill(struct process *process)
{
    struct machine *machine = process->machine;
    machine->process = NULL;
    process->dead = true;
    process->pauses = 0;
    network_reset(process, 1);
    for (size_t i = 0; i < POOLS_MAX && machine->disks[i]; i++)
        sim_disk_sever(machine->disks[i], ENODEV);
    process_stop(process);
}

static bool has_ended(const struct process *process)
{
    return sched_fiber_count(process->sched) == 0;
}

bool processes_await_end(uint64_t patience)
{
    for (uint64_t deadline = true_now() + patience; true_now() < deadline; pass_time(POLL_PERIOD)) {
        bool all_ended = true;
        LIST_EACH (struct process, process, &living, link)
            all_ended &= process == world.outside || has_ended(process);
        if (all_ended)
            return true;
    }
    return false;
}

static void take_turn(struct process *process)
{
    world.running = process;
    uint64_t network_due = network_turn(process);
    uint64_t fibers_due = true_time_of(process, sched_run(process->sched));
    process->due = min_u64(min_u64(network_due, process->next_arrival), fibers_due);
    if (has_ended(process) && list_empty(&process->sockets))
        process->due = NEVER;
    world.running = NULL;
}

uint64_t processes_turn(void *unused)
{
    (void)unused;
    uint64_t now = true_now(), next = NEVER;
    for (struct list *node = living.next; node != &living; node = node->next) {
        struct process *process = CONTAINER_OF(node, struct process, link);
        if (!process->pauses && process->due <= now)
            take_turn(process);
    }
    LIST_EACH (struct process, process, &living, link)
        if (!process->pauses)
            next = min_u64(next, process->due);
    return world.over ? 0 : next;
}

void processes_reset(void)
{
    for (struct list *node; (node = list_pop(&living));) {
        struct process *process = CONTAINER_OF(node, struct process, link);
        if (!has_ended(process) || !list_empty(&process->sockets))
            fail("a process of %s has left a fiber or a connection behind", process->machine->name);
        list_append(&spare, node);
    }
}

void processes_destroy(void)
{
    for (struct list *node; (node = list_pop(&spare));) {
        struct process *process = CONTAINER_OF(node, struct process, link);
        sched_destroy(process->sched);
        free(process);
    }
}
