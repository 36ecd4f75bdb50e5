#include "clients/trace/trace.h"

#include <ctype.h>

#define FIELDS 5
#define TRACE_SECTOR_BYTES 512u
#define SECTOR_MAX (UINT64_C(1) << 53)
#define BLANKS " \t"

static bool parse_whole(const char *text, uint64_t limit, uint64_t *value)
{
    char *end;
    *value = strtoull(text, &end, 10);
    return isdigit((unsigned char)text[0]) && !*end && *value <= limit;
}

static bool parse_time(const char *text, uint64_t unit, uint64_t *time)
{
    char *end;
    long double value = strtold(text, &end) * unit + 0.5L;
    if (end == text || *end || !(value >= 0 && value < (long double)INT64_MAX))
        return false;
    *time = (uint64_t)value;
    return true;
}

/* Returns what is wrong with the line, or NULL. */
static const char *parse_line(char *line, struct trace_request *request)
{
    /* The first separator decides, so that a decimal comma is not taken for one. */
    const char *gap = line + strcspn(line, ",;" BLANKS);
    char first = gap[strspn(gap, BLANKS)], *fields[FIELDS], *rest;
    const char *separators = first == ',' ? "," BLANKS "\"" : ";" BLANKS "\"";
    for (unsigned i = 0; i < FIELDS; i++)
        if (!(fields[i] = strtok_r(i ? NULL : line, separators, &rest)))
            return "expected 'unit,sector,bytes,r|w,seconds' or 'arrival device sector sectors flags'";
    bool spc = first == ',' || isalpha((unsigned char)fields[3][0]);
    char **place = spc ? fields : fields + 1;
    uint64_t device, sector, length, flags, length_unit = spc ? 1 : TRACE_SECTOR_BYTES;
    if (!parse_whole(place[0], UINT32_MAX, &device))
        return "the device is not a number";
    if (!parse_whole(place[1], SECTOR_MAX, &sector))
        return "the sector is not a number, or too large";
    if (!parse_whole(place[2], TRACE_REQUEST_BYTES_MAX / length_unit, &length))
        return "the length is not a number, or above 64 MiB";
    if (spc ? !strchr("rRwW", place[3][0]) || place[3][1] : !parse_whole(place[3], UINT32_MAX, &flags))
        return spc ? "the operation is neither r nor w" : "the flags are not a number";
    uint64_t time_unit = spc ? SECOND : strchr(fields[0], '.') ? MILLISECOND : 1;
    if (!parse_time(spc ? fields[4] : fields[0], time_unit, &request->time))
        return "the time is not a number, or out of range";
    request->device = device;
    request->offset = sector * TRACE_SECTOR_BYTES;
    request->length = divide_up(max_u64(length * length_unit, 1), TRACE_SECTOR_BYTES) * TRACE_SECTOR_BYTES;
    request->write = spc ? tolower(place[3][0]) == 'w' : !(flags & 1);
    return NULL;
}

/* A line ends in LF, CRLF or CR. Returns false at the end of the file; *whole is false if it is no line of
 * text. */
static bool next_line(FILE *file, char *line, size_t size, bool *whole)
{
    size_t length = 0;
    int byte;
    while ((byte = getc_unlocked(file)) > 0 && byte != '\n' && byte != '\r' && length + 1 < size)
        line[length++] = (char)byte;
    line[length] = 0;
    *whole = byte == EOF || byte == '\n' || byte == '\r';
    int next = byte == '\r' ? getc_unlocked(file) : EOF;
    if (next != '\n' && next != EOF)
        ungetc(next, file);
    return length || byte != EOF;
}

static int read_lines(FILE *file, struct trace *trace, struct error *err)
{
    char line[1024];
    size_t room = 0;
    bool whole;
    for (size_t number = 1; next_line(file, line, sizeof line, &whole); number++) {
        if (!whole)
            return error_set(err, EINVAL, "line %zu: too long, or not text", number);
        char *start = line + (number == 1 && strncmp(line, "\xef\xbb\xbf", 3) == 0 ? 3 : 0);
        start += strspn(start, BLANKS);
        if (!start[strspn(start, ",;" BLANKS)] || *start == '#') /* a spreadsheet's empty row too */
            continue;
        if (trace->count == room) {
            room = 2 * room + 1024;
            trace->requests = must_realloc(trace->requests, room * sizeof *trace->requests);
        }
        const char *wrong = parse_line(start, &trace->requests[trace->count++]);
        if (wrong)
            return error_set(err, EINVAL, "line %zu: %s", number, wrong);
    }
    if (ferror(file))
        return error_set(err, EIO, "%s", strerror(errno));
    return trace->count ? 0 : error_set(err, EINVAL, "it holds no request");
}

int trace_read(FILE *file, struct trace *trace, struct error *err)
{
    *trace = (struct trace){0};
    int status = read_lines(file, trace, err);
    if (status) {
        free(trace->requests);
        *trace = (struct trace){0};
        return status;
    }
    uint64_t earliest = UINT64_MAX;
    for (size_t i = 0; i < trace->count; i++)
        earliest = min_u64(earliest, trace->requests[i].time);
    for (size_t i = 0; i < trace->count; i++)
        trace->requests[i].time -= earliest;
    return 0;
}

int trace_load(const char *path, struct trace *trace, struct error *err)
{
    FILE *file = fopen(path, "r");
    if (!file)
        return error_set(err, ENOENT, "cannot open the trace %s: %s", path, strerror(errno));
    int status = trace_read(file, trace, err);
    fclose(file);
    if (status)
        error_context(err, "%s", path);
    return status;
}
