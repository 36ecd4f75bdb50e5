#include "clients/common/member_names.h"

#include "mgmt/common/state_dir.h"
#include "mgmt/common/text.h"

#include <unistd.h>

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
    if (*word != '/' && getcwd(resolved, sizeof resolved))
        return json_string(path_join(path, resolved, word));
    return json_string(word);
}

/* A file of that name wins. */
static bool looks_like_id(const char *word)
{
    size_t length = strlen(word);
    bool hexadecimal = strspn(word, "0123456789abcdef") == length;
    return hexadecimal && length >= ID_PREFIX_MIN && access(word, F_OK) != 0;
}

json_t *member_value(const char *word, bool may_be_id)
{
    if (may_be_id && looks_like_id(word))
        return json_string(word);
    bool is_path = *word && !strstr(word, "://");
    return is_path ? absolute_path(word) : json_string(word);
}

bool member_is_named(const json_t *member, const char *word)
{
    json_t *name = member_value(word, true);
    bool by_location = json_equal(name, json_object_get(member, "location"));
    bool by_id = strlen(word) >= ID_PREFIX_MIN && strncmp(field_text(member, "id"), word, strlen(word)) == 0;
    json_decref(name);
    return by_location || by_id;
}
