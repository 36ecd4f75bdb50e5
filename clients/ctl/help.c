/* Help and the man page, from the table of commands. */
#include "clients/ctl/print.h"
#include "mgmt/common/version.h"

static const char introduction[] = "A MEMBER is a block device, a file of 256 MiB or more, or "
                                   "reo://HOST:PORT/DISK. One that is in a pool may\n"
                                   "also be named by its id. A CODE is one from \"reoctl code list\", or "
                                   "@FILE for your own. A SIZE is such as\n"
                                   "512M, 10G or 1.5TiB, always in powers of 1024.";

static bool is_listed(const struct ctl_command *command)
{
    return command->summary != NULL;
}

static struct phrase option_phrase(const struct ctl_option *option)
{
    return phrase("--%s%s%s", option->name, option->value ? " " : "", option->value ? option->value : "");
}

static struct phrase usage_phrase(const struct ctl_command *command)
{
    struct phrase usage = phrase("%s%s%s", command->words, *command->operands ? " " : "", command->operands);
    for (const struct ctl_option *option = command->options; option && option->name; option++)
        if (option->required)
            usage = phrase("%s %s", usage.text, option_phrase(option).text);
    return usage;
}

static void each_line(const char *text, void (*print)(const char *line))
{
    while (text && *text) {
        int length = (int)strcspn(text, "\n");
        print(phrase("%.*s", length, text).text);
        text += length + (text[length] != 0);
    }
}

static void print_options(const char *title, const struct ctl_option *option)
{
    json_t *table = json_array();
    if (option)
        printf("\n%s\n", title);
    for (; option && option->name; option++)
        table_row(table, "  %s\t%s", option_phrase(option).text, option->help);
    table_print(table);
}

static void print_example(const char *line)
{
    printf("  reoctl %s\n", line);
}

static void print_command_help(const struct ctl_command *command)
{
    printf("Usage: reoctl %s%s\n\n%s.\n", usage_phrase(command).text, command->options ? " [OPTION]..." : "",
           command->summary);
    if (command->details)
        printf("%s\n", command->details);
    print_options("Options:", command->options);
    puts("\nExamples:");
    each_line(command->examples, print_example);
}

void print_help(const struct invocation *invocation)
{
    if (invocation->command && is_listed(invocation->command)) {
        print_command_help(invocation->command);
        return;
    }
    const char *group = invocation->group;
    json_t *table = json_array();
    puts("Usage: reoctl [OPTION]... COMMAND ...\n\nCommands:");
    for (const struct ctl_command *command = commands; command->words; command++)
        if (is_listed(command) && (!group || command_in_group(command, group)))
            table_row(table, "  %s\t%s", group ? usage_phrase(command).text : command->words,
                      command->summary);
    table_print(table);
    print_options("Options of every command:", global_options);
    printf("\n%s\n\nExamples:\n", introduction);
    for (const struct ctl_command *command = commands; group && command->words; command++)
        if (command_in_group(command, group))
            print_example(phrase("%.*s", (int)strcspn(command->examples, "\n"), command->examples).text);
    if (!group)
        each_line("pool create tank --code rdp /dev/sd[b-g]\nvolume create tank/db --size 500G\n"
                  "volume export tank/db --allow 10.0.0.0/24\nstatus\nhelp pool migrate",
                  print_example);
}

int run_help(struct invocation *invocation)
{
    struct invocation subject = {.request = invocation->request, .local = invocation->local};
    struct error err = {0};
    if (parse_command_words(&invocation->rest, &subject, &err) != 0)
        return fail(invocation, NULL, &err, EXIT_USAGE);
    print_help(&subject);
    return EXIT_SUCCESS;
}

static void print_roff(const char *line)
{
    fputs("\\&", stdout);
    for (; *line; line++) {
        if (*line == '-' || *line == '\\')
            putchar('\\');
        putchar(*line == '\\' ? 'e' : *line);
    }
    putchar('\n');
}

static void print_roff_example(const char *line)
{
    print_roff(phrase("reoctl %s", line).text);
}

static void print_roff_options(const struct ctl_option *option)
{
    for (; option && option->name; option++) {
        puts(".TP\n.B");
        print_roff(option_phrase(option).text);
        print_roff(option->help);
    }
}

int run_manual(struct invocation *invocation)
{
    (void)invocation;
    puts(".TH REOCTL 1 \"\" \"REO " REO_VERSION
         "\"\n.SH NAME\nreoctl \\- manage REO's pools, volumes and exports\n"
         ".SH SYNOPSIS\n.B reoctl\n[OPTION]... COMMAND ...\n.SH DESCRIPTION");
    each_line(introduction, print_roff);
    puts(".SH OPTIONS");
    print_roff_options(global_options);
    puts(".SH COMMANDS");
    for (const struct ctl_command *command = commands; command->words; command++) {
        if (!is_listed(command))
            continue;
        puts(".SS");
        print_roff(usage_phrase(command).text);
        print_roff(phrase("%s.", command->summary).text);
        each_line(command->details, print_roff);
        print_roff_options(command->options);
        puts(".PP\n.RS\n.EX");
        each_line(command->examples, print_roff_example);
        puts(".EE\n.RE");
    }
    puts(".SH EXIT STATUS\n0 on success, 1 if the request or the awaited job failed, and 2 for a command "
         "line that\n"
         "cannot be read.\n.B status\nhas its own.\n.SH ENVIRONMENT\n.TP\n.B REO_STATE_DIR\nThe default of\n"
         ".BR \\-\\-state\\-dir .\n.SH SEE ALSO\n.BR reod (8)");
    return EXIT_SUCCESS;
}
