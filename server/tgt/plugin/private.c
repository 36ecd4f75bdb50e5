/*
 * Start-up from LD_PRELOAD, and what the plugin does only in the tgtd that reod runs. Methods of tgt's TCP
 * transport are replaced: buffers come from the ring, so that no data is copied between the processes;
 * login.c and aborts.c see requests before tgt does; a login has to pass both the address rules and the name
 * rules, where tgt asks for either; and the target of a pool that is not open is not reported as gone.
 */
#include "server/tgt/plugin/plugin.h"

#include <signal.h>
#include <sys/prctl.h>
#include <unistd.h>

/* tgt holds a buffer for as long as its initiator dawdles, so some pages are kept for commands that can run.
 */
#define TGT_PAGES_MAX (RING_DATA_PAGES / 4 * 3)
#define PDU_HEADER_BYTES 48
#define PDU_OPCODE_MASK 0x3f
#define PDU_TASK_MANAGEMENT 0x02
#define PDU_LOGIN_RESPONSE 0x23
#define LOGIN_STATUS_AT 36

static struct tgt_transport hook, stock;
static struct plugin_channel *channel;

/* Beyond its share, or while earlier commands of its pool wait for room, a buffer is tgt's own. */
static void *alloc_buffer(struct tgt_connection *connection, size_t bytes)
{
    struct nexus *nexus = bytes <= BLOCK_TRANSFER_BYTES_MAX ? nexus_of_connection(connection) : NULL;
    bool allowed = nexus && list_empty(&nexus->pool->turns) &&
                   queue_allows(nexus->pool, nexus, HELD_PAGES, arena_pages(bytes));
    int page = allowed ? arena_take(&channel->arena, bytes, TGT_PAGES_MAX) : -1;
    if (page < 0)
        return stock.alloc_buffer(connection, bytes);
    queue_charge(nexus->pool, nexus, HELD_PAGES, channel->arena.lengths[page]);
    return channel->ring->data + page;
}

static void free_buffer(struct tgt_connection *connection, void *buffer)
{
    size_t page = ((uintptr_t)buffer - (uintptr_t)channel->ring->data) / PAGE_BYTES;
    if (page >= RING_DATA_PAGES) {
        stock.free_buffer(connection, buffer);
        return;
    }
    struct nexus *nexus = nexus_of_connection(connection);
    queue_charge(nexus->pool, nexus, HELD_PAGES, -channel->arena.lengths[page]);
    arena_give(&channel->arena, page);
    if (!list_empty(&channel->turns))
        channel_pump(channel);
}

static size_t read_bytes(struct tgt_connection *connection, void *bytes, size_t length)
{
    if (login_is_outdated(connection))
        return 0; /* tgt then closes it */
    size_t count = stock.read(connection, bytes, length);
    bool header_begins = connection->reading == TGT_READING_HEADER && length == PDU_HEADER_BYTES;
    if (header_begins && (ssize_t)count > 0 && (*(uint8_t *)bytes & PDU_OPCODE_MASK) == PDU_TASK_MANAGEMENT)
        aborts_collect(channel);
    else if (!connection->session && connection->reading == TGT_READING_DATA && count == length)
        login_request_read(connection);
    return count;
}

/* tgt asks for the address to check a login. Without one, no address rule matches. */
static int peer_address(struct tgt_connection *connection, struct sockaddr *address, socklen_t *length)
{
    return login_has_required_name(connection) ? stock.peer_address(connection, address, length) : -1;
}

/* tgt asks only to answer SendTargets, and without an address it adds nothing to our answer. */
static int local_address(struct tgt_connection *connection, struct sockaddr *address, socklen_t *length)
{
    int result = stock.local_address(connection, address, length);
    return result == 0 && login_list_targets(channel, connection, address) ? -1 : result;
}

/* Initiators give up on a target that is not found, and keep trying one that is unavailable. */
static size_t write_bytes(struct tgt_connection *connection, void *bytes, size_t length)
{
    static const uint8_t not_found[] = {2, 3}, unavailable[] = {3, 1};
    uint8_t *header = bytes;
    if (!connection->session && length == PDU_HEADER_BYTES && header[0] == PDU_LOGIN_RESPONSE &&
        !memcmp(header + LOGIN_STATUS_AT, not_found, sizeof not_found) &&
        atomic_load(&channel->ring->targets_missing))
        memcpy(header + LOGIN_STATUS_AT, unavailable, sizeof unavailable);
    return stock.write(connection, bytes, length);
}

/* Runs as the first of the transports, once tgtd has its event loop. It is none itself, so it "fails". */
static int start(void)
{
    struct tgt_transport *tcp = NULL;
    struct list *head = hook.siblings.prev;
    LIST_EACH (struct tgt_transport, transport, head, siblings)
        if (!strcmp(transport->name, "iscsi") && !transport->rdma && transport->padding == 4)
            tcp = transport;
    struct tgt_driver *driver = tgt_drivers[get_driver_index("iscsi")];
    if (!tcp || driver->transport_id != iscsi_transportid) {
        log_error("reo: this tgtd's transport is not that of tgt 1.0.85\n");
        _exit(1);
    }
    channel = channel_for("..");
    if (!channel->ring) {
        log_error("reo: cannot reach reod\n");
        _exit(1);
    }
    channel->private = true;
    channel->deferred = getenv(RING_ENV_BATCHING) != NULL;
    units_use(channel);
    sockets_start(channel->deferred ? channel : NULL);
    stock = *tcp;
    tcp->alloc_buffer = alloc_buffer;
    tcp->free_buffer = free_buffer;
    tcp->peer_address = peer_address;
    tcp->local_address = local_address;
    tcp->read = read_bytes;
    tcp->write = write_bytes;
    driver->lun_number = unit_number;
    return 1;
}

__attribute__((constructor)) static void preload(void)
{
    const char *parent = getenv(RING_ENV_PARENT);
    register_bs_module();
    if (!parent)
        return;
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != strtol(parent, NULL, 10))
        _exit(1);
    hook = (struct tgt_transport){.name = "reo", .init = start};
    iscsi_transport_register(&hook);
}
