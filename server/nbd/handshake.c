/* Fixed newstyle negotiation: the greeting, and the options up to the choice of an export. */
#include "server/nbd/state.h"

#define OPTION_BYTES_MAX (64 * KIB)
#define ANSWER_HEADER_BYTES 20
#define OLD_PADDING_BYTES 124

void nbd_answer(const struct nbd_option *option, uint32_t type, const void *bytes, size_t length)
{
    uint8_t header[ANSWER_HEADER_BYTES];
    struct encoder out = {header, .size = sizeof header};
    put_big(&out, NBD_ANSWER_MAGIC, 8);
    put_big(&out, option->code, 4);
    put_big(&out, type, 4);
    put_big(&out, length, 4);
    nbd_send(option->connection, (struct iovec[]){{header, sizeof header}, {(void *)bytes, length}}, 2);
}

static void acknowledge(const struct nbd_option *option)
{
    nbd_answer(option, NBD_REP_ACK, NULL, 0);
}

/* The oldest option has no way to be refused. */
void nbd_refuse(const struct nbd_option *option, uint32_t type, const char *message)
{
    if (option->code == NBD_OPT_EXPORT_NAME)
        nbd_hang_up(option->connection, message);
    else
        nbd_answer(option, type, message, strlen(message));
}

static void get_characters(struct decoder *in, size_t length, char text[NBD_STRING_BYTES_MAX + 1])
{
    in->failed |= length > NBD_STRING_BYTES_MAX;
    length = in->failed ? 0 : length;
    get_bytes(in, text, length);
    text[length] = 0;
    in->failed |= strlen(text) != length;
}

void nbd_get_string(struct decoder *in, char text[NBD_STRING_BYTES_MAX + 1])
{
    get_characters(in, get_big(in, 4), text);
}

/* All connections lead to one unit at the pool's owner, so a flush on any of them covers the others. */
static void put_export(struct encoder *out, const struct nbd_connection *connection)
{
    unsigned flags = NBD_HAS_FLAGS | NBD_SEND_FLUSH | NBD_SEND_FUA | NBD_CAN_MULTI_CONN | NBD_SEND_CACHE;
    flags |= connection->disk.read_only ? NBD_READ_ONLY
                                        : NBD_SEND_TRIM | NBD_SEND_WRITE_ZEROES | NBD_SEND_FAST_ZERO;
    flags |= connection->structured ? NBD_SEND_DF : 0;
    put_big(out, connection->disk.size_bytes, 8);
    put_big(out, flags, 2);
}

/* False if it has refused the option. */
static bool attach(const struct nbd_option *option, const char *name)
{
    struct error err;
    if (option->data.failed || option->data.used != option->data.size)
        nbd_refuse(option, NBD_REP_ERR_INVALID, "the option is malformed");
    else if (nbd_attach(option->connection, name, &err) != 0)
        nbd_refuse(option, NBD_REP_ERR_UNKNOWN, err.message);
    return option->connection->session != NULL;
}

static void choose_by_name(struct nbd_option *option)
{
    struct nbd_connection *connection = option->connection;
    char name[NBD_STRING_BYTES_MAX + 1];
    uint8_t reply[10 + OLD_PADDING_BYTES] = {0};
    struct encoder out = {reply, .size = sizeof reply};
    get_characters(&option->data, option->data.size, name);
    if (!attach(option, name))
        return;
    put_export(&out, connection);
    nbd_send(connection, &(struct iovec){reply, connection->no_zeroes ? out.used : sizeof reply}, 1);
}

/* The block sizes go to every client, whatever it has asked for. */
static void describe(struct nbd_option *option)
{
    struct nbd_connection *connection = option->connection;
    char name[NBD_STRING_BYTES_MAX + 1];
    uint8_t info[14];
    nbd_get_string(&option->data, name);
    get_span(&option->data, 2 * get_big(&option->data, 2));
    if (!attach(option, name))
        return;
    if (option->code == NBD_OPT_INFO)
        nbd_detach(connection);
    struct encoder out = {info, .size = sizeof info};
    put_big(&out, NBD_INFO_EXPORT, 2);
    put_export(&out, connection);
    nbd_answer(option, NBD_REP_INFO, info, out.used);
    out.used = 0;
    put_big(&out, NBD_INFO_BLOCK_SIZE, 2);
    put_big(&out, connection->disk.block_bytes, 4);
    put_big(&out, PAGE_BYTES, 4);
    put_big(&out, BLOCK_TRANSFER_BYTES_MAX, 4);
    nbd_answer(option, NBD_REP_INFO, info, out.used);
    acknowledge(option);
}

struct nbd_listing {
    const char *address;
    char (*names)[IQN_BYTES];
    size_t count;
};

static void note_export(void *argument, const struct target *target)
{
    struct nbd_listing *listing = argument;
    if (!access_admits(&target->access, "", listing->address))
        return;
    listing->names = must_realloc(listing->names, (listing->count + 1) * IQN_BYTES);
    text_copy(listing->names[listing->count++], IQN_BYTES, target->iqn);
}

/* The names are copied first, because the targets may change while they are sent. */
static void list_exports(struct nbd_option *option)
{
    struct nbd_listing listing = {.address = option->connection->address};
    gateway_each_target(option->connection->nbd->gateway, PROTOCOL_NBD, note_export, &listing);
    for (size_t i = 0; i < listing.count; i++) {
        const char *name = listing.names[i];
        uint8_t entry[4 + IQN_BYTES];
        struct encoder out = {entry, .size = sizeof entry};
        put_big(&out, strlen(name), 4);
        put_bytes(&out, name, strlen(name));
        nbd_answer(option, NBD_REP_SERVER, entry, out.used);
    }
    free(listing.names);
    acknowledge(option);
}

static void secure(struct nbd_option *option)
{
    struct nbd_connection *connection = option->connection;
    struct error err;
    acknowledge(option);
    if (connection->input_start < connection->input_end) /* they would pass for encrypted ones */
        nbd_hang_up(connection, "it sent more bytes in the clear after it had asked for TLS");
    else if (connection->stream->ops->start_tls(connection->stream, connection->handshake_deadline, &err) !=
             0)
        nbd_hang_up(connection, err.message);
    connection->secured = true;
    connection->structured = false;
    connection->contexts.count = 0;
}

static void start_tls(struct nbd_option *option)
{
    if (!option->connection->nbd->options.tls)
        nbd_refuse(option, NBD_REP_ERR_POLICY,
                   "this server has no certificate; give reod --nbd-tls-cert and --nbd-tls-key");
    else if (option->connection->secured)
        nbd_refuse(option, NBD_REP_ERR_INVALID, "TLS has already begun");
    else
        secure(option);
}

static void use_structure(struct nbd_option *option)
{
    option->connection->structured = true;
    acknowledge(option);
}

static void abort_handshake(struct nbd_option *option)
{
    acknowledge(option);
    option->connection->disconnecting = true;
}

static const struct nbd_option_rule {
    void (*take)(struct nbd_option *option);
    bool has_data, precedes_tls;
} rules[] = {
    [NBD_OPT_EXPORT_NAME] = {choose_by_name, .has_data = true},
    [NBD_OPT_ABORT] = {abort_handshake, .has_data = true, .precedes_tls = true},
    [NBD_OPT_LIST] = {.take = list_exports},
    [NBD_OPT_STARTTLS] = {start_tls, .precedes_tls = true},
    [NBD_OPT_INFO] = {describe, .has_data = true},
    [NBD_OPT_GO] = {describe, .has_data = true},
    [NBD_OPT_STRUCTURED_REPLY] = {.take = use_structure},
    [NBD_OPT_LIST_META_CONTEXT] = {nbd_negotiate_contexts, .has_data = true},
    [NBD_OPT_SET_META_CONTEXT] = {nbd_negotiate_contexts, .has_data = true},
};

static void take_option(struct nbd_option *option)
{
    struct nbd_connection *connection = option->connection;
    struct nbd_option_rule rule =
        option->code < COUNT_OF(rules) ? rules[option->code] : (struct nbd_option_rule){0};
    bool lacks_tls = connection->nbd->options.requires_tls && !connection->secured;
    if (!connection->fixed_newstyle && option->code != NBD_OPT_EXPORT_NAME)
        nbd_hang_up(connection, "it sent an option that needs fixed newstyle, without that");
    else if (lacks_tls && !rule.precedes_tls)
        nbd_refuse(option, NBD_REP_ERR_TLS_REQD, "this server requires TLS");
    else if (!rule.take)
        nbd_refuse(option, NBD_REP_ERR_UNSUP, "this server does not know that option");
    else if (option->data.size && !rule.has_data)
        nbd_refuse(option, NBD_REP_ERR_INVALID, "that option takes no data");
    else
        rule.take(option);
}

static void read_option(struct nbd_connection *connection)
{
    uint8_t header[NBD_OPTION_HEADER_BYTES];
    struct decoder in = {header, .size = sizeof header};
    if (!nbd_receive(connection, header, sizeof header))
        return;
    bool is_option = get_big(&in, 8) == NBD_OPTION_MAGIC;
    struct nbd_option option = {connection, .code = (uint32_t)get_big(&in, 4)};
    size_t length = get_big(&in, 4);
    if (!is_option || length > OPTION_BYTES_MAX) {
        nbd_hang_up(connection,
                    is_option ? "an option is longer than 64 KiB" : "an option has the wrong magic number");
        return;
    }
    uint8_t *data = must_alloc(length);
    option.data = (struct decoder){data, .size = length};
    if (nbd_receive(connection, data, length))
        take_option(&option);
    free(data);
}

static void greet(struct nbd_connection *connection)
{
    const unsigned offered = NBD_FIXED_NEWSTYLE | NBD_NO_ZEROES;
    uint8_t greeting[18], answer[4];
    struct encoder out = {greeting, .size = sizeof greeting};
    put_big(&out, NBD_GREETING_MAGIC, 8);
    put_big(&out, NBD_OPTION_MAGIC, 8);
    put_big(&out, offered, 2);
    if (!nbd_send(connection, &(struct iovec){greeting, out.used}, 1) ||
        !nbd_receive(connection, answer, sizeof answer))
        return;
    uint64_t flags = get_big(&(struct decoder){answer, .size = sizeof answer}, 4);
    if (flags & ~offered)
        nbd_hang_up(connection, "it does not speak NBD, or has flags that this server does not know");
    connection->fixed_newstyle = flags & NBD_FIXED_NEWSTYLE;
    connection->no_zeroes = flags & NBD_NO_ZEROES;
}

bool nbd_handshake(struct nbd_connection *connection)
{
    connection->handshake_deadline = nbd_now(connection) + NBD_HANDSHAKE_PATIENCE;
    greet(connection);
    while (!connection->ended && !connection->disconnecting && !connection->session) {
        fiber_yield(connection->nbd->options.sched);
        if (nbd_now(connection) < connection->handshake_deadline)
            read_option(connection);
        else
            nbd_hang_up(connection, "its handshake took too long");
    }
    connection->handshake_deadline = 0;
    const struct unit_id *chosen = &connection->handle.unit, *asked = &connection->contexts.unit;
    if (chosen->volume_id != asked->volume_id || memcmp(chosen->pool_id, asked->pool_id, UUID_BYTES) != 0)
        connection->contexts.count = 0;
    return connection->session && !connection->ended;
}
