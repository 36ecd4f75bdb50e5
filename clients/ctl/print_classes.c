/* Classes, and the comparison of codes. */
#include "clients/ctl/print.h"

#include <inttypes.h>
#include <stdio.h>

static const char *class_remark(const json_t *class)
{
    if (!field_flag(class, "ready"))
        return "   waits for copies of the log and the metadata";
    return field_flag(class, "hot") ? "   hot-class" : "";
}

void print_classes(const json_t *classes)
{
    json_t *table = json_array();
    table_row(table, "CLASS\tLAYOUT\tTIER\tSURVIVES\tUSED\tFREE\tVOLUMES");
    for (size_t i = 0; i < json_array_size(classes); i++) {
        const json_t *class = json_array_get(classes, i);
        int64_t survives = field_number(class, "survives");
        table_row(table, "%s\t%s\t%s\t%s\t%s\t%s\t%" PRId64 "%s", field_text(class, "name"),
                  field_text(class, "layout"), field_text(class, "tier"),
                  survives < 0 ? "unavailable" : phrase("%" PRId64, survives).text,
                  size_phrase(class, "used_bytes").text, size_phrase(class, "free_bytes").text,
                  field_number(class, "volumes"), class_remark(class));
    }
    table_print(table);
}

void print_class_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_classes(json_object_get(reply, "classes"));
}

void print_class_creation(const struct invocation *invocation, const json_t *reply)
{
    const json_t *preview = json_object_get(reply, "preview");
    bool dry_run = field_flag(invocation->request, "dry_run");
    const char *outcome = field_flag(reply, "created") ? "created" : "exists";
    say("%s/%s %s: %s, strips of %s, room for %s, %s.", item_text(invocation->path, 0),
        item_text(invocation->path, 1), dry_run ? "would be" : outcome, field_text(preview, "layout"),
        size_phrase(preview, "strip_bytes").text, size_phrase(preview, "capacity_bytes").text,
        survival_phrase(preview, "failure").text);
    if (dry_run)
        say("This was a dry run; nothing was changed.");
}

static struct phrase options_phrase(const json_t *layout)
{
    const char *code = field_text(layout, "code");
    return strchr(code, ':') ? phrase("--code %s", code)
                             : phrase("--code %s --width %" PRId64, code, field_number(layout, "width"));
}

void print_choices(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    const json_t *choices = json_object_get(reply, "choices");
    json_t *table = json_array();
    table_row(table, "CHOICE\tCAPACITY\tSURVIVES\tI/Os OF A SMALL WRITE\tREAD TO REBUILD A MEMBER");
    for (size_t i = 0; i < json_array_size(choices); i++) {
        const json_t *choice = json_array_get(choices, i);
        table_row(table, "%s\t%s\t%s\t%.3g\t%s", options_phrase(choice).text,
                  size_phrase(choice, "capacity_bytes").text,
                  survival_phrase(choice, "failure").text + strlen("survives "),
                  json_number_value(json_object_get(choice, "small_write_ios")),
                  field_number(choice, "survives") ? size_phrase(choice, "rebuild_read_bytes").text : "-");
    }
    table_print(table);
    putchar('\n');
    say("If in doubt, take %s.", options_phrase(json_object_get(reply, "preview")).text);
    say("This was a dry run; nothing was changed.");
}
