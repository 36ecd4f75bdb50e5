#include "clients/sim/tables.h"

/* REO table 4: GRADIENT over BASELINE. Access time and memory traffic, for SPC1 and then for the traces. */
static const struct reo_row {
    const char *code;
    unsigned width, lost;
    double paper[2][2];
} reo_rows[] = {
    {"raid5", 8, 0, {{0.90, 1.00}, {0.93, 0.99}}},       {"raid5", 8, 1, {{0.93, 0.99}, {0.97, 0.99}}},
    {"evenodd:7", 9, 0, {{0.93, 0.90}, {0.97, 0.99}}},   {"evenodd:7", 9, 1, {{0.94, 0.98}, {0.98, 0.96}}},
    {"evenodd:7", 9, 2, {{0.92, 1.17}, {0.99, 1.08}}},   {"rdp:7", 8, 0, {{0.97, 0.93}, {0.98, 0.99}}},
    {"rdp:7", 8, 1, {{0.95, 1.00}, {0.97, 0.94}}},       {"rdp:7", 8, 2, {{0.93, 1.25}, {0.98, 1.04}}},
    {"xcode", 7, 0, {{0.96, 0.98}, {0.99, 1.01}}},       {"xcode", 7, 1, {{0.97, 0.90}, {0.98, 0.85}}},
    {"xcode", 7, 2, {{0.95, 0.97}, {0.98, 0.88}}},       {"evenodd3:7", 10, 0, {{0.92, 0.82}, {0.97, 0.91}}},
    {"evenodd3:7", 10, 1, {{0.92, 0.98}, {0.96, 0.94}}}, {"evenodd3:7", 10, 2, {{0.90, 1.19}, {0.97, 1.07}}},
    {"evenodd3:7", 10, 3, {{0.88, 1.31}, {0.97, 1.10}}}, {"weaver3", 8, 0, {{0.96, 0.98}, {0.97, 0.99}}},
    {"weaver3", 8, 1, {{0.99, 0.90}, {0.93, 0.83}}},     {"weaver3", 8, 2, {{1.00, 0.92}, {0.97, 0.84}}},
    {"weaver3", 8, 3, {{1.00, 0.97}, {0.98, 0.86}}},
};

/* Percent off the response time and off the rebuild time, for WebSearch and then for Financial. */
struct rebuild_row {
    const char *code;
    unsigned width;
    double paper[2][2];
};

/* PRO tables 3 and 4. */
static const struct rebuild_row pro_rows[] = {
    {"raid5", 3, {{18.74, 0.06}, {30.82, 4.5}}},   {"raid5", 5, {{16.72, -0.21}, {20.31, 22.13}}},
    {"raid5", 7, {{7.85, -0.44}, {21.62, 20.33}}}, {"raid5", 9, {{8.26, 1.43}, {22.47, 9.86}}},
    {"raid10", 4, {{0.72, -0.09}, {3.82, -0.15}}}, {"raid10", 6, {{-0.51, 5.03}, {13.99, -5.03}}},
};

/* SPP tables 3 and 2. */
static const struct rebuild_row spp_rows[] = {
    {"raid5", 9, {{-0.98, 50.11}, {-1.29, 18.52}}},
    {"raid5", 11, {{-1.61, 49.95}, {-15.20, 31.53}}},
    {"raid5", 13, {{-6.07, 49.79}, {-10.81, 37.78}}},
};

/* Ends at the first setting without a key. */
struct treatment {
    struct setting settings[4];
};

/* The user's own settings come last, and so win. */
static int run_with(const struct experiment *base, const char *name, unsigned width,
                    const struct treatment *treatment, struct outcome *outcome, struct error *err)
{
    struct experiment experiment = *base;
    struct code *code;
    experiment.setting_count = 0;
    for (const struct setting *setting = treatment->settings; setting->key; setting++)
        experiment.settings[experiment.setting_count++] = *setting;
    for (size_t i = 0; i < base->setting_count; i++)
        experiment.settings[experiment.setting_count++] = base->settings[i];
    int status = code_builtin(name, width, ROTATE_DEFAULT, &code, err);
    if (status)
        return status;
    experiment.code = code;
    status = experiment_run(&experiment, outcome, err);
    if (status)
        error_context(err, "%s on %u disks", name, width);
    code_free(code);
    return status;
}

static void print_figures(const double *figures, size_t count, double divisor)
{
    for (size_t i = 0; i < count; i++)
        printf(" %.2f |", figures[i] / divisor);
    printf("\n");
    fflush(stdout);
}

int print_reo_table(const struct experiment *base, enum paper_workload workload, struct error *err)
{
    /* The paper's two configurations, then the engine's defaults. */
    static const struct treatment treatments[] = {
        {{{"optimizer", "baseline"}, {"optimizer-window", "0"}}},
        {{{"optimizer", "gradient"}, {"optimizer-window", "2"}}},
        {{{"optimizer", "auto"}}},
    };
    size_t rows = COUNT_OF(reo_rows);
    double sums[6] = {0};
    printf("| Code | Disks | Lost | Access: paper | gradient | auto | Memory: paper | gradient | auto |\n"
           "|---|--:|--:|--:|--:|--:|--:|--:|--:|\n");
    for (const struct reo_row *row = reo_rows; row < reo_rows + rows; row++) {
        const double *paper = row->paper[workload == WORKLOAD_PROTOTYPICAL];
        struct experiment experiment = *base;
        struct outcome outcomes[COUNT_OF(treatments)];
        double figures[COUNT_OF(sums)] = {[0] = paper[0], [3] = paper[1]};
        experiment.lost = row->lost;
        /* The nearest to the paper's 24 KiB: one codeword to a strip. */
        experiment.strip_bytes = base->strip_bytes ? base->strip_bytes : 32 * KIB;
        for (size_t i = 0; i < COUNT_OF(treatments); i++) {
            int status = run_with(&experiment, row->code, row->width, &treatments[i], &outcomes[i], err);
            if (status)
                return status;
            if (i) {
                figures[i] = (double)outcomes[i].disks.access_time / (double)outcomes[0].disks.access_time;
                figures[3 + i] = memory_bytes(&outcomes[i]) / memory_bytes(&outcomes[0]);
            }
        }
        for (size_t i = 0; i < COUNT_OF(sums); i++)
            sums[i] += figures[i];
        printf("| %s | %u | %u |", row->code, row->width, row->lost);
        print_figures(figures, COUNT_OF(figures), 1);
    }
    printf("| **mean** | | |");
    print_figures(sums, COUNT_OF(sums), (double)rows);
    return 0;
}

struct rebuild_table {
    const struct rebuild_row *rows;
    size_t count;
    unsigned spares; /* besides the one that is rebuilt onto */
    const char *labels[2];
    struct treatment treatments[2];
};

static void print_comparison(double without, double with, double paper)
{
    printf(" %.1f | %.1f | %.1f%% | %.1f%% |", without, with, 100 * (1 - with / without), paper);
}

static int print_rebuilds(const struct experiment *base, const struct rebuild_table *table,
                          enum paper_workload workload, struct error *err)
{
    struct experiment experiment = *base;
    experiment.rebuild = true;
    experiment.spares = table->spares;
    printf("| Code | Disks | Response, ms: %s | %s | gain | paper | Rebuild, s: %s | %s | gain | paper |\n"
           "|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|\n",
           table->labels[0], table->labels[1], table->labels[0], table->labels[1]);
    for (const struct rebuild_row *row = table->rows; row < table->rows + table->count; row++) {
        const double *paper = row->paper[workload == WORKLOAD_FINANCIAL];
        struct outcome outcomes[2];
        for (size_t i = 0; i < 2; i++) {
            int status =
                run_with(&experiment, row->code, row->width, &table->treatments[i], &outcomes[i], err);
            if (status)
                return status;
        }
        printf("| %s | %u |", row->code, row->width);
        print_comparison(mean_response_ms(&outcomes[0]), mean_response_ms(&outcomes[1]), paper[0]);
        print_comparison((double)outcomes[0].duration / SECOND, (double)outcomes[1].duration / SECOND,
                         paper[1]);
        printf("\n");
        fflush(stdout);
    }
    return 0;
}

int print_pro_table(const struct experiment *base, enum paper_workload workload, struct error *err)
{
    static const struct rebuild_table table = {
        .rows = pro_rows,
        .count = COUNT_OF(pro_rows),
        .spares = 0,
        .labels = {"sequential", "popular"},
        .treatments = {{{{"rebuild-max", "30M"}, {"rebuild-min", "10M"}, {"rebuild-order", "sequential"}}},
                       {{{"rebuild-max", "30M"}, {"rebuild-min", "10M"}, {"rebuild-order", "popular"}}}}};
    return print_rebuilds(base, &table, workload, err);
}

int print_spp_table(const struct experiment *base, enum paper_workload workload, struct error *err)
{
    static const struct rebuild_table table = {
        .rows = spp_rows,
        .count = COUNT_OF(spp_rows),
        .spares = 1,
        .labels = {"off", "half"},
        .treatments = {{{{"rebuild-min", "1M"}, {"rebuild-order", "sequential"}, {"spp", "off"}}},
                       {{{"rebuild-min", "1M"}, {"rebuild-order", "sequential"}, {"spp", "half"}}}}};
    return print_rebuilds(base, &table, workload, err);
}
