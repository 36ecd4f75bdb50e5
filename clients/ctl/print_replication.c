/* Remotes, replications and receipts, as people see them. */
#include "clients/ctl/print.h"

#include <inttypes.h>

static void add_remote_row(json_t *table, const json_t *remote)
{
    json_t *urls = joined(json_object_get(remote, "urls"));
    table_row(table, "%s\t%s\t%s", field_text(remote, "name"),
              field_flag(remote, "own_authority") ? "its own" : "the system's", json_string_value(urls));
    json_decref(urls);
}

void print_remote_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_rows(json_object_get(reply, "remotes"), "REMOTE\tAUTHORITY\tURLS", add_remote_row,
               "There are no remotes.");
}

static int64_t percent_of(const json_t *stream)
{
    double size = (double)field_number(stream, "size_bytes");
    return size > 0 ? (int64_t)min_u64((uint64_t)(100 * (double)field_number(stream, "offset") / size), 100)
                    : 0;
}

struct phrase replication_phrase(const json_t *replication)
{
    if (!field_is(replication, "state", "sending"))
        return phrase("%s", field_text(replication, "state"));
    return phrase("sending, %" PRId64 "%%", percent_of(replication));
}

static void add_replication_row(json_t *table, const json_t *replication)
{
    const char *keep = field_text(replication, "keep");
    table_row(table, "%s\t%" PRId64 "\t%s/%s\t%s\t%s\t%s\t%s\t%s\t%s", field_text(replication, "volume"),
              field_number(replication, "group"), field_text(replication, "to"),
              field_text(replication, "replica"),
              duration_phrase(field_number(replication, "every_seconds")).text, *keep ? keep : "-",
              field_number(replication, "bandwidth")
                  ? phrase("%s/s", size_phrase(replication, "bandwidth").text).text
                  : "-",
              replication_phrase(replication).text,
              field_number(replication, "delivered")
                  ? duration_phrase(field_number(replication, "lag_seconds")).text
                  : "no copy yet",
              size_phrase(replication, "last_sent_bytes").text);
}

void print_replication_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    const json_t *replications = json_object_get(reply, "replications");
    print_rows(replications, "VOLUME\tGROUP\tTO\tEVERY\tKEEP\tLIMIT\tSTATE\tLAG\tLAST SENT",
               add_replication_row, "There are no replications.");
    const char *said = "";
    for (size_t i = 0; i < json_array_size(replications); i++) {
        const json_t *replication = json_array_get(replications, i);
        const char *error = field_text(replication, "error");
        if (!*error || strcmp(error, said) == 0) /* a group's volumes fail together */
            continue;
        say("%s: %s", field_text(replication, "volume"), said = error);
        if (*field_text(replication, "next"))
            say("  Next: %s", field_text(replication, "next"));
    }
}

struct phrase lag_phrase(const json_t *pool)
{
    const json_t *replications = json_object_get(pool, "replications");
    uint64_t worst = 0;
    for (size_t i = 0; i < json_array_size(replications); i++) {
        if (!field_number(json_array_get(replications, i), "delivered"))
            return phrase(", first copy under way");
        worst = max_u64(worst, field_number(json_array_get(replications, i), "lag_seconds"));
    }
    return json_array_size(replications)
               ? phrase(", replication lag %s", duration_phrase((int64_t)worst).text)
               : phrase("%s", "");
}

void print_replication_run(const struct invocation *invocation, const json_t *reply)
{
    if (field_flag(invocation->local, "wait"))
        say("%s has arrived at %s, in %s.", field_text(reply, "volume"), field_text(reply, "to"),
            size_phrase(reply, "last_sent_bytes").text);
    else
        say("%s goes to %s now; see reoctl replication list.", field_text(reply, "volume"),
            field_text(reply, "to"));
}

void print_acceptance(const struct invocation *invocation, const json_t *reply)
{
    (void)reply;
    const json_t *volumes = json_object_get(invocation->request, "volumes");
    for (size_t i = 0; i < json_array_size(volumes); i++)
        say("%s/%s accepts streams of the token %s.", item_text(invocation->path, 0), item_text(volumes, i),
            field_text(invocation->request, "token"));
}

static void add_receipt_row(json_t *table, const json_t *receipt)
{
    table_row(table, "%" PRId64 "\t%s\t%" PRId64 "%%\t%s", field_number(receipt, "id"),
              field_text(receipt, "snapshot"), percent_of(receipt),
              duration_phrase(field_number(receipt, "idle_seconds")).text);
}

void print_receipt_list(const struct invocation *invocation, const json_t *reply)
{
    (void)invocation;
    print_rows(json_object_get(reply, "receipts"), "RECEIPT\tSNAPSHOT\tARRIVED\tIDLE", add_receipt_row,
               "No stream is unfinished.");
}
