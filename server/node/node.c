#include "server/node/node.h"

#include "server/log.h"
#include "server/node/served_disk.h"

#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_."

struct node {
    size_t count;
    struct served_disk disks[NODE_DISKS_MAX];
};

struct node_client {
    struct node *node;
    struct claim claim;
    bool asked; /* a connection opens one disk, once */
    Wire__Opened opened;
    char serial[MEMBER_NAME_BYTES];
    struct member_hazard hazard;
    struct member_health health;
    Wire__DiskHealth health_reply;
};

static struct served_disk *find_disk(struct node *node, const char *name)
{
    for (size_t i = 0; i < node->count; i++)
        if (strcmp(node->disks[i].name, name) == 0)
            return &node->disks[i];
    return NULL;
}

static int add_disk(struct node *node, const char *text, struct error *err)
{
    struct served_disk *disk = &node->disks[node->count];
    size_t length = strspn(text, NAME_CHARACTERS);
    if (!length || length >= sizeof disk->name || text[length] != '=' || !text[length + 1])
        return error_set(err, EINVAL,
                         "'%s' is not DISK=PATH, with a name of up to %zu letters, digits, - _ or .", text,
                         sizeof disk->name - 1);
    const char *path = text + length + 1;
    if (strlen(path) >= sizeof disk->path || location_is_remote(path))
        return error_set(err, EINVAL, "'%s' is not a local path of under %zu bytes", path, sizeof disk->path);
    text_copy(disk->name, length + 1, text);
    text_copy(disk->path, sizeof disk->path, path);
    if (find_disk(node, disk->name))
        return error_set(err, EINVAL, "the disk name %s is given twice", disk->name);
    node->count++;
    return 0;
}

static int open_disks(struct node *node, struct error *err)
{
    size_t opened = 0;
    for (size_t i = 0; i < node->count; i++) {
        int status = served_disk_open(&node->disks[i], err);
        opened += !status;
        if (status == EBUSY || status == EINVAL || (!opened && i + 1 == node->count))
            return status;
        if (status)
            log_line("disk %s is missing for now: %s", node->disks[i].name, err->message);
    }
    return 0;
}

int node_create(struct backend *backend, struct sched *sched, const char *const *disks, size_t count,
                struct node **created, struct error *err)
{
    if (!count || count > NODE_DISKS_MAX)
        return error_set(err, EINVAL, "name 1 to %d disks, each as DISK=PATH", NODE_DISKS_MAX);
    struct node *node = must_alloc(sizeof *node);
    int status = 0;
    for (size_t i = 0; i < count && !status; i++) {
        node->disks[i].backend = backend;
        node->disks[i].sched = sched;
        waitq_init(&node->disks[i].changed, sched);
        turnstile_init(&node->disks[i].changing, sched);
        status = add_disk(node, disks[i], err);
    }
    if (status || (status = open_disks(node, err)))
        node_destroy(node);
    else
        *created = node;
    return status;
}

void node_destroy(struct node *node)
{
    for (size_t i = 0; i < node->count; i++)
        served_disk_close(&node->disks[i]);
    free(node);
}

static int serve_open(struct node_client *visitor, const Wire__Open *open, struct rpc_exchange *exchange)
{
    static const enum member_access accesses[] = {[WIRE__ACCESS__PEEK] = ACCESS_PEEK,
                                                  [WIRE__ACCESS__READ] = ACCESS_READ,
                                                  [WIRE__ACCESS__WRITE] = ACCESS_WRITE};
    struct served_disk *disk = find_disk(visitor->node, open->disk);
    struct claim *claim = &visitor->claim;
    if ((unsigned)open->access >= COUNT_OF(accesses))
        return error_set(&exchange->err, ENOTSUP, "the node is too old to know this kind of access");
    if (visitor->asked || !open->session || open->authority.len != FENCE_AUTHORITY_BYTES)
        return error_set(&exchange->err, EINVAL, "a malformed or repeated request to open a disk");
    if (!disk) {
        error_format(&exchange->err, ENOENT, "the node serves no disk of that name");
        error_next(&exchange->err, "use one of the DISK names that reo-node was started with, such as %s",
                   visitor->node->disks[0].name);
        return ENOENT;
    }
    visitor->asked = true;
    *claim = (struct claim){.access = accesses[open->access],
                            .fence.term = open->epoch,
                            .session = open->session,
                            .boot_id = open->boot_id};
    memcpy(claim->fence.authority, open->authority.data, FENCE_AUTHORITY_BYTES);
    int status = served_disk_grant(disk, claim, open->require_blank, &exchange->err);
    if (status)
        return status;
    text_copy(visitor->serial, sizeof visitor->serial, disk->member->serial);
    visitor->hazard = disk->member->hazard;
    wire__opened__init(&visitor->opened);
    visitor->opened.size_bytes = disk->member->size_bytes;
    visitor->opened.discards = disk->member->discards;
    visitor->opened.medium = disk->member->site.medium;
    visitor->opened.start_bytes = disk->member->site.start_bytes;
    visitor->opened.serial = visitor->serial;
    visitor->opened.hazard_cause = visitor->hazard.cause;
    visitor->opened.hazard_remedy = visitor->hazard.remedy;
    visitor->opened.boot_id = claim->boot_id;
    exchange->reply.opened = &visitor->opened;
    return 0;
}

static int serve_read(struct claim *claim, const Wire__Read *read, struct rpc_exchange *exchange)
{
    if (read->length > MEMBER_IO_BYTES_MAX)
        return error_set(&exchange->err, EINVAL, "the read is too long");
    exchange->reply_bulk = must_alloc_pages(read->length / PAGE_BYTES);
    exchange->reply_bulk_bytes = read->length;
    return claim_perform(claim, MEMBER_READ, read->offset, exchange->reply_bulk, read->length,
                         &exchange->err);
}

static int serve_discard(struct claim *claim, const Wire__Discard *discard, struct error *err)
{
    if (discard->length > MEMBER_DISCARD_BYTES_MAX)
        return error_set(err, EINVAL, "the discard is too long");
    return claim_perform(claim, MEMBER_DISCARD, discard->offset, NULL, discard->length, err);
}

static int serve_health(struct node_client *visitor, struct rpc_exchange *exchange)
{
    int status = claim_health(&visitor->claim, &visitor->health, &exchange->err);
    if (status)
        return status;
    wire__disk_health__init(&visitor->health_reply);
    visitor->health_reply.verdict = (Wire__DiskHealth__Verdict)visitor->health.verdict; /* numbered alike */
    visitor->health_reply.finding = visitor->health.finding;
    visitor->health_reply.awaited = visitor->health.awaited;
    exchange->reply.health = &visitor->health_reply;
    return 0;
}

static int serve(void *connection, struct rpc_exchange *exchange)
{
    struct node_client *visitor = connection;
    struct claim *claim = &visitor->claim;
    const Wire__Request *request = exchange->request;
    struct error *err = &exchange->err;
    if (request->body_case == WIRE__REQUEST__BODY_OPEN)
        return serve_open(visitor, request->open, exchange);
    if (!claim->disk)
        return error_set(err, EINVAL, "this is a reo-node, and no disk is open");
    switch (request->body_case) {
    case WIRE__REQUEST__BODY_READ:
        return serve_read(claim, request->read, exchange);
    case WIRE__REQUEST__BODY_WRITE:
        return claim_perform(claim, MEMBER_WRITE, request->write->offset, exchange->bulk,
                             exchange->bulk_bytes, err);
    case WIRE__REQUEST__BODY_SYNC:
        return claim_perform(claim, MEMBER_SYNC, 0, NULL, 0, err);
    case WIRE__REQUEST__BODY_WIPE:
        return claim_wipe_signatures(claim, err);
    case WIRE__REQUEST__BODY_DISCARD:
        return serve_discard(claim, request->discard, err);
    case WIRE__REQUEST__BODY_MEASURE:
        return claim_measure(claim, &exchange->reply.size_bytes, err);
    case WIRE__REQUEST__BODY_HEALTH:
        return serve_health(visitor, exchange);
    default:
        return error_set(err, ENOTSUP, "a node does not serve this request");
    }
}

static void *connected(void *context)
{
    struct node_client *visitor = must_alloc(sizeof *visitor);
    visitor->node = context;
    return visitor;
}

static void disconnected(void *connection)
{
    struct node_client *visitor = connection;
    claim_release(&visitor->claim);
    free(visitor);
}

static void complain(void *context, const char *peer, const char *why)
{
    (void)context;
    log_line("dropped %s: %s", peer, why);
}

struct rpc_service node_service(struct node *node)
{
    return (struct rpc_service){node, connected, serve, disconnected, complain};
}
