/* "METHOD TARGET\nBODY" against a gateway without pools: routing and arguments always end in a proper reply.
 */
#include "mgmt/api.h"
#include "mgmt/common/json.h"
#include "proto/loop/loop.h"

static json_t *no_names(void *context)
{
    (void)context;
    return json_array();
}

static struct hosted_pool *no_pool(void *context, const char *name)
{
    (void)context, (void)name;
    return NULL;
}

static void act_as(void *context, const char *token)
{
    (void)context, (void)token;
}

static struct event_loop loop;

static void ask(void *request)
{
    static const struct pool_operations pools = {.names = no_names, .hold = no_pool, .act_as = act_as};
    struct api *api = api_create(&(struct api_host){loop.events, loop.sched, "fuzz", .pools = &pools});
    struct api_reply reply;
    api_dispatch(api, request, &reply);
    REQUIRE(reply.status == 200 || *field_text(json_object_get(reply.body, "error"), "message"));
    json_decref(reply.body);
    api_destroy(api);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    /* These would need more of a host, or belong to the target for codes. */
    static const char *const left_out[] = {"/v1/server", "/v1/status", "/metrics",   "/v1/scan",
                                           "/import",    "/v1/codes/", "/v1/tokens", "/v1/remotes"};
    char *text = memcpy(must_alloc(size + 1), data, size), *rest = text;
    struct api_request request = {.caller.role = ROLE_ADMIN, .method = strsep(&rest, " ")};
    request.target = strsep(&rest, "\n");
    request.body = rest;
    request.body_length = rest ? size - (rest - text) : 0;
    bool wanted =
        request.target && !(strcmp(request.method, "POST") == 0 &&
                            strncmp(request.target, "/v1/pools", 9) == 0 && request.target[9] != '/');
    for (size_t i = 0; wanted && i < COUNT_OF(left_out); i++)
        wanted = !strstr(request.target, left_out[i]);
    if (!loop.events)
        event_loop_init(&loop);
    if (wanted)
        event_loop_run(&loop, ask, &request);
    free(text);
    return 0;
}
