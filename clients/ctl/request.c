/* Sends a command's request and shows the outcome. */
#include "clients/ctl/print.h"

int open_client(const struct invocation *invocation, struct api_client **client, struct error *err)
{
    struct api_address address = {.state_dir = field_text_or_null(invocation->local, "state-dir"),
                                  .url = field_text_or_null(invocation->local, "api"),
                                  .token_file = field_text_or_null(invocation->local, "token-file"),
                                  .ca_file = field_text_or_null(invocation->local, "ca-file")};
    return api_open(&address, client, err);
}

int connect_to_reod(struct invocation *invocation, struct error *err)
{
    return invocation->client ? 0 : open_client(invocation, &invocation->client, err);
}

int send_request(struct invocation *invocation, json_t **reply, struct error *err)
{
    const struct ctl_command *command = invocation->command;
    const char *first = item_text(invocation->path, 0), *second = item_text(invocation->path, 1);
    *reply = NULL;
    int status = connect_to_reod(invocation, err);
    if (status)
        return status;
    json_t *arguments = json_copy(invocation->request);
    if (command->measures_space)
        set_flag(arguments, "space", true);
    if (command->paged && !json_object_get(arguments, "limit"))
        return api_list(invocation->client, arguments, reply, err, command->path, first, second);
    return api_call(invocation->client, command->method, arguments, reply, err, command->path, first, second,
                    item_text(invocation->path, 2));
}

static void print_done(const struct invocation *invocation)
{
    struct phrase line = {""};
    const char *rest = invocation->command->done;
    size_t filled = 0;
    for (const char *hole; (hole = strstr(rest, "{}")); rest = hole + 2)
        line = phrase("%s%.*s%s", line.text, (int)(hole - rest), rest, item_text(invocation->path, filled++));
    say("%s%s", line.text, rest);
}

void show_reply(const struct invocation *invocation, const json_t *reply)
{
    if (field_flag(invocation->local, "json")) {
        json_dumpf(reply, stdout, JSON_INDENT(2));
        putchar('\n');
    } else if (invocation->command->print) {
        invocation->command->print(invocation, reply);
    } else {
        print_done(invocation);
    }
}

int fail(const struct invocation *invocation, json_t *reply, const struct error *err, int exit_status)
{
    if (reply && field_flag(invocation->local, "json"))
        show_reply(invocation, reply);
    json_decref(reply);
    say_to(stderr, "reoctl: %s", err->message);
    if (err->next[0])
        say_to(stderr, "  Next: %s", err->next);
    return exit_status;
}

/* To the API a repeated create is a retry. A person who meant to make something new needs to be told. */
static int check_created(const struct invocation *invocation, const json_t *reply, struct error *err)
{
    if (!json_is_false(json_object_get(reply, "created")) || field_flag(invocation->request, "dry_run") ||
        field_flag(invocation->local, "if-absent"))
        return 0;
    const json_t *path = invocation->path;
    if (json_object_get(invocation->request, "location"))
        error_format(err, EEXIST, "%s is already in %s", item_text(path, 1), item_text(path, 0));
    else if (json_object_get(invocation->request, "members"))
        error_format(err, EEXIST, "a pool named %s already exists", item_text(path, 0));
    else if (json_object_get(invocation->request, "every"))
        error_format(err, EEXIST, "that replication already exists");
    else
        error_format(err, EEXIST, "%s/%s already exists", item_text(path, 0),
                     item_text(path, json_array_size(path) - 1));
    error_next(err, "nothing was changed; with --if-absent this counts as success");
    return EEXIST;
}

int run_request(struct invocation *invocation)
{
    struct error err = {0};
    json_t *reply;
    if (send_request(invocation, &reply, &err) != 0 || check_created(invocation, reply, &err) != 0)
        return fail(invocation, reply, &err, EXIT_FAILURE);
    json_t *job = json_object_get(reply, "job");
    bool as_json = field_flag(invocation->local, "json");
    if (!as_json)
        show_reply(invocation, reply);
    fflush(stdout);
    const json_t *notices = json_object_get(reply, "notices");
    for (size_t i = 0; i < json_array_size(notices); i++)
        say_to(stderr, "%s", item_text(notices, i));
    if (field_flag(invocation->local, "wait") && json_is_object(job) &&
        wait_for_job(invocation, job, &err) != 0)
        return fail(invocation, reply, &err, EXIT_FAILURE);
    if (as_json)
        show_reply(invocation, reply);
    json_decref(reply);
    return EXIT_SUCCESS;
}

/* A range of snapshots, which only can be tried first, has a route of its own. */
int run_deletion(struct invocation *invocation)
{
    const struct ctl_command *command = invocation->command;
    struct ctl_command of_range = *command;
    struct phrase path = phrase("%s/range", command->path);
    of_range.path = path.text;
    invocation->command = json_object_size(invocation->request) ? &of_range : command;
    int exit_status = run_request(invocation);
    invocation->command = command;
    return exit_status;
}

int run_status(struct invocation *invocation)
{
    static const char *const verdicts[] = {"ok", "warning", "critical"};
    struct error err = {0};
    json_t *reply;
    if (send_request(invocation, &reply, &err) != 0)
        return fail(invocation, reply, &err, EXIT_CANNOT_TELL);
    show_reply(invocation, reply);
    int exit_status = 0;
    while (exit_status < EXIT_CANNOT_TELL && !field_is(reply, "verdict", verdicts[exit_status]))
        exit_status++;
    json_decref(reply);
    return exit_status;
}
