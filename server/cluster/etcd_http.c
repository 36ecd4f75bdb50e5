/* libcurl's blocking interface on worker threads. Its handles are kept, and with them their connections. */
#include "server/cluster/etcd_http.h"

#include "mgmt/common/json.h"
#include "proto/loop/workers.h"

#include <curl/curl.h>
#include <stdio.h>
#include <unistd.h>

#define ENDPOINTS_MAX 9
#define URL_BYTES 512
#define HANDLES_KEPT 4
#define REPLY_BYTES_MAX (256 * MIB)
#define THREAD_GRACE (30 * SECOND) /* libcurl cannot cut a name lookup short */

struct etcd_http {
    struct sched *sched;
    struct workers *workers;
    char urls[ENDPOINTS_MAX][URL_BYTES];
    unsigned url_count, current;
    CURL *model, *idle[HANDLES_KEPT];
    unsigned idle_count;
};

struct post {
    CURL *handle;
    struct curl_slist *headers;
    char *request, *reply;
    size_t reply_bytes;
    CURLcode result;
    long http_status;
    char cause[CURL_ERROR_SIZE];
};

/* A URL may hold a password, for a proxy in front of etcd. In a list, only the first URL counts. */
static const char *without_password(const char *url)
{
    const char *at = memrchr(url, '@', strcspn(url, ","));
    return at ? at + 1 : url;
}

static int parse_urls(struct etcd_http *http, const char *urls, struct error *err)
{
    for (const char *next = urls;; next++) {
        next += strspn(next, " ");
        int length = (int)strcspn(next, ","), kept = length;
        while (kept && strchr("/ ", next[kept - 1]))
            kept--;
        const char *host = strncmp(next, "http://", 7) == 0    ? next + 7
                           : strncmp(next, "https://", 8) == 0 ? next + 8
                                                               : NULL;
        if (!host || host >= next + kept || kept >= URL_BYTES)
            return error_set(err, EINVAL, "--etcd: '%.*s' is not a URL such as http://HOST:2379",
                             (int)strcspn(without_password(next), ","), without_password(next));
        if (http->url_count == ENDPOINTS_MAX)
            return error_set(err, EINVAL, "--etcd takes at most %d URLs", ENDPOINTS_MAX);
        text_copy(http->urls[http->url_count++], (size_t)kept + 1, next);
        next += length;
        if (!*next)
            return 0;
    }
}

static size_t collect(char *bytes, size_t size, size_t count, void *argument)
{
    struct post *post = argument;
    size_t length = size * count;
    if (post->reply_bytes + length > REPLY_BYTES_MAX)
        return 0;
    post->reply = must_realloc(post->reply, post->reply_bytes + length + 1);
    memcpy(post->reply + post->reply_bytes, bytes, length);
    post->reply_bytes += length;
    post->reply[post->reply_bytes] = 0;
    return length;
}

int etcd_http_create(const struct etcd_options *options, struct event_base *events, struct sched *sched,
                     struct etcd_http **created, struct error *err)
{
    const char *files[] = {options->ca_file, options->cert_file, options->key_file};
    static const CURLoption settings[] = {CURLOPT_CAINFO, CURLOPT_SSLCERT, CURLOPT_SSLKEY};
    for (size_t i = 0; i < COUNT_OF(files); i++)
        if (files[i] && access(files[i], R_OK) != 0)
            return error_set(err, errno, "cannot read %s: %s", files[i], strerror(errno));
    struct etcd_http *http = must_alloc(sizeof *http);
    if (parse_urls(http, options->urls, err)) {
        free(http);
        return EINVAL;
    }
    REQUIRE(curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK);
    http->model = curl_easy_init();
    REQUIRE(http->model);
    curl_easy_setopt(http->model, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(http->model, CURLOPT_PROXY, "");
    curl_easy_setopt(http->model, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    /* So that each new connection goes by the files as they are then. */
    curl_easy_setopt(http->model, CURLOPT_SSL_SESSIONID_CACHE, 0L);
    curl_easy_setopt(http->model, CURLOPT_CA_CACHE_TIMEOUT, 0L);
    curl_easy_setopt(http->model, CURLOPT_WRITEFUNCTION, collect);
    for (size_t i = 0; i < COUNT_OF(files); i++)
        if (files[i])
            curl_easy_setopt(http->model, settings[i], files[i]);
    http->sched = sched;
    http->workers = workers_create(events);
    *created = http;
    return 0;
}

void etcd_http_destroy(struct etcd_http *http)
{
    workers_destroy(http->workers);
    while (http->idle_count)
        curl_easy_cleanup(http->idle[--http->idle_count]);
    curl_easy_cleanup(http->model);
    curl_global_cleanup();
    free(http);
}

static void post_run(void *argument)
{
    struct post *post = argument;
    curl_easy_setopt(post->handle, CURLOPT_POSTFIELDS, post->request);
    curl_easy_setopt(post->handle, CURLOPT_HTTPHEADER, post->headers);
    curl_easy_setopt(post->handle, CURLOPT_WRITEDATA, post);
    curl_easy_setopt(post->handle, CURLOPT_ERRORBUFFER, post->cause);
    post->result = curl_easy_perform(post->handle);
    curl_easy_getinfo(post->handle, CURLINFO_RESPONSE_CODE, &post->http_status);
    curl_easy_setopt(post->handle, CURLOPT_ERRORBUFFER, NULL);
}

static void post_free(void *argument)
{
    struct post *post = argument;
    curl_easy_cleanup(post->handle);
    curl_slist_free_all(post->headers);
    free(post->request);
    free(post->reply);
    free(post);
}

/* Answers that no other endpoint would better. Their codes are shared, so etcd's own client goes by the text
 * too. */
static const struct refusal {
    const char *text;
    int code;
    const char *next;
} refusals[] = {
    {"user name is empty", ETCD_WANTS_LOGIN, NULL},
    {"invalid auth token", ETCD_WANTS_LOGIN, NULL},
    {"revision of auth store is old", ETCD_WANTS_LOGIN, NULL},
    {"revision in header is old", ETCD_WANTS_LOGIN, NULL},
    {"authentication failed", ETCD_WRONG_PASSWORD, NULL},
    {"authentication is not enabled", ETCD_HAS_NO_USERS, NULL},
    {"permission denied", EACCES,
     "give a role of --etcd-user its keys: etcdctl role grant-permission ROLE --prefix=true readwrite /reo/"},
    {"CommonName of client", EACCES,
     "an etcd with users needs --etcd-user, and an --etcd-cert that has no common name"},
    {"database space exceeded", ENOSPC,
     "make room in etcd: etcdctl compact REVISION, etcdctl defrag, then etcdctl alarm disarm"},
};

static int explain(const char *cause, long http_status, struct error *err)
{
    for (const struct refusal *refusal = refusals; refusal < refusals + COUNT_OF(refusals); refusal++) {
        if (!strstr(cause, refusal->text))
            continue;
        error_format(err, refusal->code, "%.*s", (int)strcspn(cause, "\n"), cause);
        if (refusal->next)
            error_next(err, "%s", refusal->next);
        return refusal->code;
    }
    return error_set(err, EAGAIN, "%s (HTTP %ld)", cause, http_status);
}

static int read_reply(const struct post *post, json_t **reply, struct error *err)
{
    if (post->result != CURLE_OK)
        return error_set(err, EAGAIN, "%s", post->cause[0] ? post->cause : curl_easy_strerror(post->result));
    /* A streaming call gives one object for each message, and reports an error in one. */
    const char *text = post->reply ? post->reply : "";
    json_t *body = json_loadb(text, post->reply_bytes, JSON_DISABLE_EOF_CHECK, NULL);
    const json_t *failure = json_object_get(body, "error");
    if (post->http_status == 200 && json_is_object(body) && !failure) {
        *reply = body;
        return 0;
    }
    const char *cause = field_text_or_null(json_is_object(failure) ? failure : body, "message");
    int status = explain(cause ? cause : text, post->http_status, err);
    if (status == EAGAIN && !cause)
        error_format(err, EAGAIN, "not an answer of etcd's v3 JSON gateway (HTTP %ld)", post->http_status);
    json_decref(body);
    return status;
}

static struct curl_slist *token_header(const char *token)
{
    json_t *line = json_format("Authorization: %s", token);
    struct curl_slist *headers = curl_slist_append(NULL, json_string_value(line));
    REQUIRE(headers);
    json_decref(line);
    return headers;
}

static int post_to(struct etcd_http *http, const char *endpoint, const struct etcd_request *request,
                   json_t **reply, struct error *err)
{
    char url[URL_BYTES + 32];
    snprintf(url, sizeof url, "%s/v3/%s", endpoint, request->path);
    struct post *post = must_alloc(sizeof *post);
    post->handle = http->idle_count ? http->idle[--http->idle_count] : curl_easy_duphandle(http->model);
    post->request = json_dumps(request->body, JSON_COMPACT);
    post->headers = request->token ? token_header(request->token) : NULL;
    REQUIRE(post->handle && post->request);
    curl_easy_setopt(post->handle, CURLOPT_URL, url);
    curl_easy_setopt(post->handle, CURLOPT_TIMEOUT_MS, (long)(request->timeout / MILLISECOND));
    if (!workers_call(http->workers, http->sched, request->timeout + THREAD_GRACE, post_run, post_free, post))
        return error_set(err, EAGAIN, "no answer");
    int status = read_reply(post, reply, err);
    if (http->idle_count < HANDLES_KEPT) {
        http->idle[http->idle_count++] = post->handle;
        post->handle = NULL;
    }
    post_free(post);
    return status;
}

int etcd_http_post(struct etcd_http *http, const struct etcd_request *request, json_t **reply,
                   struct error *err)
{
    int status = EAGAIN;
    for (unsigned tried = 0, first = http->current; status == EAGAIN && tried < http->url_count; tried++) {
        unsigned index = (first + tried) % http->url_count;
        status = post_to(http, http->urls[index], request, reply, err);
        if (status)
            error_context(err, "etcd at %s", without_password(http->urls[index]));
        if (status != EAGAIN)
            http->current = index;
    }
    return status;
}
