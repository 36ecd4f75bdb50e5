#include "clients/common/member_names.h"

#include "mgmt/common/state_dir.h"

#include <unistd.h>

#define ID_PREFIX_MIN 8

/* Only the directory is resolved, so that a stable name such as /dev/disk/by-id/X is kept. */
static json_t *absolute_path(const char *word)
{
    char directory[PATH_MAX], resolved[PATH_MAX], path[PATH_MAX];
    const char *slash = strrchr(word, '/'), *name = slash ? slash + 1 : word;
    if (*word == '/' && !strstr(word, "/.") && !strstr(word, "//"))
        return json_string(word);
    if (strspn(name, ".") == strlen(name) && realpath(word, resolved))
        return json_string(resolved);
    text_copy(directory, min_u64(sizeof directory, name - word + 1), word);
    if (realpath(*directory ? directory : ".", resolved))
        return json_string(path_join(path, resolved, name));
    return json_string(*word != '/' && getcwd(resolved, sizeof resolved) ? path_join(path, resolved, word)
                                                                         : word);
}

json_t *member_value(const char *word, bool may_be_id)
{
    bool id = may_be_id && strlen(word) >= ID_PREFIX_MIN && !word[strspn(word, "0123456789abcdef")] &&
              access(word, F_OK) != 0;
    return id || !*word || strstr(word, "://") ? json_string(word) : absolute_path(word);
}

bool member_is_named(const json_t *member, const char *word)
{
    json_t *name = member_value(word, true);
    bool named =
        json_equal(name, json_object_get(member, "location")) ||
        (strlen(word) >= ID_PREFIX_MIN && strncmp(field_text(member, "id"), word, strlen(word)) == 0);
    json_decref(name);
    return named;
}
