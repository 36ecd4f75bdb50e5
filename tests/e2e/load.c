/* reo-load: the end-to-end tests' verified load. */
#include "clients/iscsi/checker.h"
#include "clients/iscsi/program.h"
#include "reo/base/units.h"

#include <fcntl.h>
#include <getopt.h>
#include <inttypes.h>
#include <unistd.h>

static const char usage[] =
    "usage: reo-load [OPTION]... URL...\n"
    "Optionally fills, then runs a mixed load, then reads everything back. Prints JSON. Exits 1 on any\n"
    "error or wrong byte. Several URLs are paths to one LUN.\n"
    "  --state FILE       what the LUN holds: read if it exists, and written at the end\n"
    "  --offset, --size   the range, for a new state (all of the LUN); blank unless --fill is given\n"
    "  --seed N           for a new state (1)\n"
    "  --fill             first write the whole range\n"
    "  --requests N       of the mixed load (0); --forever runs it until SIGTERM\n"
    "  --writes PERCENT   (60)   --depth N (8)   --rate N, requests a second (no limit)\n"
    "  --no-verify        leave out the last pass\n"
    "  --progress FILE    keeps the number of finished mixed requests\n"
    "  --patience SECONDS for one request (60)   --path-timeout SECONDS before the next URL (never)\n"
    "  --initiator IQN\n";

static struct {
    const char *state, *progress, *initiator;
    uint64_t offset, size, seed, requests, writes, depth, rate, patience, path_timeout;
    int fill, forever, no_verify;
} settings = {.seed = 1, .writes = 60, .depth = 8, .patience = 60};

static struct tally tally;
static uint64_t mixed_done;
static int progress_file = -1;

static bool parse_options(int argc, char **argv)
{
    static const struct option options[] = {
        {"state", 1, 0, 0},
        {"progress", 1, 0, 0},
        {"initiator", 1, 0, 0},
        {"offset", 1, 0, 0},
        {"size", 1, 0, 0},
        {"seed", 1, 0, 0},
        {"requests", 1, 0, 0},
        {"writes", 1, 0, 0},
        {"depth", 1, 0, 0},
        {"rate", 1, 0, 0},
        {"patience", 1, 0, 0},
        {"path-timeout", 1, 0, 0},
        {"fill", 0, &settings.fill, 1},
        {"forever", 0, &settings.forever, 1},
        {"no-verify", 0, &settings.no_verify, 1},
        {0},
    };
    const char **texts[] = {&settings.state, &settings.progress, &settings.initiator};
    uint64_t *numbers[] = {&settings.offset,   &settings.size,     &settings.seed,
                           &settings.requests, &settings.writes,   &settings.depth,
                           &settings.rate,     &settings.patience, &settings.path_timeout};
    for (int index = 0, found; (found = getopt_long(argc, argv, "", options, &index)) != -1;) {
        if (found == '?')
            return false;
        if ((size_t)index < COUNT_OF(texts))
            *texts[index] = optarg;
        else if (options[index].has_arg && size_parse(optarg, numbers[index - COUNT_OF(texts)], NULL))
            return false;
    }
    return optind < argc;
}

/* The state file lives as long as one test, so it may be native structures. */
static void load_state(struct checker *checker, const struct lun_info *info)
{
    uint64_t header[] = {settings.seed, settings.offset, settings.size ?: info->size_bytes - settings.offset};
    FILE *file = settings.state ? fopen(settings.state, "rb") : NULL;
    REQUIRE(!file || fread(header, sizeof header, 1, file) == 1);
    checker_init(checker, header[0], header[1], header[2]);
    if (!file)
        return;
    size_t count = checker->size_bytes / CHECKER_SECTOR_BYTES;
    REQUIRE(fread(checker->sectors, sizeof *checker->sectors, count, file) == count);
    fclose(file);
}

static void save_state(const struct checker *checker)
{
    uint64_t header[] = {checker->seed, checker->offset, checker->size_bytes};
    size_t count = checker->size_bytes / CHECKER_SECTOR_BYTES;
    FILE *file = fopen(settings.state, "wb");
    REQUIRE(file && fwrite(header, sizeof header, 1, file) == 1);
    REQUIRE(fwrite(checker->sectors, sizeof *checker->sectors, count, file) == count);
    REQUIRE(fclose(file) == 0);
}

static bool more_mixed(void *unused)
{
    (void)unused;
    return !interrupted() && (settings.forever || mixed_done < settings.requests);
}

static void count_request(void *unused, const struct lun_io *request)
{
    (void)unused;
    tally_add(&tally, request);
}

static void count_mixed(void *unused, const struct lun_io *request)
{
    count_request(unused, request);
    if (++mixed_done % 16 == 0 && progress_file >= 0) {
        char text[24];
        int length = snprintf(text, sizeof text, "%" PRIu64 "\n", mixed_done);
        REQUIRE(pwrite(progress_file, text, length, 0) == length);
    }
}

static int run_passes(struct checker *checker, struct lun_client *lun, struct error *err)
{
    struct checker_run whole = {.pass = CHECKER_FILL, .depth = settings.depth, .finished = count_request};
    const struct checker_run mixed = {
        CHECKER_MIXED, settings.depth, settings.writes, settings.rate, more_mixed, count_mixed, NULL};
    int status = settings.fill ? checker_run(checker, lun, &whole, err) : 0;
    if (!status)
        status = checker_run(checker, lun, &mixed, err);
    whole.pass = CHECKER_VERIFY;
    return status || settings.no_verify ? status : checker_run(checker, lun, &whole, err);
}

static void report(const struct checker *checker, const struct lun_client *lun)
{
    json_t *json = tally_json(&tally);
    json_object_set_new(json, "reconnects", json_integer((json_int_t)lun_info(lun)->reconnects));
    json_object_set_new(json, "wrong_sectors", json_integer((json_int_t)checker->wrong_sectors));
    report_print_json(json);
    json_decref(json);
    if (tally.errors)
        fprintf(stderr, "reo-load: %" PRIu64 " errors, first: %s\n", tally.errors, tally.first_error);
    if (checker->wrong_sectors)
        fprintf(stderr, "reo-load: %" PRIu64 " WRONG sectors, first: %s\n", checker->wrong_sectors,
                checker->first_wrong);
}

int main(int argc, char **argv)
{
    if (!parse_options(argc, argv)) {
        fputs(usage, stderr);
        return 2;
    }
    interrupts_catch();
    if (settings.progress)
        REQUIRE((progress_file = open(settings.progress, O_WRONLY | O_CREAT | O_TRUNC, 0600)) >= 0);
    const struct lun_options options = {argv + optind, argc - optind, settings.initiator,
                                        settings.patience * SECOND, settings.path_timeout * SECOND};
    struct error err = {0};
    struct checker checker = {0};
    struct lun_client *lun;
    int status = lun_connect(&options, &lun, &err);
    if (!status) {
        load_state(&checker, lun_info(lun));
        status = run_passes(&checker, lun, &err);
        if (settings.state)
            save_state(&checker);
        report(&checker, lun);
        checker_free(&checker);
        lun_disconnect(lun);
    }
    if (status)
        fprintf(stderr, "reo-load: %s\n", err.message);
    return status || tally.errors || checker.wrong_sectors;
}
