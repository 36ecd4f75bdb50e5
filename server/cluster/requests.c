/* Takes a request of the API to the gateway that should answer it. */
#include "server/cluster/state.h"

#include "mgmt/features.h"

#include "mgmt/common/errors.h"
#include "server/block/targets.h"

#define OWNER_PATIENCE (15 * SECOND) /* covers a takeover */
#define LEASE_PATIENCE (2 * SECOND)
#define ANSWER_PATIENCE (600 * SECOND)
#define RETRY_PAUSE (100 * MILLISECOND)
#define TARGET_BYTES_MAX (16 * KIB)

/* The URL of an export is to lead through the gateway that was asked. */
static void localise_url(const struct cluster *cluster, json_t *object, const char *local_host)
{
    const char *url = field_text(object, "url");
    const char *iqn = strncmp(url, "iscsi://", 8) == 0 ? strchr(url + 8, '/') : NULL,
               *lun = strrchr(url, '/');
    struct export_info info = {0};
    char local[URL_BYTES];
    if (!iqn || lun == iqn)
        return;
    text_copy(info.iqn, min_u64(sizeof info.iqn, (size_t)(lun - iqn)), iqn + 1);
    info.lun = (unsigned)strtoul(lun + 1, NULL, 10);
    set_text(object, "url", export_url(cluster->gateway, &info, local_host, local));
}

/* Of a volume. If this gateway does not listen for NBD, the owner's URL stays. */
static void localise_nbd_url(const struct cluster *cluster, json_t *volume, const char *local_host)
{
    json_t *export = json_object_get(volume, "nbd_export");
    struct export_info info = {.protocol = PROTOCOL_NBD};
    char local[URL_BYTES];
    text_copy(info.iqn, sizeof info.iqn, field_text(export, "name"));
    if (!info.iqn[0] || !*export_url(cluster->gateway, &info, local_host, local))
        return;
    set_text(volume, "nbd_url", local);
    set_text(export, "url", local);
}

static void localise(const struct cluster *cluster, json_t *json, const char *local_host, int depth)
{
    const char *key;
    json_t *value;
    if (depth > API_NESTING_MAX)
        return;
    localise_url(cluster, json, local_host);
    localise_nbd_url(cluster, json, local_host);
    json_object_foreach (json, key, value)
        localise(cluster, value, local_host, depth + 1);
    for (size_t i = 0; i < json_array_size(json); i++)
        localise(cluster, json_array_get(json, i), local_host, depth + 1);
}

/* With a `pool`, the peer answers only if it is the owner. */
static int ask(struct cluster *cluster, struct peer *peer, const char *pool,
               const struct api_request *request, struct api_reply *reply, struct error *err)
{
    Wire__Request message = WIRE__REQUEST__INIT;
    Wire__Api api = WIRE__API__INIT;
    struct iovec body = {(void *)request->body, request->body_length};
    struct rpc_reply answer;
    if (strlen(request->target) > TARGET_BYTES_MAX)
        return error_set(err, EINVAL, "the URL is too long");
    api.method = (char *)request->method;
    api.target = (char *)request->target;
    api.admin = request->caller.role == ROLE_ADMIN;
    api.receives = request->caller.role == ROLE_RECEIVE;
    api.token = (char *)request->caller.token;
    api.pool = (char *)pool;
    message.body_case = WIRE__REQUEST__BODY_API;
    message.api = &api;
    int status = peer_call(cluster, peer, &message, &body, ANSWER_PATIENCE, &answer, err);
    if (status)
        return status;
    *reply = (struct api_reply){.status = (int)answer.message->http_status};
    if (piece_has_magic(answer.bulk, answer.bulk_bytes)) {
        uint8_t *bytes = memcpy(must_realloc(NULL, answer.bulk_bytes), answer.bulk, answer.bulk_bytes);
        reply->piece = (struct stream_piece){bytes, bytes, answer.bulk_bytes};
        rpc_reply_free(&answer);
        return 0;
    }
    reply->body =
        answer.bulk ? json_loadb((char *)answer.bulk, answer.bulk_bytes, JSON_DECODE_ANY, NULL) : NULL;
    rpc_reply_free(&answer);
    localise(cluster, reply->body, request->local_host, 0);
    return reply->body ? 0 : error_set(err, EPROTO, "the answer of gateway %s is not JSON", peer->name);
}

static bool is_read(const struct api_request *request)
{
    return strcmp(request->method, "GET") == 0;
}

/*
 * A new pool goes to the gateway with the fewest, of those that would give it all of our features, unless its
 * members are on this one's own disks.
 */
static struct peer *place_new_pool(const struct cluster *cluster, const struct api_request *request)
{
    if (strcmp(request->method, "POST") != 0 || strcmp(request->target, "/v1/pools") != 0)
        return NULL;
    json_t *body = json_loadb(request->body, request->body_length, 0, NULL);
    bool movable = locations_are_remote(json_object_get(body, "members")) &&
                   locations_are_remote(json_object_get(body, "spares"));
    bool brings_key = json_object_get(body, "encryption_key"); /* which stays where the user has sent it */
    json_decref(body);
    struct shared_pool planned = {.record =
                                      json_pack("{so}", "features", features_to_json(pool_features_usual()))};
    struct peer *peer = movable && !brings_key ? placement_least_loaded(cluster, &planned, NULL) : NULL;
    json_decref(planned.record);
    return peer && peer != cluster->self && !peer->unreachable ? peer : NULL;
}

/* Once the client has its answer, this gateway serves what the request made, and any URL that it names. */
static void catch_up(struct cluster *cluster, const char *name, bool changed)
{
    if (changed)
        round_await(cluster, cluster_now(cluster) + LEASE_PATIENCE);
    struct shared_pool *pool = pool_find(cluster, name);
    if (!pool)
        return;
    pool->holds++;
    mirror_refresh(pool);
    pool->holds--;
}

/* 0 with a reply, EAGAIN to try again, EALREADY if this gateway is the one to answer. */
static int try_owner(struct cluster *cluster, const char *name, const struct api_request *request,
                     struct api_reply *reply, struct error *err)
{
    const struct shared_pool *pool = pool_find(cluster, name);
    bool exists = pool && (pool->record || pool->owner);
    int status = pool && !is_read(request) ? refuse_while_waiting(pool, err) : 0;
    if (status)
        return status;
    if (pool && pool_is_ours(pool))
        return pool_open_here(pool) || pools_were_tried(cluster)
                   ? EALREADY
                   : error_set(err, EAGAIN, "pool %s is being opened", name);
    struct peer *peer = exists ? pool->owner : place_new_pool(cluster, request);
    if (!exists && !peer)
        return EALREADY;
    if (!peer || peer == cluster->self)
        return error_set(err, EAGAIN, "pool %s is between two owners", name);
    status = ask(cluster, peer, exists ? name : "", request, reply, err);
    if (status == ENOTCONN && !is_read(request)) {
        error_format(err, ETIMEDOUT, "gateway %s went silent, and may or may not have done it", peer->name);
        return ETIMEDOUT;
    }
    return status == ENOTCONN || status == EREMOTE || status == EHOSTUNREACH ? EAGAIN : status;
}

bool api_forward(void *context, const char *name, const struct api_request *request, struct api_reply *reply)
{
    struct cluster *cluster = context;
    uint64_t start = cluster_now(cluster);
    struct error err = {0};
    int status;
    if (!pool_find(cluster, name))
        round_await(cluster, start + LEASE_PATIENCE);
    for (;;) {
        bool trusted = cluster_has_lease(cluster);
        status =
            trusted ? try_owner(cluster, name, request, reply, &err) : refuse_without_lease(cluster, &err);
        /* After a restart the lease comes as soon as the last run's has expired. */
        uint64_t patience = trusted || cluster->trouble.code == EBUSY ? OWNER_PATIENCE : LEASE_PATIENCE;
        if (status != EAGAIN || cluster_now(cluster) - start > patience || cluster->leaving)
            break;
        fiber_sleep(cluster->sched, RETRY_PAUSE);
    }
    if (status == EALREADY)
        return false;
    if (status == EAGAIN && api_status_without_owner(cluster->api, request, name, reply))
        return true;
    if (status)
        reply->body = error_to_json(status, &err, &reply->status);
    else
        catch_up(cluster, name, !is_read(request));
    return true;
}

struct question {
    struct cluster *cluster;
    struct peer *peer;
    const struct api_request *request;
    json_t *answers;
};

static void ask_one(void *argument)
{
    struct question *question = argument;
    struct api_reply reply;
    if (ask(question->cluster, question->peer, "", question->request, &reply, NULL) == 0)
        json_array_append_new(question->answers,
                              json_pack("{siso}", "status", reply.status, "body", reply.body));
    free(question);
}

json_t *api_ask_all(void *context, const struct api_request *request)
{
    struct cluster *cluster = context;
    json_t *answers = json_array();
    struct group asking;
    group_init(&asking, cluster->sched);
    LIST_EACH (struct peer, peer, &cluster->peers, link) {
        if (peer == cluster->self || !peer->lease)
            continue;
        struct question *question = must_alloc(sizeof *question);
        *question = (struct question){cluster, peer, request, answers};
        group_spawn(&asking, ask_one, question);
    }
    group_wait(&asking);
    return answers;
}

int serve_api(struct cluster *cluster, struct rpc_exchange *exchange)
{
    const Wire__Api *api = exchange->request->api;
    const struct shared_pool *pool = pool_find(cluster, api->pool);
    struct api_request request = {.method = api->method,
                                  .target = api->target,
                                  .body = exchange->bulk ? (char *)exchange->bulk : "",
                                  .body_length = exchange->bulk_bytes,
                                  .caller.role = api->admin      ? ROLE_ADMIN
                                                 : api->receives ? ROLE_RECEIVE
                                                                 : ROLE_READ_ONLY,
                                  .forwarded = true};
    text_copy(request.caller.token, sizeof request.caller.token, api->token);
    struct api_reply reply = {0};
    bool ready = pool && pool_is_ours(pool) && (pool_open_here(pool) || pools_were_tried(cluster));
    if (!cluster_has_lease(cluster) || (api->pool[0] && !ready))
        return error_set(&exchange->err, EREMOTE, "gateway %s does not serve pool %.64s at the moment",
                         cluster->self->name, api->pool);
    struct error refusal = {0};
    if (pool && !is_read(&request) && refuse_while_waiting(pool, &refusal))
        reply.body = error_to_json(refusal.code, &refusal, &reply.status);
    else
        api_dispatch(cluster->api, &request, &reply);
    char *text = reply.piece.memory ? memmove(reply.piece.memory, reply.piece.bytes, reply.piece.length)
                                    : json_dumps(reply.body, JSON_COMPACT | JSON_ENCODE_ANY);
    json_decref(reply.body);
    REQUIRE(text);
    exchange->reply.http_status = (uint32_t)reply.status;
    exchange->reply_bulk = (uint8_t *)text;
    exchange->reply_bulk_bytes = reply.piece.memory ? reply.piece.length : strlen(text);
    if (exchange->reply_bulk_bytes > PEER_BULK_BYTES_MAX)
        return error_set(&exchange->err, EINVAL, "the answer is too long; ask for less");
    return 0;
}
