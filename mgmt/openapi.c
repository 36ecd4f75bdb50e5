/* The OpenAPI 3.1 document, made from the tables of routes and schemas. */
#include "mgmt/handlers.h"

#include <ctype.h>

static json_t *type_schema(const char *type, size_t length)
{
    static const struct {
        const char *type, *schema;
    } unions[] = {
        {"size", "{\"type\": [\"integer\", \"string\"]}"},
        {"code", "{\"type\": [\"string\", \"object\"]}"},
        {"pages", "{\"type\": [\"array\", \"string\"]}"},
        {"settings", "{\"type\": \"object\", \"additionalProperties\": {\"type\": \"string\"}}"},
    };
    if (type[length - 1] == ']')
        return json_pack("{ssso}", "type", "array", "items", type_schema(type, length - 2));
    if (isupper((unsigned char)*type))
        return json_pack("{ss+%}", "$ref", "#/components/schemas/", type, length);
    for (size_t i = 0; i < COUNT_OF(unions); i++)
        if (strcmp(type, unions[i].type) == 0)
            return json_loads(unions[i].schema, 0, NULL);
    return json_pack("{ss%}", "type", type, length);
}

static json_t *field_schema(const struct field *field)
{
    json_t *schema = type_schema(field->type, strlen(field->type));
    if (field->presence == FIELD_NULLABLE)
        schema = json_pack("{s[o{ss}]}", "anyOf", schema, "type", "null");
    if (field->about)
        set_text(schema, "description", field->about);
    return schema;
}

/* Unknown arguments are refused. Replies do not rule out further fields, because later releases add some. */
static json_t *object_schema(const struct field *field, bool of_arguments, bool open)
{
    json_t *schema = json_pack("{ss}", "type", "object");
    if (of_arguments || open)
        set_flag(schema, "additionalProperties", open);
    json_t *properties = set_object(schema, "properties"), *required = set_array(schema, "required");
    for (; field && field->name; field++) {
        json_object_set_new(properties, field->name, field_schema(field));
        if (of_arguments ? field->presence == FIELD_REQUIRED : field->presence != FIELD_OPTIONAL)
            array_add_text(required, field->name);
    }
    return schema;
}

static json_t *content(const char *description, const char *media_type, json_t *schema)
{
    return json_pack("{sss{s{so}}}", "description", description, "content", media_type, "schema", schema);
}

static json_t *piece_content(void)
{
    return content("A piece of a stream.", "application/octet-stream", json_object());
}

static json_t *reply_content(const struct api_route *route, const char *description)
{
    if (strcmp(route->reply, "piece") == 0)
        return piece_content();
    json_t *schema = type_schema(route->reply, strlen(route->reply));
    if (route->flags & ROUTE_PAGED) {
        json_t *item = schema;
        static const struct field fields[] = {
            {"items", "object[]", NULL, FIELD_USUAL},
            {"next", "string", "The cursor of the next page, or null after the last.", FIELD_NULLABLE},
            {0},
        };
        schema = object_schema(fields, false, false);
        json_object_set_new(json_object_get(json_object_get(schema, "properties"), "items"), "items", item);
    }
    return content(description, strcmp(route->reply, "string") == 0 ? "text/plain" : "application/json",
                   schema);
}

static void add_query_parameters(json_t *parameters, const struct field *field)
{
    for (; field && field->name; field++)
        json_array_append_new(parameters,
                              json_pack("{sssssbso}", "name", field->name, "in", "query", "required",
                                        field->presence == FIELD_REQUIRED, "schema", field_schema(field)));
}

static json_t *operation(const struct api_route *route)
{
    json_t *object =
        json_pack("{sssbsb}", "summary", route->summary, "x-read-only-token",
                  (route->flags & ROUTE_READ) != 0, "x-receive-token", (route->flags & ROUTE_RECEIVES) != 0);
    json_t *parameters = set_array(object, "parameters"), *responses = set_object(object, "responses");
    for (const char *name = route->path; (name = strchr(name, '{')); name++)
        json_array_append_new(parameters,
                              json_pack("{ss%sssbs{ss}}", "name", name + 1, strcspn(name + 1, "}"), "in",
                                        "path", "required", true, "schema", "type", "string"));
    if (!method_has_body(route->method))
        add_query_parameters(parameters, route->arguments);
    else if (route->flags & ROUTE_TAKES_PIECE)
        json_object_set_new(object, "requestBody", piece_content());
    else if (route->arguments)
        json_object_set_new(
            object, "requestBody",
            content("The arguments.", "application/json", object_schema(route->arguments, true, false)));
    if (route->flags & ROUTE_PAGED)
        add_query_parameters(parameters, page_arguments);
    json_object_set_new(responses, "200", reply_content(route, "Done, or there was nothing to do."));
    if (route->flags & ROUTE_CREATES)
        json_object_set_new(responses, "201", reply_content(route, "Created."));
    if (route->flags & ROUTE_STARTS_JOB)
        json_object_set_new(responses, "202", reply_content(route, "A job does the rest."));
    json_object_set_new(responses, "default",
                        content("Refused.", "application/json", type_schema("Error", 5)));
    return object;
}

static json_t *components(void)
{
    static const struct field cause[] = {
        {"code", "string", "Stable.", FIELD_USUAL},
        {"message", "string", "The cause.", FIELD_USUAL},
        {"next", "string", "What to do about it.", FIELD_USUAL},
        {0},
    };
    static const struct field error[] = {{"error", "Cause", NULL, FIELD_USUAL}, {0}};
    json_t *all = json_pack("{soso}", "Error", object_schema(error, false, false), "Cause",
                            object_schema(cause, false, false));
    json_object_set_new(json_object_get(json_object_get(json_object_get(all, "Cause"), "properties"), "code"),
                        "enum", error_codes_json());
    for (const struct schema *schema = schemas; schema->name; schema++)
        json_object_set_new(all, schema->name, object_schema(schema->fields, false, schema->open));
    return json_pack("{sos{s{ssss}}}", "schemas", all, "securitySchemes", "token", "type", "http", "scheme",
                     "bearer");
}

static void build(void *argument)
{
    static const struct field alive[] = {{"alive", "boolean", NULL, FIELD_USUAL}, {0}};
    json_t *paths =
        json_pack("{s{s{sss[]s{so}}}}", "/healthz", "get", "summary", "Liveness", "security", "responses",
                  "200", content("It runs.", "application/json", object_schema(alive, false, false)));
    for (const struct api_route *route = routes; route->path; route++) {
        char method[8] = {0};
        for (size_t i = 0; route->method[i]; i++)
            method[i] = (char)tolower(route->method[i]);
        json_t *path = json_object_get(paths, route->path);
        json_object_set_new(path ? path : set_object(paths, route->path), method, operation(route));
    }
    *(json_t **)argument =
        json_pack("{sss{ssss}s[{s[]}]soso}", "openapi", "3.1.0", "info", "title", "REO", "version",
                  REO_VERSION, "security", "token", "paths", paths, "components", components());
}

int show_openapi(struct api_call *call)
{
    call_compute(call, build, &call->reply);
    return 0;
}
