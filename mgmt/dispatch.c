/* From a request to its handler: the route, the role, and holding what the path names. */
#include "mgmt/call.h"

#include <event2/http.h>
#include <stdarg.h>
#include <stdio.h>

struct api *api_create(const struct api_host *host)
{
    struct api *api = must_alloc(sizeof *api);
    api->host = *host;
    turnstile_init(&api->registry, host->sched);
    turnstile_init(&api->computing, host->sched);
    return api;
}

void api_destroy(struct api *api)
{
    free(api);
}

static bool take_parameter(json_t *values, const char *name, size_t name_length, const char *encoded,
                           size_t length)
{
    char *segment = strndup(encoded, length);
    REQUIRE(segment);
    char *value = evhttp_uridecode(segment, 0, &length);
    REQUIRE(value);
    bool valid = length && strlen(value) == length &&
                 json_object_setn_new(values, name, name_length, json_string(value)) == 0;
    free(value);
    free(segment);
    return valid;
}

/* A segment of a pattern is a literal, or {NAME}, whose value goes into `values`. */
static bool segment_matches(const char *pattern, size_t pattern_length, const char *path, size_t length,
                            json_t *values)
{
    if (*pattern == '{')
        return take_parameter(values, pattern + 1, pattern_length - 2, path, length);
    return length == pattern_length && strncmp(pattern, path, length) == 0;
}

static bool path_matches(const char *pattern, const char *path, json_t *values)
{
    json_object_clear(values);
    while (*pattern == '/' && *path == '/') {
        pattern++;
        path++;
        size_t pattern_length = strcspn(pattern, "/"), length = strcspn(path, "/?");
        if (!segment_matches(pattern, pattern_length, path, length, values))
            return false;
        pattern += pattern_length;
        path += length;
    }
    bool path_ended = !*path || *path == '?';
    return !*pattern && path_ended;
}

static int find_route(struct api_call *call)
{
    const struct api_request *request = call->request;
    char methods[64] = "";
    for (const struct api_route *route = routes; route->path; route++) {
        if (!path_matches(route->path, request->target, call->path))
            continue;
        size_t used = strlen(methods);
        snprintf(methods + used, sizeof methods - used, "%s%s", used ? ", " : "; it has ", route->method);
        if (strcmp(route->method, request->method) == 0) {
            call->route = route;
            return 0;
        }
    }
    int status = error_set(call->err, methods[0] ? API_WRONG_METHOD : ENOENT, "there is no route %s %.200s%s",
                           request->method, request->target, methods);
    error_next(call->err, "see /v1/openapi.json");
    return status;
}

int call_hold_pool(struct api_call *call, const char *name)
{
    call->hosted = call->host->pools->hold(call->host->context, name);
    if (call->hosted) {
        call->pool = call->hosted->pool;
        call->hosted->token = call->request->caller.token;
        return 0;
    }
    error_format(call->err, ENOENT, "there is no pool \"%.100s\"", name);
    if (call->request->caller.role == ROLE_RECEIVE) /* the names are not for it to learn */
        return ENOENT;
    json_t *names = call->host->pools->names(call->host->context);
    struct suggestion suggestion = {.typed = name};
    for (size_t i = 0; i < json_array_size(names); i++)
        suggestion_offer(&suggestion, item_text(names, i));
    if (suggestion.best)
        error_next(call->err, "did you mean %s?", suggestion.best);
    else
        error_next(call->err, "see reoctl pool list, or reoctl pool scan for pools to import");
    json_decref(names);
    return ENOENT;
}

static int hold_subjects(struct api_call *call, const char *pool)
{
    int status = call_hold_pool(call, pool);
    if (status || call->pool || call->route->flags & ROUTE_ANY_STATE)
        return status;
    error_format(call->err, EAGAIN, "pool %s is unavailable: %s", pool, call->hosted->reason.message);
    error_next(call->err, "%s", call->hosted->reason.next);
    return EAGAIN;
}

static int handle_holding_volume(struct api_call *call)
{
    const char *snapshot = field_text_or_null(call->path, "snapshot");
    const char *name = snapshot ? snapshot : field_text_or_null(call->path, "volume");
    if (!name)
        return call->route->handle(call);
    if (snapshot && !strchr(snapshot, '@'))
        return error_set(call->err, EINVAL, "\"%.100s\" does not name a snapshot, as VOL@SNAP does", name);
    int status = call_find_volume(call, name, &call->volume);
    if (status)
        return status;
    volume_hold(call->volume);
    status = call->route->handle(call);
    if (call->volume) /* deletion drops it first */
        volume_drop(call->volume);
    return status;
}

static int handle(struct api_call *call, const char *pool)
{
    struct turnstile *turnstile = NULL;
    if (call->route->flags & ROUTE_REGISTRY) {
        turnstile = &call->api->registry;
    } else if (pool) {
        int status = hold_subjects(call, pool);
        if (status)
            return status;
        if (call->route->flags & ROUTE_CATALOGUE)
            turnstile = call->hosted->catalogue;
    }
    if (turnstile)
        turnstile_enter(turnstile);
    if (call->route->flags & ROUTE_REGISTRY)
        call->host->pools->act_as(call->host->context, call->request->caller.token);
    int status = handle_holding_volume(call);
    if (turnstile)
        turnstile_leave(turnstile);
    return status;
}

/* The name of the pool whose owner must answer the call, or NULL if any gateway may. */
static const char *pool_to_route_by(const struct api_call *call, const char *pool)
{
    const char *import_as = field_text_or_null(call->arguments, "as");
    if (import_as && call->route->flags & ROUTE_REGISTRY) /* the name in the path may be another pool's */
        return import_as;
    if (!pool && call->route->flags & ROUTE_REGISTRY)
        return field_text_or_null(call->arguments, "name");
    return pool;
}

/* True if another gateway has answered. A request is forwarded at most once. */
static bool forward(struct api_call *call, const char *pool)
{
    const struct api_host *host = call->host;
    if (!host->cluster || call->request->forwarded)
        return false;
    const char *subject = pool_to_route_by(call, pool);
    struct api_reply reply = {0};
    if (!subject || !host->cluster->forward(host->cluster_context, subject, call->request, &reply))
        return false;
    call->status = reply.status;
    call->reply = reply.body;
    call->piece = reply.piece;
    json_object_del(call->reply, "keys");
    return true;
}

static int check_role(const struct api_call *call)
{
    enum api_role role = call->request->caller.role;
    if (role == ROLE_ADMIN || call->route->flags & (role == ROLE_RECEIVE ? ROUTE_RECEIVES : ROUTE_READ))
        return 0;
    return error_set(call->err, API_FORBIDDEN, "the %s token cannot do this", role_name(role));
}

static int answer(struct api_call *call)
{
    const struct api_host *host = call->host;
    int status = find_route(call);
    if (status || (status = check_role(call)))
        return status;
    const char *query = strchr(call->request->target, '?');
    status = arguments_read(call, query ? query + 1 : "");
    if (status || (status = call_read_key(call)))
        return status;

    const char *pool = field_text_or_null(call->path, "pool");
    if (!pool)
        pool = field_text_or_null(call->arguments, "pool");
    /* Before it is forwarded, since an owner that is too old does not know the route. */
    if (host->cluster && call->route->flags & ROUTE_UPGRADES) {
        status = host->cluster->check_upgrade(host->cluster_context, pool, call->err);
        if (status)
            return status;
    }
    if (!forward(call, pool))
        return handle(call, pool);
    /* Only now, or the pool would move here while its owner is opening it. */
    return call->route->flags & ROUTE_UNLOCKS ? host->keys->keep(host->context, pool, call->key, call->err)
                                              : 0;
}

void api_dispatch(struct api *api, const struct api_request *request, struct api_reply *reply)
{
    struct error err = {0};
    struct api_call call = {.api = api,
                            .host = &api->host,
                            .request = request,
                            .path = json_object(),
                            .status = 200,
                            .err = &err};
    int status = answer(&call);
    if (call.hosted)
        api->host.pools->drop(call.hosted);
    if (status) {
        json_decref(call.reply);
        call.reply = error_to_json(status, &err, &call.status);
    }
    call_erase_key(&call);
    json_decref(call.path);
    json_decref(call.arguments);
    *reply = (struct api_reply){call.status, call.reply ? call.reply : json_object(), call.piece};
}

int call_each_pool(struct api_call *call, int (*each)(struct api_call *, struct hosted_pool *, void *),
                   void *argument)
{
    const struct api_host *host = call->host;
    if (call->hosted)
        return each(call, call->hosted, argument);
    json_t *names = host->pools->names(host->context);
    int status = 0;
    for (size_t i = 0; !status && i < json_array_size(names); i++) {
        struct hosted_pool *hosted = host->pools->hold(host->context, item_text(names, i));
        if (hosted) {
            status = each(call, hosted, argument);
            host->pools->drop(hosted);
        }
        fiber_yield(host->sched);
    }
    json_decref(names);
    return status;
}

json_t *call_ask_peers(struct api_call *call)
{
    const struct api_host *host = call->host;
    if (!host->cluster || call->request->forwarded || call->hosted)
        return json_array();
    return host->cluster->ask_all(host->cluster_context, call->request);
}

void call_created(struct api_call *call, bool created)
{
    call->status = created ? 201 : 200;
    set_flag(call->reply, "created", created);
}

void call_compute(struct api_call *call, void (*run)(void *), void *argument)
{
    turnstile_enter(&call->api->computing);
    workers_run_alone(call->host->base, call->host->sched, run, argument);
    turnstile_leave(&call->api->computing);
}

void call_note(struct api_call *call, const char *format, ...)
{
    char text[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    call->host->pools->note(call->hosted, text);
}
