/* Operands, read by the placeholders that help shows for them: POOL/VOL, [MEMBER...] and so on. */
#include "clients/common/member_names.h"
#include "clients/ctl/command.h"
#include "mgmt/common/text.h"

#define CONTENT_BYTES_MAX MIB

struct placeholder {
    char name[32]; /* without its brackets and dots */
    bool optional, repeats;
};

int file_value(const char *path, json_t **value, struct error *err)
{
    char *text;
    int status = text_file_read(path, CONTENT_BYTES_MAX, &text, err);
    if (status)
        return status;
    *value = json_string(text);
    free(text);
    return *value ? 0 : error_set(err, EINVAL, "%s is not UTF-8 text", path);
}

int code_value(const char *word, json_t **value, struct error *err)
{
    if (*word != '@') {
        *value = json_text(word);
        return 0;
    }
    json_t *text;
    int status = file_value(word + 1, &text, err);
    if (status)
        return status;
    *value = json_format("%s\n", json_string_value(text)); /* a line end tells it from a name */
    json_decref(text);
    return 0;
}

static const char *next_placeholder(const char *usage, struct placeholder *placeholder)
{
    size_t length = strcspn(usage, " ");
    *placeholder =
        (struct placeholder){.optional = *usage == '[', .repeats = memmem(usage, length, "...", 3)};
    size_t brackets = placeholder->optional ? strlen("[]") : 0;
    size_t dots = placeholder->repeats ? strlen("...") : 0;
    const char *name = placeholder->optional ? usage + 1 : usage;
    text_copy(placeholder->name, length - brackets - dots + 1, name);
    return usage + length + (usage[length] == ' ');
}

/* The form is like POOL/VOL, POOL/VOL@SNAP or POOL/VOL[@SNAP]. No part of the word may be empty. */
static bool has_form(const char *word, const char *form)
{
    const char *slash = strchr(word, '/');
    if (!slash || slash == word)
        return false;
    const char *name = slash + 1;
    const char *at = strchr(name, '@');
    bool may_have_at = strchr(form, '@');
    bool must_have_at = may_have_at && !strchr(form, '[');
    if (!at)
        return *name && !must_have_at;
    bool has_both_names = at > name && at[1];
    return may_have_at && has_both_names;
}

/* The pool goes into the path, and must be the same in every operand. */
static int read_pool_and_name(struct invocation *invocation, const char *form, const char *word,
                              json_t **value, struct error *err)
{
    if (!has_form(word, form))
        return error_set(err, EINVAL, "\"%.200s\" is not of the form %s", word, form);
    const char *slash = strchr(word, '/');
    json_t *pool = json_stringn(word, slash - word), *first = json_array_get(invocation->path, 0);
    bool other_pool = first && !json_equal(first, pool);
    if (!first)
        json_array_append(invocation->path, pool);
    json_decref(pool);
    if (other_pool)
        return error_set(err, EINVAL, "%.200s is not in the pool %s", word, json_string_value(first));
    *value = json_string(slash + 1);
    return 0;
}

static int read_setting(struct invocation *invocation, const char *field, const char *word, struct error *err)
{
    const char *equals = strchr(word, '=');
    if (!equals || equals == word)
        return error_set(err, EINVAL, "\"%.200s\" is not of the form KEY=VALUE", word);
    json_t *object =
        strcmp(field, ".") == 0 ? invocation->request : json_object_get(invocation->request, field);
    json_object_setn_new(object ? object : set_object(invocation->request, field), word, equals - word,
                         json_string(equals + 1));
    return 0;
}

static int read_value(struct invocation *invocation, const char *form, const char *word, json_t **value,
                      struct error *err)
{
    static const char *const paths[] = {"MEMBER", "OLD", "NEW", "DIR"};
    if (!*word)
        return error_set(err, EINVAL, "%s is empty", form);
    if (strncmp(form, "POOL/", 5) == 0)
        return read_pool_and_name(invocation, form, word, value, err);
    if (strcmp(form, "CODE") == 0)
        return code_value(word, value, err);
    bool is_path = false;
    for (size_t i = 0; i < COUNT_OF(paths); i++)
        is_path |= strcmp(form, paths[i]) == 0;
    *value = is_path ? member_value(word, strcmp(form, "DIR") != 0) : json_string(word);
    return *value ? 0 : error_set(err, EINVAL, "the path of \"%.200s\" is not UTF-8", word);
}

static int read_operand(struct invocation *invocation, const struct placeholder *placeholder,
                        const char *field, const char *word, struct error *err)
{
    if (strchr(placeholder->name, '=') && !strchr(placeholder->name, '['))
        return read_setting(invocation, field, word, err);
    json_t *value;
    int status = read_value(invocation, placeholder->name, word, &value, err);
    if (status)
        return status;
    json_t *list = field ? json_object_get(invocation->request, field) : NULL;
    if (field && placeholder->repeats)
        json_array_append(list ? list : set_array(invocation->request, field), value);
    else if (field)
        json_object_set(invocation->request, field, value);
    json_array_append_new(invocation->path, value);
    return 0;
}

int read_operands(struct invocation *invocation, const json_t *words, struct error *err)
{
    const struct ctl_command *command = invocation->command;
    size_t taken = 0, count = json_array_size(words), kind = 0;
    for (const char *usage = command->operands; *usage; kind++) {
        struct placeholder placeholder;
        usage = next_placeholder(usage, &placeholder);
        if (taken == count && !placeholder.optional)
            return error_set(err, EINVAL, "%s needs %s", command->words, placeholder.name);
        for (size_t end = placeholder.repeats ? count : min_u64(count, taken + 1); taken < end; taken++) {
            int status =
                read_operand(invocation, &placeholder, command->fields[kind], item_text(words, taken), err);
            if (status)
                return status;
        }
    }
    return taken < count ? error_set(err, EINVAL, "unexpected \"%.200s\"", item_text(words, taken)) : 0;
}

int read_snapshot_options(struct invocation *invocation, struct error *err)
{
    for (const struct ctl_option *option = invocation->command->options; option && option->name; option++) {
        const char *word =
            option->kind == OPTION_SNAPSHOT ? field_text_or_null(invocation->request, option->field) : NULL;
        json_t *value = NULL;
        int status = word ? read_pool_and_name(invocation, option->value, word, &value, err) : 0;
        if (status)
            return status;
        if (value)
            json_object_set_new(invocation->request, option->field, value);
    }
    return 0;
}
