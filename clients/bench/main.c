/* reo-bench: measures any iSCSI LUN. */
#include "clients/bench/measure.h"
#include "clients/iscsi/program.h"
#include "clients/iscsi/tally.h"
#include "clients/iscsi/workload.h"
#include "reo/base/units.h"

#include <getopt.h>

#define SECONDS_DEFAULT 10
#define SECONDS_MAX (UINT64_C(365) * 86400)
#define REQUEST_DEADLINE (60 * SECOND)
#define TRACE_DEPTH_DEFAULT 32

struct bench_invocation {
    struct measurement measurement;
    struct lun_options lun;
    const char *pattern, *trace;
    bool yes, json, help;
};

static void print_help(void)
{
    puts("usage: reo-bench [OPTION]... iscsi://[USER%SECRET@]HOST[:PORT]/IQN/LUN\n\n"
         "  --pattern NAME   one of those below (randread)\n"
         "  --trace FILE     replay an SPC or DiskSim trace instead, as fast as the LUN allows\n"
         "  --timed          keep the trace's arrival times\n"
         "  --depth N        requests in flight (32, or 8 for sequential patterns)\n"
         "  --seconds N      how long to measure (10; a trace or fill runs to its end)\n"
         "  --warmup N       seconds to run before that (0)\n"
         "  --offset SIZE, --size SIZE   the part of the LUN to use (all of it)\n"
         "  --zipf EXPONENT  a random pattern's zones of 64 KiB are popular by Zipf's law, as with 0.99\n"
         "  --seed N         of the random addresses (a new one each run)\n"
         "  --initiator IQN  the name to log in with\n"
         "  --json           print JSON; --timeline adds the figures of each second\n"
         "  --yes            allow writes, which DESTROY the data on the LUN\n\npatterns:");
    for (const struct pattern *pattern = patterns; pattern->name; pattern++)
        printf("  %-10s %s\n", pattern->name, pattern->summary);
    puts("\nexample: reo-bench --pattern oltp --seconds 30 --yes iscsi://127.0.0.1/IQN/1");
}

/* 0 would stand for all of the LUN, which is too much to overwrite by a slip. */
static int take_size(struct measurement *what, struct error *err)
{
    int status = size_parse(optarg, &what->size_bytes, err);
    return status || what->size_bytes ? status : error_set(err, EINVAL, "--size must be 1 MiB or more");
}

static int take_zipf(struct measurement *what, struct error *err)
{
    char *end;
    what->zipf = strtod(optarg, &end);
    return !*end && what->zipf > 0 && what->zipf <= 10
               ? 0
               : error_set(err, EINVAL, "--zipf must be a number above 0, up to 10");
}

static int take_option(struct bench_invocation *command, int letter, struct error *err)
{
    struct measurement *what = &command->measurement;
    switch (letter) {
    case 'd':
        return option_number("depth", optarg, 1, WORKLOAD_DEPTH_MAX, &what->depth, err);
    case 's':
        return option_number("seconds", optarg, 1, SECONDS_MAX, &what->seconds, err);
    case 'w':
        return option_number("warmup", optarg, 0, SECONDS_MAX, &what->warmup_seconds, err);
    case 'r':
        return option_number("seed", optarg, 0, UINT64_MAX, &what->seed, err);
    case 'o':
        return size_parse(optarg, &what->offset, err);
    case 'z':
        return take_size(what, err);
    case 'Z':
        return take_zipf(what, err);
    case 'p':
        command->pattern = optarg;
        break;
    case 't':
        command->trace = optarg;
        break;
    case 'i':
        command->lun.initiator = optarg;
        break;
    case 'T':
        what->timed = true;
        break;
    case 'L':
        what->timeline = command->json = true;
        break;
    case 'j':
        command->json = true;
        break;
    case 'y':
        command->yes = true;
        break;
    case 'h':
        command->help = true;
        break;
    default:
        return error_set(err, EINVAL, "see reo-bench --help");
    }
    return 0;
}

static int parse_arguments(struct bench_invocation *command, int argc, char **argv, struct error *err)
{
    static const struct option options[] = {
        {"pattern", 1, 0, 'p'}, {"trace", 1, 0, 't'},     {"timed", 0, 0, 'T'},  {"depth", 1, 0, 'd'},
        {"seconds", 1, 0, 's'}, {"warmup", 1, 0, 'w'},    {"offset", 1, 0, 'o'}, {"size", 1, 0, 'z'},
        {"seed", 1, 0, 'r'},    {"initiator", 1, 0, 'i'}, {"json", 0, 0, 'j'},   {"timeline", 0, 0, 'L'},
        {"yes", 0, 0, 'y'},     {"help", 0, 0, 'h'},      {"zipf", 1, 0, 'Z'},   {0},
    };
    for (int letter; (letter = getopt_long(argc, argv, "h", options, NULL)) != -1;)
        if (take_option(command, letter, err))
            return EINVAL;
    command->lun.urls = argv + optind;
    command->lun.url_count = 1;
    if (!command->help && argc - optind != 1)
        return error_set(err, EINVAL, "give one iSCSI URL; see reo-bench --help");
    return 0;
}

static int choose_load(struct bench_invocation *command, struct error *err)
{
    struct measurement *what = &command->measurement;
    if (command->trace && command->pattern)
        return error_set(err, EINVAL, "give --pattern or --trace, not both");
    if (command->trace && what->zipf > 0)
        return error_set(err, EINVAL, "--zipf needs a random pattern, not a trace");
    if (command->trace) {
        what->depth = what->depth ?: TRACE_DEPTH_DEFAULT;
        return trace_load(command->trace, &what->trace, err);
    }
    if (what->timed)
        return error_set(err, EINVAL, "--timed needs --trace");
    what->pattern = pattern_find(command->pattern ?: "randread");
    if (!what->pattern)
        return error_set(err, EINVAL, "no pattern is called '%s'; reo-bench --help lists them",
                         command->pattern);
    if (what->pattern->sequential && what->zipf > 0)
        return error_set(err, EINVAL, "--zipf needs a random pattern, and %s is sequential",
                         what->pattern->name);
    what->depth = what->depth ?: what->pattern->depth;
    if (!what->seconds && !what->pattern->once)
        what->seconds = SECONDS_DEFAULT;
    return 0;
}

static void print_report(const struct bench_invocation *command, json_t *report)
{
    const struct measurement *what = &command->measurement;
    const char *name = what->pattern ? what->pattern->name : "trace";
    if (command->json) {
        json_object_set_new(report, "pattern", json_string(name));
        json_object_set_new(report, "depth", json_integer((json_int_t)what->depth));
        report_print_json(report);
        return;
    }
    printf("%s, depth %u, %.1f s: %.0f IOPS, %.1f MB/s, p50 %.3f ms, p99 %.3f ms\n", name,
           (unsigned)what->depth, report_figure(report, "seconds"), report_figure(report, "iops"),
           report_figure(report, "mb_per_second"), report_figure(report, "p50_ms"),
           report_figure(report, "p99_ms"));
}

static int run(struct bench_invocation *command, struct error *err)
{
    if (choose_load(command, err))
        return EINVAL;
    if (measurement_writes(&command->measurement) && !command->yes)
        return error_set(err, EPERM, "this load overwrites the LUN's data; add --yes if that is meant");
    struct lun_client *lun;
    int status = lun_connect(&command->lun, &lun, err);
    if (status)
        return status;
    interrupts_catch();
    json_t *report = NULL;
    status = measure(lun, &command->measurement, &report, err);
    if (!status)
        print_report(command, report);
    json_decref(report);
    lun_disconnect(lun);
    return status;
}

int main(int argc, char **argv)
{
    struct bench_invocation command = {.measurement.seed = clock_now(), .lun.patience = REQUEST_DEADLINE};
    struct error err = {0};
    int status = parse_arguments(&command, argc, argv, &err);
    if (!status && command.help)
        print_help();
    else if (!status)
        status = run(&command, &err);
    free(command.measurement.trace.requests);
    if (status)
        fprintf(stderr, "reo-bench: %s\n", err.message);
    return status ? 1 : 0;
}
