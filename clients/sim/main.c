/* reo-sim: traces and synthetic loads through the real engine, on a model of seeking disks. */
#include "clients/sim/tables.h"
#include "reo/base/units.h"

#include <getopt.h>

#define USER_SETTINGS_MAX (EXPERIMENT_SETTINGS_MAX - 4)

static const char usage[] =
    "Usage: reo-sim run|reo|pro|spp [OPTION]...\n"
    "Replays a load through the storage engine on simulated 7200 rpm disks. Times are virtual.\n"
    "\n"
    "  run                  one experiment\n"
    "  reo                  the optimizers against BASELINE, beside REO's table 4\n"
    "  pro                  rebuilding popular zones first, beside PRO's tables 3 and 4\n"
    "  spp                  rebuilding with half parity, beside SPP's tables 2 and 3\n"
    "\n"
    "The load:\n"
    "  --workload NAME      the paper's workload to imitate and compare with: spc1 or prototypical\n"
    "                       for reo, web or financial for pro and spp (the first is the default)\n"
    "  --trace FILE         replay this SPC or DiskSim trace in place of the synthetic load\n"
    "  --rate N             requests a second (the workload's; 0 keeps a trace's own times)\n"
    "  --reads PERCENT, --sequential PERCENT, --size MEAN, --skew EXPONENT\n"
    "                       the synthetic load (the workload's)\n"
    "  --requests N         how many, where no rebuild ends the run (20000, or the whole trace)\n"
    "  --depth N            requests in progress at most (32)\n"
    "  --seed N             (1)\n"
    "The pool:\n"
    "  --disk SIZE (512M), --cache SIZE (32M), --strip SIZE (32K for reo, else 64K)\n"
    "  --sync always|standard (standard)\n"
    "  --set KEY=VALUE      any pool setting\n"
    "For run only:\n"
    "  --code CODE (rdp), --width N (8), --spares N (0)\n"
    "  --lost N             members that are gone from the start\n"
    "  --rebuild            lose a member, and measure until it is rebuilt onto a spare\n";

/* Rates and read shares are the papers'. They give no sizes or skews, so those are typical ones. */
static const struct {
    const char *name;
    struct load_spec load;
} workloads[] = {
    [WORKLOAD_SPC1] = {"spc1", {NULL, 50, 40, 35, 8 * KIB, 0.8}},
    [WORKLOAD_PROTOTYPICAL] = {"prototypical", {NULL, 50, 40, 20, 8 * KIB, 1}},
    [WORKLOAD_WEB] = {"web", {NULL, 324, 100, 0, 16 * KIB, 1}},
    [WORKLOAD_FINANCIAL] = {"financial", {NULL, 64, 36, 0, 4 * KIB, 1}},
};

struct sim_subcommand {
    const char *name;
    int (*print_table)(const struct experiment *base, enum paper_workload workload, struct error *err);
    enum paper_workload first, last;
};

static const struct sim_subcommand commands[] = {
    {"run", NULL, WORKLOAD_SPC1, WORKLOAD_FINANCIAL},
    {"reo", print_reo_table, WORKLOAD_SPC1, WORKLOAD_PROTOTYPICAL},
    {"pro", print_pro_table, WORKLOAD_WEB, WORKLOAD_FINANCIAL},
    {"spp", print_spp_table, WORKLOAD_WEB, WORKLOAD_FINANCIAL},
};

enum option_id {
    WORKLOAD,
    TRACE,
    RATE,
    READS,
    SEQUENTIAL,
    SIZE,
    SKEW,
    REQUESTS,
    DEPTH,
    SEED,
    DISK,
    CACHE,
    STRIP,
    SYNC,
    SET,
    HELP,
    CODE, /* from here on, for run only */
    WIDTH,
    SPARES,
    LOST,
    REBUILD,
    OPTIONS,
};

static const struct option options[OPTIONS + 1] = {
    [WORKLOAD] = {"workload", required_argument},
    [TRACE] = {"trace", required_argument},
    [RATE] = {"rate", required_argument},
    [READS] = {"reads", required_argument},
    [SEQUENTIAL] = {"sequential", required_argument},
    [SIZE] = {"size", required_argument},
    [SKEW] = {"skew", required_argument},
    [REQUESTS] = {"requests", required_argument},
    [DEPTH] = {"depth", required_argument},
    [SEED] = {"seed", required_argument},
    [DISK] = {"disk", required_argument},
    [CACHE] = {"cache", required_argument},
    [STRIP] = {"strip", required_argument},
    [SYNC] = {"sync", required_argument},
    [SET] = {"set", required_argument},
    [HELP] = {"help", no_argument},
    [CODE] = {"code", required_argument},
    [WIDTH] = {"width", required_argument},
    [SPARES] = {"spares", required_argument},
    [LOST] = {"lost", required_argument},
    [REBUILD] = {"rebuild", no_argument},
};

struct arguments {
    const struct sim_subcommand *command;
    const char *given[OPTIONS];
    enum paper_workload workload;
    struct trace trace;
    struct experiment experiment;
    struct error err; /* the first problem */
};

#define COMPLAIN(arguments, ...) \
    error_format((arguments)->err.code ? NULL : &(arguments)->err, EINVAL, __VA_ARGS__)

static double real_option(struct arguments *arguments, enum option_id id, double otherwise, double least,
                          double most)
{
    const char *text = arguments->given[id];
    char *end;
    if (!text)
        return otherwise;
    double value = strtod(text, &end);
    if (end != text && !*end && value >= least && value <= most)
        return value;
    COMPLAIN(arguments, "--%s takes a number from %g to %.0f, not \"%s\"", options[id].name, least, most,
             text);
    return otherwise;
}

static unsigned whole_option(struct arguments *arguments, enum option_id id, unsigned otherwise,
                             unsigned least, unsigned most)
{
    double value = real_option(arguments, id, otherwise, least, most);
    if (value != (unsigned)value)
        COMPLAIN(arguments, "--%s takes a whole number", options[id].name);
    return (unsigned)value;
}

static uint64_t size_option(struct arguments *arguments, enum option_id id, uint64_t otherwise,
                            uint64_t least, uint64_t most)
{
    uint64_t bytes = otherwise;
    char from[UNIT_TEXT_BYTES], to[UNIT_TEXT_BYTES];
    if (arguments->given[id] &&
        (size_parse(arguments->given[id], &bytes, NULL) || bytes < least || bytes > most))
        COMPLAIN(arguments, "--%s takes a size from %s to %s, not \"%s\"", options[id].name,
                 size_format(least, from), size_format(most, to), arguments->given[id]);
    return bytes;
}

static void add_setting(struct arguments *arguments, char *text)
{
    struct experiment *experiment = &arguments->experiment;
    char *value = text ? strchr(text, '=') : NULL;
    if (!value || experiment->setting_count == USER_SETTINGS_MAX) {
        COMPLAIN(arguments, "--set takes KEY=VALUE, at most %u times", USER_SETTINGS_MAX);
        return;
    }
    *value++ = 0;
    experiment->settings[experiment->setting_count++] = (struct setting){text, value};
}

static void read_words(struct arguments *arguments, int argc, char **argv)
{
    opterr = 0;
    for (int id = 0, found; (found = getopt_long(argc, argv, "", options, &id)) != -1;) {
        if (found)
            COMPLAIN(arguments, "%s is no option, or lacks its value", argv[optind - 1]);
        else if (id == SET)
            add_setting(arguments, optarg);
        else
            arguments->given[id] = optarg ? optarg : "";
    }
    for (size_t i = 0; optind == argc - 1 && i < COUNT_OF(commands); i++)
        if (!strcmp(argv[optind], commands[i].name))
            arguments->command = &commands[i];
    if (!arguments->command)
        COMPLAIN(arguments, "give one command: run, reo, pro or spp");
    for (unsigned id = CODE; arguments->command && arguments->command->print_table && id < OPTIONS; id++)
        if (arguments->given[id])
            COMPLAIN(arguments, "--%s is for run only", options[id].name);
}

static void read_load(struct arguments *arguments)
{
    const struct sim_subcommand *command = arguments->command;
    const char *name = arguments->given[WORKLOAD], *path = arguments->given[TRACE];
    arguments->workload = command->first;
    while (name && arguments->workload < command->last &&
           strcmp(name, workloads[arguments->workload].name) != 0)
        arguments->workload++;
    if (name && strcmp(name, workloads[arguments->workload].name) != 0)
        COMPLAIN(arguments, "%s has no workload called \"%s\"", command->name, name);
    struct load_spec *load = &arguments->experiment.load;
    *load = workloads[arguments->workload].load;
    load->rate = real_option(arguments, RATE, load->rate, path ? 0 : 0.1, 1e6);
    load->read_percent = whole_option(arguments, READS, load->read_percent, 0, 100);
    load->sequential_percent = whole_option(arguments, SEQUENTIAL, load->sequential_percent, 0, 100);
    load->mean_bytes = size_option(arguments, SIZE, load->mean_bytes, PAGE_BYTES, 4 * MIB);
    load->skew = real_option(arguments, SKEW, load->skew, 0, 10);
    if (path && !arguments->err.code && !trace_load(path, &arguments->trace, &arguments->err))
        load->trace = &arguments->trace;
}

static void read_experiment(struct arguments *arguments)
{
    struct experiment *experiment = &arguments->experiment;
    const char *sync = arguments->given[SYNC] ? arguments->given[SYNC] : "standard";
    read_load(arguments);
    experiment->requests = whole_option(
        arguments, REQUESTS, experiment->load.trace ? arguments->trace.count : 20000, 1, UINT32_MAX);
    experiment->depth = whole_option(arguments, DEPTH, 32, 1, 1024);
    experiment->seed = whole_option(arguments, SEED, 1, 0, UINT32_MAX);
    experiment->disk_bytes = size_option(arguments, DISK, 512 * MIB, POOL_MEMBER_BYTES_MIN, 64 * GIB);
    experiment->cache_bytes = size_option(arguments, CACHE, 32 * MIB, 16 * MIB, 16 * GIB);
    experiment->strip_bytes = size_option(arguments, STRIP, 0, PAGE_BYTES, 16 * MIB);
    experiment->spares = whole_option(arguments, SPARES, 0, 0, 8);
    experiment->lost = whole_option(arguments, LOST, 0, 0, CODE_WIDTH_MAX);
    experiment->rebuild = arguments->given[REBUILD];
    experiment->sync_always = !strcmp(sync, "always");
    if (!experiment->sync_always && strcmp(sync, "standard") != 0)
        COMPLAIN(arguments, "--sync takes always or standard, not \"%s\"", sync);
}

static void print_outcome(const struct experiment *experiment, const struct outcome *outcome)
{
    char text[UNIT_TEXT_BYTES];
    printf("requests        %llu, %s\n", (unsigned long long)outcome->requests,
           size_format(outcome->user_bytes, text));
    printf("response time   %.2f ms\n", mean_response_ms(outcome));
    printf("%-15s %.2f s\n", experiment->rebuild ? "rebuild time" : "duration",
           (double)outcome->duration / SECOND);
    printf("disk I/Os       %llu, %s\n", (unsigned long long)outcome->disks.ios,
           size_format(outcome->disks.bytes, text));
    printf("access time     %.2f s, %.2f s of it reading\n", (double)outcome->disks.access_time / SECOND,
           (double)outcome->disks.read_time / SECOND);
    printf("memory traffic  %s\n", size_format((uint64_t)memory_bytes(outcome), text));
}

static int run_one(struct arguments *arguments)
{
    struct experiment *experiment = &arguments->experiment;
    struct error *err = &arguments->err;
    struct outcome outcome;
    struct code *code;
    unsigned width = whole_option(arguments, WIDTH, 8, 1, CODE_WIDTH_MAX);
    if (err->code || code_builtin(arguments->given[CODE] ? arguments->given[CODE] : "rdp", width,
                                  ROTATE_DEFAULT, &code, err))
        return err->code;
    experiment->code = code;
    int status = experiment->lost + experiment->rebuild > code->tolerance
                     ? error_set(err, EINVAL, "%s survives only %u lost members", code->name, code->tolerance)
                     : experiment_run(experiment, &outcome, err);
    if (!status)
        print_outcome(experiment, &outcome);
    code_free(code);
    return status;
}

int main(int argc, char **argv)
{
    static struct arguments arguments;
    read_words(&arguments, argc, argv);
    if (arguments.given[HELP]) {
        fputs(usage, stdout);
        return 0;
    }
    if (!arguments.command || arguments.err.code) {
        fprintf(stderr, "reo-sim: %s\n  Next: reo-sim --help\n", arguments.err.message);
        return 2;
    }
    read_experiment(&arguments);
    int status = arguments.err.code;
    if (!status)
        status =
            arguments.command->print_table
                ? arguments.command->print_table(&arguments.experiment, arguments.workload, &arguments.err)
                : run_one(&arguments);
    if (status)
        fprintf(stderr, "reo-sim: %s\n", arguments.err.message);
    free(arguments.trace.requests);
    return status ? 1 : 0;
}
