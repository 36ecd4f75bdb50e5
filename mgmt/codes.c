/* Routes about codes. Building, drawing and planning can take long, so they run off the loop. */
#include "mgmt/code_json.h"
#include "mgmt/common/code_list.h"
#include "mgmt/handlers.h"

struct code_work {
    struct api_call *call;
    const json_t *given;
    unsigned members, width; /* either may be 0 */
    enum code_rotation rotation;
    struct code *made;
    const struct code *code;
    struct code_labels labels;
    int status;
};

static int read_rotation(struct api_call *call, enum code_rotation *rotation)
{
    static const char *const names[] = {
        [ROTATE_LEFT] = "left", [ROTATE_RIGHT] = "right", [ROTATE_NONE] = "none"};
    const char *name = field_text_or_null(call->arguments, "rotation");
    *rotation = ROTATE_DEFAULT;
    for (size_t i = ROTATE_LEFT; name && i < COUNT_OF(names); i++)
        if (strcmp(name, names[i]) == 0)
            *rotation = (enum code_rotation)i;
    if (name && *rotation == ROTATE_DEFAULT)
        return error_set(call->err, EINVAL, "the rotation must be left, right or none, not \"%.40s\"", name);
    return 0;
}

static int build_named(struct code_work *work, const char *name)
{
    unsigned width = work->width ? work->width : (unsigned)min_u64(work->members, CODE_WIDTH_MAX);
    int status = code_builtin(name, width, work->rotation, &work->made, work->call->err);
    if (!status)
        code_usual_labels(work->made, &work->labels);
    return status;
}

static void build(void *argument)
{
    struct code_work *work = argument;
    struct error *err = work->call->err;
    const char *text = json_string_value(work->given);
    if (text && !text[strcspn(text, "{[\n")] && strlen(text) < CODE_NAME_BYTES)
        work->status = build_named(work, text);
    else if (work->rotation != ROTATE_DEFAULT)
        work->status = error_set(err, EINVAL, "a code file gives its own rotation");
    else if (text)
        work->status = code_from_text(text, strlen(text), &work->made, &work->labels, err);
    else
        work->status = code_from_json(work->given, &work->made, &work->labels, err);
}

static int check_width(struct api_call *call, const struct code *code, unsigned width, unsigned members)
{
    if (width && code->width != width)
        return error_set(call->err, EINVAL, "%s is %u members wide, not %u", code->name, code->width, width);
    if (members && code->width > members)
        return error_set(call->err, EINVAL, "too few members: %s at width %u needs %u, and there %s %u",
                         code->name, code->width, code->width, members == 1 ? "is" : "are", members);
    return 0;
}

/* Waits. On success work->made is the caller's to free. */
static int make_code(struct code_work *work)
{
    struct api_call *call = work->call;
    work->width = field_number(call->arguments, "width");
    if (!work->width && json_object_get(call->arguments, "width"))
        return error_set(call->err, EINVAL, "the width cannot be 0");
    int status = read_rotation(call, &work->rotation);
    if (status)
        return status;
    call_compute(call, build, work);
    if (work->status)
        return work->status;
    status = check_width(call, work->made, work->width, work->members);
    if (status)
        code_free(work->made);
    return status;
}

int call_code(struct api_call *call, const json_t *code, unsigned members, struct code **result)
{
    struct code_work work = {.call = call, .given = code, .members = members};
    int status = make_code(&work);
    if (!status)
        *result = work.made;
    return status;
}

static void draw(void *argument)
{
    struct code_work *work = argument;
    work->call->reply = code_to_json(work->code, &work->labels);
}

static void plan(void *argument)
{
    struct code_work *work = argument;
    work->status =
        code_plan_json(work->code, &work->labels, work->call->arguments, &work->call->reply, work->call->err);
}

static int compute_on_given_code(struct api_call *call, void (*compute)(void *))
{
    struct code_work work = {.call = call, .given = json_object_get(call->arguments, "code")};
    int status = make_code(&work);
    if (status)
        return status;
    work.code = work.made;
    call_compute(call, compute, &work);
    code_free(work.made);
    return work.status;
}

int show_code(struct api_call *call)
{
    return compute_on_given_code(call, draw);
}

int plan_code(struct api_call *call)
{
    return compute_on_given_code(call, plan);
}

int show_layout(struct api_call *call)
{
    struct pool_status status;
    pool_status(call->pool, &status);
    struct code_work work = {.call = call, .code = status.code};
    code_usual_labels(work.code, &work.labels);
    call_compute(call, draw, &work);
    return 0;
}

int list_codes(struct api_call *call)
{
    call->reply = code_list_json();
    return 0;
}
