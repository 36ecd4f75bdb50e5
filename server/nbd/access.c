/*
 * A connection's session at the seam, and the way of its requests there.
 *
 * The end of a connection may wait behind requests that are unread, or still in the network. Then only
 * bytes that the client takes show that it is there. Replies usually provide them. If none is on its way, the
 * client gets a prompt: a byte of its next reply, in advance. Only a few are known, and after those it is
 * hung up on.
 */
#include "server/nbd/state.h"

#define RETRY_PAUSE (50 * MILLISECOND)

/* In SCSI, these make the initiator send its command again. An NBD client would take any answer as final. */
static bool is_worth_repeating(enum block_status status)
{
    return status == BLOCK_BUSY || status == BLOCK_NOTICE || status == BLOCK_ABORTED ||
           status == BLOCK_NOT_READY || status == BLOCK_NO_UNIT;
}

static enum nbd_input input_of(const struct nbd_connection *connection)
{
    uint64_t now = nbd_now(connection);
    if (now < connection->crowded_until && now - connection->crowded_since > BLOCK_WRITE_WAIT_MAX)
        return NBD_INPUT_UNREAD;
    return now - connection->busy_since > BLOCK_WRITE_WAIT_MAX ? NBD_INPUT_OLD : NBD_INPUT_NEW;
}

/* Prompts are scarce, so one serves all the writes that wait, and is repeated only once they have been tried.
 */
static void prompt_if_due(struct nbd_connection *connection)
{
    if (connection->submitted || nbd_now(connection) < connection->next_prompt)
        return;
    connection->next_prompt = nbd_now(connection) + BLOCK_HOLD_MAX;
    connection->prompt_wanted = true;
    waitq_wake(&connection->replies_changed);
}

/* A write that may have waited, here or in the socket, is begun only for a client that still wants it. */
static bool may_begin(struct nbd_connection *connection, const struct block_request *request)
{
    if (block_effect_of(request) < EFFECT_WRITES)
        return true;
    if (connection->awaits_elders)
        return false;
    struct nbd_stream *stream = connection->stream;
    int code = stream->ops->check_client(stream, input_of(connection), BLOCK_WRITE_WAIT_MAX);
    if (code == ENODATA)
        prompt_if_due(connection);
    else /* the last prompt has served, or will prove nothing once the silence ends */
        connection->next_prompt = 0;
    return code == EPIPE ? nbd_hang_up(connection, NULL) : code == 0;
}

enum block_status nbd_submit(struct nbd_connection *connection, struct block_request *request)
{
    uint64_t patience = connection->handshake_deadline ? BLOCK_HOLD_MAX : NBD_REQUEST_PATIENCE;
    for (uint64_t began = nbd_now(connection), now = began; !connection->ended && now - began < patience;
         now = nbd_now(connection)) {
        if (may_begin(connection, request)) {
            request->errand = (struct block_errand){0};
            connection->submitted++;
            block_submit(connection->nbd->gateway, connection->session, &connection->handle, request);
            connection->submitted--;
            if (connection->handshake_deadline) /* that time was not the client's */
                connection->handshake_deadline += nbd_now(connection) - now;
            if (!is_worth_repeating(request->outcome.status))
                return request->outcome.status;
        }
        fiber_sleep(connection->nbd->options.sched, RETRY_PAUSE);
    }
    return BLOCK_BUSY;
}

/* A stranger learns nothing of which exports there are. */
static bool is_open_to(struct nbd_connection *connection, const char *name)
{
    text_copy(connection->export_name, sizeof connection->export_name, name);
    connection->handle = (struct export_handle){connection->export_name, .protocol = PROTOCOL_NBD};
    return strlen(name) < sizeof connection->export_name &&
           handle_resolve(connection->nbd->gateway, &connection->handle) &&
           access_admits(&connection->handle.target->access, "", connection->address);
}

int nbd_attach(struct nbd_connection *connection, const char *name, struct error *err)
{
    REQUIRE(!connection->session);
    struct gateway *gateway = connection->nbd->gateway;
    if (!is_open_to(connection, name))
        return error_set(err, ENOENT, "no export of that name admits %s%s", connection->address,
                         gateway_awaits_pool(gateway) ? ", but a pool is not open yet"
                                                      : "; names are like POOL/VOL");
    connection->session =
        session_open(gateway, &(struct session_login){"", connection->address, .protocol = PROTOCOL_NBD});
    union block_details details = {.description = {.write_cache = false}};
    struct block_request request = {BLOCK_DESCRIBE, .details = &details};
    if (nbd_submit(connection, &request) != BLOCK_DONE) {
        nbd_detach(connection);
        return error_set(err, EBUSY, "the export's pool cannot be reached now; see reoctl status");
    }
    connection->disk = (struct nbd_disk){request.outcome.size_bytes, request.outcome.block_bytes,
                                         details.description.read_only};
    return 0;
}

void nbd_detach(struct nbd_connection *connection)
{
    struct block_session *session = connection->session;
    connection->session = NULL;
    if (session)
        session_close(session);
}
