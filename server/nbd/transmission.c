/*
 * Requests in, replies out. A burst of requests costs one read. The sender's turn comes after those of all
 * commands that were ready with the first, so their replies cost one write, straight from their buffers.
 */
#include "server/nbd/state.h"

#define BATCH_REPLIES 64
#define BATCH_BYTES MIB
#define PROMPT_BYTES 5 /* every reply begins with its magic number and a zero */

static void command_free(struct nbd_command *command)
{
    nbd_room_give(command->connection, command->room_bytes);
    free(command->data);
    free(command);
}

static void send_batch(struct nbd_connection *connection)
{
    struct nbd_command *batch[BATCH_REPLIES];
    struct iovec parts[2 * BATCH_REPLIES];
    size_t count = 0, part_count = 0;
    for (size_t bytes = 0;
         count < BATCH_REPLIES && bytes < BATCH_BYTES && !list_empty(&connection->replies);) {
        struct nbd_command *command = CONTAINER_OF(list_pop(&connection->replies), struct nbd_command, link);
        batch[count++] = command;
        if (count == 1 && connection->prompted_bytes)
            nbd_reply_in_kind(command);
        parts[part_count++] = (struct iovec){command->head, command->head_bytes};
        if (command->reply_bytes)
            parts[part_count++] = (struct iovec){command->data, command->reply_bytes};
        bytes += command->reply_bytes;
    }
    REQUIRE(count && (parts[0].iov_len || part_count > 1));
    struct iovec *start = parts[0].iov_len ? &parts[0] : &parts[1]; /* a block status has no head */
    size_t sent = connection->prompted_bytes;
    *start = (struct iovec){(uint8_t *)start->iov_base + sent, start->iov_len - sent};
    connection->prompted_bytes = 0;
    nbd_send(connection, parts, part_count);
    connection->prompt_wanted = false;
    connection->next_prompt = nbd_now(connection) + BLOCK_WRITE_WAIT_MAX;
    for (size_t i = 0; i < count; i++)
        command_free(batch[i]);
}

/* One more byte of the next reply, whichever that will be. */
static void send_prompt(struct nbd_connection *connection)
{
    uint8_t start[PROMPT_BYTES] = {0};
    struct encoder out = {start, .size = sizeof start};
    put_big(&out, connection->structured ? NBD_CHUNK_MAGIC : NBD_SIMPLE_MAGIC, 4);
    connection->prompt_wanted = false;
    if (connection->prompted_bytes == PROMPT_BYTES)
        nbd_hang_up(connection, "its writes have waited too long to tell whether it still wants them");
    else
        nbd_send(connection, &(struct iovec){&start[connection->prompted_bytes++], 1}, 1);
}

/* Once the connection has ended, it only frees them. */
static void send_replies(void *argument)
{
    struct nbd_connection *connection = argument;
    while (connection->held_bytes || !connection->disconnecting) {
        if (!list_empty(&connection->replies))
            send_batch(connection);
        else if (connection->prompt_wanted)
            send_prompt(connection);
        else
            waitq_wait(&connection->replies_changed);
    }
    waitq_wake(&connection->replies_changed);
}

static void serve(void *argument)
{
    struct nbd_command *command = argument;
    struct nbd_connection *connection = command->connection;
    connection->executing++;
    nbd_execute(command);
    connection->executing--;
    connection->answered_at = nbd_now(connection);
    list_append(&connection->replies, &command->link);
    waitq_wake(&connection->replies_changed);
}

/* False if no request follows. */
static bool read_header(struct nbd_connection *connection, struct nbd_command *command)
{
    uint8_t header[NBD_REQUEST_BYTES];
    struct decoder in = {header, .size = sizeof header};
    if (!nbd_await_input(connection))
        return false;
    if (!connection->held_bytes)
        connection->busy_since = nbd_now(connection);
    if (!nbd_receive(connection, header, sizeof header))
        return false;
    if (get_big(&in, 4) != NBD_REQUEST_MAGIC)
        return nbd_hang_up(connection, "a request has the wrong magic number");
    command->flags = (uint16_t)get_big(&in, 2);
    command->type = (uint16_t)get_big(&in, 2);
    command->cookie = get_big(&in, 8);
    command->offset = get_big(&in, 8);
    command->length = (uint32_t)get_big(&in, 4);
    if (command->type == NBD_CMD_WRITE && command->length > BLOCK_TRANSFER_BYTES_MAX)
        return nbd_hang_up(connection, "a write is larger than 32 MiB");
    return command->type != NBD_CMD_DISC;
}

static bool read_body(struct nbd_connection *connection, struct nbd_command *command)
{
    bool moves_data = command->type == NBD_CMD_READ || command->type == NBD_CMD_WRITE;
    size_t bytes = moves_data && command->length <= BLOCK_TRANSFER_BYTES_MAX ? command->length : 0;
    command->room_bytes = nbd_room_take(connection, bytes);
    if (!command->room_bytes)
        return false;
    if (!bytes)
        return true;
    command->data = must_alloc_pages(divide_up(bytes, PAGE_BYTES));
    return command->type == NBD_CMD_READ || nbd_receive(connection, command->data, bytes);
}

static void read_requests(struct nbd_connection *connection)
{
    for (;;) {
        struct nbd_command *command = must_alloc(sizeof *command);
        command->connection = connection;
        if (!read_header(connection, command) || !read_body(connection, command)) {
            command_free(command);
            return;
        }
        group_spawn(&connection->fibers, serve, command);
    }
}

/* The session is closed as soon as the client has gone, which stops its long requests. */
void nbd_transmit(struct nbd_connection *connection)
{
    struct block_session *session = connection->session;
    session_hold(session);
    nbd_room_join(connection);
    nbd_heed_elders(connection);
    group_spawn(&connection->fibers, send_replies, connection);
    read_requests(connection);
    connection->disconnecting = true;
    waitq_wake(&connection->replies_changed);
    while (connection->held_bytes && !connection->ended)
        waitq_wait(&connection->replies_changed);
    nbd_detach(connection);
    group_wait(&connection->fibers);
    nbd_room_leave(connection);
    session_drop(session);
}
