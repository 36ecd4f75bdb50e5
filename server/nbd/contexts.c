/*
 * Metadata contexts: what a client may ask about with NBD_CMD_BLOCK_STATUS. Every export has the allocation.
 * A snapshot also has the changes since each other snapshot of its volume, under the name and with the
 * meaning that QEMU gives a dirty bitmap.
 */
#include "server/nbd/state.h"

#include <stdio.h>

#define ALLOCATION "base:allocation"
#define CHANGES "qemu:dirty-bitmap:"
#define QUERIES_MAX 64

struct context_search {
    const struct nbd_option *option;
    struct decoder queries;
    size_t query_count;
    bool lists; /* else it selects */
    bool too_many;
    struct nbd_contexts selected;
};

/* In a listing, no query at all stands for every context, and one that ends in a colon for all below it. */
static bool is_wanted(const struct context_search *search, const char *name)
{
    struct decoder in = search->queries;
    for (size_t i = 0; i < search->query_count; i++) {
        size_t length = get_big(&in, 4);
        const uint8_t *query = get_span(&in, length);
        bool leads = length && length <= strlen(name) && !memcmp(query, name, length);
        if (leads && (!name[length] || (search->lists && name[length - 1] == ':')))
            return true;
    }
    return search->lists && !search->query_count;
}

static void offer(struct context_search *search, const char *name, uint64_t since)
{
    struct nbd_contexts *selected = &search->selected;
    uint8_t answer[4 + sizeof CHANGES + NAME_BYTES];
    struct encoder out = {answer, .size = sizeof answer};
    if (!is_wanted(search, name))
        return;
    search->too_many |= selected->count == NBD_CONTEXTS_MAX;
    if (search->too_many)
        return;
    put_big(&out, selected->count, 4);
    put_bytes(&out, name, strlen(name));
    if (!search->lists)
        selected->since[selected->count++] = since;
    nbd_answer(search->option, NBD_REP_META_CONTEXT, answer, out.used);
}

/* False if the pool does not tell. */
static bool offer_changes(struct context_search *search)
{
    struct nbd_connection *connection = search->option->connection;
    union block_details details = {.snapshots.after = 0};
    struct block_snapshots *snapshots = &details.snapshots;
    while (nbd_submit(connection, &(struct block_request){BLOCK_SNAPSHOTS, .details = &details}) ==
           BLOCK_DONE) {
        for (size_t i = 0; i < snapshots->count; i++) {
            char name[sizeof CHANGES + NAME_BYTES];
            snprintf(name, sizeof name, CHANGES "%s", snapshots->at[i].name);
            offer(search, name, snapshots->at[i].id);
            snapshots->after = snapshots->at[i].id;
        }
        if (!snapshots->count)
            return true;
        fiber_yield(connection->nbd->options.sched);
    }
    return false;
}

static void search_export(struct context_search *search, const char *name)
{
    const struct nbd_option *option = search->option;
    struct nbd_connection *connection = option->connection;
    struct error err;
    if (nbd_attach(connection, name, &err) != 0) {
        nbd_refuse(option, NBD_REP_ERR_UNKNOWN, err.message);
        return;
    }
    search->selected.unit = connection->handle.unit;
    offer(search, ALLOCATION, 0);
    bool complete = offer_changes(search);
    nbd_detach(connection);
    if (!complete) {
        nbd_refuse(option, NBD_REP_ERR_UNKNOWN,
                   "the export's snapshots cannot be listed now; see reoctl status");
    } else if (search->too_many) {
        nbd_refuse(option, NBD_REP_ERR_TOO_BIG, "a connection has at most 8 contexts");
    } else {
        if (!search->lists)
            connection->contexts = search->selected;
        nbd_answer(option, NBD_REP_ACK, NULL, 0);
    }
}

void nbd_negotiate_contexts(struct nbd_option *option)
{
    struct decoder *in = &option->data;
    struct context_search search = {option, .lists = option->code == NBD_OPT_LIST_META_CONTEXT};
    char name[NBD_STRING_BYTES_MAX + 1];
    if (!search.lists)
        option->connection->contexts.count = 0;
    nbd_get_string(in, name);
    search.query_count = get_big(in, 4);
    search.queries = *in;
    for (size_t i = 0; i < search.query_count && !in->failed; i++)
        get_span(in, get_big(in, 4));
    if (in->failed || in->used != in->size)
        nbd_refuse(option, NBD_REP_ERR_INVALID, "the option is malformed");
    else if (!search.lists && !option->connection->structured)
        nbd_refuse(option, NBD_REP_ERR_INVALID, "contexts need structured replies");
    else if (search.query_count > QUERIES_MAX)
        nbd_refuse(option, NBD_REP_ERR_TOO_BIG, "an option has at most 64 queries");
    else
        search_export(&search, name);
}
