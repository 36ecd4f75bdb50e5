/* The NBD front end on the rig's pool, and connections to it in memory. All of this runs in a fiber. */
#pragma once

#include "server/block/targets.h"
#include "server/nbd/state.h"
#include "tests/scsi/rig.h"

#define PIPE_WINDOW_BYTES (256 * KIB) /* of what the server sends */
#define PIPE_CLIENT "10.0.0.1"

struct pipe_queue {
    uint8_t *bytes;
    size_t start, end, room;
};

struct nbd_pipe {
    struct nbd_stream stream;
    struct waitq changed;
    struct pipe_queue to_server, to_client;
    size_t step_bytes; /* the most that one call of the server's moves */
    int client_state;  /* what check_client says */
    bool discards;     /* what the server sends */
    bool cut, closed;  /* by the server */
    bool hung_up;      /* by the client */
    size_t receives, sends;
};

struct nbd_site {
    struct rig *rig;
    struct gateway *gateway;
    struct nbd_service *nbd;
};

/* A gateway with the rig's pool. gateway_stop ends it. */
struct nbd_site site_start(struct rig *rig, struct nbd_options options);
/* To 10.0.0.0/24. The name is "VOL" or "VOL@SNAP". */
void site_export(const struct nbd_site *site, const char *name, enum block_protocol protocol, bool read_only);
void site_snapshot(const struct nbd_site *site, const char *name); /* of the first volume */

struct nbd_pipe *pipe_open(const struct nbd_site *site, const char *address);
void pipe_write(struct nbd_pipe *pipe, const void *bytes, size_t length);
/* False if the server has closed it first. */
bool pipe_read(struct nbd_pipe *pipe, void *bytes, size_t length);
/* Hangs up, waits until the server has let go, and frees it. */
void pipe_close(struct nbd_pipe *pipe);
