#include "clients/ctl/output.h"

#include "mgmt/common/text.h"
#include "reo/base/units.h"

#include <inttypes.h>
#include <stdarg.h>
#include <time.h>
#include <unistd.h>

#define COLUMNS_MAX 12
#define BAR_CELLS 20

void say_to(FILE *out, const char *format, ...)
{
    char *text;
    va_list arguments;
    va_start(arguments, format);
    REQUIRE(vasprintf(&text, format, arguments) >= 0);
    va_end(arguments);
    if (out != stdout)
        fflush(stdout); /* keeps the order where both go to one place */
    fprintf(out, "%s\n", text_make_printable(text));
    free(text);
}

void table_row(json_t *table, const char *format, ...)
{
    char *text;
    va_list arguments;
    va_start(arguments, format);
    REQUIRE(vasprintf(&text, format, arguments) >= 0);
    va_end(arguments);
    json_t *row = json_array();
    for (char *rest = text, *cell; json_array_size(row) < COLUMNS_MAX && (cell = strsep(&rest, "\t"));)
        json_array_append_new(row, json_text(text_make_printable(cell)));
    while (json_array_size(row) && !*item_text(row, json_array_size(row) - 1))
        json_array_remove(row, json_array_size(row) - 1);
    json_array_append_new(table, row);
    free(text);
}

static size_t characters(const char *text)
{
    size_t count = 0;
    for (; *text; text++)
        count += (*text & 0xc0) != 0x80;
    return count;
}

void table_print(json_t *table)
{
    size_t widths[COLUMNS_MAX] = {0}, index;
    json_t *row;
    json_array_foreach (table, index, row)
        for (size_t i = 0; i + 1 < json_array_size(row); i++)
            widths[i] = max_u64(widths[i], characters(item_text(row, i)));
    json_array_foreach (table, index, row) {
        for (size_t i = 0; i < json_array_size(row); i++) {
            int padding =
                i + 1 < json_array_size(row) ? (int)(widths[i] + 2 - characters(item_text(row, i))) : 0;
            printf("%s%*s", item_text(row, i), padding, "");
        }
        putchar('\n');
    }
    json_decref(table);
}

struct phrase phrase(const char *format, ...)
{
    struct phrase result;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(result.text, sizeof result.text, format, arguments);
    va_end(arguments);
    return result;
}

struct phrase size_phrase(const json_t *object, const char *key)
{
    char text[UNIT_TEXT_BYTES];
    return phrase("%s", json_object_get(object, key) ? size_format(field_number(object, key), text) : "-");
}

struct phrase count_phrase(int64_t count, const char *noun)
{
    return phrase("%" PRId64 " %s%s", count, noun, count == 1 ? "" : "s");
}

struct phrase duration_phrase(int64_t seconds)
{
    if (seconds >= 86400)
        return phrase("%" PRId64 "d%02" PRId64 "h", seconds / 86400, seconds / 3600 % 24);
    if (seconds >= 3600)
        return phrase("%" PRId64 "h%02" PRId64 "m", seconds / 3600, seconds / 60 % 60);
    if (seconds >= 60)
        return phrase("%" PRId64 "m%02" PRId64 "s", seconds / 60, seconds % 60);
    return phrase("%" PRId64 "s", seconds);
}

struct phrase time_phrase(const json_t *object, const char *key)
{
    struct phrase result = {"-"};
    time_t seconds = field_number(object, key);
    struct tm local;
    if (seconds && localtime_r(&seconds, &local))
        strftime(result.text, sizeof result.text, "%F %T", &local);
    return result;
}

const char *or_dash(const json_t *object, const char *key)
{
    return *field_text(object, key) ? field_text(object, key) : "-";
}

json_t *joined(const json_t *array)
{
    json_t *text = json_text(json_array_size(array) ? item_text(array, 0) : "-");
    for (size_t i = 1; i < json_array_size(array); i++) {
        json_t *longer = json_format("%s,%s", json_string_value(text), item_text(array, i));
        json_decref(text);
        text = longer;
    }
    return text;
}

bool job_has_ended(const json_t *job)
{
    return field_is(job, "state", "done") || field_is(job, "state", "failed") ||
           field_is(job, "state", "cancelled");
}

int job_percent(const json_t *job)
{
    double done = (double)field_number(job, "done_bytes"), total = (double)field_number(job, "total_bytes");
    if (field_is(job, "state", "done"))
        return 100;
    return total > 0 ? (int)min_u64(99, (uint64_t)(100 * done / total)) : 0;
}

static struct phrase bar_phrase(int percent)
{
    char bar[BAR_CELLS + 1] = {0};
    memset(bar, '.', BAR_CELLS);
    memset(bar, '#', percent * BAR_CELLS / 100);
    return phrase("[%s] %d%%", bar, percent);
}

struct phrase progress_phrase(const json_t *job)
{
    const char *message = field_text(job, "message");
    struct phrase rest = phrase("%s%s%s", field_text(job, "state"), *message ? ": " : "", message);
    if (field_is(job, "state", "running") && field_number(job, "bytes_per_second"))
        rest = phrase("%s/s  %s left", size_phrase(job, "bytes_per_second").text,
                      duration_phrase(field_number(job, "seconds_left")).text);
    return phrase("%s  %s  %s", field_text(job, "kind"), bar_phrase(job_percent(job)).text, rest.text);
}

void bar_advance(struct transfer_bar *bar, size_t bytes, uint64_t offset, uint64_t size)
{
    struct timespec clock;
    char texts[2][UNIT_TEXT_BYTES];
    clock_gettime(CLOCK_MONOTONIC, &clock);
    uint64_t now = (uint64_t)clock.tv_sec * SECOND + (uint64_t)clock.tv_nsec;
    bar->began = bar->began ? bar->began : now;
    bar->bytes += bytes;
    if ((now < bar->drawn + SECOND / 5 && offset < size) || !isatty(STDERR_FILENO))
        return;
    bar->drawn = now;
    double rate = (double)bar->bytes * SECOND / (double)max_u64(now - bar->began, MILLISECOND);
    fprintf(stderr, "\r%s  %s  %s  %s/s\033[K", bar->verb,
            bar_phrase((int)(100 * (double)min_u64(offset, size) / (double)max_u64(size, 1))).text,
            size_format(bar->bytes, texts[0]), size_format((uint64_t)rate, texts[1]));
}

void bar_end(struct transfer_bar *bar)
{
    if (bar->drawn)
        fputc('\n', stderr);
    bar->drawn = 0;
}
