/* Bash completion. The script hands the words to `reoctl complete`, which may ask reod for names. */
#include "clients/ctl/print.h"

#include <inttypes.h>

/* Bash cuts words at ':', '=' and '@', so the script reads the line itself and trims what bash keeps. */
static const char script[] = "_reoctl() {\n"
                             "    local line=${COMP_LINE:0:COMP_POINT} words kept\n"
                             "    read -ra words <<<\"$line\"\n"
                             "    [[ $line != *' ' ]] || words+=('')\n"
                             "    kept=${words[-1]%\"$2\"}\n"
                             "    mapfile -t COMPREPLY < <(\"$1\" complete \"${words[@]:1}\" 2>/dev/null)\n"
                             "    COMPREPLY=(\"${COMPREPLY[@]#\"$kept\"}\")\n"
                             "    [[ ${COMPREPLY[0]:-} != *[/=@:] ]] || compopt -o nospace\n"
                             "}\n"
                             "complete -o default -F _reoctl reoctl\n";

int run_completion(struct invocation *invocation)
{
    (void)invocation;
    fputs(script, stdout);
    return EXIT_SUCCESS;
}

struct completion {
    struct invocation line; /* as far as it has been typed */
    const char *typed, *first_operand;
    json_t *offers;
};

static void offer(struct completion *completion, struct phrase word)
{
    if (strncmp(word.text, completion->typed, strlen(completion->typed)) == 0)
        array_add_text(completion->offers, word.text);
}

static void offer_options(struct completion *completion, const struct ctl_option *option)
{
    for (; option && option->name; option++)
        offer(completion, phrase("--%s", option->name));
}

static void offer_commands(struct completion *completion)
{
    json_t *words = next_command_words(completion->line.group);
    for (size_t i = 0; i < json_array_size(words); i++)
        offer(completion, phrase("%s", item_text(words, i)));
    json_decref(words);
}

static void offer_choices(struct completion *completion, const char *choices)
{
    for (; *choices; choices += *choices == '|') {
        offer(completion, phrase("%.*s", (int)strcspn(choices, "|"), choices));
        choices += strcspn(choices, "|");
    }
}

/* NULL if reod does not tell. */
static json_t *ask(struct completion *completion, const char *path, const char *first, const char *second)
{
    json_t *reply = NULL;
    if (connect_to_reod(&completion->line, NULL) == 0)
        (void)api_call(completion->line.client, "GET", NULL, &reply, NULL, path, first, second);
    return reply;
}

/* Offers a field of each item of one list of the reply, which it takes. */
static void offer_each(struct completion *completion, json_t *reply, const char *list, const char *key,
                       bool in_pool, const char *suffix)
{
    const json_t *items = json_object_get(reply, list);
    for (size_t i = 0; i < json_array_size(items); i++) {
        const json_t *item = json_array_get(items, i);
        struct phrase value = field_text_or_null(item, key) ? phrase("%s", field_text(item, key))
                                                            : phrase("%" PRId64, field_number(item, key));
        offer(completion, phrase("%s%s%s%s", in_pool ? field_text(item, "pool") : "", in_pool ? "/" : "",
                                 value.text, suffix));
    }
    json_decref(reply);
}

/* Of the pool that `operand` begins with. */
static void offer_classes(struct completion *completion, const char *operand, bool in_pool)
{
    struct phrase pool = phrase("%.*s", (int)strcspn(operand, "/"), operand);
    json_t *reply = ask(completion, "/v1/pools/{}/classes", pool.text, ""), *class;
    size_t index;
    json_array_foreach (json_object_get(reply, "classes"), index, class)
        set_text(class, "pool", pool.text);
    offer_each(completion, reply, "classes", "name", in_pool, "");
}

static void offer_in_pool(struct completion *completion, const char *form)
{
    const char *typed = completion->typed, *slash = strchr(typed, '/'),
               *at = slash ? strchr(slash, '@') : NULL;
    bool of_class = completion->line.command && command_in_group(completion->line.command, "class");
    if (of_class && slash)
        offer_classes(completion, typed, true);
    else if (strcmp(form, "POOL/NAME") == 0 && !of_class)
        offer_each(completion, ask(completion, "/v1/targets", "", ""), "items", "name", true, "");
    else if (!slash || strcmp(form, "POOL/NEW") == 0)
        offer_each(completion, ask(completion, "/v1/pools", "", ""), "items", "name", false, "/");
    else if (at)
        offer_each(completion,
                   ask(completion, "/v1/pools/{}/volumes/{}/snapshots",
                       phrase("%.*s", (int)(slash - typed), typed).text,
                       phrase("%.*s", (int)(at - slash - 1), slash + 1).text),
                   "items", "name", true, "");
    else
        offer_each(completion, ask(completion, "/v1/volumes", "", ""), "items", "name", true,
                   strstr(form, "VOL@") ? "@" : "");
}

static void offer_settings(struct completion *completion)
{
    const char *subject = completion->first_operand, *slash = strchr(subject, '/'), *key;
    json_t *value, *reply = slash ? ask(completion, "/v1/pools/{}/volumes/{}",
                                        phrase("%.*s", (int)(slash - subject), subject).text, slash + 1)
                                  : ask(completion, "/v1/pools/{}", subject, "");
    json_object_foreach (json_object_get(reply, "settings"), key, value)
        offer(completion, phrase("%s=", key));
    json_decref(reply);
}

/* The list has them with their parameters: "rdp[:PRIME]", "cauchy:K+M". */
static void offer_codes(struct completion *completion)
{
    json_t *reply = ask(completion, "/v1/codes", "", ""), *code;
    size_t index;
    json_array_foreach (json_object_get(reply, "items"), index, code) {
        const char *name = field_text(code, "name");
        int length = (int)strcspn(name, "[:");
        offer(completion, phrase("%.*s", length + (name[length] == ':'), name));
    }
    json_decref(reply);
}

/* NAME is one of the things that the command's group lists, unless the command makes it. */
static void offer_names(struct completion *completion)
{
    const struct ctl_command *command = completion->line.command;
    if (!command || !command->method || strcmp(command->method, "DELETE") != 0)
        return;
    struct phrase list = phrase("%.*ss", (int)strcspn(command->words, " "), command->words);
    offer_each(completion, ask(completion, "/v1/{}", list.text, ""), list.text, "name", false, "");
}

static void offer_holds(struct completion *completion)
{
    const char *snapshot = completion->first_operand;
    int length = (int)strcspn(snapshot, "/");
    json_t *reply = ask(completion, "/v1/pools/{}/snapshots/{}", phrase("%.*s", length, snapshot).text,
                        snapshot + length + (snapshot[length] == '/'));
    const json_t *holds = json_object_get(reply, "holds");
    for (size_t i = 0; i < json_array_size(holds); i++)
        offer(completion, phrase("%s", item_text(holds, i)));
    json_decref(reply);
}

/* With no offers, bash completes file names. */
static void offer_values(struct completion *completion, const char *form)
{
    bool new_disk = completion->line.command && completion->line.command->fields[1] && strstr(form, "MEMBER");
    if (strcmp(form, "POOL") == 0 || strcmp(form, "[POOL]") == 0)
        offer_each(completion, ask(completion, "/v1/pools", "", ""), "items", "name", false, "");
    else if (strncmp(form, "POOL/", 5) == 0)
        offer_in_pool(completion, form);
    else if (!new_disk && (strcmp(form, "MEMBER") == 0 || strcmp(form, "OLD") == 0))
        offer_each(completion, ask(completion, "/v1/pools/{}", completion->first_operand, ""), "members",
                   "location", false, "");
    else if (strcmp(form, "CODE") == 0)
        offer_codes(completion);
    else if (strcmp(form, "CLASS") == 0)
        offer_classes(completion, completion->first_operand, false);
    else if (strcmp(form, "NAME") == 0)
        offer_names(completion);
    else if (strcmp(form, "REMOTE:POOL") == 0)
        offer_each(completion, ask(completion, "/v1/remotes", "", ""), "remotes", "name", false, ":");
    else if (strcmp(form, "HOST") == 0)
        offer_each(completion, ask(completion, "/v1/hosts", "", ""), "hosts", "name", false, "");
    else if (strcmp(form, "TOKEN") == 0)
        offer_each(completion, ask(completion, "/v1/tokens", "", ""), "tokens", "name", false, "");
    else if (strcmp(form, "RECEIPT") == 0)
        offer_each(completion, ask(completion, "/v1/pools/{}/receipts", completion->first_operand, ""),
                   "receipts", "id", false, "");
    else if (strcmp(form, "TAG") == 0)
        offer_holds(completion);
    else if (strcmp(form, "ID") == 0)
        offer_each(completion, ask(completion, "/v1/jobs", "", ""), "items", "id", false, "");
    else if (strcmp(form, "KEY=VALUE...") == 0)
        offer_settings(completion);
    else if (strcmp(form, "domain=NAME") == 0)
        offer(completion, phrase("domain="));
    else if (strcmp(form, "KIND[=VALUE]") == 0)
        offer_choices(completion, "delay|bad-sectors|corruption|lost-writes|none");
    else if (strchr(form, '|'))
        offer_choices(completion, form);
}

static struct phrase operand_form(const struct ctl_command *command, size_t index)
{
    const char *usage = command->operands;
    for (; index && strchr(usage, ' '); index--)
        usage = strchr(usage, ' ') + 1;
    return phrase("%.*s", index && !strstr(usage, "...") ? 0 : (int)strcspn(usage, " "), usage);
}

static void offer_for_line(struct completion *completion, char **words)
{
    struct invocation *line = &completion->line;
    if (*words && strcmp(*words, "help") == 0)
        words++;
    if (parse_command_words(&words, line, NULL) != 0)
        return;
    size_t operands = 0;
    const struct ctl_option *open = NULL; /* one that still needs its value */
    for (; *words; words++) {
        bool is_value = open, is_option = !open && strncmp(*words, "--", 2) == 0;
        if (open && !open->field)
            set_text(line->local, open->name, *words);
        open = is_option ? find_option(line->command, *words + 2, strlen(*words + 2)) : NULL;
        open = open && open->value ? open : NULL;
        if (!is_value && !is_option && !operands++)
            completion->first_operand = *words;
    }
    if (open) {
        offer_values(completion, open->kind == OPTION_DISKS ? "" : open->value);
    } else if (*completion->typed == '-') {
        offer_options(completion, line->command ? line->command->options : NULL);
        offer_options(completion, global_options);
    } else if (line->command) {
        offer_values(completion, operand_form(line->command, operands).text);
    } else {
        offer_commands(completion);
    }
}

int run_complete(struct invocation *invocation)
{
    struct completion completion = {.line = {.request = invocation->request, .local = invocation->local},
                                    .typed = "",
                                    .first_operand = "",
                                    .offers = json_array()};
    for (char **word = invocation->rest; *word; word++) {
        if (!word[1]) {
            completion.typed = *word;
            *word = NULL;
            break;
        }
    }
    offer_for_line(&completion, invocation->rest);
    for (size_t i = 0; i < json_array_size(completion.offers); i++)
        say("%s", item_text(completion.offers, i));
    json_decref(completion.offers);
    invocation->client = completion.line.client;
    return EXIT_SUCCESS;
}
