/* Routes about classes. */
#include "mgmt/handlers.h"
#include "mgmt/notices.h"

static json_t *class_json(const struct class_status *class)
{
    json_t *object = json_object();
    set_text(object, "name", class->name);
    set_layout(object, class->code, class->strip_bytes);
    set_text(object, "tier", class->fast ? "fast" : "bulk");
    set_number(object, "survives", class->survives);
    set_number(object, "used_bytes", class->used_bytes);
    set_number(object, "free_bytes", class->free_bytes);
    set_number(object, "volumes", class->volumes);
    set_flag(object, "hot", class->hot);
    set_flag(object, "ready", class->ready);
    return object;
}

json_t *classes_json(struct pool *pool)
{
    struct class_status classes[POOL_CLASSES_MAX];
    json_t *list = json_array();
    for (unsigned i = 0, count = pool ? pool_classes(pool, classes) : 0; i < count; i++)
        json_array_append_new(list, class_json(&classes[i]));
    return list;
}

int call_find_class(struct api_call *call, const char *name, struct class_status *class)
{
    struct class_status classes[POOL_CLASSES_MAX];
    for (unsigned i = 0, count = pool_classes(call->pool, classes); i < count; i++) {
        *class = classes[i];
        if (strcmp(class->name, name) == 0)
            return 0;
    }
    error_format(call->err, ENOENT, "there is no class %s/%.64s", call->hosted->name, name);
    error_next(call->err, "see reoctl class list %s", call->hosted->name);
    return ENOENT;
}

int list_classes(struct api_call *call)
{
    call->reply = json_pack("{so}", "classes", classes_json(call->pool));
    return 0;
}

static int read_tier(struct api_call *call, bool *fast)
{
    const char *tier = field_text_or_null(call->arguments, "tier");
    *fast = tier && strcmp(tier, "fast") == 0;
    if (tier && !*fast && strcmp(tier, "bulk") != 0)
        return error_set(call->err, EINVAL, "the tier must be bulk or fast, not \"%.40s\"", tier);
    if (count_staying(call->pool, *fast, 0))
        return 0;
    error_format(call->err, EINVAL, "%s has no fast members", call->hosted->name);
    error_next(call->err, "reoctl member add %s MEMBER --fast", call->hosted->name);
    return EINVAL;
}

/* Whether the class is what this create would make, as after a reply that was lost. */
static bool made_already(struct api_call *call, const struct class_spec *spec, struct layout_preview *preview)
{
    struct class_status class;
    bool exists = !spec->dry_run && call_find_class(call, spec->name, &class) == 0;
    *call->err = (struct error){0};
    if (!exists || class.fast != spec->fast ||
        (spec->strip_bytes && spec->strip_bytes != class.strip_bytes) || !same_code(class.code, spec->code))
        return false;
    *preview = (struct layout_preview){.capacity_bytes = class.used_bytes + class.free_bytes,
                                       .strip_bytes = class.strip_bytes,
                                       .survives = class.survives,
                                       .survives_domains = class.survives};
    return true;
}

static int create_from_spec(struct api_call *call, const struct class_spec *spec)
{
    struct layout_preview preview = {0};
    struct class_status class;
    bool exists = made_already(call, spec, &preview);
    int status = exists ? 0 : class_create(call->pool, spec, &preview, call->err);
    if (status || (!spec->dry_run && (status = call_find_class(call, spec->name, &class))))
        return status;
    call_reply_preview(call, spec->code, &preview);
    json_object_set_new(call->reply, "class", spec->dry_run ? json_null() : class_json(&class));
    if (!spec->dry_run && !class.ready)
        notice_class_waits(call, class.name);
    if (!exists && !spec->dry_run)
        call_note(call, "class %s created", spec->name);
    call_created(call, !exists && !spec->dry_run);
    return 0;
}

int create_class(struct api_call *call)
{
    struct class_spec spec = {.name = field_text(call->arguments, "name"),
                              .force = field_flag(call->arguments, "force"),
                              .dry_run = field_flag(call->arguments, "dry_run")};
    struct code *code;
    int status = name_check("class", spec.name, call->err);
    if (status || (status = read_tier(call, &spec.fast)) ||
        (status = argument_strip(call, &spec.strip_bytes)) ||
        (status = call_code(call, json_object_get(call->arguments, "code"),
                            count_staying(call->pool, spec.fast, 0), &code)))
        return status;
    spec.code = code;
    status = create_from_spec(call, &spec);
    code_free(code);
    return status;
}

int delete_class(struct api_call *call)
{
    const char *name = field_text(call->path, "class");
    int status = class_delete(call->pool, name, call->err);
    if (!status)
        call_note(call, "class %s deleted", name);
    return status;
}
