/* reo-drill: rehearses member failures on a live pool. */
#include "clients/drill/drill.h"
#include "clients/iscsi/program.h"
#include "clients/iscsi/workload.h"
#include "mgmt/common/text.h"
#include "reo/base/units.h"

#include <getopt.h>
#include <limits.h>

static const char help[] =
    "usage: reo-drill [OPTION]... POOL [pull | corrupt | delay]...\n\n"
    "Writes and verifies a scratch volume while members fail, and reports what that cost. With no drill\n"
    "named, it runs all three. corrupt and delay need: reoctl pool set POOL drills=on\n"
    "The faults are real for every volume of the pool, and use up redundancy while they last.\n\n"
    "  --members N       how many members fail at once (1)\n"
    "  --member MEMBER   which one, by id or location; may be repeated\n"
    "  --class NAME      of the scratch volume (default); the members that fail are of its tier\n"
    "  --seconds N       of load before, during and after each fault (10)\n"
    "  --size SIZE       of the scratch volume (512M); reads reach the members only if it outgrows the "
    "cache\n"
    "  --depth N         requests in flight (8)\n"
    "  --json            print JSON\n"
    "  --state-dir DIR | --api URL --token-file FILE [--ca-file FILE]   as for reoctl\n\n"
    "It exits with 0 only if no request failed and no byte was lost.\n"
    "example: reo-drill --members 2 vault pull\n";

static const struct drill_kind kinds[] = {
    {"pull", NULL}, {"corrupt", "corruption=5%"}, {"delay", "delay=500ms"}};

struct drill_invocation {
    struct drill drill;
    struct api_address address;
    bool chosen[COUNT_OF(kinds)];
    bool json, help;
};

static int take_size(struct drill *drill, struct error *err)
{
    if (size_parse(optarg, &drill->size_bytes, err))
        return EINVAL;
    if (drill->size_bytes < MIB || drill->size_bytes > 64 * GIB)
        return error_set(err, EINVAL, "--size must be from 1M to 64G");
    drill->size_bytes -= drill->size_bytes % MIB;
    return 0;
}

static int take_option(struct drill_invocation *command, int letter, struct error *err)
{
    struct drill *drill = &command->drill;
    struct api_address *address = &command->address;
    switch (letter) {
    case 'n':
        return option_number("members", optarg, 1, VICTIMS_MAX, &drill->victim_count, err);
    case 's':
        return option_number("seconds", optarg, 1, 86400, &drill->seconds, err);
    case 'd':
        return option_number("depth", optarg, 1, WORKLOAD_DEPTH_MAX, &drill->depth, err);
    case 'z':
        return take_size(drill, err);
    case 'm':
        if (drill->named_count == VICTIMS_MAX)
            return error_set(err, EINVAL, "too many members");
        drill->named[drill->named_count++] = optarg;
        return 0;
    case 'c':
        drill->class = optarg;
        return 0;
    case 'S':
        address->state_dir = optarg;
        return 0;
    case 'A':
        address->url = optarg;
        return 0;
    case 'T':
        address->token_file = optarg;
        return 0;
    case 'C':
        address->ca_file = optarg;
        return 0;
    case 'j':
        command->json = true;
        return 0;
    case 'h':
        command->help = true;
        return 0;
    default:
        return error_set(err, EINVAL, "see reo-drill --help");
    }
}

static int parse_arguments(struct drill_invocation *command, int argc, char **argv, struct error *err)
{
    static const struct option options[] = {
        {"members", 1, 0, 'n'},
        {"member", 1, 0, 'm'},
        {"seconds", 1, 0, 's'},
        {"size", 1, 0, 'z'},
        {"depth", 1, 0, 'd'},
        {"json", 0, 0, 'j'},
        {"help", 0, 0, 'h'},
        {"state-dir", 1, 0, 'S'},
        {"api", 1, 0, 'A'},
        {"token-file", 1, 0, 'T'},
        {"ca-file", 1, 0, 'C'},
        {"class", 1, 0, 'c'},
        {0},
    };
    for (int letter; (letter = getopt_long(argc, argv, "h", options, NULL)) != -1;)
        if (take_option(command, letter, err))
            return EINVAL;
    if (optind == argc)
        return command->help ? 0 : error_set(err, EINVAL, "name a pool; see reo-drill --help");
    command->drill.pool = argv[optind++];
    command->drill.victim_count = max_u64(command->drill.victim_count, command->drill.named_count);
    memset(command->chosen, optind == argc, sizeof command->chosen);
    for (; optind < argc; optind++) {
        size_t i = 0;
        while (i < COUNT_OF(kinds) && strcmp(kinds[i].name, argv[optind]) != 0)
            i++;
        if (i == COUNT_OF(kinds))
            return error_set(err, EINVAL, "no drill is called '%s'; there are pull, corrupt and delay",
                             argv[optind]);
        command->chosen[i] = true;
    }
    return 0;
}

static void print_report(json_t *report)
{
    size_t i;
    const char *key;
    json_t *value;
    printf("\n%s", field_text(report, "drill"));
    json_array_foreach (json_object_get(report, "members"), i, value) {
        char location[PATH_MAX];
        text_copy(location, sizeof location, json_string_value(value));
        printf(" %s", text_make_printable(location));
    }
    printf("\n  %-10s %9s %10s %10s %12s\n", "", "IOPS", "p50 ms", "p99 ms", "longest ms");
    json_object_foreach (report, key, value)
        if (report_figure(value, "longest_ms") > 0)
            printf("  %-10s %9.0f %10.2f %10.2f %12.1f\n", key, report_figure(value, "iops"),
                   report_figure(value, "p50_ms"), report_figure(value, "p99_ms"),
                   report_figure(value, "longest_ms"));
    if (field_number(report, "corruptions_caught"))
        printf("  %.0f corrupt pages caught\n", report_figure(report, "corruptions_caught"));
    printf("  recovered in %.1f s, %.0f failed requests, %.0f bytes lost\n",
           report_figure(report, "recovery_seconds"), report_figure(report, "errors"),
           report_figure(report, "lost_bytes"));
}

static int run_drills(struct drill_invocation *command, json_t *reports, struct error *err)
{
    struct drill *drill = &command->drill;
    for (size_t i = 0; i < COUNT_OF(kinds); i++)
        if (command->chosen[i] && drill_check(drill, &kinds[i], err))
            return err->code;
    if (!command->json)
        printf("Filling a scratch volume in %s. Ctrl-C undoes any fault and removes it.\n", drill->pool);
    int status = drill_prepare(drill, err);
    for (size_t i = 0; i < COUNT_OF(kinds) && !status; i++) {
        json_t *report;
        if (!command->chosen[i])
            continue;
        status = drill_run(drill, &kinds[i], &report, err);
        if (status)
            break;
        json_array_append_new(reports, report);
        if (!command->json)
            print_report(report);
        if (field_number(report, "lost_bytes") || field_number(report, "errors"))
            status = error_set(err, EIO, "the %s drill FAILED: %s", kinds[i].name,
                               drill->checker.wrong_sectors ? drill->checker.first_wrong : "requests failed");
    }
    return status;
}

static int complain(int status, struct error *err)
{
    if (status)
        fprintf(stderr, "reo-drill: %s%s%s\n", text_make_printable(err->message),
                err->next[0] ? "\n  Next: " : "", err->next);
    return status != 0;
}

int main(int argc, char **argv)
{
    struct drill_invocation command = {
        .drill = {.size_bytes = 512 * MIB, .seconds = 10, .depth = 8, .victim_count = 1}};
    struct error err = {0};
    if (complain(parse_arguments(&command, argc, argv, &err), &err))
        return 1;
    if (command.help)
        return fputs(help, stdout) < 0;
    if (complain(api_open(&command.address, &command.drill.api, &err), &err))
        return 1;
    setlinebuf(stdout);
    interrupts_catch();
    command.drill.victims = json_array();
    json_t *outcome = json_pack("{s[]}", "drills");
    int failed = complain(run_drills(&command, json_object_get(outcome, "drills"), &err), &err);
    failed |= complain(drill_clean_up(&command.drill, &err), &err);
    json_object_set_new(outcome, "passed", json_boolean(!failed));
    if (command.json)
        report_print_json(outcome);
    json_decref(outcome);
    json_decref(command.drill.victims);
    api_close(command.drill.api);
    return failed;
}
