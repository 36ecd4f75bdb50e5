#include "clients/iscsi/program.h"

#include <ctype.h>
#include <inttypes.h>
#include <signal.h>
#include <stdatomic.h>

static atomic_bool was_interrupted;

static void note_interrupt(int signal_number)
{
    (void)signal_number;
    was_interrupted = true;
}

void interrupts_catch(void)
{
    const struct sigaction action = {.sa_handler = note_interrupt, .sa_flags = SA_RESTART};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
    sigaction(SIGHUP, &action, NULL);
}

bool interrupted(void)
{
    return was_interrupted;
}

int option_number(const char *option, const char *text, uint64_t low, uint64_t high, uint64_t *value,
                  struct error *err)
{
    char *end;
    errno = 0;
    *value = strtoull(text, &end, 10);
    bool is_number = isdigit((unsigned char)text[0]) && !*end && !errno;
    if (!is_number || *value < low || *value > high)
        return error_set(err, EINVAL, "--%s takes a whole number from %" PRIu64 " to %" PRIu64 ", not '%s'",
                         option, low, high, text);
    return 0;
}
