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

/* This parser and those below return what is wrong with their fields, or NULL. */
static const char *parse_time(const char *text, uint64_t unit, uint64_t *time)
{
    char *end;
    long double value = strtold(text, &end) * unit + 0.5L;
    bool is_number = end != text && !*end;
    bool in_range = value >= 0 && value < (long double)INT64_MAX;
    if (!is_number || !in_range)
        return "the time is not a number, or out of range";
    *time = (uint64_t)value;
    return NULL;
}

/* A device, a sector and a length. */
static const char *parse_place(char *const *fields, uint64_t length_unit, struct trace_request *request)
{
    uint64_t device, sector, length;
    if (!parse_whole(fields[0], UINT32_MAX, &device))
        return "the device is not a number";
    if (!parse_whole(fields[1], SECTOR_MAX, &sector))
        return "the sector is not a number, or too large";
    if (!parse_whole(fields[2], TRACE_REQUEST_BYTES_MAX / length_unit, &length))
        return "the length is not a number, or above 64 MiB";
    request->device = device;
    request->offset = sector * TRACE_SECTOR_BYTES;
    request->length = divide_up(max_u64(length * length_unit, 1), TRACE_SECTOR_BYTES) * TRACE_SECTOR_BYTES;
    return NULL;
}

/* unit,sector,bytes,r|w,seconds */
static const char *parse_spc(char *const *fields, struct trace_request *request)
{
    const char *wrong = parse_place(fields, 1, request);
    if (wrong)
        return wrong;
    const char *operation = fields[3];
    if (strlen(operation) != 1 || !strchr("rRwW", *operation))
        return "the operation is neither r nor w";
    request->write = tolower(*operation) == 'w';
    return parse_time(fields[4], SECOND, &request->time);
}

/* arrival device sector sectors flags */
static const char *parse_disksim(char *const *fields, struct trace_request *request)
{
    const char *wrong = parse_place(fields + 1, TRACE_SECTOR_BYTES, request);
    if (wrong)
        return wrong;
    uint64_t flags;
    if (!parse_whole(fields[4], UINT32_MAX, &flags))
        return "the flags are not a number";
    request->write = !(flags & 1);
    uint64_t time_unit = strchr(fields[0], '.') ? MILLISECOND : 1;
    return parse_time(fields[0], time_unit, &request->time);
}

static const char *parse_line(char *line, struct trace_request *request)
{
    /* The first separator decides, so that a decimal comma is not taken for one. */
    const char *gap = line + strcspn(line, ",;" BLANKS);
    bool commas = gap[strspn(gap, BLANKS)] == ',';
    const char *separators = commas ? "," BLANKS "\"" : ";" BLANKS "\"";
    char *fields[FIELDS], *rest;
    for (unsigned i = 0; i < FIELDS; i++) {
        fields[i] = strtok_r(i ? NULL : line, separators, &rest);
        if (!fields[i])
            return "expected 'unit,sector,bytes,r|w,seconds' or 'arrival device sector sectors flags'";
    }
    bool spc = commas || isalpha((unsigned char)fields[3][0]);
    return spc ? parse_spc(fields, request) : parse_disksim(fields, request);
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
