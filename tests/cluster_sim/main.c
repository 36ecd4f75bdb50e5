/* Runs histories in a child, so that whatever ends one, its seed is known. See docs/simulator.md. */
#include "tests/cluster_sim/world.h"

#include <getopt.h>
#include <malloc.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define HISTORY_SECONDS_MAX 120 /* of real time: for a loop that never waits */
#define EXIT_USAGE 2

struct series {
    uint64_t seed, end; /* the child advances the first */
    uint64_t failures_max;
    bool coverage;
};

static int run_series(struct series *series)
{
    uint64_t count = series->end - series->seed;
    world.sim = sim_create(0);
    sim_trace(world.sim, world.trace > 1);
    for (; series->seed < series->end; series->seed++) {
        alarm(HISTORY_SECONDS_MAX);
        history_run(series->seed);
    }
    processes_destroy();
    sim_destroy(world.sim);
    bool covered = count == 1 || tally_print();
    return covered || !series->coverage ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int supervise(const char *program, struct series *series)
{
    uint64_t first = series->seed, failures = 0;
    int status = 0;
    while (series->seed < series->end && failures < series->failures_max) {
        pid_t child = fork();
        if (child == 0)
            exit(run_series(series));
        REQUIRE(child > 0 && waitpid(child, &status, 0) == child);
        if (series->seed == series->end)
            break;
        printf("seed %" PRIu64 " failed. Replay: %s --seed %" PRIu64 " --trace%s\n", series->seed, program,
               series->seed, world.only_ambushes ? " --ambushes" : "");
        series->seed++;
        failures++;
    }
    printf("%" PRIu64 " of %" PRIu64 " histories passed\n", series->seed - first - failures,
           series->seed - first);
    return failures || status ? EXIT_FAILURE : EXIT_SUCCESS;
}

static bool read_number(uint64_t *number)
{
    char *rest;
    *number = strtoull(optarg, &rest, 10);
    return rest != optarg && !*rest && *number <= INT64_MAX;
}

static bool read_options(int argc, char **argv, struct series *series)
{
    static const struct option options[] = {{"seed", required_argument, NULL, 's'},
                                            {"count", required_argument, NULL, 'n'},
                                            {"failures", required_argument, NULL, 'f'},
                                            {"coverage", no_argument, NULL, 'v'},
                                            {"ambushes", no_argument, NULL, 'a'},
                                            {"trace", no_argument, NULL, 't'},
                                            {0}};
    uint64_t count = 1;
    series->failures_max = 1;
    for (int option; (option = getopt_long(argc, argv, "", options, NULL)) != -1;) {
        uint64_t *number = option == 's' ? &series->seed : option == 'n' ? &count : &series->failures_max;
        if (option == 'v')
            series->coverage = true;
        else if (option == 'a')
            world.only_ambushes = true;
        else if (option == 't')
            world.trace++;
        else if (option == '?' || !read_number(number))
            return false;
    }
    series->end = series->seed + count;
    return optind == argc && count && series->failures_max;
}

int main(int argc, char **argv)
{
    struct series *series =
        mmap(NULL, sizeof *series, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    REQUIRE(series != MAP_FAILED);
    if (!read_options(argc, argv, series)) {
        fprintf(stderr,
                "usage: %s [--seed FIRST] [--count N] [--failures N] [--ambushes] [--coverage] [--trace "
                "[--trace]]\n",
                argv[0]);
        return EXIT_USAGE;
    }
    /* Otherwise each history would pay for fresh pages from the kernel. */
    mallopt(M_TRIM_THRESHOLD, GIB);
    mallopt(M_MMAP_THRESHOLD, 32 * MIB);
    setvbuf(stdout, NULL, _IOLBF, 0);
    bool for_debugger = series->end - series->seed == 1;
    return for_debugger ? run_series(series) : supervise(argv[0], series);
}
