/*
 * What the front end's files share.
 *
 * A connection has one fiber that shakes hands and then reads requests, one that sends replies, and one for
 * each request in between. The first outlives the others, and frees the connection.
 *
 * A client gives up on a request only by hanging up, and may then write newer data over another connection.
 * So nothing is submitted for a connection that has ended, and no write for one that may have.
 */
#pragma once

#include "server/block/front.h"
#include "server/nbd/protocol.h"
#include "server/nbd/service.h"
#include "server/nbd/stream.h"

#define NBD_CONNECTIONS_MAX 1024
#define NBD_CONTEXTS_MAX 8
#define NBD_INPUT_BYTES (64 * KIB)
#define NBD_MESSAGE_BYTES 200

/* For all of a client's part in the handshake. */
#define NBD_HANDSHAKE_PATIENCE (15 * SECOND)
/* For the next byte, while it is in the middle of a request or has replies to take. */
#define NBD_STALL_PATIENCE (60 * SECOND)
/* NBD cannot say "busy", so this is how long a request is kept before it fails. */
#define NBD_REQUEST_PATIENCE (120 * SECOND)

struct nbd_listener;

struct nbd_service {
    struct nbd_options options;
    struct gateway *gateway;
    struct nbd_listener *listeners[NBD_LISTENERS_MAX];
    unsigned listener_count;
    struct list connections;
    struct group fibers;
    struct list pool_shares;
    uint64_t held_bytes; /* see room.c */
    struct waitq room_freed;
    uint64_t transmissions; /* that have begun */
    uint64_t quiet_until;   /* the log */
};

/* What a client has been told of its export. That holds for as long as it stays connected. */
struct nbd_disk {
    uint64_t size_bytes;
    uint32_t block_bytes;
    bool read_only;
};

/* The metadata contexts that a client has selected. The index of each is its id. */
struct nbd_contexts {
    struct unit_id unit; /* that it selected them for */
    size_t count;
    uint64_t since[NBD_CONTEXTS_MAX]; /* a snapshot's id, or 0 for "base:allocation" */
};

struct nbd_connection {
    struct list link;
    struct nbd_service *nbd;
    struct nbd_stream *stream;
    char address[CLIENT_ADDRESS_BYTES];
    bool stranger; /* no export admitted its address when it came */
    bool ended;

    uint64_t handshake_deadline;
    bool fixed_newstyle, no_zeroes, secured, structured;
    struct nbd_contexts contexts;

    /* While it is attached to an export, which it is throughout transmission. */
    struct block_session *session;
    struct export_handle handle;
    char export_name[IQN_BYTES];
    struct nbd_disk disk;

    struct group fibers;
    struct nbd_pool_share *pool_share;
    uint64_t held_bytes;
    struct list replies; /* commands that have been carried out */
    struct waitq replies_changed;
    bool disconnecting; /* it will send no more requests */

    /* In this time it may have requests that wait in the network for lack of room here. */
    uint64_t crowded_since, crowded_until;

    /* See access.c. */
    uint64_t busy_since;  /* a request began to come then, when it had no other */
    unsigned submitted;   /* requests that are at the seam */
    uint64_t next_prompt; /* none before then */
    bool prompt_wanted;
    size_t prompted_bytes; /* of the next reply, which have been sent */

    /* See elders.c. */
    uint64_t number, transmitting_since;
    uint64_t answered_at;
    unsigned executing; /* commands */
    bool awaits_elders;

    size_t input_start, input_end;
    uint8_t input[NBD_INPUT_BYTES];
};

/* A request, and then its reply: the head, followed by `reply_bytes` of the data. */
struct nbd_command {
    struct list link;
    struct nbd_connection *connection;
    uint16_t flags, type;
    uint64_t cookie, offset;
    uint32_t length;
    uint64_t room_bytes;
    uint8_t *data;
    size_t head_bytes, reply_bytes;
    uint8_t head[NBD_CHUNK_HEADER_BYTES + 6 + NBD_MESSAGE_BYTES];
};

/* service.c */
/* Takes the stream. A client on a Unix socket has the address 127.0.0.1. */
void nbd_accept(struct nbd_service *nbd, struct nbd_stream *stream, const char *address);

/* listen.c */
void nbd_listeners_close(struct nbd_service *nbd);
void nbd_url(void *nbd, const char *name, unsigned number, const char *local_host, char url[URL_BYTES]);

/* socket.c. Takes `fd`. */
struct nbd_stream *nbd_socket_open(const struct nbd_options *options, int fd, bool tcp);

/* connection.c */
uint64_t nbd_now(const struct nbd_connection *connection);
/* Does not wait. `why` goes to the log, unless it is NULL or the connection had ended. Returns false. */
bool nbd_hang_up(struct nbd_connection *connection, const char *why);
/*
 * These wait, and return false if the connection has ended. They end it if the client takes beyond its
 * handshake's deadline, or stalls. nbd_send uses `parts` up.
 */
bool nbd_receive(struct nbd_connection *connection, void *bytes, size_t length);
bool nbd_send(struct nbd_connection *connection, struct iovec *parts, size_t count);
/* For the first byte of the next request, which may take any time. */
bool nbd_await_input(struct nbd_connection *connection);

/* access.c. All wait. */
/* Opens a session on that export, and fills in `disk`. */
int nbd_attach(struct nbd_connection *connection, const char *name, struct error *err);
/* Does nothing if it is not attached. */
void nbd_detach(struct nbd_connection *connection);
/* block_submit, repeated while the pool is away. BLOCK_BUSY if that lasts too long or the connection ends. */
enum block_status nbd_submit(struct nbd_connection *connection, struct block_request *request);

/* handshake.c */
struct nbd_option {
    struct nbd_connection *connection;
    uint32_t code;
    struct decoder data;
};

/* Waits. True if transmission begins. */
bool nbd_handshake(struct nbd_connection *connection);
/* These two wait. */
void nbd_answer(const struct nbd_option *option, uint32_t type, const void *bytes, size_t length);
void nbd_refuse(const struct nbd_option *option, uint32_t type, const char *message);
/* A 32-bit length and that many bytes. One with a NUL in it, or that is too long, fails the decoder. */
void nbd_get_string(struct decoder *in, char text[NBD_STRING_BYTES_MAX + 1]);

/* contexts.c. Waits. For both NBD_OPT_LIST_META_CONTEXT and NBD_OPT_SET_META_CONTEXT. */
void nbd_negotiate_contexts(struct nbd_option *option);

/* room.c */
void nbd_room_join(struct nbd_connection *connection);
void nbd_room_leave(struct nbd_connection *connection);
/* Waits. For a command with that much data. Returns what to give back, or 0 if the connection has ended. */
uint64_t nbd_room_take(struct nbd_connection *connection, uint64_t data_bytes);
void nbd_room_give(struct nbd_connection *connection, uint64_t bytes);

/* elders.c. As transmission begins. Holds back its writes while one that it may replace could still write. */
void nbd_heed_elders(struct nbd_connection *connection);

/* transmission.c. Waits, until the connection has ended or has nothing left to do. It is detached then. */
void nbd_transmit(struct nbd_connection *connection);

/* commands.c. Waits. Carries it out, and fills in its reply. */
void nbd_execute(struct nbd_command *command);
/* Where replies are structured, makes a simple one a chunk, so that it begins like all the others. */
void nbd_reply_in_kind(struct nbd_command *command);
