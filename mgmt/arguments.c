/* Reads a request's query or body, and holds it to the route's table, so that handlers can trust its types.
 */
#include "mgmt/call.h"
#include "reo/base/units.h"

#include <event2/http.h>
#include <event2/keyvalq_struct.h>

#define ARRAY_ITEMS_MAX 1024
#define INLINE_BODY_BYTES (16 * KIB)

const struct field page_arguments[] = {
    {"limit", "integer", "At most this many items, up to 10000.", FIELD_USUAL},
    {"cursor", "string", "The `next` of the page before.", FIELD_USUAL},
    {0},
};

bool method_has_body(const char *method)
{
    return strcmp(method, "GET") != 0 && strcmp(method, "DELETE") != 0;
}

static const struct field *find_in(const struct field *fields, struct suggestion *suggestion)
{
    for (; fields && fields->name; fields++) {
        if (strcmp(fields->name, suggestion->typed) == 0)
            return fields;
        suggestion_offer(suggestion, fields->name);
    }
    return NULL;
}

static const struct field *find_field(struct api_call *call, const char *name)
{
    struct suggestion suggestion = {.typed = name};
    const struct field *field = find_in(call->route->arguments, &suggestion);
    if (!field && call->route->flags & ROUTE_PAGED)
        field = find_in(page_arguments, &suggestion);
    if (field)
        return field;
    error_format(call->err, EINVAL, "unknown argument \"%.64s\"", name);
    if (suggestion.best)
        error_next(call->err, "did you mean \"%s\"?", suggestion.best);
    return NULL;
}

static bool is_count(const json_t *value)
{
    return json_is_integer(value) && json_integer_value(value) >= 0 && json_integer_value(value) <= INT32_MAX;
}

static bool is_text_array(const json_t *value)
{
    for (size_t i = 0; i < json_array_size(value); i++)
        if (!json_is_string(json_array_get(value, i)))
            return false;
    return json_is_array(value) && json_array_size(value) <= ARRAY_ITEMS_MAX;
}

static bool is_text_object(json_t *value)
{
    const char *key;
    json_t *item;
    json_object_foreach (value, key, item)
        if (!json_is_string(item))
            return false;
    return json_is_object(value) && json_object_size(value) <= ARRAY_ITEMS_MAX;
}

/* What the value should be, or NULL if it is. */
static const char *type_mismatch(const char *type, json_t *value)
{
    bool text = json_is_string(value);
    const struct {
        const char *type, *wanted;
        bool holds;
    } rules[] = {
        {"string", "text", text},
        {"integer", "a whole number from 0 to 2147483647", is_count(value)},
        {"boolean", "true or false", json_is_boolean(value)},
        {"size", "a number of bytes or text such as \"10G\"",
         text || (json_is_integer(value) && json_integer_value(value) >= 0)},
        {"code", "a code's name or its document", text || json_is_object(value)},
        {"pages", "a list, or text with commas", text || json_is_array(value)},
        {"string[]", "a list of at most 1024 strings", is_text_array(value)},
        {"settings", "an object whose values are text", is_text_object(value)},
    };
    size_t i = 0;
    while (strcmp(rules[i].type, type) != 0)
        REQUIRE(++i < COUNT_OF(rules));
    return rules[i].holds ? NULL : rules[i].wanted;
}

static int check_arguments(struct api_call *call)
{
    const char *name;
    json_t *value;
    json_object_foreach (call->arguments, name, value) {
        const struct field *field = find_field(call, name);
        if (!field)
            return EINVAL;
        const char *wanted = type_mismatch(field->type, value);
        if (wanted)
            return error_set(call->err, EINVAL, "\"%s\" must be %s", name, wanted);
    }
    for (const struct field *field = call->route->arguments; field && field->name; field++)
        if (field->presence == FIELD_REQUIRED && !json_object_get(call->arguments, field->name))
            return error_set(call->err, EINVAL, "\"%s\" is missing", field->name);
    int64_t limit = field_number(call->arguments, "limit");
    if (json_object_get(call->arguments, "limit") && (limit < 1 || limit > PAGE_ITEMS_MAX))
        return error_set(call->err, EINVAL, "\"limit\" must be from 1 to %d", PAGE_ITEMS_MAX);
    return 0;
}

/* Text that does not fit the type stays text, for check_arguments to refuse. */
static json_t *query_value(const char *type, const char *text)
{
    uint64_t number;
    if (strcmp(type, "integer") == 0 && number_parse(text, &number))
        return json_integer((json_int_t)number);
    if (strcmp(type, "boolean") == 0 && (strcmp(text, "true") == 0 || strcmp(text, "false") == 0))
        return json_boolean(*text == 't');
    return json_text(text);
}

static int read_query(struct api_call *call, const char *query)
{
    struct evkeyvalq pairs;
    if (strstr(query, "%00") || evhttp_parse_query_str(query, &pairs) != 0)
        return error_set(call->err, EINVAL, "the query is not of the form name=value&name=value");
    call->arguments = json_object();
    int status = 0;
    for (struct evkeyval *pair = pairs.tqh_first; pair && !status; pair = pair->next.tqe_next) {
        const struct field *field = find_field(call, pair->key);
        json_t *earlier = json_object_get(call->arguments, pair->key);
        if (field && strcmp(field->type, "string[]") == 0)
            json_array_append_new(earlier ? earlier : set_array(call->arguments, field->name),
                                  json_text(pair->value));
        else if (field)
            json_object_set_new(call->arguments, field->name, query_value(field->type, pair->value));
        else
            status = EINVAL;
    }
    evhttp_clear_headers(&pairs);
    return status;
}

/* The parser recurses, and a fiber's stack is small. */
static bool nests_too_deep(const char *text, size_t length)
{
    bool quoted = false;
    int depth = 0;
    for (size_t i = 0; i < length && depth <= API_NESTING_MAX; i++) {
        if (text[i] == '"')
            quoted = !quoted;
        else if (quoted)
            i += text[i] == '\\';
        else
            depth += (text[i] == '[' || text[i] == '{') - (text[i] == ']' || text[i] == '}');
    }
    return depth > API_NESTING_MAX;
}

static void parse_body(void *argument)
{
    struct api_call *call = argument;
    const char *text = call->request->body;
    size_t length = call->request->body_length;
    if (length >= 3 && memcmp(text, "\xef\xbb\xbf", 3) == 0)
        text += 3, length -= 3;
    json_error_t error;
    if (nests_too_deep(text, length))
        error_format(call->err, EINVAL, "the JSON nests deeper than %d levels", API_NESTING_MAX);
    else if (!(call->arguments = json_loadb(text, length, JSON_REJECT_DUPLICATES, &error)))
        error_format(call->err, EINVAL, "malformed JSON at line %d, column %d: %s", error.line, error.column,
                     json_fault(&error));
    else if (!json_is_object(call->arguments))
        error_format(call->err, EINVAL, "the body must be a JSON object");
}

static int read_body(struct api_call *call)
{
    size_t length = call->request->body_length;
    if (length > API_BODY_BYTES_MAX)
        return error_set(call->err, API_TOO_LARGE, "the body is larger than 1 MiB");
    if (length > INLINE_BODY_BYTES)
        call_compute(call, parse_body, call);
    else if (length)
        parse_body(call);
    else
        call->arguments = json_object();
    return json_is_object(call->arguments) ? 0 : EINVAL;
}

int arguments_read(struct api_call *call, const char *query)
{
    const char *method = call->request->method;
    bool body = method_has_body(method);
    /* An argument in the wrong place must not be ignored: it might be dry_run. */
    if (body ? *query != 0 : call->request->body_length != 0)
        return error_set(call->err, EINVAL, "the arguments of a %s go in its %s", method,
                         body ? "body" : "query");
    if (call->route->flags & ROUTE_TAKES_PIECE) {
        call->arguments = json_object();
        return 0;
    }
    int status = body ? read_body(call) : read_query(call, query);
    return status ? status : check_arguments(call);
}

int argument_size(struct api_call *call, const char *name, uint64_t *bytes)
{
    const json_t *value = json_object_get(call->arguments, name);
    if (json_is_string(value))
        return size_parse(json_string_value(value), bytes, call->err);
    if (value)
        *bytes = (uint64_t)json_integer_value(value);
    return 0;
}

struct setting *argument_settings(struct api_call *call, size_t *count)
{
    json_t *object = json_object_get(call->arguments, "settings"), *value;
    struct setting *settings = must_alloc(json_object_size(object) * sizeof *settings);
    const char *key;
    *count = 0;
    json_object_foreach (object, key, value)
        settings[(*count)++] = (struct setting){key, json_string_value(value)};
    return settings;
}
