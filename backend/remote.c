/*
 * A member on a reo-node, over a connection of its own.
 *
 * When the connection breaks, the same session is opened again and unanswered requests are repeated. That is
 * safe because the node ends the old connection's I/O before it confirms, and refuses if the disk may have
 * lost writes or has had another holder since. A member that could not be resumed fails for good.
 *
 * An abandoned io ends at once, but its request may still reach the disk. So no later request is sent until
 * every abandoned one has ended: an old write never lands on a newer one.
 */
#include "backend/dial.h"
#include "backend/internal.h"
#include "backend/io.h"
#include "proto/text.h"

#define DEPTH 32
#define ATTEMPTS_MAX 4
#define RECONNECT_PAUSE (100 * MILLISECOND)
/* A node that is alive may be behind a saturated network, so one answer may take this many times as long. */
#define ANSWER_DEADLINES 30
#define HEALTH_INTERVAL (60 * SECOND)
#define HEALTH_INTERVAL_AT_FIRST SECOND

struct remote {
    struct member member;
    struct backend *backend;
    struct endpoint endpoint;
    char disk[MEMBER_NAME_BYTES];
    struct fence fence;
    Wire__Open open;
    struct rpc_client *client;
    int failure;       /* once set, the status of every io */
    bool disconnected; /* that failure is the connection's, and not the disk's */
    bool reconnecting, closed;
    struct waitq reconnected;
    struct list queued;
    unsigned carriers; /* fibers that take ios from the queue */
    struct member_health health;
    bool asking_health; /* a fiber is */
    uint64_t health_due;
    struct list errands;
    unsigned abandoned; /* errands that nobody waits for; no other begins until they end */
    struct waitq cleared;
};

/* An io that a carrier has taken from the queue. */
struct errand {
    struct list link;
    struct member_io *io; /* NULL once it is abandoned */
};

static uint64_t after(const struct remote *remote, uint64_t duration)
{
    return sched_now(remote->backend->sched) + duration;
}

static bool makes_sense(const Wire__Opened *opened)
{
    if (!opened || !opened->boot_id)
        return false;
    return opened->size_bytes % PAGE_BYTES == 0 && opened->size_bytes <= INT64_MAX;
}

static int accept_opened(struct remote *remote, const Wire__Opened *opened, struct error *err)
{
    if (!makes_sense(opened))
        return error_set(err, EPROTO, "the node's description of the disk makes no sense");
    if (remote->open.boot_id && opened->boot_id != remote->open.boot_id)
        return error_set(err, ENODEV, "the node has restarted");
    remote->open.boot_id = opened->boot_id;
    remote->member.size_bytes = opened->size_bytes;
    remote->member.discards = opened->discards;
    remote->member.site = (struct member_site){opened->medium, opened->start_bytes};
    text_copy(remote->member.serial, sizeof remote->member.serial, opened->serial);
    make_printable(remote->member.serial);
    struct member_hazard *hazard = &remote->member.hazard;
    text_copy(hazard->cause, sizeof hazard->cause, opened->hazard_cause);
    text_copy(hazard->remedy, sizeof hazard->remedy, opened->hazard_remedy);
    make_printable(hazard->cause);
    make_printable(hazard->remedy);
    return 0;
}

static int open_session(struct remote *remote, uint64_t deadline, struct error *err)
{
    struct backend *backend = remote->backend;
    struct rpc_options options = backend_rpc_options(backend, MEMBER_IO_BYTES_MAX);
    Wire__Request request = WIRE__REQUEST__INIT;
    struct rpc_client *client;
    struct rpc_reply reply;
    int status = backend_dial(backend, &options, &remote->endpoint, deadline, &client, err);
    if (status)
        return status;
    request.body_case = WIRE__REQUEST__BODY_OPEN;
    request.open = &remote->open;
    status = rpc_call(client, &request, NULL, 0, after(remote, backend->local_deadline), &reply, err);
    if (!status) {
        status = accept_opened(remote, reply.message->opened, err);
        rpc_reply_free(&reply);
    }
    if (status) {
        rpc_close(client);
        return status == ENOTCONN ? EHOSTUNREACH : status;
    }
    if (remote->client)
        rpc_close(remote->client);
    remote->client = client;
    return 0;
}

/* The member's failure, when its session could not be opened again for this cause. */
static int failure_to_resume(int cause)
{
    switch (cause) {
    case ESTALE:
        return ESTALE;
    case EHOSTUNREACH:
        return ETIMEDOUT;
    default:
        return ENODEV;
    }
}

static void reconnect(struct remote *remote)
{
    uint64_t deadline = after(remote, remote->backend->remote_deadline / 2);
    int status;
    remote->reconnecting = true;
    for (;;) {
        status = open_session(remote, deadline, NULL);
        bool worth_retrying = status == EHOSTUNREACH && !remote->closed;
        if (!worth_retrying || after(remote, RECONNECT_PAUSE) >= deadline)
            break;
        fiber_sleep(remote->backend->sched, RECONNECT_PAUSE);
    }
    if (status)
        remote->failure = failure_to_resume(status);
    remote->disconnected = status != 0;
    remote->reconnecting = false;
    waitq_wake(&remote->reconnected);
}

static int call_node(struct remote *remote, const struct errand *errand, uint64_t deadline)
{
    struct member_io *io = errand->io;
    Wire__Request request = WIRE__REQUEST__INIT;
    Wire__Read read = WIRE__READ__INIT;
    Wire__Write write = WIRE__WRITE__INIT;
    Wire__Sync sync = WIRE__SYNC__INIT;
    Wire__Discard discard = WIRE__DISCARD__INIT;
    struct rpc_reply reply;
    read.offset = write.offset = discard.offset = io->offset;
    if (io->op == MEMBER_READ) {
        read.length = (uint32_t)io->length;
        request.body_case = WIRE__REQUEST__BODY_READ;
        request.read = &read;
    } else if (io->op == MEMBER_WRITE) {
        request.body_case = WIRE__REQUEST__BODY_WRITE;
        request.write = &write;
    } else if (io->op == MEMBER_DISCARD) {
        discard.length = (uint32_t)io->length;
        request.body_case = WIRE__REQUEST__BODY_DISCARD;
        request.discard = &discard;
    } else {
        request.body_case = WIRE__REQUEST__BODY_SYNC;
        request.sync = &sync;
    }
    int status = rpc_call(remote->client, &request, io->iov, io->op == MEMBER_WRITE ? io->iov_count : 0,
                          deadline, &reply, NULL);
    if (status)
        return status;
    if (reply.bulk_bytes != read.length)
        status = EPROTO;
    else if (read.length && errand->io)
        io_scatter(io, reply.bulk);
    rpc_reply_free(&reply);
    return status;
}

/* Whether a request's status fails the whole member, and not only that io. */
static bool is_fatal(int status)
{
    return status == ESTALE || status == ENODEV || status == ETIMEDOUT || status == EPROTO;
}

static int perform(struct remote *remote, const struct errand *errand)
{
    while (remote->abandoned && errand->io)
        waitq_wait(&remote->cleared);
    uint64_t deadline = after(remote, remote->backend->remote_deadline * ANSWER_DEADLINES);
    for (int attempt = 0; attempt < ATTEMPTS_MAX && after(remote, 0) < deadline; attempt++) {
        while (remote->reconnecting)
            waitq_wait(&remote->reconnected);
        if (errand->io && !remote->failure && !rpc_is_connected(remote->client))
            reconnect(remote);
        if (remote->failure || !errand->io)
            return remote->failure;
        int status = call_node(remote, errand, deadline);
        if (is_fatal(status))
            remote->failure = status;
        if (status != ENOTCONN)
            return status;
    }
    if (!remote->failure) {
        remote->failure = ETIMEDOUT;
        remote->disconnected = true;
    }
    return remote->failure;
}

static void remote_free_if_done(struct remote *remote)
{
    if (!remote->closed || remote->carriers || remote->asking_health)
        return;
    if (remote->client)
        rpc_close(remote->client);
    free(remote);
}

static void carry(void *argument)
{
    struct remote *remote = argument;
    for (struct list *node; (node = list_pop(&remote->queued));) {
        struct errand errand = {.io = CONTAINER_OF(node, struct member_io, link)};
        list_append(&remote->errands, &errand.link);
        int status = perform(remote, &errand);
        list_remove(&errand.link);
        if (errand.io) {
            errand.io->status = status;
            errand.io->disconnected = status && remote->disconnected;
            errand.io->done(errand.io);
        } else if (--remote->abandoned == 0) {
            waitq_wake(&remote->cleared);
        }
    }
    remote->carriers--;
    remote_free_if_done(remote);
}

static void finish_abandoned(void *ios)
{
    io_finish_all(ios);
    free(ios);
}

static void remote_abandon(struct member *member)
{
    struct remote *remote = CONTAINER_OF(member, struct remote, member);
    struct list *ios = must_alloc(sizeof *ios);
    list_init(ios);
    LIST_EACH (struct errand, errand, &remote->errands, link) {
        if (!errand->io)
            continue;
        list_append(ios, &errand->io->link);
        errand->io = NULL;
        remote->abandoned++;
    }
    for (struct list *node; (node = list_pop(&remote->queued));)
        list_append(ios, node);
    LIST_EACH (struct member_io, io, ios, link)
        io->status = ETIMEDOUT;
    waitq_wake(&remote->cleared);
    fiber_spawn(remote->backend->sched, finish_abandoned, ios);
}

static void remote_submit(struct member *member, struct member_io *io)
{
    struct remote *remote = CONTAINER_OF(member, struct remote, member);
    list_append(&remote->queued, &io->link);
    if (remote->carriers < DEPTH) {
        remote->carriers++;
        fiber_spawn(remote->backend->sched, carry, remote);
    }
}

/* Waits. For a request that is no I/O, and is not repeated. */
static int call_once(struct remote *remote, Wire__Request *request, struct rpc_reply *reply,
                     struct error *err)
{
    while (remote->reconnecting)
        waitq_wait(&remote->reconnected);
    if (!remote->failure && !rpc_is_connected(remote->client))
        reconnect(remote);
    if (remote->failure)
        return error_set(err, remote->failure, "its node does not answer");
    uint64_t deadline = after(remote, remote->backend->remote_deadline * ANSWER_DEADLINES);
    return rpc_call(remote->client, request, NULL, 0, deadline, reply, err);
}

/* A node that is too old for this leaves all but the signatures that the engine overwrites. */
static int remote_wipe_signatures(struct member *member, struct error *err)
{
    struct remote *remote = CONTAINER_OF(member, struct remote, member);
    Wire__Request request = WIRE__REQUEST__INIT;
    Wire__Wipe wipe = WIRE__WIPE__INIT;
    struct rpc_reply reply;
    request.body_case = WIRE__REQUEST__BODY_WIPE;
    request.wipe = &wipe;
    int status = call_once(remote, &request, &reply, err);
    if (!status)
        rpc_reply_free(&reply);
    return status == ENOTSUP ? 0 : status;
}

static int remote_measure(struct member *member, struct error *err)
{
    struct remote *remote = CONTAINER_OF(member, struct remote, member);
    Wire__Request request = WIRE__REQUEST__INIT;
    Wire__Measure measure = WIRE__MEASURE__INIT;
    struct rpc_reply reply;
    request.body_case = WIRE__REQUEST__BODY_MEASURE;
    request.measure = &measure;
    int status = call_once(remote, &request, &reply, err);
    if (status == ENOTSUP) {
        error_format(err, ENOTSUP, "its node is too old to notice a new size while it runs");
        error_next(err, "restart that reo-node, wait until the member is back, and try again");
    }
    if (status)
        return status;
    uint64_t size_bytes = reply.message->size_bytes;
    rpc_reply_free(&reply);
    if (size_bytes % PAGE_BYTES || size_bytes > INT64_MAX)
        return error_set(err, EPROTO, "the node's description of the disk makes no sense");
    member->size_bytes = max_u64(member->size_bytes, size_bytes);
    return 0;
}

static struct member_health health_from_wire(const Wire__DiskHealth *wire)
{
    struct member_health health = {.awaited = wire->awaited};
    if ((unsigned)wire->verdict <= HEALTH_FAILING)
        health.verdict = (enum health_verdict)wire->verdict;
    text_copy(health.finding, sizeof health.finding, wire->finding);
    make_printable(health.finding);
    return health;
}

/* A connection that has broken is left for the next io to mend. */
static void ask_health(void *argument)
{
    struct remote *remote = argument;
    Wire__Request request = WIRE__REQUEST__INIT;
    Wire__Health health = WIRE__HEALTH__INIT;
    struct rpc_reply reply;
    request.body_case = WIRE__REQUEST__BODY_HEALTH;
    request.health = &health;
    uint64_t deadline = after(remote, remote->backend->remote_deadline * ANSWER_DEADLINES);
    bool connected = !remote->closed && !remote->failure && rpc_is_connected(remote->client);
    int status = connected ? rpc_call(remote->client, &request, NULL, 0, deadline, &reply, NULL) : ENOTCONN;
    if (status == ENOTSUP)
        remote->health = (struct member_health){.finding = "its node is too old to report it"};
    if (!status && reply.message->health)
        remote->health = health_from_wire(reply.message->health);
    if (!status)
        rpc_reply_free(&reply);
    remote->health_due = after(remote, remote->health.awaited ? HEALTH_INTERVAL_AT_FIRST : HEALTH_INTERVAL);
    remote->asking_health = false;
    remote_free_if_done(remote);
}

static struct member_health remote_health(struct member *member)
{
    struct remote *remote = CONTAINER_OF(member, struct remote, member);
    if (!remote->asking_health && after(remote, 0) >= remote->health_due) {
        remote->asking_health = true;
        fiber_spawn(remote->backend->sched, ask_health, remote);
    }
    return remote->health;
}

static void remote_close(struct member *member)
{
    struct remote *remote = CONTAINER_OF(member, struct remote, member);
    rpc_close(remote->client);
    remote->client = NULL;
    remote->closed = true;
    remote_free_if_done(remote);
}

static int parse_location(const char *location, struct remote *remote, struct error *err)
{
    char address[MEMBER_LOCATION_BYTES];
    text_copy(address, sizeof address, location + strlen(REMOTE_SCHEME));
    char *slash = strchr(address, '/');
    if (!slash || !slash[1] || strlen(slash + 1) >= sizeof remote->disk)
        return error_set(err, EINVAL, "a remote member is written reo://HOST:PORT/DISK");
    *slash = 0;
    text_copy(remote->disk, sizeof remote->disk, slash + 1);
    return endpoint_parse(address, NODE_PORT, &remote->endpoint, err);
}

static void prepare_open(struct remote *remote, const struct member_options *options)
{
    static const Wire__Access accesses[] = {[ACCESS_WRITE] = WIRE__ACCESS__WRITE,
                                            [ACCESS_READ] = WIRE__ACCESS__READ,
                                            [ACCESS_PEEK] = WIRE__ACCESS__PEEK};
    Wire__Open *open = &remote->open;
    if (options->fence)
        remote->fence = *options->fence;
    else /* an authority of its own, which no one can take the disk from while it is connected */
        random_fill(remote->fence.authority, sizeof remote->fence.authority);
    wire__open__init(open);
    open->disk = remote->disk;
    open->access = accesses[options->access];
    open->require_blank = options->require_blank;
    open->authority = (ProtobufCBinaryData){sizeof remote->fence.authority, remote->fence.authority};
    open->epoch = remote->fence.term; /* the field's released name */
    open->session = random_id();
}

int remote_open(struct backend *backend, const char *location, const struct member_options *options,
                struct member **member, struct error *err)
{
    static const struct member_ops ops = {.submit = remote_submit,
                                          .close = remote_close,
                                          .abandon = remote_abandon,
                                          .wipe_signatures = remote_wipe_signatures,
                                          .measure = remote_measure,
                                          .health = remote_health};
    struct remote *remote = must_alloc(sizeof *remote);
    remote->backend = backend;
    prepare_open(remote, options);
    int status = parse_location(location, remote, err);
    if (!status && !backend->tls) {
        status = error_set(err, EINVAL, "remote members need a key");
        error_next(err, "start reod with --key-file and the file that the node uses");
    }
    if (!status)
        status = open_session(remote, after(remote, backend->remote_deadline * 3 / 4), err);
    if (status) {
        if (status == EHOSTUNREACH)
            error_next(err,
                       "check that reo-node runs there, and that the network lets this gateway reach it");
        free(remote);
        return status;
    }
    remote->open.require_blank = false;
    remote->member.ops = &ops;
    remote->health = (struct member_health){.awaited = true, .finding = "its node has not answered yet"};
    text_copy(remote->member.location, sizeof remote->member.location, location);
    text_copy(remote->member.domain, sizeof remote->member.domain, remote->endpoint.host);
    waitq_init(&remote->reconnected, backend->sched);
    waitq_init(&remote->cleared, backend->sched);
    list_init(&remote->queued);
    list_init(&remote->errands);
    *member = &remote->member;
    return 0;
}
