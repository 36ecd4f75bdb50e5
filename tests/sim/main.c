/* Runs histories in worker processes, so that whatever ends one, its seed is known. See docs/simulator.md. */
#include "tests/sim/world.h"

#include <getopt.h>
#include <malloc.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#define WORKERS_MAX 64
#define HISTORY_SECONDS_MAX 120 /* of processor time: for a loop that never waits */

struct run {
    const char *program;
    uint64_t first, count, failures_max;
    unsigned workers, sabotage, trace;
    bool cuts, coverage;
};

struct progress {
    uint64_t next, passed, seeds[WORKERS_MAX];
};

static const struct {
    const char *name;
    enum sabotage flag;
} sabotages[] = {
    {"parity-log", SABOTAGE_PARITY_LOG},
    {"log-sync", SABOTAGE_LOG_SYNC},
    {"checkpoint-sync", SABOTAGE_CHECKPOINT_SYNC},
    {"checksum", SABOTAGE_CHECKSUM},
};

static void work(const struct run *run, struct progress *progress, unsigned worker)
{
    static struct world world;
    world = (struct world){.sim = sim_create(0), .sabotage = run->sabotage, .trace = run->trace};
    sim_trace(world.sim, run->trace > 1);
    for (uint64_t index; (index = __sync_fetch_and_add(&progress->next, 1)) < run->count;) {
        progress->seeds[worker] = world.seed = run->first + index;
        setitimer(ITIMER_PROF, &(struct itimerval){.it_value.tv_sec = HISTORY_SECONDS_MAX}, NULL);
        (run->cuts ? run_cuts : run_history)(&world);
        __sync_fetch_and_add(&progress->passed, 1);
    }
    sim_destroy(world.sim);
}

static pid_t start_worker(const struct run *run, struct progress *progress, unsigned worker)
{
    fflush(stdout);
    pid_t pid = fork();
    REQUIRE(pid >= 0);
    if (pid == 0) {
        work(run, progress, worker);
        exit(0);
    }
    return pid;
}

static void print_replay(const struct run *run, uint64_t seed, int status)
{
    printf("seed %" PRIu64 " failed (%s). Replay: %s --seed %" PRIu64 " --trace%s", seed,
           WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "see above", run->program, seed,
           run->cuts ? " --cuts" : "");
    for (size_t i = 0; i < COUNT_OF(sabotages); i++)
        if (run->sabotage & sabotages[i].flag)
            printf(" --sabotage %s", sabotages[i].name);
    printf("\n");
}

static bool all_pass(const struct run *run)
{
    struct progress *progress =
        mmap(NULL, sizeof *progress, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    REQUIRE(progress != MAP_FAILED);
    uint64_t failures = 0;
    pid_t pids[WORKERS_MAX] = {0};
    if (run->count == 1) /* in this process, where a debugger finds it */
        work(run, progress, 0);
    else
        for (unsigned worker = 0; worker < run->workers; worker++)
            pids[worker] = start_worker(run, progress, worker);
    int status;
    for (pid_t pid; (pid = wait(&status)) > 0;) {
        unsigned worker = 0;
        while (worker + 1 < run->workers && pids[worker] != pid)
            worker++;
        if (!status)
            continue;
        print_replay(run, progress->seeds[worker], status);
        if (++failures >= run->failures_max)
            __sync_fetch_and_add(&progress->next, run->count);
        else
            pids[worker] = start_worker(run, progress, worker);
    }
    printf("%" PRIu64 " of %" PRIu64 " %s passed\n", progress->passed, run->count,
           run->cuts ? "series of cuts" : "histories");
    munmap(progress, sizeof *progress);
    return !failures;
}

static _Noreturn void usage(const char *program)
{
    fprintf(stderr,
            "usage: %s [--seed FIRST] [--count N] [--cuts] [--workers N] [--failures N] [--trace [--trace]]\n"
            "          [--sabotage parity-log|log-sync|checkpoint-sync|checksum] [--coverage]\n",
            program);
    exit(2);
}

static uint64_t number(const char *program, uint64_t least, uint64_t most)
{
    char *end;
    uint64_t value = strtoull(optarg, &end, 10);
    if (end == optarg || *end || value < least || value > most)
        usage(program);
    return value;
}

static unsigned sabotage_flag(const char *program)
{
    for (size_t i = 0; i < COUNT_OF(sabotages); i++)
        if (!strcmp(optarg, sabotages[i].name))
            return sabotages[i].flag;
    usage(program);
}

static struct run parse(int argc, char **argv)
{
    static const struct option options[] = {
        {"seed", required_argument, NULL, 's'},
        {"count", required_argument, NULL, 'n'},
        {"workers", required_argument, NULL, 'w'},
        {"failures", required_argument, NULL, 'f'},
        {"sabotage", required_argument, NULL, 'x'},
        {"cuts", no_argument, NULL, 'c'},
        {"trace", no_argument, NULL, 't'},
        {"coverage", no_argument, NULL, 'v'},
        {0},
    };
    struct run run = {.program = argv[0],
                      .count = 1,
                      .failures_max = 1,
                      .workers = min_u64(sysconf(_SC_NPROCESSORS_ONLN), WORKERS_MAX)};
    for (int option; (option = getopt_long(argc, argv, "", options, NULL)) != -1;) {
        switch (option) {
        case 's':
            run.first = number(run.program, 0, INT64_MAX);
            break;
        case 'n':
            run.count = number(run.program, 1, UINT32_MAX);
            break;
        case 'w':
            run.workers = number(run.program, 1, WORKERS_MAX);
            break;
        case 'f':
            run.failures_max = number(run.program, 1, UINT32_MAX);
            break;
        case 'x':
            run.sabotage |= sabotage_flag(run.program);
            break;
        case 'c':
            run.cuts = true;
            break;
        case 'v':
            run.coverage = true;
            break;
        case 't':
            run.trace++;
            break;
        default:
            usage(run.program);
        }
    }
    if (optind < argc)
        usage(run.program);
    return run;
}

int main(int argc, char **argv)
{
    struct run run = parse(argc, argv);
    /* Memory that went back to the kernel after each history would cost more than the history. */
    mallopt(M_MMAP_THRESHOLD, 32 * MIB);
    mallopt(M_TRIM_THRESHOLD, GIB);
    setvbuf(stdout, NULL, _IOLBF, 0);
    tally_init();
    bool passed = all_pass(&run);
    if (run.count > 1)
        tally_print();
    return passed && (!run.coverage || tally_complete()) ? 0 : 1;
}
