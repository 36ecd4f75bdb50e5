/* From the words of a command line to a command and its request. Options may come anywhere. */
#include "clients/common/member_names.h"
#include "clients/ctl/print.h"
#include "mgmt/common/key_file.h"
#include "mgmt/common/text.h"
#include "reo/base/units.h"

#include <ctype.h>

bool command_in_group(const struct ctl_command *command, const char *group)
{
    size_t length = strlen(group);
    return strncmp(command->words, group, length) == 0 && command->words[length] == ' ';
}

json_t *next_command_words(const char *group)
{
    json_t *words = json_array();
    for (const struct ctl_command *command = commands; command->words; command++) {
        if (!group && command->summary)
            array_add_text(words, phrase("%.*s", (int)strcspn(command->words, " "), command->words).text);
        else if (group && command_in_group(command, group))
            array_add_text(words, command->words + strlen(group) + 1);
    }
    return words;
}

static const struct ctl_option *find_among(const struct ctl_option *option, const char *name, size_t length)
{
    for (; option && option->name; option++)
        if (strlen(option->name) == length && strncmp(option->name, name, length) == 0)
            return option;
    return NULL;
}

const struct ctl_option *find_option(const struct ctl_command *command, const char *name, size_t length)
{
    const struct ctl_option *option = command ? find_among(command->options, name, length) : NULL;
    return option ? option : find_among(global_options, name, length);
}

static int key_value(const char *path, json_t **value, struct error *err)
{
    struct key_file file;
    char hex[2 * KEY_FILE_BYTES_MAX + 1];
    int status = key_file_read(path, &file, err);
    if (!status)
        *value = json_string(hex_format(file.bytes, file.length, hex));
    return status;
}

static int option_value(const struct ctl_option *option, const char *text, json_t **value, struct error *err)
{
    uint64_t number;
    switch (option->kind) {
    case OPTION_NUMBER:
        if (!number_parse(text, &number))
            return error_set(err, EINVAL, "--%s takes a whole number, not \"%.64s\"", option->name, text);
        *value = json_integer((json_int_t)number);
        return 0;
    case OPTION_CODE:
        return code_value(text, value, err);
    case OPTION_FILE:
        return file_value(text, value, err);
    case OPTION_KEY_FILE:
        return key_value(text, value, err);
    case OPTION_DISKS:
    case OPTION_MEMBERS:
        *value = member_value(text, option->kind == OPTION_MEMBERS);
        break;
    default:
        *value = option->field ? json_string(text) : json_string_nocheck(text);
    }
    return *value ? 0 : error_set(err, EINVAL, "the value of --%s is not UTF-8", option->name);
}

/* What an option that takes no value stands for. */
static json_t *implied_value(const struct ctl_option *option)
{
    switch (option->kind) {
    case OPTION_FLAG:
        return json_true();
    case OPTION_EMPTY_LIST:
        return json_array();
    default:
        return json_string("");
    }
}

static bool makes_list(const struct ctl_option *option)
{
    return option->kind == OPTION_LIST || option->kind == OPTION_DISKS || option->kind == OPTION_MEMBERS;
}

/* Flags and reoctl's own options may be given again. A list may grow, unless an option has made it empty. */
static bool may_follow(const struct ctl_option *option, const json_t *earlier)
{
    if (option->kind == OPTION_FLAG || !option->field)
        return true;
    return makes_list(option) && json_array_size(earlier) > 0;
}

static int store_option(struct invocation *invocation, const struct ctl_option *option, const char *text,
                        struct error *err)
{
    json_t *object = option->field ? invocation->request : invocation->local;
    const char *key = option->field ? option->field : option->name;
    json_t *earlier = json_object_get(object, key);
    if (earlier && !may_follow(option, earlier))
        return error_set(err, EINVAL, "--%s repeats or contradicts an earlier option", option->name);
    json_t *value = NULL;
    if (option->value) {
        int status = option_value(option, text, &value, err);
        if (status)
            return status;
    } else {
        value = implied_value(option);
    }
    if (option->kind == OPTION_KEY_FILE && key_file_lasts(text))
        json_object_set_new(object, phrase("%s_file", key).text, member_value(text, false));
    if (makes_list(option))
        json_array_append_new(earlier ? earlier : set_array(object, key), value);
    else
        json_object_set_new(object, key, value);
    return 0;
}

static bool is_option(const char *word)
{
    return word && word[0] == '-' && word[1];
}

/* "--size 10 GB" without quotes. `unit` may be NULL. */
static bool is_size_with_unit(const char *number, const char *unit)
{
    uint64_t bytes;
    return unit && isalpha((unsigned char)*unit) &&
           size_parse(phrase("%s %s", number + (*number == '+'), unit).text, &bytes, NULL) == 0;
}

static const char *take_word(char ***words)
{
    const char *word = **words;
    (*words)++;
    return word;
}

/* Takes the option at *words, and its value. */
static int take_option(char ***words, struct invocation *invocation, struct error *err)
{
    const char *word = take_word(words);
    if (strcmp(word, "-h") == 0)
        word = "--help";
    size_t length = strcspn(word, "=");
    const struct ctl_option *option =
        word[1] == '-' ? find_option(invocation->command, word + 2, length - 2) : NULL;
    if (!option)
        return refuse_option(invocation->command, word, err);
    const char *text = word[length] ? word + length + 1 : NULL;
    if (text && !option->value)
        return error_set(err, EINVAL, "--%s takes no value", option->name);
    if (!text && option->value) {
        bool value_follows = **words && strncmp(**words, "--", 2) != 0;
        if (!value_follows)
            return error_set(err, EINVAL, "--%s needs a value: %s", option->name, option->value);
        text = take_word(words);
    }
    if (text && option->kind == OPTION_SIZE && is_size_with_unit(text, **words))
        return store_option(invocation, option, phrase("%s %s", text, take_word(words)).text, err);
    return store_option(invocation, option, text, err);
}

static int take_leading_options(char ***words, struct invocation *invocation, struct error *err)
{
    int status = 0;
    while (!status && is_option(**words))
        status = take_option(words, invocation, err);
    return status;
}

/* Whether `word` completes the command's name: as its verb in `group`, or without a group as all of it. */
static bool completes_name(const struct ctl_command *command, const char *group, const char *word)
{
    if (!group)
        return strcmp(command->words, word) == 0;
    return command_in_group(command, group) && strcmp(command->words + strlen(group) + 1, word) == 0;
}

int parse_command_words(char ***words, struct invocation *invocation, struct error *err)
{
    while (!invocation->command) {
        int status = take_leading_options(words, invocation, err);
        if (status || !**words)
            return status;
        const char *word = take_word(words);
        const char *group = invocation->group;
        for (const struct ctl_command *command = commands; command->words; command++) {
            if (!group && command_in_group(command, word))
                invocation->group = word;
            else if (completes_name(command, group, word))
                invocation->command = command;
        }
        if (!invocation->command && invocation->group == group)
            return refuse_word(group, word, err);
    }
    return 0;
}

static bool was_given(const struct invocation *invocation, const struct ctl_option *option)
{
    if (option->field && json_object_get(invocation->request, option->field))
        return true;
    return json_object_get(invocation->local, option->name);
}

static int check_required(const struct invocation *invocation, struct error *err)
{
    for (const struct ctl_option *option = invocation->command->options; option && option->name; option++) {
        bool needless_yes = !option->value && field_flag(invocation->request, "dry_run");
        if (!option->required || was_given(invocation, option) || needless_yes)
            continue;
        if (option->value)
            return error_set(err, EINVAL, "%s needs --%s %s", invocation->command->words, option->name,
                             option->value);
        error_format(err, EINVAL, "%s needs --%s: %s", invocation->command->words, option->name,
                     option->help);
        error_next(err, "if you are sure, repeat it with --%s", option->name);
        return EINVAL;
    }
    return 0;
}

int parse_command_line(char **words, struct invocation *invocation, struct error *err)
{
    int status = parse_command_words(&words, invocation, err);
    invocation->rest = words;
    if (status || !invocation->command || !invocation->command->path)
        return status;
    json_t *operands = json_array();
    for (bool only_operands = false; !status && *words;) {
        if (only_operands || !is_option(*words)) {
            const char *word = take_word(&words);
            if (json_array_append_new(operands, json_string(word)) != 0)
                status = error_set(err, EINVAL, "\"%.100s\" is not UTF-8", word);
        } else if (strcmp(*words, "--") == 0) {
            only_operands = true;
            words++;
        } else {
            status = take_option(&words, invocation, err);
        }
    }
    if (!status && !field_flag(invocation->local, "help")) {
        status = read_operands(invocation, operands, err);
        status = status ? status : read_snapshot_options(invocation, err);
        status = status ? status : check_required(invocation, err);
    }
    json_decref(operands);
    return status;
}
