/* Refusals of unknown commands and options, with a guess at what was meant. */
#include "clients/ctl/print.h"
#include "mgmt/common/text.h"

struct synonym {
    const char *typed, *meant;
};

/* Verbs of other tools, for any group that has the one that is meant. */
static const struct synonym verbs[] = {
    {"ls", "list"},        {"info", "show"},      {"get", "show"},      {"status", "show"},
    {"show", "list"},      {"rm", "delete"},      {"remove", "delete"}, {"destroy", "delete"},
    {"delete", "destroy"}, {"export", "release"}, {"add", "create"},
};

/* What zpool, zfs and targetcli have in another place. */
static const struct synonym lines[] = {
    {"pool add", "member add"},
    {"pool attach", "pool migrate --add"},
    {"pool remove", "pool migrate --remove"},
    {"pool replace", "member replace"},
    {"pool offline", "member pull"},
    {"pool online", "member insert"},
    {"pool clear", "member clear"},
    {"pool events", "event list"},
    {"pool history", "event list"},
    {"member list", "pool show"},
    {"member remove", "pool migrate --remove"},
    {"spare list", "pool show"},
    {"volume snapshot", "snapshot create"},
    {"volume clone", "snapshot clone"},
    {"volume rollback", "snapshot rollback"},
    {"snapshot show", "volume show"},
    {"snapshot export", "volume export"},
    {"target create", "volume export"},
    {"target delete", "volume unexport"},
    {"version", "--version"},
};

int refuse_option(const struct ctl_command *command, const char *word, struct error *err)
{
    struct phrase typed = phrase("%.*s", (int)strcspn(word, "="), word);
    struct suggestion suggestion = {.typed = typed.text + strspn(typed.text, "-")};
    for (const struct ctl_option *option = command ? command->options : NULL; option && option->name;
         option++)
        suggestion_offer(&suggestion, option->name);
    for (const struct ctl_option *option = global_options; option->name; option++)
        suggestion_offer(&suggestion, option->name);
    error_format(err, EINVAL, "unknown option \"%.64s\"", typed.text);
    if (suggestion.best)
        error_next(err, "did you mean --%s?", suggestion.best);
    return EINVAL;
}

/* The words of the first command with that verb, in any group if `group` is NULL. */
static const char *command_with_verb(const char *group, const char *verb)
{
    for (const struct ctl_command *command = commands; command->words; command++) {
        const char *space = strchr(command->words, ' ');
        if (space && strcmp(space + 1, verb) == 0 && (!group || command_in_group(command, group)))
            return command->words;
    }
    return NULL;
}

static const char *find_synonym(const char *line, const char *group, const char *word)
{
    for (size_t i = 0; i < COUNT_OF(lines); i++)
        if (strcmp(line, lines[i].typed) == 0)
            return lines[i].meant;
    const char *meant = command_with_verb(group, word);
    for (size_t i = 0; !meant && i < COUNT_OF(verbs); i++)
        if (strcmp(word, verbs[i].typed) == 0)
            meant = command_with_verb(group, verbs[i].meant);
    return meant;
}

static void suggest_spelling(const char *group, const char *word, struct error *err)
{
    struct suggestion suggestion = {.typed = word};
    json_t *known = next_command_words(group);
    for (size_t i = 0; i < json_array_size(known); i++)
        suggestion_offer(&suggestion, item_text(known, i));
    if (suggestion.best)
        error_next(err, "did you mean %s%s%s?", group ? group : "", group ? " " : "", suggestion.best);
    json_decref(known);
}

int refuse_word(const char *group, const char *word, struct error *err)
{
    struct phrase line = group ? phrase("%s %.64s", group, word) : phrase("%.64s", word);
    const char *meant = find_synonym(line.text, group, word);
    error_format(err, EINVAL, "unknown command \"%s\"", line.text);
    if (meant)
        error_next(err, "did you mean %s?", meant);
    else
        suggest_spelling(group, word, err);
    return EINVAL;
}
