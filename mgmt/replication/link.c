#include "mgmt/replication/link.h"

#include "mgmt/common/api_client.h"
#include "mgmt/common/errors.h"

#include <curl/curl.h>
#include <openssl/crypto.h>

#define GREETING_SECONDS 10
#define REQUEST_SECONDS 60
#define THREAD_GRACE (30 * SECOND) /* libcurl cannot cut a name lookup short */
#define REPLY_BYTES_MAX (64 * KIB)

struct remote_link {
    struct workers *workers;
    char remote[NAME_BYTES];
    struct api_client *clients[REMOTE_URLS_MAX];
    size_t client_count, current;
    atomic_bool cancelled;
    struct waitq answered;
    bool busy, closed;
    uint64_t deadline;

    /* The worker's while `busy`. */
    struct work work;
    const char *method, *path;
    char parts[2][NAME_BYTES];
    json_t *arguments, *reply;
    struct stream_piece piece;
    int status;
    struct error err;
};

struct workers *remote_workers_create(struct event_base *events)
{
    REQUIRE(curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK);
    return workers_create(events);
}

static void link_free(struct remote_link *link)
{
    while (link->client_count)
        api_close(link->clients[--link->client_count]);
    json_decref(link->reply);
    free(link);
}

int link_open_entry(struct workers *workers, struct sched *sched, struct keyring *keyring, const char *remote,
                    const json_t *entry, struct remote_link **result, struct error *err)
{
    const json_t *urls = json_object_get(entry, "urls");
    char token[KEYRING_SECRET_BYTES];
    int status = json_array_size(urls) ? keyring->unseal(keyring, field_text(entry, "token"), token, err)
                                       : error_set(err, EINVAL, "it has no URL");
    if (status) {
        error_context(err, "remote %s", remote);
        error_next(err, "give it again: reoctl remote add %s ... --force", remote);
        return status;
    }
    struct remote_link *link = *result = must_alloc(sizeof *link);
    link->workers = workers;
    text_copy(link->remote, sizeof link->remote, remote);
    waitq_init(&link->answered, sched);
    for (size_t i = 0; i < json_array_size(urls) && i < REMOTE_URLS_MAX; i++)
        link->clients[link->client_count++] = api_open_remote(&(struct api_remote){
            item_text(urls, i), token, field_text_or_null(entry, "ca"), REPLY_BYTES_MAX, &link->cancelled});
    OPENSSL_cleanse(token, sizeof token);
    return 0;
}

int link_open(struct workers *workers, struct sched *sched, struct keyring *keyring, const char *remote,
              struct remote_link **link, struct error *err)
{
    const json_t *entry = json_object_get(keyring->entries(keyring, KEYRING_REMOTES), remote);
    if (entry)
        return link_open_entry(workers, sched, keyring, remote, entry, link, err);
    error_format(err, ENOENT, "there is no remote \"%s\"", remote);
    error_next(err, "reoctl remote add %s --url URL --remote-token-file FILE", remote);
    return ENOENT;
}

void link_cancel(struct remote_link *link)
{
    link->cancelled = true;
    waitq_wake(&link->answered);
}

void link_close(struct remote_link *link)
{
    link->cancelled = link->closed = true;
    if (!link->busy)
        link_free(link);
}

static void request_run(struct work *work)
{
    struct remote_link *link = CONTAINER_OF(work, struct remote_link, work);
    struct api_client *client = link->clients[link->current];
    link->err = (struct error){0};
    if (link->piece.memory)
        link->status = api_post_bytes(client, link->piece.bytes, link->piece.length, &link->reply, &link->err,
                                      link->path, link->parts[0], link->parts[1]);
    else
        link->status = api_call(client, link->method, link->arguments, &link->reply, &link->err, link->path,
                                link->parts[0], link->parts[1]);
    free(link->piece.memory);
}

static void request_done(struct work *work)
{
    struct remote_link *link = CONTAINER_OF(work, struct remote_link, work);
    link->busy = false;
    if (link->closed)
        link_free(link);
    else
        waitq_wake(&link->answered);
}

static void begin(struct remote_link *link, const char *method, unsigned seconds,
                  const struct link_request *request)
{
    if (link->cancelled) {
        json_decref(request->arguments);
        free(request->piece.memory);
        return;
    }
    REQUIRE(!link->busy && !link->reply);
    api_set_patience(link->clients[link->current], seconds);
    link->deadline = sched_now(link->answered.sched) + seconds * SECOND + THREAD_GRACE;
    link->method = method;
    link->path = request->path;
    for (size_t i = 0; i < COUNT_OF(link->parts); i++)
        text_copy(link->parts[i], NAME_BYTES, request->parts[i] ? request->parts[i] : "");
    link->arguments = request->arguments;
    link->piece = request->piece;
    link->busy = true;
    link->work = (struct work){.run = request_run, .done = request_done};
    workers_submit(link->workers, &link->work);
}

void link_begin(struct remote_link *link, const struct link_request *request)
{
    begin(link, "POST", REQUEST_SECONDS, request);
}

/* A refusal of the remote's token must not pass for one of the token that our own client has. */
static int explain(const struct remote_link *link, struct error *err)
{
    int status = link->status;
    if (status == ECONNREFUSED)
        status = EHOSTUNREACH;
    else if (status == API_UNAUTHORIZED || status == API_FORBIDDEN)
        status = EACCES;
    error_format(err, status, "remote %s: %s", link->remote, link->err.message);
    if (link->status == API_UNAUTHORIZED)
        error_next(err,
                   "if it was revoked, create one there, and give it here: reoctl remote add %s ... --force",
                   link->remote);
    else if (link->status == ECONNREFUSED)
        error_next(err, "%s", link->err.next);
    else if (link->err.next[0])
        error_next(err, "at %s: %s", link->remote, link->err.next);
    return status;
}

int link_end(struct remote_link *link, json_t **reply, struct error *err)
{
    if (reply)
        *reply = NULL;
    while (link->busy && !link->cancelled) {
        if (waitq_wait_until(&link->answered, link->deadline) || !link->busy)
            continue;
        link->cancelled = true;
        return error_set(err, EHOSTUNREACH, "remote %s: no answer", link->remote);
    }
    if (link->cancelled)
        return error_set(err, ECANCELED, "the request to remote %s was given up", link->remote);
    if (reply && !link->status)
        *reply = link->reply;
    else
        json_decref(link->reply);
    link->reply = NULL;
    return link->status ? explain(link, err) : 0;
}

int link_post(struct remote_link *link, const struct link_request *request, json_t **reply, struct error *err)
{
    link_begin(link, request);
    return link_end(link, reply, err);
}

int link_greet(struct remote_link *link, const char *pool, const char *pool_id, json_t **reply,
               struct error *err)
{
    for (;; link->current++) {
        json_t *arguments = json_pack("{ss ss}", "name", pool, "id", pool_id);
        begin(link, "GET", GREETING_SECONDS, &(struct link_request){"/v1/receiver", .arguments = arguments});
        int status = link_end(link, reply, err);
        if (status == ENOENT) {
            error_format(err, ENOTSUP, "remote %s does not know replication", link->remote);
            error_next(err, "check its URL, or install this release there");
            status = ENOTSUP;
        }
        if (!status || link->cancelled || link->current + 1 == link->client_count)
            return status;
    }
}
