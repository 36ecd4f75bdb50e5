/* Tokens. */
#include "clients/ctl/print.h"

/* Alone on standard output, so that it can go straight into a file. */
void print_new_token(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    say("%s", field_text(reply, "token"));
    say_to(stderr, "The token %s has the role %s. It is not shown again.", field_text(reply, "name"),
           field_text(reply, "role"));
}

static void add_token_row(json_t *table, const json_t *token)
{
    table_row(table, "%s\t%s\t%s\t%s", field_text(token, "name"), field_text(token, "role"),
              time_phrase(token, "created_at").text, field_text(token, "created_by"));
}

void print_token_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_rows(json_object_get(reply, "tokens"), "TOKEN\tROLE\tCREATED\tBY", add_token_row,
               "There are no named tokens.");
}
