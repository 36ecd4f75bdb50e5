#include "clients/ctl/print.h"

#include <inttypes.h>

static struct phrase full_name(const json_t *volume)
{
    return phrase("%s/%s", field_text(volume, "pool"), field_text(volume, "name"));
}

static void add_class_rows(json_t *table, const json_t *volume)
{
    json_t *shares = json_object_get(volume, "class_bytes"), *bytes;
    const char *name;
    json_object_foreach (shares, name, bytes) {
        if (json_object_size(shares) > 1 || !field_is(volume, "class", name))
            table_row(table, "  in %s\t%s%s", name, size_phrase(shares, name).text,
                      field_flag(volume, "moving") ? " (moving)" : "");
    }
}

static void add_nbd_rows(json_t *table, const json_t *volume)
{
    const json_t *export = json_object_get(volume, "nbd_export"), *allow = json_object_get(export, "allow");
    if (json_is_object(export))
        table_row(table, "nbd url\t%s%s", or_dash(volume, "nbd_url"),
                  field_flag(export, "read_only") ? " (read-only)" : "");
    for (size_t i = 0; i < json_array_size(allow); i++)
        table_row(table, "  allows\t%s", item_text(allow, i));
}

/* For a list, which has room for one. */
static const char *any_url(const json_t *volume)
{
    return or_dash(volume, *field_text(volume, "url") ? "url" : "nbd_url");
}

void print_volume(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    const json_t *export = json_object_get(reply, "export");
    json_t *table = json_array();
    table_row(table, "name\t%s", full_name(reply).text);
    table_row(table, "size\t%s", size_phrase(reply, "size_bytes").text);
    table_row(table, "used\t%s", size_phrase(reply, "used_bytes").text);
    add_class_rows(table, reply);
    table_row(table, "only its own\t%s", size_phrase(reply, "unique_bytes").text);
    table_row(table, "block size\t%" PRId64, field_number(reply, "block_bytes"));
    table_row(table, "created\t%s", time_phrase(reply, "created_at").text);
    table_row(table, "uuid\t%s", field_text(reply, "uuid"));
    if (!field_flag(reply, "snapshot")) {
        table_row(table, "cloned from\t%s", or_dash(reply, "origin"));
        if (field_flag(reply, "replica"))
            table_row(table, "replica\tyes, and so read-only");
        table_row(table, "snapshots\t%" PRId64, field_number(reply, "snapshots"));
        table_row(table, "only in snapshots\t%s", size_phrase(reply, "snapshots_bytes").text);
        add_settings(table, reply);
    } else {
        json_t *holds = joined(json_object_get(reply, "holds"));
        table_row(table, "holds\t%s", json_string_value(holds));
        json_decref(holds);
    }
    table_row(table, "url\t%s%s", or_dash(reply, "url"),
              field_flag(export, "read_only") ? " (read-only)" : "");
    add_nbd_rows(table, reply);
    table_print(table);
}

void print_volume_line(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    say("%s: %s, %s used.", full_name(reply).text, size_phrase(reply, "size_bytes").text,
        size_phrase(reply, "used_bytes").text);
}

void print_freeing(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    say("Deleting them would free %s.", size_phrase(reply, "freed_bytes").text);
}

void print_deletion(const struct invocation *invocation, const json_t *reply)
{
    const json_t *snapshots = json_object_get(reply, "snapshots");
    const char *pool = item_text(invocation->path, 0);
    bool dry_run = field_flag(invocation->request, "dry_run");
    if (!snapshots)
        say("%s/%s is deleted.", pool, item_text(invocation->path, 1));
    for (size_t i = 0; i < json_array_size(snapshots); i++)
        say("%s/%s %s deleted.", pool, item_text(snapshots, i), dry_run ? "would be" : "is");
    if (dry_run)
        say("That would free %s.", size_phrase(reply, "freed_bytes").text);
}

void print_export(const struct invocation *invocation, const json_t *reply)
{
    say("%s", field_text(reply, field_flag(invocation->request, "nbd") ? "nbd_url" : "url"));
}

void print_unexport(const struct invocation *invocation, const json_t *reply)
{
    bool nbd = field_flag(invocation->request, "nbd");
    if (json_is_object(json_object_get(reply, nbd ? "export" : "nbd_export")))
        say("%s is now exported only over %s.", full_name(reply).text, nbd ? "iSCSI" : "NBD");
    else
        say("%s is no longer exported.", full_name(reply).text);
}

static void add_volume_row(json_t *table, const json_t *volume)
{
    table_row(table, "%s\t%s\t%s\t%" PRId64 "\t%s", full_name(volume).text,
              size_phrase(volume, "size_bytes").text, size_phrase(volume, "used_bytes").text,
              field_number(volume, "snapshots"), any_url(volume));
}

void print_volume_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_items(reply, "VOLUME\tSIZE\tUSED\tSNAPSHOTS\tURL", add_volume_row, "There are no volumes.");
}

static void add_snapshot_row(json_t *table, const json_t *snapshot)
{
    json_t *holds = joined(json_object_get(snapshot, "holds"));
    table_row(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s", full_name(snapshot).text,
              time_phrase(snapshot, "created_at").text,
              field_flag(snapshot, "periodic") ? "periodic" : "manual",
              size_phrase(snapshot, "used_bytes").text, size_phrase(snapshot, "unique_bytes").text,
              any_url(snapshot), json_string_value(holds));
    json_decref(holds);
}

void print_snapshot_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_items(reply, "SNAPSHOT\tTAKEN\tKIND\tUSED\tDELETING FREES\tURL\tHOLDS", add_snapshot_row,
                "There are no snapshots.");
}

void print_new_snapshots(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    const json_t *snapshots = json_object_get(reply, "snapshots");
    for (size_t i = 0; i < json_array_size(snapshots); i++)
        say("%s taken at %s.", full_name(json_array_get(snapshots, i)).text,
            time_phrase(json_array_get(snapshots, i), "created_at").text);
}

void print_rollback(const struct invocation *invocation, const json_t *reply)
{
    const char *pool = item_text(invocation->path, 0);
    say("Rolled back to %s/%s. The state before is kept as %s/%s.", pool, item_text(invocation->path, 1),
        pool, field_text(reply, "saved"));
}

static void add_change_row(json_t *table, const json_t *range)
{
    table_row(table, "%" PRId64 "\t%" PRId64 "\t%s", field_number(range, "offset"),
              field_number(range, "length"), field_flag(range, "unmapped") ? "unmapped" : "written");
}

void print_diff(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_items(reply, "OFFSET\tLENGTH\tCHANGE", add_change_row, "Nothing changed.");
}

static void add_lost_row(json_t *table, const json_t *range)
{
    table_row(table, "%s\t%" PRId64 "\t%" PRId64, field_text(range, "volume"), field_number(range, "offset"),
              field_number(range, "length"));
}

void print_lost_ranges(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_items(reply, "VOLUME\tOFFSET\tLENGTH", add_lost_row, "No data is lost.");
}

void print_target(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    const json_t *luns = json_object_get(reply, "luns");
    json_t *table = json_array(), *addresses = joined(json_object_get(reply, "allow"));
    json_t *initiators = joined(json_object_get(reply, "allow_initiators"));
    say("%s  %s", full_name(reply).text, field_text(reply, "iqn"));
    table_row(table, "  addresses\t%s", json_string_value(addresses));
    table_row(table, "  initiators\t%s", json_string_value(initiators));
    json_t *hosts = joined(json_object_get(reply, "allow_hosts"));
    if (json_array_size(json_object_get(reply, "allow_hosts")))
        table_row(table, "  hosts\t%s", json_string_value(hosts));
    json_decref(hosts);
    table_row(table, "  CHAP user\t%s%s", or_dash(reply, "chap_user"),
              field_flag(reply, "secret_missing") ? " (closed: its secret is missing)" : "");
    for (size_t i = 0; i < json_array_size(luns); i++) {
        const json_t *lun = json_array_get(luns, i);
        table_row(table, "  LUN %" PRId64 "\t%s%s\t%s", field_number(lun, "lun"), field_text(lun, "volume"),
                  field_flag(lun, "read_only") ? " (read-only)" : "", field_text(lun, "url"));
    }
    table_print(table);
    json_decref(addresses);
    json_decref(initiators);
}

void print_target_list(const struct invocation *invocation, const json_t *reply)
{
    const json_t *targets = json_object_get(reply, "items");
    for (size_t i = 0; i < json_array_size(targets); i++)
        print_target(invocation, json_array_get(targets, i));
    if (!json_array_size(targets))
        say("There are no targets. reoctl volume export makes one.");
}

static void add_session_row(json_t *table, const json_t *session)
{
    struct phrase target = phrase("%s/%s", field_text(session, "pool"), field_text(session, "target"));
    table_row(table, "%s\t%s\t%s",
              field_is(session, "protocol", "nbd") ? field_text(session, "iqn") : target.text,
              field_text(session, "initiator"), field_text(session, "address"));
}

void print_session_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_items(reply, "TARGET\tINITIATOR\tADDRESS", add_session_row, "No initiator is connected.");
}

void print_sent(const struct invocation *invocation, const json_t *reply)
{
    say("%s/%s is sent, in %s.", item_text(invocation->path, 0), field_text(reply, "snapshot"),
        size_phrase(reply, "stream_bytes").text);
}

void print_received(const struct invocation *invocation, const json_t *reply)
{
    const char *pool = item_text(invocation->path, 0);
    say("%s/%s is received.", pool, field_text(reply, "snapshot"));
    if (field_text_or_null(reply, "saved"))
        say("The volume is a read-only replica now. What it held before is kept as %s/%s.", pool,
            field_text(reply, "saved"));
}
