#include "mgmt/common/version.h"
#include "server/heap.h"
#include "server/log.h"
#include "server/reod/server.h"

#include <signal.h>
#include <sys/resource.h>

#define EXIT_USAGE 2

/* Members, API clients and tgtd's initiators each take a descriptor. */
static void allow_all_descriptors(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) != 0)
        return;
    limit.rlim_cur = limit.rlim_max;
    (void)setrlimit(RLIMIT_NOFILE, &limit);
}

int main(int argc, char **argv)
{
    struct config config;
    struct error err;
    int exit_status = EXIT_SUCCESS;
    if (config_read(argv + (argc > 0), &config, &err) != 0) {
        log_error(&err);
        exit_status = EXIT_USAGE;
    } else if (config.help) {
        config_print_help(stdout);
    } else if (config.version) {
        puts("reod " REO_VERSION);
    } else {
        signal(SIGPIPE, SIG_IGN);
        allow_all_descriptors();
        heap_keep_buffers();
        json_object_seed(0); /* before any worker thread uses JSON */
        exit_status = server_run(&config);
    }
    config_free(&config);
    return exit_status;
}
