#include "clients/ctl/print.h"
#include "mgmt/common/version.h"

static int refuse_usage(const struct invocation *invocation, struct error *err)
{
    const struct ctl_command *command = invocation->command;
    const char *topic = command ? command->words : invocation->group;
    if (!err->next[0])
        error_next(err, "see reoctl %s%s--help", topic ? topic : "", topic ? " " : "");
    /* To a monitor, 2 from status would mean that data is unavailable. */
    return fail(invocation, NULL, err, command && command->run == run_status ? EXIT_CANNOT_TELL : EXIT_USAGE);
}

/* A command that sends no request gets its words unparsed. To `complete`, --help is a word like any other. */
static bool help_follows(const struct invocation *invocation)
{
    const struct ctl_command *command = invocation->command;
    if (!command || command->path || command->run == run_complete)
        return false;
    return *invocation->rest && strcmp(*invocation->rest, "--help") == 0;
}

static int run(char **words, struct invocation *invocation)
{
    struct error err = {0};
    if (parse_command_line(words, invocation, &err) != 0)
        return refuse_usage(invocation, &err);
    const struct ctl_command *command = invocation->command;
    bool wants_help = field_flag(invocation->local, "help") || help_follows(invocation);
    if (field_flag(invocation->local, "version")) {
        puts("reoctl " REO_VERSION);
        return EXIT_SUCCESS;
    }
    if (wants_help || !command) {
        print_help(invocation);
        return wants_help ? EXIT_SUCCESS : EXIT_USAGE;
    }
    return command->run ? command->run(invocation) : run_request(invocation);
}

int main(int argc, char **argv)
{
    struct invocation invocation = {.request = json_object(), .local = json_object(), .path = json_array()};
    int exit_status = run(argv + (argc > 0), &invocation);
    if (invocation.client)
        api_close(invocation.client);
    json_decref(invocation.request);
    json_decref(invocation.local);
    json_decref(invocation.path);
    /* A diff that was cut short must not pass for a whole one. */
    if (fflush(stdout) != 0 || ferror(stdout)) {
        perror("reoctl: cannot write the output");
        return exit_status ? exit_status : EXIT_FAILURE;
    }
    return exit_status;
}
