#include "mgmt/call.h"
#include "tests/unit/unit.h"

#include <ctype.h>

static bool is_defined(const char *type)
{
    size_t length = strcspn(type, "[");
    for (const struct schema *schema = schemas; schema->name; schema++)
        if (strlen(schema->name) == length && strncmp(schema->name, type, length) == 0)
            return true;
    return islower((unsigned char)*type);
}

TEST(every_schema_that_is_named_is_defined)
{
    for (const struct api_route *route = routes; route->path; route++)
        CU_ASSERT(is_defined(route->reply));
    for (const struct schema *schema = schemas; schema->name; schema++)
        for (const struct field *field = schema->fields; field->name; field++)
            CU_ASSERT(is_defined(field->type));
}

/* No type takes null, so this reaches the rule of every argument. */
TEST(every_argument_refuses_a_value_of_the_wrong_type_by_name)
{
    for (const struct api_route *route = routes; route->path; route++) {
        for (const struct field *field = route->arguments; field && field->name; field++) {
            json_t *body = json_format("{\"%s\": null}", field->name);
            struct api_request request = {
                .method = "POST", .body = json_string_value(body), .body_length = json_string_length(body)};
            struct error err = {0};
            struct api_call call = {.request = &request, .route = route, .err = &err};
            CU_ASSERT_EQUAL(arguments_read(&call, ""), EINVAL);
            CU_ASSERT(strstr(err.message, field->name) && strstr(err.message, "must be"));
            json_decref(call.arguments);
            json_decref(body);
        }
    }
}
