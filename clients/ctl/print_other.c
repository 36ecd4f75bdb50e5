#include "clients/ctl/print.h"

void print_rows(const json_t *items, const char *header, row_adder *add_row, const char *if_none)
{
    json_t *table = json_array();
    table_row(table, "%s", json_array_size(items) ? header : if_none);
    for (size_t i = 0; i < json_array_size(items); i++)
        add_row(table, json_array_get(items, i));
    table_print(table);
}

void print_items(const json_t *reply, const char *header, row_adder *add_row, const char *if_none)
{
    print_rows(json_object_get(reply, "items"), header, add_row, if_none);
    if (field_text_or_null(reply, "next"))
        say_to(stderr, "There is more: repeat with --cursor %s", field_text(reply, "next"));
}

void add_settings(json_t *table, const json_t *object)
{
    const char *key;
    json_t *value;
    json_object_foreach (json_object_get(object, "settings"), key, value)
        table_row(table, "%s\t%s", key, json_string_length(value) ? json_string_value(value) : "-");
}

static void add_event_row(json_t *table, const json_t *event)
{
    table_row(table, "%s\t%s\t%s\t%s", time_phrase(event, "time").text, field_text(event, "pool"),
              field_text(event, "kind"), field_text(event, "text"));
}

void print_event_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_items(reply, "TIME\tPOOL\tKIND\tEVENT", add_event_row, "There are no events.");
}

void print_cluster(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    const json_t *gateways = json_object_get(reply, "gateways"), *pools = json_object_get(reply, "pools");
    say("%s %s", field_text(reply, "gateway"),
        !field_flag(reply, "clustered") ? "is alone, and needs no etcd."
        : field_flag(reply, "quorum")   ? "is in a cluster, and etcd has a quorum."
                                        : "has no lease in etcd. I/O pauses until it has.");
    if (*field_text(reply, "trouble"))
        say("  Cause: %s", field_text(reply, "trouble"));
    json_t *table = json_array();
    table_row(table, "GATEWAY\tSTATE\tADDRESS\tPOOLS");
    for (size_t i = 0; i < json_array_size(gateways); i++) {
        const json_t *gateway = json_array_get(gateways, i);
        const char *address = field_text(gateway, "address");
        json_t *owned = joined(json_object_get(gateway, "pools"));
        table_row(table, "%s\t%s\t%s\t%s", field_text(gateway, "name"), field_text(gateway, "state"),
                  *address ? address : "-", json_string_value(owned));
        json_decref(owned);
    }
    table_print(table);
    for (size_t i = 0; i < json_array_size(pools); i++)
        if (!*field_text(json_array_get(pools, i), "owner"))
            say("%s has no owner.", field_text(json_array_get(pools, i), "name"));
}

static void add_code_row(json_t *table, const json_t *code)
{
    table_row(table, "%s\t%s\t%s\t%s", field_text(code, "name"), field_text(code, "widths"),
              field_text(code, "survives"), field_text(code, "summary"));
}

void print_code_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_items(reply, "CODE\tWIDTHS\tSURVIVES\tSUMMARY", add_code_row, "There are no codes.");
}

void print_drawing(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    const json_t *lines = json_object_get(reply, "drawing");
    for (size_t i = 0; i < json_array_size(lines); i++)
        say("%s", item_text(lines, i));
}

static void add_disk_row(json_t *table, const json_t *disk)
{
    const char *model = field_text(disk, "model"), *serial = field_text(disk, "serial");
    table_row(table, "%s\t%s\t%s\t%s\t%s", field_text(disk, "location"), size_phrase(disk, "size_bytes").text,
              *model ? model : "-", *serial ? serial : "-",
              field_flag(disk, "free") ? "free" : field_text(disk, "used_by"));
}

void print_disk_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_items(reply, "DISK\tSIZE\tMODEL\tSERIAL\tUSE", add_disk_row,
                "There is no disk that is large enough.");
}
