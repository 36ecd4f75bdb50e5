/* The trace, failures, and how often the histories met what they are there for. */
#include "tests/cluster_sim/world.h"

#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

static uint64_t counts[OCCASIONS];
static bool has_failed;

static void print_line(const char *format, va_list arguments)
{
    fprintf(stderr, "%10.6f ", (double)true_now() / SECOND);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
}

void note(const char *format, ...)
{
    if (!world.trace)
        return;
    va_list arguments;
    va_start(arguments, format);
    print_line(format, arguments);
    va_end(arguments);
}

static void print_failure(const char *format, va_list arguments)
{
    fprintf(stderr, "seed %" PRIu64 ": ", world.seed);
    print_line(format, arguments);
    has_failed = true;
}

void fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_failure(format, arguments);
    va_end(arguments);
    _exit(EXIT_FAILURE);
}

void fail_later(const char *format, ...)
{
    if (has_failed)
        return;
    va_list arguments;
    va_start(arguments, format);
    print_failure(format, arguments);
    va_end(arguments);
}

void fail_if_due(void)
{
    if (has_failed)
        _exit(EXIT_FAILURE);
}

void tally(enum occasion occasion)
{
    counts[occasion]++;
}

bool tally_print(void)
{
    static const char *const names[OCCASIONS] = {
        [SEEN_READ] = "reads judged",
        [SEEN_WRITE] = "writes acknowledged",
        [SEEN_EXCHANGE] = "of those by compare-and-write",
        [SEEN_FORWARDING] = "requests done for another gateway",
        [SEEN_IN_DOUBT] = "writes that were not acknowledged",
        [SEEN_PATH_LEFT] = "silent paths left",
        [SEEN_NEW_OWNER] = "changes of owner",
        [SEEN_LEASE_LAPSE] = "leases that lapsed",
        [SEEN_FREEZE] = "gateways that dropped their sessions",
        [SEEN_FENCE] = "requests that a node fenced",
        [SEEN_LATE_CHANGE] = "changes in etcd whose answer was lost",
        [SEEN_ETCD_REFUSAL] = "requests that a full etcd refused",
    };
    bool complete = true;
    for (enum occasion occasion = 0; occasion < OCCASIONS; occasion++) {
        printf("%10" PRIu64 " %s\n", counts[occasion], names[occasion]);
        complete &= counts[occasion] > 0;
    }
    return complete;
}
