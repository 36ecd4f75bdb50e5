/* libcurl's blocking interface on worker threads. Its handles are kept, and with them their connections. */
#include "server/cluster/etcd_http.h"

#include <curl/curl.h>
#include <stdio.h>
#include <unistd.h>

#define ENDPOINTS_MAX 9
#define URL_BYTES 512
#define HANDLES_KEPT 4
#define REPLY_BYTES_MAX (256 * MIB)
#define THREAD_GRACE (30 * SECOND) /* libcurl cannot cut a name lookup short */

struct etcd {
    struct sched *sched;
    struct workers *workers;
    char urls[ENDPOINTS_MAX][URL_BYTES];
    unsigned url_count, current;
    CURL *model, *idle[HANDLES_KEPT];
    unsigned idle_count;
};

struct post {
    CURL *handle;
    char *request, *reply;
    size_t reply_bytes;
    CURLcode result;
    long http_status;
    char cause[CURL_ERROR_SIZE];
};

static int parse_urls(struct etcd *etcd, const char *urls, struct error *err)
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
            return error_set(err, EINVAL, "--etcd: '%.*s' is not a URL such as http://HOST:2379", length,
                             next);
        if (etcd->url_count == ENDPOINTS_MAX)
            return error_set(err, EINVAL, "--etcd takes at most %d URLs", ENDPOINTS_MAX);
        text_copy(etcd->urls[etcd->url_count++], (size_t)kept + 1, next);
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
    post->reply = must_realloc(post->reply, post->reply_bytes + length);
    memcpy(post->reply + post->reply_bytes, bytes, length);
    post->reply_bytes += length;
    return length;
}

int etcd_create(const struct etcd_options *options, struct event_base *events, struct sched *sched,
                struct etcd **created, struct error *err)
{
    const char *files[] = {options->ca_file, options->cert_file, options->key_file};
    static const CURLoption settings[] = {CURLOPT_CAINFO, CURLOPT_SSLCERT, CURLOPT_SSLKEY};
    for (size_t i = 0; i < COUNT_OF(files); i++)
        if (files[i] && access(files[i], R_OK) != 0)
            return error_set(err, errno, "cannot read %s: %s", files[i], strerror(errno));
    struct etcd *etcd = must_alloc(sizeof *etcd);
    if (parse_urls(etcd, options->urls, err)) {
        free(etcd);
        return EINVAL;
    }
    REQUIRE(curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK);
    etcd->model = curl_easy_init();
    REQUIRE(etcd->model);
    curl_easy_setopt(etcd->model, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(etcd->model, CURLOPT_PROXY, "");
    curl_easy_setopt(etcd->model, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(etcd->model, CURLOPT_WRITEFUNCTION, collect);
    for (size_t i = 0; i < COUNT_OF(files); i++)
        if (files[i])
            curl_easy_setopt(etcd->model, settings[i], files[i]);
    etcd->sched = sched;
    etcd->workers = workers_create(events);
    *created = etcd;
    return 0;
}

void etcd_destroy(struct etcd *etcd)
{
    workers_destroy(etcd->workers);
    while (etcd->idle_count)
        curl_easy_cleanup(etcd->idle[--etcd->idle_count]);
    curl_easy_cleanup(etcd->model);
    curl_global_cleanup();
    free(etcd);
}

static void post_run(void *argument)
{
    struct post *post = argument;
    curl_easy_setopt(post->handle, CURLOPT_POSTFIELDS, post->request);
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
    free(post->request);
    free(post->reply);
    free(post);
}

static int read_reply(const struct post *post, json_t **reply, struct error *err)
{
    if (post->result != CURLE_OK)
        return error_set(err, EAGAIN, "%s", post->cause[0] ? post->cause : curl_easy_strerror(post->result));
    /* A streaming call gives one object for each message, and reports an error in one. */
    json_t *body =
        json_loadb(post->reply ? post->reply : "", post->reply_bytes, JSON_DISABLE_EOF_CHECK, NULL);
    const json_t *failure = json_object_get(body, "error");
    if (post->http_status == 200 && json_is_object(body) && !failure) {
        *reply = body;
        return 0;
    }
    const char *cause =
        json_string_value(json_object_get(json_is_object(failure) ? failure : body, "message"));
    error_format(err, EAGAIN, "%s (HTTP %ld)", cause ? cause : "not an answer of etcd's v3 JSON gateway",
                 post->http_status);
    json_decref(body);
    return EAGAIN;
}

static int post_to(struct etcd *etcd, const char *url, const json_t *request, uint64_t timeout,
                   json_t **reply, struct error *err)
{
    struct post *post = must_alloc(sizeof *post);
    post->handle = etcd->idle_count ? etcd->idle[--etcd->idle_count] : curl_easy_duphandle(etcd->model);
    post->request = json_dumps(request, JSON_COMPACT);
    REQUIRE(post->handle && post->request);
    curl_easy_setopt(post->handle, CURLOPT_URL, url);
    curl_easy_setopt(post->handle, CURLOPT_TIMEOUT_MS, (long)(timeout / MILLISECOND));
    if (!workers_call(etcd->workers, etcd->sched, timeout + THREAD_GRACE, post_run, post_free, post))
        return error_set(err, EAGAIN, "no answer");
    int status = read_reply(post, reply, err);
    if (etcd->idle_count < HANDLES_KEPT) {
        etcd->idle[etcd->idle_count++] = post->handle;
        post->handle = NULL;
    }
    post_free(post);
    return status;
}

int etcd_post(struct etcd *etcd, const char *path, json_t *request, uint64_t timeout, json_t **reply,
              struct error *err)
{
    int status = EAGAIN;
    for (unsigned tried = 0, first = etcd->current; status && tried < etcd->url_count; tried++) {
        unsigned index = (first + tried) % etcd->url_count;
        char url[URL_BYTES + 32];
        snprintf(url, sizeof url, "%s/v3/%s", etcd->urls[index], path);
        status = post_to(etcd, url, request, timeout, reply, err);
        if (status)
            error_context(err, "etcd at %s", etcd->urls[index]);
        else
            etcd->current = index;
    }
    json_decref(request);
    return status;
}
