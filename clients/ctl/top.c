/* The load by volume, initiator and member: once, or again every second. */
#include "clients/ctl/print.h"

#include <sys/ioctl.h>
#include <unistd.h>

#define HOME_AND_CLEAR "\033[H\033[2J"
#define LINES_AROUND_TABLES 7

static const struct {
    const char *kind, *heading;
} tables[] = {{"volume", "VOLUME"}, {"initiator", "INITIATOR"}, {"member", "MEMBER"}};

static double real(const json_t *item, const char *key)
{
    return json_number_value(json_object_get(item, key));
}

/* The time that requests spend there is the one measure of load that fits small and large ones alike. */
static int busiest_first(const void *a, const void *b)
{
    const json_t *x = *(json_t *const *)a, *y = *(json_t *const *)b;
    double more = real(y, "queue_depth") - real(x, "queue_depth");
    if (more == 0)
        more = real(y, "read_iops") + real(y, "write_iops") - real(x, "read_iops") - real(x, "write_iops");
    return more != 0 ? (more > 0) - (more < 0) : strcmp(field_text(x, "name"), field_text(y, "name"));
}

static struct phrase latency_phrase(const json_t *item, const char *key)
{
    double milliseconds = real(item, key) / MILLISECOND;
    return milliseconds > 0 ? phrase("%.*f ms", milliseconds < 10 ? 2 : 0, milliseconds) : phrase("-");
}

static void add_row(json_t *table, const json_t *item)
{
    table_row(table, "%s\t%s\t%.0f\t%.0f\t%s/s\t%s/s\t%s\t%s\t%.1f", field_text(item, "name"),
              field_text(item, "pool"), real(item, "read_iops"), real(item, "write_iops"),
              size_phrase(item, "read_bytes_per_second").text,
              size_phrase(item, "write_bytes_per_second").text, latency_phrase(item, "read_latency_ns").text,
              latency_phrase(item, "write_latency_ns").text, real(item, "queue_depth"));
}

static void print_tables(const json_t *reply, size_t rows_max)
{
    const json_t *items = json_object_get(reply, "items");
    size_t count = json_array_size(items);
    json_t **sorted = must_alloc((count + 1) * sizeof(json_t *)), *table = json_array();
    for (size_t i = 0; i < count; i++)
        sorted[i] = json_array_get(items, i);
    qsort(sorted, count, sizeof(json_t *), busiest_first);
    for (size_t t = 0; t < COUNT_OF(tables); t++) {
        if (t)
            table_row(table, "%s", "");
        table_row(table, "%s\tPOOL\tREADS/S\tWRITES/S\tREAD\tWRITTEN\tREAD TIME\tWRITE TIME\tQUEUE",
                  tables[t].heading);
        for (size_t i = 0, rows = 0; i < count && rows < rows_max; i++) {
            if (!field_is(sorted[i], "kind", tables[t].kind))
                continue;
            add_row(table, sorted[i]);
            rows++;
        }
    }
    table_print(table);
    free(sorted);
}

void print_load(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_tables(reply, SIZE_MAX);
}

static size_t rows_that_fit(void)
{
    struct winsize window;
    if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &window) != 0 ||
        window.ws_row <= LINES_AROUND_TABLES + COUNT_OF(tables))
        return SIZE_MAX;
    return (window.ws_row - LINES_AROUND_TABLES) / COUNT_OF(tables);
}

int run_top(struct invocation *invocation)
{
    if (field_flag(invocation->local, "once") || field_flag(invocation->local, "json"))
        return run_request(invocation);
    for (bool terminal = isatty(STDOUT_FILENO);; sleep(1)) {
        struct error err = {0};
        json_t *reply;
        if (send_request(invocation, &reply, &err) != 0)
            return fail(invocation, reply, &err, EXIT_FAILURE);
        fputs(terminal ? HOME_AND_CLEAR : "\n", stdout);
        print_tables(reply, terminal ? rows_that_fit() : SIZE_MAX);
        json_decref(reply);
        if (fflush(stdout) != 0)
            return EXIT_FAILURE;
    }
}
