/* Hosts. */
#include "clients/ctl/print.h"

static void add_host_row(json_t *table, const json_t *host)
{
    json_t *initiators = joined(json_object_get(host, "initiators"));
    json_t *targets = joined(json_object_get(host, "targets"));
    table_row(table, "%s\t%s\t%s\t%s\t%s", field_text(host, "name"), or_dash(host, "chap_user"),
              or_dash(host, "mutual_user"), json_string_value(initiators), json_string_value(targets));
    json_decref(initiators);
    json_decref(targets);
}

void print_host_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_rows(json_object_get(reply, "hosts"), "HOST\tCHAP USER\tMUTUAL USER\tINITIATORS\tTARGETS",
               add_host_row, "There are no hosts.");
}
