/*
 * What the files of the cluster's simulator share. docs/simulator.md describes it.
 *
 * Each process has a scheduler and a clock of its own, and meets the others only through network.c, etcd.c
 * and its disks. Initiators, etcd and the faults run in one more process, `outside`, which never fails.
 * Every choice is drawn from the seed, and nothing reads the real time, so a seed replays its history.
 */
#pragma once

#include "backend/internal.h"
#include "backend/sim_disk.h"
#include "proto/channel.h"
#include "server/block/request.h"
#include "server/cluster/cluster.h"
#include "server/reod/registry.h"

#include <inttypes.h>

#define MICROSECOND UINT64_C(1000)
#define GATEWAYS_MAX 3
#define NODES_MAX 4
#define POOLS_MAX 2
#define INITIATORS_MAX 4
#define SLOTS 8 /* in each volume */
#define SLOT_BYTES_MAX (128 * KIB)
#define CLOCK_RATE_TRUE 1024

enum {
    FIRST_GATEWAY = 0,
    FIRST_NODE = FIRST_GATEWAY + GATEWAYS_MAX,
    ETCD_MACHINE = FIRST_NODE + NODES_MAX,
    INITIATOR_MACHINE,
    MACHINES,
};

/* The counts are of the faults that are in force, which may overlap. */
struct machine {
    char name[16];
    unsigned index;
    uint64_t clock_rate;
    void (*program)(void *process);
    struct process *process; /* NULL while none runs */
    unsigned outages;        /* which keep it from starting one */
    unsigned cuts[MACHINES]; /* which hold up what it sends to that machine */
    unsigned deposed_leaders;
    uint64_t false_renewals;           /* that those have given it */
    uint64_t lag;                      /* added to what it sends */
    uint64_t messages;                 /* that it has sent */
    struct waitq sent;                 /* is woken by each */
    struct sim_disk *disks[POOLS_MAX]; /* a node's */
};

struct process {
    struct list link;
    struct machine *machine;
    struct sched *sched;
    uint64_t due; /* its next turn, on the true clock */
    unsigned pauses;
    bool stopping; /* it has been asked to, or it is dead */
    bool dead;     /* to all others. It still runs, but only to free what it has */
    struct waitq signalled;
    struct backend backend;

    struct list sockets;
    uint64_t next_arrival, next_tick;
    struct rpc_listener listener;
    struct rpc_server *server; /* NULL unless it listens */
    struct rpc_options server_options;

    struct reod *reod; /* a gateway's, while it takes calls */
};

/* The parts of reod that run here. */
struct reod {
    struct process *process;
    struct etcd etcd;
    struct event_loop loop;
    struct alerts alerts;
    struct registry registry;
    struct rpc_service service; /* the cluster's own */
    bool portal_open;
    struct group calls; /* of initiators and the operator */
    uint64_t hang_ups;  /* on all its initiators at once */
    struct sim_front *front;
};

/* A range of a volume that is read and written as a whole, and written by one initiator only. */
struct slot {
    struct sim_pool *pool;
    uint64_t offset;
    uint32_t bytes;
    uint64_t issued, acknowledged; /* versions, from 1 */
};

struct sim_pool {
    char name[NAME_BYTES];
    unsigned index;
    struct unit_id unit;
    struct slot slots[SLOTS];
};

struct world {
    uint64_t seed;
    unsigned trace;
    bool only_ambushes;
    struct sim *sim;
    struct machine machines[MACHINES];
    unsigned gateway_count, node_count, pool_count;
    struct sim_pool pools[POOLS_MAX];
    struct process *outside;
    struct process *running; /* whose turn it is */
    bool over;
};

extern struct world world;

static inline uint64_t below(uint64_t limit)
{
    return sim_below(world.sim, limit);
}

static inline uint64_t between(uint64_t least, uint64_t limit)
{
    return least + below(limit - least);
}

static inline bool one_in(uint64_t odds)
{
    return below(odds) == 0;
}

static inline uint64_t true_now(void)
{
    return sched_now(sim_sched(world.sim));
}

/* Waits, in a fiber of `outside`. */
static inline void pass_time(uint64_t duration)
{
    fiber_sleep(world.outside->sched, duration);
}

static inline struct machine *any_gateway(void)
{
    return &world.machines[FIRST_GATEWAY + below(world.gateway_count)];
}

/* report.c */
enum occasion {
    SEEN_READ,
    SEEN_WRITE,
    SEEN_EXCHANGE,
    SEEN_FORWARDING,
    SEEN_IN_DOUBT,
    SEEN_PATH_LEFT,
    SEEN_NEW_OWNER,
    SEEN_LEASE_LAPSE,
    SEEN_FREEZE,
    SEEN_FENCE,
    SEEN_LATE_CHANGE,
    SEEN_ETCD_REFUSAL,
    OCCASIONS,
};

/* A line of the trace. */
void note(const char *format, ...) __attribute__((format(printf, 1, 2)));
_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* The same, but the history goes on to its end, to show what comes of it. */
void fail_later(const char *format, ...) __attribute__((format(printf, 1, 2)));
void fail_if_due(void);
void tally(enum occasion occasion);
/* False if some occasion never came. */
bool tally_print(void);

/* process.c */
/* Runs machine->program in a new process. */
struct process *process_start(struct machine *machine);
/* Whether it answers the network. `process` may be NULL. */
bool process_is_awake(const struct process *process);
/* Waits, in the process, until it is to stop. */
void process_await_signal(struct process *process);
void process_stop(struct process *process);
void process_kill(struct process *process);
/* Waits, in `outside`, until no other process is left. False if one is after `patience`. */
bool processes_await_end(uint64_t patience);
/* For sim_attend. */
uint64_t processes_turn(void *unused);
/* Between histories. The last also frees the schedulers. */
void processes_reset(void);
void processes_destroy(void);

/* network.c */
void network_listen(struct process *process, const struct rpc_service *service,
                    const struct rpc_options *options);
/* Waits, and fails as rpc_connect does. */
int network_dial(struct process *process, const char *host, const struct rpc_options *options,
                 uint64_t deadline, struct rpc_client **client, struct error *err);
/* Hands the process what has arrived, and returns when to call again. */
uint64_t network_turn(struct process *process);
/* Counts a message from that machine, and gives the time that it takes. */
uint64_t network_transit(struct machine *from);
bool network_is_clear(const struct machine *one, const struct machine *other);
void network_cut(struct machine *from, const struct machine *to);
void network_heal(struct machine *from, const struct machine *to);
/* Resets the connections of a process: each with these odds, so all of them for 1. */
void network_reset(struct process *process, unsigned odds);

/* etcd.c */
/* For struct reod's etcd. */
int etcd_post_simulated(struct etcd *way, const char *path, const json_t *body, uint64_t timeout,
                        json_t **reply, struct error *err);
void etcd_begin(void);
/* Waits until no request is on its way. */
void etcd_end(void);
void etcd_set_down(bool down);
void etcd_set_full(bool full);
/* The gateway that holds the pool's key, or NULL. */
struct machine *etcd_owner(const struct sim_pool *pool);

/* programs.c */
void node_program(void *process);
void gateway_program(void *process);
/* Waits, in `outside`. Runs `call` in the gateway; false if that takes no calls. */
bool gateway_call(struct machine *gateway, void (*call)(struct reod *, void *), void *argument);

/* front.c */
struct command {
    unsigned initiator;
    uint64_t login; /* a new one ends the initiator's last session on that gateway */
    struct slot *slot;
    enum block_operation operation;
    uint8_t *data;
    uint32_t data_bytes;
    enum block_status status;
};

/* Makes the registry's gateway. The front end stops with that, after the last of reod->calls. */
void front_start(struct reod *reod);
/* These two wait. */
void front_export(struct reod *reod, struct volume *volume);
void front_submit(struct reod *reod, struct command *command);
/* For the gateway's rpc_service, around that of the cluster. */
int front_serve_peer(void *connection, struct rpc_exchange *exchange);

/* model.c */
void model_lay_out(struct sim_pool *pool);
/* Gives the command its data, and returns the version that it writes, or else the oldest that it may read. */
uint64_t model_begin(struct command *command);
/* The initiator has got its status. */
void model_judge(const struct command *command, uint64_t version);
/* The process answers, as its owner, that a request to the pool is done. */
void model_judge_owner(const struct process *process, const struct sim_pool *pool);

/* initiators.c */
void initiators_start(void);
/* These wait. */
void initiators_stop(void);
/* Returns once a gateway has had a write for `delay`, with that gateway. */
struct machine *initiators_await_write(uint64_t delay);
/* Fails unless the pool is read and written through that gateway by `deadline`. */
void initiator_check_path(struct sim_pool *pool, struct machine *gateway, uint64_t deadline);
/* Likewise, for a read of every slot. */
void initiator_read_all(struct sim_pool *pool, uint64_t deadline);

/* faults.c. All wait until their faults have ended. */
enum fault_kind {
    FAULT_ISOLATE,
    FAULT_PARTITION,
    FAULT_CUT_FROM_ETCD,
    FAULT_CUT_FROM_GATEWAYS,
    FAULT_DEPOSED_LEADER,
    FAULT_LAG,
    FAULT_RESET,
    FAULT_PAUSE,
    FAULT_CRASH,
    FAULT_RESTART,
    FAULT_POWER_CUT,
    FAULT_ETCD_DOWN,
    FAULT_ETCD_FULL,
    FAULT_ETCD_SLOW,
    FAULT_DRAIN,
    FAULT_KINDS,
};

void fault_strike(enum fault_kind kind, struct machine *victim, uint64_t duration);
void faults_strike_wave(void);
void faults_cut_all_power(void);

/* ambush.c. It waits likewise. */
void ambush_run(void *unused);

/* history.c */
void history_run(uint64_t seed);
